"""From what the logs leave open to the run that would decide it."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

from ddneural.api.arguments import FilePath, ProblemLike, Progress, load_problem
from ddneural.api.identifying import identified
from ddneural.budget import Budget
from ddneural.errors import InputError
from ddneural.problem import Problem, file
from ddneural.problem.validation import SettingError

if TYPE_CHECKING:
    from ddneural.identification import Identification
    from ddneural.identification.experiment import Experiment
    from ddneural.runs import Run


def experiment(
    problem: ProblemLike, logs: Any = None, *, out: FilePath | None = None, progress: Progress | None = None
) -> Experiment:
    """The inputs to log next, within their limits. It also works where the logs give no model, or are absent.

    Args:
        problem: The path of a problem file, a dictionary of the same shape, or a `Problem`.
        logs: Replaces the problem's own, as for `identify`.
        out: A CSV file to write: the time in seconds, and each input in the problem's units.
        progress: Is called with a line of text about what is going on.
    """
    from ddneural.adapters.reading import read_runs
    from ddneural.identification.experiment import plan_experiment

    problem, budget = load_problem(problem), Budget(progress=progress)
    runs: tuple[Run, ...] = ()
    if logs is not None or problem.data.logs:
        runs = read_runs(problem, logs)[0]  # a log that cannot be read needs no experiment
    found: Identification | str = "there are no logs"
    if runs or not problem.needs_logs:
        try:
            found = identified(problem, logs, budget)[1]
        except InputError as error:
            found = f"the fit was refused ({error})"
    budget.report("planning the experiment")
    with file.naming_lines(problem):
        planned = plan_experiment(problem, found, _period(problem, runs))
    if out is not None:
        try:
            planned.write(Path(out))
        except OSError as error:
            raise InputError(f"{out}: cannot be written: {error.strerror}") from None
    return planned


def _period(problem: Problem, runs: tuple[Run, ...]) -> float:
    """The seconds between the rig's updates, or else between its samples."""
    import numpy as np

    steps = [np.median(np.diff(run.time)) for run in runs if run.time is not None and len(run.time) > 1]
    if period := problem.step or problem.period or problem.data.period:
        return period
    if not steps:
        raise SettingError(("deployment",), "an experiment needs a period; add [deployment] with one")
    return float(f"{np.median(steps):.4g}")
