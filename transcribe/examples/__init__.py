"""The problem files that ship with the package. An example's name is its file's, less `.toml`."""

import itertools
from pathlib import Path

from ..errors import InputError, suggest

_FOLDER = Path(__file__).parent


def names() -> list[str]:
    """Return the names of all the examples, in alphabetical order."""
    return sorted(file.stem for file in _FOLDER.glob("*.toml"))


def path(name: str) -> Path:
    """Return the path of an example's problem file. An unknown name is an `InputError`."""
    if name not in names():
        raise InputError(f"there is no example '{name}'. {suggest(name, names())}")
    return _FOLDER / f"{name}.toml"


def text(name: str) -> str:
    """Return the contents of an example's problem file."""
    return path(name).read_text(encoding="utf-8")


def summary(name: str) -> str:
    """Return the comment with which an example's file starts, joined into one line."""
    comment = itertools.takewhile(lambda line: line.startswith("#"), text(name).splitlines())
    return " ".join(line.lstrip("# ") for line in comment)
