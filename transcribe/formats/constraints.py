"""The `[constraints]` table of a problem file, as convex sets and comparisons."""

from collections.abc import Iterator
from typing import Any

import casadi as ca
import numpy as np

from ..errors import InputError
from ..model import graph
from ..model.relations import Comparison
from ..model.sets import Ball, Box, ConvexSet, Intersection, Polytope
from .expressions import Scope, Term, relations

_CONVEX_FORMS = "Write affine inequalities, or norm(affine, ...) <= constant"


def control_sets(texts: Any, scope: Scope, u: ca.SX) -> list[ConvexSet]:
    """One set for each constraint. Its numbers may be expressions in the parameters."""
    sets: list[ConvexSet] = []
    for small, large, equal, _, place, _ in _parsed(texts, scope, "[constraints] control"):
        if large.norm_of or (small.norm_of and equal):
            raise InputError(
                f"{place}: a sphere, or the outside of a ball, is not convex, and Theorem 1 needs "
                f"a convex control set. {_CONVEX_FORMS}"
            )
        if small.norm_of and not ca.depends_on(large.value, u):
            matrix, offset = _affine(ca.vertcat(*small.norm_of), u, place)
            sets.append(Ball(-offset, large.value, matrix))
        else:
            for sign in (1, -1) if equal else (1,):
                matrix, offset = _affine(sign * (small.value - large.value), u, place)
                sets.append(Polytope(matrix, -offset))
    return sets


def boundary_condition(texts: Any, scope: Scope, ends: ca.SX) -> tuple[ca.SX, ConvexSet, list[str]]:
    """The function of the ends, the set in which it lies, and a name for each component."""
    values: list[ca.SX] = []
    names: list[str] = []
    sides: list[tuple[float, float]] = []
    balls = []
    for small, large, equal, text, place, _ in _parsed(texts, scope, "[constraints] boundary"):
        if not ca.depends_on(small.value - large.value, ends):
            raise InputError(f"{place}: it says nothing of the ends; use initial(x) or final(x)")
        if small.norm_of and not equal and not ca.depends_on(large.value, ends):
            balls.append((range(len(values), len(values) + len(small.norm_of)), large.value))
            values += small.norm_of
            sides += [(-np.inf, np.inf)] * len(small.norm_of)
        else:
            values.append(small.value - large.value)
            sides.append((0.0 if equal else -np.inf, 0.0))
        names += [text] * (len(values) - len(names))
    pick = np.eye(len(values))
    parts = [Box(*np.transpose(sides)), *(Ball(0, radius, pick[rows]) for rows, radius in balls)]
    return ca.vertcat(*values), Intersection(tuple(parts)), names


def comparisons(texts: Any, scope: Scope, key: str) -> Iterator[Comparison]:
    """Those of `path` or `samples`. Each link of a chain has the whole chain's text."""
    for small, large, equal, text, place, number in _parsed(texts, scope, f"[constraints] {key}"):
        yield Comparison(small.value, large.value, equal, text, place, number)


def _parsed(texts: Any, scope: Scope, key: str) -> Iterator[tuple[Term, Term, bool, str, str, int]]:
    """For each comparison: the smaller side, the larger, whether it is ==, its text, its place, and
    the number of its text."""
    texts = [texts] if isinstance(texts, str) else texts
    if not isinstance(texts, list) or not all(isinstance(text, str) for text in texts):
        raise InputError(f'{key}: expected a list of strings, such as ["a + b <= 1"]')
    for number, text in enumerate(texts):
        for left, relation, right in relations(text, scope, key):
            small, large = (right, left) if relation == ">=" else (left, right)
            yield small, large, relation == "==", text, f"{key}, {text!r:.80}", number


def _affine(value: ca.SX, u: ca.SX, place: str) -> tuple[list[list[ca.SX]], ca.SX]:
    if not graph.is_affine(value, u):
        raise InputError(
            f"{place}: this is not affine in the controls, so the set is not known to be convex, "
            f"as Theorem 1 needs. {_CONVEX_FORMS}"
        )
    at_zero = ca.substitute([ca.densify(ca.jacobian(value, u)), value], [u], [ca.SX.zeros(u.shape)])
    return [ca.horzsplit(row) for row in ca.vertsplit(at_zero[0])], at_zero[1]
