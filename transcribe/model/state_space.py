"""A linear-quadratic problem from state-space matrices."""

from typing import Any

import numpy as np

from ..errors import InputError
from ..numerics import Array
from .problem import Problem
from .values import numbers


def linear_quadratic(
    *system: Any, Q: Any = None, R: Any = None, N: Any = None, Qf: Any = None, **arguments: Any
) -> Problem:
    """Minimise ∫ (xᵀQx + uᵀRu + 2xᵀNu) dt + x(t_f)ᵀ Qf x(t_f), with x' = Ax + Bu.

    Call it as `linear_quadratic(A, B, Q, R, ...)` or `linear_quadratic(system, Q, R, ...)`, where
    `system` is a continuous-time state-space system of python-control or SciPy. A weight may be a
    number or a diagonal. The other `arguments` are those of `Problem`, such as `initial`,
    `final_time` and `period`. Names default to the system's own, or to x1, x2, ... and u1, u2, ...
    """
    a, b, q, r, cross = matrices_of(system, Q, R, N)
    n, m = b.shape
    end = _weight(0 if Qf is None else Qf, (n, n), "Qf")
    for key, labels in (("states", "state_labels"), ("controls", "input_labels")):
        arguments.setdefault(key, getattr(system[0], labels, None))
    arguments["states"] = arguments.get("states") or [f"x{i + 1}" for i in range(n)]
    arguments["controls"] = arguments.get("controls") or [f"u{j + 1}" for j in range(m)]
    if (len(arguments["states"]), len(arguments["controls"])) != (n, m):
        raise InputError(f"the matrices need {n} names of states and {m} of controls")
    return Problem(
        dynamics=lambda t, x, u: a @ x + b @ u,
        running_cost=lambda t, x, u: x @ q @ x + u @ r @ u + 2 * (x @ cross @ u),
        terminal_cost=lambda t, x: x @ end @ x,
        **arguments,
    )


def matrices_of(system: tuple[Any, ...], Q: Any, R: Any, N: Any) -> tuple[Array, ...]:
    """A, B, Q, R and N in their full shapes, from the arguments of `linear_quadratic`."""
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
    a, b = np.atleast_2d(numbers(matrices[0], "A")), numbers(matrices[1], "B")
    if b.ndim < 2:
        b = b.reshape(-1, 1)
    n = len(a)
    if a.shape != (n, n) or b.ndim != 2 or len(b) != n:
        raise InputError(f"A must be n by n and B n by m, got {a.shape} and {b.shape}")
    m = b.shape[1]
    q, r = _weight(matrices[2], (n, n), "Q"), _weight(matrices[3], (m, m), "R")
    return a, b, q, r, _weight(0 if N is None else N, (n, m), "N")


def _weight(value: Any, shape: tuple[int, int], place: str) -> Array:
    weight = numbers(value, place)
    if weight.ndim < 2 and shape[0] == shape[1] and weight.size in (1, shape[0]):
        return np.eye(shape[0]) * weight
    is_column = weight.ndim == 1 and (weight.size, 1) == shape
    if weight.shape == shape or is_column or not weight.any():
        return np.resize(weight, shape)
    raise InputError(f"{place}: expected the shape {shape}, got {weight.shape}")
