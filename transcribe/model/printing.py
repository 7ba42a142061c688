"""A short CasADi expression as a problem file would spell it."""

from collections.abc import Mapping

import casadi as ca

# The longest formula, in characters, that fits on a line of a report beside its figures.
LONGEST = 40

_SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(5)
# For each operator: its pattern, how tightly it binds, and the least that each operand must.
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


class _Unreadable(Exception):
    """The formula is too long, or has an operation with no short spelling."""


def formula(expression: ca.SX, names: Mapping[int, str]) -> str | None:
    """The text of a scalar, or None where it would not help. `names` is by each symbol's hash."""
    try:
        return _text(expression, names, _SUM, depth=0)
    except _Unreadable:
        return None


def _text(node: ca.SX, names: Mapping[int, str], least: int, depth: int) -> str:
    if depth > LONGEST:
        raise _Unreadable
    if node.is_constant():
        text = f"{float(node):g}"
        binding = _SIGN if text.startswith("-") else _ATOM
    elif node.is_symbolic() and node.element_hash() in names:
        text, binding = names[node.element_hash()], _ATOM
    elif node.op() in _OPERATORS:
        pattern, binding, needs = _OPERATORS[node.op()]
        operands = [_text(node.dep(i), names, need, depth + 1) for i, need in enumerate(needs)]
        text = pattern.format(*operands)
    else:
        raise _Unreadable
    if len(text) > LONGEST:
        raise _Unreadable
    return text if binding >= least else f"({text})"
