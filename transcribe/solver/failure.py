"""The errors that tell a user why there is no solution, and what to try."""

from collections.abc import Iterator

import casadi as ca
import numpy as np

from ..batched import Batched
from ..errors import InfeasibleError, SolveError
from ..model import graph
from ..model.equations import Equations
from ..model.grid import Schedule
from ..numerics import finite_or_zero
from ..refinement.status import Status
from ..staged.constraints import PATH, constraint_label
from ..staged.model import StagedModel, Trajectory
from ..staged.points import static_points
from ..staged.problem import StagedProblem
from ..staged.scaling import PRIMAL_TOLERANCE
from ..staged.splitting import MAX_PARTS
from .restoration import LeastViolation

# The statuses that show a fault of the problem itself, which no other start would cure, and
# what the user can do about each.
FAULTS_OF_THE_PROBLEM = {
    Status.FINAL_TIME_UNBOUNDED: "give it a max",
    Status.FINAL_TIME_ZERO: "give it a min",
}


def check_fixed_ends(model: StagedModel, schedule: Schedule) -> None:
    """Raise `InfeasibleError` if a fixed initial or final state itself violates a constraint.

    No control can change such a value, so the NLP leaves it out and it is checked only here. A
    violation is excused if a tiny change of the variables, `z_tolerance`, would explain it.
    """
    if not len(model.constraints):
        return
    guess = StagedProblem(model, schedule).default_guess(model.user_nominals.time)
    points = static_points(model, guess.times)
    points = points[points.is_constant]  # They are at an end, and read only what is fixed there.
    if not points:
        return
    end = points.fraction.astype(int)  # 0 at the start, and 1 at the final time.
    end_times = guess.times[[0, -1]]
    z = np.hstack([guess.x[[0, -1]], guess.u[[0, -1]]])
    z[:, : model.n] = np.nan_to_num(model.equations.boundary.fixed_ends)
    # A path constraint that jumps at an end is read from inside the horizon.
    side = (1 - 2 * end) * (model.constraints.kind[points.constraint] == PATH)
    ode = model.ode
    instants = ode.snap_to_breakpoints(
        ode.fixed_instants(end_times)[end], z[end], side, end_times[1]
    )
    values, jacobian = model.constraints.function.values_and_jacobian(
        z[end], instants, ode.parameters
    )
    own = np.arange(len(points)), points.constraint  # Picks each point's own constraint.
    violations = values[own] - np.clip(values[own], points.lower, points.upper)
    z_tolerance = PRIMAL_TOLERANCE / 100 * model.default_nominals.z
    is_violated = np.abs(violations) > np.abs(finite_or_zero(jacobian[own])) @ z_tolerance
    if not is_violated.any():
        return
    i = int(np.argmax(is_violated))
    name, key = ("target", "final") if end[i] else ("start", "initial")
    time = end_times[end[i]]
    text = constraint_label(model.equations, points.constraint[i], time, violations[i])
    raise InfeasibleError(
        f"the {name} breaks the constraint {text}, by {abs(violations[i]):.6g} at t = {time:.6g}. "
        f"Change the {key} state, or relax the constraint"
    )


def has_convex_feasible_set(equations: Equations) -> bool:
    """Whether the times are fixed, and the dynamics and all constraints are affine.

    The sets for the controls and the ends are always convex. So a local minimum of the violation is
    then a global one, and proves infeasibility if it is not zero. False means only "not known".
    """
    if equations.grid.has_free_final_time or equations.grid.free_sampling:
        return False
    symbols, ends = equations.symbols(), ca.SX.sym("ends", 2 * equations.n)
    boundary = equations.boundary.apply_function(ends, equations.parameters)
    functions = ca.vertcat(symbols.f, boundary, symbols.path, symbols.samples)
    return graph.is_affine(functions, ca.vertcat(symbols.variables, ends))


