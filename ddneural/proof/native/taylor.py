"""Second-order Taylor models: the enclosure of every node of a graph over a batch of boxes.

A box is centre + half · δ with |δ_i| ≤ 1. A model is a run of rows in `memory`:

    constant | δ_i for each i | for each i: 2δ_i² − 1, then δ_i δ_j for j > i | ERROR, LINEAR, CURVED, SIZE

Every basis function lies in [−1, 1]. The true value is within ERROR of the polynomial. LINEAR and CURVED
sum the sizes of the first- and second-order coefficients, and SIZE sums everything, so it bounds the value.

Arithmetic rounds to nearest. Each rule then widens ERROR by `slack` times a bound on all that it added up,
and `slack` exceeds the roundings of any one rule many times over, so the enclosure is rounded outward.
The same term carries a NaN or an overflow anywhere in an operand into the result's ERROR.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ddneural.algebra import Array
from ddneural.proof.native.elementary import fit
from ddneural.proof.native.simd import Lanes, fma, kernel, load, magnitude, splat, store, where

ERROR, LINEAR, CURVED, SIZE, SUMMARY_ROWS = range(5)
VARIABLE, SUM, PRODUCT = -1, -2, -3  # a kind from 0 up is an index into functions.NAMES
KIND, TARGET, FIRST, CURVED_END, END, NOTES = range(6)
# Covers underflow, and keeps every radius far enough from zero to divide by.
TINY = 2.0**-200


class Program(NamedTuple):
    """A graph as flat arrays. Step k reads operands `FIRST` to `END`, those with curvature first.

    `offsets[k]` is a sum's constant as (value, error). The outputs are the first rows of their models.
    """

    dimension: int
    width: int
    slack: float
    rows: int
    note_rows: int
    steps: NDArray[np.int64]
    offsets: Array
    operand_rows: NDArray[np.int64]
    operand_steps: NDArray[np.int64]
    weights: Array
    output_rows: NDArray[np.int64]
    output_steps: NDArray[np.int64]


@kernel
def close(memory: Array, target: int, dimension: int, width: int, error: Lanes, slack: float) -> None:
    """Fill in the summary rows of a model whose coefficients are in place."""
    linear, curved = splat(0.0), splat(0.0)
    for row in range(1, 1 + dimension):
        linear = linear + magnitude(load(memory, target + row))
    for row in range(1 + dimension, width):
        curved = curved + magnitude(load(memory, target + row))
    polynomial = magnitude(load(memory, target)) + linear + curved
    # This also pays for the rounding of `error` itself and of the sums above.
    error = error + slack * (polynomial + error) + TINY
    store(memory, target + width + ERROR, error)
    store(memory, target + width + LINEAR, linear)
    store(memory, target + width + CURVED, curved)
    store(memory, target + width + SIZE, polynomial + error)


@kernel
def _variable(program: Program, memory: Array, target: int, index: int, low: Lanes, high: Lanes) -> Lanes:
    for row in range(program.width):
        store(memory, target + row, splat(0.0))
    store(memory, target, 0.5 * (low + high))
    store(memory, target + 1 + index, 0.5 * (high - low))
    return splat(0.0)


@kernel
def _sum(program: Program, memory: Array, step: int) -> Lanes:
    steps, rows, weights, width = program.steps, program.operand_rows, program.weights, program.width
    target, first, end = steps[step, TARGET], steps[step, FIRST], steps[step, END]
    for row in range(0, width, 2):
        # Two rows at a time keep the vector unit busy; an odd last one spills into ERROR, set later.
        even, odd = splat(0.0), splat(0.0)
        for k in range(first, end if row <= program.dimension else steps[step, CURVED_END]):
            even = fma(weights[k], load(memory, rows[k] + row), even)
            odd = fma(weights[k], load(memory, rows[k] + row + 1), odd)
        store(memory, target + row, even)
        store(memory, target + row + 1, odd)
    store(memory, target, load(memory, target) + program.offsets[step, 0])
    error, size = splat(program.offsets[step, 1]), splat(abs(program.offsets[step, 0]))
    for k in range(first, end):
        error = fma(abs(weights[k]), load(memory, rows[k] + width + ERROR), error)
        size = fma(abs(weights[k]), load(memory, rows[k] + width + SIZE), size)
    return error + program.slack * size


@kernel
def _product(program: Program, memory: Array, notes: Array, target: int, a: int, b: int, note: int) -> Lanes:
    dimension, width = program.dimension, program.width
    a0, b0 = load(memory, a), load(memory, b)
    a_linear, b_linear = load(memory, a + width + LINEAR), load(memory, b + width + LINEAR)
    a_curved, b_curved = load(memory, a + width + CURVED), load(memory, b + width + CURVED)
    constant, row = a0 * b0, 1 + dimension
    for i in range(1, 1 + dimension):
        ai, bi = load(memory, a + i), load(memory, b + i)
        store(memory, target + i, fma(a0, bi, b0 * ai))
        store(notes, note + 1 + i, magnitude(ai) * b_curved + magnitude(bi) * a_curved)
        for j in range(i, 1 + dimension):
            if j == i:  # δ² = (1 + (2δ² − 1)) / 2
                cross = 0.5 * ai * bi
                constant = constant + cross
            else:
                cross = fma(ai, load(memory, b + j), bi * load(memory, a + j))
            store(memory, target + row, fma(a0, load(memory, b + row), fma(b0, load(memory, a + row), cross)))
            row += 1
    store(memory, target, constant)
    a_size, b_size = load(memory, a + width + SIZE), load(memory, b + width + SIZE)
    store(notes, note, b_size)
    store(notes, note + 1, a_size)
    dropped = a_linear * b_curved + a_curved * (b_linear + b_curved)  # the terms of third and fourth order
    inherited = load(memory, a + width + ERROR) * b_size + load(memory, b + width + ERROR) * a_size
    return dropped + inherited + program.slack * a_size * b_size


@kernel
def _function(
    program: Program, memory: Array, notes: Array, target: int, kind: int, a: int, note: int
) -> Lanes:
    dimension, width = program.dimension, program.width
    linear, a_error = load(memory, a + width + LINEAR), load(memory, a + width + ERROR)
    rest = load(memory, a + width + CURVED) + a_error
    radius = (linear + rest) * (1.0 + program.slack)
    c0, c1, c2, misfit, middle, half = fit(kind, load(memory, a), radius)
    # With s = (linear part + rest) / radius, all of s² but the linear part's square is dropped.
    scale = 1.0 / radius
    dropped = misfit + magnitude(c2) * (rest * scale) * ((linear + linear + rest) * scale)
    error = dropped + magnitude(c1) * (a_error * scale) + program.slack * (magnitude(c1) + magnitude(c2))
    # Over a wide range a constant is the tighter enclosure.
    keep = error < half
    constant, c1, c2 = where(keep, c0, middle), where(keep, c1 * scale, 0.0), where(keep, c2, 0.0)
    blame = where(keep, dropped, half) * scale
    row = 1 + dimension
    for i in range(1, 1 + dimension):
        ai = load(memory, a + i)
        store(memory, target + i, c1 * ai)
        store(notes, note + 1 + i, blame * magnitude(ai))
        bend = c2 * (ai * scale) * scale
        square = 0.5 * bend * ai
        constant = constant + square
        store(memory, target + row, fma(c1, load(memory, a + row), square))
        row += 1
        for j in range(i + 1, 1 + dimension):
            store(memory, target + row, fma(c1, load(memory, a + row), (bend + bend) * load(memory, a + j)))
            row += 1
    store(memory, target, constant)
    store(notes, note, magnitude(c1))
    # A bounded function must not hide a pole or an overflow in its argument.
    return where(keep, error, half) + 0.0 * load(memory, a + width + SIZE)


@kernel
def execute(program: Program, memory: Array, notes: Array, boxes: Array) -> None:
    """Enclose every step over `boxes`: the rows of lows, then the rows of highs.

    `notes` records where the error came from. It guides the next split and is no part of the proof.
    """
    steps, rows, dimension = program.steps, program.operand_rows, program.dimension
    for step in range(len(steps)):
        kind, target, first, note = (
            steps[step, KIND],
            steps[step, TARGET],
            steps[step, FIRST],
            steps[step, NOTES],
        )
        if kind == SUM:
            error = _sum(program, memory, step)
        elif kind == PRODUCT:
            error = _product(program, memory, notes, target, rows[first], rows[first + 1], note)
        elif kind == VARIABLE:
            error = _variable(program, memory, target, note, load(boxes, note), load(boxes, dimension + note))
        else:
            error = _function(program, memory, notes, target, kind, rows[first], note)
        close(memory, target, dimension, program.width, error, program.slack)
