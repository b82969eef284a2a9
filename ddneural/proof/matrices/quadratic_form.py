"""The quadratic forms that must be negative, written once for the prover's balls and for torch.

docs/derivations.md derives them. V = eᵀP e for e = x − x*, and the saturation's argument is y = K e.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ddneural.algebra import Array, Value, Weights
from ddneural.proof.certificate import MatrixProof
from ddneural.proof.energy.gains import LoopGains
from ddneural.proof.matrices.linear_laws import LinearLaw
from ddneural.proof.matrices.observed_ellipsoid import ObserverWindow
from ddneural.system.design import Design

_RIDGE = 1e-12  # A larger N is sound, and this keeps it regular.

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

    `rounding` is the float32 error. It has no entries unless the loop is deployed.
    """

    design: Design
    law: LinearLaw
    gains: LoopGains
    pushes: int
    rounding: Array

    @cached_property
    def window(self) -> ObserverWindow | None:
        observer = self.design.model.observer
        return ObserverWindow(self.design, observer, self.gains) if observer else None

    def past_energy(self, reach: Array) -> Array:
        return self.window.past_energy(reach) if self.window else self.gains.past

    @property
    def limited(self) -> list[int]:
        return [k for k, limited in enumerate(self.law.saturation.limited) if limited]

    @cached_property
    def bounded(self) -> tuple[int, int, int]:
        """How many signals within ±1 stand for the plant's d, for the noise, and for float32."""
        return self.pushes, self.noise_effects(np.asarray, self.law.gain.middle).shape[1], len(self.rounding)

    def noise_effects(self, lift: Lift, gain: Value) -> Value:
        """A column for each signal of the noise: what it adds to the saturation's argument.

        An observer's noise moves several inputs in step, which one signal for each input would not show.
        """
        offset, m, n = self.law.offset, *self.law.gain.middle.shape
        if self.window is None:
            reach = abs(gain) @ lift(self.gains.noise[:, None]) + lift(offset[:, None])
            return reach * lift(np.eye(m, m * bool(self.gains.noise.any() or offset.any())))
        frame, widths = self.window.noise
        columns = n + m * bool(offset.any())
        effects = gain @ (lift(frame) * lift(widths)) @ lift(np.eye(n, columns))
        return effects + lift(offset[:, None] * np.eye(m, columns, n))


