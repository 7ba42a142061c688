"""The arrays in `.npy`, `.npz` and `.mat` files. Sizes are checked before anything is unpacked."""

import io
import math
import struct
import warnings
import zipfile
import zlib

import numpy as np

from ... import limits
from ...errors import InputError
from ...numerics import Array

_HDF5 = b"\x89HDF"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_SAVE_AS_CSV = "a spreadsheet cannot be read. Save the sheet as CSV"
# The layout of a MAT-file of version 5 to 7.
_MAT_HEADER_BYTES = 128
_MAT_TAG_BYTES = 8
_MAT_COMPRESSED = 15
_MAT_NUMBERS = ("double", "single", "int", "uint")
# Unpacked at a time while measuring. Deflate shrinks by 1,032 at most, so this gives under 70 MB.
_CHUNK_BYTES = 2**16


def arrays_in(data: bytes, suffix: str) -> dict[str, Array] | None:
    """The numeric arrays by name, or None if the file is of none of these kinds."""
    if data.startswith(_OLD_EXCEL):
        raise InputError(_SAVE_AS_CSV)
    if data.startswith(np.lib.format.MAGIC_PREFIX):
        kind, read = ".npy", _npy_fields
    elif data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        kind, read = ".npz", _npz
    elif suffix == ".mat" or (data.startswith(b"MATLAB ") and b"\0" in data[:_MAT_HEADER_BYTES]):
        kind, read = ".mat", _mat
    elif suffix in (".npy", ".npz"):
        raise InputError(f"not a {suffix} file. Write it with numpy.save or numpy.savez")
    else:
        return None
    try:
        with warnings.catch_warnings(action="ignore"):
            return read(data)
    except InputError:
        raise
    except Exception as error:  # On damaged files these readers raise errors of a dozen types.
        raise InputError(f"not a readable {kind} file ({error!s:.200}). Save it again") from None


def _check_size(size: int) -> None:
    if size > limits.DATA_FILE_BYTES:
        raise InputError(
            f"unpacked, it is over the limit of {limits.DATA_FILE_BYTES / 10**6:g} MB. "
            "Save only the controls, states and times"
        )


def _npy(data: bytes, name: str) -> Array:
    file, formats = io.BytesIO(data), np.lib.format
    first = formats.read_magic(file) == (1, 0)
    shape, _, dtype = (formats.read_array_header_1_0 if first else formats.read_array_header_2_0)(
        file
    )
    if dtype.hasobject:
        raise InputError(
            f"{name} holds pickled Python objects, which are never loaded. "
            "Save numpy.asarray(values, dtype=float)"
        )
    _check_size(math.prod(shape) * max(dtype.itemsize, np.dtype(float).itemsize))
    return np.load(io.BytesIO(data), allow_pickle=False)


def _npy_fields(data: bytes) -> dict[str, Array]:
    array = _npy(data, "the array")
    return {name: array[name] for name in array.dtype.names or ()} or {"": array}


def _npz(data: bytes) -> dict[str, Array]:
    arrays = {}
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
            raise InputError(_SAVE_AS_CSV)
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        _check_size(sum(member.file_size for member in members))
        for member in members:
            name = member.filename.removesuffix(".npy")
            # Python unpacks the other methods without a bound, and NumPy writes none of them.
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError("unknown compression")
            if name in arrays:
                raise ValueError(f"two arrays are named {name}")
            with archive.open(member) as file:
                arrays[name] = _npy(file.read(member.file_size), f"'{name}'")
    if not arrays:
        raise InputError("the archive holds no NumPy arrays. Unpack it, or use numpy.savez")
    return arrays


def _mat(data: bytes) -> dict[str, Array]:
    import scipy.io  # Here, because it would slow the start of every command.

    if data.startswith((b"MATLAB 7.3", _HDF5, b"# Created by Octave")):
        raise InputError(
            "a MAT-file of version 7.3 (HDF5) or in Octave's text format cannot be read. "
            "Save it again with save('controls.mat', 'u', '-v7')"
        )
    if scipy.io.matlab.matfile_version(io.BytesIO(data))[0] == 1:
        _check_unpacked_mat(data)
    listed = scipy.io.whosmat(io.BytesIO(data))
    shapes = {name: shape for name, shape, kind in listed if kind.startswith(_MAT_NUMBERS)}
    if not shapes:
        raise InputError(
            "it holds no full numeric arrays. Save the fields of a struct s with "
            "save('controls.mat', '-struct', 's')"
        )
    _check_size(sum(map(math.prod, shapes.values())) * np.dtype(float).itemsize)
    loaded = scipy.io.loadmat(io.BytesIO(data), variable_names=list(shapes))
    return {name: loaded[name] for name in shapes}


def _check_unpacked_mat(data: bytes) -> None:
    """Measure the compressed variables, whose own account of their size may be false."""
    order = "<" if data[:_MAT_HEADER_BYTES].endswith(b"IM") else ">"
    end, unpacked = _MAT_HEADER_BYTES, 0
    while end + _MAT_TAG_BYTES <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, end)
        if size == 0:
            raise ValueError("a variable is empty")
        start = end + _MAT_TAG_BYTES
        end = min(start + size, len(data))
        if kind == _MAT_COMPRESSED:
            stream = zlib.decompressobj()
            for at in range(start, end, _CHUNK_BYTES):
                unpacked += len(stream.decompress(data[at : min(at + _CHUNK_BYTES, end)]))
                _check_size(unpacked)
