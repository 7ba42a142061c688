"""From a trajectory to a verdict."""

from dataclasses import dataclass, field, replace

import numpy as np

from transcribe.numerics import Array

from . import conditions as theorem
from . import degeneracy
from .convexity import is_convex
from .multipliers import Multipliers
from .recovery import Fit
from .report import (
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
)
from .second_order import SecondVariation
from .smoothness import kink_met
from .supplied import Supplied
from .trajectory import Trajectory

# Residuals within the tolerance can hide a gain of about the tolerance times the cost's size. A
# gain this many times that means that the plant amplifies them.
HIDDEN_GAIN = 10.0
# With this weight the condition on the final time only decides what the others leave open.
FAINT = 1e-6

_FLIPS = {
    (-1, 1, -1): "the costates have the opposite sign",
    (-1, 1, 1): "the costates have the opposite sign",
    (1, -1, 1): "p0 has the opposite sign",
    (-1, -1, -1): "the costates and p0 have the opposite sign",
    (1, 1, -1): "psi has the opposite sign",
}
_OPTIMALITY = {
    GLOBAL: "The problem is convex, so this is a global optimum.",
    LOCAL: "The second-order test shows a strict local optimum; a better one may lie elsewhere.",
    SADDLE: "But it is a saddle, not an optimum: the cost improves along a feasible direction.",
    UNKNOWN: "The second-order test is degenerate here, so it may or may not be an optimum.",
}


@dataclass(frozen=True, eq=False)
class Finding:
    """A verdict with its evidence. `gain` is what a Newton step would gain, in units of cost."""

    verdict: str
    cause: str
    conditions: dict[str, Condition]
    multipliers: Multipliers | None = None
    optimality: str = UNKNOWN
    unique: bool | None = None
    gain: float = 0.0
    descent: tuple[Array, Array] | None = None
    notes: list[str] = field(default_factory=list)


def judge(trajectory: Trajectory, tolerance: float, given: Supplied | None = None) -> Finding:
    feasibility = {
        check.__name__: check(trajectory, tolerance)
        for check in (theorem.dynamics, theorem.control_set, theorem.boundary)
    }
    if not _hold(feasibility):
        return Finding(
            INFEASIBLE, " ".join(c.cause for c in feasibility.values() if c.cause), feasibility
        )
    if not np.isfinite(trajectory.cost):
        return Finding(
            INFEASIBLE, "The terminal cost is not finite where the trajectory ends.", feasibility
        )
    if obstacle := _obstacle(trajectory):
        return Finding(
            INCONCLUSIVE,
            f"The candidate is feasible, but Theorem 1 needs smooth functions, and {obstacle}.",
            feasibility,
        )
    fit = Fit(trajectory, tolerance)
    finding = _with_supplied(fit, given, tolerance) if given else _with_recovered(fit, tolerance)
    finding = replace(finding, conditions=feasibility | finding.conditions)
    if finding.multipliers and not np.isfinite(finding.multipliers.p).all():
        return Finding(
            INCONCLUSIVE, "The candidate is feasible, but its costates overflow.", feasibility
        )
    return _qualified(finding, fit, tolerance) if finding.verdict == EXTREMAL else finding


def _obstacle(trajectory: Trajectory) -> str | None:
    if kink := kink_met(trajectory):
        return f"the trajectory meets a kink or jump: {kink}"
    regular = np.isfinite(trajectory.jacobian).all(axis=(1, 2))
    if not regular.all():
        k = int(np.argmin(regular))
        return f"a derivative is not finite on interval {k} (t = {trajectory.times[k]:.6g})"
    if not (
        np.isfinite(trajectory.ends.phi_slope).all() and np.isfinite(trajectory.ends.g_slope).all()
    ):
        return "a derivative of the terminal cost or of the boundary condition is not finite"
    return None


def _measured(multipliers: Multipliers, tolerance: float, psi: Array | None = None) -> Finding:
    multipliers = multipliers.without_noise(tolerance)
    found = {
        "adjoint": theorem.adjoint(multipliers, tolerance),
        "averaged_gradient": theorem.averaged_gradient(multipliers, tolerance),
        "transversality": theorem.transversality(multipliers, tolerance, psi),
    }
    if multipliers.trajectory.schedule.free:
        found["final_time"] = theorem.final_time(multipliers, tolerance)
    if not _hold(found):
        return Finding(
            NOT_EXTREMAL, max(found.values(), key=lambda c: c.residual).cause, found, multipliers
        )
    if multipliers.p0:
        return Finding(EXTREMAL, "Theorem 1 holds with p0 = -1.", found, multipliers)
    return Finding(
        ABNORMAL,
        "Theorem 1 holds with p0 = 0, which says nothing about the cost.",
        found,
        multipliers,
    )


