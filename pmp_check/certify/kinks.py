"""The verdict on a candidate of a problem with held kinks, on which it may rest.

A held kink, such as abs(u), has an argument that is constant over an interval. The argument is
split into a part for each linear piece (see `transcribe.staged.splitting`), and the rule of
`verdict` is applied to the smooth problem that results. Where the candidate rests on a knot, the
parts on both sides are open and on their bounds. The averaged-gradient inequality then holds for
both just if the cost rises to either side. docs/mathematics.md derives this.

Open parts may overlap, which no true control does. So a pass with two open parts is sound, but a
failure may not be. It is believed only once the overlap has been ruled out, by closing one part.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from transcribe.numerics import finite_or_zero, generic_direction, max_norm
from transcribe.staged.model import StagedModel, Trajectory
from transcribe.staged.splitting import OVERLAP_RTOL, Pieces, SplitModel

from ..report import EXTREMAL, GLOBAL, INCONCLUSIVE, INFEASIBLE, LOCAL, NOT_EXTREMAL, SADDLE
from .conditions import averaged_gradient, projected_gradient
from .convexity import is_convex
from .feasibility import describe_interval, worst_entry
from .trajectory import CandidateTrajectory
from .verdict import Certificate

# A piece is open within this many tolerances of the argument, in the sizes of its parts. That is
# more than one, so a part that counts as on its bound always has an open neighbour.
OPEN_TOLERANCES = 2
# The change of the controls, in their sizes, by which the split problem is compared with the
# user's.
PROBE_STEP = 1e-2
# The most smooth problems that are checked for one candidate.
MAX_BRANCHES = 32

_TOO_MANY_BRANCHES = (
    "The candidate rests on kinks that bend the wrong way, where constraints may keep it from "
    "leaving them. There are too many ways of leaving them to try."
)

Certifier = Callable[[CandidateTrajectory], Certificate]


class KinkCertificates(NamedTuple):
    """The `verdict`, and the certificate for the relaxed problem if that is convex."""

    verdict: Certificate
    relaxed: Certificate | None = None


def certify_with_kinks(
    trajectory: CandidateTrajectory, split: SplitModel, certify: Certifier
) -> KinkCertificates:
    """Return the verdict on a trajectory of the user's model. `certify` judges a smooth problem.

    Its multipliers may be those of a split model.
    """
    plain = certify(trajectory)
    is_relaxation_convex = is_convex(split.relaxed.equations)
    if plain.verdict == INFEASIBLE or (plain.verdict == EXTREMAL and not is_relaxation_convex):
        return KinkCertificates(plain)
    checks = _SplitChecks(trajectory, split, certify)
    if not checks.reproduces_trajectory:
        return KinkCertificates(plain)
    relaxed = checks.certify(split.relaxed) if is_relaxation_convex else None
    if relaxed and relaxed.optimality == GLOBAL:  # No true control beats the relaxation's optimum.
        return KinkCertificates(relaxed, relaxed)
    if plain.verdict == EXTREMAL:
        return KinkCertificates(plain, relaxed)
    return KinkCertificates(checks.certify_branches(), relaxed)


class _SplitChecks:
    """The checks of one trajectory on the split forms of its problem."""

    def __init__(
        self, trajectory: CandidateTrajectory, split: SplitModel, certify: Certifier
    ) -> None:
        self._own, self._split, self._certify = trajectory, split, certify
        samples = Trajectory(trajectory.times, trajectory.x, trajectory.u)
        self._arguments, self._u = split.arguments_along(samples), split.lift(samples).u
        self._relaxed = self._trajectory_of(split.relaxed)
        sizes = self._relaxed.control_sizes[split.model.m :]
        largest = np.array([sizes[link.parts].max() for link in split.links])
        self._open = split.pieces_near(
            self._arguments, OPEN_TOLERANCES * trajectory.tolerance * largest
        )

    def _trajectory_of(self, model: StagedModel) -> CandidateTrajectory:
        own = self._own
        return CandidateTrajectory(model, own.schedule, own.x, self._u, own.tolerance)

    @property
    def reproduces_trajectory(self) -> bool:
        """Whether the split problem moves the states and the cost as the user's own does.

        That is tested at the candidate, and with its controls moved a little to either side.
        """
        own, split, m = self._own, self._split, self._own.model.m
        sizes = np.append(own.state_sizes, own.sizes.cost)
        probe = PROBE_STEP * generic_direction(m) * own.control_sizes[:m]
        for side in (0, -1, 1):
            u = own.u.copy()
            if side:
                u[:, :m] = np.clip(
                    u[:, :m] + side * probe, *own.model.equations.control_set.bounding_box
                )
            lifted = split.lift(Trajectory(own.times, own.x, u)).u
            theirs = self._relaxed.moved(0 * own.x, lifted - self._u).increments
            ours = own.moved(0 * own.x, u - own.u).increments
            # A probe may leave the domain of both.
            differences = np.where(np.isnan(ours) & np.isnan(theirs), 0.0, theirs - ours)
            if not max_norm(np.cumsum(differences, axis=0) / sizes) <= own.tolerance:
                return False
        return True

    def certify(self, model: StagedModel) -> Certificate:
        """Return the certificate for one split model, in the user's terms."""
        is_relaxed = model is self._split.relaxed
        found = self._certify(self._relaxed if is_relaxed else self._trajectory_of(model))
        conditions, cause = dict(found.conditions), found.cause
        if not self._own.model.equations.samples.size:
            conditions.pop("samples", None)  # These are only the links, which hold by construction.
        failure = conditions.get("averaged_gradient")
        if failure and not failure.holds and (words := self._describe_failure(found)):
            conditions["averaged_gradient"] = replace(failure, cause=words)
            cause = cause.replace(failure.cause, words)
        notes = list(found.notes)
        resting = (self._open.first < self._open.last).any(axis=1)
        if found.verdict == EXTREMAL and resting.any():
            notes.append(
                f"On {resting.sum()} interval(s) the controls rest on a kink. The condition on "
                "the averaged gradient holds there for both sides."
            )
        return replace(found, cause=cause, conditions=conditions, notes=notes)

    def certify_branches(self) -> Certificate:
        """Return the first failure that no overlap explains, or a pass if every branch passes."""
        pending, passes = [self._open], []
        for _ in range(MAX_BRANCHES):
            pieces = pending.pop()
            found = self.certify(self._split.restricted(pieces))
            if found.passed:
                passes.append(found)
            elif branches := self._branch(pieces, found):
                pending += reversed(branches)
            else:
                return found
            if not pending:  # The weakest claim of any branch is all that holds.
                weakest = min(passes, key=lambda each: each.optimality in (GLOBAL, LOCAL))
                return replace(weakest, multipliers_unique=False) if passes[1:] else weakest
        return replace(found, verdict=INCONCLUSIVE, cause=_TOO_MANY_BRANCHES)

    def _branch(self, pieces: Pieces, failed: Certificate) -> list[Pieces]:
        """Return narrower choices that cover `pieces`, if the failure may be due to an overlap."""
        if not failed.multipliers:
            return []
        # The first choice follows the improving step everywhere, so it is the likeliest to fail.
        # A step that is not accurate clears no knot of suspicion, but still suggests the sides.
        if failed.optimality == SADDLE and failed.descent:
            step, allowed = failed.descent[1], OVERLAP_RTOL
        elif failed.step:
            step = finite_or_zero(failed.step.changes[1])
            allowed = OVERLAP_RTOL if failed.step.is_accurate else -np.inf
        else:
            step, allowed = 0 * self._u, -np.inf
        others: list[Pieces] = []
        while branches := self._split.branch_at_overlap(pieces, self._u + step, allowed):
            pieces, other = branches
            others.insert(0, other)
        return [pieces, *others] if others else []

    def _describe_failure(self, found: Certificate) -> str | None:
        """Return where the averaged-gradient inequality fails, with no word of the parts."""
        multipliers, model = found.multipliers, self._own.model
        if not multipliers or found.verdict != NOT_EXTREMAL or averaged_gradient(multipliers).holds:
            return None
        steps, _ = projected_gradient(multipliers)
        k, j = worst_entry(np.abs(steps[:, : self._split.relaxed.m]))
        start = f"The averaged-gradient inequality fails {describe_interval(self._own, k)}"
        moves = steps[k, model.m :]
        if (
            found.step
            and max_norm(steps[k, model.m : self._split.relaxed.m]) <= self._own.tolerance
        ):
            # The fit has left the residual on the user's control, so the step tells the side.
            moves = (
                found.step.changes[1][k, model.m :]
                / multipliers.trajectory.control_sizes[model.m :]
            )
        for i, link in enumerate(self._split.links):
            step = moves[link.parts][np.argmax(np.abs(moves[link.parts]))]
            if abs(step) > self._own.tolerance:
                place = f"{link.formula} = {self._arguments[k, i]:.8g}"
                gain = f"does better as that {'rises' if step > 0 else 'falls'}"
                if self._open.first[k, i] < self._open.last[k, i]:
                    return f"{start}: it rests on a kink of {link.kink}, at {place}, but {gain}."
                return f"{start}: it has {place}, but {gain}."
        if j >= model.m:
            return f"{start}."
        return f"{start}, for the control {model.equations.controls[j]} = {self._u[k, j]:.8g}."
