"""Evaluate a CasADi function on many rows of NumPy arrays.

An ordinary call converts each argument and result through `casadi.DM`. Here the function is mapped
over the rows and bound once to NumPy buffers, which CasADi then reads and writes in place.
"""

import threading
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from . import clock
from .numerics import Array

# Enough rows to hide the cost of a call into CasADi, and few enough to build its `map` quickly.
MAX_ROWS_PER_CALL = 512
# A call writes no more numbers than this, so that its buffers stay in the cache.
MAX_NUMBERS_PER_CALL = 200_000

# Entering a CasADi function takes as long as about 50 operations. So a function with fewer
# operations than this is unrolled: written out for several rows, which then share one entry.
MAX_UNROLLED_OPERATIONS = 150
# On fewer rows than this, unrolling does not repay the time to build the function.
MIN_ROWS_TO_UNROLL = 192
# The rows that share one entry. It must divide every row count to which `_call_for` rounds, from
# `MIN_ROWS_TO_UNROLL` upwards.
UNROLLED_ROWS = 8


class Batched:
    """The function from the symbols `inputs` to the expressions `outputs`, applied row by row.

    An argument is (rows, size), or (size,) when it is the same for every row. An output comes back
    as (rows, size), or as (rows, height, width) if its position is listed in `matrices`.

    Where an evaluation fails, as an integrator or an assertion can, that row's outputs are NaN.
    Each call checks the time limit. Threads may share an instance, since each has its own buffers.
    """

    def __init__(
        self, inputs: Sequence[Any], outputs: Sequence[Any], matrices: Sequence[int] = ()
    ) -> None:
        # CasADi stores a matrix by columns, and NumPy by rows.
        row_major = [ca.vec(ca.densify(output).T) for output in outputs]
        self._function = ca.Function("batched", list(inputs), row_major)
        if self._function.find_functions(0):  # Calls are dear, so equal ones are merged.
            self._function = ca.Function("batched", list(inputs), row_major, {"cse": True})
        self._sparsities = [output.sparsity() for output in outputs]
        self._input_sizes = [symbol.numel() for symbol in inputs]
        self._output_shapes = [
            output.shape if i in matrices else (output.numel(),) for i, output in enumerate(outputs)
        ]
        numbers_per_row = max(sum(output.numel() for output in outputs), 1)
        rows_in_cache = MAX_NUMBERS_PER_CALL // numbers_per_row
        self._rows_per_call = int(np.clip(rows_in_cache, 1, MAX_ROWS_PER_CALL))
        self._calls: dict[tuple[int, int], _BoundCall] = {}  # By thread and number of rows.

    def __call__(self, *arguments: Any) -> list[Array]:
        """Return a new array for each output. If no argument has rows, there is one row."""
        arrays = [np.asarray(argument) for argument in arguments]
        rows = max((len(array) for array in arrays if array.ndim == 2), default=1)
        results = [np.empty((rows, *shape)) for shape in self._output_shapes]
        for first in range(0, rows, self._rows_per_call):
            count = min(self._rows_per_call, rows - first)
            chunk = slice(first, first + count)
            call = self._call_for(count)
            inputs = [array[chunk] if array.ndim == 2 else array for array in arrays]
            has_failed = not call.run(inputs, count)
            outputs = self._row_by_row(inputs, count) if has_failed else call.outputs
            for result, output in zip(results, outputs):
                result[chunk] = output[:count]
        return results

    def at_point(self, *arguments: Any) -> list[Array]:
        """Return the outputs for one vector (size,) of each input, without the axis of rows."""
        call = self._call_for(1)
        call.run(arguments, 1)
        return [output[0].copy() for output in call.outputs]

    def _row_by_row(self, arrays: list[Array], rows: int) -> list[Array]:
        """Return the outputs with one call for each row, so that a failure spoils no other."""
        inputs = [array if array.ndim == 2 else [array] * rows for array in arrays]
        return [np.array(output) for output in zip(*(self.at_point(*row) for row in zip(*inputs)))]

    def nonzeros(self, output: int) -> tuple[Array, Array]:
        """Return the rows and the columns of the entries of a matrix that may differ from zero."""
        return self._nonzeros[output]

    @cached_property
    def _nonzeros(self) -> list[tuple[Array, Array]]:
        """The result of `nonzeros` for each output."""
        triplets = (sparsity.get_triplet() for sparsity in self._sparsities)
        return [
            (np.array(rows, dtype=int), np.array(columns, dtype=int)) for rows, columns in triplets
        ]

    def _call_for(self, rows: int) -> "_BoundCall":
        """Return this thread's bound call for at least that many rows, building it on first use.

        The count is rounded up to three significant bits, so that a few calls serve all counts.
        """
        multiple = 1 << max(rows.bit_length() - 3, 0)
        rows = -(-rows // multiple) * multiple
        key = threading.get_ident(), rows
        if key not in self._calls:
            function = self._map_over(rows)
            inputs = [np.zeros((rows, size)) for size in self._input_sizes]
            outputs = [np.empty((rows, *shape)) for shape in self._output_shapes]
            self._calls[key] = _BoundCall(function, inputs, outputs)
        return self._calls[key]

    def _map_over(self, rows: int) -> ca.Function:
        """Build the CasADi function that evaluates exactly that many rows in one call."""
        function = self._function
        if (
            rows >= MIN_ROWS_TO_UNROLL
            and function.is_a("SXFunction")
            and function.n_instructions() < MAX_UNROLLED_OPERATIONS
        ):
            return self._unrolled.map(rows // UNROLLED_ROWS)
        return function.map(rows) if rows > 1 else function

    @cached_property
    def _unrolled(self) -> ca.Function:
        """The function for `UNROLLED_ROWS` rows, written out as one sequence of operations."""
        return self._function.map(UNROLLED_ROWS).expand()


class _BoundCall:
    """A CasADi function, bound to the arrays that it reads (`inputs`) and writes (`outputs`)."""

    def __init__(self, function: ca.Function, inputs: list[Array], outputs: list[Array]) -> None:
        # The buffer has only pointers to the arrays, so they must be kept alive here.
        self._function = function
        self._inputs = inputs
        self.outputs = outputs
        self._buffer, self._evaluate = function.buffer()
        for bind, arrays in ((self._buffer.set_arg, inputs), (self._buffer.set_res, outputs)):
            for i, array in enumerate(arrays):
                if array.size:
                    bind(i, array.data)

    def run(self, arguments: Sequence[Any], rows: int) -> bool:
        """Copy `arguments` to the first `rows` of the inputs, and overwrite `outputs`.

        Any further rows repeat the first, since zeros may lie outside the function's domain. A
        failure makes every output NaN, and the result False. But Ctrl-C is raised again, although
        CasADi reports it as an ordinary error.
        """
        clock.spend(rows)
        for array, argument in zip(self._inputs, arguments, strict=True):
            array[:rows] = argument
            if rows < len(array):
                array[rows:] = array[0]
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
        return not failed
