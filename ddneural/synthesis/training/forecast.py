"""What a proof would give and cost, estimated from samples and from a thinned search of boxes."""

import math
from dataclasses import replace

from ddneural.proof.region import Region
from ddneural.synthesis.level_search.box_axes import search_frames
from ddneural.synthesis.level_search.certify import sampler_for
from ddneural.synthesis.level_search.proof_cost import Refuted, decrease_boxes
from ddneural.synthesis.level_search.worst_points import NoProposal
from ddneural.synthesis.training.trainer import Trainer

_SLACKS = (0.01, 0.03, 0.1)
"""After each refutation, the level is lowered further below the highest at which no sample fails."""
_CORE_LEVEL = 1e-4
"""The search ends at this level if the loop has no inner set."""
# A floor that samples have found is raised, more so after a refutation, but stays below the top of its band.
_FLOOR_FACTOR, _FLOOR_SLACK, _HIGHEST_FLOOR = 1.2, 5, 0.9


def forecast(trainer: Trainer, few_enough: float) -> tuple[float, float]:
    """The volume of the trainer's design, and the boxes that its proof would take; zeros if it would fail.

    Once a frame gives `few_enough` boxes, no better one is sought.
    """
    design, levels, condition, decay = trainer.design, trainer.levels, trainer.condition, trainer.decay_rate
    sampler = sampler_for(design)
    loop = condition.loop if condition.sampled else sampler.exact
    # The inner level of a sampled loop is left to the search.
    floor = None if condition.sampled and levels.inner else levels.inner or _CORE_LEVEL
    for slack in _SLACKS:
        try:
            band = sampler.band(sampler.highest_level(), loop, decay, floor)
            top = band.top * (1 - slack)
            found = min((_FLOOR_FACTOR + _FLOOR_SLACK * slack) * band.floor, _HIGHEST_FLOOR * top)
            stage = replace(condition.stage, floor=floor or found)
            boxes = math.inf
            for frame in search_frames(design, top):
                if boxes > few_enough:
                    boxes = min(boxes, decrease_boxes(design, frame, top, stage, decay / 2, loop))
        except Refuted as failure:
            sampler.suspect(failure.state)
            trainer.remember(failure.state)
        except NoProposal:
            break
        else:
            return Region(design, top * (levels.start or 1.0)).volume()[0], boxes
    return 0.0, 0.0
