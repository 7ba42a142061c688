"""Prove convexity from the form of an expression.

The rules are those of disciplined convex programming: a sum of convex terms with positive weights
is convex, and so are certain compositions, such as exp of a convex function. Quadratic terms are
gathered and tested by the eigenvalues of their Hessian. The rules are sufficient and not necessary,
so False always means "not proved".

The dynamics are q' = f, the running cost is f0, the terminal cost is φ, and the boundary condition
is g(q(0), q(t_f)) ∈ S. An argument z is the vector of symbols in which convexity is asked.
"""

import casadi as ca
import numpy as np

from transcribe.model import graph, table
from transcribe.model.equations import Equations

# In a Hessian with unit diagonal, a negative eigenvalue up to this times its order is rounding.
SEMIDEFINITE_TOLERANCE = 1e-14
# The proof is given up on functions nested deeper than this, which bounds the recursion.
MAX_COMPOSITION_DEPTH = 50

_CONVEX_INCREASING = (ca.OP_EXP, ca.OP_EXPM1)
_CONCAVE_INCREASING = (ca.OP_LOG, ca.OP_LOG1P, ca.OP_SQRT)
_NONNEGATIVE = (ca.OP_SQ, ca.OP_EXP, ca.OP_COSH, ca.OP_SQRT, ca.OP_FABS)


def is_convex(equations: Equations) -> bool:
    """Return whether the problem is proved convex, so that a normal extremal is a global minimum.

    That takes fixed times, affine dynamics, convex costs, and constraints and a boundary condition
    that describe convex sets.
    """
    symbols, grid = equations.symbols(), equations.grid
    t, z = symbols.t, symbols.variables
    if grid.has_free_final_time or grid.free_sampling or not graph.is_affine(symbols.f, z):
        return False
    if equations.pins is not None:  # It is only a part of the user's problem.
        return False
    at_samples = ca.densify(symbols.samples).nonzeros()  # The constraints at the sampling times.
    # An equality h = 0 is both h <= 0 and -h <= 0.
    negated = [-h for h, is_equal in zip(at_samples, equations.samples.equalities) if is_equal]
    functions = [symbols.f0, symbols.sample_cost, *symbols.path.nonzeros(), *at_samples, *negated]
    return (
        all(_is_convex_in(function, z, t) for function in functions)
        and _is_convex_in(symbols.phi, symbols.q, t)
        and _is_boundary_convex(equations, t)
    )


def is_hamiltonian_concave(equations: Equations) -> bool:
    """Return whether H = <p, f> + p0 f0 is proved concave in u, for every p and every p0 <= 0.

    The report can then say that u_k maximises the mean of H over its interval. That follows only if
    the cost's gradient in u_k comes from H on that interval alone. So this is False for a problem
    with delayed controls, controls held over several intervals, path or sample constraints, or a
    cost at the samples.
    """
    symbols = equations.symbols()
    other_terms = ca.vertcat(symbols.path, symbols.samples, symbols.sample_cost)
    if equations.lags or (equations.hold_intervals > 1).any() or not other_terms.is_zero():
        return False
    return graph.is_affine(symbols.f, symbols.u) and _is_convex_in(symbols.f0, symbols.u, symbols.t)


def _is_boundary_convex(equations: Equations, t: ca.SX) -> bool:
    """Return whether the pairs of ends with g(q(0), q(t_f)) ∈ S are proved to form a convex set.

    Each ball of S must take affine functions of the ends. Each linear row of S, applied to g, must
    be convex if it has an upper bound, and concave if it has a lower one. `t` is the time's symbol.
    """
    ends = ca.SX.sym("ends", 2 * equations.n)
    g = equations.boundary.apply_function(ends, equations.parameters)
    target = equations.boundary.target.as_rows
    if not all(graph.is_affine(ca.DM(matrix) @ g, ends) for matrix, _, _ in target.balls):
        return False
    return all(
        (upper == np.inf or _is_convex_in(ca.dot(row, g), ends, t))
        and (lower == -np.inf or _is_convex_in(-ca.dot(row, g), ends, t))
        for row, lower, upper in zip(map(ca.DM, target.matrix), target.row_lower, target.row_upper)
    )


def _is_convex_in(value: ca.SX, z: ca.SX, t: ca.SX, depth: int = 0) -> bool:
    """Return whether the scalar `value` is proved convex in z, whatever its other symbols are.

    The time `t` is known to be nonnegative. `depth` counts the functions that enclose `value`.
    Quadratic terms are tested together, since x² - x y + y² is convex and its middle term is not.
    """
    if graph.is_affine(value, z):
        return True
    if depth > MAX_COMPOSITION_DEPTH:
        return False
    if _is_convex_quadratic(value, z):
        return True
    quadratic = ca.SX(0)
    for weight, term in graph.split_sum(value):
        if graph.is_affine(term, z):
            continue
        if _constant_hessian(term, z) is not None:
            quadratic += weight * term
        elif not _is_convex_term(weight > 0, term, z, t, depth + 1):
            return False
    return _is_convex_quadratic(quadratic, z)


