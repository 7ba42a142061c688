"""Solve the NLP from one start: roughly by IPOPT, and then in full by Newton's method."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ..model.grid import Schedule
from ..numerics import largest
from ..stages.acceptance import FEASIBLE, infeasibility, is_abnormal, unstationarity
from ..stages.clearance import is_clear_at_samples
from ..stages.peaks import is_held, overshoot, watched, with_cuts, with_standing_probes
from ..stages.plant import Plant
from ..stages.scaled import Scaled
from ..stages.stages import Expansion, Stages
from .bounds import ROOM
from .descent import descended
from .ipopt import (
    COLD,
    DIVERGED,
    INFEASIBLE,
    INVALID,
    LOST,
    NEAR,
    OUTGROWN,
    SUCCEEDED,
    UNGUARDED,
    Ipopt,
)
from .newton import Polished, newton, polish
from .nlp import Iterate, Nlp, NoSolution
from .rescaling import grown, rescaled, shrunk

# The integration error, in units and summed over the horizon: of the answer, and of the rough
# solution from which it is reached.
ACCURATE, ROUGH = 2e-11, 1e-4
# A rough solution is done again if the integration turns out this bad along it.
MISLEADING = 1e-2
# The first mesh aims at this error, with this many cuts for each interval. Where it keeps the last
# error, the plant moves too much for a coarse grid.
SKETCH, SKETCH_CUTS, USELESS = 1e-3, 1, 1.0
# The cuts for each interval with which a failed solve is tried again.
MENDING_CUTS = 8
# IPOPT's tolerance for a rough solution, and for a full one.
ROUGH_TOLERANCE, FULL_TOLERANCE = 1e-5, 1e-11
# The rough grid, and that for a plant which moves much within an interval of the first.
COARSE_INTERVALS, FINER_INTERVALS = 30, 360
# On a grid finer than this, one step in each interval is as a rule enough.
FINE_INTERVALS = 1_000
# Newton's method on a nonlinear problem is trusted not to leave its basin with steps this short.
TRUSTED_STEP = 2.5
# Scaled forces beyond this are suspect even in a rough solution, which is then polished.
SUSPECT = 1e3
# How often a solve is repeated because its answer needs another mesh or other units.
ROUGH_ROUNDS, FULL_ROUNDS = 6, 10
# A free final time stays above this share of its unit, so that no interval vanishes.
SHORTEST = 1e-9
# Costs that differ by less than this share of the cost's unit are equal.
TIE = 1e-11
UNSETTLED = "a mesh or contacts that would not settle"


@dataclass(frozen=True)
class Transcription:
    """The NLPs of one plant, with one `goal`, and the IPOPT that solves them."""

    plant: Plant
    ipopt: Ipopt = field(default_factory=Ipopt)
    goal: type[Scaled] = Scaled

    def stages(self, schedule: Schedule) -> Stages:
        if schedule.free:
            earliest = max(schedule.earliest, SHORTEST * self.plant.units.time)
            schedule = replace(schedule, earliest=min(earliest, schedule.latest))
        return Stages(self.plant, schedule)

    def rough(
        self, schedule: Schedule, start: Iterate, setting: str = COLD, room: float = 0.0
    ) -> Iterate:
        """A local optimum to a few digits, on a coarse grid where the true one is fine."""
        coarse = self.stages(self.plant.coarsened(schedule, COARSE_INTERVALS))
        placed = _sketched(coarse, start)
        if coarse.intervals < schedule.intervals and not placed.at.error < USELESS:
            placed = _sketched(self.stages(self.plant.coarsened(schedule, FINER_INTERVALS)), start)
        return self._explored(placed, setting, room)

    def explore(
        self, schedule: Schedule, start: Iterate, setting: str, room: float = 0.0
    ) -> Iterate:
        """The same on just this grid."""
        return self._explored(_sketched(self.stages(schedule), start), setting, room)

    def descend(self, schedule: Schedule, start: Iterate) -> Iterate:
        """The same by way of true trajectories, which is surer where there is no target."""
        stages = self.stages(self.plant.coarsened(schedule, FINER_INTERVALS))
        return self._explored(_placed(stages, descended(stages, start), ROUGH), NEAR, 0.0)

    def _explored(self, start: Iterate, setting: str, room: float) -> Iterate:
        """IPOPT with rough integration, and again where that, the units or the probes misled it."""
        if self.goal is not Scaled or not is_clear_at_samples(start.at, start.scale):
            start = _guarded(start)
        for attempt in range(ROUGH_ROUNDS):
            try:
                found = self._rough_point(start, setting, room)
            except NoSolution as failure:
                tries = ROUGH_ROUNDS - 1 if str(failure) in (DIVERGED, OUTGROWN) else 1
                if str(failure) == OUTGROWN and not self.plant.equations.boundary.constrains_end:
                    raise  # `descend` does better.
                mended = _mended(start, failure) if attempt < tries else None
                if mended is None:
                    raise
                start, setting = mended, NEAR if str(failure) == OUTGROWN else setting
                continue
            scale = rescaled(found)
            checked = _resolved(found._replace(scale=scale), MISLEADING)
            broken = self.goal is Scaled and overshoot(watched(checked, scale), scale) > MISLEADING
            if checked.has_mesh_of(found.at) and scale is found.scale and not broken:
                break
            start, setting = found._replace(scale=scale, expansion=checked), NEAR
            start = start._replace(expansion=with_cuts(_resolved(start, ROUGH), scale))
        return found

    def _rough_point(self, start: Iterate, setting: str, room: float) -> Iterate:
        """Constraints are left out until an iterate nears one, so that slack ones cost nothing."""
        try:
            return self._interior_point(start, setting, ROUGH_TOLERANCE, room)
        except NoSolution as failure:
            if str(failure) != UNGUARDED:
                raise
        return self._interior_point(_guarded(start), setting, ROUGH_TOLERANCE, room)

    def refine(self, schedule: Schedule, near: Iterate) -> Iterate:
        """The optimum on `schedule` that lies near a known one, accurately integrated."""
        stages = self.stages(schedule)
        if stages.intervals > FINE_INTERVALS and not self.plant.compiled.exact:
            near = self._halfway(schedule, near)
        # The answer's mesh is measured anyway. The first need not be, where it is likely to do.
        known = near.expansion if near.finished else None
        known = known if known and known.stages.intervals == stages.intervals else None
        if known and known.stages.moves_as(stages):
            at = Expansion(stages, known.x, known.u, known.motion, known.error)
            path = near.path._replace(x=known.x, u=known.u)
            return self.finish(near._replace(path=path, expansion=at))
        if known or stages.intervals > FINE_INTERVALS:
            start = _unmeasured(stages, near, ACCURATE, known)
            if start is not None:
                return self.finish(start)
        return self.finish(_placed(stages, near, ACCURATE))

    def _halfway(self, schedule: Schedule, near: Iterate) -> Iterate:
        """A better start for a fine grid, from a few cheap steps on one in between."""
        known = len(near.path.u)
        between = self.plant.coarsened(schedule, math.isqrt(known * schedule.intervals))
        if between is schedule or near.abnormal:
            return near
        start = _unmeasured(self.stages(between), near, ROUGH, None)
        if start is None:
            return near
        nlp = Nlp(watched(start.at, start.scale), start.scale, self.goal)
        result = newton(nlp, nlp.scaling.point(start.path), TRUSTED_STEP, follow=True)
        return nlp.iterate(result.point, result.at) if result.converged else near

    def finish(self, near: Iterate) -> Iterate:
        """The same from a start that has its mesh. The answer is measured on the final mesh."""
        checked, excess = near.at, np.inf
        near = near._replace(expansion=watched(checked, near.scale))
        for _ in range(FULL_ROUNDS):
            found = self._corrected(near, checked)
            near = found._replace(scale=shrunk(found))
            checked = _resolved(near, 2 * ACCURATE)
            settled = checked.has_mesh_of(found.at) and near.scale is found.scale
            near = near._replace(expansion=watched(checked, near.scale))
            last, excess = excess, overshoot(near.at, near.scale) if self.goal is Scaled else 0.0
            if settled and is_held(excess, last):
                if checked.error > FEASIBLE:
                    raise NoSolution(f"an integration error of {checked.error:.1e}", found)
                return found._replace(expansion=checked, finished=True)
        raise NoSolution(UNSETTLED, near)

    def _corrected(self, near: Iterate, before: Expansion) -> Iterate:
        """By Newton's method. Where that fails, IPOPT does the work. It keeps the probes that the
        same trajectory had `before`, or it could break two instants by turns for ever."""
        nlp = self._nlp(near)
        start, reach = nlp.scaling.point(near.path), TRUSTED_STEP
        if self.plant.compiled.exact:
            reach = np.inf
        result = polish(nlp, start) if near.abnormal else newton(nlp, start, reach, follow=True)
        if result.converged and _miss(result) <= 1:
            return nlp.iterate(result.point, result.at)
        near = near._replace(expansion=with_cuts(before, near.scale))
        try:
            return self._interior_point(near, NEAR, FULL_TOLERANCE, 0.0)
        except NoSolution as failure:
            if str(failure) == INFEASIBLE and near.at.stages.probes:
                raise  # The room that follows is at the ends, and not along the way.
            return self._interior_point(near, COLD, FULL_TOLERANCE, ROOM)

    def _interior_point(
        self, start: Iterate, setting: str, tolerance: float, room: float
    ) -> Iterate:
        """IPOPT and the polish. A full solution is measured, whatever the status says."""
        nlp, is_rough = self._nlp(start), tolerance == ROUGH_TOLERANCE
        variables = nlp.scaling.point(start.path).variables
        reached, status = self.ipopt(nlp, variables, setting, tolerance, room)
        if is_rough and status == SUCCEEDED and largest(reached.forces) < SUSPECT:
            return nlp.iterate(reached)
        if status not in (DIVERGED, INVALID, LOST, OUTGROWN, UNGUARDED):
            result = polish(nlp, reached)
            if _miss(result) <= (100 if is_rough else 1):
                return nlp.iterate(result.point, result.at)
            if is_rough and status == SUCCEEDED:
                return nlp.iterate(reached)
        raise NoSolution(status, nlp.iterate(reached))

    def _nlp(self, iterate: Iterate) -> Nlp:
        return Nlp(iterate.at, iterate.scale, self.goal)


def _miss(result: Polished) -> float:
    """At most 1 for an answer that may be returned."""
    at, forces = result.at, result.point.forces
    return max(infeasibility(at), unstationarity(at, forces, is_abnormal(at, forces)))


def _guarded(start: Iterate) -> Iterate:
    return start._replace(expansion=with_standing_probes(start.at, start.scale))


def _sketched(stages: Stages, start: Iterate) -> Iterate:
    """With a cheap mesh. A guess may move wildly, and is not worth following closely."""
    return _placed(stages, start, SKETCH, SKETCH_CUTS)


def _placed(stages: Stages, iterate: Iterate, tolerance: float, budget: float = np.inf) -> Iterate:
    """The iterate on these stages, with a mesh of its own."""
    path = stages.adopted(iterate.path)
    expansion = stages.resolved(path.x, path.u, iterate.scale, tolerance, None, budget)
    return iterate._replace(path=path, expansion=expansion)


def _unmeasured(
    stages: Stages, iterate: Iterate, tolerance: float, known: Expansion | None
) -> Iterate | None:
    """The same on the `known` mesh, or on a likely one. None if the motion is lost on that."""
    path = stages.adopted(iterate.path)
    expansion = stages.unmeasured(path.x, path.u, iterate.scale, tolerance, known)
    if not np.isfinite(expansion.increments).all():
        return None
    return iterate._replace(path=path, expansion=expansion)


def _resolved(iterate: Iterate, tolerance: float) -> Expansion:
    path, at = iterate.path, iterate.at
    return at.stages.resolved(path.x, path.u, iterate.scale, tolerance, at)


def _mended(start: Iterate, failure: NoSolution) -> Iterate | None:
    """The start with the units or the mesh that the failure calls for. None if it calls for none.

    Seeming divergence may come of units that are far too small, as after a target of sin(pi).
    """
    reached = failure.reached
    if str(failure) == DIVERGED:
        scale = rescaled(reached)
        if scale is reached.scale:
            return None
        return _sketched(start.at.stages, start._replace(scale=scale))
    if str(failure) == OUTGROWN:
        return _sketched(start.at.stages, reached._replace(scale=grown(reached)))
    if str(failure) == LOST:
        return None
    at = reached.at
    finer = at.stages.resolved(at.x, at.u, reached.scale, MISLEADING, at, MENDING_CUTS)
    if finer.has_mesh_of(reached.at) or finer.error == np.inf:
        return None
    return start._replace(expansion=finer.moved_to(start.path.x, start.path.u))
