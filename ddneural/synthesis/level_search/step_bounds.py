"""Proposes what a proof step by step needs: how to integrate, the tubes, the start and the inner level."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ddneural.algebra import Array
from ddneural.proof.sampling import SAMPLING
from ddneural.synthesis.level_search.levels import LevelSampler, StepSampler
from ddneural.synthesis.level_search.worst_points import NoProposal
from ddneural.system.design import Design
from ddneural.system.flow import Integration
from ddneural.system.held_loop import Draws, HeldLoop, Hold, Start, opened

_INTEGRATIONS = (Integration(0, False), *(Integration(halvings) for halvings in range(4)))
_LEAST_SLOPE = 0.003  # of a state's speed: a narrower tube would be costly to prove, and gain nothing

Greatest = Callable[[Callable[[Array], Array]], float]


def spare_unknowns(design: Design, loop: HeldLoop) -> int:
    """Enough for a step or a start, and for an instant within either, which the last one picks."""
    most = max(loop.unknowns(design, starting) for starting in (False, loop.holds.wait > 0))
    return design.pending_size + most + 2 * len(design.model.states) + 2 * len(design.model.inputs) + 1


def fit_flow(design: Design, loop: HeldLoop, points: Array, starting: bool, slack: float) -> HeldLoop:
    """`loop` with a tube and speeds that hold at these points, and that reproduce themselves."""
    n = len(design.model.states)
    loop = replace(loop, tube=np.zeros((n, 2)))
    for _ in range(12):
        narrower, loop = (
            loop,
            _widened(design, loop, starting, slack, lambda function: float(function(points).max())),
        )
        if not (loop.tube.sum(axis=1) < loop.speeds).all():
            break
        if (loop.tube.sum(axis=1) <= 1.03 * narrower.tube.sum(axis=1)).all():
            return loop
    raise NoProposal("within one period the plant moves too far for its path to be enclosed")


def best_integration(design: Design, loop: HeldLoop, points: Array) -> HeldLoop:
    """The simplest polynomial that a finer one does not clearly beat."""
    best, least = None, math.inf
    for integration in _INTEGRATIONS:
        try:
            trial = fit_flow(design, replace(loop, integration=integration), points, False, 0.0)
        except NoProposal:
            if best is None and integration == _INTEGRATIONS[-1]:
                raise
            continue
        error = float(np.max(trial.tube @ (1.0, 0.5) / trial.speeds)) if trial.tube.any() else 0.0
        if error > 0.7 * least:
            break
        best, least = trial, error
        if error < 1.6 * _LEAST_SLOPE * max(1, len(trial.tube) - 2):
            break
    assert best is not None
    return best


def searched_flow(
    sampler: LevelSampler, loop: HeldLoop, top: float, slack: float, choose: bool = False
) -> HeldLoop:
    """The same over a whole sublevel set. A plain sampler stands for the start, and a `StepSampler` for
    steps.
    """
    design, starting = sampler.design, not isinstance(sampler, StepSampler)
    points = sampler.points(top, spare_unknowns(design, loop))
    points[:, -1] = sampler.rng.uniform(-1, 1.3, len(points)).clip(max=1)
    points = points[sampler.heights(points) <= top]
    few = points[:: max(1, len(points) // 1500)]
    loop = best_integration(design, loop, few) if choose else loop
    loop = fit_flow(design, loop, few, starting, slack + 0.02)
    return _widened(
        design, loop, starting, slack, lambda function: sampler.greatest(function, points, top, 16)
    )


@np.errstate(all="ignore")
def _widened(design: Design, loop: HeldLoop, starting: bool, slack: float, greatest: Greatest) -> HeldLoop:
    """A tube whose wall is steeper than what the present one lets the remainder be."""
    n, pieces = len(design.model.states), loop.integration.pieces

    def speed(i: int, points: Array) -> Array:
        hold, draws, share = instant(design, loop, points, starting)
        assert hold.flow is not None
        boxes = (hold.flow.speed(piece, share, draws.fork()) for piece in range(pieces))
        return np.asarray(np.max([np.abs(middle[i]) + radius[i] for middle, radius in boxes], axis=0))

    def defect(i: int, offset: float | None, points: Array) -> Array:
        """At the start; or, given the slope there, how fast the slope must grow."""
        hold, draws, share = instant(design, loop, points, starting)
        assert hold.flow is not None
        flow = hold.flow
        if offset is None:
            return np.asarray(np.abs(flow.defect(0, 0 * share, i, 1.0, draws)))
        found = [
            (flow.defect(piece, share, i, sign, draws.fork()) - offset) * pieces / (piece + share + 1e-9)
            for piece in range(pieces)
            for sign in (-1.0, 1.0)
        ]
        return np.asarray(np.max(found, axis=0))

    # The prover needs more room with every variable that it must split.
    margin = 1.15 + 0.1 * max(0, n - 2) + 0.25 * design.model.parameter_unknowns + 4 * slack
    tube = np.empty((n, 2))
    # Only a sample at an uncertain time needs the speeds exactly; otherwise they just set a scale.
    speeds = np.array([greatest(partial(speed, i)) for i in range(n)]) * (1.05 + slack)
    for i in range(n):
        least = _LEAST_SLOPE * max(1, n - 2) * speeds[i]
        tube[i, 0] = least + (margin * greatest(partial(defect, i, None)) if starting else 0.0)
        tube[i, 1] = max(margin * greatest(partial(defect, i, tube[i, 0] - least / 2)), 0.1 * least)
    if not np.isfinite(tube).all():
        raise NoProposal("the model is undefined for some state that the loop can reach within one period")
    return replace(loop, tube=tube, speeds=speeds)


def instant(design: Design, loop: HeldLoop, points: Array, starting: bool) -> tuple[Hold, Draws, Array]:
    hold, draws = opened(loop, SAMPLING, design, points.T, starting)
    return hold, draws, (points[:, -1] + 1) / 2


def start_level(sampler: LevelSampler, start: HeldLoop, guard: float, slack: float) -> float:
    """The level from which any input before the first update leads to W < `guard`."""
    design = sampler.design

    def overshoot(points: Array) -> Array:
        hold, _ = opened(start, SAMPLING, design, points.T, starting=True)
        assert isinstance(hold, Start)
        return np.asarray(
            np.maximum(np.log(hold.following() / guard + 1e-12), 2 * sampler.walls.excursion(hold))
        )

    def excess(level: float) -> float:
        """Nearly linear in the root of the level."""
        points = sampler.points(level, spare_unknowns(design, start))
        room = 0.003 + 0.006 * max(0, sampler.n - 2) + slack
        return math.expm1(min(sampler.greatest(overshoot, points, level, 12 * sampler.n), 9.0) / 2 + room)

    (low, below), (high, above), works = (0.1, excess(0.01 * guard)), (1.0, excess(guard)), 0.0
    if below <= 0:
        works = guard if above <= 0 else 0.01 * guard
    for _ in range(6 if below <= 0 < above else 0):
        root = low + (high - low) * float(np.clip((below + 0.002) / (below - above), 0.05, 0.95))
        if (found := excess(root**2 * guard)) > 0:
            high, above = root, found
            continue
        low, below, works = root, found, root**2 * guard
        if found > -0.006:
            break
    if not works:
        raise NoProposal(
            "during the delay before the first update, the input can take the state out of the region"
        )
    return works


def lasting_floor(sampler: StepSampler, loop: HeldLoop, floor: float, slack: float) -> float:
    """A level at or above `floor`, which one step from below it does not pass."""
    points = sampler.points(floor, sampler.unknowns(loop))
    reached = sampler.greatest(
        lambda x: opened(loop, SAMPLING, sampler.design, x.T)[0].following(), points, floor
    )
    return max(floor, reached * (1.01 + 0.04 * max(0, sampler.n - 2) + 2 * slack))


def inner_level(sampler: StepSampler, loop: HeldLoop, floor: float, slack: float) -> float:
    """The largest V at any instant of a step from W ≤ `floor`."""
    design = sampler.design

    def value(points: Array) -> Array:
        hold, draws, share = instant(design, loop, points, False)
        states = hold.steps[1:]
        if hold.flow is not None:
            states = [hold.flow.state(piece, share, draws.fork()) for piece in range(hold.flow.pieces)]
        return np.asarray(np.max([design.lyapunov.evaluate(SAMPLING, state) for state in states], axis=0))

    points = sampler.points(floor, spare_unknowns(design, loop))
    return max(sampler.greatest(value, points, floor, 16 * sampler.n), floor) * (
        1.02 + 0.04 * max(0, sampler.n - 2) + 2 * slack
    )
