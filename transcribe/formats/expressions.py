"""Parse the expressions of a problem file into CasADi symbols. No text is ever executed.

The parser is a recursive descent over this grammar, in which {x} is any number of x, and [x] at
most one:

    sum        = product {("+" | "-") product}
    product    = signed {("*" | "/") signed}
    signed     = ("+" | "-") signed | power
    power      = atom [("^" | "**") signed]
    atom       = number | name | name "(" sum {"," sum} ")" | "(" comparison ")"
    comparison = sum {("<" | "<=" | ">" | ">=") sum}

So -x^2 is -(x^2), and a^b^c is a^(b^c).
"""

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
from ..model.memory import ControlHistory
from ..model.table import Table
from . import hints

# Added under the root of a norm, so that drag such as norm(vx, vy) * vx has its true derivative,
# zero, at rest. Far too small to change any other value, yet its power -3/2 is still finite.
SQUARED_NORM_OFFSET = 1e-200

_UNARY_FUNCTIONS = (
    "sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh "
    "exp expm1 log log1p sqrt erf sign log10"
)
# Each function's number of arguments, or None for any number, and what computes it.
FUNCTIONS: dict[str, tuple[int | None, Callable[..., Any]]] = {
    **{name: (1, getattr(ca, name)) for name in _UNARY_FUNCTIONS.split()},
    "abs": (1, ca.fabs),
    "atan2": (2, ca.atan2),
    "min": (2, ca.fmin),
    "max": (2, ca.fmax),
    "norm": (None, lambda *entries: ca.sqrt(ca.sumsqr(ca.vertcat(*entries)) + SQUARED_NORM_OFFSET)),
}
CONSTANTS = {"pi": math.pi, "inf": math.inf}
# What may join the two sides of a constraint.
_RELATIONS = ("==", "<=", ">=")
# What may stand inside parentheses, to give 1 or 0.
_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}

# Letters of any alphabet, digits and _, with no digit first.
NAME_PATTERN = r"[^\W\d]\w*"
_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>{NAME_PATTERN})"
    r"|(?P<punctuation>\*\*|[=<>]=|\S))"
)
# Signs that come with a formula pasted from a typeset page.
_TYPESET_SIGNS = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">="})


class Term(NamedTuple):
    """A parsed expression.

    Attributes:
        value: the scalar CasADi expression.
        node_count: its operations and operands, once every definition in it is written out.
        norm_arguments: (a, b, ...) if the whole expression is norm(a, b, ...), and otherwise
            empty. A constraint is recognised as a ball by this.
    """

    value: ca.SX
    node_count: int = 1
    norm_arguments: tuple[ca.SX, ...] = ()


class PastControls(NamedTuple):
    """What the parser needs for `previous(u)` and `u(t - d)`.

    Attributes:
        t: the symbol of the time.
        names: the controls' names, in order.
        history: hands out a symbol for each earlier value of a control.
        refusal: why earlier values are not allowed here, or None if they are.
    """

    t: ca.SX
    names: tuple[str, ...]
    history: ControlHistory
    refusal: str | None = None


class Scope(NamedTuple):
    """What an expression may refer to, besides FUNCTIONS and CONSTANTS.

    Attributes:
        names: the value of each name. `initial(x)` and `final(x)` are names here, written just so.
        refused: for a name that is not in `names`, the reason to give if it is used.
        tables: the data tables, which are called like functions.
        past: None where `previous(u)` and `u(t - d)` are simply unknown functions.
    """

    names: Mapping[str, Term]
    refused: Mapping[str, str]
    tables: Mapping[str, Table] = MappingProxyType({})
    past: PastControls | None = None


def parse_expression(text: str, scope: Scope, place: str) -> Term:
    """Parse the whole of `text` as one expression. An error starts with `place` and the column."""
    parser = _Parser(text, scope, place)
    result = parser.parse_sum()
    parser.expect("")
    return result


def parse_relations(text: str, scope: Scope, place: str) -> list[tuple[Term, str, Term]]:
    """Parse a constraint `a <= b`, or a chain such as `a <= b <= c`.

    Returns (left side, relation, right side) for each relation, which is "==", "<=" or ">=".
    """
    parser = _Parser(text, scope, place)
    links = []
    left = parser.parse_sum()
    while parser.token in _RELATIONS:
        relation = parser.take()
        right = parser.parse_sum()
        links.append((left, relation, right))
        left = right
    if not links or parser.token in ("<", ">", "="):
        parser.fail("expected ==, <= or >= (the set must be closed)")
    parser.expect("")
    return links


