"""The commands of `sampled-pmp`, and `dispatch`, which runs one.

Each command is a function that returns its exit code, and whose docstring is its --help. None reads
its `verbose` argument: that option acts through its callback.
"""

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
from transcribe.formats.solution_file import to_document
from transcribe.model.problem import source_files_of
from transcribe.model.values import deadline_after
from transcribe.parallel import notes_on_lost_tasks, open_process_pool

from ..decision import DEFAULT_TOLERANCE, validate_tolerance
from ..studies.free_times import compare_with_even_sampling
from ..studies.sweeps import CRASHED, Sweep, UnfinishedSweepError
from ..text_layout import TextLayout
from . import options
from .output import (
    EXIT_BAD_INPUT,
    EXIT_FAILED,
    EXIT_NO_SOLUTION,
    EXIT_PASSED,
    Output,
    UnwritableError,
    error_document,
    exit_code,
    lay_out_solution,
    print_error,
    print_output,
    report_error,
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
    """The values of `solve --method`."""

    direct = "direct"
    shooting = "shooting"


@app.callback(invoke_without_command=True)
def overview(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Handle what comes before any command: print the version, or the help if there is none."""
    if version:
        print_output(f"sampled-pmp {importlib.metadata.version('sampled-pmp')}")
        raise typer.Exit(EXIT_PASSED)
    if not context.invoked_subcommand:
        print_output(context.get_help())
        raise typer.Exit(EXIT_BAD_INPUT)


@app.command()
def run(
    problem: options.Source,
    period: options.Period = None,
    intervals: options.Intervals = None,
    final_time: options.FinalTime = None,
    settings: options.Settings = None,
    tol: options.Tolerance = DEFAULT_TOLERANCE,
    starts: options.StartCount = 1,
    seed: options.Seed = 0,
    jobs: options.Jobs = 1,
    time_limit: options.TimeLimit = None,
    out: options.Out = None,
    gains: options.GainsFile = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
    verbose: options.Verbose = False,
) -> int:
    """Solve the NLP, verify Theorem 1, shoot, and compare."""
    output = Output(as_json, out, plot, gains=gains)
    tolerance = validate_tolerance(tol)
    loaded = options.load_with_overrides(problem, period, intervals, final_time, settings)
    output.protect_inputs(source_files_of(loaded))
    with open_process_pool(jobs) as executor, progress("solving") as advance:
        result = pmp_check.run(
            loaded,
            tol=tolerance,
            starts=starts,
            seed=seed,
            executor=executor,
            progress=advance,
            time_limit=time_limit,
        )
    output.save_solution(result.direct)
    gain_notes = output.save_gains(result.report)
    result = replace(result, notes=(*result.notes, *gain_notes))
    output.save_plot("plot_solution", result.direct, result.shooting, report=result.report)
    output.show(result.to_dict, result)
    code = exit_code(result.report.verdict, result.report.optimality)
    if code == EXIT_PASSED and not result.passed:  # The two methods disagree.
        return EXIT_FAILED
    return code


@app.command()
def solve(
    problem: options.Source,
    method: Annotated[Method, typer.Option(help="How to solve it.")] = Method.direct,
    period: options.Period = None,
    intervals: options.Intervals = None,
    final_time: options.FinalTime = None,
    settings: options.Settings = None,
    starts: options.StartCount = 1,
    seed: options.Seed = 0,
    jobs: options.Jobs = 1,
    time_limit: options.TimeLimit = None,
    out: options.Out = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
    verbose: options.Verbose = False,
) -> int:
    """Give one solution, without a verdict."""
    output = Output(as_json, out, plot)
    limit = deadline_after(time_limit)
    loaded = options.load_with_overrides(problem, period, intervals, final_time, settings)
    output.protect_inputs(source_files_of(loaded))
    if method == Method.shooting and starts != 1:
        raise InputError("--starts goes with the direct method")
    optima = []
    with open_process_pool(jobs) as executor, progress("solving") as advance, clock.limited(limit):
        if method == Method.shooting:
            solution = pmp_check.shoot(loaded)
        elif starts == 1:
            solution = transcribe.solve(loaded)
        else:
            optima = transcribe.local_optima(
                loaded, starts=starts, seed=seed, executor=executor, progress=advance
            )
            clock.check()  # A start that ran out of time might have been the best.
            solution = optima[0]
        # `compare` has only the files, and must know whether the costates may differ.
        if out or as_json:
            unique = pmp_check.verify(loaded, solution).multipliers_unique
            solution = replace(solution, multipliers_unique=unique)
        even_cost, notes = compare_with_even_sampling(solution, starts, seed, executor)
    output.save_solution(solution)
    output.save_plot("plot_solution", solution)
    costs = tuple(optimum.cost for optimum in optima)
    notes += [*notes_on_lost_tasks(solution.stats), *solution.notes]
    extra_fields = {"optima": costs, "even_cost": even_cost, "notes": notes}
    text = lay_out_solution(solution, costs, even_cost, notes).text()
    output.show(lambda: to_document(solution) | extra_fields, text)
    return EXIT_PASSED


@app.command()
def verify(
    problem: options.Source,
    candidate: Annotated[
        Path,
        typer.Argument(
            metavar="CANDIDATE",
            help="Controls: CSV, TSV or text, .xlsx, .json, .npy, .npz or .mat.",
        ),
    ],
    period: options.Period = None,
    intervals: options.Intervals = None,
    final_time: options.FinalTime = None,
    settings: options.Settings = None,
    tol: options.Tolerance = DEFAULT_TOLERANCE,
    held: options.Held = "after",
    time_limit: options.TimeLimit = None,
    out: options.Out = None,
    corrected: options.Corrected = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
    verbose: options.Verbose = False,
) -> int:
    """Judge controls from anywhere."""
    output = Output(as_json, out, plot, corrected=corrected)
    loaded = options.load_with_overrides(problem, period, intervals, final_time, settings)
    output.protect_inputs([*source_files_of(loaded), candidate])
    limit = deadline_after(time_limit)
    with progress("checking"):
        report = pmp_check.verify(loaded, candidate, tol=tol, held=held, time_limit=time_limit)
        try:
            with clock.limited(limit):
                notes = output.save_corrected(report)
        except clock.TimeLimitError:
            notes = [f"{corrected} is not written: the time limit has passed."]
        if notes:
            report = replace(report, notes=(*report.notes, *notes))
        document = report.to_dict()  # This works out the distance and the causes of a failure.
    rows = [{"condition": name} | row for name, row in document["conditions"].items()]
    output.save_result(document, rows)
    output.save_plot("plot_report", report)
    output.show(lambda: document, report)
    return exit_code(report.verdict, report.optimality)


@app.command()
def compare(
    a: Annotated[Path, typer.Argument(metavar="A.json")],
    b: Annotated[Path, typer.Argument(metavar="B.json")],
    tol: options.Tolerance = DEFAULT_TOLERANCE,
    plot: options.Plot = None,
    as_json: options.Json = False,
    verbose: options.Verbose = False,
) -> int:
    """Compare two saved solutions."""
    output = Output(as_json, plot=plot)
    output.protect_inputs([a, b])
    solutions = [transcribe.load_solution(path) for path in (a, b)]
    comparison = pmp_check.compare(*solutions, tol=tol)
    output.save_plot("plot_solution", *solutions)
    output.show(comparison.to_dict, comparison)
    return EXIT_PASSED if comparison.agree else EXIT_FAILED


@app.command()
def sweep(
    problem: options.Source,
    periods: Annotated[str, typer.Option(metavar="T1,T2,...", help="The sampling periods.")],
    final_time: options.FinalTime = None,
    settings: options.Settings = None,
    tol: options.Tolerance = DEFAULT_TOLERANCE,
    starts: options.StartCount = 1,
    seed: options.Seed = 0,
    jobs: options.Jobs = 1,
    time_limit: options.TimeLimit = None,
    out: options.Out = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
    verbose: options.Verbose = False,
) -> int:
    """Show what each sampling period costs."""
    output = Output(as_json, out, plot)
    period_values = [options.parse_number(text, "--periods") for text in periods.split(",")]
    loaded = options.load_with_overrides(problem, None, None, final_time, settings)
    output.protect_inputs(source_files_of(loaded))
    failure: SolveError | None
    try:
        with open_process_pool(jobs) as executor, progress("sweeping") as advance:
            result = pmp_check.sweep(
                loaded,
                period_values,
                tol=tol,
                starts=starts,
                seed=seed,
                executor=executor,
                progress=advance,
                time_limit=time_limit,
            )
        failure = _find_crashes(result)
    except UnfinishedSweepError as error:
        result, failure = error.sweep, error
    document = result.to_dict()
    if failure:
        document |= error_document(failure.kind, str(failure))
    output.save_result(document, document["rows"])
    output.save_plot("plot_sweep", result)
    output.show(lambda: document, result)
    if failure:
        if not as_json:
            print_error(str(failure))
        return EXIT_NO_SOLUTION
    codes = {exit_code(row.verdict, row.optimality) for row in result.rows if row.cost is not None}
    # A failure outranks an undecided verdict, though its code is lower.
    return EXIT_FAILED if EXIT_FAILED in codes else max(codes, default=EXIT_PASSED)


@app.command()
def examples(
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="The example to print.")
    ] = None,
    as_json: options.Json = False,
) -> int:
    """List the examples, or print one to start from."""
    if name is not None:
        text = shipped.text(name)
        Output(as_json).show(lambda: {"name": name, "text": text}, text.rstrip())
        return EXIT_PASSED
    summaries = {example: shipped.summary(example) for example in shipped.names()}
    rows = [{"name": example, "summary": summary} for example, summary in summaries.items()]
    layout = TextLayout(facts=list(summaries.items()), header=(), rows=(), sentences=())
    Output(as_json).show(lambda: {"examples": rows}, layout.text())
    return EXIT_PASSED


def dispatch(arguments: list[str]) -> int:
    """Run a command line, without the program's name, and return its exit code.

    Whatever the command raises becomes a message and an exit code.
    """
    try:
        return _invoke_reporting_errors(arguments)
    except UnwritableError as error:
        print_error(f"the standard output cannot be written: {error}")
        return EXIT_BAD_INPUT


def _invoke_reporting_errors(arguments: list[str]) -> int:
    """Run a command line and return its exit code, printing any error that it raises.

    `UnwritableError` is left to the caller, since printing an error here can raise it too.
    """
    as_json = "--json" in arguments
    try:
        return _invoke(arguments)
    except UnwritableError:
        raise
    except InputError as error:
        report_error(error.kind, str(error), as_json)
        return EXIT_BAD_INPUT
    except SolveError as error:
        report_error(error.kind, str(error), as_json)
    except MemoryError:
        report_error(SolveError.kind, "out of memory; use fewer intervals", as_json)
    except typer.TyperException as error:
        message = f"{error.format_message()} See sampled-pmp --help."
        report_error(InputError.kind, message, as_json)
        return EXIT_BAD_INPUT
    except Exception as error:  # Python's own exit code would be 1, which means a failed check.
        message = f"a bug in sampled-pmp, {type(error).__name__}: {error}"
        report_error("internal", message, as_json)
    return EXIT_NO_SOLUTION


def _invoke(arguments: list[str]) -> int:
    """Have Typer parse and run a command line, and return its exit code. Errors pass through."""
    if not set(HELP_OPTIONS) & set(arguments):
        return app(arguments, "sampled-pmp", standalone_mode=False) or EXIT_PASSED
    # Typer prints its help itself. It is captured here, to fail as any other output does.
    with redirect_stdout(io.StringIO()) as text:
        code = app(arguments, "sampled-pmp", standalone_mode=False) or EXIT_PASSED
    print_output(text.getvalue().removesuffix("\n"))
    return code


def _find_crashes(result: Sweep) -> WorkerError | None:
    """Return an error that names the periods at which the solve crashed, or None if none did."""
    periods = [f"{row.period:g}" for row in result.rows if row.verdict == CRASHED]
    if not periods:
        return None
    return WorkerError(f"the solve crashed at T = {', '.join(periods)}; any other row is kept")
