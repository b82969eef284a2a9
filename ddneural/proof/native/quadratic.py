"""An upper bound on a Taylor model that counts the signs of its second-order terms.

The sides are eliminated in turn, as in Cholesky's method. With δ the first side, the terms that hold it are
δ ℓ + q (2δ² − 1), where ℓ is affine in the later sides. For any p > 0 with p ≥ −2q,

    δ ℓ − p δ² ≤ ℓ² / 4p    and    (p + 2q) δ² − q ≤ p + q,

so they are at most p + q + ℓ² / 4p, a quadratic in the later sides alone.
"""

from ddneural.algebra import Array
from ddneural.proof.native.simd import Lanes, fma, kernel, larger, load, magnitude, splat, store
from ddneural.proof.native.taylor import ERROR, SIZE, TINY, Program


@kernel
def _climb(dimension: int, work: Array, point: Array) -> None:
    """Guess where the polynomial is greatest, by moving from the centre along each side in turn."""
    row = 1 + dimension
    for i in range(dimension):
        slope, above = load(work, 1 + i), 1 + dimension + i
        for j in range(i):
            slope = fma(load(work, above), load(point, j), slope)
            above += dimension - j - 1
        store(point, i, slope / larger(-4.0 * load(work, row), magnitude(slope) + TINY))
        row += dimension - i


@kernel
def summit(program: Program, memory: Array, model: int, sign: float, work: Array, point: Array) -> Lanes:
    """An upper bound on sign · model over the box. `work` and `point` are scratch."""
    dimension, width = program.dimension, program.width
    for row in range(width):
        store(work, row, sign * load(memory, model + row))
    _climb(dimension, work, point)
    top, size, row = load(work, 0), load(memory, model + width + SIZE), 1 + dimension
    for i in range(dimension):
        slope, bend, later = load(work, 1 + i), load(work, row), row + dimension - i
        pull, spread = slope, splat(0.0)
        for j in range(i + 1, dimension):
            pull = fma(load(work, row + j - i), load(point, j), pull)
            spread = spread + magnitude(load(work, row + j - i))
        # Nothing is lost at the guessed point if p = |ℓ| / 2 there; a small p loses much everywhere else.
        p = larger(-2.0 * bend, larger(0.5 * magnitude(pull), fma(0.125, spread, TINY)))
        scale, reach = 0.25 / p, magnitude(slope) + spread
        top = top + (p + bend) + slope * scale * slope
        size = size + (p + magnitude(bend)) + reach * scale * reach
        for j in range(i + 1, dimension):
            cross = load(work, row + j - i)
            twice = 2.0 * scale * cross
            square = 0.25 * twice * cross  # δ² = (1 + (2δ² − 1)) / 2
            top = top + square
            store(work, 1 + j, fma(twice, slope, load(work, 1 + j)))
            store(work, later, load(work, later) + square)
            for k in range(j + 1, dimension):
                store(work, later + k - j, fma(twice, load(work, row + k - i), load(work, later + k - j)))
            later += dimension - j
        row += dimension - i
    # `size` bounds all that was added up, and carries a NaN or an overflow into the result.
    return top + load(memory, model + width + ERROR) + program.slack * size
