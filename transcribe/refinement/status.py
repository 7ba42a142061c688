"""How a solve ended. Code branches on the `Status`, and its text is only for people."""

import enum
from dataclasses import dataclass
from typing import Generic, TypeVar

Point = TypeVar("Point")


class Status(enum.Enum):
    """Why an optimiser, a refinement or a whole attempt stopped."""

    CONVERGED = "converged"

    # Of one run of IPOPT or SQP.
    ITERATION_LIMIT = "the iteration limit was reached"
    STALLED = "the steps stopped making progress"
    NOT_FINITE = "a function or a derivative is not finite"
    DIVERGED = "the iterates diverged"
    LOCALLY_INFEASIBLE = "IPOPT stopped at a point of local infeasibility"
    IPOPT_RESTORATION_FAILED = "IPOPT's restoration phase failed"
    IPOPT_ERROR = "IPOPT could not compute a step"
    OUTGREW_NOMINALS = "the iterates grew far beyond their nominal values"
    NO_QP_SOLUTION = "the QP solver found no solution"

    # Of the refinement of mesh, nominal values and constraint points.
    KKT_ERROR = "the KKT conditions do not hold to the tolerance"
    INTEGRATION_ERROR = "the integration cannot be made accurate enough"
    REFINEMENT_LIMIT = "the mesh or the active constraints did not settle"

    # Of a whole attempt.
    START_BLOWS_UP = "the trajectory of the start blows up"
    TARGET_NOT_REACHED = "the constraints cannot be met from this start"
    NO_INTERVAL_COUNT = "no number of intervals has a solution"
    FINAL_TIME_COLLAPSED = "the final time fell to its lower bound, so longer ones are tried first"
    NO_IMPROVEMENT = "it is no better than the solution in hand"
    FINAL_TIME_UNBOUNDED = "the cost keeps improving as the final time grows"
    FINAL_TIME_ZERO = "the best final time found is zero, which leaves nothing to control"


@dataclass(frozen=True, eq=False)
class Result(Generic[Point]):
    """A status, with the solution if it is `CONVERGED`, and else with the point where it stopped.

    The optimisers' points are in the scaled variables of one NLP. Above them, a point is an
    `nlp.Iterate`.
    """

    status: Status
    point: Point

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED
