"""Candidates as text or arrays: each gives the clean file's numbers, or is refused."""

import io
import json
import zipfile

import casadi as ca
import numpy as np
import pytest
from support import DATA, LEAST_TIME_PARKING, mat_bytes

from transcribe import FreeTime, InputError, Problem, limits, load_problem
from transcribe.formats.candidates import as_candidate, read_candidate

COARSE_PARKING = load_problem("parking").replace(period=1)
STRETCHED = COARSE_PARKING.replace(final_time=FreeTime(1, 10), intervals=3)
T = np.arange(4.0)
U = np.array([[-0.9], [0.25], [0.7]])
X = np.array([[2, 0], [1.55, -0.9], [0.775, -0.65], [0.475, 0.05]])
HELD = np.vstack([U, U[-1]])
CLEAN = "t,u\n0,-0.9\n1,0.25\n2,0.7\n"
BARE = "-0.9\n0.25\n0.7\n"


def with_names(controls, states=("x",)):
    return Problem(
        states=states, controls=controls, dynamics=lambda t, q, u: q, final_time=1.5, period=0.5
    )


PLANAR = with_names(["ax", "ay"])


@pytest.fixture
def read(tmp_path):
    def saved_and_read(content, problem=COARSE_PARKING, suffix=".csv"):
        path = tmp_path / f"candidate{suffix}"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_candidate(path, problem)

    return saved_and_read


def written(save, *arrays, **named):
    save(file := io.BytesIO(), *arrays, **named)
    return file.getvalue()


def test_a_file_from_rockit():
    problem = COARSE_PARKING.replace(period=0.01)
    candidate = read_candidate(DATA / "parking_rockit_T0.01.csv", problem)
    assert candidate.controls.shape == (300, 1)
    assert candidate.controls[[0, -1], 0].tolist() == [-0.999999947411061, 0.999999884822091]
    assert candidate.times.tolist() == problem.times.tolist()


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        BARE,
        BARE + "0.7",
        "u\n" + BARE + '""\n',
        "My controls\n" + BARE,
        "Run of 2024-05-01, u in m/s\n\n" + BARE,
        "sep=,\n" + BARE,
        BARE.replace(".", ","),
        "U\n" + BARE.replace(".", ","),
        "-0.9 0.25 0.7",
        "-0.9,0.25,0.7,\n",
        "0,1,2,3\n-0.9,0.25,0.7,\n",
        CLEAN[4:],
        CLEAN + "3,0.7",
        CLEAN + "3,\n",
        CLEAN + "3\n",
        CLEAN + "3,NaN\n,\n\n",
        CLEAN.upper(),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   ") + "3",
        CLEAN.replace(",", ", "),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t").replace(".", ","),
        "t u\n0,0 -0,9\n1,0 0,25\n2,0 0,7",
        't,u\n0,"-0,9"\n1,"0,25"\n2,"0,7"',
        '"t","u"\n"0","-0.9"\n"1","0.25"\n"2","0.7"',
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\r\r\n"),
        CLEAN.replace("-", "−"),
        CLEAN.replace("0.25", "2.5D-01"),
        CLEAN.replace("t,u", "Time (s),u [m/s^2]"),
        CLEAN.replace("t,u", "t [s],u [m/s^2]").replace(",", " "),
        CLEAN.replace("t,u", "t,u\ns,m/s^2"),
        CLEAN.replace("t,u", "t,u\n-,-"),
        CLEAN.replace("t,u", "t,u\ns,V"),
        CLEAN.replace("t,u", "t,control"),
        CLEAN.replace("t,u", "# t u"),
        CLEAN.replace("t,u", "% the optimal u of run 3"),
        CLEAN.replace("t,u", "# u = 0").replace(",", " "),
        CLEAN.replace("0.25\n", "0.25  # coasting\n\n# braking\n"),
        "Optimal u,\nperiod,1\n,\n" + CLEAN,
        f"```csv\n{CLEAN}```",
        "| t | u |\n|---|---|\n| 0 | -0.9 |\n| 1 | 0.25 |\n| 2 | 0.7 |",
        "u,t\n-0.9,0\n0.25,1\n0.7,2",
        ",t,u\n0,0,-0.9\n1,1,0.25\n2,2,0.7",
        ",0\n0,-0.9\n1,0.25\n2,0.7",
        'note,t,u\n"a, b",0,-0.9\nu,1,0.25\n,2,0.7',
        "t,u,note\n0,-0.9,see u\n1,0.25,\n2,0.7,v",
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("t,u", "Résultat\nt,u [m/s²]").encode("cp1252"),
        written(np.savetxt, np.c_[T, HELD], header="t u"),
        written(np.savetxt, np.c_[T, HELD].T),
        json.dumps({"controls": U.tolist(), "control_names": ["u"]}),
    ],
    ids=repr,
)
def test_text_gives_the_clean_controls(read, content):
    candidate = read(content)
    assert candidate.controls.tolist() == U.tolist()
    assert candidate.states is None