class _Parser:
    """A recursive-descent parser of one text, with a method for each rule of the grammar.

    Each `parse_` method consumes the tokens of its rule. An argument `name_start` is the index in
    the text of a name that was already consumed, at which errors about that name point.

    Attributes:
        token: the next token, not yet consumed, or "" at the end of the text.
        kind: "number", "name" or "punctuation" for that token, or None at the end.
        start, end: the indices in `text` between which that token lies.
        depth: how many brackets, signs and powers are open.
    """

    def __init__(self, text: str, scope: Scope, place: str) -> None:
        """Move to the first token, and refuse a text that is too long."""
        self.text = text.translate(_TYPESET_SIGNS).rstrip()
        self.scope = scope
        self.place = place
        self.depth = 0
        self.end = 0
        self.token = ""
        self.take()
        if len(text) > limits.MAX_EXPRESSION_CHARACTERS:
            self.fail(f"it is over the limit of {limits.MAX_EXPRESSION_CHARACTERS:,} characters")

    def take(self) -> str:
        """Consume the next token and return it."""
        taken = self.token
        match = _TOKEN.match(self.text, self.end)
        self.kind = match.lastgroup if match else None
        self.token = match.group().strip() if match else ""
        self.end = match.end() if match else len(self.text)
        self.start = self.end - len(self.token)
        return taken

    def expect(self, token: str) -> None:
        """Consume `token`, or fail if something else comes next. "" is the end of the text."""
        if self.token == token:
            self.take()
            return
        if not self.token:
            self.fail(f"expected '{token}', but the expression ends")
        hint = ""
        if self.token in _COMPARISONS:
            hint = ". A comparison is 1 or 0 inside parentheses of its own, as in (t > 1)"
        elif self.kind != "punctuation" or self.token == "(":
            hint = ". Write * for a product"
        self.fail(f"unexpected {self.token!r}{hint}")

    def fail(self, reason: str, index: int | None = None) -> NoReturn:
        """Raise an InputError that points at `index` in the text, by default at the next token."""
        index = self.start if index is None else index
        excerpt = self.text[max(index - 40, 0) : index + 40]
        raise InputError(f"{self.place}, column {index + 1} of {excerpt!r}: {reason}")

    def make_term(self, value: ca.SX, *operands: Term) -> Term:
        """Return the term for `value`, the result of one operation on `operands`.

        Fails if it is too large, or if it or an operand is a constant that is not finite.
        """
        node_count = 1 + sum(operand.node_count for operand in operands)
        if node_count > limits.MAX_EXPRESSION_OPERATIONS:
            self.fail(
                f"with its definitions written out it has over "
                f"{limits.MAX_EXPRESSION_OPERATIONS:,} "
                "operations, the limit"
            )
        involved = [value, *(operand.value for operand in operands)]
        if any(x.is_constant() and not math.isfinite(float(x)) for x in involved):
            self.fail(
                "this is NaN or infinite; look for a division by 0, or a root or log of a negative"
            )
        return Term(value, node_count)

    def parse_sum(self) -> Term:
        """Parse products joined by + and -, from left to right."""
        left = self.parse_product()
        while self.token in ("+", "-"):
            sign = self.take()
            right = self.parse_product()
            value = left.value + right.value if sign == "+" else left.value - right.value
            left = self.make_term(value, left, right)
        return left

    def parse_product(self) -> Term:
        """Parse factors joined by * and /, from left to right."""
        left = self.parse_signed()
        while self.token in ("*", "/"):
            sign = self.take()
            right = self.parse_signed()
            value = left.value * right.value if sign == "*" else left.value / right.value
            left = self.make_term(value, left, right)
        return left

    def parse_signed(self) -> Term:
        """Parse a power with any number of signs before it.

        Every recursion of the parser passes through here, so this is where depth is limited.
        """
        self.depth += 1
        if self.depth > limits.MAX_EXPRESSION_DEPTH:
            self.fail(f"it is nested over {limits.MAX_EXPRESSION_DEPTH} deep, the limit")
        if self.token in ("+", "-"):
            sign = self.take()
            inner = self.parse_signed()
            # Not `make_term`, which would refuse the bound -inf.
            result = inner if sign == "+" else Term(-inner.value, inner.node_count + 1)
        else:
            result = self.parse_power()
        self.depth -= 1
        return result

    def parse_power(self) -> Term:
        """Parse an atom, and its exponent if ^ or ** follows."""
        base = self.parse_atom()
        if self.token not in ("^", "**"):
            return base
        self.take()
        exponent = self.parse_signed()
        return self.make_term(base.value**exponent.value, base, exponent)

    def parse_atom(self) -> Term:
        """Parse a number, a name, a call, or whatever stands in a pair of parentheses."""
        if self.kind == "number":
            return Term(ca.SX(float(self.take())))
        if self.kind == "name":
            name_start = self.start
            name = self.take()
            if self.token == "(":
                return self.parse_call(name, name_start)
            return self.look_up(name, name_start)
        if self.token != "(":
            self.fail(f"expected a number, a name or '(', got {self.token or 'the end'!r}")
        self.take()
        inner = self.parse_comparison()
        self.expect(")")
        return inner

    def parse_comparison(self) -> Term:
        """Parse a sum, or a chain of comparisons, which is 1 where all hold and 0 elsewhere."""
        left = self.parse_sum()
        indicator = None
        while self.token in _COMPARISONS:
            compare = _COMPARISONS[self.take()]
            right = self.parse_sum()
            link = self.make_term(compare(left.value, right.value), left, right)
            if indicator is None:
                indicator = link
            else:
                indicator = self.make_term(indicator.value * link.value, indicator, link)
            left = right
        if self.token in ("==", "="):
            self.fail("a comparison in parentheses takes <, <=, > or >=")
        return left if indicator is None else indicator

    def look_up(self, name: str, name_start: int) -> Term:
        """Return the value of a name in the scope or of a constant, or fail with advice."""
        if name in self.scope.names:
            return self.scope.names[name]
        if name in self.scope.tables:
            self.fail(f"'{name}' is a table; give it its argument, as in {name}(t)", name_start)
        if name in self.scope.refused:
            self.fail(f"'{name}' cannot be used here: {self.scope.refused[name]}", name_start)
        if name not in CONSTANTS:
            known = [*self.scope.names, "pi"]
            hint = hints.find_name_hint(name, [*known, *self.scope.refused]) or suggest(name, known)
            self.fail(f"unknown name '{name}'. {hint}", name_start)
        return Term(ca.SX(CONSTANTS[name]))

    def parse_call(self, name: str, name_start: int) -> Term:
        """Parse the parentheses after `name`, and return the value of the call.

        It is `initial(x)` or `final(x)`, a function, a data table, `u(t - d)` or `previous(u)`.
        """
        self.take()
        if name in ("initial", "final"):
            state = self.take()
            self.expect(")")
            return self.look_up(f"{name}({state})", name_start)
        if name in FUNCTIONS:
            return self.parse_function_call(name, name_start)
        if name in self.scope.tables:
            return self.parse_table_call(name, name_start)
        past = self.scope.past
        if past is not None and name in past.names:
            return self.parse_delayed_control(name, past, name_start)
        if past is None or name != "previous":
            self.fail(f"unknown function '{name}'. {self.advise_on_function(name)}", name_start)
        return self.parse_previous_control(past, name_start)

    def advise_on_function(self, name: str) -> str:
        """Return advice for a user who called `name`, which is not a function."""
        if name in self.scope.names:
            return "Write * for a product. Only a control can be delayed, as in u(t - 1)."
        return hints.find_function_hint(name) or suggest(name, [*FUNCTIONS, *self.scope.tables])

    def parse_arguments(self) -> list[Term]:
        """Parse one or more sums between commas, and the closing parenthesis."""
        arguments = [self.parse_sum()]
        while self.token == ",":
            self.take()
            arguments.append(self.parse_sum())
        self.expect(")")
        return arguments

    def parse_function_call(self, name: str, name_start: int) -> Term:
        """Parse what follows "name(", for one of FUNCTIONS, and apply the function."""
        arguments = self.parse_arguments()
        arity, function = FUNCTIONS[name]
        if arity not in (None, len(arguments)):
            self.fail(f"{name} takes {arity} argument(s), got {len(arguments)}", name_start)
        values = tuple(argument.value for argument in arguments)
        result = self.make_term(function(*values), *arguments)
        return result._replace(norm_arguments=values) if name == "norm" else result

    def parse_table_call(self, name: str, name_start: int) -> Term:
        """Parse what follows "name(", for a data table, and return the table's value there."""
        arguments = self.parse_arguments()
        try:
            value = self.scope.tables[name](*(argument.value for argument in arguments))
        except InputError as error:
            self.fail(str(error), name_start)
        return self.make_term(value, *arguments)

    def parse_previous_control(self, past: PastControls, name_start: int) -> Term:
        """Parse what follows "previous(", and return that control on the interval before."""
        if past.refusal:
            self.fail(f"previous(...) cannot be used here: {past.refusal}", name_start)
        name = self.take()
        if name not in past.names or self.token != ")":
            controls = ", ".join(past.names)
            self.fail(f"previous takes the name of one control: {controls:.80}", name_start)
        self.take()
        return Term(past.history.previous(past.names.index(name)))

    def parse_delayed_control(self, name: str, past: PastControls, name_start: int) -> Term:
        """Parse what follows "name(", for a control, and return the control delayed by d.

        The argument must equal t - d, for a d that depends on nothing but the parameters.
        """
        if past.refusal:
            self.fail(f"{name}(...) cannot be used here: {past.refusal}", name_start)
        argument = self.parse_sum().value
        self.expect(")")
        if not graph.is_affine(argument, past.t) or not ca.gradient(argument, past.t).is_one():
            self.fail(
                f"a delayed control is {name}(t - d), for a constant d. Write * for a product",
                name_start,
            )
        delay = -ca.substitute(argument, past.t, ca.SX(0))
        try:
            return Term(past.history.delayed(past.names.index(name), delay))
        except InputError as error:
            self.fail(str(error), name_start)
