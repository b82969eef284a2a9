"""The decrease condition of a proof by stored energy as training sees it."""

import numpy as np

from ddneural.algebra import Array
from ddneural.proof.certificate import Stage
from ddneural.proof.energy.supply import Supply
from ddneural.synthesis.level_search.energy_levels import EnergySampler, starting_rise, worst_change
from ddneural.synthesis.recording.traced import TRACING, defined
from ddneural.synthesis.training.candidate import Levels
from ddneural.synthesis.training.decrease import Change, Errors, Values, WithGradient
from ddneural.system.design import Design

_PASSES = 4
_RISE_SLOPE = 2.0  # puts the start on the scale of the decrease


class EnergyCondition(WithGradient):
    """V' + the supply < 0. The unknowns are the input before the first update, and then the plant's."""

    sampled, steps_through_delay, checks_faces, steps_between_fits = True, False, True, 10**9
    first_start_level, least_start_level, stage = 0.7, 0.05, Stage(0.0)

    def __init__(self, sampler: EnergySampler) -> None:
        model = sampler.design.model
        self.loop, self.unknowns = sampler.gains, len(model.inputs) + model.unknowns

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
