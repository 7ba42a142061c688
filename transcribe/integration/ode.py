"""The rhs of the dynamics and the running cost, with its derivatives, at single points.

Collocation asks no more of CasADi than this. The steps and the chain rule are batched NumPy, so no
symbolic graph grows with the number of steps, and a new mesh builds nothing. The argument z is the
n states q, and then what stays constant during an integration, such as the controls.

A time may depend on z, as when the final time or the sampling times are free. So a time is given
as an *instant*: the coefficients (constant, slopes) in

    t = constant + slopes · z[time_indices]

A length of time has the same form, and a *timing* is an instant followed by a length. Derivatives
in z then include the movement of the times. Where no time is free, an instant is just (t,).
"""

from collections.abc import Sequence
from functools import cached_property

import casadi as ca
import numpy as np

from ..batched import Batched
from ..model import derivatives, graph
from ..numerics import Array
from .breakpoints import SAME_INSTANT_RTOL, Breakpoints, TimeSignals


class PointFunction:
    """A column of expressions in t, z and the parameters, compiled with its derivatives in z.

    Each compiled function takes (z, instant, parameters), and is built when it is first used.
    `time_basis` is the column (1, z[time_indices]), whose product with an instant is the time.
    """

    def __init__(
        self, expressions: ca.SX, t: ca.SX, z: ca.SX, parameters: ca.SX, time_basis: ca.SX
    ) -> None:
        instant = ca.SX.sym("instant", time_basis.numel())
        self._expressions = ca.substitute(expressions, t, ca.dot(instant, time_basis))
        self._z = z
        self._inputs = [z, instant, parameters]

    @cached_property
    def values(self) -> Batched:
        """The function whose one output is the values (points, expressions)."""
        return Batched(self._inputs, [self._expressions])

    @cached_property
    def values_and_jacobian(self) -> Batched:
        """The function that gives the values and their Jacobian (points, expressions, nz)."""
        jacobian = derivatives.jacobian(self._expressions, self._z)
        return Batched(self._inputs, [self._expressions, jacobian], matrices=[1])

    @cached_property
    def hessian(self) -> Batched:
        """The function that gives the Hessian (points, nz, nz) of a weighted sum of the values.

        The weights (points, expressions) are its fourth argument.
        """
        weights = ca.SX.sym("weights", self._expressions.numel())
        hessian = derivatives.hessian(ca.dot(weights, self._expressions), self._z)
        return Batched([*self._inputs, weights], [hessian], matrices=[0])


class OdeFunctions:
    """The rhs (f, f0) as an expression in t, z and the parameters, and the functions built from it.

    f is the rate of the state q, which is the first n entries of z, and f0 is the running cost. The
    functions evaluate the *scaled rhs*

        F(z, timing) = length × (f, f0)(instant, z),

    which is the rhs in a time that runs from 0 to 1 over that length. Each is built when it is
    first used, and serves any values of the parameters.

    `time_indices` are the entries of z on which times may depend. `other_expressions`, such as the
    path constraints, are not integrated, but their breakpoints count too.
    """

    def __init__(
        self,
        t: ca.SX,
        z: ca.SX,
        parameters: ca.SX,
        rhs: ca.SX,
        time_indices: list[int],
        other_expressions: Sequence[ca.SX] = (),
    ) -> None:
        self.t, self.z, self.parameters = t, z, parameters
        self.n = rhs.numel() - 1
        self.nz = z.numel()
        self.rhs_expression = rhs
        self.time_indices = time_indices
        self._other_expressions = other_expressions
        self._time_basis = basis = ca.vertcat(1, *(z[i] for i in time_indices))
        instant = ca.SX.sym("instant", basis.numel())
        length = ca.SX.sym("length", basis.numel())
        self.timing = ca.vertcat(instant, length)
        self.scaled_rhs = ca.dot(length, basis) * ca.substitute(rhs, t, ca.dot(instant, basis))

    @cached_property
    def rhs(self) -> Batched:
        """The function from (z, timing, parameters) to the scaled rhs (points, n+1)."""
        return Batched([self.z, self.timing, self.parameters], [self.scaled_rhs])

    @cached_property
    def rhs_and_jacobian(self) -> Batched:
        """The function from (z, timing, parameters) to the scaled rhs and its Jacobian in z."""
        jacobian = derivatives.jacobian(self.scaled_rhs, self.z)
        return Batched(
            [self.z, self.timing, self.parameters], [self.scaled_rhs, jacobian], matrices=[1]
        )

    @cached_property
    def hessian(self) -> Batched:
        """The function from (z, timing, weights, parameters) to the Hessian of weights·F in z."""
        weights = ca.SX.sym("weights", self.n + 1)
        hessian = derivatives.hessian(ca.dot(weights, self.scaled_rhs), self.z)
        return Batched([self.z, self.timing, weights, self.parameters], [hessian], matrices=[0])

    @cached_property
    def signals(self) -> TimeSignals:
        """The subexpressions that depend on time alone, from which breakpoints are found."""
        expressions = ca.vertcat(self.rhs_expression, *self._other_expressions)
        return TimeSignals(expressions, self.t, self.z, self.parameters)

    @cached_property
    def switches(self) -> PointFunction | None:
        """The event functions s, which change sign at a kink of the rhs. None if there are none."""
        expressions = self._switch_expressions
        return self.point_function(expressions) if expressions.numel() else None

    @cached_property
    def switches_with_rates(self) -> PointFunction:
        """The `switches` s, and then their time derivatives ṡ along a trajectory."""
        s = self._switch_expressions
        return self.point_function(ca.vertcat(s, self.time_derivative(s)))

    @cached_property
    def is_switch_gentle(self) -> Array:
        """A mask of the `switches` across which the rhs stays twice differentiable."""
        return np.array([kink.is_gentle for kink in self._kinks])

    @cached_property
    def _switch_expressions(self) -> ca.SX:
        """The column of expressions at whose zeros the rhs has a kink that depends on z."""
        return ca.vertcat(*(kink.argument for kink in self._kinks))

    @cached_property
    def _kinks(self) -> list[graph.Switch]:
        """The kinks of the rhs that depend on z.

        A kink that depends on neither t nor q, as in |u|, is left out: no integration can cross it.
        """
        t_and_q = ca.vertcat(self.t, self.z[: self.n])
        kinks = graph.find_kinks(self.rhs_expression, self.z)
        return [kink for kink in kinks if ca.depends_on(kink.argument, t_and_q)]

    def point_function(self, expressions: ca.SX) -> PointFunction:
        """Return a `PointFunction` for `expressions` in this ODE's t, z and parameters."""
        return PointFunction(expressions, self.t, self.z, self.parameters, self._time_basis)

    def time_derivative(self, expressions: ca.SX) -> ca.SX:
        """Return the rate ∂e/∂t + ∂e/∂q f of each of the `expressions` e along a trajectory."""
        t_and_q = ca.vertcat(self.t, self.z[: self.n])
        rates = ca.vertcat(1, self.rhs_expression[:-1])
        return ca.densify(derivatives.along(expressions, t_and_q, rates))


