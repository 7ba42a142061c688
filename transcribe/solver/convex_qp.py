"""Solve a problem that is a convex QP by PIQP, and one that is an LP by HiGHS. CasADi ships both.

With affine dynamics and fixed times, each stage is affine in its variables, whatever the data do in
time. So with a quadratic cost and affine constraints, the NLP on fixed constraint points is a QP.
"""

import logging
import time

import casadi as ca
import numpy as np

from .. import clock, log
from ..model import graph
from ..numerics import Array, max_norm
from ..refinement.nlp import Iterate
from ..refinement.rescaling import update_nominals
from ..refinement.status import Result, Status
from ..staged.model import StagedModel
from ..staged.problem import StagedProblem
from ..staged.scaling import PrimalDual
from .bounds import SplitBounds
from .condensed import CondensedNlp
from .failure import has_convex_feasible_set
from .sparse_nlp import SparseNlp, compress

logger = logging.getLogger(__name__)

# An eigenvalue of a Hessian is negative if it is below this fraction of the largest entry.
CONVEXITY_RTOL = 1e-10


def is_quadratic_program(model: StagedModel) -> bool:
    """Whether the expressions show an affine problem with a quadratic cost, and no ball."""
    equations = model.equations
    if equations.control_set.balls or equations.boundary.target.balls:
        return False
    if not has_convex_feasible_set(equations):
        return False
    symbols = equations.symbols()
    return graph.is_quadratic(
        ca.vertcat(symbols.f0, symbols.phi, symbols.sample_cost), symbols.variables
    )


def transcribe_if_convex(staged: StagedProblem, start: Iterate) -> CondensedNlp | None:
    """The NLP of a problem that `is_quadratic_program`, or None unless its cost is convex.

    The path constraints are imposed at the sampling times only. The refinement adds the rest.
    """
    nlp = CondensedNlp(staged, Iterate(staged.interpolate(start.trajectory), start.nominals))
    hessian = nlp.cost_hessian
    size = max(map(max_norm, hessian))
    if size == np.inf:
        return None
    least = min(np.linalg.eigvalsh(part).min() for part in hessian) if size else 0.0
    return nlp if least >= -CONVEXITY_RTOL * size else None


def solve_convex_qp(nlp: SparseNlp) -> Result[Iterate]:
    """Solve `nlp`, which must be a convex QP, as a step from its start."""
    bounds = SplitBounds(nlp, nlp.lower, nlp.upper)
    _, values = nlp.values(nlp.start)
    gradient, entries = nlp.derivatives(nlp.start)
    rows, columns = nlp.jacobian_pattern
    is_general = bounds.is_general
    general_rows = (np.cumsum(is_general) - 1)[rows]
    shape = int(is_general.sum()), len(gradient)
    jacobian = _to_matrix(general_rows, columns, entries * is_general[rows], shape)
    curvatures = nlp.hessian(nlp.start, np.zeros(len(values)), 1.0)
    hessian = _to_matrix(*nlp.hessian_pattern, curvatures, (len(gradient), len(gradient)))

    name, options = "piqp", {"verbose": False, "eps_abs": 1e-10, "eps_rel": 1e-11}
    if not hessian.nnz():
        name, options = "highs", {"output_flag": False}
        if deadline := clock.deadline():
            options["time_limit"] = max(deadline.end - time.time(), 1e-3)
    with log.step(logger, f"{name.upper()} on {nlp.layout.intervals} intervals") as step:
        sparsities = {"h": hessian.sparsity(), "a": jacobian.sparsity()}
        solver = ca.conic("direct", name, sparsities, {name: options, "error_on_fail": False})
        lbx, ubx = (bound - nlp.start for bound in bounds.on_variables)
        lba, uba = (bound - values[is_general] for bound in bounds.on_rows)
        found = solver(h=hessian, g=gradient, a=jacobian, lba=lba, uba=uba, lbx=lbx, ubx=ubx)
        clock.check()
        log.count(iterations=1)
        status = Status.CONVERGED if solver.stats()["success"] else Status.NO_QP_SOLUTION
        step.outcome = f"{status.value}, {log.format_iterations(1)}"
    variables = nlp.start + (found["x"].full().ravel() if status is Status.CONVERGED else 0.0)
    multipliers = bounds.all_multipliers(variables, found["lam_a"].full().ravel())
    solution = nlp.make_iterate(PrimalDual(variables, multipliers))
    return Result(status, solution._replace(nominals=update_nominals(solution)))


def _to_matrix(rows: Array, columns: Array, values: Array, shape: tuple[int, int]) -> ca.DM:
    """The sparse matrix of those entries that are not zero."""
    kept = values != 0
    sparsity, order = compress(rows[kept], columns[kept], shape)
    return ca.DM(sparsity, order(values[kept]))
