"""Many closed loops in lockstep, with the hold, the delay, the noise and the disturbance."""

import heapq
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ddneural.algebra import Array
from ddneural.errors import InputError
from ddneural.problem import Problem
from ddneural.sims.integrate import Integrator, Mask, Rows, within
from ddneural.sims.plants.simulators import Simulator
from ddneural.sims.plants.true_plant import Equations

Policy: TypeAlias = Callable[[Array, Rows], Array]
"""(measured states, the loop that each belongs to) to inputs."""
Push: TypeAlias = Callable[[Array, Rows], Array]
"""(states, the loop that each belongs to) to what a disturbance adds to x'."""
Errors: TypeAlias = Callable[["Loop"], tuple[Array, Push]]
"""The sensors' error and the disturbance of every loop, which last until the next call."""
Estimator: TypeAlias = Callable[[Array, Array], Array]
"""One update of every loop: (the states as read, the previous update's inputs) to the estimates."""

_GROWTH = 0.04
_PATTERN = 12  # updates for which one pattern of jitter lasts


@dataclass(frozen=True)
class UpdateTimes:
    """Seconds between updates, and from a measurement until its input acts; each is off by `jitter`.

    The plant feels each input later still, by its entry of `lags`.
    """

    period: float
    delay: float = 0.0
    jitter: float = 0.0
    lags: tuple[float, ...] = ()

    def updates(self) -> Iterator[tuple[float, float]]:
        """The delay of each update and the time until the next: at their extremes, steadily or at random."""
        random = np.random.default_rng(0)
        for steady in itertools.cycle([(1, 1), None, (1, -1), None, (-1, 1), None]):
            for _ in range(_PATTERN):
                late, long = steady or random.choice((-1, 1), 2)
                yield max(self.delay + late * self.jitter, 0.0), self.period + long * self.jitter


def update_times(
    problem: Problem, plant: Equations | Simulator, lags: Array | None = None
) -> UpdateTimes | None:
    """None means continuous time. Without a deployment, a plant that moves in steps is controlled at each.

    A simulator's own delay counts towards the deployment's, so the loop adds only the rest, in whole
    steps and without jitter.
    """
    deployment = problem.deployment
    if deployment is None:
        period = plant.period or problem.step
        return UpdateTimes(period) if period else None
    if not isinstance(plant, Simulator):
        felt = () if lags is None else tuple(lags.tolist())
        return UpdateTimes(deployment.period, deployment.delay, deployment.jitter or 0.0, felt)
    for key, seconds in (("period", deployment.period), ("delay", deployment.delay)):
        if not math.isclose(seconds, plant.period * round(seconds / plant.period), rel_tol=1e-6):
            raise InputError(
                f"deployment.{key} is {seconds:g} s, but {plant.name} moves in steps of {plant.period:g} s; "
                "make it a whole number of steps"
            )
    own = math.ceil(plant.longest_delay / plant.period - 1e-6) * plant.period
    waits = deployment.delay - own + (np.zeros(1) if lags is None else lags)
    waits = plant.period * np.round(waits / plant.period).clip(0)
    least = float(waits.min())
    return UpdateTimes(
        deployment.period, least, 0.0, tuple((waits - least).tolist()) if np.ptp(waits) else ()
    )


def no_errors(loop: "Loop") -> tuple[Array, Push]:
    return 0 * loop.state, lambda state, rows: 0 * state


