"""NumPy functions and patterns in the form that CasADi's solvers call."""

from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ..numerics import Array


class Callback(ca.Callback):
    """A NumPy function that CasADi can call. What it raises is kept, or IPOPT would hide it."""

    def __init__(
        self,
        function: Callable[..., Sequence[Any]],
        inputs: list[ca.Sparsity],
        outputs: list[ca.Sparsity],
        raised: list[BaseException],
    ) -> None:
        super().__init__()
        self._function, self._raised = function, raised
        self._inputs, self._outputs = inputs, outputs
        self.construct("nlp", {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_sparsity_in(self, i: int) -> ca.Sparsity:
        return self._inputs[i]

    def get_sparsity_out(self, i: int) -> ca.Sparsity:
        return self._outputs[i]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Sequence[Any], results: Sequence[Any]) -> int:
        values: Sequence[Any] = [np.nan] * len(results)
        try:
            if not self._raised:
                values = self._function(
                    *(np.frombuffer(a) if a else np.empty(0) for a in arguments)
                )
        except BaseException as error:
            self._raised.append(error)
        for result, value in zip(results, values):
            if result:
                np.frombuffer(result)[:] = value
        return 0


def compressed(
    rows: Array, columns: Array, shape: tuple[int, int]
) -> tuple[ca.Sparsity, Callable[[Array], Array]]:
    """CasADi's pattern for these entries, and the function that puts their values in its order."""
    keys = columns * shape[0] + rows
    order = np.argsort(keys, kind="stable")
    new = np.diff(keys[order], prepend=-1) > 0
    slots, kept = np.empty_like(order), order[new]
    slots[order] = np.cumsum(new) - 1
    starts = np.append(0, np.cumsum(np.bincount(columns[kept], minlength=shape[1])))
    pattern = ca.Sparsity(*shape, starts.tolist(), rows[kept].tolist())
    return pattern, lambda values: np.bincount(slots, values, len(kept))
