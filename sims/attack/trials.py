"""Many runs of a controller with memory, from its hand-over on, each held against the claim."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from ddneural.algebra import Array
from ddneural.sims.attack.breaches import Breach, Safety
from ddneural.sims.attack.exports import Exports
from ddneural.sims.attack.hand_over import hand_over_of
from ddneural.sims.attack.targets import ExtremePlants, GivenPlant, WorstSigns
from ddneural.sims.closed_loop.laws import Control, RunningControl
from ddneural.sims.closed_loop.linearised import LinearisedLoop
from ddneural.sims.closed_loop.loop import Loop, Push, update_times
from ddneural.sims.closed_loop.loop_settings import Biases
from ddneural.sims.initial_states import certified_design, hand_overs, law_takes_over, may_start
from ddneural.sims.integrate import Integrator, Mask, Rows

_LOOKS = 4  # at a hold, while a run is within a few holds' motion of a range's end or a constraint


class Trials:
    """The loop, with every error at its bound. A mission sets what is asked, and calls `advance`.

    `found` has the first breach of each run. `requests` are the set points, or a filter's proposals.
    """

    def __init__(
        self,
        exports: Exports,
        control: Control,
        plants: ExtremePlants | GivenPlant,
        tolerance: float,
        random: np.random.Generator,
        edge_share: float = 0.75,
    ) -> None:
        result = self.result = exports.result
        problem, model, design = result.problem, result.model, certified_design(result)
        self.plants, self.random, self.count = plants, random, plants.bounds.shape[1]
        timing = update_times(problem, plants.system, model.input_lag)
        assert timing is not None
        self.period, self._exports, self.safety = timing.period, exports, Safety(result)
        self.starts, self._first = hand_overs(result, exports.inside, self.count, random, edge_share)
        self.found: dict[int, Breach] = {}
        outside = ~may_start(result, self.starts) | ~law_takes_over(design, self.starts, self._first)
        self.note(outside, "certified_set.onnx says inside beyond the set", self.starts, 0.0)

        self.linear = LinearisedLoop.of(
            design, lambda x, u: plants.rates(x, u, np.zeros(len(x), dtype=np.intp)), timing.period
        )
        self._signs = WorstSigns(design, plants, self.linear, random)
        self.biases = Biases.extreme(result, self.count, random)
        self._control, self._steps = (
            RunningControl(control, self.count),
            problem.slews * (problem.period or 1),
        )
        self.requests = np.empty((self.count, 0))
        wait = timing.delay + float(model.lag.max())
        self._hand_over = hand_over_of(exports, self.count, wait, once=True)
        self._engaged = np.zeros(self.count, dtype=bool)
        self.warm_up = 1 + 3 * self._hand_over.needed
        """The updates within which a run should have been handed over."""

        width = np.ptp(problem.ranges, axis=1)
        room = problem.ranges + np.outer(width, (-1.0, 1.0))
        integrator = Integrator(
            self.count, room, model.state_equilibrium, width / 10, tolerance, plants.jumps
        )
        self.loop = Loop(
            plants.system,
            self._act,
            self._errors,
            integrator,
            room,
            self.starts,
            self._first,
            self._hand_over,
        )
        self._instants, self._before = self.loop.sampled(timing, math.inf), self.starts - width

    @property
    def state(self) -> Array:
        return np.subtract(self.loop.state, self._hand_over.turns)

    @property
    def since(self) -> Array:
        """The time from which the certificate speaks of each run."""
        return self._hand_over.since

    @property
    def claimed(self) -> Mask:
        """The runs that are under way, and of which the certificate speaks."""
        return np.isfinite(self.since) & self.loop.running

    def advance(self, updates: float, ask: Callable[[Array], Array] | None = None) -> Iterator[None]:
        """Stops at each instant of so many updates. `ask` takes the states to the next requests."""
        loop, last, asked = self.loop, self.loop.updates + updates, -1
        while loop.updates < last:
            if ask is not None and loop.updates > asked:
                asked, self.requests = loop.updates, ask(self.state)
            going = next(self._instants, False) is None
            for broken, cause in self._hand_over.watch(loop):
                self.note(broken, cause)
            for broken, cause in self.safety.broken(self.state, loop.control):
                self.note(broken & np.isfinite(self.since), cause)
            if not going:
                return
            yield

    def note(self, broken: Mask, cause: str, states: Array | None = None, time: float | None = None) -> None:
        for row in np.flatnonzero(broken).tolist():
            if row not in self.found:
                state = (self.state if states is None else states)[row].copy()
                self.found[row] = Breach(
                    cause, self.starts[row], state, self.loop.time if time is None else time
                )

    def _act(self, seen: Array, rows: Rows) -> Array:
        """Until an observer's hand-over, half of the runs coast, and half are steered on the true state."""
        last = self.loop.last_actions
        engaged = self._hand_over.engaged
        self._control.memory[engaged & ~self._engaged], self._engaged = 0.0, engaged.copy()
        mine = engaged[rows, None]
        actions = self._control(np.where(mine, seen, self.state[rows]), last, self.requests, rows)
        actions = np.where(mine | (rows[:, None] % 2 == 0), actions, self._first[rows])
        faults = {
            "the controller's output was not finite": ~np.isfinite(actions),
            "the input changed faster than its slew": np.abs(actions - last[rows])
            > self._steps * (1 + 1e-12),
        }
        for cause, wrong in faults.items():
            self.note(np.isin(np.arange(self.count), rows[(wrong & mine).any(axis=1)]), cause)
        return actions

    def _errors(self, loop: Loop) -> tuple[Array, Push]:
        state = np.where(loop.running[:, None], self.state, self.starts)
        self.plants.hold_frictions(state, loop.control)
        noise, push = self._signs(state, loop.control, loop.updates)
        loop.looks, self._before = _LOOKS if self.safety.is_near(state, self._before) else 1, state
        loop.bias = self.biases.at(loop.time)
        if not (
            loop.updates or self._hand_over.waits
        ):  # the robot hands over only on a reading that is inside
            noise = noise * self._exports.inside(state + noise, self._first)[:, None]
        return noise, push
