"""The command: its JSON, its files and its exit codes."""

import json
import os
import signal
import subprocess
import time
from dataclasses import replace

import numpy as np
import pytest
from support import COMMAND, CORPUS, DATA

import pmp_check.studies.cross_check
import transcribe
from pmp_check.cli.commands import dispatch
from pmp_check.text_layout import TEXT_WIDTH
from transcribe import SolveError, load_problem

SOLUTION = {
    "format",
    "method",
    "state_names",
    "control_names",
    "times",
    "controls",
    "states",
    "costates",
    "cost",
}
REPORT = {
    "verdict",
    "optimality",
    "cost",
    "cost_gap",
    "p0",
    "psi",
    "costates",
    "multipliers_unique",
    "conditions",
}


@pytest.fixture
def command(capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def strict(constant):
        raise AssertionError(constant)

    def call(line, *more):
        code = dispatch([*line.split(), *map(str, more)])
        out, err = capfd.readouterr()
        if "--json" not in line:
            return code, out + err
        assert err == ""
        return code, json.loads(out, parse_constant=strict)

    return call


def test_the_main_job_fits_one_screen():
    done = subprocess.run(
        [*COMMAND, "run", "parking"],
        capture_output=True,
        text=True,
        env=os.environ | {"PYTHONIOENCODING": "ascii"},
    )
    lines = done.stdout.splitlines()
    assert (done.returncode, done.stderr) == (0, "") and len(lines) <= 24
    assert all(word in done.stdout for word in ("1.9", "extremal", "averaged_gradient", "agree"))


def test_run_as_json(command):
    code, result = command("run parking --json --set M=1 --final-time 4 --intervals 4")
    assert code == 0 and result["direct"]["cost"] == pytest.approx(0.2)
    assert result["direct"].keys() >= SOLUTION and result["report"].keys() >= REPORT
    assert result["shooting"].keys() >= SOLUTION and result["shooting"]["seeded"] is False
    assert result["comparison"].keys() >= {"agree", "control", "state", "costate", "cost"}
    assert result["report"]["conditions"]["adjoint"].keys() >= {
        "residual",
        "tolerance",
        "holds",
        "interval",
    }


@pytest.mark.parametrize(
    ("line", "code", "kind"),
    [
        ("run parking --final-time 2.9 --intervals 3", 3, "infeasible"),
        ("solve parking --method shooting --final-time 2", 3, "infeasible"),
        ("run nowhere.toml", 2, "bad_input"),
        ("run parking --period 0", 2, "bad_input"),
        ("run parking --period nan", 2, "bad_input"),
        ("run parking --period 1 --intervals 3", 2, "bad_input"),
        ("run parking --set N=1", 2, "bad_input"),
        ("run parking --set M", 2, "bad_input"),
        ("run parking --perod 1", 2, "bad_input"),
        ("run parking --starts 0", 2, "bad_input"),
        ("run parking --jobs 0", 2, "bad_input"),
        ("run parking --tol 2", 2, "bad_input"),
        ("run parking --plot a.bmp", 2, "bad_input"),
        ("verify parking absent.csv", 2, "bad_input"),
        ("sweep parking --periods 1,,2", 2, "bad_input"),
        ("examples parkin", 2, "bad_input"),
    ],
)
def test_failures_leave_an_error_and_no_file(command, tmp_path, line, code, kind):
    out = "" if line.startswith("examples") else "--out result.json"
    returned, document = command(f"{line} --json {out}")
    assert (returned, list(document), document["error"]["kind"]) == (code, ["error"], kind)
    assert not list(tmp_path.iterdir())
    assert command(line) == (code, f"error: {document['error']['message']}\n")


@pytest.mark.parametrize(
    ("name", "code", "verdict"),
    [
        ("optimal", 0, "extremal"),
        ("detour", 1, "not_extremal"),
        ("sampled_permanent", 1, "infeasible"),
    ],
)
def test_verify(command, name, code, verdict):
    returned, report = command(
        "verify parking --json --out report.csv", DATA / f"parking_{name}.csv"
    )
    assert (returned, report["verdict"]) == (code, verdict) and report.keys() >= REPORT


def test_saddles_and_undecided_cases(command):
    np.save("zero.npy", np.zeros(10))
    assert command("verify saddle zero.npy")[0] == 1
    assert command("run abnormal")[0] == 4
    solution = command("solve inverted_pendulum --json --out full.csv")[1]
    np.save("bare.npy", solution["controls"])
    assert [
        command(f"verify inverted_pendulum {file}")[0] for file in ("full.csv", "bare.npy")
    ] == [0, 4]


def test_compare_saved_solutions(command):
    for name, options in {"a": "", "b": "--method shooting", "c": "--set M=1.9"}.items():
        assert command(f"solve parking --period 1 {options} --out {name}.json")[0] == 0
    code, comparison = command("compare a.json b.json --json")
    assert code == 0 and comparison["agree"] and comparison["control"] < 1e-10
    assert command("compare a.json c.json")[0] == 1
    assert command("verify parking a.json --period 1 --out a.json")[0] == 2


def test_a_disagreement_fails_and_a_lack_of_convergence_does_not(command, monkeypatch):
    def skewed(problem, seed):
        return replace(seed, controls=0.99 * seed.controls)

    def diverging(*_):
        raise SolveError("shooting did not converge")

    monkeypatch.setattr(pmp_check.studies.cross_check, "shoot_cold", diverging)
    monkeypatch.setattr(pmp_check.studies.cross_check, "shoot_from", skewed)
    assert command("run parking")[0] == 1
    monkeypatch.setattr(pmp_check.studies.cross_check, "shoot_from", diverging)
    code, result = command("run parking --json")
    assert (code, result["shooting"], result["comparison"]) == (0, None, None)
    assert "did not converge" in command("run parking")[1]


def test_sweep(command, tmp_path):
    code, result = command(
        "sweep parking --final-time 4 --periods 4,1,1/2,0.1 --jobs 2 --json --plot s.svg --out "
        "s.csv"
    )
    assert (
        code == 0
        and result["limit"] == pytest.approx(0.75, abs=1e-5)
        and round(result["order"]) == 2
    )
    assert (result["rows"][0]["cost"], result["rows"][0]["verdict"]) == (None, "no_solution")
    assert (tmp_path / "s.csv").read_text().splitlines()[2].startswith("1.0,extremal,0.")
    assert "<svg" in (tmp_path / "s.svg").read_text()


def test_an_example_is_a_file_to_start_from(command, tmp_path):
    assert "orbit_raising" in command("examples")[1]
    (tmp_path / "mine.toml").write_text(command("examples saddle")[1], encoding="utf-8")
    code, text = command("solve mine.toml --starts 4 --plot mine.png")
    assert code == 0 and "local optima  -8.677521127" in text
    assert (tmp_path / "mine.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.skipif(os.name != "posix", reason="sends a signal to a process group")
@pytest.mark.parametrize(
    "line", ["run fishing --intervals 200000", "run catalyst --starts 500 --jobs 2"]
)
def test_ctrl_c(tmp_path, line):
    process = subprocess.Popen(
        [*COMMAND, *line.split(), "--out", "result.json"],
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
    time.sleep(2.5)
    os.killpg(process.pid, signal.SIGINT)
    assert process.communicate(timeout=60) == ("", "interrupted\n")
    assert process.returncode == 130 and not list(tmp_path.iterdir())


def test_gains_as_json_and_as_csv(command, tmp_path):
    code, document = command("run parking --gains gains.json --json")
    saved = json.loads((tmp_path / "gains.json").read_text())
    assert code == 0 and saved["notes"][0] in document["notes"]
    # Saturated; then two free controls remain for two end conditions; then too few.
    assert saved["gains"][0] == [[0, 0]] and saved["gains"][3][0] == pytest.approx([4, 3])
    assert saved["gains"][4:] == [[[None, None]]] * 2
    assert "No gain exists on intervals 4 to 5" in command("run parking --gains gains.csv")[1]
    header, *rows = (tmp_path / "gains.csv").read_text().splitlines()
    assert header == "t,u,x,v,gain(u:x),gain(u:v)"
    table = np.loadtxt(rows, delimiter=",")
    np.testing.assert_array_equal(table[:, 4:], np.array(saved["gains"], dtype=float)[:, 0])
    np.testing.assert_array_equal(table[:, 2:4], saved["states"][:-1])


def test_a_run_that_does_not_pass_writes_no_gains(command, tmp_path):
    code, text = command("run abnormal --gains gains.csv")
    assert code == 4 and "gains.csv is not written" in text and not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run parking --gains gains.txt", "must end in one of"),
        ("run parking --gains nowhere/gains.csv", "there is no folder"),
        ("run parking --gains a.csv --out a.csv", "would overwrite the file of --out"),
        ("verify parking a.csv --corrected a.csv", "would overwrite an input"),
    ],
)
def test_a_wrong_name_for_a_second_file_is_refused_first(command, line, message):
    code, text = command(line)
    assert code == 2 and message in text


@pytest.mark.parametrize("found", [True, False])
def test_the_correction_is_saved_where_there_is_one(command, tmp_path, monkeypatch, found):
    exact, verify = pmp_check.shoot(load_problem("parking")) if found else None, pmp_check.verify
    monkeypatch.setattr(
        pmp_check, "verify", lambda *given, **more: replace(verify(*given, **more), nearest=exact)
    )
    code, text = command("verify parking --corrected right.csv", DATA / "parking_detour.csv")
    assert code == 1 and (tmp_path / "right.csv").exists() == found
    if found:
        assert command("verify parking right.csv")[0] == 0
    else:
        assert "right.csv is not written: no exact extremal" in text


def test_solve_prints_contacts_and_free_times(command):
    text = command("solve bryson_denham")[1]
    assert "contacts  x <= l at t = 0.328191, 0.671809" in text
    assert "instants from t = 0 to" in command("solve rayleigh")[1]
    text = command("solve --intervals 3", CORPUS / "digital" / "bang_free_samples.toml")[1]
    assert "sampling times  0, " in text and "even sampling" in text and "of no use" in text


def test_long_headings_are_printed_whole(capsys):
    path = DATA / "problems" / "long_names.toml"
    assert dispatch(["solve", str(path)]) == 0
    text, problem = capsys.readouterr().out, transcribe.load_problem(path)
    assert set(text.split()) >= {*problem.states, *problem.controls}
    assert max(map(len, text.splitlines())) <= TEXT_WIDTH
