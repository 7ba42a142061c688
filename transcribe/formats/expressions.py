"""The expressions of a problem file. They are parsed into CasADi symbols, and never executed."""

import math
import operator
import re
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple, NoReturn

import casadi as ca

from .. import limits
from ..errors import InputError, suggest
from ..model import graph
from ..model.memory import History
from ..model.table import Table
from . import hints

# Added under the root of a norm, so that drag such as norm(vx, vy) * vx has its true derivative,
# zero, at rest. Far too small to change any other value, yet its power -3/2 is still finite.
NORM_FLOOR = 1e-200

_UNARY = (
    "sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh "
    "exp expm1 log log1p sqrt erf sign log10"
)
FUNCTIONS: dict[str, tuple[int | None, Callable[..., Any]]] = {
    **{name: (1, getattr(ca, name)) for name in _UNARY.split()},
    "abs": (1, ca.fabs),
    "atan2": (2, ca.atan2),
    "min": (2, ca.fmin),
    "max": (2, ca.fmax),
    "norm": (None, lambda *parts: ca.sqrt(ca.sumsqr(ca.vertcat(*parts)) + NORM_FLOOR)),
}
CONSTANTS = {"pi": math.pi, "inf": math.inf}
RELATIONS = ("==", "<=", ">=")
# Those that are 1 or 0 inside parentheses.
_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}

NAME = r"[^\W\d]\w*"
_TOKEN = re.compile(
    rf"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{NAME})"
    r"|(?P<sign>\*\*|[=<>]=|\S))"
)
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">="})


class Term(NamedTuple):
    """A parsed expression, with its size once definitions are written out."""

    value: ca.SX
    size: int = 1
    norm_of: tuple[ca.SX, ...] = ()  # The arguments, where the whole expression is a norm.


class Past(NamedTuple):
    """What `previous(u)` and `u(t - d)` need. Where they are not allowed, `refusal` says why."""

    t: ca.SX
    controls: tuple[str, ...]
    history: History
    refusal: str | None = None


class Scope(NamedTuple):
    """The names that an expression may use, and for some others the reason that it may not.

    `initial(x)` and `final(x)` are names here, written just so.
    """

    names: Mapping[str, Term]
    refused: Mapping[str, str]
    tables: Mapping[str, Table] = MappingProxyType({})
    past: Past | None = None


def expression(text: str, scope: Scope, place: str) -> Term:
    parser = _Parser(text, scope, place)
    result = parser.sum()
    parser.expect("")
    return result


def relations(text: str, scope: Scope, place: str) -> list[tuple[Term, str, Term]]:
    """The comparisons in `a <= b`, or in a chain such as `a <= b <= c`."""
    parser = _Parser(text, scope, place)
    found, left = [], parser.sum()
    while parser.token in RELATIONS:
        relation, right = parser.take(), parser.sum()
        found.append((left, relation, right))
        left = right
    if not found or parser.token in ("<", ">", "="):
        parser.fail("expected ==, <= or >= (the set must be closed)")
    parser.expect("")
    return found


