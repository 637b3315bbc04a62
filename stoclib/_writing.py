"""Write a file whole: a reader sees the old contents or the new, and a failure loses nothing."""

import os
import shutil
import uuid
from pathlib import Path


def write_whole(path: str | os.PathLike[str], contents: bytes) -> None:
    """Write to a temporary file, which then takes the place of the old one."""
    destination = Path(path).resolve()
    if destination.exists() and not destination.is_file():  # a device or a pipe must not be replaced
        Path(path).write_bytes(contents)
        return
    draft = destination.with_name(f".stoclib-{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(contents)
            file.flush()
            os.fsync(file.fileno())
        if destination.exists():
            shutil.copymode(destination, draft)
        os.replace(draft, destination)
    except OSError as error:
        raise type(error)(error.errno, error.strerror or str(error), os.fspath(path)) from None
    finally:
        draft.unlink(missing_ok=True)
