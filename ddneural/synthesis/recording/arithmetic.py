"""A compiled loop over a list of operations, each of which NumPy would take longer to start than to do.

Matrices lie in one flat memory. Indices are unsigned and inner loops plain, so that they become vector code.
An instruction `i` holds a code, the result's rows and columns, the length of a product's sums, and then the
start and the two strides of the result, of a and of b.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit

from ddneural.proof.native.simd import Function, entry_point

ADD, SUBTRACT, MULTIPLY, DIVIDE, LESS, EQUAL, MINIMUM, MAXIMUM, DEFINED = range(9)
TANH, COPY, ACCUMULATE, MATMUL = range(9, 13)
CODES: dict[Any, int] = {np.add: ADD, np.subtract: SUBTRACT, np.multiply: MULTIPLY, np.divide: DIVIDE}
CODES |= {np.less: LESS, np.equal: EQUAL, np.minimum: MINIMUM, np.maximum: MAXIMUM}
CODES |= {"defined": DEFINED, "matmul": MATMUL}
SINGLE_CODES = CODES | {np.tanh: TANH}

_HUGE, _ZERO, _ONE, _FLAT = np.array([1e30, 0, 1, 9], np.float32)
_0, _1, _2, _3, _4 = np.arange(5, dtype=np.uint64)
# A minimax fit: x P(x²) / Q(x²) is within 3e-7 of tanh x in single precision, up to where that is flat.
_P4, _P3, _P2, _P1 = np.array([1.34198236e-08, 2.06612638e-05, 0.00349899615, 0.133839803], np.float32)
_Q4, _Q3, _Q2, _Q1 = np.array([7.80473009e-07, 0.00032910385, 0.0258902067, 0.467173018], np.float32)

# Sums may be taken in any order, which is the same on every run. NaN and infinity keep their meaning.
_kernel: Callable[[Function], Function] = njit(
    fastmath={"contract", "reassoc"},
    error_model="numpy",
    _nrt=False,
    no_cpython_wrapper=True,
    no_cfunc_wrapper=True,
)


@entry_point
def run(instructions: Any, memory: Any, longest_row: Any) -> None:
    """The memory starts with two spare rows."""
    for k in range(len(instructions)):
        if instructions[k, 0] == MATMUL:
            _product(instructions[k], memory)
        else:
            _by_element(instructions[k], memory, longest_row)


@_kernel
def _by_element(i: Any, m: Any, spare: Any) -> None:
    code, count = np.int64(i[0]), i[2]
    for row in range(i[1]):
        out, a, b = i[4] + row * i[5], i[7] + row * i[8], i[10] + row * i[11]
        if i[9] != _1 and count > _1:
            a = _gather(m, _0, a, i[9], count)
        if i[12] != _1 and count > _1 and code < TANH:
            b = _gather(m, spare, b, i[12], count)
        if code == MULTIPLY:
            for j in range(count):
                m[out + j] = m[a + j] * m[b + j]
        elif code == ADD:
            for j in range(count):
                m[out + j] = m[a + j] + m[b + j]
        elif code == SUBTRACT:
            for j in range(count):
                m[out + j] = m[a + j] - m[b + j]
        elif code == COPY:
            _gather(m, out, a, _1, count)
        elif code == ACCUMULATE:
            for j in range(count):
                m[out + j] += m[a + j]
        elif code == DIVIDE:
            for j in range(count):
                m[out + j] = m[a + j] / m[b + j]
        elif code == TANH:
            for j in range(count):
                x = _FLAT if m[a + j] > _FLAT else m[a + j]
                x = -_FLAT if x < -_FLAT else x
                s = x * x
                top = (((_P4 * s + _P3) * s + _P2) * s + _P1) * s + _ONE
                m[out + j] = x * top / ((((_Q4 * s + _Q3) * s + _Q2) * s + _Q1) * s + _ONE)
        elif code == DEFINED:
            for j in range(count):
                x, y = m[a + j], m[b + j]
                m[out + j] = y if x != x else min(max(x, -_HUGE), _HUGE)
        elif code in (LESS, EQUAL):
            for j in range(count):
                x, y = m[a + j], m[b + j]
                m[out + j] = _ONE if (x < y if code == LESS else x == y) else _ZERO
        else:  # NaN passes through a minimum or a maximum, as in NumPy
            for j in range(count):
                x, y = m[a + j], m[b + j]
                m[out + j] = x if ((x < y) == (code == MINIMUM)) & (y == y) | (x != x) else y


@_kernel
def _gather(m: Any, out: Any, source: Any, step: Any, count: Any) -> Any:
    if step == _0:
        number = m[source]
        for j in range(count):
            m[out + j] = number
    else:
        for j in range(count):
            m[out + j] = m[source + j * step]
    return out


@_kernel
def _product(i: Any, m: Any) -> None:
    """Four sums at a time where the long axis is summed over, or four terms where it is kept."""
    rows, columns, depth, a_step, b_row, b_step = i[1], i[2], i[3], i[9], i[11], i[12]
    for row in range(rows):
        out, a, b = i[4] + row * i[5], i[7] + row * i[8], i[10]
        if a_step == _1 and b_row == _1:
            for j in range(_0, columns, _4):
                j0, last = np.uint64(j), columns - _1
                j1, j2, j3 = min(j0 + _1, last), min(j0 + _2, last), min(j0 + _3, last)
                b0, b1, b2, b3 = b + j0 * b_step, b + j1 * b_step, b + j2 * b_step, b + j3 * b_step
                s0 = s1 = s2 = s3 = _ZERO
                for k in range(depth):
                    x = m[a + k]
                    s0, s1, s2, s3 = (
                        s0 + x * m[b0 + k],
                        s1 + x * m[b1 + k],
                        s2 + x * m[b2 + k],
                        s3 + x * m[b3 + k],
                    )
                m[out + j0], m[out + j1], m[out + j2], m[out + j3] = s0, s1, s2, s3
            continue
        for j in range(columns):
            m[out + j] = _ZERO
        done = _0
        while b_step == _1 and done + _4 <= depth:
            x0, x1 = m[a + done * a_step], m[a + (done + _1) * a_step]
            x2, x3 = m[a + (done + _2) * a_step], m[a + (done + _3) * a_step]
            b0 = b + done * b_row
            b1, b2, b3 = b0 + b_row, b0 + _2 * b_row, b0 + _3 * b_row
            for j in range(columns):
                m[out + j] += x0 * m[b0 + j] + x1 * m[b1 + j] + x2 * m[b2 + j] + x3 * m[b3 + j]
            done += _4
        for k in range(done, depth):
            x, b0 = m[a + k * a_step], b + k * b_row
            if b_step != _1:
                b0 = _gather(m, _0, b0, b_step, columns)
            for j in range(columns):
                m[out + j] += x * m[b0 + j]
