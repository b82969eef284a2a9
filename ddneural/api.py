"""The steps of the job as plain functions. Each imports what it needs when it is called."""

from __future__ import annotations

import contextlib
import logging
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
from ddneural.problem import Problem, file, parse_problem, review, size
from ddneural.proof.certificate import Certificate
from ddneural.result import Result, Verification

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ddneural.adapters import LogSummary
    from ddneural.adapters.reading import Logs
    from ddneural.identification import Identification
    from ddneural.proof.inequalities.claim import Backend
    from ddneural.sims import Comparison

FilePath: TypeAlias = str | os.PathLike[str]
ProblemLike: TypeAlias = FilePath | Mapping[str, Any] | Problem
Progress: TypeAlias = Callable[[str], None]

# The report and the exports get this much of a time limit, but never more than a quarter of it.
_SECONDS_TO_FINISH = 5.0


def load_problem(problem: ProblemLike) -> Problem:
    """Check a problem, and return it as a `Problem`.

    Args:
        problem: The path of a problem file, a dictionary of the same shape, or a `Problem`.
    """
    if isinstance(problem, Problem):
        return problem
    if isinstance(problem, str | os.PathLike):
        return file.load_problem(Path(problem))
    return parse_problem(problem)


def inspect(log: FilePath) -> LogSummary:
    """The signals, rates, ranges and gaps of a log.

    Args:
        log: The path of a log file.
    """
    from ddneural.adapters import inspect_log

    return inspect_log(Path(log))


def identify(problem: ProblemLike, logs: Any = None, *, progress: Progress | None = None) -> Identification:
    """Fit the problem's model to its logs. Equations with nothing to fit need no logs.

    Args:
        problem: The path of a problem file, a dictionary of the same shape, or a `Problem`.
        logs: Replaces the problem's own. One log or a list: paths, pandas frames, python-control
            responses, or dictionaries from each column's name to an array of shape (samples,). Values are
            in the log's units, to which `scale` and `offset` apply.
        progress: Is called with a line of text about what is going on.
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

    The time limit and Ctrl-C keep the best result proved so far.

    Args:
        problem: The path of a problem file, a dictionary of the same shape, or a `Problem`.
        logs: Replaces the problem's own, as for `identify`.
        out: A folder in which the result is also saved.
        seed: Replaces the problem's seed; a whole number from 0 up.
        time_limit: Seconds for the whole call. Replaces the problem's.
        cluster: The address of a Dask scheduler. Replaces the problem's.
        uncertified: Export the controller to `out` even without a proof.
        progress: Is called with a line of text about what is going on.
    """
    started = time.monotonic()
    given = {"seed": seed, "time_limit": time_limit, "cluster": cluster}
    problem = _with_settings(load_problem(problem), {k: v for k, v in given.items() if v is not None})
    size.check_size(problem)  # before anything heavy is imported
    if out is not None:
        from ddneural.export.folder.result_folder import ensure_writable

        ensure_writable(Path(out))
    elif uncertified:
        raise InputError("uncertified=True is about what is exported, so it needs out=")
    if (seconds := problem.synthesis.time_limit) is not None:
        seconds -= min(_SECONDS_TO_FINISH, seconds / 4) + time.monotonic() - started
    with _stoppable(seconds, progress) as budget:
        policy, choices = None, list[str]()
        if problem.controller is not None:
            budget.report("reading the controller")
            from ddneural.adapters.policies import read_policy

            with file.naming_lines(problem):
                policy = read_policy(problem, choices.append)
        problem, identification, found = _identify(problem, logs, budget)
        budget.report("loading the learner and the prover")
        from ddneural.cautions import with_cautions
        from ddneural.identification.model_set.builder import with_differencing_noise
        from ddneural.synthesis.synthesize import synthesize_model

        with file.naming_lines(problem):
            result = synthesize_model(problem, identification.model, budget, with_differencing_noise, policy)
        warnings = (*choices, *identification.warnings, *result.warnings)
        result = replace(result, fit=identification.to_json(plots=True), warnings=warnings, logs=found.files)
        result = with_cautions(_attacked(result, budget), found.runs)
        if out is not None:
            budget.report("writing the report and the exports")
            result = _save(result, Path(out), uncertified, cut_short=budget.spent)
    return result


