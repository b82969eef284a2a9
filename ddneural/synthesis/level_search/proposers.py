"""The parts of a witness that depend on the method of proof: one proposer for each that cuts boxes."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np

from ddneural.algebra import Array
from ddneural.proof.certificate import Stage, Stepping, Witness
from ddneural.proof.energy.gains import LoopGains
from ddneural.synthesis.level_search import sampling_bounds, step_bounds
from ddneural.synthesis.level_search.energy_levels import EnergySampler
from ddneural.synthesis.level_search.levels import DiscreteSampler, LevelSampler, StepSampler
from ddneural.synthesis.level_search.proof_cost import tying_pays
from ddneural.synthesis.level_search.worst_points import NoProposal
from ddneural.synthesis.lqr import step_timing
from ddneural.system.design import Design
from ddneural.system.held_loop import HeldLoop
from ddneural.system.sensing import Sensing

Sampler = TypeVar("Sampler", bound=LevelSampler)
BandLoop = TypeVar("BandLoop", Sensing, HeldLoop, LoopGains)
"""What the controller sees, and how the plant moves, on one band of levels."""


@dataclass(frozen=True)
class Proposer(ABC, Generic[Sampler, BandLoop]):
    """`slack` is the share by which each sampled bound is widened, so that the prover can confirm it."""

    sampler: Sampler
    slack: float = 0.0

    @abstractmethod
    def stage(self, top: float, above: BandLoop | None) -> tuple[Stage, BandLoop]:
        """The band below `top`, as yet without its floor. `above` is the loop of the band above, if any."""

    @abstractmethod
    def with_start(self, witness: Witness, loops: list[BandLoop]) -> Witness:
        """With the level from which the loop gets through the time before its first update."""

    def lasting_floor(self, loop: BandLoop, floor: float) -> float:
        """A level at or above `floor` that the state does not leave again."""
        return floor

    def inner_set(self, loop: BandLoop | None, floor: float) -> tuple[float, Stepping | None]:
        """The highest V once the state is below `floor`, and the witness's `stepping`."""
        return floor, None

    def local_level(self, top: float) -> float:
        """The level that gives the local condition its scale."""
        return top


class RateProposer(Proposer[LevelSampler, Sensing]):
    def stage(self, top: float, above: Sensing | None) -> tuple[Stage, Sensing]:
        sampler, design, stage = self.sampler, self.sampler.design, Stage(0.0)
        if age := design.loop.timing.oldest_sample:
            inputs = (
                sampling_bounds.input_bounds(sampler, top, self.slack) if above else design.problem.limits
            )
            stage = sampling_bounds.motion(
                design, age, inputs, sampling_bounds.searched(sampler, top), self.slack
            )
        return stage, design.loop.sensing(stage.inputs, stage.strays)

    def with_start(self, witness: Witness, loops: list[Sensing]) -> Witness:
        return replace(
            witness, level=sampling_bounds.start_level(self.sampler, witness.guard_level, self.slack)
        )


class StepProposer(Proposer[StepSampler, HeldLoop]):
    def stage(self, top: float, above: HeldLoop | None) -> tuple[Stage, HeldLoop]:
        sampler, design = self.sampler, self.sampler.design
        loop = step_bounds.searched_flow(
            sampler, above or sampler.loop, top, self.slack, choose=above is None
        )
        if above is None and loop.holds.slip and loop.holds.wait:
            start = step_bounds.searched_flow(LevelSampler(design, sampler.rng), loop, top, self.slack)
            loop = replace(loop, speeds=np.maximum(loop.speeds, start.speeds))
        if above is not None and not loop.holds.depth:
            loop = replace(loop, speeds=np.maximum(loop.speeds, above.speeds))
        return Stage(0.0, speeds=loop.speeds if loop.holds.slip else None, tube=loop.tube), loop

    def with_start(self, witness: Witness, loops: list[HeldLoop]) -> Witness:
        design, stages = self.sampler.design, list(witness.stages)
        # On the first band, which is wide, tying always pays.
        for k in range(1, len(stages)):
            stages[k] = replace(
                stages[k], tied=tying_pays(design, witness.frame, loops[k], stages[k - 1].floor)
            )
        assert witness.stepping is not None
        level, tube = witness.guard_level, None
        if loops[0].holds.wait:
            level, tube = self._start(LevelSampler(design, np.random.default_rng(0)), loops[0], level)
        stepping = replace(witness.stepping, start_tube=tube)
        return replace(witness, level=level, stages=tuple(stages), stepping=stepping)

    def lasting_floor(self, loop: HeldLoop, floor: float) -> float:
        floor *= 1 + 0.1 * max(0, self.sampler.n - 2)
        return step_bounds.lasting_floor(self.sampler, loop, floor, self.slack)

    def inner_set(self, loop: HeldLoop | None, floor: float) -> tuple[float, Stepping]:
        if loop is None:
            return 0.0, Stepping(self.sampler.loop.integration)
        inner = step_bounds.inner_level(self.sampler, loop, floor, self.slack)
        return inner, Stepping(loop.integration, inner_level=inner)

    def local_level(self, top: float) -> float:
        """The set may reach the faces of the ranges, and the local ball must not."""
        return min(top, self.sampler.safe_level())

    def _start(self, sampler: LevelSampler, loop: HeldLoop, guard: float) -> tuple[float, Array | None]:
        """The level from which the loop gets through the wait for its first update, and the tube of that."""
        start = replace(loop, tube=step_bounds.searched_flow(sampler, loop, guard, self.slack).tube)
        return step_bounds.start_level(sampler, start, guard, self.slack), start.tube


class DiscreteProposer(StepProposer):
    def stage(self, top: float, above: HeldLoop | None) -> tuple[Stage, HeldLoop]:
        if above is not None:
            raise NoProposal("a step is exact at every level, so one band does")
        return Stage(0.0), self.sampler.loop

    def _start(self, sampler: LevelSampler, loop: HeldLoop, guard: float) -> tuple[float, None]:
        return step_bounds.start_level(sampler, loop, guard, self.slack), None


class EnergyProposer(Proposer[EnergySampler, LoopGains]):
    def stage(self, top: float, above: LoopGains | None) -> tuple[Stage, LoopGains]:
        if above is not None:
            raise NoProposal("the gains are the same at every level, so one band does")
        return Stage(0.0), self.sampler.gains

    def with_start(self, witness: Witness, loops: list[LoopGains]) -> Witness:
        return self.sampler.with_start(witness, self.slack)

    def lasting_floor(self, loop: LoopGains, floor: float) -> float:
        return self.sampler.lasting_floor(floor, self.slack)


def proposer_for(design: Design) -> Proposer[Any, Any]:
    """Step by step where that suits the loop, and the design has a function for it."""
    holds, random = step_timing(design.problem, design.model), np.random.default_rng(0)
    if design.storage is not None:
        return EnergyProposer(EnergySampler(design, random))
    if holds is not None and design.pending_size == holds.depth * len(design.model.inputs):
        if design.model.step:
            return DiscreteProposer(DiscreteSampler(design, random))
        return StepProposer(StepSampler(design, random))
    return RateProposer(LevelSampler(design, random))
