"""How many boxes a claim will take, estimated in a second from a thinned search."""

import numpy as np

from ddneural.prover import kernels
from ddneural.prover.claim import Claim
from ddneural.prover.lanes import LANES
from ddneural.prover.program import compile_program


def estimate_boxes(claim: Claim, population: int = 1024) -> float:
    """Descend the tree with a random sample of each level, and multiply the branching factors."""
    box = claim.box[: len(claim.box) - claim.slight]
    program = compile_program([*claim.given, claim.goal], len(box))
    scratch, rng = kernels.Scratch.for_program(program), np.random.default_rng(0)
    stack, spans = np.empty((3 * LANES, *box.shape)), box[:, 1] - box[:, 0]
    level, weight, total = box[None], 1.0, 0.0
    while len(level):
        total += weight * len(level)
        children = []
        for first in range(0, len(level), LANES):
            batch = level[first : first + LANES]
            stack[: len(batch)] = batch
            status, top, _ = kernels.explore(program, scratch, stack, len(batch), spans, 1)
            if status != kernels.RUNNING:
                return total  # the real search will fail too, and say where
            children.append(stack[:top].copy())
        level = np.concatenate(children)
        if len(level) > population:
            weight *= len(level) / population
            level = level[np.sort(rng.choice(len(level), population, replace=False))]
    return total