def save(result: Result, directory: FilePath, *, uncertified: bool = False) -> Result:
    """Write the certificate, the exports and the report of a result.

    Returns the result with a warning for whatever had to be set aside, which is also logged.

    Args:
        result: What `synthesize` or `load` returned.
        directory: The folder to write. An earlier result there is replaced. Files that you edited, and a
            certified result that this one may not match, are set aside in a subfolder.
        uncertified: Export the controller even without a proof.
    """
    saved = _save(result, Path(directory), uncertified)
    for warning in saved.warnings[len(result.warnings) :]:
        logging.getLogger("ddneural").warning(warning)
    return saved


def load(directory: FilePath) -> Result:
    """A saved result, with its stored verdict. To trust the verdict, `verify` it.

    Args:
        directory: A folder that `synthesize` or `save` wrote.
    """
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
    """Prove a saved result again, trusting no stored verdict, and check its exports.

    Args:
        directory: A folder that `synthesize` or `save` wrote.
        backend: The prover, "native" or "dreal".
        time_limit: Seconds, after which the answer is "not verified".
        cluster: The address of a Dask scheduler, for the native prover.
        smtlib: A folder to write the conditions to, as SMT-LIB.
        slowest_rate: Also seek the longest control period that can be proved.
        logs: As for `identify`. The stored model, within its bounds, must be able to have produced them.
        progress: Is called with a line of text about what is going on.
    """
    if time_limit is not None and not 0 < time_limit < math.inf:
        raise InputError(f"the time limit must be a positive number of seconds, not {time_limit}")
    with _stoppable(time_limit, progress) as budget:
        from ddneural.export.folder.result_folder import check_folder
        from ddneural.proof.methods import methods_of
        from ddneural.proof.recheck import recheck

        result, prover = load(directory), _backend(backend, cluster)
        design, witness = result.design, result.certificate.witness
        if design is None or witness is None:
            reason = f"{directory} holds no proof: {result.certificate.reason}"
            return Verification(Certificate(result.problem.scope, reason=reason))
        if not all(method.by_boxes for method in methods_of(design, witness)) and (
            backend != "native" or smtlib is not None or slowest_rate
        ):
            raise InputError(
                f"{directory} is proved by matrix inequalities, for which there is no dReal back end, no "
                "SMT-LIB and no search for the slowest rate; verify it without those options"
            )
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
        if not mismatches:
            budget.report("attacking the result")
            from ddneural.sims.attack.refutation import refutation

            mismatches = tuple(filter(None, [refutation(result, Path(directory))]))
        if not slowest_rate or mismatches:
            return Verification(fresh, mismatches, logs=checked)
        from ddneural.identification.model_set.builder import with_differencing_noise
        from ddneural.synthesis.slowest_rate import slowest_period

        period = slowest_period(design, budget, retime=with_differencing_noise)
        cut_short = [f"The search for the slowest rate ended early: {budget.cause}."] if budget.spent else []
        none_found = [] if period else ["No control period could be proved."]
        return Verification(fresh, slowest_period=period, notes=(*none_found, *cut_short), logs=checked)


def simulate(result: Result | FilePath, *, plant: Any = None) -> Comparison:
    """Close the loop beside LQR.

    Args:
        result: A `Result` or its folder. Given a folder, it is its controller.onnx that runs.
        plant: Replaces the identified model: a python-control system, a MuJoCo model, a Gymnasium
            environment, the text that `ddneural simulate --plant` takes, or a function (x, u) → x'. Its x
            has shape (states,) and its u (inputs,), in the problem's units, and x' is per second.
    """
    from ddneural.sims import compare

    if isinstance(result, Result):
        return compare(result, plant=plant)
    return compare(load(result), Path(result), plant)


