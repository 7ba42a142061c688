"""Advice for errors in a problem file: how to write what people try to write as in other tools."""

import re
from collections.abc import Collection

_FINAL_TIME = (
    "The final time has no name of its own. In a terminal cost, t is the final time. To use a "
    'fixed one elsewhere, add tf = ... to [parameters], and write final = "tf" in [time].'
)
_PERIOD = (
    "The sampling period has no name of its own. Add T = ... to [parameters], and write "
    'period = "T" in [time].'
)
_INITIAL_TIME = (
    "Time starts at 0. For a later start, add it to t in the expressions. The states at the start "
    "go in the table [initial]."
)
_DERIVATIVE = (
    "An expression cannot take a derivative. For that of a state, write out its right side from "
    "[dynamics]. For the move of a control u at a sampling time, write u - previous(u). For "
    "its continuous rate, make it a state whose derivative is a new control."
)
_INTEGRAL = "For an integral, add a state whose derivative is the integrand, and start it at 0."
_END_VALUE = (
    "The ends of a state x are initial(x) and final(x), in [constraints] boundary. In a terminal "
    "cost, x is its final value. Anywhere else, make the value a parameter."
)
PATH_CONSTRAINTS = (
    'Constraints along the path go in [constraints] as path = ["x <= 1"], and those at the '
    "sampling times as samples"
)
_EARLIER_CONTROL = (
    "Write previous(u) for the control of the interval before, and u(t - d) for a delay."
)
_DATA_TABLE = (
    'Put data in [tables], as f = { at = [0, 1], values = [2, 3], between = "linear" }, '
    "and write f(t)."
)
_MINIMISE = "The cost is minimised, unless maximize = true. Leave this key out."


def _index_by_word(hints: dict[str, str]) -> dict[str, str]:
    """Return a hint for each word, given `hints` whose keys are several words between spaces."""
    return {word: hint for words, hint in hints.items() for word in words.split()}


_NAME_HINTS = _index_by_word(
    {
        "tf t_f tF Tf T_f tfinal t_final tend t_end final_time": _FINAL_TIME,
        "dt Ts T_s period": _PERIOD,
        "T": f"The time is t. {_FINAL_TIME} The period can be named in the same way.",
        "t0 t_0": "Time starts at 0, so write 0.",
        "time": "The time is t.",
        "e": "For Euler's number, write exp(1), and exp(x) for its powers.",
    }
)
_FUNCTION_HINTS = _index_by_word(
    {
        "der deriv derivative diff d D ddt dot": _DERIVATIVE,
        "int integral integrate": _INTEGRAL,
        "pow power": "Write x^y.",
        "sqr sq square": "Write x^2 for a square, and sqrt(x) for a root.",
        "cbrt": "Write x^(1/3).",
        "exp2": "Write 2^x.",
        "log2": "Write log(x) / log(2).",
        "cot": "Write cos(x) / sin(x).",
        "coth": "Write 1 / tanh(x).",
        "sec": "Write 1 / cos(x).",
        "sech": "Write 1 / cosh(x).",
        "csc cosec": "Write 1 / sin(x).",
        "sinc": "Write sin(x) / x.",
        "sind cosd tand": "Angles are in radians: write sin(x * pi / 180) and the like.",
        "erfc": "Write 1 - erf(x).",
        "sigmoid expit logistic": "Write 1 / (1 + exp(-x)).",
        "clip clamp sat": "Write min(max(x, lower), upper).",
        "step heaviside": "Write (x > 0), which is 1 or 0, or use tanh for a smooth step.",
        "if if_else ifelse where": "Write (x > 0) * a + (x <= 0) * b; a comparison is 1 or 0.",
        "prev pre last delay delayed lag": _EARLIER_CONTROL,
        "interp interp1 interpolate lookup table": _DATA_TABLE,
    }
)
# By TOML table, then by key.
_KEY_HINTS = {
    "time": _index_by_word(
        {
            "initial begin t0 x0 initial_time": _INITIAL_TIME,
            "tf T end horizon duration final_time": "The final time is the key 'final'.",
            "xf": "The states at the end go in the table [final].",
        }
    ),
    "cost": _index_by_word(
        {
            "minimize minimise min": _MINIMISE,
            "final mayer": "A cost at the final time is the key 'terminal'.",
            "integral lagrange stage": "A cost under the integral is the key 'running'.",
        }
    ),
    "constraints": _index_by_word(
        {"path_constraints state_constraints state states": PATH_CONSTRAINTS}
    ),
}
# Names such as u_prev, xdot, dx and x0, made from a known name, which is the pattern's group.
_AFFIX_HINTS = {
    r"(\w+?)_?(?:prev|previous|last|old)": _EARLIER_CONTROL,
    r"(\w+?)_?d?dot": _DERIVATIVE,
    r"d_?(\w+?)(?:_?dt)?": _DERIVATIVE,
    r"(\w+?)_?(?:0|f|init|initial|final|end)": _END_VALUE,
}


def find_name_hint(name: str, known: Collection[str]) -> str | None:
    """Return advice on an unknown `name` in an expression, or None if there is none.

    `known` has the problem's own names, so that xdot is recognised only if there is an x.
    """
    if name in _NAME_HINTS:
        return _NAME_HINTS[name]
    for pattern, hint in _AFFIX_HINTS.items():
        match = re.fullmatch(pattern, name)
        if match and match[1] in known:
            return hint
    return None


def find_function_hint(name: str) -> str | None:
    """Return what to write in place of the unknown function `name`, or None if nothing is known."""
    return _FUNCTION_HINTS.get(name)


def find_key_hint(table: str, key: str) -> str | None:
    """Return advice if `key` is a common mistake in the TOML table `table`, and otherwise None."""
    return _KEY_HINTS.get(table, {}).get(key)
