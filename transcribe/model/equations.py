"""A checked problem, in the form that the solvers and the checker read, and its default guess.

It is the paper's problem (OSDCP), with a terminal cost:

    minimise    ∫ f0(t, q, u) dt + φ(t_f, q(t_f))
    subject to  q' = f(t, q, u),  u(t) = u_k ∈ Ω on [t_k, t_k+1),  g(q(0), q(t_f)) ∈ S.

It may also have a cost at the samples, constraints along the path and at the samples, waypoints,
and lags, which are earlier values of the controls.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ..numerics import Array
from . import advice, graph
from .boundary import Boundary, Waypoint
from .grid import Grid
from .memory import Lag, format_lag
from .relations import Relations
from .sets import Region

# Beyond this many switches of time in one function, the user is advised to use a table. It is more
# than anyone writes by hand, and enough for a table to be clearly quicker.
MAX_SWITCHES_WITHOUT_ADVICE = 30


@dataclass(frozen=True, eq=False)
class Equations:
    """Everything that defines a problem, as CasADi functions, arrays and sets.

    Each function takes the vector of parameters last. In a function of (t, q, u, parameters), u is
    the m controls followed by one value for each of `lags`. The costs have the user's sign.

    Attributes:
        states, controls: their names.
        dynamics, running_cost: functions of (t, q, u, parameters).
        terminal_cost: a function of (t, q, parameters).
        sign: -1 if the user maximises, else 1. The cost that is minimised is `sign` times theirs.
        parameters: their values, in the user's order.
        control_set: Ω.
        boundary: the condition g(q(0), q(t_f)) ∈ S.
        grid: the final time and the sampling times.
        guess: for some states and controls, by name, a function of (t, parameters).
        lags: the earlier values of the controls that any of the functions reads.
        before: (m,), the controls before t = 0; NaN where they are not given.
        holds: (m,), the number of sampling intervals for which each control is held.
        path: the constraints that hold at every instant.
        samples: the constraints that hold at each sampling time.
        sample_cost: a function of (t, q, u, parameters), added at the start of each interval.
        waypoints: bounds on q at fixed times, in order of time.
        link_count: how many of the last `samples` are links of split kinks, and not the user's.
        pinnable: how many of the last controls may be pinned. The user's never are.
        pins: (K, pinnable), the values at which they are, or NaN where they are free. Later
            intervals have those of the last row. None for no pins at all.
    """

    states: tuple[str, ...]
    controls: tuple[str, ...]
    dynamics: ca.Function
    running_cost: ca.Function
    terminal_cost: ca.Function
    sign: float
    parameters: Array
    control_set: Region
    boundary: Boundary
    grid: Grid
    guess: dict[str, ca.Function]
    lags: tuple[Lag, ...]
    before: Array
    hold_intervals: Array
    path: Relations
    samples: Relations
    sample_cost: ca.Function
    waypoints: tuple[Waypoint, ...]
    link_count: int = 0
    pinnable: int = 0
    pins: Array | None = None

    @property
    def n(self) -> int:
        """The number of states."""
        return len(self.states)

    @property
    def m(self) -> int:
        """The number of controls."""
        return len(self.controls)

    def __getstate__(self) -> dict[str, Any]:
        """Pickle only the fields. The cached properties hold loose symbols, which do not pickle."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def apply(self, t: ca.SX, q: ca.SX, u: ca.SX, lagged: ca.SX, parameters: ca.SX) -> "Symbols":
        """Return the problem's functions as expressions in these arguments.

        q is (n,), u is (m,), and `lagged` has one entry for each of `lags`.
        """
        arguments = (t, q, ca.vertcat(u, lagged), parameters)
        return Symbols(
            t,
            q,
            u,
            f=self.dynamics(*arguments),
            f0=self.sign * self.running_cost(*arguments),
            phi=self.sign * self.terminal_cost(t, q, parameters),
            lagged=lagged,
            _equations=self,
            _arguments=arguments,
        )

    def make_function(self, expression: ca.SX, more_controls: ca.SX | None = None) -> ca.Function:
        """Return an `expression` in `symbols()` as a function of (t, q, u, parameters).

        Any `more_controls` follow the problem's own in u. The parameters are not read, since the
        expression has their values.
        """
        symbols, more = self.symbols(), [] if more_controls is None else [more_controls]
        u = ca.vertcat(symbols.u, *more, symbols.lagged)
        inputs = [symbols.t, symbols.q, u, ca.SX.sym("p", len(self.parameters))]
        return ca.Function("rewritten", inputs, [ca.densify(expression)])

    def pins_on(self, intervals: int) -> Array:
        """Return the `pins` (intervals, pinnable) of that many intervals."""
        if self.pins is None:
            return np.full((intervals, self.pinnable), np.nan)
        return self.pins[np.minimum(np.arange(intervals), len(self.pins) - 1)]

    def symbols(self, steady: bool = False) -> "Symbols":
        """Return the problem's functions as expressions, with the parameters at their values.

        The symbols bear the user's names, and are the same in every call. With `steady`, each lag
        is replaced by its control, as if the controls had always been constant.
        """
        symbols = self._symbols
        if not (steady and self.lags):
            return symbols
        lagged = ca.vertcat(*(symbols.u[lag.control] for lag in self.lags))
        return self.apply(symbols.t, symbols.q, symbols.u, lagged, ca.SX(ca.DM(self.parameters)))

    @cached_property
    def _symbols(self) -> "Symbols":
        """The result of `symbols()`: expressions in one named symbol for each variable and lag."""
        q = ca.vertcat(*map(ca.SX.sym, self.states))
        u = ca.vertcat(*map(ca.SX.sym, self.controls))
        lag_names = [format_lag(lag, self.controls) for lag in self.lags]
        lagged = ca.vertcat(ca.SX(0, 1), *map(ca.SX.sym, lag_names))
        return self.apply(ca.SX.sym("t"), q, u, lagged, ca.SX(ca.DM(self.parameters)))

    def labelled_integrands(self, symbols: "Symbols") -> list[tuple[str, ca.SX]]:
        """Return (words for a message, expression) for each entry of f, and then for f0."""
        dynamics = [(f"the dynamics of {name}", symbols.f[i]) for i, name in enumerate(self.states)]
        return [*dynamics, ("the running cost", symbols.f0)]

    def labelled_constraints(self, symbols: "Symbols") -> list[tuple[str, ca.SX]]:
        """Return (words for a message, h) for each constraint of `path`, and then of `samples`."""
        labels = self.path.labels + self.samples.labels
        h = ca.vertcat(symbols.path, symbols.samples)
        return [(f"the constraint {label}", h[i]) for i, label in enumerate(labels)]

    def describe_nonsmooth_parts(self) -> list[str]:
        """Describe each part that may not be smooth in q or u, as in "abs in the running cost".

        Those are kinks, jumps, tables and opaque calls. One in time alone is left out, since
        Theorem 1 allows it, unless it is in the terminal cost and the final time is free.
        """
        kinks = [
            f"{kink.name} in {label}"
            for label, expression, variables in self._expressions_to_inspect
            for kink in graph.find_kinks(expression, variables)
        ]
        return [*dict.fromkeys(kinks), *self.describe_opaque_calls()]

    def describe_opaque_calls(self) -> list[str]:
        """Describe each opaque call on q or u, as in "the function 'f' in the running cost".

        An opaque call is one of a CasADi function, other than a table, whose formula is not seen.
        """
        calls = [
            f"the function '{name}' in {label}"
            for label, expression, variables in self._expressions_to_inspect
            for name in graph.find_opaque_calls(expression, variables)
        ]
        return list(dict.fromkeys(calls))

    def advise_tables(self) -> list[str]:
        """Return a note for each function that reads data more slowly or less exactly than a table.

        That is one which calls `casadi.interpolant`, or has very many switches in time alone.
        """
        notes = []
        for label, expression, variables in self._expressions_to_inspect:
            called_classes = [function.class_name() for function, _ in graph.find_calls(expression)]
            if any(name.endswith("Interpolant") for name in called_classes):
                notes.append(f"In {label}, {advice.INTERPOLANT}.")
            arguments = [switch.argument for switch in graph.find_switches(expression)]
            time_switches = len(arguments) - len(graph.select_dependent(arguments, variables))
            if time_switches > MAX_SWITCHES_WITHOUT_ADVICE:
                notes.append(
                    f"There are {time_switches:,} switches of time in {label}: "
                    f"{advice.SWITCHES_OF_TIME}."
                )
        return notes

    @cached_property
    def _expressions_to_inspect(self) -> list[tuple[str, ca.SX, ca.SX]]:
        """For each function: words for a message, its expression, and its variables.

        The variables are those in which it ought to be smooth. The list is empty if no function
        has a switch or a call, since there is then nothing to find.
        """
        symbols = self.symbols()
        ends = ca.SX.sym("ends", 2 * self.n)
        terminal_variables = (
            ca.vertcat(symbols.q, symbols.t) if self.grid.has_free_final_time else symbols.q
        )
        stage_expressions = self.labelled_integrands(symbols) + self.labelled_constraints(symbols)
        stage_expressions.append(("the cost at the samples", symbols.sample_cost))
        variables = symbols.variables
        parts = [
            *((label, expression, variables) for label, expression in stage_expressions),
            ("the terminal cost", symbols.phi, terminal_variables),
            ("the boundary condition", self.boundary.apply_function(ends, self.parameters), ends),
        ]
        everything = ca.vertcat(*(expression for _, expression, _ in parts))
        return [] if graph.is_plainly_smooth(everything) else parts


