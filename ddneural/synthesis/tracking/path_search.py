"""Tunes the path to a new set point, and the fastest governor for which the bounds hold."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ddneural.algebra import Array
from ddneural.proof.matrices.balls import Ball
from ddneural.proof.matrices.spans import ends
from ddneural.synthesis.tracking.feedback_search import recovery_updates, roughness
from ddneural.synthesis.tracking.linear_law import Tuning
from ddneural.synthesis.tracking.trials import FULL, HOPELESS, Bench, Entry, Trial, rooms
from ddneural.system.tracker import Governor, Tracker

_BAND, _OVERSHOOT = 0.015, 0.01  # of the way; the true plant strays a little from its path
_LEAST_STEP = 2.0**-19  # of a goal's size, which float32 surely keeps
_WORTH_OF_SPEED = 2.5  # against the logarithm of the final error
_BENDS = (0.1, 0.2, 0.3, 0.45)
_CHORDS, _NEAR = 7, 0.06
_STEEP = 1.2  # beyond this logarithm of the load's rise the bounds run away, and a chord is no guide
_LONGEST_STEP = 0.2  # of the goals' domain; more would gain nothing
_RATIOS = np.geomspace(1 / 8, 8, 25)
_STRIDES = 150


def crawling(domain: Array, cells: int) -> Governor:
    """The slowest governor that can be proved to arrive."""
    knots = np.linspace(domain[0, 0], domain[0, 1], cells + 1)
    least = _LEAST_STEP * np.tile(np.abs(domain).max(axis=1), 2)
    return Governor(domain, knots, np.outer(least, np.ones(len(knots))))


def fastest(trial: Trial, guess: float = 0.8, bend: float = 0.0) -> tuple[Trial, float]:
    """From a trial whose governor crawls, one that is just full, and its steps over the linear loop's.

    A `bend` makes the slow cells slower still. If the first is too full already,
    it comes back with minus its load.
    """
    load, least, bounds = trial.load()
    if not load < 1:
        return trial, -load
    slow, profile = trial.form.law.governor, _profile(trial, bounds)

    profile = profile * np.minimum(profile / np.median(profile, axis=1, keepdims=True), 1.0) ** bend
    longest = _LONGEST_STEP * np.tile(np.ptp(slow.domain, axis=1), 2)[:, None]

    def at(scale: float) -> Trial:
        return trial.governed(replace(slow, steps=np.clip(scale * profile, slow.steps, longest)))

    # The logarithm of the load's rise is about linear in that of the scale, so each step goes along a chord.
    tried: dict[float, float] = {}
    scale = guess
    for _ in range(_CHORDS):
        tried[scale] = excess = float(np.log(max(at(scale).load().whole - least, 1e-3) / (1 - least)))
        under, over = ([each for each in tried if (tried[each] < 0) == side] for side in (True, False))
        if under and over:
            low, high = max(under), min(over)
            share = tried[low] / (tried[low] - tried[high])
            scale = low * (high / low) ** (share if tried[high] < _STEEP else max(share, 0.4))
        else:
            scale *= np.exp(-np.clip(excess, -_STEEP, _STEEP))
        if abs(excess) < _NEAR or (not over and (max(under) * profile >= longest).all()):
            break
    scale = min(scale, float((longest / profile).max()))
    return at(scale), scale


def fastest_of_any_bend(trial: Trial) -> Trial:
    """What the linear loop leaves out costs most where the room is least, which a bend allows for."""
    best, scale = fastest(trial, abs(fastest(trial)[1]))
    for bend in _BENDS:
        bent, scale = fastest(trial, abs(scale), bend)
        if (
            not transit(bent.form.law, trial.form.targets)[0]
            < 0.995 * transit(best.form.law, trial.form.targets)[0]
        ):
            break
        best = bent
    return best


def overloaded(load: float) -> float:
    """The cost of a loop that has no room to move: above that of any other, and falling with its load."""
    return HOPELESS / 2 + 20 * float(np.log(load))


def path_cost(bench: Bench, governor: Governor, entry: Entry) -> Callable[[Tuning], float]:
    scales = [0.9]

    def cost(tuning: Tuning) -> float:
        trial, scale = fastest(bench.trial(tuning, governor, entry), float(np.median(scales[-3:])))
        if scale < 0:
            return overloaded(-scale)
        scales.append(scale)
        updates, overshoot = transit(trial.form.law, trial.form.targets)
        recovery = max(recovery_updates(zone) for loop in trial.loops for zone in loop.zones)
        slowness = np.log(updates + recovery / 2) + 30 * max(overshoot - _OVERSHOOT, 0.0)
        return float(_WORTH_OF_SPEED * slowness + max(roughness(bench, loop) for loop in trial.loops))

    return cost


def transit(law: Tracker, targets: Array) -> tuple[float, float]:
    """The updates until the path stays near its end, and its overshoot; for the worse of two long ways."""
    governor, count, size = law.governor, len(targets), len(law.dynamics)
    wide = np.ptp(targets, axis=1) > 0.1 * np.ptp(governor.domain, axis=1)
    first, wanted = np.where(wide[:, None], targets, governor.domain), targets[:, ::-1]
    # The path and a step of the goals that stays the same, over several updates at a time.
    n, held = law.feedback.shape[1] - size, np.eye(size + count)
    held[:size] += law.dynamics[:, n : n + size + count]
    walk = (np.abs(wanted - first).max(axis=1) / governor.steps[:count].mean(axis=1)).max()
    trail = np.abs(
        law.lead @ np.linalg.solve(np.eye(size) - held[:size, :size] * (1 - 1e-9), held[:size, size:])
    ).max()
    stride = int((walk + trail) / _STRIDES) + 1
    held = np.linalg.matrix_power(held, stride)[:size]
    goals, path, misses = first, np.zeros((size, 2)), [np.full(first.shape, -1.0)]
    last = 0
    while len(misses) < min(1.5 * last + 10, 20 * _STRIDES):
        largest = np.array([np.interp(goals[0], governor.knots, row) for row in governor.steps])
        step = np.clip((wanted - goals) / stride, -largest[:count], largest[count:])
        goals, path = goals + stride * step, held @ np.vstack([path, step])
        last = (
            len(misses)
            if np.abs(past := (goals + law.lead @ path - wanted) / (wanted - first)).max() > _BAND
            else last
        )
        misses.append(past)
    sizes = np.abs(misses).max(axis=(1, 2))
    more = (
        (sizes[last] - _BAND) / (sizes[last] - sizes[last + 1])
        if last + 1 < len(sizes)
        else last * sizes[last]
    )
    return stride * (last + float(more)), max(float(np.max(misses)), 0.0)


def _profile(trial: Trial, bounds: list[Ball]) -> Array:
    """The steps that would just fill each cell's room, if the loop were linear and had long been there."""
    governor = trial.form.law.governor
    widths = np.ptp(governor.domain, axis=1)
    same, opposite, left = list[Array](), list[Array](), []
    for loop, known in zip(trial.loops, bounds, strict=True):
        signals, demand = loop.signals, loop.zones[0].loop.errors["demand"]
        plus, minus = (
            np.array(
                [
                    getattr(zone.responses, sign).sum(axis=0)[:, demand] @ widths
                    for zone, own in zip(loop.zones, loop.own, strict=True)
                    for _ in own
                ]
            )
            for sign in ("plus", "minus")
        )
        n = len(loop.form.problem.states)
        slopes = np.array(
            [zone.errors.rest_slopes[n:] for zone, own in zip(loop.zones, loop.own, strict=True) for _ in own]
        )
        for name, (below, above) in rooms(loop, known).items():
            rows, (low, high) = signals[name], ends(known[:, signals[name]])
            # The rest trails the goal, and may need more of an input than the goal's own.
            trailing = (
                -np.einsum("cij,cj->ci", slopes, minus[:, signals["lead"]]) if name == "slewed" else 0.0
            )
            rising, falling = (
                plus[:, rows] + np.maximum(trailing, 0),
                minus[:, rows] + np.maximum(-trailing, 0),
            )
            same, opposite = [*same, rising, falling], [*opposite, falling, rising]
            left += [FULL * above - high, FULL * below + low]
    # A signal rises by same · (the step up) + opposite · (the step down).
    gains = np.hstack(same)[:, None] * _RATIOS[:, None] + np.hstack(opposite)[:, None]
    down = (
        (np.hstack(left).clip(0.0)[:, None] / np.maximum(gains, 1e-300))
        .min(axis=2)
        .clip(1e-300, _LONGEST_STEP)
    )
    best = np.argmin((1 + 1 / _RATIOS) / down, axis=1)
    down = down[np.arange(len(down)), best]
    cells = np.array([down, down * _RATIOS[best]])
    knots = np.minimum(np.pad(cells, ((0, 0), (0, 1)), "edge"), np.pad(cells, ((0, 0), (1, 0)), "edge"))
    return np.kron(knots, widths[:, None])
