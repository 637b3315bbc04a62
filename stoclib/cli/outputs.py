"""The files that a command will write, checked before it does its work."""

import errno
import os
from pathlib import Path

from .._extras import optional

DOTS_PER_INCH = 110


def check_outputs(source: str | None, saved: str | None, picture: str | None) -> None:
    """Refuse outputs that could not be written, or that would overwrite the input.

    A `picture` is also refused if matplotlib is missing, or does not know its format.
    """
    for path in filter(None, (saved, picture)):
        _check_writable(path)
        if source and os.path.exists(path) and os.path.exists(source) and os.path.samefile(path, source):
            raise ValueError(f"{path} is the input, and would be overwritten")
    if picture:
        known = optional("matplotlib.figure", "plotting").Figure().canvas.get_supported_filetypes()
        if Path(picture).suffix.lower()[1:] not in known:
            raise ValueError(f"--plot must end in .png, .svg, .pdf or another format of matplotlib, not {picture!r}")


def _check_writable(path: str) -> None:
    """Refuse a file that could not be written."""
    folder = Path(path).absolute().parent
    if os.path.isdir(path):
        code = errno.EISDIR
    elif not folder.is_dir():
        code = errno.ENOENT
    elif not os.access(path if os.path.exists(path) else folder, os.W_OK):
        code = errno.EACCES
    else:
        return
    raise OSError(code, os.strerror(code), path)
