"""Find a normal extremal of any problem by indirect multiple shooting: cold, or from a seed.

A normal extremal solves Theorem 1, the sampled-data maximum principle, with the cost's weight
p0 = -1. A seed is a trajectory near one. The smoothing rounds off complementarity (see `system`).
The grid is the sampling times, and the mesh is that of the integration between them.

A cold start takes nothing from the direct method, which makes it an independent cross-check. It
begins at the problem's guess with zero costates, and uses two continuations: the smoothing falls to
0 on a coarse grid, and that solution then seeds the problem's own grid.

Path constraints h <= 0 hold at all times, so they are imposed by an exchange method: solve with
finitely many constraint points, put points where h comes near its bound, and solve again.

Held kinks are split into parts, as for the direct method. A cold start lets those overlap at first.

A free final time with a fixed period leaves the number of intervals open. A cold start estimates
it, and keeps the cheapest extremal among the numbers near that estimate.
"""

import contextlib
import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from transcribe import log
from transcribe.errors import SolveError
from transcribe.model.grid import Schedule
from transcribe.model.problem import Problem, equations_of
from transcribe.refinement import loop
from transcribe.refinement.nlp import Iterate
from transcribe.refinement.pieces import refine_on_pieces
from transcribe.refinement.status import Result
from transcribe.solution import Solution
from transcribe.staged.exchange import (
    exchange_points,
    with_static_points,
)
from transcribe.staged.model import Nominals, StagedModel, Trajectory, staged_model
from transcribe.staged.points import NO_POINTS
from transcribe.staged.problem import Evaluation, StagedProblem
from transcribe.staged.splitting import split_kinks

from ..certify.sizes import measure_sizes
from . import newton, parking
from .system import ShootingIterate, ShootingSystem

logger = logging.getLogger(__name__)

# The grid of a cold start has this many intervals, so that its many iterations are cheap.
COLD_INTERVALS = 20
# It has this many for a plant that moves much within one of those.
FAST_PLANT_COLD_INTERVALS = 300
# A cold start is given up early, since a seed can take over: after this many evaluations,
MAX_COLD_EVALUATIONS = 140
# or where the smoothing can only be lowered by a factor as close to 1 as this,
MAX_COLD_SMOOTHING_FACTOR = 0.5
# or where the line search needs a step length under this.
MIN_COLD_STEP_LENGTH = 0.02
# The mesh points for each interval that a cold start may spend on a trajectory that is a guess.
MAX_COLD_MESH_POINTS = 3
# With this scaled integration error on such a mesh, a cold start is hopeless.
MAX_COLD_INTEGRATION_ERROR = 1.0
# It is too dear if the guess crosses more kinks and knots than this in each interval.
MAX_COLD_EVENTS = 2
# With a fixed period, this many numbers of intervals are tried on either side of the likely one.
INTERVAL_COUNT_RADIUS = 2
# A seed's variable is noise if its magnitude is under this fraction of its default nominal value.
SEED_NOISE_RTOL = 1e-6


def shoot_cold(problem: Problem, lazy_constraints: bool = False) -> Solution:
    """Solve Theorem 1 from the problem's guess and zero costates.

    With `lazy_constraints`, for constraints that are thought to be inactive, they are imposed only
    once an extremal has been found without them. The paper's parking problem gets its own method.

    Raises:
        SolveError: it did not converge.
    """
    with _log_attempt("shooting from a cold start", "cold shooting") as finish:
        model = staged_model(equations_of(problem))
        if car := parking.recognise(model):
            return finish(parking.shoot_parking(problem, car))
        schedule = model.initial_schedule(COLD_INTERVALS)
        if split := split_kinks(model):
            relaxed = _solve_cold(split.relaxed, schedule, lazy_constraints=False)
            trajectory = relaxed and extremal_near(
                StagedProblem(model, schedule), split.project(relaxed)
            )
        else:
            trajectory = _solve_cold(model, schedule, lazy_constraints)
        if trajectory and model.equations.grid.has_free_interval_count:
            trajectory = _search_interval_counts(model, trajectory)
        return finish(_make_solution(problem, trajectory))


def shoot_from(problem: Problem, seed: Solution | Trajectory) -> Solution:
    """Solve Theorem 1 from `seed`, which may be on another grid. The result is marked `seeded`.

    Raises:
        SolveError: it did not converge.
    """
    with _log_attempt("shooting from a given solution", "seeded shooting") as finish:
        model = staged_model(equations_of(problem))
        grid = model.equations.grid
        start = seed.to_trajectory(model) if isinstance(seed, Solution) else seed
        if grid.has_free_interval_count:
            intervals = grid.intervals_until(
                float(np.clip(start.times[-1], *grid.final_time_bounds))
            )
            trajectory = _solve_with_interval_count(model, intervals, start)
        else:
            trajectory = extremal_near(StagedProblem(model, grid.schedule()), start)
        return finish(replace(_make_solution(problem, trajectory), seeded=True))


