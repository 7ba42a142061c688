"""The likely causes of a failure: the usual mistakes in solving a problem or saving its answer.

A cause is offered only where imitating that mistake reproduces the candidate's error. Each
`blame_*` function tests one cause, and returns the text for the report, with a remedy, or None.
Those that imitate another solver's integrator are in `fixed_step`.
"""

from collections.abc import Iterator

import numpy as np

from transcribe.model.equations import resting_control
from transcribe.numerics import Array, max_norm
from transcribe.staged.constraints import PATH
from transcribe.staged.model import StagedModel, Trajectory
from transcribe.staged.points import static_points
from transcribe.staged.problem import StagedProblem

from ..certify.convexity import is_convex
from ..certify.feasibility import constraints
from ..certify.sizes import control_ranges
from ..certify.trajectory import CandidateTrajectory
from ..propose.nearest import CLOSE_CONTROL_RTOL, Extremal, nearest_extremal
from ..shooting.newton import (
    COARSE_TOLERANCE,
    INITIAL_SMOOTHING,
    Budget,
    SemismoothNewton,
    solve_on_fixed_mesh,
)
from ..shooting.solver import COLD_INTERVALS, MAX_COLD_EVALUATIONS, cold_systems
from ..shooting.system import ShootingIterate, ShootingSystem
from .case import MAX_UNEXPLAINED_FRACTION, Case, find_violations
from .fixed_step import blame_interpolated_inputs, blame_too_few_steps, match_scheme_to_states

# Rounding moves a number by up to half a unit of its last digit. It is blamed for errors of up to
# this many times that, which leaves some for the solver's own error.
ROUNDING_ALLOWANCE = 1.5
# Numbers in memory that all have at most this many decimals are taken to have been rounded.
MAX_ROUNDED_DECIMALS = 8
# Barrier parameters that are tried, each to match the size of the error better than the last.
MAX_BARRIER_TRIALS = 6
# The search for a better optimum starts from constant controls, this many nominal values from rest.
CONSTANT_CONTROL_OFFSETS = (0.0, 2.0, -2.0, 8.0, -8.0)


def find_likely_causes(case: Case, passes_at: float | None) -> list[str]:
    """Return the text of each cause that explains the failure. There may be none.

    `passes_at` is the least tolerance that the candidate passes, if any, to offer as a remedy.
    """
    # Each of these accounts for both the controls and the states, so one is enough.
    whole_cause = (
        blame_too_few_digits(case, passes_at)
        or blame_shifted_rows(case)
        or blame_interpolated_inputs(case)
    )
    if whole_cause:
        causes: list[str | None] = [whole_cause]
    else:
        # These account for the controls alone. States that fail the dynamics need another cause.
        control_cause = blame_constraints_at_samples(case) or blame_barrier(case)
        causes = [control_cause]
        if case.dynamics_residual or not control_cause:
            causes.append(blame_too_few_steps(case))
    causes.append(blame_local_optimum(case))
    return [cause for cause in causes if cause]


