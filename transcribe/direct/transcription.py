"""Solve the NLP of one schedule from one start: roughly first, then on the true grid in full."""

from dataclasses import replace
from functools import cache, partial

import numpy as np

from ..errors import SolveError
from ..model.equations import Equations
from ..model.grid import Schedule
from ..model.units import OFFSET_SHARE, UnitFinder, Units
from ..numerics import Array
from . import integrators
from .exact import ExactIntervals
from .integrators import IntegratedIntervals, Integrator, Method
from .ipopt import COLD, NEAR, ROOM, WARM, Ipopt
from .iterate import Iterate
from .nlp import Intervals, Layout, Nlp, Point, end_reads, packed
from .plant import Plant
from .polish import newton, polish, violation

# The integration error, in scaled variables and summed over the horizon: of the answer, and of the
# rough solution from which it is reached.
ACCURATE, ROUGH = 2e-11, 1e-4
# A rough solution is done again if the integration turns out this bad along it.
MISLEADING = 1e-2
# The rough grid. Grids up to twice as fine are solved as they are.
COARSE_INTERVALS = 30
# So are finer ones, up to a point, where a coarse interval takes more steps than this.
COARSE_STEPS = 1
# Each grid on the way up is at most this much finer than the last.
REFINEMENT = 12
# A polish that did not converge leaves a solution only within these, in scaled variables.
FEASIBLE, STATIONARY = 1e-8, 1e-6
# Newton's method on a nonlinear problem is trusted not to leave its basin with steps this short.
TRUSTED_STEP = 1.0
# Units this far from the solution's own sizes are replaced.
MISJUDGED = 100.0
# Layouts and IPOPT instances that are kept for reuse.
KEPT = 8


class NoSolution(SolveError):
    """IPOPT found nothing from this start. Holds the last point that it reached."""

    def __init__(self, message: str, reached: Iterate) -> None:
        super().__init__(message)
        self.reached = reached


