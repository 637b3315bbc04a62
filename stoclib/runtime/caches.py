"""Files that outlive a process: compiled kernels, measured speeds and tuning values.

None of them is guarded by a lock. A file is written under a temporary name and then renamed, so a reader finds either
the complete file or none, and a process that is killed leaves nothing for the next one to wait for.
"""

import json
import os
import sys
import tempfile
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from .._writing import write_whole


def user_folder() -> Path:
    """Return the user's cache folder, which may not exist."""
    if sys.platform == "win32" and "LOCALAPPDATA" in os.environ:
        return Path(os.environ["LOCALAPPDATA"])
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))


def stoclib_folder() -> Path:
    """Return stoclib's folder in the user's cache."""
    return user_folder() / "stoclib"


def is_writable(folder: Path) -> bool:
    """Return whether files can be made in `folder`, making the folder if need be."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder):
            return True
    except OSError:
        return False


def entries(path: Path) -> dict[str, Any]:
    """Return the entries of a JSON file, or an empty dict if the file is missing or damaged."""
    try:
        return dict(json.loads(path.read_text()))
    except (OSError, ValueError, TypeError):
        return {}


def add_entry(path: Path, key: str, value: Any) -> None:
    """Set one entry of a JSON file, and keep the others."""
    updated = {**entries(path), key: value}
    path.parent.mkdir(parents=True, exist_ok=True)
    write_whole(path, json.dumps(updated, indent=1).encode())


def remove_damaged_databases(folder: Path) -> None:
    """Delete pyopencl's SQLite caches in a folder if they are damaged. It then makes new ones."""
    import sqlite3

    for path in folder.glob("*pyopencl*.sqlite"):
        try:
            with closing(sqlite3.connect(path, timeout=0)) as database:
                is_whole = database.execute("PRAGMA quick_check").fetchone() == ("ok",)
        except sqlite3.DatabaseError as error:
            is_whole = isinstance(error, sqlite3.OperationalError)  # it is only locked, or cannot be opened
        if not is_whole:
            with suppress(OSError):
                path.unlink()
