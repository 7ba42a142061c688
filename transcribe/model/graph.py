"""Questions about the graph of a CasADi expression."""

from collections.abc import Iterator
from typing import NamedTuple

import casadi as ca

# The longest formula that a message quotes, in operations.
QUOTED_NODES = 40

_AT_ZERO = {ca.OP_FABS: "abs", ca.OP_SIGN: "sign", ca.OP_NOT: "not"}
_AT_EQUALITY = {
    ca.OP_FMIN: "min",
    ca.OP_FMAX: "max",
    ca.OP_LT: "a comparison",
    ca.OP_LE: "a comparison",
    ca.OP_EQ: "a comparison",
    ca.OP_NE: "a comparison",
}


class Switch(NamedTuple):
    """An operation that is not smooth where `argument` is zero."""

    name: str
    argument: ca.SX


def nodes(expression: ca.SX) -> Iterator[ca.SX]:
    """Every operation in `expression`, once each."""
    seen = set()
    pending = list(expression.nonzeros())
    while pending:
        node = pending.pop()
        if not node.is_leaf() and node.element_hash() not in seen:
            seen.add(node.element_hash())
            yield node
            pending.extend(node.dep(i) for i in range(node.n_dep()))


def switches(expression: ca.SX, *, roots: bool = False) -> list[Switch]:
    """The kinks and jumps in `expression`; with `roots`, also its square roots and norms."""
    found = []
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
        elif roots and op in (ca.OP_SQRT, ca.OP_HYPOT):
            found.append(Switch("a root or norm", node))
    return found


def quoted(expression: ca.SX) -> str:
    """The formula in brackets for a message, or nothing where it is too long to help."""
    return f" `{expression}`" if ca.n_nodes(expression) <= QUOTED_NODES else ""
