"""Stating a problem in TOML."""

import math

import pytest
from support import from_text

import transcribe
from transcribe import InputError, examples
from transcribe.formats.expressions import Scope, expression

PARKING = examples.text("parking")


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
    assert float(expression(text, Scope({}, {}), "here").value) == pytest.approx(value)


def test_reserved_and_greek_names(tmp_path):
    text = PARKING.replace("M", "lambda").replace("v =", "ω =").replace('"v"', '"ω"')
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
    assert old in PARKING
    with pytest.raises(InputError, match=f"problem.toml: .*{message}"):
        from_text(tmp_path, PARKING.replace(old, new))


def test_definitions_that_expand_exponentially(tmp_path):
    chain = "\n".join(f'd{i + 1} = "sin(d{i}) * cos(d{i})"' for i in range(200))
    with pytest.raises(InputError, match=r"\[definitions\] d1\d.*1,000,000 operations"):
        from_text(tmp_path, f'{PARKING}\n[definitions]\nd0 = "x"\n{chain}')


def test_a_file_that_is_too_large(tmp_path):
    with pytest.raises(InputError, match="over the limit of 1 MB"):
        from_text(tmp_path, PARKING + "#" * 1_000_000)


def test_a_misspelt_example():
    with pytest.raises(InputError, match="Did you mean 'parking'"):
        transcribe.load_problem("parkin")
