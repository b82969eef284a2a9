"""Which side of a box to cut. A poor choice costs time; it cannot make a proof wrong."""

from ddneural.algebra import Array
from ddneural.proof.native.bounds import radius
from ddneural.proof.native.simd import anywhere, fma, kernel, load, magnitude, splat, store, where
from ddneural.proof.native.taylor import CURVED, END, FIRST, KIND, NOTES, SUM, VARIABLE, Program


@kernel
def _aim(program: Program, memory: Array, shares: Array) -> None:
    """Put in the scratch model what is nearest to settling the box: the Lagrangian or a failing `given`."""
    nearest = (0.0 - load(memory, 0)) / radius(program, memory, 0)
    nearest = where(nearest > 0.0, nearest, 0.0)
    store(shares, program.output_steps[-1], splat(1.0))
    for k in range(len(program.output_rows) - 1):
        given = program.output_rows[k]
        nearness = load(memory, given) / radius(program, memory, given)
        # Where a `given` fails on most of the box, the goal would only be followed into useless needles.
        nearness = where(nearness > 0.55, nearness + nearness, nearness)
        nearer = nearness > nearest
        if anywhere(nearer):
            nearest = where(nearer, nearness, nearest)
            for row in range(1, program.width):
                store(memory, row, where(nearer, load(memory, given + row), load(memory, row)))
            for step in program.output_steps:
                store(
                    shares, step, where(nearer, 1.0 * (step == program.output_steps[k]), load(shares, step))
                )


@kernel
def _favour_affine_goal(program: Program, memory: Array, scores: Array) -> None:
    """An affine `given` can cancel an affine goal's slope along a side, and leave no error that names it.

    That side would never be cut, and the search would follow the plane on which the Lagrangian is zero.
    """
    goal = program.output_rows[-1]
    curvature = load(memory, goal + program.width + CURVED)
    for i in range(program.dimension):
        slope = where(curvature > 0.0, 0.0, magnitude(load(memory, goal + 1 + i)))
        store(scores, i, fma(0.005, slope, load(scores, i)))


@kernel
def score_sides(program: Program, memory: Array, notes: Array, shares: Array, scores: Array) -> None:
    """How much of the overestimate that keeps the box open each side causes.

    The overestimate is traced back through the program: `shares` holds how strongly each step's error
    reaches the result, and the notes say which sides made the error that the step added.
    """
    dimension, steps, sources = program.dimension, program.steps, program.operand_steps
    _aim(program, memory, shares)
    for i in range(dimension):
        store(scores, i, 0.02 * magnitude(load(memory, 1 + i)))
    _favour_affine_goal(program, memory, scores)
    row = 1 + dimension
    for i in range(dimension):
        for j in range(i, dimension):
            curvature = 0.25 * magnitude(load(memory, row))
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
