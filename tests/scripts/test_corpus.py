"""The corpus: its list of problems, its grading and comparison, and its variations."""

import argparse
import importlib
import tomllib

import pytest
from support import CORPUS, SCRIPTS

import transcribe
from transcribe import examples


@pytest.fixture
def corpus(monkeypatch):
    monkeypatch.syspath_prepend(SCRIPTS)
    return importlib.import_module("corpus")


@pytest.fixture
def in_this_process(corpus, monkeypatch):
    monkeypatch.setattr(corpus, "run_in_a_process", corpus.run_problem)


def entry(corpus, name):
    (found,) = corpus.select(corpus.read_entries(), name)
    return found


def outcome(corpus, entry, vary=(), seed=0, time_limit=60):
    return corpus.run_problem(
        entry, argparse.Namespace(vary=vary, seed=seed, time_limit=time_limit)
    )


def test_every_problem_file_has_a_cost_and_a_recorded_result(corpus):
    files = {*CORPUS.glob("*/*.toml"), *map(examples.path, examples.names())}
    entries = corpus.read_entries()
    assert sorted(entry.path for entry in entries) == sorted(files)
    assert list(corpus.read_results(CORPUS / "results.csv")) == [entry.name for entry in entries]


def test_a_run_is_printed_saved_and_compared(corpus, tmp_path, capsys):
    saved = str(tmp_path / "results.csv")
    assert corpus.main(["parking", "--save", saved, "--compare", str(CORPUS / "results.csv")]) == 0
    _, row, _, comparison, total = capsys.readouterr().out.splitlines()
    assert row.split()[:4] == ["examples/parking", "extremal", "global", "1.9"]
    assert row.endswith("1 convex QP, 1 cold shooting")
    assert "0 changed" in comparison and total.startswith("1 of 1 reach")
    assert corpus.read_results(tmp_path / "results.csv")["examples/parking"].result == "ok"


@pytest.mark.parametrize(
    ("name", "factor", "result"),
    [
        ("parking", 1 - 1e-6, "MISSED"),
        ("parking", 1 + 1e-6, "better"),
        ("orbit_raising", 1 + 1e-6, "MISSED"),  # It is maximised.
        ("orbit_raising", 1 - 1e-6, "better"),
    ],
)
def test_a_cost_is_graded_by_the_side_on_which_it_lies(corpus, name, factor, result):
    known = entry(corpus, name)
    assert outcome(corpus, known._replace(cost=known.cost * factor)).result == result


def test_the_right_cost_with_another_verdict_is_a_miss(corpus):
    abnormal = entry(corpus, "abnormal")
    assert outcome(corpus, abnormal).result == "ok"
    assert outcome(corpus, abnormal._replace(verdict="extremal")).result == "MISSED"


def test_a_lost_problem_is_a_regression(corpus, in_this_process, capsys):
    late = ["delay", "--time-limit=1e-9"]
    assert corpus.main(late) == 1
    assert corpus.main([*late, "--compare", str(CORPUS / "results.csv")]) == 1
    output = capsys.readouterr().out
    assert "REGRESSED digital/delay: result ok -> MISSED" in output and "1 out_of_time" in output


@pytest.mark.parametrize(
    ("change", "regressed"),
    [
        ({"shooting": "none"}, True),
        ({"verdict": "inconclusive"}, True),
        ({"cost": "2.1", "worse_by": "1e-1"}, True),
        ({"cost": "1.95", "worse_by": "3e-2"}, False),
    ],
)
def test_a_problem_that_was_missed_can_still_regress(corpus, change, regressed):
    old = corpus.Outcome("a/b", "extremal", "local", "2", "5e-2", "agrees", "1", "MISSED")
    assert corpus.list_changes(old, old._replace(**change))
    assert corpus.has_regressed(old, old._replace(**change)) == regressed


@pytest.mark.parametrize(
    "name",
    [
        "rendezvous",
        "parking_free_time",
        "waypoint",
        "battery",
        "delay",
        "two_rates",
        "rate_limit",
        "parking_free_samples",
    ],
)
def test_a_variant_has_the_same_cost(corpus, name):
    assert outcome(corpus, entry(corpus, name), corpus.VARIATIONS, seed=1).result == "ok"


def test_each_variation_changes_what_it_says(corpus, tmp_path):
    source = entry(corpus, "linear_20").path
    original = transcribe.load_problem(source)

    def variant(variation):
        corpus.write_variant(source, tmp_path / "variant.toml", [variation], 0)
        assert tomllib.loads((tmp_path / "variant.toml").read_text())
        return transcribe.load_problem(tmp_path / "variant.toml")

    def initial(problem):
        return dict(zip(problem.states, problem.initial))

    order, offsets, units = map(variant, ("order", "offsets", "units"))
    assert order.states != original.states and initial(order) == initial(original)
    assert initial(offsets) != initial(original) and offsets.final_time == original.final_time
    assert initial(units) != initial(original) and units.final_time != original.final_time


@pytest.mark.parametrize(
    "arguments", [["nothing"], ["--jobs=0"], ["--compare=none.csv"], ["--save=no/where.csv"]]
)
def test_bad_arguments_are_refused_before_anything_runs(corpus, arguments):
    with pytest.raises(SystemExit) as stop:
        corpus.main(arguments)
    assert stop.value.code == 2
