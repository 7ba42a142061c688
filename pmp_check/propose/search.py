"""The `Proposer` that `certify` asks for contacts, multipliers and a direction of descent.

It also adds to a certificate what only a search can tell: whether the multipliers are unique, and
why none fit. That may change the wording of a failure, or make it inconclusive, but passes nothing.

Theorem 1 is the sampled-data maximum principle. Its multipliers are the costates p, the weight
p0 <= 0 of the cost, and ψ for the boundary condition g(q(0), q(t_f)) ∈ S.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from transcribe.numerics import Array, max_norm
from transcribe.staged.exchange import exchange_points
from transcribe.staged.points import NO_POINTS, ConstraintPoints

from ..certify.conditions import check_multipliers
from ..certify.forward_error import Step
from ..certify.multipliers import PmpMultipliers
from ..certify.second_order import HESSIAN_RTOL, SecondVariation
from ..certify.trajectory import CandidateTrajectory
from ..certify.verdict import Certificate, Proposal, certify
from ..report import ABNORMAL, EXTREMAL, INCONCLUSIVE, NOT_EXTREMAL
from . import degeneracy
from .blame import blame_active_constraint, blame_free_time
from .descent import find_descents
from .fit import MultiplierFit
from .step import solve_step
from .supplied import SuppliedMultipliers

# The multipliers of a step are of order 1, unless its constraints nearly depend on each other.
MAX_DUAL = 10.0
# With this weight in a fit, a condition only decides what the others leave open.
SUSPECT_CONDITION_WEIGHT = 1e-6

_NOT_SUBMERSIVE = (
    "No multiplier fits, but g loses rank at these ends, where Theorem 1 does not promise "
    "transversality. Restate the boundary condition, as in x == 0 for x^2 == 0."
)
# Factors on the supplied (costates, p0, ψ) that undo another sign convention, with what to say.
_SIGN_FLIPS = {
    (-1, 1, -1): "the costates have the opposite sign",
    (-1, 1, 1): "the costates have the opposite sign",
    (1, -1, 1): "p0 has the opposite sign",
    (-1, -1, -1): "the costates and p0 have the opposite sign",
    (1, 1, -1): "psi has the opposite sign",
}


def search_and_certify(
    trajectory: CandidateTrajectory, supplied: SuppliedMultipliers | None = None
) -> Certificate:
    """Return the certificate of a trajectory, with the `supplied` multipliers or the best found."""
    search = Search(supplied)
    return search.explain(certify(trajectory, search))


def with_contacts(trajectory: CandidateTrajectory) -> CandidateTrajectory:
    """Return the trajectory with the constraint points that the solver's search gives it."""
    evaluation = exchange_points(trajectory.evaluation, trajectory.sizes)
    if not evaluation.staged.points:
        return trajectory
    fraction = evaluation.at_points.fraction
    return trajectory.with_points(replace(evaluation.staged.points, fraction=fraction))


