"""Run IPOPT on an `Nlp`."""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ..numerics import Array, largest
from ..numerics.layout import Layout
from ..stages.scaled import Point, Scaled
from .bounds import Bounds
from .callback import Callback, compressed
from .nlp import Nlp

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
    "diverging_iterates_tol": 1e6,  # Long before that, the units are useless.
}
# How IPOPT sets out, by how much is known of the start.
COLD, NEAR = "cold", "near"
_SETTINGS: dict[str, dict[str, Any]] = {
    COLD: {},
    # A barrier this low leaves a guess in its own basin.
    NEAR: {"mu_init": 1e-4, "bound_push": 1e-3, "bound_frac": 1e-3},
}
SUCCEEDED, DIVERGED, INVALID = "Solve_Succeeded", "Diverging_Iterates", "Invalid_Number_Detected"
INFEASIBLE = "Infeasible_Problem_Detected"
# A solve is given up once the trajectory has been lost at this many trial points.
MOST_LOST, LOST = 120, "the trajectory was lost again and again"
# And once it has taken this many iterations, and moved this many units.
SLOW, FAR, OUTGROWN = 50, 30.0, "the trajectory kept outgrowing its units"
UNGUARDED = "a constraint that was left out"
# Instances that are kept for reuse.
KEPT = 8


class _GivenUp(Exception):
    """Ends a solve from inside a callback, with a status."""


@dataclass
class _Run:
    """The solve in progress, with its last iterate."""

    nlp: Nlp
    start: Array
    variables: Array
    iterations: int = 0

    def at(self, variables: Array) -> Scaled:
        if self.nlp.lost > MOST_LOST:
            raise _GivenUp(LOST)
        return self.nlp.at(variables)

    def accept(self, variables: Array) -> None:
        self.variables, self.iterations = variables.copy(), self.iterations + 1
        if self.iterations > SLOW and largest(variables - self.start) > FAR:
            raise _GivenUp(OUTGROWN)
        if self.nlp.ignores_a_constraint(variables):
            raise _GivenUp(UNGUARDED)


class Ipopt:
    """Keeps an instance for each pattern of NLP, and counts the iterations of all its solves."""

    def __init__(self) -> None:
        self.iterations = 0
        self._instances: dict[tuple[Layout, bytes], _Instance] = {}

    def __call__(
        self, nlp: Nlp, start: Array, setting: str, tolerance: float, room: float = 0.0
    ) -> tuple[Point, str]:
        """The point that IPOPT reaches from the variables `start`, and its status."""
        bounds = Bounds.of(nlp, start, room)
        key = nlp.layout, bounds.general.tobytes()
        if key not in self._instances:
            if len(self._instances) >= KEPT:
                del self._instances[next(iter(self._instances))]
            self._instances[key] = _Instance(nlp.layout, bounds.general)
        variables, general, stats = self._instances[key].run(nlp, bounds, start, setting, tolerance)
        self.iterations += stats.get("iter_count", 0)
        forces = np.zeros(nlp.layout.constraints)
        forces[bounds.general] = general
        slope = nlp.at(variables).lagrangian_gradient(forces)
        forces[bounds.simple] = bounds.forces(slope)
        return Point(variables, forces), stats["return_status"]


class _Instance:
    """IPOPT for every NLP with one pattern. It reads their numbers through callbacks."""

    def __init__(self, layout: Layout, general: Array) -> None:
        self._solvers: dict[tuple[str, float], tuple[Any, ...]] = {}
        # The callbacks see these lists and not `self`, which would be a cycle that is never freed.
        self._current: list[_Run] = []
        self._raised: list[BaseException] = []
        current, raised = self._current, self._raised
        self._sizes = layout.variables, int(general.sum())
        x, g, one, none = (ca.Sparsity.dense(size) for size in (*self._sizes, 1, 0))
        rows, columns = map(np.concatenate, zip(*layout.jacobian_pattern))
        kept, renumbered = general[rows], np.cumsum(general) - 1
        jacobian, to_jacobian = compressed(renumbered[rows[kept]], columns[kept], self._sizes[::-1])
        rows, columns = map(np.concatenate, zip(*layout.hessian_pattern))
        upper = rows <= columns
        hessian, to_hessian = compressed(rows[upper], columns[upper], (layout.variables,) * 2)

        def values(x: Array) -> list[Any]:
            at = current[0].at(x)
            return [at.cost, at.values[general]]

        def gradient(x: Array, _: Array) -> list[Any]:
            at = current[0].at(x)
            return [at.cost, at.gradient]

        def constraints(x: Array, _: Array) -> list[Any]:
            at = current[0].at(x)
            return [at.values[general], to_jacobian(at.constraints.entries()[kept])]

        def curvature(x: Array, _: Array, cost: Array, on_rows: Array) -> list[Any]:
            current[0].accept(x)
            forces = np.zeros(layout.constraints)
            forces[general] = on_rows
            return [to_hessian(current[0].at(x).curvature(forces, cost[0]).entries(layout)[upper])]

        self._values = Callback(values, [x], [one, g], raised)
        self._derivatives = {
            "grad_f": Callback(gradient, [x, none], [one, x], raised),
            "jac_g": Callback(constraints, [x, none], [g, jacobian], raised),
            "hess_lag": Callback(curvature, [x, none, one, g], [hessian], raised),
        }

    def run(
        self, nlp: Nlp, bounds: Bounds, start: Array, setting: str, tolerance: float
    ) -> tuple[Array, Array, dict[str, Any]]:
        _, buffer, solve = self._solver(setting, tolerance)
        arguments = bounds.arguments | {"x0": start}
        results = {"x": start.copy(), "lam_g": np.zeros(self._sizes[1])}
        for name, array in arguments.items():
            buffer.set_arg(ca.nlpsol_in().index(name), array.data)
        for name, array in results.items():
            buffer.set_res(ca.nlpsol_out().index(name), array.data)
        self._current[:] = [run := _Run(nlp, start, start)]
        try:
            solve()
        finally:
            self._current.clear()
            error = self._raised[0] if self._raised else None
            self._raised.clear()
            if error and not isinstance(error, _GivenUp):
                raise error
        if error:
            stats = {"return_status": str(error), "iter_count": run.iterations + nlp.lost}
            return run.variables, np.zeros(self._sizes[1]), stats
        stats = buffer.stats()
        if stats["return_status"] == "NonIpopt_Exception_Thrown":  # How IPOPT reports a Ctrl-C.
            raise KeyboardInterrupt
        return results["x"], results["lam_g"], stats

    def _solver(self, setting: str, tolerance: float) -> tuple[Any, ...]:
        if (setting, tolerance) not in self._solvers:
            x = ca.MX.sym("x", self._sizes[0])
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
