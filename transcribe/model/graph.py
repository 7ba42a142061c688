"""Questions about the graph of a CasADi expression."""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..numerics import Array
from . import table

# The longest formula that a message quotes, in operations.
QUOTED_NODES = 40
# Beyond this many rows, of this many operations each, a Jacobian is quicker row by row.
MANY_ROWS = 60
# A constant under this beneath a root only disguises a kink.
SMOOTHED = 1e-3

_AT_ZERO = {ca.OP_FABS: "abs", ca.OP_SIGN: "sign", ca.OP_NOT: "not"}
_AT_EQUALITY = {
    ca.OP_FMIN: "min",
    ca.OP_FMAX: "max",
    ca.OP_LT: "a comparison",
    ca.OP_LE: "a comparison",
    ca.OP_EQ: "a comparison",
    ca.OP_NE: "a comparison",
}
_STEPS = {ca.OP_COPYSIGN, ca.OP_FLOOR, ca.OP_CEIL, ca.OP_FMOD, ca.OP_REMAINDER}
_SWITCHES = {*_AT_ZERO, *_AT_EQUALITY, *_STEPS}
_ROOTS = {ca.OP_SQRT, ca.OP_HYPOT}


class Switch(NamedTuple):
    """An operation that is not smooth where `argument` is zero."""

    name: str
    argument: ca.SX


class TableCall(NamedTuple):
    """One argument of a call of a `Table`, which may have a kink or a jump at each knot."""

    name: str
    argument: ca.SX
    knots: Array
    between: str


def symbols_in(expression: ca.SX) -> set[int]:
    """The hashes of the symbols that appear in `expression`."""
    return {symbol.element_hash() for symbol in ca.symvar(expression)}


def nodes(expression: ca.SX) -> Iterator[ca.SX]:
    """Every operation in `expression`, once each. A call is represented by its outputs."""
    seen = set()
    pending = list(expression.nonzeros())
    while pending:
        node = pending.pop()
        if not node.is_leaf() and node.element_hash() not in seen:
            seen.add(node.element_hash())
            if not node.is_call():
                yield node
            pending.extend(node.dep(i) for i in range(node.n_dep()))


def operations(expression: ca.SX) -> frozenset[int]:
    """The kinds of operation in `expression`. This is far quicker than a walk over its nodes."""
    return _operations(_Same(expression))


class _Same:
    """An expression as a key. Holding it keeps other nodes from taking over its hashes."""

    def __init__(self, expression: ca.SX) -> None:
        self.expression = expression
        self._hashes = tuple(entry.element_hash() for entry in expression.nonzeros())

    def __hash__(self) -> int:
        return hash(self._hashes)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self._hashes == other._hashes


@lru_cache(maxsize=32)
def _operations(same: _Same) -> frozenset[int]:
    function = ca.Function("operations", ca.symvar(same.expression), [same.expression])
    return frozenset(map(function.instruction_id, range(function.n_instructions())))


def jacobian(expressions: ca.SX, symbols: ca.SX) -> ca.SX:
    """Row by row where the rows are many and long but share little, as those of A q do. CasADi
    would go over all of them once for each."""
    rows = ca.vertsplit(expressions) if expressions.numel() > MANY_ROWS else []
    nodes_apart = sum(map(ca.n_nodes, rows))
    are_long = nodes_apart > MANY_ROWS * len(rows)
    if are_long and nodes_apart < 2 * ca.n_nodes(expressions):
        return ca.vertcat(*(ca.gradient(row, symbols).T for row in rows))
    return ca.jacobian(expressions, symbols)


def depending(expressions: list[ca.SX], symbols: ca.SX) -> list[ca.SX]:
    """Those of the scalar `expressions` in which any of the `symbols` appears."""
    return [e for e, reads in zip(expressions, _reading(expressions, symbols)) if reads]


def only_depending(expressions: list[ca.SX], symbols: ca.SX, others: ca.SX) -> list[ca.SX]:
    """The same, but for those in which any of the `others` appears too."""
    expressions = depending(expressions, symbols)
    return [e for e, reads in zip(expressions, _reading(expressions, others)) if not reads]


def _reading(expressions: list[ca.SX], symbols: ca.SX) -> list[bool]:
    return ca.which_depends(ca.vertcat(*expressions), symbols, 1, True) if expressions else []


def incidence(expressions: ca.SX, symbols: ca.SX) -> Array:
    """(expressions, symbols): whether each symbol appears in each expression."""
    found = [symbols_in(expression) for expression in ca.densify(expressions).nonzeros()]
    hashes = [symbol.element_hash() for symbol in symbols.nonzeros()]
    appears = [[symbol in own for symbol in hashes] for own in found]
    return np.array(appears, dtype=bool).reshape(len(found), len(hashes))


