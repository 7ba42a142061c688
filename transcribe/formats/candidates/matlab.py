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
from typing import NamedTuple

import numpy as np

from ... import limits
from ...errors import InputError
from ...numerics import Array
from ..archives import check_unpacked_size, refuse_damaged


class Workspace(NamedTuple):
    """What a MAT-file holds. Of two variables with one name, the last counts.

    Attributes:
        arrays: the numeric ones by name: under "" for the variables themselves, and under "a.b"
            for the fields of the struct a.b.
        unread: the class, in words, of each other variable and field, by its full name.
    """

    arrays: dict[str, dict[str, Array]]
    unread: dict[str, str]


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
_OPAQUE_CLASS = 17
_NUMERIC_CLASSES = range(6, 16)
_CLASS_NAMES = {1: "cell", 2: "struct array", 3: "object", 4: "char", 5: "sparse"}
_LOGICAL_FLAG = 0x200
_COMPLEX_FLAG = 0x800


def has_mat_signature(data: bytes) -> bool:
    """Whether `data` starts as a MAT-file of version 5 or later, and not as text about MATLAB."""
    return data.startswith(b"MATLAB ") and b"\0" in data[:_HEADER_BYTES]


def load_workspace(data: bytes) -> Workspace:
    """Return the contents of a MAT-file of version 4 to 7."""
    import scipy.io  # Here, because it would slow the start of every command.

    if data.startswith((b"MATLAB 7.3", b"\x89HDF", b"# Created by Octave")):
        raise InputError(
            "a MAT-file of version 7.3 (HDF5) or in Octave's text format cannot be read. "
            "Save it again with save('controls.mat', 'u', '-v7')"
        )
    with refuse_damaged(".mat"):
        is_version_4 = scipy.io.matlab.matfile_version(io.BytesIO(data))[0] == 0
        return _load_version_4(data) if is_version_4 else _MatParser(data).workspace


def _load_version_4(data: bytes) -> Workspace:
    """Return the variables of a file of version 4.

    SciPy can be trusted with this version, which has neither structs nor compression.
    """
    import scipy.io

    listing = scipy.io.whosmat(io.BytesIO(data))
    check_unpacked_size(sum(math.prod(shape) for _, shape, _ in listing) * np.dtype(float).itemsize)
    classes = {name: array_class for name, _, array_class in listing}
    loaded = scipy.io.loadmat(io.BytesIO(data))
    arrays = {name: loaded[name] for name in classes if classes[name] == "double"}
    return Workspace({"": arrays}, {name: classes[name] for name in classes.keys() - arrays})


class _MatParser:
    """Collects the `workspace` of a file of version 5 to 7, within limits on size and count.

    A damaged file raises errors of many types, so use it inside `refuse_damaged`.
    """

    def __init__(self, data: bytes) -> None:
        """Parse the whole file, in one pass."""
        self.workspace = Workspace({"": {}}, {})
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
        Logical arrays, arrays of structs and all other classes are only listed.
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
        is_opaque = array_class == _OPAQUE_CLASS  # Such as a table or a string. It has no shape.
        shape: Array = np.empty(0) if is_opaque else self._take_numbers(elements)
        _, name_bytes = next(elements)
        full_name = full_name or (_decode_name(name_bytes),)
        if not full_name[0]:  # MATLAB keeps the insides of objects in an array without a name.
            return
        parent, path = ".".join(full_name[:-1]), ".".join(full_name)
        self.workspace.arrays.get(parent, {}).pop(full_name[-1], None)
        self.workspace.unread.pop(path, None)
        if array_class == _STRUCT_CLASS and (shape == 1).all():
            if len(full_name) <= MAX_STRUCT_DEPTH:
                self.workspace.arrays.pop(path, None)
                self._collect_fields(elements, full_name)
        elif flags & _LOGICAL_FLAG:
            self.workspace.unread[path] = "logical"
        elif array_class not in _NUMERIC_CLASSES:
            self.workspace.unread[path] = _CLASS_NAMES.get(array_class, "object")
        else:
            values = self._take_numbers(elements).reshape(shape, order="F")
            if flags & _COMPLEX_FLAG:  # It is refused if used, so only its type and shape matter.
                values = np.broadcast_to(complex(math.nan, math.nan), values.shape)
            self.workspace.arrays.setdefault(parent, {})[full_name[-1]] = values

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
