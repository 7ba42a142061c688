"""Public names that are imported on first use.

The command starts sooner for it, and importing the checker does not import the direct method.
"""

import importlib
from collections.abc import Callable
from typing import Any


def make_lazy_exports(
    package: str, names_by_module: dict[str, str]
) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """Return the module-level `__getattr__` and `__dir__` of a package with lazy public names.

    `names_by_module` maps a module, relative to `package`, to its public names, separated by
    spaces: {".solver.solve": "Solver solve"}.
    """
    module_of = {
        name: module for module, names in names_by_module.items() for name in names.split()
    }

    def import_name(name: str) -> Any:
        """Import the module that defines a public name, and return what the name stands for."""
        if name not in module_of:
            raise AttributeError(f"module '{package}' has no attribute '{name}'")
        return getattr(importlib.import_module(module_of[name], package), name)

    return import_name, lambda: sorted(module_of)
