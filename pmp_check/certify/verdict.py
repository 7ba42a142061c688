"""The one rule for the verdict. docs/reports.md states it in the same five steps.

Theorem 1 is the sampled-data maximum principle of Bourdin and Trélat (docs/mathematics.md). An
extremal is a trajectory that satisfies it, and is normal if the cost has the weight p0 = -1.

Whatever must be searched for comes from a `Proposer`, which is not believed. Each proposal is
measured here, so a poor one can fail a right answer, but cannot pass a wrong one. Only a violation
between the samples at a distance under `PATH_RESOLUTION` is left to the proposed contacts.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

import numpy as np

from transcribe.numerics import Array
from transcribe.staged.points import ConstraintPoints, static_points

from ..report import (
    ABNORMAL,
    EXTREMAL,
    GLOBAL,
    INCONCLUSIVE,
    INFEASIBLE,
    LOCAL,
    NOT_EXTREMAL,
    SADDLE,
    UNKNOWN,
    Condition,
    is_pass,
)
from .conditions import check_multipliers
from .convexity import is_convex
from .feasibility import (
    check_feasibility,
    describe_interval,
    violations_at_points,
    worst_entry,
)
from .forward_error import Step
from .multipliers import PmpMultipliers
from .path import PATH_RESOLUTION, Violations, look_along_path
from .second_order import SecondVariation
from .smoothness import find_nonsmoothness, find_suspects
from .trajectory import CandidateTrajectory

# A constraint point at a greater distance than this from its bound cannot bind in a step that
# passes, and gets no row.
MAX_ROW_DISTANCE = 0.05
# Steps that are all short, and yet do not arrive, are given up after this many.
MAX_CONFIRMING_STEPS = 30

_NO_STEP = (
    "Each condition holds to the tolerance, but the checker finds no step from here to an exact "
    "extremal, so it cannot tell how far that is."
)
_OPTIMALITY_SENTENCES = {
    GLOBAL: "The problem is convex, so this is a global optimum.",
    LOCAL: "The second-order test shows a strict local optimum; a better one may lie elsewhere.",
    SADDLE: "But it is a saddle, not an optimum: the cost improves along a feasible direction.",
    UNKNOWN: "The second-order test is degenerate here, so it may or may not be an optimum.",
}


class Proposal(NamedTuple):
    """Multipliers, the step to the exact extremal if one was found, and the user's ψ if any."""

    multipliers: PmpMultipliers
    step: Step | None = None
    psi: Array | None = None


class Proposer(Protocol):
    """What searches on behalf of `certify`."""

    def find_contacts(self, trajectory: CandidateTrajectory) -> ConstraintPoints:
        """Return the points inside the intervals at which path constraints may need multipliers."""

    def find_multipliers(self, trajectory: CandidateTrajectory) -> Proposal:
        """Return the best multipliers for the trajectory, with the step."""

    def find_step(self, multipliers: PmpMultipliers) -> Step | None:
        """Return the solution of the `StepProblem` of these multipliers, or None."""

    def find_descent(self, variation: SecondVariation) -> Array | None:
        """Return a scaled variation along which the cost seems to curve down, or None."""


@dataclass(frozen=True, eq=False)
class Certificate:
    """A verdict with its evidence, from which a `Report` is made.

    Attributes:
        verdict: EXTREMAL, ABNORMAL, NOT_EXTREMAL, INFEASIBLE or INCONCLUSIVE.
        cause: the reason for it, in words.
        conditions: those that were checked, by their names in a report.
        multipliers: those that were measured, or None if the check did not get that far.
        step: the step that was proposed, if any. It is checked only for an extremal.
        notes: remarks for the report.

    The other attributes mean something only for an extremal:
        optimality: GLOBAL, LOCAL, SADDLE or UNKNOWN.
        multipliers_unique: whether no others fit, or None if that is not known.
        least_tolerance: an estimate of the tightest tolerance at which the candidate would pass.
        descent: for a saddle, changes of x (K+1, nx) and u (K, nu) that lower the cost.
    """

    verdict: str
    cause: str
    conditions: dict[str, Condition]
    multipliers: PmpMultipliers | None = None
    optimality: str = UNKNOWN
    multipliers_unique: bool | None = None
    step: Step | None = None
    least_tolerance: float = 0.0
    descent: tuple[Array, Array] | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def passed(self) -> bool:
        """Whether the candidate is a normal extremal that was not shown to be a saddle."""
        return is_pass(self.verdict, self.optimality)

    @property
    def worst_residual(self) -> float:
        return max(condition.residual for condition in self.conditions.values())

    @property
    def failing(self) -> set[str]:
        """The names of the conditions that do not hold."""
        return {name for name, condition in self.conditions.items() if not condition.holds}


