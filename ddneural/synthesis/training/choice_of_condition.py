"""The decrease condition that a design is trained for."""

from collections.abc import Callable
from typing import Any

from ddneural.synthesis.level_search.certify import sampler_for
from ddneural.synthesis.level_search.energy_levels import EnergySampler
from ddneural.synthesis.level_search.levels import DiscreteSampler, LevelSampler, StepSampler
from ddneural.synthesis.training.decrease import Condition, DiscreteCondition, RateCondition, StepCondition
from ddneural.synthesis.training.stored_energy import EnergyCondition
from ddneural.system.design import Design

_BY_SAMPLER: dict[type[LevelSampler], Callable[[Any], Condition]] = {
    LevelSampler: RateCondition,
    StepSampler: StepCondition,
    DiscreteSampler: DiscreteCondition,
    EnergySampler: EnergyCondition,
}


def condition_for(design: Design) -> Condition:
    sampler = sampler_for(design)
    return _BY_SAMPLER[type(sampler)](sampler)
