"""Solve an `Nlp` with IPOPT, a primal-dual interior-point method with a filter line search.

It is the globalised optimiser here: it finds the basin, and `sqp` finds the last digits. This
module gives it bounds in the form that it likes, watches its iterates, and translates its status.

A row is one constraint, with a lower and an upper bound. Everything here is scaled, so that one
nominal value is 1. K is the number of intervals.
"""

import enum
import logging
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .. import log
from ..linalg.kkt import Layout
from ..numerics import Array, finite_or_zero, max_norm
from ..staged.scaling import PrimalDual, ScaledEvaluation
from .ipopt_interface import Instance
from .nlp import Nlp
from .status import Result, Status

logger = logging.getLogger(__name__)

# A run is stopped once the integration has failed at this many trial points.
MAX_INTEGRATION_FAILURES = 120
# A run is stopped to be rescaled once it has taken this many iterations, and a variable has moved
# by this many nominal values.
ITERATIONS_BEFORE_RESCALING = 50
MAX_SCALED_DISTANCE = 30.0
# Instances of IPOPT that are kept for reuse.
MAX_CACHED_INSTANCES = 8
# IPOPT refuses more equalities than variables, and stalls where the feasible set has no interior.
# The terminal conditions are then relaxed by this much, and SQP makes them exact afterwards.
END_RELAXATION = 1e-7

_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # An ipopt.opt in the working directory is not ours.
    "bound_relax_factor": 0.0,
    "nlp_scaling_method": "none",  # The NLP comes scaled.
    "mumps_pivot_order": 6,
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "max_iter": 300,
    "diverging_iterates_tol": 1e6,  # Long before that, the nominal values are useless.
}
# A barrier this low leaves a good start in its own basin.
_WARM_OPTIONS = {"mu_init": 1e-4, "bound_push": 1e-3, "bound_frac": 1e-3}
# IPOPT's return codes, as CasADi spells them. Any other is an `IPOPT_ERROR`.
_STATUSES = {
    "Solve_Succeeded": Status.CONVERGED,
    "Solved_To_Acceptable_Level": Status.STALLED,
    "Search_Direction_Becomes_Too_Small": Status.STALLED,
    "Maximum_Iterations_Exceeded": Status.ITERATION_LIMIT,
    "Diverging_Iterates": Status.DIVERGED,
    "Invalid_Number_Detected": Status.NOT_FINITE,
    "Infeasible_Problem_Detected": Status.LOCALLY_INFEASIBLE,
    "Restoration_Failed": Status.IPOPT_RESTORATION_FAILED,
    "Not_Enough_Degrees_Of_Freedom": Status.TOO_MANY_EQUALITIES,
}


class Barrier(enum.Enum):
    """The initial barrier parameter: IPOPT's default, or a low one for a start that is trusted."""

    COLD = "cold"
    WARM = "warm"


