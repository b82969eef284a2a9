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
Errors: TypeAlias = Callable[["Loop"], tuple[Array, Array]]
"""The sensors' error and the disturbance of every loop, which last until the next call."""

_GROWTH = 0.04
_PATTERN = 12  # updates for which one pattern of jitter lasts


@dataclass(frozen=True)
class Timing:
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


def timing_of(problem: Problem, plant: Equations | Simulator, lags: Array | None = None) -> Timing | None:
    """None means continuous time. Without a deployment, a plant that moves in steps is controlled at each.

    A simulator's own delay counts towards the deployment's, so the loop adds only the rest.
    """
    deployment = problem.deployment
    if deployment is None:
        period = plant.period or problem.step
        return Timing(period) if period else None
    if not isinstance(plant, Simulator):
        felt = () if lags is None else tuple(lags.tolist())
        return Timing(deployment.period, deployment.delay, deployment.jitter or 0.0, felt)
    for key, seconds in (("period", deployment.period), ("delay", deployment.delay)):
        if not math.isclose(seconds, plant.period * round(seconds / plant.period), rel_tol=1e-6):
            raise InputError(
                f"deployment.{key} is {seconds:g} s, but {plant.name} moves in steps of {plant.period:g} s; "
                "make it a whole number of steps"
            )
    own = math.ceil(plant.longest_delay / plant.period - 1e-6) * plant.period
    rest = deployment.delay + (0.0 if lags is None else plant.period * round(lags.max() / plant.period)) - own
    return Timing(deployment.period, rest if rest > plant.period / 2 else 0.0)


class Loop:
    """`run` stops at each instant of interest, with `time`, `state` and `control` up to date.

    `control` is the input from this instant on; `held` says whether it stays so until the next.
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
    ) -> None:
        self._plant, self._policy, self._errors = plant, policy, errors
        self._dynamics = plant.launch(len(starts)) if isinstance(plant, Simulator) else plant
        self._integrator, self._ranges = integrator, ranges
        self.time, self.held = 0.0, False
        self.state, self.control = starts.copy(), first_input.copy()
        self.running: Mask = within(ranges, starts)
        self._noise, self._disturbance = np.zeros_like(starts), np.zeros_like(starts)

    def run(self, timing: Timing | None, first_step: float, updates: int, looks: int = 1) -> Iterator[None]:
        """Sampled for so many `updates`, then continuous; a plant that moves in steps is sampled throughout.

        In continuous time the instants start `first_step` apart and spread as time passes. A hold that
        is long beside that is watched at so many `looks`.
        """
        if timing is not None:
            slow = timing.period > first_step  # then the loop is not like the continuous one
            updates = 20 * updates if slow else updates
            yield from self._sampled(
                timing, math.inf if self._plant.period else updates, looks if slow else 1
            )
        if not isinstance(self._plant, Simulator):
            yield from self._continuous(self._plant, first_step)

    def _sampled(self, timing: Timing, updates: float, looks: int) -> Iterator[None]:
        lags, order = timing.lags or (0.0,) * self.control.shape[1], itertools.count()
        pending: list[tuple[float, int, int, Array]] = []
        self.held, acting, tolerance = True, self.time, 1e-6 * timing.period
        for done, (delay, interval) in enumerate(timing.updates()):
            if done >= updates or not self.running.any():
                break
            self._noise, self._disturbance = self._errors(self)
            acting, end = max(acting, self.time + delay), self.time + interval  # updates keep their order
            for k, command in enumerate(self._command().T):
                heapq.heappush(pending, (acting + lags[k], next(order), k, command))
            while self.time < end - tolerance:
                while pending and pending[0][0] <= self.time + tolerance:
                    _, _, k, command = heapq.heappop(pending)
                    self.control = np.where(np.arange(len(lags)) == k, command[:, None], self.control)
                duration = min(end, pending[0][0] if pending else end) - self.time
                parts = 1 if self._plant.period else looks
                for _ in range(parts):
                    yield
                    self._hold(duration / parts)

    def _continuous(self, plant: Equations, first_step: float) -> Iterator[None]:
        def field(state: Array, rows: Rows) -> Array:
            control = self._policy(state + self._noise[rows], rows)
            return plant(state, control, rows) + self._disturbance[rows]

        self.held = False
        while self.running.any():
            self._noise, self._disturbance = self._errors(self)
            self.control = self._command()
            yield
            duration = max(first_step, _GROWTH * self.time)
            rows = np.flatnonzero(self.running)
            self._move(rows, self._integrator.flow(field, self.state[rows], rows, duration))
            self.time += duration

    def _command(self) -> Array:
        rows = np.flatnonzero(self.running)
        command = self.control.copy()
        command[rows] = self._policy(self.state[rows] + self._noise[rows], rows)
        return command

    def _hold(self, duration: float) -> None:
        plant = self._plant
        if plant.period:
            for _ in range(round(duration / plant.period)):
                rows = np.flatnonzero(self.running)
                pushed = plant.period * self._disturbance[rows]
                self._move(rows, self._dynamics(self.state[rows], self.control[rows], rows) + pushed)
        else:

            def field(state: Array, rows: Rows) -> Array:
                return self._dynamics(state, self.control[rows], rows) + self._disturbance[rows]

            rows = np.flatnonzero(self.running)
            self._move(rows, self._integrator.flow(field, self.state[rows], rows, duration))
        self.time += duration

    def _move(self, rows: Rows, state: Array) -> None:
        self.state[rows] = state
        self.running[rows] = within(self._ranges, state)
