"""The terminal cost φ and the boundary condition g ∈ S, as functions of the ends.

The ends are the first and last staged states (x_0, x_K), of length 2 nx. Each x is the user's state
q, then a time if any is free, then the memory of earlier controls. The set S is written as
lower <= c(g) <= upper, where c is linear but for balls. The entries of c(g) are the end rows.
"""

from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..batched import Batched
from ..model.equations import Equations
from ..model.grid import Schedule
from ..numerics import Array


class EndFunctions:
    """The vector of φ and then the user's boundary function, with its derivatives in the ends.

    The arguments are the ends, the final time and the parameters. The second is ignored if the
    final time is free, since that is read from x_K. φ is negated if the user maximises.

    Attributes:
        values_and_jacobian: gives the vector, and its Jacobian (outputs, 2 nx).
        hessian: takes weights (outputs,) too, and gives the Hessian of the weighted sum.
        jacobian_sparsity, hessian_sparsity: masks of the entries that can be nonzero.
    """

    def __init__(self, equations: Equations, nx: int) -> None:
        """Build the functions, for a staged state x of length `nx` that begins with q."""
        n = equations.n
        ends = ca.SX.sym("ends", 2 * nx)
        fixed_time = ca.SX.sym("fixed")
        parameters = ca.SX.sym("p", len(equations.parameters))
        q_first, q_last = ends[:n], ends[nx : nx + n]
        final_time = ends[nx + n] if equations.grid.has_free_final_time else fixed_time
        phi = equations.sign * equations.terminal_cost(final_time, q_last, parameters)
        values = ca.vertcat(phi, equations.boundary.function(q_first, q_last, parameters))
        jacobian = ca.jacobian(values, ends)
        weights = ca.SX.sym("weights", values.numel())
        hessian = ca.hessian(ca.dot(weights, values), ends)[0]
        inputs = [ends, fixed_time, parameters]
        self.values_and_jacobian = Batched(inputs, [values, jacobian], matrices=[1])
        self.hessian = Batched([*inputs, weights], [hessian], matrices=[0])
        self.jacobian_sparsity = ca.DM.ones(jacobian.sparsity()).full() != 0
        self.hessian_sparsity = ca.DM.ones(hessian.sparsity()).full() != 0


class EndValues(NamedTuple):
    """φ, g and the end rows at one trajectory. Their derivatives have the ends on the last axis."""

    phi: float
    phi_gradient: Array
    g: Array
    g_jacobian: Array
    rows: Array
    row_jacobian: Array


