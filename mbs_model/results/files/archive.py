"""An ``.npz`` archive that is written atomically, and read without trusting it."""

import contextlib
import errno
import math
import os
import secrets
import shutil
import stat
import zipfile
from collections.abc import Iterator
from typing import IO

import numpy as np
from numpy.lib import format as npy
from scipy.sparse import csr_array

from mbs_model._types import Array, Sparse

# These decompress a bounded amount at a time; bzip2 and LZMA do not.
COMPRESSIONS = zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED


def write(path: str, arrays: dict[str, Array]) -> None:
    with replacing(path) as file:
        np.savez(file, **arrays)  # type: ignore[arg-type]


@contextlib.contextmanager
def replacing(path: str) -> Iterator[IO[bytes]]:
    """A file that replaces ``path`` once it is whole. On an error ``path`` is left as it was."""
    target = os.path.realpath(path)  # through a link, as open() would write
    _require_writable(path)
    draft = os.path.join(os.path.dirname(target), f".mbs-{secrets.token_hex(8)}.tmp")
    try:
        with open(draft, "xb") as file:
            with contextlib.suppress(OSError):  # a file that is replaced keeps its permissions
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        if error.filename == draft:  # the user has never heard of that name
            raise OSError(error.errno, error.strerror, path) from None
        raise
    finally:
        with contextlib.suppress(OSError):
            os.unlink(draft)


def _require_writable(path: str) -> None:
    """Refuse what a rename would replace, though it is no file that may be written."""
    if os.path.basename(path) in ("", os.curdir, os.pardir) or os.path.isdir(path):
        raise OSError(errno.EISDIR, "This names a folder; give the name of a file", path)
    try:
        mode = os.stat(path).st_mode
    except FileNotFoundError:
        return
    if not stat.S_ISREG(mode):
        raise OSError(errno.EINVAL, "Not a regular file; give another name", path)
    # The superuser has access to everything, so look at the file's own permissions too.
    if not (os.access(path, os.W_OK) and mode & (stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH)):
        raise OSError(errno.EACCES, "The file is write-protected", path)


def sparse_arrays(name: str, matrix: Sparse) -> dict[str, Array]:
    """What `Archive.sparse` reads."""
    matrix = csr_array(matrix)
    return {
        f"{name}_data": matrix.data.astype(float),
        f"{name}_indices": matrix.indices.astype(np.int64),
        f"{name}_indptr": matrix.indptr.astype(np.int64),
    }


class Archive:
    """Reads an array only once its header shows the expected type and a bounded size.

    ``upgrades`` is for an older format: by name, an array, or the name that it had there.
    """

    def __init__(self, file: IO[bytes]) -> None:
        self._zip = zipfile.ZipFile(file)
        self.upgrades: dict[str, Array | str] = {}

    def __contains__(self, name: str) -> bool:
        return f"{name}.npy" in self._zip.namelist()

    def read(self, name: str, kind: str, most_bytes: int) -> Array:
        """Raises ValueError unless the array has this ``dtype.kind`` and fits in ``most_bytes``."""
        if not isinstance(upgrade := self.upgrades.get(name, name), str):
            return upgrade
        if (name := upgrade) not in self:
            raise ValueError(f"it has no {name!r}")
        entry = self._zip.getinfo(f"{name}.npy")
        if entry.compress_type not in COMPRESSIONS:
            raise ValueError(f"{name!r} is compressed in a way that NumPy never writes")
        with self._zip.open(entry) as member:
            # Later versions of .npy allow a header of 4 GB, and serve only structured dtypes.
            if npy.read_magic(member) != (1, 0):
                raise ValueError(f"{name!r} is not in version 1.0 of the .npy format")
            shape, is_fortran, dtype = npy.read_array_header_1_0(member)
            size = math.prod(shape) * dtype.itemsize
            if dtype.kind != kind:
                raise ValueError(f"{name!r} has the wrong type, {dtype}")
            if not 0 <= size <= most_bytes or size != entry.file_size - member.tell():
                raise ValueError(f"{name!r} claims the wrong shape, {shape}")
            content = member.read(size)  # to the end, so the checksum is verified
        return np.frombuffer(content, dtype).reshape(shape, order="F" if is_fortran else "C")

    def floats(self, name: str, shape: tuple[int, ...]) -> Array:
        array = self.read(name, "f", 8 * math.prod(shape))
        if array.shape != shape or array.itemsize != 8:
            raise ValueError(f"{name!r} should be float64 of shape {shape}")
        return array.astype(float, order="C")

    def finite(self, name: str, shape: tuple[int, ...]) -> Array:
        array = self.floats(name, shape)
        if not np.isfinite(array).all():
            raise ValueError(f"{name!r} is not all finite")
        return array

    def indices(self, name: str, most: int, stop: int) -> Array:
        """At most ``most`` integers from 0 to below ``stop``."""
        array = self.read(name, "i", 8 * most)
        if array.ndim != 1 or ((array < 0) | (array >= stop)).any():
            raise ValueError(f"{name!r} points outside its array")
        return array.astype(np.int64)

    def sparse(self, name: str, shape: tuple[int, int], most: int) -> Sparse:
        """A matrix of at most ``most`` entries, in compressed rows."""
        columns = self.indices(f"{name}_indices", min(math.prod(shape), most), shape[1])
        starts = self.indices(f"{name}_indptr", shape[0] + 1, len(columns) + 1)
        matrix = csr_array((self.finite(f"{name}_data", columns.shape), columns, starts), shape)
        matrix.check_format(full_check=True)
        return matrix
