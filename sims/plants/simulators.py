"""Other people's simulators, behind one small interface."""

import importlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ddneural.algebra import Array
from ddneural.errors import InputError
from ddneural.sims.integrate import RowDynamics, Rows

Step: TypeAlias = Callable[[Array, Array], ArrayLike]


@dataclass(frozen=True, eq=False)
class Simulator:
    """`step(x, u)` is the state `period` seconds after x, with u held. It depends on nothing else.

    `states` and `inputs` name the components. A simulator that remembers more than x, such as a clock or
    past inputs, also has `new_run`, which gives a step function with a fresh memory of its own.
    If known, `delays` has the seconds that each input takes to act, and `limits` a row (low, high)
    for each input, beyond which the simulator may clip it.
    """

    name: str
    step: Step
    period: float
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    new_run: Callable[[], Step] | None = None
    delays: Array | None = None
    limits: Array | None = None

    @property
    def longest_delay(self) -> float:
        return 0.0 if self.delays is None else float(np.max(self.delays, initial=0.0))

    def step_rows(self, states: Array, controls: Array) -> Array:
        """`step` on one point a row.

        Args:
            states: Of shape (points, states), in the simulator's units.
            controls: Of shape (points, inputs), in the simulator's units.
        """
        ends = [self.step(state, control) for state, control in zip(states, controls, strict=True)]
        return np.array(ends, dtype=float).reshape(states.shape)

    def launch(self, count: int) -> RowDynamics:
        """So many new runs, as a function of (states, inputs, the run of each) that moves them one step.

        Args:
            count: The number of runs.
        """
        runs = [self.new_run() if self.new_run else self.step for _ in range(count)]

        def advance(states: Array, controls: Array, rows: Rows) -> Array:
            ends = [runs[row](x, u) for row, x, u in zip(rows.tolist(), states, controls, strict=True)]
            return np.array(ends, dtype=float).reshape(states.shape)

        return advance


def first_step(new_run: Callable[[], Step], period: float, delays: Array) -> Step:
    """One step of a new run, whose input has been held for longer than the delay."""
    delay = delays.max(initial=0.0)
    waiting = math.ceil(delay / period) + 2 if delay else 0  # cubic interpolation reaches two samples back

    def step(state: Array, control: Array) -> ArrayLike:
        run = new_run()
        for _ in range(waiting):
            run(state, control)
        return run(state, control)

    return step


def numbered(stem: str, count: int) -> tuple[str, ...]:
    return tuple(f"{stem}{i}" for i in range(count))


def import_extra(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InputError(
            f"this plant needs {name} ({error}): pip install '.[{name}]' in ddneural's folder"
        ) from error
