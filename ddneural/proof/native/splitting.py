"""Which side of a box to cut. A poor choice costs time; it cannot make a proof wrong."""

from ddneural.algebra import Array
from ddneural.proof.native.bounds import radius
from ddneural.proof.native.simd import (
    Lanes,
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
from ddneural.proof.native.taylor import (
    BEND,
    BENT_SIDES,
    CURVED,
    END,
    FIRST,
    KIND,
    MISFIT,
    NOTE_ROWS,
    PRODUCT,
    REACH,
    SCALE,
    SIDES,
    SIZE,
    SLOPE,
    SUM,
    Program,
)


@kernel
def _blend(program: Program, memory: Array, shares: Array, work: Array) -> Lanes:
    """Add up in `work` the sizes of the coefficients of all that could settle the box.

    That is the Lagrangian, whose weight is returned, and each `given`, whose weight goes to `shares`. Each
    counts in units of its own range, and the more the nearer it is to settling the box. Following only the
    nearest would starve the sides that the others need: one that changes sign in the box stays near for ever.
    """
    spread = radius(program, memory, 0)
    main = larger((larger(smaller(0.3 - load(memory, 0) / spread, 1.3), 0.0) + 0.01) / spread, 0.0)
    for row in range(1, program.width):
        store(work, row, where(main > 0.0, main * magnitude(load(memory, row)), 0.0))
    for k in range(len(program.output_rows) - 1):
        given, step = program.output_rows[k], program.output_steps[k]
        spread = radius(program, memory, given)
        nearness = smaller(1.0, load(memory, given) / spread)  # below −1, it holds on the whole box
        weight = where(nearness > -1.0, 1.5 * (larger(nearness + 0.1, 0.0) + 0.05) / spread, 0.0)
        if anywhere(weight > 0.0):
            for row in range(1, program.width):
                part = where(weight > 0.0, weight * magnitude(load(memory, given + row)), 0.0)
                store(work, row, load(work, row) + part)
            store(shares, step, load(shares, step) + weight)
    return main


@kernel
def score_sides(
    program: Program, memory: Array, notes: Array, shares: Array, work: Array, scores: Array
) -> None:
    """How much of the overestimate that keeps the box open each side causes. `tighten` has begun `scores`.

    The overestimate is traced back through the program. A step's error reaches the Lagrangian as its note
    says, and the `given`s as `shares` says. It is put down to the sides along which its operands vary.
    """
    dimension, width, steps = program.dimension, program.width, program.steps
    main, row = _blend(program, memory, shares, work), 1 + dimension
    for j in range(dimension):
        store(scores, j, main * load(scores, j) + 0.01 * load(work, 1 + j))
        for i in range(j + 1):
            store(scores, i, fma(0.125, load(work, row), load(scores, i)))
            store(scores, j, fma(0.125, load(work, row), load(scores, j)))
            row += 1
    main = main * (load(scores, dimension) + 0.05)
    for step in range(len(steps) - 1, -1, -1):
        share, first, last, note = (
            load(shares, step),
            steps[step, FIRST],
            steps[step, END] - 1,
            step * NOTE_ROWS,
        )
        store(shares, step, splat(0.0))
        if steps[step, BENT_SIDES] == 0 or (steps[step, KIND] == SUM and not anywhere(share > 0.0)):
            continue
        for k in range(first, last + 1):
            source, operand = program.operand_steps[k], program.operand_rows[k]
            if steps[step, KIND] == SUM:
                store(shares, source, fma(abs(program.weights[k]), share, load(shares, source)))
                continue
            if steps[step, KIND] == PRODUCT:
                other = program.operand_rows[first + last - k]
                slope, dropped = load(memory, other + width + SIZE), load(memory, other + width + CURVED)
            else:
                scale, slope = load(notes, note + SCALE), magnitude(load(notes, note + SLOPE))
                bent = magnitude(load(notes, note + BEND)) * load(memory, operand + width + CURVED)
                dropped = (load(notes, note + MISFIT) + 2.0 * bent * scale) * scale
            blame = fma(main, load(notes, note + REACH), share) * dropped
            # A step that is enclosed by a constant has no slope, yet its operand's error may be the cause.
            passed = where(slope > 0.0, slope * share, blame)
            store(shares, source, load(shares, source) + passed)
            for i in range(steps[source, SIDES]):
                store(scores, i, fma(blame, magnitude(load(memory, operand + 1 + i)), load(scores, i)))
