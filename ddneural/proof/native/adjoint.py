"""A smaller error for the Lagrangian, from a pass back through the program in which errors can cancel.

Let e be a step's true value less its polynomial. Each rule gives e = Σ κ · (an operand's e) + what it
dropped, with factors κ that are nearly affine in δ. The pass keeps

    the Lagrangian's e = Σ adjoint · (the e of a step not yet passed) + terms already counted,

and replaces the last such e by its rule. The forward pass adds up the sizes of all paths from a step to the
result; an adjoint adds up their signed values. It is affine in δ: a `weight`, and slopes of size `tilt`.

Most of what is dropped is of third order. Times the weights, those terms are summed as one polynomial, so
that they cancel too. `cubic` holds its slopes at 0, then its third derivatives for each k, j ≤ k and i ≤ j.
"""

from ddneural.algebra import Array
from ddneural.proof.native.simd import (
    Lanes,
    fma,
    inlined,
    item,
    kernel,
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
    ERROR,
    FINER,
    FIRST,
    KIND,
    LINEAR,
    MISFIT,
    NOTE_ROWS,
    OWN,
    PRODUCT,
    REACH,
    SCALE,
    SIDES,
    SIZE,
    SLOPE,
    SUM,
    TARGET,
    TINY,
    TWIST,
    Program,
    close,
    pairs,
)

Dropped = tuple[Lanes, Lanes, Lanes]
"""What a rule adds to the count; the size of its third-order terms; and the part of them not in `cubic`."""


@inlined
def _add(rows: Array, row: int, value: Lanes) -> None:
    store(rows, row, load(rows, row) + value)


@inlined
def _hessian(dimension: int, work: Array, factor: Lanes, memory: Array, model: int, sides: int) -> Lanes:
    """Write `factor` times the model's second-order terms as level + δᵀ work δ / 2, and return the level."""
    level, row = splat(0.0), 0
    for j in range(sides):
        for _ in range(j):
            store(work, row, factor * load(memory, model + 1 + dimension + row))
            row += 1
        term = factor * load(memory, model + 1 + dimension + row)
        store(work, row, 4.0 * term)
        level, row = level - term, row + 1
    return level


@inlined
def _gather(
    dimension: int, cubic: Array, work: Array, level: Lanes, memory: Array, model: int, sides: int
) -> None:
    """Add to `cubic` the model's linear part times level + δᵀ work δ / 2."""
    row = dimension
    for k in range(sides):
        along_k = load(memory, model + 1 + k)
        store(cubic, k, fma(level, along_k, load(cubic, k)))
        for j in range(k + 1):
            along_j, across = load(memory, model + 1 + j), load(work, pairs(k) + j)
            for i in range(j + 1):
                term = fma(across, load(memory, model + 1 + i), load(cubic, row))
                term = fma(along_j, load(work, pairs(k) + i), term)
                store(cubic, row, fma(along_k, load(work, pairs(j) + i), term))
                row += 1


@kernel
def _fold(dimension: int, cubic: Array, scores: Array) -> Lanes:
    """Move to the slopes all that they can take of the cubic. Returns a bound on the rest."""
    total, row = splat(0.0), dimension
    for k in range(dimension):
        store(scores, k, splat(0.0))
        for j in range(k + 1):
            for i in range(j + 1):
                term, row = load(cubic, row), row + 1
                if i == k:  # δ³ / 6 = δ / 8 + (4δ³ − 3δ) / 24
                    _add(cubic, i, 0.125 * term)
                    term = term * (1 / 24)
                elif j in (i, k):  # δ² δ' / 2 = δ' / 4 + (2δ² − 1) δ' / 4
                    term = 0.25 * term
                    _add(cubic, i + k - j, term)
                total = total + magnitude(term)
                for side in (i, j, k):
                    _add(scores, side, magnitude(term) * (1 / 3))
    return total


