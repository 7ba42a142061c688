"""The parking problem: bring q'' = u, |u| <= 1, from (M, 0) to (0, 0) at t_f, for least ∫u² dt.

This is section 3 of Bourdin and Trélat, "Pontryagin maximum principle for optimal sampled-data
control problems": its closed forms for permanent control, which may change at any time, and its
single shooting for sampled control. The costate p1 is constant and p2(t) = p1 (t_f - t) + p2(t_f),
so the averaged gradient condition, on the mean of ∂H/∂u = p2 - 2u over each of the K intervals,
gives each control explicitly:

    u_k = clip(the mean of p2 over interval k / 2, -1, 1).

That leaves two equations, q(t_f) = 0, in the two unknowns (p1, p2(t_f)), whatever K is.
"""

from typing import NamedTuple

import numpy as np

from transcribe import log
from transcribe.errors import SolveError
from transcribe.model.problem import Problem, equations_of
from transcribe.numerics import Array
from transcribe.solution import Solution
from transcribe.staged.model import StagedModel

# Newton's method has converged when the final state is under this, relative to (M, M / t_f).
PARKING_RTOL = 1e-14
# A final state under this is accepted, where rounding stops it from falling further.
ACCEPTABLE_PARKING_RTOL = 1e-11
# Ends the iteration where the target is out of reach, and there is no solution.
MAX_PARKING_ITERATIONS = 60


class Car(NamedTuple):
    """A parking problem: the `distance` M, and in `order` the indices of position and speed."""

    distance: float
    order: list[int]


def recognise(model: StagedModel) -> Car | None:
    """Return the car if the problem is the parking problem, or else None.

    It compares values and derivatives, so names, the order of the states and the way in which the
    formulas are written do not matter.
    """
    statement = model.equations
    omega, boundary = statement.control_set, statement.boundary
    # A problem with a free time does not count as linear-quadratic.
    if (statement.n, statement.m) != (2, 1) or not model.functions.is_linear_quadratic:
        return None
    if len(model.constraints) or model.depends_on_sampling:
        return None
    if omega.row_count or boundary.target.size or (omega.lower[0], omega.upper[0]) != (-1, 1):
        return None
    # The problem is linear-quadratic, so its derivatives at the origin determine it. Index 2 is u
    # in z, and the running cost in the rhs.
    t, z = np.zeros(1), np.zeros((1, 3))
    (rhs,), (jacobian,) = model.rhs_and_jacobian(t, z)
    (cost_hessian,) = model.rhs_hessian(t, z, np.eye(3)[2])
    if rhs.any() or not statement.symbols().phi.is_zero():  # phi is the terminal cost.
        return None
    if (cost_hessian != np.diag([0, 0, 2])).any():
        return None
    for order in ([0, 1], [1, 0]):
        (distance, speed), target = boundary.fixed_ends[:, order]
        reordered = jacobian[np.ix_([*order, 2], [*order, 2])]
        # Ones above the diagonal say that position' = speed and speed' = u.
        is_double_integrator = (reordered == np.eye(3, k=1)).all()
        if is_double_integrator and distance > 0 and speed == 0 and (target == 0).all():
            return Car(distance, order)
    return None


def permanent_slope(distance: float, final_time: float) -> float:
    """Return the constant du/dt on the unsaturated arc of the optimal permanent control.

    M is the `distance`. If t_f² >= 6M, that arc is the whole horizon, and the slope is 12 M / t_f³.
    Otherwise the control starts at -1 and ends at 1, and the slope is 2 / √(3 (t_f² - 4M)).

    Raises:
        ValueError: t_f² <= 4M, so that the control is bang-bang or the target is out of reach.
    """
    if final_time**2 <= 4 * distance:
        raise ValueError("the permanent control needs t_f² > 4M")
    if final_time**2 >= 6 * distance:
        return 12 * distance / final_time**3
    return 2 / np.sqrt(3 * (final_time**2 - 4 * distance))


