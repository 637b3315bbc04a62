"""The `stoclib` command. Nothing heavy is imported until the arguments are known."""

import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from .arguments import parser

STATUS_AFTER_CTRL_C = 130  # 128 plus the signal's number, as in a shell
_LINES_OF_A_MESSAGE = 3  # the rest is cut, because the message of a failed build lists the whole source


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status: 1 after an error, 2 for bad usage, 130 after Ctrl-C."""
    arguments = parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)  # warnings are part of a command's output
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            status: int = import_module(f".{arguments.command}", __name__).run(arguments)
            sys.stdout.flush()
            return status
    except KeyboardInterrupt:
        _say("interrupted")
        return STATUS_AFTER_CTRL_C
    except BrokenPipeError:  # the reader, such as `head`, has closed the pipe
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except OSError as error:
        _say(f"error: {error.filename}: {error.strerror}" if error.filename else f"error: {error}")
    except MemoryError as error:
        _say(f"error: out of memory: {error}")
    except (ValueError, RuntimeError, ImportError) as error:
        _say(f"error: {error}")
    return 1


def printable(text: str) -> str:
    """Return text from a user's file with its control characters spelled out, so that none can steer a terminal."""
    return "".join(each if each.isprintable() else each.encode("unicode_escape").decode() for each in text)


def _say(message: str) -> None:
    print("stoclib:", printable(" ".join(message.splitlines()[:_LINES_OF_A_MESSAGE])), file=sys.stderr)
