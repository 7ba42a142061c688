"""Restate a problem file in ways that leave its answer alone.

    units     each state, each control, time and the cost are multiplied by a power of ten
    offsets   a constant is added to each state
    order     the states are shuffled

A variable x becomes unit * x + offset under its old name, so each x in an expression is replaced
by (x - offset) / unit. A solver that is free of units and origins finds the same cost again.
"""

import datetime
import json
import random
import re
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

VARIATIONS = ("units", "offsets", "order")
# Units are powers of ten up to this exponent, either way.
LARGEST_EXPONENT = 3
# Offsets are up to this many of the state's original units, either way.
LARGEST_OFFSET = 100
# A variable as an expression can hold it: inside initial, final or previous, delayed, or bare.
VARIABLE = re.compile(
    r"\b(?:initial|final|previous)\((?P<inner>\w+)\)"
    r"|\b(?P<delayed>\w+)\(t - (?P<delay>[^()]+)\)"
    r"|(?<![\w.])(?P<bare>[^\W\d]\w*)"
)


def write_variant(source: Path, target: Path, variations: Sequence[str], seed: int) -> float:
    """Write a random variant of the problem file, and return the factor on its cost."""
    document = tomllib.loads(source.read_text(encoding="utf-8"))
    generator = random.Random(f"{source.stem} {seed}")
    change = ChangeOfVariables(document, variations, generator)
    variant = change.apply(document)
    if "order" in variations:
        equations = list(variant["dynamics"].items())
        generator.shuffle(equations)
        variant["dynamics"] = dict(equations)
    for table in variant.get("tables", {}).values():
        if "file" in table:
            table["file"] = str(source.parent.resolve() / table["file"])
    lines = [f"{key} = {as_toml(value)}\n" for key, value in variant.items()]
    target.write_text("".join(lines), encoding="utf-8")
    return change.cost_unit


class ChangeOfVariables:
    """new = unit * old + offset for each state, control and time; and a unit for the cost."""

    def __init__(
        self, document: dict[str, Any], variations: Sequence[str], generator: random.Random
    ) -> None:
        def random_unit() -> float:
            exponent = generator.randint(-LARGEST_EXPONENT, LARGEST_EXPONENT)
            return 10.0**exponent if "units" in variations else 1.0

        self.controls = list(document["controls"])
        self.units = {name: random_unit() for name in [*document["dynamics"], *self.controls, "t"]}
        self.cost_unit = random_unit()
        self.offsets = dict.fromkeys(self.units, 0.0)
        if "offsets" in variations:
            for name in document["dynamics"]:
                offset = generator.randint(-LARGEST_OFFSET, LARGEST_OFFSET)
                self.offsets[name] = offset * self.units[name]

    def apply(self, document: dict[str, Any]) -> dict[str, Any]:
        """The problem file's tables, in the new variables."""
        new = dict(document)
        new["time"] = {key: self.time_entry(key, value) for key, value in document["time"].items()}
        new["controls"] = {
            name: self.control_entry(name, value) for name, value in document["controls"].items()
        }
        new["definitions"] = {
            name: self.expression(text) for name, text in document.get("definitions", {}).items()
        }
        new["dynamics"] = {
            name: self.expression(text, factor=self.units[name] / self.units["t"])
            for name, text in document["dynamics"].items()
        }
        new["cost"] = {
            key: self.cost_entry(key, value) for key, value in document.get("cost", {}).items()
        }
        new["constraints"] = {
            key: [self.expression(text) for text in texts]
            for key, texts in document.get("constraints", {}).items()
        }
        for table in ("initial", "final", "guess"):
            new[table] = self.values_by_name(document.get(table, {}))
        new["waypoints"] = [self.values_by_name(point) for point in document.get("waypoints", [])]
        return new

    def expression(self, text: Any, factor: float = 1.0) -> str:
        """An expression in the old variables, written in the new ones, times `factor`."""
        text = VARIABLE.sub(self.substitute, str(text))
        return text if factor == 1 else f"{factor!r} * ({text})"

    def substitute(self, match: re.Match[str]) -> str:
        text, name = match[0], match["inner"] or match["delayed"] or match["bare"]
        if match["delayed"] and name not in self.controls:
            return f"{name}({self.expression('t -')} {self.expression(match['delay'])})"
        if match["delayed"]:
            text = f"{name}(t - {self.value('t', match['delay'])})"
        if self.offsets.get(name, 0):
            text = f"({text} - {self.offsets[name]!r})"
        if self.units.get(name, 1) != 1:
            text = f"({text} / {self.units[name]!r})"
        return text

    def value(self, name: str, old: Any) -> Any:
        """A value of the variable `name`, or a list or table of its values, in its new unit."""
        if isinstance(old, list):
            return [self.value(name, item) for item in old]
        if isinstance(old, dict):
            return {key: self.value(name, item) for key, item in old.items()}
        if isinstance(old, str):
            return f"({self.expression(old, self.units[name])} + {self.offsets[name]!r})"
        return self.units[name] * old + self.offsets[name]

    def values_by_name(self, table: dict[str, Any]) -> dict[str, Any]:
        return {name: self.value(name, old) for name, old in table.items()}

    def time_entry(self, key: str, old: Any) -> Any:
        # The unit and the start place the dates of tables, which are still read at the old time.
        is_kept = key in ("intervals", "unit", "start") or old == "free"
        return old if is_kept else self.value("t", old)

    def control_entry(self, name: str, old: Any) -> Any:
        if isinstance(old, list):
            return self.value(name, old)
        return {key: self.value("t" if key == "period" else name, old[key]) for key in old}

    def cost_entry(self, key: str, old: Any) -> Any:
        if key == "maximize":
            return old
        per_time = self.units["t"] if key == "running" else 1.0
        return self.expression(old, factor=self.cost_unit / per_time)


def as_toml(value: Any) -> str:
    """A value as TOML on one line."""
    if isinstance(value, dict):
        entries = [f"{json.dumps(key)} = {as_toml(item)}" for key, item in value.items()]
        return "{ " + ", ".join(entries) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(as_toml(item) for item in value) + "]"
    if isinstance(value, datetime.date):
        return value.isoformat()
    return repr(value) if isinstance(value, float) else json.dumps(value)
