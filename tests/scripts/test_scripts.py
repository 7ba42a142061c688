"""The scripts: the paper's figures, the regression table, the benchmark and the closed loops."""

import importlib.util
import runpy
import sys
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import COSTS, SCRIPTS

import transcribe
from pmp_check.shooting import solver


def imported(name):
    spec = importlib.util.spec_from_file_location(name, SCRIPTS / f"{name}.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def exit_status(monkeypatch, name, *arguments):
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    with pytest.raises(SystemExit) as stop:
        runpy.run_path(str(SCRIPTS / f"{name}.py"), run_name="__main__")
    return stop.value.code


def drawn(figure, colour):
    (line,) = (line for line in figure.axes[0].lines if line.get_color() == colour)
    return line.get_xydata().T


@pytest.fixture(autouse=True)
def scripts_import_each_other(monkeypatch):
    monkeypatch.syspath_prepend(SCRIPTS)


@pytest.fixture
def table():
    return imported("regression_table")


@pytest.mark.parametrize("name", ["paper_figures", "regression_table"])
def test_help(monkeypatch, capsys, name):
    assert exit_status(monkeypatch, name, "--help") == 0
    assert "parking" in capsys.readouterr().out


def test_the_figures_hold_the_papers_values():
    figures = dict(imported("paper_figures").figures())
    t1 = (3 - np.sqrt(3)) / 2
    assert_allclose(drawn(figures["permanent_tf3"], "red"), [[0, t1, 3 - t1, 3], [-1, -1, 1, 1]])
    assert_allclose(drawn(figures["permanent_tf4"], "red"), [[0, 4], [-0.75, 0.75]])
    crosses = drawn(figures["sampled_tf4_T1"], "blue")
    assert_allclose(crosses, [[0, 1, 2, 3], [-0.6, -0.2, 0.2, 0.6]])
    held = figures["held_tf3_T0.5"].axes[0].collections[0].get_segments()
    controls = enumerate([-1, -0.9, -0.3, 0.3, 0.9, 1])
    assert_allclose(held, [[(k / 2, u), (k / 2 + 0.5, u)] for k, u in controls])


def test_twelve_figures_go_to_the_default_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    imported("paper_figures").main([])
    kinds = sorted(path.name.split("_")[0] for path in (tmp_path / "figures").glob("*.png"))
    assert kinds == ["held"] * 2 + ["permanent"] * 2 + ["sampled"] * 8


def test_a_folder_that_is_a_file_is_refused(monkeypatch, tmp_path):
    (tmp_path / "taken").touch()
    assert exit_status(monkeypatch, "paper_figures", str(tmp_path / "taken")) == 2


def test_the_methods_agree_on_the_table(table, capsys):
    table.CASES = [case for case in table.CASES if case.period >= 0.001]  # The rest take seconds.
    assert table.main([]) == 0
    rows = {tuple(line.split()[:2]): line for line in capsys.readouterr().out.splitlines()}
    assert "1.900000000000" in rows["3", "0.5"]
    assert rows["3", "0.5"].endswith(" agree")
    assert rows["3", "1"].endswith("agree; the multipliers are not unique")
    assert "infeasible" in rows["2.9", "0.967"]


def test_the_script_exits_1_when_shooting_fails(monkeypatch, capsys):
    def fail(problem):
        raise transcribe.SolveError("no luck")

    monkeypatch.setattr(solver, "shoot_cold", fail)
    monkeypatch.setattr(transcribe, "solve", lambda problem: None)
    assert exit_status(monkeypatch, "regression_table") == 1
    assert "DISAGREE: shooting failed: no luck" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("period", "signal", "error"),
    [(0.5, "controls", 1e-9), (0.5, "costates", 1e-7), (0.5, "cost", 1e-9), (1, "costates", 0.1)],
)
def test_a_disagreement_fails_the_table(table, capsys, period, signal, error):
    def slightly_wrong(problem):
        right = solver.shoot_cold(problem)
        return replace(right, **{signal: getattr(right, signal) + error})

    table.shoot_cold, table.CASES = slightly_wrong, [table.Case(3, period)]
    assert table.main([]) == 1
    assert f"DISAGREE: {signal.removesuffix('s')}\n" in capsys.readouterr().out


