"""The TOML of a problem file: its tables and their keys, before any expression is read."""

import re
import tomllib
from typing import Any

from ..errors import InputError, suggest
from ..model.values import keyed
from . import hints
from .expressions import NAME

FORMAT = 1
# Each table with its keys, or None where the keys are the user's own names.
TABLES: dict[str, tuple[str, ...] | None] = {
    "parameters": None,
    "time": ("final", "period", "intervals", "times"),
    "controls": None,
    "tables": None,
    "definitions": None,
    "dynamics": None,
    "cost": ("running", "samples", "terminal", "maximize"),
    "initial": None,
    "final": None,
    "constraints": ("control", "boundary", "path", "samples"),
    "guess": None,
}
# The one heading that may be repeated, as [[waypoints]].
WAYPOINTS = "waypoints"
# What people would call a table of constraints along the path.
_PATH_TABLES = ("path", "path_constraints", "state_constraints")


def tables_in(text: str) -> dict[str, Any]:
    """Each of `TABLES`, empty where it is absent, and the list of waypoints."""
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
        lines = text.split("\n")
        shown = f": {lines[int(line[1]) - 1].strip()!r:.100}" if line else ""
        raise InputError(
            f'not valid TOML. {error}{shown}. An expression goes in straight quotes: x = "2 * v"'
        ) from None
    if (version := document.pop("format", FORMAT)) != FORMAT:
        raise InputError(f"format = {version!r} is unknown; this release reads format {FORMAT}")
    waypoints = document.pop(WAYPOINTS, [])
    if not isinstance(waypoints, list) or not all(isinstance(point, dict) for point in waypoints):
        raise InputError("each waypoint goes under its own heading [[waypoints]], in two brackets")
    for name, table in document.items():
        if name in _PATH_TABLES:
            raise InputError(f"unknown table [{name}]. {hints.ALONG_THE_PATH}")
        if name not in TABLES:
            raise InputError(f"unknown table [{name}]. {suggest(name, [*TABLES, WAYPOINTS])}")
        if not isinstance(table, dict):
            raise InputError(f"'{name}' must be a table, under the heading [{name}]")
        for key in table:
            if hint := hints.for_key(name, key):
                raise InputError(f"[{name}]: unknown key '{key}'. {hint}")
        keyed(table, TABLES[name] or tuple(table), f"[{name}]", "key")
    for name in ("time", "controls", "dynamics"):
        if not document.get(name):
            raise InputError(f"the table [{name}] is missing or empty")
    return {name: document.get(name, {}) for name in TABLES} | {WAYPOINTS: waypoints}
