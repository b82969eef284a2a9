"""The way from a guess to the likeliest point, past the local optima of lags and noise levels."""

import itertools
import math
from dataclasses import replace

import numpy as np

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.identification.lags import stated_lags
from ddneural.identification.prediction.casadi_dynamics import Plant
from ddneural.identification.prediction.excerpt import Excerpt
from ddneural.identification.prediction.held_out import Prediction, predict_held_out
from ddneural.identification.prediction.kalman import Predictor
from ddneural.identification.prediction.likelihood import QUIETEST, Likelihood, Point
from ddneural.identification.samples import Mask, Samples
from ddneural.problem import Problem

FEWEST_READINGS = 40

_ROUNDS = 25
_SETTLING_ROUNDS = 3
_LAG_STEPS = (0, 1, 2, 3, 4, 6, 8, 11, 16, 22, 32, 45, 64)
_GOOD_REPLAY = 0.3  # of a signal's standard deviation


class Search:
    """On one excerpt. Unless the values are `free`, only noise levels and fitted lags move."""

    def __init__(self, problem: Problem, plant: Plant, excerpt: Excerpt, free: bool, budget: Budget) -> None:
        self.problem, self.plant, self.excerpt, self.free, self.budget = problem, plant, excerpt, free, budget
        self.fitted_lags = np.array([entry.lag == "fit" for entry in problem.inputs.values()])
        self.training, self.sensors = ~excerpt.held_out, len(plant.measured)
        self._predictors: dict[bool, Predictor] = {}

    def run(self, values: Array) -> Point | None:
        point = self.first_point(values)
        training = self.likelihood(point, self.training)
        if training.counted.sum() < FEWEST_READINGS or not math.isfinite(training.cost(point)):
            return None
        if self.free and self.problem.hidden_states:
            point = training.maximise(point, 2 * _ROUNDS, self.budget, by_factors=True)
        point = training.maximise(point, _ROUNDS, self.budget)
        if self.fitted_lags.any():
            point = self._search_lags(point)
        enough = self.likelihood(point, self.training).counted.sum() >= FEWEST_READINGS
        return self._try_wandering(point) if enough else None

    def settle(self, point: Point, among: Mask) -> Point:
        """Move the values and lags of a point that is near the best one."""
        likelihood = self.likelihood(point, among, levels=slice(0))
        return likelihood.maximise(point, _SETTLING_ROUNDS, self.budget) if likelihood.free.any() else point

    def replay(self, point: Point, among: Mask) -> Point | None:
        """The values that best replay each piece from its inputs alone; None if no replay holds."""
        unforced = np.append(np.full(self.sensors, math.log(0.1)), np.full(len(self.plant.forced), QUIETEST))
        start = replace(point, levels=unforced)
        whole = self.likelihood(point, among)
        # Left free, the first states would take on values that make up for faults of the model.
        states = whole.predictor.smoothed(*whole.arguments(point))[: len(self.plant.guess)]
        blind = Predictor(replace(self.plant, guess=states, doubt=0.0), self.excerpt, wandering=False)
        likelihood = replace(self.likelihood(start, among, levels=slice(self.sensors)), predictor=blind)
        errors = likelihood.innovations(start).errors / self.plant.spread[self.plant.measured, None]
        if not np.sqrt(np.mean(errors[likelihood.counted] ** 2)) < _GOOD_REPLAY:
            return None
        return replace(likelihood.maximise(start, _ROUNDS // 2, self.budget), levels=point.levels)

    def judge(self, samples: Samples, point: Point) -> Prediction | None:
        held_out = self.likelihood(point, self.excerpt.held_out)
        return predict_held_out(samples, held_out, point) if held_out.counted.any() else None

    def likelihood(self, point: Point, among: Mask, levels: slice = slice(None)) -> Likelihood:
        """The first readings after a restart do not count: they only tell the predictor where it is."""
        wandering = len(point.levels) > self.sensors + len(self.plant.forced)
        if wandering not in self._predictors:
            self._predictors[wandering] = Predictor(self.plant, self.excerpt, wandering)
        restarts = self.excerpt.restarts(point.lag + self.fitted_lags * self.excerpt.usual_step)
        settled = ~restarts
        if self.sensors < len(self.plant.guess):
            settled[1:] &= ~restarts[:-1]
        free_levels = np.zeros(len(point.levels), dtype=bool)
        free_levels[levels] = True
        free = np.concatenate([np.full(len(point.values), self.free), self.fitted_lags, free_levels])
        counted = self.excerpt.seen[self.plant.measured] & settled & among
        return Likelihood(self._predictors[wandering], restarts, counted, free)

    def first_point(self, values: Array) -> Point:
        """Sensors as noisy as their readings are rough, and the forces that then suit the guess best."""
        plant, lag = self.plant, stated_lags(self.problem)
        inside = (self.excerpt.steps[:-2] > 0) & (self.excerpt.steps[1:-1] > 0)
        bends = np.diff(plant.guess[plant.measured], 2)[:, inside] / plant.spread[plant.measured, None]
        noise = np.log(np.fmax(np.sqrt(np.sum(bends**2, axis=1) / inside.sum() / 6), 1e-6))
        points = [
            Point(values, lag, np.append(noise, np.full(len(plant.forced), math.log(force))))
            for force in (1e-4, 1e-3, 1e-2, 0.1, 1.0)
        ]
        return min(points, key=self.likelihood(points[0], self.training).cost)

    def _search_lags(self, point: Point) -> Point:
        excerpt, step = self.excerpt, self.excerpt.usual_step
        longest = np.median(excerpt.history.age(excerpt.index)) / 2
        ladder = [step * k for k in _LAG_STEPS if step * k <= longest]
        for attempt in range(3):
            start = point
            for j in np.flatnonzero(self.fitted_lags):
                trials = [
                    replace(point, lag=np.where(np.arange(len(point.lag)) == j, lag, point.lag))
                    for lag in ladder
                ]
                common = self.likelihood(
                    replace(point, lag=np.maximum(trials[-1].lag, point.lag)), self.training
                )
                point = min([point, *trials], key=common.cost)
            if attempt and np.abs(point.lag - start.lag).max() < step:
                break
            point = self.likelihood(point, self.training).maximise(point, _ROUNDS, self.budget)
        return point

    def _try_wandering(self, point: Point) -> Point:
        """Forces wander if that pays for its further levels, by Schwarz's criterion."""
        noise, white = np.split(point.levels, [self.sensors])
        starts = [
            replace(point, levels=np.concatenate([noise, white - less, white - 1.5, [math.log(fading)]]))
            for less, fading in itertools.product((0.3, 2.0), (0.003, 0.03, 0.3))
        ]
        training = self.likelihood(starts[0], self.training)
        found = training.maximise(min(starts, key=training.cost), _ROUNDS, self.budget)
        price = (len(white) + 1) * math.log(training.counted.sum()) / 2
        plain = self.likelihood(point, self.training).cost(point)
        return found if training.cost(found) + price < plain else point