def _is_convex_term(positive: bool, term: ca.SX, z: ca.SX, t: ca.SX, depth: int) -> bool:
    """Return whether a composition rule proves `term` convex in z, or concave if not `positive`.

    The rule is chosen by the outermost operation of `term`, which is not a sum. The time `t` is
    known to be nonnegative, and `depth` counts the functions that enclose the operands.
    """
    if term.is_output():
        return False
    op = term.op()
    first, last = term.dep(0), term.dep(term.n_dep() - 1)  # The same, if there is one operand.
    if op in (ca.OP_MUL, ca.OP_DIV):
        # A nonnegative factor or divisor that does not depend on z keeps the curvature.
        splits = [(last, first), (first, last)] if op == ca.OP_MUL else [(last, first)]
        for factor, rest in splits:
            if not ca.depends_on(factor, z) and _is_nonnegative(factor, t):
                return _is_convex_in(rest if positive else -rest, z, t, depth)
        is_square = op == ca.OP_MUL and ca.is_equal(first, last, 2)  # Compared to a depth of 2.
        return positive and is_square and graph.is_affine(first, z)
    if op == (ca.OP_FMAX if positive else ca.OP_FMIN):
        return all(
            _is_convex_in(each if positive else -each, z, t, depth) for each in (first, last)
        )
    if not positive:  # A concave increasing function of a concave one is concave.
        return op in _CONCAVE_INCREASING and _is_convex_in(-first, z, t, depth)
    if op == ca.OP_SQ:
        if graph.is_affine(first, z):
            return True
        return _is_nonnegative(first, t) and _is_convex_in(first, z, t, depth)
    if op in (ca.OP_POW, ca.OP_CONSTPOW):
        is_even_power = last.is_constant() and float(last) > 0 and float(last) % 2 == 0
        return is_even_power and graph.is_affine(first, z)
    if op == ca.OP_SQRT:  # A Euclidean norm of affine functions.
        parts = graph.split_sum(first)
        return all(weight > 0 and _is_affine_squared(part, z, t) for weight, part in parts)
    if op in (ca.OP_COSH, ca.OP_FABS):
        return graph.is_affine(first, z)
    return op in _CONVEX_INCREASING and _is_convex_in(first, z, t, depth)


def _is_affine_squared(term: ca.SX, z: ca.SX, t: ca.SX) -> bool:
    """Return whether `term` is written as the square of an affine function of z, as in a norm.

    A term that does not depend on z counts too, if it is proved nonnegative for times `t` >= 0.
    """
    if term.is_op(ca.OP_SQ):
        return graph.is_affine(term.dep(0), z)
    return not ca.depends_on(term, z) and _is_nonnegative(term, t)


def _is_nonnegative(value: ca.SX, t: ca.SX, depth: int = 0) -> bool:
    """Return whether the scalar `value` is proved to be at least 0, for times `t` >= 0.

    It must be built by sums, products and quotients from nonnegative constants, t, squares, roots,
    exp, cosh, abs, max and tables. `depth` counts the products that enclose it.
    """

    def is_nonnegative_term(weight: float, term: ca.SX) -> bool:
        """Return whether `weight` × `term` is proved to be at least 0, where `term` is no sum."""
        if term.is_constant():
            return weight * float(term) >= 0
        if not weight > 0:
            return False
        if term.op() in (ca.OP_MUL, ca.OP_DIV, ca.OP_INV):
            return all(_is_nonnegative(term.dep(i), t, depth + 1) for i in range(term.n_dep()))
        if term.is_op(ca.OP_FMAX):
            return any(_is_nonnegative(each, t, depth + 1) for each in graph.operands_of(term))
        if (function := graph.called_table(term)) is not None:
            return table.least_value(function) >= 0
        return ca.is_equal(term, t) or term.op() in _NONNEGATIVE

    if depth >= MAX_COMPOSITION_DEPTH:
        return False
    return all(is_nonnegative_term(weight, term) for weight, term in graph.split_sum(value))


def _is_convex_quadratic(value: ca.SX, z: ca.SX) -> bool:
    """Return whether the Hessian of `value` in z is constant and positive semidefinite.

    It is scaled to a unit diagonal first, so the answer does not depend on the user's units.
    """
    hessian = _constant_hessian(value, z)
    if hessian is None or not np.isfinite(hessian).all():
        return False
    used = hessian.any(axis=0)
    diagonal = np.diag(hessian)[used]
    if not (diagonal > 0).all():
        return False
    scaled = hessian[used][:, used] / np.sqrt(np.outer(diagonal, diagonal))
    return bool((np.linalg.eigvalsh(scaled) >= -SEMIDEFINITE_TOLERANCE * len(diagonal)).all())


def _constant_hessian(value: ca.SX, z: ca.SX) -> np.ndarray | None:
    """Return the Hessian of `value` in z as numbers, or None if it depends on any symbol at all."""
    if not (graph.is_smooth(value, z) and ca.is_quadratic(value, z)):
        return None
    hessian, _ = ca.hessian(value, z)
    return None if ca.symvar(hessian) else ca.evalf(hessian).full()
