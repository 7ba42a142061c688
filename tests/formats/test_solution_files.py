"""Saved solutions, and files that are written whole or not at all."""

import csv
import json
import threading

import numpy as np
import pytest
from support import DATA, PARKING

import pmp_check
import transcribe
from transcribe import InputError, Problem, Solution, load_problem
from transcribe.formats.candidates import read_candidate
from transcribe.formats.files import check_writable, discard_unfinished, write_atomically
from transcribe.formats.solution_file import load_solution, save_solution, to_document


def made_up(problem, times=None, **more):
    """A solution whose numbers need all 17 digits, and whose last two controls are equal."""
    times = problem.times if times is None else times
    random = np.random.default_rng(0)
    controls = random.normal(size=(len(times) - 1, len(problem.controls)))
    controls[-1] = controls[-2]
    states, costates = random.normal(size=(2, len(times), len(problem.states)))
    return Solution.of(problem, times, controls, states, costates, 1 / 3, "shooting", **more)


def test_json_gives_back_every_bit(tmp_path):
    problem = PARKING.replace(intervals=2500)
    saved = made_up(problem, p0=0.0, seeded=True, multipliers_unique=np.False_)
    save_solution(saved, tmp_path / "a.json")
    loaded = load_solution(tmp_path / "a.json", problem)
    for key in ("times", "controls", "states", "costates"):
        assert getattr(loaded, key).tolist() == getattr(saved, key).tolist()
    assert (loaded.cost, loaded.method, loaded.p0) == (1 / 3, "shooting", 0)
    assert (loaded.seeded, loaded.multipliers_unique, loaded.problem) == (True, False, problem)
    assert json.loads((tmp_path / "a.json").read_text()) == to_document(saved)


def test_optional_keys_may_be_missing_and_unknown_ones_present(tmp_path):
    document = to_document(made_up(PARKING)) | {"note": [{}]}
    for key in ("p0", "seeded", "multipliers_unique"):
        del document[key]
    (tmp_path / "a.json").write_text(json.dumps(document))
    loaded = load_solution(tmp_path / "a.json")
    assert (loaded.p0, loaded.seeded, loaded.multipliers_unique) == (-1, False, None)
    assert (loaded.state_names, loaded.control_names, loaded.problem) == (("x", "v"), ("u",), None)


@pytest.mark.parametrize("suffix", [".json", ".csv", ".CSV"])
@pytest.mark.parametrize(
    ("name", "times"),
    [
        ("rendezvous", None),
        ("parking_min_time", [0, 0.4, 0.8]),
        ("parking_min_time", [0, 0.4, 0.7]),
    ],
)
def test_a_saved_solution_reads_back_as_a_candidate(tmp_path, suffix, name, times):
    saved = made_up(load_problem(name), times)
    save_solution(saved, tmp_path / f"a{suffix}")
    candidate = read_candidate(tmp_path / f"a{suffix}", saved.problem)
    for key in ("times", "controls", "states"):
        assert getattr(candidate, key).tolist() == getattr(saved, key).tolist()
    assert candidate.control_rounding is candidate.state_rounding is None


