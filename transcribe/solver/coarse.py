"""The coarse solve: find a local optimum to a few digits, from a start that may be far from it.

It is a loop of rounds. A round gives one NLP to IPOPT, and then checks whether that NLP misled it:
whether the nominal values are far too large, the mesh is too coarse, or a path constraint is
violated between its points. If so, a better NLP is solved from that answer.

The NLP is that of lifted collocation, unless `_is_condensed` says otherwise.
"""

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .. import log
from ..integration.error_control import with_mesh_points, with_nodes
from ..integration.mesh import Locations
from ..refinement.nlp import Iterate
from ..refinement.rescaling import MAX_NOMINAL_INFLATION, update_nominals
from ..refinement.settings import SETTINGS
from ..refinement.status import Result, Status
from ..staged.exchange import accumulate_points, exchange_points, point_violations
from ..staged.model import Nominals
from ..staged.problem import Evaluation, StagedProblem
from .condensed import CondensedNlp
from .ipopt import Barrier, solve_by_ipopt
from .lifted import LiftedNlp
from .sparse_nlp import SparseNlp

logger = logging.getLogger(__name__)

# A solution is checked with this many nodes on every piece, and so solved again if it must be.
# Were only some pieces refined, IPOPT would go on to exploit the error of the others.
CHECK_NODE_COUNT = 5
# More breakpoints than this are dense data, which are not lifted.
MAX_LIFTED_BREAKPOINTS = 2_000

# Turns the NLP into another one, as restoration does.
Wrapper = Callable[[SparseNlp], SparseNlp]


def solve_coarse(
    staged: StagedProblem,
    start: Iterate,
    barrier: Barrier,
    wrapper: Wrapper | None = None,
    iterations: int = SETTINGS.ipopt_iterations,
) -> Result[Iterate]:
    """Find a local optimum on the grid of `staged`, from a `start` on any grid.

    The mesh is that of the start, if it has one on this grid. The last solution is returned
    even if it calls for another round, or that round stalls.
    """
    is_accurate = barrier is Barrier.ACCURATE
    known = start.known_evaluation
    if not (known and known.staged.has_same_flow_as(staged)):
        start = Iterate(staged.interpolate(start.trajectory), start.nominals)
    for number in range(1, SETTINGS.coarse_rounds + 1):
        with log.step(logger, f"coarse round {number}") as step:
            nlp = _transcribe(staged, start, barrier)
            result = solve_by_ipopt(wrapper(nlp) if wrapper else nlp, barrier, iterations)
            found = result.point._replace(nominals=start.nominals)
            step.outcome = result.status.value
            if number > 1 and result.status in (Status.ITERATION_LIMIT, Status.STALLED):
                break
            if not result.converged:
                return Result(result.status, found)
            start, reason = _check(found, is_accurate, rescale=wrapper is None)
            if not reason:
                break
            step.outcome += f"; {reason}"
        iterations = min(iterations, SETTINGS.repeat_iterations)
        barrier = barrier if is_accurate else Barrier.NEAR
    return Result(Status.CONVERGED, start)


def solve_on_few_intervals(staged: StagedProblem, start: Iterate) -> Iterate | None:
    """A local optimum on a grid that is coarser than the problem's, if that shortcut works at once.

    None if IPOPT is slow, or the plant moves too much within those intervals for one piece each.
    """
    start = Iterate(staged.interpolate(start.trajectory), start.nominals)
    nlp = _transcribe(staged, start, Barrier.COLD)
    result = solve_by_ipopt(nlp, Barrier.COLD, SETTINGS.shortcut_iterations)
    if not result.converged:
        return None
    solution, reason = _check(result.point, is_accurate=False, rescale=True)
    return None if reason else solution


def _check(solution: Iterate, is_accurate: bool, rescale: bool) -> tuple[Iterate, str]:
    """The solution on a mesh that suits it, and why it must be solved again there, or ""."""
    accuracy, limit = SETTINGS.coarse_accuracy, SETTINGS.max_coarse_error
    if is_accurate:
        accuracy, limit = SETTINGS.medium_accuracy, SETTINGS.coarse_accuracy
    own, old = solution.evaluation, solution.nominals
    nominals = update_nominals(solution) if rescale else old
    flow, budget = own.collocation_flow, own.pieces_per_interval + SETTINGS.coarse_mesh_points
    near = replace(own, flow=with_nodes(flow, CHECK_NODE_COUNT)) if flow else own
    finer = own.staged.evaluate(own.x, own.u, nominals, accuracy, near, budget)
    sizes = np.append(nominals.z[: own.x.shape[1]], nominals.cost)
    error = (np.abs(finer.increments - own.increments) / sizes).max(axis=1).sum()

    reason = ""
    if np.isfinite(error):
        finer, violation = _impose_violated_maxima(finer, nominals, solution, limit / 10)
        if violation:
            reason = f"a constraint is violated by {violation:.1e} between its points"
    if not error < limit and not finer.has_mesh_of(own):
        reason = f"the integration error is {error:.1e}"
    if (nominals.z_and_cost < old.z_and_cost / MAX_NOMINAL_INFLATION).any():
        reason = "the nominal values were too large"
    return solution._replace(nominals=nominals, known_evaluation=finer), reason


def _impose_violated_maxima(
    evaluation: Evaluation, nominals: Nominals, solution: Iterate, limit: float
) -> tuple[Evaluation, float]:
    """The evaluation with what imposes the path constraints at their maxima, and their violation.

    That is mesh points for a lifted NLP, which gets nodes there, and else constraint points. If the
    scaled violation is under `limit`, the results are the evaluation itself and zero.
    """
    path_size = evaluation.staged.model.constraints.path_size
    if not path_size:
        return evaluation, 0.0
    exchanged = exchange_points(evaluation, nominals)
    points = exchanged.staged.points
    is_inside = points.is_interior & (points.constraint < path_size)
    violations = is_inside * point_violations(exchanged, nominals)
    if not violations.max(initial=0) > limit:
        return evaluation, 0.0
    flow = evaluation.collocation_flow or solution.evaluation.collocation_flow
    if _is_condensed(evaluation.staged, solution) or not flow:
        return accumulate_points(evaluation, nominals), violations.max()
    maxima = Locations(points.stage, exchanged.at_points.fraction).select(violations > limit / 10)
    return replace(evaluation, flow=with_mesh_points(flow, maxima)), violations.max()


def _is_condensed(staged: StagedProblem, start: Iterate) -> bool:
    """Whether multiple shooting suits the problem better than lifted collocation does.

    It does where the flow is exact and no constraint needs the states between the samples; where
    free times slide the intervals across fixed instants; and where the data are dense.
    """
    model = staged.model
    if model.functions.is_linear_quadratic and not model.constraints.path_size:
        return True
    if model.has_time_state and (model.has_time_breakpoints or model.equations.waypoints):
        return True
    return len(model.ode.breakpoints.until(start.trajectory.times[-1])) > MAX_LIFTED_BREAKPOINTS


def _transcribe(staged: StagedProblem, start: Iterate, barrier: Barrier) -> SparseNlp:
    """The NLP from `start`. With IPOPT's default options it is left in the user's units."""
    if barrier is Barrier.DEFAULT:
        # A scaled cost is multiplied by the number of intervals, which this nominal value undoes.
        start = start._replace(nominals=Nominals(np.ones_like(start.nominals.z), staged.intervals))
    is_condensed = barrier is Barrier.CONDENSED or _is_condensed(staged, start)
    return CondensedNlp(staged, start) if is_condensed else LiftedNlp(staged, start)
