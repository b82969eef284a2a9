"""The result's controller and several LQRs from the same starts, in lockstep and under the same errors."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ddneural.algebra import Array
from ddneural.result import Result
from ddneural.sims.closed_loop.estimators import RunningObserver
from ddneural.sims.closed_loop.laws import Control, RunningControl
from ddneural.sims.closed_loop.linearised import LinearisedLoop
from ddneural.sims.closed_loop.loop import Errors, Estimator, Loop, Push, update_times
from ddneural.sims.closed_loop.loop_settings import ErrorBounds, as_typed, model_plant, poles
from ddneural.sims.closed_loop.warm_up import plan_warm_up, random_inputs
from ddneural.sims.integrate import Integrator, Mask, Rows
from ddneural.sims.performance.recorder import Recorder
from ddneural.sims.performance.rivals import KalmanFilter, Rival, limited, misses, smooth_rates
from ddneural.sims.plants.true_plant import has_jumps, true_plant
from ddneural.system.estimator import estimator_of
from ddneural.system.memory import Actuators

TOLERANCE = 1e-3
BESIDE = 1e-5  # of the starts' reach: a loop that rests further from the equilibrium is followed to its rest
_RESTING = 4
_AS_MANY = 0.98  # a few more starts must not be bought with a slow loop
_QUICK_UPDATES, _FULL_UPDATES, _WITH_MEMORY = 1_000, 50_000, 20_000


@dataclass(frozen=True, eq=False)
class Starts:
    """The `states`, one a row, and the `last_actions` before each. `scale` is each state's reach.

    The step response begins at `displaced`.
    """

    states: Array
    last_actions: Array
    certified: Mask
    scale: Array
    displaced: Array


class Race:
    """Each controller has a lane of runs: the starts, a few at rest, and the step. Lane 0 is the result's.

    The runs at rest show how far the errors alone move a loop. `held` marks the starts that no warm-up
    reached.
    """

    def __init__(
        self,
        result: Result,
        directory: str | Path | None,
        plant: Any,
        starts: Starts,
        rivals: list[Rival],
        random: np.random.Generator,
    ) -> None:
        from ddneural.synthesis.lqr import cost_weights

        problem, model, design = result.problem, result.model, result.design
        assert design is not None
        self._result, self._starts, self.rivals, self._actuators = (
            result,
            starts,
            rivals,
            Actuators.of(problem),
        )
        self.system = model_plant(as_typed(result)) if plant is None else true_plant(plant, problem)
        self.timing, self._lanes = update_times(problem, self.system, model.input_lag), 1 + len(rivals)
        rest, count = model.state_equilibrium, len(starts.states)
        lane = np.vstack([starts.states, np.tile(rest, (_RESTING, 1)), starts.displaced])
        self._first = np.vstack([starts.last_actions, np.tile(model.input_equilibrium, (_RESTING + 1, 1))])
        self._size, self._gains = len(lane), np.array([rival.gain for rival in rivals])
        self._control = RunningControl(Control.of(design, directory), len(lane))
        self._slowest, self._fastest = self._rates()
        self.bounds = ErrorBounds.of(result, own_plant=plant is not None)
        self._jumps = bool(model.frictions) or has_jumps(self.system, problem)
        self._errors = random_errors(self.bounds, len(lane), 1 / self._slowest, random)
        self._updates = _QUICK_UPDATES if directory is None and plant is None else _FULL_UPDATES

        self.held = np.zeros(count, dtype=bool)
        if design.loop.estimator.warm_up:
            self._warm_up(lane, directory, random)
        else:
            self.loop = self._new_loop(np.tile(lane, (self._lanes, 1)), problem.ranges)
        places = np.arange(self._lanes * len(lane))
        resting = (places < 2 * len(lane)) & np.isin(places % len(lane), range(count, count + _RESTING))
        self.recorder = Recorder(result, cost_weights(problem, model), starts.scale, resting)

    @property
    def is_calm(self) -> bool:
        return not (self.bounds.disturbed or self.bounds.noise.any())

    def rows(self, lane: int) -> Rows:
        """Those of a lane's starts. Its first run at rest follows them."""
        return lane * self._size + np.arange(len(self._starts.states))

    def step_row(self, lane: int) -> int:
        return (lane + 1) * self._size - 1

    def run(self, promised: Mask) -> None:
        """Until all have settled. The `promised` starts are given ten times as long as the others."""
        loop, recorder, slowest, starts = self.loop, self.recorder, self._slowest, self._starts
        rest, rows = self._result.model.state_equilibrium, np.flatnonzero(promised)
        # A controller with memory has no counterpart in continuous time.
        updates, most = (math.inf, _WITH_MEMORY) if self._control.memory.size else (self._updates, math.inf)
        delay = self._result.certificate.manoeuvre_seconds or 0.0
        for _ in loop.run(self.timing, max(0.1 / self._fastest, 1e-4 / slowest), updates):
            recorder.observe(loop)
            waiting = loop.running & ~recorder.settled(loop)
            horizon = (300 if waiting[rows].any() else 30) / slowest
            beside = self.is_calm and (np.abs(loop.state[len(promised)] - rest) > BESIDE * starts.scale).any()
            end = 1.5 * delay + (horizon if waiting.any() else (15 if beside else 3) / slowest)
            if loop.time > end or loop.updates > most:
                break
        else:
            recorder.observe(loop)
        recorder.widen_for(loop, rows)

    def best_lane(self, certified: Mask) -> int:
        """The LQR that is cheapest of those that settle from about the most starts, the certified first."""
        lanes = np.array([self.rows(lane) for lane in range(1, self._lanes)])
        settled = self.recorder.settled(self.loop)[lanes]
        best = np.ones(len(lanes), dtype=bool)
        for group in (certified, ~certified):
            counts = settled[:, group].sum(axis=1)
            best &= counts >= _AS_MANY * counts[best].max()
        costs = self.recorder.cost[lanes][:, settled[best].all(axis=0)].sum(axis=1)
        costs[0] /= 1.02
        return 1 + int(np.where(best, costs, np.inf).argmin())

    def trade_off(self, chosen: int) -> list[str]:
        """Names the cheapest LQR, if it was passed over because it settles from fewer starts."""
        lanes = np.array([self.rows(lane) for lane in range(self._lanes)])
        settled, costs = self.recorder.settled(self.loop)[lanes], self.recorder.cost[lanes]
        shared = settled & settled[0] & settled[chosen]
        ratios = (costs * shared).sum(axis=1) / np.maximum((costs[chosen] * shared).sum(axis=1), 1e-300)
        lane = 1 + int(np.where(shared.any(axis=1), ratios, np.inf)[1:].argmin())
        if not 0 < ratios[lane] < 0.95:
            return []
        theirs, ours = costs[[lane, 0]][:, shared[lane]].mean(axis=1)
        return [
            f"With {self.rivals[lane - 1].tuning}, LQR settles from only {settled[lane].mean():.0%} of all "
            f"starts, but there it costs {theirs:.4g}, against the controller's {ours:.4g}."
        ]

    def _act(self, seen: Array, rows: Rows) -> Array:
        """Rows come in order."""
        cut, model, last = np.searchsorted(rows, self._size), self._result.model, self.loop.last_actions
        offsets, gains = seen[cut:] - model.state_equilibrium, self._gains[rows[cut:] // self._size - 1]
        commands = model.input_equilibrium - np.einsum("rmn,rn->rm", gains, offsets)
        ours = [self._control(seen[:cut], last, last[:, :0], rows[:cut])] if cut else []
        return np.vstack([*ours, limited(self._actuators, commands, last[rows[cut:]])])

    def _new_loop(self, first: Array, ranges: Array, estimator: Estimator | None = None) -> Loop:
        rest, inputs = (
            self._result.model.state_equilibrium,
            np.tile(self._first, (len(first) // self._size, 1)),
        )
        integrator = Integrator(len(first), ranges, rest, self._starts.scale, TOLERANCE, self._jumps)
        return Loop(self.system, self._act, self._errors, integrator, ranges, first, inputs, estimator)

    def _warm_up(self, lane: Array, directory: str | Path | None, random: np.random.Generator) -> None:
        result, model, lanes, count = self._result, self._result.model, self._lanes, len(self.held)
        assert self.timing is not None
        wanted = random_inputs(result, len(lane), random)
        wanted[count:] = model.input_equilibrium
        if self._control.memory.size:
            wanted[:, -1] = self._first
        push = shared_push(self.bounds, random.uniform(-1, 1, (2, *lane.shape)))
        plan = plan_warm_up(result, self._new_loop, self.timing, push, lane, wanted, may_move=False)
        # A start that no warm-up reaches must not be traded for an easier one.
        origins = np.where(plan.moved[:, None], lane, plan.origins)
        actions = np.where(plan.moved[:, None, None], model.input_equilibrium, plan.inputs)
        missed = misses(result)
        estimators: list[Estimator] = [RunningObserver(result, directory, len(lane))]
        estimators += [
            KalmanFilter(result, self.bounds.noise, len(lane), r.doubt**2 * missed) for r in self.rivals
        ]

        def estimate(seen: Array, last: Array) -> Array:
            parts = zip(estimators, np.split(seen, lanes), np.split(last, lanes), strict=True)
            return np.vstack([estimator(readings, actions) for estimator, readings, actions in parts])

        self.loop = self._new_loop(np.tile(origins, (lanes, 1)), result.problem.ranges, estimate)
        for _ in self.loop.warm_up(
            self.timing, np.tile(actions, (lanes, 1, 1)), push, np.tile(plan.moved, lanes)
        ):
            pass
        self.held = plan.moved[:count]

    def _rates(self) -> tuple[float, float]:
        """The slowest decay and the fastest motion of the result's loop and the first LQR's, in 1/s."""
        design, model, problem = self._result.design, self._result.model, self._result.problem
        assert design is not None
        width, rest = np.ptp(problem.ranges, axis=1), model.state_equilibrium
        linear = poles(model, lambda x: model.input_equilibrium - (x - rest) @ self._gains[0].T, width)
        if self._control.memory.size:
            loop = LinearisedLoop.of(design, smooth_rates(model), problem.period or 0.0)
            ours = np.array([np.sign(loop.radius - 1) / (loop.time_constant * loop.period)])
        else:
            ours = poles(model, design.controller, width)
        slowest = float(np.abs(linear.real).min())
        if (ours.real < 0).all():
            slowest = float(np.clip(-ours.real.max(), slowest / 100, slowest))
        return slowest, float(np.abs(np.concatenate([ours, linear])).max())


def shared_push(bounds: ErrorBounds, shares: Array) -> Push:
    """For one lane's `shares` of the disturbance and the forces, which all lanes get."""
    push = bounds.push(*shares)
    return lambda states, rows: push(states, rows % shares.shape[1])


def random_errors(bounds: ErrorBounds, count: int, interval: float, random: np.random.Generator) -> Errors:
    """Uniform errors, the same in each lane of `count` runs. Each lasts an `interval`, or a period if noise.

    An observer's sensors count in steps of twice their noise bound instead, from a random zero.
    """
    shape = (count, len(bounds.noise))
    due, sensed, push = -np.inf, np.zeros(shape), shared_push(bounds, np.zeros((2, *shape)))
    zeros = random.uniform(-1, 1, shape) if estimator_of(bounds.model).warm_up else None
    steps = np.where(bounds.noise > 0, 2 * bounds.noise, 1.0)

    def errors(loop: Loop) -> tuple[Array, Push]:
        nonlocal due, sensed, push
        if loop.time >= due or (loop.held and bounds.noise.any()):
            sensed = random.uniform(-1, 1, shape)
        if loop.time >= due:
            due, push = loop.time + interval, shared_push(bounds, random.uniform(-1, 1, (2, *shape)))
        lanes = (len(loop.state) // count, 1)
        if zeros is None:
            return np.tile(sensed, lanes) * bounds.noise, push
        counts = loop.state / steps + np.tile(zeros, lanes)
        return 2 * (np.round(counts) - counts) * bounds.noise, push

    return errors
