"""Single shooting with Levenberg-Marquardt steps, for a problem with no terminal condition.

IPOPT may violate the dynamics on its way, and so stray to states where the model is singular and
the cost seems unbounded. Here each trial control is simulated, so only states that the plant can
reach are visited. Path constraints are left out, so the result is only a start.

Each step solves a QP with the exact Hessian, plus the Levenberg-Marquardt parameter on the diagonal
of the controls and the initial state. The states at the K + 1 sampling times are x_0, ..., x_K.
"""

import logging

import numpy as np

from .. import log
from ..linalg.banded import solve_recurrence
from ..linalg.kkt import Hessian, QuadraticProgram
from ..linalg.qp import solve_qp
from ..model.grid import Schedule
from ..numerics import Array, max_norm
from ..refinement.nlp import Iterate
from ..refinement.rescaling import raise_nominals
from ..refinement.settings import SETTINGS
from ..refinement.status import Result, Status
from ..refinement.subproblem import convexify
from ..staged.exchange import exchange_points, max_violation
from ..staged.model import Nominals
from ..staged.problem import Evaluation, StagedProblem
from ..staged.scaling import NlpScaling, ScaledEvaluation
from .coarse import solve_coarse
from .ipopt import Barrier
from .transcription import Transcription

logger = logging.getLogger(__name__)

# The tolerance of a simulation, and that of the derivatives along it, which may be crude.
DESCENT_SIMULATION_TOLERANCE = 1e-8
DESCENT_DERIVATIVE_TOLERANCE = 1e-3
# The most mesh points for each interval with which those derivatives are integrated.
DESCENT_MESH_BUDGET = 12
MAX_DESCENT_STEPS = 120
# How often the regularisation is raised in search of one step that lowers the cost.
MAX_DESCENT_TRIALS = 20
# The step of the scaled controls at which the descent ends, and the longest that is tried.
MIN_DESCENT_STEP = 1e-3
MAX_DESCENT_STEP = 0.5
# The first Levenberg-Marquardt parameter, and the factor by which it is raised or lowered.
INITIAL_MARQUARDT = 1.0
MARQUARDT_FACTOR = 4.0


def solve_by_descent(
    transcription: Transcription, schedule: Schedule, start: Iterate
) -> Result[Iterate]:
    """Find a local optimum to a few digits, by single shooting. IPOPT mends any violation."""
    staged = transcription.staged_problem(
        transcription.model.coarsen(schedule, SETTINGS.medium_intervals)
    )
    result = descend(staged, start)
    if not result.converged:
        return result
    nominals = result.point.nominals
    violation = max_violation(exchange_points(result.point.evaluation, nominals), nominals)
    if violation < SETTINGS.coarse_accuracy:
        return result
    return solve_coarse(staged, result.point, Barrier.WARM)


def descend(staged: StagedProblem, start: Iterate) -> Result[Iterate]:
    """Lower the cost from the controls of `start`, until the steps are short or no longer help.

    It fails only if the start cannot be simulated. Every other end, the step limit included, is
    reported as `CONVERGED`, with no test of optimality.
    """
    with log.step(logger, f"descent on {staged.intervals} intervals") as step:
        trajectory = staged.interpolate(start.trajectory)._replace(multipliers=None)
        evaluation = _simulate(staged, trajectory.x[0], trajectory.u, start.nominals)
        if evaluation is None:
            step.outcome = Status.START_BLOWS_UP.value
            return Result(Status.START_BLOWS_UP, start)
        iterate = Iterate(trajectory._replace(x=evaluation.x), start.nominals, evaluation)
        marquardt = INITIAL_MARQUARDT
        for count in range(1, MAX_DESCENT_STEPS + 1):
            log.count(iterations=1)
            step.outcome = log.format_iterations(count)
            nominals = raise_nominals(iterate)
            scaled = ScaledEvaluation(NlpScaling(iterate.evaluation, nominals), iterate.evaluation)
            cheaper, marquardt, length = _take_step(scaled, marquardt)
            if cheaper is None:
                break
            times = staged.times(cheaper.x)
            trajectory = trajectory._replace(times=times, x=cheaper.x, u=cheaper.u)
            iterate = Iterate(trajectory, nominals, cheaper)
            if length < MIN_DESCENT_STEP:
                break
    return Result(Status.CONVERGED, iterate)


