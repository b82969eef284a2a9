"""Logged data: as it was recorded, and on one clock, as identification takes it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ddneural.algebra import Array


@dataclass(frozen=True, eq=False)
class Run:
    """One unbroken stretch of a log, in the problem's order and units, one sample a row.

    `time` is in seconds and strictly increasing; it may be None when every fitted state has a derivative.
    A column of `states` is NaN for a state that is not measured, and `derivatives` is NaN wherever no
    derivative was logged. `assumptions` says what reading the log took on trust. `interpolated` marks the
    entries of `states` that lie between that state's own samples.
    """

    states: Array
    inputs: Array
    time: Array | None = None
    derivatives: Array | None = None
    name: str = "run"
    assumptions: tuple[str, ...] = ()
    interpolated: NDArray[np.bool_] | None = None


@dataclass(frozen=True, eq=False)
class Track:
    """One signal's finite samples at increasing times. A gap follows each index in `breaks`."""

    time: Array
    values: Array
    breaks: NDArray[Any]


@dataclass(frozen=True, eq=False)
class Recording:
    """The samples of one run as they were logged: in the problem's units, but neither unwrapped nor aligned.

    Tracks are keyed by the index of their state or input. Without a clock, their time is the row number.
    `log` names the file, and `label` is what follows that in the name of a run.
    """

    log: str
    label: str
    states: dict[int, Track]
    inputs: dict[int, Track]
    derivatives: dict[int, Track]
    timed: bool = True


@dataclass(frozen=True)
class LogFile:
    """What tells a log apart from any other. For arrays, the size and the hash are those of the samples."""

    name: str
    size: int
    sha256: str