def _with_recovered(fit: Fit, tolerance: float) -> Finding:
    trajectory = fit.trajectory
    first = _measured(multipliers := fit.normal(), tolerance)
    if first.verdict == EXTREMAL:
        return first
    best = _measured(Fit(trajectory, tolerance, multipliers).normal(), tolerance)
    if best.verdict == EXTREMAL:
        return best
    best = min(
        first, best, key=lambda finding: max(c.residual for c in finding.conditions.values())
    )
    for abnormal in degeneracy.abnormal_multipliers(fit, tolerance):
        size = np.abs(abnormal.p[:, : trajectory.model.n]).max() or 1.0
        found = _measured(
            replace(abnormal, p=abnormal.p / size, forces=abnormal.forces / size), tolerance
        )
        if found.verdict == ABNORMAL:
            return replace(found, cause=f"No multiplier with p0 = -1 fits. {found.cause}")
    if degeneracy.loses_rank_here(trajectory, fit.active):
        cause = "No multiplier fits, but g loses rank at these ends, where Theorem 1 does not promise transversality. Restate the boundary condition, as in x == 0 for x^2 == 0."
        return replace(best, verdict=INCONCLUSIVE, cause=cause)
    if trajectory.schedule.free:
        untimed = _measured(Fit(trajectory, tolerance, time_weight=FAINT).normal(), tolerance)
        if _hold({name: c for name, c in untimed.conditions.items() if name != "final_time"}):
            return untimed
    return best


def _with_supplied(fit: Fit, given: Supplied, tolerance: float) -> Finding:
    def measured(choice: Supplied) -> Finding:
        multipliers, psi = choice.on(fit.trajectory, tolerance)
        return _measured(multipliers, tolerance, psi)

    finding = measured(given)
    if finding.verdict != NOT_EXTREMAL and given.p0 <= 0:
        return replace(finding, notes=["The multipliers checked are those supplied."])
    for signs, words in _FLIPS.items():
        if (other := given.flipped(*signs)).p0 <= 0 and measured(other).verdict != NOT_EXTREMAL:
            cause = f"The supplied multipliers have a flipped sign: {words}. Here H = <p, f> + p0 f0 with p0 <= 0; with that sign changed, Theorem 1 holds."
            return replace(finding, verdict=NOT_EXTREMAL, cause=cause)
    others = _with_recovered(fit, tolerance).verdict == EXTREMAL
    cause = "p0 must not be positive." if given.p0 > 0 else finding.cause
    note = "Other multipliers do fit these controls." if others else "No others fit with p0 = -1."
    return replace(
        finding, verdict=NOT_EXTREMAL, cause=f"The supplied multipliers fail. {cause} {note}"
    )


def _qualified(finding: Finding, fit: Fit, tolerance: float) -> Finding:
    """Make sure that small residuals mean what they seem to, and say what kind of extremal it is."""
    multipliers, conditions = finding.multipliers, dict(finding.conditions)
    assert multipliers
    trajectory = multipliers.trajectory
    for name, worth in theorem.worth_of_misses(multipliers).items():
        cause = f"The miss in the {name} condition is small beside the states, but it is worth {worth * trajectory.sizes.cost:.3g} of cost."
        conditions[name] = Condition(
            max(worth, conditions[name].residual), tolerance, conditions[name].interval, cause
        )
        if not conditions[name].holds:
            return replace(finding, verdict=INFEASIBLE, cause=cause, conditions=conditions)
    variation = SecondVariation(multipliers, tolerance)
    spare = degeneracy.spare_multipliers(fit, multipliers, tolerance)
    finding = replace(finding, conditions=conditions, unique=not spare, gain=variation.gain)
    descent = None
    if is_convex(trajectory.model.equations):
        optimality = GLOBAL
    elif variation.is_minimum():
        optimality = UNKNOWN if _may_add_interval(trajectory, tolerance) else LOCAL
    else:
        descent = variation.descent(spare)
        optimality = SADDLE if descent else UNKNOWN
    if optimality != SADDLE and variation.gain > HIDDEN_GAIN * tolerance:
        return amplified(finding, variation.gain * trajectory.sizes.cost_unit)
    return replace(
        finding,
        cause=f"{finding.cause} {_OPTIMALITY[optimality]}",
        optimality=optimality,
        descent=descent,
    )


def amplified(finding: Finding, gain: float) -> Finding:
    cause = (
        f"Each condition holds to the tolerance, yet a nearby control is better by about {gain:.3g}: the "
        "problem amplifies residuals too much for them to certify this candidate."
    )
    return replace(finding, verdict=INCONCLUSIVE, cause=cause, optimality=UNKNOWN, unique=None)


def _may_add_interval(trajectory: Trajectory, tolerance: float) -> bool:
    """Whether a slightly later final time brings one more control, which the test did not vary."""
    grid, end = trajectory.model.equations.grid, trajectory.times[-1] * (1 + tolerance)
    return grid.free and end < grid.span[1] and grid.intervals_until(end) > len(trajectory.u)


def _hold(conditions: dict[str, Condition]) -> bool:
    return all(condition.holds for condition in conditions.values())
