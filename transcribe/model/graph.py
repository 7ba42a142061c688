"""Inspect the graph of a CasADi expression: what it depends on, and where it is not smooth.

A switch is an operation with a kink or a jump, such as abs, min or a comparison. A call is a node
that evaluates another CasADi function. It is either a `Table`, whose knots are known, or opaque:
nothing may be assumed of it, neither that it is smooth nor that it is convex.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..numerics import Array
from . import table

# A formula with more nodes than this is too long to help in a message.
MAX_QUOTED_NODES = 40
# Beyond this many rows, of this many nodes each on average, a Jacobian is quicker row by row.
ROWWISE_JACOBIAN_THRESHOLD = 60
# A constant no larger than this under a root, as in sqrt(u^2 + 1e-6), only disguises a kink.
MIN_ROOT_SMOOTHING = 1e-3

# Operations that switch where their operand is zero, with the words for them in messages.
_SWITCHES_AT_ZERO = {ca.OP_FABS: "abs", ca.OP_SIGN: "sign", ca.OP_NOT: "not"}
# Operations that switch where their two operands are equal.
_SWITCHES_AT_EQUALITY = {
    ca.OP_FMIN: "min",
    ca.OP_FMAX: "max",
    ca.OP_LT: "a comparison",
    ca.OP_LE: "a comparison",
    ca.OP_EQ: "a comparison",
    ca.OP_NE: "a comparison",
}
_OTHER_SWITCHES = {ca.OP_COPYSIGN, ca.OP_FLOOR, ca.OP_CEIL, ca.OP_FMOD, ca.OP_REMAINDER}
_SWITCHES = {*_SWITCHES_AT_ZERO, *_SWITCHES_AT_EQUALITY, *_OTHER_SWITCHES}
# Operations that are not smooth where their result is zero.
_ROOTS = {ca.OP_SQRT, ca.OP_HYPOT}


class Switch(NamedTuple):
    """An operation that is smooth except where `argument` is zero. Messages call it `name`."""

    name: str
    argument: ca.SX


class TableCall(NamedTuple):
    """One argument of a call of a `Table`, which may have a kink or a jump at each knot.

    `name` and `between` are the table's own, and `knots` are its points for this argument.
    """

    name: str
    argument: ca.SX
    knots: Array
    between: str


def walk_nodes(expression: ca.SX) -> Iterator[ca.SX]:
    """Yield each operation in `expression` once. A call is represented by its outputs."""
    seen = set()
    pending = list(expression.nonzeros())
    while pending:
        node = pending.pop()
        if not node.is_leaf() and node.element_hash() not in seen:
            seen.add(node.element_hash())
            if not node.is_call():
                yield node
            pending.extend(node.dep(i) for i in range(node.n_dep()))


def operations_in(expression: ca.SX) -> frozenset[int]:
    """Return the codes (`ca.OP_*`) of the operations in `expression`.

    This is far quicker than a walk over its nodes, and is cached.
    """
    return _cached_operations(_ExpressionKey(expression))


class _ExpressionKey:
    """An expression as the key of a cache: two keys are equal if they hold the very same nodes.

    A node's hash is its address. The key keeps the expression alive, so that no other node can be
    given one of those addresses.
    """

    def __init__(self, expression: ca.SX) -> None:
        self.expression = expression
        self._hashes = tuple(entry.element_hash() for entry in expression.nonzeros())

    def __hash__(self) -> int:
        return hash(self._hashes)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ExpressionKey) and self._hashes == other._hashes


@lru_cache(maxsize=32)
def _cached_operations(key: _ExpressionKey) -> frozenset[int]:
    """Return the codes of the operations in the key's expression, from its list of instructions."""
    function = ca.Function("operations", ca.symvar(key.expression), [key.expression])
    return frozenset(map(function.instruction_id, range(function.n_instructions())))


def symbols_in(expression: ca.SX) -> set[int]:
    """Return the hashes of the symbols that appear in `expression`."""
    return {symbol.element_hash() for symbol in ca.symvar(expression)}


