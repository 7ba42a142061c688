"""The plumbing between NumPy and IPOPT, through CasADi's `nlpsol`.

IPOPT reads the NLP through callbacks, so nothing symbolic is built for a grid.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ..numerics import Array
from .bounds import SplitBounds
from .sparse_nlp import SparseNlp, compress


class IpoptResult(NamedTuple):
    """Where IPOPT stopped, the multipliers of the rows that it was given, and its return code."""

    variables: Array
    multipliers: Array
    code: str


def call_ipopt(
    nlp: SparseNlp,
    bounds: SplitBounds,
    options: dict[str, Any],
    on_iteration: Callable[[Array], None],
) -> IpoptResult:
    """Run IPOPT on `nlp` with these `bounds` and `options`.

    `on_iteration` gets each iterate. An exception in it, or in `nlp`, stops IPOPT and is raised
    from here.
    """
    raised: list[BaseException] = []
    callbacks = _make_callbacks(nlp, bounds.is_general, on_iteration, raised)
    x = ca.MX.sym("x", len(nlp.start))
    f, g = callbacks["values"](x)
    casadi_options = {name: callbacks[name] for name in ("grad_f", "jac_g", "hess_lag")} | {
        "ipopt": options,
        "print_time": False,
        "show_eval_warnings": False,
        "inputs_check": False,
        "no_nlp_grad": True,
        "calc_lam_p": False,
    }
    solver = ca.nlpsol("direct", "ipopt", {"x": x, "f": f, "g": g}, casadi_options)
    buffer, run = solver.buffer()
    results = {"x": nlp.start.copy(), "lam_g": np.zeros(g.numel())}
    arguments = nlp.start, *bounds.on_variables, *bounds.on_rows
    for name, array in zip(("x0", "lbx", "ubx", "lbg", "ubg"), arguments):
        buffer.set_arg(ca.nlpsol_in().index(name), array.data)
    for name, array in results.items():
        buffer.set_res(ca.nlpsol_out().index(name), array.data)
    try:
        run()
    finally:
        if raised:
            raise raised.pop()
    return IpoptResult(results["x"], results["lam_g"], buffer.stats()["return_status"])


def _make_callbacks(
    nlp: SparseNlp,
    is_general: Array,
    on_iteration: Callable[[Array], None],
    raised: list[BaseException],
) -> dict[str, ca.Callback]:
    """The functions that `nlpsol` needs. In their arguments, `_` is its empty parameter vector."""
    variable_count, row_count = len(nlp.start), int(is_general.sum())
    rows, columns = nlp.jacobian_pattern
    in_jacobian = is_general[rows]
    general_rows = (np.cumsum(is_general) - 1)[rows[in_jacobian]]  # As IPOPT numbers them.
    jacobian_sparsity, order_jacobian = compress(
        general_rows, columns[in_jacobian], (row_count, variable_count)
    )
    rows, columns = nlp.hessian_pattern
    in_hessian = rows <= columns  # IPOPT takes the upper triangle.
    hessian_sparsity, order_hessian = compress(
        rows[in_hessian], columns[in_hessian], (variable_count, variable_count)
    )
    # IPOPT asks for the parts of each one at a time.
    values_at, derivatives_at = _remember_last(nlp.values), _remember_last(nlp.derivatives)

    def values(x: Array) -> list[Any]:
        cost, rows = values_at(x)
        return [cost, rows[is_general]]

    def gradient(x: Array, _: Array) -> list[Any]:
        return [values_at(x)[0], derivatives_at(x)[0]]

    def jacobian(x: Array, _: Array) -> list[Any]:
        return [values_at(x)[1][is_general], order_jacobian(derivatives_at(x)[1][in_jacobian])]

    def hessian(x: Array, _: Array, cost_weight: Array, on_general: Array) -> list[Any]:
        on_iteration(x)  # IPOPT asks for the Hessian once in each iteration.
        multipliers = np.zeros(len(is_general))
        multipliers[is_general] = on_general
        return [order_hessian(nlp.hessian(x, multipliers, cost_weight[0])[in_hessian])]

    x, g, scalar, empty = map(ca.Sparsity.dense, (variable_count, row_count, 1, 0))
    return {
        "values": _Callback(values, [x], [scalar, g], raised),
        "grad_f": _Callback(gradient, [x, empty], [scalar, x], raised),
        "jac_g": _Callback(jacobian, [x, empty], [g, jacobian_sparsity], raised),
        "hess_lag": _Callback(hessian, [x, empty, scalar, g], [hessian_sparsity], raised),
    }


def _remember_last(function: Callable[[Array], Any]) -> Callable[[Array], Any]:
    """`function`, which is not called again for the same argument as the last."""
    last: dict[bytes, Any] = {}

    def remembering(x: Array) -> Any:
        key = x.tobytes()
        if key not in last:
            last.clear()
            last[key] = function(x)
        return last[key]

    return remembering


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