@dataclass(frozen=True, eq=False)
class Symbols:
    """A problem's functions as CasADi expressions in t, q (n,), u (m,) and the lags, `lagged`.

    f (n,) is the dynamics, f0 the running cost and phi the terminal cost, as in the paper. All the
    costs have the sign in which they are minimised. `_arguments` is (t, q, u and lags, parameters),
    from which the properties are built when first needed.
    """

    t: ca.SX
    q: ca.SX
    u: ca.SX
    f: ca.SX
    f0: ca.SX
    phi: ca.SX
    lagged: ca.SX
    _equations: Equations
    _arguments: tuple[ca.SX, ...]

    @cached_property
    def path(self) -> ca.SX:
        """The column h of the constraints that hold at every instant."""
        return self._equations.path.function(*self._arguments)

    @cached_property
    def samples(self) -> ca.SX:
        """The column h of the constraints that hold at each sampling time."""
        return self._equations.samples.function(*self._arguments)

    @cached_property
    def sample_cost(self) -> ca.SX:
        """The cost that is added at the start of each interval."""
        return self._equations.sign * self._equations.sample_cost(*self._arguments)

    @property
    def variables(self) -> ca.SX:
        """The states, the controls and the lags, in one column."""
        return ca.vertcat(self.q, self.u, self.lagged)