class Search:
    """The proposals for one trajectory. The multipliers are the `supplied` ones, if any are."""

    fit: MultiplierFit
    multipliers: PmpMultipliers

    def __init__(self, supplied: SuppliedMultipliers | None) -> None:
        self.supplied = supplied

    def find_contacts(self, trajectory: CandidateTrajectory) -> ConstraintPoints:
        """Return the solver's points inside the intervals, where a path constraint may bind."""
        constraints = trajectory.model.constraints
        if not constraints.path_size or not constraints.may_peak_inside.any():
            return NO_POINTS
        points = with_contacts(trajectory).staged.points
        points = points[points.is_interior & (points.constraint < constraints.path_size)]
        if not (self.supplied and self.supplied.contacts):
            return points
        return ConstraintPoints.concatenate(points, self.supplied.points_at_contacts(trajectory))

    def find_multipliers(self, trajectory: CandidateTrajectory) -> Proposal:
        """Return the supplied multipliers, completed, or else the best that are found."""
        self.fit = MultiplierFit(trajectory)
        if self.supplied:
            multipliers, psi = self.supplied.complete(trajectory)
            proposal = Proposal(
                multipliers, solve_step(multipliers) if multipliers.p0 else None, psi
            )
        else:
            proposal = self._recover_multipliers()
        self.multipliers = proposal.multipliers
        return proposal

    def _recover_multipliers(self) -> Proposal:
        """Return the first of these that satisfies Theorem 1, or else those that show best why not.

        1. The least-squares fit, with p0 = -1.
        2. Abnormal multipliers, with p0 = 0.
        3. Those of the SQP step, whose scaling resolves what the fit takes for rounding.
        """
        trajectory = self.fit.trajectory
        fitted = self.fit.fit_normal().with_complementarity()
        failing = _failing(fitted)
        if not failing:
            return Proposal(fitted, solve_step(fitted))
        for ray in degeneracy.abnormal_multipliers(self.fit):
            abnormal = ray.multiply(1 / (np.abs(ray.p[:, : trajectory.model.n]).max() or 1.0))
            if not _failing(abnormal):
                return Proposal(abnormal)
        step = solve_step(fitted)
        # Huge multipliers that cancel would only widen the scales of the residuals.
        is_short = step and max_norm(step.variables) <= trajectory.tolerance
        if step and (is_short or max_norm(step.duals) <= MAX_DUAL):
            stepped = step.multipliers().with_complementarity()
            if not _failing(stepped) or 10 * _worst_residual(stepped) < _worst_residual(fitted):
                return Proposal(stepped, solve_step(stepped))

        # Least squares spreads the error of one condition over all. So each suspect is in turn
        # given almost no weight. If all the others then hold, that one is the source.
        suspects = ["final_time", "sampling_times"]
        # With very few controls, free costates at the ends could explain anything.
        if trajectory.u.size > 2 * trajectory.model.n:
            suspects.append("transversality")
        for name in (name for name in suspects if name in failing):
            refitted = MultiplierFit(trajectory, {name: SUSPECT_CONDITION_WEIGHT}).fit_normal()
            if _failing(refitted) <= {name}:
                return Proposal(refitted, solve_step(refitted))
        return Proposal(fitted, step)

    def find_step(self, multipliers: PmpMultipliers) -> Step | None:
        """Return the SQP step from the trajectory of these multipliers, or None."""
        return solve_step(multipliers)

    @cached_property
    def _null_multipliers(self) -> list[PmpMultipliers]:
        """The directions in which the multipliers can move, and still satisfy Theorem 1."""
        return degeneracy.null_multipliers(self.fit, self.multipliers)

    def find_descent(self, variation: SecondVariation) -> Array | None:
        """Return a variation along which the cost curves down, or None.

        It must do so for every valid choice of multipliers, and feasible controls must follow it.
        """

        def curvature(multipliers: PmpMultipliers, direction: Array) -> float:
            """Return δᵀWδ for the Hessian W with these multipliers."""
            return float(
                direction @ multipliers.scaled_hessian.multiply(variation.layout, direction)
            )

        for direction in find_descents(variation):
            negligible = -HESSIAN_RTOL * curvature(variation.multipliers, direction)
            if all(abs(curvature(null, direction)) < negligible for null in self._null_multipliers):
                return direction if degeneracy.tangents_are_feasible(self.fit) else None
        return None

    def explain(self, certificate: Certificate) -> Certificate:
        """Return the certificate with what the search adds to it."""
        if not certificate.multipliers:
            return certificate
        if certificate.verdict == EXTREMAL:
            is_ambiguous = self._null_multipliers or degeneracy.has_dependent_contacts(
                self.fit, self.multipliers
            )
            certificate = replace(certificate, multipliers_unique=not is_ambiguous)
        elif blamed := blame_active_constraint(certificate) or blame_free_time(certificate):
            return blamed
        if self.supplied:
            if certificate.verdict == NOT_EXTREMAL:
                return replace(certificate, cause=self._explain_supplied(certificate.cause))
            return replace(certificate, notes=["The multipliers checked are those supplied."])
        if certificate.verdict == ABNORMAL:
            return replace(
                certificate, cause=f"No multiplier with p0 = -1 fits. {certificate.cause}"
            )
        if certificate.verdict == NOT_EXTREMAL and degeneracy.loses_rank_here(self.fit.trajectory):
            return replace(certificate, verdict=INCONCLUSIVE, cause=_NOT_SUBMERSIVE)
        return certificate

    def _explain_supplied(self, cause: str) -> str:
        """Say whether a change of sign corrects the supplied multipliers, or others fit."""
        assert self.supplied
        for signs, words in _SIGN_FLIPS.items():
            flipped = self.supplied.with_signs(*signs)
            if flipped.p0 <= 0 and not _failing(*flipped.complete(self.fit.trajectory)):
                return (
                    f"The supplied multipliers have a flipped sign: {words}. Here "
                    "H = <p, f> + p0 f0 with p0 <= 0; with that sign changed, Theorem 1 holds."
                )
        others = self._recover_multipliers().multipliers
        if others.p0 and not _failing(others):
            return (
                f"The supplied multipliers fail. {cause} Other multipliers do fit these controls."
            )
        return f"The supplied multipliers fail. {cause} No others fit with p0 = -1."


def _failing(multipliers: PmpMultipliers, psi: Array | None = None) -> set[str]:
    """Return the names of the conditions that fail with these multipliers, and a user's ψ."""
    conditions = check_multipliers(multipliers.with_complementarity(), psi)
    return {name for name, condition in conditions.items() if not condition.holds}


def _worst_residual(multipliers: PmpMultipliers) -> float:
    """Return the largest residual of the conditions that involve multipliers."""
    return max(condition.residual for condition in check_multipliers(multipliers).values())
