"""Steps of the set points and of the load, beside an LQG that estimates the load as a bias."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ddneural.algebra import Array
from ddneural.result import Result, controller_label
from ddneural.sims.attack.true_rests import TrueRests
from ddneural.sims.closed_loop.estimators import RunningObserver
from ddneural.sims.closed_loop.laws import Control, RunningControl
from ddneural.sims.closed_loop.linearised import LinearisedLoop
from ddneural.sims.closed_loop.loop import Loop, update_times
from ddneural.sims.closed_loop.loop_settings import Biases, ErrorBounds, as_typed, model_plant
from ddneural.sims.integrate import Integrator, Rows
from ddneural.sims.performance import notes
from ddneural.sims.performance.guarantee import Guarantee
from ddneural.sims.performance.near_rest import UsualErrors, near_rest
from ddneural.sims.performance.race import TOLERANCE, random_errors
from ddneural.sims.performance.recorder import BAND, WIDE_BAND
from ddneural.sims.performance.rivals import (
    KalmanFilter,
    Rival,
    limited,
    signal_sizes,
    smooth_rates,
    tuned_rivals,
)
from ddneural.sims.performance.scores import Performance, Tracking
from ddneural.sims.plants.true_plant import has_jumps, true_plant
from ddneural.system.memory import Actuators

_RUNS = 2  # upwards, and downwards
_LOAD = 0.025  # of an input's span, where no bias is stated
_SHORTEST, _LONGEST, _MOST_UPDATES = 6, 60, 10_000  # of each part: in time constants, and in updates
_KEPT = 1500  # instants of the traces
_FILTERS = {"quick": 1.0, "slow": 0.03}


class _Lqg:
    """u = u_r − K (x − x_r) − b, on the estimates of x and the bias b. (x_r, u_r) is the model's rest."""

    def __init__(self, result: Result, rival: Rival, seconds: float) -> None:
        period, n = result.problem.period or 0.0, len(result.model.states)
        wander = rival.doubt * signal_sizes(result)[n:] * math.sqrt(period / seconds) / 10
        errors, self.rival = UsualErrors.of(result), rival
        noise = np.maximum(errors.noise, 1e-4 * signal_sizes(result)[:n])
        self.filter = KalmanFilter(result, noise, _RUNS, errors.covariance(period), wander)

    def command(self, estimate: Array) -> Array:
        (states, inputs), n = (
            np.hsplit(self.filter.rest, [self.rival.gain.shape[1]]),
            self.rival.gain.shape[1],
        )
        return np.asarray(inputs - (estimate[:, :n] - states) @ self.rival.gain.T - estimate[:, n:])