@contextlib.contextmanager
def _log_attempt(name: str, strategy: str) -> Iterator[Callable[[Solution], Solution]]:
    """Log the block as an attempt, one try from one start, with NumPy's warnings silenced.

    The block must pass its solution through the function that is yielded.
    """

    def finish(solution: Solution) -> Solution:
        """Log the solution's cost as the outcome, and return it with the block's statistics."""
        phase.outcome = f"converged, cost {solution.cost:.12g}"
        return replace(solution, stats=statistics.as_dict())

    with (
        log.statistics() as statistics,
        log.phase(logger, name, strategy) as phase,
        np.errstate(all="ignore"),
    ):
        yield finish


def _make_solution(problem: Problem, trajectory: Trajectory | None) -> Solution:
    """Return the result of shooting as a `Solution`.

    Raises:
        SolveError: there is no trajectory, or its times do not increase.
    """
    if trajectory is None or not (np.diff(trajectory.times) > 0).all():
        raise SolveError("shooting did not converge")
    return Solution.from_trajectory(problem, trajectory, "shooting")


def extremal_near(
    staged: StagedProblem, seed: Trajectory, budget: newton.Budget | None = None
) -> Trajectory | None:
    """Return the extremal to which shooting converges from `seed`, or None.

    It runs the loop of refinement with its own Newton method. All its solves share the `budget`.
    """
    return refine_seed(staged, seed, partial(newton.solve_nlp, budget or newton.Budget()))


def refine_seed(staged: StagedProblem, seed: Trajectory, method: loop.Method) -> Trajectory | None:
    """Return the normal extremal to which the loop of refinement leads by `method`, or None."""

    def refine_smooth(smooth: StagedProblem, near: Iterate) -> Result[Iterate]:
        system, start = seeded_system(smooth, near.trajectory)
        first = Iterate(system.unscale(start), system.nominals, start.scaled.evaluation)
        return loop.refine(first, method)

    result = refine_on_pieces(staged, Iterate(seed, staged.model.default_nominals), refine_smooth)
    return result.point.trajectory if result.converged and not result.point.abnormal else None


def seeded_system(
    staged: StagedProblem, seed: Trajectory
) -> tuple[ShootingSystem, ShootingIterate]:
    """Return the shooting system for a start at `seed`, and that start.

    The seed is interpolated onto the intervals of `staged`, and its multipliers are fitted anew.
    The variables are scaled by their magnitudes on the seed, the mesh is accurate, and there are
    constraint points wherever the seed comes near a bound.
    """
    seed = staged.interpolate(seed)
    nominals = measure_sizes(staged, seed.x, seed.u, SEED_NOISE_RTOL)
    without_points = staged.with_points(NO_POINTS)
    evaluation = without_points.evaluate(seed.x, seed.u, nominals, newton.FINE_TOLERANCE)
    system, start = _make_system(exchange_points(evaluation, nominals), nominals, seed)
    return system, system.with_fitted_multipliers(start)


def cold_systems(
    staged: StagedProblem, seed: Trajectory
) -> Iterator[tuple[ShootingSystem, ShootingIterate]]:
    """Yield two (system, start) with zero multipliers: at `seed`, then at the problem's guess."""
    guess = staged.default_guess(staged.model.user_nominals.time)
    for trajectory in (seed._replace(multipliers=None), guess):
        yield _cold_system(staged, trajectory)


def _cold_system(
    staged: StagedProblem, trajectory: Trajectory, lazy_constraints: bool = False
) -> tuple[ShootingSystem, ShootingIterate]:
    """Return the system and the start for a `trajectory` that may be far from any extremal.

    It has the problem's default nominal values and a cheap mesh. The constraints are imposed only
    at the static points (sampling times and waypoints), or with `lazy_constraints` not at all.
    """
    nominals = staged.model.default_nominals
    evaluation = staged.with_points(NO_POINTS).evaluate(
        trajectory.x, trajectory.u, nominals, newton.COARSE_TOLERANCE, None, MAX_COLD_MESH_POINTS
    )
    if not lazy_constraints:
        evaluation = with_static_points(evaluation, nominals)
    return _make_system(evaluation, nominals, trajectory)


def _make_system(
    evaluation: Evaluation, nominals: Nominals, trajectory: Trajectory
) -> tuple[ShootingSystem, ShootingIterate]:
    """Return the system with the constraint points of `evaluation`, and `trajectory` as its start.

    `evaluation` must be that of `trajectory`. Multipliers that the trajectory lacks start at zero.
    """
    system = ShootingSystem(evaluation, nominals)
    return system, system.evaluate(system.scaling.scale(trajectory), evaluation)


