"""Evaluate a CasADi function on many rows of NumPy arrays, without copies through `DM`."""

import threading
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from . import clock
from .numerics import Array

# Rows per call into CasADi: enough to hide the call's cost, few enough to build `map` quickly.
CHUNK = 512
# Nor does one call write more numbers than this, so that its buffers stay in the cache.
CHUNK_NUMBERS = 200_000
# Entering a function takes as long as about 50 operations. So for this many rows or more, one with
# under `SHORT` operations is written out for a `GROUP` of rows. `_call` rounds up to whole groups.
MANY_ROWS, SHORT, GROUP = 192, 150, 8


class Batched:
    """The function from `inputs` to `outputs`, applied to each row of its arguments.

    An argument is (rows, size), or (size,) when it is the same for every row. A column output comes
    back as (rows, size) and a matrix as (rows, height, width), as `matrices` says by position.
    Where the evaluation fails, as an integrator's can, the rows of that call are NaN.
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
        numbers = sum(output.numel() for output in outputs)
        self._chunk = int(np.clip(CHUNK_NUMBERS // max(numbers, 1), 1, CHUNK))
        self._calls: dict[tuple[int, int], _Call] = {}

    def __call__(self, *arguments: Any) -> list[Array]:
        arrays = [np.asarray(argument) for argument in arguments]
        rows = max((len(array) for array in arrays if array.ndim == 2), default=1)
        results = [np.empty((rows, *shape)) for shape in self._shapes]
        for first in range(0, rows, self._chunk):
            count = min(self._chunk, rows - first)
            part = slice(first, first + count)
            call = self._call(count)
            call.run([array[part] if array.ndim == 2 else array for array in arrays], count)
            for result, output in zip(results, call.outputs):
                result[part] = output[:count]
        return results

    def at_point(self, *arguments: Any) -> list[Array]:
        """The outputs at a single point, without the leading axis."""
        call = self._call(1)
        call.run(arguments, 1)
        return [output[0].copy() for output in call.outputs]

    def _call(self, rows: int) -> "_Call":
        """This thread's call for at least that many rows. Rounding up lets few calls serve all."""
        step = 1 << max(rows.bit_length() - 3, 0)
        rows = -(-rows // step) * step
        key = threading.get_ident(), rows
        if key not in self._calls:
            function = self._mapped(rows)
            inputs = [np.zeros((rows, size)) for size in self._sizes]
            outputs = [np.empty((rows, *shape)) for shape in self._shapes]
            self._calls[key] = _Call(function, inputs, outputs)
        return self._calls[key]

    def _mapped(self, rows: int) -> ca.Function:
        function = self._function
        if rows >= MANY_ROWS and function.is_a("SXFunction") and function.n_instructions() < SHORT:
            return self._grouped.map(rows // GROUP)
        return function.map(rows) if rows > 1 else function

    @cached_property
    def _grouped(self) -> ca.Function:
        return self._function.map(GROUP).expand()


class _Call:
    """A function bound to the arrays that it reads and writes."""

    def __init__(self, function: ca.Function, inputs: list[Array], outputs: list[Array]) -> None:
        self._function, self._inputs, self.outputs = function, inputs, outputs
        self._buffer, self._evaluate = function.buffer()
        for bind, arrays in ((self._buffer.set_arg, inputs), (self._buffer.set_res, outputs)):
            for i, array in enumerate(arrays):
                if array.size:
                    bind(i, array.data)

    def run(self, arguments: Sequence[Any], rows: int) -> None:
        clock.check()
        for array, argument in zip(self._inputs, arguments, strict=True):
            array[:rows] = argument
        try:
            self._evaluate()
            failed = self._buffer.ret() != 0
        except (RuntimeError, SystemError) as error:
            if "KeyboardInterrupt" in f"{error} {error.__cause__!r}":
                raise KeyboardInterrupt from None
            failed = True
        if failed:
            for array in self.outputs:
                array.fill(np.nan)
