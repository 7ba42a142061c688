"""The loop that carries an approximate solution to an accurate one, for any Newton-type method.

A round solves one NLP, and then checks the three things that this NLP took as fixed: the nominal
values, the mesh of the integration, and the constraint points. If one of them has to change,
another round follows. Nominal values are what the variables and the cost are divided by. The mesh
points subdivide the sampling intervals for collocation. A constraint point is one constraint
imposed at one time, and an exchange step chooses them anew.

The direct method and the checker's proposals solve each NLP by SQP, and shooting by its own Newton
method. No method's status is believed: its answer must pass a test of the KKT conditions.
"""

import logging
from collections.abc import Callable

import numpy as np

from .. import log
from ..staged.exchange import exchange_points, is_violation_negligible, max_violation
from ..staged.scaling import PRIMAL_TOLERANCE, PrimalDual
from .invariants import NO_CONSTRAINTS, find_invariants
from .nlp import Iterate, Nlp, NlpPoint
from .rescaling import lower_nominals
from .settings import SETTINGS
from .status import Result, Status

logger = logging.getLogger(__name__)

# Once an answer is in hand, a round must leave at most this fraction of the last one's violation.
STUCK_RATIO = 0.9

# Solves an NLP from a start near a solution.
Method = Callable[[Nlp, PrimalDual], Result[NlpPoint]]


def refine(start: Iterate, method: Method) -> Result[Iterate]:
    """Find the accurate solution near a `start` that has its mesh, and perhaps its points.

    It has converged once the nominal values and the mesh stay as they are, and new constraint
    points show no violation but rounding. If the rounds fail or run out before that, the last
    answer that was within the tolerances is returned all the same. Constraints that seem invariant
    are left out until one is violated, or a round fails.
    """
    in_hand: Iterate | None = None
    status, violation = Status.REFINEMENT_LIMIT, np.inf
    if not start.evaluation.staged.points:
        start = start._replace(known_evaluation=exchange_points(start.evaluation, start.nominals))
    left_out = find_invariants(start.evaluation, start.nominals)
    for number in range(1, SETTINGS.refinement_rounds + 1):
        with log.step(logger, f"refinement round {number}") as step:
            nlp = Nlp(start.evaluation, start.nominals, left_out)
            result = method(nlp, nlp.scaling.scale(start.trajectory))
            if not (result.converged and result.point.is_acceptable):
                status = Status.KKT_ERROR if result.converged else result.status
                step.outcome = status.value
                if in_hand or not left_out.size:
                    break
                left_out = NO_CONSTRAINTS
                continue
            solution = result.point.to_iterate()
            solved, nominals = solution.evaluation, lower_nominals(solution)
            x, u = solution.trajectory.x, solution.trajectory.u
            checked = solved.staged.evaluate(x, u, nominals, 2 * SETTINGS.final_accuracy, solved)
            exchanged = exchange_points(checked, nominals)
            start = solution._replace(nominals=nominals, known_evaluation=exchanged)
            last_violation, violation = violation, max_violation(exchanged, nominals)

            if nominals is not solution.nominals:
                step.outcome = "the nominal values change"
            elif not checked.has_mesh_of(solved):
                step.outcome = "the mesh is too coarse"
            elif checked.error > PRIMAL_TOLERANCE:
                status = Status.INTEGRATION_ERROR
                step.outcome = status.value
                break
            else:
                step.outcome = f"integration error {checked.error:.1e}, violation {violation:.1e}"
                if violation < PRIMAL_TOLERANCE:
                    in_hand = solution._replace(known_evaluation=checked, is_refined=True)
                else:
                    left_out = NO_CONSTRAINTS
                is_stuck = in_hand is not None and violation > STUCK_RATIO * last_violation
                if is_stuck or is_violation_negligible(violation, last_violation):
                    break
    return Result(Status.CONVERGED, in_hand) if in_hand else Result(status, start)
