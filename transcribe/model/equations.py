"""A problem as the paper writes it, in the form that solvers and checker read."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca

from ..numerics import Array
from . import graph
from .boundary import Boundary
from .grid import Grid
from .region import Region


class Symbols(NamedTuple):
    """The problem's functions as expressions in t, q and u. The costs are those to minimise."""

    t: ca.SX
    q: ca.SX
    u: ca.SX
    f: ca.SX
    f0: ca.SX
    phi: ca.SX


@dataclass(frozen=True, eq=False)
class Equations:
    """(OSDCP) with a terminal cost. Each function takes the vector of parameters last."""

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
        f0, phi = self.running_cost(t, q, u, p), self.terminal_cost(t, q, p)
        return Symbols(t, q, u, self.dynamics(t, q, u, p), self.sign * f0, self.sign * phi)

    @cached_property
    def linear_quadratic(self) -> bool:
        """Whether f is affine and f0 quadratic in (q, u), constant in time, for any parameters."""
        t, q, u, f, f0, _ = self.symbols(ca.SX.sym("p", len(self.parameters)))
        z, both = ca.vertcat(q, u), ca.vertcat(f, f0)
        return bool(
            not ca.depends_on(both, t)
            and ca.is_linear(f, z)
            and ca.is_quadratic(f0, z)
            and graph.is_smooth(both, z)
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
            f"{switch.name} in {label}"
            for label, value, variables in self._parts()
            for switch in graph.switches(value)
            if ca.depends_on(switch.argument, variables)
        ]
        return [*dict.fromkeys(found), *self.hidden_parts()]

    def hidden_parts(self) -> list[str]:
        """Each call to a function of states or controls that cannot be seen into."""
        found = [
            f"the function '{name}' in {label}"
            for label, value, variables in self._parts()
            for name in graph.calls_on(value, variables)
        ]
        return list(dict.fromkeys(found))

    def _parts(self) -> list[tuple[str, ca.SX, ca.SX]]:
        """Each function with its name and its variables. Plainly smooth ones may be left out."""
        symbols, ends = self.symbols(), ca.SX.sym("ends", 2 * self.n)
        z, rates = ca.vertcat(symbols.q, symbols.u), ca.vertcat(symbols.f, symbols.f0)
        at_end = ca.vertcat(symbols.q, symbols.t) if self.grid.free else symbols.q
        integrated = [] if graph.is_smooth(rates, z) else self.labelled(symbols)
        return [
            *((label, value, z) for label, value in integrated),
            ("the terminal cost", symbols.phi, at_end),
            ("the boundary condition", self.boundary.general(ends, self.parameters), ends),
        ]
