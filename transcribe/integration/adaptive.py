"""CasADi's adaptive integrators, which share no arithmetic with collocation.

They march, as a replay of bare controls must, and they are the checker's second opinion.
"""

from functools import lru_cache

import casadi as ca
import numpy as np

from ..batched import Batched
from ..numerics import Array, finite_or_zero, spread_indices
from .mesh import NO_LOCATIONS, Pieces, Spans, split_spans
from .ode import Ode, OdeFunctions

# Beyond this many decay times in one span, the implicit method is the cheaper.
STIFF = 100.0
# Spans on which that is looked at.
SAMPLED = 8
# An integration that needs more steps is at a blow-up, or out of reach.
MOST_STEPS = {"erk": 100_000, "rosenbrock": 20_000}
# Pieces in one call into CasADi.
CHUNK = 128


def simulate(ode: Ode, spans: Spans, z: Array, unit: Array, tolerance: float) -> Array:
    """The state (spans, n) at the end of each span, where only the first starts from the state in
    its z, and each other from the end of the last. NaN from where the trajectory is lost.

    `unit` (nz+1,) has the units of z and of the cost.
    """
    pieces = split_spans(ode, spans, NO_LOCATIONS, z)
    restarts = np.arange(len(pieces)) == 0
    return _marched(ode, pieces, z, restarts, np.empty(0), unit, tolerance)[0][pieces.lasts]


def integrate_with_sensitivity(
    ode: Ode, spans: Spans, z: Array, direction: Array, unit: Array, tolerance: float
) -> tuple[Array, Array]:
    """The increments (spans, n+1) from each z, and their derivatives in a `direction` (nz,), from
    the variational equations; with an empty direction, none. NaN from where it is lost."""
    pieces = split_spans(ode, spans, NO_LOCATIONS, z)
    _, moved = _marched(ode, pieces, z, pieces.index_in_span == 0, direction, unit, tolerance)
    both = pieces.sum_per_span(moved)
    return both[:, : ode.n + 1], both[:, ode.n + 1 :]


def _marched(
    ode: Ode,
    pieces: Pieces,
    z: Array,
    restarts: Array,
    direction: Array,
    unit: Array,
    tolerance: float,
) -> tuple[Array, Array]:
    """What each piece carries on, and its increments."""
    z, n, copies = z[pieces.span], ode.n, 2 if direction.size else 1
    lengths = ode.evaluate_times(pieces.length, z)
    edge = np.minimum(pieces.margin / np.maximum(lengths, 1e-300), 0.5)
    inputs = np.column_stack([restarts, edge, z, pieces.begin, pieces.length])
    constants = np.concatenate([direction, unit, ode.parameters])
    increments = np.full((len(pieces), copies * (n + 1)), np.nan)
    reached = np.full((len(pieces), copies * n), np.nan)
    methods = ["rosenbrock"] if _is_stiff(ode, pieces, z) else ["erk", "rosenbrock"]
    carried, done = np.zeros(copies * n), 0
    # A call that fails loses all its pieces, so they are then done one by one.
    for method, size in [(methods[0], CHUNK), *((method, 1) for method in methods)]:
        while done < len(pieces):
            part = slice(done, min(done + size, len(pieces)))
            march = _march(ode.functions, method, tolerance, copies, part.stop - done)
            states, moved = march.at_point(carried, inputs[part].ravel(), constants)
            if not np.isfinite(moved).all():
                break
            increments[part] = moved.reshape(part.stop - done, -1)
            reached[part] = states.reshape(part.stop - done, -1)
            carried, done = reached[part.stop - 1], part.stop
    return reached, increments


def _is_stiff(ode: Ode, pieces: Pieces, z: Array) -> bool:
    some = spread_indices(len(pieces), SAMPLED)
    middle = pieces.begin[some] + pieces.length[some] / 2
    slopes = ode.rhs_and_jacobian(z[some], np.hstack([middle, pieces.length[some]]))[1]
    slopes = finite_or_zero(slopes[:, : ode.n, : ode.n])
    if np.abs(slopes).sum(axis=2).max() < STIFF:  # No eigenvalue is larger than this norm.
        return False
    return bool(-np.linalg.eigvals(slopes).real.min() > STIFF)


