"""The right-hand side and its derivatives at single instants: all that is asked of CasADi."""

from collections.abc import Sequence
from functools import cached_property

import casadi as ca
import numpy as np

from ..model import graph
from ..numerics import Array
from ..numerics.batch import Batched
from .breakpoints import SAME_INSTANT, Breakpoints, Signals
from .pointwise import Pointwise


class Formulas:
    """The rates (f, f0) as expressions in t, z and the parameters p. z starts with the state q.

    Instants and lengths may move with the entries `clock_entries` of z, as with a free final time.
    So each is a vector (constant, slopes), and a `clock` is such an instant followed by such a
    length. The functions give the rates times that length. Each is built when it is first used.

    `others` are expressions that are not integrated, but whose breakpoints count too.
    """

    def __init__(
        self,
        t: ca.SX,
        z: ca.SX,
        p: ca.SX,
        rate: ca.SX,
        clock_entries: list[int],
        others: Sequence[ca.SX] = (),
    ) -> None:
        self.t, self.z, self.p, self.rate, self._others = t, z, p, rate, others
        self.n, self.nz = rate.numel() - 1, z.numel()
        self.clock_entries = clock_entries
        self._movers = movers = ca.vertcat(1, *(z[i] for i in clock_entries))
        instant, length = (ca.SX.sym(name, movers.numel()) for name in ("instant", "length"))
        self.clock = ca.vertcat(instant, length)
        self.timed = ca.dot(length, movers) * ca.substitute(rate, t, ca.dot(instant, movers))

    @cached_property
    def rates(self) -> Batched:
        return Batched([self.z, self.clock, self.p], [self.timed])

    @cached_property
    def slopes(self) -> Batched:
        jacobian = graph.jacobian(self.timed, self.z)
        return Batched([self.z, self.clock, self.p], [self.timed, jacobian], matrices=[1])

    @cached_property
    def curvature(self) -> Batched:
        weights = ca.SX.sym("weights", self.n + 1)
        hessian = ca.hessian(ca.dot(weights, self.timed), self.z)[0]
        return Batched([self.z, self.clock, weights, self.p], [hessian], matrices=[0])

    @cached_property
    def signals(self) -> Signals:
        return Signals(ca.vertcat(self.rate, *self._others), self.t, self.z, self.p)

    @cached_property
    def _kinks(self) -> ca.SX:
        arguments = [kink.argument for kink in graph.kinks_on(self.rate, self.z)]
        return ca.vertcat(*graph.depending(arguments, ca.vertcat(self.t, self.z[: self.n])))

    @cached_property
    def switches(self) -> Pointwise | None:
        """Values that change sign where the state crosses a kink. None for no kink."""
        return self.pointwise(self._kinks) if self._kinks.numel() else None

    @cached_property
    def switch_rates(self) -> Pointwise:
        return self.pointwise(self.rate_of(self._kinks))

    def pointwise(self, expressions: ca.SX) -> Pointwise:
        return Pointwise(expressions, self.t, self.z, self.p, self._movers)

    def rate_of(self, expressions: ca.SX) -> ca.SX:
        """Their derivatives in time along the motion."""
        moving = ca.vertcat(self.t, self.z[: self.n])
        return ca.densify(ca.jtimes(expressions, moving, ca.vertcat(1, self.rate[:-1])))


class Field:
    """`Formulas` with values for the parameters. Arrays have a row for each point."""

    def __init__(self, formulas: Formulas, parameters: Array) -> None:
        self.formulas, self.parameters = formulas, parameters
        self.n, self.nz = formulas.n, formulas.nz

    @cached_property
    def breakpoints(self) -> Breakpoints:
        return Breakpoints(self.formulas.signals, self.parameters)

    def rates(self, z: Array, clock: Array) -> Array:
        """(points, n+1)."""
        return self.formulas.rates(z, clock, self.parameters)[0]

    def slopes(self, z: Array, clock: Array) -> list[Array]:
        """The rates, and their Jacobian (points, n+1, nz)."""
        return self.formulas.slopes(z, clock, self.parameters)

    def curvature(self, z: Array, clock: Array, weights: Array) -> Array:
        """(points, nz, nz): the Hessian of `weights` times the rates."""
        return self.formulas.curvature(z, clock, weights, self.parameters)[0]

    def clock_at(self, t: Array) -> Array:
        """The clock that gives the plain rates at the times `t` (points,)."""
        return np.hstack([self.instants(t), self.instants(np.ones(len(t)))])

    def instants(self, t: Array) -> Array:
        """The times `t` (points,) as instants that do not move."""
        instants = np.zeros((len(t), 1 + len(self.formulas.clock_entries)))
        instants[:, 0] = t
        return instants

    def beside(self, instants: Array, z: Array, side: Array | int, horizon: float) -> Array:
        """The instants, where one that is a breakpoint but for rounding is put just after it (side
        1), just before it (-1), or exactly on it (0)."""
        breakpoints, same = self.breakpoints.until(horizon), SAME_INSTANT * horizon
        if not breakpoints.size:
            return instants
        t = self.times(instants, z)
        following = np.searchsorted(breakpoints, t - same)
        nearest = breakpoints[np.minimum(following, len(breakpoints) - 1)]
        shift = np.where(np.abs(nearest - t) <= same, nearest - t + 2 * side * same, 0.0)
        return instants + self.instants(shift)

    def times(self, moving: Array, z: Array) -> Array:
        """(points,): the values at z of instants or lengths (points, 1 + clock entries)."""
        movers = z[:, self.formulas.clock_entries]
        return moving[:, 0] + np.einsum("ki,ki->k", moving[:, 1:], movers)
