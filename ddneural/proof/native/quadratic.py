"""An upper bound on a Taylor model that counts the signs of its second-order terms.

The sides are eliminated in turn, as in Cholesky's method. With δ the last side, the terms that hold it are
δ ℓ + q (2δ² − 1), where ℓ is affine in the other sides. For any p > 0 with p ≥ −2q,

    δ ℓ − p δ² ≤ ℓ² / 4p    and    (p + 2q) δ² − q ≤ p + q,

so they are at most p + q + ℓ² / 4p, a quadratic in those sides alone.
"""

import math

from ddneural.algebra import Array
from ddneural.proof.native.simd import Lanes, fma, kernel, larger, load, magnitude, smaller, splat, store
from ddneural.proof.native.taylor import ERROR, SIZE, TINY, Program, pairs


@kernel
def _climb(dimension: int, work: Array, point: Array) -> None:
    """Guess where the polynomial is greatest, by moving from the centre along each side in turn."""
    for j in range(dimension):
        slope, row = load(work, 1 + j), 1 + dimension + pairs(j)
        for i in range(j):
            slope = fma(load(work, row + i), load(point, i), slope)
        store(point, j, slope / larger(-4.0 * load(work, row + j), magnitude(slope) + TINY))


@kernel
def _eliminate(program: Program, memory: Array, model: int, work: Array, point: Array, floor: float) -> Lanes:
    """`work` holds the polynomial. Each side's rows are left as they were when it was eliminated."""
    dimension, width = program.dimension, program.width
    top, size = load(work, 0), load(memory, model + width + SIZE)
    for side in range(dimension - 1, -1, -1):
        row = 1 + dimension + pairs(side)
        slope, bend = load(work, 1 + side), load(work, row + side)
        pull, spread = slope, splat(0.0)
        for j in range(side):
            pull = fma(load(work, row + j), load(point, j), pull)
            spread = spread + magnitude(load(work, row + j))
        # Nothing is lost at the guessed point if p = |ℓ| / 2 there; a small p loses much everywhere else.
        p = larger(-2.0 * bend, larger(0.5 * magnitude(pull), fma(floor, spread, TINY)))
        scale, reach = 0.25 / p, magnitude(slope) + spread
        top = top + (p + bend) + slope * scale * slope
        size = size + (p + magnitude(bend)) + reach * scale * reach
        for j in range(side):
            cross, lower = load(work, row + j), 1 + dimension + pairs(j)
            twice = 2.0 * scale * cross
            square = 0.25 * twice * cross  # δ² = (1 + (2δ² − 1)) / 2
            top = top + square
            store(work, 1 + j, fma(twice, slope, load(work, 1 + j)))
            store(work, lower + j, load(work, lower + j) + square)
            for i in range(j):
                store(work, lower + i, fma(twice, load(work, row + i), load(work, lower + i)))
    # `size` bounds all that was added up, and carries a NaN or an overflow into the result.
    return top + load(memory, model + width + ERROR) + program.slack * size


@kernel
def summit(program: Program, memory: Array, model: int, sign: float, work: Array, point: Array) -> Lanes:
    """An upper bound on sign · model over the box. `work` and `point` are scratch."""
    for row in range(program.width):
        store(work, row, sign * load(memory, model + row))
    best = splat(math.inf)
    # Any round gives a bound. What it leaves in `work` guides the next one's guess.
    for floor in (0.15, 0.3, 0.05):
        _climb(program.dimension, work, point)
        for row in range(program.width):
            store(work, row, sign * load(memory, model + row))
        best = smaller(best, _eliminate(program, memory, model, work, point, floor))
    return best
