"""The infinite-horizon linear-quadratic regulator under a zero-order hold."""

import warnings
from typing import Any

import numpy as np
from scipy.linalg import LinAlgWarning, matrix_balance, solve_discrete_are

from ..errors import InputError
from ..integration.exponential import van_loan
from ..model.state_space import matrices_of
from ..model.values import positive
from ..numerics import EPSILON, Array

# A mode is out of the controls' reach where they move it by less than this share of the matrices.
UNREACHED = 1e3 * EPSILON
# The Riccati equation squares a share, so one under this is lost in its rounding.
FAINT = float(np.sqrt(EPSILON))
# An answer must meet that equation to this share of its terms.
RESIDUAL = 1e-6


def sampled_lqr(
    *system: Any, Q: Any = None, R: Any = None, N: Any = None, period: Any = None
) -> tuple[Array, Array, Array]:
    """The gain that minimises ∫ (xᵀQx + uᵀRu + 2xᵀNu) dt for ever, with x' = Ax + Bu and the
    control u = -K x(kT) held for each `period`.

    Call it as `sampled_lqr(A, B, Q, R, period=T)` or `sampled_lqr(system, Q, R, period=T)`, with
    the plant and the weights as `linear_quadratic` takes them.

    Returns:
        K (m, n); S (n, n), with which the cost from x is xᵀSx; and the eigenvalues (n,) of the
        closed loop from one sample to the next.

    Raises:
        InputError: the plant cannot be stabilised at this period, or no stable loop is optimal.
    """
    a, b, q, r, cross = matrices_of(system, Q, R, N)
    if period is None:
        raise InputError("period: missing. Give the sampling period, as in period=0.1")
    length, (n, m) = positive(period, "period"), b.shape
    if not b.size:
        raise InputError(f"the plant needs a state and a control, but B has the shape {b.shape}")
    generator = np.vstack([np.hstack([a, b]), np.zeros((m, n + m))])
    weight = np.block([[q, cross], [cross.T, r]])
    with np.errstate(all="ignore"):
        growth, cost = van_loan(generator, (weight + weight.T) / 2, np.array([length]))
        _check_reach(a, b, growth[0, :n], length)
        found = _regulator(np.eye(n, n + m) + growth[0, :n], cost[0])
    if found is None:
        raise InputError(
            f"no gain that stabilises the plant at the period {length:g} minimises this cost. Make "
            "R positive definite, and let Q weigh every mode that does not decay by itself. If "
            "they do, the plant is too near to one that cannot be stabilised: use a shorter period"
        )
    return found


def _check_reach(a: Array, b: Array, growth: Array, period: float) -> None:
    """Hautus's test of each mode that does not decay, before sampling and after.

    `growth` (n, n + m) is what the state gains over a period, for each state and control.
    """
    unstable = f"the sampled plant cannot be stabilised at the period {period:g}"
    rates = np.linalg.eigvals(a)
    if not np.isfinite(growth).all() or rates.real.max() * period > -np.log(FAINT):
        raise InputError(
            f"{unstable}: between two samples it grows by more than floating point can cancel. "
            "Use a shorter period"
        )
    # In these units of the states and controls, the test does not depend on the user's own.
    balanced, (unit, _) = matrix_balance(a, permute=False, separate=True)
    size = np.abs(balanced).max() or 1 / period
    efforts = np.abs(b / unit[:, None]).max(axis=0) / size
    units = np.append(unit, 1 / np.where(efforts > 0, efforts, 1.0)) / unit[:, None]
    for rate in rates[(rates.real >= -UNREACHED * size) & (rates.imag >= 0)]:
        mode = f"{rate:.6g}" if rate.imag else f"{rate.real:.6g}"
        reach = _least_gain(np.hstack([a, b]) * units, rate)
        if reach <= UNREACHED * size:
            raise InputError(
                f"{unstable}, or at any other: no control moves its mode with the eigenvalue {mode}"
            )
        if _least_gain(growth * units, np.expm1(rate * period)) <= FAINT * reach * period:
            raise InputError(
                f"{unstable}: sampling hides its mode with the eigenvalue {mode} from the "
                "controls, as when the period is a multiple of half an oscillation. "
                "Use another period"
            )


def _least_gain(pair: Array, eigenvalue: complex) -> float:
    """The least singular value of [A - λI, B], from [A, B]."""
    return float(np.linalg.svd(pair - eigenvalue * np.eye(*pair.shape), compute_uv=False)[-1])


def _regulator(step: Array, cost: Array) -> tuple[Array, Array, Array] | None:
    """For the next state `step` z and the cost z `cost` z, with z = (x, u). None unless the
    Riccati equation has a solution that is a minimum and stabilises."""
    n = len(step)
    a, b = step[:, :n], step[:, n:]
    try:
        with warnings.catch_warnings(action="ignore", category=LinAlgWarning):
            value = solve_discrete_are(a, b, cost[:n, :n], cost[n:, n:], s=cost[:n, n:])
        total = cost + step.T @ value @ step
        np.linalg.cholesky(total[n:, n:])
        gain = np.linalg.solve(total[n:, n:], total[n:, :n])
        poles = np.linalg.eigvals(a - b @ gain)
    except ValueError:  # NumPy's LinAlgError is one.
        return None
    residual = total[:n, :n] - total[:n, n:] @ gain - value
    is_solved = np.abs(residual).max() <= RESIDUAL * np.abs(total[:n, :n]).max()
    return (gain, value, poles) if is_solved and np.abs(poles).max() < 1 - UNREACHED else None
