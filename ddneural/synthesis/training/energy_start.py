"""Where training for a proof by stored energy starts."""

from dataclasses import replace

import numpy as np

from ddneural.algebra import NUMPY, Array
from ddneural.problem import Problem
from ddneural.proof.energy.gains import LoopGains
from ddneural.proof.energy.supply import Supply
from ddneural.proof.region import Region
from ddneural.synthesis.training.decrease import TINY
from ddneural.synthesis.training.first_fit import first_trainer
from ddneural.system.design import Design
from ddneural.system.model import Model

_FIRST_FADING = 0.02
"""Over the loop's memory. Faster fading lowers the inner level, and weakens the bound on ζ."""


def energy_start(problem: Problem, model: Model, start: Design | None = None) -> Design:
    """`start`, or LQR and its ellipsoid, for a loop that is taken as instant. Training takes on the rest."""
    instant = problem.model_copy(update={"deployment": None}), replace(model, observer=None, input_lag=None)
    start = start and replace(start, problem=instant[0], model=instant[1])
    return _with_storage(replace(first_trainer(*instant, None, start).design, problem=problem, model=model))


def _with_storage(design: Design) -> Design:
    """With weights at which each signal's intake about equals what its release saves, on {V ≤ 1}."""
    model, gains = design.model, LoopGains.of(design.problem, design.model)
    m, rows = len(model.inputs), len(gains.past)
    states = Region(design, 1.0, most_boxes=200).sample(500, np.random.default_rng(0)).T
    supply = Supply(NUMPY, replace(design, storage=np.ones(1 + m + rows)), gains)
    gradient, control = (
        design.lyapunov.with_gradient(NUMPY, states)[1],
        design.controller.evaluate(NUMPY, states),
    )
    velocity, gain = model.smooth().derivative(NUMPY, states, control), np.hstack(supply.rows).T

    def size(values: Array) -> Array:
        return np.asarray(np.sqrt(np.nanmean(values**2, axis=-1)))

    pulls = np.zeros(m)
    for k, step in enumerate(np.diag(1e-3 * supply.controller.saturation.span)):
        moved = model.smooth().derivative(NUMPY, states, control + step[:, None]) - velocity
        pulls[k] = 1e3 * size((gradient * moved).sum(axis=0))
    pulls += 1e-3 * pulls.max()
    betas = pulls / (2 * gains.staleness * size(gain @ velocity) + 1e-3)
    effects = np.sqrt(np.einsum("ia,jab,ib,i->j", gain, gains.spreads, gain, pulls**2))
    # The forces that matter lie between those near rest and the largest ones, which the start must bear.
    forces = 0.3 * np.sqrt(gains.past / gains.memory)
    sigmas = 2 * forces / (effects + 1e-6 * effects.max(initial=0.0) + TINY)
    return replace(design, storage=np.array([_FIRST_FADING / gains.memory, *betas, *sigmas]))
