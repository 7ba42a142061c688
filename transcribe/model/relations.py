"""Turn the comparisons in `path` and `samples` into constraints h <= 0 or h == 0."""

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
from .printing import format_expression

_NO_VARIABLE = "it reads no state or control, or holds whatever they are; remove it"
_PATH_EQUALITY = (
    "an equality cannot hold at every instant, since the control is held between samples. "
    "Solve it for one variable and substitute that, allow a band with two inequalities, "
    "or move it to samples"
)


class Relations(NamedTuple):
    """The constraints of one kind, `path` or `samples`: each entry of h is <= 0 or == 0.

    Attributes:
        function: h, of (t, q, u, parameters), where u is the controls followed by the lags.
        labels: what reports call each constraint.
        equalities: (size,), True where the constraint is h == 0.
        statements: for each constraint, the number of the statement that the user wrote. The two
            sides of 0 <= x <= 1 share a number.
    """

    function: ca.Function
    labels: tuple[str, ...]
    equalities: Array
    statements: tuple[int, ...]

    @property
    def size(self) -> int:
        """The number of constraints."""
        return len(self.labels)


class StatedComparison(NamedTuple):
    """One comparison that the user wrote: `lesser <= greater`, or `==` if `is_equality`.

    Reports call it `label`, and error messages `place`. The links of one chain, such as
    0 <= x <= 1, have the same `statement` number.
    """

    lesser: ca.SX
    greater: ca.SX
    is_equality: bool
    label: str
    place: str
    statement: int


def stack_comparisons(
    comparisons: Iterable[StatedComparison], variables: ca.SX, *, along_path: bool
) -> tuple[ca.SX, tuple[str, ...], Array, tuple[int, ...]]:
    """Return the column h = lesser - greater, and the other three fields of its `Relations`.

    Each comparison must read one of the `variables`: the symbols of the states, controls and lags.
    With `along_path`, none may be an equality. One that always holds because its bound is
    infinite, as x <= inf does, is left out.
    """
    variable_hashes = graph.symbols_in(variables)
    rows: list[ca.SX] = []
    labels, equalities, statements = [], [], []
    for lesser, greater, is_equality, label, place, statement in comparisons:
        if len(rows) == limits.MAX_CONSTRAINTS:
            raise InputError(
                f"{place}: more than {limits.MAX_CONSTRAINTS:,} comparisons, the limit"
            )
        if is_equality and along_path:
            raise InputError(f"{place}: {_PATH_EQUALITY}")
        h = lesser - greater
        if not graph.symbols_in(h) & variable_hashes:
            raise InputError(f"{place}: {_NO_VARIABLE}")
        if not is_equality and (_equals(lesser, -math.inf) or _equals(greater, math.inf)):
            continue
        if any(_equals(side, -math.inf) or _equals(side, math.inf) for side in (lesser, greater)):
            raise InputError(f"{place}: no finite value meets this bound")
        rows.append(h)
        labels.append(label)
        equalities.append(is_equality)
        statements.append(statement)
    equality_mask = np.array(equalities, dtype=bool)
    equality_mask.flags.writeable = False
    return ca.vertcat(ca.SX(0, 1), *rows), tuple(labels), equality_mask, tuple(statements)


def extract_comparisons(
    results: ca.SX, names: Mapping[int, str], key: str
) -> Iterator[StatedComparison]:
    """Yield the comparisons in `results`, the truth values that a Python function returned.

    `key` is "path" or "samples", and `names` gives the user's name for each symbol by its hash.
    A comparison is labelled by its formula, and is a statement of its own. If the formula cannot be
    printed, the label is its position, as "path[2]", and such comparisons at one position share a
    statement number.
    """
    statement_numbers = itertools.count()
    for i, result in enumerate(results.nonzeros()):
        position = f"{key}[{i}]"
        shared_statement = next(statement_numbers)
        for node in _split_conjunction(result):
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
            lesser, greater = node.dep(0), node.dep(1)
            is_equality = node.op() == ca.OP_EQ
            if text := _format_comparison(lesser, greater, is_equality, names):
                place = f"{position}, {text!r}"
                yield StatedComparison(
                    lesser, greater, is_equality, text, place, next(statement_numbers)
                )
            else:
                yield StatedComparison(
                    lesser, greater, is_equality, position, position, shared_statement
                )


def _split_conjunction(node: ca.SX) -> list[ca.SX]:
    """Return the terms that `np.logical_and` joins in `node`, or [node] if it joins none."""
    if node.op() == ca.OP_AND:
        return _split_conjunction(node.dep(0)) + _split_conjunction(node.dep(1))
    return [node]


def _format_comparison(
    lesser: ca.SX, greater: ca.SX, is_equality: bool, names: Mapping[int, str]
) -> str | None:
    """Return a comparison as text, with a constant on the right; None if it cannot be printed."""
    lesser_text = format_expression(lesser, names)
    greater_text = format_expression(greater, names)
    if lesser_text is None or greater_text is None:
        return None
    if lesser.is_constant():
        return f"{greater_text} {'==' if is_equality else '>='} {lesser_text}"
    return f"{lesser_text} {'==' if is_equality else '<='} {greater_text}"


def _equals(expression: ca.SX, value: float) -> bool:
    """Return whether the scalar `expression` is a constant with this value."""
    return expression.is_constant() and float(expression) == value
