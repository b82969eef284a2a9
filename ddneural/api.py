"""The steps of the job as plain functions. Each imports what it needs when it is called."""

from __future__ import annotations

import contextlib
import math
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from ddneural.budget import Budget
from ddneural.errors import InputError, suggest
from ddneural.problem import Problem, parse_problem
from ddneural.problem.file import naming_lines
from ddneural.proof.certificate import Certificate
from ddneural.result import Result, Verification

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ddneural.adapters import LogSummary
    from ddneural.identification import Identification
    from ddneural.proof.inequalities.claim import Backend
    from ddneural.runs import LogFile
    from ddneural.sims import Comparison

FilePath: TypeAlias = str | os.PathLike[str]
ProblemLike: TypeAlias = FilePath | Mapping[str, Any] | Problem
Progress: TypeAlias = Callable[[str], None]

# The report and the exports get this much of a time limit, but never more than a quarter of it.
_SECONDS_TO_FINISH = 5.0


def load_problem(problem: ProblemLike) -> Problem:
    """Check a `problem`: the path of a problem file, a dictionary of the same shape, or a `Problem`."""
    if isinstance(problem, Problem):
        return problem
    if isinstance(problem, str | os.PathLike):
        from ddneural.problem import file

        return file.load_problem(Path(problem))
    return parse_problem(problem)


def inspect(log: FilePath) -> LogSummary:
    """The signals, rates, ranges and gaps of the file `log`."""
    from ddneural.adapters import inspect_log

    return inspect_log(Path(log))


def identify(problem: ProblemLike, logs: Any = None, *, progress: Progress | None = None) -> Identification:
    """Fit the equations of `problem` to `logs`.

    `logs` is one log or a list: paths, pandas frames, dictionaries of arrays or python-control
    responses. It replaces the problem's own. `progress` is called with a line about what is going on.
    """
    return _identify(load_problem(problem), logs, Budget(progress=progress))[1]


def synthesize(
    problem: ProblemLike,
    logs: Any = None,
    *,
    out: FilePath | None = None,
    seed: int | None = None,
    time_limit: float | None = None,
    cluster: str | None = None,
    uncertified: bool = False,
    progress: Progress | None = None,
) -> Result:
    """Identify, train and prove. With no proof the result says why; nothing is raised.

    `problem`, `logs` and `progress` are as for `identify`. `seed`, `time_limit` (seconds for the whole
    call) and `cluster` (a Dask address) replace the problem's. With `out` the result is also saved
    there, with `uncertified` as for `save`. The time limit and Ctrl-C keep the best result proved so far.
    """
    started = time.monotonic()
    given = {"seed": seed, "time_limit": time_limit, "cluster": cluster}
    problem = _with_settings(load_problem(problem), {k: v for k, v in given.items() if v is not None})
    if out is not None:
        from ddneural.export.folder.result_folder import ensure_writable

        ensure_writable(Path(out))
    elif uncertified:
        raise InputError("uncertified=True is about what is exported, so it needs out=")
    if (seconds := problem.synthesis.time_limit) is not None:
        seconds -= min(_SECONDS_TO_FINISH, seconds / 4) + time.monotonic() - started
    with _stoppable(seconds, progress) as budget:
        problem, identification, files = _identify(problem, logs, budget)
        budget.report("loading the learner and the prover")
        from ddneural.synthesis.synthesize import synthesize_model

        with naming_lines(problem):
            result = synthesize_model(problem, identification.model, budget)
        warnings = (*identification.warnings, *result.warnings)
        result = replace(result, fit=identification.to_json(plots=True), warnings=warnings, logs=files)
        if out is not None:
            budget.report("writing the report and the exports")
            result = _save(result, Path(out), uncertified)
    return result


def save(result: Result, directory: FilePath, *, uncertified: bool = False) -> None:
    """Write the certificate, the exports and the report of `result` to `directory`.

    A controller without a proof is exported only if `uncertified` is set.
    """
    _save(result, Path(directory), uncertified)


def load(directory: FilePath) -> Result:
    """The result saved in `directory`, with its stored verdict. To trust the verdict, `verify` it."""
    from ddneural.export.folder.result_folder import load_result

    result = load_result(Path(directory))
    # A folder can come from anyone, and must not decide which machine we talk to.
    problem = _with_settings(result.problem, {"cluster": None})
    design = None if result.design is None else replace(result.design, problem=problem)
    return replace(result, problem=problem, design=design)