class Transcription:
    """Holds all that is built for a problem, so that other starts and parameters reuse it."""

    def __init__(self, equations: Equations) -> None:
        self.equations, self.plant = equations, Plant(equations)
        self._find_units = UnitFinder(equations)
        self.estimate_units()
        self._method, self._accurate = Method(), False
        self._integrator = cache(partial(Integrator, self.plant))
        self._layouts: dict[tuple[int, int, bytes], Layout] = {}
        self._solvers: dict[Layout, Ipopt] = {}

    def estimate_units(self) -> None:
        self.estimate = self.units = self._find_units(self.equations)

    def rough(self, schedule: Schedule, start: Iterate, setting: str = COLD) -> Iterate:
        """A local optimum to a few digits, on a coarse grid where the true one is fine."""
        self._method = Method()
        coarse = coarsened(schedule, COARSE_INTERVALS)
        self._control_error(coarse, start.on(coarse), ROUGH)
        if self._method.name == "erk" or (
            self._method.name == "dop853" and self._method.steps > COARSE_STEPS
        ):
            # The plant moves much within a coarse interval, and the control should follow it.
            coarse, self._method = coarsened(schedule, REFINEMENT * COARSE_INTERVALS), Method()
        try:
            return self.explore(coarse, start, setting)
        except NoSolution:
            if not self.equations.boundary.constrains_end:
                raise
            # A redundant end condition contradicts the others by the integration's error.
            return self.explore(coarse, start, setting, room=10 * ROUGH)

    def explore(
        self, schedule: Schedule, start: Iterate, setting: str, room: float = 0.0
    ) -> Iterate:
        """Run IPOPT with rough integration, and again where that, or the units, proved misleading."""
        start = replace(start.on(schedule), multipliers=None)
        self._control_error(schedule, start, ROUGH)
        for attempt in range(3):
            try:
                result = self._interior_point(schedule, start, setting, room, rough=True)
            except NoSolution as failure:
                if str(failure) == "Diverging_Iterates" and not attempt:
                    self._rescale(
                        failure.reached
                    )  # Or the units came from a target such as sin(pi).
                elif attempt or not self._control_error(schedule, failure.reached, ROUGH, rounds=1):
                    raise
                continue
            misled = self._control_error(schedule, result, ROUGH, MISLEADING)
            if not (self._rescale(result) or misled):
                break
            start, setting = (start, setting) if misled else (result, NEAR)
        return result

    def refine(self, schedule: Schedule, near: Iterate) -> Iterate:
        """The optimum on `schedule` that lies near a known one, accurately integrated."""
        ratio = schedule.intervals / len(near.controls)
        levels = int(np.ceil(np.log(max(ratio, 1)) / np.log(REFINEMENT)))
        if levels:
            self._method = Method() if self._method.name != "rosenbrock" else self._method
        for level in range(levels - 1, 0, -1):
            between = coarsened(schedule, round(schedule.intervals / ratio ** (level / levels)))
            near = near.on(between)
            self._control_error(between, near, ROUGH)
            near = self._corrected(between, near, confirm=False)
        near = near.on(schedule)
        if not self._accurate or levels:
            self._control_error(schedule, near, ACCURATE)
        while True:
            near = self._corrected(schedule, near, confirm=True)
            if not self._control_error(schedule, near, ACCURATE, 2 * ACCURATE):
                return near

    def replayed(self, schedule: Schedule, start: Iterate) -> Iterate:
        """`start` with the states that its controls give. They are NaN after a blow-up."""
        start, self._method = start.on(schedule), Method()
        self._control_error(schedule, start, ROUGH)
        scaling = self.plant.scaling(self.equations, self.units)
        states = self._integrated(schedule).replay(self._z(start)) * scaling.z[: self.plant.nx]
        return replace(start, states=states[:, : self.plant.n])

    def gains(self, schedule: Schedule, solved: Iterate, levels: Array) -> Array:
        """(levels, K): how much each control level would raise each interval's Hamiltonian, in
        units of cost. Unlike the gradient, this sees the basins of other optima."""
        assert solved.multipliers is not None
        self._control_error(schedule, solved, ROUGH)
        nlp, z = self._nlp(schedule, solved), self._z(solved)
        weights = np.column_stack([nlp.point(solved).lam[nlp.layout.defects], -np.ones(len(z))])
        now, rises = nlp.intervals.values(z), []
        for level in levels / self.units.control:
            z[:, self.plant.nx :] = level
            rises.append(np.sum(weights * (nlp.intervals.values(z) - now), axis=1))
        return np.nan_to_num(rises, posinf=0)

    def _corrected(self, schedule: Schedule, near: Iterate, confirm: bool) -> Iterate:
        """Newton's method predicts the solution. IPOPT starts there, and has the last word."""
        nlp = self._nlp(schedule, near)
        reach = np.inf if self.plant.exact else TRUSTED_STEP
        predicted = (
            polish(nlp, nlp.point(near))
            if near.abnormal
            else newton(nlp, nlp.point(near), reach=reach)
        )
        if predicted.converged:
            if not confirm:
                return nlp.iterate(predicted.point)
            outcome = self._ipopt(nlp)(nlp, predicted.point, WARM, 1e-7, 0.0)
            if outcome.status == "Solve_Succeeded" and outcome.iterations == 0:
                return nlp.iterate(predicted.point)
            moved = polish(nlp, outcome.point)
            better = (
                moved.converged
                and nlp.evaluate(moved.point.x).f < nlp.evaluate(predicted.point.x).f - 1e-9
            )
            return nlp.iterate(moved.point if better else predicted.point)
        try:
            return self._interior_point(schedule, near, NEAR, 0.0, rough=False)
        except NoSolution:
            return self._interior_point(schedule, near, COLD, ROOM, rough=False)

    def _interior_point(
        self, schedule: Schedule, start: Iterate, setting: str, room: float, rough: bool
    ) -> Iterate:
        """IPOPT and the polish. Its status is not trusted: the point is measured."""
        nlp = self._nlp(schedule, start)
        outcome = self._ipopt(nlp)(nlp, nlp.point(start), setting, 1e-6 if rough else 1e-11, room)
        point: Point = outcome.point
        if rough and outcome.status == "Solve_Succeeded" and np.abs(point.lam).max() < 1e3:
            return nlp.iterate(point)
        if outcome.status not in ("Diverging_Iterates", "Invalid_Number_Detected"):
            point, residual, converged = polish(nlp, point)
            slack = ROUGH / STATIONARY if rough else 1
            if converged or (
                residual < STATIONARY * slack and violation(nlp, point.x) < FEASIBLE * slack
            ):
                return nlp.iterate(point)
        raise NoSolution(outcome.status, nlp.iterate(outcome.point))

    def _control_error(
        self, schedule: Schedule, at: Iterate, target: float, allowed: float = 0.0, rounds: int = 99
    ) -> bool:
        """Change the integrator until its error along `at` meets `target`, unless it is within
        `allowed` already. Returns whether it changed."""
        self._accurate = target == ACCURATE
        if self.plant.exact:
            return False
        before, z = self._method, self._z(at)
        for _ in range(rounds):
            error = self._integrated(schedule).error(z, thorough=allowed > 0)
            if error <= max(target, allowed if self._method == before else 0):
                break
            method = integrators.finer(self.plant, self._method, error, target, self._stiff(at))
            if method is None:
                if target == ACCURATE and allowed and error > FEASIBLE:
                    raise NoSolution(f"an integration error of {error:.1e} that would not fall", at)
                break
            self._method = method
        return self._method != before

    def _stiff(self, at: Iterate) -> bool:
        omega, unit = self.equations.control_set, self.units.control
        nearby = at.controls.mean(axis=0) + np.outer([-1, 1], unit)
        controls = np.clip(nearby, omega.lower, omega.upper) / unit
        scaling = self.plant.scaling(self.equations, self.units)
        return (
            integrators.stiffness(self.plant, scaling, at.times, self._z(at), controls)
            > integrators.STIFF
        )

    def _rescale(self, solved: Iterate) -> bool:
        """Take the solution's own sizes as units where the estimate was far off. Says if it was."""
        old, scaling = self.units, self.plant.scaling(self.equations, self.units)
        largest = np.abs(solved.states).max(axis=0)
        state = np.maximum(np.ptp(solved.states, axis=0), OFFSET_SHARE * largest)
        sizes = np.concatenate([state, np.abs(solved.controls).max(axis=0), solved.times[-1:]])
        before = np.concatenate([old.state, old.control, [old.time]])
        # A size under the rough solution's accuracy may be noise about zero, and says nothing.
        wrong = (sizes > MISJUDGED * before) | (
            (sizes < before / MISJUDGED) & (sizes > ROUGH * before)
        )
        sizes = np.where(wrong & (not solved.abnormal), sizes, before)
        n = self.plant.n
        self.units = Units(sizes[:n], sizes[n:-1], sizes[-1], old.cost)
        scaling, z = self.plant.scaling(self.equations, self.units), self._z(solved)
        arguments = solved.times[:-1, None], z, scaling.constants
        rate, slopes = self.plant.slopes(*arguments)
        terms = np.abs(slopes[:, -1]).sum(axis=1) + self.plant.free * np.abs(rate[:, -1])
        terms += np.abs(self.plant.cost_curvature(*arguments)[0]).sum(axis=(1, 2))
        ends = packed(self.plant, scaling, solved)[[0, -1], : self.plant.nx].ravel()
        weights = np.eye(len(self.plant.ends_used))[0]
        _, slope, bend = self.plant.ends.one(ends, solved.times[-1], scaling.constants, weights)
        cost = np.diff(solved.times) @ terms + np.abs(slope[0]).sum() + np.abs(bend).sum()
        misjudged = ROUGH**2 < cost < 1 / MISJUDGED or MISJUDGED * self.plant.nz < cost < 1e100
        if misjudged:
            self.units = replace(self.units, cost=old.cost * cost)
        return misjudged or bool((sizes != before).any())

    def _z(self, iterate: Iterate) -> Array:
        return packed(self.plant, self.plant.scaling(self.equations, self.units), iterate)[:-1]

    def _integrated(self, schedule: Schedule) -> IntegratedIntervals:
        scaling = self.plant.scaling(self.equations, self.units)
        return IntegratedIntervals(self._integrator, self._method, scaling, schedule)

    def _nlp(self, schedule: Schedule, near: Iterate) -> Nlp:
        equations, plant = self.equations, self.plant
        scaling = plant.scaling(equations, self.units)
        intervals: Intervals = (
            ExactIntervals(plant, scaling, schedule, self._z(near)[-1])
            if plant.exact
            else self._integrated(schedule)
        )
        reads = end_reads(plant, equations)
        key = schedule.intervals, equations.control_set.rows, reads.tobytes()
        if key not in self._layouts:
            if len(self._layouts) >= KEPT:
                self._solvers.pop(self._layouts.pop(next(iter(self._layouts))), None)
            self._layouts[key] = Layout(plant, *key[:2], reads)
        return Nlp(equations, plant, scaling, schedule, intervals, self._layouts[key], near)

    def _ipopt(self, nlp: Nlp) -> Ipopt:
        if nlp.layout not in self._solvers:
            self._solvers[nlp.layout] = Ipopt(nlp.layout)
        return self._solvers[nlp.layout]


def coarsened(schedule: Schedule, intervals: int) -> Schedule:
    """About that many intervals, each a run of the schedule's own."""
    if schedule.intervals <= 2 * intervals:
        return schedule
    kept = np.linspace(0, schedule.intervals, intervals + 1).round().astype(int)
    return replace(schedule, fixed=schedule.fixed[kept], moving=schedule.moving[kept])
