"""What the Taylor models of a claim say about a batch of boxes.

The program's outputs are the claim's `given` nodes h_k and, last, its goal g. Where every h_k ≤ 0,
g ≤ g − Σ λ_k h_k for any λ ≥ 0, so it is enough to show that this Lagrangian is negative.
It is built in the scratch model at row 0.
"""

from ddneural.algebra import Array
from ddneural.proof.native.simd import (
    Lanes,
    anywhere,
    kernel,
    larger,
    load,
    magnitude,
    smaller,
    splat,
    store,
    where,
)
from ddneural.proof.native.taylor import CURVED, ERROR, LINEAR, SIZE, Program, close, pairs


@kernel
def radius(program: Program, memory: Array, model: int) -> Lanes:
    """How far the value can be from the model's constant, with room for adding the two."""
    summary = model + program.width
    spread = load(memory, summary + LINEAR) + load(memory, summary + CURVED) + load(memory, summary + ERROR)
    return spread + program.slack * load(memory, summary + SIZE)


@kernel
def centre_bounds(program: Program, memory: Array, model: int) -> tuple[Lanes, Lanes]:
    """Bounds on the value at δ = 0, where each 2δ² − 1 is −1."""
    value = load(memory, model)
    for sides in range(1, 1 + program.dimension):
        value = value - load(memory, model + program.dimension + pairs(sides))
    error = load(memory, model + program.width + ERROR) + program.slack * load(
        memory, model + program.width + SIZE
    )
    return value - error, value + error


@kernel
def _best_multiplier(program: Program, memory: Array, given: int) -> Lanes:
    """The bound is piecewise linear in λ; try the kinks at which a first-order coefficient cancels."""
    width = program.width
    best, lowest = splat(0.0), load(memory, 0) + radius(program, memory, 0)
    for i in range(1, 1 + program.dimension):
        trial = larger(load(memory, i) / load(memory, given + i), 0.0)
        bound = load(memory, 0) + load(memory, width + ERROR)
        bound = bound + trial * (load(memory, given + width + ERROR) - load(memory, given))
        for row in range(1, width):
            bound = bound + magnitude(load(memory, row) - trial * load(memory, given + row))
        best, lowest = where(bound < lowest, trial, best), smaller(bound, lowest)
    return best


@kernel
def build_lagrangian(program: Program, memory: Array, adjoints: Array) -> Lanes:
    """Adds each output's weight in it to that step's `adjoints`. Returns the error that rounding added."""
    dimension, width, count = program.dimension, program.width, len(program.output_rows) - 1
    store(adjoints, program.output_steps[count] * (1 + dimension), splat(1.0))
    own = splat(0.0)
    for row in range(width + SIZE + 1):
        store(memory, row, load(memory, program.output_rows[count] + row))
    for k in range(count):
        given = program.output_rows[k]
        if not anywhere(load(memory, given) + radius(program, memory, given) > 0.0):
            continue
        multiplier = _best_multiplier(program, memory, given)
        used = multiplier > 0.0
        size = load(memory, width + SIZE) + where(used, multiplier * load(memory, given + width + SIZE), 0.0)
        error = load(memory, width + ERROR) + where(
            used, multiplier * load(memory, given + width + ERROR), 0.0
        )
        for row in range(width):
            store(memory, row, load(memory, row) - where(used, multiplier * load(memory, given + row), 0.0))
        close(program, memory, 0, dimension, dimension, error + program.slack * size)
        own = own + program.slack * size
        seed = program.output_steps[k] * (1 + dimension)
        store(adjoints, seed, load(adjoints, seed) - multiplier)
    return own


@kernel
def clip(program: Program, memory: Array, model: int, sign: float, window: Array) -> Lanes:
    """Narrow `window` (lows, then highs, in δ) to where sign · model may be ≥ 0; return its upper bound.

    The bound is reached at a corner, and falls by |b_i| for each unit that δ_i moves away from there.
    """
    dimension = program.dimension
    upper = sign * load(memory, model) + radius(program, memory, model)
    for i in range(dimension):
        slope = sign * load(memory, model + 1 + i)
        edge = 1.0 - upper / magnitude(slope) - program.slack
        low, high = load(window, i), load(window, dimension + i)
        store(window, i, where(slope > 0.0, larger(edge, low), low))
        store(window, dimension + i, where(slope < 0.0, smaller(0.0 - edge, high), high))
    return upper
