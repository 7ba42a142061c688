"""The problem's parameters, as a user's Python function gets them in its last argument."""

import copy
import inspect
from collections.abc import Callable, Mapping
from typing import Any

from ..errors import InputError, suggest

# An argument with one of these names, whose default is None, stands for the parameters.
USUAL_NAMES = ("p", "params", "parameters")


class Parameters(dict[str, Any]):
    """The parameters by name: `p["M"]` or `p.M`."""

    def __missing__(self, name: str) -> Any:
        raise InputError(f"unknown parameter '{name}'. {suggest(name, list(self))}")

    def __getattribute__(self, name: str) -> Any:
        """A parameter may be called `pop` or `values`. It then hides the dict's own method."""
        return self[name] if name in self else super().__getattribute__(name)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]


def find_defaults(
    function: Callable[..., Any], position: int, parameters: Mapping[str, float]
) -> Any:
    """Return the default of the argument at `position`, if that argument is for the `parameters`.

    It is if its default is a mapping or an object with one of their names, as in `p=DEFAULTS`. For
    `p=None` the result is an empty mapping. Any other default, as in `k=k`, is the function's own,
    and the result is None.
    """
    try:
        argument = list(inspect.signature(function).parameters.values())[position]
    except (ValueError, IndexError):  # A built-in shows no signature.
        return None
    default = argument.default
    if argument.kind is argument.KEYWORD_ONLY:
        return None
    if default is None:
        return {} if parameters and argument.name in USUAL_NAMES else None
    return default if any(name in parameters for name in _field_names(default)) else None


def override_defaults(defaults: Any, values: Mapping[str, Any]) -> Any:
    """Return a copy of the `defaults` that `find_defaults` gave, with the problem's `values`."""
    if isinstance(defaults, Mapping):
        return Parameters({**defaults, **values})
    shared = {name: values[name] for name in _field_names(defaults) if name in values}
    if isinstance(defaults, tuple):
        return defaults._replace(**shared)  # type: ignore[attr-defined]  # A named tuple.
    changed = copy.copy(defaults)
    vars(changed).update(shared)  # This also sets the fields of a frozen dataclass.
    return changed


def _field_names(default: Any) -> list[str]:
    """Return the keys of a mapping, or the fields of a named tuple or an object that holds data."""
    if isinstance(default, Mapping):
        return list(default)
    if callable(default) or inspect.ismodule(default):
        return []
    return list(getattr(default, "_fields", None) or getattr(default, "__dict__", ()))