@inlined
def _pass_on(
    dimension: int,
    adjoints: Array,
    step: int,
    source: int,
    slope: Lanes,
    bend: Lanes,
    memory: Array,
    model: int,
) -> None:
    """Add to the source's adjoint the affine part of the step's times slope + bend · the model's slopes."""
    ours, theirs = step * (1 + dimension), source * (1 + dimension)
    bend = bend * load(adjoints, ours)
    _add(adjoints, theirs, slope * load(adjoints, ours))
    for i in range(1, 1 + dimension):
        _add(adjoints, theirs + i, fma(slope, load(adjoints, ours + i), bend * load(memory, model + i)))


@inlined
def _through_sum(program: Program, adjoints: Array, step: int) -> None:
    rows, first, end = 1 + program.dimension, program.steps[step, FIRST], program.steps[step, END]
    for i in range(rows):
        adjoint = load(adjoints, step * rows + i)
        for k in range(first, end):
            theirs = item(program.operand_steps, k) * rows + i
            store(adjoints, theirs, fma(item(program.weights, k), adjoint, load(adjoints, theirs)))


@inlined
def _through_product(
    program: Program, memory: Array, adjoints: Array, cubic: Array, work: Array, step: int, tilt: Lanes
) -> Dropped:
    """e is the sum, over both orders of the factors a and b, of

    e_a (b's polynomial + e_b / 2) + a's second-order terms · (b's linear terms + its second-order terms / 2).
    """
    dimension, width, steps = program.dimension, program.width, program.steps
    first, sides, weight = steps[step, FIRST], steps[step, SIDES], load(adjoints, step * (1 + dimension))
    counted, third = splat(0.0), splat(0.0)
    for k in range(2):
        source, a, b = (
            program.operand_steps[first + k],
            program.operand_rows[first + k],
            program.operand_rows[first + 1 - k],
        )
        _pass_on(dimension, adjoints, step, source, load(memory, b), splat(1.0), memory, b)
        if steps[source, BENT_SIDES] > 0 and steps[program.operand_steps[first + 1 - k], SIDES] > 0:
            _gather(
                dimension, cubic, work, _hessian(dimension, work, weight, memory, a, sides), memory, b, sides
            )
        a_error, b_error = load(memory, a + width + ERROR), load(memory, b + width + ERROR)
        a_curved, b_curved = load(memory, a + width + CURVED), load(memory, b + width + CURVED)
        b_linear = load(memory, b + width + LINEAR)
        rounding = program.slack * load(memory, a + width + SIZE) * load(memory, b + width + SIZE)
        small = a_error * (b_curved + 0.5 * b_error) + 0.5 * (a_curved * b_curved + rounding)
        counted = counted + (magnitude(weight) + tilt) * small + tilt * b_linear * a_error
        third = third + a_curved * b_linear
    return counted, third, splat(0.0)


@inlined
def _through_function(
    program: Program,
    memory: Array,
    notes: Array,
    adjoints: Array,
    cubic: Array,
    work: Array,
    step: int,
    tilt: Lanes,
) -> Dropped:
    """With σ, τ and ε the argument's linear terms, second-order terms and e, in units of its radius,

    e = (c1 + 2 c2 σ) ε + 2 c2 σ τ + c2 (τ + ε)² + the parabola's misfit.
    """
    dimension, width, note = program.dimension, program.width, step * NOTE_ROWS
    first, sides = program.steps[step, FIRST], program.steps[step, SIDES]
    source, a = program.operand_steps[first], program.operand_rows[first]
    scale, c2, c3 = load(notes, note + SCALE), load(notes, note + BEND), load(notes, note + TWIST)
    linear, curved = load(memory, a + width + LINEAR) * scale, load(memory, a + width + CURVED) * scale
    error, misfit = load(memory, a + width + ERROR) * scale, load(notes, note + MISFIT)
    weight, bend, rest = load(adjoints, step * (1 + dimension)), 2.0 * c2 * scale * scale, curved + error
    _pass_on(dimension, adjoints, step, source, load(notes, note + SLOPE), bend, memory, a)
    # The misfit is within `finer` of c3 (σ³ − 3σ/4), as the slope of s³ − 3s/4 is at most 9/4.
    finer = load(notes, note + FINER) + 2.25 * magnitude(c3) * rest
    twist = weight * where(finer < misfit, c3, 0.0) * scale
    level = _hessian(dimension, work, weight * bend, memory, a, sides) - 0.75 * twist
    for j in range(sides):
        along_j = 2.0 * twist * (load(memory, a + 1 + j) * scale) * scale
        for i in range(j + 1):
            _add(work, pairs(j) + i, along_j * load(memory, a + 1 + i))
    _gather(dimension, cubic, work, level, memory, a, sides)
    small = magnitude(c2) * rest * rest + load(notes, note + OWN)
    counted = (magnitude(weight) + tilt) * small + tilt * 2.0 * magnitude(c2) * linear * error
    return counted, misfit + 2.0 * magnitude(c2) * linear * curved, smaller(finer, misfit)