class LoopForms:
    """V = ‖`root` e‖², and `gain` is K; both are lifted."""

    def __init__(self, lift: Lift, signals: Signals, proof: MatrixProof, root: Value, gain: Value) -> None:
        self.lift, self.signals, self.proof, self.gains = lift, signals, proof, signals.gains
        self.root, self.cost, self.gain = root, root.mT @ root, gain
        self.n, self.m = len(signals.design.model.states), len(signals.design.model.inputs)
        self.timing, self.aged = signals.design.loop.timing, len(signals.rounding)
        self.stepped, self.observed = self.n * bool(self.timing.step), len(self.gains.past)

    def running(self) -> Form:
        """U' + rate · U − Σ budgets · signal², plus terms that are never negative."""
        lift, proof, signals, gains, m = self.lift, self.proof, self.signals, self.gains, self.m
        limited, count = lift(np.eye(m)[signals.limited]), len(signals.limited)
        sizes = (
            self.n,
            count,
            count,
            self.aged,
            self.aged,
            self.stepped,
            m * bool(self.observed),
            self.observed,
        )
        blocks = self._blocks((*sizes, *signals.bounded))
        state, clipped, extra, stale, speed, stride, misled, missed, pushes, noise, rounding = blocks
        argument = self.gain @ state
        constant = lift(proof.rate) * (state.mT @ self.cost @ state)
        if self.aged:
            argument = argument - stale
            constant = (
                constant - (stale.mT * (self._fading(gains.age) * lift(proof.staleness_weights))) @ stale
            )
        if self.observed:
            # The observer adds K N Kᵀ ν to the argument, and releases νᵀ K N Kᵀ ν of its energy.
            spread = (lift(gains.spreads) * lift(proof.observer_weights)[:, None, None]).sum(0)
            effect = (self.gain @ spread @ self.gain.mT + lift(_RIDGE * np.eye(m))) @ misled
            argument, constant = (
                argument + effect,
                constant - self._fading(gains.memory) * (misled.mT @ effect),
            )
        if signals.bounded[1]:
            argument = argument + signals.noise_effects(lift, self.gain) @ noise
        # The saturation gives c y − clipped + extra, where it has limits.
        whole, slopes = limited @ argument, lift(proof.slopes)[:, None]
        shallow, span = slopes * whole, lift(signals.law.saturation.span[:, None])
        deviation = span * (argument + limited.mT @ (shallow - whole - clipped + extra))
        if self.aged:
            deviation = deviation + lift(signals.rounding[:, None]) * rounding
        weights = lift(proof.sector_weights)
        half = (clipped.mT * weights[0]) @ (shallow - clipped - lift(proof.fallback) @ state)
        half = half + (extra.mT * weights[1]) @ (whole - shallow - extra)
        constant = constant + half + half.mT - self._squares(blocks[-3:], signals.bounded, proof.budgets)
        form = self._form(constant, state, speed, stride, deviation, pushes)
        return self._with_misses(form, missed, state, deviation) if self.observed else form

    def starting(self) -> Form:
        """U' − start_rate · V − Σ start_budgets · signal², under any input within the limits."""
        lift, proof, design = self.lift, self.proof, self.signals.design
        # An estimate that is ahead by the whole delay holds no change from before the first update.
        sizes, aged = (self.m, self.signals.pushes), self.aged * (not self.timing.acts_at_once)
        state, speed, stride, inputs, pushes = self._blocks((self.n, aged, self.stepped, *sizes))
        room = np.abs(design.problem.limits - design.model.input_equilibrium[:, None]).max(axis=1)
        constant = -lift(proof.start_rate) * (state.mT @ self.cost @ state)
        constant = constant - self._squares([inputs, pushes], sizes, proof.start_budgets)
        deviation = lift(np.nextafter(room, np.inf)[:, None]) * inputs
        return self._form(constant, state, speed if aged else None, stride, deviation, pushes)

    def _form(
        self, constant: Value, state: Value, speed: Value, stride: Value, deviation: Value, pushes: Value
    ) -> Form:
        """Adds V' = 2 eᵀP x' + step · x'ᵀP x', and β (staleness · K x')².

        Each square is the maximum over `stride` or `speed`, which keeps the form linear in J.
        """
        lift, left = self.lift, state.mT @ self.cost
        if self.aged and speed is not None:
            weighted = speed.mT * lift(self.proof.staleness_weights)
            left = left + lift(self.gains.staleness) * (weighted @ self.gain)
            constant = constant - weighted @ speed
        if self.stepped:
            weighted = stride.mT * lift(self.timing.step)
            left, constant = left + weighted @ self.root, constant - weighted @ stride
        first, second, third = self._blocks((self.n, self.m, self.signals.pushes))
        return Form(constant, left, first.mT @ state + second.mT @ deviation + third.mT @ pushes)

    def _with_misses(self, form: Form, missed: Value, state: Value, deviation: Value) -> Form:
        """Adds Σ w² / σ, as the maximum over `missed`."""
        lift, (a, b) = self.lift, np.hsplit(self.gains.dynamics, [self.n])
        mixed = missed.mT @ lift(self.gains.mixing)
        known = mixed @ (lift(a) @ state + lift(b) @ deviation)
        constant = form.constant - known - known.mT - (missed.mT * lift(self.proof.observer_weights)) @ missed
        return Form(constant, form.left + mixed, form.right)

    def _fading(self, seconds: float) -> Value:
        """Below exp(−rate · seconds), and below what so many steps of 1 − rate · step leave."""
        return self.lift(1.0) - self.lift(self.proof.rate) * self.lift(seconds)

    def _squares(self, blocks: list[Value], sizes: tuple[int, ...], weights: Weights) -> Value:
        rows = [place.mT @ block for place, block in zip(self._blocks(sizes), blocks, strict=True)]
        stacked = sum(rows[1:], start=rows[0])
        return (stacked.mT * self.lift(weights)) @ stacked

    def _blocks(self, sizes: tuple[int, ...]) -> list[Value]:
        """The matrices that pick consecutive parts of these sizes from a vector."""
        return [self.lift(rows) for rows in np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])]
