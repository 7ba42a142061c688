"""All constraints but the control set and the boundary condition, as one function h(t, z).

A constraint is known by its number, which is its index in the vector h. This module says what the
constraints are, and what their expressions reveal. `points` says when they are imposed.

z is a stage's variables: the user's state q, a time if any is free, the remembered controls, and u.
A kink s(t, z) changes sign where a path constraint has a corner or a jump, as the argument of `abs`
does. A dot, or "rate", is the time derivative along the dynamics q' = f.
"""

from functools import cached_property

import casadi as ca
import numpy as np

from ..batched import Batched
from ..integration.ode import OdeFunctions, PointFunction
from ..model import graph
from ..model.equations import Equations
from ..numerics import Array
from .departures import find_departures

# The kinds of constraint, in the order in which they are numbered:
#   PATH      h <= 0 at every instant;
#   SAMPLE    h <= 0 or h = 0 at each sampling time;
#   HOLD      u_k - u_(k-1) = 0, for a slow control: one that is kept for several intervals;
#   WAYPOINT  a state, which the waypoints bound. If there are any, each state has a number;
#   DEPARTURE a derivative of a path constraint, at a fixed end that lies on its bound;
#   PIN       a control that has a given value on some intervals: see `Equations.pins`.
PATH, SAMPLE, HOLD, WAYPOINT, DEPARTURE, PIN = range(6)


