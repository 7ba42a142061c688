"""Say more exactly why a feasible candidate has failed. Nothing here can make one pass.

A violation or a margin may be small beside the states, and still be worth much of the cost, as at
the end of a decay by ten orders. The multipliers of the SQP step put a price on each. A free time
may also fail its condition only because the cost has no derivative in it.
"""

from dataclasses import replace

import casadi as ca
import numpy as np

from transcribe.numerics import Array, finite_or_zero

from ..certify.feasibility import CONDITION_NAMES
from ..certify.forward_error import StepProblem
from ..certify.smoothness import LONG_STEP_RATIO, MIN_JUMP, SWITCH_OFFSET
from ..certify.trajectory import CandidateTrajectory
from ..certify.verdict import Certificate
from ..report import INCONCLUSIVE, INFEASIBLE, NOT_EXTREMAL, Condition


def blame_active_constraint(certificate: Certificate) -> Certificate | None:
    """Return the failure blamed on one condition, if that accounts for most of the cost's error.

    The candidate is infeasible if the step pays to remove a violation of it, and no extremal if the
    step gains by using up a margin.
    """
    step = certificate.step
    if not (step and step.is_accurate):
        return None
    tolerance = step.problem.multipliers.trajectory.tolerance
    # A margin that is too wide for the step to use up has a multiplier only before the step.
    for duals in (step.duals, step.problem.estimate):
        prices = _price_conditions(step.problem, duals)
        name = max(prices, key=lambda name: abs(prices[name]))
        if step.cost_error > tolerance and abs(prices[name]) > abs(step.cost_change) / 2:
            break
    else:
        return None
    worth = f"about {abs(step.cost_change):.3g} of cost"
    if prices[name] > 0:
        verdict = INFEASIBLE
        cause = (
            f"The violation of the {name} condition is small beside the states, but to first order "
            f"it is worth {worth}."
        )
    else:  # Theorem 1 needs a multiplier on a face that is not truly active.
        verdict = NOT_EXTREMAL
        cause = (
            f"The {name} condition is met with a margin that is small beside the states, but "
            f"using it up gains {worth}."
        )
        name = "transversality" if name == "boundary" else "averaged_gradient"
    failed = Condition(step.cost_error, tolerance, certificate.conditions[name].interval, cause)
    conditions = certificate.conditions | {name: failed}
    return replace(certificate, verdict=verdict, cause=cause, conditions=conditions)


def _price_conditions(problem: StepProblem, duals: Array) -> dict[str, float]:
    """Return Σ multiplier × violation over each condition's active rows. A margin counts minus."""
    qp, trajectory = problem.qp, problem.multipliers.trajectory
    staged, tolerance = trajectory.staged, trajectory.tolerance
    bounds = np.where(duals > 0, qp.upper, qp.lower)
    prices = finite_or_zero(-duals * bounds) * trajectory.scaled.scaling.cost_nominal
    is_row = np.arange(len(prices)) >= problem.layout.defects.size
    prices = np.where((qp.lower == qp.upper) & is_row, np.abs(prices), prices)  # It has no margin.
    of_defects, of_rows, of_ends = problem.layout.split(prices)
    _, on_rows, on_ends = problem.layout.split(duals)
    of_rows *= _is_on_active_face(
        on_rows, trajectory.face_distances <= tolerance, trajectory.face_rows
    )
    of_ends *= _is_on_active_face(
        on_ends, trajectory.end_distances <= tolerance, staged.ends.set.faces
    )
    by_name = {
        "dynamics": abs(of_defects.sum()),
        "control_set": of_rows[:, : staged.control_rows.row_count].sum(),
        "boundary": of_ends.sum(),
    }
    kinds = trajectory.model.constraints.kind[staged.points.constraint]
    for kind in np.unique(kinds):
        name = CONDITION_NAMES[kind]
        by_name[name] = by_name.get(name, 0.0) + of_rows[staged.point_rows][kinds == kind].sum()
    return by_name


def _is_on_active_face(duals: Array, active: Array, faces: Array) -> Array:
    """Return which rows' `duals` have the sign of one of the `active` `faces` (faces, rows)."""
    return np.where(duals > 0, active @ (faces > 0), active @ (faces < 0))


def blame_free_time(certificate: Certificate) -> Certificate | None:
    """Return the failure as inconclusive, if only free times fail, and one lies on a kink."""
    assert certificate.multipliers
    if not certificate.failing or not certificate.failing <= {"final_time", "sampling_times"}:
        return None
    if not (kink := _find_free_time_kink(certificate.multipliers.trajectory)):
        return None
    cause = f"The other conditions hold, but {kink}. The cost has no derivative in that time."
    return replace(certificate, verdict=INCONCLUSIVE, cause=cause)


def _find_free_time_kink(trajectory: CandidateTrajectory) -> str | None:
    """Return a clause that says why the cost has no derivative in some free time, or None.

    There are two reasons. With a fixed period, t_f may be a sampling time to the tolerance, where
    a new sample would add its cost or bring a delayed control into play. Or a free time may lie on
    a jump in t of the dynamics or the running cost.
    """
    model, times = trajectory.model, trajectory.times
    ode, grid, t_f = model.ode, model.equations.grid, times[-1]
    if (
        grid.has_free_interval_count
        and abs(trajectory.lengths[-1] - grid.period) <= trajectory.tolerance * t_f
    ):
        remembered = ode.functions.z[model.memory_slice]
        if model.functions.sample_cost or ca.depends_on(ode.functions.rhs_expression, remembered):
            return f"the final time {t_f:.8g} is a sampling time, at which a new sample would act"
    is_free = np.zeros(len(times), dtype=bool)
    is_free[1:-1] = grid.free_sampling
    is_free[-1] = grid.has_free_final_time
    # At each time: the state there, and the rest of z from the interval that ends there.
    z = np.vstack([trajectory.z[:1], trajectory.z])
    z[:, : model.n] = trajectory.x[:, : model.n]

    def change_across(offset: float) -> Array:
        """Return how much the rhs changes from `offset` before each time to that much after it."""
        before, after = (ode.rhs(z, ode.timing_at(times + side * offset)) for side in (-1, 1))
        return np.abs(after - before) - MIN_JUMP * np.abs(after)

    near = change_across(SWITCH_OFFSET * t_f)
    far = change_across(LONG_STEP_RATIO * SWITCH_OFFSET * t_f)
    on_jump = is_free & (near > np.abs(far) / 2).any(axis=1)
    if on_jump.any():
        return f"the free time {times[on_jump][0]:.8g} lies on a jump of the dynamics or the cost"
    return None
