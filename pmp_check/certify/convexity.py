"""Prove convexity from the form of an expression. What these rules miss counts as not proved."""

import casadi as ca
import numpy as np

from transcribe.model import graph
from transcribe.model.equations import Equations

# An eigenvalue of a Hessian with unit diagonal that is no more negative than this is rounding.
ROUNDING = 1e-14
# Functions nested deeper than this are given up.
DEPTH = 50

_CONVEX_INCREASING = (ca.OP_EXP, ca.OP_EXPM1)
_CONCAVE_INCREASING = (ca.OP_LOG, ca.OP_LOG1P, ca.OP_SQRT)


def is_convex(equations: Equations) -> bool:
    """Whether every extremal with p0 = -1 is a global minimum: affine dynamics, a fixed final time,
    convex costs, and constraints and a boundary condition that describe convex sets."""
    symbols, grid = equations.symbols(), equations.grid
    t, z, ends = symbols.t, symbols.variables, ca.SX.sym("ends", 2 * equations.n)
    if grid.free or grid.free_sampling or not graph.is_affine(symbols.f, z):
        return False
    samples = ca.densify(symbols.samples).nonzeros()
    equalities = [-h for h, equal in zip(samples, equations.samples.equalities) if equal]
    functions = [symbols.f0, symbols.sample_cost, *symbols.path.nonzeros(), *samples, *equalities]
    if not (all(_convex(each, z, t) for each in functions) and _convex(symbols.phi, symbols.q, t)):
        return False
    g = equations.boundary.general(ends, equations.parameters)
    target = equations.boundary.target.as_rows
    if not all(graph.is_affine(ca.DM(matrix) @ g, ends) for matrix, _, _ in target.balls):
        return False
    return all(
        (high == np.inf or _convex(ca.dot(row, g), ends, t))
        and (low == -np.inf or _convex(-ca.dot(row, g), ends, t))
        for row, low, high in zip(map(ca.DM, target.matrix), target.row_lower, target.row_upper)
    )


def is_hamiltonian_concave(equations: Equations) -> bool:
    """Whether H is concave in u whatever p is, for p0 <= 0."""
    symbols = equations.symbols()
    constrained = ca.vertcat(symbols.path, symbols.samples, symbols.sample_cost)
    if equations.lags or (equations.holds > 1).any() or not constrained.is_zero():
        return False  # The gradient then has terms that are not those of H.
    return graph.is_affine(symbols.f, symbols.u) and _convex(symbols.f0, symbols.u, symbols.t)


def _convex(value: ca.SX, z: ca.SX, t: ca.SX, depth: int = 0) -> bool:
    """Whether the scalar `value` is convex in z, for all values of its other symbols."""
    if graph.is_affine(value, z):
        return True
    if depth > DEPTH or not graph.is_smooth(value, z):
        return False
    if _semidefinite(value, z):
        return True
    quadratic = ca.SX(0)
    for weight, term in _terms(value):
        if graph.is_affine(term, z):
            continue
        if _constant_hessian(term, z) is not None:
            quadratic += weight * term
        elif not _convex_term(weight > 0, term, z, t, depth + 1):
            return False
    return _semidefinite(quadratic, z)


def _convex_term(positive: bool, term: ca.SX, z: ca.SX, t: ca.SX, depth: int) -> bool:
    """Whether `term`, or minus it, is convex by a rule of composition."""
    op, (a, b) = term.op(), (term.dep(0), term.dep(term.n_dep() - 1))
    if op in (ca.OP_MUL, ca.OP_DIV):
        for factor, rest in [(b, a), (a, b)] if op == ca.OP_MUL else [(b, a)]:
            if not ca.depends_on(factor, z) and _nonnegative(factor, t):
                return _convex(rest if positive else -rest, z, t, depth)
        return op == ca.OP_MUL and positive and ca.is_equal(a, b, 2) and graph.is_affine(a, z)
    if not positive:
        return op in _CONCAVE_INCREASING and _convex(-a, z, t, depth)
    if op == ca.OP_SQ:
        return graph.is_affine(a, z) or (_nonnegative(a, t) and _convex(a, z, t, depth))
    if op in (ca.OP_POW, ca.OP_CONSTPOW):
        return b.is_constant() and float(b) > 0 and float(b) % 2 == 0 and graph.is_affine(a, z)
    if op == ca.OP_SQRT:  # A norm of affine functions.
        return all(weight > 0 and _is_affine_squared(part, z, t) for weight, part in _terms(a))
    if op == ca.OP_COSH:
        return graph.is_affine(a, z)
    return op in _CONVEX_INCREASING and _convex(a, z, t, depth)


def _is_affine_squared(term: ca.SX, z: ca.SX, t: ca.SX) -> bool:
    if term.is_op(ca.OP_SQ):
        return graph.is_affine(term.dep(0), z)
    return not ca.depends_on(term, z) and _nonnegative(term, t)


def _terms(value: ca.SX) -> list[tuple[float, ca.SX]]:
    """`value` as a sum of weights times terms that are not themselves sums or multiples."""
    terms, pending = [], [(1.0, value)]
    while pending:
        weight, node = pending.pop()
        op, parts = node.op(), [node.dep(i) for i in range(0 if node.is_leaf() else node.n_dep())]
        if op in (ca.OP_ADD, ca.OP_SUB):
            pending += [(weight, parts[0]), (weight if op == ca.OP_ADD else -weight, parts[1])]
        elif op in (ca.OP_NEG, ca.OP_TWICE):
            pending.append((-weight if op == ca.OP_NEG else 2 * weight, parts[0]))
        elif op == ca.OP_MUL and any(part.is_constant() for part in parts):
            factor, rest = parts if parts[0].is_constant() else parts[::-1]
            pending.append((weight * float(factor), rest))
        elif op == ca.OP_DIV and parts[1].is_constant() and float(parts[1]):
            pending.append((weight / float(parts[1]), parts[0]))
        else:
            terms.append((weight, node))
    return terms


def _nonnegative(value: ca.SX, t: ca.SX, depth: int = 0) -> bool:
    def plainly(weight: float, term: ca.SX) -> bool:
        if term.is_constant():
            return weight * float(term) >= 0
        if not weight > 0:
            return False
        if term.op() in (ca.OP_MUL, ca.OP_DIV, ca.OP_INV):
            return all(_nonnegative(term.dep(i), t, depth + 1) for i in range(term.n_dep()))
        is_time = ca.is_equal(term, t)
        return is_time or term.op() in (ca.OP_SQ, ca.OP_EXP, ca.OP_COSH, ca.OP_SQRT)

    return depth < DEPTH and all(plainly(*pair) for pair in _terms(value))


def _constant_hessian(value: ca.SX, z: ca.SX) -> np.ndarray | None:
    if not ca.is_quadratic(value, z):
        return None
    hessian = ca.hessian(value, z)[0]
    return None if ca.symvar(hessian) else ca.evalf(hessian).full()


def _semidefinite(value: ca.SX, z: ca.SX) -> bool:
    hessian = _constant_hessian(value, z)
    if hessian is None or not np.isfinite(hessian).all():
        return False
    used = hessian.any(axis=0)
    diagonal = np.diag(hessian)[used]
    if not (diagonal > 0).all():
        return False
    scaled = hessian[used][:, used] / np.sqrt(np.outer(diagonal, diagonal))
    return bool((np.linalg.eigvalsh(scaled) >= -ROUNDING * len(diagonal)).all())
