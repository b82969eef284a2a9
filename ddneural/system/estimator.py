"""What stands between the sensors and the controller: nothing, or an observer. Each answers for itself."""

from dataclasses import dataclass

import numpy as np

from ddneural.algebra import NUMPY, ROUND_UP, Algebra, Array, Value
from ddneural.system.model import Model
from ddneural.system.observer import LocalError, Observer
from ddneural.system.timing import Timing

_CANCELLED = 2.0**-40  # of its terms' sizes: more than a small product of matrices can lose


@dataclass(frozen=True, eq=False)
class Estimator:
    """The controller is given every state as it is read, within `reading_noise`."""

    states: tuple[str, ...]
    reading_noise: Array

    @property
    def error(self) -> Array:
        """How far what the controller is given can be from the state, anywhere in the ranges."""
        return self.reading_noise

    @property
    def local(self) -> LocalError | None:
        """A bound that shrinks towards the equilibrium, if there is one."""
        return None

    @property
    def direct_noise(self) -> Array:
        """The part of `error` that no `local` error stands for."""
        return self.reading_noise

    @property
    def axes(self) -> Array:
        """The rows along which further errors are added: the states, or the coordinates of `local`."""
        return np.eye(len(self.states))

    @property
    def warm_up(self) -> int:
        """The updates that must pass before the controller may act."""
        return 0

    @property
    def measured(self) -> list[int]:
        """The states that are read."""
        return list(range(len(self.states)))

    @property
    def of_readings(self) -> Array:
        """What a unit more of each state's newest reading adds to what is given, one state a row."""
        return np.eye(len(self.states))

    def tested_level(self, level: float, estimate_level: float) -> float:
        """What the exported test compares V with. An estimate must lie deeper than a state."""
        return level

    def error_along(self, rows: Array, sizes: Array) -> Array:
        """A bound on `rows` times the error, but for rounding, while |x − x*| is within these sizes."""
        return np.abs(rows) @ self.error

    def seen(self, algebra: Algebra, state: Value, offset: Value, widths: Value, choice: Value) -> Value:
        """What is given for a state that is itself uncertain by `widths`, as `choice` sweeps [−1, 1].

        `offset` is the distance from the equilibrium at which the estimator's own error is taken.
        """
        return state + widths * choice

    def assumptions(self, timing: Timing) -> list[str]:
        return []

    def clause(self) -> str:
        """What the claim's sentence says of this estimator; it starts with a comma."""
        return ""

    def not_claimed(self) -> list[str]:
        return []


@dataclass(frozen=True, eq=False)
class ThroughObserver(Estimator):
    """The controller is given an observer's estimate from the measured states."""

    observer: Observer

    @property
    def error(self) -> Array:
        return self.observer.error

    @property
    def local(self) -> LocalError:
        return self.observer.local

    @property
    def direct_noise(self) -> Array:
        return np.zeros(len(self.states))

    @property
    def axes(self) -> Array:
        return self.local.coordinates

    @property
    def warm_up(self) -> int:
        return self.observer.warm_up

    @property
    def measured(self) -> list[int]:
        return list(self.observer.measured)

    @property
    def of_readings(self) -> Array:
        effects = np.eye(len(self.states))
        effects[self.measured] = self.observer.gain[:, : len(self.measured)].T
        return effects

    def tested_level(self, level: float, estimate_level: float) -> float:
        return estimate_level

    def error_along(self, rows: Array, sizes: Array) -> Array:
        frame, widths = self.local.frame, self.local.bounds(NUMPY, sizes[:, None])[:, 0]
        turned = np.abs(rows @ frame) + _CANCELLED * np.abs(rows) @ np.abs(frame)
        return np.asarray(np.minimum(super().error_along(rows, sizes), turned @ widths))

    def seen(self, algebra: Algebra, state: Value, offset: Value, widths: Value, choice: Value) -> Value:
        more = algebra.matmul(np.abs(self.axes) * ROUND_UP, widths)
        return state + self.local.error(algebra, offset, choice, more)

    def assumptions(self, timing: Timing) -> list[str]:
        earlier = ", and for as many jitters before," if timing.jitter else ""
        return [
            f"The loop reads {self._sensors} alone, and the controller gets the observer's estimate. Before "
            f"the first sample that the controller acts on, the observer has seen {self.warm_up} updates. "
            f"During them{earlier} the state was within the ranges, and the inputs were within the limits, "
            "had the same timing and were passed to the observer.",
            *["The observer's memory was zeros at its first update."] * bool(self.observer.kalman),
        ]

    def clause(self) -> str:
        return f", on the observer's estimate from {self._sensors}"

    def not_claimed(self) -> list[str]:
        return [
            "Anything before the observer's warm-up is over, or after one in which the state left the "
            "ranges or an input its limits."
        ]

    @property
    def _sensors(self) -> str:
        return ", ".join(self.states[i] for i in self.observer.measured)


def estimator_of(model: Model) -> Estimator:
    if model.observer is None:
        return Estimator(model.states, model.bounds.noise)
    return ThroughObserver(model.states, model.bounds.noise, model.observer)
