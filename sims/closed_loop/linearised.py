"""The whole loop near rest as one linear system: the plant, its delay, the estimator and the controller."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from ddneural.algebra import Array
from ddneural.export.estimation import Estimation, ExactObserver
from ddneural.sims.closed_loop.laws import Control
from ddneural.sims.closed_loop.linear_plant import LinearPlant
from ddneural.sims.integrate import Dynamics
from ddneural.system.design import Design

_NUDGE = 1e-6  # of a signal's size
_CONSTANT = 1e-7  # a mode this near 1 is a clock, a flag or a constant of the memory
_LONGEST_PILOT = 5000


class Filter(Protocol):
    @property
    def memory_size(self) -> int: ...

    def update(self, readings: Array, last_actions: Array, memory: Array) -> tuple[Array, Array]:
        """What the controller sees, and the next memory. There is a reading for every state."""


class _Readings:
    memory_size = 0

    def update(self, readings: Array, last_actions: Array, memory: Array) -> tuple[Array, Array]:
        return readings, memory


class _Observed:
    def __init__(self, estimation: Estimation) -> None:
        self._exact, self._measured = ExactObserver(estimation), list(estimation.observer.measured)
        self.memory_size = estimation.memory_size

    def update(self, readings: Array, last_actions: Array, memory: Array) -> tuple[Array, Array]:
        return self._exact(readings[:, self._measured], last_actions, memory)


def slopes(function: Callable[[Array], Array], point: Array, sizes: Array) -> Array:
    """The Jacobian, by central differences, of a function that takes one point a row."""
    steps = _NUDGE * sizes
    ahead, behind = np.split(function(point + np.vstack([np.diag(steps), -np.diag(steps)])), 2)
    return np.asarray(np.nan_to_num((ahead - behind).T / (2 * steps)))


@dataclass(frozen=True, eq=False)
class LinearisedLoop:
    """z⁺ = `a` z + `b` (v, w) and (x, u) = `c` z + `d` (v, w), in offsets from rest, once a `period`.

    The loop is open: the controller puts out u and the plant gets v. w is the noise of each state's
    sensor, the disturbance of each x', the bias of each input, and the set points.
    """

    a: Array
    b: Array
    c: Array
    d: Array
    period: float
    states: int
    inputs: int

    @classmethod
    def of(
        cls,
        design: Design,
        rates: Dynamics,
        period: float,
        control: Control | None = None,
        estimator: Filter | None = None,
    ) -> "LinearisedLoop":
        """`rates` gives the plant's x', on one point a row.

        Another `control` takes the place of the design's, and sees the `estimator`'s answer or the readings.
        """
        problem, model = design.problem, design.model
        n, m = len(model.states), len(model.inputs)
        sizes = np.ptp(model.signal_box(problem.ranges, problem.limits), axis=1)
        sizes = np.where(sizes > 0, sizes, 1.0)
        rest = np.concatenate([model.state_equilibrium, model.input_equilibrium])
        dynamics = slopes(lambda points: rates(*np.hsplit(points, [n])), rest, sizes)
        plant = LinearPlant.sampled(dynamics, period, design.loop.timing.delay + model.lag, model.time_base)
        own, by_reading, by_request = _controller(
            design, sizes, *(_own_parts(design) if control is None else (control, estimator or _Readings()))
        )

        # z holds x, the inputs that are on their way, and the controller's memory, which begins with u.
        late, k = m * (len(plant.effects) - 1), by_request.shape[1]
        a, b = np.zeros((n + late + len(own),) * 2), np.zeros((n + late + len(own), 2 * (n + m) + k))
        a[:n, : n + late] = np.hstack([plant.transition, *plant.effects[1:]])
        a[n : n + late, n : n + late], b[n : n + late, :m] = np.eye(late, k=-m), np.eye(late, m)
        b[:n, :m], b[:n, m + n : 2 * (n + m)] = plant.effects[0], np.hstack([plant.drift, sum(plant.effects)])
        a[n + late :, :n], a[n + late :, n + late :] = by_reading, own
        b[n + late :, m : m + n], b[n + late :, 2 * (n + m) :] = by_reading, by_request
        c = np.vstack([np.eye(n, len(a)), a[n + late :][:m]])
        return cls(a, b, c, np.vstack([np.zeros((n, b.shape[1])), b[n + late :][:m]]), period, n, m)

    @cached_property
    def closed(self) -> tuple[Array, Array, Array]:
        """(A, B, D) for v = u, with w as the input. The output matrix stays `c`."""
        n, m = self.states, self.inputs
        feed = self.b[:, :m]
        return self.a + feed @ self.c[n:], self.b[:, m:] + feed @ self.d[n:, m:], self.d[:, m:]

    @cached_property
    def radius(self) -> float:
        """The factor by which the slowest mode shrinks in one period; above 1 if the loop is unstable."""
        modes = np.linalg.eigvals(self.closed[0])
        return float(np.abs(modes[np.abs(modes - 1) > _CONSTANT]).max(initial=0.0))

    @property
    def time_constant(self) -> float:
        """That of the slowest mode, in updates, whether it decays or grows."""
        return 1 / min(max(abs(math.log(max(self.radius, 1e-9))), _CONSTANT), 0.5)

    def impulses(self, count: int) -> Array:
        """The response to each part of w, as [update, state or input, part of w]."""
        step, pushed, direct = self.closed
        responses = [direct]
        for _ in range(count - 1):
            responses.append(self.c @ pushed)
            pushed = step @ pushed
        return np.array(responses)


def _controller(design: Design, sizes: Array, control: Control, estimator: Filter) -> list[Array]:
    """How (u, the law's memory, the observer's) depend on their last values, the readings and set points."""
    problem, model = design.problem, design.model
    n, m, held = len(model.states), len(model.inputs), len(model.inputs) + control.memory_size
    size, asked = held + estimator.memory_size, model.state_equilibrium[problem.tracked]

    def update(points: Array) -> Array:
        last, memory, history, readings, requests = np.hsplit(points, [m, held, size, size + n])
        seen, history = estimator.update(readings, last, history)
        return np.hstack([*control.update(seen, last, memory, requests), history])

    # The memories are first left to fill, and a manoeuvre's clock to run out, on a plant that stays at rest.
    point = np.concatenate([model.input_equilibrium, np.zeros(size - m), model.state_equilibrium, asked])
    for _ in range(design.loop.estimator.warm_up + 2):
        point[held:size] = update(point[None])[0, held:]
    for _ in range(_LONGEST_PILOT if control.memory_size else 0):
        before, point[m:held] = point[m:held].copy(), update(point[None])[0, m:held]
        if np.allclose(before, point[m:held], rtol=1e-9, atol=1e-12):
            break
    inner = np.maximum(np.abs(point[m:size]), sizes.min())
    whole = slopes(update, point, np.concatenate([sizes[n:], inner, sizes[:n], sizes[problem.tracked]]))
    return np.hsplit(whole, [size, size + n])


def _own_parts(design: Design) -> tuple[Control, Filter]:
    observed = design.loop.estimator.warm_up
    estimator = _Observed(Estimation.of(design.problem, design.model)) if observed else _Readings()
    return Control.of(design, limited=False), estimator
