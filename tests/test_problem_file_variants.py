"""Problem files as editors and operating systems save them."""

import codecs

import pytest

from transcribe import InputError, examples, limits, load_problem
from transcribe.model.problem import equations

PARKING = examples.path("parking").read_text(encoding="utf-8")
GREEK = PARKING.replace('x = "v"', 'θ = "v"').replace("\nx = ", "\nθ = ")
SAVED = {
    "utf-8 with a mark": PARKING.encode("utf-8-sig"),
    "utf-16": PARKING.encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + PARKING.encode("utf-16-be"),
    "utf-16 without a mark": PARKING.encode("utf-16-le"),
    "utf-16 big-endian without a mark": PARKING.encode("utf-16-be"),
    "utf-32": PARKING.encode("utf-32"),
    "a code page in a comment": PARKING.encode("cp1252"),
    "a two-byte code page in a comment": ("# 表示\n" + PARKING.replace("é", "e")).encode("cp932"),
    "windows line ends": PARKING.replace("\n", "\r\n").encode(),
    "old mac line ends": PARKING.replace("\n", "\r").encode(),
    "no-break spaces": PARKING.replace(" = ", "\xa0=\xa0").encode(),
}


@pytest.fixture
def load(tmp_path):
    def saved_and_loaded(data):
        (path := tmp_path / "problem.toml").write_bytes(data)
        return load_problem(path)

    return saved_and_loaded


@pytest.mark.parametrize("form", SAVED)
def test_the_form_of_a_file_does_not_change_the_problem(load, form):
    problem = load(SAVED[form])
    assert (problem.states, problem.controls) == (("x", "v"), ("u",))
    assert (problem.initial, problem.final) == ((2, 0), (0, 0))
    assert (problem.final_time, problem.period) == (3, 0.5)
    assert equations(problem).dynamics(0, [1, 2], 3, 2).elements() == [2, 3]


def test_greek_names_survive_utf_16(load):
    assert load(GREEK.encode("utf-16")).states == ("θ", "v")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (GREEK.encode("cp1253", "replace"), "line 13.*Save it as UTF-8"),
        (PARKING.replace("u^2", "u × u").encode("cp1252"), "running.*Save it as UTF-8"),
        (PARKING.encode("utf-16")[:-1], "UTF-16 text but is cut short"),
        (bytes(range(256)), "binary data"),
        (b"", r"\[time\] is missing"),
        (b"#" * (limits.PROBLEM_FILE_BYTES + 1), "over the limit of 1 MB"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unreadable_file_is_refused_with_the_cause(load, data, message):
    with pytest.raises(InputError, match=message):
        load(data)
