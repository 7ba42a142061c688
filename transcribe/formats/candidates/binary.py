"""Load `.npy` and `.npz` files, with the guards that workbooks and MAT-files share.

A small file may claim to hold a vast array, so sizes are checked before anything is unpacked.
"""

import io
import math
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ... import limits
from ...errors import InputError
from ...numerics import Array

# The bytes with which the files start. The second for a zip archive is that of an empty one.
NPY_SIGNATURE = np.lib.format.MAGIC_PREFIX
ZIP_SIGNATURES = (b"PK\x03\x04", b"PK\x05\x06")


def load_npy(data: bytes) -> dict[str, Array]:
    """Return the array of a `.npy` file under the name "", or its fields if it is structured."""
    with refuse_damaged(".npy"):
        array = _load_array(data, "the array")
    if not array.dtype.names:
        return {"": array}
    return {name: array[name] for name in array.dtype.names}


def load_npz(data: bytes) -> dict[str, Array]:
    """Return the arrays of a `.npz` file by name. There is at least one."""
    arrays = {}
    with refuse_damaged(".npz"):
        for member, content in unzip_members(data, (".npy",), limits.MAX_DATA_FILE_BYTES):
            name = member.removesuffix(".npy")
            if name in arrays:
                raise ValueError(f"two arrays are named {name}")
            arrays[name] = _load_array(content, f"'{name}'")
    if not arrays:
        raise InputError("the archive holds no NumPy arrays. Unpack it, or use numpy.savez")
    return arrays


def _load_array(data: bytes, label: str) -> Array:
    """Load `.npy` bytes, unless their header shows pickled objects or too large an array.

    `label` is what an error calls the array. Its size is counted as it will be once it is floats.
    """
    file = io.BytesIO(data)
    if np.lib.format.read_magic(file) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    if dtype.hasobject:
        raise InputError(
            f"{label} holds pickled Python objects, which are never loaded. "
            "Save numpy.asarray(values, dtype=float)"
        )
    check_unpacked_size(math.prod(shape) * max(dtype.itemsize, np.dtype(float).itemsize))
    return np.load(io.BytesIO(data), allow_pickle=False)


def unzip_members(
    data: bytes, suffixes: tuple[str, ...], max_bytes: int
) -> Iterator[tuple[str, bytes]]:
    """Yield the name and content of each member of a zip archive that has one of the `suffixes`.

    Together they may declare at most `max_bytes`, and no more is unpacked than each one declares.
    """
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(suffixes)]
        check_unpacked_size(sum(member.file_size for member in members), max_bytes)
        for member in members:
            # Python unpacks the other methods without a bound. NumPy and Excel write none of them.
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError("unknown compression")
            with archive.open(member) as file:
                yield member.filename, file.read(member.file_size)


def check_unpacked_size(size: int, max_bytes: int | None = None) -> None:
    """Refuse content of `size` bytes if that is over `max_bytes`, by default a file's limit."""
    max_bytes = max_bytes or limits.MAX_DATA_FILE_BYTES
    if size > max_bytes:
        raise InputError(
            f"unpacked, it is over the limit of {max_bytes / 10**6:g} MB. "
            "Save only the controls, states and times"
        )


@contextmanager
def refuse_damaged(file_type: str, remedy: str = "Save it again") -> Iterator[None]:
    """Turn any exception in the `with` block into an InputError, and silence its warnings.

    On damaged files, libraries raise errors of a dozen types. `file_type`, such as ".npz", and
    `remedy` go into the message. An InputError passes through unchanged.
    """
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        cause = str(error) or "it is cut short"
        raise InputError(f"not a readable {file_type} file ({cause:.200}). {remedy}") from None