def blame_too_few_digits(case: Case, passes_at: float | None) -> str | None:
    """Return the cause if the candidate is the exact extremal, rounded; else None.

    Every column of controls, states and free times must be within its rounding error, plus the
    tolerance, of the extremal's. In some column, the rounding must matter at that tolerance.
    """
    exact = case.solution
    candidate = case.candidate
    if not exact or not case.extremal or len(exact.controls) != len(case.controls):
        return None
    # Each is (given values, exact values, each column's rounding error if known, its scale).
    tables = [(case.controls, exact.controls, candidate.control_rounding, case.extremal.ranges)]
    if candidate.states is not None:
        system, _ = case.extremal.shooting_system
        state_nominal = system.nominals.z[: case.model.n]
        tables.append((candidate.states, exact.states, candidate.state_rounding, state_nominal))
    if candidate.times is not None and case.model.has_time_state:
        exact_times = exact.times[:, None]
        rounding = np.array([candidate.time_rounding]) if candidate.time_rounding else None
        tables.append((candidate.times[:, None], exact_times, rounding, exact_times[-1]))

    rounding_matters = False
    for values, exact_values, rounding, scale in tables:
        if rounding is None:
            rounding = _infer_rounding(values)
        error = np.abs(values - exact_values[: len(values)]).max(axis=0)
        allowance = ROUNDING_ALLOWANCE * rounding
        if (error > allowance + case.tolerance * scale).any():
            return None
        negligible = MAX_UNEXPLAINED_FRACTION * case.tolerance * scale
        if (np.minimum(error, allowance) > negligible).any():
            rounding_matters = True
    if not rounding_matters:
        return None
    remedy = f", or use a tolerance of {passes_at:.0e} (--tol)" if passes_at else ""
    return (
        "too few digits. The numbers are those of the exact extremal, rounded. Save more "
        f"digits{remedy}."
    )


def _infer_rounding(values: Array) -> Array:
    """Return the rounding error (columns,) of a table whose entries all have few decimals, else 0.

    It is half a unit of the last decimal that any entry uses, and the same for every column.
    """
    for decimals in range(MAX_ROUNDED_DECIMALS + 1):
        if np.array_equal(values, values.round(decimals)):
            return np.full(values.shape[1], 0.5 * 10.0**-decimals)
    return np.zeros(values.shape[1])


def blame_shifted_rows(case: Case) -> str | None:
    """Return the cause if each control is one row later, or earlier, than it belongs; else None."""
    if _fits_when_shifted(case, 1):
        remedy = "Move them up by one row"
        if case.judged.held == "after":
            remedy = (
                "If each row's control acts on the interval that ends at its time, as in GEKKO, "
                'use --held before (held="before" in Python)'
            )
        return f"controls shifted by a row. Each belongs to the interval before. {remedy}."
    if _fits_when_shifted(case, -1):
        remedy = "The first is missing: move them down by one row"
        if case.judged.held == "before":
            remedy = "Leave out --held before"
        return f"controls shifted by a row. Each belongs to the interval after. {remedy}."
    return None


def _fits_when_shifted(case: Case, shift: int) -> bool:
    """Return whether the control of each interval k seems to be in row k + `shift`.

    Either the shifted controls are much nearer to the extremal's, or some fixed-step scheme gives
    the candidate's states from them, while none does from the controls as they are.
    """
    intervals = len(case.controls)
    source_rows = np.arange(intervals) + shift
    shifted = case.controls[np.clip(source_rows, 0, intervals - 1)]
    if case.extremal and len(case.extremal.controls) == intervals:
        # The rows at the ends are left out: one has no control to move, and one none to receive.
        has_source = (source_rows >= 0) & (source_rows < intervals)
        error = max_norm(case.extremal.errors(case.controls)[1:-1])
        shifted_error = max_norm(case.extremal.errors(shifted)[has_source])
        if error > case.tolerance and shifted_error < MAX_UNEXPLAINED_FRACTION * error:
            return True
    if not case.dynamics_residual or not (given := case.given_trajectory):
        return False
    if match_scheme_to_states(given, given.z):
        return False
    nx, m = case.model.nx, case.model.m
    shifted_z = given.z.copy()
    shifted_z[:, nx : nx + m] = shifted
    return match_scheme_to_states(given, shifted_z) is not None


