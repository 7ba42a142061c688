"""Run IPOPT on an `Nlp`.

An NLP's constraints as IPOPT takes them: bounds on variables, and general rows.

NumPy functions and patterns in the form that CasADi's solvers call.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ..linalg.kkt import Layout
from ..numerics import Array, finite_or_zero, max_norm
from ..staged.scaling import PrimalDual, ScaledEvaluation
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
COLD, WARM = "cold", "near"
_SETTINGS: dict[str, dict[str, Any]] = {
    COLD: {},
    # A barrier this low leaves a guess in its own basin.
    WARM: {"mu_init": 1e-4, "bound_push": 1e-3, "bound_frac": 1e-3},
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

# IPOPT refuses more equalities than variables, and stalls where the feasible set has no interior.
# It is then given this much room on the conditions at the end, and Newton's method takes it back.
ROOM = 1e-7


class Bounds(NamedTuple):
    """IPOPT is quicker with bounds on variables than with rows, and never leaves them.

    The rows `simple` grow by `factor` with one `variable`, and keep it in [`least`, `most`]. IPOPT
    gets those that are `general` as rows.
    """

    simple: Array
    variable: Array
    factor: Array
    least: Array
    most: Array
    general: Array
    arguments: dict[str, Array]

    @classmethod
    def of(cls, nlp: Nlp, start: Array, room: float) -> "Bounds":
        layout, staged = nlp.layout, nlp.staged
        lower, upper = nlp.lower.copy(), nlp.upper.copy()
        if not room and np.sum(lower == upper) >= layout.variable_count:
            room = ROOM
        lower[layout.end_rows[staged.ends.is_target]] -= room * layout.intervals
        upper[layout.end_rows[staged.ends.is_target]] += room * layout.intervals
        simple = np.append(
            layout.rows[:, : len(staged.bounded_controls)],
            layout.end_rows[: len(staged.ends.bounded_ends)],
        )
        variable = np.append(
            layout.stages[:, staged.bounded_controls], layout.ends[staged.ends.bounded_ends]
        )
        factor = nlp.scaling.variable_nominal[variable] / nlp.scaling.constraint_nominal[simple]
        offset = np.zeros(len(simple))
        if staged.points:
            rows, variables, factors, offsets = _plain_probes(nlp, start)
            simple, variable = np.append(simple, rows), np.append(variable, variables)
            factor, offset = np.append(factor, factors), np.append(offset, offsets)
        least, most = np.sort((np.array([lower, upper])[:, simple] - offset) / factor, axis=0)
        general = np.isfinite(lower) | np.isfinite(upper)
        general[simple] = False
        lowest, highest = np.full(len(start), -np.inf), np.full(len(start), np.inf)
        np.maximum.at(lowest, variable, least)
        np.minimum.at(highest, variable, most)
        # Bounds that contradict each other are left to the measurement of the answer.
        arguments = {"lbx": np.minimum(lowest, highest), "ubx": highest}
        arguments |= {"lbg": lower[general], "ubg": upper[general]}
        return cls(simple, variable, factor, least, most, general, arguments)

    def forces(self, slope: Array) -> Array:
        """The forces on the simple rows that cancel `slope`: each on the tightest of its side."""
        pull, variable = -slope[self.variable], self.variable
        room = np.where(pull > 0, self.most, -self.least)
        order = np.lexsort((room, variable))
        tightest = order[np.diff(variable[order], prepend=-1) > 0]
        tightest = tightest[np.isfinite(room[tightest])]
        forces = np.zeros(len(pull))
        forces[tightest] = pull[tightest] / self.factor[tightest]
        return forces


class _GivenUp(Exception):
    """Ends a solve from inside a callback, with a status."""


@dataclass
class _Run:
    """The solve in progress, with its last iterate."""

    nlp: Nlp
    start: Array
    variables: Array
    iterations: int = 0

    def at(self, variables: Array) -> ScaledEvaluation:
        if self.nlp.integration_failures > MOST_LOST:
            raise _GivenUp(LOST)
        return self.nlp.evaluate(variables)

    def accept(self, variables: Array) -> None:
        self.variables, self.iterations = variables.copy(), self.iterations + 1
        if self.iterations > SLOW and max_norm(variables - self.start) > FAR:
            raise _GivenUp(OUTGROWN)
        if self.nlp.nears_lazy_constraint(variables):
            raise _GivenUp(UNGUARDED)


class Ipopt:
    """Keeps an instance for each pattern of NLP, and counts the iterations of all its solves."""

    def __init__(self) -> None:
        self.iterations = 0
        self._instances: dict[tuple[Layout, bytes], _Instance] = {}

    def __call__(
        self, nlp: Nlp, start: Array, setting: str, tolerance: float, room: float = 0.0
    ) -> tuple[PrimalDual, str]:
        """The point that IPOPT reaches from the variables `start`, and its status."""
        bounds = Bounds.of(nlp, start, room)
        key = nlp.layout, bounds.general.tobytes()
        if key not in self._instances:
            if len(self._instances) >= KEPT:
                del self._instances[next(iter(self._instances))]
            self._instances[key] = _Instance(nlp.layout, bounds.general)
        variables, general, stats = self._instances[key].run(nlp, bounds, start, setting, tolerance)
        self.iterations += stats.get("iter_count", 0)
        forces = np.zeros(nlp.layout.constraint_count)
        forces[bounds.general] = general
        slope = nlp.evaluate(variables).lagrangian_gradient(forces)
        forces[bounds.simple] = bounds.forces(slope)
        return PrimalDual(variables, forces), stats["return_status"]


class _Instance:
    """IPOPT for every NLP with one pattern. It reads their numbers through callbacks."""

    def __init__(self, layout: Layout, general: Array) -> None:
        self._solvers: dict[tuple[str, float], tuple[Any, ...]] = {}
        # The callbacks see these lists and not `self`, which would be a cycle that is never freed.
        self._current: list[_Run] = []
        self._raised: list[BaseException] = []
        current, raised = self._current, self._raised
        self._sizes = layout.variable_count, int(general.sum())
        x, g, one, none = (ca.Sparsity.dense(size) for size in (*self._sizes, 1, 0))
        rows, columns = map(np.concatenate, zip(*layout.jacobian_pattern))
        kept, renumbered = general[rows], np.cumsum(general) - 1
        jacobian, to_jacobian = compressed(renumbered[rows[kept]], columns[kept], self._sizes[::-1])
        rows, columns = map(np.concatenate, zip(*layout.hessian_pattern))
        upper = rows <= columns
        hessian, to_hessian = compressed(rows[upper], columns[upper], (layout.variable_count,) * 2)

        def values(x: Array) -> list[Any]:
            scaled = current[0].at(x)
            return [scaled.cost, scaled.values[general]]

        def gradient(x: Array, _: Array) -> list[Any]:
            scaled = current[0].at(x)
            return [scaled.cost, scaled.gradient]

        def constraints(x: Array, _: Array) -> list[Any]:
            scaled = current[0].at(x)
            return [scaled.values[general], to_jacobian(scaled.jacobian.entries()[kept])]

        def curvature(x: Array, _: Array, cost: Array, on_rows: Array) -> list[Any]:
            current[0].accept(x)
            forces = np.zeros(layout.constraint_count)
            forces[general] = on_rows
            return [
                to_hessian(
                    current[0].at(x).lagrangian_hessian(forces, cost[0]).entries(layout)[upper]
                )
            ]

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
            stats = {
                "return_status": str(error),
                "iter_count": run.iterations + nlp.integration_failures,
            }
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


def _plain_probes(nlp: Nlp, start: Array) -> tuple[Array, Array, Array, Array]:
    """The rows that are `offset + factor * variable`: the rows, and then those three."""
    layout, points, scaled = nlp.layout, nlp.staged.points, nlp.evaluate(start)
    entry = nlp.staged.model.constraints.bounded_variable[points.constraint]
    slot = nlp.staged.point_rows[1]
    factor = scaled.jacobian.rows[points.stage, slot, entry]
    plain = (
        (entry >= 0) & (points.fraction == 0) & ~points.is_interior & (finite_or_zero(factor) != 0)
    )
    rows, variable = layout.rows[points.stage, slot], layout.stages[points.stage, entry]
    offset = scaled.values[rows] - factor * start[variable]
    return rows[plain], variable[plain], factor[plain], offset[plain]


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
