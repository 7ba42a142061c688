"""The plumbing between NumPy and IPOPT, through CasADi's `nlpsol`.

IPOPT reads the NLP through callbacks. So nothing symbolic is built for a grid, and one instance
serves every NLP with the same sparsity, whatever its numbers.
"""

from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ..linalg.kkt import Layout
from ..numerics import Array
from ..staged.scaling import ScaledEvaluation


class Instance:
    """IPOPT for every NLP with this layout, and with the constraints `is_general` as its rows."""

    def __init__(self, layout: Layout, is_general: Array) -> None:
        """Build the callbacks, which call the hooks that `solve` sets. `_` is CasADi's empty p."""
        self._sizes = layout.variable_count, int(is_general.sum())
        self._solvers: dict[tuple[tuple[str, Any], ...], tuple[Any, ...]] = {}
        # The callbacks refer to these and not to `self`: that cycle would never be freed.
        self._hooks: dict[str, Callable[[Array], Any]] = {}
        self._raised: list[BaseException] = []
        hooks, raised = self._hooks, self._raised

        rows, columns = map(np.concatenate, zip(*layout.jacobian_pattern))
        in_jacobian = is_general[rows]
        general_rows = (np.cumsum(is_general) - 1)[rows[in_jacobian]]  # As IPOPT numbers them.
        jacobian_sparsity, order_jacobian = _compress(
            general_rows, columns[in_jacobian], self._sizes[::-1]
        )
        rows, columns = map(np.concatenate, zip(*layout.hessian_pattern))
        in_hessian = rows <= columns  # IPOPT takes the upper triangle.
        hessian_sparsity, order_hessian = _compress(
            rows[in_hessian], columns[in_hessian], (layout.variable_count,) * 2
        )

        def values(x: Array) -> list[Any]:
            scaled = hooks["evaluate"](x)
            return [scaled.cost, scaled.values[is_general]]

        def gradient(x: Array, _: Array) -> list[Any]:
            scaled = hooks["evaluate"](x)
            return [scaled.cost, scaled.gradient]

        def jacobian(x: Array, _: Array) -> list[Any]:
            scaled = hooks["evaluate"](x)
            entries = scaled.jacobian.entries()[in_jacobian]
            return [scaled.values[is_general], order_jacobian(entries)]

        def hessian(x: Array, _: Array, cost_weight: Array, on_general: Array) -> list[Any]:
            hooks["on_iteration"](x)  # IPOPT asks for the Hessian once in each iteration.
            multipliers = np.zeros(layout.constraint_count)
            multipliers[is_general] = on_general
            matrix = hooks["evaluate"](x).lagrangian_hessian(multipliers, cost_weight[0])
            return [order_hessian(matrix.entries(layout)[in_hessian])]

        x, g, scalar, empty = (ca.Sparsity.dense(size) for size in (*self._sizes, 1, 0))
        self._values = _Callback(values, [x], [scalar, g], raised)
        self._derivatives = {
            "grad_f": _Callback(gradient, [x, empty], [scalar, x], raised),
            "jac_g": _Callback(jacobian, [x, empty], [g, jacobian_sparsity], raised),
            "hess_lag": _Callback(hessian, [x, empty, scalar, g], [hessian_sparsity], raised),
        }

    def solve(
        self,
        evaluate: Callable[[Array], ScaledEvaluation],
        on_iteration: Callable[[Array], None],
        arguments: dict[str, Array],
        options: dict[str, Any],
    ) -> tuple[Array, Array, dict[str, Any]]:
        """Run IPOPT, and return its variables, the multipliers of its rows, and its statistics.

        `arguments` are `nlpsol`'s x0 and bounds, and `options` are IPOPT's. An exception in
        `evaluate` or `on_iteration` stops IPOPT, and is raised from here.
        """
        _, buffer, run = self._solver(options)
        results = {"x": arguments["x0"].copy(), "lam_g": np.zeros(self._sizes[1])}
        for name, array in arguments.items():
            buffer.set_arg(ca.nlpsol_in().index(name), array.data)
        for name, array in results.items():
            buffer.set_res(ca.nlpsol_out().index(name), array.data)
        self._hooks.update(evaluate=evaluate, on_iteration=on_iteration)
        try:
            run()
        finally:
            self._hooks.clear()
            if self._raised:
                raise self._raised.pop()
        return results["x"], results["lam_g"], buffer.stats()

    def _solver(self, options: dict[str, Any]) -> tuple[Any, ...]:
        """CasADi's solver for these IPOPT options, its buffer, and the function that runs it."""
        key = tuple(options.items())
        if key not in self._solvers:
            x = ca.MX.sym("x", self._sizes[0])
            f, g = self._values(x)
            casadi_options = self._derivatives | {
                "ipopt": options,
                "print_time": False,
                "show_eval_warnings": False,
                "inputs_check": False,
                "no_nlp_grad": True,
                "calc_lam_p": False,
            }
            solver = ca.nlpsol("direct", "ipopt", {"x": x, "f": f, "g": g}, casadi_options)
            self._solvers[key] = (solver, *solver.buffer())
        return self._solvers[key]


class _Callback(ca.Callback):
    """A NumPy function that CasADi can call.

    IPOPT would swallow an exception. So the first one is appended to `raised`, and from then on
    every result is NaN, which makes IPOPT stop.
    """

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
        """Call the function on CasADi's input buffers, and fill those outputs that it asks for."""
        values: Sequence[Any] = [np.nan] * len(results)
        try:
            if not self._raised:
                arrays = [np.frombuffer(each) if each else np.empty(0) for each in arguments]
                values = self._function(*arrays)
        except BaseException as error:
            self._raised.append(error)
        for result, value in zip(results, values):
            if result:
                np.frombuffer(result)[:] = value
        return 0  # CasADi's code for success. A failure shows only as NaN.


def _compress(
    rows: Array, columns: Array, shape: tuple[int, int]
) -> tuple[ca.Sparsity, Callable[[Array], Array]]:
    """The compressed-column sparsity of these entries, and the function that puts their values in
    its order. Entries at the same position add up."""
    keys = columns * shape[0] + rows
    order = np.argsort(keys, kind="stable")
    is_new = np.diff(keys[order], prepend=-1) > 0
    distinct = order[is_new]
    slots = np.empty_like(order)
    slots[order] = np.cumsum(is_new) - 1
    column_starts = np.append(0, np.cumsum(np.bincount(columns[distinct], minlength=shape[1])))
    sparsity = ca.Sparsity(*shape, column_starts.tolist(), rows[distinct].tolist())
    return sparsity, lambda values: np.bincount(slots, values, len(distinct))