def blame_constraints_at_samples(case: Case) -> str | None:
    """Return the cause if the solver imposed path constraints only at the samples; else None.

    The candidate must violate a path constraint, and be the optimum of that relaxed problem.
    """
    given = case.given_trajectory
    functions = case.model.constraints
    if not given or not functions.path_size:
        return None
    on_path = constraints(given, find_violations(given), PATH)
    if on_path.holds:
        return None
    points = static_points(case.model, given.times)
    point_sets = [points]
    # A constraint that reads a control has two values at a sampling time, one for the control on
    # each side. Most solvers impose it only with the control that starts there.
    at_interval_end = (points.fraction == 1) & (functions.kind[points.constraint] == PATH)
    often_omitted = at_interval_end & functions.reads_controls[points.constraint]
    if often_omitted.any():
        point_sets.append(points[~often_omitted])
    control_error = case.control_error if case.extremal else CLOSE_CONTROL_RTOL
    relaxed = [given.with_points(imposed) for imposed in point_sets]
    if not any(_solves_relaxation(each, on_path.residual, control_error) for each in relaxed):
        return None
    return (
        "constraints held at the sampling times only. These controls are the optimum of that "
        "looser problem. Make the solver hold them at instants inside each interval too; or, if "
        "only the sampling times matter, state them under `samples`."
    )


def _solves_relaxation(given: CandidateTrajectory, violation: float, control_error: float) -> bool:
    """Return whether a trajectory solves the problem that has only its own constraint points.

    Its violation at those must be small beside its `violation` anywhere. Shooting on that problem,
    started from it, must then move its controls by little beside `control_error`, which is their
    distance from the true extremal's as a fraction of their range.
    """
    if -given.point_distances.min() > MAX_UNEXPLAINED_FRACTION * violation:
        return False

    evaluation = given.evaluation
    system = ShootingSystem(evaluation, given.sizes)
    variables = system.scaling.scale(Trajectory(given.times, given.x, given.u))
    start = system.with_fitted_multipliers(system.evaluate(variables, evaluation))
    solved = solve_on_fixed_mesh(system, start, 0.0, Budget())
    if not solved:
        solved = solve_on_fixed_mesh(system, start, INITIAL_SMOOTHING, Budget())
    if not solved:
        return False

    m = given.model.m
    controls = given.u[:, :m]
    ranges = control_ranges(controls, given.control_sizes[:m])
    unexplained = max_norm((_user_controls(system, solved) - controls) / ranges)
    return unexplained < MAX_UNEXPLAINED_FRACTION * control_error


def blame_barrier(case: Case) -> str | None:
    """Return the cause if the controls are optimal with a logarithmic barrier; else None.

    An interior-point solver leaves such controls when it stops with its barrier parameter too
    large. Shooting with smoothing s solves multiplier × slack = s² for each inequality, in scaled
    variables. That is the central path, with barrier parameter s² × the cost's nominal value.
    """
    extremal = case.extremal
    if not extremal or len(extremal.controls) != len(case.controls):
        return None
    if case.isolated_control_error <= case.tolerance:
        return None
    smoothing = _fit_smoothing(extremal, case.controls)
    if not smoothing:
        return None
    system, _ = extremal.shooting_system
    barrier = smoothing**2 * system.scaling.cost_nominal
    return (
        "an interior-point solver stopped short of its bounds. These controls are the optimum with "
        f"a barrier of {barrier:.1e}. Tighten the solver's tolerance (in IPOPT, tol=1e-12), or "
        "scale the cost up."
    )


def _fit_smoothing(extremal: Extremal, controls: Array) -> float | None:
    """Return the smoothing s at which shooting gives these controls (K, m), or None if none does.

    The smoothed solution's distance from the extremal is taken to be c s^power, and s is adjusted
    until that is the distance of `controls`: a secant method in the logarithms. The power is 2 at a
    strongly active bound, and 1 at a weakly active one.
    """
    system, iterate = extremal.shooting_system
    observed_error = max_norm(extremal.errors(controls))
    budget = Budget()
    smoothing = min(observed_error, INITIAL_SMOOTHING)
    power = 2.0
    last_trial: tuple[float, float] | None = None
    for _ in range(MAX_BARRIER_TRIALS):
        start = system.with_ball_multipliers(iterate, smoothing)
        solved = SemismoothNewton(system, budget).solve(start, smoothing)
        if not solved:
            return None
        smoothed_controls = _user_controls(system, solved)
        unexplained = max_norm((smoothed_controls - controls) / extremal.ranges)
        if unexplained < MAX_UNEXPLAINED_FRACTION * observed_error:
            return smoothing
        error = max_norm(extremal.errors(smoothed_controls))
        if not error:
            return None
        if last_trial:
            last_smoothing, last_error = last_trial
            if last_smoothing != smoothing:
                power = np.log(error / last_error) / np.log(smoothing / last_smoothing)
                power = np.clip(power, 0.5, 2)
        iterate = solved
        last_trial = smoothing, error
        smoothing = min(smoothing * (observed_error / error) ** (1 / power), INITIAL_SMOOTHING)
    return None


