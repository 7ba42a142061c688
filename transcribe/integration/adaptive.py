"""Integration by CasADi's adaptive methods, independently of collocation.

They march forward in time, as a simulation must when only the controls are known. They are also the
checker's reference integration, against which the results of collocation are confirmed.

An explicit Runge-Kutta method ("erk") is used, or a Rosenbrock method where the ODE is stiff. Where
one fails, the other is tried. Spans are split into pieces at the breakpoints, the known times at
which the rhs is not smooth. Kinks that the state crosses are left to the step control.

A span is an interval of time with its own z: the n states q, and then what stays constant in it,
such as the controls. Its increments are the change in q and then the running cost. A timing is a
time and a length, each as coefficients on (1, the free times in z).
"""

from functools import lru_cache

import casadi as ca
import numpy as np

from ..batched import Batched
from ..numerics import Array, finite_or_zero, spread_indices
from .mesh import NO_LOCATIONS, Locations, Pieces, Spans, split_spans
from .ode import Ode, OdeFunctions

# Beyond this many decay times in one piece, the implicit method is the cheaper.
MAX_EXPLICIT_STIFFNESS = 100.0
# Stiffness is tested on this many pieces only, since each may cost an eigenvalue problem.
STIFFNESS_TEST_PIECES = 8
# A piece that needs more steps than this is at a blow-up, or beyond the method.
MAX_ADAPTIVE_STEPS = {"erk": 100_000, "rosenbrock": 20_000}
# Enough pieces to hide the cost of a call into CasADi. The time limit is checked between calls.
MAX_PIECES_PER_CALL = 128


def simulate(ode: Ode, spans: Spans, z: Array, nominal: Array, tolerance: float) -> Array:
    """Integrate through consecutive spans, and return the state (spans, n) at the end of each.

    Only the first span starts from the state in its row of z (spans, nz). Each later one starts
    where the one before it ended, and takes only the constant entries, such as the controls, from
    its row. The result is NaN from where the integration fails.

    `nominal` (nz+1,) has the nominal values of z and of the cost, which scale the `tolerance`.
    """
    pieces = split_spans(ode, spans, NO_LOCATIONS, z)
    restarts = np.arange(len(pieces)) == 0
    end_states, _ = _march(ode, pieces, z, restarts, np.empty(0), nominal, tolerance)
    return end_states[pieces.lasts]


def integrate_with_sensitivity(
    ode: Ode,
    spans: Spans,
    z: Array,
    direction: Array,
    nominal: Array,
    tolerance: float,
    stops: Locations = NO_LOCATIONS,
) -> tuple[Array, Array]:
    """Return the increments (spans, n+1) from each row of z, and their directional derivatives.

    The derivatives (spans, n+1) are along `direction` (nz,), and come from the variational
    equations. With an empty direction they are skipped, and have no columns. Both results are NaN
    from the first span on which the integration fails, and on all later spans too.

    `nominal` (nz+1,) has the nominal values of z and of the cost, which scale the `tolerance`. No
    step passes any of the `stops`.
    """
    pieces = split_spans(ode, spans, stops, z)
    restarts = pieces.index_in_span == 0
    _, increments = _march(ode, pieces, z, restarts, direction, nominal, tolerance)
    per_span = pieces.sum_per_span(increments)
    return per_span[:, : ode.n + 1], per_span[:, ode.n + 1 :]


def integrate_pieces(ode: Ode, pieces: Pieces, z: Array, nominal: Array, tolerance: float) -> Array:
    """Return the state (pieces, n) at the end of each piece, with each span started from its z.

    It is NaN from the first piece on which the integration fails. `nominal` (nz+1,) has the nominal
    values of z and of the cost, which scale the `tolerance`.
    """
    restarts = pieces.index_in_span == 0
    end_states, _ = _march(ode, pieces, z, restarts, np.empty(0), nominal, tolerance)
    return end_states