@kernel
def tighten(
    program: Program,
    memory: Array,
    notes: Array,
    adjoints: Array,
    cubic: Array,
    work: Array,
    scores: Array,
    own: Lanes,
) -> None:
    """Improve the model at row 0, given the `adjoints` and the error of its `own` from `build_lagrangian`.

    Leaves the adjoints zero. For the choice of a cut, `scores` gets each side's part of the cubic, and then
    the share of the error that is outside it.
    """
    dimension, width, steps = program.dimension, program.width, program.steps
    for row in range(len(cubic)):
        store(cubic, row, splat(0.0))
    counted, apart, beside = own, splat(0.0), splat(0.0)
    gross, largest = load(memory, width + ERROR), splat(0.0)
    for step in range(len(steps) - 1, -1, -1):
        ours, note, summary = step * (1 + dimension), step * NOTE_ROWS, steps[step, TARGET] + width
        weight, tilt = magnitude(load(adjoints, ours)), splat(0.0)
        for i in range(1, 1 + dimension):
            tilt = tilt + magnitude(load(adjoints, ours + i))
        reach, size = weight + tilt, load(memory, summary + SIZE)
        store(notes, note + REACH, reach)
        gross, largest = fma(reach, load(memory, summary + ERROR), gross), largest + reach + size
        counted = fma(reach, program.slack * size, counted)
        if steps[step, BENT_SIDES] == 0:
            counted = fma(reach, load(memory, summary + ERROR), counted)
        elif steps[step, KIND] == SUM:
            counted = fma(reach, load(notes, note + OWN), counted)
            _through_sum(program, adjoints, step)
        else:
            if steps[step, KIND] == PRODUCT:
                small, third, finer = _through_product(program, memory, adjoints, cubic, work, step, tilt)
            else:
                small, third, finer = _through_function(
                    program, memory, notes, adjoints, cubic, work, step, tilt
                )
            counted = counted + fma(tilt, third, small)
            apart, beside = fma(weight, third, apart), fma(weight, finer, beside)
        for i in range(1 + dimension):
            store(adjoints, ours + i, splat(0.0))
    # A sum above takes a few terms from each step or operand, and their sizes add up to under 16 · `gross`.
    counted = counted + program.slack * (len(steps) + len(program.weights)) * gross
    together = beside + _fold(dimension, cubic, scores)
    gathered = together < apart
    error, before = counted + where(gathered, together, apart), load(memory, width + ERROR)
    # An underflow meets at most four more factors. If none exceeds 1 / TINY, the TINY of `close` covers it.
    better = where(largest < 1.0 / TINY, error, before) < before
    for i in range(dimension):
        _add(memory, 1 + i, where(better, where(gathered, load(cubic, i), 0.0), 0.0))
        store(scores, i, where(gathered, load(scores, i), 0.0))
    store(scores, dimension, where(gathered, (counted + beside) / (counted + apart), 1.0))
    close(program, memory, 0, dimension, dimension, where(better, error, before))