def _user_controls(system: ShootingSystem, iterate: ShootingIterate) -> Array:
    """Return the user's controls (K, m) at an iterate of shooting, without any internal ones."""
    return iterate.scaled.evaluation.u[:, : system.staged.model.m]


def blame_local_optimum(case: Case) -> str | None:
    """Return the cause if the candidate is near an extremal, but another is cheaper; else None.

    Others are sought on a coarse grid. Any that is cheaper there is solved again on the
    candidate's own grid, where it must still be cheaper.
    """
    model = case.model
    extremal = case.extremal
    if not extremal or case.control_error > MAX_UNEXPLAINED_FRACTION or is_convex(model.equations):
        return None
    system, _ = extremal.shooting_system
    cost_to_beat = extremal.trajectory.cost - COARSE_TOLERANCE * system.nominals.cost
    coarse_extremals = _find_coarse_extremals(model, extremal.trajectory)
    cheaper = [trajectory for trajectory in coarse_extremals if trajectory.cost < cost_to_beat]
    for seed in sorted(cheaper, key=lambda trajectory: trajectory.cost):
        better = nearest_extremal(model, [extremal.staged.interpolate(seed)])
        if better and better.trajectory.cost < cost_to_beat:
            near_cost = model.equations.sign * extremal.trajectory.cost
            better_cost = model.equations.sign * better.trajectory.cost
            return (
                "another local optimum does better. The extremal near these controls has a cost "
                f"of {near_cost:.10g}, and one elsewhere has {better_cost:.10g}. Try other "
                "guesses, as `run --starts 16` does."
            )
    return None


def _find_coarse_extremals(model: StagedModel, reference: Trajectory) -> Iterator[Trajectory]:
    """Yield the extremals that shooting finds on a coarse grid, from a few constant controls.

    Each start is simulated from the initial state of `reference`, until its final time.
    """
    schedule = model.equations.grid.relaxed_schedule(len(reference.u))
    staged = StagedProblem(model, model.coarsen(schedule, COLD_INTERVALS))
    guess = staged.default_guess(reference.times[-1])
    for control in _constant_controls(model):
        controls = np.tile(control, (len(guess.u), 1))
        seed = model.make_trajectory(guess.times, reference.x[0, : model.n], controls)
        x = staged.simulate(seed.x[0], seed.u, model.default_nominals, COARSE_TOLERANCE)
        if not np.isfinite(x).all():
            continue
        system, start = next(cold_systems(staged, seed._replace(x=x)))
        start = system.with_fitted_multipliers(start)
        solved = solve_on_fixed_mesh(system, start, INITIAL_SMOOTHING, Budget(MAX_COLD_EVALUATIONS))
        if solved:
            yield system.unscale(solved)


def _constant_controls(model: StagedModel) -> list[Array]:
    """Return distinct controls, each (m,), at and on both sides of rest, within Ω's bounds."""
    rest = resting_control(model.equations)
    lower, upper = model.equations.control_set.bounding_box
    controls = [
        np.clip(rest + offset * model.user_nominals.control, lower, upper)
        for offset in CONSTANT_CONTROL_OFFSETS
    ]
    return list(np.unique(controls, axis=0))
