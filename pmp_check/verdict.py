"""A verdict with its evidence, before it is put in a report.

From a trajectory to a verdict.

What can be claimed of an extremal: that its residuals mean something, and what kind it is.

Small residuals certify nothing where the exact extremal is far away all the same.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from transcribe.numerics import EPSILON, Array, max_norm

from .certify import conditions as theorem
from .certify.convexity import is_convex
from .certify.feasibility import check_feasibility, describe_interval, worst_entry
from .certify.multipliers import PmpMultipliers
from .certify.scales import control_ranges
from .certify.second_order import SecondVariation
from .certify.smoothness import find_free_time_kink, find_kink, has_grazing_contact, rests_on_switch
from .certify.trajectory import CandidateTrajectory
from .propose import degeneracy
from .propose.fit import MultiplierFit
from .propose.nearest import make_seed, nearest_extremal
from .propose.supplied import SuppliedMultipliers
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
    Distance,
)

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

_OPTIMALITY = {
    GLOBAL: "The problem is convex, so this is a global optimum.",
    LOCAL: "The second-order test shows a strict local optimum; a better one may lie elsewhere.",
    SADDLE: "But it is a saddle, not an optimum: the cost improves along a feasible direction.",
    UNKNOWN: "The second-order test is degenerate here, so it may or may not be an optimum.",
}

# Residuals within the tolerance should leave the controls and the cost within about the tolerance
# of the exact extremal's. Where both are this many times further off, they certify nothing.
HIDDEN = 10.0
# Nor do they where a control is this many tolerances of its range away, whatever that costs.
FAR = 1e3
# A Newton step that is cut back at a bound, or damped, may be this many times too short.
UNDERSTATED = 10.0


@dataclass(frozen=True, eq=False)
class Certificate:
    """Of an extremal, `gain` is how much a Newton step would move the cost, in its unit, and `step`
    is that step where it can be believed. `needs` is the least tolerance that it passes."""

    verdict: str
    cause: str
    conditions: dict[str, Condition]
    multipliers: PmpMultipliers | None = None
    optimality: str = UNKNOWN
    multipliers_unique: bool | None = None
    predicted_decrease: float = 0.0
    step: Distance | None = None
    least_tolerance: float = 0.0
    descent: tuple[Array, Array] | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def passed(self) -> bool:
        return self.verdict == EXTREMAL and self.optimality != SADDLE

    @property
    def worst_residual(self) -> float:
        return max(condition.residual for condition in self.conditions.values())

    @property
    def failing(self) -> set[str]:
        return {name for name, condition in self.conditions.items() if not condition.holds}


def certify(
    trajectory: CandidateTrajectory, tolerance: float, supplied: SuppliedMultipliers | None = None
) -> Certificate:
    feasibility = check_feasibility(trajectory, tolerance)
    if not _hold(feasibility):
        causes = [condition.cause for condition in feasibility.values() if condition.cause]
        return Certificate(INFEASIBLE, " ".join(causes), feasibility)
    if not np.isfinite(trajectory.cost):
        return Certificate(
            INFEASIBLE, "The terminal cost is not finite where the trajectory ends.", feasibility
        )
    if not trajectory.confirmed:
        return Certificate(INCONCLUSIVE, _UNCONFIRMED, feasibility)
    if obstacle := _obstacle(trajectory, tolerance):
        return Certificate(
            INCONCLUSIVE,
            f"The candidate is feasible, but Theorem 1 needs smooth functions, and {obstacle}.",
            feasibility,
        )
    fit = MultiplierFit(trajectory, tolerance)
    certificate = (
        _with_supplied(fit, supplied, tolerance) if supplied else _with_recovered(fit, tolerance)
    )
    certificate = replace(certificate, conditions=feasibility | certificate.conditions)
    if certificate.multipliers and not np.isfinite(certificate.multipliers.p).all():
        return Certificate(
            INCONCLUSIVE, "The candidate is feasible, but its costates overflow.", feasibility
        )
    only_times = certificate.failing and certificate.failing <= {"final_time", "sampling_times"}
    if only_times and (kink := find_free_time_kink(trajectory, tolerance)):
        cause = f"The other conditions hold, but {kink}. The cost has no derivative in that time."
        return replace(certificate, verdict=INCONCLUSIVE, cause=cause)
    return (
        classify_extremal(certificate, fit, tolerance)
        if certificate.verdict == EXTREMAL
        else certificate
    )


def _obstacle(trajectory: CandidateTrajectory, tolerance: float) -> str | None:
    if hidden := trajectory.model.equations.hidden_parts():
        return f"{hidden[0]} cannot be seen into, so it may hide a kink. Write it as a formula"
    if kink := find_kink(trajectory, tolerance):
        return kink
    slopes = np.concatenate([trajectory.jacobian, trajectory.evaluation.row_jacobian], axis=1)
    regular = np.isfinite(slopes).all(axis=(1, 2))
    if not regular.all():
        k = int(np.argmin(regular))
        return f"a derivative is not finite on interval {k} (t = {trajectory.times[k]:.6g})"
    ends = trajectory.ends
    if not (np.isfinite(ends.phi_gradient).all() and np.isfinite(ends.g_jacobian).all()):
        return "a derivative of the terminal cost or of the boundary condition is not finite"
    return None


def _measured(
    multipliers: PmpMultipliers, tolerance: float, psi: Array | None = None
) -> Certificate:
    multipliers = multipliers.without_noise(tolerance, negligible=tolerance)
    found = {
        "adjoint": theorem.adjoint(multipliers, tolerance),
        "averaged_gradient": theorem.averaged_gradient(multipliers, tolerance),
        "transversality": theorem.transversality(multipliers, tolerance, psi),
    }
    if multipliers.trajectory.model.free_sampling:
        found["sampling_times"] = theorem.sampling_times(multipliers, tolerance)
    if multipliers.trajectory.schedule.free:
        found["final_time"] = theorem.final_time(multipliers, tolerance)
    if not _hold(found):
        worst = max(found.values(), key=lambda condition: condition.residual)
        return Certificate(NOT_EXTREMAL, worst.cause, found, multipliers)
    if multipliers.p0:
        return Certificate(EXTREMAL, "Theorem 1 holds with p0 = -1.", found, multipliers)
    cause = "Theorem 1 holds with p0 = 0, which says nothing about the cost."
    return Certificate(ABNORMAL, cause, found, multipliers)


def _with_recovered(fit: MultiplierFit, tolerance: float) -> Certificate:
    trajectory, multipliers = fit.trajectory, fit.fit_normal()
    plain = _measured(multipliers, tolerance)
    if plain.verdict == EXTREMAL:
        return plain
    reweighted = _measured(
        MultiplierFit(trajectory, tolerance, like=multipliers).fit_normal(), tolerance
    )
    if reweighted.verdict == EXTREMAL:
        return reweighted
    quiet = _measured(multipliers.without_noise(tolerance, negligible=1.0), tolerance)
    if quiet.verdict == EXTREMAL:
        return quiet
    best = min(plain, reweighted, key=lambda certificate: certificate.worst_residual)
    for abnormal in degeneracy.abnormal_multipliers(fit, tolerance):
        size = np.abs(abnormal.p[:, : trajectory.model.n]).max() or 1.0
        found = _measured(abnormal.multiply(1 / size), tolerance)
        if found.verdict == ABNORMAL:
            return replace(found, cause=f"No multiplier with p0 = -1 fits. {found.cause}")
    if degeneracy.loses_rank_here(trajectory, tolerance):
        return replace(best, verdict=INCONCLUSIVE, cause=_RANK_LOST)
    found = best
    if fit.may_hide_multipliers:
        found = _measured(
            MultiplierFit(trajectory, tolerance, redundant=UNDAMPED).fit_normal(), tolerance
        )
    if found.verdict == EXTREMAL and found.multipliers:
        # Huge multipliers are sound where their terms are not huge, as when a state has decayed.
        cancelled = found.multipliers.cancellation
        if cancelled <= 1:
            return found
        if cancelled < NOISE_FIT:
            return replace(best, verdict=INCONCLUSIVE, cause=_NEARLY_REDUNDANT)
    return _blamed(trajectory, best, tolerance)


def _blamed(trajectory: CandidateTrajectory, best: Certificate, tolerance: float) -> Certificate:
    """Least squares spreads a misfit over all conditions. Trace it to its source."""
    suspects = ["final_time", "sampling_times"]
    # With very few controls, free costates at the ends could explain anything.
    if trajectory.u.size > 2 * trajectory.model.n:
        suspects.append("transversality")
    for name in suspects:
        if name in best.failing:
            found = _measured(
                MultiplierFit(trajectory, tolerance, weights={name: FAINT}).fit_normal(), tolerance
            )
            if found.failing <= {name}:
                return found
    return best


def _with_supplied(
    fit: MultiplierFit, supplied: SuppliedMultipliers, tolerance: float
) -> Certificate:
    def measured(choice: SuppliedMultipliers) -> Certificate:
        multipliers, psi = choice.complete(fit.trajectory, tolerance)
        return _measured(multipliers, tolerance, psi)

    certificate = measured(supplied)
    if certificate.verdict != NOT_EXTREMAL and supplied.p0 <= 0:
        return replace(certificate, notes=["The multipliers checked are those supplied."])
    for signs, words in _FLIPS.items():
        if (other := supplied.with_signs(*signs)).p0 <= 0 and measured(
            other
        ).verdict != NOT_EXTREMAL:
            cause = (
                f"The supplied multipliers have a flipped sign: {words}. Here H = <p, f> + p0 f0 "
                "with p0 <= 0; with that sign changed, Theorem 1 holds."
            )
            return replace(certificate, verdict=NOT_EXTREMAL, cause=cause)
    others = _with_recovered(fit, tolerance).verdict == EXTREMAL
    cause = "p0 must not be positive." if supplied.p0 > 0 else certificate.cause
    note = "Other multipliers do fit these controls." if others else "No others fit with p0 = -1."
    return replace(
        certificate, verdict=NOT_EXTREMAL, cause=f"The supplied multipliers fail. {cause} {note}"
    )


def _hold(conditions: dict[str, Condition]) -> bool:
    return all(condition.holds for condition in conditions.values())


def classify_extremal(
    certificate: Certificate, fit: MultiplierFit, tolerance: float
) -> Certificate:
    """Make sure that small residuals mean what they seem to, and classify the extremal."""
    multipliers, conditions = certificate.multipliers, dict(certificate.conditions)
    assert multipliers
    trajectory = multipliers.trajectory
    for name, worth in theorem.cost_of_violations(multipliers).items():
        cause = (
            f"The miss in the {name} condition is small beside the states, but it is worth "
            f"{worth * trajectory.scales.cost:.3g} of cost."
        )
        conditions[name] = Condition(
            max(worth, conditions[name].residual), tolerance, conditions[name].interval, cause
        )
        if not conditions[name].holds:
            return replace(certificate, verdict=INFEASIBLE, cause=cause, conditions=conditions)
    variation = SecondVariation(multipliers, tolerance)
    spare = degeneracy.null_multipliers(fit, multipliers, tolerance)
    unique = not spare and not degeneracy.has_dependent_contacts(fit, multipliers, tolerance)
    certificate = replace(
        certificate,
        conditions=conditions,
        multipliers_unique=unique,
        predicted_decrease=variation.predicted_decrease,
    )
    descent, optimality = None, UNKNOWN
    if is_convex(trajectory.model.equations):
        optimality = GLOBAL
    elif not rests_on_switch(trajectory, tolerance):
        if variation.is_minimum():
            optimality = UNKNOWN if _may_add_interval(trajectory, tolerance) else LOCAL
        elif descent := variation.find_negative_curvature(spare):
            is_sure = degeneracy.tangents_are_feasible(fit, tolerance)
            direction = np.hstack([descent[0][:-1], descent[1]])
            if is_sure and not has_grazing_contact(trajectory, tolerance, direction):
                optimality = SADDLE
    cause = f"{certificate.cause} {_OPTIMALITY[optimality]}"
    certificate = replace(certificate, cause=cause, optimality=optimality)
    if optimality == SADDLE:
        return replace(certificate, descent=descent)
    # A tighter tolerance must still count each face that bears a force as touched.
    distances = np.append(trajectory.face_distances, trajectory.end_distances)
    needs = max(certificate.worst_residual, distances[variation.has_multiplier].max(initial=0))
    certificate = replace(certificate, step=_step(variation), least_tolerance=needs)
    return check_forward_error(certificate, variation, tolerance)


def _step(variation: SecondVariation) -> Distance:
    model = variation.multipliers.trajectory.model
    moves = np.abs(variation.control_changes[:, : model.m])
    k, j = worst_entry(moves)
    return Distance(float(moves[k, j]), k, -model.equations.sign * variation.cost_change + 0.0)


def _may_add_interval(trajectory: CandidateTrajectory, tolerance: float) -> bool:
    """Whether a slightly later final time brings one more control, which the test did not vary."""
    grid, end = trajectory.model.equations.grid, trajectory.times[-1] * (1 + tolerance)
    return bool(grid.free and end < grid.span[1] and grid.intervals_until(end) > len(trajectory.u))


def check_forward_error(
    certificate: Certificate, variation: SecondVariation, tolerance: float
) -> Certificate:
    """The finding of an extremal, unless the exact one has clearly other controls."""
    trajectory = variation.multipliers.trajectory
    m, change = trajectory.model.m, variation.predicted_decrease * trajectory.scales.cost_nominal
    needed = min(variation.control_step / HIDDEN, tolerance_that_hides(trajectory, change))
    if needed > tolerance:
        return amplified_in_cost(certificate, change)
    moves = variation.control_changes[:, :m]
    ranges = control_ranges(trajectory.u[:, :m] + moves, trajectory.control_nominal[:m])
    errors = np.abs(moves) / ranges
    if UNDERSTATED * max_norm(errors) > FAR * tolerance:
        if extremal := nearest_extremal(trajectory.model, [make_seed(variation.multipliers)]):
            errors = extremal.errors(trajectory.u)
            errors, ranges = errors * extremal.isolated[: len(errors)], extremal.ranges
            certificate = replace(
                certificate, step=extremal.distance(trajectory.u, trajectory.cost)
            )
        elif not variation.is_minimum():  # The step then means nothing.
            errors, certificate = 0 * errors, replace(certificate, step=None)
    if max_norm(errors) <= FAR * tolerance:
        return replace(
            certificate,
            least_tolerance=max(certificate.least_tolerance, needed, max_norm(errors) / FAR),
        )
    k, j = worst_entry(errors)
    name = trajectory.model.equations.controls[j]
    where = describe_interval(trajectory, k)
    return _amplified(certificate, f"{name} is {errors[k, j] * ranges[j]:.3g} away {where}")


def tolerance_that_hides(trajectory: CandidateTrajectory, change: float) -> float:
    """The least tolerance whose residuals can account for this change of the cost."""
    excess = change - 10 * EPSILON * trajectory.scales.cost_nominal
    return float(np.divide(excess, HIDDEN * trajectory.cost_sensitivity)) if excess > 0 else 0.0


def amplified_in_cost(certificate: Certificate, change: float) -> Certificate:
    return _amplified(
        certificate, f"the controls are others, and the cost is about {change:.3g} away"
    )


def _amplified(certificate: Certificate, difference: str) -> Certificate:
    cause = (
        "Each condition holds to the tolerance, but this problem amplifies residuals: in the "
        f"exact extremal, {difference}."
    )
    return replace(
        certificate, verdict=INCONCLUSIVE, cause=cause, optimality=UNKNOWN, multipliers_unique=None
    )