class _Parser:
    """Recursive descent, with one method for each level of precedence."""

    def __init__(self, text: str, scope: Scope, place: str) -> None:
        self.text, self.scope, self.place = text.translate(_TYPOGRAPHY).rstrip(), scope, place
        self.end = self.depth = 0
        self.token = ""
        self.take()
        if len(text) > limits.EXPRESSION_CHARACTERS:
            self.fail(f"it is over the limit of {limits.EXPRESSION_CHARACTERS:,} characters")

    def take(self) -> str:
        taken, match = self.token, _TOKEN.match(self.text, self.end)
        self.kind = match.lastgroup if match else None
        self.token = match.group().strip() if match else ""
        self.end = match.end() if match else len(self.text)
        self.start = self.end - len(self.token)
        return taken

    def fail(self, why: str, at: int | None = None) -> NoReturn:
        at = self.start if at is None else at
        excerpt = self.text[max(at - 40, 0) : at + 40]
        raise InputError(f"{self.place}, column {at + 1} of {excerpt!r}: {why}")

    def expect(self, token: str) -> None:
        if self.token != token:
            hint = ". Write * for a product" if self.kind != "sign" or self.token == "(" else ""
            if self.token in _COMPARISONS:
                hint = ". A comparison is 1 or 0 inside parentheses of its own, as in (t > 1)"
            if not self.token:
                self.fail(f"expected '{token}', but the expression ends")
            self.fail(f"unexpected {self.token!r}{hint}")
        self.take()

    def combined(self, value: ca.SX, *parts: Term) -> Term:
        size = 1 + sum(part.size for part in parts)
        if size > limits.EXPRESSION_SIZE:
            self.fail(
                f"with its definitions written out it has over {limits.EXPRESSION_SIZE:,} "
                "operations, the limit"
            )
        involved = [value, *(part.value for part in parts)]
        if any(x.is_constant() and not math.isfinite(float(x)) for x in involved):
            self.fail(
                "this is NaN or infinite; look for a division by 0, or a root or log of a negative"
            )
        return Term(value, size)

    def sum(self) -> Term:
        left = self.product()
        while self.token in ("+", "-"):
            sign, right = self.take(), self.product()
            value = left.value + right.value if sign == "+" else left.value - right.value
            left = self.combined(value, left, right)
        return left

    def product(self) -> Term:
        left = self.signed()
        while self.token in ("*", "/"):
            sign, right = self.take(), self.signed()
            value = left.value * right.value if sign == "*" else left.value / right.value
            left = self.combined(value, left, right)
        return left

    def signed(self) -> Term:
        self.depth += 1
        if self.depth > limits.EXPRESSION_DEPTH:
            self.fail(f"it is nested over {limits.EXPRESSION_DEPTH} deep, the limit")
        if self.token in ("+", "-"):
            sign, inner = self.take(), self.signed()
            result = inner if sign == "+" else Term(-inner.value, inner.size + 1)
        else:
            result = self.power()
        self.depth -= 1
        return result

    def power(self) -> Term:
        base = self.atom()
        if self.token not in ("^", "**"):
            return base
        self.take()
        exponent = self.signed()
        return self.combined(base.value**exponent.value, base, exponent)

    def atom(self) -> Term:
        if self.kind == "number":
            return Term(ca.SX(float(self.take())))
        if self.kind == "name":
            at, name = self.start, self.take()
            return self.call(name, at) if self.token == "(" else self.lookup(name, at)
        if self.token != "(":
            self.fail(f"expected a number, a name or '(', got {self.token or 'the end'!r}")
        self.take()
        inner = self.comparison()
        self.expect(")")
        return inner

    def comparison(self) -> Term:
        """A sum, or 1 where a comparison or a chain of them holds and 0 elsewhere."""
        left = self.sum()
        holds = None
        while self.token in _COMPARISONS:
            compare, right = _COMPARISONS[self.take()], self.sum()
            link = self.combined(compare(left.value, right.value), left, right)
            holds = link if holds is None else self.combined(holds.value * link.value, holds, link)
            left = right
        if self.token in ("==", "="):
            self.fail("a comparison in parentheses takes <, <=, > or >=")
        return left if holds is None else holds

    def lookup(self, name: str, at: int) -> Term:
        if name in self.scope.names:
            return self.scope.names[name]
        if name in self.scope.tables:
            self.fail(f"'{name}' is a table; give it its argument, as in {name}(t)", at)
        if name in self.scope.refused:
            self.fail(f"'{name}' cannot be used here: {self.scope.refused[name]}", at)
        if name not in CONSTANTS:
            known = [*self.scope.names, "pi"]
            hint = hints.for_name(name, [*known, *self.scope.refused]) or suggest(name, known)
            self.fail(f"unknown name '{name}'. {hint}", at)
        return Term(ca.SX(CONSTANTS[name]))

    def call(self, name: str, at: int) -> Term:
        self.take()
        if name in ("initial", "final"):
            state = self.take()
            self.expect(")")
            return self.lookup(f"{name}({state})", at)
        if name in FUNCTIONS:
            return self.function(name, at)
        if name in self.scope.tables:
            return self.table(name, at)
        past = self.scope.past
        if past is not None and name in past.controls:
            return self.delayed(name, past, at)
        if past is None or name != "previous":
            self.fail(f"unknown function '{name}'. {self.function_hint(name)}", at)
        return self.previous(past, at)

    def function_hint(self, name: str) -> str:
        if name in self.scope.names:
            return "Write * for a product. Only a control can be delayed, as in u(t - 1)."
        return hints.for_function(name) or suggest(name, [*FUNCTIONS, *self.scope.tables])

    def arguments(self) -> list[Term]:
        arguments = [self.sum()]
        while self.token == ",":
            self.take()
            arguments.append(self.sum())
        self.expect(")")
        return arguments

    def function(self, name: str, at: int) -> Term:
        arguments = self.arguments()
        arity, function = FUNCTIONS[name]
        if arity not in (None, len(arguments)):
            self.fail(f"{name} takes {arity} argument(s), got {len(arguments)}", at)
        values = tuple(argument.value for argument in arguments)
        result = self.combined(function(*values), *arguments)
        return result._replace(norm_of=values) if name == "norm" else result

    def table(self, name: str, at: int) -> Term:
        arguments = self.arguments()
        try:
            value = self.scope.tables[name](*(argument.value for argument in arguments))
        except InputError as error:
            self.fail(str(error), at)
        return self.combined(value, *arguments)

    def previous(self, past: Past, at: int) -> Term:
        if past.refusal:
            self.fail(f"previous(...) cannot be used here: {past.refusal}", at)
        name = self.take()
        if name not in past.controls or self.token != ")":
            self.fail(f"previous takes the name of one control: {', '.join(past.controls):.80}", at)
        self.take()
        return Term(past.history.previous(past.controls.index(name)))

    def delayed(self, name: str, past: Past, at: int) -> Term:
        if past.refusal:
            self.fail(f"{name}(...) cannot be used here: {past.refusal}", at)
        instant = self.sum().value
        self.expect(")")
        if not graph.is_affine(instant, past.t) or not ca.gradient(instant, past.t).is_one():
            self.fail(
                f"a delayed control is {name}(t - d), for a constant d. Write * for a product", at
            )
        delay = -ca.substitute(instant, past.t, ca.SX(0))
        try:
            return Term(past.history.delayed(past.controls.index(name), delay))
        except InputError as error:
            self.fail(str(error), at)
