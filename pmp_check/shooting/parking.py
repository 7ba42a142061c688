"""Section 3 of the paper: park a car, q'' = u with |u| <= 1, from (M, 0) for least ∫u²."""

from typing import NamedTuple

import numpy as np

from transcribe import log
from transcribe.errors import SolveError
from transcribe.model.problem import Problem, equations
from transcribe.numerics import Array
from transcribe.solution import Solution
from transcribe.staged.model import StagedModel

# The miss at the final time, relative to M, at which Newton's method has converged.
PARKED = 1e-14
# A miss this small is accepted where rounding stops it from falling further.
ROUNDED = 1e-11
ITERATIONS = 60


class Car(NamedTuple):
    """The distance M, and where the position and the speed are among the states."""

    distance: float
    order: list[int]


def recognise(model: StagedModel) -> Car | None:
    """The car, if the problem is parking, whatever its names and however it is written."""
    stated = model.equations
    omega, ends = stated.control_set, stated.boundary
    if (stated.n, stated.m) != (2, 1) or not model.functions.is_linear_quadratic:
        return None
    if len(model.constraints) or model.depends_on_sampling:
        return None
    if omega.rows or ends.target.size or (omega.lower[0], omega.upper[0]) != (-1, 1):
        return None
    t, z = np.zeros(1), np.zeros((1, 3))
    (rate,), (slopes,) = model.rhs_and_jacobian(t, z)
    (curvature,) = model.rhs_hessian(t, z, np.eye(3)[2])
    if rate.any() or not stated.symbols().phi.is_zero() or (curvature != np.diag([0, 0, 2])).any():
        return None
    for order in ([0, 1], [1, 0]):
        (distance, speed), target = ends.pinned[:, order]
        chain = (slopes[np.ix_([*order, 2], [*order, 2])] == np.eye(3, k=1)).all()
        if chain and distance > 0 and speed == 0 and (target == 0).all():
            return Car(distance, order)
    return None


def permanent_slope(distance: float, final_time: float) -> float:
    """The slope of the optimal permanent control where it is not saturated. Needs t_f² > 4M."""
    if final_time**2 <= 4 * distance:
        raise ValueError("the permanent control needs t_f² > 4M")
    if final_time**2 >= 6 * distance:
        return 12 * distance / final_time**3
    return 2 / np.sqrt(3 * (final_time**2 - 4 * distance))


def permanent_control(distance: float, final_time: float, t: Array) -> Array:
    """u*(t) of section 3.1, in both regimes. The last branch holds for t_f - t_1 <= t."""
    return np.clip(permanent_slope(distance, final_time) * (t - final_time / 2), -1, 1)


def shoot_parking(problem: Problem, car: Car) -> Solution:
    """Section 3.2: Newton's method on (p1, p2(t_f)) -> (q1(t_f), q2(t_f)).

    That map is the gradient of a convex function, which a line search descends. This carries the
    method across the pieces on which fewer than two controls are interior and its Jacobian is
    singular.
    """
    times = equations(problem).grid.times
    assert times is not None
    final_time, lengths = times[-1], np.diff(times)
    # The mean of p2 over an interval is `basis @ (p1, p2(t_f))`, and Γ_k(u) is that mean less 2u.
    basis = np.vstack([final_time - (times[:-1] + times[1:]) / 2, np.ones_like(lengths)])
    weighted, start = basis * lengths, np.array([car.distance, 0.0])
    size = car.distance * np.array([1, 1 / final_time])

    def miss(p: Array) -> Array:
        return start + (weighted * np.clip(p @ basis / 2, -1, 1)).sum(axis=1)

    # The start is the permanent control, for a distance that it and the held one can both cover.
    nearest = min(car.distance, (final_time**2 - lengths.min() ** 2) / 4) or car.distance / 1e3
    slope = permanent_slope(min(nearest, 0.24999999 * final_time**2), final_time)
    p = slope * np.array([-2, final_time])
    for _ in range(ITERATIONS):
        if np.abs((now := miss(p)) / size).max() < PARKED:
            break
        log.count(iterations=1)
        interior = np.abs(p @ basis) < 2
        jacobian = (weighted * interior) @ basis.T / 2
        if interior.sum() < 2:
            jacobian += 1e-6 * np.diag(np.diag(weighted @ basis.T))
        step = -np.linalg.solve(jacobian, now)
        # Back off until the convex function no longer rises steeply at the end of the step.
        while (
            miss(p + step) @ step > -0.5 * now @ step
            and np.abs(step).max() > 1e-17 * np.abs(p).max()
        ):
            step /= 2
        if (p + step == p).all():
            break
        p = p + step
    if not np.abs(miss(p) / size).max() < ROUNDED:
        raise SolveError("shooting did not converge")
    u = np.clip(p @ basis / 2, -1, 1)
    speed = np.append(0, np.cumsum(lengths * u))
    position = car.distance + np.append(0, np.cumsum(lengths * (speed[:-1] + speed[1:]) / 2))
    states = np.column_stack([position, speed])[:, car.order]
    costates = np.column_stack([np.full_like(times, p[0]), p[0] * (final_time - times) + p[1]])
    return Solution.of(
        problem,
        times,
        u[:, None],
        states,
        costates[:, car.order],
        np.sum(lengths * u**2),
        "shooting",
    )