def certify(trajectory: CandidateTrajectory, proposer: Proposer) -> Certificate:
    """Return the verdict on a trajectory, at its tolerance."""
    # 1. It is feasible: at the sampling times, along the path, and at the proposed contacts.
    at_samples = trajectory.with_points(static_points(trajectory.model, trajectory.times))
    on_path, is_complete = look_along_path(trajectory)
    violations = violations_at_points(at_samples).join(on_path)
    if refusal := _refuse_unless_feasible(at_samples, violations, is_complete):
        return refusal
    trajectory = _with_rows(at_samples, proposer.find_contacts(trajectory), on_path)
    violations = violations.join(violations_at_points(trajectory))
    if refusal := _refuse_unless_feasible(trajectory, violations, is_complete):
        return refusal
    conditions = check_feasibility(trajectory, violations)

    # 2. The functions are smooth along it.
    suspects = list(find_suspects(trajectory))
    if reason := find_nonsmoothness(trajectory, suspects):
        cause = f"The candidate is feasible, but Theorem 1 needs smooth functions, and {reason}."
        return Certificate(INCONCLUSIVE, cause, conditions)

    # 3. Multipliers on the active faces satisfy Theorem 1.
    multipliers, step, psi = proposer.find_multipliers(trajectory)
    multipliers = multipliers.with_complementarity()
    if not np.isfinite(multipliers.p).all():
        cause = "The candidate is feasible, but its costates overflow."
        return Certificate(INCONCLUSIVE, cause, conditions)
    conditions |= check_multipliers(multipliers, psi)
    found = Certificate(
        EXTREMAL, "Theorem 1 holds with p0 = -1.", conditions, multipliers, step=step
    )
    if found.failing:
        worst = max(conditions.values(), key=lambda condition: condition.residual)
        return replace(found, verdict=NOT_EXTREMAL, cause=worst.cause)
    if multipliers.p0 > 0:
        return replace(found, verdict=NOT_EXTREMAL, cause="p0 must not be positive.")
    if multipliers.p0 == 0:
        cause = "Theorem 1 holds with p0 = 0, which says nothing about the cost."
        return replace(found, verdict=ABNORMAL, cause=cause)

    # 4. The exact extremal is near, both in the cost and in the controls.
    if not (step and step.is_accurate):
        return replace(found, verdict=INCONCLUSIVE, cause=_NO_STEP)
    variation = SecondVariation(multipliers, step)
    forward_error = step.forward_error(is_isolated=True)
    if forward_error > trajectory.tolerance and not variation.is_minimum:
        forward_error = step.forward_error(is_isolated=False)
    if not forward_error <= trajectory.tolerance:
        cause = _describe_long_step(step)
        return replace(found, verdict=INCONCLUSIVE, cause=cause)
    if doubt := _confirm_step(step, proposer):
        return replace(found, verdict=INCONCLUSIVE, cause=doubt)

    # 5. It is no saddle.
    is_twice_smooth = all(functions.is_twice_smooth for functions in suspects)
    optimality, descent = _test_optimality(variation, proposer, is_twice_smooth)
    # A face is active only at a tolerance that covers its distance.
    furthest_face = variation.distances[variation.has_multiplier].max(initial=0)
    return replace(
        found,
        cause=f"{found.cause} {_OPTIMALITY_SENTENCES[optimality]}",
        optimality=optimality,
        least_tolerance=max(found.worst_residual, furthest_face, forward_error),
        descent=descent,
    )


def _refuse_unless_feasible(
    trajectory: CandidateTrajectory, violations: Violations, is_complete: bool
) -> Certificate | None:
    """Return INFEASIBLE; or INCONCLUSIVE if an integration or the look at the path gave up."""
    conditions = check_feasibility(trajectory, violations)
    # An integration that is not confirmed proves nothing, for the candidate or against it.
    proved = conditions.values() if trajectory.is_confirmed else [conditions["control_set"]]
    if causes := [condition.cause for condition in proved if not condition.holds]:
        return Certificate(INFEASIBLE, " ".join(causes), conditions)
    if not trajectory.is_confirmed:
        cause = (
            "The checker's second integrator cannot follow the trajectory, so nothing confirms it. "
            "The plant may be too fast, or too near a singular point."
        )
        return Certificate(INCONCLUSIVE, cause, conditions)
    if not np.isfinite(trajectory.cost):
        cause = "The terminal cost is not finite where the trajectory ends."
        return Certificate(INFEASIBLE, cause, conditions)
    if not is_complete:
        cause = (
            "No violation was found, but the checker could not bound the path constraints at every "
            "instant. They may vary too fast, or stay on a jump or a singular point."
        )
        return Certificate(INCONCLUSIVE, cause, conditions)
    return None


