"""The infinite-horizon linear-quadratic regulator under a zero-order hold.

The dynamics and the cost are discretised exactly over one period, by Van Loan's block exponential.
So the cost between the samples counts, with the cross term in x and u that sampling creates. The
gain then comes from the discrete algebraic Riccati equation.

Sampling can make a plant impossible to stabilise. Hautus's test is applied first, before and after
sampling, so that an error can name the mode at fault and say whether another period would help.
"""

import warnings
from typing import Any

import numpy as np
from scipy.linalg import LinAlgWarning, matrix_balance, solve_discrete_are

from ..errors import InputError
from ..integration.exponential import van_loan
from ..model.state_space import check_matrices
from ..model.values import check_positive
from ..numerics import EPSILON, Array

# The relative rounding of eigenvalues and singular values. A mode that comes this near to being
# uncontrollable, or to not decaying, counts as such.
MODE_RTOL = 1e3 * EPSILON
# The Riccati equation squares the ratio of two effects, so one under this vanishes in its rounding.
MIN_RESOLVED_RATIO = float(np.sqrt(EPSILON))
# A solution must satisfy the Riccati equation to this fraction of its terms.
RICCATI_RTOL = 1e-6


def sampled_lqr(
    *system: Any, Q: Any = None, R: Any = None, N: Any = None, period: Any = None
) -> tuple[Array, Array, Array]:
    """Design the linear-quadratic regulator for a control that is held over each `period`.

    The gain K minimises ∫ (xᵀQx + uᵀRu + 2xᵀNu) dt for ever, with x' = Ax + Bu and u = -K x(kT)
    from each sampling time kT to the next.

    Call it as `sampled_lqr(A, B, Q, R, period=T)` or `sampled_lqr(system, Q, R, period=T)`, with
    the plant and the weights as `linear_quadratic` takes them.

    Returns:
        K (m, n); S (n, n), with which the cost from x is xᵀSx; and the eigenvalues (n,) of the
        closed loop from one sample to the next.

    Raises:
        InputError: the plant cannot be stabilised at this period, or no stable loop is optimal.
    """
    a, b, q, r, cross = check_matrices(system, Q, R, N)
    if period is None:
        raise InputError("period: missing. Give the sampling period, as in period=0.1")
    length = check_positive(period, "period")
    n, m = b.shape
    if not b.size:
        raise InputError(f"the plant needs a state and a control, but B has the shape {b.shape}")
    # Over one period, z = (x, u) has z' = generator z and the running cost zᵀ weight z.
    generator = np.vstack([np.hstack([a, b]), np.zeros((m, n + m))])
    weight = np.block([[q, cross], [cross.T, r]])
    with np.errstate(all="ignore"):
        increments, costs = van_loan(generator, (weight + weight.T) / 2, np.array([length]))
        increment = increments[0, :n]
        _check_stabilisable(a, b, increment, length)
        regulator = _solve_discrete_lqr(np.eye(n, n + m) + increment, costs[0])
    if regulator is None:
        raise InputError(
            f"no gain that stabilises the plant at the period {length:g} minimises this cost. Make "
            "R positive definite, and let Q weigh every mode that does not decay by itself. If "
            "they do, the plant is too near to one that cannot be stabilised: use a shorter period"
        )
    return regulator


def _check_stabilisable(a: Array, b: Array, increment: Array, period: float) -> None:
    """Raise an `InputError` unless the controls reach every mode that does not decay.

    Hautus's test asks that [A - λI, B] have full rank at each such eigenvalue λ. It is applied to
    the plant, and to the sampled plant with the eigenvalue e^(λT). For that, `increment` (n, n + m)
    is [A_d - I, B_d], the map from (x, u) to the change in x over a period.

    A plant that grows by more than 1 / `MIN_RESOLVED_RATIO` in one period is refused too.
    """
    refusal = f"the sampled plant cannot be stabilised at the period {period:g}"
    eigenvalues = np.linalg.eigvals(a)
    log_growth = eigenvalues.real.max() * period
    if not np.isfinite(increment).all() or log_growth > -np.log(MIN_RESOLVED_RATIO):
        raise InputError(
            f"{refusal}: between two samples it grows by more than floating point can cancel. "
            "Use a shorter period"
        )

    # Balance A, and give each column of B the same norm, so that the user's units do not matter.
    balanced, (state_nominal, _) = matrix_balance(a, permute=False, separate=True)
    norm = np.abs(balanced).max() or 1 / period
    column_norms = np.abs(b / state_nominal[:, None]).max(axis=0) / norm
    control_nominal = 1 / np.where(column_norms > 0, column_norms, 1.0)
    scaling = np.append(state_nominal, control_nominal) / state_nominal[:, None]

    persists = eigenvalues.real >= -MODE_RTOL * norm
    for eigenvalue in eigenvalues[persists & (eigenvalues.imag >= 0)]:  # One of each complex pair.
        mode = f"{eigenvalue:.6g}" if eigenvalue.imag else f"{eigenvalue.real:.6g}"
        margin = _hautus_margin(np.hstack([a, b]) * scaling, eigenvalue)
        if margin <= MODE_RTOL * norm:
            raise InputError(
                f"{refusal}, or at any other: no control moves its mode with the eigenvalue {mode}"
            )
        # For a short period, the sampled margin is about the period times the continuous one.
        sampled_margin = _hautus_margin(increment * scaling, np.expm1(eigenvalue * period))
        if sampled_margin <= MIN_RESOLVED_RATIO * margin * period:
            raise InputError(
                f"{refusal}: sampling hides its mode with the eigenvalue {mode} from the "
                "controls, as when the period is a multiple of half an oscillation. "
                "Use another period"
            )


def _hautus_margin(pair: Array, eigenvalue: complex) -> float:
    """Return the least singular value of [A - λI, B], for `pair` = [A, B] (n, n + m).

    It is zero where the mode with the eigenvalue λ is uncontrollable.
    """
    return float(np.linalg.svd(pair - eigenvalue * np.eye(*pair.shape), compute_uv=False)[-1])


def _solve_discrete_lqr(transition: Array, cost: Array) -> tuple[Array, Array, Array] | None:
    """Return the gain K, the cost-to-go matrix S and the closed-loop poles of a discrete regulator.

    With z = (x, u), the next state is `transition` z and a step costs zᵀ `cost` z. The result is
    None unless S satisfies the Riccati equation, u = -K x is a strict minimum, and the closed loop
    is stable.
    """
    n = len(transition)
    a, b = transition[:, :n], transition[:, n:]
    try:
        with warnings.catch_warnings(action="ignore", category=LinAlgWarning):
            cost_to_go = solve_discrete_are(a, b, cost[:n, :n], cost[n:, n:], s=cost[:n, n:])
        # The cost of this step and of all later ones, as a quadratic form in z.
        total = cost + transition.T @ cost_to_go @ transition
        np.linalg.cholesky(total[n:, n:])  # Raises unless it is strictly convex in u.
        gain = np.linalg.solve(total[n:, n:], total[n:, :n])
        poles = np.linalg.eigvals(a - b @ gain)
    except ValueError:  # NumPy's LinAlgError is one.
        return None
    residual = total[:n, :n] - total[:n, n:] @ gain - cost_to_go
    is_solved = np.abs(residual).max() <= RICCATI_RTOL * np.abs(total[:n, :n]).max()
    is_stable = np.abs(poles).max() < 1 - MODE_RTOL
    return (gain, cost_to_go, poles) if is_solved and is_stable else None