def verify(
    directory: FilePath,
    *,
    backend: Literal["native", "dreal"] = "native",
    time_limit: float | None = None,
    cluster: str | None = None,
    smtlib: FilePath | None = None,
    slowest_rate: bool = False,
    logs: Any = None,
    progress: Progress | None = None,
) -> Verification:
    """Prove the result in `directory` again, trusting no stored verdict, and check its exports.

    `backend` is the prover, `cluster` a Dask address for the native one, and `time_limit` is in seconds.
    `smtlib` is a folder to write the conditions to. `slowest_rate` also seeks the longest control
    period that can be proved. With `logs`, the stored model within its bounds must also be able to have
    produced those. `logs` and `progress` are as for `identify`.
    """
    if time_limit is not None and not 0 < time_limit < math.inf:
        raise InputError(f"the time limit must be a positive number of seconds, not {time_limit}")
    with _stoppable(time_limit, progress) as budget:
        from ddneural.export.folder.result_folder import check_folder
        from ddneural.proof.recheck import recheck

        result, prover = load(directory), _backend(backend, cluster)
        design, witness = result.design, result.certificate.witness
        if design is None or witness is None:
            reason = f"{directory} holds no proof: {result.certificate.reason}"
            return Verification(Certificate(result.problem.scope, reason=reason))
        if smtlib is not None:
            from ddneural.export.smtlib import write_smtlib

            write_smtlib(result, smtlib)
        checked = None
        if logs is not None:
            budget.report("checking the model against the logs")
            from ddneural.adapters.reading import read_logs
            from ddneural.agreement import compare_with_logs

            found = read_logs(result.problem, logs)
            checked = compare_with_logs(result, found.runs, found.recordings, found.files, found.warnings)
        fresh = recheck(design, witness, budget, prover)
        if not fresh.certified:
            return Verification(fresh, logs=checked)
        budget.report("checking the exports")
        mismatches = tuple(check_folder(Path(directory), result, fresh))
        if not slowest_rate or mismatches:
            return Verification(fresh, mismatches, logs=checked)
        from ddneural.synthesis.slowest_rate import slowest_period

        period = slowest_period(design, budget)
        cut_short = [f"The search for the slowest rate ended early: {budget.cause}."] if budget.spent else []
        none_found = [] if period else ["No control period could be proved."]
        return Verification(fresh, slowest_period=period, notes=(*none_found, *cut_short), logs=checked)


def simulate(result: Result | FilePath, *, plant: Any = None) -> Comparison:
    """Close the loop beside LQR. If `result` is a folder, it is the folder's controller.onnx that runs.

    `plant` replaces the identified model: a function (x, u) → x', a python-control system, a MuJoCo
    model, a Gymnasium environment, or the text that `ddneural simulate --plant` takes.
    """
    from ddneural.sims import compare

    if isinstance(result, Result):
        return compare(result, plant=plant)
    return compare(load(result), Path(result), plant)


def plots(result: Result | FilePath) -> dict[str, Figure]:
    """The report's Matplotlib figures for a `result` or its folder, by name.

    The names are "fit", "region", "phase_portraits" and, if there is a controller, "responses".
    """
    from ddneural.report.figures import all_figures

    return all_figures(result if isinstance(result, Result) else load(result))


def _identify(
    problem: Problem, logs: Any, budget: Budget
) -> tuple[Problem, Identification, tuple[LogFile, ...]]:
    """The problem to go on with, its model, and the files that the model was made from."""
    from ddneural.adapters.reading import Logs, read_logs
    from ddneural.agreement import require_agreement
    from ddneural.identification import identify_runs
    from ddneural.system.equations import parse_equations

    with naming_lines(problem):
        if problem.model.equations:
            parse_equations(problem)
        found = Logs((), (), (), ())
        if logs is not None or problem.data.logs or problem.needs_logs:
            budget.report("reading the logs")
            found = read_logs(problem, logs)
        budget.report("identifying the model")
        identification = identify_runs(problem, found.runs, budget)
        if found.runs:
            budget.report("checking the model against the logs")
            require_agreement(problem, identification, found.recordings)
    warnings = (*found.warnings, *identification.warnings)
    return problem, replace(identification, warnings=warnings), found.files


def _save(result: Result, directory: Path, uncertified: bool) -> Result:
    from ddneural.export.folder.result_folder import save_result

    files = {}
    try:
        from ddneural.report.page import render_report

        files["report.html"] = render_report(result).encode()
    except Exception as error:  # Whatever goes wrong with a picture must not cost the proof.
        warning = f"report.html could not be made: {type(error).__name__}: {error}"
        result = replace(result, warnings=(*result.warnings, warning))
    save_result(result, directory, files, uncertified)
    return result


def _with_settings(problem: Problem, settings: Mapping[str, Any]) -> Problem:
    synthesis = problem.synthesis.model_dump(exclude_unset=True) | dict(settings)
    return parse_problem(dict(problem.model_dump(exclude_unset=True), synthesis=synthesis), problem.source)


def _backend(name: str, cluster: str | None) -> Backend:
    if name == "native":
        from ddneural.proof.native.branch_and_bound import NativeBackend

        return NativeBackend(cluster=cluster)
    if name != "dreal":
        raise InputError(f"unknown back end {name!r}; {suggest(name, ['native', 'dreal'])}")
    if cluster is not None:
        raise InputError("only the native back end runs on a cluster; leave out one of the two")
    from ddneural.proof.dreal.backend import DrealBackend

    return DrealBackend()


@contextlib.contextmanager
def _stoppable(seconds: float | None, progress: Progress | None) -> Iterator[Budget]:
    """A budget that Ctrl-C stops. A second Ctrl-C raises KeyboardInterrupt as usual."""
    stopping = False

    def report(activity: str) -> None:
        if progress is not None:
            progress(f"stopping (Ctrl-C again aborts): {activity}" if stopping else activity)

    def interrupt(number: int, frame: object) -> None:
        nonlocal stopping
        if stopping:
            raise KeyboardInterrupt
        stopping = True
        budget.stop()

    budget = Budget(seconds, report)
    with contextlib.ExitStack() as cleanup:
        previous = signal.getsignal(signal.SIGINT)  # None: set outside Python, so it cannot be put back
        if previous is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, interrupt)
            cleanup.callback(signal.signal, signal.SIGINT, previous)
        yield budget
