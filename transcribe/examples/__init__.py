"""The problem files that ship with the package."""

import itertools
from pathlib import Path

from ..errors import InputError, suggest

_FOLDER = Path(__file__).parent


def names() -> list[str]:
    return sorted(file.stem for file in _FOLDER.glob("*.toml"))


def path(name: str) -> Path:
    if name not in names():
        raise InputError(f"there is no example '{name}'. {suggest(name, names())}")
    return _FOLDER / f"{name}.toml"


def text(name: str) -> str:
    return path(name).read_text(encoding="utf-8")


def summary(name: str) -> str:
    """The comment with which the file starts."""
    comment = itertools.takewhile(lambda line: line.startswith("#"), text(name).splitlines())
    return " ".join(line.lstrip("# ") for line in comment)
