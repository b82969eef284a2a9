"""The quadratic forms that must be negative, written once for the prover's balls and for torch.

docs/derivations.md derives them. V = eᵀP e for e = x − x*, and the saturation's argument is y = K e.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ddneural.algebra import Array, Value, Weights
from ddneural.proof.certificate import MatrixProof
from ddneural.system.design import Design
from ddneural.system.networks import Controller, Saturation

Lift = Callable[[Weights], Value]
"""Makes a `Ball`, or a tensor, of an array."""


class Form(NamedTuple):
    """ζᵀ (constant + left J right + its transpose) ζ, over a vector ζ that begins with e."""

    constant: Value
    left: Value
    right: Value

    def varying(self, matrices: Value) -> Value:
        half = self.left @ matrices @ self.right
        return half + half.mT

    def upper_bound(self, centres: Value, errors: Value, balances: Value) -> Value:
        """A matrix above the form's for every J within `errors` of `centres`: 2 a b ≤ α a² + b² / α."""
        rows, columns = (errors * balances).sum(-1), (errors / balances).sum(-2)
        spill = (self.left * rows[..., None, :]) @ self.left.mT
        spill = spill + (self.right.mT * columns[..., None, :]) @ self.right
        return self.constant + self.varying(centres) + spill


@dataclass(frozen=True, eq=False)
class Signals:
    """What acts on a design's loop besides the state. `pushes` counts the plant's d.

    `age` is that of the oldest sample, and `rounding` the float32 error; both are zero in continuous time.
    """

    design: Design
    pushes: int
    rounding: Array

    @property
    def age(self) -> float:
        return self.design.loop.timing.oldest_sample

    @property
    def controller(self) -> Controller:
        assert isinstance(self.design.controller, Controller)
        return self.design.controller

    @property
    def saturation(self) -> Saturation:
        return self.controller.saturation

    @property
    def limited(self) -> list[int]:
        return [k for k, limited in enumerate(self.saturation.limited) if limited]

    @property
    def bounded(self) -> tuple[int, int, int]:
        """How many signals within ±1 stand for the plant's d, for the noise, and for float32."""
        m = len(self.design.model.inputs)
        return self.pushes, m * bool(self.design.loop.estimator.error.any()), m * bool(self.age)


class LoopForms:
    """`cost` is P, `gain` is K and `span` the saturation's, all lifted."""

    def __init__(
        self, lift: Lift, signals: Signals, proof: MatrixProof, cost: Value, gain: Value, span: Value
    ) -> None:
        self.lift, self.signals, self.proof = lift, signals, proof
        self.cost, self.gain, self.span = cost, gain, span
        self.n, self.m = len(signals.design.model.states), len(signals.design.model.inputs)
        self.aged = self.m * bool(signals.age)

    def running(self) -> Form:
        """U' + rate · U − Σ budgets · signal², plus terms that are never negative."""
        lift, proof, signals, m = self.lift, self.proof, self.signals, self.m
        limited, count = lift(np.eye(m)[signals.limited]), len(signals.limited)
        sizes = self.n, count, count, self.aged, self.aged, *signals.bounded
        state, clipped, extra, stale, speed, pushes, noise, rounding = blocks = self._blocks(sizes)
        argument = self.gain @ state
        if self.aged:
            argument = argument - stale
        if signals.bounded[1]:
            reach = abs(self.gain) @ lift(signals.design.loop.estimator.error[:, None])
            argument = argument + reach * noise
        # The saturation gives c y − clipped + extra, where it has limits.
        whole, slopes = limited @ argument, lift(proof.slopes)[:, None]
        shallow = slopes * whole
        deviation = self.span[:, None] * (argument + limited.mT @ (shallow - whole - clipped + extra))
        if self.aged:
            deviation = deviation + lift(signals.rounding[:, None]) * rounding
        weights = lift(proof.sector_weights)
        half = (clipped.mT * weights[0]) @ (shallow - clipped - lift(proof.fallback) @ state)
        half = half + (extra.mT * weights[1]) @ (whole - shallow - extra)
        constant = half + half.mT + lift(proof.rate) * (state.mT @ self.cost @ state)
        constant = constant - self._squares(blocks[-3:], signals.bounded, proof.budgets)
        if self.aged:
            fading = lift(1.0) - lift(proof.rate) * lift(signals.age)  # below exp(−rate · age)
            constant = constant - (stale.mT * (fading * lift(proof.staleness_weights))) @ stale
        return self._form(constant, state, speed, deviation, pushes)

    def starting(self) -> Form:
        """U' − start_rate · V − Σ start_budgets · signal², under any input within the limits."""
        lift, proof, design = self.lift, self.proof, self.signals.design
        sizes = self.m, self.signals.pushes
        state, speed, inputs, pushes = self._blocks((self.n, self.aged, *sizes))
        room = np.abs(design.problem.limits - design.model.input_equilibrium[:, None]).max(axis=1)
        constant = -lift(proof.start_rate) * (state.mT @ self.cost @ state)
        constant = constant - self._squares([inputs, pushes], sizes, proof.start_budgets)
        return self._form(constant, state, speed, lift(np.nextafter(room, np.inf)[:, None]) * inputs, pushes)

    def _form(self, constant: Value, state: Value, speed: Value, deviation: Value, pushes: Value) -> Form:
        """Adds V' = 2 eᵀP x' and, for a sampled loop, β (age · K x')² as the maximum over `speed`."""
        left = state.mT @ self.cost
        if self.aged:
            weighted = speed.mT * self.lift(self.proof.staleness_weights)
            left = left + self.lift(self.signals.age) * (weighted @ self.gain)
            constant = constant - weighted @ speed
        first, second, third = self._blocks((self.n, self.m, self.signals.pushes))
        return Form(constant, left, first.mT @ state + second.mT @ deviation + third.mT @ pushes)

    def _squares(self, blocks: list[Value], sizes: tuple[int, ...], weights: Weights) -> Value:
        rows = [place.mT @ block for place, block in zip(self._blocks(sizes), blocks, strict=True)]
        stacked = sum(rows[1:], start=rows[0])
        return (stacked.mT * self.lift(weights)) @ stacked

    def _blocks(self, sizes: tuple[int, ...]) -> list[Value]:
        """The matrices that pick consecutive parts of these sizes from a vector."""
        return [self.lift(rows) for rows in np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])]