def incidence(expressions: ca.SX, symbols: ca.SX) -> Array:
    """Return whether each symbol appears in each expression, as booleans (expressions, symbols)."""
    hashes_by_row = [symbols_in(expression) for expression in ca.densify(expressions).nonzeros()]
    hashes = [symbol.element_hash() for symbol in symbols.nonzeros()]
    appears = [[symbol in row for symbol in hashes] for row in hashes_by_row]
    return np.array(appears, dtype=bool).reshape(len(hashes_by_row), len(hashes))


def select_dependent(expressions: list[ca.SX], symbols: ca.SX) -> list[ca.SX]:
    """Return those of the scalar `expressions` that depend on any of the `symbols`."""
    flags = _which_depend(expressions, symbols)
    return [expression for expression, depends in zip(expressions, flags) if depends]


def select_dependent_only(expressions: list[ca.SX], symbols: ca.SX, others: ca.SX) -> list[ca.SX]:
    """Return the scalar `expressions` that depend on some of `symbols` and on none of `others`."""
    expressions = select_dependent(expressions, symbols)
    flags = _which_depend(expressions, others)
    return [expression for expression, depends in zip(expressions, flags) if not depends]


def _which_depend(expressions: list[ca.SX], symbols: ca.SX) -> list[bool]:
    """Return, for each of the scalar `expressions`, whether it depends on any of the `symbols`."""
    return ca.which_depends(ca.vertcat(*expressions), symbols, 1, True) if expressions else []


def find_calls(expression: ca.SX) -> list[tuple[ca.Function, list[ca.SX]]]:
    """Return (function, scalar arguments) for each call, once for each output that is used."""
    if ca.OP_CALL not in operations_in(expression):
        return []
    calls = [node.dep(0) for node in walk_nodes(expression) if node.is_output()]
    return [(call.which_function(), [call.dep(i) for i in range(call.n_dep())]) for call in calls]


def find_opaque_calls(expression: ca.SX, symbols: ca.SX) -> list[str]:
    """Return the names of the functions, other than tables, called on any of the `symbols`."""
    return [
        function.name()
        for function, arguments in find_calls(expression)
        if not table.is_table(function) and select_dependent(arguments, symbols)
    ]


def has_table(expression: ca.SX) -> bool:
    """Return whether `expression` calls a `Table`."""
    return any(table.is_table(function) for function, _ in find_calls(expression))


def find_table_calls(expression: ca.SX) -> list[TableCall]:
    """Return one entry for each argument of each call of a `Table` in `expression`."""
    axes_by_table: dict[int, list[table.Axis]] = {}
    found = []
    for function, arguments in find_calls(expression):
        if not table.is_table(function):
            continue
        key = hash(function)
        if key not in axes_by_table:
            axes_by_table[key] = table.recover_axes(function)
        for argument, axis in zip(arguments, axes_by_table[key]):
            found.append(TableCall(axis.name, argument, axis.knots, axis.between))
    return found


def find_switches(expression: ca.SX, *, roots: bool = False) -> list[Switch]:
    """Return the switches in `expression`; with `roots`, also roots and norms that may be zero.

    Tables are not among them. An operation that jumps periodically, such as floor, gets as its
    argument a sine that is zero at every jump.
    """
    wanted = _SWITCHES | _ROOTS if roots else _SWITCHES
    if not operations_in(expression) & wanted:
        return []
    found = []
    for node in walk_nodes(expression):
        op = node.op()
        if op in _SWITCHES_AT_ZERO:
            found.append(Switch(_SWITCHES_AT_ZERO[op], node.dep(0)))
        elif op in _SWITCHES_AT_EQUALITY:
            found.append(Switch(_SWITCHES_AT_EQUALITY[op], node.dep(0) - node.dep(1)))
        elif op == ca.OP_COPYSIGN:
            found.append(Switch("copysign", node.dep(0) * node.dep(1)))
        elif op in (ca.OP_FLOOR, ca.OP_CEIL):
            found.append(Switch("rounding", ca.sin(ca.pi * node.dep(0))))
        elif op in (ca.OP_FMOD, ca.OP_REMAINDER):
            # fmod jumps at whole multiples of the divisor, and remainder half way between them.
            found.append(Switch("a remainder", ca.sin(2 * ca.pi * node.dep(0) / node.dep(1))))
        elif roots and op in _ROOTS and not _is_plainly_positive(node.dep(0)):
            found.append(Switch("a root or norm", node))
    return found