def plots(result: Result | FilePath) -> dict[str, Figure]:
    """The report's Matplotlib figures, by name.

    The names are "fit", "region", "phase_portraits" and, if there is a controller, "responses".

    Args:
        result: A `Result` or its folder.
    """
    from ddneural.report.figures import all_figures

    return all_figures(result if isinstance(result, Result) else load(result))


def _identify(problem: Problem, logs: Any, budget: Budget) -> tuple[Problem, Identification, Logs]:
    """The problem to go on with, its model, and the logs that the model was made from."""
    with file.naming_lines(problem):
        found = _read(problem, logs, budget)
        remarks: tuple[str, ...] = ()
        if problem.model.robot:
            budget.report("reading the robot file")
            from ddneural.adapters.robots import with_robot_equations

            problem, remarks = with_robot_equations(problem, found.runs)
    doubts = tuple(review.ranges_in_degrees(problem))
    try:
        with file.naming_lines(problem):
            fit = _fit(problem, found, budget)
    except InputError as error:
        if not doubts:
            raise
        raise InputError("\n".join([str(error), *doubts])) from None
    unlogged = () if found.runs else review.assumptions_without_logs(problem)
    model = replace(fit.model, assumptions=(*fit.model.assumptions, *unlogged, *remarks))
    warnings = (*doubts, *found.warnings, *remarks, *fit.warnings)
    return fit.problem, replace(fit, model=model, warnings=warnings), found


def _read(problem: Problem, logs: Any, budget: Budget) -> Logs:
    """The logs, if there are any to read. Mistakes in the problem come first, as reading can take long."""
    size.check_size(problem)
    from ddneural.adapters.reading import Logs, read_logs
    from ddneural.system.equations import parse_equations

    review.check_paths(problem)
    if problem.model.equations:
        parse_equations(problem)
    elif not problem.model.robot:
        from ddneural.identification.library import expand_library

        expand_library(problem)
    has_logs = logs is not None or bool(problem.data.logs) or problem.needs_logs
    warnings = (*file.guessed_lines(problem), *review.idle_keys(problem, has_logs))
    if not has_logs:
        return Logs(runs=(), recordings=(), files=(), warnings=warnings)
    budget.report("reading the logs")
    found = read_logs(problem, logs)
    return replace(found, warnings=(*warnings, *found.warnings))


def _fit(problem: Problem, found: Logs, budget: Budget) -> Identification:
    from ddneural.agreement import require_agreement
    from ddneural.identification import identify_runs

    budget.report("identifying the model")
    fit = identify_runs(problem, found.runs, budget, may_add=True)
    size.check_delay(problem, fit.model.lag.tolist())
    room = tuple(review.input_room(problem, fit.model.input_equilibrium))
    if found.runs:
        budget.report("checking the model against the logs")
        require_agreement(fit.problem, fit, found.recordings)
    return replace(fit, warnings=(*room, *fit.warnings))


def _attacked(result: Result, budget: Budget) -> Result:
    """The last word is a simulation's. It runs even after a stop, since no certificate may go without it."""
    if not result.certificate.certified:
        return result
    budget.report("attacking the result")
    from ddneural.sims.attack.refutation import refutation

    if (breach := refutation(result)) is None:
        return result
    reason = f"the prover accepted a claim that is false, so ddneural is at fault; please report it: {breach}"
    return replace(result, certificate=Certificate(result.problem.scope, reason=reason), slowest_period=None)


def _save(result: Result, directory: Path, uncertified: bool, cut_short: bool = False) -> Result:
    from ddneural.export.folder.result_folder import save_result

    files = {}
    try:
        from ddneural.report.page import render_report

        files["report.html"] = render_report(result).encode()
    except Exception as error:  # Whatever goes wrong with a picture must not cost the proof.
        warning = f"report.html could not be made: {type(error).__name__}: {error}"
        result = replace(result, warnings=(*result.warnings, warning))
    set_aside = save_result(result, directory, files, uncertified, cut_short)
    return replace(result, warnings=(*result.warnings, *set_aside))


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
