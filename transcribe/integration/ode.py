"""Expressions in t, z and the parameters, with their derivatives, at single instants.

The right-hand side and its derivatives at single instants: all that is asked of CasADi.
"""

from collections.abc import Sequence
from functools import cached_property

import casadi as ca
import numpy as np

from ..batched import Batched
from ..model import graph
from ..numerics import Array
from .breakpoints import SAME_INSTANT_RTOL, Breakpoints, TimeSignals


class PointFunction:
    """Each function takes (z, instant, parameters), and is built when it is first used.

    An instant is a vector of weights on the `movers`, so derivatives in z include its movement.
    """

    def __init__(self, expressions: ca.SX, t: ca.SX, z: ca.SX, p: ca.SX, movers: ca.SX) -> None:
        instant = ca.SX.sym("instant", movers.numel())
        self._timed = ca.substitute(expressions, t, ca.dot(instant, movers))
        self._z, self._inputs = z, [z, instant, p]

    @cached_property
    def values(self) -> Batched:
        return Batched(self._inputs, [self._timed])

    @cached_property
    def values_and_jacobian(self) -> Batched:
        """The values, and their Jacobian."""
        return Batched(self._inputs, [self._timed, ca.jacobian(self._timed, self._z)], matrices=[1])

    @cached_property
    def hessian(self) -> Batched:
        """The Hessian of a weighted sum. The weights are one more argument."""
        weights = ca.SX.sym("weights", self._timed.numel())
        hessian = ca.hessian(ca.dot(weights, self._timed), self._z)[0]
        return Batched([*self._inputs, weights], [hessian], matrices=[0])


class OdeFunctions:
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
        self.t, self.z, self.p, self.rhs_expression, self._others = t, z, p, rate, others
        self.n, self.nz = rate.numel() - 1, z.numel()
        self.time_indices = clock_entries
        self._movers = movers = ca.vertcat(1, *(z[i] for i in clock_entries))
        instant, length = (ca.SX.sym(name, movers.numel()) for name in ("instant", "length"))
        self.timing = ca.vertcat(instant, length)
        self.scaled_rhs = ca.dot(length, movers) * ca.substitute(rate, t, ca.dot(instant, movers))

    @cached_property
    def rhs(self) -> Batched:
        return Batched([self.z, self.timing, self.p], [self.scaled_rhs])

    @cached_property
    def rhs_and_jacobian(self) -> Batched:
        jacobian = graph.jacobian(self.scaled_rhs, self.z)
        return Batched([self.z, self.timing, self.p], [self.scaled_rhs, jacobian], matrices=[1])

    @cached_property
    def hessian(self) -> Batched:
        weights = ca.SX.sym("weights", self.n + 1)
        hessian = ca.hessian(ca.dot(weights, self.scaled_rhs), self.z)[0]
        return Batched([self.z, self.timing, weights, self.p], [hessian], matrices=[0])

    @cached_property
    def signals(self) -> TimeSignals:
        return TimeSignals(ca.vertcat(self.rhs_expression, *self._others), self.t, self.z, self.p)

    @cached_property
    def _kinks(self) -> ca.SX:
        arguments = [kink.argument for kink in graph.kinks_on(self.rhs_expression, self.z)]
        return ca.vertcat(*graph.depending(arguments, ca.vertcat(self.t, self.z[: self.n])))

    @cached_property
    def switches(self) -> PointFunction | None:
        """Values that change sign where the state crosses a kink. None for no kink."""
        return self.point_function(self._kinks) if self._kinks.numel() else None

    @cached_property
    def switch_rates(self) -> PointFunction:
        return self.point_function(self.time_derivative(self._kinks))

    def point_function(self, expressions: ca.SX) -> PointFunction:
        return PointFunction(expressions, self.t, self.z, self.p, self._movers)

    def time_derivative(self, expressions: ca.SX) -> ca.SX:
        """Their derivatives in time along the motion."""
        moving = ca.vertcat(self.t, self.z[: self.n])
        return ca.densify(ca.jtimes(expressions, moving, ca.vertcat(1, self.rhs_expression[:-1])))


class Ode:
    """`Formulas` with values for the parameters. Arrays have a row for each point."""

    def __init__(self, functions: OdeFunctions, parameters: Array) -> None:
        self.functions, self.parameters = functions, parameters
        self.n, self.nz = functions.n, functions.nz

    @cached_property
    def breakpoints(self) -> Breakpoints:
        return Breakpoints(self.functions.signals, self.parameters)

    def rhs(self, z: Array, clock: Array) -> Array:
        """(points, n+1)."""
        return self.functions.rhs(z, clock, self.parameters)[0]

    def rhs_and_jacobian(self, z: Array, clock: Array) -> list[Array]:
        """The rates, and their Jacobian (points, n+1, nz)."""
        return self.functions.rhs_and_jacobian(z, clock, self.parameters)

    def hessian(self, z: Array, clock: Array, weights: Array) -> Array:
        """(points, nz, nz): the Hessian of `weights` times the rates."""
        return self.functions.hessian(z, clock, weights, self.parameters)[0]

    def timing_at(self, t: Array) -> Array:
        """The clock that gives the plain rates at the times `t` (points,)."""
        return np.hstack([self.fixed_instants(t), self.fixed_instants(np.ones(len(t)))])

    def fixed_instants(self, t: Array) -> Array:
        """The times `t` (points,) as instants that do not move."""
        instants = np.zeros((len(t), 1 + len(self.functions.time_indices)))
        instants[:, 0] = t
        return instants

    def snap_to_breakpoints(
        self, instants: Array, z: Array, side: Array | int, horizon: float
    ) -> Array:
        """The instants, where one that is a breakpoint but for rounding is put just after it (side
        1), just before it (-1), or exactly on it (0)."""
        breakpoints, same = self.breakpoints.until(horizon), SAME_INSTANT_RTOL * horizon
        if not breakpoints.size:
            return instants
        t = self.evaluate_times(instants, z)
        following = np.searchsorted(breakpoints, t - same)
        nearest = breakpoints[np.minimum(following, len(breakpoints) - 1)]
        shift = np.where(np.abs(nearest - t) <= same, nearest - t + 2 * side * same, 0.0)
        return instants + self.fixed_instants(shift)

    def evaluate_times(self, moving: Array, z: Array) -> Array:
        """(points,): the values at z of instants or lengths (points, 1 + clock entries)."""
        movers = z[:, self.functions.time_indices]
        return moving[:, 0] + np.einsum("ki,ki->k", moving[:, 1:], movers)
