"""The numeric arrays of a MAT-file, in its workspace and in its structs.

Versions 5 to 7 are walked here. SciPy cannot list a workspace that holds an object, and inside a
struct it allocates whatever size the file claims. This walk steps over all that it does not need.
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
from .binary import check_size, refusing_damage

# The arrays by name: under "" for the workspace itself, and under "a.b" for the struct a.b.
Scopes = dict[str, dict[str, Array]]

# Variables and fields together. A workspace has hundreds; millions would take minutes to walk.
MOST_VARIABLES = 100_000
# Structs inside structs. Results lie two or three deep, and whatever is deeper is stepped over.
DEEPEST = 8
# Characters kept of a name, since each field repeats those of its structs. Real ones have under 64.
LONGEST_NAME = 256

# The layout, from MathWorks' "MAT-File Format".
_HEADER_BYTES = 128
_TAG_BYTES = 8
_MATRIX, _COMPRESSED = 14, 15
_TYPES = {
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
_STRUCT_CLASS, _NUMBER_CLASSES = 2, range(6, 16)
_LOGICAL_FLAG, _COMPLEX_FLAG = 0x200, 0x800


def has_header(data: bytes) -> bool:
    return data.startswith(b"MATLAB ") and b"\0" in data[:_HEADER_BYTES]


def scopes(data: bytes) -> Scopes:
    import scipy.io  # Here, because it would slow the start of every command.

    if data.startswith((b"MATLAB 7.3", b"\x89HDF", b"# Created by Octave")):
        raise InputError(
            "a MAT-file of version 7.3 (HDF5) or in Octave's text format cannot be read. "
            "Save it again with save('controls.mat', 'u', '-v7')"
        )
    with refusing_damage(".mat"):
        is_version_4 = scipy.io.matlab.matfile_version(io.BytesIO(data))[0] == 0
        found = {"": _version_4(data)} if is_version_4 else _Walk(data).scopes
    if not any(found.values()):
        raise InputError(
            "it holds no full numeric arrays. Cells, tables, objects and arrays of structs are "
            "not read: save the controls as a matrix, with save('controls.mat', 'u', '-v7')"
        )
    return found


def _version_4(data: bytes) -> dict[str, Array]:
    """This format has neither structs nor compression."""
    import scipy.io

    listed = scipy.io.whosmat(io.BytesIO(data))
    shapes = {name: shape for name, shape, kind in listed if kind == "double"}
    check_size(sum(map(math.prod, shapes.values())) * np.dtype(float).itemsize)
    loaded = scipy.io.loadmat(io.BytesIO(data), variable_names=list(shapes))
    return {name: loaded[name] for name in shapes}


class _Walk:
    """One pass over a file, which collects `scopes` and counts what it has spent."""

    def __init__(self, data: bytes) -> None:
        self.scopes: Scopes = {"": {}}
        self._order = "<" if data[:_HEADER_BYTES].endswith(b"IM") else ">"
        self._unpacked = self._variables = 0
        for kind, body in self._elements(memoryview(data)[_HEADER_BYTES:], padded=False):
            if kind == _COMPRESSED:
                inside = self._elements(self._unpack(body))
                kind, body = next(inside)
                if next(inside, None):
                    raise ValueError("a variable is damaged")
            if kind != _MATRIX or not body:
                raise ValueError("a variable is damaged")
            self._visit(body, ())

    def _elements(self, data: memoryview, padded: bool = True) -> Iterator[tuple[int, memoryview]]:
        """The type and the bytes of each element. One that is cut short has what is left."""
        at = 0
        while at + _TAG_BYTES <= len(data):
            kind, size = struct.unpack_from(f"{self._order}II", data, at)
            start = at + _TAG_BYTES
            if kind >> 16:  # Up to four bytes are stored in the tag itself.
                yield kind & 0xFFFF, data[at + 4 : at + 4 + (kind >> 16)]
                at = start
            else:
                yield kind, data[start : start + size]
                at = start + size + (-size % _TAG_BYTES if padded else 0)

    def _unpack(self, body: memoryview) -> memoryview:
        room = limits.DATA_FILE_BYTES - self._unpacked
        data = zlib.decompressobj().decompress(body, room + 1)
        self._unpacked += len(data)
        check_size(self._unpacked)
        return memoryview(data)

    def _visit(self, body: memoryview, path: tuple[str, ...]) -> None:
        """Collect a variable, or the field at `path`."""
        self._variables += 1
        if self._variables > MOST_VARIABLES:
            raise InputError(
                f"it has over {MOST_VARIABLES:,} variables and fields. "
                "Save only the controls, states and times"
            )
        if not body:
            return
        elements = self._elements(body)
        flags = int(self._array(*next(elements))[0])
        array_class = flags & 0xFF
        if flags & _LOGICAL_FLAG or array_class not in (_STRUCT_CLASS, *_NUMBER_CLASSES):
            return
        shape = self._array(*next(elements))
        name = _name(next(elements)[1])
        path = path or (name,)
        if array_class == _STRUCT_CLASS:
            if (shape == 1).all() and len(path) <= DEEPEST:
                self._visit_fields(elements, path)
        elif path[0]:  # MATLAB keeps the insides of objects in an array without a name.
            values = self._array(*next(elements))
            values = values.reshape(shape, order="F")
            if flags & _COMPLEX_FLAG:  # It is refused if used, so only its type and shape matter.
                values = np.broadcast_to(complex(math.nan, math.nan), values.shape)
            scope = self.scopes.setdefault(".".join(path[:-1]), {})
            scope.setdefault(path[-1], values)

    def _visit_fields(
        self, elements: Iterator[tuple[int, memoryview]], path: tuple[str, ...]
    ) -> None:
        width = int(self._array(*next(elements))[0])
        names = next(elements)[1]
        for start, (_, field) in zip(range(0, len(names), max(width, 1)), elements):
            self._visit(field, (*path, _name(names[start : start + width])))

    def _array(self, kind: int, body: memoryview) -> Array:
        return np.frombuffer(body, self._order + _TYPES[kind])


def _name(data: memoryview) -> str:
    return bytes(data[:LONGEST_NAME]).partition(b"\0")[0].decode("latin-1")
