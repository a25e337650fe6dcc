"""The files that are downloaded on first use, and where they are kept."""

import errno
import hashlib
import os
from dataclasses import dataclass
from pathlib import Path

from ivsmooth.exceptions import DataError

HOST = "https://raw.githubusercontent.com"
_TIMEOUT_SECONDS = 30
_FOLDER_ERRORS = (errno.EROFS, errno.ENOSPC, errno.ENOTDIR, errno.EEXIST, errno.EISDIR)

_CLASS_SIZE = (
    "remyjacops/RDD-Application---Education-Economics-Class-Size-and-Student-Achievement/"
    "f2f50fd8aba789c3eb775e849790be67822e8640/Data"
)
_GLMX = "cran/glmx/8a99d3504952f6c6dd083dcff8ecb60d79df8e58/data"


@dataclass(frozen=True)
class RemoteFile:
    """A file at a fixed commit of a public repository."""

    folder: str
    name: str
    sha256: str

    @property
    def url(self) -> str:
        """Where it is downloaded from."""
        return f"{HOST}/{self.folder}/{self.name}"

    def at_hand(self) -> Path | None:
        """Return its path in the user's folder or in the cache, without using the network."""
        folder = os.environ.get("IVSMOOTH_DATA")
        if folder:
            path = Path(folder).expanduser() / self.name
            matches = self._matches(path)
            if matches is False:
                raise DataError(
                    f"{path} is not the expected file: its SHA-256 should be {self.sha256}. "
                    f"Replace it with {self.url}, or remove it."
                )
            if matches:
                return path
        path = cache_folder() / self.name
        return path if self._matches(path) else None

    def fetch(self) -> Path:
        """Return its path, downloading it if need be."""
        if path := self.at_hand():
            return path
        import pooch

        try:
            downloader = pooch.HTTPDownloader(timeout=_TIMEOUT_SECONDS)
            return Path(
                pooch.retrieve(
                    self.url, f"sha256:{self.sha256}", self.name, cache_folder(), downloader=downloader
                )
            )
        except (OSError, ValueError) as error:
            cause = "what arrived has the wrong hash" if "SHA256" in str(error) else type(error).__name__
            fault = f"could not be downloaded ({cause})"
            if isinstance(error, PermissionError) or getattr(error, "errno", None) in _FOLDER_ERRORS:
                fault = f"could not be stored in the cache folder {cache_folder()} ({_reason(error)})"
            raise DataError(f"{self.name} {fault}. {self._advice}") from error

    @property
    def _advice(self) -> str:
        folder = os.environ.get("IVSMOOTH_DATA")
        return (
            f"Get it from {self.url}, put it in a folder, and set the environment variable IVSMOOTH_DATA to that "
            f"folder{f' (it is now {folder!r})' if folder else ''}."
        )

    def _matches(self, path: Path) -> bool | None:
        """Say whether a file is the expected one, or return None if there is none."""
        try:
            return hashlib.sha256(path.read_bytes()).hexdigest() == self.sha256 if path.is_file() else None
        except OSError as error:
            raise DataError(
                f"{path} cannot be read ({_reason(error)}). Make it readable, or use another copy. {self._advice}"
            ) from error


def _reason(error: Exception) -> str:
    return getattr(error, "strerror", None) or type(error).__name__


def cache_folder() -> Path:
    """Return the folder for downloads, in the operating system's cache."""
    import pooch

    return Path(pooch.os_cache("ivsmooth"))


_CHINA = RemoteFile(
    "kolesarm/ShiftShareSE/e3a2d81677e52496ba95f37c00bb4fcb501b962a/data",
    "ADH.rda",
    "53fb767413c02c1cbafb4e02dc4253c4d1ebf86959e178feeb050824012eb51e",
)
FILES = {
    "angrist_lavy": (
        RemoteFile(
            _CLASS_SIZE, "final4.dta", "73223747f5e0cbb799d1cef79c9414a85678f15b8bac16dd397f4340d45e35fd"
        ),
        RemoteFile(
            _CLASS_SIZE, "final5.dta", "bf443edee9033926b4e74dc2c17a98b04405b899735bf4c372e0e6d468431a54"
        ),
    ),
    "china_shock": (_CHINA,),
    "china_shares": (_CHINA,),
    "quarter_of_birth": (
        RemoteFile(
            "kolesarm/ManyIV/0b82852cd2cbd6f48b0223be01443ef5443566b2/data",
            "ak80.rda",
            "16696238436837e3d6a79a418e573f6120c22b1a61f89e1a243e0f58cda2e178",
        ),
    ),
    "engel": (
        RemoteFile(
            "cran/np/ab9b587342c55c797cf5e6ae9b3fa9d61f1387d2/data",
            "Engel95.rda",
            "dd0363e9d333668d9df184b5ce1176c92e9880379fbb437d5b261c5b7ffd23c2",
        ),
    ),
    "weco": (
        RemoteFile(_GLMX, "WECO.rda", "6d0c5f28affa508037e5264a0293c0be5ca17508c4c8c8ffe497bab38d44b63d"),
    ),
    "beetles": (
        RemoteFile(
            _GLMX, "BeetleMortality.rda", "e74eb70f7ce02c7a50573352043a74212d87b8b3fe9f3dd3965a79b22ded14bf"
        ),
    ),
    "job_corps": (
        RemoteFile(
            "cran/causalweight/5dcd6d7b449480b5a893eab242f9259ca6862563/data",
            "JC.RData",
            "648193776d404c5f1a487722868bdcc4b58ae21e453ad4a066c409cfb8115e16",
        ),
    ),
    "bail": (
        RemoteFile(
            "kylebutts/jive/393e4b8e376d2a905db73df48ab457c525beff01/data",
            "stevenson.rda",
            "6c0c079eb9deae6770623d853270691352cf4dfcca33b65078de79b0d6c2a72e",
        ),
    ),
    "hiv": (
        RemoteFile(
            "cran/SemiParBIVProbit/af25f44453e38a8f195aa4783cd091e713cfb5ec/data",
            "hiv.RData",
            "8d110033ab049c6364991814010762fb875031f1ecc6e750cd227d661580f3cb",
        ),
    ),
    "vitamin_d": (
        RemoteFile(
            "cran/ivtools/a15604198cc5b8cc9ae00c82e6640d1481e595bf/data",
            "VitD.RData",
            "74e82eb478385707713e30421f703416d13d3f90d01d06c3923c9d46473b6372",
        ),
    ),
}