def test_agreeing_on_a_wrong_answer_fails_the_table(table, capsys):
    table.CASES = [table.Case(3, 0.5, cost=1.9 + 1e-9), table.Case(4, 1, feasible=False)]
    assert table.main([]) == 1
    output = capsys.readouterr().out
    assert "DISAGREE: exact cost" in output
    assert "2 of 2 rows fail" in output


def test_the_references_are_problems_of_the_corpus(table, capsys):
    assert table.main(["--references", "waypoint"]) == 0
    assert table.main(["--references", "waypoint", "--time-limit=1e-9"]) == 1
    assert "REGRESSED examples/waypoint" in capsys.readouterr().out


@pytest.fixture
def benchmark():
    return imported("benchmark")


@pytest.mark.parametrize("name", ["parking", "vanderpol", "steering"])
def test_the_plain_script_solves_the_same_problem(benchmark, name):
    answer = benchmark.public.plain_script.solve(transcribe.load_problem(name))
    assert answer.converged and answer.cost == pytest.approx(COSTS[name], rel=1e-5)


def test_the_plain_script_drops_no_condition(benchmark):
    with pytest.raises(ValueError, match="only bounds"):
        benchmark.public.plain_script.solve(transcribe.load_problem("orbit_raising"))


def test_the_plain_script_imposes_a_path_constraint_between_the_samples(benchmark):
    problem = transcribe.load_problem("bryson_denham")
    # At the samples alone, the cost would be 4.307.
    assert benchmark.public.plain_script.solve(problem).cost == pytest.approx(4.416, abs=1e-3)


def test_fatrop_solves_the_same_problem(benchmark):
    model = benchmark.small_jobs.MODELS["vanderpol"]
    fatrop = benchmark.small_jobs.built_fatrop(model, 50, 4)
    for initial in ([0, 1], [0.1, 0.9]):
        ours = transcribe.solve(benchmark.fine_grids.problem(model, 50).replace(initial=initial))
        assert fatrop(np.array(initial)) == pytest.approx(ours.controls[:, 0], abs=1e-5)


def test_a_failed_solve_misses_the_benchmarks_targets(benchmark, capsys):
    assert benchmark.main(["public", "--only", "chain", "--runs=1", "--time-limit=1e-9"]) == 1
    output = capsys.readouterr().out
    assert "solve failed: the time limit" in output and "moonlander" not in output
    assert output.count("MISSED") == 8


@pytest.mark.parametrize("arguments", [["nothing"], ["--only", "nothing"], ["--runs", "0"]])
def test_the_benchmark_refuses_what_it_does_not_know(benchmark, arguments):
    with pytest.raises(SystemExit) as stop:
        benchmark.main(arguments)
    assert stop.value.code == 2


def test_receding_horizon_control_calms_the_plant(capsys):
    states, controls = runpy.run_path(SCRIPTS / "receding_horizon.py")["closed_loop"](30)
    # Each new plan starts from a disturbed state, so its first move need not reach the limit.
    assert 0.3 < np.abs(np.diff(controls, prepend=0)).max() <= 0.35 + 1e-9
    assert states[:, 0].min() == pytest.approx(-0.4, abs=0.01)
    assert np.abs(states[-1]).max() < 0.05 and capsys.readouterr().out.count(" extremal") == 30


def test_the_gains_hold_the_inverted_pendulum_and_the_plan_alone_does_not():
    script = runpy.run_path(SCRIPTS / "pendulum_feedback.py")
    alone, held = script["angles"](0.02).values()
    assert np.abs(alone).max() > np.pi / 2
    assert np.abs(held).max() == pytest.approx(0.32) and abs(held[-1]) < 1e-6
