"""The clock, the stop request and the progress line that a long job shares."""

import copy
import math
import time
from collections.abc import Callable


class Spent(Exception):
    """Ends a step of which no part is of use. The message is the budget's `cause`."""


class Budget:
    """Long steps poll `spent` and end early, or call `require`; nothing is interrupted halfway."""

    def __init__(self, seconds: float | None = None, progress: Callable[[str], None] | None = None) -> None:
        self._deadline = math.inf if seconds is None else time.monotonic() + seconds
        self._progress = progress
        self._stops: list[float] = []
        """The times of the stop requests. Every share of this budget has the same list."""

    @property
    def remaining(self) -> float:
        return 0.0 if self._stops else max(0.0, self._deadline - time.monotonic())

    @property
    def spent(self) -> bool:
        return self.remaining <= 0.0

    @property
    def cause(self) -> str:
        return "the run was interrupted" if self._stops else "the time limit was reached"

    def require(self) -> None:
        if self.spent:
            raise Spent(self.cause)

    def begin(self, activity: str) -> None:
        """Report a step that is of no use unless all the later ones follow. Raises `Spent`."""
        self.require()
        self.report(activity)

    def stop(self) -> None:
        self._stops.append(time.monotonic())

    def seconds_since_stop(self) -> float:
        """Zero if no stop was requested."""
        return time.monotonic() - self._stops[0] if self._stops else 0.0

    def share(self, fraction: float) -> "Budget":
        """The same stop request, and this fraction of the time that is left."""
        other, now = copy.copy(self), time.monotonic()
        other._deadline = now + fraction * (self._deadline - now)
        return other

    def at_most(self, seconds: float) -> "Budget":
        """The same stop request, and no more than these seconds from now."""
        other = copy.copy(self)
        other._deadline = min(self._deadline, time.monotonic() + seconds)
        return other

    def labelled(self, label: str) -> "Budget":
        """The same clock and stop request, with a label before each activity."""
        other = copy.copy(self)
        other._progress = lambda activity: self.report(f"{label}: {activity}")
        return other

    def report(self, activity: str) -> None:
        """Say what is going on now. Cheap, so call it often; the listener decides how much to show."""
        if self._progress is not None:
            self._progress(activity)
