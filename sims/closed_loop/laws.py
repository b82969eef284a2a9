"""Any controller as one update of many loops, from the stored design or from the exported file."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TypeAlias

import numpy as np

from ddneural.algebra import Array
from ddneural.problem import Problem
from ddneural.result import Result
from ddneural.sims.initial_states import certified_design, safety_filter
from ddneural.sims.integrate import Rows
from ddneural.sims.runtimes import onnx_controller, onnx_filter, onnx_law
from ddneural.system.design import Design
from ddneural.system.memory import MEMORY_NUMPY, Actuators, Given, Law
from ddneural.system.safety_filter import SafetyFilter

Update: TypeAlias = Callable[[Array, Array, Array, Array], Sequence[Array]]
"""(obs, last_actions, memory, requests) to (actions, next_memory), one loop a row."""


@dataclass(frozen=True, eq=False)
class Control:
    """The requests of an `update` are the set points or a filter's proposals. Its memory may be empty."""

    update: Update
    memory_size: int = 0

    @classmethod
    def of(cls, design: Design, directory: str | Path | None = None, limited: bool = True) -> "Control":
        """Unless it is `limited`, a stored law's command passes the limits and the slew as it is."""
        problem, law = design.problem, design.law
        if law is None:
            return cls.static(design.controller if directory is None else onnx_controller(directory, problem))
        if directory is not None:
            return cls(onnx_law(directory, problem, law.memory_size), law.memory_size)
        return cls(_stored(problem, law, limited), law.memory_size)

    @classmethod
    def of_claim(cls, result: Result, directory: str | Path | None) -> "Control":
        """What the certificate is about: the safety filter if there is one, and else the controller."""
        if (guard := safety_filter(result)) is None:
            return cls.of(certified_design(result), directory)
        run = _stored_filter(guard) if directory is None else onnx_filter(directory, result.problem)
        return cls(lambda obs, last_actions, memory, proposed: (run(obs, proposed, last_actions), memory))

    @classmethod
    def static(cls, feedback: Callable[[Array], Array]) -> "Control":
        return cls(lambda obs, last_actions, memory, requests: (feedback(obs), memory))


class RunningControl:
    """Keeps each loop's memory, which is zero until its first update."""

    def __init__(self, control: Control, count: int) -> None:
        self._update, self.memory = control.update, np.zeros((count, control.memory_size))

    def __call__(self, seen: Array, last_actions: Array, requests: Array, rows: Rows) -> Array:
        """`seen` is for the loops in `rows`; `last_actions` and `requests` are for all."""
        actions, self.memory[rows] = self._update(seen, last_actions[rows], self.memory[rows], requests[rows])
        return actions


def _stored_filter(guard: SafetyFilter) -> Callable[[Array, Array, Array], Array]:
    limits, rest = guard.design.problem.limits, guard.design.model.input_equilibrium

    def run(obs: Array, proposed: Array, last_actions: Array) -> Array:
        command = np.clip(np.where(np.isfinite(proposed), proposed, rest), *limits.T)
        limit = partial(MEMORY_NUMPY.clip, bounds=limits)
        return np.asarray(guard.update(MEMORY_NUMPY, obs.T, command.T, last_actions.T, limit).T)

    return run


def _stored(problem: Problem, law: Law, limited: bool) -> Update:
    actuators, intervals = Actuators.of(problem), problem.set_points

    def update(obs: Array, last_actions: Array, memory: Array, requests: Array) -> Sequence[Array]:
        def limit(command: Array) -> Array:
            return actuators.limit(MEMORY_NUMPY, command, last_actions.T) if limited else command

        asked = np.where(np.isfinite(requests), requests, intervals.mean(axis=1))
        asked = np.clip(asked, *intervals.T) if limited else asked
        given = Given(obs.T, last_actions.T, memory.T, asked.T if intervals.size else None)
        actions, remembered = law.update(MEMORY_NUMPY, given, limit)
        return np.broadcast_to(actions.T, last_actions.shape), np.broadcast_to(remembered.T, memory.shape)

    return update
