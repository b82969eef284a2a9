"""The command line. Exit status: 0 done, 1 no proof, 2 bad input."""

import contextlib
import gc
import io
import json
import os
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, NoReturn, Protocol

import typer

import ddneural
from ddneural.cli.progress import ProgressLine

if TYPE_CHECKING:
    from ddneural.result import Result

DONE, NO_PROOF, BAD_INPUT = 0, 1, 2
_PLANT_HELP = "In place of the model: a built-in plant's name, MODEL.xml for MuJoCo, gym:ID, or FILE.py:NAME."

app = typer.Typer(
    help="From trajectory logs to a saturated neural controller with a proof of where it works.",
    epilog="Exit status: 0 done, 1 no proof, 2 bad input. Start with: ddneural demo",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

ProblemFile = Annotated[Path, typer.Argument(metavar="PROBLEM", help="The problem file (TOML).")]
Folder = Annotated[Path, typer.Argument(metavar="DIR", help="A folder that `synthesize` wrote.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON instead of text.")]
TimeLimit = Annotated[float | None, typer.Option(metavar="S", help="Stop after this many seconds.")]
Cluster = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Use the Dask cluster at this address.")]


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"ddneural {version('ddneural')}")
        raise typer.Exit(DONE)


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


@app.command()
def demo(
    name: Annotated[str, typer.Argument(metavar="NAME", help="A built-in plant.")] = "pendulum",
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Default: ddneural-demo/NAME.")] = None,
    time_limit: TimeLimit = None,
) -> None:
    """Simulate logs of a built-in plant and run the whole job."""
    folder = out or Path("ddneural-demo", name)
    with _working(f"simulating logs of {name}") as progress:
        from ddneural.cli.demo import write_demo

        problem, edited = write_demo(name, folder)
        result = ddneural.synthesize(problem, out=folder, time_limit=time_limit, progress=progress)
    print(f"Problem file: {problem} ({'yours, as you edited it' if edited else 'edit it and run again'})\n")
    _conclude(result, folder)


@app.command()
def inspect(log: Annotated[Path, typer.Argument(metavar="LOG")], as_json: Json = False) -> None:
    """List a log's signals, rates, ranges and gaps."""
    with _working(f"reading {log}"):
        summary = ddneural.inspect(log)
    _show(summary, as_json)


@app.command()
def init(logs: Annotated[list[Path], typer.Argument(metavar="LOG...")]) -> None:
    """Print a commented problem file to start from."""
    with _working("reading the logs"):
        from ddneural.adapters import draft_problem

        draft = draft_problem(logs)
    print(draft.rstrip("\n"))


@app.command()
def identify(
    problem: ProblemFile,
    log: Annotated[
        list[Path] | None, typer.Option(metavar="FILE", help="Replaces the problem's logs; may be repeated.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Print the equations and how well they fit."""
    with _working("reading the problem") as progress:
        identification = ddneural.identify(problem, log or None, progress=progress)
    _show(identification, as_json)


@app.command()
def experiment(
    problem: ProblemFile,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The CSV file to write.")],
    as_json: Json = False,
) -> None:
    """Write the inputs to log next, and say for how long."""
    with _working("reading the problem") as progress:
        planned = ddneural.experiment(problem, out=out, progress=progress)
    _show(planned, as_json)


@app.command()
def synthesize(
    problem: ProblemFile,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the result.")],
    seed: Annotated[int | None, typer.Option(metavar="N", help="Replaces the problem's seed.")] = None,
    time_limit: TimeLimit = None,
    cluster: Cluster = None,
    uncertified: Annotated[
        bool, typer.Option("--uncertified", help="Export the controller even without a proof.")
    ] = False,
) -> None:
    """Identify, train, prove and export: the main job.

    The time limit and Ctrl-C both keep the best result proved so far. A second Ctrl-C aborts at once.
    """
    with _working("reading the problem") as progress:
        result = ddneural.synthesize(
            problem,
            out=out,
            seed=seed,
            time_limit=time_limit,
            cluster=cluster,
            uncertified=uncertified,
            progress=progress,
        )
    _conclude(result, out)


@app.command()
def verify(
    directory: Folder,
    backend: Annotated[Literal["native", "dreal"], typer.Option(help="The prover.")] = "native",
    time_limit: TimeLimit = None,
    cluster: Cluster = None,
    smtlib: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Also write the conditions there, as SMT-LIB.")
    ] = None,
    slowest_rate: Annotated[
        bool, typer.Option("--slowest-rate", help="Also seek the slowest control rate that can be proved.")
    ] = False,
    log: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="Also check the model against it; may be repeated."),
    ] = None,
) -> None:
    """Prove a saved result again and check its exports."""
    with _working(f"reading {directory}") as progress:
        verification = ddneural.verify(
            directory,
            backend=backend,
            time_limit=time_limit,
            cluster=cluster,
            smtlib=smtlib,
            slowest_rate=slowest_rate,
            logs=log or None,
            progress=progress,
        )
    print(verification)
    raise typer.Exit(DONE if verification.verified else NO_PROOF)


@app.command()
def package(
    directory: Folder,
    target: Annotated[str, typer.Option("--for", metavar="TARGET", help="fmu, plant-fmu or arduino.")],
    out: Annotated[Path, typer.Option(metavar="PATH", help="The FMU's file, or the library's folder.")],
) -> None:
    """Verify a saved result, and write it as an FMU or an Arduino library."""
    with _working(f"reading {directory}") as progress:
        written = ddneural.package(directory, target, out, progress=progress)
    print(written)


@app.command()
def simulate(
    directory: Folder,
    plant: Annotated[str | None, typer.Option("--plant", metavar="PLANT", help=_PLANT_HELP)] = None,
    as_json: Json = False,
) -> None:
    """Close the loop with the exported controller, beside LQR."""
    with _working("simulating the closed loop"):
        comparison = ddneural.simulate(directory, plant=plant)
    _show(comparison, as_json)


def main() -> NoReturn:
    gc.set_threshold(20_000)  # at the usual 700, the large imports set off half a second of collections
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="ddneural")
    except ddneural.InputError as error:
        _fail(BAD_INPUT, f"error: {error}")
    except ddneural.DdneuralError as error:
        _fail(NO_PROOF, f"error: {error}")
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        _fail(BAD_INPUT, f"error: {place}{error.strerror or error}")
    except Exception as error:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        _fail(
            NO_PROOF,
            f"internal error: {type(error).__name__}: {error} ({Path(frame.filename).name}:{frame.lineno})\n"
            "This is a fault in ddneural. The same call from Python shows where it arose.",
        )
    sys.exit(DONE)


class _Printable(Protocol):
    def to_json(self) -> dict[str, Any]: ...


@contextlib.contextmanager
def _working(activity: str) -> Iterator[ProgressLine]:
    """Show progress, and keep whatever a library prints out of standard output."""
    try:
        with ProgressLine(sys.stderr, activity) as progress, contextlib.redirect_stdout(sys.stderr):
            yield progress
    except KeyboardInterrupt:
        print("aborted", file=sys.stderr, flush=True)
        os._exit(NO_PROOF)  # An ordinary exit would wait for the prover's threads.


def _show(answer: _Printable, as_json: bool) -> None:
    print(json.dumps(answer.to_json(), indent=2) if as_json else answer)


def _conclude(result: "Result", folder: Path) -> NoReturn:
    from ddneural.cli.output import summarise

    print(summarise(result, folder))
    raise typer.Exit(DONE if result.certificate.certified else NO_PROOF)


def _fail(status: int, message: str) -> NoReturn:
    print(message, file=sys.stderr)
    sys.exit(status)
