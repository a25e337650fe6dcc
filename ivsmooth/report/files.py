"""Atomic writes, by which every file that the package writes is either whole or left as it was."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from ivsmooth.exceptions import IVSmoothError


class AccessError(IVSmoothError, PermissionError):
    """A file may not be read or written. Python's own error for this is a PermissionError."""


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a temporary file beside `path`, and rename it to `path` if the block ends without an error.

    An earlier file keeps its permissions, and a symbolic link keeps pointing at the file.
    """
    path = Path(path).expanduser()
    target = path.resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: there is no folder {target.parent}.")
    if target.is_dir():
        raise IsADirectoryError(f"Cannot save to {path}: it is a folder. Give a file's name.")
    temporary = target.with_name(f".ivsmooth-{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    except PermissionError as error:  # Its own message names the temporary file, which the user never chose.
        raise AccessError(
            f"Cannot save to {path}: writing there is not permitted. Choose another folder."
        ) from error
    finally:
        with suppress(OSError):
            temporary.unlink()
