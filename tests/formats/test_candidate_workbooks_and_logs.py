"""Workbooks, MATLAB workspaces, fine logs and controls held before their times."""

import datetime
import io
import json
import struct
import zipfile

import numpy as np
import openpyxl
import pytest
import scipy.io
import scipy.sparse
from support import DATA, LEAST_TIME_PARKING, PARKING, PARKING_OPTIMUM_LIST, mat_bytes

import pmp_check
from pmp_check.cli.commands import dispatch
from transcribe import FreeTime, InputError, limits, load_problem
from transcribe.formats.candidates import as_candidate, read_candidate

T = np.arange(7) / 2
U = PARKING_OPTIMUM_LIST
X = np.c_[np.linspace(2, 0, 7), -T]
ROWS = [["t", "u"], *zip(T.tolist(), U)]
FINE = np.arange(31) / 10


@pytest.fixture
def read(tmp_path):
    def saved_and_read(content, problem=PARKING, **options):
        path = tmp_path / "candidate"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_candidate(path, problem, **options)

    return saved_and_read


def controls(candidate):
    return candidate.controls[:, 0].tolist()


def csv(**columns):
    lines = [",".join(map(str, row)) for row in zip(*columns.values())]
    return "\n".join([",".join(columns), *lines])


def logged(times, side="right", sampling=T, values=U):
    return np.array(values)[np.searchsorted(sampling[1:-1], times, side)]


