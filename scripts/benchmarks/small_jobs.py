"""Jobs so small that fixed costs decide: solving again, a whole command, and other tools."""

import importlib.util
import os
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from peers import MODELS, baseline, built_fatrop, with_python_control, with_rockit

import transcribe

from .fine_grids import difference, problem, shoot, solve
from .measuring import Bench, Task, heading, once, row

RESOLVE_INTERVALS = 50
# The initial states of one timed call. A single re-solve is too brief, and too uneven, to time.
NEARBY = np.random.default_rng(0).normal([0, 1], 0.01, (20, 2))
# python-control takes minutes beyond this.
PEER_INTERVALS = 100


def measure_resolving(bench: Bench) -> None:
    """A `Solver` on nearby initial states, against a fresh solve and Fatrop on a built NLP."""
    model, limit = MODELS["vanderpol"], bench.time_limit
    stated = problem(model, RESOLVE_INTERVALS)
    solver = transcribe.Solver(stated)
    fatrops = {f"Fatrop, {k} RK4": built_fatrop(model, RESOLVE_INTERVALS, k) for k in (4, 1)}

    def fresh(initial: np.ndarray) -> np.ndarray:
        return transcribe.solve(stated.replace(initial=initial), time_limit=limit).controls[:, 0]

    def again(initial: np.ndarray) -> np.ndarray:
        return solver.solve(initial=initial, time_limit=limit).controls[:, 0]

    def in_turn(side: Callable[[np.ndarray], np.ndarray]) -> Task:
        side(np.array(model.initial))
        return lambda: np.array([side(initial) for initial in NEARBY])

    sides = {"fresh solve": fresh, "re-solve": again, **fatrops}
    timings = bench.timed({name: in_turn(side) for name, side in sides.items()})
    heading()
    for name, timing in timings.items():
        error = None if name == "fresh solve" else difference(timing, timings["fresh solve"])
        each = timing._replace(seconds=timing.seconds / len(NEARBY))
        row("vanderpol", RESOLVE_INTERVALS, name, each, error=error)
    what, ours = f"re-solve, vanderpol, K = {RESOLVE_INTERVALS}", timings["re-solve"].seconds
    speed = timings["fresh solve"].seconds / ours
    bench.target(f"{what}: speed over a fresh solve", speed, least=5)
    for name in fatrops:
        bench.target(f"{what}: time over that of {name}", ours / timings[name].seconds, most=1)


def measure_command(bench: Bench) -> None:
    """The whole process of `sampled-pmp run parking`, against that of the imports alone."""

    def python(*arguments: str) -> Task:
        command = [sys.executable, *arguments]
        # An installed package has its bytecode, so this one must be allowed to keep it.
        environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}
        return partial(subprocess.run, command, check=True, capture_output=True, env=environment)

    limit = f"--time-limit={bench.time_limit}"
    timings = bench.timed(
        {
            "imports alone": python("-c", "import casadi, scipy.sparse.linalg"),
            "whole command": python("-m", "pmp_check", "run", "parking", limit),
        }
    )
    heading()
    for side, timing in timings.items():
        row("parking", 6, side, timing)
    ratio = timings["whole command"].seconds / timings["imports alone"].seconds
    bench.target("sampled-pmp run parking: time over that of the imports", ratio, most=2)


def measure_peers(bench: Bench) -> None:
    """Parking on 100 intervals by rockit and python-control, where they are installed."""
    model = MODELS["parking"]
    sides: dict[str, Callable[..., Any]] = {
        "baseline": baseline,
        "solve": partial(solve, time_limit=bench.time_limit),
    }
    for module, name, peer in (
        ("rockit", "rockit", with_rockit),
        ("control", "python-control", with_python_control),
    ):
        if importlib.util.find_spec(module):
            importlib.import_module(module)
            sides[name] = peer
        else:
            print(f"{name} is not installed")
    tasks = {name: partial(side, model, PEER_INTERVALS) for name, side in sides.items()}
    shot = once(partial(shoot, model, PEER_INTERVALS, bench.time_limit))
    heading()
    for side, timing in bench.timed(tasks).items():
        row("parking", PEER_INTERVALS, side, timing, error=difference(timing, shot))