class ConstraintFunctions:
    """The constraints h(t, z), with their time derivatives and structure, each built on first use.

    Attributes:
        kind: (constraints,), the kind of each.
        path_size: the number of path constraints. They come first.
    """

    def __init__(self, ode: OdeFunctions, expressions: list[ca.SX], held_from: int) -> None:
        """Number the `expressions`, which are a column for each kind.

        `held_from` is the index in z at which the remembered and the present controls begin.
        """
        self._ode = ode
        self._held_from = held_from
        self._path = expressions[PATH]
        self._all = ca.vertcat(*expressions)
        self.kind = np.repeat(np.arange(len(expressions)), [each.numel() for each in expressions])
        self.path_size = self._path.numel()

    def __len__(self) -> int:
        return len(self.kind)

    # Functions

    @cached_property
    def function(self) -> PointFunction:
        """The function whose outputs are all the constraints, and then the kinks."""
        return self._ode.point_function(ca.vertcat(self._all, self._kinks))

    @cached_property
    def values_and_changes(self) -> Batched:
        """The function from (t, z, change, parameters) to three outputs (points, constraints).

        They are h; |∇h| · change, for a `change` (nz,) of z; and |h| + |∇h| · |z| + |t ∂h/∂t|, to
        which the rounding of h is proportional.
        """
        t, z, change = self._ode.t, self._ode.z, ca.SX.sym("change", self._ode.nz)
        gradients = ca.fabs(ca.jacobian(self._all, ca.vertcat(t, z)))
        terms = ca.fabs(self._all) + gradients @ ca.fabs(ca.vertcat(t, z))
        inputs = [t, z, change, self._ode.parameters]
        return Batched(inputs, [self._all, gradients[:, 1:] @ change, terms])

    @cached_property
    def path_with_rate(self) -> PointFunction:
        """The function whose outputs are the path constraints h, and then their rates ḣ."""
        return self._ode.point_function(ca.vertcat(self._path, self._path_rate))

    @cached_property
    def path_with_two_rates(self) -> PointFunction:
        """The function with the outputs (h, s, ḣ, ṡ, ḧ, s̈), for path constraints h and kinks s."""
        derivatives = [ca.vertcat(self._path, self._kinks)]
        for _ in range(2):
            derivatives.append(self._ode.time_derivative(derivatives[-1]))
        return self._ode.point_function(ca.vertcat(*derivatives))

    @cached_property
    def subexpressions(self) -> PointFunction:
        """The function whose outputs are the parts of the path constraints, and then their rates.

        `narrow_maxima` looks near their zeros. The parts are the intermediate results, and the
        arguments of switches such as `abs`, in the constraints that are not affine. Only those that
        read q are kept. A constant 1 comes first, so that the list is never empty.
        """
        nonaffine = self._nonaffine_path
        switches = [switch.argument for switch in graph.find_switches(nonaffine)]
        parts = ca.vertcat(
            1, *graph.select_dependent([*graph.walk_nodes(nonaffine), *switches], self._q)
        )
        return self._ode.point_function(ca.vertcat(parts, self._ode.time_derivative(parts)))

    @cached_property
    def tables(self) -> list[tuple[PointFunction, Array]]:
        """(argument, knots) for each argument that reads q, of a table in a path constraint."""
        return [
            (self._ode.point_function(call.argument), call.knots)
            for call in graph.find_table_calls(self._nonaffine_path)
            if graph.select_dependent([call.argument], self._q)
        ]

    # Structure

    @cached_property
    def follows_path(self) -> Array:
        """A mask (constraints,) of those that are read from inside an interval, where data jump."""
        return np.isin(self.kind, (PATH, DEPARTURE))

    @property
    def kink_count(self) -> int:
        """The number of kinks s in the path constraints."""
        return self._kinks.numel()

    @property
    def has_nonaffine_path(self) -> bool:
        """Whether some path constraint is not affine in t and q.

        Only such a constraint can have a narrow maximum while q itself varies slowly.
        """
        return self._nonaffine_path.numel() > 0

    @cached_property
    def incidence(self) -> Array:
        """A mask (constraints, 1 + nz) of what each constraint reads: t, and the entries of z."""
        return graph.incidence(self._all, ca.vertcat(self._ode.t, self._ode.z))

    @cached_property
    def varies_in_interval(self) -> Array:
        """A mask (constraints,) of those that read t or q, and so change within an interval."""
        return self.incidence[:, : 1 + self._ode.n].sum(axis=1) > 0

    @cached_property
    def reads_controls(self) -> Array:
        """A mask (constraints,) of those that read a present or a remembered control."""
        return self.incidence[:, 1 + self._held_from :].sum(axis=1) > 0

    @cached_property
    def may_jump(self) -> Array:
        """A mask (constraints,) of those that can differ on the two sides of a sampling time."""
        is_smooth = [graph.is_smooth(h, self._ode.t) for h in self._all.nonzeros()]
        return self.reads_controls | ~np.array(is_smooth, dtype=bool)

    @cached_property
    def may_peak_inside(self) -> Array:
        """A mask (path constraints,) of those that can have a local maximum inside an interval.

        The others are smooth and have a constant rate there, so they are largest at an end.
        """
        t_and_q = ca.vertcat(self._ode.t, self._q)
        is_smooth = [graph.is_smooth(h, t_and_q) for h in self._path.nonzeros()]
        rate_varies = graph.incidence(self._path_rate, t_and_q).any(axis=1)
        return rate_varies | ~np.array(is_smooth, dtype=bool)

    @cached_property
    def bounded_variable(self) -> Array:
        """For each constraint that is affine in a single entry of z, that entry's index; else -1.

        A solver can impose such a constraint as a simple bound. Where a time is free, a constraint
        that reads t does not count, since t then depends on z.
        """
        reads_t, reads_z = self.incidence[:, 0], self.incidence[:, 1:]
        is_bound = reads_z.sum(axis=1) == 1
        if self._ode.time_indices:
            is_bound &= ~reads_t
        for number in np.flatnonzero(is_bound):
            is_bound[number] = graph.is_affine(self._all[int(number)], self._ode.z)
        return np.where(is_bound, reads_z.argmax(axis=1), -1)

    # Expressions

    @cached_property
    def _q(self) -> ca.SX:
        """The symbols of the user's state, with which z begins."""
        return self._ode.z[: self._ode.n]

    @cached_property
    def _kinks(self) -> ca.SX:
        """The column of the kinks s of the path constraints. Only those that read q count."""
        arguments = [kink.argument for kink in graph.find_kinks(self._path, self._q)]
        return ca.vertcat(ca.SX(0, 1), *arguments)

    @cached_property
    def _path_rate(self) -> ca.SX:
        """The column of ḣ = ∂h/∂t + ∂h/∂q f, for the path constraints."""
        return self._ode.time_derivative(self._path)

    @cached_property
    def _nonaffine_path(self) -> ca.SX:
        """The column of the path constraints that are not affine in t and q."""
        t_and_q = ca.vertcat(self._ode.t, self._q)
        nonaffine = [h for h in self._path.nonzeros() if not graph.is_affine(h, t_and_q)]
        return ca.vertcat(ca.SX(0, 1), *nonaffine)