class Loop:
    """`run` stops at each instant of interest, with `time`, `state` and `control` up to date.

    `control` is the input from this instant on; `held` says whether it stays so until the next.
    With an `estimator`, the policy is given its `estimate`, which is that of the last of so many `updates`.
    `last_actions` are the policy's previous answer. The plant feels `control` plus `bias`.
    A loop stops `running` when it leaves the ranges, and keeps the state that it had then.
    """

    def __init__(
        self,
        plant: Equations | Simulator,
        policy: Policy,
        errors: Errors,
        integrator: Integrator,
        ranges: Array,
        starts: Array,
        first_input: Array,
        estimator: Estimator | None = None,
    ) -> None:
        self._plant, self._policy, self._errors = plant, policy, errors
        self._dynamics = plant.launch(len(starts)) if isinstance(plant, Simulator) else plant
        self._integrator, self._ranges = integrator, ranges
        self.time, self.held, self.looks = 0.0, False, 1
        self.state, self.control = starts.copy(), first_input.copy()
        self.running: Mask = within(ranges, starts)
        self._noise, self.bias = np.zeros_like(starts), np.zeros_like(first_input)
        self._push: Push = lambda state, rows: np.zeros_like(state)
        self._estimator, self.last_actions = estimator, first_input.copy()
        self.updates, self.estimate, self.sampled_state = 0, starts.copy(), starts.copy()
        self.felt = starts.copy(), starts.copy()
        """The estimate behind the input that acts, and the state when that input began to."""
        self._estimates: dict[int, Array] = {}
        self._schedule: Iterator[tuple[float, float]] | None = None
        self._pending: list[tuple[float, int, int, Array]] = []
        self._acting = -math.inf

    def warm_up(
        self, timing: UpdateTimes, inputs: Array, push: Push, still: Mask | None = None
    ) -> Iterator[None]:
        """Apply `inputs`, as [loop, update, input], while the estimator looks on. It ends at time 0.

        The first of them has been acting all along. The `still` loops are held where they are, as if by hand.
        """
        released = self.running & (False if still is None else still)
        self.running &= ~released
        self.time = -sum(interval for _, interval in itertools.islice(timing.updates(), inputs.shape[1]))
        self.control, self.last_actions, self._push = inputs[:, 0].copy(), inputs[:, 0].copy(), push
        for command in inputs.swapaxes(0, 1):
            if self._estimator is not None:
                self._noise = self._errors(self)[0]
                self._sense()
            yield from self._apply(timing, command, 1)
        self.time = 0.0
        self.running |= released

    def run(
        self, timing: UpdateTimes | None, first_step: float, updates: float, looks: int = 1
    ) -> Iterator[None]:
        """Sampled for so many `updates`, then continuous; a plant that moves in steps is sampled throughout.

        In continuous time the instants start `first_step` apart and spread as time passes. A hold that
        is long beside that is watched at so many `looks`. An estimator has no part in it.
        """
        if timing is not None:
            slow = timing.period > first_step  # then the loop is not like the continuous one
            updates = 20 * updates if slow else updates
            self.looks = looks if slow else 1
            yield from self.sampled(timing, math.inf if self._plant.period else updates)
        if not isinstance(self._plant, Simulator):
            yield from self._continuous(self._plant, first_step)

    def sampled(self, timing: UpdateTimes, updates: float) -> Iterator[None]:
        """For so many `updates`. The number of `looks` at each hold may be changed meanwhile."""
        self.held, last = True, self.updates + updates
        while self.updates < last and self.running.any():
            self._noise, self._push = self._errors(self)
            seen = self._estimates[self.updates] = self._sense()
            yield from self._apply(timing, self._command(seen), self.looks)

    def _sense(self) -> Array:
        self.sampled_state, self.estimate = self.state.copy(), self.state + self._noise
        if self._estimator is not None:
            with np.errstate(all="ignore"):  # loops that have stopped may hold anything
                self.estimate = self._estimator(self.estimate, self.last_actions)
        return self.estimate

    def _apply(self, timing: UpdateTimes, command: Array, looks: int) -> Iterator[None]:
        """Send one update's inputs on their way, and move on to the next update."""
        self._schedule = self._schedule or timing.updates()
        (delay, interval), pending, tolerance = next(self._schedule), self._pending, 1e-6 * timing.period
        lags, end = timing.lags or (0.0,) * command.shape[1], self.time + interval
        self._acting = max(self._acting, self.time + delay)  # updates keep their order
        for k, lag in enumerate(lags):
            heapq.heappush(pending, (self._acting + lag, self.updates, k, command[:, k]))
        self.last_actions, self.updates = command, self.updates + 1
        while self.time < end - tolerance:
            while pending and pending[0][0] <= self.time + tolerance:
                _, update, k, values = heapq.heappop(pending)
                if update in self._estimates:
                    self.felt = self._estimates.pop(update), self.state.copy()
                self.control = np.where(np.arange(len(lags)) == k, values[:, None], self.control)
            duration = min(end, pending[0][0] if pending else end) - self.time
            # A plant that moves in steps is watched at each of them.
            parts = round(duration / self._plant.period) if self._plant.period else looks
            for _ in range(max(parts, 1)):
                yield
                self.hold(duration / max(parts, 1))

    def _continuous(self, plant: Equations, first_step: float) -> Iterator[None]:
        def field(state: Array, rows: Rows) -> Array:
            control = self._policy(state + self._noise[rows], rows)
            return plant(state, control + self.bias[rows], rows) + self._push(state, rows)

        self.held = False
        while self.running.any():
            self._noise, self._push = self._errors(self)
            self.control = self._command(self.state + self._noise)
            yield
            duration = max(first_step, _GROWTH * self.time)
            rows = np.flatnonzero(self.running)
            self._move(rows, self._integrator.flow(field, self.state[rows], rows, duration))
            self.time += duration

    def _command(self, seen: Array) -> Array:
        rows = np.flatnonzero(self.running)
        command = self.control.copy()
        command[rows] = self._policy(seen[rows], rows)
        return command

    def hold(self, duration: float) -> None:
        """Move on under the present input."""
        plant, felt = self._plant, self.control + self.bias
        if plant.period:
            for _ in range(round(duration / plant.period)):
                rows = np.flatnonzero(self.running)
                pushed = plant.period * self._push(self.state[rows], rows)
                self._move(rows, self._dynamics(self.state[rows], felt[rows], rows) + pushed)
        else:

            def field(state: Array, rows: Rows) -> Array:
                return self._dynamics(state, felt[rows], rows) + self._push(state, rows)

            rows = np.flatnonzero(self.running)
            self._move(rows, self._integrator.flow(field, self.state[rows], rows, duration))
        self.time += duration

    def _move(self, rows: Rows, state: Array) -> None:
        self.state[rows] = state
        self.running[rows] = within(self._ranges, state)
