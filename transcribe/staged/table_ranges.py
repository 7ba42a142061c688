"""Find where a trajectory reads a table outside its range, and so gets the end value for data."""

from collections.abc import Iterator

import casadi as ca
import numpy as np

from ..batched import Batched
from ..errors import SolveError
from ..model import graph
from ..numerics import Array, spread_indices
from .dense_output import dense_output
from .model import StagedModel, Trajectory

# An argument is within the range if it is outside by less than this fraction of the end piece.
RANGE_RTOL = 1e-6
# The fractions of an interval at which it is read, and the most intervals that are read inside.
READ_FRACTIONS = np.linspace(0, 1, 9)
MAX_INTERVALS_READ_INSIDE = 500


def note_table_ranges(model: StagedModel, trajectory: Trajectory) -> list[str]:
    """Return a sentence for each table that the trajectory reads outside its range.

    The last value of a held table counts for one more step.
    """
    equations = model.equations
    if not np.isfinite(trajectory.x).all():
        return []
    user, symbols, ode = equations.symbols(), model.functions.symbols, model.ode.functions
    held = ca.vertcat(symbols.u, symbols.lagged)
    ranges: dict[tuple[str, float, float], tuple[float, float]] = {}
    for expression, t, z in _readings(model, trajectory):
        for call in graph.find_table_calls(expression):
            function = equations.make_function(call.argument)
            argument = function(symbols.t, symbols.q, held, ode.parameters)
            (values,) = Batched([ode.t, ode.z], [argument])(t[:, None], z)
            values = values[np.isfinite(values)]
            first_step, last_step = np.diff(call.knots)[[0, -1]]
            first, last = call.knots[0], call.knots[-1] + last_step * (call.between == "hold")
            below, above = first - RANGE_RTOL * first_step, last + RANGE_RTOL * last_step
            if ((values < below) | (values > above)).any():
                is_time = ca.is_equal(call.argument, user.t)
                key = f"'{call.name}' covers {'t = ' * is_time}", first, last
                low, high = ranges.get(key, (np.inf, -np.inf))
                ranges[key] = min(low, values.min()), max(high, values.max())
    return [
        f"The table {covers}{first:.12g} to {last:.12g}, but is read from {low:.8g} to {high:.8g}. "
        "Outside its range it keeps its end value."
        for (covers, first, last), (low, high) in ranges.items()
    ]


def _readings(model: StagedModel, trajectory: Trajectory) -> Iterator[tuple[ca.SX, Array, Array]]:
    """Yield the user's expressions, each with the times and the z (points, nz) where it is read."""
    user, times = model.equations.symbols(), trajectory.times
    z = np.hstack([trajectory.x, np.vstack([trajectory.u, trajectory.u[-1]])])
    yield user.phi, times[-1:], z[-1:]
    yield ca.vertcat(user.sample_cost, user.samples), times[:-1], z[:-1]
    along_path = ca.vertcat(user.f, user.f0, user.path)
    if not (calls := graph.find_table_calls(along_path)):
        return
    yield along_path, times, z
    if not graph.select_dependent([call.argument for call in calls], user.q):
        return
    k = spread_indices(len(trajectory.u), MAX_INTERVALS_READ_INSIDE).repeat(len(READ_FRACTIONS))
    t, inside = times[k] + np.resize(READ_FRACTIONS, len(k)) * np.diff(times)[k], z[k]
    try:
        inside[:, : model.n] = dense_output(
            model, trajectory._replace(multipliers=None, cost=0.0), 0, k, t
        )
    except SolveError:
        return
    yield along_path, t, inside