def calls(expression: ca.SX) -> list[tuple[ca.Function, list[ca.SX]]]:
    """Each call of a function in `expression`, with its scalar arguments."""
    if ca.OP_CALL not in operations(expression):
        return []
    found = [node.dep(0) for node in nodes(expression) if node.is_output()]
    return [(call.which_function(), [call.dep(i) for i in range(call.n_dep())]) for call in found]


def calls_on(expression: ca.SX, symbols: ca.SX) -> list[str]:
    """The names of the functions that are called on any of the `symbols`, and cannot be seen into.

    Nothing may be assumed of them: neither that they are smooth, nor that they are convex.
    Tables are not among them.
    """
    return [
        function.name()
        for function, arguments in calls(expression)
        if not table.is_table(function) and depending(arguments, symbols)
    ]


def has_table(expression: ca.SX) -> bool:
    return any(table.is_table(function) for function, _ in calls(expression))


def table_calls(expression: ca.SX) -> list[TableCall]:
    """One entry for each argument of each call of a table."""
    axes: dict[int, list[table.Axis]] = {}
    found = []
    for function, arguments in calls(expression):
        if not table.is_table(function):
            continue
        if hash(function) not in axes:
            axes[hash(function)] = table.axes(function)
        for argument, axis in zip(arguments, axes[hash(function)]):
            found.append(TableCall(axis.name, argument, axis.knots, axis.between))
    return found


def is_plain(expression: ca.SX, *, roots: bool = False) -> bool:
    """Whether it has no switch, no table and no other call; with `roots`, no root either."""
    return not operations(expression) & {*_SWITCHES, ca.OP_CALL, *(_ROOTS if roots else ())}


def is_smooth(expression: ca.SX, symbols: ca.SX) -> bool:
    """Whether no switch, table or other call in it depends on the `symbols`."""
    if is_plain(expression):
        return True
    arguments = [switch.argument for switch in switches(expression)]
    for _, called_on in calls(expression):
        arguments += called_on
    return not depending(arguments, symbols)


def is_affine(expression: ca.SX, symbols: ca.SX) -> bool:
    if is_plain(expression):
        return bool(ca.is_linear(expression, symbols))
    if not is_smooth(expression, symbols):
        return False
    # `is_linear` works forwards, where a call of other symbols, as in price(t) * u, seems to vary.
    weights = ca.SX.sym("weights", expression.numel())
    return not ca.depends_on(ca.gradient(ca.dot(weights, ca.vec(expression)), symbols), symbols)


def switches(expression: ca.SX, *, roots: bool = False) -> list[Switch]:
    """The kinks and jumps in `expression`; with `roots`, also its square roots and norms."""
    found: list[Switch] = []
    if not operations(expression) & (_SWITCHES | _ROOTS if roots else _SWITCHES):
        return found
    for node in nodes(expression):
        op = node.op()
        if op in _AT_ZERO:
            found.append(Switch(_AT_ZERO[op], node.dep(0)))
        elif op in _AT_EQUALITY:
            found.append(Switch(_AT_EQUALITY[op], node.dep(0) - node.dep(1)))
        elif op == ca.OP_COPYSIGN:
            found.append(Switch("copysign", node.dep(0) * node.dep(1)))
        elif op in (ca.OP_FLOOR, ca.OP_CEIL):
            found.append(Switch("rounding", ca.sin(ca.pi * node.dep(0))))
        elif op in (ca.OP_FMOD, ca.OP_REMAINDER):
            found.append(Switch("a remainder", ca.sin(2 * ca.pi * node.dep(0) / node.dep(1))))
        elif roots and op in _ROOTS and not _is_positive(node.dep(0)):
            found.append(Switch("a root or norm", node))
    return found


def _is_positive(value: ca.SX) -> bool:
    """Whether it is plainly a positive constant plus squares, as in sqrt(1 + u^2)."""
    terms, positive = [value], False
    while terms:
        term = terms.pop()
        if term.is_op(ca.OP_ADD):
            terms += [term.dep(0), term.dep(1)]
        elif term.is_constant() and float(term) > SMOOTHED:
            positive = True
        elif not term.is_op(ca.OP_SQ):
            return False
    return positive


def kinks_on(expression: ca.SX, symbols: ca.SX, *, roots: bool = False) -> list[Switch]:
    """The switches that depend on any of the `symbols`, and one for each such table."""
    found = switches(expression, roots=roots)
    reading = _reading([switch.argument for switch in found], symbols)
    found = [switch for switch, reads in zip(found, reading) if reads]
    for name, argument, knots, _ in table_calls(expression):
        if depending([argument], symbols):
            found.append(Switch(f"the table '{name}'", table.zero_at(knots, argument)))
    return found


def quoted(expression: ca.SX) -> str:
    """The formula in brackets for a message, or nothing where it is too long to help."""
    return f" `{expression}`" if ca.n_nodes(expression) <= QUOTED_NODES else ""
