"""What the public functions take: a problem in any form, and a time limit that Ctrl-C cuts short."""

from __future__ import annotations

import contextlib
import os
import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeAlias

from ddneural.budget import Budget
from ddneural.problem import Problem, file, parse_problem

FilePath: TypeAlias = str | os.PathLike[str]
ProblemLike: TypeAlias = FilePath | Mapping[str, Any] | Problem
Progress: TypeAlias = Callable[[str], None]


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


def with_settings(problem: Problem, settings: Mapping[str, Any]) -> Problem:
    synthesis = problem.synthesis.model_dump(exclude_unset=True) | dict(settings)
    return parse_problem(dict(problem.model_dump(exclude_unset=True), synthesis=synthesis), problem.source)


@contextlib.contextmanager
def stoppable(seconds: float | None, progress: Progress | None) -> Iterator[Budget]:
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