def constraint_label(
    equations: Equations, number: int, time: float, multiplier: float
) -> str | None:
    """The inequality that a multiplier of constraint `number` belongs to, as the user writes it.

    The sign of `multiplier` picks the side of an equality or of a waypoint's range, and `time`
    picks the waypoint. None for a `HOLD` or a `PIN`, which the user did not write.
    """
    user_labels = equations.path.labels + equations.samples.labels
    relation = "<=" if multiplier > 0 else ">="
    if number < len(user_labels):
        text = user_labels[number]
        sample = number - equations.path.size
        is_equality = sample >= 0 and equations.samples.equalities[sample]
        if is_equality and "==" not in text:  # It has a name, such as samples[0], and no formula.
            return f"{text} as {relation}"
        return text.replace("==", relation)

    hold_count = int(np.sum(equations.hold_intervals > 1))
    # The holds are numbered next, then one waypoint constraint for each state, then the departures.
    state = number - len(user_labels) - hold_count
    if state < 0:
        return None
    departure = state - (equations.n if equations.waypoints else 0)
    if departure >= 0:
        departures = find_departures(equations)
        return departures[departure].label(equations) if departure < len(departures) else None
    bounding = [
        waypoint
        for waypoint in equations.waypoints
        if np.isfinite([waypoint.lower[state], waypoint.upper[state]]).any()
    ]
    nearest = min(bounding, key=lambda waypoint: abs(waypoint.time - time))
    bound = nearest.upper[state] if multiplier > 0 else nearest.lower[state]
    return f"{equations.states[state]} {relation} {bound:.12g}"


def describe_constraint(equations: Equations, number: int, time: float, side: float) -> str:
    """The user's own text for constraint `number`, with an equality left as one.

    For a waypoint, `time` picks it, and the sign of `side` picks the upper or the lower bound.
    """
    user_labels = equations.path.labels + equations.samples.labels
    if number < len(user_labels):
        return user_labels[number]
    return constraint_label(equations, number, time, side) or "the hold of a control"


def constraints_by_label(equations: Equations) -> dict[str, dict[int, float]]:
    """The inverse of `constraint_label`, which serves only to read a saved solution.

    Maps each text to the numbers of the constraints that it may stand for, each with the sign of
    its multiplier.
    """
    user_count = equations.path.size + equations.samples.size
    first_waypoint = user_count + int(np.sum(equations.hold_intervals > 1))
    numbers_and_times = [(number, 0.0) for number in range(user_count)]
    for time, lower, upper in equations.waypoints:
        states = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
        numbers_and_times += [(first_waypoint + int(state), time) for state in states]
    first_departure = first_waypoint + (equations.n if equations.waypoints else 0)
    for index in range(len(find_departures(equations))):
        numbers_and_times.append((first_departure + index, 0.0))
    by_label: dict[str, dict[int, float]] = {}
    for number, time in numbers_and_times:
        for sign in (-1.0, 1.0):  # An inequality has one text for both signs, so 1.0 wins.
            text = str(constraint_label(equations, number, time, sign))
            by_label.setdefault(text, {})[number] = sign
    return by_label
