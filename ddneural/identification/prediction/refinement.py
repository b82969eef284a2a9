"""The stages of a prediction-error fit."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.identification.prediction.casadi_dynamics import (
    Dynamics,
    build_plant,
    measured_states,
    work_per_sample,
)
from ddneural.identification.prediction.excerpt import take_excerpt
from ddneural.identification.prediction.held_out import Prediction
from ddneural.identification.prediction.likeliest_point import FEWEST_READINGS, Search
from ddneural.identification.prediction.likelihood import Point
from ddneural.identification.samples import Samples
from ddneural.problem import Problem

_WORK = 2e7  # about the operations in one round of the search
_FEWEST_SAMPLES, _MOST_SAMPLES = 1500, 3000
_WIDER = 8


@dataclass(frozen=True, eq=False)
class Forces:
    """What the dynamics miss in each x': white noise of a `density`, and a part that wanders and fades."""

    density: Array
    wandering: Array
    fading: float

    def rms(self, seconds: float) -> Array:
        """About the size of their mean over so long a time."""
        return np.sqrt(self.density / seconds + self.wandering**2 / (1 + self.fading * seconds / 2))


@dataclass(frozen=True, eq=False)
class Refinement:
    """`covariance` is that of the `parameters`. `lag` is in seconds, and None if no input has one.

    `states` is shaped like the samples' own and smoothed over each piece. It is NaN outside the excerpt,
    which is all kept samples of short logs and 12,000 to 24,000 of long ones. `noise` is the standard
    deviation of each sensor, and NaN for a state that has none.
    """

    parameters: Array
    covariance: Array
    lag: Array | None
    lag_error: Array
    states: Array
    noise: Array
    prediction: Prediction
    forces: Forces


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


def glance(problem: Problem, samples: Samples, dynamics: Dynamics, values: ArrayLike) -> Prediction | None:
    """A quick look at how these parameters predict, with rough noise levels. It serves no comparison."""
    if np.count_nonzero(samples.steps) < FEWEST_READINGS:
        return None
    with np.errstate(all="ignore"):
        values = np.array(values, dtype=float)
        excerpt = take_excerpt(
            samples, measured_states(problem), _affordable_samples(problem, dynamics, len(values))
        )
        search = Search(
            problem, build_plant(problem, samples, excerpt, dynamics, values), excerpt, False, Budget()
        )
        return search.judge(samples, search.first_point(values))


def _fit(
    problem: Problem, samples: Samples, dynamics: Dynamics, values: Array, free: bool, budget: Budget
) -> Refinement | None:
    """Search on a small part of the logs, settle on a larger one, judge, and take in the held-out rest."""
    if np.count_nonzero(samples.steps) < FEWEST_READINGS:
        return None
    budget.begin("identifying: predicting the logs")
    with np.errstate(all="ignore"):
        most = _affordable_samples(problem, dynamics, len(values))
        excerpt = take_excerpt(samples, measured_states(problem), _WIDER * most)
        part = excerpt.training_part(most)
        search = Search(problem, build_plant(problem, samples, part, dynamics, values), part, free, budget)
        if (point := search.run(values)) is None:
            return None
        plant = build_plant(problem, samples, excerpt, dynamics, point.values)
        final = Search(problem, replace(plant, spread=search.plant.spread), excerpt, free, budget)
        if part is not excerpt:
            point = final.settle(point, ~excerpt.held_out)
        if (prediction := final.judge(samples, point)) is None:
            return None
        everything = np.ones(len(excerpt), dtype=bool)
        if free and problem.hidden_states and (rival := final.replay(point, ~excerpt.held_out)) is not None:
            # A structure that is only roughly right should get the slow response right, not the next sample.
            its_own = final.judge(samples, rival)
            if its_own is not None and not prediction.beats(its_own):
                return _result(samples, final, final.replay(rival, everything) or rival, its_own)
        return _result(samples, final, final.settle(point, everything), prediction)


def _affordable_samples(problem: Problem, dynamics: Dynamics, count: int) -> int:
    cost = work_per_sample(problem, dynamics, count)
    return int(np.clip(_WORK / cost, _FEWEST_SAMPLES, _MOST_SAMPLES))


def _result(samples: Samples, search: Search, point: Point, prediction: Prediction) -> Refinement | None:
    whole = search.likelihood(point, np.ones(len(search.excerpt), dtype=bool))
    if not math.isfinite(whole.cost(point)):
        return None
    plant, count, covariance = search.plant, len(point.values), whole.covariance(point)
    states = np.full(samples.states.shape, np.nan)
    states[:, search.excerpt.index] = whole.predictor.smoothed(*whole.arguments(point))[: len(states)]
    noise = np.full(len(states), np.nan)
    noise[plant.measured] = np.exp(point.levels[: len(plant.measured)]) * plant.spread[plant.measured]
    lag = point.lag if any(entry.lag is not None for entry in search.problem.inputs.values()) else None
    lag_error = np.sqrt(np.diag(covariance)[count:])
    forces = _forces(search, point)
    return Refinement(
        point.values, covariance[:count, :count], lag, lag_error, states, noise, prediction, forces
    )


def _forces(search: Search, point: Point) -> Forces:
    plant, step = search.plant, search.excerpt.usual_step
    white, rest = np.split(np.exp(point.levels[search.sensors :]), [len(plant.forced)])
    sizes = np.zeros((2, len(plant.spread)))
    sizes[0, plant.forced], sizes[1, plant.forced] = white, rest[:-1] if len(rest) else 0.0
    sizes *= plant.spread / step
    return Forces(sizes[0] ** 2 * step, sizes[1], rest[-1] / step if len(rest) else 0.0)
