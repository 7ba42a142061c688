"""A linear-quadratic problem from state-space matrices."""

from typing import Any

import numpy as np

from ..errors import InputError
from ..numerics import Array
from .problem import Problem
from .values import check_numbers


def linear_quadratic(
    *system: Any, Q: Any = None, R: Any = None, N: Any = None, Qf: Any = None, **arguments: Any
) -> Problem:
    """Return the problem of minimising a quadratic cost, with the linear dynamics x' = Ax + Bu.

    The cost is ∫ (xᵀQx + uᵀRu + 2xᵀNu) dt + x(t_f)ᵀ Qf x(t_f). N and Qf default to zero.

    Call it as `linear_quadratic(A, B, Q, R, ...)` or `linear_quadratic(system, Q, R, ...)`, where
    `system` is a continuous-time state-space system of python-control or SciPy. A weight may be a
    number or a diagonal. The other `arguments` are those of `Problem`, such as `initial`,
    `final_time` and `period`. Names default to the system's own, or to x1, x2, ... and u1, u2, ...
    """
    A, B, Q, R, N = check_matrices(system, Q, R, N)
    n, m = B.shape
    Qf = _check_weight(0 if Qf is None else Qf, (n, n), "Qf")
    arguments.setdefault("states", getattr(system[0], "state_labels", None))
    arguments.setdefault("controls", getattr(system[0], "input_labels", None))
    arguments["states"] = arguments["states"] or [f"x{i + 1}" for i in range(n)]
    arguments["controls"] = arguments["controls"] or [f"u{j + 1}" for j in range(m)]
    if (len(arguments["states"]), len(arguments["controls"])) != (n, m):
        raise InputError(f"the matrices need {n} names of states and {m} of controls")
    return Problem(
        dynamics=lambda t, x, u: A @ x + B @ u,
        running_cost=lambda t, x, u: x @ Q @ x + u @ R @ u + 2 * (x @ N @ u),
        terminal_cost=lambda t, x: x @ Qf @ x,
        **arguments,
    )


def check_matrices(system: tuple[Any, ...], Q: Any, R: Any, N: Any) -> tuple[Array, ...]:
    """Return A (n, n), B (n, m), Q (n, n), R (m, m) and N (n, m) from the user's arguments.

    `system` is the positional arguments of `linear_quadratic` or `sampled_lqr`: A and B, or one
    state-space system, and then whichever of Q and R did not come by keyword. Q, R and N are the
    keyword arguments, and None where not given.
    """
    matrices = list(system)
    if matrices and hasattr(matrices[0], "A") and hasattr(matrices[0], "B"):
        plant = matrices[0]
        if getattr(plant, "dt", None):
            raise InputError(
                "the system is in discrete time; give the continuous-time plant, "
                "which is sampled here"
            )
        matrices[:1] = plant.A, plant.B
    matrices += [weight for weight in (Q, R) if weight is not None]
    if len(matrices) != 4 or (Q is not None and R is None):
        raise InputError(
            "expected (A, B, Q, R), or (system, Q, R) with a state-space system; convert a "
            "transfer function first"
        )
    A = np.atleast_2d(check_numbers(matrices[0], "A"))
    B = check_numbers(matrices[1], "B")
    if B.ndim < 2:
        B = B.reshape(-1, 1)
    n = len(A)
    if A.shape != (n, n) or B.ndim != 2 or len(B) != n:
        raise InputError(f"A must be n by n and B n by m, got {A.shape} and {B.shape}")
    m = B.shape[1]
    Q = _check_weight(matrices[2], (n, n), "Q")
    R = _check_weight(matrices[3], (m, m), "R")
    N = _check_weight(0 if N is None else N, (n, m), "N")
    return A, B, Q, R, N


def _check_weight(value: Any, shape: tuple[int, int], place: str) -> Array:
    """Return the user's weight as a matrix of this shape.

    A square matrix may be given as a number or as its diagonal, a single column as a flat list,
    and zero in any shape.
    """
    weight = check_numbers(value, place)
    if weight.ndim < 2 and shape[0] == shape[1] and weight.size in (1, shape[0]):
        return np.eye(shape[0]) * weight
    is_column = weight.ndim == 1 and (weight.size, 1) == shape
    if weight.shape == shape or is_column or not weight.any():
        return np.resize(weight, shape)
    raise InputError(f"{place}: expected the shape {shape}, got {weight.shape}")
