"""Second-order Taylor models: the enclosure of every node of a graph over a batch of boxes.

A box is centre + half · δ with |δ_i| ≤ 1. A model is a run of rows in `memory`:

    constant | δ_i for each i | for each j: δ_i δ_j for i < j, then 2δ_j² − 1 | ERROR, LINEAR, CURVED, SIZE

Every basis function lies in [−1, 1]. The true value is within ERROR of the polynomial. LINEAR and CURVED
sum the sizes of the first- and second-order coefficients, and SIZE sums everything, so it bounds the value.
Each step has rows of its own, which start as zeros. Those of sides on which it does not depend stay so.

Arithmetic rounds to nearest. Each rule then widens ERROR by `slack` times a bound on all that it added up,
and `slack` exceeds the roundings of any one rule many times over, so the enclosure is rounded outward.
The same term carries a NaN or an overflow anywhere in an operand into the result's ERROR.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ddneural.algebra import Array
from ddneural.proof.native.elementary import fit
from ddneural.proof.native.simd import Lanes, fma, inlined, item, kernel, load, magnitude, splat, store, where

ERROR, LINEAR, CURVED, SIZE, SUMMARY_ROWS = range(5)
VARIABLE, SUM, PRODUCT = -1, -2, -3  # a kind from 0 up is an index into functions.NAMES
KIND, TARGET, FIRST, END, SIDES, BENT_SIDES = range(6)
# What a step leaves in `notes` for the passes that go back through the program.
OWN, SLOPE, BEND, TWIST, SCALE, MISFIT, FINER, REACH, NOTE_ROWS = range(9)
# Covers underflow, and keeps every radius far enough from zero to divide by.
TINY = 2.0**-200


class Program(NamedTuple):
    """A graph as flat arrays. Step k reads operands `FIRST` to `END`, by falling `BENT_SIDES`.

    A step depends on the first `SIDES` sides, and its second-order terms on the first `BENT_SIDES`.
    `offsets[k]` is a sum's constant as (value, error). The outputs are the first rows of their models.
    """

    dimension: int
    width: int
    slack: float
    rows: int
    steps: NDArray[np.int64]
    offsets: Array
    operand_rows: NDArray[np.int64]
    operand_steps: NDArray[np.int64]
    weights: Array
    output_rows: NDArray[np.int64]
    output_steps: NDArray[np.int64]


@inlined
def pairs(sides: int) -> int:
    """The number of second-order terms in so many sides, and so the place of the next side's first."""
    return sides * (sides + 1) >> 1


@kernel
def close(program: Program, memory: Array, target: int, sides: int, bent_sides: int, error: Lanes) -> None:
    """Fill in the summary rows of a model whose coefficients are in place."""
    width, slack = program.width, program.slack
    linear, curved = splat(0.0), splat(0.0)
    for row in range(1, 1 + sides):
        linear = linear + magnitude(load(memory, target + row))
    for row in range(pairs(bent_sides)):
        curved = curved + magnitude(load(memory, target + 1 + program.dimension + row))
    polynomial = magnitude(load(memory, target)) + linear + curved
    # This also pays for the rounding of `error` itself and of the sums above.
    error = error + slack * (polynomial + error) + TINY
    store(memory, target + width + ERROR, error)
    store(memory, target + width + LINEAR, linear)
    store(memory, target + width + CURVED, curved)
    store(memory, target + width + SIZE, polynomial + error)


@inlined
def _sum(program: Program, memory: Array, notes: Array, step: int) -> Lanes:
    steps, rows, weights, width = program.steps, program.operand_rows, program.weights, program.width
    target, first, end = steps[step, TARGET], steps[step, FIRST], steps[step, END]
    bends, row, last = 1 + program.dimension, 0, end
    while row <= steps[step, SIDES]:
        _add_up(program, memory, target, row, first, end)
        row += 4
    row = max(row, bends)
    while row < bends + pairs(steps[step, BENT_SIDES]):
        while bends + pairs(steps[program.operand_steps[last - 1], BENT_SIDES]) <= row:
            last -= 1
        _add_up(program, memory, target, row, first, last)
        row += 4
    store(memory, target, load(memory, target) + program.offsets[step, 0])
    inherited, size = splat(0.0), splat(abs(program.offsets[step, 0]))
    for k in range(first, end):
        weight, summary = abs(item(weights, k)), item(rows, k) + width
        inherited = fma(weight, load(memory, summary + ERROR), inherited)
        size = fma(weight, load(memory, summary + SIZE), size)
    own = program.offsets[step, 1] + program.slack * size
    store(notes, step * NOTE_ROWS + OWN, own)
    return inherited + own


