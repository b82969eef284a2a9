"""The share of one core's floating-point peak that a proof uses."""

import time
from collections.abc import Sequence

from numba import njit

from ddneural.proof.inequalities.claim import Claim
from ddneural.proof.native import elementary, taylor
from ddneural.proof.native.program import compile_program
from ddneural.proof.native.simd import LANES, allocate, fma, load, store

TANH = 32  # 8 multiply-adds, 6 doublings, a scaling, a product and a quotient
PARABOLA = 70  # the rest of a function's fit


@njit
def _multiply_adds(rows, count):
    """Six chains hide the latency, and still fit in sixteen registers."""
    a, b, c = load(rows, 0), load(rows, 1), load(rows, 2)
    d, e, f = load(rows, 3), load(rows, 4), load(rows, 5)
    for _ in range(count):
        a, b, c = fma(a, 0.5, 1.0), fma(b, 0.5, 1.0), fma(c, 0.5, 1.0)
        d, e, f = fma(d, 0.5, 1.0), fma(e, 0.5, 1.0), fma(f, 0.5, 1.0)
    store(rows, 0, a + b + c + d + e + f)


def peak() -> float:
    """Operations a second in a loop of independent multiply-adds that touches no memory."""
    rows, count, seconds = allocate(6), 10**7, []
    for _ in range(4):
        started = time.process_time()
        _multiply_adds(rows, count)
        seconds.append(time.process_time() - started)
    return 2 * 6 * LANES * count / min(seconds)


def operations(claims: Sequence[Claim], boxes: Sequence[int]) -> float:
    """Roughly what both passes take. Judging and cutting a box, and library calls, count as none."""
    total = 0.0
    for claim, count in zip(claims, boxes, strict=False):
        program = compile_program([*claim.given, claim.goal], len(claim.box) - claim.slight)
        total += count * sum(_operations(program, step) for step in program.steps.tolist())
    return total


def _operations(program: taylor.Program, step: list[int]) -> int:
    kind, _, first, end, sides, bent_sides = step
    operands = program.steps[program.operand_steps[first:end]]
    bent, adjoint = operands[:, taylor.BENT_SIDES], 1 + program.dimension
    rows, gathering = 1 + sides + taylor.pairs(bent_sides), sides * (sides + 1) * (sides + 2)
    summaries = rows + adjoint + 14
    if kind == taylor.VARIABLE:
        return summaries + 4
    if kind == taylor.SUM:
        forward = 2 * int((3 + operands[:, taylor.SIDES] + taylor.pairs(bent)).sum())
        return summaries + forward + 2 * adjoint * len(operands) * (bent_sides > 0)
    if kind == taylor.PRODUCT:
        cubics = int(((bent > 0) & (operands[::-1, taylor.SIDES] > 0)).sum())
        return summaries + 7 * rows + 8 * adjoint + cubics * (gathering + rows) + 40
    values = 5 * TANH * (kind in (elementary.TANH, elementary.TANH_SLOPE))
    return summaries + 6 * rows + PARABOLA + values + 4 * adjoint + gathering + 30
