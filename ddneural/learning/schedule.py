"""The default recipe: start from LQR, then train and prove in rounds for as long as the region grows.

Every decision rests on counts of steps and boxes, never on the clock, so a seed always takes the same path.
The time limit sets how many rounds are planned, and otherwise only cuts the run short.
"""

from dataclasses import replace

import numpy as np
import torch

from ddneural import lqr
from ddneural.budget import Budget
from ddneural.certificate import Certificate
from ddneural.certify import certify
from ddneural.design import Design
from ddneural.learning.growth import Growth, Round
from ddneural.model import Model
from ddneural.problem import Problem
from ddneural.proposal.levels import Survey
from ddneural.proposal.search import NoProposal
from ddneural.prover.claim import Backend

Attempt = tuple[Design, Certificate]


def better(first: Attempt, second: Attempt) -> Attempt:
    """The one whose proof covers more; without any proof, the second."""
    return first if first[1].volume - first[1].inner_volume > second[1].volume - second[1].inner_volume else second


def train_default(problem: Problem, model: Model, budget: Budget, backend: Backend) -> Attempt:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # the tensors are too small to share, and one thread is reproducible
    try:
        return _rounds(problem, model, budget, backend)
    finally:
        torch.set_num_threads(threads)


def _rounds(problem: Problem, model: Model, budget: Budget, backend: Backend) -> Attempt:
    settings, n = problem.synthesis, len(model.states)
    start, pace = _start(problem, model)
    growth = Growth(start, pace, settings.seed)
    growth.train(Round(400, 0.03, (0.1, 0.03), ramp=True), budget, "fitting an ellipsoid")
    growth.deepen(settings.controller_layers or (12,), settings.lyapunov_layers or (24,))
    best = None
    for k in range(3):
        growth.train(Round(1500, 0.01, (0.05, 0.01), 0.003), budget, "growing")
        attempt = growth.design, certify(growth.design, budget, backend, growth.least_rate)
        best = better(best, attempt) if best else attempt
        if best[1].certified:
            break
    return best


def _start(problem: Problem, model: Model) -> tuple[Design, float]:
    """LQR with V scaled so that V = 1 is about its largest ellipsoid, and the decay rate of its slowest mode."""
    decay = 0.75 * (problem.synthesis.decay_rate or 0.0)
    try:
        pace = lqr.slowest_decay(model, lqr.lqr(problem, model, decay)[0])
    except np.linalg.LinAlgError:
        decay, pace = 0.0, lqr.slowest_decay(model, lqr.lqr(problem, model)[0])
    design = lqr.lqr_design(problem, model, decay)
    survey = Survey(replace(design, model=replace(model, uncertainty=None)), np.random.default_rng(0))
    level = survey.face_level()
    try:
        level = survey.band(level, np.zeros(survey.n), 1e-4 * pace, 1e-8 * level).top
    except NoProposal:
        level *= 1e-6
    root = replace(design.lyapunov.network, linear=design.lyapunov.network.linear / np.sqrt(level))
    return replace(design, lyapunov=replace(design.lyapunov, network=root)), pace
