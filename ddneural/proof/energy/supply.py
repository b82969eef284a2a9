"""What the energy stored by the sampling and the observer adds to V', written once for every algebra.

The input is u* + span · σ(y + ζ + r), for y = K (x − x*) and the noise's part r. The stored energy
S ≥ 0 obeys S' ≤ −fading · S + intake − Σ ζ_i² / compliance_i.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ddneural.algebra import Algebra, Value
from ddneural.proof.energy.gains import LoopGains
from ddneural.system.design import Design
from ddneural.system.mass_matrix import Factors
from ddneural.system.networks import Controller

_LEAST_FADING = 0.03  # over the loop's memory


class Signal(NamedTuple):
    """It is within `leeway` of `value`, or equal to that for None. Its square counts times `weight`."""

    weight: Value
    value: Value
    leeway: Value


class Supply:
    """`design.storage` holds a part of the fading rate, a β for each input, and a σ for each row of w."""

    def __init__(self, algebra: Algebra, design: Design, gains: LoopGains) -> None:
        controller, m = design.controller, len(design.model.inputs)
        assert isinstance(controller, Controller) and design.storage is not None
        self.algebra, self.design, self.gains, self.controller = algebra, design, gains, controller
        weights, scale = algebra.column(design.storage), algebra.column(controller.scaling.gain)
        # Any rate above the decay rate is sound. Training alone would let it vanish, and the decay with it.
        least = _LEAST_FADING / gains.memory + 2 * design.specification.decay_rate
        self.fading = weights[0] + algebra.number(least)
        self.betas = [weights[1 + i] for i in range(m)]
        self.sigmas = [weights[1 + m + j] for j in range(len(gains.past))]
        self.rows = [algebra.column(controller.network.linear[i]) * scale for i in range(m)]
        """Of K."""

    def argument(self, state: Value) -> Value:
        """y."""
        controller = self.controller
        return controller.network.evaluate(self.algebra, controller.scaling.normalise(self.algebra, state))[0]

    @cached_property
    def noise(self) -> Value:
        """A bound on each |r_i|."""
        algebra, noise = self.algebra, self.algebra.column(self.gains.noise)
        return algebra.stack([algebra.total(algebra.apply("abs", row) * noise) for row in self.rows])

    @cached_property
    def compliance(self) -> Value:
        """Each ζ_i is the sum of two parts, so their compliances add. Gershgorin's rows bound K N Kᵀ."""
        algebra, gains, totals = self.algebra, self.gains, []
        stale, missed = (
            algebra.apply("exp", self.fading * algebra.number(age)) for age in (gains.age, gains.memory)
        )
        for row, beta in zip(self.rows, self.betas, strict=True):
            totals.append(stale * algebra.apply("reciprocal", beta))
            for other in self.rows if self.sigmas else ():
                entries = [algebra.total(other * algebra.matmul(spread, row)) for spread in gains.spreads]
                entry = algebra.total(algebra.stack(entries) * algebra.stack(self.sigmas))
                totals[-1] = totals[-1] + missed * algebra.apply("abs", entry)
        return algebra.stack(totals)

    @cached_property
    def past(self) -> Value:
        """The energy that the observer holds at the first update."""
        algebra, total = self.algebra, self.algebra.number(0.0)
        for sigma, energy in zip(self.sigmas, self.gains.past, strict=True):
            total = total + algebra.number(energy) * algebra.apply("reciprocal", sigma)
        return total

    def release(self, error: Value) -> Value:
        """Σ ζ_i² / compliance_i."""
        return self.algebra.total(error * error * self.algebra.apply("reciprocal", self.compliance))

    def signals(self, state: Value, deviation: Value, choice: Value, observed: bool = True) -> list[Signal]:
        """Each K_i x', and each w_j if the observer's intake is to be `observed`."""
        algebra, gains, model = self.algebra, self.gains, self.design.model
        terms, mass = model.sides(algebra, state, algebra.column(model.input_equilibrium) + deviation, choice)
        velocity = algebra.matmul(model.coefficients, terms)
        velocity = velocity if mass is None else mass.solve(velocity, len(model.states))
        staleness = algebra.number(gains.staleness)
        parts = [
            (beta * staleness * staleness, row, velocity)
            for beta, row in zip(self.betas, self.rows, strict=True)
        ]
        if observed and self.sigmas:
            a, b = np.hsplit(gains.dynamics, [len(model.states)])
            offset = state - algebra.column(model.state_equilibrium)
            missed = velocity - algebra.matmul(a, offset) - algebra.matmul(b, deviation)
            for sigma, row in zip(self.sigmas, gains.mixing, strict=True):
                parts.append((algebra.apply("reciprocal", sigma), algebra.column(row), missed))
        return [
            Signal(weight, algebra.total(row * vector), self._leeway(row, terms, mass))
            for weight, row, vector in parts
        ]

    def intake(self, signals: list[Signal]) -> Value:
        """Σ β_i (staleness · K_i x')² + Σ w_j² / σ_j, at its highest."""
        algebra, total = self.algebra, self.algebra.number(0.0)
        for weight, value, leeway in signals:
            square = value * value
            if leeway is not None:
                square = square + leeway * (leeway + algebra.number(2.0) * algebra.apply("abs", value))
            total = total + weight * square
        return total

    def _leeway(self, row: Value, terms: Value, mass: Factors | None) -> Value:
        """The most that the spreads and the forces can add to row · x'."""
        algebra, model = self.algebra, self.design.model
        if not ((bounds := model.bounds).spreads or bounds.disturbed):
            return None
        leverage = row if mass is None else mass.solve_transposed(row, len(model.states))
        total = self.design.uncertain_rate(algebra, leverage, terms)
        for sizes, along in ((bounds.disturbance, row), (bounds.force, leverage)):
            if sizes.any():
                total = total + algebra.total(algebra.apply("abs", along * algebra.column(sizes)))
        return total
