"""How many boxes a claim will take, estimated in a second from a thinned search."""

import math
from collections.abc import Callable

import numpy as np

from ddneural.algebra import Array
from ddneural.proof import conditions
from ddneural.proof.certificate import Stage
from ddneural.proof.chain import state_at
from ddneural.proof.energy import energy_conditions
from ddneural.proof.energy.gains import LoopGains
from ddneural.proof.inequalities.claim import Claim
from ddneural.proof.native import kernels
from ddneural.proof.native.branch_and_bound import yardsticks
from ddneural.proof.native.program import compile_program
from ddneural.proof.native.simd import LANES
from ddneural.proof.sampling import lyapunov_at
from ddneural.proof.step_conditions import step_decrease, tube_claims
from ddneural.synthesis.level_search.levels import Loop
from ddneural.system.design import Design
from ddneural.system.held_loop import HeldLoop

_FEW_BOXES = 2e5


class Refuted(Exception):
    """The thinned search came upon a `state` at which the claim is false or cannot be decided."""

    def __init__(self, state: Array) -> None:
        super().__init__("the decrease condition fails")
        self.state = state


def decrease_boxes(
    design: Design, frame: Array, top: float, stage: Stage, decay_rate: float, loop: Loop
) -> float:
    """For the decrease condition on one band of levels. `loop` says what the controller sees.

    A sampled loop has many variables, and so its boxes count as several.
    """
    if isinstance(loop, HeldLoop):
        claim = step_decrease(design, frame, loop, top, stage.floor, decay_rate)
    elif isinstance(loop, LoopGains):
        claim = energy_conditions.decrease(design, loop, frame, top, stage.floor, decay_rate)
    else:
        claim = conditions.decrease(design, frame, top, stage, decay_rate, exact=not loop.unknowns)
    centre = design.model.state_equilibrium
    boxes = estimate_boxes(
        claim, lambda points: lyapunov_at(design, centre + points[:, : len(frame)] @ frame.T)
    )
    return boxes * (max(1.0, (len(claim.box) - claim.slight) / 6) ** 2 if design.problem.deployment else 1.0)


def tying_pays(design: Design, frame: Array, loop: HeldLoop, top: float) -> bool:
    """Which way to state a band's tube. Either can take a thousand times the boxes of the other."""

    def boxes(tied: bool, enough: float) -> float:
        total = 0.0
        for claim in {c.name: c for c in tube_claims(design, frame, loop, top, tied)}.values():
            try:
                total += estimate_boxes(claim, lambda points: np.ones(len(points)), 64)
            except Refuted:
                return math.inf
            if total > enough:
                break
        return total

    tied = boxes(True, math.inf)
    return bool(tied < _FEW_BOXES or tied <= boxes(False, tied))


def estimate_boxes(claim: Claim, height: Callable[[Array], Array], population: int = 384) -> float:
    """Descend the tree with a random sample of each level, in which a box stands for as many as its weight.

    Each octave of `height` keeps its own sample. The low ones descend from a few coarse boxes, which one
    shared sample would lose, and yet they can take most of the work.
    """
    box = claim.box[: len(claim.box) - claim.slight]
    program = compile_program([*claim.given, claim.goal], len(box))
    scratch, rng = kernels.Scratch.for_program(program), np.random.default_rng(0)
    stack, spans = np.empty((3 * LANES, *box.shape)), yardsticks(claim)
    level, weights, total = box[None], np.ones(1), 0.0
    while len(level):
        total += weights.sum()
        children, inherited = [], []
        for first in range(0, len(level), LANES):
            batch = level[first : first + LANES]
            stack[: len(batch)] = batch
            status, top, _ = kernels.explore(program, scratch, stack, len(batch), spans, 1)
            if status != kernels.RUNNING:
                raise Refuted(state_at(claim, np.append(stack[top - 1].mean(axis=1), np.zeros(claim.slight))))
            children.append(stack[:top].copy())
            centres = stack[:top, None].mean(axis=-1)
            parents = ((batch[..., 0] <= centres) & (centres <= batch[..., 1])).all(axis=-1).argmax(axis=1)
            inherited.append(weights[first + parents])
        level, weights = np.concatenate(children), np.concatenate(inherited)
        heights = np.abs(height(level.mean(axis=-1))) + 1e-300
        octaves = np.unique(np.floor(np.log2(heights)), return_inverse=True)[1]
        chances = np.minimum(1.0, population * weights / np.bincount(octaves, weights)[octaves])
        kept = rng.random(len(level)) < chances
        level, weights = level[kept], (weights / chances)[kept]
    return total
