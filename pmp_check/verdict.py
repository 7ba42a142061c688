"""From a complete trajectory to a verdict, with its evidence.

Theorem 1 is the sampled-data maximum principle of Bourdin and Trélat (docs/mathematics.md). Its
multipliers are the costates p, the weight p0 <= 0 of the cost, and ψ for the boundary condition
g(q(0), q(t_f)) ∈ S. An extremal is a trajectory that satisfies it, and is normal if p0 = -1.

`certify` goes through these steps, and stops at the first that fails:

1. The trajectory is feasible, and its cost is finite.
2. A second, independent integrator confirms the integration.
3. The problem's functions are C¹ along it, as Theorem 1 assumes.
4. Some multipliers, fitted or supplied, satisfy the conditions of Theorem 1.
5. The small violations that remain, priced by their multipliers, are worth a negligible cost.
6. Convexity or the second-order test tells what kind of extremal it is.
7. The exact extremal is near. Residuals are a backward error, and certify nothing where an
   ill-conditioned problem turns them into a large forward error.

`pmp_check.propose` only suggests multipliers. Each choice is measured by `pmp_check.certify`.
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
    is_pass,
)

# The dual regularisation of the last fit that is tried. It is so weak that the fit may use huge
# multipliers, which the integration's error could explain.
WEAK_FIT_REGULARISATION = 1e-13
# If the terms of ∂H/∂u then exceed their scale this many times, the fit has fitted only that error.
MAX_CANCELLATION = 1e6
# With this weight in a fit, a condition only decides what the others leave open.
SUSPECT_CONDITION_WEIGHT = 1e-6

# Residuals within the tolerance should leave the controls and the cost within about the tolerance
# of the exact extremal's. Where both are this many times further off, they certify nothing.
MAX_COST_AMPLIFICATION = 10.0
# Nor do they where a control is this many tolerances of its range away, whatever that costs.
MAX_CONTROL_AMPLIFICATION = 1e3
# A Newton step that is shortened at a bound, or regularised, may be this many times too short.
NEWTON_STEP_SAFETY_FACTOR = 10.0

_NOT_SUBMERSIVE = (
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
# Factors on the supplied (costates, p0, ψ) that undo another sign convention, with what to say.
_SIGN_FLIPS = {
    (-1, 1, -1): "the costates have the opposite sign",
    (-1, 1, 1): "the costates have the opposite sign",
    (1, -1, 1): "p0 has the opposite sign",
    (-1, -1, -1): "the costates and p0 have the opposite sign",
    (1, 1, -1): "psi has the opposite sign",
}
_OPTIMALITY_SENTENCES = {
    GLOBAL: "The problem is convex, so this is a global optimum.",
    LOCAL: "The second-order test shows a strict local optimum; a better one may lie elsewhere.",
    SADDLE: "But it is a saddle, not an optimum: the cost improves along a feasible direction.",
    UNKNOWN: "The second-order test is degenerate here, so it may or may not be an optimum.",
}


@dataclass(frozen=True, eq=False)
class Certificate:
    """A verdict with its evidence, from which a `Report` is made.

    Attributes:
        verdict: EXTREMAL, ABNORMAL, NOT_EXTREMAL, INFEASIBLE or INCONCLUSIVE.
        cause: the reason for it, in words.
        conditions: those that were checked, by their names in a report.
        multipliers: those that were measured, or None if the check did not get that far.
        notes: remarks for the report.

    The other attributes mean something only for an extremal:
        optimality: GLOBAL, LOCAL, SADDLE or UNKNOWN.
        multipliers_unique: whether no others fit, or None if that is not known.
        predicted_decrease: by how much a Newton step would move the cost, in nominal costs.
        step: the estimated distance to the exact extremal, or None if there is none to believe.
        least_tolerance: an estimate of the tightest tolerance at which the candidate would pass.
        descent: for a saddle, changes of x (K+1, nx) and u (K, nu) that lower the cost.
    """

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
        """Whether the candidate is a normal extremal that was not shown to be a saddle."""
        return is_pass(self.verdict, self.optimality)

    @property
    def worst_residual(self) -> float:
        return max(condition.residual for condition in self.conditions.values())

    @property
    def failing(self) -> set[str]:
        """The names of the conditions that do not hold."""
        return {name for name, condition in self.conditions.items() if not condition.holds}


def certify(
    trajectory: CandidateTrajectory, tolerance: float, supplied: SuppliedMultipliers | None = None
) -> Certificate:
    """Check the maximum principle (Theorem 1) on a trajectory, by the steps of the module.

    A condition holds if its scaled residual is at most `tolerance`. The multipliers are the
    `supplied` ones, or else they are fitted. Only a normal extremal goes on to step 5. The verdict
    is INCONCLUSIVE if step 2, 3 or 7 fails, or if step 4 cannot decide: as when the costates
    overflow, or when only the conditions on free times fail and the cost has a kink in such a time.
    """
    feasibility = check_feasibility(trajectory, tolerance)
    if not _all_hold(feasibility):
        causes = [condition.cause for condition in feasibility.values() if condition.cause]
        return Certificate(INFEASIBLE, " ".join(causes), feasibility)
    if not np.isfinite(trajectory.cost):
        cause = "The terminal cost is not finite where the trajectory ends."
        return Certificate(INFEASIBLE, cause, feasibility)
    if not trajectory.confirmed:
        return Certificate(INCONCLUSIVE, _UNCONFIRMED, feasibility)
    if reason := _find_nonsmoothness(trajectory, tolerance):
        cause = f"The candidate is feasible, but Theorem 1 needs smooth functions, and {reason}."
        return Certificate(INCONCLUSIVE, cause, feasibility)

    fit = MultiplierFit(trajectory, tolerance)
    if supplied:
        certificate = _check_supplied_multipliers(fit, supplied, tolerance)
    else:
        certificate = _recover_multipliers(fit, tolerance)
    certificate = replace(certificate, conditions=feasibility | certificate.conditions)
    if certificate.multipliers and not np.isfinite(certificate.multipliers.p).all():
        cause = "The candidate is feasible, but its costates overflow."
        return Certificate(INCONCLUSIVE, cause, feasibility)
    failing = certificate.failing
    only_times_fail = failing and failing <= {"final_time", "sampling_times"}
    if only_times_fail and (kink := find_free_time_kink(trajectory, tolerance)):
        cause = f"The other conditions hold, but {kink}. The cost has no derivative in that time."
        return replace(certificate, verdict=INCONCLUSIVE, cause=cause)
    if certificate.verdict != EXTREMAL:
        return certificate
    return classify_or_withdraw(certificate, fit, tolerance)


def _all_hold(conditions: dict[str, Condition]) -> bool:
    """Return whether every residual is within its tolerance."""
    return all(condition.holds for condition in conditions.values())


def _find_nonsmoothness(trajectory: CandidateTrajectory, tolerance: float) -> str | None:
    """Return a clause that says why the functions may not be C¹ along the trajectory, or None.

    The reasons are a call of a function whose formula the checker cannot see, a kink or a jump, and
    a derivative that is not finite.
    """
    if opaque := trajectory.model.equations.describe_opaque_calls():
        return f"{opaque[0]} is opaque to the checker, so it may hide a kink. Write it as a formula"
    if kink := find_kink(trajectory, tolerance):
        return kink
    jacobians = np.concatenate([trajectory.jacobian, trajectory.evaluation.row_jacobian], axis=1)
    is_finite = np.isfinite(jacobians).all(axis=(1, 2))
    if not is_finite.all():
        k = int(np.argmin(is_finite))
        return f"a derivative is not finite on interval {k} (t = {trajectory.times[k]:.6g})"
    ends = trajectory.ends
    if not (np.isfinite(ends.phi_gradient).all() and np.isfinite(ends.g_jacobian).all()):
        return "a derivative of the terminal cost or of the boundary condition is not finite"
    return None


# The first-order conditions.


def _check_multipliers(
    multipliers: PmpMultipliers, tolerance: float, psi: Array | None = None
) -> Certificate:
    """Measure one choice of multipliers against those conditions of Theorem 1 that involve them.

    If all hold, the verdict is EXTREMAL, or ABNORMAL where p0 = 0. Otherwise it is NOT_EXTREMAL.
    Costates that are only noise are set to zero first. `psi` is a ψ that the user supplied, if any.
    """
    multipliers = multipliers.zero_noisy_costates(tolerance, max_fraction=tolerance)
    conditions = {
        "adjoint": theorem.adjoint(multipliers, tolerance),
        "averaged_gradient": theorem.averaged_gradient(multipliers, tolerance),
        "transversality": theorem.transversality(multipliers, tolerance, psi),
    }
    if multipliers.trajectory.model.free_sampling:
        conditions["sampling_times"] = theorem.sampling_times(multipliers, tolerance)
    if multipliers.trajectory.schedule.has_free_final_time:
        conditions["final_time"] = theorem.final_time(multipliers, tolerance)
    if not _all_hold(conditions):
        worst = max(conditions.values(), key=lambda condition: condition.residual)
        return Certificate(NOT_EXTREMAL, worst.cause, conditions, multipliers)
    if multipliers.p0:
        return Certificate(EXTREMAL, "Theorem 1 holds with p0 = -1.", conditions, multipliers)
    cause = "Theorem 1 holds with p0 = 0, which says nothing about the cost."
    return Certificate(ABNORMAL, cause, conditions, multipliers)


def _recover_multipliers(fit: MultiplierFit, tolerance: float) -> Certificate:
    """Search for multipliers that satisfy Theorem 1, and return the first certificate that holds.

    These are tried in turn:

    1. The least-squares `fit`, with p0 = -1.
    2. A second fit, with each condition weighted by its scale under the first.
    3. The first fit, with zero for each costate that fails its adjoint equation or transversality.
    4. Abnormal multipliers, with p0 = 0.
    5. A fit with almost no regularisation, for end conditions that are nearly redundant.

    The verdict is INCONCLUSIVE if 1 to 4 fail and g loses rank at these ends, or if 5 holds only
    because huge terms cancel (by less than MAX_CANCELLATION). After any other failure,
    `_isolate_failing_condition` gives the result, which is NOT_EXTREMAL unless its own fit holds.
    """
    trajectory = fit.trajectory
    multipliers = fit.fit_normal()
    first = _check_multipliers(multipliers, tolerance)
    if first.verdict == EXTREMAL:
        return first
    reweighted_fit = MultiplierFit(trajectory, tolerance, reference=multipliers)
    reweighted = _check_multipliers(reweighted_fit.fit_normal(), tolerance)
    if reweighted.verdict == EXTREMAL:
        return reweighted
    zeroed = _check_multipliers(
        multipliers.zero_noisy_costates(tolerance, max_fraction=1.0), tolerance
    )
    if zeroed.verdict == EXTREMAL:
        return zeroed
    for ray in degeneracy.abnormal_multipliers(fit, tolerance):
        largest = np.abs(ray.p[:, : trajectory.model.n]).max() or 1.0
        abnormal = _check_multipliers(ray.multiply(1 / largest), tolerance)
        if abnormal.verdict == ABNORMAL:
            return replace(abnormal, cause=f"No multiplier with p0 = -1 fits. {abnormal.cause}")
    best = min(first, reweighted, key=lambda certificate: certificate.worst_residual)
    if degeneracy.loses_rank_here(trajectory, tolerance):
        return replace(best, verdict=INCONCLUSIVE, cause=_NOT_SUBMERSIVE)
    if fit.may_hide_multipliers:
        weak_fit = MultiplierFit(
            trajectory, tolerance, redundancy_threshold=WEAK_FIT_REGULARISATION
        )
        unregularised = _check_multipliers(weak_fit.fit_normal(), tolerance)
        if unregularised.verdict == EXTREMAL and unregularised.multipliers:
            # Huge multipliers are sound if their terms are not huge, as when a state has decayed.
            cancellation = unregularised.multipliers.cancellation
            if cancellation <= 1:
                return unregularised
            if cancellation < MAX_CANCELLATION:
                return replace(best, verdict=INCONCLUSIVE, cause=_NEARLY_REDUNDANT)
    return _isolate_failing_condition(trajectory, best, tolerance)


def _isolate_failing_condition(
    trajectory: CandidateTrajectory, best: Certificate, tolerance: float
) -> Certificate:
    """Return a certificate in which at most one condition fails, or else the `best` one so far.

    This lets the report blame the right condition, since least squares spreads the error of one
    over all of them. Each failing condition on a free time, and then transversality, is in turn
    given almost no weight in a new fit. If all the others then hold, that one is the source.
    """
    suspects = ["final_time", "sampling_times"]
    # With very few controls, free costates at the ends could explain anything.
    if trajectory.u.size > 2 * trajectory.model.n:
        suspects.append("transversality")
    for name in suspects:
        if name in best.failing:
            fit = MultiplierFit(trajectory, tolerance, weights={name: SUSPECT_CONDITION_WEIGHT})
            certificate = _check_multipliers(fit.fit_normal(), tolerance)
            if certificate.failing <= {name}:
                return certificate
    return best


def _check_supplied_multipliers(
    fit: MultiplierFit, supplied: SuppliedMultipliers, tolerance: float
) -> Certificate:
    """Measure the user's multipliers against Theorem 1.

    If they fail, or p0 > 0, the verdict is NOT_EXTREMAL even if the controls are optimal. The cause
    then says whether a change of sign corrects the multipliers, or else whether `fit` finds others.
    """

    def check(choice: SuppliedMultipliers) -> Certificate:
        """Fill in the multipliers that a user does not give, and measure them all."""
        multipliers, psi = choice.complete(fit.trajectory, tolerance)
        return _check_multipliers(multipliers, tolerance, psi)

    certificate = check(supplied)
    if certificate.verdict != NOT_EXTREMAL and supplied.p0 <= 0:
        return replace(certificate, notes=["The multipliers checked are those supplied."])
    for signs, words in _SIGN_FLIPS.items():
        flipped = supplied.with_signs(*signs)
        if flipped.p0 <= 0 and check(flipped).verdict != NOT_EXTREMAL:
            cause = (
                f"The supplied multipliers have a flipped sign: {words}. Here H = <p, f> + p0 f0 "
                "with p0 <= 0; with that sign changed, Theorem 1 holds."
            )
            return replace(certificate, verdict=NOT_EXTREMAL, cause=cause)
    reason = "p0 must not be positive." if supplied.p0 > 0 else certificate.cause
    if _recover_multipliers(fit, tolerance).verdict == EXTREMAL:
        others = "Other multipliers do fit these controls."
    else:
        others = "No others fit with p0 = -1."
    cause = f"The supplied multipliers fail. {reason} {others}"
    return replace(certificate, verdict=NOT_EXTREMAL, cause=cause)


# What kind of extremal it is.


def classify_or_withdraw(
    certificate: Certificate, fit: MultiplierFit, tolerance: float
) -> Certificate:
    """Complete an EXTREMAL certificate with its optimality, uniqueness and distance.

    The verdict may still be withdrawn: to INFEASIBLE if a small violation is worth too much cost,
    and to INCONCLUSIVE if the exact extremal is far away.
    """
    multipliers = certificate.multipliers
    assert multipliers
    trajectory = multipliers.trajectory
    certificate = _check_cost_of_violations(certificate, multipliers, tolerance)
    if certificate.verdict == INFEASIBLE:
        return certificate
    variation = SecondVariation(multipliers, tolerance)
    null_multipliers = degeneracy.null_multipliers(fit, multipliers, tolerance)
    is_ambiguous = null_multipliers or degeneracy.has_dependent_contacts(
        fit, multipliers, tolerance
    )
    optimality, descent = _test_optimality(variation, fit, null_multipliers, tolerance)
    certificate = replace(
        certificate,
        cause=f"{certificate.cause} {_OPTIMALITY_SENTENCES[optimality]}",
        optimality=optimality,
        multipliers_unique=not is_ambiguous,
        predicted_decrease=variation.predicted_decrease,
        descent=descent,
    )
    if optimality == SADDLE:
        return certificate
    # A face (one-sided inequality) is active within the tolerance of its bound. So no tolerance
    # under the distance to a face that has a multiplier would pass.
    distances = np.append(trajectory.face_distances, trajectory.end_distances)
    furthest_face = distances[variation.has_multiplier].max(initial=0)
    certificate = replace(
        certificate,
        step=_newton_distance(variation),
        least_tolerance=max(certificate.worst_residual, furthest_face),
    )
    return check_forward_error(certificate, variation, tolerance)


def _check_cost_of_violations(
    certificate: Certificate, multipliers: PmpMultipliers, tolerance: float
) -> Certificate:
    """Return the certificate with feasibility residuals raised to what the violations are worth.

    A violation is worth multiplier × violation / the cost's scale, which replaces a smaller
    residual. The first residual that then exceeds the tolerance makes the verdict INFEASIBLE. The
    dynamics, the boundary condition and the constraints are priced; `control_set` never is.
    """
    conditions = dict(certificate.conditions)
    for name, relative_cost in theorem.cost_of_violations(multipliers).items():
        cause = (
            f"The violation of the {name} condition is small beside the states, but it is worth "
            f"{relative_cost * multipliers.trajectory.scales.cost:.3g} of cost."
        )
        residual = max(relative_cost, conditions[name].residual)
        conditions[name] = Condition(residual, tolerance, conditions[name].interval, cause)
        if not conditions[name].holds:
            return replace(certificate, verdict=INFEASIBLE, cause=cause, conditions=conditions)
    return replace(certificate, conditions=conditions)


def _test_optimality(
    variation: SecondVariation,
    fit: MultiplierFit,
    null_multipliers: list[PmpMultipliers],
    tolerance: float,
) -> tuple[str, tuple[Array, Array] | None]:
    """Return GLOBAL, LOCAL, SADDLE or UNKNOWN for a normal extremal, and a descent for a saddle.

    The descent is a change of x (K+1, nx) and u (K, nu) with negative curvature. It proves a saddle
    only if feasible controls follow it, and no path constraint that just grazes its bound adds a
    curvature that is not known. `null_multipliers` are the directions in which the multipliers are
    not unique. Resting where a second derivative may jump gives UNKNOWN, unless convexity decides.
    """
    trajectory = variation.multipliers.trajectory
    if is_convex(trajectory.model.equations):
        return GLOBAL, None
    if rests_on_switch(trajectory, tolerance):
        return UNKNOWN, None
    if variation.is_minimum():
        return (UNKNOWN if _may_add_interval(trajectory, tolerance) else LOCAL), None
    descent = variation.find_negative_curvature(null_multipliers)
    if not descent or not degeneracy.tangents_are_feasible(fit, tolerance):
        return UNKNOWN, None
    x_change, u_change = descent
    if has_grazing_contact(trajectory, tolerance, np.hstack([x_change[:-1], u_change])):
        return UNKNOWN, None
    return SADDLE, descent


def _may_add_interval(trajectory: CandidateTrajectory, tolerance: float) -> bool:
    """Return whether t_f is free to grow to t_f (1 + tolerance), and would then add an interval.

    That brings a new control, which the second-order test did not vary, so it proves no minimum.
    """
    grid = trajectory.model.equations.grid
    later = trajectory.times[-1] * (1 + tolerance)
    _, latest = grid.final_time_bounds
    return bool(
        grid.has_free_final_time
        and later < latest
        and grid.intervals_until(later) > len(trajectory.u)
    )


# How far the exact extremal is.


def check_forward_error(
    certificate: Certificate, variation: SecondVariation, tolerance: float
) -> Certificate:
    """Return an extremal's certificate, made INCONCLUSIVE if the exact extremal is far away.

    A Newton step estimates the differences from that extremal. It is far in either of two cases:

    1. A control differs by more than MAX_COST_AMPLIFICATION × tolerance × its nominal value, and
       the cost by more than `tolerance_for_cost_error` allows.
    2. A control differs by more than MAX_CONTROL_AMPLIFICATION × tolerance × its range. If the step
       comes near this limit, the extremal is solved for, and only its locally unique controls
       count. If that solve fails, the step decides, but only at a proved minimum.

    A certificate that stands has its `least_tolerance` raised to what these tests need.
    """
    trajectory = variation.multipliers.trajectory
    cost_error = variation.predicted_decrease * trajectory.scales.cost_nominal
    needed_for_cost = min(
        variation.control_step / MAX_COST_AMPLIFICATION,
        tolerance_for_cost_error(trajectory, cost_error),
    )
    if needed_for_cost > tolerance:
        return withdraw_for_cost_error(certificate, cost_error)

    m = trajectory.model.m
    changes = variation.control_changes[:, :m]
    ranges = control_ranges(trajectory.u[:, :m] + changes, trajectory.control_nominal[:m])
    errors = np.abs(changes) / ranges
    max_error = MAX_CONTROL_AMPLIFICATION * tolerance
    if NEWTON_STEP_SAFETY_FACTOR * max_norm(errors) > max_error:
        if extremal := nearest_extremal(trajectory.model, [make_seed(variation.multipliers)]):
            errors = extremal.errors(trajectory.u)
            errors = errors * extremal.isolated[: len(errors)]
            ranges = extremal.ranges
            distance = extremal.distance(trajectory.u, trajectory.cost)
            certificate = replace(certificate, step=distance)
        elif not variation.is_minimum():  # The Newton step then means nothing.
            errors = 0 * errors
            certificate = replace(certificate, step=None)
    if max_norm(errors) <= max_error:
        needed_for_controls = max_norm(errors) / MAX_CONTROL_AMPLIFICATION
        needed = max(certificate.least_tolerance, needed_for_cost, needed_for_controls)
        return replace(certificate, least_tolerance=needed)
    k, j = worst_entry(errors)
    name = trajectory.model.equations.controls[j]
    where = describe_interval(trajectory, k)
    return _withdraw(certificate, f"{name} is {errors[k, j] * ranges[j]:.3g} away {where}")


def _newton_distance(variation: SecondVariation) -> Distance:
    """Return the distance to the exact extremal as one Newton step estimates it.

    Its cost is the candidate's less the extremal's, with the sign of the user's own objective.
    """
    model = variation.multipliers.trajectory.model
    changes = np.abs(variation.control_changes[:, : model.m])
    k, j = worst_entry(changes)
    cost = -model.equations.sign * variation.cost_change + 0.0  # Adding 0.0 turns -0.0 into 0.0.
    return Distance(float(changes[k, j]), k, cost)


def tolerance_for_cost_error(trajectory: CandidateTrajectory, cost_error: float) -> float:
    """Return the least tolerance whose residuals could account for this error in the cost.

    It is (error - the cost's rounding) / (MAX_COST_AMPLIFICATION × `cost_sensitivity`), where the
    last is the cost's first-order change as each variable moves by its own magnitude. The result
    is 0 for an error that is within rounding or NaN, and else infinite if the cost has no gradient.
    """
    error = cost_error - 10 * EPSILON * trajectory.scales.cost_nominal
    if not error > 0:
        return 0.0
    return float(np.divide(error, MAX_COST_AMPLIFICATION * trajectory.cost_sensitivity))


def withdraw_for_cost_error(certificate: Certificate, cost_error: float) -> Certificate:
    """Return the certificate as INCONCLUSIVE, since the exact extremal's cost is this far away."""
    difference = f"the controls are different, and the cost is about {cost_error:.3g} away"
    return _withdraw(certificate, difference)


def _withdraw(certificate: Certificate, difference: str) -> Certificate:
    """Return the certificate as INCONCLUSIVE, although its residuals are within the tolerance.

    `difference` is a clause that says how the exact extremal differs from the candidate.
    """
    cause = (
        "Each condition holds to the tolerance, but this problem amplifies residuals: in the "
        f"exact extremal, {difference}."
    )
    return replace(
        certificate, verdict=INCONCLUSIVE, cause=cause, optimality=UNKNOWN, multipliers_unique=None
    )
