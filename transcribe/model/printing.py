"""Spell a short CasADi expression as a problem file would, to label a constraint in reports."""

from collections.abc import Mapping

import casadi as ca

# The longest formula that fits on a line of a report beside its figures.
MAX_FORMULA_CHARACTERS = 40

# Levels of precedence, from the loosest to the tightest.
_SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(5)
# For each operator: its pattern, its precedence, and the least precedence that each operand can
# have without brackets.
_OPERATORS = {
    ca.OP_ADD: ("{} + {}", _SUM, (_SUM, _SUM)),
    ca.OP_SUB: ("{} - {}", _SUM, (_SUM, _PRODUCT)),
    ca.OP_MUL: ("{} * {}", _PRODUCT, (_PRODUCT, _PRODUCT)),
    ca.OP_DIV: ("{} / {}", _PRODUCT, (_PRODUCT, _SIGN)),
    ca.OP_TWICE: ("2 * {}", _PRODUCT, (_PRODUCT,)),
    ca.OP_INV: ("1 / {}", _PRODUCT, (_SIGN,)),
    ca.OP_NEG: ("-{}", _SIGN, (_POWER,)),
    ca.OP_SQ: ("{}^2", _POWER, (_ATOM,)),
    ca.OP_POW: ("{}^{}", _POWER, (_ATOM, _ATOM)),
    ca.OP_CONSTPOW: ("{}^{}", _POWER, (_ATOM, _ATOM)),
    ca.OP_FABS: ("abs({})", _ATOM, (_SUM,)),
    ca.OP_FMIN: ("min({}, {})", _ATOM, (_SUM, _SUM)),
    ca.OP_FMAX: ("max({}, {})", _ATOM, (_SUM, _SUM)),
    **{
        getattr(ca, f"OP_{name.upper()}"): (f"{name}({{}})", _ATOM, (_SUM,))
        for name in ("sin", "cos", "tan", "asin", "acos", "atan", "tanh", "exp", "log", "sqrt")
    },
}


class _Unprintable(Exception):
    """The formula is too long, or has a symbol with no name or an operation with no spelling."""


def format_expression(expression: ca.SX, names: Mapping[int, str]) -> str | None:
    """Return the text of a scalar expression, or None if it is too long or cannot be spelt.

    `names` gives the user's name for each symbol, by the symbol's hash.
    """
    try:
        return _format_node(expression, names, _SUM, depth=0)
    except _Unprintable:
        return None


def _format_node(node: ca.SX, names: Mapping[int, str], min_precedence: int, depth: int) -> str:
    """Return the text of `node`, in brackets if its precedence is below `min_precedence`.

    `depth` counts the operations above it. Each adds at least a character, so the limit on length
    also ends the recursion. Raises `_Unprintable` where there is no short text.
    """
    if depth > MAX_FORMULA_CHARACTERS:
        raise _Unprintable
    if node.is_constant():
        text = f"{float(node):g}"
        precedence = _SIGN if text.startswith("-") else _ATOM
    elif node.is_symbolic() and node.element_hash() in names:
        text = names[node.element_hash()]
        precedence = _ATOM
    elif node.op() in _OPERATORS:
        pattern, precedence, operand_precedences = _OPERATORS[node.op()]
        operands = [
            _format_node(node.dep(i), names, operand_precedence, depth + 1)
            for i, operand_precedence in enumerate(operand_precedences)
        ]
        text = pattern.format(*operands)
    else:
        raise _Unprintable
    if len(text) > MAX_FORMULA_CHARACTERS:
        raise _Unprintable
    return text if precedence >= min_precedence else f"({text})"
