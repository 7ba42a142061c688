"""Solve the QP of the forward error.

`pmp_check.certify.forward_error` states that QP, and checks the solution that is proposed here.
"""

from dataclasses import replace

import numpy as np

from transcribe.linalg.qp import QP_MAGNIFICATION, solve_qp
from transcribe.numerics import Array

from ..certify.forward_error import Step, StepProblem
from ..certify.multipliers import PmpMultipliers
from ..certify.trajectory import CandidateTrajectory


def solve_step(multipliers: PmpMultipliers, needs_minimum: bool = False) -> Step | None:
    """Return the SQP step from the trajectory of `multipliers`, or None if the QP is not solved.

    With `needs_minimum` the step goes downhill. Otherwise it may also lead to a saddle.
    """
    problem = StepProblem(multipliers)
    qp = problem.qp
    magnified = replace(
        qp,
        gradient=QP_MAGNIFICATION * qp.gradient,
        lower=QP_MAGNIFICATION * qp.lower,
        upper=QP_MAGNIFICATION * qp.upper,
        needs_minimum=needs_minimum,
    )
    solution = solve_qp(magnified, QP_MAGNIFICATION * problem.estimate)
    if not solution:
        return None
    return Step(problem, solution.step / QP_MAGNIFICATION, solution.multipliers / QP_MAGNIFICATION)


def multipliers_after(step: Step) -> PmpMultipliers:
    """Return the multipliers that the step leads to, for the trajectory from which it starts."""
    duals = step.duals * step.problem.multiplier_units
    return to_multipliers(step.problem.multipliers.trajectory, duals)


def to_multipliers(trajectory: CandidateTrajectory, duals: Array) -> PmpMultipliers:
    """Return the normal multipliers for `duals` (constraints,), which are in the user's units."""
    later_costates, on_rows, on_end_rows = trajectory.staged.layout.split(duals)
    first_costate = trajectory.evaluation.initial_costate(later_costates[0], -1.0, on_rows[0])
    p = np.vstack([first_costate, later_costates])
    on_end_faces = np.maximum(trajectory.staged.ends.set.faces @ on_end_rows, 0)
    return PmpMultipliers(trajectory, p, -1.0, on_end_faces, on_rows)
