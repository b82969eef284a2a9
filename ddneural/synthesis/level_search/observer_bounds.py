"""Proposes what the observer misses within a band of levels, and the level to test its estimate against."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ddneural.algebra import NUMPY, Array
from ddneural.proof.observer.observer_conditions import bounded_kinds, excess
from ddneural.synthesis.level_search import step_bounds
from ddneural.synthesis.level_search.levels import LevelSampler, StepSampler
from ddneural.synthesis.level_search.worst_points import climb
from ddneural.system.design import Design
from ddneural.system.held_loop import HeldLoop
from ddneural.system.observer import Residuals
from ddneural.system.sensing import any_input

Visits = Callable[[Array], list[tuple[Array, Array]]]
"""The states and inputs that points stand for. The points' last unknowns choose the plant."""


def over_inputs(sampler: LevelSampler, inputs: Array, top: float, slack: float) -> Residuals | None:
    model, n = sampler.design.model, sampler.n

    def visits(points: Array) -> list[tuple[Array, Array]]:
        push = any_input(NUMPY, model, inputs, points.T[n : n + len(inputs)])
        return [(points.T[:n], model.input_equilibrium[:, None] + push)]

    return _residuals(sampler, visits, len(inputs), top, slack)


def over_steps(sampler: StepSampler, loop: HeldLoop, top: float, slack: float) -> Residuals | None:
    design = sampler.design

    def visits(points: Array) -> list[tuple[Array, Array]]:
        hold, draws, share = step_bounds.instant(
            design, loop, points[:, : points.shape[1] - design.model.unknowns], False
        )
        flow = hold.flow
        states = (
            hold.steps[:-1]
            if flow is None
            else [flow.state(k, share, draws.fork()) for k in range(flow.pieces)]
        )
        return [(state, hold.control) for state in states]

    return _residuals(sampler, visits, step_bounds.spare_unknowns(design, loop), top, slack)


def _residuals(
    sampler: LevelSampler, visits: Visits, unknowns: int, top: float, slack: float
) -> Residuals | None:
    design, model = sampler.design, sampler.design.model
    if model.observer is None:
        return None
    points = sampler.points(top, unknowns + model.unknowns)

    def size(i: int, speed: bool, trial: Array) -> Array:
        choice = trial.T[-model.unknowns :] if model.unknowns else None
        found = [
            excess(NUMPY, design, *visit, choice, i, sign, speed)
            for visit in visits(trial)
            for sign in (-1.0, 1.0)
        ]
        return np.asarray(np.max(found, axis=0))

    everywhere = model.observer.residuals
    forces, speeds = everywhere.forces.copy(), everywhere.speeds.copy()
    least = 1e-4 * np.abs(model.observer.mixing) @ speeds
    for i, speed in bounded_kinds(design):
        bound = sampler.greatest(partial(size, i, speed), points, top, 24) * (1.1 + 4 * slack)
        (speeds if speed else forces)[i] = bound + (0.0 if speed else least[i])
    return Residuals(forces, speeds)


def estimate_level(design: Design, level: float, slack: float) -> float:
    """A level that V stays above on the estimate of any state outside the certified set; 0 if there is
    none.
    """
    if (observer := design.model.observer) is None:
        return 0.0
    sampler = LevelSampler(design, np.random.default_rng(0))
    n, points = sampler.n, sampler.points(2 * level, sampler.n)

    def depth(trial: Array) -> Array:
        seen = design.lyapunov(trial[:, :n] + observer.error * trial[:, n:])
        return np.where(sampler.heights(trial) >= level, -seen, -np.inf)

    lowest = -climb(depth, points, sampler.box(points), sampler.rng)[1]
    root = np.sqrt(min(lowest, level)) - (0.02 + 2 * slack) * np.sqrt(level)
    return float(root**2) if root > 0.05 * np.sqrt(level) else 0.0