def default_guess(equations: Equations, times: Array) -> tuple[Array, Array]:
    """Return states (K+1, n) and controls (K, m) from which to start a solve on `times` (K+1,).

    The states are on a straight line between `guess_ends`, and the controls are `resting_control`,
    except for those that the problem's own guess names. The controls are then clipped to their
    bounds, which does not put them in a ball or a polytope.
    """
    initial, final = guess_ends(equations)
    states = initial + np.outer(times / times[-1], final - initial)
    controls = np.tile(resting_control(equations), (len(times) - 1, 1))
    for name, function in equations.guess.items():
        values = function(times[None, :], equations.parameters).full().ravel()
        if name in equations.states:
            states[:, equations.states.index(name)] = values
        else:
            controls[:, equations.controls.index(name)] = values[:-1]
    return states, np.clip(controls, equations.control_set.lower, equations.control_set.upper)


def guess_ends(equations: Equations) -> tuple[Array, Array]:
    """Return guesses (n,) of q(0) and q(t_f).

    They are as near to each other as their bounds allow, and then as near to zero.
    """
    initial_lower, final_lower = equations.boundary.lower.reshape(2, -1)
    initial_upper, final_upper = equations.boundary.upper.reshape(2, -1)
    final_nearest_zero = np.clip(0.0, final_lower, final_upper)
    initial = np.clip(final_nearest_zero, initial_lower, initial_upper)
    return initial, np.clip(initial, final_lower, final_upper)


def resting_control(equations: Equations) -> Array:
    """Return a neutral control (m,) within the bounding box of Ω.

    An entry is zero if that is strictly between its bounds. Otherwise it is their middle, or the
    finite one if only one is finite.
    """
    lower, upper = equations.control_set.bounding_box
    bounded = np.isfinite(lower) & np.isfinite(upper)
    middle = (np.where(bounded, lower, 0) + np.where(bounded, upper, 0)) / 2
    zero_is_inside = (lower < 0) & (upper > 0)
    return np.clip(np.where(zero_is_inside, 0.0, middle), lower, upper)