class EndConditions:
    """The condition g ∈ S of the staged form, and the terminal cost, on one grid.

    g lists the internal bounds, which are on the time and the memory in x; then the entries of q(0)
    and q(t_f) that the user bounds; and then the user's boundary function.

    Attributes:
        set: S.
        rows: S with its bounds written as rows, which come first.
        labels: the text for each entry of g.
        internal_count: the number of internal bounds.
        bounded_ends: for each bound, the index in the ends that it bounds. The first entries of g
            are these ends, and so are the first rows.
    """

    def __init__(
        self,
        functions: EndFunctions,
        equations: Equations,
        schedule: Schedule,
        initial_memory: Array,
    ) -> None:
        """Add to the user's condition the bounds on the time, and fix the memory in x_0."""
        self._functions = functions
        self._fixed_arguments = schedule.fixed[-1], equations.parameters
        self._last: tuple[bytes, EndValues] | None = None
        boundary, n = equations.boundary, equations.n
        nx = len(functions.hessian_sparsity) // 2

        # Each internal bound is (index in the ends, lower, upper, label). The time is entry n of
        # x_0, and entry nx + n is that of x_K.
        internal = []
        final_time_bounds = schedule.earliest, schedule.latest, "the final time"
        if equations.grid.free_sampling:
            internal = [(nx + n, *final_time_bounds), (n, 0.0, 0.0, "t = 0")]
        elif equations.grid.has_free_final_time:
            internal = [(n, *final_time_bounds)]
        for index, value in enumerate(initial_memory, nx - len(initial_memory)):
            internal.append((index, value, value, "`before`"))
        self.internal_count = len(internal)

        self.set = boundary.set
        self.labels = boundary.labels
        # `boundary.bounded` indexes (q(0), q(t_f)), whose second half lies nx - n later here.
        self.bounded_ends = np.where(boundary.bounded < n, 0, nx - n) + boundary.bounded
        if internal:
            indices, lower, upper, labels = zip(*internal)
            self.set = self.set.prepend_box(np.array(lower), np.array(upper))
            self.labels = labels + self.labels
            self.bounded_ends = np.append(indices, self.bounded_ends)
        self.rows = self.set.as_rows
        self._bounds_jacobian = np.eye(2 * nx)[self.bounded_ends]

    @cached_property
    def is_target(self) -> Array:
        """A mask (rows,) of the rows that a solver may relax when it cannot reach the target.

        They are all of the user's rows, except plain bounds on the initial state.
        """
        nx = self._bounds_jacobian.shape[1] // 2
        initial_bounds = np.flatnonzero(self.bounded_ends < nx)
        rows = np.arange(self.rows.row_count)
        return ~np.isin(rows, initial_bounds) & (rows >= self.internal_count)

    @cached_property
    def jacobian_sparsity(self) -> Array:
        """A mask (rows, 2 nx) of the ends on which each row depends."""
        # Output 0 of the functions is φ, which is no part of g.
        g_sparsity = np.vstack([self._bounds_jacobian != 0, self._functions.jacobian_sparsity[1:]])
        return self.set.incidence @ g_sparsity

    @cached_property
    def hessian_sparsity(self) -> Array:
        """A mask (2 nx, 2 nx) of the entries that a Hessian in the ends can have.

        It includes the diagonal, and the pattern of JᵀJ for the rows' Jacobian J, which a squared
        violation of the rows needs.
        """
        of_functions = self._functions.hessian_sparsity
        diagonal = np.eye(len(of_functions), dtype=bool)
        return diagonal | of_functions | (self.jacobian_sparsity.T @ self.jacobian_sparsity)

    def evaluate(self, x: Array) -> EndValues:
        """φ, g and the rows with their first derivatives, at the ends of x (K+1, nx).

        A solver asks several times at each iterate, so the last result is kept. Do not change it.
        """
        ends, last = x[[0, -1]].ravel(), self._last
        if not last or last[0] != ends.tobytes():
            self._last = last = ends.tobytes(), self._evaluate(ends)
        return last[1]

    def _evaluate(self, ends: Array) -> EndValues:
        values, jacobian = self._functions.values_and_jacobian.at_point(
            ends, *self._fixed_arguments
        )
        g = np.append(ends[self.bounded_ends], values[1:])
        g_jacobian = np.vstack([self._bounds_jacobian, jacobian[1:]])
        row_jacobian = self.rows.row_jacobian(g) @ g_jacobian
        return EndValues(
            values[0], jacobian[0], g, g_jacobian, self.rows.row_values(g), row_jacobian
        )

    def hessian(self, x: Array, p0: float, multipliers: Array) -> Array:
        """The Hessian (2 nx, 2 nx) of p0 φ - `multipliers` · rows, at the ends of x (K+1, nx).

        p0 is the cost's multiplier. The rows are c(g), so the curvatures of both g and c enter.
        """
        values = self.evaluate(x)
        on_g = multipliers @ self.rows.row_jacobian(values.g)
        # The functions' outputs are φ and the entries of g after the bounds, which are linear.
        weights = np.append(p0, -on_g[len(self.bounded_ends) :])
        ends = x[[0, -1]].ravel()
        (of_functions,) = self._functions.hessian.at_point(ends, *self._fixed_arguments, weights)
        of_set = values.g_jacobian.T @ self.rows.row_hessian(multipliers) @ values.g_jacobian
        return of_functions - of_set

    def second_order_terms(self, x: Array, change: Array) -> Array:
        """dᵀ |∇²g_i| d for each entry g_i, where d moves both ends of x by `change` (nx,) >= 0.

        The absolute value is taken entry by entry. The result measures how far g_i is from affine
        over such a move, and so gives it a magnitude where its gradient vanishes.
        """
        result = np.zeros(self.set.size)
        # A row of weights for each entry of the boundary function, which follows φ.
        weights = np.eye(len(self._functions.jacobian_sparsity))[1:]
        if len(weights):
            ends, d = x[[0, -1]].ravel(), np.tile(change, 2)
            hessians = self._functions.hessian(ends, *self._fixed_arguments, weights)[0]
            result[len(self.bounded_ends) :] = np.abs(hessians) @ d @ d
        return result

    def label(self, row: int) -> str:
        """The user's text for an end row: the labels of the entries of g that it reads."""
        entries = np.flatnonzero(self.set.incidence[row])
        return ", ".join(dict.fromkeys(self.labels[i] for i in entries))
