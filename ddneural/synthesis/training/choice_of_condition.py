"""The decrease condition that a design is trained for."""

from ddneural.synthesis.level_search.certify import sampler_for
from ddneural.synthesis.level_search.energy_levels import EnergySampler
from ddneural.synthesis.level_search.levels import StepSampler
from ddneural.synthesis.training.decrease import Condition, RateCondition, StepCondition
from ddneural.synthesis.training.stored_energy import EnergyCondition
from ddneural.system.design import Design


def condition_for(design: Design) -> Condition:
    if isinstance(sampler := sampler_for(design), EnergySampler):
        return EnergyCondition(sampler)
    return StepCondition(sampler) if isinstance(sampler, StepSampler) else RateCondition(sampler)