def _march(
    ode: Ode,
    pieces: Pieces,
    z: Array,
    restarts: Array,
    direction: Array,
    nominal: Array,
    tolerance: float,
) -> tuple[Array, Array]:
    """Integrate the pieces in turn, and return their end states and their increments.

    Where `restarts` (pieces,) is true, a piece starts from the state in its span's z. Any other
    starts where the one before it ended. The results are (pieces, n) and (pieces, n+1). A
    `direction` (nz,) that is not empty makes both twice as wide, with the derivatives along it
    last. They are NaN from the first piece that no method can integrate.
    """
    z = z[pieces.span]
    copies = 2 if direction.size else 1  # The state, and perhaps its directional derivative.
    lengths = ode.evaluate_times(pieces.length, z)
    margin_fraction = np.minimum(pieces.margin / np.maximum(lengths, 1e-300), 0.5)
    # `_build_piece_function` unpacks these two in the same order.
    inputs = np.column_stack([restarts, margin_fraction, z, pieces.begin, pieces.length])
    constants = np.concatenate([direction, nominal, ode.parameters])

    # A call that fails gives NaN for all its pieces. From there on they are taken one at a time,
    # first by the same method, and after another failure by the next.
    methods = ["rosenbrock", "erk"] if _is_stiff(ode, pieces, z) else ["erk", "rosenbrock"]
    attempts = [(methods[0], MAX_PIECES_PER_CALL), *((method, 1) for method in methods)]

    end_states = np.full((len(pieces), copies * ode.n), np.nan)
    increments = np.full((len(pieces), copies * (ode.n + 1)), np.nan)
    state = np.zeros(copies * ode.n)
    done = 0
    for method, pieces_per_call in attempts:
        while done < len(pieces):
            count = min(pieces_per_call, len(pieces) - done)
            batch = slice(done, done + count)
            function = _build_march_function(ode.functions, method, tolerance, copies, count)
            new_states, new_increments = function.at_point(state, inputs[batch].ravel(), constants)
            if not np.isfinite(new_increments).all():
                break
            end_states[batch] = new_states.reshape(count, -1)
            increments[batch] = new_increments.reshape(count, -1)
            done += count
            state = end_states[done - 1]
    return end_states, increments


def _is_stiff(ode: Ode, pieces: Pieces, z: Array) -> bool:
    """Return whether a mode decays too fast for the explicit method, on any of a few pieces.

    The measure is -Re(λ) times the piece's length, for the eigenvalues λ of ∂f/∂q. They are taken
    at the piece's middle time and at its row of z (pieces, nz).
    """
    tested = spread_indices(len(pieces), STIFFNESS_TEST_PIECES)
    middle = pieces.begin[tested] + pieces.length[tested] / 2
    # These Jacobians are already multiplied by the piece's length.
    _, jacobians = ode.rhs_and_jacobian(z[tested], np.hstack([middle, pieces.length[tested]]))
    jacobians = finite_or_zero(jacobians[:, : ode.n, : ode.n])
    # No eigenvalue is larger than this norm, which is much cheaper.
    if np.abs(jacobians).sum(axis=2).max() < MAX_EXPLICIT_STIFFNESS:
        return False
    return bool(-np.linalg.eigvals(jacobians).real.min() > MAX_EXPLICIT_STIFFNESS)


@lru_cache(maxsize=16)
def _build_march_function(
    functions: OdeFunctions, method: str, tolerance: float, copies: int, count: int
) -> Batched:
    """Build the function that integrates `count` pieces in turn, in one call into CasADi.

    It chains `_build_piece_function`, passing each end state on. Its arguments are the state
    carried into the first piece, the inputs of all pieces, and the constants. Its results are the
    end states and the increments. All are flat, piece after piece. `copies` is 2 if a directional
    derivative is integrated too, and otherwise 1.
    """
    piece = _build_piece_function(functions, method, tolerance, copies)
    carried = ca.MX.sym("carried", piece.size1_in(0))
    constants = ca.MX.sym("constants", piece.size1_in(2))
    inputs = ca.MX.sym("inputs", piece.size1_in(1), count)
    outputs = piece.mapaccum(count)(carried, inputs, constants)
    return Batched([carried, inputs, constants], [ca.vec(output) for output in outputs])


