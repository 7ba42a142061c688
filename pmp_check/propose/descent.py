"""Seek a variation along which the cost of an extremal curves down, which makes it a saddle.

The variation is the lowest eigenvector of the Hessian of the Lagrangian, among those that keep the
linearised constraints. `SecondVariation.is_descent` then measures it. A face is a one-sided
inequality, and a working set is a mask of the faces that a variation must stay on.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from transcribe.linalg.kkt import AugmentedHessian, Hessian, KktFactorisation
from transcribe.numerics import EPSILON, Array, finite_or_zero, max_norm

from ..certify.forward_error import STEP_REGULARISATION
from ..certify.second_order import AUGMENTATION_WEIGHTS, HESSIAN_RTOL, SecondVariation

# The least eigenvalue of the scaled Hessian is looked for down to minus this.
MAX_EIGENVALUE_SHIFT = 1e9
# The steps of inverse iteration. The shift is within 2% of the eigenvalue, so few are needed.
INVERSE_ITERATIONS = 20
# The most projections of one variation, each with more faces in the working set than the last.
MAX_WORKING_SET_ROUNDS = 12
# The search is repeated on the faces that block a direction at most this many times in a row.
MAX_CONE_DEPTH = 2
# A direction that its projection on the constraints shrinks to this fraction is their rounding.
MIN_PROJECTED_FRACTION = 1e-3


def find_descents(variation: SecondVariation) -> Iterator[Array]:
    """Yield scaled variations, with largest entry 1, that `variation.is_descent` accepts.

    A grazing contact adds curvature on one side of it, depending on the direction. So the search is
    made with that of each side in turn, and then of both.
    """
    grazes = variation.grazes
    for sides in ([1], [-1], [1, -1]) if grazes.side.size else ([],):
        hessian = variation.hessian_bound(1)
        chosen = np.isin(grazes.side, sides)
        rows = grazes.rows[chosen]
        np.add.at(hessian.blocks, grazes.stage[chosen], rows[:, :, None] * rows[:, None])
        for working_set in (variation.active, variation.has_multiplier):
            yield from _search_cone(variation, working_set, hessian, MAX_CONE_DEPTH)


def _search_cone(
    variation: SecondVariation, working_set: Array, hessian: Hessian, depth: int
) -> Iterator[Array]:
    """Yield the descents among both signs of the lowest eigenvector on the `working_set`.

    Where one must be held on further faces and is then no descent, the search goes on with those
    faces in the set, to this `depth`.
    """
    direction = _find_lowest_eigenvector(variation, working_set, hessian)
    if direction is None:
        return
    for sign in (1, -1):
        projected, larger_set = _project_on_cone(variation, working_set, sign * direction)
        if projected.any() and variation.is_descent(projected):
            yield projected
        elif depth and (larger_set != working_set).any():
            yield from _search_cone(variation, larger_set, hessian, depth - 1)


def _find_lowest_eigenvector(
    variation: SecondVariation, working_set: Array, hessian: Hessian
) -> Array | None:
    """Return roughly the variation of least curvature that stays on the `working_set`.

    That is imposed by a penalty, so only nearly. Bisection finds the least shift of the diagonal
    with which the Cholesky factorisation succeeds, and inverse iteration with that shift finds the
    vector. None means that the least eigenvalue is not clearly negative, or is out of range.
    """
    layout = variation.layout
    # The penalty has entries of weight × K², whose rounding must not swamp the curvature.
    weight = min(AUGMENTATION_WEIGHTS[-1], 1e-4 / EPSILON / layout.intervals**2)
    augmented = AugmentedHessian(hessian, variation.jacobian)
    factorise_shifted = partial(augmented.cholesky, variation.working_rows(working_set), weight)
    low, high = HESSIAN_RTOL, MAX_EIGENVALUE_SHIFT
    if factorise_shifted(low):
        return None
    while high > 1.02 * low:
        middle = np.sqrt(low * high)
        if factorise_shifted(middle):
            high = middle
        else:
            low = middle
    solve = factorise_shifted(high)
    if not solve:
        return None
    direction = np.random.default_rng(0).normal(size=layout.variable_count)
    for _ in range(INVERSE_ITERATIONS):
        direction = solve(direction)
        direction /= max_norm(direction)
    return direction


def _project_on_cone(
    variation: SecondVariation, working_set: Array, direction: Array
) -> tuple[Array, Array]:
    """Return `direction`, projected to keep the dynamics and stay on the `working_set`.

    Each active face that it would cross joins that set, and it is projected again. The result has
    largest entry 1. It is zero if the set does not settle, or hardly anything of it is left. The
    last working set is returned too.
    """
    layout = variation.layout
    identity = Hessian.diagonal(layout, np.ones(layout.variable_count))
    regularisation = np.full(layout.constraint_count, STEP_REGULARISATION)
    regularisation[layout.end_rows] *= layout.intervals**2
    for _ in range(MAX_WORKING_SET_ROUNDS):
        inactivity = 1 - variation.working_rows(working_set)
        factorisation = KktFactorisation(identity, variation.jacobian, inactivity, regularisation)
        projected = finite_or_zero(factorisation.solve(direction, 0 * inactivity)[0])
        if max_norm(projected) < MIN_PROJECTED_FRACTION:
            break
        projected /= max_norm(projected)
        crossed = variation.crossed(projected) & ~working_set
        if not crossed.any():
            return projected, working_set
        working_set = working_set | crossed
    return 0 * direction, working_set