def xlsx(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        sheet.sheet_state = "hidden" if title == "hidden" else "visible"
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def edited(workbook, old, new):
    source = zipfile.ZipFile(io.BytesIO(workbook))
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name in source.namelist():
            archive.writestr(name, source.read(name).replace(old, new))
    return file.getvalue()


def short_id(value):
    return value if isinstance(value, str) and len(value) < 60 else ""


@pytest.mark.parametrize(
    ("name", "reading"),
    [
        ("parking_log.csv", "a log of 301 row(s) as 6 interval(s)"),
        ("parking_struct.mat", "in struct 'sol', controls from 'u'; no states; times from 't'"),
        ("parking_workspace.mat", "not read: 'Q', 'R', 'A', 'B'"),
        ("parking_with_object.mat", "held after its time: controls from 'u'"),
    ],
)
def test_the_optimum_passes_however_it_is_saved(name, reading):
    report = pmp_check.verify(PARKING, DATA / name)
    assert report.passed and controls(report) == U
    assert reading in report.notes[-1]


@pytest.mark.parametrize(
    "name",
    [
        "vanderpol_opti_4_steps",
        "vanderpol_opti_1_step",
        "vanderpol_gekko",
        "fishing_opti",
        "parking_last_digit",
    ],
)
def test_solvers_tables_give_their_numbers(name):
    table = np.genfromtxt(DATA / f"{name}.csv", delimiter=",", skip_header=1)
    candidate = read_candidate(DATA / f"{name}.csv", load_problem(name.split("_")[0]))
    assert controls(candidate) == table[:-1, 1].tolist()
    assert candidate.states.tolist() == table[:, 2:].tolist()


def test_only_a_file_has_a_reading(read):
    assert as_candidate(PARKING, U).provenance == ""
    assert not any(note.startswith("Read") for note in pmp_check.verify(PARKING, U).notes)
    bare = csv(t=T, x=X[:, 0], v=X[:, 1], u=[*U, 1]).partition("\n")[2]
    assert read(bare).provenance.endswith("unnamed columns taken as the time, 'x', 'v', 'u'.")


@pytest.mark.parametrize("last", ["0.9999999999999999", "0.9999999"])
def test_a_last_row_may_differ_by_rounding(read, last):
    assert controls(read(csv(u=[*U, last]))) == U


@pytest.mark.parametrize("last", ["0.9", "0.9999", "1.0000000012345678"])
def test_a_last_row_may_not_differ_by_more(read, last):
    with pytest.raises(InputError, match=r"line 8: u is .* at the final time.*--held before"):
        read(csv(u=[*U, last]))


def test_a_workbook_from_pandas():
    candidate = read_candidate(DATA / "cstr_rockit.xlsx", load_problem("cstr"))
    assert controls(candidate)[:2] == [3.804598268459919, 2.722335517811447]
    assert candidate.states[1].tolist() == [0.07480267739423341, 0.04661901779590025]


@pytest.mark.parametrize(
    "content",
    [
        xlsx(a=ROWS),
        xlsx(a=[[u] for u in U]),
        xlsx(a=[U]),
        xlsx(a=[[None, 0], *enumerate(U)]),
        xlsx(a=[["Run 3"], [], *([None, *row] for row in ROWS)]),
        xlsx(a=[*ROWS[:3], [], *ROWS[3:], [3]]),
        xlsx(a=[["note", "t", "u"], *(['5" #1;\n\t50% done', *row] for row in ROWS[1:])]),
        xlsx(a=[["u"], *([str(u).replace(".", ",")] for u in U)]),
        xlsx(settings=[["u", 1], ["T", 0.5]], result=ROWS, hidden=ROWS[:3]),
        edited(xlsx(a=ROWS), b"<v>0.9</v>", b"<f>1-0.1</f><v>0.9</v>"),
        edited(xlsx(a=ROWS), b"A1:B7", b"A1:A1"),
    ],
    ids=short_id,
)
def test_workbooks_give_the_clean_controls(read, content):
    assert controls(read(content)) == U


ENTITY = b'<!DOCTYPE worksheet [<!ENTITY a "aaaa">]><worksheet '


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (xlsx(), "no visible sheet"),
        (xlsx(a=ROWS, b=ROWS), "sheets 'a', 'b' all name the controls"),
        (xlsx(a=[U], b=[U]), "none of the sheets 'a', 'b'"),
        (
            xlsx(a=[*ROWS[:6], [2.5, "=1"]]),
            "sheet 'a': line 7 has a formula that was never calculated",
        ),
        (xlsx(a=[*ROWS[:6], [2.5, True]]), "line 7: 'True' is not a number"),
        (xlsx(a=[*ROWS[:6], [2.5, "#DIV/0!"]]), "line 7: '#DIV/0!' is not a number"),
        (xlsx(a=[*ROWS[:6], [2.5, datetime.date(2024, 1, 5)]]), "line 7: .* is not a number"),
        (xlsx(a=[[-1], [], [-0.3], [0.3], [0.9], [1], [1]]), "line 2 is empty"),
        (xlsx(a=[[0], [-1], [-0.9], [0.3], [0.9], [1], [1]]), "column numbers that pandas"),
        (xlsx(a=ROWS)[:-40], "not a readable"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), "an .xls file or a locked workbook"),
        (edited(xlsx(a=ROWS), b"<worksheet ", ENTITY), "not a readable .xlsx"),
        (edited(xlsx(a=ROWS), b"<sheetData>", b"<sheetData>" + b" " * 10**6), "unpacked, it is"),
        (edited(xlsx(a=ROWS), b'<row r="7"', b'<row r="999999999"'), "cells are over the limit"),
        (xlsx(a=[{"XFD": 1}] * 20), "cells are over the limit"),
    ],
    ids=short_id,
)
def test_doubtful_workbooks_are_refused(read, monkeypatch, content, message):
    monkeypatch.setattr(limits, "MAX_DATA_FILE_BYTES", 10**6)
    with pytest.raises(InputError, match=message):
        read(content)


OTHERS = {
    "Q": np.eye(2),
    "V": np.eye(4),
    "xs": [1.0, 0.0],
    "poles": [1j, -1j],
    "title": "parking",
    "cells": np.array(["a", 1], dtype=object),
    "jacobian": scipy.sparse.eye(3).tocsc(),
    "options": {"tol": 1e-8, "empty": [], "name": "sqp"},
}


@pytest.mark.parametrize("compressed", [True, False])
@pytest.mark.parametrize(
    "variables",
    [
        {"u": U, "x": X, "t": T} | OTHERS,
        {"sol": {"u": U, "x": X.T, "t": T} | OTHERS} | OTHERS,
        {"out": {"best": {"U": U, "x": X[:, 0], "v": X[:, 1]}}},
        {"out": {"table": np.c_[T, X, [*U, 1]]}},
        {"u": U, "x": X, "guess": {"u": np.zeros(6)}},
    ],
)
def test_matlab_workspaces(read, variables, compressed):
    candidate = read(mat_bytes(compressed, **variables))
    assert (controls(candidate), candidate.states.tolist()) == (U, X.tolist())