class Ode:
    """`OdeFunctions` with values for the parameters.

    Arrays have a row for each point: z is (points, nz), instants are (points, 1 + time indices),
    and timings are twice as wide.
    """

    def __init__(self, functions: OdeFunctions, parameters: Array) -> None:
        self.functions = functions
        self.parameters = parameters
        self.n, self.nz = functions.n, functions.nz

    @cached_property
    def breakpoints(self) -> Breakpoints:
        """The times at which spans must be split, for these values of the parameters."""
        return Breakpoints(self.functions.signals, self.parameters)

    def rhs(self, z: Array, timing: Array) -> Array:
        """Return the scaled rhs (points, n+1): the timing's length times (f, f0) at its instant."""
        return self.functions.rhs(z, timing, self.parameters)[0]

    def rhs_and_jacobian(self, z: Array, timing: Array) -> list[Array]:
        """Return the scaled rhs (points, n+1), and its Jacobian in z (points, n+1, nz)."""
        return self.functions.rhs_and_jacobian(z, timing, self.parameters)

    def hessian(self, z: Array, timing: Array, weights: Array) -> Array:
        """Return the Hessian (points, nz, nz) of `weights` (points, n+1) times the scaled rhs."""
        return self.functions.hessian(z, timing, weights, self.parameters)[0]

    def fixed_instants(self, t: Array) -> Array:
        """Return the times `t` (points,) as instants that do not depend on z."""
        instants = np.zeros((len(t), 1 + len(self.functions.time_indices)))
        instants[:, 0] = t
        return instants

    def timing_at(self, t: Array) -> Array:
        """Return timings of length 1 at the fixed times `t` (points,), for the unscaled rhs."""
        return np.hstack([self.fixed_instants(t), self.fixed_instants(np.ones(len(t)))])

    def evaluate_times(self, instants: Array, z: Array) -> Array:
        """Return the values (points,) at z of `instants`, or of lengths in that form."""
        time_variables = z[:, self.functions.time_indices]
        return instants[:, 0] + np.einsum("ki,ki->k", instants[:, 1:], time_variables)

    def snap_to_breakpoints(
        self, instants: Array, z: Array, side: Array | int, horizon: float
    ) -> Array:
        """Return the `instants`, with those within rounding of a breakpoint put on one `side`.

        Side 1 is just after the breakpoint, -1 is just before it, and 0 is exactly on it. A
        breakpoint is a known time at which the rhs may jump, and without this, rounding would
        decide which side of the jump is read. Rounding is relative to the `horizon`, the last time
        of interest. Only the constant of an instant changes.
        """
        breakpoints = self.breakpoints.until(horizon)
        if not breakpoints.size:
            return instants
        tolerance = SAME_INSTANT_RTOL * horizon
        t = self.evaluate_times(instants, z)
        following = np.searchsorted(breakpoints, t - tolerance)
        gap = breakpoints[np.minimum(following, len(breakpoints) - 1)] - t
        shift = np.where(np.abs(gap) <= tolerance, gap + 2 * side * tolerance, 0.0)
        return instants + self.fixed_instants(shift)