class Ipopt:
    """Runs IPOPT, and caches an instance for each sparsity pattern.

    `effort` counts the iterations of all runs, and the failed integrations of those that had to be
    stopped. The search has a budget for it.
    """

    def __init__(self) -> None:
        self.effort = 0
        self._instances: dict[tuple[Layout, bytes], Instance] = {}

    def solve(
        self, nlp: Nlp, start: Array, barrier: Barrier, tolerance: float, relaxation: float = 0.0
    ) -> Result[PrimalDual]:
        """Run IPOPT from the scaled variables `start`, and return the point where it stops.

        The terminal conditions may be violated by `relaxation`, in nominal values. The multipliers
        of the rows that IPOPT got as bounds are not its own, but are recovered from stationarity.
        """
        name = f"IPOPT on {nlp.layout.intervals} intervals, {barrier.value}, to {tolerance:g}"
        with log.step(logger, name) as step:
            bounds = _split_bounds(nlp, start, relaxation)
            options = _OPTIONS | (_WARM_OPTIONS if barrier is Barrier.WARM else {})
            options["tol"] = tolerance
            monitor = _Monitor(nlp, start, variables=start)
            status, variables, on_general = self._run(monitor, bounds, options)
            step.outcome = f"{status.value}, {log.format_iterations(monitor.iterations)}"
        multipliers = np.zeros(nlp.layout.constraint_count)
        multipliers[bounds.is_general] = on_general
        gradient = nlp.evaluate(variables).lagrangian_gradient(multipliers)
        multipliers[bounds.simple_rows] = _bound_multipliers(bounds, gradient)
        return Result(status, PrimalDual(variables, multipliers))

    def _run(
        self, monitor: "_Monitor", bounds: "_Bounds", options: dict[str, Any]
    ) -> tuple[Status, Array, Array | float]:
        """One run: its status, its last variables, and the multipliers of the general rows."""
        instance = self._instance(monitor.nlp.layout, bounds.is_general)
        arguments = bounds.arguments | {"x0": monitor.start}
        try:
            variables, on_general, statistics = instance.solve(
                monitor.evaluate, monitor.on_iteration, arguments, options
            )
        except _Stop as stop:
            self.effort += monitor.iterations + monitor.nlp.integration_failures
            return stop.status, monitor.variables, 0.0  # The multipliers are unknown.
        code = statistics["return_status"]
        if code == "NonIpopt_Exception_Thrown":  # How IPOPT reports a Ctrl-C.
            raise KeyboardInterrupt
        if monitor.iterations:  # Before the first iteration, IPOPT's own count is uninitialised.
            self.effort += statistics.get("iter_count", 0)
        return _STATUSES.get(code, Status.IPOPT_ERROR), variables, on_general

    def _instance(self, layout: Layout, is_general: Array) -> Instance:
        """The cached instance for this sparsity. A new one pushes the oldest out."""
        key = layout, is_general.tobytes()
        if key not in self._instances:
            if len(self._instances) >= MAX_CACHED_INSTANCES:
                del self._instances[next(iter(self._instances))]
            self._instances[key] = Instance(layout, is_general)
        return self._instances[key]


class _Stop(Exception):
    """Ends a run of IPOPT from inside a callback."""

    def __init__(self, status: Status) -> None:
        super().__init__(status)
        self.status = status


@dataclass
class _Monitor:
    """Follows one run, and stops it where going on is a waste. `variables` is its last iterate."""

    nlp: Nlp
    start: Array
    variables: Array
    iterations: int = 0

    def evaluate(self, variables: Array) -> ScaledEvaluation:
        """The NLP at a trial point, unless the integration has failed too often."""
        if self.nlp.integration_failures > MAX_INTEGRATION_FAILURES:
            raise _Stop(Status.INTEGRATION_FAILURES)
        return self.nlp.evaluate(variables)

    def on_iteration(self, variables: Array) -> None:
        """Record an iterate. Stop a long run that has moved too far for its scaling, and any run
        that nears a constraint which the NLP left out as lazy."""
        self.variables = variables.copy()
        self.iterations += 1
        log.count(iterations=1)
        is_slow = self.iterations > ITERATIONS_BEFORE_RESCALING
        if is_slow and max_norm(variables - self.start) > MAX_SCALED_DISTANCE:
            raise _Stop(Status.OUTGREW_NOMINALS)
        if self.nlp.nears_lazy_constraint(variables):
            raise _Stop(Status.LAZY_CONSTRAINT_NEAR)


class _Bounds(NamedTuple):
    """An NLP's constraints, split into bounds on single variables and general rows.

    IPOPT is quicker with bounds than with rows, and never evaluates the model outside them.

    Attributes:
        simple_rows: the indices of the constraints that are affine in a single variable.
        variable, coefficient: for each of those, that variable and its coefficient.
        lower, upper: for each of those, the bounds that it puts on its variable.
        is_general: (constraints,), the other constraints that have a finite bound.
        arguments: the bounds lbx, ubx, lbg and ubg, as `nlpsol` takes them.
    """

    simple_rows: Array
    variable: Array
    coefficient: Array
    lower: Array
    upper: Array
    is_general: Array
    arguments: dict[str, Array]


