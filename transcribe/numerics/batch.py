"""Evaluate a CasADi function on many rows of NumPy arrays, without copies through `DM`."""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from . import Array

# Rows per call into CasADi: enough to hide the call's cost, few enough to keep `map` cheap to build.
CHUNK = 512


class Batched:
    """The function from `inputs` to `outputs`, applied to each row of its arguments.

    An argument is (rows, size), or (size,) when it is the same for every row. A column output comes
    back as (rows, size) and a matrix as (rows, height, width), as `matrices` says by position. Where
    the evaluation fails, as an integrator's can, that row is NaN, and later rows may be.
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
        self._buffers: dict[int, tuple[Any, ...]] = {}

    def __call__(self, *arguments: Any) -> list[Array]:
        arrays = [np.asarray(argument, dtype=float) for argument in arguments]
        rows = max((len(array) for array in arrays if array.ndim == 2), default=1)
        inputs = []
        for array, size in zip(arrays, self._sizes, strict=True):
            inputs.append(np.empty((rows, size)))
            inputs[-1][:] = array
        results = [np.full((rows, *shape), np.nan) for shape in self._shapes]
        for first in range(0, rows, CHUNK):
            part = slice(first, first + CHUNK)
            if not self._fill([x[part] for x in inputs], [y[part] for y in results]):
                break
        return results

    def one(self, *arguments: Any) -> list[Array]:
        """The outputs at a single point, without the leading axis."""
        return [result[0] for result in self(*arguments)]

    def _fill(self, inputs: list[Array], results: list[Array]) -> bool:
        rows = len(inputs[0])
        if rows not in self._buffers:
            mapped = self._function.map(rows)
            self._buffers[rows] = (mapped, *mapped.buffer())
        _, buffer, evaluate = self._buffers[rows]
        for i, array in enumerate(inputs):
            if array.size:
                buffer.set_arg(i, array.data)
        for i, array in enumerate(results):
            if array.size:
                buffer.set_res(i, array.data)
        try:
            evaluate()
        except (RuntimeError, SystemError) as error:
            if "KeyboardInterrupt" in f"{error} {error.__cause__!r}":
                raise KeyboardInterrupt from None
            return False
        return buffer.ret() == 0
