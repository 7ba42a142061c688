"""The cross-check is worth something only while the transcription cannot hide in its judge."""

import ast
import importlib.util
import subprocess
import sys
from pathlib import Path

import pytest

import pmp_check
import transcribe

ROOT = Path(transcribe.__file__).parent.parent


def imported(folder):
    for path in (ROOT / folder).rglob("*.py"):
        package = ".".join(path.relative_to(ROOT).parent.parts)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                module = importlib.util.resolve_name(
                    "." * node.level + (node.module or ""), package
                )
                yield from (f"{module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize(
    ("folder", "barred"),
    [
        ("pmp_check/theorem", ("transcribe.direct", "pmp_check.shooting")),
        ("pmp_check/shooting", ("transcribe.direct",)),
        ("transcribe", ("pmp_check",)),
        ("transcribe/model", ("transcribe.direct", "transcribe.formats")),
        ("transcribe/numerics", ("transcribe.direct", "transcribe.model")),
    ],
)
def test_imports_run_one_way(folder, barred):
    names = set(imported(folder))
    assert names and not [name for name in names if name.startswith(barred)]


def test_checking_and_shooting_never_load_the_direct_method():
    program = """
import sys, pmp_check, transcribe
problem = transcribe.load_problem("rendezvous")
assert pmp_check.verify(problem, pmp_check.shoot(problem)).passed
assert not [name for name in sys.modules if name.startswith(("transcribe.direct", "matplotlib"))]
"""
    assert subprocess.run([sys.executable, "-W", "error", "-c", program]).returncode == 0


@pytest.mark.parametrize("package", [transcribe, pmp_check])
def test_public_names_exist_and_are_documented(package):
    reference = (Path(__file__).parent.parent / "docs" / "python.md").read_text(encoding="utf-8")
    assert dir(package) == sorted(package.__all__)
    for name in package.__all__:
        assert getattr(package, name).__doc__ and f"`{name}" in reference
