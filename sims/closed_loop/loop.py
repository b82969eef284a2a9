"""Many closed loops in lockstep, with the hold, the delay, the noise and the disturbance."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ddneural.algebra import Array
from ddneural.errors import InputError
from ddneural.problem import Problem
from ddneural.sims.integrate import Integrator, Mask, RowDynamics, Rows, within
from ddneural.sims.plants.simulators import Simulator

Policy: TypeAlias = Callable[[Array, Rows], Array]
"""(measured states, the loop that each belongs to) to inputs."""
Errors: TypeAlias = Callable[["Loop"], tuple[Array, Array]]
"""The sensors' error and the disturbance of every loop, which last until the next call."""

_GROWTH = 0.04


@dataclass(frozen=True)
class Timing:
    """Seconds between updates, and from a measurement until its input acts."""

    period: float
    delay: float = 0.0


def timing_of(problem: Problem, plant: object) -> Timing | None:
    """None means continuous time. Without a deployment, a simulator is controlled at each of its steps.

    A simulator's own delay counts towards the deployment's, so the loop adds only the rest.
    """
    deployment = problem.deployment
    if not isinstance(plant, Simulator):
        return Timing(deployment.period, deployment.delay) if deployment else None
    if deployment is None:
        return Timing(plant.period)
    for key, seconds in (("period", deployment.period), ("delay", deployment.delay)):
        if not math.isclose(seconds, plant.period * round(seconds / plant.period), rel_tol=1e-6):
            raise InputError(
                f"deployment.{key} is {seconds:g} s, but {plant.name} moves in steps of {plant.period:g} s; "
                "make it a whole number of steps"
            )
    own = math.ceil(plant.longest_delay / plant.period - 1e-6) * plant.period
    rest = deployment.delay - own
    return Timing(deployment.period, rest if rest > plant.period / 2 else 0.0)


class Loop:
    """`run` stops at each instant of interest, with `time`, `state` and `control` up to date.

    `control` is the input from this instant on; `held` says whether it stays so until the next.
    A loop stops `running` when it leaves the ranges, and keeps the state that it had then.
    """

    def __init__(
        self,
        plant: RowDynamics | Simulator,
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

    def run(self, timing: Timing | None, first_step: float, updates: int) -> Iterator[None]:
        """Sampled for so many `updates`, then continuous; a simulator is sampled throughout.

        In continuous time the instants start `first_step` apart and spread as time passes.
        """
        if timing is not None:
            yield from self._sampled(timing, math.inf if isinstance(self._plant, Simulator) else updates)
        if not isinstance(self._plant, Simulator):
            yield from self._continuous(self._plant, first_step)

    def _sampled(self, timing: Timing, updates: float) -> Iterator[None]:
        whole = math.floor(timing.delay / timing.period + 1e-6)
        rest = timing.delay - whole * timing.period
        rest = rest if rest > 1e-6 * timing.period else 0.0
        pending = deque([self.control] * whole)
        self.held, done = True, 0
        while done < updates and self.running.any():
            self._noise, self._disturbance = self._errors(self)
            pending.append(self._command())
            if rest:
                yield
                self._hold(rest)
            self.control = pending.popleft()
            yield
            self._hold(timing.period - rest)
            done += 1

    def _continuous(self, plant: RowDynamics, first_step: float) -> Iterator[None]:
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
        if isinstance(plant, Simulator):
            for _ in range(round(duration / plant.period)):
                rows = np.flatnonzero(self.running)
                pushed = plant.period * self._disturbance[rows]
                self._move(rows, self._dynamics(self.state[rows], self.control[rows], rows) + pushed)
        else:

            def field(state: Array, rows: Rows) -> Array:
                return plant(state, self.control[rows], rows) + self._disturbance[rows]

            rows = np.flatnonzero(self.running)
            self._move(rows, self._integrator.flow(field, self.state[rows], rows, duration))
        self.time += duration

    def _move(self, rows: Rows, state: Array) -> None:
        self.state[rows] = state
        self.running[rows] = within(self._ranges, state)