@pytest.mark.parametrize(
    ("controls", "states"),
    [
        (["=1+1", "-u"], ["@x", "+v", "\tw"]),
        (["'u", "u"], ["1", "#x", "2e3"]),
        (["a,b", 'say "c"'], ["d;e", "f g", "θ"]),
        (["u", "U"], ["t", "T", "p_t"]),
        (["u2", "u1"], ["x[1]", "x[0]", "nan"]),
    ],
)
def test_any_name_stays_text_in_csv_and_reads_back(tmp_path, controls, states):
    problem = Problem(
        states=states, controls=controls, dynamics=lambda t, q, u: q, final_time=1, intervals=3
    )
    saved = made_up(problem)
    save_solution(saved, tmp_path / "a.csv")
    header, *rows = csv.reader((tmp_path / "a.csv").read_text("utf-8-sig").splitlines())
    assert all(cell[0].isalpha() or cell[0] == "'" for cell in header)
    assert [float(cell) for cell in rows[-1][-3:]] == saved.costates[-1].tolist()
    candidate = read_candidate(tmp_path / "a.csv", problem)
    assert candidate.controls.tolist() == saved.controls.tolist()
    assert candidate.states.tolist() == saved.states.tolist()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 2}, "format 2 is unknown"),
        ({"format": True}, "format True is unknown"),
        ({"cost": float("nan")}, "cost: NaN"),
        ({"cost": 10**400}, "cost: expected numbers"),
        ({"cost": [1]}, "cost: expected a number"),
        ({"method": 3}, "method: expected a string"),
        ({"p0": 1}, "p0: expected -1 or 0"),
        ({"controls": [[0.0]] * 5}, r"controls: .* \(6, 1\), got \(5, 1\)"),
        ({"controls": [[0.0]] * 5 + [[True]]}, "controls: expected a number, got true"),
        ({"controls": [["1"]] * 6}, "controls: expected a number"),
        ({"states": [[0, 0]] * 6 + [[0]]}, "states: the rows differ in length"),
        ({"costates": [[0, float("inf")]] * 7}, "costates: must be finite"),
        ({"times": [0, 1, 1, 2, 3, 4, 5]}, "starts at 0 and increases"),
        ({"times": [0, 1, 2, 3, 4, 5, 6]}, "not the problem's sampling times"),
        ({"state_names": "xv"}, "state_names: expected a list"),
        ({"state_names": ["v", "x"]}, r"the problem's are \['x', 'v'\]"),
    ],
)
def test_a_wrong_value_is_named(tmp_path, change, message):
    (tmp_path / "a.json").write_text(json.dumps(to_document(made_up(PARKING)) | change))
    with pytest.raises(InputError, match=f"a.json: .*{message}"):
        load_solution(tmp_path / "a.json", PARKING)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        pytest.param("[" * 100_000, "nested too deeply", id="deep"),
        ("[]", "expected a JSON object"),
        ('{"format": 1}', "it has no method"),
        ('{"cost": 1, "cost": 2}', "'cost' appears twice"),
        ("t,u\n0,1", "not valid JSON"),
    ],
)
def test_other_documents_are_refused(tmp_path, text, message):
    (tmp_path / "a.json").write_text(text)
    with pytest.raises(InputError, match=message):
        load_solution(tmp_path / "a.json")


def test_a_solution_for_another_period_is_refused(tmp_path):
    save_solution(made_up(PARKING), tmp_path / "a.json")
    with pytest.raises(InputError, match="6 intervals, but the problem has 3"):
        load_solution(tmp_path / "a.json", PARKING.replace(period=1))


@pytest.mark.parametrize(
    ("failure", "seen"), [(KeyboardInterrupt, KeyboardInterrupt), (OSError, InputError)]
)
def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, failure, seen):
    (path := tmp_path / "a.json").write_text("old")
    with pytest.raises(seen), write_atomically(path) as file:
        file.write(b"new")
        raise failure
    assert {item.name: item.read_text() for item in tmp_path.iterdir()} == {"a.json": "old"}


def test_another_thread_can_discard_a_write(tmp_path):
    with pytest.raises(InputError), write_atomically(tmp_path / "a.json"):
        assert len(list(tmp_path.iterdir())) == 1
        thread = threading.Thread(target=discard_unfinished)
        thread.start()
        thread.join()
        assert not list(tmp_path.iterdir())


def test_permissions_and_links_are_those_of_an_ordinary_write(tmp_path):
    plain, new, link = (tmp_path / name for name in ("plain", "new", "link"))
    plain.touch()
    with write_atomically(new):
        pass
    assert new.stat().st_mode == plain.stat().st_mode
    new.chmod(0o600)
    link.symlink_to(new)
    with write_atomically(link) as file:
        file.write(b"again")
    assert (new.read_text(), new.stat().st_mode & 0o777) == ("again", 0o600)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("a.txt", "must end in one of .json, .csv"),
        ("absent/a.json", "there is no folder"),
        ("folder.json", "it is a folder"),
    ],
)
def test_a_bad_output_path_fails_early(tmp_path, name, message):
    (tmp_path / "folder.json").mkdir()
    check_writable(tmp_path / "good.JSON", (".json", ".csv"))
    with pytest.raises(InputError, match=message):
        check_writable(tmp_path / name, (".json", ".csv"))
    assert [item.name for item in tmp_path.iterdir()] == ["folder.json"]


def test_files_of_format_1_still_open():
    problem = transcribe.load_problem(DATA / "format1.toml")
    saved = transcribe.load_solution(DATA / "format1.json", problem)
    pmp_check.assert_agree(saved, transcribe.solve(problem))
    pmp_check.assert_extremal(problem, DATA / "format1.csv")
