"""Expressions in t, z and the parameters, with their derivatives, at single instants."""

from functools import cached_property

import casadi as ca

from ..numerics.batch import Batched


class Pointwise:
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
    def slopes(self) -> Batched:
        """The values, and their Jacobian."""
        return Batched(self._inputs, [self._timed, ca.jacobian(self._timed, self._z)], matrices=[1])

    @cached_property
    def curvature(self) -> Batched:
        """The Hessian of a weighted sum. The weights are one more argument."""
        weights = ca.SX.sym("weights", self._timed.numel())
        hessian = ca.hessian(ca.dot(weights, self._timed), self._z)[0]
        return Batched([*self._inputs, weights], [hessian], matrices=[0])
