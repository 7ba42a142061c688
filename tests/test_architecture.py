"""The layers. A cross-check is worth something only while neither method can hide in the other."""

import ast
import functools
import importlib.util
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import pmp_check
import transcribe

ROOT = Path(transcribe.__file__).parent.parent
# What each layer stands on. It may import those layers, and whatever they may import.
LAYERS = {
    "transcribe.lazy": [],
    "transcribe.limits": [],
    "transcribe.errors": [],
    "transcribe.numerics": [],
    "transcribe.clock": ["transcribe.errors"],
    "transcribe.log": ["transcribe.clock"],
    "transcribe.examples": ["transcribe.errors"],
    "transcribe.batched": ["transcribe.numerics", "transcribe.log"],
    "transcribe.linalg": ["transcribe.numerics", "transcribe.clock"],
    "transcribe.model": ["transcribe.batched", "transcribe.linalg", "transcribe.limits"],
    "transcribe.parallel": ["transcribe.model"],
    "transcribe.integration": ["transcribe.model"],
    "transcribe.staged": ["transcribe.integration"],
    "transcribe.solution": ["transcribe.staged"],
    "transcribe.refinement": ["transcribe.solution"],
    "transcribe.formats": ["transcribe.solution", "transcribe.examples"],
    "transcribe.solver": ["transcribe.formats", "transcribe.refinement", "transcribe.parallel"],
    "transcribe.control": ["transcribe.integration"],
    "transcribe": ["transcribe.solver", "transcribe.control", "transcribe.lazy"],
    "pmp_check.text_layout": [],
    "pmp_check.names": ["transcribe.solution"],
    "pmp_check.report": ["pmp_check.text_layout", "transcribe.solution"],
    "pmp_check.certify": ["pmp_check.report"],
    "pmp_check.shooting": ["pmp_check.certify", "transcribe.refinement"],
    "pmp_check.propose": ["pmp_check.shooting"],
    "pmp_check.decision": ["pmp_check.propose"],
    "pmp_check.diagnosis": ["pmp_check.decision"],
    "pmp_check.verification": ["pmp_check.diagnosis", "pmp_check.names", "transcribe.formats"],
    "pmp_check.studies": ["pmp_check.verification", "transcribe"],
    "pmp_check.plots": ["pmp_check.studies"],
    "pmp_check": ["pmp_check.plots"],
    "pmp_check.cli": ["pmp_check"],
    "pmp_check.__main__": ["pmp_check.cli"],
}
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for package in ("transcribe", "pmp_check")
    for path in (ROOT / package).rglob("*.py")
}


def layer_of(module):
    return ".".join(module.split(".")[:2])


def beneath(layer):
    return {layer}.union(*map(beneath, LAYERS[layer]))


@functools.cache
def imported(module):
    """The project's modules that it imports anywhere, also in a function or only for types."""
    path, names = MODULES[module], set()
    package = ".".join(path.relative_to(ROOT).parent.parts)
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            names.update(alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            source = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            parts = (f"{source}.{alias.name}" for alias in node.names)
            names.update(part if part in MODULES else source for part in parts)
    return names & MODULES.keys()


def test_every_module_has_its_layer():
    assert set(map(layer_of, MODULES)) == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_what_is_beneath_it(layer):
    allowed = beneath(layer)
    upward = [
        f"{module} imports {other}"
        for module in MODULES
        if layer_of(module) == layer
        for other in imported(module)
        if layer_of(other) not in allowed
    ]
    assert upward == []


def test_the_layers_keep_the_methods_apart():
    assert "transcribe.solver" not in beneath("pmp_check.verification")
    assert not {"pmp_check.shooting", "pmp_check.propose"} & beneath("pmp_check.certify")
    # Shooting states Theorem 1 for itself. Of the checker, it takes only the scales of a seed.
    shooting = [name for name in MODULES if layer_of(name) == "pmp_check.shooting"]
    borrowed = {other for name in shooting for other in imported(name) if ".certify" in other}
    assert borrowed == {"pmp_check.certify.sizes"}
    assert not [layer for layer in beneath("transcribe") if layer.startswith("pmp_check")]


def test_the_core_that_certifies_imports_nothing_that_solves_or_searches():
    reached = {name for name in MODULES if layer_of(name) == "pmp_check.certify"}
    while more := {other for name in reached for other in imported(name)} - reached:
        reached |= more
    searches = {
        "transcribe.linalg.qp",
        "transcribe.staged.exchange",
        "transcribe.staged.narrow_maxima",
    }
    assert searches <= MODULES.keys() and not searches & reached
    forbidden = {
        "transcribe.solver",
        "transcribe.refinement",
        "pmp_check.shooting",
        "pmp_check.propose",
    }
    assert not forbidden & set(map(layer_of, reached))


def test_the_solver_shares_nothing_with_the_look_at_the_path():
    look = {"pmp_check.certify.path", "pmp_check.certify.intervals"}
    solvers = [name for name in MODULES if name.startswith(("transcribe", "pmp_check.shooting"))]
    assert look <= MODULES.keys() and not [name for name in solvers if imported(name) & look]


def test_there_is_no_import_circle():
    # A circle raises `CycleError`, which lists its modules.
    order = list(TopologicalSorter({name: imported(name) for name in MODULES}).static_order())
    assert order.index("transcribe.numerics") < order.index("transcribe.model.problem")


def test_checking_and_shooting_never_load_the_direct_method():
    program = """
import sys, pmp_check, transcribe
problem = transcribe.load_problem("rendezvous")
assert pmp_check.verify(problem, pmp_check.shoot(problem)).passed
assert not [name for name in sys.modules if name.startswith(("transcribe.solver", "matplotlib"))]
"""
    assert subprocess.run([sys.executable, "-W", "error", "-c", program]).returncode == 0


@pytest.mark.parametrize("package", [transcribe, pmp_check])
def test_public_names_exist_and_are_documented(package):
    reference = (Path(__file__).parent.parent / "docs" / "python.md").read_text(encoding="utf-8")
    assert dir(package) == sorted(package.__all__)
    for name in package.__all__:
        assert getattr(package, name).__doc__ and f"`{name}" in reference
