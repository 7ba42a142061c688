"""Look at the path constraints h <= 0 at every instant, by branch and bound.

This shares nothing with the solver's search for maxima. The states come from the reference
integrator, at the ends of cells. Within a cell they lie near the cubic that has their values and
rates at both ends, and interval arithmetic bounds h on a box about that cubic. A cell is cleared
if its bound is within the tolerance of zero. Otherwise it is split, and the state at the new point
tells how far the cubic was off. So no feature of h is too narrow to be seen.

z is the user's state q, followed by what is constant in an interval.
"""

from functools import lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from transcribe.integration.adaptive import integrate_pieces
from transcribe.integration.breakpoints import SAME_INSTANT_RTOL
from transcribe.integration.mesh import NO_LOCATIONS, Pieces, split_spans
from transcribe.numerics import Array, finite_or_zero
from transcribe.staged.functions import StagedFunctions

from .intervals import Enclosure, IntervalFunction, hull
from .reference_integration import REFERENCE_TOLERANCE
from .trajectory import INTEGRATION_TOLERANCE, CandidateTrajectory, distance_to_face

# The reference integration resolves no smaller distance than this.
PATH_RESOLUTION = 10 * REFERENCE_TOLERANCE
# Cells are split at this fraction. It is irrational, so no oscillation is in step with it.
SPLIT_FRACTION = 5**0.5 - 7 / 4
# It gives up after this many cells for each at its start, each breakpoint, and 1,000 more.
MAX_SPLITS_PER_CELL = 300
# So many cells are worked on at once, which bounds the memory.
CELLS_PER_BATCH = 4_096
# Once a violation is certain, only this many cells are followed to find the worst.
CELLS_AFTER_VIOLATION = 64


class Violations(NamedTuple):
    """Instants at which constraints are violated. Each field is (violations,).

    `excess` is how far the constraint is over its upper bound, or less than zero for how far it is
    under its lower. It is NaN where the constraint is. `distance` is positive.
    """

    constraint: Array = np.empty(0, dtype=int)
    stage: Array = np.empty(0, dtype=int)
    time: Array = np.empty(0)
    excess: Array = np.empty(0)
    distance: Array = np.empty(0)

    def select(self, chosen: Array) -> "Violations":
        """Return those that the mask or the indices `chosen` pick."""
        return Violations(*(column[chosen] for column in self))

    def join(self, other: "Violations") -> "Violations":
        """Return these, followed by the `other` ones."""
        return Violations(*map(np.append, self, other))


class Cells(NamedTuple):
    """Spans of time, each within one interval. The first axis of every field counts the cells.

    Attributes:
        stage: the interval.
        t (cells, 2), q and rate (cells, 2, n): the time, the state and its rate at both ends.
        error (cells, n): how far q may be from its cubic.
    """

    stage: Array
    t: Array
    q: Array
    rate: Array
    error: Array

    def select(self, chosen: Array | slice) -> "Cells":
        """Return those that the mask, the indices or the slice `chosen` pick."""
        return Cells(*(column[chosen] for column in self))

    def join(self, other: "Cells") -> "Cells":
        """Return these, followed by the `other` ones."""
        return Cells(*map(np.concatenate, zip(self, other)))

    @property
    def width(self) -> Array:
        """(cells, 1): the length of each."""
        return np.diff(self.t, axis=1)

    @property
    def control_points(self) -> Array:
        """(4, cells, n): the Bernstein coefficients of the cubic, less the first state."""
        change = self.q[:, 1] - self.q[:, 0]
        first, last = self.rate.swapaxes(0, 1) * self.width / 3
        return np.array([0 * change, first, change - last, change])