def _split_bounds(nlp: Nlp, start: Array, relaxation: float) -> _Bounds:
    """Split the constraints of `nlp` for IPOPT, with the terminal ones widened by `relaxation`.

    If that is zero and the equalities leave no degree of freedom, `END_RELAXATION` is used instead.
    `start` is any point, at which the coefficients of affine rows are read.
    """
    layout, staged = nlp.layout, nlp.staged
    row_lower, row_upper = nlp.lower.copy(), nlp.upper.copy()
    if not relaxation and np.sum(row_lower == row_upper) >= layout.variable_count:
        relaxation = END_RELAXATION
    terminal = layout.end_rows[staged.ends.is_target]
    row_lower[terminal] -= relaxation * layout.intervals  # End rows are scaled up by K.
    row_upper[terminal] += relaxation * layout.intervals

    # The first rows of each stage are bounds on controls, and the first end rows bounds on states.
    controls, ends = staged.bounded_controls, staged.ends.bounded_ends
    simple = np.append(layout.rows[:, : len(controls)], layout.end_rows[: len(ends)])
    variable = np.append(layout.stages[:, controls], layout.ends[ends])
    coefficient = nlp.scaling.variable_nominal[variable] / nlp.scaling.constraint_nominal[simple]
    offset = np.zeros(len(simple))
    if staged.points:
        rows, variables, coefficients, offsets = _simple_point_rows(nlp, start)
        simple = np.append(simple, rows)
        variable = np.append(variable, variables)
        coefficient = np.append(coefficient, coefficients)
        offset = np.append(offset, offsets)
    both = np.array([row_lower, row_upper])[:, simple]
    # A negative coefficient swaps the two bounds, which the sort undoes.
    lower, upper = np.sort((both - offset) / coefficient, axis=0)

    is_general = np.isfinite(row_lower) | np.isfinite(row_upper)
    is_general[simple] = False
    lbx, ubx = np.full(len(start), -np.inf), np.full(len(start), np.inf)
    np.maximum.at(lbx, variable, lower)
    np.minimum.at(ubx, variable, upper)
    arguments = {
        # IPOPT refuses bounds that contradict each other. The check of its answer will find them.
        "lbx": np.minimum(lbx, ubx),
        "ubx": ubx,
        "lbg": row_lower[is_general],
        "ubg": row_upper[is_general],
    }
    return _Bounds(simple, variable, coefficient, lower, upper, is_general, arguments)


def _simple_point_rows(nlp: Nlp, start: Array) -> tuple[Array, Array, Array, Array]:
    """Find the constraint points at sampling times whose row is offset + coefficient * variable.

    Returns their rows, variables, coefficients and offsets, all read from the NLP at `start`.
    """
    layout, points = nlp.layout, nlp.staged.points
    scaled = nlp.evaluate(start)
    entry_of_z = nlp.staged.model.constraints.bounded_variable[points.constraint]
    row_in_stage = nlp.staged.point_rows[1]
    rows = layout.rows[points.stage, row_in_stage]
    variable = layout.stages[points.stage, entry_of_z]
    coefficient = scaled.jacobian.rows[points.stage, row_in_stage, entry_of_z]
    offset = scaled.values[rows] - coefficient * start[variable]
    at_sample = (points.fraction == 0) & ~points.is_interior
    simple = (entry_of_z >= 0) & at_sample & (finite_or_zero(coefficient) != 0)
    return rows[simple], variable[simple], coefficient[simple], offset[simple]


def _bound_multipliers(bounds: _Bounds, gradient: Array) -> Array:
    """The multipliers of the simple rows, chosen to make the Lagrangian stationary.

    `gradient` (variables,) is that of the Lagrangian without those rows. Of the rows that bound a
    variable on its downhill side, the tightest gets the whole multiplier. Whether that row is
    active is not checked: at a solution, the gradient is zero if it is not.
    """
    descent = -gradient[bounds.variable]
    limit = np.where(descent > 0, bounds.upper, -bounds.lower)
    # Sort by variable and then by limit, and take the first row of each variable.
    order = np.lexsort((limit, bounds.variable))
    tightest = order[np.diff(bounds.variable[order], prepend=-1) > 0]
    tightest = tightest[np.isfinite(limit[tightest])]
    multipliers = np.zeros(len(descent))
    multipliers[tightest] = descent[tightest] / bounds.coefficient[tightest]
    return multipliers