@lru_cache(maxsize=16)
def _march(
    functions: OdeFunctions, method: str, tolerance: float, copies: int, count: int
) -> Batched:
    """(what is carried in, the inputs of `count` pieces, constants) -> what each carries on, and
    the increments of each."""
    step = _step(functions, method, tolerance, copies)
    carried, constants = ca.MX.sym("carried", step.size1_in(0)), ca.MX.sym("c", step.size1_in(2))
    inputs = ca.MX.sym("inputs", step.size1_in(1), count)
    outputs = step.mapaccum(count)(carried, inputs, constants)
    return Batched([carried, inputs, constants], [ca.vec(output) for output in outputs])


@lru_cache(maxsize=8)
def _step(functions: OdeFunctions, method: str, tolerance: float, copies: int) -> ca.Function:
    """One piece. The state is carried, and with two `copies` also its perturbation."""
    n, nz = functions.n, functions.nz
    ode = _scaled_equations(functions, copies)
    options = {
        "reltol": tolerance,
        "abstol": tolerance / 100,
        "max_num_steps": MOST_STEPS[method],
        "show_eval_warnings": False,
    }
    integrator = ca.integrator("piece", method, ode, 0, 1, options)
    sizes = np.cumsum([0, 1, 1, nz, functions.timing.numel()]).tolist()
    inputs = ca.MX.sym("inputs", sizes[-1])
    restart, edge, z, clock = ca.vertsplit(inputs, sizes)
    sizes = np.cumsum([0, nz * (copies - 1), nz + 1, functions.p.numel()]).tolist()
    constants = ca.MX.sym("constants", sizes[-1])
    direction, unit, parameters = ca.vertsplit(constants, sizes)
    carried = ca.MX.sym("carried", n * copies)
    given = ca.reshape(ca.vertcat(z, direction), nz, copies)
    first = restart * given[:n, :] + (1 - restart) * ca.reshape(carried, n, copies)
    start = ca.vec(ca.vertcat(first, given[n:, :]))
    end = integrator(x0=0, p=ca.vertcat(start, edge, clock, unit, parameters))
    moved = ca.reshape(end["xf"], n, copies) * unit[:n]
    increments = ca.vertcat(moved, end["qf"].T * unit[-1])
    return ca.Function(
        "step", [carried, inputs, constants], [ca.vec(first + moved), ca.vec(increments)]
    )


def _scaled_equations(functions: OdeFunctions, copies: int) -> dict[str, ca.SX]:
    """The equations of y = (q - first q) / unit, for s from 0 to 1 over a piece."""
    n, nz = functions.n, functions.nz
    s, y = ca.SX.sym("s"), ca.SX.sym("y", n, copies)
    start, edge, unit = ca.SX.sym("z", nz, copies), ca.SX.sym("edge"), ca.SX.sym("unit", nz + 1)
    clock = ca.SX.sym("clock", functions.timing.numel())
    begin, length = ca.vertsplit(clock, clock.numel() // 2)
    instant = begin + ca.fmin(ca.fmax(s, edge), 1 - edge) * length
    here = ca.vertcat(start[:n, :] + y * unit[:n], start[n:, :])
    rates, symbols = functions.scaled_rhs, functions.z
    if copies == 2:
        perturbation = ca.SX.sym("v", nz)
        rates = ca.horzcat(rates, ca.jtimes(rates, functions.z, perturbation))
        symbols = ca.vertcat(symbols, perturbation)
    rates = ca.substitute(
        rates, ca.vertcat(symbols, functions.timing), ca.vertcat(ca.vec(here), instant, length)
    )
    return {
        "t": s,
        "x": ca.vec(y),
        "p": ca.vertcat(ca.vec(start), edge, clock, unit, functions.p),
        "ode": ca.densify(ca.vec(rates[:n, :] / unit[:n])),
        "quad": ca.densify(rates[n, :].T / unit[-1]),
    }
