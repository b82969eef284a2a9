"""A proposed path of the plant, against the readings and the estimated bounds. No proposer is trusted."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, groupby
from typing import TypeAlias

import numpy as np

from ddneural.algebra import NUMPY, Array
from ddneural.problem import Problem
from ddneural.proof.log_check.plants import ParameterFreedom, Plants
from ddneural.proof.log_check.timeline import Timeline
from ddneural.system.bias_states import with_bias_states
from ddneural.system.model import Model

Search: TypeAlias = Callable[[Problem, Model, Timeline, Array, float], tuple[Array, Array]]
"""(…, samples, sensors' errors, share that may be missed) → a path's states, and the misses it admits."""

MISSED_SHARE = 0.003
"""The share of windows or samples at which estimated bounds may fail."""
_PIECE = 3000  # the most instants that one path must follow
_PIECE_WITH_DRIFT = 15_000  # a bias may start anew in each piece
_MANY, _BATCH = 50_000, 9000
# The path comes from a linearised model and another integrator. These shares allow for that.
_OF_A_FORCE, _OF_THE_MOTION, _OF_AN_ERROR = 0.05, 1e-3, 0.01
_OF_A_BIAS = 1e-7
_MOST_SUBSTEPS = 32
_NUDGE = 1e-6  # of a range


@dataclass(frozen=True, eq=False)
class Path:
    """One instant a column. `misses` counts the samples at which the path leaves the bounds.

    `forces` act in each row beside the model, and may be `allowed`. The check cannot tell `blur` more.
    """

    states: Array
    forces: Array
    allowed: Array
    blur: Array
    misses: Array


@dataclass(frozen=True, eq=False)
class Failure:
    """The `share` of the samples that are missed, and the piece with the most of them, beside its path."""

    share: float
    piece: Timeline
    path: Path
    model: Model
    noise: Array


@dataclass(frozen=True, eq=False)
class PathCheck:
    """Bounds that were estimated along with each sensor's `noise` hold where the `search` finds a path."""

    noise: Array
    search: Search

    def failure(self, problem: Problem, model: Model, line: Timeline) -> Failure | None:
        sizes = model.bias_bound(problem)
        biased, length = np.flatnonzero(sizes).tolist(), _PIECE
        if model.bias_rate.any():
            model, length = _at_its_fit(problem, model), _PIECE_WITH_DRIFT
        if biased:
            problem, model = with_bias_states(problem, model, biased)
        noise, pieces = np.append(self.noise, sizes[biased]), line.with_zeros(len(biased)).pieces(length)

        def path_along(piece: Timeline) -> Path:
            states, admitted = self.search(problem, model, piece, noise, MISSED_SHARE / 3)
            path = checked_path(problem, model, piece, noise, states, len(biased))
            return replace(path, misses=np.fmax(path.misses, admitted))

        count = sum(np.count_nonzero(piece.readings.any(axis=0)) for piece in pieces)
        # Any path is a witness, and one search for many pieces is faster. Each alone may find a closer one.
        if count > _MANY and length < _BATCH:
            totals = accumulate(path_along(batch).misses.sum() for batch in _batches(pieces))
            if all(total <= MISSED_SHARE * count for total in totals):
                return None
        misses = [path_along(piece).misses.sum() for piece in pieces]
        if sum(misses) <= MISSED_SHARE * count:
            return None
        worst = pieces[int(np.argmax(misses))]
        return Failure(min(sum(misses) / count, 1.0), worst, path_along(worst), model, noise)


def _at_its_fit(problem: Problem, model: Model) -> Model:
    """Without the errors of the fit, which a path could use as a fast force, though they are constant.

    What the logs show of a `rate` stays, and so do intervals that the problem gives.
    """
    bounds, spread = model.bounds, model.parameter_spread
    fitted = [not state.rate for state in problem.states.values()]
    spreads = tuple(one for one in bounds.spreads if not one.directions[fitted].any())
    given = any(isinstance(value, tuple) for value in problem.parameters.values())
    spread = spread[:, given & (np.count_nonzero(spread, axis=0) == 1)]
    return replace(model, uncertainty=replace(bounds, spreads=spreads, parameter_spread=spread))


def _batches(pieces: Sequence[Timeline]) -> Iterator[Timeline]:
    numbers = np.cumsum([len(piece.time) for piece in pieces]) // _BATCH
    for _, batch in groupby(zip(numbers, pieces, strict=True), key=lambda pair: pair[0]):
        yield Timeline.joined([piece for _, piece in batch])


def checked_path(
    problem: Problem, model: Model, line: Timeline, noise: Array, states: Array, biases: int = 0
) -> Path:
    """What forces lead the model through these `states`. `noise` bounds each sensor's error.

    A force beyond its bound counts as one miss for each bound's worth of excess. So many of the last states
    are `biases`, which move in straight lines, so that nothing blurs their drift.
    """
    bounds, at = model.bounds, np.flatnonzero(line.linked)
    steps = model.time_base.durations(np.diff(line.time)[at])
    start, end, inputs = states[:, at], states[:, at + 1], (line.inputs[:, at], line.ending[:, at])
    middle = Plants(model, (model.time_base.over_step(start, end), (inputs[0] + inputs[1]) / 2))

    room = bounds.force[:, None] + middle.mass.reach(bounds.disturbance[:, None] * np.ones_like(start))
    parameters = ParameterFreedom([middle], [1.0], middle.slope)
    room += np.abs(parameters.linear).sum(axis=0) + parameters.rest
    terms = model.shifted_terms(NUMPY, *middle.point)
    room += [middle.coefficient_freedom(i, terms) for i in range(len(states))]
    doubt = _doubt(problem, middle, noise)[:, None] + np.abs(end - start)
    loose = np.abs(middle.arguments) <= middle.argument_doubt(doubt)
    room += middle.friction(loose)[1] / 2
    middle.choice[model.parameter_unknowns :] *= ~loose

    pushes = _pushes(middle, start, end, inputs, steps, _NUDGE * np.ptp(problem.ranges, axis=1))
    forces, allowed, blur = np.zeros((3, *states.shape))
    forces[:, at], allowed[:, at] = middle.mass.times(pushes), room
    motion = np.nanmean(middle.mass.reach(np.abs(end - start) / steps), axis=1, keepdims=True)
    shares = np.repeat([_OF_AN_ERROR, _OF_A_BIAS], [len(states) - biases, biases])
    blur[:, at] = _OF_THE_MOTION * motion + middle.mass.reach((shares * noise)[:, None] / steps)
    excess = np.abs(forces) / ((1 + _OF_A_FORCE) * allowed + blur + np.finfo(float).tiny) - 1
    blows = np.ceil(np.nan_to_num(excess, nan=1.0).clip(0, len(line.time)).sum(axis=0))
    near = np.abs(states - line.states) <= (1 + _OF_AN_ERROR) * noise[:, None]
    strays = (line.readings & ~near).any(axis=0)
    return Path(states, forces, allowed, blur, np.maximum(blows, strays))


def _doubt(problem: Problem, middle: Plants, noise: Array) -> Array:
    """How far two paths within the bounds may be apart, which decides where friction can push either way.

    Positions within ±e, under an acceleration that is unknown by ±a, leave the speed open by 4 √(e a).
    """
    doubt, names, bounds = 2 * noise, list(problem.states), middle.model.uncertainty
    assert bounds is not None
    unknown = bounds.disturbance[:, None] + middle.friction(np.ones_like(middle.arguments))[0] / 2
    unknown += 0.0 if bounds.forces is None else middle.mass.response(bounds.forces)
    for position, state in enumerate(problem.states.values()):
        if state.rate and not problem.states[state.rate].measured:
            i = names.index(state.rate)
            doubt[i] = 4 * np.sqrt(noise[position] * np.nanmedian(unknown[i]))
    return doubt


def _pushes(
    plants: Plants, start: Array, end: Array, inputs: tuple[Array, Array], steps: Array, nudges: Array
) -> Array:
    """The constant that must be added to x' over each step to reach its `end`, by shooting."""
    model, choice = plants.model, plants.choice if plants.model.unknowns else None
    if model.step:
        return np.asarray((end - start) / steps - plants.slope_at())

    def reached(push: Array | float, parts: int) -> Array:
        def slope(x: Array, share: float) -> Array:
            control = inputs[0] + share / parts * (inputs[1] - inputs[0])
            return np.asarray(model.derivative(NUMPY, x, control, choice) + push)

        x, h = start, steps / parts
        for k in range(parts):  # Kutta's 3/8 rule
            a = slope(x, k)
            b = slope(x + h * a / 3, k + 1 / 3)
            c = slope(x + h * (b - a / 3), k + 2 / 3)
            x = x + h * (a + 3 * (b + c) + slope(x + h * (a - b + c), k + 1)) / 8
        return x

    parts, free = 1, reached(0.0, 1)
    enough = 0.1 * _OF_THE_MOTION * np.abs(end - start).mean(axis=1, keepdims=True) + 1e-6 * nudges[:, None]
    while parts < _MOST_SUBSTEPS and not (np.abs((finer := reached(0.0, 2 * parts)) - free) <= enough).all():
        parts, free = 2 * parts, finer
    trials = [reached(nudge[:, None] / steps, parts) - free for nudge in np.diag(nudges)]
    response = np.transpose(trials) / nudges[:, None]
    usable = np.abs(np.linalg.det(np.nan_to_num(response))) > 0
    response[~usable] = np.eye(len(start))
    shares = np.linalg.solve(response, ((end - free).T / nudges)[..., None])[..., 0]
    return np.where(usable, shares.T * nudges[:, None] / steps, np.nan)
