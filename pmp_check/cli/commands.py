"""One function for each command. Each returns its exit code."""

import enum
import importlib.metadata
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

import pmp_check
import transcribe
from transcribe import examples as shipped
from transcribe.errors import InputError, SolveError
from transcribe.formats.solution_file import solution_document
from transcribe.numerics.sampling import spread
from transcribe.parallel import processes

from ..judge.verify import TOLERANCE, relative_tolerance
from ..sheet import Sheet
from ..studies.cross_check import describe
from . import options as o
from .output import BAD_INPUT, FAILED, NO_SOLUTION, PASSED, Output, exit_code, fail, progress, say

# Rows of a solution, and columns, that `solve` prints. The rest is for --out.
SHOWN_ROWS, SHOWN_COLUMNS = 12, 7

app = typer.Typer(
    help=(
        "Solve optimal sampled-data control problems, and check any answer against the maximum "
        "principle."
    ),
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


class Method(enum.StrEnum):
    direct = "direct"
    shooting = "shooting"


@app.callback(invoke_without_command=True)
def overview(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    if version or not context.invoked_subcommand:
        say(
            f"sampled-pmp {importlib.metadata.version('sampled-pmp')}"
            if version
            else context.get_help()
        )
        raise typer.Exit(PASSED if version else BAD_INPUT)


@app.command()
def run(
    problem: o.Source,
    period: o.Period = None,
    intervals: o.Intervals = None,
    final_time: o.FinalTime = None,
    settings: o.Settings = None,
    tol: o.Tolerance = TOLERANCE,
    starts: o.Starts = 1,
    seed: o.Seed = 0,
    jobs: o.Jobs = 1,
    out: o.Out = None,
    plot: o.Plot = None,
    as_json: o.Json = False,
) -> int:
    """Solve the NLP, verify Theorem 1, shoot, and compare."""
    output, tolerance = Output(as_json, out, plot), relative_tolerance(tol)
    stated = o.stated_problem(problem, period, intervals, final_time, settings)
    with processes(jobs) as executor, progress("solving") as advance:
        result = pmp_check.run(
            stated, tol=tolerance, starts=starts, seed=seed, executor=executor, progress=advance
        )
    output.save_solution(result.direct)
    output.draw(
        "plot_solution", *filter(None, (result.direct, result.shooting)), report=result.report
    )
    output.show(result.to_dict, result)
    return exit_code(result.report.verdict, result.report.optimality) or (
        PASSED if result.passed else FAILED
    )


@app.command()
def solve(
    problem: o.Source,
    method: Annotated[Method, typer.Option(help="How to solve it.")] = Method.direct,
    period: o.Period = None,
    intervals: o.Intervals = None,
    final_time: o.FinalTime = None,
    settings: o.Settings = None,
    starts: o.Starts = 1,
    seed: o.Seed = 0,
    jobs: o.Jobs = 1,
    out: o.Out = None,
    plot: o.Plot = None,
    as_json: o.Json = False,
) -> int:
    """Give one solution, without a verdict."""
    output, optima = Output(as_json, out, plot), []
    stated = o.stated_problem(problem, period, intervals, final_time, settings)
    if method == Method.shooting and starts != 1:
        raise InputError("--starts goes with the direct method")
    with processes(jobs) as executor, progress("solving") as advance:
        if starts != 1:
            optima = transcribe.local_optima(
                stated, starts=starts, seed=seed, executor=executor, progress=advance
            )
        solution = (
            optima[0]
            if optima
            else (transcribe.solve if method == Method.direct else pmp_check.shoot)(stated)
        )
        if (
            out or as_json
        ):  # `compare` has only the files, and must know whether costates may differ.
            solution = replace(
                solution, multipliers_unique=pmp_check.verify(stated, solution).multipliers_unique
            )
    output.save_solution(solution)
    output.draw("plot_solution", solution)
    costs = tuple(optimum.cost for optimum in optima)
    output.show(
        lambda: solution_document(solution) | {"optima": costs}, _summary(solution, costs).text()
    )
    return PASSED


@app.command()
def verify(
    problem: o.Source,
    candidate: Annotated[
        Path,
        typer.Argument(
            metavar="CANDIDATE", help="Controls: CSV, TSV or text, .json, .npy, .npz or .mat."
        ),
    ],
    period: o.Period = None,
    intervals: o.Intervals = None,
    final_time: o.FinalTime = None,
    settings: o.Settings = None,
    tol: o.Tolerance = TOLERANCE,
    out: o.Out = None,
    plot: o.Plot = None,
    as_json: o.Json = False,
) -> int:
    """Judge controls from anywhere."""
    output = Output(as_json, out, plot, inputs=[candidate])
    stated = o.stated_problem(problem, period, intervals, final_time, settings)
    with progress("checking"):
        report = pmp_check.verify(stated, candidate, tol=tol)
    document = report.to_dict()
    output.save(
        document, [{"condition": name} | row for name, row in document["conditions"].items()]
    )
    output.draw("plot_report", report)
    output.show(lambda: document, report)
    return exit_code(report.verdict, report.optimality)


@app.command()
def compare(
    a: Annotated[Path, typer.Argument(metavar="A.json")],
    b: Annotated[Path, typer.Argument(metavar="B.json")],
    tol: o.Tolerance = TOLERANCE,
    plot: o.Plot = None,
    as_json: o.Json = False,
) -> int:
    """Compare two saved solutions."""
    output, solutions = (
        Output(as_json, plot=plot),
        [transcribe.load_solution(path) for path in (a, b)],
    )
    comparison = pmp_check.compare(*solutions, tol=tol)
    output.draw("plot_solution", *solutions)
    output.show(comparison.to_dict, comparison)
    return PASSED if comparison.agree else FAILED


@app.command()
def sweep(
    problem: o.Source,
    periods: Annotated[str, typer.Option(metavar="T1,T2,...", help="The sampling periods.")],
    final_time: o.FinalTime = None,
    settings: o.Settings = None,
    tol: o.Tolerance = TOLERANCE,
    starts: o.Starts = 1,
    seed: o.Seed = 0,
    jobs: o.Jobs = 1,
    out: o.Out = None,
    plot: o.Plot = None,
    as_json: o.Json = False,
) -> int:
    """Show what each sampling period costs."""
    output, values = (
        Output(as_json, out, plot),
        [o.constant(text, "--periods") for text in periods.split(",")],
    )
    stated = o.stated_problem(problem, None, None, final_time, settings)
    with processes(jobs) as executor, progress("sweeping") as advance:
        result = pmp_check.sweep(
            stated, values, tol=tol, starts=starts, seed=seed, executor=executor, progress=advance
        )
    document = result.to_dict()
    output.save(document, document["rows"])
    output.draw("plot_sweep", result)
    output.show(lambda: document, result)
    codes = {exit_code(row.verdict, row.optimality) for row in result.rows if row.cost is not None}
    return FAILED if FAILED in codes else max(codes, default=PASSED)


@app.command()
def examples(
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="The example to print.")
    ] = None,
    as_json: o.Json = False,
) -> int:
    """List the examples, or print one to start from."""
    if name is not None:
        text = shipped.text(name)
        Output(as_json).show(lambda: {"name": name, "text": text}, text.rstrip())
        return PASSED
    listed = {example: shipped.summary(example) for example in shipped.names()}
    rows = [{"name": example, "summary": summary} for example, summary in listed.items()]
    Output(as_json).show(lambda: {"examples": rows}, Sheet(list(listed.items()), (), (), ()).text())
    return PASSED