@lru_cache(maxsize=8)
def _build_piece_function(
    functions: OdeFunctions, method: str, tolerance: float, copies: int
) -> ca.Function:
    """Build the function (carried, inputs, constants) -> (end state, increments) of one piece.

        carried     the state at the end of the piece before
        inputs      1 to restart from the state in z, or 0 to go on from `carried`; `Pieces.margin`
                    as a fraction of the piece; z; and the timing of the piece's start and length
        constants   the direction, if any; the nominal values of z and the cost; the parameters

    With 1 for `copies` there is no direction. With 2, each state and each vector of increments is
    followed by its derivative along the direction.
    """
    n, nz = functions.n, functions.nz
    options = {
        "reltol": tolerance,
        "abstol": tolerance / 100,
        "max_num_steps": MAX_ADAPTIVE_STEPS[method],
        "show_eval_warnings": False,
    }
    integrator = ca.integrator("piece", method, _build_scaled_ode(functions, copies), 0, 1, options)

    offsets = np.cumsum([0, 1, 1, nz, functions.timing.numel()]).tolist()
    inputs = ca.MX.sym("inputs", offsets[-1])
    restart, margin_fraction, z, timing = ca.vertsplit(inputs, offsets)
    offsets = np.cumsum([0, nz * (copies - 1), nz + 1, functions.parameters.numel()]).tolist()
    constants = ca.MX.sym("constants", offsets[-1])
    direction, nominal, parameters = ca.vertsplit(constants, offsets)
    carried = ca.MX.sym("carried", n * copies)

    # These matrices have a column for each copy.
    given = ca.reshape(ca.vertcat(z, direction), nz, copies)
    initial_state = restart * given[:n, :] + (1 - restart) * ca.reshape(carried, n, copies)
    initial_z = ca.vertcat(initial_state, given[n:, :])
    arguments = ca.vertcat(ca.vec(initial_z), margin_fraction, timing, nominal, parameters)
    result = integrator(x0=0, p=arguments)  # Its "xf" and "qf" are the scaled increments.
    displacement = ca.reshape(result["xf"], n, copies) * nominal[:n]
    increments = ca.vertcat(displacement, result["qf"].T * nominal[-1])
    outputs = [ca.vec(initial_state + displacement), ca.vec(increments)]
    return ca.Function("step", [carried, inputs, constants], outputs)


def _build_scaled_ode(functions: OdeFunctions, copies: int) -> dict[str, ca.SX]:
    """Build the ODE of one piece, in the form that `casadi.integrator` takes.

    Its time s runs from 0 to 1, and its state y = (q - initial q) / nominal starts from zero. The
    running cost, over its nominal value, is a quadrature. With 2 `copies`, y has a second column,
    which solves the variational equations.

    Its parameters are the initial z of each copy, the margin as a fraction of the piece, the
    timing, the nominal values, and the problem's parameters.
    """
    n, nz = functions.n, functions.nz
    s = ca.SX.sym("s")
    y = ca.SX.sym("y", n, copies)
    initial_z = ca.SX.sym("z", nz, copies)
    margin_fraction = ca.SX.sym("margin")
    nominal = ca.SX.sym("nominal", nz + 1)
    timing = ca.SX.sym("timing", functions.timing.numel())
    begin, length = ca.vertsplit(timing, timing.numel() // 2)
    # The rhs may jump at an end of the piece, so it is read no closer to them than the margin.
    instant = begin + ca.fmin(ca.fmax(s, margin_fraction), 1 - margin_fraction) * length
    current_z = ca.vertcat(initial_z[:n, :] + y * nominal[:n], initial_z[n:, :])

    rhs, symbols = functions.scaled_rhs, functions.z
    if copies == 2:
        variation = ca.SX.sym("v", nz)
        rhs = ca.horzcat(rhs, ca.jtimes(rhs, functions.z, variation))
        symbols = ca.vertcat(symbols, variation)
    rhs = ca.substitute(
        rhs, ca.vertcat(symbols, functions.timing), ca.vertcat(ca.vec(current_z), instant, length)
    )
    return {
        "t": s,
        "x": ca.vec(y),
        "p": ca.vertcat(ca.vec(initial_z), margin_fraction, timing, nominal, functions.parameters),
        "ode": ca.densify(ca.vec(rhs[:n, :] / nominal[:n])),
        "quad": ca.densify(rhs[n, :].T / nominal[-1]),
    }
