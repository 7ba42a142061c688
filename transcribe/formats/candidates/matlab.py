"""Load the numeric arrays of a MAT-file: its variables, and the fields of its structs.

Versions 5 to 7 are parsed here. SciPy cannot list a workspace that holds an object, and inside a
struct it allocates whatever size the file claims. This parser steps over all that it does not need.

After its header, such a file is a sequence of elements. An element is a tag, which gives a data
type and a length in bytes, and then a body. A variable is a "matrix" element, perhaps inside a
compressed one. Its body is elements again: flags, shape, name, and then the values or the fields.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator

import numpy as np

from ... import limits
from ...errors import InputError
from ...numerics import Array
from .binary import check_unpacked_size, refuse_damaged

# The arrays by name: under "" for the variables themselves, and under "a.b" for the struct a.b.
Workspace = dict[str, dict[str, Array]]
# The data type and the body of an element.
_Element = tuple[int, memoryview]

# Variables and fields together. A workspace has hundreds; millions would take minutes to parse.
MAX_MAT_VARIABLES = 100_000
# Structs inside structs. Results lie two or three deep, and whatever is deeper is stepped over.
MAX_STRUCT_DEPTH = 8
# Characters kept of a name, since each field repeats those of its structs. Real ones have under 64.
MAX_MAT_NAME_LENGTH = 256

# The rest are fixed by MathWorks' "MAT-File Format".
_HEADER_BYTES = 128
_TAG_BYTES = 8
# The data types of elements.
_MATRIX_TYPE = 14
_COMPRESSED_TYPE = 15
_NUMPY_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
# The classes of variables, which are in the lowest byte of their flags; and two bits above it.
_STRUCT_CLASS = 2
_NUMERIC_CLASSES = range(6, 16)
_LOGICAL_FLAG = 0x200
_COMPLEX_FLAG = 0x800


def has_mat_signature(data: bytes) -> bool:
    """Whether `data` starts as a MAT-file of version 5 or later, and not as text about MATLAB."""
    return data.startswith(b"MATLAB ") and b"\0" in data[:_HEADER_BYTES]


def load_workspace(data: bytes) -> Workspace:
    """Return the full numeric arrays of a MAT-file of version 4 to 7. There is at least one."""
    import scipy.io  # Here, because it would slow the start of every command.

    if data.startswith((b"MATLAB 7.3", b"\x89HDF", b"# Created by Octave")):
        raise InputError(
            "a MAT-file of version 7.3 (HDF5) or in Octave's text format cannot be read. "
            "Save it again with save('controls.mat', 'u', '-v7')"
        )
    with refuse_damaged(".mat"):
        is_version_4 = scipy.io.matlab.matfile_version(io.BytesIO(data))[0] == 0
        workspace = {"": _load_version_4(data)} if is_version_4 else _MatParser(data).workspace
    if not any(workspace.values()):
        raise InputError(
            "it holds no full numeric arrays. Cells, tables, objects and arrays of structs are "
            "not read: save the controls as a matrix, with save('controls.mat', 'u', '-v7')"
        )
    return workspace


def _load_version_4(data: bytes) -> dict[str, Array]:
    """Return the numeric variables of a file of version 4, by name.

    SciPy can be trusted with this version, which has neither structs nor compression.
    """
    import scipy.io

    listing = scipy.io.whosmat(io.BytesIO(data))
    shapes = {name: shape for name, shape, array_class in listing if array_class == "double"}
    check_unpacked_size(sum(map(math.prod, shapes.values())) * np.dtype(float).itemsize)
    loaded = scipy.io.loadmat(io.BytesIO(data), variable_names=list(shapes))
    return {name: loaded[name] for name in shapes}


class _MatParser:
    """Collects the `workspace` of a file of version 5 to 7, within limits on size and count.

    A damaged file raises errors of many types, so use it inside `refuse_damaged`.
    """

    def __init__(self, data: bytes) -> None:
        """Parse the whole file, in one pass."""
        self.workspace: Workspace = {"": {}}
        self._byte_order = "<" if data[:_HEADER_BYTES].endswith(b"IM") else ">"
        self._unpacked_bytes = 0
        self._variable_count = 0
        for data_type, body in self._split_elements(memoryview(data)[_HEADER_BYTES:], padded=False):
            if data_type == _COMPRESSED_TYPE:
                inside = self._split_elements(self._decompress(body))
                data_type, body = next(inside)
                if next(inside, None):
                    raise ValueError("a variable is damaged")
            if data_type != _MATRIX_TYPE or not body:
                raise ValueError("a variable is damaged")
            self._collect_variable(body, ())

    def _split_elements(self, data: memoryview, padded: bool = True) -> Iterator[_Element]:
        """Yield the data type and the body of each element. One that is cut short has what is left.

        `padded` says that each body is padded to a multiple of eight bytes, as inside a variable.
        """
        offset = 0
        while offset + _TAG_BYTES <= len(data):
            data_type, size = struct.unpack_from(f"{self._byte_order}II", data, offset)
            tag_end = offset + _TAG_BYTES
            # A body of up to four bytes is stored in the second half of the tag itself. Its size
            # is then the upper half of the type.
            if small_size := data_type >> 16:
                yield data_type & 0xFFFF, data[offset + 4 : offset + 4 + small_size]
                offset = tag_end
            else:
                yield data_type, data[tag_end : tag_end + size]
                padding = -size % _TAG_BYTES if padded else 0
                offset = tag_end + size + padding

    def _decompress(self, body: memoryview) -> memoryview:
        """Return the content of a compressed element, unless the file's total passes the limit."""
        bytes_left = limits.MAX_DATA_FILE_BYTES - self._unpacked_bytes
        data = zlib.decompressobj().decompress(body, bytes_left + 1)
        self._unpacked_bytes += len(data)
        check_unpacked_size(self._unpacked_bytes)
        return memoryview(data)

    def _collect_variable(self, body: memoryview, full_name: tuple[str, ...]) -> None:
        """Add a matrix element to the workspace if it is numeric, or its fields if it is a struct.

        `full_name` is ("a", "b") for the field a.b, and () for a variable, whose name is in `body`.
        Logical arrays, arrays of structs and all other classes are skipped.
        """
        self._variable_count += 1
        if self._variable_count > MAX_MAT_VARIABLES:
            raise InputError(
                f"it has over {MAX_MAT_VARIABLES:,} variables and fields. "
                "Save only the controls, states and times"
            )
        if not body:
            return
        elements = self._split_elements(body)
        flags = int(self._take_numbers(elements)[0])
        array_class = flags & 0xFF
        if flags & _LOGICAL_FLAG or array_class not in (_STRUCT_CLASS, *_NUMERIC_CLASSES):
            return
        shape = self._take_numbers(elements)
        _, name_bytes = next(elements)
        full_name = full_name or (_decode_name(name_bytes),)
        if array_class == _STRUCT_CLASS:
            if (shape == 1).all() and len(full_name) <= MAX_STRUCT_DEPTH:
                self._collect_fields(elements, full_name)
        elif full_name[0]:  # MATLAB keeps the insides of objects in an array without a name.
            values = self._take_numbers(elements).reshape(shape, order="F")
            if flags & _COMPLEX_FLAG:  # It is refused if used, so only its type and shape matter.
                values = np.broadcast_to(complex(math.nan, math.nan), values.shape)
            siblings = self.workspace.setdefault(".".join(full_name[:-1]), {})
            siblings.setdefault(full_name[-1], values)

    def _collect_fields(self, elements: Iterator[_Element], struct_name: tuple[str, ...]) -> None:
        """Add the fields of a struct to the workspace.

        `elements` are those after the struct's own name: the width to which the fields' names are
        padded, all those names in one body, and a matrix element for each field.
        """
        width = int(self._take_numbers(elements)[0])
        _, names = next(elements)
        for start, (_, field) in zip(range(0, len(names), max(width, 1)), elements):
            field_name = _decode_name(names[start : start + width])
            self._collect_variable(field, (*struct_name, field_name))

    def _take_numbers(self, elements: Iterator[_Element]) -> Array:
        """Consume the next element, and return its body as a flat array of its own data type."""
        data_type, body = next(elements)
        return np.frombuffer(body, self._byte_order + _NUMPY_TYPES[data_type])


def _decode_name(data: memoryview) -> str:
    """Return the name of a variable or a field, without the zero bytes that pad it."""
    return bytes(data[:MAX_MAT_NAME_LENGTH]).partition(b"\0")[0].decode("latin-1")
