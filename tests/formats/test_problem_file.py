"""Stating a problem in TOML: expressions, encodings, mistakes, and the names that are suggested."""

import codecs
import math

import pytest
from support import from_text

import transcribe
from transcribe import InputError, examples, limits, load_problem
from transcribe.errors import suggest
from transcribe.formats.expressions import Scope, parse_expression
from transcribe.model.problem import equations_of

PARKING_TEXT = examples.text("parking")


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-2^2", -4),
        ("4^-0.5", 0.5),
        ("2**3^2", 512),
        ("1 - 2 - 3", -4),
        ("8 / 4 / 2", 1),
        ("2 * -3 + +1", -5),
        ("norm(3, 4) * cos(pi)", -5),
        ("atan2(1, 1)", math.pi / 4),
        (".5e1 − 1.", 4),
    ],
)
def test_expressions(text, value):
    assert float(parse_expression(text, Scope({}, {}), "here").value) == pytest.approx(value)


def test_reserved_and_greek_names(tmp_path):
    text = PARKING_TEXT.replace("M", "lambda").replace("v =", "ω =").replace('"v"', '"ω"')
    problem = from_text(tmp_path, "format = 1\n" + text)
    assert problem.states == ("x", "ω") and problem.replace(parameters={"lambda": 1}).initial == (
        1,
        0,
    )


def test_parameters_reach_every_value(tmp_path):
    text = """
    [parameters]
    a = 1
    [definitions]
    twice = "2 * a"
    [time]
    final = "twice"
    intervals = "4 * a"
    [controls]
    u = ["-9 * a", inf]
    w = [-inf, inf]
    [dynamics]
    x = "u + w"
    [cost]
    terminal = "x"
    maximize = true
    [initial]
    x = "a"
    [constraints]
    control = ["norm(u, w / a) <= a", "-1 <= a * u <= 0"]
    boundary = ["norm(final(x) - initial(x)) <= 100 * a"]
    """
    solution = transcribe.solve(from_text(tmp_path, text).replace(parameters={"a": 2}))
    assert solution.controls.shape == (8, 2) and solution.cost == pytest.approx(2 + 4 * 4)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[cost]", "[costs]", r"\[costs\]. Did you mean 'cost'"),
        ("running", "runing", r"\[cost\].*Did you mean 'running'"),
        ('"u^2"', '"uu^2"', r"\[cost\] running, column 1 .*Did you mean 'u'"),
        ('"u^2"', '"sine(u)"', "Did you mean 'sin"),
        ('"u^2"', '"2u"', r"column 2.*Write \* for a product"),
        ('"u^2"', '"(u^2"', "expected '\\)'"),
        ('"u^2"', "\"__import__('os').system('true')\"", "unknown function '__import__'"),
        ('"u^2"', '"u + sqrt(-1)"', "NaN"),
        ('"u^2"', '"1e999 * u"', "infinite"),
        ('"u^2"', '"ln(u)"', "Did you mean 'log'"),
        pytest.param('"u^2"', '"' + "u + " * 20_000 + 'u"', "50,000 characters", id="long"),
        pytest.param(
            "M = 2", "".join(f"p{i} = 1\n" for i in range(5001)), "5,000 parameters", id="many"
        ),
        ('"u^2"', "u^2", "not valid TOML.*line 17"),
        ('"u^2"', '"' + "(" * 200 + "u" + ")" * 200 + '"', "nested over 100"),
        ('v = "u"', "", "'v' cannot be used here: it has no derivative"),
        ('running = "u^2"', 'terminal = "u"', "a terminal cost may use only"),
        ("[-1, 1]", "[1, -1]", "crossed"),
        ("[-1, 1]", "[-1, 0, 1]", r"\[controls\] u: expected \[lower, upper\].*convex"),
        ("M = 2", "M = nan", r"\[parameters\] M: NaN"),
        ("M = 2", "M = 2\nx = 1", "name is taken"),
        ("period = 0.5", "period = -1", "period: must be greater than zero"),
        ("period = 0.5", "intervals = 1_000_000_000_000", "over the limit"),
        ("final = 3", "final = { mn = 1 }", "Did you mean 'min'"),
        ('x = "M"', 'x = "v"', r"\[initial\] x.*only parameters"),
        ("[parameters]", "format = 2\n[parameters]", "format = 2"),
        ("[cost]", '[constraints]\ncontrol = ["norm(u) >= 0.5"]\n[cost]', "not convex"),
        ("[cost]", '[constraints]\ncontrol = ["u^2 == 1"]\n[cost]', "convex"),
        ("[cost]", '[constraints]\ncontrol = ["u < 1"]\n[cost]', "closed"),
        ("[cost]", '[constraints]\ncontrol = ["u + x <= 1"]\n[cost]', "along the path"),
        ("[cost]", '[constraints]\nstate = ["v >= -1"]\n[cost]', r"as path = \["),
        ("[cost]", '[constraints]\nboundary = ["x == 0"]\n[cost]', r"initial\(x\) or final\(x\)"),
    ],
)
def test_mistakes(tmp_path, old, new, message):
    assert old in PARKING_TEXT
    with pytest.raises(InputError, match=f"problem.toml: .*{message}"):
        from_text(tmp_path, PARKING_TEXT.replace(old, new))


