"""Public names that are imported on first use."""

import importlib
from collections.abc import Callable
from typing import Any


def exports(
    package: str, homes: dict[str, str]
) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """A package's `__getattr__` and `__dir__`, from the names (space-separated) in each module.

    The command starts sooner for it, and importing the checker does not import the direct method.
    """
    modules = {name: module for module, names in homes.items() for name in names.split()}

    def lookup(name: str) -> Any:
        if name not in modules:
            raise AttributeError(f"module '{package}' has no attribute '{name}'")
        return getattr(importlib.import_module(modules[name], package), name)

    return lookup, lambda: sorted(modules)