class _Course:
    """Each controller goes to one end of the set points, then to the other, and there meets the load.

    Lane 0 is the result's. `traces` has each part's states and inputs, as [run, update, signal].
    """

    def __init__(
        self, result: Result, directory: str | Path | None, plant: Any, rivals: list[Rival], seed: int
    ) -> None:
        problem, model, design, random = (
            result.problem,
            result.model,
            result.design,
            np.random.default_rng(seed),
        )
        assert design is not None
        self._result, self._actuators, self._count = result, Actuators.of(problem), _RUNS * (1 + len(rivals))
        self.system = model_plant(as_typed(result)) if plant is None else true_plant(plant, problem)
        self.timing, self.bounds = (
            update_times(problem, self.system, model.input_lag),
            ErrorBounds.of(result, plant is not None),
        )
        assert self.timing is not None
        self._pace = LinearisedLoop.of(design, smooth_rates(model), self.timing.period).time_constant
        seconds, sizes, n = self._pace * self.timing.period, signal_sizes(result), len(model.states)
        self.lqgs = [_Lqg(result, rival, seconds) for rival in rivals]
        self._control, self._warm_up = (
            RunningControl(Control.of(design, directory), _RUNS),
            design.loop.estimator.warm_up,
        )
        self._observer = (
            RunningObserver(result, directory, _RUNS) if self._warm_up else lambda seen, last: seen
        )

        rest = np.concatenate([model.state_equilibrium, model.input_equilibrium])
        nominal, rates = np.tile(rest, (_RUNS, 1)), smooth_rates(model)
        rests = TrueRests(problem, lambda x, u, rows: rates(x, u), rest, sizes)
        self.ends = problem.set_points.T, problem.set_points.T[::-1]
        solved = (rests.solve(ends, np.zeros((_RUNS, len(rest) - n)), nominal, sizes) for ends in self.ends)
        self.rests = [np.where(np.isfinite(found), found, nominal) for found in solved]
        biases = Biases.extreme(result, 1, random)
        self.load = biases.bounds + biases.drifts
        self.load_is_stated = bool(self.load.any())
        self.load = self.load if self.load_is_stated else _LOAD * sizes[n:]
        # One set point alone makes no step, so errors are then shares of a tenth of the range.
        self.sizes = np.where(
            np.ptp(problem.set_points, axis=1) > 0,
            np.ptp(problem.set_points, axis=1),
            sizes[problem.tracked] / 10,
        )
        final_error = result.certificate.final_error
        self._widest = np.maximum(
            BAND, 0 if final_error is None else final_error[problem.tracked] / self.sizes
        )
        self.band = BAND * np.ones(len(self.sizes))

        jumps, first = (
            bool(model.frictions) or has_jumps(self.system, problem),
            np.tile(rest, (self._count, 1)),
        )
        integrator = Integrator(self._count, problem.ranges, rest[:n], sizes[:n] / 10, TOLERANCE, jumps)
        errors = random_errors(self.bounds, _RUNS, seconds, random)
        self.loop = Loop(
            self.system, self._act, errors, integrator, problem.ranges, first[:, :n], first[:, n:], self._see
        )
        self._commands, self._asked = first[:, n:], self.ends[0]
        self.traces: list[Array] = []

    def run(self) -> None:
        loop = self.loop
        assert self.timing is not None
        still = np.repeat(loop.control[:, None], self._warm_up + 1, axis=1)
        for _ in loop.warm_up(self.timing, still, lambda states, rows: 0 * states, loop.running.copy()):
            pass
        instants = loop.sampled(self.timing, math.inf)
        for part, end in enumerate((0, 1, 1)):
            self._asked, trace = self.ends[end], list[Array]()
            for lqg in self.lqgs:
                lqg.filter.rest = self.rests[end]
            loop.bias = (part == 2) * np.tile([self.load, -self.load], (self._count // _RUNS, 1))
            last_away, ours_away, seen = 0, 0, loop.updates
            while len(trace) < min(
                max(_SHORTEST * self._pace, 1.5 * last_away),
                max(_LONGEST * self._pace, 1.5 * ours_away),  # a governor may take many time constants
                _MOST_UPDATES,
            ):
                while loop.updates == seen and next(instants, False) is None:
                    pass
                seen, signals = loop.updates, np.hstack([loop.state, loop.last_actions])
                trace.append(np.where(loop.running[:, None], signals, np.nan))
                # The quickest rival decides, since a slow tuning will not be chosen.
                away = (np.abs(self.errors(trace[-1][:, None], end)) > self._widest).any(axis=(1, 2))
                lost = ~loop.running & (np.arange(self._count) >= _RUNS)
                late = np.asarray((away | lost).reshape(-1, _RUNS).any(axis=1))
                if late[0] or (late[1:].all() and loop.running[_RUNS:].any()):
                    last_away = len(trace)
                ours_away = len(trace) if late[0] else ours_away
            self.traces.append(np.stack(trace, axis=1))
        # As without set points, errors may widen the band, up to the certified final error.
        late = np.abs(self.errors(self.traces[1][:_RUNS, 2 * self.traces[1].shape[1] // 3 :], 1))
        self.band = np.clip(1.2 * np.nan_to_num(late).max(axis=(0, 1)), BAND, self._widest)

    def errors(self, trace: Array, end: int) -> Array:
        """Of the tracked states, as shares of their steps."""
        asked = np.tile(self.ends[end], (len(trace) // _RUNS, 1))
        return np.asarray((trace[..., self._result.problem.tracked] - asked[:, None]) / self.sizes)

    def _see(self, readings: Array, last_actions: Array) -> Array:
        ours, *theirs = zip(
            *(np.split(part, 1 + len(self.lqgs)) for part in (readings, last_actions)), strict=True
        )
        commands = [lqg.command(lqg.filter(*given)) for lqg, given in zip(self.lqgs, theirs, strict=True)]
        self._commands = np.vstack([ours[1], *commands])
        return np.vstack([self._observer(*ours), readings[_RUNS:]])

    def _act(self, seen: Array, rows: Rows) -> Array:
        last, cut = self.loop.last_actions, np.searchsorted(rows, _RUNS)
        actions = limited(self._actuators, self._commands[rows], last[rows])
        if cut:
            actions[:cut] = self._control(seen[:cut], last, self._asked, rows[:cut])
        return actions


def _scores(result: Result, course: _Course, lane: int, kept: Rows) -> Performance:
    from ddneural.synthesis.lqr import cost_weights

    assert course.timing is not None
    runs, period, n = slice(lane * _RUNS, (lane + 1) * _RUNS), course.timing.period, len(result.model.states)
    step, loaded = (course.errors(trace[runs], 1) for trace in course.traces[1:])
    away = ~(np.abs(step) <= course.band).all(axis=2)
    entered = (away * np.arange(1, away.shape[1] + 1)).max(axis=1)
    settled = (entered <= 0.8 * away.shape[1]) & np.isfinite(loaded).all(axis=(1, 2))
    whole = np.concatenate([trace[runs] for trace in course.traces], axis=1)[:, kept]
    bare = Performance(
        whole[..., :n], whole[..., n:], settled, None, None, None, float(settled.mean()), None, None, whole[0]
    )
    if not settled.all():
        return bare
    weights = np.concatenate([*map(np.diag, cost_weights(result.problem, result.model))])
    costs = (
        period * weights * ((course.traces[1][runs] - course.rests[1][:, None]) ** 2).sum(axis=1).mean(axis=0)
    )
    return replace(
        bare,
        settling_time=float(entered.max() * period),
        cost=float(costs.sum()),
        effort=float(costs[n:].sum()),
        overshoot=float((step * np.sign(course.ends[1] - course.ends[0])[:, None]).max(initial=0.0)),
        load_error=float(np.abs(loaded).max()),
        offset=float(np.abs(loaded[:, 4 * loaded.shape[1] // 5 :].mean(axis=1)).max()),
    )


def track(result: Result, directory: str | Path | None, plant: Any, seed: int) -> Tracking:
    """The LQG is tuned on the model, for the quickest step among those that overshoot by at most 5%."""
    rivals = [
        Rival(rival.gain, f"{rival.tuning} and a {speed} filter", doubt)
        for rival in tuned_rivals(result)
        for speed, doubt in _FILTERS.items()
    ]
    course = _Course(result, directory if plant is None else None, None, rivals, seed)
    course.run()
    tried = [_scores(result, course, lane, np.arange(1)) for lane in range(1, 1 + len(rivals))]
    ranks = [
        (-s.settled.sum(), (s.offset or 0) > BAND, (s.overshoot or 0) > 0.05, s.settling_time or 0)
        for s in tried
    ]
    lane = 1 + ranks.index(min(ranks))
    if plant is not None:
        course, lane = _Course(result, directory, plant, [rivals[lane - 1]], seed), 1
        course.run()

    assert course.timing is not None
    lengths, lqg, model = [trace.shape[1] for trace in course.traces], course.lqgs[lane - 1], result.model
    kept = np.unique(np.linspace(0, sum(lengths) - 1, _KEPT).astype(np.intp))
    ours, theirs = (_scores(result, course, k, kept) for k in (0, lane))
    lqg.filter.rest = np.concatenate([model.state_equilibrium, model.input_equilibrium])[None]
    rival_loop = near_rest(result, Control.static(lqg.command), lqg.filter.settled())
    load = ", ".join(f"{name} ±{size:.3g}" for name, size in zip(model.inputs, course.load, strict=True))
    said = [
        notes.loop_note(directory, course.timing, course.loop),
        *notes.error_notes(course.bounds, course.system),
        f"The set points step from end to end, both ways. A step settles within {course.band.max():.1%} of "
        "its size; times and errors are the worse of the two, and errors are shares of the step.",
        f"Then the load steps by {load}{'' if course.load_is_stated else ', which no certificate covers'}.",
        f"The LQG has the same limits and slew, and a bias state for each input. Of {len(rivals)} tunings on "
        f"the model, it did best with {lqg.rival.tuning}.",
        *notes.closing_notes(result),
    ]
    return Tracking(
        replace(ours, near_rest=near_rest(result)),
        replace(theirs, near_rest=rival_loop, gain=lqg.rival.gain),
        kept.astype(float) * course.timing.period,
        np.zeros(_RUNS, dtype=bool),
        course.system.name,
        tuple(said),
        controller_label(result),
        Guarantee.of(result),
        tuple(model.states[i] for i in result.problem.tracked),
        bool(course.band.max() > WIDE_BAND),
        np.where(kept[:, None] < lengths[0], course.ends[0][0], course.ends[1][0]),
        sum(lengths[:2]) * course.timing.period,
    )
