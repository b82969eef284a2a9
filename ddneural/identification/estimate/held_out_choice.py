"""Bounds are chosen on a part of the logs, tested on the rest, and widened where they fail."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.errors import InputError
from ddneural.identification.estimate.intervals import Intervals
from ddneural.identification.estimate.price import Price
from ddneural.identification.estimate.trace import Trace
from ddneural.identification.estimate.trial import Bounds, Trial
from ddneural.problem import Problem
from ddneural.system.model import Model

SET_ASIDE = 0.002
"""The share of samples that the bounds may miss while they are made, before their margin."""
WINDOW = 50
"""Samples in each of the windows by which the test is scored."""
_EXCERPT, _PART, _PIECE, _MOST_TESTED = 6000, 1000, 3000, 60_000
_MOST_TRIALS = 60
_NARROWER, _WIDER = (0.85, 0.72, 0.6, 0.5), 1.12
NOISE_MARGIN = 1.1
# A sensor's error may stand in for fast forces, up to so many times its jitter. Beyond that it would hide
# slow ones, which move the true state.
_IN_A_LOOP, _WITHOUT_A_LOOP = 5.0, 1.5
_NEGLIGIBLE = 1e-4  # of a range


@dataclass(frozen=True, eq=False)
class Rough:
    """What the fit shows, by row and by sensor. The forces that are found grow by `margin`.

    None goes below `least`: a large enough sensor error explains a short log with no force, which no plant
    deserves. `lasting` gives the bound at rest for forces that were found in motion.
    """

    forces: Array
    least: Array
    jitter: Array
    margin: Array
    lasting: Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Estimate:
    """`shares` has the width of each candidate interval.

    Of `windows` that took no part in the choice, `covered` were reproduced before the bounds were `widened`,
    the most by that factor. In the end at most `set_aside` of the `samples` tested are missed.
    """

    forces: Array
    noise: Array
    shares: Array
    windows: int
    covered: int
    widened: float
    samples: int
    set_aside: int
    bias: Array | None = None
    bias_rate: Array | None = None


def least_bounds(
    problem: Problem, model: Model, line: Trace, rough: Rough, intervals: Intervals, budget: Budget
) -> Estimate:
    """`model` has the intervals that hold in any case."""
    excerpt, unseen = held_out(line)
    budget.begin("identifying: estimating the error bounds")
    first = Bounds(rough.forces, rough.jitter)
    floor = Bounds(np.maximum(rough.least, rough.lasting(0 * rough.least) / rough.margin), rough.jitter)
    price = Price(problem, model, line.usual_step(model), *first)
    most = largest_noise(problem, rough.jitter)

    def cost(bounds: Bounds) -> float:
        beyond = np.prod(np.fmax(bounds.noise / most, 1.0))
        return float(np.nan_to_num(price(*bounds.at_least(floor)) * beyond**2, nan=np.inf))

    trial = Trial(problem, model, excerpt, first)
    weights = _cheapest(trial, first, cost)
    path, bounds = trial.likeliest(weights)
    shares = intervals.choose(model, trial.course, path, lambda forces: cost(Bounds(forces, bounds.noise)))
    if shares.any():
        model = intervals.widen(model, shares)
        trial = Trial(problem, model, excerpt, first)
        bounds = trial.likeliest(_cheapest(trial, weights, cost))[1]
    # The intervals vanish at rest, so the force alone must do for the calmer part of the logs.
    calm = rough.lasting(rough.margin * trial.calm_forces(bounds.at_least(floor)))
    floor = floor.at_least(Bounds(calm / rough.margin, rough.jitter))
    chosen = bounds.at_least(floor)
    for scale in _NARROWER:  # least squares left peaks that a better path avoids
        narrower = bounds.times(scale, scale).at_least(floor)
        if trial.misses(narrower, SET_ASIDE).sum() > SET_ASIDE * trial.samples:
            break
        chosen = narrower

    budget.begin("identifying: testing the error bounds")
    scores = scored(problem, model, unseen, chosen.times(rough.margin, NOISE_MARGIN))
    bounds, tested, set_aside = widened(problem, model, line.pieces(_PIECE), chosen, cost)
    return Estimate(
        *bounds.times(rough.margin, NOISE_MARGIN),
        shares,
        len(scores),
        sum(scores),
        bounds.beyond(chosen),
        tested,
        set_aside,
    )


def held_out(line: Trace) -> tuple[Trace, list[Trace]]:
    """The excerpt that chooses the bounds, and parts that it has nothing of."""
    parts = line.pieces(min(_PART, max(math.ceil(line.samples / 3), 2)))
    others = [part for k, part in enumerate(parts) if k % 3 != 2]
    return Trace.joined(spread_out(others, _EXCERPT)), parts[2::3]


def largest_noise(problem: Problem, jitter: Array) -> Array:
    if problem.deployment:
        return np.asarray(np.maximum(_IN_A_LOOP * jitter, _NEGLIGIBLE * np.ptp(problem.ranges, axis=1)))
    return np.asarray(_WITHOUT_A_LOOP * jitter)


def scored(problem: Problem, model: Model, parts: Sequence[Trace], bounds: Bounds) -> list[bool]:
    """For each window of these parts, whether the bounds cover it."""
    scores = []
    for part in spread_out(parts, _MOST_TESTED // 4):
        missed = Trial(problem, model, part, bounds).misses(bounds, 0.0)
        scores += [not window.any() for window in np.array_split(missed, max(len(missed) // WINDOW, 1))]
    return scores


def widened(
    problem: Problem, model: Model, pieces: Sequence[Trace], bounds: Bounds, cost: Callable[[Bounds], float]
) -> tuple[Bounds, int, int]:
    """Bounds with which each run passes; the samples that were tested, and those that were missed."""
    set_aside, pieces = 0, spread_out(pieces, _MOST_TESTED)
    for _, run in groupby(pieces, key=lambda piece: piece.recording[0]):
        bounds, lost = _widened([Trial(problem, model, piece, bounds) for piece in run], bounds, cost)
        set_aside += lost
    return bounds, sum(piece.samples for piece in pieces), set_aside


def _cheapest(trial: Trial, weights: Bounds, cost: Callable[[Bounds], float]) -> Bounds:
    """The weights of sensors and forces in least squares whose path asks for the cheapest bounds."""
    best, count = cost(trial.likeliest(weights)[1]), 0
    alone = 1 + np.eye(2 * len(weights.noise))[np.concatenate(weights) > 0]
    moves: list[Sequence[Array | float]] = [(9.0, 1.0), (3.0, 1.0), *(np.split(move, 2) for move in alone)]
    for forces, noise in moves:
        for power in (-1.0, 1.0):
            start = weights
            while count < _MOST_TRIALS:
                moved, count = weights.times(forces**power, noise**power), count + 1
                if not (found := cost(trial.likeliest(moved)[1])) < 0.98 * best:
                    break
                best, weights = found, moved
            if weights is not start:
                break
    return weights


def _widened(trials: Sequence[Trial], bounds: Bounds, cost: Callable[[Bounds], float]) -> tuple[Bounds, int]:
    """Bounds with which the pieces of a run pass, and the samples that they then miss.

    All grow, or those of which the worst piece asks the most: whichever saves more misses for its cost.
    """
    allowed, growth = SET_ASIDE * sum(trial.samples for trial in trials), _WIDER
    lost = [trial.misses(bounds, SET_ASIDE / 2).sum() for trial in trials]
    while sum(lost) > allowed:
        if growth > 1e4:
            raise InputError(
                "no error bounds let the fitted model reproduce the logs; check its terms, and the logs' "
                "units and gaps"
            )
        worst, *others = np.argsort(lost)[::-1]
        options, asked = [bounds.times(growth, growth)], trials[worst].likeliest(bounds, 1.0)[1]
        if growth < 2 and 0 < (share := growth**2 / asked.beyond(bounds)) < np.inf:
            options.append(asked.times(share, share).at_least(bounds))
        left = np.array([trials[worst].misses(option, SET_ASIDE / 2).sum() for option in options])
        dearer = np.array([cost(option) / cost(bounds) - 1 for option in options])
        best = int(np.argmax((lost[worst] - left) / np.fmax(dearer, 1e-3)))
        bounds, lost[worst], growth = options[best], left[best], growth**1.15
        for k in others:
            if sum(lost) > allowed and lost[k] > SET_ASIDE / 2 * trials[k].samples:
                lost[k] = trials[k].misses(bounds, SET_ASIDE / 2).sum()
    return bounds, int(sum(lost))


def spread_out(parts: Sequence[Trace], most: int) -> list[Trace]:
    """Parts from all over the logs, with about so many instants at most."""
    total = sum(len(part.time) for part in parts)
    if total <= most:
        return list(parts)
    picks = np.linspace(0, len(parts) - 1, math.ceil(len(parts) * most / total))
    return [parts[k] for k in picks.round().astype(int)]
