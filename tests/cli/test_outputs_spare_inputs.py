"""No output replaces an input, by whatever name or link it is reached."""

import os
import pickle
import shutil
from pathlib import Path

import pytest

import transcribe
from pmp_check.cli.commands import dispatch
from transcribe import InputError, examples

TABLE = "battery_prices.csv"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    for name in ("battery.toml", TABLE):
        shutil.copy(examples.path("battery").with_name(name), tmp_path)
    (tmp_path / "controls.csv").write_text("power\n" + "0\n" * 48)
    (tmp_path / "sub").mkdir()
    monkeypatch.chdir(tmp_path)


def contents():
    return {path: path.read_bytes() for path in Path().iterdir() if path.is_file()}


def assert_refused(line, capsys, words="would overwrite an input"):
    before = contents()
    assert dispatch(line.split()) == 2
    assert words in capsys.readouterr().err
    assert contents() == before


@pytest.mark.parametrize(
    "line",
    [
        "solve battery.toml --out",
        "solve battery.toml --set wear=0.01 --period 1 --out",
        "run battery.toml --out",
        "run battery.toml --gains",
        "verify battery.toml controls.csv --out",
        "verify battery.toml controls.csv --corrected",
        "sweep battery.toml --periods 1 --out",
    ],
)
def test_no_option_replaces_the_table(line, capsys):
    assert_refused(f"{line} {TABLE}", capsys)


@pytest.mark.parametrize("link", [os.symlink, os.link])
@pytest.mark.parametrize("source", [TABLE, "battery.toml", "controls.csv"])
@pytest.mark.parametrize(("option", "name"), [("--out", "link.json"), ("--plot", "link.svg")])
def test_an_input_is_known_through_a_link(link, source, option, name, capsys):
    link(source, name)
    assert_refused(f"verify battery.toml controls.csv {option} {name}", capsys)


def test_an_input_is_known_by_another_spelling(capsys):
    Path("here").symlink_to(".")
    for spelling in (f"sub/../{TABLE}", f"here/{TABLE}", Path(TABLE).resolve()):
        assert_refused(f"solve battery.toml --out {spelling}", capsys)


def test_a_table_that_is_itself_a_link(capsys):
    Path(TABLE).rename("measured.csv")
    Path(TABLE).symlink_to("measured.csv")
    assert_refused("solve battery.toml --out measured.csv", capsys)


def test_a_plot_replaces_no_compared_solution_and_no_other_output(capsys):
    assert dispatch(["solve", "parking", "--out", "a.json"]) == 0
    Path("a.png").symlink_to("a.json")
    assert_refused("compare a.json a.json --plot a.png", capsys)
    assert_refused("solve parking --out a.json --plot a.png", capsys, "the file of --out")


def test_an_earlier_output_may_be_replaced():
    assert dispatch(["solve", "battery.toml", "--out", "controls.csv"]) == 0
    assert "charge" in Path("controls.csv").read_text()


def test_save_solution_spares_the_files_of_its_problem(monkeypatch):
    problem = transcribe.load_problem("battery.toml").replace(period=2)
    solution = pickle.loads(pickle.dumps(transcribe.solve(problem)))
    before = Path(TABLE).read_bytes()
    monkeypatch.chdir("sub")
    with pytest.raises(InputError, match="would overwrite an input"):
        transcribe.save_solution(solution, f"../{TABLE}")
    assert Path("..", TABLE).read_bytes() == before
