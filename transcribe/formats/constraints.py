"""Turn the texts in a problem file's `[constraints]` into convex sets and comparisons.

Each key has a list of texts, or a single one. A text is a comparison such as "x <= 1", or a chain
such as "0 <= x <= 1". Each comparison in a chain is called a link.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ..errors import InputError
from ..model import graph
from ..model.relations import StatedComparison
from ..model.sets import Ball, Box, ConvexSet, Intersection, Polytope
from .expressions import Scope, Term, parse_relations

_CONVEX_FORMS = "Write affine inequalities, or norm(affine, ...) <= constant"


class _Link(NamedTuple):
    """One comparison of a chain: `small <= large`, or `small == large` if `is_equality`.

    `text` is the whole chain as written, and `text_index` its position in the list, from 0.
    """

    small: Term
    large: Term
    is_equality: bool
    text: str
    text_index: int
    place: str


def parse_control_sets(texts: Any, scope: Scope, u: ca.SX) -> list[ConvexSet]:
    """Return the sets that `[constraints] control` imposes on the controls `u`.

    norm(A u + b) <= r gives a ball, an affine inequality a half-space, and an affine equality two
    opposite half-spaces. Anything else is refused, as not known to be convex. The numbers in the
    sets may be expressions in the parameters.
    """
    sets: list[ConvexSet] = []
    for link in _parse_links(texts, scope, "control"):
        small, large = link.small, link.large
        if large.norm_arguments or (small.norm_arguments and link.is_equality):
            raise InputError(
                f"{link.place}: a sphere, or the outside of a ball, is not convex, and Theorem 1 "
                f"needs a convex control set. {_CONVEX_FORMS}"
            )
        if small.norm_arguments and not ca.depends_on(large.value, u):
            matrix, offset = _split_affine(ca.vertcat(*small.norm_arguments), u, link.place)
            sets.append(Ball(-offset, large.value, matrix))
        else:
            signs = (1, -1) if link.is_equality else (1,)
            for sign in signs:
                matrix, offset = _split_affine(sign * (small.value - large.value), u, link.place)
                sets.append(Polytope(matrix, -offset))
    return sets


def parse_boundary(texts: Any, scope: Scope, ends: ca.SX) -> tuple[ca.SX, ConvexSet, list[str]]:
    """Return g, S and a label for each entry of g, so that `[constraints] boundary` is g ∈ S.

    `ends` has the symbols of q(0) and q(t_f). A link norm(a, b, ...) <= constant adds a, b, ... to
    g, and S keeps them in a ball. Any other link adds small - large, which S keeps <= 0, or at 0.
    """
    g: list[ca.SX] = []
    labels: list[str] = []
    bounds: list[tuple[float, float]] = []
    balls = []
    for link in _parse_links(texts, scope, "boundary"):
        small, large = link.small, link.large
        if not ca.depends_on(small.value - large.value, ends):
            raise InputError(
                f"{link.place}: it says nothing of the ends; use initial(x) or final(x)"
            )
        if small.norm_arguments and not link.is_equality and not ca.depends_on(large.value, ends):
            count = len(small.norm_arguments)
            balls.append((range(len(g), len(g) + count), large.value))
            g += small.norm_arguments
            bounds += [(-np.inf, np.inf)] * count
        else:
            g.append(small.value - large.value)
            bounds.append((0.0 if link.is_equality else -np.inf, 0.0))
        labels += [link.text] * (len(g) - len(labels))
    identity = np.eye(len(g))
    sets: list[ConvexSet] = [Box(*np.transpose(bounds))]
    sets += [Ball(0, radius, identity[entries]) for entries, radius in balls]
    return ca.vertcat(*g), Intersection(tuple(sets)), labels


def parse_comparisons(texts: Any, scope: Scope, key: str) -> Iterator[StatedComparison]:
    """Yield a comparison for each link in `[constraints] path` or `samples`, whichever `key` is.

    Each link of a chain is labelled with the whole chain's text.
    """
    for link in _parse_links(texts, scope, key):
        small, large = link.small.value, link.large.value
        yield StatedComparison(
            small, large, link.is_equality, link.text, link.place, link.text_index
        )


def _parse_links(texts: Any, scope: Scope, key: str) -> Iterator[_Link]:
    """Yield every link of `texts`, the value of `key` in `[constraints]`, with >= turned round."""
    place = f"[constraints] {key}"
    texts = [texts] if isinstance(texts, str) else texts
    if not isinstance(texts, list) or not all(isinstance(text, str) for text in texts):
        raise InputError(f'{place}: expected a list of strings, such as ["a + b <= 1"]')
    for index, text in enumerate(texts):
        for left, relation, right in parse_relations(text, scope, place):
            small, large = (right, left) if relation == ">=" else (left, right)
            yield _Link(small, large, relation == "==", text, index, f"{place}, {text!r:.80}")


def _split_affine(value: ca.SX, u: ca.SX, place: str) -> tuple[list[list[ca.SX]], ca.SX]:
    """Return A, as a list of rows, and b such that `value` = A u + b, or refuse if none exist."""
    if not graph.is_affine(value, u):
        raise InputError(
            f"{place}: this is not affine in the controls, so the set is not known to be convex, "
            f"as Theorem 1 needs. {_CONVEX_FORMS}"
        )
    jacobian = ca.densify(ca.jacobian(value, u))
    matrix, offset = ca.substitute([jacobian, value], [u], [ca.SX.zeros(u.shape)])
    return [ca.horzsplit(row) for row in ca.vertsplit(matrix)], offset
