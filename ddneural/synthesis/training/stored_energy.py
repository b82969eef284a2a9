"""The decrease condition of a proof by stored energy as training sees it, and its first weights."""

from dataclasses import replace

import numpy as np

from ddneural.algebra import NUMPY, Array, Value
from ddneural.problem import Problem
from ddneural.proof.certificate import Stage
from ddneural.proof.energy.gains import LoopGains
from ddneural.proof.energy.supply import Supply
from ddneural.proof.region import Region
from ddneural.synthesis.level_search.energy_levels import EnergySampler, starting_rise, worst_change
from ddneural.synthesis.recording.traced import TRACING, defined
from ddneural.synthesis.training.candidate import Levels
from ddneural.synthesis.training.decrease import TINY, Change, Errors, Values
from ddneural.synthesis.training.first_fit import first_trainer
from ddneural.system.design import Design
from ddneural.system.model import Model

_PASSES = 4
_RISE_SLOPE = 2.0  # puts the start on the scale of the decrease
_FIRST_FADING = 0.02
"""Over the loop's memory. Faster fading lowers the inner level, and weakens the bound on ζ."""


class ByEnergy:
    """V' + the supply < 0. The unknowns are the input before the first update, and then the plant's."""

    sampled, steps_through_delay, checks_faces, steps_between_fits = True, False, True, 10**9
    first_start_level, least_start_level, stage = 0.7, 0.05, Stage(0.0)

    def __init__(self, sampler: EnergySampler) -> None:
        model = sampler.design.model
        self.loop, self.unknowns = sampler.gains, len(model.inputs) + model.unknowns

    def values(self, design: Design, states: Value, pending_draws: Value) -> Values:
        v, gradient = design.lyapunov.with_gradient(TRACING, states)
        v = v + TINY
        return Values(states, v, np.log(v), np.log(v), gradient=gradient)

    def change(
        self, design: Design, levels: Levels, at: Values, errors: Errors, slowest_decay: float
    ) -> Change:
        model, supply, m = design.model, Supply(TRACING, design, self.loop), len(design.model.inputs)
        plant = errors.scale * errors.unknowns[m:] if model.unknowns else None
        change, deviation = worst_change(supply, at.states, at.gradient, plant, errors.point_scale, _PASSES)
        control = TRACING.column(model.input_equilibrium) + deviation
        # Energy that is taken in at a low V lifts U above it, as a jump would.
        jump = np.log1p(defined(change / (at.w * supply.fading), 0.0).clip(min=0.0))
        rise = starting_rise(TRACING, supply, at.states, at.gradient, errors.unknowns[:m], plant)
        start = np.exp(levels.start)
        rise = defined(rise / np.sqrt(start * np.maximum(at.w, start)), 0.0).clip(min=0.0)
        reached = start * (1 + errors.scale * design.loop.timing.longest_delay / 2 * rise) ** 2
        overshoot = np.log(reached + errors.scale * supply.past)
        return Change(change, control, np.minimum(_RISE_SLOPE * overshoot, -at.log_w), jump)

    def refit(self, design: Design, states: Array, rng: np.random.Generator) -> None:
        """The gains hold all over the ranges."""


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