def test_definitions_that_expand_exponentially(tmp_path):
    chain = "\n".join(f'd{i + 1} = "sin(d{i}) * cos(d{i})"' for i in range(200))
    with pytest.raises(InputError, match=r"\[definitions\] d1\d.*1,000,000 operations"):
        from_text(tmp_path, f'{PARKING_TEXT}\n[definitions]\nd0 = "x"\n{chain}')


def test_a_file_that_is_too_large(tmp_path):
    with pytest.raises(InputError, match="over the limit of 1 MB"):
        from_text(tmp_path, PARKING_TEXT + "#" * 1_000_000)


def test_a_misspelt_example():
    with pytest.raises(InputError, match="Did you mean 'parking'"):
        transcribe.load_problem("parkin")


GREEK = PARKING_TEXT.replace('x = "v"', 'θ = "v"').replace("\nx = ", "\nθ = ")
SAVED = {
    "utf-8 with a mark": PARKING_TEXT.encode("utf-8-sig"),
    "utf-16": PARKING_TEXT.encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + PARKING_TEXT.encode("utf-16-be"),
    "utf-16 without a mark": PARKING_TEXT.encode("utf-16-le"),
    "utf-16 big-endian without a mark": PARKING_TEXT.encode("utf-16-be"),
    "utf-32": PARKING_TEXT.encode("utf-32"),
    "a code page in a comment": PARKING_TEXT.encode("cp1252"),
    "a two-byte code page in a comment": ("# 表示\n" + PARKING_TEXT.replace("é", "e")).encode(
        "cp932"
    ),
    "windows line ends": PARKING_TEXT.replace("\n", "\r\n").encode(),
    "old mac line ends": PARKING_TEXT.replace("\n", "\r").encode(),
    "no-break spaces": PARKING_TEXT.replace(" = ", "\xa0=\xa0").encode(),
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
    assert equations_of(problem).dynamics(0, [1, 2], 3, 2).elements() == [2, 3]


def test_greek_names_survive_utf_16(load):
    assert load(GREEK.encode("utf-16")).states == ("θ", "v")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (GREEK.encode("cp1253", "replace"), "line 13.*Save it as UTF-8"),
        (PARKING_TEXT.replace("u^2", "u × u").encode("cp1252"), "running.*Save it as UTF-8"),
        (PARKING_TEXT.encode("utf-16")[:-1], "UTF-16 text but is cut short"),
        (bytes(range(256)), "binary data"),
        (b"", r"\[time\] is missing"),
        (b"#" * (limits.MAX_PROBLEM_FILE_BYTES + 1), "over the limit of 1 MB"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unreadable_file_is_refused_with_the_cause(load, data, message):
    with pytest.raises(InputError, match=message):
        load(data)


@pytest.mark.parametrize(
    "pair",
    [
        "x2 x1", "x12 x1", "theta theta1", "vy vx", "vel_y vel_x", "velocityy velocityx",
        "vymax vxmax", "v_min v_max", "min max", "minimize maximize", "T t", "m M", "tf t",
        "xddot xdot", "thetaddot thetadot", "dtheta theta", "xpp xp", "omega omegax",
        "sinh sin", "asin sin", "acot acos", "sinc sin", "sing sign", "der erf", "initial final",
        "outflow inflow", "tank_a tank_b", "stress_xy stress_yx", "beta zeta",
    ],
)  # fmt: skip
def test_neither_of_two_different_names_is_offered_for_the_other(pair):
    first, second = pair.split()
    assert suggest(first, [second]) == f"Expected one of: {second}."
    assert suggest(second, [first]) == f"Expected one of: {first}."


@pytest.mark.parametrize(
    "pair",
    [
        "dynamcs dynamics", "peroid period", "termimal terminal", "control controls",
        "Period period", "x_1 x1", "finaltime final_time", "thetta2 theta2", "arctan atan",
        "maximise maximize", "PI pi", "runing_cost running_cost",
    ],
)  # fmt: skip
def test_a_slip_is_corrected(pair):
    typed, right = pair.split()
    assert suggest(typed, ["other", right]) == f"Did you mean '{right}'?"


def test_a_slip_of_two_names_is_not_guessed():
    assert suggest("mss", ["mass", "moss"]) == "Expected one of: mass, moss."


@pytest.mark.parametrize(
    ("old", "new", "advice"),
    [
        ('"u^2"', '"tf * u^2"', 'final = "tf"'),
        ('"u^2"', '"T * u^2"', "The time is t"),
        ('"u^2"', '"dt * u^2"', 'period = "T"'),
        ('"u^2"', '"der(u)^2"', "make it a state"),
        ('"u^2"', '"udot^2"', "make it a state"),
        ('"u^2"', '"dx^2"', "right side"),
        ('"u^2"', '"(x - x0)^2"', r"initial\(x\)"),
        ('"u^2"', '"sqr(u)"', r"x\^2"),
        ('"u^2"', '"log2(u)"', r"log\(x\) / log\(2\)"),
        ('"u^2"', '"cot(u)"', r"cos\(x\) / sin\(x\)"),
        ('"u^2"', '"e^u"', r"exp\(x\)"),
        ("[time]", "[time]\ninitial = 1", "Time starts at 0"),
        ("[time]", "[time]\nxf = 1", r"\[final\]"),
        ("[cost]", "[cost]\nminimize = true", "is minimised"),
    ],
)
def test_a_habit_from_elsewhere_is_told_what_to_write(tmp_path, old, new, advice):
    with pytest.raises(InputError, match=advice) as caught:
        from_text(tmp_path, examples.text("parking").replace(old, new))
    assert "Did you mean" not in str(caught.value)