@inlined
def _add_up(program: Program, memory: Array, target: int, row: int, first: int, end: int) -> None:
    """Four rows at a time keep the vector unit busy. A spare one gets its true value, or is a summary."""
    a = b = c = d = splat(0.0)
    for k in range(first, end):
        weight, source = item(program.weights, k), item(program.operand_rows, k) + row
        a, b = fma(weight, load(memory, source), a), fma(weight, load(memory, source + 1), b)
        c, d = fma(weight, load(memory, source + 2), c), fma(weight, load(memory, source + 3), d)
    store(memory, target + row, a)
    store(memory, target + row + 1, b)
    store(memory, target + row + 2, c)
    store(memory, target + row + 3, d)


@kernel
def _product(program: Program, memory: Array, target: int, a: int, b: int, sides: int) -> Lanes:
    a0, b0, width = load(memory, a), load(memory, b), program.width
    constant, row = a0 * b0, 1 + program.dimension
    for j in range(1, 1 + sides):
        aj, bj = load(memory, a + j), load(memory, b + j)
        store(memory, target + j, fma(a0, bj, b0 * aj))
        for i in range(1, j + 1):
            if i == j:  # δ² = (1 + (2δ² − 1)) / 2
                cross = 0.5 * aj * bj
                constant = constant + cross
            else:
                cross = fma(aj, load(memory, b + i), bj * load(memory, a + i))
            store(memory, target + row, fma(a0, load(memory, b + row), fma(b0, load(memory, a + row), cross)))
            row += 1
    store(memory, target, constant)
    a_linear, b_linear = load(memory, a + width + LINEAR), load(memory, b + width + LINEAR)
    a_curved, b_curved = load(memory, a + width + CURVED), load(memory, b + width + CURVED)
    a_size, b_size = load(memory, a + width + SIZE), load(memory, b + width + SIZE)
    dropped = a_linear * b_curved + a_curved * (b_linear + b_curved)  # the terms of third and fourth order
    inherited = load(memory, a + width + ERROR) * b_size + load(memory, b + width + ERROR) * a_size
    return dropped + inherited + program.slack * a_size * b_size


@kernel
def _function(program: Program, memory: Array, notes: Array, step: int, a: int) -> Lanes:
    steps, width, note = program.steps, program.width, step * NOTE_ROWS
    linear, a_error = load(memory, a + width + LINEAR), load(memory, a + width + ERROR)
    rest = load(memory, a + width + CURVED) + a_error
    radius = (linear + rest) * (1.0 + program.slack)
    c0, c1, c2, misfit, middle, half, c3, finer = fit(steps[step, KIND], load(memory, a), radius)
    # With s = (linear part + rest) / radius, all of s² but the linear part's square is dropped.
    scale, own = 1.0 / radius, program.slack * (magnitude(c1) + magnitude(c2))
    dropped = misfit + magnitude(c2) * (rest * scale) * ((linear + linear + rest) * scale)
    error = dropped + magnitude(c1) * (a_error * scale) + own
    # Over a wide range a constant is the tighter enclosure.
    keep = error < half
    constant, c1, c2 = where(keep, c0, middle), where(keep, c1 * scale, 0.0), where(keep, c2, 0.0)
    target, row = steps[step, TARGET], 1 + program.dimension
    for j in range(1, 1 + steps[step, SIDES]):
        aj = load(memory, a + j)
        store(memory, target + j, c1 * aj)
        bend = c2 * (aj * scale) * scale
        for i in range(1, j):
            store(memory, target + row, fma(c1, load(memory, a + row), (bend + bend) * load(memory, a + i)))
            row += 1
        square = 0.5 * bend * aj
        constant = constant + square
        store(memory, target + row, fma(c1, load(memory, a + row), square))
        row += 1
    store(memory, target, constant)
    store(notes, note + OWN, where(keep, own, 0.0))
    store(notes, note + SLOPE, c1)
    store(notes, note + BEND, c2)
    store(notes, note + TWIST, where(keep, c3, 0.0))
    store(notes, note + SCALE, scale)
    store(notes, note + MISFIT, where(keep, misfit, half))
    store(notes, note + FINER, where(keep, finer, half))
    # A bounded function must not hide a pole or an overflow in its argument.
    return where(keep, error, half) + 0.0 * load(memory, a + width + SIZE)


@kernel
def execute(program: Program, memory: Array, notes: Array, boxes: Array) -> None:
    """Enclose every step over `boxes`: the rows of lows, then the rows of highs."""
    steps, rows = program.steps, program.operand_rows
    for step in range(len(steps)):
        kind, target, first, sides = (
            steps[step, KIND],
            steps[step, TARGET],
            steps[step, FIRST],
            steps[step, SIDES],
        )
        if kind == SUM:
            error = _sum(program, memory, notes, step)
        elif kind == PRODUCT:
            error = _product(program, memory, target, rows[first], rows[first + 1], sides)
        elif kind == VARIABLE:  # the last side that it depends on is its own
            low, high = load(boxes, sides - 1), load(boxes, program.dimension + sides - 1)
            store(memory, target, 0.5 * (low + high))
            store(memory, target + sides, 0.5 * (high - low))
            error = splat(0.0)
        else:
            error = _function(program, memory, notes, step, rows[first])
        close(program, memory, target, sides, steps[step, BENT_SIDES], error)
