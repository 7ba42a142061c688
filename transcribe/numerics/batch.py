"""Evaluate a CasADi function on many rows of NumPy arrays, without copies through `DM`."""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from .. import clock
from . import Array

# Rows per call into CasADi: enough to hide the call's cost, few enough to build `map` quickly.
CHUNK = 512


class Batched:
    """The function from `inputs` to `outputs`, applied to each row of its arguments.

    An argument is (rows, size), or (size,) when it is the same for every row. A column output comes
    back as (rows, size) and a matrix as (rows, height, width), as `matrices` says by position.
    Where the evaluation fails, as an integrator's can, that row is NaN, and later rows may be.
    """

    def __init__(
        self, inputs: Sequence[Any], outputs: Sequence[Any], matrices: Sequence[int] = ()
    ) -> None:
        flat = [ca.vec(ca.densify(output).T) for output in outputs]
        self._function = ca.Function("batched", list(inputs), flat)
        self._sizes = [symbol.numel() for symbol in inputs]
        self._shapes = [
            output.shape if i in matrices else (output.numel(),) for i, output in enumerate(outputs)
        ]
        self._calls: dict[int, _Call] = {}

    def __call__(self, *arguments: Any) -> list[Array]:
        arrays = [np.asarray(argument) for argument in arguments]
        rows = max((len(array) for array in arrays if array.ndim == 2), default=1)
        results = [np.full((rows, *shape), np.nan) for shape in self._shapes]
        for first in range(0, rows, CHUNK):
            part, call = slice(first, first + CHUNK), self._call(min(CHUNK, rows - first))
            succeeded = call([array[part] if array.ndim == 2 else array for array in arrays])
            for result, output in zip(results, call.outputs):
                result[part] = output
            if not succeeded:
                break
        return results

    def one(self, *arguments: Any) -> list[Array]:
        """The outputs at a single point, without the leading axis."""
        call = self._call(1)
        call(arguments)
        return [output[0].copy() for output in call.outputs]

    def _call(self, rows: int) -> "_Call":
        if rows not in self._calls:
            function = self._function.map(rows) if rows > 1 else self._function
            inputs = [np.empty((rows, size)) for size in self._sizes]
            self._calls[rows] = _Call(
                function, inputs, [np.empty((rows, *shape)) for shape in self._shapes]
            )
        return self._calls[rows]


class _Call:
    """A function bound to the arrays that it reads and writes."""

    def __init__(self, function: ca.Function, inputs: list[Array], outputs: list[Array]) -> None:
        self._function, self._inputs, self.outputs = function, inputs, outputs
        self._buffer, self._evaluate = function.buffer()
        for bind, arrays in ((self._buffer.set_arg, inputs), (self._buffer.set_res, outputs)):
            for i, array in enumerate(arrays):
                if array.size:
                    bind(i, array.data)

    def __call__(self, arguments: Sequence[Any]) -> bool:
        clock.check()
        for array, argument in zip(self._inputs, arguments, strict=True):
            array[:] = argument
        for array in self.outputs:
            array.fill(np.nan)
        try:
            self._evaluate()
        except (RuntimeError, SystemError) as error:
            if "KeyboardInterrupt" in f"{error} {error.__cause__!r}":
                raise KeyboardInterrupt from None
            return False
        return self._buffer.ret() == 0
