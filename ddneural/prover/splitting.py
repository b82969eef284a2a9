"""Which side of a box to cut. A poor choice costs time; it cannot make a proof wrong."""

from ddneural.algebra import Array
from ddneural.prover.lanes import fma, kernel, load, magnitude, splat, store
from ddneural.prover.taylor import END, FIRST, KIND, NOTES, SUM, VARIABLE, Program


@kernel
def score_sides(program: Program, memory: Array, notes: Array, shares: Array, scores: Array) -> None:
    """How much of the Lagrangian's overestimate each side causes.

    The overestimate is traced back through the program: `shares` holds how strongly each step's error
    reaches the result, and the notes say which sides made the error that the step added.
    """
    dimension, steps, sources = program.dimension, program.steps, program.operand_steps
    for i in range(dimension):
        store(scores, i, 0.02 * magnitude(load(memory, 1 + i)))
    row = 1 + dimension
    for i in range(dimension):
        for j in range(i, dimension):
            curvature = 0.25 * magnitude(load(memory, row))
            store(scores, i, load(scores, i) + curvature)
            store(scores, j, load(scores, j) + curvature)
            row += 1
    store(shares, program.output_steps[-1], splat(1.0))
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