def _is_plainly_positive(expression: ca.SX) -> bool:
    """Return whether `expression` is a sum of squares and of at least one constant, as 1 + u^2 is.

    Every constant in the sum must exceed `MIN_ROOT_SMOOTHING`.
    """
    terms = [expression]
    has_constant = False
    while terms:
        term = terms.pop()
        if term.is_op(ca.OP_ADD):
            terms += [term.dep(0), term.dep(1)]
        elif term.is_constant() and float(term) > MIN_ROOT_SMOOTHING:
            has_constant = True
        elif not term.is_op(ca.OP_SQ):
            return False
    return has_constant


def find_kinks(expression: ca.SX, symbols: ca.SX, *, roots: bool = False) -> list[Switch]:
    """Return the switches, and the arguments of tables, that depend on any of the `symbols`.

    A table is given as a switch whose argument changes sign at every knot. With `roots`, square
    roots and norms that may be zero count as switches.
    """
    candidates = find_switches(expression, roots=roots)
    flags = _which_depend([switch.argument for switch in candidates], symbols)
    kinks = [switch for switch, depends in zip(candidates, flags) if depends]
    for call in find_table_calls(expression):
        if select_dependent([call.argument], symbols):
            indicator = table.build_knot_indicator(call.knots, call.argument)
            kinks.append(Switch(f"the table '{call.name}'", indicator))
    return kinks


def is_plainly_smooth(expression: ca.SX, *, roots: bool = False) -> bool:
    """Return whether `expression` has no switch and no call; with `roots`, no root or norm either.

    This is a quick test of smoothness in every symbol. `is_smooth` asks about particular ones.
    """
    suspect = {*_SWITCHES, ca.OP_CALL, *(_ROOTS if roots else ())}
    return not operations_in(expression) & suspect


def is_smooth(expression: ca.SX, symbols: ca.SX) -> bool:
    """Return whether no switch, table or opaque call in `expression` depends on the `symbols`."""
    if is_plainly_smooth(expression):
        return True
    arguments = [switch.argument for switch in find_switches(expression)]
    for _, call_arguments in find_calls(expression):
        arguments += call_arguments
    return not select_dependent(arguments, symbols)


def is_affine(expression: ca.SX, symbols: ca.SX) -> bool:
    """Return whether the graph shows that every entry of `expression` is affine in `symbols`."""
    if is_plainly_smooth(expression):
        return bool(ca.is_linear(expression, symbols))
    if not is_smooth(expression, symbols):
        return False
    # `is_linear` differentiates in forward mode, where a call on other symbols, as in price(t) * u,
    # seems to depend on these. So take the gradient of a weighted sum, in reverse mode.
    weights = ca.SX.sym("weights", expression.numel())
    gradient = ca.gradient(ca.dot(weights, ca.vec(expression)), symbols)
    return not ca.depends_on(gradient, symbols)


def jacobian(expressions: ca.SX, symbols: ca.SX) -> ca.SX:
    """Return the Jacobian (expressions, symbols) of a column, as `ca.jacobian` does.

    Where the rows are many and long but share few nodes, as those of A q do, each is differentiated
    by itself. CasADi would sweep the graph of all of them once for each row.
    """
    if expressions.numel() > ROWWISE_JACOBIAN_THRESHOLD:
        rows = ca.vertsplit(expressions)
        # A node is counted once for each row that has it.
        nodes_over_rows = sum(map(ca.n_nodes, rows))
        rows_are_long = nodes_over_rows > ROWWISE_JACOBIAN_THRESHOLD * len(rows)
        if rows_are_long and nodes_over_rows < 2 * ca.n_nodes(expressions):
            return ca.vertcat(*(ca.gradient(row, symbols).T for row in rows))
    return ca.jacobian(expressions, symbols)


def quote_formula(expression: ca.SX) -> str:
    """Return a space and the formula in backticks, for a message; "" if it is too long to help."""
    return f" `{expression}`" if ca.n_nodes(expression) <= MAX_QUOTED_NODES else ""
