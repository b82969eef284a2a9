"""Where training starts: LQR, or the user's controller, and an ellipsoid that is fitted to it."""

from dataclasses import replace

import numpy as np

from ddneural.budget import Budget
from ddneural.problem import Problem
from ddneural.synthesis import lqr
from ddneural.synthesis.given_controller import first_design
from ddneural.synthesis.level_search.certify import sampler_for
from ddneural.synthesis.level_search.worst_points import NoProposal
from ddneural.synthesis.training.trainer import Round, Snapshot, Trainer
from ddneural.system.design import Design
from ddneural.system.model import Model
from ddneural.system.policy import Policy

CRAWL = 0.004
"""A decay rate, over the pace, that asks for almost no speed."""
LAX = (0.0, 0.25)
"""Tracking for a delayed start. Many points would crowd its ridge, and squeeze the set."""
_FIRST_FIT = Round(300, 0.03, (0.1, 0.03), strictness=2.0)


def first_trainer(
    problem: Problem, model: Model, policy: Policy | None, start: Design | None = None
) -> Trainer:
    """A `start` takes the place of LQR, but for a proof step by step."""
    design, pace = _regulator(problem, model) if policy is None else first_design(problem, model, policy)
    if start is not None and lqr.step_timing(problem, model) is None:
        design = start
    return Trainer(levelled(design, pace), pace, problem.synthesis.seed)


def grown_without_delay(
    trainer: Trainer, layers: tuple[tuple[int, ...], tuple[int, ...]], budget: Budget
) -> Trainer:
    """A trainer for the same delayed loop, with networks that have first been trained as if it had no delay.

    The time before the first update costs a small set most of its room, so that it would hardly grow.
    """
    design, seed = trainer.design, trainer.design.problem.synthesis.seed
    assert design.memory is not None
    problem = design.problem.model_copy(update={"deployment": None})
    prompt = first_trainer(problem, replace(design.model, observer=None, input_lag=None), None)
    prompt.train(_FIRST_FIT, budget, "fitting an ellipsoid")
    prompt.deepen(*layers)
    prompt.train(
        Round(6000, 0.02, (0.04, 0.03), 0.0075, tracking=(0.0, 0.0)),
        budget,
        "growing the region without the delay",
    )
    memory = replace(design.memory, weight=0.5 * design.memory.weight)
    grown = replace(
        design, controller=prompt.design.controller, lyapunov=prompt.design.lyapunov, memory=memory
    )
    trainer = Trainer(grown, trainer.pace, seed)
    trainer.train(Round(2000, 0.006, (0.02, 0.01), 0.005, tracking=LAX), budget, "taking on the delay")
    return trainer


def lqr_pace(problem: Problem, model: Model, decay: float = 0.0) -> float:
    """The decay rate of LQR's slowest mode, in 1/s."""
    return lqr.slowest_decay(problem, model, lqr.lqr(problem, model, decay)[0])


def fit_ellipsoid(trainer: Trainer, budget: Budget) -> None:
    start, first = trainer.snapshot(), _FIRST_FIT
    if trainer.steps_from_a_delay:
        first = replace(first, softness=(0.04, 0.012), tracking=LAX)
    for rate in (0.03, 0.01, 0.003):  # from a very thin start, long steps can make the loop unstable for good
        trainer.train(replace(first, rate=rate), budget, "fitting an ellipsoid")
        if not trainer.gave_up or budget.spent:
            break
        trainer.go_back(start)
    if trainer.auxiliaries["margin"] <= 0.2:
        crawl = Round(400, 0.02, (0.05, 0.02), most_margin=CRAWL)
        crawl_if_it_pays(trainer, crawl, 1.3, budget, "fitting a slower ellipsoid")


def crawl_if_it_pays(
    trainer: Trainer, crawl: Round, gain: float, budget: Budget, label: str, origin: Snapshot | None = None
) -> bool:
    """Where the inputs barely win, asking for any speed walls the region in; see what lies beyond.

    The round starts from `origin`, if given. It is undone unless the volume grows by the factor `gain`.
    """
    brisk, wanted = trainer.snapshot(), gain * trainer.promise()
    if "inner" in trainer.auxiliaries or wanted > np.prod(np.diff(trainer.design.problem.ranges)):
        return False
    if origin is not None:
        trainer.go_back(origin)
    trainer.train(crawl, budget, label)
    if not (pays := not trainer.gave_up and trainer.promise() > wanted):
        trainer.go_back(brisk)
    return pays


def _regulator(problem: Problem, model: Model) -> tuple[Design, float]:
    """LQR, and its pace."""
    decay = 0.75 * (problem.synthesis.decay_rate or 0.0)
    try:
        pace = lqr_pace(problem, model, decay)
    except np.linalg.LinAlgError:
        decay, pace = 0.0, lqr_pace(problem, model)
    return lqr.lqr_design(problem, model, decay), pace


def levelled(design: Design, pace: float) -> Design:
    """With V scaled so that V = 1 is about the largest ellipsoid on which it falls."""
    centred = np.array_equal(design.centre, design.model.state_equilibrium)
    sampler = sampler_for(replace(design, model=design.model.smooth(at_rest=centred)))
    level = sampler.face_level()
    for _ in range(6):
        try:
            reached = sampler.band(level, sampler.exact, 1e-4 * pace, 1e-8 * level).top
        except NoProposal:
            reached = 1e-6 * level
        level, settled = reached, reached > 0.5 * level
        if settled:
            break
    root = replace(design.lyapunov.network, linear=design.lyapunov.network.linear / np.sqrt(level))
    memory = design.memory and replace(design.memory, weight=design.memory.weight / np.sqrt(level))
    return replace(design, lyapunov=replace(design.lyapunov, network=root), memory=memory)
