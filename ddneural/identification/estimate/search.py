"""Bounds are chosen on a part of the logs, tested on the rest, and widened where they fail."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.errors import InputError
from ddneural.identification.estimate.intervals import Intervals, needed_forces, peak
from ddneural.identification.estimate.price import Price
from ddneural.problem import Problem
from ddneural.proof.log_check.paths import PIECE, Course, Path, follow, freedom, sample_count
from ddneural.proof.log_check.timeline import Timeline
from ddneural.system.model import Model

SET_ASIDE = 0.002
"""The share of samples that the bounds may miss while they are made, before their margin."""
WINDOW = 50
"""Samples in each of the windows by which the test is scored."""
_EXCERPT, _PART, _MOST_TESTED = 6000, 1000, 60_000
_MOST_TRIALS = 60
_NARROWER, _WIDER = 0.85, 1.12
_NOISE_MARGIN = 1.1
# A sensor's error may stand in for fast forces, up to so many times its jitter. Beyond that it would hide
# slow ones, which move the true state.
_IN_A_LOOP, _WITHOUT_A_LOOP = 5.0, 1.5


@dataclass(frozen=True, eq=False)
class Rough:
    """What the fit shows, by row and by sensor. The forces that are found grow by `margin`."""

    forces: Array
    jitter: Array
    margin: Array


@dataclass(frozen=True, eq=False)
class Estimate:
    """`shares` has the width of each candidate interval.

    Of `windows` that took no part in the choice, `covered` were reproduced before the bounds were `widened`
    by that factor. In the end at most `set_aside` of the `samples` tested are missed.
    """

    forces: Array
    noise: Array
    shares: Array
    windows: int
    covered: int
    widened: float
    samples: int
    set_aside: int


def with_forces(model: Model, forces: Array) -> Model:
    """More force in each row. A library calls that a disturbance."""
    bounds = model.uncertainty
    assert bounds is not None
    if bounds.forces is None:
        return replace(model, uncertainty=replace(bounds, disturbance=bounds.disturbance + forces))
    return replace(model, uncertainty=replace(bounds, forces=bounds.forces + forces))


def least_bounds(
    problem: Problem, model: Model, line: Timeline, rough: Rough, intervals: Intervals, budget: Budget
) -> Estimate:
    """`model` has the intervals that hold in any case."""
    parts = line.pieces(min(_PART, max(math.ceil(sample_count(line) / 3), 2)))
    unseen, others = parts[2::3], [part for k, part in enumerate(parts) if k % 3 != 2]
    excerpt = Timeline.joined(_spread_out(others, _EXCERPT))
    step = model.step or float(np.median(np.diff(line.time)[line.linked[:-1]]))

    budget.report("identifying: estimating the error bounds")
    course = follow(problem, with_forces(model, rough.forces), excerpt, rough.jitter)
    balance = _Balance(problem, course, rough, Price(problem, model, step, rough.forces, rough.jitter))
    balance.settle(model)
    shares = intervals.choose(model, course, balance.path, balance.cost_of_forces)
    if shares.any():
        model = intervals.widen(model, shares)
        balance.settle(model)
    forces, noise = balance.bounds

    def at(scale: float, margin: bool = False) -> tuple[Array, Array]:
        errors = scale * noise * (_NOISE_MARGIN if margin else 1.0)
        return scale * forces * (rough.margin if margin else 1.0), np.maximum(errors, rough.jitter)

    def tracer(part: Timeline, scale: float) -> Callable[[tuple[Array, Array], float], Array]:
        along = follow(problem, with_forces(model, at(scale)[0]), part, at(scale)[1])
        alone, together = freedom(along.plants, model)
        count = sample_count(part)
        return lambda b, share: along.path(b[1], alone + b[0][:, None], together, share * count).misses

    # Least squares left peaks that a better path avoids.
    misses, scale = tracer(excerpt, 1.0), 1.0
    while scale > 0.4 and misses(at(scale * _NARROWER), SET_ASIDE).sum() <= SET_ASIDE * sample_count(excerpt):
        scale *= _NARROWER

    budget.report("identifying: testing the error bounds")
    scores = []
    for part in _spread_out(unseen, _MOST_TESTED // 4):
        missed = tracer(part, scale)(at(scale, margin=True), 0.0)
        scores += [not window.any() for window in np.array_split(missed, max(len(missed) // WINDOW, 1))]
    chosen, samples, set_aside = scale, 0, 0.0
    for part in _spread_out(line.pieces(PIECE), _MOST_TESTED):
        misses, count, growth = tracer(part, scale), sample_count(part), _WIDER
        while (lost := misses(at(scale), SET_ASIDE).sum()) > SET_ASIDE * count:
            scale, growth = scale * growth, growth**1.3
            if scale > 1e6:
                raise InputError(
                    "no error bounds let the fitted model reproduce the logs; check its terms, and the logs' "
                    "units and gaps"
                )
            if growth > 1.5:
                misses = tracer(part, scale)
        samples, set_aside = samples + count, set_aside + lost
    return Estimate(
        *at(scale, margin=True), shares, len(scores), sum(scores), scale / chosen, samples, int(set_aside)
    )


def _spread_out(parts: Sequence[Timeline], most: int) -> list[Timeline]:
    """Parts from all over the logs, with about so many instants at most."""
    total = sum(len(part.time) for part in parts)
    if total <= most:
        return list(parts)
    picks = np.linspace(0, len(parts) - 1, math.ceil(len(parts) * most / total))
    return [parts[k] for k in picks.round().astype(int)]


class _Balance:
    """Weighs sensors against forces in least squares, until the path asks for the cheapest bounds."""

    path: Path
    bounds: tuple[Array, Array]

    def __init__(self, problem: Problem, course: Course, rough: Rough, price: Price) -> None:
        self.course, self.jitter, self.price = course, rough.jitter, price
        self.weights = np.concatenate([rough.forces, rough.jitter])
        self.least = 1e-3 * rough.forces
        self.most = rough.jitter * (_IN_A_LOOP if problem.deployment else _WITHOUT_A_LOOP)

    def cost(self, forces: Array, noise: Array) -> float:
        beyond = np.prod(np.fmax(noise / self.most, 1.0))
        return float(self.price(forces, np.maximum(noise, self.jitter)) * beyond**2)

    def cost_of_forces(self, forces: Array) -> float:
        return self.cost(forces, self.bounds[1])

    def settle(self, model: Model) -> None:
        course, n = self.course, len(self.jitter)
        alone, together = freedom(course.plants, model)
        alone = (alone + np.abs(together).sum(axis=0)) * ((self.least > 0)[:, None] | alone.any(1)[:, None])

        def tried(weights: Array) -> tuple[float, Path, tuple[Array, Array]]:
            path = course.path(weights[n:], alone + weights[:n, None], together[:0])
            path = replace(path, allowed=alone + course.friction)
            errors = np.where(course.seen, np.abs(course.line.states - path.states), 0.0)
            noise = np.array([peak(e[seen]) for e, seen in zip(errors, course.seen, strict=True)])
            forces = np.maximum(needed_forces(path), self.least) * (self.least > 0)
            return float(np.nan_to_num(self.cost(forces, noise), nan=np.inf)), path, (forces, noise)

        best, trials = tried(self.weights), 0
        moves = [np.repeat([3.0, 1.0], n), *(1 + np.eye(2 * n)[self.weights > 0])]
        for move in moves if len(moves) > 3 else (moves[0], np.sqrt(moves[0]), *moves[1:]):
            for factor in (1 / move, move):
                start = best
                while trials < _MOST_TRIALS:
                    trial, trials = tried(self.weights * factor), trials + 1
                    if not trial[0] < 0.98 * best[0]:
                        break
                    best, self.weights = trial, self.weights * factor
                if best is not start:
                    break
        _, self.path, self.bounds = best
