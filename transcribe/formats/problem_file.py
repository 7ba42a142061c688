"""Read a problem from TOML."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import casadi as ca

from .. import examples, limits
from ..errors import InputError, suggest
from ..model.grid import FreeTime
from ..model.problem import PATH_CONSTRAINTS, Problem
from ..model.sets import Box, Intersection
from ..model.tracing import Formula, Traced
from ..model.values import keyed, number
from . import constraints, hints
from .expressions import CONSTANTS, NAME, Scope, Term, expression
from .files import NOT_UTF8, UNDECODED, read_text

FORMAT = 1
# Each table with its keys, or None where the keys are the user's own names.
TABLES: dict[str, tuple[str, ...] | None] = {
    "parameters": None,
    "time": ("final", "period", "intervals", "times"),
    "controls": None,
    "definitions": None,
    "dynamics": None,
    "cost": ("running", "terminal", "maximize"),
    "initial": None,
    "final": None,
    "constraints": ("control", "boundary"),
    "guess": None,
}
# What people would call constraints along the path: as a table, and as a key of [constraints].
_PATH_TABLES = ("path", "path_constraints", "state_constraints")
_PATH_KEYS = (*_PATH_TABLES, "state", "states")


def load_problem(source: str | os.PathLike[str]) -> Problem:
    """Read a problem file, or, where no such file exists, the shipped example of that name."""
    path = Path(source)
    if not os.path.isfile(path) and path.name == str(source):  # noqa: PTH113 (no error on long names)
        if (name := path.name.removesuffix(".toml")) in examples.names():
            path = examples.path(name)
        elif not path.suffix:
            raise InputError(
                f"{source}: no such file or example. {suggest(name, examples.names())}"
            )
    text = read_text(path, limits.PROBLEM_FILE_BYTES)
    try:
        return _Reader(_tables(text)).problem(path.stem)
    except InputError as error:
        cause = f". The cause: {NOT_UTF8}" if UNDECODED in str(error) else ""
        raise InputError(f"{source}: {error}{cause}") from None


def _tables(text: str) -> dict[str, dict[str, Any]]:
    # TOML wants quotes around a key that is not ASCII, but a Greek letter is an ordinary name here.
    text = re.sub(
        rf"(?m)^([ \t]*)({NAME})(?=[ \t]*=)",
        lambda key: key[0] if key[2].isascii() else f'{key[1]}"{key[2]}"',
        text.replace("\N{NO-BREAK SPACE}", " "),
    )
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        line = re.search(r"at line (\d+)", str(error))
        shown = f": {text.split(chr(10))[int(line[1]) - 1].strip()!r:.100}" if line else ""
        raise InputError(
            f'not valid TOML. {error}{shown}. An expression goes in straight quotes: x = "2 * v"'
        ) from None
    if (version := document.pop("format", FORMAT)) != FORMAT:
        raise InputError(f"format = {version!r} is unknown; this release reads format {FORMAT}")
    for name, table in document.items():
        if name in _PATH_TABLES:
            raise InputError(f"[{name}]: {PATH_CONSTRAINTS}")
        if name not in TABLES:
            raise InputError(f"unknown table [{name}]. {suggest(name, TABLES)}")
        if not isinstance(table, dict):
            raise InputError(f"'{name}' must be a table, under the heading [{name}]")
        if name == "constraints" and (path := set(table) & set(_PATH_KEYS)):
            raise InputError(f"[constraints] {path.pop()}: {PATH_CONSTRAINTS}")
        for key in table:
            if hint := hints.for_key(name, key):
                raise InputError(f"[{name}]: unknown key '{key}'. {hint}")
        keyed(table, TABLES[name] or tuple(table), f"[{name}]", "key")
    for name in ("time", "controls", "dynamics"):
        if not document.get(name):
            raise InputError(f"the table [{name}] is missing or empty")
    return {name: document.get(name, {}) for name in TABLES}


class _Reader:
    """Holds the symbols that the tables of one file share."""

    def __init__(self, tables: dict[str, dict[str, Any]]) -> None:
        self.tables = tables
        self._check_names()
        self.t = ca.SX.sym("t")
        self.q, self.u, self.p = (
            ca.SX.sym(table, len(tables[table])) for table in ("dynamics", "controls", "parameters")
        )
        self.names = {"t": Term(self.t)}
        for table, symbols in (("dynamics", self.q), ("controls", self.u), ("parameters", self.p)):
            self.names |= dict(zip(tables[table], map(Term, symbols.nonzeros())))
        # Without a derivative, a name in [initial] or [final] is a state that [dynamics] forgot.
        self.refused = dict.fromkeys(tables["definitions"], "it is defined further down") | {
            name: f'it has no derivative; add {name} = "..." to [dynamics]'
            for name in [*tables["initial"], *tables["final"]]
        }
        for name, value in tables["definitions"].items():
            self.names[name] = _term(
                value, Scope(self.names, self.refused), f"[definitions] {name}"
            )
        self.constants = self._scope("this value may use only parameters")

    def _check_names(self) -> None:
        owner = dict.fromkeys(["t", *CONSTANTS], "the language")
        if len(self.tables["controls"]) + len(self.tables["dynamics"]) > limits.VARIABLES:
            raise InputError(
                f"there are more than {limits.VARIABLES} states and controls, the limit"
            )
        if len(self.tables["parameters"]) + len(self.tables["definitions"]) > limits.NAMES:
            raise InputError(
                f"there are more than {limits.NAMES:,} parameters and definitions, the limit"
            )
        for table in ("parameters", "controls", "dynamics", "definitions"):
            for name in self.tables[table]:
                if not re.fullmatch(NAME, name):
                    raise InputError(
                        f"[{table}] {name!r:.60}: a name has letters, digits and _, "
                        "and no digit first"
                    )
                if name in owner:
                    raise InputError(
                        f"[{table}] {name}: the name is taken by {owner[name]}; rename it"
                    )
                owner[name] = f"[{table}]"

    def _scope(self, reason: str, *allowed: ca.SX) -> Scope:
        """The names that depend on nothing but the parameters and the `allowed` symbols."""
        others = [x for x in (self.t, self.q, self.u) if not any(x is y for y in allowed)]
        every = ca.vertcat(*(term.value for term in self.names.values()))
        barred = ca.which_depends(every, ca.vertcat(*others), 1, True)
        refused = {name: reason for name, bar in zip(self.names, barred) if bar}
        names = {name: term for name, term in self.names.items() if name not in refused}
        return Scope(names, self.refused | refused)

    def problem(self, name: str) -> Problem:
        tables, t, q, u = self.tables, self.t, self.q, self.u
        cost, everything = tables["cost"], Scope(self.names, self.refused)
        at_end = self._scope("a terminal cost may use only t, states and parameters", t, q)
        in_time = self._scope("a guess may use only t and parameters", t)
        slopes = [
            _term(v, everything, f"[dynamics] {k}").value for k, v in tables["dynamics"].items()
        ]
        running = _term(cost.get("running", 0), everything, "[cost] running").value
        terminal = _term(cost.get("terminal", 0), at_end, "[cost] terminal").value
        values = self._time() | self._ends() | {"control_set": self._control_set()}
        return Problem(
            name=name,
            states=list(tables["dynamics"]),
            controls=list(tables["controls"]),
            parameters=self._parameters(),
            dynamics=self._traced([t, q, u], ca.vertcat(*slopes)),
            running_cost=self._traced([t, q, u], running),
            terminal_cost=self._traced([t, q], terminal),
            maximize=cost.get("maximize", False),
            guess={
                key: self._traced([t], _term(value, in_time, f"[guess] {key}").value)
                for key, value in tables["guess"].items()
            },
            **{key: Formula.of(value, self.p) for key, value in values.items()},  # type: ignore[arg-type]
            **self._boundary(),
        )

    def _traced(self, inputs: list[ca.SX], output: ca.SX) -> Traced:
        return Traced(ca.Function("stated", [*inputs, self.p], [ca.densify(output)]))

    def _parameters(self) -> dict[str, float]:
        refused = dict.fromkeys(
            self.names, "a parameter is a number; put a formula in [definitions]"
        )
        return {
            name: float(_term(value, Scope({}, refused), f"[parameters] {name}").value)
            for name, value in self.tables["parameters"].items()
        }

    def _value(self, value: Any, place: str) -> Any:
        """A number, an expression in the parameters, or a list of them."""
        if isinstance(value, list):
            return [self._scalar(item, place) for item in value]
        return self._scalar(value, place)

    def _scalar(self, value: Any, place: str) -> Any:
        term = _term(value, self.constants, place).value
        return float(term) if term.is_constant() else term

    def _time(self) -> dict[str, Any]:
        time = dict(self.tables["time"])
        final = time.pop("final", None)
        values = {key: self._value(value, f"[time] {key}") for key, value in time.items()}
        if isinstance(final, dict):
            keyed(final, ("min", "max", "guess"), "[time] final", "key")
            bounds = {
                key: self._scalar(value, f"[time] final.{key}") for key, value in final.items()
            }
            values["final_time"] = FreeTime(**bounds)
        elif final is not None:
            values["final_time"] = self._scalar(final, "[time] final")
        return values

    def _ends(self) -> dict[str, Any]:
        states = list(self.tables["dynamics"])
        for end in ("initial", "final"):
            for name in self.tables[end].keys() - states:
                raise InputError(
                    f"[{end}] {name}: no state has this name. {suggest(name, states)} "
                    "A state needs its derivative in [dynamics]"
                )
        return {
            end: {
                key: self._value(value, f"[{end}] {key}") for key, value in self.tables[end].items()
            }
            for end in ("initial", "final")
        }

    def _control_set(self) -> Any:
        sides = []
        for name, bounds in self.tables["controls"].items():
            if not isinstance(bounds, list) or len(bounds) != 2:
                raise InputError(
                    f"[controls] {name}: expected [lower, upper], such as [-1, 1] or [-inf, inf], "
                    f"got {bounds!r:.60}. Theorem 1 needs a convex set, which a list of values "
                    "is not"
                )
            sides.append(self._value(bounds, f"[controls] {name}"))
        scope = self._scope(
            f"a control set cannot depend on time or the state; {PATH_CONSTRAINTS}", self.u
        )
        more = constraints.control_sets(
            self.tables["constraints"].get("control", []), scope, self.u
        )
        box = Box(*zip(*sides))
        return Intersection((box, *more)) if more else box

    def _boundary(self) -> dict[str, Any]:
        if not (texts := self.tables["constraints"].get("boundary")):
            return {}
        q0, qf = (ca.SX.sym(end, self.q.numel()) for end in ("q0", "qf"))
        scope = self._scope(f"write initial(x) or final(x) for a state x; {PATH_CONSTRAINTS}")
        ends = {
            f"{end}({state})": Term(symbol)
            for end, symbols in (("initial", q0), ("final", qf))
            for state, symbol in zip(self.tables["dynamics"], symbols.nonzeros())
        }
        g, target, names = constraints.boundary_condition(
            texts, Scope({**scope.names, **ends}, scope.refused), ca.vertcat(q0, qf)
        )
        return {
            "boundary": self._traced([q0, qf], g),
            "boundary_set": Formula.of(target, self.p),
            "boundary_names": names,
        }


def _term(value: Any, scope: Scope, place: str) -> Term:
    if isinstance(value, str):
        return expression(value, scope, place)
    if isinstance(value, list | Mapping):
        raise InputError(
            f"{place}: expected a number or an expression in quotes, got {value!r:.60}"
        )
    return Term(ca.SX(number(value, place, infinite=True)))