@pytest.mark.parametrize(
    ("suffix", "content"),
    [
        (".txt", written(np.savetxt, np.c_[T, X, HELD])),
        (".txt", written(np.savetxt, np.c_[T, HELD, X])),
        (".txt", written(np.savetxt, np.c_[X, HELD])),
        (".txt", written(np.savetxt, np.c_[X[:, 1], HELD, T, X[:, 0]], header="V u time X")),
        (".txt", written(np.savetxt, np.c_[HELD, X], header="u[0] x[0] x[1]")),
        (".txt", written(np.savetxt, np.c_[HELD, X[:, ::-1]], header="u1 x2 x1")),
        (".txt", "t u x v\n0 -.9 2 0\n1 .25 1.55 -.9\n2 .7 .775 -.65\n3 .475 .05"),
        (".npy", written(np.save, np.c_[T, X, HELD])),
        (".npy", written(np.save, np.rec.fromarrays([*X.T, *HELD.T], names="x,v,u"))),
        (".npz", written(np.savez, controls=U, states=X, times=T, cost=1.0)),
        (".npz", written(np.savez_compressed, U=U.T, X=X.T, T=3.0)),
        (".npz", written(np.savez, u=U[:, 0], v=X[:, 1], x=X[:, 0], t=T)),
        (".mat", mat_bytes(u=U.T, x=X, t=T, T=1.0, title="parking")),
        (".json", json.dumps({"controls": U.tolist(), "states": X.tolist()})),
        (
            ".json",
            json.dumps(
                {"controls": U.tolist(), "states": X[:, ::-1].tolist(), "state_names": ["v", "x"]}
            ),
        ),
    ],
    ids=lambda value: value if len(value) < 6 else "",
)
def test_states_are_found(read, suffix, content):
    candidate = read(content, suffix=suffix)
    assert (candidate.controls.tolist(), candidate.states.tolist()) == (U.tolist(), X.tolist())


@pytest.mark.parametrize("array", [U, U.T, U[:, 0], HELD, np.c_[T, HELD], np.c_[T, HELD].T])
def test_one_array_either_way_round(read, array):
    for suffix, content in {
        ".npy": written(np.save, array),
        ".npz": written(np.savez, array),
        ".mat": mat_bytes(result=array),
    }.items():
        assert read(content, suffix=suffix).controls.tolist() == U.tolist()


@pytest.mark.parametrize(
    ("header", "problem"),
    [
        ("ay,ax", PLANAR),
        ("# AY AX", PLANAR),
        ("# columns: ay, ax", PLANAR),
        ("u_2,u_1", PLANAR),
        ("u1,u2", with_names(["u2", "u1"])),
        ("a,A", with_names(["A", "a"])),
        ("θ,φ".encode("cp1253"), with_names(["φ", "θ"])),
    ],
)
def test_a_header_sets_the_order(read, header, problem):
    header = header.encode() if isinstance(header, str) else header
    assert read(header + b"\n1,2\n3,4\n5,6", problem).controls.tolist() == [[2, 1], [4, 3], [6, 5]]