def _with_rows(
    at_samples: CandidateTrajectory, contacts: ConstraintPoints, on_path: Violations
) -> CandidateTrajectory:
    """Return the trajectory with the constraint points that may bind in the step.

    They are the points of `at_samples` that are near their bounds, and the proposed `contacts`. In
    an interval where those miss the worst violation `on_path`, that gets a point too.
    """
    points = at_samples.staged.points
    if not len(at_samples.model.constraints):
        return at_samples
    is_near = at_samples.point_distances.min(axis=1) <= MAX_ROW_DISTANCE
    trajectory = at_samples.with_points(ConstraintPoints.concatenate(points[is_near], contacts))
    covered = np.zeros((len(trajectory.u), len(trajectory.model.constraints)))
    seen = violations_at_points(trajectory)
    np.maximum.at(covered, (seen.stage, seen.constraint), seen.distance)
    missed = on_path.distance > covered[on_path.stage, on_path.constraint] + 2 * PATH_RESOLUTION
    if not missed.any():
        return trajectory
    worst = on_path.select(missed).select(np.argsort(-on_path.distance[missed]))
    _, firsts = np.unique([worst.stage, worst.constraint], axis=1, return_index=True)
    constraint, stage, time, _, _ = worst.select(firsts)
    fraction = (time - trajectory.times[stage]) / trajectory.lengths[stage]
    more = ConstraintPoints.create(stage, constraint, fraction, time=time)
    return trajectory.with_points(ConstraintPoints.concatenate(trajectory.staged.points, more))


def _confirm_step(step: Step, proposer: Proposer) -> str | None:
    """Return why a short step is in doubt, or None if further short ones reach a stationary point.

    A step may be short only because the curvature is sharp just here, as in a rounded kink.
    """
    if step.problem.multipliers.trajectory.is_overruled:
        return None  # The flow that would take the steps is known to be wrong.
    for _ in range(MAX_CONFIRMING_STEPS):
        if step.problem.is_stationary:
            return None
        trajectory = step.problem.multipliers.trajectory.moved(*step.changes)
        following = proposer.find_step(step.multipliers(trajectory))
        if not (following and following.is_accurate):
            break
        step = following
        if not step.forward_error() <= trajectory.tolerance:
            return _describe_long_step(step)
    return _NO_STEP


def _describe_long_step(step: Step) -> str:
    """Return the cause for a candidate whose residuals are small, and whose step is not."""
    trajectory, (x_change, u_change) = step.problem.multipliers.trajectory, step.changes
    n, m = trajectory.model.n, trajectory.model.m
    errors = [
        step.control_errors(is_isolated=True)[:, :m],
        x_change[1:, :n] / trajectory.state_sizes[:n],
    ]
    k, j = worst_entry(np.abs(np.hstack(errors)))
    name = (*trajectory.model.equations.controls, *trajectory.model.equations.states)[j]
    change = np.append(u_change[k, :m], x_change[k + 1])[j]
    return (
        "Each condition holds to the tolerance, but this problem amplifies residuals: a step "
        f"towards the exact extremal moves {name} by {abs(change):.3g} "
        f"{describe_interval(trajectory, k)}, and the cost by {abs(step.cost_change):.3g}."
    )


def _test_optimality(
    variation: SecondVariation, proposer: Proposer, is_twice_smooth: bool
) -> tuple[str, tuple[Array, Array] | None]:
    """Return GLOBAL, LOCAL, SADDLE or UNKNOWN for a normal extremal, and a descent for a saddle.

    The descent is a change of x (K+1, nx) and u (K, nu). No minimum is claimed unless the problem
    `is_twice_smooth` along the trajectory, and nothing where the flow is overruled.
    """
    trajectory = variation.multipliers.trajectory
    if is_convex(trajectory.model.equations):
        return GLOBAL, None
    if trajectory.is_overruled:
        return UNKNOWN, None
    if variation.is_minimum:
        return (LOCAL if is_twice_smooth and not _may_change_grid(trajectory) else UNKNOWN), None
    descent = proposer.find_descent(variation)
    if descent is None or not variation.is_descent(descent):
        return UNKNOWN, None
    return SADDLE, trajectory.scaled.scaling.unscale_variables(descent)


def _may_change_grid(trajectory: CandidateTrajectory) -> bool:
    """Return whether a change of the free times by the tolerance can add an interval, or drop one.

    The control of that interval may be anything, so the second-order test proves no minimum.
    """
    grid = trajectory.model.equations.grid
    shortest = trajectory.lengths.min() / trajectory.times[-1]
    if grid.free_sampling and shortest <= trajectory.tolerance:
        return True
    later = trajectory.times[-1] * (1 + trajectory.tolerance)
    _, latest = grid.final_time_bounds
    return bool(
        grid.has_free_final_time
        and later < latest
        and grid.intervals_until(later) > len(trajectory.u)
    )
