"""The share of one core's floating-point peak that a proof uses."""

import time
from collections.abc import Sequence

from numba import njit

from ddneural.proof.inequalities.claim import Claim
from ddneural.proof.native import elementary, taylor
from ddneural.proof.native.program import compile_program
from ddneural.proof.native.simd import LANES, allocate, fma, load, store

TANH = 32  # 8 multiply-adds, 6 doublings, a scaling, a product and a quotient
PARABOLA = 50  # the rest of a function's fit


@njit
def _multiply_adds(rows, count):
    a, b, c, d = load(rows, 0), load(rows, 1), load(rows, 2), load(rows, 3)
    e, f, g, h = load(rows, 4), load(rows, 5), load(rows, 6), load(rows, 7)
    for _ in range(count):
        a, b, c, d = fma(a, 0.5, 1.0), fma(b, 0.5, 1.0), fma(c, 0.5, 1.0), fma(d, 0.5, 1.0)
        e, f, g, h = fma(e, 0.5, 1.0), fma(f, 0.5, 1.0), fma(g, 0.5, 1.0), fma(h, 0.5, 1.0)
    store(rows, 0, a + b + c + d + e + f + g + h)


def peak() -> float:
    """Operations a second in a loop of independent multiply-adds that touches no memory."""
    rows, count, seconds = allocate(8), 10**7, []
    for _ in range(4):
        started = time.perf_counter()
        _multiply_adds(rows, count)
        seconds.append(time.perf_counter() - started)
    return 2 * 8 * LANES * count / min(seconds)


def operations(claims: Sequence[Claim], boxes: Sequence[int]) -> float:
    """Roughly what the enclosures take. Judging and cutting a box, and library calls, count as none."""
    total = 0.0
    for claim, count in zip(claims, boxes, strict=False):
        program = compile_program([*claim.given, claim.goal], len(claim.box) - claim.slight)
        width, flat = program.width, program.dimension + 1
        for kind, _, first, curved_end, end, _ in program.steps.tolist():
            if kind == taylor.SUM:
                step = 2 * ((curved_end - first) * (width + 2) + (end - curved_end) * (flat + 2))
            elif kind == taylor.PRODUCT:
                step = 7 * width
            elif kind == taylor.VARIABLE:
                step = 4
            else:
                step = 3 * width + PARABOLA + 5 * TANH * (kind in (elementary.TANH, elementary.TANH_SLOPE))
            total += count * (step + width + 6)
    return total
