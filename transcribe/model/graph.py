"""Inspect the graph of a CasADi expression: what it depends on, and where it is not smooth.

The operations that are smooth are listed here, and any other is a switch: one that may have a kink
or a jump, as abs, min and a comparison do. So an operation that CasADi adds is safe by default.
Some smooth operations are singular at the edge of their domain, as 1/x and √x are at 0, and a kink
or a jump can hide there, as in atan(1/x).

A call is a node that evaluates another CasADi function. It is either a `Table`, whose knots are
known, or opaque: nothing may be assumed of it, neither that it is smooth nor that it is convex.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..numerics import Array
from . import table

# A formula with more nodes than this is too long to help in a message.
MAX_QUOTED_NODES = 40

# Operations that are smooth everywhere, and those that only read or write a value.
_SMOOTH = {
    *(ca.OP_CONST, ca.OP_PARAMETER, ca.OP_INPUT, ca.OP_OUTPUT, ca.OP_ASSIGN),
    *(ca.OP_ADD, ca.OP_SUB, ca.OP_MUL, ca.OP_NEG, ca.OP_SQ, ca.OP_TWICE),
    *(ca.OP_EXP, ca.OP_EXPM1, ca.OP_SIN, ca.OP_COS, ca.OP_ATAN, ca.OP_ERF),
    *(ca.OP_SINH, ca.OP_COSH, ca.OP_TANH, ca.OP_ASINH),
}
# Operations that are smooth except where an argument is zero. Each has its words for a message, and
# that argument as a function of the operands.
_SINGULAR: dict[int, tuple[str, Callable[..., ca.SX]]] = {
    ca.OP_DIV: ("a division", lambda a, b: b),
    ca.OP_INV: ("a division", lambda a: a),
    ca.OP_SQRT: ("a root or norm", ca.sqrt),
    ca.OP_HYPOT: ("a root or norm", ca.hypot),
    ca.OP_POW: ("a power", lambda a, b: a),
    ca.OP_CONSTPOW: ("a power", lambda a, b: a),
    ca.OP_LOG: ("log", lambda a: a),
    ca.OP_LOG1P: ("log", lambda a: 1 + a),
    ca.OP_TAN: ("tan", ca.cos),
    ca.OP_ASIN: ("asin", lambda a: 1 - a**2),
    ca.OP_ACOS: ("acos", lambda a: 1 - a**2),
    ca.OP_ACOSH: ("acosh", lambda a: a - 1),
    ca.OP_ATANH: ("atanh", lambda a: 1 - a**2),
    ca.OP_ERFINV: ("erfinv", lambda a: 1 - a**2),
    ca.OP_ATAN2: ("atan2", lambda y, x: ca.fabs(y) + ca.fmax(x, 0)),  # Its branch cut.
}
# The switches for which it is known where they switch, in the same form. One that jumps
# periodically has a sine that is zero at every jump. A remainder may jump at every half divisor.
_SWITCHES: dict[int, tuple[str, Callable[..., ca.SX]]] = {
    ca.OP_FABS: ("abs", lambda a: a),
    ca.OP_SIGN: ("sign", lambda a: a),
    ca.OP_COPYSIGN: ("copysign", lambda a, b: a * b),
    ca.OP_FMIN: ("min", lambda a, b: a - b),
    ca.OP_FMAX: ("max", lambda a, b: a - b),
    ca.OP_LT: ("a comparison", lambda a, b: a - b),
    ca.OP_LE: ("a comparison", lambda a, b: a - b),
    ca.OP_EQ: ("a comparison", lambda a, b: a - b),
    ca.OP_NE: ("a comparison", lambda a, b: a - b),
    ca.OP_FLOOR: ("rounding", lambda a: ca.sin(ca.pi * a)),
    ca.OP_CEIL: ("rounding", lambda a: ca.sin(ca.pi * a)),
    ca.OP_FMOD: ("a remainder", lambda a, b: ca.sin(2 * ca.pi * a / b)),
    ca.OP_REMAINDER: ("a remainder", lambda a, b: ca.sin(2 * ca.pi * a / b)),
}
# Switches that ask whether an operand is zero, with the number of operands that they ask it of.
_CONDITIONS = {ca.OP_IF_ELSE_ZERO: 1, ca.OP_NOT: 1, ca.OP_AND: 2, ca.OP_OR: 2}
# Operations whose result is true or false.
_BOOLEAN = {ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_NOT, ca.OP_AND, ca.OP_OR}


class Switch(NamedTuple):
    """An operation that is smooth except where `argument` is zero. Messages call it `name`.

    It `is_gentle` if it stays twice differentiable even there, as a spline does at an inner knot.
    """

    name: str
    argument: ca.SX
    is_gentle: bool = False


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


def operands_of(node: ca.SX) -> list[ca.SX]:
    """Return the operands of an operation, or the arguments of the call that `node` comes from."""
    owner = node.dep(0) if node.is_output() else node
    return [owner.dep(i) for i in range(owner.n_dep())]


def rebuild(expression: ca.SX, rule: Callable[[ca.SX, list[ca.SX]], ca.SX | None]) -> ca.SX:
    """Return `expression` with some of its operations replaced, from the innermost outwards.

    `rule` gets each operation and its new operands, which for a call are its arguments. It returns
    the replacement, or None to keep the operation.
    """
    new: dict[int, ca.SX] = {}

    def new_node(node: ca.SX) -> ca.SX | None:
        return node if node.is_leaf() else new.get(node.element_hash())

    pending = list(expression.nonzeros())
    while pending:  # A graph may be too deep for recursion.
        node = pending.pop()
        if new_node(node) is not None:
            continue
        old = operands_of(node)
        if waiting := [each for each in old if new_node(each) is None]:
            pending += [node, *waiting]
            continue
        operands = [new_node(each) for each in old]
        replacement = rule(node, operands)
        if replacement is None:
            is_unchanged = all(ca.is_equal(*pair) for pair in zip(old, operands))
            replacement = node if is_unchanged else _apply(node, operands)
        new[node.element_hash()] = replacement
    entries = [new_node(each) for each in expression.nonzeros()]
    return ca.SX(expression.sparsity(), ca.vertcat(ca.SX(0, 1), *entries))


def _apply(node: ca.SX, operands: list[ca.SX]) -> ca.SX:
    """Return the operation of `node`, applied to other `operands`."""
    if node.is_output():
        function = node.dep(0).which_function()
        offsets = np.cumsum([0, *map(function.nnz_in, range(function.n_in()))]).tolist()
        parts = ca.vertsplit(ca.vertcat(*operands), offsets)
        arguments = [ca.SX(function.sparsity_in(i), part) for i, part in enumerate(parts)]
        outputs = [entry for output in function.call(arguments) for entry in output.nonzeros()]
        return outputs[node.which_output()]
    if len(operands) == 1:
        return ca.SX.unary(node.op(), *operands)
    return ca.SX.binary(node.op(), *operands)


def split_sum(value: ca.SX) -> list[tuple[float, ca.SX]]:
    """Return pairs (weight, term) with `value` = Σ weight × term.

    No term is itself a sum, a difference, or a constant multiple of something.
    """
    terms = []
    pending = [(1.0, value)]
    while pending:
        weight, node = pending.pop()
        op = node.op()
        operands = [] if node.is_leaf() else [node.dep(i) for i in range(node.n_dep())]
        if op == ca.OP_ADD:
            pending += [(weight, operands[0]), (weight, operands[1])]
        elif op == ca.OP_SUB:
            pending += [(weight, operands[0]), (-weight, operands[1])]
        elif op == ca.OP_NEG:
            pending.append((-weight, operands[0]))
        elif op == ca.OP_TWICE:
            pending.append((2 * weight, operands[0]))
        elif op == ca.OP_MUL and any(operand.is_constant() for operand in operands):
            factor, rest = operands if operands[0].is_constant() else operands[::-1]
            pending.append((weight * float(factor), rest))
        elif op == ca.OP_DIV and operands[1].is_constant() and float(operands[1]):
            pending.append((weight / float(operands[1]), operands[0]))
        else:
            terms.append((weight, node))
    return terms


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


def called_table(node: ca.SX) -> ca.Function | None:
    """Return the function of the `Table` whose value `node` is, or None if it is anything else."""
    function = node.dep(0).which_function() if node.is_output() else None
    return function if function is not None and table.is_table(function) else None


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


def find_switches(expression: ca.SX, *, singular: bool = False) -> list[Switch]:
    """Return the switches in `expression`; with `singular`, also the singular operations.

    Tables are not among them. Of an unknown operation it is not known where it switches, so its
    argument is zero everywhere.
    """
    wanted = _suspect_operations(expression, singular) - {ca.OP_CALL}
    if not wanted:
        return []
    known = _SWITCHES | _SINGULAR
    found = []
    for node in walk_nodes(expression):
        op = node.op()
        if op not in wanted:
            continue
        operands = [node.dep(i) for i in range(node.n_dep())]
        if op in known:
            name, argument_of = known[op]
            found.append(Switch(name, argument_of(*operands)))
        elif op in _CONDITIONS:
            # A Boolean operand changes only where a switch inside it does, which is listed too.
            tested = [each for each in operands[: _CONDITIONS[op]] if not _is_boolean(each)]
            found += [Switch("a condition", operand) for operand in tested]
        else:
            zero = ca.fmin(ca.sumsqr(ca.vertcat(*operands)), 0)
            found.append(Switch("an operation that is not known to be smooth", zero))
    return found


def _suspect_operations(expression: ca.SX, singular: bool) -> frozenset[int]:
    """Return the codes of its switches and calls; with `singular`, of singular operations too."""
    suspects = operations_in(expression) - _SMOOTH
    return suspects if singular else suspects.difference(_SINGULAR)


def _is_boolean(node: ca.SX) -> bool:
    """Return whether `node` is a comparison or a logical operation, or a product of such."""
    if node.is_op(ca.OP_MUL):
        return _is_boolean(node.dep(0)) and _is_boolean(node.dep(1))
    return node.op() in _BOOLEAN


def find_kinks(expression: ca.SX, symbols: ca.SX, *, singular: bool = False) -> list[Switch]:
    """Return the switches, and the arguments of tables, that depend on any of the `symbols`.

    A table is given as a switch whose argument changes sign at every knot. With `singular`, the
    singular operations count as switches.
    """
    candidates = find_switches(expression, singular=singular)
    flags = _which_depend([switch.argument for switch in candidates], symbols)
    kinks = [switch for switch, depends in zip(candidates, flags) if depends]
    for call in find_table_calls(expression):
        if not select_dependent([call.argument], symbols):
            continue
        name, is_spline = f"the table '{call.name}'", call.between == "spline"
        kinks.append(Switch(name, table.build_knot_indicator(call.knots, call.argument), is_spline))
        if is_spline:  # It is constant beyond its end knots, so those are corners.
            kinks.append(
                Switch(name, (call.argument - call.knots[0]) * (call.knots[-1] - call.argument))
            )
    return kinks


def is_plainly_smooth(expression: ca.SX, *, singular: bool = False) -> bool:
    """Return whether `expression` has no switch and no call; with `singular`, no singularity.

    This is a quick test of smoothness in every symbol. `is_smooth` asks about particular ones.
    """
    return not _suspect_operations(expression, singular)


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


def is_quadratic(expression: ca.SX, symbols: ca.SX) -> bool:
    """Return whether the graph shows that every entry is at most quadratic in the `symbols`."""
    weights = ca.SX.sym("weights", expression.numel())
    gradient = ca.gradient(ca.dot(weights, ca.vec(expression)), symbols)
    return is_smooth(expression, symbols) and is_affine(gradient, symbols)


def quote_formula(expression: ca.SX) -> str:
    """Return a space and the formula in backticks, for a message; "" if it is too long to help."""
    return f" `{expression}`" if ca.n_nodes(expression) <= MAX_QUOTED_NODES else ""
