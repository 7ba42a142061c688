"""One function for each command. Each returns its exit code."""

import enum
import importlib.metadata
import io
from contextlib import redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

import pmp_check
import transcribe
from transcribe import clock
from transcribe import examples as shipped
from transcribe.errors import InputError, SolveError, WorkerError
from transcribe.formats.solution_file import solution_document
from transcribe.model.problem import source_files
from transcribe.model.values import deadline
from transcribe.parallel import processes

from ..decision import TOLERANCE, relative_tolerance
from ..studies.free_times import worth_of_times
from ..studies.sweeps import CRASHED, Sweep, UnfinishedSweepError
from ..text_layout import TextLayout
from . import options as o
from .output import (
    BAD_INPUT,
    FAILED,
    NO_SOLUTION,
    PASSED,
    Output,
    UnwritableError,
    complain,
    error_document,
    exit_code,
    fail,
    say,
    summary,
)
from .progress import progress

HELP_OPTIONS = ["-h", "--help"]

app = typer.Typer(
    help=(
        "Solve optimal sampled-data control problems, and check any answer against the maximum "
        "principle."
    ),
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": HELP_OPTIONS},
)


class Method(enum.StrEnum):
    direct = "direct"
    shooting = "shooting"


@app.callback(invoke_without_command=True)
def overview(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    if version:
        say(f"sampled-pmp {importlib.metadata.version('sampled-pmp')}")
        raise typer.Exit(PASSED)
    if not context.invoked_subcommand:
        say(context.get_help())
        raise typer.Exit(BAD_INPUT)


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
    time_limit: o.TimeLimit = None,
    out: o.Out = None,
    gains: o.Gains = None,
    plot: o.Plot = None,
    as_json: o.Json = False,
    verbose: o.Verbose = False,
) -> int:
    """Solve the NLP, verify Theorem 1, shoot, and compare."""
    output, tolerance = Output(as_json, out, plot, gains=gains), relative_tolerance(tol)
    stated = o.stated_problem(problem, period, intervals, final_time, settings)
    output.protect(source_files(stated))
    with processes(jobs) as executor, progress("solving") as advance:
        result = pmp_check.run(
            stated,
            tol=tolerance,
            starts=starts,
            seed=seed,
            executor=executor,
            progress=advance,
            time_limit=time_limit,
        )
    output.save_solution(result.direct)
    result = replace(result, notes=(*result.notes, *output.save_gains(result.report)))
    output.draw("plot_solution", result.direct, result.shooting, report=result.report)
    output.show(result.to_dict, result)
    code = exit_code(result.report.verdict, result.report.optimality)
    if code == PASSED and not result.passed:  # The two methods disagree.
        return FAILED
    return code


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
    time_limit: o.TimeLimit = None,
    out: o.Out = None,
    plot: o.Plot = None,
    as_json: o.Json = False,
    verbose: o.Verbose = False,
) -> int:
    """Give one solution, without a verdict."""
    output, limit = Output(as_json, out, plot), deadline(time_limit)
    stated = o.stated_problem(problem, period, intervals, final_time, settings)
    output.protect(source_files(stated))
    if method == Method.shooting and starts != 1:
        raise InputError("--starts goes with the direct method")
    optima = []
    with processes(jobs) as executor, progress("solving") as advance, clock.limited(limit):
        if method == Method.shooting:
            solution = pmp_check.shoot(stated)
        elif starts == 1:
            solution = transcribe.solve(stated)
        else:
            optima = transcribe.local_optima(
                stated, starts=starts, seed=seed, executor=executor, progress=advance
            )
            clock.check()  # A start that ran out of time might have been the best.
            solution = optima[0]
        # `compare` has only the files, and must know whether the costates may differ.
        if out or as_json:
            unique = pmp_check.verify(stated, solution).multipliers_unique
            solution = replace(solution, multipliers_unique=unique)
        even_cost, notes = worth_of_times(solution, starts, seed, executor)
    output.save_solution(solution)
    output.draw("plot_solution", solution)
    costs = tuple(optimum.cost for optimum in optima)
    more = {"optima": costs, "even_cost": even_cost, "notes": notes}
    output.show(
        lambda: solution_document(solution) | more,
        summary(solution, costs, even_cost, notes).text(),
    )
    return PASSED