def look_along_path(trajectory: CandidateTrajectory) -> tuple[Violations, bool]:
    """Return the violations that are met, and whether the look could be completed.

    If it could, and none of them is over the tolerance, then no instant has one that is.
    """
    found = Violations()
    if not trajectory.model.constraints.path_size:
        return found, True
    tolerance = max(trajectory.tolerance, PATH_RESOLUTION)
    pending = _initial_cells(trajectory)
    breakpoints = trajectory.model.ode.breakpoints.until(trajectory.times[-1])
    budget = MAX_SPLITS_PER_CELL * (len(pending.stage) + len(breakpoints) + 1_000)
    while len(pending.stage) and budget > 0:
        cells = _split(trajectory, pending.select(slice(CELLS_PER_BATCH)))
        pending = pending.select(slice(CELLS_PER_BATCH, None))
        budget -= len(cells.stage)
        if not np.isfinite(cells.q).all():
            return found, False
        h, gradient_size, rounding = _read_ends(trajectory, cells)
        distance = -distance_to_face(-h, gradient_size, rounding)
        cell, end, constraint = index = np.nonzero(distance > PATH_RESOLUTION)
        met = constraint, cells.stage[cell], cells.t[cell, end], h[index], distance[index]
        found = found.join(Violations(*met))

        # The gradient at a cell's ends speaks for its inside only if both are on the bound.
        allowed = finite_or_zero(tolerance * gradient_size + rounding)
        allowed = np.where(distance >= -tolerance, allowed, 0).min(axis=1)
        # Of a constraint that fails, it only remains to find the highest value.
        failing = found.select(found.distance > tolerance)
        highest = np.zeros(h.shape[2])
        np.maximum.at(highest, failing.constraint, np.nan_to_num(failing.excess, nan=np.inf))
        allowed = np.maximum(allowed, highest * (1 + PATH_RESOLUTION))
        bound = np.nan_to_num(_bound_constraints(trajectory, cells, h), nan=np.inf, posinf=np.inf)
        is_wide = cells.width[:, 0] > SAME_INSTANT_RTOL * trajectory.times[-1]
        is_open = is_wide & (bound > allowed).any(axis=1)
        if len(failing.stage):
            promise = np.where(bound > allowed, bound / allowed, 0).max(axis=1) * is_open
            is_open[np.argsort(-promise, kind="stable")[CELLS_AFTER_VIOLATION:]] = False
            budget = min(budget, MAX_SPLITS_PER_CELL * CELLS_AFTER_VIOLATION)
        pending = cells.select(is_open).join(pending)
    return found, not len(pending.stage)


def _initial_cells(trajectory: CandidateTrajectory) -> Cells:
    """Return the intervals as cells, cut where collocation cut them, and where f may jump in t."""
    ode, z, collocation = trajectory.model.ode, trajectory.z, trajectory.evaluation.collocation_flow
    mesh_points = collocation.integrator.mesh.points if collocation else NO_LOCATIONS
    reads_time = ca.depends_on(ode.functions.rhs_expression[:-1], ode.functions.t)
    pieces = split_spans(ode, trajectory.staged.spans, mesh_points, z, at_breakpoints=reads_time)
    stage = pieces.span
    if pieces.is_subdivided:
        last = integrate_pieces(ode, pieces, z, trajectory.sizes.z_and_cost, REFERENCE_TOLERANCE)
    else:  # These ends are known, and an error in them would show in the first split.
        last = z[:, : ode.n] + trajectory.increments[:, : ode.n]
    is_first = pieces.index_in_span[:, None] == 0
    q = np.stack([np.where(is_first, z[stage, : ode.n], np.roll(last, 1, axis=0)), last], axis=1)
    # The data may jump at an end of a piece, so the ends are read from just inside it.
    begin = ode.evaluate_times(pieces.begin, z[stage])
    length = ode.evaluate_times(pieces.length, z[stage])
    t = np.column_stack([begin + pieces.margin, begin + length - pieces.margin])
    rate = np.stack([_rate(trajectory, stage, t[:, end], q[:, end]) for end in (0, 1)], axis=1)
    return Cells(stage, t, q, rate, np.full_like(last, np.inf)).select(t[:, 0] < t[:, 1])