def _solve_cold(
    model: StagedModel, schedule: Schedule, lazy_constraints: bool
) -> Trajectory | None:
    """Return an extremal on `schedule` from the problem's guess and zero costates, or None.

    A solve on a coarse grid, by continuation in the smoothing, gives the seed for the full grid,
    `schedule`. With `lazy_constraints`, the coarse solve leaves the constraints out.
    """
    budget = newton.Budget(MAX_COLD_EVALUATIONS, MAX_COLD_SMOOTHING_FACTOR, MIN_COLD_STEP_LENGTH)
    for intervals in (COLD_INTERVALS, FAST_PLANT_COLD_INTERVALS):
        coarse = model.coarsen(schedule, intervals)
        guess = StagedProblem(model, coarse).default_guess(model.user_nominals.time)
        # With zero costates nothing yet says what time is worth, so t_f is fixed at first.
        fixed_time = replace(coarse, earliest=guess.times[-1], latest=guess.times[-1])
        system, start = _cold_system(StagedProblem(model, fixed_time), guess, lazy_constraints)
        # Go on to the finer grid only if the plant is too fast for this one.
        if coarse is schedule or not start.scaled.evaluation.needs_many_pieces:
            break
    if not start.scaled.evaluation.error < MAX_COLD_INTEGRATION_ERROR:  # Also for NaN.
        return None
    if flow := start.scaled.evaluation.collocation_flow:
        events = len(flow.events.kinks.span) + len(flow.events.knots.span)
        if events > MAX_COLD_EVENTS * coarse.intervals:
            return None
    if schedule.has_free_final_time:
        # A smoothed solve gives costates, from which t_f can be set free.
        smoothed = newton.solve_smoothed(system, start, budget)
        if not smoothed:
            return None
        free_time = StagedProblem(model, coarse)
        system, start = _cold_system(free_time, system.unscale(smoothed), lazy_constraints)
    found = newton.solve_on_fixed_mesh(system, start, newton.INITIAL_SMOOTHING, budget)
    if not found:
        return None
    remaining = newton.Budget(budget.evaluations, MAX_COLD_SMOOTHING_FACTOR)
    return extremal_near(StagedProblem(model, schedule), system.unscale(found), remaining)


def _search_interval_counts(model: StagedModel, seed: Trajectory) -> Trajectory | None:
    """Return the cheapest extremal found with a fixed period and a free final time, or None.

    The numbers of intervals that are tried lie about the one that the final time of `seed` needs.
    The seed is an extremal on a stand-in grid, as a rule one that stretches with t_f. Where that
    grid is much too coarse, a solve on a stretching grid with the likely number of intervals first
    gives a better final time.
    """
    grid = model.equations.grid
    likely = grid.intervals_until(seed.times[-1])
    if likely > 2 * COLD_INTERVALS and not model.forbids_stretching_grid:
        seed = extremal_near(StagedProblem(model, grid.stretching_schedule(likely)), seed) or seed
        likely = grid.intervals_until(seed.times[-1])
    nearby = range(likely - INTERVAL_COUNT_RADIUS, likely + INTERVAL_COUNT_RADIUS + 1)
    allowed = [intervals for intervals in nearby if intervals in grid.interval_counts()]
    results = [_solve_with_interval_count(model, intervals, seed) for intervals in allowed]
    return min(filter(None, results), key=lambda trajectory: trajectory.cost, default=None)


def _solve_with_interval_count(
    model: StagedModel, intervals: int, seed: Trajectory
) -> Trajectory | None:
    """Return the extremal with a fixed period and that many intervals, found from `seed`.

    None if shooting does not converge, or if the final time that it finds needs another number of
    intervals. t_f is not confined to the range that suits this number: the user did not state those
    bounds, so they must not get a multiplier.
    """
    grid = model.equations.grid
    schedule = grid.schedule(intervals)
    seed_time = seed.times[-1]
    if len(seed.u) != intervals or grid.intervals_until(seed_time) != intervals:
        seed = seed._replace(
            times=seed.times * schedule.clip_starting_final_time(seed_time) / seed_time
        )
    trajectory = extremal_near(StagedProblem(model, grid.relaxed_schedule(intervals)), seed)
    if trajectory is None:
        return None
    final_time = trajectory.times[-1]
    # Refuse a wild final time first, since `intervals_until` raises an error on a huge one.
    if not 0 < final_time <= (intervals + 1) * schedule.latest:
        return None
    return trajectory if grid.intervals_until(final_time) == intervals else None
