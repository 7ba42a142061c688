"""Run IPOPT on an `Nlp`."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ..numerics import Array
from .nlp import Layout, Nlp, Point

_ALWAYS = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # An ipopt.opt in the working directory is not ours.
    "bound_relax_factor": 0.0,
    "nlp_scaling_method": "none",  # The NLP comes scaled.
    "mumps_pivot_order": 6,
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "max_iter": 300,
    "diverging_iterates_tol": 1e14,
}
_PUSHES = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push")
# How IPOPT sets out, by how much is known of the start.
COLD, NEAR, WARM = "cold", "near", "warm"
_SETTINGS: dict[str, dict[str, Any]] = {
    COLD: {},
    # A barrier this low leaves a guess in its own basin.
    NEAR: {"mu_init": 1e-4, "bound_push": 1e-3, "bound_frac": 1e-3},
    # The start has multipliers, and may be the solution already.
    WARM: {"warm_start_init_point": "yes", "mu_init": 1e-9, "max_iter": 30}
    | {f"warm_start_{push}": 1e-13 for push in _PUSHES},
}
# IPOPT refuses more equalities than variables, and stalls where the feasible set has no interior.
# It is then given this much room on the conditions at the ends, and the polish takes it back.
ROOM = 1e-7
SUCCEEDED, DIVERGED, INVALID = "Solve_Succeeded", "Diverging_Iterates", "Invalid_Number_Detected"


class Outcome(NamedTuple):
    point: Point
    status: str
    iterations: int


class Ipopt:
    """IPOPT for every NLP with one layout. It reads their numbers through callbacks."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._solvers: dict[tuple[str, float], tuple[Any, ...]] = {}
        self._current: list[Nlp] = []
        self._raised: list[BaseException] = []
        current, raised = self._current, self._raised
        nx, ng = layout.variables, layout.constraints
        x, g, one, none = (ca.Sparsity.dense(size) for size in (nx, ng, 1, 0))
        jacobian, to_jacobian = _compressed(*layout.jacobian, (ng, nx))
        upper = layout.hessian[0] <= layout.hessian[1]
        hessian, to_hessian = _compressed(
            layout.hessian[0][upper], layout.hessian[1][upper], (nx, nx)
        )

        def gradient(x: Array, _: Array) -> list[Any]:
            at = current[0].evaluate(x)
            return [at.f, at.gradient]

        def constraints(x: Array, _: Array) -> list[Any]:
            at = current[0].evaluate(x)
            return [at.g, to_jacobian(at.jacobian)]

        def curvature(x: Array, _: Array, cost: Array, lam: Array) -> list[Any]:
            return [to_hessian(current[0].hessian(x, cost[0], lam)[upper])]

        self._values = _Callback(lambda x: current[0].evaluate(x, False)[:2], [x], [one, g], raised)
        self._derivatives = {
            "grad_f": _Callback(gradient, [x, none], [one, x], raised),
            "jac_g": _Callback(constraints, [x, none], [g, jacobian], raised),
            "hess_lag": _Callback(curvature, [x, none, one, g], [hessian], raised),
        }

    def __call__(
        self, nlp: Nlp, start: Point, setting: str, tolerance: float, room: float
    ) -> Outcome:
        _, buffer, run = self._solver(setting, tolerance)
        bounds = [nlp.x_lower, nlp.x_upper, nlp.g_lower, nlp.g_upper]
        if room or np.sum(bounds[0] == bounds[1]) + np.sum(bounds[2] == bounds[3]) >= len(start.x):
            bounds = self._with_room(bounds, room or ROOM, nlp.weight)
        pressure = np.zeros_like(start.x)
        if setting == WARM:
            pressure = -nlp.lagrangian_gradient(nlp.evaluate(start.x), start.lam)
        arguments = dict(zip(("lbx", "ubx", "lbg", "ubg"), bounds))
        arguments |= {"x0": start.x, "lam_g0": start.lam, "lam_x0": pressure}
        result = Point(start.x.copy(), start.lam.copy())
        for name, array in arguments.items():
            buffer.set_arg(ca.nlpsol_in().index(name), array.data)
        for name, array in zip(("x", "lam_g"), result):
            buffer.set_res(ca.nlpsol_out().index(name), array.data)
        self._current[:] = [nlp]
        try:
            run()
        finally:
            self._current.clear()
            if self._raised:
                error = self._raised[0]
                self._raised.clear()
                raise error
        stats = buffer.stats()
        if stats["return_status"] == "NonIpopt_Exception_Thrown":  # How IPOPT reports a Ctrl-C.
            raise KeyboardInterrupt
        return Outcome(result, stats["return_status"], stats.get("iter_count", 0))

    def _with_room(self, bounds: list[Array], room: float, weight: float) -> list[Array]:
        wider = [bound.copy() for bound in bounds]
        for side, sign in enumerate((-1, 1)):
            wider[side][self._layout.states[-1]] += sign * room
            wider[2 + side][self._layout.end_rows] += sign * room * weight
        return wider

    def _solver(self, setting: str, tolerance: float) -> tuple[Any, ...]:
        if (setting, tolerance) not in self._solvers:
            x = ca.MX.sym("x", self._layout.variables)
            f, g = self._values(x)
            options = self._derivatives | {
                "ipopt": _ALWAYS | _SETTINGS[setting] | {"tol": tolerance},
                "print_time": False,
                "show_eval_warnings": False,
                "inputs_check": False,
                "no_nlp_grad": True,
                "calc_lam_p": False,
            }
            solver = ca.nlpsol("direct", "ipopt", {"x": x, "f": f, "g": g}, options)
            self._solvers[setting, tolerance] = (solver, *solver.buffer())
        return self._solvers[setting, tolerance]


class _Callback(ca.Callback):
    """A NumPy function that CasADi can call. What it raises is kept, or IPOPT would hide it."""

    def __init__(
        self,
        function: Callable[..., Sequence[Any]],
        inputs: list[ca.Sparsity],
        outputs: list[ca.Sparsity],
        raised: list[BaseException],
    ) -> None:
        super().__init__()
        self._function, self._inputs, self._outputs, self._raised = (
            function,
            inputs,
            outputs,
            raised,
        )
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


def _compressed(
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