def infeasible_error(equations: Equations, least: LeastViolation) -> InfeasibleError:
    """The error for a problem whose `least` violation is not zero. Unless the constraints are known
    to be convex, it warns that another start might do better."""
    what, missed = "the target cannot be reached", "it is missed"
    remedy = "Allow more time, a shorter period or larger controls"
    if least.is_along_the_way:
        what, missed = "the constraints cannot be met", "they are missed"
        remedy = "Relax them, or allow a shorter period or larger controls"
    if has_convex_feasible_set(equations):
        return InfeasibleError(f"{what}: at best {missed}, {least.description}. {remedy}")
    return InfeasibleError(
        f"{what} from the starts tried: at best {missed}, {least.description}. The problem is not "
        "known to be convex, so this infeasibility is local: a guess or more starts may still "
        "find a way"
    )


def status_error(status: Status) -> SolveError:
    """The error for one attempt that ended with `status`."""
    if status in FAULTS_OF_THE_PROBLEM:
        return SolveError(f"{status.value}; {FAULTS_OF_THE_PROBLEM[status]}")
    return SolveError(f"the solver failed ({status.value})")


def search_error(model: StagedModel, statuses: list[Status], start: Trajectory) -> SolveError:
    """The error, with advice, for a search from `start` whose attempts failed with `statuses`."""
    statuses = [each for each in statuses if each is not Status.NO_QP_SOLUTION] or statuses
    status = Status.DIVERGED if Status.DIVERGED in statuses else statuses[0]
    if Status.START_BLOWS_UP in statuses and Status.NOT_FINITE not in statuses:
        status = Status.START_BLOWS_UP  # That makes lifted collocation diverge too.
    if status is not Status.DIVERGED and (singularity := _describe_singularity(model, start)):
        return SolveError(singularity)
    return SolveError(f"{status_error(status)}. {' '.join(_advise(model.equations, status))}")


def _describe_singularity(model: StagedModel, start: Trajectory) -> str | None:
    """Say where the dynamics, the running cost or one of their first two derivatives is not finite
    at the sampling times of `start`. None if all are finite."""
    equations = model.equations
    symbols, names = equations.symbols(steady=True), equations.states + equations.controls
    z = ca.vertcat(symbols.q, symbols.u)
    controls = np.vstack([start.u, start.u[-1]])
    points = np.hstack([start.x[:, : model.n], controls[:, : model.m]])
    prefixes = ("", "the derivative of ", "the second derivative of ")
    for name, value in equations.labelled_integrands(symbols):
        derivatives = [value, ca.jacobian(value, z), ca.hessian(value, z)[0]]
        results = Batched([symbols.t, z], derivatives)(start.times[:, None], points)
        for prefix, result in zip(prefixes, results):
            is_finite = np.isfinite(result).all(axis=1)
            if is_finite.all():
                continue
            k = int(np.argmin(is_finite))
            point = ", ".join(f"{key} = {x:.6g}" for key, x in zip(names, points[k]))
            return (
                f"{prefix}{name}{graph.quote_formula(value)} is not finite at "
                f"t = {start.times[k]:.6g}, {point}, where the solver starts. Move the guess "
                "or the end off that point, or smooth the expression, as in sqrt(x^2 + 1e-12)"
            )
    return None


def _advise(equations: Equations, status: Status) -> Iterator[str]:
    """Sentences on the likely mistakes in a problem on which the solver fails with `status`."""
    minimised = equations.sign > 0
    if status is Status.DIVERGED:
        side = "lower" if minimised else "upper"
        yield f"The cost seems to have no {side} bound; bound the controls or the ends."
    elif parts := equations.describe_nonsmooth_parts():
        yield (
            f"The optimum may lie on a kink, which is outside Theorem 1: {', '.join(parts[:5])}. "
            "Smooth it. One in the controls may also be written with abs, min, max or a linear "
            f"table, up to {MAX_PARTS} pieces in all."
        )
        return
    else:
        yield (
            "The trajectory may blow up, or run into a point where a root, power, log or division "
            "is singular: keep bounds and targets a little away from such points."
        )
    if free := equations.boundary.free_initial_states:
        yield f"Is {', '.join(equations.states[i] for i in free)} meant to be free at the start?"
    if minimised and status in (Status.DIVERGED, Status.OUTGREW_NOMINALS):
        yield "The cost is minimised: is that what you mean?"
    guess = "another guess" if equations.guess else "a guess"
    yield f"If all that is right, try {guess}, or more starts."
