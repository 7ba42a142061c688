"""Constraints along the path and at the sampling times, as components h <= 0 or h == 0."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import casadi as ca
import numpy as np

from .. import limits
from ..errors import InputError
from ..numerics import Array
from . import graph
from .printing import formula

_NO_VARIABLE = "it reads no state or control, or holds whatever they are; remove it"
_PATH_EQUALITY = (
    "an equality cannot hold at every instant, since the control is held between samples. "
    "Solve it for one variable and substitute that, allow a band with two inequalities, "
    "or move it to samples"
)


class Relations(NamedTuple):
    """The components of `function(t, q, u, p)` are <= 0, or == 0 where `equalities` says so.

    `statements` numbers what the user wrote: the two sides of 0 <= x <= 1 share a number.
    """

    function: ca.Function
    labels: tuple[str, ...]
    equalities: Array
    statements: tuple[int, ...]

    @property
    def size(self) -> int:
        return len(self.labels)


class Comparison(NamedTuple):
    """`small <= large`, or `==`. Reports call it `label`, and errors `place`.

    The links of one chain of comparisons have the same `statement` number.
    """

    small: ca.SX
    large: ca.SX
    equal: bool
    label: str
    place: str
    statement: int


def components(
    comparisons: Iterable[Comparison], variables: ca.SX, *, along_path: bool
) -> tuple[ca.SX, tuple[str, ...], Array, tuple[int, ...]]:
    """h, with the other fields of its `Relations`. An infinite bound is left out."""
    known = graph.symbols_in(variables)
    values: list[ca.SX] = []
    labels, equalities, statements = [], [], []
    for small, large, equal, label, place, statement in comparisons:
        if len(values) == limits.CONSTRAINTS:
            raise InputError(f"{place}: more than {limits.CONSTRAINTS:,} comparisons, the limit")
        if equal and along_path:
            raise InputError(f"{place}: {_PATH_EQUALITY}")
        h = small - large
        if not graph.symbols_in(h) & known:
            raise InputError(f"{place}: {_NO_VARIABLE}")
        if not equal and (_is(small, -math.inf) or _is(large, math.inf)):
            continue
        if any(_is(side, bound) for side in (small, large) for bound in (-math.inf, math.inf)):
            raise InputError(f"{place}: no finite value meets this bound")
        values.append(h)
        labels.append(label)
        equalities.append(equal)
        statements.append(statement)
    flags = np.array(equalities, dtype=bool)
    flags.flags.writeable = False
    return ca.vertcat(ca.SX(0, 1), *values), tuple(labels), flags, tuple(statements)


def comparisons_in(results: ca.SX, names: Mapping[int, str], key: str) -> Iterator[Comparison]:
    """The comparisons that a Python function returned. `names` is by the hash of each symbol."""
    numbers = itertools.count()
    for i, result in enumerate(results.nonzeros()):
        position, whole = f"{key}[{i}]", next(numbers)
        for node in _conjuncts(result):
            if node.is_constant():
                raise InputError(f"{position}: {_NO_VARIABLE}")
            if node.op() == ca.OP_LT:
                raise InputError(
                    f"{position}: write <= or >= in place of < or >, since the set must be closed"
                )
            if node.op() not in (ca.OP_LE, ca.OP_EQ):
                raise InputError(
                    f"{position}: expected a comparison with <=, >= or ==, such as q[0] <= 2"
                )
            small, large, equal = node.dep(0), node.dep(1), node.op() == ca.OP_EQ
            if text := _written(small, large, equal, names):
                yield Comparison(small, large, equal, text, f"{position}, {text!r}", next(numbers))
            else:
                yield Comparison(small, large, equal, position, position, whole)


def _conjuncts(node: ca.SX) -> list[ca.SX]:
    """The two sides of `np.logical_and`, and else the node itself."""
    if node.op() == ca.OP_AND:
        return _conjuncts(node.dep(0)) + _conjuncts(node.dep(1))
    return [node]


def _written(small: ca.SX, large: ca.SX, equal: bool, names: Mapping[int, str]) -> str | None:
    left, right = formula(small, names), formula(large, names)
    if left is None or right is None:
        return None
    if small.is_constant():
        return f"{right} {'==' if equal else '>='} {left}"
    return f"{left} {'==' if equal else '<='} {right}"


def _is(side: ca.SX, value: float) -> bool:
    return side.is_constant() and float(side) == value
