"""A problem as the paper writes it, in the form that solvers and checker read.

Where a solver starts when it knows only the problem.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ..numerics import Array
from . import advice, graph
from .boundary import Boundary, Waypoint
from .grid import Grid
from .memory import Lag, written
from .relations import Relations
from .sets import Region

# More switches of time than anyone writes by hand, and enough for a table to be clearly quicker.
MANY_SWITCHES = 30


@dataclass(frozen=True, eq=False)
class Symbols:
    """The problem's functions as expressions in t, q, u and `lagged`.

    The costs are those to minimise. It unpacks as the paper's (t, q, u, f, f0, phi).
    """

    t: ca.SX
    q: ca.SX
    u: ca.SX
    f: ca.SX
    f0: ca.SX
    phi: ca.SX
    lagged: ca.SX
    _equations: "Equations"
    _arguments: tuple[ca.SX, ...]

    def __iter__(self) -> Iterator[ca.SX]:
        return iter((self.t, self.q, self.u, self.f, self.f0, self.phi))

    @cached_property
    def path(self) -> ca.SX:
        return self._equations.path.function(*self._arguments)

    @cached_property
    def samples(self) -> ca.SX:
        return self._equations.samples.function(*self._arguments)

    @cached_property
    def sample_cost(self) -> ca.SX:
        return self._equations.sign * self._equations.sample_cost(*self._arguments)

    @property
    def variables(self) -> ca.SX:
        """The states, the controls and their lagged values."""
        return ca.vertcat(self.q, self.u, self.lagged)


@dataclass(frozen=True, eq=False)
class Equations:
    """(OSDCP) with a terminal cost. Each function takes the vector of parameters last.

    In each function of (t, q, u, p), u is the m controls followed by one value for each lag.
    """

    states: tuple[str, ...]
    controls: tuple[str, ...]
    dynamics: ca.Function
    running_cost: ca.Function
    terminal_cost: ca.Function
    sign: float  # The user's objective is this times the cost that is minimised.
    parameters: Array
    control_set: Region
    boundary: Boundary
    grid: Grid
    guess: dict[str, ca.Function]
    lags: tuple[Lag, ...]
    before: Array  # (m,): the controls before t = 0, or NaN where they are not given.
    holds: Array  # (m,): the number of sampling intervals for which each control is held.
    path: Relations
    samples: Relations
    sample_cost: ca.Function
    waypoints: tuple[Waypoint, ...]

    @property
    def n(self) -> int:
        return len(self.states)

    @property
    def m(self) -> int:
        return len(self.controls)

    def symbols(self, steady: bool = False) -> Symbols:
        """At the problem's own parameters. With `steady`, each earlier value of a control is the
        control itself."""
        own = self._symbols
        if not (steady and self.lags):
            return own
        lagged = ca.vertcat(*(own.u[lag.control] for lag in self.lags))
        return self.applied(own.t, own.q, own.u, lagged, ca.SX(ca.DM(self.parameters)))

    @cached_property
    def _symbols(self) -> Symbols:
        q, u = (ca.vertcat(*map(ca.SX.sym, names)) for names in (self.states, self.controls))
        names = [written(lag, self.controls) for lag in self.lags]
        lagged = ca.vertcat(ca.SX(0, 1), *map(ca.SX.sym, names))
        return self.applied(ca.SX.sym("t"), q, u, lagged, ca.SX(ca.DM(self.parameters)))

    def __getstate__(self) -> dict[str, Any]:
        """Without what is cached, since loose symbols do not pickle."""
        return {item.name: getattr(self, item.name) for item in fields(self)}

    def applied(self, t: ca.SX, q: ca.SX, u: ca.SX, lagged: ca.SX, p: ca.SX) -> Symbols:
        """The functions of these arguments."""
        arguments = (t, q, ca.vertcat(u, lagged), p)
        return Symbols(
            t,
            q,
            u,
            f=self.dynamics(*arguments),
            f0=self.sign * self.running_cost(*arguments),
            phi=self.sign * self.terminal_cost(t, q, p),
            lagged=lagged,
            _equations=self,
            _arguments=arguments,
        )

    def labelled(self, symbols: Symbols) -> list[tuple[str, ca.SX]]:
        """Each expression that is integrated, with the words for it."""
        slopes = [(f"the dynamics of {name}", symbols.f[i]) for i, name in enumerate(self.states)]
        return [*slopes, ("the running cost", symbols.f0)]

    def nonsmooth_parts(self) -> list[str]:
        """Each kink or jump in a state or a control, as in 'abs in the running cost'.

        Those in time alone are within Theorem 1.
        """
        found = [
            f"{kink.name} in {label}"
            for label, value, variables in self._rough_parts
            for kink in graph.kinks_on(value, variables)
        ]
        return [*dict.fromkeys(found), *self.hidden_parts()]

    def hidden_parts(self) -> list[str]:
        """Each call to a function of states or controls that cannot be seen into."""
        found = [
            f"the function '{name}' in {label}"
            for label, value, variables in self._rough_parts
            for name in graph.calls_on(value, variables)
        ]
        return list(dict.fromkeys(found))

    def advice(self) -> list[str]:
        """Notes on data that the problem reads in a slower or less exact way than by a `Table`."""
        notes = []
        for label, value, variables in self._rough_parts:
            kinds = [function.class_name() for function, _ in graph.calls(value)]
            if any(kind.endswith("Interpolant") for kind in kinds):
                notes.append(f"In {label}, {advice.INTERPOLANT}.")
            arguments = [switch.argument for switch in graph.switches(value)]
            count = len(arguments) - len(graph.depending(arguments, variables))
            if count > MANY_SWITCHES:
                notes.append(
                    f"There are {count:,} switches of time in {label}: {advice.SWITCHES_OF_TIME}."
                )
        return notes

    def constraints(self, symbols: Symbols) -> list[tuple[str, ca.SX]]:
        """Each component of `path` and then of `samples`, with the words for it."""
        labels = self.path.labels + self.samples.labels
        h = ca.vertcat(symbols.path, symbols.samples)
        return [(f"the constraint {label}", h[i]) for i, label in enumerate(labels)]

    @cached_property
    def _rough_parts(self) -> list[tuple[str, ca.SX, ca.SX]]:
        """Each function with its name and its variables, unless none has a switch or a call."""
        symbols, ends = self.symbols(), ca.SX.sym("ends", 2 * self.n)
        at_end = ca.vertcat(symbols.q, symbols.t) if self.grid.free else symbols.q
        on_the_way = self.labelled(symbols) + self.constraints(symbols)
        on_the_way.append(("the cost at the samples", symbols.sample_cost))
        variables = symbols.variables
        parts = [
            *((label, value, variables) for label, value in on_the_way),
            ("the terminal cost", symbols.phi, at_end),
            ("the boundary condition", self.boundary.general(ends, self.parameters), ends),
        ]
        return [] if graph.is_plain(ca.vertcat(*(value for _, value, _ in parts))) else parts


def default_guess(equations: Equations, times: Array) -> tuple[Array, Array]:
    """States (K+1, n) on a straight line between the ends, and controls (K, m) at rest.

    Whatever the problem's own guess names takes its place.
    """
    first, last = likely_ends(equations)
    states = first + np.outer(times / times[-1], last - first)
    controls = np.tile(resting_control(equations), (len(times) - 1, 1))
    for name, function in equations.guess.items():
        values = function(times[None, :], equations.parameters).full().ravel()
        if name in equations.states:
            states[:, equations.states.index(name)] = values
        else:
            controls[:, equations.controls.index(name)] = values[:-1]
    return states, np.clip(controls, equations.control_set.lower, equations.control_set.upper)


def likely_ends(equations: Equations) -> tuple[Array, Array]:
    """q(0) and q(t_f), each as near to the other, or else to zero, as its bounds allow."""
    lower, upper = equations.boundary.lower.reshape(2, -1), equations.boundary.upper.reshape(2, -1)
    first = np.clip(np.clip(0.0, lower[1], upper[1]), lower[0], upper[0])
    return first, np.clip(first, lower[1], upper[1])


def resting_control(equations: Equations) -> Array:
    """Zero for each control that has it strictly inside its bounds, else their middle."""
    lower, upper = equations.control_set.hull
    bounded = np.isfinite(lower) & np.isfinite(upper)
    middle = (np.where(bounded, lower, 0) + np.where(bounded, upper, 0)) / 2
    return np.clip(np.where((lower < 0) & (upper > 0), 0.0, middle), lower, upper)
