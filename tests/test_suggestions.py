"""A "did you mean" mends a slip, and never offers a name that states another problem."""

import pytest
from support import from_text

from transcribe import InputError, examples
from transcribe.errors import suggest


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
def test_a_slip_is_mended(pair):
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
