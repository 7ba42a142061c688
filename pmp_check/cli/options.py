"""The arguments and options that commands share, as Typer types, and the problem they describe."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

from transcribe.errors import InputError
from transcribe.formats.expressions import Scope, parse_expression
from transcribe.formats.problem_file import load_problem
from transcribe.model.problem import Problem

from .progress import logging_to_stderr


def _start_log(context: Context, verbose: bool) -> bool:
    """Print the log until the command ends, if --verbose is given. This is its Typer callback."""
    if verbose:
        context.with_resource(logging_to_stderr())
    return verbose


Source = Annotated[str, Argument(metavar="PROBLEM", help="A TOML file, or the name of an example.")]
Period = Annotated[float | None, Option(metavar="T", help="Use this sampling period.")]
Intervals = Annotated[int | None, Option(metavar="N", help="Use this many equal intervals.")]
FinalTime = Annotated[float | None, Option(metavar="X", help="Fix the final time.")]
Settings = Annotated[
    list[str] | None,
    Option("--set", metavar="NAME=VALUE", help="Set a parameter. May be repeated."),
]
Tolerance = Annotated[float, Option(metavar="X", help="The relative tolerance.")]
Held = Annotated[
    str, Option(metavar="after|before", help="Each row's control acts after its time, or before.")
]
StartCount = Annotated[
    int, Option(metavar="N", help="Solve from this many starts, and keep the best.")
]
Seed = Annotated[int, Option(metavar="N", help="The seed of those starts.")]
Jobs = Annotated[int, Option(metavar="N", help="Work on this many processes.")]
TimeLimit = Annotated[
    float | None, Option(metavar="S", help="Give up after this many seconds, with exit 3.")
]
Out = Annotated[Path | None, Option(metavar="FILE", help="Save the result, as .json or .csv.")]
Plot = Annotated[Path | None, Option(metavar="FILE", help="Draw it, as .png, .svg or .pdf.")]
GainsFile = Annotated[
    Path | None, Option(metavar="FILE", help="Save the feedback gains, as .json or .csv.")
]
Corrected = Annotated[
    Path | None,
    Option(metavar="FILE", help="Save the exact extremal near the candidate, as .json or .csv."),
]
Verbose = Annotated[
    bool,
    Option(
        "--verbose",
        callback=_start_log,
        help="Log each attempt, with its status and time, on standard error.",
    ),
]
Json = Annotated[bool, Option("--json", help="Print one JSON document, and nothing else.")]


def load_with_overrides(
    source: str,
    period: float | None,
    intervals: int | None,
    final_time: float | None,
    settings: list[str] | None,
) -> Problem:
    """Load the problem in a file or example, and apply the options that change it.

    An option that is None changes nothing. `settings` has the NAME=VALUE text of each --set.
    """
    if period is not None and intervals is not None:
        raise InputError("give --period or --intervals, not both")
    parameters = {}
    for setting in settings or ():
        name, equals, value = setting.partition("=")
        if not equals:
            raise InputError(f"--set {setting}: expected NAME=VALUE, such as --set M=3")
        parameters[name.strip()] = parse_number(value, f"--set {name}")
    changes = {
        "period": period,
        "intervals": intervals,
        "final_time": final_time,
        "parameters": parameters or None,
    }
    changes = {key: value for key, value in changes.items() if value is not None}
    problem = load_problem(source)
    return problem.replace(**changes) if changes else problem


def parse_number(text: str, option: str) -> float:
    """Return the value of a number, or of an expression such as pi/4. An error names `option`."""
    return float(parse_expression(text, Scope({}, {}), option).value)
