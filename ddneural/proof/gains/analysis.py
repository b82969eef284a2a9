"""A whole proof by gains, for each cell of the parameters in turn."""

import itertools
import math
from dataclasses import replace
from functools import cache

import numpy as np

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.problem import Problem
from ddneural.proof.gains.errors import LoopErrors
from ddneural.proof.gains.hand_over import HandOver
from ddneural.proof.gains.invariance import Invariance, Zone
from ddneural.proof.gains.law_forms import LawForm
from ddneural.proof.gains.linear_loop import LinearLoop
from ddneural.proof.gains.part import GainProof
from ddneural.proof.gains.responses import Horizon, NoProof, Responses
from ddneural.proof.gains.resting_plant import RestingPlant
from ddneural.proof.gains.sampled_plant import SampledPlant
from ddneural.proof.gains.settling import SettledLoop
from ddneural.proof.matrices.balls import Ball
from ddneural.proof.matrices.spans import ends, hull_of_cells, joined, of_rows
from ddneural.proof.rounding.accuracy import ROUNDOFF, TINY, up
from ddneural.system.closed_loop import Specification
from ddneural.system.estimator import estimator_of
from ddneural.system.memory import Actuators
from ddneural.system.model import Model
from ddneural.system.timing import Timing, timing_of

_MOST_LINEARISATIONS = 12


def parameter_cells(cuts: tuple[int, ...]) -> list[Ball]:
    sides = [list(itertools.pairwise(np.linspace(-1.0, 1.0, count + 1))) for count in cuts]
    return [of_rows(np.reshape(rows, (-1, 2))) for rows in itertools.product(*sides)]


def sampled_timing(problem: Problem, model: Model) -> Timing:
    """A discrete-time plant with no deployment has an update at every step."""
    return replace(timing_of(problem, model), period=problem.period or 0.0)


def reading_noise(problem: Problem, model: Model) -> Array:
    """Where an observer only passes a reading on, it adds the rounding of two sums and two casts."""
    noise, observer = estimator_of(model).error.copy(), model.observer
    if observer is None:
        return noise
    for row, state in enumerate(observer.measured):
        if np.array_equal(observer.output[state], np.eye(observer.output.shape[1])[row]):
            own = model.bounds.noise[state]
            noise[state] = up(own + 12 * ROUNDOFF * (np.abs(problem.ranges[state]).max() + own) + 4 * TINY)
    return noise


