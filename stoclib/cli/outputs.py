"""The files that a command will write, checked before it does its work, and written whole or not at all."""

import errno
import io
import os
from pathlib import Path
from typing import Any

from .._extras import optional
from .._writing import write_whole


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


def save_picture(figure: Any, path: str) -> None:
    """Draw a matplotlib figure in memory first, so that an old picture outlives a failure."""
    picture = io.BytesIO()
    figure.savefig(picture, format=Path(path).suffix.lower()[1:], dpi=110)
    write_whole(path, picture.getvalue())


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
