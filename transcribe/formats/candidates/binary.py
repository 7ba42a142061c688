"""Load `.npy` and `.npz` files."""

import io
import math

import numpy as np

from ... import limits
from ...errors import InputError
from ...numerics import Array
from ..archives import check_unpacked_size, refuse_damaged, unzip_members

# The bytes with which a `.npy` file starts.
NPY_SIGNATURE = np.lib.format.MAGIC_PREFIX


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
