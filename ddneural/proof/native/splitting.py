"""Which side of a box to cut. A poor choice costs time; it cannot make a proof wrong."""

from ddneural.algebra import Array
from ddneural.proof.native.bounds import radius
from ddneural.proof.native.simd import (
    anywhere,
    fma,
    kernel,
    larger,
    load,
    magnitude,
    smaller,
    splat,
    store,
    where,
)
from ddneural.proof.native.taylor import END, FIRST, KIND, NOTES, SUM, VARIABLE, Program


@kernel
def _blend(program: Program, memory: Array, shares: Array) -> None:
    """Add up, in the scratch model, the sizes of the coefficients of all that could settle the box.

    That is the Lagrangian and each `given`. Each counts in units of its own range, and the more the nearer
    it is to settling the box. Following only the nearest would starve the sides that the others need:
    one that truly changes sign in the box stays near for ever.
    """
    spread = radius(program, memory, 0)
    weight = (larger(smaller(0.3 - load(memory, 0) / spread, 1.3), 0.0) + 0.01) / spread
    weight = larger(weight, 0.0)
    for row in range(1, program.width):
        store(memory, row, where(weight > 0.0, weight * magnitude(load(memory, row)), 0.0))
    for step in program.output_steps:
        store(shares, step, weight * load(shares, step))
    store(shares, program.output_steps[-1], weight)
    for k in range(len(program.output_rows) - 1):
        given, step = program.output_rows[k], program.output_steps[k]
        spread = radius(program, memory, given)
        nearness = smaller(1.0, load(memory, given) / spread)  # below −1, it holds on the whole box
        weight = where(nearness > -1.0, 1.5 * (larger(nearness + 0.1, 0.0) + 0.05) / spread, 0.0)
        if anywhere(weight > 0.0):
            for row in range(1, program.width):
                part = where(weight > 0.0, weight * magnitude(load(memory, given + row)), 0.0)
                store(memory, row, load(memory, row) + part)
            store(shares, step, load(shares, step) + weight)


@kernel
def score_sides(program: Program, memory: Array, notes: Array, shares: Array, scores: Array) -> None:
    """How much of the overestimate that keeps the box open each side causes.

    The overestimate is traced back through the program: `shares` holds how strongly each step's error
    reaches the result, and the notes say which sides made the error that the step added.
    """
    dimension, steps, sources = program.dimension, program.steps, program.operand_steps
    _blend(program, memory, shares)
    for i in range(dimension):
        store(scores, i, 0.01 * load(memory, 1 + i))
    row = 1 + dimension
    for i in range(dimension):
        for j in range(i, dimension):
            curvature = 0.125 * load(memory, row)
            store(scores, i, load(scores, i) + curvature)
            store(scores, j, load(scores, j) + curvature)
            row += 1
    for step in range(len(steps) - 1, -1, -1):
        kind, first, note, share = (
            steps[step, KIND],
            steps[step, FIRST],
            steps[step, NOTES],
            load(shares, step),
        )
        store(shares, step, splat(0.0))
        if kind == SUM:
            for k in range(first, steps[step, END]):
                store(shares, sources[k], fma(abs(program.weights[k]), share, load(shares, sources[k])))
        elif kind != VARIABLE:
            for k in range(first, steps[step, END]):
                store(shares, sources[k], fma(load(notes, note + k - first), share, load(shares, sources[k])))
            for i in range(dimension):
                store(scores, i, fma(load(notes, note + 2 + i), share, load(scores, i)))
