"""Judge a candidate as it comes: incomplete, rounded, or noisy about zero.

The verdict on a candidate at one tolerance, and the tolerance at which it passes.

What solvers leave behind: idle controls that are not quite zero, and bounds a hair exceeded.

A signal that is all noise has no size of its own to be measured by. It is removed, which is
allowed only if that changes nothing else.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from transcribe.errors import InputError
from transcribe.linalg.banded import solve_recurrence
from transcribe.model.grid import Schedule
from transcribe.model.values import positive
from transcribe.numerics import Array, finite_or_zero
from transcribe.solution import Candidate
from transcribe.staged.model import StagedModel, Trajectory
from transcribe.staged.problem import StagedProblem

from .certify.convexity import is_convex
from .certify.feasibility import describe_integration_failure
from .certify.simulation import simulation_error
from .certify.trajectory import CandidateTrajectory
from .propose.completion import Completed, completions
from .propose.duality import DualBound, dual_bound
from .propose.supplied import SuppliedMultipliers
from .report import ABNORMAL, EXTREMAL, INCONCLUSIVE, INFEASIBLE, Condition
from .verdict import Certificate, amplified_in_cost, certify, tolerance_that_hides

# A replay whose own error is over this share of the tolerance cannot fail a candidate.
REPLAY_SHARE = 0.1

_UNSTABLE = (
    "The plant is unstable: replaying the controls from q(0) amplifies rounding beyond the "
    "tolerance, so they cannot be judged alone. Give the states at the sampling times too."
)

TOLERANCE = 1e-6
# The tolerances that `passes_at` may be. Tighter ones are rounding, and a looser one says little.
POWERS = tuple(float(f"1e{exponent}") for exponent in range(-15, -1))

# A state that stays under this, as a number and in the problem's units, is rounding about zero.
ZERO = 1e-12
# Removing the noise may move the states and the cost by this many tolerances.
EFFECT = 10.0


class Assessment(NamedTuple):
    """A finding, with the path that was judged. A lost `trajectory` is None."""

    certificate: Certificate
    schedule: Schedule
    samples: Trajectory
    trajectory: CandidateTrajectory | None


def assess(
    model: StagedModel, candidate: Candidate, tolerance: float, supplied: SuppliedMultipliers | None
) -> Assessment:
    """Judge the candidate as it is, and also without a solver's noise, where it has any."""
    result = _best(model, candidate, tolerance, supplied)
    if not (trajectory := result.trajectory):
        return result
    clip = result.certificate.verdict != EXTREMAL
    if quiet := without_noise(trajectory, candidate, tolerance, clip):
        tidied = _best(model, quiet, tolerance, supplied)
        if tidied.certificate.verdict in (EXTREMAL, ABNORMAL):
            tidied.certificate.notes.append(
                "Negligible noise, about zero or beyond a bound, was removed first."
            )
            return tidied._replace(certificate=replace(tidied.certificate, step=None))
    return result


def _best(
    model: StagedModel, candidate: Candidate, tolerance: float, supplied: SuppliedMultipliers | None
) -> Assessment:
    """The first way to complete the candidate that passes, or else the cheapest feasible one."""
    results = []
    for completed in completions(model, candidate):
        results.append(result := _examine(model, candidate, completed, tolerance, supplied))
        if result.certificate.passed:
            return result
    feasible = [result for result in results if result.certificate.verdict != INFEASIBLE]
    return min(feasible or results, key=_cost)


def _cost(result: Assessment) -> float:
    return result.trajectory.cost if result.trajectory else np.inf


def _examine(
    model: StagedModel,
    candidate: Candidate,
    completed: Completed,
    tolerance: float,
    supplied: SuppliedMultipliers | None,
) -> Assessment:
    schedule, states, controls, chosen = completed
    times, known = StagedProblem(model, schedule).times(states), np.isfinite(states).all(axis=1)
    trajectory: CandidateTrajectory | None
    reached: CandidateTrajectory | None
    if known.all():
        trajectory = reached = CandidateTrajectory(model, schedule, states, controls)
        certificate = certify(trajectory, tolerance, supplied)
    else:
        k = max(int(np.argmin(known)) - 1, 0)
        condition = Condition(np.inf, tolerance, k, f"{describe_integration_failure(times, k)}.")
        certificate, trajectory = (
            Certificate(INFEASIBLE, condition.cause, {"dynamics": condition}),
            None,
        )
        reached = _before(model, schedule, states, controls, k)
    doubted = (
        candidate.states is None
        and certificate.verdict != EXTREMAL
        and "control_set" not in certificate.failing
    )
    if doubted and reached and simulation_error(reached) > REPLAY_SHARE * tolerance:
        certificate = Certificate(INCONCLUSIVE, _UNSTABLE, certificate.conditions)
    if chosen:
        values = ", ".join(f"{name} = {value:.10g}" for name, value in chosen.items())
        certificate.notes.append(
            "The candidate leaves out values that the problem leaves free; the best found for "
            f"these controls are {values}."
        )
    return Assessment(certificate, schedule, Trajectory(times, states, controls), trajectory)


