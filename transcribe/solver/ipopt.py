"""Solve a `SparseNlp` with IPOPT, a primal-dual interior-point method with a filter line search.

It finds the basin, and the refinement finds the last digits. This module chooses its options,
watches its iterates, and translates its status. Everything here is scaled, so that one nominal
value is 1.
"""

import enum
import logging
from typing import Any

import numpy as np

from .. import log
from ..numerics import Array, max_norm
from ..refinement.nlp import Iterate
from ..refinement.status import Result, Status
from ..staged.scaling import PrimalDual
from .bounds import SplitBounds
from .elastic import ElasticNlp
from .ipopt_interface import call_ipopt
from .sparse_nlp import SparseNlp

logger = logging.getLogger(__name__)

# A run is stopped to be rescaled once it has taken this many iterations, and a variable has moved
# by this many nominal values.
ITERATIONS_BEFORE_RESCALING = 120
MAX_SCALED_DISTANCE = 30.0
# IPOPT needs a feasible set with an interior, and no more equalities than variables. Constraints
# are widened by this much to give it both, and the refinement makes them exact afterwards.
RELAXATION = 1e-8
# A terminal equality gives way by its multiplier over this price. So it may repeat what the
# dynamics conserve, which they do only to the error of the mesh. With a larger slack it is not met.
TARGET_PRICE = 1e6
MAX_TARGET_SLACK = 1e-2


class Barrier(enum.Enum):
    """How IPOPT is run, which depends on how far its start is trusted. `_OPTIONS` has each."""

    COLD = "cold"
    CONDENSED = "cold, without lifting"
    WARM = "warm"
    NEAR = "from its own answer"
    ACCURATE = "accurate"
    ADAPTIVE = "with an adaptive barrier"
    DEFAULT = "unscaled, with default options"


_COMMON_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # An ipopt.opt in the working directory is not ours.
    "bound_relax_factor": 0.0,  # The model may not be defined outside the control set.
    "tol": 1e-6,
}
# The NLP comes scaled, and its band needs no search for an order of the pivots.
_SCALED = {
    "nlp_scaling_method": "none",
    "mumps_pivot_order": 6,
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "diverging_iterates_tol": 1e6,  # Long before that, the nominal values are useless.
}
# With a light cost, the first iterates become feasible before they run after a lower cost.
_LIGHT_COST = {"obj_scaling_factor": 0.1, "tol": 1e-7}
# An earlier answer is not pushed off its bounds, which would throw a stiff state off its course.
_UNMOVED = {
    "mu_init": 1e-6,
    "bound_push": 1e-6,
    "bound_frac": 1e-6,
    "bound_mult_init_method": "mu-based",
}
_OPTIONS: dict[Barrier, dict[str, Any]] = {
    Barrier.COLD: _SCALED | _LIGHT_COST,
    Barrier.CONDENSED: _SCALED | _LIGHT_COST,
    # A barrier this low leaves a good start in its own basin.
    Barrier.WARM: _SCALED | {"mu_init": 1e-4, "bound_push": 1e-3, "bound_frac": 1e-3},
    Barrier.NEAR: _SCALED | _UNMOVED,
    Barrier.ACCURATE: _SCALED | _UNMOVED | {"tol": 1e-9},
    Barrier.ADAPTIVE: _SCALED | _LIGHT_COST | {"mu_strategy": "adaptive"},
    Barrier.DEFAULT: {},
}
# IPOPT's return codes, as CasADi spells them. Any other is an `IPOPT_ERROR`.
_STATUSES = {
    "Solve_Succeeded": Status.CONVERGED,
    "Solved_To_Acceptable_Level": Status.CONVERGED,
    "Search_Direction_Becomes_Too_Small": Status.STALLED,
    "Maximum_Iterations_Exceeded": Status.ITERATION_LIMIT,
    "Diverging_Iterates": Status.DIVERGED,
    "Invalid_Number_Detected": Status.NOT_FINITE,
    "Infeasible_Problem_Detected": Status.LOCALLY_INFEASIBLE,
    "Restoration_Failed": Status.IPOPT_RESTORATION_FAILED,
}


class _OutgrewNominals(Exception):
    """Ends a run of IPOPT from inside a callback. Its argument is the last iterate."""


def solve_by_ipopt(nlp: SparseNlp, barrier: Barrier, iterations: int) -> Result[Iterate]:
    """Run IPOPT from the start of `nlp`, and return the point where it stops."""

    def on_iteration(variables: Array) -> None:
        log.count(iterations=1)
        is_slow = work.iterations > ITERATIONS_BEFORE_RESCALING and barrier is not Barrier.DEFAULT
        distance = max_norm(variables - nlp.start)
        if is_slow and distance > MAX_SCALED_DISTANCE:
            raise _OutgrewNominals(variables.copy())

    name = f"IPOPT by {nlp.name} on {nlp.layout.intervals} intervals, {barrier.value}"
    with log.step(logger, name) as step, log.statistics() as work:
        size, nlp = len(nlp.start), _with_elastic_target(nlp, barrier)
        bounds = SplitBounds(nlp, *_relax(nlp))
        options = _COMMON_OPTIONS | _OPTIONS[barrier] | {"max_iter": iterations}
        try:
            variables, on_general, code = call_ipopt(nlp, bounds, options, on_iteration)
            if code == "NonIpopt_Exception_Thrown":  # How IPOPT reports a Ctrl-C.
                raise KeyboardInterrupt
            status = _STATUSES.get(code, Status.IPOPT_ERROR)
        except _OutgrewNominals as stop:
            (variables,), on_general = stop.args, np.zeros(bounds.is_general.sum())
            status = Status.OUTGREW_NOMINALS
        if status is Status.CONVERGED and max_norm(variables[size:]) > MAX_TARGET_SLACK:
            status = Status.LOCALLY_INFEASIBLE
        step.outcome = f"{status.value}, {log.format_iterations(work.iterations)}"
    point = PrimalDual(variables, bounds.all_multipliers(variables, on_general))
    return Result(status, nlp.make_iterate(point))


def _with_elastic_target(nlp: SparseNlp, barrier: Barrier) -> SparseNlp:
    """`nlp` with a slack in each terminal equality, unless the run must be accurate or plain."""
    pinned = nlp.target_rows[(nlp.lower == nlp.upper)[nlp.target_rows]]
    is_exact = barrier in (Barrier.ACCURATE, Barrier.DEFAULT)
    if is_exact or not pinned.size or isinstance(nlp, ElasticNlp):
        return nlp
    return ElasticNlp(nlp, pinned, TARGET_PRICE * nlp.layout.intervals)


def _relax(nlp: SparseNlp) -> tuple[Array, Array]:
    """The bounds of the rows, widened at the constraint points that are inequalities.

    Where the equalities would leave no freedom, some of them must be redundant. Then those of the
    constraint points and of the terminal conditions are widened too.
    """
    widths = np.zeros(len(nlp.lower))
    widths[nlp.point_rows] = RELAXATION
    is_equality = nlp.lower == nlp.upper
    if is_equality.sum() < len(nlp.start):
        widths[is_equality] = 0
    else:
        widths[nlp.target_rows] = RELAXATION * nlp.layout.intervals  # End rows are scaled up by K.
    return nlp.lower - widths, nlp.upper + widths
