"""All that a problem constrains along the way, as one vector function of t and z."""

from functools import cached_property

import casadi as ca
import numpy as np

from ..integration.ode import OdeFunctions, PointFunction
from ..model import graph
from ..model.equations import Equations
from ..numerics import Array

# The kinds of component. A `HOLD` is the change of a slow control, and a `WAYPOINT` is a state.
PATH, SAMPLE, HOLD, WAYPOINT = range(4)


class ConstraintFunctions:
    """The `expressions` of each kind, in that order. Those of the path come first."""

    def __init__(self, functions: OdeFunctions, expressions: list[ca.SX], held_from: int) -> None:
        """From the entry `held_from` on, z changes at the sampling times."""
        self._held_from = 1 + held_from
        self._formulas, self._path = functions, expressions[PATH]
        self._all = ca.vertcat(*expressions)
        self.kind = np.repeat(np.arange(4), [each.numel() for each in expressions])
        self.path_size = self._path.numel()

    def __len__(self) -> int:
        return len(self.kind)

    @cached_property
    def function(self) -> PointFunction:
        """The components, and then the kinks."""
        return self._formulas.point_function(ca.vertcat(self._all, self._kinks))

    @cached_property
    def _kinks(self) -> ca.SX:
        """Values s that change sign where the state carries the path across a kink or a jump."""
        state = self._formulas.z[: self._formulas.n]
        arguments = [kink.argument for kink in graph.kinks_on(self._path, state)]
        return ca.vertcat(ca.SX(0, 1), *arguments)

    @property
    def kink_count(self) -> int:
        return self._kinks.numel()

    @cached_property
    def _rate(self) -> ca.SX:
        return self._formulas.time_derivative(self._path)

    @cached_property
    def path_with_rate(self) -> PointFunction:
        """h of the path, and then its rate along the motion."""
        return self._formulas.point_function(ca.vertcat(self._path, self._rate))

    @cached_property
    def path_with_two_rates(self) -> PointFunction:
        """h of the path followed by the kinks; then the rates of those; then their rates."""
        orders = [ca.vertcat(self._path, self._kinks)]
        for _ in range(2):
            orders.append(self._formulas.time_derivative(orders[-1]))
        return self._formulas.point_function(ca.vertcat(*orders))

    @cached_property
    def _bent(self) -> ca.SX:
        """Those of the path that are not affine in t and the state."""
        functions = self._formulas
        moving = ca.vertcat(functions.t, functions.z[: functions.n])
        return ca.vertcat(
            ca.SX(0, 1), *(h for h in self._path.nonzeros() if not graph.is_affine(h, moving))
        )

    @property
    def has_nonaffine_path(self) -> bool:
        """Whether the path can have a feature that is briefer than those of the motion."""
        return self._bent.numel() > 0

    @cached_property
    def subexpressions(self) -> PointFunction:
        """Each operation and switch of the path that reads the state, and then the rate of each."""
        functions = self._formulas
        parts = [*graph.nodes(self._bent), *(s.argument for s in graph.switches(self._bent))]
        values = ca.vertcat(1, *graph.depending(parts, functions.z[: functions.n]))
        return functions.point_function(ca.vertcat(values, functions.time_derivative(values)))

    @cached_property
    def tables(self) -> list[tuple[PointFunction, Array]]:
        """Each argument of a table in the path that reads the state, with its knots."""
        functions = self._formulas
        return [
            (functions.point_function(call.argument), call.knots)
            for call in graph.table_calls(self._bent)
            if graph.depending([call.argument], functions.z[: functions.n])
        ]

    @cached_property
    def incidence(self) -> Array:
        """(components, 1 + nz): whether each one reads t, and each entry of z."""
        return graph.incidence(self._all, ca.vertcat(self._formulas.t, self._formulas.z))

    @cached_property
    def varies_in_interval(self) -> Array:
        """Those that can change within an interval."""
        return self.incidence[:, : 1 + self._formulas.n].sum(axis=1) > 0

    @cached_property
    def reads_controls(self) -> Array:
        return self.incidence[:, self._held_from :].sum(axis=1) > 0

    @cached_property
    def may_jump(self) -> Array:
        """Those that can have two values at a sampling time."""
        t = self._formulas.t
        smooth = [graph.is_smooth(h, t) for h in self._all.nonzeros()]
        return self.reads_controls | ~np.array(smooth, dtype=bool)

    @cached_property
    def may_peak_inside(self) -> Array:
        """Those of the path that can peak inside an interval, since their rate is not constant."""
        functions = self._formulas
        moving = ca.vertcat(functions.t, functions.z[: functions.n])
        smooth = [graph.is_smooth(h, moving) for h in self._path.nonzeros()]
        return graph.incidence(self._rate, moving).any(axis=1) | ~np.array(smooth, dtype=bool)

    @cached_property
    def bounded_variable(self) -> Array:
        """For a plain bound, the entry of z that it bounds. For any other, -1."""
        functions, reads = self._formulas, self.incidence
        single = reads[:, 1:].sum(axis=1) == 1
        if functions.time_indices:
            single &= ~reads[:, 0]
        for j in np.flatnonzero(single):
            single[j] = graph.is_affine(self._all[int(j)], functions.z)
        return np.where(single, reads[:, 1:].argmax(axis=1), -1)


def constraint_label(equations: Equations, component: int, time: float, force: float) -> str | None:
    """The inequality on which a force rests, as the user would write it. None for a `HOLD`."""
    stated = equations.path.labels + equations.samples.labels
    sign = "<=" if force > 0 else ">="
    if component < len(stated):
        text, sample = stated[component], component - equations.path.size
        if sample >= 0 and equations.samples.equalities[sample] and "==" not in text:
            return f"{text} as {sign}"
        return text.replace("==", sign)
    state = component - len(stated) - int(np.sum(equations.holds > 1))
    if state < 0:
        return None
    bounding = [
        w for w in equations.waypoints if np.isfinite([w.lower[state], w.upper[state]]).any()
    ]
    waypoint = min(bounding, key=lambda waypoint: abs(waypoint.time - time))
    bound = (waypoint.upper if force > 0 else waypoint.lower)[state]
    return f"{equations.states[state]} {sign} {bound:.12g}"


def constraints_by_label(equations: Equations) -> dict[str, dict[int, float]]:
    """For each text that `constraint_label` can give: the numbers of the constraints that it may
    stand for, each with the sign of its multiplier. This serves only to read a saved solution."""
    stated = equations.path.size + equations.samples.size
    places = [(number, 0.0) for number in range(stated)]
    for time, lower, upper in equations.waypoints:
        first = stated + int(np.sum(equations.holds > 1))
        states = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
        places += [(first + int(state), time) for state in states]
    found: dict[str, dict[int, float]] = {}
    for number, time in places:
        for sign in (-1.0, 1.0):  # An inequality has one text for both, and keeps the last.
            text = str(constraint_label(equations, number, time, sign))
            found.setdefault(text, {})[number] = sign
    return found
