"""From a trajectory to a verdict."""

from dataclasses import replace

import numpy as np

from transcribe.numerics import Array

from ..motion.smoothness import free_time_on_kink, kink_met
from ..motion.trajectory import Trajectory
from ..report import (
    ABNORMAL,
    EXTREMAL,
    INCONCLUSIVE,
    INFEASIBLE,
    NOT_EXTREMAL,
    Condition,
)
from ..theorem import conditions as theorem
from ..theorem import degeneracy
from ..theorem.feasibility import feasible
from ..theorem.fit import Fit
from ..theorem.multipliers import Multipliers
from ..theorem.supplied import Supplied
from .claims import qualified
from .finding import Finding

# With so little damping, a fit may use multipliers that the integration's error could explain.
UNDAMPED = 1e-13
# And where its terms exceed their cap by this much, that error is all that it has fitted.
NOISE_FIT = 1e6
# With this weight, a condition only decides what the others leave open.
FAINT = 1e-6

_RANK_LOST = (
    "No multiplier fits, but g loses rank at these ends, where Theorem 1 does not promise "
    "transversality. Restate the boundary condition, as in x == 0 for x^2 == 0."
)
_NEARLY_REDUNDANT = (
    "Only enormous multipliers fit: the controls barely move some end condition, and the check "
    "cannot tell that from rounding. Rescale or drop that condition."
)
_UNCONFIRMED = (
    "The candidate seems feasible, but the checker's second integrator cannot follow it, so "
    "nothing confirms that. The plant may be too fast, or too near a singular point."
)
_FLIPS = {
    (-1, 1, -1): "the costates have the opposite sign",
    (-1, 1, 1): "the costates have the opposite sign",
    (1, -1, 1): "p0 has the opposite sign",
    (-1, -1, -1): "the costates and p0 have the opposite sign",
    (1, 1, -1): "psi has the opposite sign",
}


def judge(trajectory: Trajectory, tolerance: float, given: Supplied | None = None) -> Finding:
    feasibility = feasible(trajectory, tolerance)
    if not _hold(feasibility):
        causes = [condition.cause for condition in feasibility.values() if condition.cause]
        return Finding(INFEASIBLE, " ".join(causes), feasibility)
    if not np.isfinite(trajectory.cost):
        return Finding(
            INFEASIBLE, "The terminal cost is not finite where the trajectory ends.", feasibility
        )
    if not trajectory.confirmed:
        return Finding(INCONCLUSIVE, _UNCONFIRMED, feasibility)
    if obstacle := _obstacle(trajectory, tolerance):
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
    only_times = finding.failing and finding.failing <= {"final_time", "sampling_times"}
    if only_times and (kink := free_time_on_kink(trajectory, tolerance)):
        cause = f"The other conditions hold, but {kink}. The cost has no derivative in that time."
        return replace(finding, verdict=INCONCLUSIVE, cause=cause)
    return qualified(finding, fit, tolerance) if finding.verdict == EXTREMAL else finding


def _obstacle(trajectory: Trajectory, tolerance: float) -> str | None:
    if hidden := trajectory.plant.equations.hidden_parts():
        return f"{hidden[0]} cannot be seen into, so it may hide a kink. Write it as a formula"
    if kink := kink_met(trajectory, tolerance):
        return kink
    slopes = np.concatenate([trajectory.jacobian, trajectory.expansion.normals], axis=1)
    regular = np.isfinite(slopes).all(axis=(1, 2))
    if not regular.all():
        k = int(np.argmin(regular))
        return f"a derivative is not finite on interval {k} (t = {trajectory.times[k]:.6g})"
    ends = trajectory.ends
    if not (np.isfinite(ends.phi_slope).all() and np.isfinite(ends.g_slope).all()):
        return "a derivative of the terminal cost or of the boundary condition is not finite"
    return None


