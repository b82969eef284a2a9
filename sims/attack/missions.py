"""What a controller with memory is put through: set points that jump and stay, and a step of the bias."""

import math

import numpy as np

from ddneural.algebra import Array
from ddneural.result import Result
from ddneural.sims.attack.breaches import final_errors
from ddneural.sims.attack.proposals import Harassment
from ddneural.sims.attack.requests import JumpingSetPoints, spread_within
from ddneural.sims.attack.trials import Trials
from ddneural.sims.attack.true_rests import TrueRests
from ddneural.sims.initial_states import certified_design, contains, safety_filter
from ddneural.sims.integrate import Mask

# All in time constants of the loop's slowest mode.
_OF_JUMPS, _TO_SETTLE, _TO_JUDGE, _LONGEST = 8, 12, 24, 96
_NO_PROGRESS = 0.99
_LEEWAY = 1e-6  # of the ranges, for the integration; a hundred times that where the claim is convergence


def mission_of(result: Result) -> type["Mission | Harassment"] | None:
    """None for a controller without memory, whose claim is that V falls."""
    if safety_filter(result):
        return Harassment
    return Mission if certified_design(result).law else None


class Mission:
    """`patience` is the most updates for each of its parts.

    After `run`, `settled` marks the runs that ended within the final error, and `share` is the largest
    part of that error which one of them used.
    """

    def __init__(self, trials: Trials, patience: int) -> None:
        self._trials, self._patience, result = trials, patience, trials.result
        problem, model, witness = result.problem, result.model, result.certificate.witness
        assert witness is not None
        sizes = np.ptp(model.signal_box(problem.ranges, problem.limits), axis=1)
        equilibrium = np.concatenate([model.state_equilibrium, model.input_equilibrium])
        self._rests = TrueRests(problem, trials.plants.rates, equilibrium, sizes)
        leeway = _LEEWAY * (100 if witness.final_error is None else 1) * sizes[: len(model.states)]
        self._bounds, self._names = final_errors(result, leeway), (*model.states, *model.inputs)
        self._pace = math.ceil(trials.linear.time_constant)
        self._jumps = JumpingSetPoints(problem, trials.count, self._pace, trials.random)
        self.settled, self.share = np.zeros(trials.count, dtype=bool), 0.0

    def run(self, thorough: bool = True) -> None:
        """Unless it is `thorough`, it ends with the first part that finds a breach."""
        trials, result = self._trials, self._trials.result
        intervals, warm_up = result.problem.set_points, trials.warm_up
        self._jump(warm_up + min(_OF_JUMPS * self._pace * bool(intervals.size), self._patience))
        self._manoeuvre()
        if thorough or not trials.found:
            self._hold(spread_within(intervals, trials.count, trials.random))
        if trials.biases.bounds.any() and self.settled.any() and (thorough or not trials.found):
            # In half of the runs the set points move at the same moment.
            trials.biases.step(self.settled)
            stay, held = (np.arange(trials.count) // 2 % 2 == 0)[:, None], trials.requests
            for _ in trials.advance(
                min(2 * self._pace, self._patience), lambda x: np.where(stay, held, self._jumps(x))
            ):
                pass
            self._hold(np.where(stay, held, self._jumps.values))

    def _jump(self, updates: int) -> None:
        for _ in self._trials.advance(updates, self._jumps):
            pass

    def _manoeuvre(self) -> None:
        trials, certificate = self._trials, self._trials.result.certificate
        if certificate.manoeuvre_seconds is None:
            return
        due = round(certificate.manoeuvre_seconds / trials.period) + 1 - trials.loop.updates
        for _ in trials.advance(due):
            pass
        design, outside = certified_design(trials.result), ~contains(trials.result, trials.starts)
        late = design.lyapunov(trials.loop.sampled_state) > certificate.level
        late &= trials.since == 0  # after an observer's warm-up, each run has a deadline of its own
        trials.note(late & outside & trials.claimed, "it was not in the region after manoeuvre_seconds")

    def _hold(self, set_points: Array) -> None:
        """A run that is still on its way shows nothing. One that has stopped short breaks the claim."""
        trials, peaks = self._trials, list[Array]()
        trials.requests, began, first = set_points, trials.loop.time, trials.loop.updates
        rest = np.tile(self._rests.equilibrium, (trials.count, 1))
        self.settled = np.zeros(trials.count, dtype=bool)
        while len(peaks) < _LONGEST and trials.loop.updates + self._pace - first <= self._patience:
            rest, peak = self._peak(rest, not peaks)
            peaks.append(peak)
            watched = trials.claimed & (trials.since <= began) & np.isfinite(peak).all(axis=1)
            if len(peaks) < _TO_SETTLE:
                continue
            quarter = len(peaks) // 4
            early, late = np.max(peaks[-2 * quarter : -quarter], axis=0), np.max(peaks[-quarter:], axis=0)
            self.settled = watched & (np.maximum(early, late) <= 1).all(axis=1)
            moving: Mask = watched & ~self.settled
            if len(peaks) >= _TO_JUDGE:
                stuck = (late > 1).any(axis=1) & ~((early > 1) & (late < _NO_PROGRESS * early)).any(axis=1)
                for k, name in enumerate(self._names):
                    cause = f"{name} did not stay within the final error of its true rest"
                    trials.note(moving & stuck & (late.argmax(axis=1) == k), cause)
                moving &= ~stuck
            if not moving.any():
                break
        if self.settled.any():
            self.share = max(self.share, float(late[self.settled].max()))

    def _peak(self, rest: Array, fresh: bool) -> tuple[Array, Array]:
        """The true rests, and each signal's largest distance from them over its bound, in a time constant."""
        trials, rests, bounds = self._trials, self._rests, self._bounds
        if not rests.are_unique:
            # The nearest rest is found by least squares, which may be off by this factor in one signal.
            rest, bounds = np.hstack([trials.state, trials.loop.control]), bounds * math.sqrt(len(bounds))
        bias, inputs = trials.loop.bias, slice(len(trials.state.T), None)
        if fresh or not rests.are_unique or trials.biases.rates.any():
            rest = rests.solve(trials.requests, bias, rest, bounds)
        peak = np.zeros_like(rest)
        for _ in trials.advance(self._pace):
            offsets = np.hstack([trials.state, trials.loop.control]) - rest
            offsets[:, inputs] += (trials.loop.bias - bias) * bool(trials.requests.size)
            peak = np.maximum(peak, np.abs(offsets) / bounds)
        return rest, peak