@app.command()
def verify(
    problem: o.Source,
    candidate: Annotated[
        Path,
        typer.Argument(
            metavar="CANDIDATE",
            help="Controls: CSV, TSV or text, .xlsx, .json, .npy, .npz or .mat.",
        ),
    ],
    period: o.Period = None,
    intervals: o.Intervals = None,
    final_time: o.FinalTime = None,
    settings: o.Settings = None,
    tol: o.Tolerance = TOLERANCE,
    held: o.Held = "after",
    out: o.Out = None,
    corrected: o.Corrected = None,
    plot: o.Plot = None,
    as_json: o.Json = False,
    verbose: o.Verbose = False,
) -> int:
    """Judge controls from anywhere."""
    output = Output(as_json, out, plot, corrected=corrected)
    stated = o.stated_problem(problem, period, intervals, final_time, settings)
    output.protect([*source_files(stated), candidate])
    with progress("checking"):
        report = pmp_check.verify(stated, candidate, tol=tol, held=held)
        if notes := output.save_corrected(report):
            report = replace(report, notes=(*report.notes, *notes))
        document = report.to_dict()  # This works out the distance and the causes of a failure.
    rows = [{"condition": name} | row for name, row in document["conditions"].items()]
    output.save(document, rows)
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
    verbose: o.Verbose = False,
) -> int:
    """Compare two saved solutions."""
    output = Output(as_json, plot=plot)
    output.protect([a, b])
    solutions = [transcribe.load_solution(path) for path in (a, b)]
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
    time_limit: o.TimeLimit = None,
    out: o.Out = None,
    plot: o.Plot = None,
    as_json: o.Json = False,
    verbose: o.Verbose = False,
) -> int:
    """Show what each sampling period costs."""
    output = Output(as_json, out, plot)
    values = [o.constant(text, "--periods") for text in periods.split(",")]
    stated = o.stated_problem(problem, None, None, final_time, settings)
    output.protect(source_files(stated))
    failure: SolveError | None
    try:
        with processes(jobs) as executor, progress("sweeping") as advance:
            result = pmp_check.sweep(
                stated,
                values,
                tol=tol,
                starts=starts,
                seed=seed,
                executor=executor,
                progress=advance,
                time_limit=time_limit,
            )
        failure = _crash_in(result)
    except UnfinishedSweepError as error:
        result, failure = error.sweep, error
    document = result.to_dict()
    if failure:
        document |= error_document(failure.kind, str(failure))
    output.save(document, document["rows"])
    output.draw("plot_sweep", result)
    output.show(lambda: document, result)
    if failure:
        if not as_json:
            complain(str(failure))
        return NO_SOLUTION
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
    rows = [{"name": example, "summary": line} for example, line in listed.items()]
    Output(as_json).show(
        lambda: {"examples": rows}, TextLayout(list(listed.items()), (), (), ()).text()
    )
    return PASSED


def dispatch(arguments: list[str]) -> int:
    """Run a command, and turn what it raises into a message and an exit code."""
    try:
        return _exit_code_of(arguments)
    except UnwritableError as error:
        complain(f"the standard output cannot be written: {error}")
        return BAD_INPUT


def _exit_code_of(arguments: list[str]) -> int:
    as_json = "--json" in arguments
    try:
        return _invoke(arguments)
    except UnwritableError:
        raise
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


def _invoke(arguments: list[str]) -> int:
    if not set(HELP_OPTIONS) & set(arguments):
        return app(arguments, "sampled-pmp", standalone_mode=False) or PASSED
    # Typer prints its help itself. It goes through `say` here, to fail as any other output does.
    with redirect_stdout(io.StringIO()) as text:
        code = app(arguments, "sampled-pmp", standalone_mode=False) or PASSED
    say(text.getvalue().removesuffix("\n"))
    return code


def _crash_in(result: Sweep) -> WorkerError | None:
    periods = [f"{row.period:g}" for row in result.rows if row.verdict == CRASHED]
    if not periods:
        return None
    return WorkerError(f"the solve crashed at T = {', '.join(periods)}; any other row is kept")