def _split(trajectory: CandidateTrajectory, cells: Cells) -> Cells:
    """Return both parts of each cell. Their error is that of the cell's cubic where it is cut."""
    ode, s = trajectory.model.ode, SPLIT_FRACTION
    points, width = cells.control_points, cells.width
    weights = np.array([(1 - s) ** 3, 3 * s * (1 - s) ** 2, 3 * s**2 * (1 - s), s**3])
    slope_weights = 3 * np.array([(1 - s) ** 2, 2 * s * (1 - s), s**2])
    cubic = cells.q[:, 0] + np.tensordot(weights, points, 1)
    slope = np.tensordot(slope_weights, np.diff(points, axis=0), 1)

    t, q = cells.t[:, 0] + s * width[:, 0], cubic.copy()
    # A cubic that is as accurate as an integration saves one.
    rough = ~(cells.error <= INTEGRATION_TOLERANCE * trajectory.state_sizes[: ode.n]).all(axis=1)
    if rough.any():
        begin, length = cells.t[rough, 0], s * width[rough, 0]
        pieces = Pieces.one_per_span(ode.fixed_instants(begin), ode.fixed_instants(length), 0.0)
        z = _z_at(trajectory, cells.stage[rough], cells.q[rough, 0])
        q[rough] = integrate_pieces(
            ode, pieces, z, trajectory.sizes.z_and_cost, REFERENCE_TOLERANCE
        )
    rate = np.where(rough[:, None], _rate(trajectory, cells.stage, t, q), slope / width)
    error = (np.abs(q - cubic) + np.abs(rate * width - slope)) * rough[:, None]

    def halves(ends: Array, middle: Array) -> Array:
        """Return the values at both ends of the first parts, and then of the second parts."""
        first, second = np.stack([ends[:, 0], middle], 1), np.stack([middle, ends[:, 1]], 1)
        return np.concatenate([first, second])

    both = halves(cells.t, t), halves(cells.q, q), halves(cells.rate, rate)
    return Cells(np.tile(cells.stage, 2), *both, np.tile(error, (2, 1)))


def _bound_constraints(trajectory: CandidateTrajectory, cells: Cells, h: Array) -> Array:
    """Return an upper bound (cells, path constraints) on h in each cell, or NaN for none.

    It is the lesser of two: that of h on the cell's box, and that which the bounds on its rate put
    on its rise from its values `h` (cells, 2, path constraints) at the ends.
    """
    model, points, width = trajectory.model, cells.control_points, cells.width
    margin = np.multiply.outer([-1, 1], cells.error)
    states = cells.q[:, 0] + hull(points) + margin
    rates = (3 * hull(np.diff(points, axis=0)) + 4 * margin) / width
    parameters = np.tile(model.ode.parameters, (len(width), 1))
    constants = np.hstack([trajectory.z[cells.stage, model.n :], parameters])
    inputs = [Enclosure(cells.t.T, np.ones_like(cells.t.T))]
    inputs += [Enclosure(states[..., i], rates[..., i]) for i in range(model.n)]
    inputs += [Enclosure(np.array([column, column])) for column in constants.T]

    bounds = []
    for j, (value, rate) in enumerate(_interval_function(model.functions)(inputs)):
        first, last = h[:, :, j].T
        rate = np.zeros_like(value) if rate is None else rate
        fall, rise = np.maximum(-rate[0], 0) * width[:, 0], np.maximum(rate[1], 0) * width[:, 0]
        # The line that rises from the first end meets the one that falls to the last.
        meeting = np.clip(finite_or_zero((last - first + fall) / (rise + fall)), 0, 1)
        by_rate = np.maximum(first + rise * meeting + 0 * fall, np.maximum(first, last))
        bounds.append(np.where(np.isnan(value[1]), np.nan, np.fmin(value[1], by_rate)))
    return np.column_stack(bounds)


@lru_cache(maxsize=4)
def _interval_function(functions: StagedFunctions) -> IntervalFunction:
    """Return the path constraints as a function of intervals of (t, z, parameters)."""
    ode = functions.ode
    return IntervalFunction(ca.vertcat(ode.t, ode.z, ode.parameters), functions.symbols.path)


def _read_ends(trajectory: CandidateTrajectory, cells: Cells) -> list[Array]:
    """Return `read_constraints` at both ends of the cells: (cells, 2, path constraints) each."""
    model = trajectory.model
    z = _z_at(trajectory, np.repeat(cells.stage, 2), cells.q.reshape(-1, model.n))
    readings = trajectory.read_constraints(cells.t.ravel(), z)
    return [
        each[:, : model.constraints.path_size].reshape(len(cells.t), 2, -1) for each in readings
    ]


def _z_at(trajectory: CandidateTrajectory, stage: Array, q: Array) -> Array:
    """Return z (points, nz) for the states q (points, n) in the intervals `stage`."""
    return np.hstack([q, trajectory.z[stage, q.shape[1] :]])


def _rate(trajectory: CandidateTrajectory, stage: Array, t: Array, q: Array) -> Array:
    """Return q' (points, n) at the times t and the states q, in the intervals `stage`."""
    ode = trajectory.model.ode
    return ode.rhs(_z_at(trajectory, stage, q), ode.timing_at(t))[:, :-1]
