"""How a linear plant moves under held inputs and bounded forces, enclosed with outward rounding."""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from ddneural.algebra import Array
from ddneural.proof.final_error.responses import SLACK, Form
from ddneural.proof.matrices.balls import Ball
from ddneural.proof.matrices.spans import joined

_GROWTH_A_SEGMENT = 0.04
_TERMS = 24  # of the exponential's series


def number(value: Fraction) -> Ball:
    middle = np.array(float(value))
    return Ball(middle, np.abs(np.spacing(middle)))


def growth_rate(matrix: Array) -> float:
    """The spectral radius of the entries' sizes, which is what bounds taken entry by entry grow with."""
    return float(np.abs(np.linalg.eigvals(np.abs(matrix))).max())


def short_time(matrix: Array) -> float:
    """Seconds in which x' = `matrix` x changes little."""
    return _GROWTH_A_SEGMENT / max(growth_rate(matrix), 1e-12)


def exponential(matrix: Ball) -> Ball:
    """Raises `OverflowError` if it cannot be enclosed."""
    unit = np.eye(len(matrix.middle))
    halvings = max(0, math.ceil(math.log2(4 * growth_rate(matrix.size) + 1e-9)))
    small = matrix * Ball.exactly(2.0**-halvings)
    # If |M| v ≤ v for some v > 0, then no entry (i, j) of a power of M exceeds v_i / v_j.
    weights = np.linalg.solve(unit - 2 * small.size, np.ones(len(unit)))
    if not ((weights > 0) & (small.size @ weights * SLACK <= weights)).all():
        raise OverflowError
    total = Ball.exactly(unit)
    for k in range(_TERMS, 0, -1):
        total = Ball.exactly(unit) + small @ total / Ball.exactly(float(k))
    total = total + Ball(0 * unit, np.outer(weights, 1 / weights) / math.factorial(_TERMS))
    for _ in range(halvings):
        total = total @ total
    return total


@dataclass(frozen=True, eq=False)
class Motion:
    """x' = `a` x + `b` u + `columns` w, for any w(t) within `sizes` @ (the bounds on the sources)."""

    a: Ball
    b: Ball
    columns: Ball
    sizes: Array

    def stepped(self, state: Form, control: Form, step: float) -> Form:
        """One step of a discrete-time plant."""
        rate = state.times(self.a) + control.times(self.b) + Form.within(self.sizes).times(self.columns)
        return state + rate.times(step * np.eye(len(state)))

    def held(self, state: Form, control: Form, seconds: Fraction) -> Form:
        """The state so much later.

        About the middle of that time, the response to a force is D + t A D + O(t²). The force's mean and its
        first moment are errors of their own, so both keep their directions.
        """
        n, m, half = len(state), len(control), number(seconds / 2)
        rates = joined(joined(self.a, self.b, axis=1), Ball.exactly(np.zeros((m, n + m))), axis=0)
        halfway, width = exponential(rates * half), float(seconds) * SLACK
        turned = self.a @ self.columns
        curved = exponential(Ball.exactly((self.a * half).size)).size @ (self.a @ turned).size
        pushed = Form.within(width * self.sizes).times(self.columns)
        pushed += Form.within(width**2 / 4 * self.sizes).times(turned)
        pushed += Form.within(width**3 / 24 * curved @ self.sizes)
        return Form.joined([state, control]).times((halfway @ halfway)[:n]) + pushed.times(halfway[:n, :n])

    def between(self, rows: Ball, seconds: Fraction, states: Array, inputs: Array) -> Form:
        """How far `rows` x strays from its chord in so long, where |x| and |u| have these sizes."""
        width = float(seconds) * SLACK
        speeds = self.a.size @ states + self.b.size @ inputs + self.columns.size @ self.sizes
        bent = width**2 / 8 * (rows @ self.a).size @ speeds
        return Form.within(bent + width / 2 * (rows @ self.columns).size @ self.sizes)
