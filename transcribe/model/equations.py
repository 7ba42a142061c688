"""A problem as the paper writes it, in the form that solvers and checker read."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca

from ..numerics import Array
from . import advice, graph
from .boundary import Boundary
from .grid import Grid
from .lags import Lag, written
from .region import Region
from .relations import Relations
from .waypoints import Waypoint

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

    def symbols(self, parameters: Any = None) -> Symbols:
        """Fresh symbols, with the problem's own parameter values unless others are given."""
        p = ca.SX(ca.DM(self.parameters)) if parameters is None else parameters
        t = ca.SX.sym("t")
        q, u = (ca.vertcat(*map(ca.SX.sym, names)) for names in (self.states, self.controls))
        names = [written(lag, self.controls) for lag in self.lags]
        lagged = ca.vertcat(ca.SX(0, 1), *map(ca.SX.sym, names))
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

    @cached_property
    def linear_quadratic(self) -> bool:
        """Whether f is affine and f0 quadratic in the variables, constant in time, for any p."""
        symbols = self.symbols(ca.SX.sym("p", len(self.parameters)))
        z, both = symbols.variables, ca.vertcat(symbols.f, symbols.f0)
        return bool(
            not ca.depends_on(both, symbols.t)
            and not graph.tables_on(both, z)
            and ca.is_linear(symbols.f, z)
            and ca.is_quadratic(symbols.f0, z)
            and not graph.switches(both)
        )

    def labelled(self, symbols: Symbols) -> list[tuple[str, ca.SX]]:
        """Each expression that is integrated, with the words for it."""
        slopes = [(f"the dynamics of {name}", symbols.f[i]) for i, name in enumerate(self.states)]
        return [*slopes, ("the running cost", symbols.f0)]

    def nonsmooth_parts(self) -> list[str]:
        """Each function that has a kink or a jump, as in 'abs in the running cost'.

        One in time alone is within the theorem, unless that time is a free final time.
        """
        symbols, ends = self.symbols(), ca.SX.sym("ends", 2 * self.n)
        at_end = ca.vertcat(symbols.q, symbols.t) if self.grid.free else symbols.q
        parts = [
            *((label, value, symbols.variables) for label, value in self._along_the_way(symbols)),
            ("the terminal cost", symbols.phi, at_end),
            ("the boundary condition", self.boundary.general(ends, self.parameters), ends),
        ]
        found = []
        for label, value, variables in parts:
            for name in graph.switches_on(value, variables):
                found.append(f"{name} in {label}")
            for name in graph.tables_on(value, variables):
                found.append(f"the table '{name}' in {label}")
        return list(dict.fromkeys(found))

    def advice(self) -> list[str]:
        """Notes on data that the problem reads in a slower or less exact way than by a `Table`."""
        symbols = self.symbols()
        notes = []
        for label, value in self._along_the_way(symbols):
            kinds = [function.class_name() for function, _ in graph.calls(value)]
            if any(kind.endswith("Interpolant") for kind in kinds):
                notes.append(f"In {label}, {advice.INTERPOLANT}.")
            arguments = [switch.argument for switch in graph.switches(value)]
            count = len(graph.only_depending(arguments, symbols.t, symbols.variables))
            if count > MANY_SWITCHES:
                notes.append(
                    f"There are {count:,} switches of time in {label}: {advice.MANY_SWITCHES}."
                )
        return notes

    def _along_the_way(self, symbols: Symbols) -> list[tuple[str, ca.SX]]:
        """Each expression in t and the variables, with the words for it."""
        parts = [*self.labelled(symbols), ("the cost at the samples", symbols.sample_cost)]
        for relations, h in ((self.path, symbols.path), (self.samples, symbols.samples)):
            parts += [(f"the constraint {label}", h[i]) for i, label in enumerate(relations.labels)]
        return parts