def test_a_struct_that_is_passed_over_is_named(read):
    assert read(mat_bytes(result=U, sol={"u": np.zeros(6)})).provenance.endswith("not read: 'sol'.")


def test_version_4(tmp_path):
    scipy.io.savemat(tmp_path / "old.mat", {"u": U, "title": "parking"}, format="4")
    assert controls(read_candidate(tmp_path / "old.mat", PARKING)) == U


def test_the_size_that_a_skipped_field_claims_is_never_allocated(read):
    content = mat_bytes(False, sol={"cells": np.full((3, 5), 1, dtype=object), "u": U})
    claimed = content.replace(struct.pack("ii", 3, 5), struct.pack("ii", 2**30, 2**30))
    assert claimed != content and controls(read(claimed)) == U


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"a": {"u": U}, "b": {"u": U}}, "structs 'a', 'b' may all hold the controls"),
        ({"a": {"force": U}, "Ts": 0.5}, "none of 'Ts', 'a.force' is named as the controls"),
        ({"a": {"u": U, "v": T}}, "struct 'a': the state 'x' is not among"),
        ({"a": {"u": np.array(U) * 1j}}, "expected real numbers"),
        ({"u": U[:4], "a": {"u": U}}, "4 rows of controls"),
        ({"u": U, "x": X[:5]}, "5 rows of states"),
        ({"a": {"u": np.zeros(50_000, "u1")}}, "over the limit"),
    ],
)
def test_doubtful_workspaces_are_refused(read, monkeypatch, variables, message):
    monkeypatch.setattr(limits, "MAX_DATA_FILE_BYTES", 100_000)
    with pytest.raises(InputError, match=message):
        read(mat_bytes(**variables))


UNEVEN = np.r_[0, np.sort(np.random.default_rng(0).uniform(0, 3, 60))]
TWICE = np.concatenate([np.linspace(start, start + 0.5, 4) for start in T[:-1]])


@pytest.mark.parametrize(
    "content",
    [
        csv(t=FINE, u=logged(FINE)),
        csv(t=FINE[:-1], u=logged(FINE)),
        csv(t=FINE, u=[*logged(FINE[:-1]), ""]),
        csv(t=FINE, u=logged(FINE)).partition("\n")[2],
        csv(t=UNEVEN, u=logged(UNEVEN)),
        csv(t=TWICE, u=np.repeat(U, 4)),
        mat_bytes(t=FINE, u=logged(FINE[:-1])),
        mat_bytes(log=[FINE, logged(FINE)]),
    ],
    ids=short_id,
)
def test_logs_give_one_control_for_each_hold(read, content):
    candidate = read(content)
    assert (controls(candidate), candidate.times.tolist()) == (U, T.tolist())


def test_logged_states_are_taken_at_the_sampling_times_or_not_at_all(read):
    even = read(csv(t=FINE, u=logged(FINE), x=2 - FINE, v=FINE))
    assert even.states.tolist() == np.c_[2 - T, T].tolist()
    uneven = read(csv(t=UNEVEN, u=logged(UNEVEN), x=2 - UNEVEN, v=UNEVEN))
    assert uneven.states is None and "states are not used" in uneven.provenance
    assert f"it ends at {UNEVEN[-1]:.12g}" in uneven.provenance


def test_a_switch_that_rounding_made_late_is_excused_only_in_a_fine_log(read):
    problem = PARKING.replace(final_time=0.6, period=0.1)
    times = np.arange(60) / 100
    candidate = read(csv(t=times, u=[U[int(t / 0.1)] for t in times]), problem)
    assert controls(candidate) == U and "1 switch(es) a row late" in candidate.provenance
    with pytest.raises(InputError, match="must be constant"):
        read(csv(t=np.arange(12) / 20, u=[-1] * 7 + [1] * 5), problem)


