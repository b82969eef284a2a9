"""From a problem and its logs to a model."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ddneural.api.arguments import FilePath, ProblemLike, Progress, load_problem
from ddneural.budget import Budget
from ddneural.errors import InputError
from ddneural.problem import Problem, file, review, size

if TYPE_CHECKING:
    from ddneural.adapters import LogSummary
    from ddneural.adapters.reading import Logs
    from ddneural.identification import Identification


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
    return identified(load_problem(problem), logs, Budget(progress=progress))[1]


def identified(problem: Problem, logs: Any, budget: Budget) -> tuple[Problem, Identification, Logs]:
    """The problem to go on with, its model, and the logs that the model was made from."""
    with file.naming_lines(problem):
        found = _read(problem, logs, budget)
        remarks: tuple[str, ...] = ()
        notes: list[str] = []
        if problem.model.robot:
            budget.report("reading the robot file")
            from ddneural.adapters.robots import with_robot_equations

            problem, remarks = with_robot_equations(problem, found.runs)
        if any(state.lag for state in problem.states.values()):
            from ddneural.identification.sensor_lags import with_lags_settled

            problem, notes = with_lags_settled(problem, lambda p: _read(p, logs, budget).runs, budget)
            found = _read(problem, logs, budget)
    doubts = tuple(review.ranges_in_degrees(problem))
    try:
        with file.naming_lines(problem):
            fit = _fit(problem, found, budget)
    except InputError as error:
        if not doubts:
            raise
        raise InputError("\n".join([str(error), *doubts])) from None
    unlogged = () if found.runs else review.assumptions_without_logs(problem)
    model = replace(fit.model, assumptions=(*fit.model.assumptions, *unlogged, *remarks, *notes))
    warnings = (*doubts, *found.warnings, *remarks, *fit.warnings)
    return fit.problem, replace(fit, model=model, warnings=warnings), found


def _read(problem: Problem, logs: Any, budget: Budget) -> Logs:
    """The logs, if there are any to read. Mistakes in the problem come first, as reading can take long."""
    size.check_size(problem)
    from ddneural.adapters.reading import Logs, read_logs
    from ddneural.system.constraints import constraints_of
    from ddneural.system.equations import parse_equations

    review.check_paths(problem)
    if not problem.model.robot:  # its parameters are not known yet
        constraints_of(problem)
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
    from ddneural.system.constraints import check_constraints

    budget.report("identifying the model")
    fit = identify_runs(problem, found.runs, budget, may_add=True)
    check_constraints(fit.problem, fit.model.state_equilibrium)
    size.check_delay(problem, fit.model.lag.tolist())
    room = tuple(review.input_room(problem, fit.model.input_equilibrium))
    if found.runs:
        budget.report("checking the model against the logs")
        require_agreement(fit.problem, fit, found.recordings, budget)
    return replace(fit, warnings=(*room, *fit.warnings))