def _measured(multipliers: Multipliers, tolerance: float, psi: Array | None = None) -> Finding:
    multipliers = multipliers.without_noise(tolerance, negligible=tolerance)
    found = {
        "adjoint": theorem.adjoint(multipliers, tolerance),
        "averaged_gradient": theorem.averaged_gradient(multipliers, tolerance),
        "transversality": theorem.transversality(multipliers, tolerance, psi),
    }
    if multipliers.trajectory.plant.free_sampling:
        found["sampling_times"] = theorem.sampling_times(multipliers, tolerance)
    if multipliers.trajectory.schedule.free:
        found["final_time"] = theorem.final_time(multipliers, tolerance)
    if not _hold(found):
        worst = max(found.values(), key=lambda condition: condition.residual)
        return Finding(NOT_EXTREMAL, worst.cause, found, multipliers)
    if multipliers.p0:
        return Finding(EXTREMAL, "Theorem 1 holds with p0 = -1.", found, multipliers)
    cause = "Theorem 1 holds with p0 = 0, which says nothing about the cost."
    return Finding(ABNORMAL, cause, found, multipliers)


def _with_recovered(fit: Fit, tolerance: float) -> Finding:
    trajectory, multipliers = fit.trajectory, fit.normal()
    plain = _measured(multipliers, tolerance)
    if plain.verdict == EXTREMAL:
        return plain
    reweighted = _measured(Fit(trajectory, tolerance, like=multipliers).normal(), tolerance)
    if reweighted.verdict == EXTREMAL:
        return reweighted
    quiet = _measured(multipliers.without_noise(tolerance, negligible=1.0), tolerance)
    if quiet.verdict == EXTREMAL:
        return quiet
    best = min(plain, reweighted, key=lambda finding: finding.worst)
    for abnormal in degeneracy.abnormal_multipliers(fit, tolerance):
        size = np.abs(abnormal.p[:, : trajectory.plant.n]).max() or 1.0
        found = _measured(abnormal.times(1 / size), tolerance)
        if found.verdict == ABNORMAL:
            return replace(found, cause=f"No multiplier with p0 = -1 fits. {found.cause}")
    if degeneracy.loses_rank_here(trajectory, tolerance):
        return replace(best, verdict=INCONCLUSIVE, cause=_RANK_LOST)
    found = best
    if fit.may_hide_multipliers:
        found = _measured(Fit(trajectory, tolerance, redundant=UNDAMPED).normal(), tolerance)
    if found.verdict == EXTREMAL and found.multipliers:
        # Huge multipliers are sound where their terms are not huge, as when a state has decayed.
        cancelled = found.multipliers.cancellation
        if cancelled <= 1:
            return found
        if cancelled < NOISE_FIT:
            return replace(best, verdict=INCONCLUSIVE, cause=_NEARLY_REDUNDANT)
    return _blamed(trajectory, best, tolerance)


def _blamed(trajectory: Trajectory, best: Finding, tolerance: float) -> Finding:
    """Least squares spreads a misfit over all conditions. Trace it to its source."""
    suspects = ["final_time", "sampling_times"]
    # With very few controls, free costates at the ends could explain anything.
    if trajectory.u.size > 2 * trajectory.plant.n:
        suspects.append("transversality")
    for name in suspects:
        if name in best.failing:
            found = _measured(Fit(trajectory, tolerance, weights={name: FAINT}).normal(), tolerance)
            if found.failing <= {name}:
                return found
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
            cause = (
                f"The supplied multipliers have a flipped sign: {words}. Here H = <p, f> + p0 f0 "
                "with p0 <= 0; with that sign changed, Theorem 1 holds."
            )
            return replace(finding, verdict=NOT_EXTREMAL, cause=cause)
    others = _with_recovered(fit, tolerance).verdict == EXTREMAL
    cause = "p0 must not be positive." if given.p0 > 0 else finding.cause
    note = "Other multipliers do fit these controls." if others else "No others fit with p0 = -1."
    return replace(
        finding, verdict=NOT_EXTREMAL, cause=f"The supplied multipliers fail. {cause} {note}"
    )


def _hold(conditions: dict[str, Condition]) -> bool:
    return all(condition.holds for condition in conditions.values())
