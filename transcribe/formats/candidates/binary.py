"""Zip archives, and `.npy` and `.npz` files. Sizes are checked before anything is unpacked."""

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

# How the files start.
NPY = np.lib.format.MAGIC_PREFIX
ZIP = (b"PK\x03\x04", b"PK\x05\x06")


def npy_fields(data: bytes) -> dict[str, Array]:
    with refusing_damage(".npy"):
        array = _npy(data, "the array")
    if not array.dtype.names:
        return {"": array}
    return {name: array[name] for name in array.dtype.names}


def npz_arrays(data: bytes) -> dict[str, Array]:
    arrays = {}
    with refusing_damage(".npz"):
        for member, content in unzipped(data, (".npy",), limits.DATA_FILE_BYTES):
            name = member.removesuffix(".npy")
            if name in arrays:
                raise ValueError(f"two arrays are named {name}")
            arrays[name] = _npy(content, f"'{name}'")
    if not arrays:
        raise InputError("the archive holds no NumPy arrays. Unpack it, or use numpy.savez")
    return arrays


def unzipped(data: bytes, suffixes: tuple[str, ...], most: int) -> Iterator[tuple[str, bytes]]:
    """The members with those suffixes. No more is unpacked than each one declares."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(suffixes)]
        check_size(sum(member.file_size for member in members), most)
        for member in members:
            # Python unpacks the other methods without a bound. NumPy and Excel write none of them.
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError("unknown compression")
            with archive.open(member) as file:
                yield member.filename, file.read(member.file_size)


@contextmanager
def refusing_damage(kind: str, remedy: str = "Save it again") -> Iterator[None]:
    """On damaged files, readers raise errors of a dozen types. Turn each into an InputError."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        cause = str(error) or "it is cut short"
        raise InputError(f"not a readable {kind} file ({cause:.200}). {remedy}") from None


def check_size(size: int, most: int | None = None) -> None:
    most = most or limits.DATA_FILE_BYTES
    if size > most:
        raise InputError(
            f"unpacked, it is over the limit of {most / 10**6:g} MB. "
            "Save only the controls, states and times"
        )


def _npy(data: bytes, name: str) -> Array:
    file, formats = io.BytesIO(data), np.lib.format
    if formats.read_magic(file) == (1, 0):
        shape, _, dtype = formats.read_array_header_1_0(file)
    else:
        shape, _, dtype = formats.read_array_header_2_0(file)
    if dtype.hasobject:
        raise InputError(
            f"{name} holds pickled Python objects, which are never loaded. "
            "Save numpy.asarray(values, dtype=float)"
        )
    check_size(math.prod(shape) * max(dtype.itemsize, np.dtype(float).itemsize))
    return np.load(io.BytesIO(data), allow_pickle=False)
