"""Logged data, as identification takes it."""

from dataclasses import dataclass

from ddneural.algebra import Array


@dataclass(frozen=True, eq=False)
class Run:
    """One unbroken stretch of a log, in the problem's order and units, one sample a row.

    `time` is in seconds and strictly increasing; it may be None when every fitted state has a derivative.
    A column of `states` is NaN for a state that is not measured, and one of `derivatives` for a state
    whose derivative is not logged. `assumptions` says what reading the log took on trust.
    """

    states: Array
    inputs: Array
    time: Array | None = None
    derivatives: Array | None = None
    name: str = "run"
    assumptions: tuple[str, ...] = ()


@dataclass(frozen=True)
class LogFile:
    """What tells a log apart from any other: its name without the folder, its bytes and their SHA-256."""

    name: str
    size: int
    sha256: str