def _simulate(
    staged: StagedProblem, x0: Array, u: Array, nominals: Nominals, near: Evaluation | None = None
) -> Evaluation | None:
    """The staged problem along the trajectory of `u` from `x0`. None if that blows up.

    Its mesh is refined from that of `near`.
    """
    x = staged.simulate(x0, u, nominals, DESCENT_SIMULATION_TOLERANCE)
    if not np.isfinite(x).all():
        return None
    return staged.evaluate(x, u, nominals, DESCENT_DERIVATIVE_TOLERANCE, near, DESCENT_MESH_BUDGET)


def _take_step(
    scaled: ScaledEvaluation, marquardt: float
) -> tuple[Evaluation | None, float, float]:
    """One Levenberg-Marquardt step: raise the parameter `marquardt` until the cost falls.

    Returns the evaluation of the cheaper trajectory, or None if no trial gave one; the parameter
    for the next step; and the step's max norm in the scaled controls and initial state.
    """
    scaling, current = scaled.scaling, scaled.evaluation
    layout = scaling.layout
    multipliers = _solve_adjoint(scaled)
    hessian = scaled.lagrangian_hessian(multipliers)
    values = scaled.values.copy()
    values[layout.defects] = 0  # After a simulation, the defects are only integration error.
    # Only the independent variables are regularised. x(0) weighs as much as K controls.
    weights = np.zeros(layout.variable_count)
    weights[layout.controls] = 1
    weights[layout.states[0]] = layout.intervals
    for _ in range(MAX_DESCENT_TRIALS):
        damped = hessian.plus(Hessian.diagonal(layout, marquardt * weights))
        convex, gradient, _ = convexify(scaled, damped, multipliers, 0.0, weights)
        subproblem = QuadraticProgram(
            convex, gradient, scaled.jacobian, values, scaled.lower, scaled.upper, 0, 0
        )
        qp = solve_qp(subproblem, multipliers)
        if qp and (length := max_norm(qp.step * (weights > 0))) <= MAX_DESCENT_STEP:
            dx, du = scaling.unscale_variables(qp.step)
            trial = _simulate(
                current.staged, current.x[0] + dx[0], current.u + du, scaling.nominals, current
            )
            if trial is not None and trial.cost < current.cost:
                return trial, marquardt / MARQUARDT_FACTOR, length
        marquardt *= MARQUARDT_FACTOR
    return None, marquardt, 0.0


def _solve_adjoint(scaled: ScaledEvaluation) -> Array:
    """The multipliers (constraints,) that make the Lagrangian stationary in x_1, ..., x_K.

    Those of the defects are the costates, by the adjoint recurrence backwards from the final time.
    All others are zero, which assumes that no other constraint on those states is active.
    """
    layout = scaled.scaling.layout
    # p_k = p_(k+1) + (A_k - I)ᵀ p_(k+1) - (the cost's gradient in x_k) / K, for k = K, ..., 1, with
    # A_k = ∂x_(k+1)/∂x_k and p_(K+1) = 0. There is no A_K, so a zero matrix stands in for it.
    increments = scaled.jacobian.transitions[:0:-1, :, : layout.nx].mT - np.eye(layout.nx)
    increments = np.concatenate([0 * increments[:1], increments])
    sources = -scaled.gradient[layout.states[:0:-1]] / layout.intervals
    reversed_costates = solve_recurrence(increments, sources[..., None])
    multipliers = np.zeros(layout.constraint_count)
    multipliers[layout.defects] = reversed_costates[:0:-1, :, 0]
    return multipliers
