"""The stages of a prediction-error fit."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.identification.prediction.excerpt import take_excerpt
from ddneural.identification.prediction.held_out import Prediction, predict_held_out
from ddneural.identification.prediction.kalman import Predictor
from ddneural.identification.prediction.lags import stated_lags
from ddneural.identification.prediction.likelihood import Likelihood, Point
from ddneural.identification.prediction.plant import Dynamics, build_plant, measured_states, operations
from ddneural.identification.samples import Mask, Samples
from ddneural.problem import Problem

_WORK = 4e7  # operations in one round of scoring
_FEWEST_SAMPLES, _MOST_SAMPLES = 2000, 10_000
_FEWEST_READINGS = 40
_ROUNDS = 25


@dataclass(frozen=True, eq=False)
class Refinement:
    """`covariance` is that of the `parameters`. `lag` is in seconds, and None if no input has one.

    `states` is shaped like the samples' own and smoothed over each piece. It is NaN outside the excerpt,
    which is all kept samples of short logs and some thousands of long ones. `noise` is the standard
    deviation of each sensor, and NaN for a state that has none.
    """

    parameters: Array
    covariance: Array
    lag: Array | None
    lag_error: Array
    states: Array
    noise: Array
    prediction: Prediction


def refine(
    problem: Problem, samples: Samples, dynamics: Dynamics, guess: ArrayLike, budget: Budget | None = None
) -> Refinement | None:
    """The parameters and lags with which a Kalman predictor finds the logs likeliest."""
    return _fit(problem, samples, dynamics, np.array(guess, dtype=float), True, budget or Budget())


def score(
    problem: Problem, samples: Samples, dynamics: Dynamics, values: ArrayLike, budget: Budget | None = None
) -> Refinement | None:
    """How these parameters predict, with the noise levels and the fitted lags that suit them best."""
    return _fit(problem, samples, dynamics, np.array(values, dtype=float), False, budget or Budget())


def _fit(
    problem: Problem, samples: Samples, dynamics: Dynamics, values: Array, free: bool, budget: Budget
) -> Refinement | None:
    if np.count_nonzero(samples.steps) < _FEWEST_READINGS:
        return None
    with np.errstate(all="ignore"):
        return _Stages(problem, samples, dynamics, values, free, budget).run()


class _Stages:
    def __init__(
        self,
        problem: Problem,
        samples: Samples,
        dynamics: Dynamics,
        values: Array,
        free: bool,
        budget: Budget,
    ) -> None:
        self.problem, self.samples, self.values, self.free, self.budget = (
            problem,
            samples,
            values,
            free,
            budget,
        )
        states = len(problem.states)
        cost = (8 * operations(problem, dynamics, len(values)) + 8 * states**3) * (len(values) + 2 * states)
        most = int(np.clip(_WORK / cost, _FEWEST_SAMPLES, _MOST_SAMPLES))
        self.excerpt = take_excerpt(samples, measured_states(problem), most)
        self.plant = build_plant(problem, samples, self.excerpt, dynamics, values)
        self.fitted_lags = np.array([entry.lag == "fit" for entry in problem.inputs.values()])

    def run(self) -> Refinement | None:
        excerpt, budget = self.excerpt, self.budget
        budget.report("identifying: predicting the logs")
        plain = Predictor(self.plant, excerpt, wandering=False)
        point = self.first_point(plain)
        training = self.likelihood(plain, point, ~excerpt.held_out)
        held_out = self.likelihood(plain, point, excerpt.held_out)
        if training.counted.sum() < _FEWEST_READINGS or not held_out.counted.any():
            return None
        if not math.isfinite(training.cost(point)):
            return None
        point = training.maximise(point, _ROUNDS, budget)
        if self.fitted_lags.any():
            point = self.search_lags(plain, point)
        predictor, point = self.try_wandering(plain, point)
        held_out = self.likelihood(predictor, point, excerpt.held_out)
        if not held_out.counted.any():
            return None
        prediction = predict_held_out(self.samples, held_out, point, self.states(held_out, point)[0])
        whole = self.likelihood(predictor, point, np.ones(len(excerpt), dtype=bool))
        if self.free:
            point = whole.maximise(point, _ROUNDS // 4, budget)
        return self.result(whole, point, prediction) if math.isfinite(whole.cost(point)) else None

    def likelihood(
        self, predictor: Predictor, point: Point, among: Mask, lag: Array | None = None
    ) -> Likelihood:
        """The first readings after a restart only tell the predictor where it is."""
        restarts = self.excerpt.restarts(point.lag if lag is None else lag)
        settled = ~restarts
        if len(self.plant.measured) < len(self.plant.guess):
            settled[1:] &= ~restarts[:-1]
        free = [
            np.full(len(point.values), self.free),
            self.fitted_lags,
            np.ones(len(point.levels), dtype=bool),
        ]
        counted = self.excerpt.seen[self.plant.measured] & settled & among
        return Likelihood(predictor, restarts, counted, np.concatenate(free))

    def first_point(self, predictor: Predictor) -> Point:
        """Sensors as noisy as their readings are rough, and the forces that then suit the guess best."""
        plant, lag = self.plant, stated_lags(self.problem)
        inside = (self.excerpt.steps[:-2] > 0) & (self.excerpt.steps[1:-1] > 0)
        bends = np.diff(plant.guess[plant.measured], 2)[:, inside] / plant.spread[plant.measured, None]
        noise = np.log(np.fmax(np.sqrt(np.sum(bends**2, axis=1) / inside.sum() / 6), 1e-6))
        points = [
            Point(self.values, lag, np.append(noise, np.full(len(plant.forced), math.log(force))))
            for force in (1e-4, 1e-3, 1e-2, 0.1, 1.0)
        ]
        return min(points, key=self.likelihood(predictor, points[0], ~self.excerpt.held_out).cost)

    def search_lags(self, predictor: Predictor, point: Point) -> Point:
        """A lag has many local optima, so a ladder of them is tried before each descent."""
        excerpt, step = self.excerpt, self.excerpt.usual_step
        longest = np.median(excerpt.history.age(excerpt.index)) / 2
        ladder = [step * k for k in (0, 1, 2, 3, 4, 6, 8, 11, 16, 22, 32, 45, 64) if step * k <= longest]
        for _ in range(2):
            start = point
            for j in np.flatnonzero(self.fitted_lags):
                lags = [np.where(np.arange(len(point.lag)) == j, lag, point.lag) for lag in ladder]
                common = self.likelihood(predictor, point, ~excerpt.held_out, np.maximum(lags[-1], point.lag))
                point = min([point, *(replace(point, lag=lag) for lag in lags)], key=common.cost)
            training = self.likelihood(predictor, point, ~excerpt.held_out, point.lag + step)
            point = training.maximise(point, _ROUNDS, self.budget)
            if np.abs(point.lag - start.lag).max() < step:
                break
        return point

    def try_wandering(self, plain: Predictor, point: Point) -> tuple[Predictor, Point]:
        """Forces wander if that pays for its further levels, by Schwarz's criterion."""
        predictor, forces = Predictor(self.plant, self.excerpt, wandering=True), len(self.plant.forced)
        white = point.levels[-forces:]
        starts = [
            replace(
                point, levels=np.concatenate([point.levels[:-forces], white - less, white - 1.5, [fading]])
            )
            for less, fading in itertools.product((0.3, 2.0), np.log([0.003, 0.03, 0.3]))
        ]
        before = self.likelihood(plain, point, ~self.excerpt.held_out)
        training = self.likelihood(predictor, starts[0], ~self.excerpt.held_out)
        found = training.maximise(min(starts, key=training.cost), _ROUNDS, self.budget)
        price = (forces + 1) * math.log(training.counted.sum()) / 2
        return (predictor, found) if training.cost(found) + price < before.cost(point) else (plain, point)

    def states(self, likelihood: Likelihood, point: Point) -> tuple[Array, Array]:
        inputs = self.excerpt.inputs(point.lag)
        return likelihood.predictor.states(point.values, point.levels, inputs, likelihood.restarts)

    def result(self, whole: Likelihood, point: Point, prediction: Prediction) -> Refinement:
        plant, count, covariance = self.plant, len(point.values), whole.covariance(point)
        states = np.full(self.samples.states.shape, np.nan)
        states[:, self.excerpt.index] = self.states(whole, point)[1][: len(states)]
        noise = np.full(len(states), np.nan)
        noise[plant.measured] = np.exp(point.levels[: len(plant.measured)]) * plant.spread[plant.measured]
        lagging = any(entry.lag is not None for entry in self.problem.inputs.values())
        lag, lag_error = point.lag if lagging else None, np.sqrt(np.diag(covariance)[count:])
        return Refinement(point.values, covariance[:count, :count], lag, lag_error, states, noise, prediction)
