"""The file itself: one JSON document and its arrays in a zip."""

import io
import json
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ivsmooth._arrays import Array
from ivsmooth._version import __version__
from ivsmooth.exceptions import IVSmoothError
from ivsmooth.report.files import AccessError, atomic_write

FORMAT, VERSION = "ivsmooth-fit", 4
_DOCUMENT = "fit.json"
_UNREADABLE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, RuntimeError, OSError)


def write(path: Path, content: dict[str, Any], arrays: Sequence[Array]) -> None:
    """Write the whole file, or else leave an earlier one as it was."""
    document = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "arrays": len(arrays),
    } | content
    with (
        atomic_write(path) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(_DOCUMENT, json.dumps(document, allow_nan=False))
        for position, array in enumerate(arrays):
            with archive.open(f"arrays/{position}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read(path: Path) -> tuple[dict[str, Any], list[Array]]:
    """Return the document and the arrays of a file that this release can read."""
    try:
        file = path.open("rb")
    except PermissionError as error:
        raise AccessError(
            f"Cannot open {path}: reading it is not permitted. Check its permissions."
        ) from error
    with file:
        start = file.read(4)
        if not b"PK\x03\x04".startswith(start):
            raise _foreign(
                path, " It looks like a pickle, which pickle.load opens." if start.startswith(b"\x80") else ""
            )
        try:
            with zipfile.ZipFile(file) as archive:
                document: Any = (
                    json.loads(archive.read(_DOCUMENT)) if _DOCUMENT in archive.namelist() else None
                )
                _check_header(path, document)
                # Reading a member whole checks its checksum.
                members = (archive.read(f"arrays/{position}.npy") for position in range(document["arrays"]))
                return document, [
                    np.lib.format.read_array(io.BytesIO(raw), allow_pickle=False) for raw in members
                ]
        except IVSmoothError:
            raise
        except (*_UNREADABLE, TypeError) as error:
            raise damaged(path, error) from error


def damaged(path: Path, cause: object) -> IVSmoothError:
    """Return the error for a file that is ours but cannot be read."""
    return IVSmoothError(f"{path} is truncated or damaged ({cause}). Copy it afresh, or save the fit again.")


def _foreign(path: Path, hint: str = "") -> IVSmoothError:
    return IVSmoothError(
        f"{path} is not a saved ivsmooth fit: load opens only what Results.save wrote.{hint}"
    )


def _check_header(path: Path, document: Any) -> None:
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise _foreign(path)
    if document["version"] > VERSION:
        raise IVSmoothError(
            f"{path} was saved by ivsmooth {document.get('written_by')} in format {document['version']}. "
            f"This is ivsmooth {__version__}, which reads up to format {VERSION}. Upgrade ivsmooth."
        )
