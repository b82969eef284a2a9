"""One update of the observer as every export makes it: wrap, clamp, follow, estimate, and remember."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ddneural.algebra import Algebra, Array, Value
from ddneural.errors import InputError
from ddneural.export.algebra import NUMPY_EXPORT, ExportAlgebra
from ddneural.export.wrapping import Wrap
from ddneural.problem import Problem
from ddneural.proof.angle_windows import TURN, reported_ranges
from ddneural.proof.float32 import ROUNDOFF
from ddneural.proof.observer.cut import can_follow, crossing_angles, largest_steps
from ddneural.proof.observer.observer_error import reading_noise
from ddneural.system.model import Model
from ddneural.system.observer import Observer

# Arguments are clamped at this multiple of the ranges, so that nothing overflows to ∞ − ∞.
CLAMP = 2.0**20
# A crossing is noticed at up to this multiple of the speed that the ranges allow.
_OVERSPEED = 4


class Update(NamedTuple):
    """The outputs, and what leads to them. `history` is the `readings` after angles have been followed."""

    obs: Value
    next_memory: Value
    readings: Value
    history: Value
    valid: Value
    estimate: Value


@dataclass(frozen=True, eq=False)
class Estimation:
    problem: Problem
    model: Model
    observer: Observer

    @classmethod
    def of(cls, problem: Problem, model: Model) -> "Estimation":
        if model.observer is None:
            raise InputError("this result has no observer; synthesize it with deployment.observer = true")
        return cls(problem, model, model.observer)

    @property
    def sensors(self) -> list[str]:
        return [self.model.states[i] for i in self.observer.measured]

    @property
    def memory_size(self) -> int:
        return self.history_size + len(self.observer.widths)

    @property
    def history_size(self) -> int:
        """Of the part of the memory that holds earlier readings and inputs. A filter's state follows it."""
        return self.observer.warm_up * self.observer.block_size

    @property
    def block_ranges(self) -> Array:
        """What the readings and the input can be while the state is within its ranges."""
        noise = np.outer(reading_noise(self.model, self.observer), (-1.0, 1.0))
        return np.vstack([self.problem.ranges[list(self.observer.measured)] + noise, self.problem.limits])

    @cached_property
    def clamp(self) -> Array:
        end = CLAMP * float(np.abs(self.block_ranges).max())
        return np.array([-end, end])

    @cached_property
    def wrap(self) -> Wrap:
        """Of the readings. Its windows leave room for the sensors' noise, which may exceed the estimate's.

        Where a turn changes the plant, a reading a turn away stays there, and so is seen to be out of range.
        """
        whole = Wrap.of_plant(self.problem, replace(self.model, observer=None))
        measured = list(self.observer.measured)
        return Wrap(tuple(whole.wrapped[i] for i in measured), whole.start[measured])

    @cached_property
    def angles(self) -> list[int]:
        """The states that can cross their cut with no reading out of range."""
        return crossing_angles(self.problem, self.model, self.observer)

    @cached_property
    def followed(self) -> list[int]:
        """Those of the `angles` whose estimate is proved across the cut."""
        model, observer = self.model, self.observer
        return [i for i in self.angles if i in observer.followed and can_follow(model, observer, i)]

    def update(self, algebra: ExportAlgebra, sensors: Value, last_actions: Value, memory: Value) -> Update:
        """One that is not finite gives NaN, and hands the memory on as it was; a damaged memory, as zeros."""
        clamp = np.tile(self.clamp, (self.observer.gain.shape[1], 1))
        earlier = memory[: self.history_size] if self.observer.kalman else memory
        readings = algebra.clip(algebra.join(self.block(algebra, sensors, last_actions), earlier), clamp)
        history = self.follow(algebra, readings)
        intact = algebra.finite(memory)
        valid = algebra.finite(sensors, last_actions, given=intact)
        remembered, filtered = history[: self.history_size], None
        if self.observer.kalman:
            filtered = self.filter_step(algebra, history, memory[self.history_size :])
            remembered = algebra.join(remembered, filtered)
        estimate = counted = self.confined_estimate(algebra, history, filtered)
        nothing = algebra.filled(np.nan, len(self.model.states))
        if (crossing := self.crossing(algebra, history)) is not None:
            counted = algebra.unless(crossing, estimate, nothing)
        kept = algebra.choose(intact, memory, algebra.filled(0.0, self.memory_size))
        next_memory = algebra.choose(valid, remembered, kept)
        return Update(
            algebra.choose(valid, counted, nothing), next_memory, readings, history, valid, estimate
        )

    def block(self, algebra: ExportAlgebra, sensors: Value, last_actions: Value) -> Value:
        """The newest part of the history."""
        return algebra.join(self.wrap.apply(algebra, sensors), last_actions)

    def follow(self, algebra: ExportAlgebra, history: Value) -> Value:
        """The history with the old readings of each `followed` angle moved to the turn of the newest."""
        if not self.followed:
            return history
        half = algebra.column(np.full(len(self.followed), 0.5))
        turns = algebra.floor(algebra.matmul(self._steps(self.followed) / TURN, history) + half)
        older = self._readings(self.followed, [0.0] + [TURN] * self.observer.warm_up)
        return history + algebra.matmul(older.T, turns)

    def crossing(self, algebra: Algebra, history: Value) -> Value | None:
        """A number that is 0 unless an angle that is not followed has just crossed its cut, if one can.

        A reading moves by at most its largest step, and one that crosses by at least a turn less that step.
        """
        largest = largest_steps(self.problem, self.model, self.observer)
        if not (watched := [i for i in self.angles if i not in self.followed and largest[i] < TURN / 2]):
            return None
        steps, limits = self._steps(watched), np.maximum(TURN / 2, TURN - _OVERSPEED * largest[watched])
        beyond = algebra.matmul(np.vstack([steps, -steps]), history) - algebra.column(np.tile(limits, 2))
        return algebra.total(algebra.apply("relu", beyond))

    def confined_estimate(self, algebra: ExportAlgebra, history: Value, filtered: Value = None) -> Value:
        """An angle that is not followed stops short of its cut, where a wrap would bring it back in range.

        That changes no estimate of a state within the ranges. `filtered` is the state of a Kalman filter.
        """
        rest = self.model.state_equilibrium, self.model.input_equilibrium
        estimate = (
            self.estimate(algebra, history)
            if filtered is None
            else self.observer.pulled(algebra, history, filtered, *rest)
        )
        if not (confined := [i for i in self.angles if i not in self.followed]):
            return estimate
        reported = reported_ranges(self.problem, self.model)[confined]
        bounds = np.tile((-np.inf, np.inf), (len(self.model.states), 1))
        bounds[confined] = reported + 2 * ROUNDOFF * np.abs(reported) * (-1.0, 1.0)
        return algebra.clip(estimate, bounds)

    def estimate(self, algebra: Algebra, history: Value) -> Value:
        model = self.model
        return self.observer.estimate(algebra, history, model.state_equilibrium, model.input_equilibrium)

    def filter_step(self, algebra: ExportAlgebra, history: Value, last: Value) -> Value:
        model = self.model
        return self.observer.filter_step(
            algebra, history, last, model.state_equilibrium, model.input_equilibrium
        )

    def _steps(self, states: list[int]) -> Array:
        """The matrix that takes a history to each of these states' newest reading, less the one before."""
        return self._readings(states, [1.0, -1.0] + [0.0] * (self.observer.warm_up - 1))

    def _readings(self, states: list[int], weights: list[float]) -> Array:
        """For each of these states, a row over the history with one of the `weights` on each reading."""
        places = np.eye(self.observer.block_size)[[self.observer.measured.index(i) for i in states]]
        return np.kron(weights, places).astype(float)


class ExactObserver:
    """observer.onnx in float64, on one loop a row."""

    def __init__(self, estimation: Estimation) -> None:
        self._estimation = estimation

    @np.errstate(all="ignore")
    def __call__(self, sensors: Array, last_actions: Array, memory: Array) -> tuple[Array, Array]:
        """The estimate and the next memory."""
        update = self._estimation.update(NUMPY_EXPORT, sensors.T, last_actions.T, memory.T)
        return update.obs.T, update.next_memory.T