class Analysis:
    """What stays the same while a proposer tries laws that share their rests."""

    def __init__(
        self, problem: Problem, model: Model, form: LawForm, proof: GainProof, budget: Budget
    ) -> None:
        timing, n = sampled_timing(problem, model), len(model.states)
        self.proof, self.budget, self.horizon = proof, budget, Horizon()
        plant = RestingPlant(model, timing, Specification.of(problem, model), form.rests, proof.cuts)
        self.noise, held = reading_noise(problem, model), np.zeros((n, len(form.lead)))
        drift = np.zeros(len(model.inputs)) if model.bounds.bias_rate is None else model.bounds.bias_rate
        estimated = 0 * drift if model.bounds.bias is None else model.bounds.bias
        self._drift_in_transit = up(drift * (timing.longest_delay + 2 * (timing.period + timing.jitter)))
        sizes = np.ptp(problem.ranges, axis=1)

        @cache
        def errors(cell: int) -> list[LoopErrors]:
            return [
                LoopErrors(
                    form,
                    plant,
                    SampledPlant.of(dynamics[:, :n], dynamics[:, n:], timing, sizes),
                    dynamics,
                    slopes,
                    parameter_cells(proof.cuts)[cell][plant.sides],
                    self.noise,
                    problem.biases,
                    estimated,
                    up(drift * (timing.period + timing.jitter)),
                    plant.rate.less(np.hstack([held, dynamics])),
                    plant.moving.less(np.hstack([held, dynamics])),
                    plant.rest.less(slopes),
                )
                for dynamics, slopes in zip(proof.dynamics[cell], proof.rest_slopes, strict=True)
            ]

        self.errors, self.cells = errors, range(math.prod(proof.cuts))
        if not all(schedule.slip < timing.period for schedule in errors(0)[0].sampled.schedules):
            raise NoProof("over the delay, the jitter adds up to more than a period")
        self._goal = np.concatenate([model.state_equilibrium, model.input_equilibrium])

    def invariance(self, cell: int, form: LawForm, hand_over: HandOver, passed: Array) -> Invariance:
        zones = [self._zone(replace(errors, form=form), hand_over, passed) for errors in self.errors(cell)]
        return Invariance(zones, self.proof.edges, hand_over.radii, passed)

    def reach(self, invariance: Invariance, bounds: Ball) -> Array:
        """Rows (low, high) of the states and then of the inputs."""
        y, problem = invariance.signals.split(bounds), invariance.form.problem
        rest = invariance.plant.rest.over(invariance.cells.goals + y["lead"])
        rows = np.column_stack(ends(hull_of_cells(rest + joined(y["tube"], y["action"]))))
        return np.asarray(rows.clip(*np.vstack([problem.ranges, problem.limits]).T[..., None]))

    def final_errors(self, invariance: Invariance, bounds: Ball, hand_over: HandOver) -> Array:
        """Of the states and then of the inputs: from the true rest, or else from the equilibrium."""
        (cells, within), whole, errors = invariance.form.settled(), np.ones_like(invariance.passed), []
        for zone, own in zip(invariance.zones, invariance.own, strict=True):
            if chosen := [k for k, cell in enumerate(within) if cell in own]:
                if not (invariance.passed == 1).all():
                    zone = self._zone(zone.errors, hand_over, whole)
                known = bounds[[within[k] for k in chosen]]
                errors.append(self._final_errors(SettledLoop(*zone, cells[chosen], whole), known, hand_over))
        return np.asarray(np.max(errors, axis=0))

    def _final_errors(self, last: SettledLoop, bounds: Ball, hand_over: HandOver) -> Array:
        errors, cells, bounds = last.errors, last.cells, last.narrowed(bounds)
        if (_shares(last, bounds) < 1).any():
            each = (
                self._unsaturated(replace(last, cells=cells[[k]]), bounds[[k]], hand_over)
                for k in range(len(cells))
            )
            bounds = last.narrowed(joined(*each, axis=0))
        if not errors.form.problem.tracked:
            y = last.loop.signals.split(bounds)
            offsets = errors.plant.rest.over(cells.goals + y["lead"]) - Ball.exactly(self._goal)
            return np.asarray((offsets + joined(y["tube"], y["action"])).size.max(axis=0))
        d = last.distances(bounds)
        # The offsets are from a rest that moves with the memory.
        held = cells.goals + last.loop.signals.split(bounds)["lead"] + d["lead"]
        steepest = errors.plant.rest.steepness(held, errors.plant.variables("held"))
        moved = np.einsum("cij,cj->ci", steepest, d["lead"].size)
        inputs = up(d["felt"].size + self._drift_in_transit)
        return up((np.hstack([d["tube"].size, inputs]) + moved).max(axis=0))

    def _zone(self, errors: LoopErrors, hand_over: HandOver, passed: Array) -> Zone:
        form = errors.form
        loop = LinearLoop.of(form, errors.sampled, errors.dynamics, errors.rest_slopes, passed)
        resting = hull_of_cells(errors.plant.rest.over(form.roaming.goals))[len(self.noise) :]
        start = loop.start(form, hand_over, self.noise, of_rows(form.problem.limits) - resting)
        return Zone(
            errors, loop, Responses.of(loop.a, loop.g, loop.c, loop.d, start, self.horizon, self.budget)
        )

    def _unsaturated(self, settling: SettledLoop, bounds: Ball, hand_over: HandOver) -> Ball:
        """While commands may be cut off, narrow the bounds by a loop that passes only a share of them."""
        for _ in range(_MOST_LINEARISATIONS):
            passed = _shares(settling, bounds)
            if (passed == 1).all():
                break
            try:
                zone = self._zone(settling.errors, hand_over, passed)
            except NoProof:
                break
            earlier, bounds = bounds, SettledLoop(*zone, settling.cells, passed).narrowed(bounds)
            if not (bounds.radius < 0.98 * earlier.radius).any():
                break
        return bounds


def _shares(settling: SettledLoop, bounds: Ball) -> Array:
    """The slopes that leave about the least of the slew and of the limits. Any would be sound."""
    y, errors = settling.loop.signals.split(bounds), settling.errors
    actuators = Actuators.of(errors.form.problem)
    resting = errors.plant.rest.over(settling.cells.goals + y["lead"]).middle[:, len(errors.noise) :]
    shares = []
    for value, floor, ceiling in (
        (y["step"], -actuators.steps, actuators.steps),
        (y["slewed"], actuators.limits[:, 0] - resting, actuators.limits[:, 1] - resting),
    ):
        low, high = ends(value)
        chord = ((np.clip(high, floor, ceiling) - np.clip(low, floor, ceiling)) / (high - low)).min(axis=0)
        shares.append(2 * chord / (1 + chord))
    return np.array(shares)
