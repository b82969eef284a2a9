"""Where training starts: LQR, or the user's controller, and an ellipsoid that is fitted to it."""

from dataclasses import replace

import numpy as np

from ddneural.budget import Budget
from ddneural.problem import Problem
from ddneural.synthesis import lqr
from ddneural.synthesis.given_controller import first_design
from ddneural.synthesis.level_search.certify import sampler_for
from ddneural.synthesis.level_search.worst_points import NoProposal
from ddneural.synthesis.training.aim import settling_decay
from ddneural.synthesis.training.recipe import (
    ADDING_DELAY,
    ELLIPSOID,
    SLOW_ELLIPSOID,
    WITHOUT_DELAY,
    Recipe,
    Round,
)
from ddneural.synthesis.training.trainer import Snapshot, Trainer
from ddneural.system.design import Design
from ddneural.system.model import Model
from ddneural.system.policy import Policy

_LQR_DECAY = 0.75
"""V falls twice as fast as the state, so poles at this fraction of the asked rate leave it a reserve."""
# Below this relative decay, it may be the decay that limits the ellipsoid. Giving it up must gain so much.
_LIMITING_DECAY, _SLOW_ELLIPSOID_GAIN = 0.2, 1.3
_MEMORY_WEIGHT = 0.5
"""S was fitted to the small ellipsoid. The V of a larger region is flatter, so S must shrink with it."""
# The search for the first level asks for almost no decay, down to almost the equilibrium. It goes on while
# each pass halves the level, since samples of a far larger set miss what happens in a small one.
_PASSES, _ANY_DECAY, _FLOOR, _SHRINK_ON_FAILURE = 6, 1e-4, 1e-8, 1e-6


def first_trainer(
    problem: Problem, model: Model, policy: Policy | None, start: Design | None = None
) -> Trainer:
    """A `start` takes the place of LQR, but for a proof step by step."""
    if start is not None and start.storage is not None:
        return Trainer(start, Recipe.of(start), lqr.continuous_decay(problem, model), problem.synthesis.seed)
    design, decay = _regulator(problem, model) if policy is None else first_design(problem, model, policy)
    if start is not None and lqr.step_timing(problem, model) is None:
        design = start
    design = normalised(design, decay)
    return Trainer(design, Recipe.of(design), decay, problem.synthesis.seed)


def pretrained_without_delay(
    trainer: Trainer, layers: tuple[tuple[int, ...], tuple[int, ...]], budget: Budget
) -> Trainer:
    """A trainer for the same delayed loop, with networks that were first trained as if it had no delay."""
    design, seed = trainer.design, trainer.design.problem.synthesis.seed
    assert design.pending is not None
    problem = design.problem.model_copy(update={"deployment": None})
    undelayed = first_trainer(problem, replace(design.model, observer=None, input_lag=None), None)
    undelayed.train(ELLIPSOID, budget, "fitting an ellipsoid")
    undelayed.deepen(*layers)
    undelayed.train(WITHOUT_DELAY, budget, "growing the region without the delay")
    pending = replace(design.pending, weight=_MEMORY_WEIGHT * design.pending.weight)
    grown = replace(
        design, controller=undelayed.design.controller, lyapunov=undelayed.design.lyapunov, pending=pending
    )
    trainer = Trainer(grown, trainer.recipe, trainer.slowest_decay, seed)
    trainer.train(ADDING_DELAY, budget, "taking on the delay")
    return trainer


def slowest_lqr_decay(problem: Problem, model: Model, least: float = 0.0) -> float:
    """The decay rate of LQR's slowest mode, in 1/s, if it is designed for at least this one."""
    return lqr.slowest_decay(problem, model, lqr.lqr(problem, model, least)[0])


def fit_ellipsoid(trainer: Trainer, budget: Budget) -> None:
    start = trainer.snapshot()
    for attempt in trainer.recipe.ellipsoid_rounds:
        trainer.train(attempt, budget, "fitting an ellipsoid")
        if not trainer.diverged or budget.spent:
            break
        trainer.go_back(start)
    if trainer.recipe.slow_ellipsoid and trainer.levels.decay <= _LIMITING_DECAY:
        try_round(trainer, SLOW_ELLIPSOID, _SLOW_ELLIPSOID_GAIN, budget, "fitting a slower ellipsoid")


def try_round(
    trainer: Trainer, trial: Round, gain: float, budget: Budget, label: str, origin: Snapshot | None = None
) -> bool:
    """Train, from `origin` if given, and undo that unless the volume has grown by the factor `gain`."""
    before, wanted = trainer.snapshot(), gain * trainer.estimated_volume()
    if wanted > np.prod(np.diff(trainer.design.problem.ranges)):
        return False
    if origin is not None:
        trainer.go_back(origin)
    trainer.train(trial, budget, label)
    if not (kept := not trainer.diverged and trainer.estimated_volume() > wanted):
        trainer.go_back(before)
    return kept


def _regulator(problem: Problem, model: Model) -> tuple[Design, float]:
    """LQR, and the decay rate of its slowest mode."""
    least = max(_LQR_DECAY * (problem.synthesis.decay_rate or 0.0), settling_decay(problem, model))
    try:
        slowest = slowest_lqr_decay(problem, model, least)
    except np.linalg.LinAlgError:
        least, slowest = 0.0, slowest_lqr_decay(problem, model)
    return lqr.lqr_design(problem, model, least), slowest


def normalised(design: Design, slowest_decay: float) -> Design:
    """With V scaled so that V = 1 is about the largest ellipsoid on which it falls."""
    centred = np.array_equal(design.centre, design.model.state_equilibrium)
    sampler = sampler_for(replace(design, model=design.model.smooth(at_rest=centred)))
    level = sampler.safe_level()
    for _ in range(_PASSES):
        try:
            reached = sampler.band(level, sampler.exact, _ANY_DECAY * slowest_decay, _FLOOR * level).top
        except NoProposal:
            reached = _SHRINK_ON_FAILURE * level
        level, settled = reached, reached > level / 2
        if settled:
            break
    root = replace(design.lyapunov.network, linear=design.lyapunov.network.linear / np.sqrt(level))
    pending = design.pending and replace(design.pending, weight=design.pending.weight / np.sqrt(level))
    return replace(design, lyapunov=replace(design.lyapunov, network=root), pending=pending)
