"""Round off the kinks of the dynamics and the costs, for a coarse solve.

A Newton-type method cycles at a kink, whether the optimum rests on it or only a collocation node
does. The rounded problem is smooth, and its optimum lies near the true one.
"""

from dataclasses import replace
from functools import lru_cache

import casadi as ca
import numpy as np

from ..batched import Batched
from ..model.equations import default_guess
from ..model.kinks import round_kinks
from ..numerics import finite_or_zero
from ..refinement.nlp import Iterate, Nlp
from ..refinement.settings import SETTINGS
from ..refinement.sqp import solve_sqp
from ..staged.exchange import exchange_points
from ..staged.model import StagedModel
from ..staged.nominals import GUESS_SAMPLE_COUNT
from ..staged.problem import StagedProblem

# The width of a rounded corner, as a fraction of the nominal value of its argument.
FIRST_WIDTH = 1e-2
# The widths through which `sharpen` goes, and the most steps of SQP for each.
NARROWER_WIDTHS = (1e-3, 1e-4, 1e-5, 1e-6)
MAX_SHARPENING_STEPS = 20


def sharpen(staged: StagedProblem, near: Iterate) -> Iterate:
    """Carry a solution with rounded kinks towards one of `staged`, through ever narrower corners.

    The state may ride along a kink, and cross it by a hair in each interval. SQP on the true
    problem then sees the curvature only from very near. Where no state meets a kink, this does
    nothing.
    """
    model = staged.model
    if not model.ode.functions.switches:
        return near
    for width in NARROWER_WIDTHS:
        smooth = StagedProblem(rounded_model(model, width), staged.schedule)
        trajectory, nominals = smooth.interpolate(near.trajectory), near.nominals
        evaluation = smooth.evaluate(trajectory.x, trajectory.u, nominals, SETTINGS.medium_accuracy)
        nlp = Nlp(exchange_points(evaluation, nominals), nominals)
        result = solve_sqp(nlp, nlp.scaling.scale(trajectory), MAX_SHARPENING_STEPS)
        if not result.converged:
            break
        near = result.point.to_iterate()
    return near._replace(known_evaluation=None)


@lru_cache(maxsize=8)
def rounded_model(model: StagedModel, width: float = FIRST_WIDTH) -> StagedModel:
    """Return `model` with rounded kinks in the states and controls, or itself if it has none."""
    if model.functions.has_smooth_stages:
        return model
    equations = model.equations
    symbols, nominals = equations.symbols(), model.user_nominals
    past = [lag.control for lag in equations.lags]
    times = np.linspace(0, nominals.time, GUESS_SAMPLE_COUNT + 1)
    q, u = default_guess(equations, times)
    points = np.hstack([q[:-1], u, u[:, past]])
    sizes = np.concatenate([nominals.state, nominals.control, nominals.control[past]])

    def width_of(argument: ca.SX) -> float:
        gradient = Batched(
            [symbols.t, symbols.variables], [ca.gradient(argument, symbols.variables)]
        )
        slopes = np.abs(finite_or_zero(gradient(times[:-1, None], points)[0])).max(axis=0)
        return width * float(slopes @ sizes)

    exact = ca.vertcat(symbols.f, equations.sign * symbols.f0, equations.sign * symbols.sample_cost)
    smooth = round_kinks(exact, width_of)
    if ca.is_equal(smooth, exact):
        return model
    f, f0, sample_cost = map(equations.make_function, (smooth[:-2], smooth[-2], smooth[-1]))
    rounded = StagedModel(replace(equations, dynamics=f, running_cost=f0, sample_cost=sample_cost))
    rounded.reuse_nominals(model)
    return rounded