@pytest.mark.parametrize(
    ("content", "problem", "message"),
    [
        ("", COARSE_PARKING, "no row of numbers"),
        ("t,u\n", COARSE_PARKING, "no rows of numbers under the header"),
        (CLEAN + "3,0.8", COARSE_PARKING, "line 5: u is 0.8 at the final time but 0.7"),
        (CLEAN + "3,0.7\n4,0.7", COARSE_PARKING, "5 rows of controls, but 3 intervals"),
        (
            CLEAN.replace("1,", "1.25,"),
            COARSE_PARKING,
            "line 3: the time is 1.25, but .* has 1 there",
        ),
        (CLEAN, COARSE_PARKING.replace(final_time=3.3, period=1.1), "line 3: the time is 1,"),
        (CLEAN + "3.5,", COARSE_PARKING, "line 5: the time is 3.5"),
        (CLEAN.replace("0.25", ""), COARSE_PARKING, "line 3: u is empty"),
        (CLEAN.replace("0.25", "inf"), COARSE_PARKING, "line 3: u is infinite"),
        (CLEAN.replace("0.25", "2_5"), COARSE_PARKING, "line 3: '2_5' is not a number"),
        (CLEAN.replace("0.25", "25%"), COARSE_PARKING, "line 3: '25%' is not a number"),
        (CLEAN.replace("0.25", "0,25"), COARSE_PARKING, "line 3 has 3 cell"),
        (CLEAN.replace(".", ","), COARSE_PARKING, "line 1 names 2 column.*rows have 3"),
        ("t;u\n0;1,5\n1;1.000\n2;3", COARSE_PARKING, "line 2: '1,5' has a comma"),
        ("t\tu\n0\t1,500\n1\t2\n2\t3", COARSE_PARKING, "decimal comma or a thousands separator"),
        ("u\n#N/A\n" + BARE, COARSE_PARKING, "line 2: u is empty"),
        ("#DIV/0!\n" + BARE, COARSE_PARKING, "line 1: '#DIV/0!' is not a number"),
        ("0.5x\n" + BARE, COARSE_PARKING, "line 1: '0.5x' is not a number"),
        ("0\n-1.0\n1.0\n1.0", COARSE_PARKING, "column numbers that pandas writes"),
        ("x\n" + BARE, COARSE_PARKING, "the control 'u' is not among"),
        ("0,\n1,\n2,", COARSE_PARKING, "holds the times, so a control is missing"),
        ("t,u,x\n0,1,2\n1,1,2\n2,1,2", COARSE_PARKING, "state 'v' .* Give every state, or none"),
        ("Zeit,u\n0,1\n1,1\n3,1", COARSE_PARKING, "'Zeit' looks like the times"),
        ("u,U\n1,2\n1,2\n1,2", COARSE_PARKING, "'u' and 'U' both mean u"),
        ("5,1\n1,1.5\n2,1", COARSE_PARKING, "the first is not a time"),
        ("0,2,2,2\n1,0,0,0\n2,0,0,0", COARSE_PARKING.replace(initial=[2, 2]), "which columns are"),
        ("0,1\n0.5,2\n1,3", PLANAR, "holds the times, so a control is missing"),
        ("a,b\n1,2\n3,4\n5,6", PLANAR, "line 1: the control 'ax' is not among"),
        ("ax,ayy\n1,2\n3,4\n5,6", PLANAR, "Did you mean 'ay'"),
        ("# t ay ax\n1 2\n3 4\n5 6", PLANAR, "line 1 names 3 column"),
        ("AB,c\n1,2\n3,4\n5,6", with_names(["ab", "Ab"]), "may mean Ab or ab"),
        ('{"controls": [1, 2, 3], "control_names": ["a"]}', COARSE_PARKING, "the problem has"),
        (bytes(range(256)), COARSE_PARKING, "binary data"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_doubtful_text_is_refused_with_the_cause(read, content, problem, message):
    with pytest.raises(InputError, match=f"candidate.csv: .*{message}"):
        read(content, problem)


def zipped(name, data):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, data)
    return file.getvalue()


HUGE = written(
    np.lib.format.write_array_header_1_0,
    {"descr": "<f8", "fortran_order": False, "shape": (10**12,)},
)


@pytest.mark.parametrize(
    ("suffix", "content", "message"),
    [
        (".npy", written(np.save, np.array([{}, 1, 2])), "pickled"),
        (".npy", written(np.save, U * 1j), "expected real numbers"),
        (".npy", written(np.save, U)[:-4], "not a readable .npy"),
        (".npy", written(np.save, np.ones((5, 5))), "Expected 3 or 4 rows"),
        (".npy", HUGE, "over the limit"),
        (".npy", CLEAN, "not a .npy file"),
        (".npz", zipped("u.npy", HUGE), "over the limit"),
        (".npz", written(np.savez_compressed, u=np.zeros(20_000)), "over the limit"),
        (".npz", written(np.savez, u=U, controls=-U), "keep only one"),
        (".npz", written(np.savez, U, X), "the control 'u' is not among"),
        (".npz", written(np.savez, u=U, v=X[:, 1]), "Give every state, or none"),
        (".npz", written(np.savez, u=U, t=T / 2), "the time is 0.5"),
        (".mat", mat_bytes(u=U, log={"a": np.zeros(20_000)}), "over the limit"),
        (".mat", mat_bytes(solution=np.array([U, "a"], dtype=object)), "no full numeric arrays"),
        (".mat", mat_bytes(u=U)[:-9], "not a readable .mat"),
        (".mat", b"MATLAB 7.3 MAT-file".ljust(512, b"\0"), "'-v7'"),
        (".xlsx", zipped("[Content_Types].xml", ""), "Save the sheet as CSV"),
        (".csv", "0\n" * 60_000, "over the limit"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_doubtful_arrays_are_refused_with_the_cause(read, monkeypatch, suffix, content, message):
    monkeypatch.setattr(limits, "MAX_DATA_FILE_BYTES", 100_000)
    with pytest.raises(InputError, match=message):
        read(content, suffix=suffix)


@pytest.mark.parametrize(
    ("content", "controls", "times"),
    [
        ("t,u\n0,-1\n0.4,1\n0.8,1\n1.1,1", [-1, 1, 1], [0, 0.4, 0.8, 1.1]),
        ("t,u\n0,-1\n0.4,1\n0.8,1\n1.2,", [-1, 1, 1], [0, 0.4, 0.8, 1.2]),
        ("t,u\n0,-1\n0.4,-1\n0.8,1", [-1, -1, 1], [0, 0.4, 0.8]),
        ("u\n-1\n1\n1", [-1, 1, 1], None),
        ("u\n-1\n1\n1\nnan", [-1, 1, 1], None),
    ],
)
def test_the_number_of_intervals_comes_from_the_data(read, content, controls, times):
    candidate = read(content, LEAST_TIME_PARKING)
    assert candidate.controls[:, 0].tolist() == controls
    assert (None if candidate.times is None else candidate.times.tolist()) == times


@pytest.mark.parametrize(
    ("content", "problem", "message"),
    [
        ("t,u\n0,-1\n0.4,1\n0.8,1\n1.2,1", LEAST_TIME_PARKING, "line 5 .* 3 intervals or 4"),
        ("t,u\n0,-1\n0.4,1\n0.8,1\n1.1,0", LEAST_TIME_PARKING, "u is 0.0 at the final time"),
        ("t,u\n0,-1\n0.4,1\n0.8,1\n1.3,", LEAST_TIME_PARKING, "line 5: the time is 1.3"),
        ("t,u\n0,-1\n0.4,1\n0.8,1\n0.7,", LEAST_TIME_PARKING, "line 5: the time goes back"),
        ("t,u\n0,-1\n0.5,1\n1,0", LEAST_TIME_PARKING, "line 3: the time is 0.5"),
        ("u\n" + "1\n" * 40, LEAST_TIME_PARKING, "allow 2 to 25"),
        ("t,u\n0,-1\n1,1\n3,1\n4,1", STRETCHED, "line 3: the time is 1,"),
        ("t,u\n0,-1\n0,1\n0,1", STRETCHED, "start at 0 and increase"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_free_times_must_have_the_form_of_the_grid(read, content, problem, message):
    with pytest.raises(InputError, match=message):
        read(content, problem)


def test_stretched_times_are_returned_as_given(read):
    candidate = read("t,u\n0,-1\n1.333,1\n2.667,1\n4,1", STRETCHED)
    assert candidate.times.tolist() == [0, 1.333, 2.667, 4]
    assert candidate.time_rounding == pytest.approx(5e-4)


@pytest.mark.parametrize("style", ["%.3f", "%g", "%.2e"])
def test_rounded_times_give_the_exact_grid(read, style):
    problem = COARSE_PARKING.replace(intervals=7)
    content = written(np.savetxt, np.c_[problem.times, np.ones(8)], fmt=style)
    assert read(content, problem).times.tolist() == problem.times.tolist()


@pytest.mark.parametrize(
    ("cells", "rounding"),
    [
        ("-1 -0.577350269189626 0", 5e-16),
        ("-1.000 -0.577 0.000", 5e-4),
        ("-1.0000 -0.5000 0.2500", 5e-5),
        ("123.457 0.00123457 1", 5e-4),
        ("1.23e+02 4.56e-03 0.00e+00", 0.5),
        ("-1 1 1", None),
        ("-1.0 0.30000000000000004 0.5", None),
    ],
)
def test_rounding_is_half_a_unit_of_the_last_digit_kept(read, cells, rounding):
    found = read(cells.replace(" ", "\n")).control_rounding
    assert found is None if rounding is None else found == pytest.approx([rounding], abs=0)


def test_short_numbers_beside_long_ones_are_not_taken_as_rounded(read):
    candidate = read("u,x,v\n-0.9,2,0.00\n0.25,1.23456789,0.50\n0.7,1,0.25")
    assert candidate.control_rounding == pytest.approx([5e-10], abs=0)
    assert candidate.state_rounding == pytest.approx([5e-9, 5e-3], abs=0)


def test_single_precision_has_its_own_rounding():
    problem = COARSE_PARKING.replace(final_time=0.3, period=0.1)
    candidate = as_candidate(problem, U.astype("f4"), times=problem.times.astype("f4"))
    assert abs(candidate.controls - U).max() <= candidate.control_rounding[0] < 1e-7


@pytest.mark.parametrize(
    "controls",
    [U, U.T, HELD, [-0.9, 0.25, 0.7, np.nan], ca.DM(U), ca.DM(U.T), [ca.DM(u) for u in U]],
)
def test_arrays_in_memory(controls):
    candidate = as_candidate(COARSE_PARKING, controls, X.T, T)
    assert (candidate.controls.tolist(), candidate.states.tolist()) == (U.tolist(), X.tolist())
    assert candidate.control_rounding is None


def test_time_is_the_first_axis_of_a_square_array():
    candidate = as_candidate(PLANAR.replace(intervals=2), [[1, 2], [3, 4]])
    assert candidate.controls.tolist() == [[1, 2], [3, 4]]


def test_separate_arrays_settle_the_number_of_intervals():
    assert len(as_candidate(LEAST_TIME_PARKING, [-1, 1, 1], times=[0, 0.4, 0.8, 1.2]).controls) == 3
    assert len(as_candidate(LEAST_TIME_PARKING, [-1, 1, 1], states=X).controls) == 3


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ([[1, np.nan, 1]], "row 1 .*: u is empty or NaN"),
        ([[1, 1, 1, np.inf]], "row 3 .*: u is inf at the final time"),
        ([np.ma.masked_equal([1, 2, 3], 2)], "row 1 .*: u is empty or NaN"),
        ([U, X * [1, np.nan]], "row 0 .*: v is empty or NaN"),
        ([np.c_[T, HELD]], r"controls: expected 1 value.*\(4, 2\)"),
        ([U, X[:2]], "2 rows of states"),
        ([[[1], [1, 2]]], "rows of equal length"),
        ([["1", "2", "3"]], "expected real numbers"),
        ([None], "expected real numbers"),
        ([[]], "expected real numbers"),
        ([ca.SX.sym("u", 3)], "controls: expected"),
        ([ca.MX.sym("u", 3)], "controls: expected"),
    ],
)
def test_wrong_arrays_are_refused_with_the_row(arrays, message):
    with pytest.raises(InputError, match=message):
        as_candidate(COARSE_PARKING, *arrays)