def _before(
    model: StagedModel, schedule: Schedule, states: Array, controls: Array, k: int
) -> CandidateTrajectory | None:
    """The first k intervals."""
    part = replace(schedule, fixed=schedule.fixed[: k + 1], moving=schedule.moving[: k + 1])
    return (
        CandidateTrajectory(model, part, states[: k + 1], controls[:k])
        if k and not model.has_time_state
        else None
    )


class Decision(NamedTuple):
    assessment: Assessment
    dual_bound: DualBound | None


def relative_tolerance(tol: Any) -> float:
    tolerance = positive(tol, "tolerance")
    if tolerance >= 1:
        raise InputError(
            f"tolerance: it is relative, so {tolerance:g} would pass anything; use less than 1"
        )
    return tolerance


def decide(
    model: StagedModel,
    candidate: Candidate,
    tolerance: float,
    supplied: SuppliedMultipliers | None = None,
) -> Decision:
    assessment = assess(model, candidate, tolerance, supplied)
    trajectory, certificate = assessment.trajectory, assessment.certificate
    if not trajectory or not certificate.multipliers or certificate.verdict == INFEASIBLE:
        return Decision(assessment, None)
    if not is_convex(model.equations):
        return Decision(assessment, None)
    worst = certificate.worst_residual if certificate.verdict == EXTREMAL else np.inf
    gap = dual_bound(certificate.multipliers, worst, certificate.predicted_decrease)
    if gap and certificate.verdict == EXTREMAL:
        excess = trajectory.cost - gap.optimum
        needed = tolerance_that_hides(trajectory, excess - gap.uncertainty)
        if needed > tolerance:
            certificate = amplified_in_cost(certificate, excess)
        assessment = assessment._replace(
            certificate=replace(
                certificate, least_tolerance=max(certificate.least_tolerance, needed)
            )
        )
    return Decision(assessment, gap)


def least_power(above: float) -> float | None:
    return next((power for power in POWERS if power >= above), None)


def passing_tolerance(
    model: StagedModel,
    candidate: Candidate,
    supplied: SuppliedMultipliers | None,
    tolerance: float,
    passed: bool,
) -> float | None:
    """The least of the `POWERS` that the candidate passes, from its verdict at one tolerance."""

    def passes(power: float) -> bool:
        return decide(model, candidate, power, supplied).assessment.certificate.passed

    least = None
    if passed:
        for power in reversed([power for power in POWERS if power <= tolerance]):
            if power < tolerance and not passes(power):
                break
            least = power
    return least or next((power for power in POWERS if power > tolerance and passes(power)), None)


def without_noise(
    trajectory: CandidateTrajectory, candidate: Candidate, tolerance: float, clip: bool
) -> Candidate | None:
    """The candidate with idle controls at zero and, with `clip`, all within their bounds; None if
    that is the same. Noise is under the tolerance as a number, in the problem's units, and beside
    Ω."""
    model, u = trajectory.model, candidate.controls
    omega, prior = model.equations.control_set, model.user_nominals
    lower, upper = omega.hull
    limit = tolerance * np.minimum(np.minimum(upper - lower, prior.control), 1)
    inside = np.clip(u, omega.lower, omega.upper)
    controls = np.where(clip & (np.abs(inside - u) <= limit), inside, u)
    controls = np.where(np.abs(u).max(axis=0) <= limit, 0.0, controls)
    changed, states = (controls != u).any(), candidate.states
    moved = _harmless_effect(trajectory, controls - u, tolerance) if changed else 0 * trajectory.x
    if moved is None:
        return None
    if states is not None:
        states = states + moved[: len(states), : model.n]
        noise = max(tolerance * changed, ZERO) * np.minimum(prior.state, 1)
        states = np.where(np.abs(states).max(axis=0) <= noise, 0.0, states)
        changed |= (states != candidate.states).any()
    return replace(candidate, controls=controls, states=states) if changed else None


def _harmless_effect(
    trajectory: CandidateTrajectory, change: Array, tolerance: float
) -> Array | None:
    """What a change (K, m) of the controls does to the states (K+1, nx), unless that, or what it
    does to the cost, is more than noise."""
    model, nx, jacobian = trajectory.model, trajectory.model.nx, finite_or_zero(trajectory.jacobian)
    effects = jacobian[..., nx : nx + model.m] @ change[..., None]
    moved = solve_recurrence(jacobian[:, :nx, :nx], effects[:, :nx])[..., 0]
    unit = np.maximum(trajectory.state_nominal, np.minimum(model.default_nominals.z[:nx], 1))
    cost = np.abs(effects[:, nx]).sum() / max(
        trajectory.scales.cost_nominal, model.default_nominals.cost
    )
    return moved if np.append(np.abs(moved) / unit, cost).max() <= EFFECT * tolerance else None