def permanent_control(distance: float, final_time: float, t: Array) -> Array:
    """Return the optimal permanent control at the times t: clip(slope (t - t_f / 2), -1, 1).

    This is u* of the paper's section 3.1, in both regimes. If it leaves -1 at t_1, it reaches 1 at
    t_f - t_1. The paper misprints the condition of that last branch as t_1 <= t.
    """
    return np.clip(permanent_slope(distance, final_time) * (t - final_time / 2), -1, 1)


def shoot_parking(problem: Problem, car: Car) -> Solution:
    """Solve the parking problem by Newton's method on p = (p1, p2(t_f)) -> q(t_f).

    That map, of the paper's section 3.2, is piecewise affine. It is also the gradient of a convex
    function, which a line search descends. This carries the method across the regions in which
    fewer than two controls are unsaturated, and the Jacobian is singular.

    Raises:
        SolveError: it did not converge, as when the target is out of reach.
    """
    times = equations_of(problem).grid.times
    assert times is not None
    final_time, lengths = times[-1], np.diff(times)
    midpoints = (times[:-1] + times[1:]) / 2
    # (2, K): `p @ basis` is the mean of p2 on each interval. The mean of ∂H/∂u is that less 2u.
    basis = np.vstack([final_time - midpoints, np.ones_like(lengths)])
    # (2, K): the derivative of the final position and speed in each control.
    influence = basis * lengths
    initial_state = np.array([car.distance, 0.0])
    state_nominal = car.distance * np.array([1, 1 / final_time])

    def controls(p: Array) -> Array:
        """Return the controls (K,) that satisfy the averaged gradient condition for p."""
        return np.clip(p @ basis / 2, -1, 1)

    def final_state(p: Array) -> Array:
        """Return the position and the speed at t_f under the controls for p."""
        return initial_state + (influence * controls(p)).sum(axis=1)

    # Start from the costates of the permanent control, for a distance that both it and a sampled
    # one can cover. The `or` is for a single interval, where that distance is 0.
    reachable = min(car.distance, (final_time**2 - lengths.min() ** 2) / 4) or car.distance / 1e3
    slope = permanent_slope(min(reachable, 0.24999999 * final_time**2), final_time)
    p = slope * np.array([-2, final_time])
    for _ in range(MAX_PARKING_ITERATIONS):
        residual = final_state(p)
        if np.abs(residual / state_nominal).max() < PARKING_RTOL:
            break
        log.count(iterations=1)
        unsaturated = np.abs(p @ basis) < 2
        jacobian = (influence * unsaturated) @ basis.T / 2
        if unsaturated.sum() < 2:
            jacobian += 1e-6 * np.diag(np.diag(influence @ basis.T))
        step = -np.linalg.solve(jacobian, residual)
        # The convex function's slope along the step is `final_state @ step`. Halve the step until
        # the slope at its end is at most half the magnitude of the negative slope at its start.
        while (
            final_state(p + step) @ step > -0.5 * residual @ step
            and np.abs(step).max() > 1e-17 * np.abs(p).max()
        ):
            step /= 2
        if (p + step == p).all():
            break
        p = p + step
    if not np.abs(final_state(p) / state_nominal).max() < ACCEPTABLE_PARKING_RTOL:
        raise SolveError("shooting did not converge")

    u = controls(p)
    speed = np.append(0, np.cumsum(lengths * u))
    position = car.distance + np.append(0, np.cumsum(lengths * (speed[:-1] + speed[1:]) / 2))
    states = np.column_stack([position, speed])[:, car.order]
    p1 = np.full_like(times, p[0])
    p2 = p[0] * (final_time - times) + p[1]
    costates = np.column_stack([p1, p2])[:, car.order]
    cost = np.sum(lengths * u**2)
    return Solution.of(problem, times, u[:, None], states, costates, cost, "shooting")