@pytest.mark.parametrize(
    ("problem", "sampling"),
    [
        (LEAST_TIME_PARKING, [0, 0.4, 0.8, 1.1]),
        (LEAST_TIME_PARKING, [0, 0.4, 0.8, 1.2]),
        (PARKING.replace(final_time=FreeTime(1, 10), intervals=3), [0, 0.5, 1, 1.5]),
    ],
)
def test_a_log_ends_at_a_final_time_that_is_free(read, problem, sampling):
    times = FINE[sampling[-1] >= FINE]
    candidate = read(csv(t=times, u=logged(times, sampling=sampling, values=U[:3])), problem)
    assert controls(candidate) == U[:3]
    assert candidate.times == pytest.approx(sampling)


@pytest.mark.parametrize(
    ("times", "values", "message"),
    [
        (
            FINE,
            logged(FINE) + (FINE == 1.2) / 1e5,
            "line 14: u is -0.29999, .* line 12.* made for$",
        ),
        (FINE, np.interp(FINE, T[:-1], U), "line 3: .* looks interpolated"),
        (FINE, logged(FINE, "left"), "line 8: .* --held before"),
        (FINE, logged(FINE - 0.15), "line 9: .* hold from t = 0.5 to 1. .* made for$"),
        (FINE, np.where(FINE == 1.2, np.nan, logged(FINE)), "line 14: u is empty"),
        (FINE[:20], logged(FINE), "no row from t = 2 until 2.5"),
        (FINE * 2, logged(FINE * 2), "line 18: the time is 3.2, after the final time"),
        (FINE[1:], logged(FINE[1:]), "line 2: the times must start at 0"),
        (np.r_[FINE, FINE], np.ones(62), "line 33: the time goes back"),
    ],
    ids=short_id,
)
def test_doubtful_logs_are_refused_at_the_row(read, times, values, message):
    with pytest.raises(InputError, match=message):
        read(csv(t=times, u=values))


@pytest.mark.parametrize(
    "content",
    [
        csv(u=[0, *U]),
        csv(u=U),
        csv(t=T, u=["", *U]),
        csv(t=T[1:], u=U),
        csv(t=FINE, u=logged(FINE, "left")),
        csv(t=FINE[1:], u=logged(FINE[1:], "left")),
        csv(t=TWICE, u=np.repeat(U, 4)),
        mat_bytes(t=T, u=U),
    ],
    ids=short_id,
)
def test_controls_held_before(read, content):
    assert controls(read(content, held="before")) == U


def test_states_stay_at_their_times_when_controls_are_held_before():
    for arrays in ([[0, *U], X, T], [U, X[1:], T[1:]], [U, X, T]):
        assert as_candidate(PARKING, *arrays, held="before").states.tolist() == X.tolist()


@pytest.mark.parametrize(
    ("content", "problem", "message"),
    [
        (csv(t=T, u=U), PARKING, "line 7: the rows end after 5 interval"),
        (csv(t=T, u=[*U, ""]), PARKING, "line 8: u is empty"),
        (csv(t=T[1:], u=[1, "", 1, 1, 1, 1]), PARKING, "line 3: u is empty"),
        (csv(t=[0.5, 1.2, *T[3:]], u=U), PARKING, "line 3: the time is 1.2"),
        (csv(u=U), LEAST_TIME_PARKING, "line 2 may be at t = 0 .* Give the times"),
    ],
    ids=short_id,
)
def test_rows_that_cannot_be_held_before_are_refused(read, content, problem, message):
    with pytest.raises(InputError, match=message):
        read(content, problem, held="before")


def test_the_command_suggests_and_takes_held_before(capsys):
    command = ["verify", "parking", str(DATA / "parking_gekko.csv")]
    assert dispatch(command) == 2
    assert "--held before" in " ".join(capsys.readouterr().err.split())
    dispatch([*command, "--held", "before", "--json"])
    assert "held before its time" in json.loads(capsys.readouterr().out)["notes"][-1]


def test_verify_takes_held():
    gekko = pmp_check.verify(PARKING, DATA / "parking_gekko.csv", held="before")
    assert controls(gekko) == pytest.approx(U, abs=1e-7)
    assert pmp_check.verify(PARKING, [0, *U], held="before").passed
    with pytest.raises(InputError, match="held: expected 'after' or 'before', got 'left'"):
        pmp_check.verify(PARKING, U, held="left")
