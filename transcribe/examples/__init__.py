"""The problem files that ship with the package."""

from pathlib import Path

from ..errors import InputError, suggest

_FOLDER = Path(__file__).parent


def names() -> list[str]:
    return sorted(file.stem for file in _FOLDER.glob("*.toml"))


def path(name: str) -> Path:
    if name not in names():
        raise InputError(f"there is no example '{name}'. {suggest(name, names())}")
    return _FOLDER / f"{name}.toml"
