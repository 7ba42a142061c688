"""Solve the QP of the forward error.

`pmp_check.certify.forward_error` states that QP, and checks the solution that is proposed here.
"""

from dataclasses import replace

from transcribe.linalg.qp import QP_MAGNIFICATION, solve_qp

from ..certify.forward_error import Step, StepProblem
from ..certify.multipliers import PmpMultipliers


def solve_step(multipliers: PmpMultipliers) -> Step | None:
    """Return the SQP step from the trajectory of `multipliers`, or None if the QP is not solved.

    It leads to the stationary point nearby, which may be a saddle.
    """
    problem = StepProblem(multipliers)
    qp = problem.qp
    magnified = replace(
        qp,
        gradient=QP_MAGNIFICATION * qp.gradient,
        lower=QP_MAGNIFICATION * qp.lower,
        upper=QP_MAGNIFICATION * qp.upper,
    )
    solution = solve_qp(magnified, QP_MAGNIFICATION * problem.estimate)
    if not solution:
        return None
    return Step(problem, solution.step / QP_MAGNIFICATION, solution.multipliers / QP_MAGNIFICATION)