def dispatch(arguments: list[str]) -> int:
    """Run a command, and turn what it raises into a message and an exit code."""
    as_json = "--json" in arguments
    try:
        return app(arguments, "sampled-pmp", standalone_mode=False) or PASSED
    except InputError as error:
        fail(error.kind, str(error), as_json)
        return BAD_INPUT
    except SolveError as error:
        fail(error.kind, str(error), as_json)
    except MemoryError:
        fail(SolveError.kind, "out of memory; use fewer intervals", as_json)
    except typer.TyperException as error:
        fail(InputError.kind, f"{error.format_message()} See sampled-pmp --help.", as_json)
        return BAD_INPUT
    except Exception as error:  # Python's own exit code would be 1, which means a failed check.
        fail("internal", f"a bug in sampled-pmp, {type(error).__name__}: {error}", as_json)
    return NO_SOLUTION


def _summary(solution: transcribe.Solution, optima: tuple[float, ...]) -> Sheet:
    seeded = ", seeded from the direct solution" * solution.seeded
    facts = [
        *describe(solution, optima),
        ("method", solution.method + seeded),
        ("cost", f"{solution.cost:.12g}"),
    ]
    header = ("t", *solution.control_names, *solution.state_names)
    table = np.column_stack([solution.times[:-1], solution.controls, solution.states[:-1]])
    shown = table[spread(len(table), SHOWN_ROWS), :SHOWN_COLUMNS]
    note = "This is a part; --out FILE saves all of it." if shown.size < table.size else ""
    return Sheet(
        facts, header[:SHOWN_COLUMNS], [[f"{x:.6g}" for x in row] for row in shown], [note]
    )
