"""Loading a fit. Nothing in a file is trusted."""

import json
import os
from typing import Any

from mbs_model.additive import Additive
from mbs_model.errors import DataError
from mbs_model.model import Model
from mbs_model.results.files.archive import Archive
from mbs_model.results.files.format import FORMAT, VERSION, path_name
from mbs_model.results.files.reading import read_estimate
from mbs_model.results.files.upgrading import upgrade
from mbs_model.results.sum_fit import face_of
from mbs_model.spec import checks

MAX_HEADER_BYTES = 2**24  # Sobolev.total(10, 8), the longest single penalty, takes 2.4 MB


def load(path: str | os.PathLike[str]) -> Any:
    """Read the `Fit` or `AdditiveFit` that ``save`` wrote. Nothing in the file is unpickled or run.

    Raises
    ------
    DataError
        If the file is damaged, is not a saved fit, is of a newer version, or is past the limits.
    OSError
        If it cannot be opened.
    MemoryError
        If the fit is too large for the memory that is free.
    """
    name = path_name(path)
    with open(name, "rb") as file:
        try:
            archive = Archive(file)
            version = _version(archive)
            if version <= VERSION:
                header = json.loads(archive.read("header", "U", MAX_HEADER_BYTES).item())
                header = header if version == VERSION else upgrade(archive, header, version)
                return face_of(read_estimate(archive, header, Model, Additive))
        except (MemoryError, ImportError):  # sizes were checked first, so the file is not to blame
            raise
        except Exception as error:  # zipfile, zlib, NumPy and json each have several of their own
            cause = f"its header lacks {error}" if isinstance(error, KeyError) else str(error)
            raise DataError(
                f"{name!r} is damaged, or is not a saved fit: {cause.rstrip('.') or repr(error)}. "
                "Load a whole copy of a file that Fit.save wrote."
            ) from error
    raise DataError(
        f"{name!r} is in version {version} of the format, which is newer than the version "
        f"{VERSION} that this mbs_model reads. Upgrade mbs-model."
    )


def _version(archive: Archive) -> int:
    if "format" not in archive or archive.read("format", "U", 1024).item() != FORMAT:
        raise ValueError("it is an archive of something else")
    return checks.integer(archive.read("version", "i", 8).item(), "Its version", 1)
