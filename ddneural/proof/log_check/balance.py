"""Step by step: how far each state moved, how far the model moves it, and how far the two may differ."""

from functools import cached_property

import numpy as np

from ddneural.algebra import NUMPY, Array
from ddneural.problem import Problem
from ddneural.proof.log_check.timeline import Indices, Timeline
from ddneural.system.model import Model

ROUNDING = 1e-9
_MARGIN = 1.25  # on slopes of the model that are taken from two points


class Balance:
    """Tables have a row for each state and a column for each instant, or for the step that starts there.

    `error` bounds each state's distance from the truth at the instants. `doubt` bounds what that, and the
    motion between samples, does to the model's mean x' over a step. `lag` is the part of `error` that is
    no sensor's noise.
    """

    def __init__(self, problem: Problem, model: Model, line: Timeline) -> None:
        self.model, self.line = model, line
        settings, uncertainty = list(problem.states.values()), model.uncertainty
        noise = np.array([[state.noise or 0.0] for state in settings]) * np.ones(len(line.time))
        self.disturbance = (uncertainty.disturbance if uncertainty else np.zeros(len(settings)))[:, None]
        self.linked = line.linked.copy()
        self.steps = np.where(self.linked, np.diff(line.time, append=0.0), 0.0)
        self.states, self.lag = line.states.copy(), np.zeros_like(noise)
        for position, state in enumerate(settings):
            if state.rate and not problem.states[state.rate].measured:
                i = model.states.index(state.rate)
                noise[i] = self._derive_velocity(i, position, state.noise)
        following = np.roll(self.states, -1, axis=1)
        middle = (self.states + following) / 2, (line.inputs + line.ending) / 2
        self.points = (self.states, line.inputs), middle, (following, line.ending)
        self.slopes = start, halfway, end = [model.derivative(NUMPY, *point) for point in self.points]
        self.undefined = self.linked & np.isfinite(middle[0]).all(axis=0) & ~np.isfinite(start).all(axis=0)
        self.moved, self.mean_slope = following - self.states, (start + 4 * halfway + end) / 6
        blur = np.maximum(noise + self.lag, np.roll(noise + self.lag, -1, axis=1))
        stray = self._stray(0.0)
        self.gains = self._gains(blur + stray)
        for _ in range(2):
            stray = self._stray(self.effect(blur + stray))
        self.doubt = self.effect(blur + stray) + np.abs(self.mean_slope - (start + end) / 2)
        self.lag += np.where(line.logged | ~line.logged.any(axis=1, keepdims=True), 0.0, stray)
        self.error = noise + self.lag + ROUNDING * np.abs(self.states)
        self.linked &= np.isfinite(self.doubt + self.mean_slope + self.moved).all(axis=0)

    def effect(self, errors: Array) -> Array:
        """What errors of the states can do to x'."""
        effect: Array = np.einsum("jik,jk->ik", self.gains, errors)
        return effect

    def at_instants(self, at: Indices) -> Array:
        """What `error` can do to x' at some instants."""
        states, inputs, errors = self.states[:, at], self.line.inputs[:, at], self.error[:, at]
        return sum(
            (_change(self.model, states, inputs, self.slopes[0][:, at], j, e) for j, e in enumerate(errors)),
            np.zeros_like(states),
        )

    @cached_property
    def terms(self) -> list[Array]:
        """The library's terms at the start of each step, and their means over it."""
        start, halfway, end = (self.model.shifted_terms(NUMPY, *point) for point in self.points)
        return [start, (start + 4 * halfway + end) / 6]

    def model_freedom(self, i: int, terms: Array) -> Array:
        """How far the models of the set differ in state i's equation, for these columns of terms."""
        freedom = ROUNDING * np.abs(self.model.coefficients[i]) @ np.abs(terms)
        for spread in self.model.uncertainty.spreads if self.model.uncertainty else ():
            if size := np.linalg.norm(spread.directions[i]):
                freedom = freedom + size * np.linalg.norm(spread.weights @ terms, axis=0)
        return np.asarray(freedom)

    def _stray(self, unknown: Array | float) -> Array:
        """A signal whose slope varies by v between samples T apart stays within v T / 4 of the line."""
        stray = np.zeros_like(self.states)
        highest = np.where(self.linked, np.max(self.slopes, axis=0) + unknown, np.nan)
        lowest = np.min(self.slopes, axis=0) - unknown
        for i, logged in enumerate(self.line.logged):
            variation, span = highest[i] - lowest[i], self.steps
            if logged.any() and not logged.all():
                own = np.flatnonzero(logged)
                before = np.cumsum(logged) - 1
                variation = np.maximum.reduceat(highest[i], own) - np.minimum.reduceat(lowest[i], own)
                variation = np.where(before < 0, np.nan, variation[before])
                span = np.add.reduceat(self.steps, own)[before]
            # The variation is that of one model of the set, so it is doubled.
            stray[i] = 2 * (variation + self.disturbance[i]) * span / 4
        return stray

    def _gains(self, errors: Array) -> Array:
        """gains[j, i] bounds |∂x'_i/∂x_j| within `errors` of the middle of each step."""
        errors = errors + 1e-7 * np.nanmax(np.abs(self.states), axis=1, keepdims=True, initial=1e-100)
        return np.array(
            [_change(self.model, *self.points[1], self.slopes[1], j, e) / e for j, e in enumerate(errors)]
        )

    def _derive_velocity(self, i: int, position: int, noise: float | None) -> Array:
        """Fill in a velocity by differences, and its `lag`. Returns what the position's noise does to it."""
        time, values, index = self.line.time, self.line.states[position], np.arange(len(self.steps))
        own = np.flatnonzero(self.line.logged[position])
        stretch = np.cumsum(~np.roll(self.linked, 1))
        if len(own) < 2 or not self.linked.any():
            return np.zeros(len(time))
        step = float(np.median(np.diff(time[own])[self.linked[own[:-1]]]))
        if noise is None:  # a fourth difference is nearly all noise, and at most 16 times as large
            rough = values[own]
            for order in range(1, 5):
                rough = np.diff(rough) * order * step / (time[own[order:]] - time[own[:-order]])
            rough = np.abs(rough[stretch[own[4:]] == stretch[own[:-4]]])
            noise = float(np.quantile(rough, 0.99)) / 8 if len(rough) else 0.0

        def difference(reach: int) -> tuple[Indices, Indices]:
            first = np.maximum(own.searchsorted(index, "right") - reach - self.line.logged[position], 0)
            last = own.searchsorted(index) + reach - 1 + self.line.logged[position]
            first = np.maximum(first, stretch[own].searchsorted(stretch)).clip(max=len(own) - 1)
            last = np.minimum(last, stretch[own].searchsorted(stretch, "right") - 1).clip(min=0)
            ends = own[first], own[last]
            usable = (ends[0] <= index) & (index <= ends[1]) & (ends[0] < ends[1])
            self.states[i] = np.where(
                usable, np.diff(values[[*ends]], axis=0)[0] / (time[ends[1]] - time[ends[0]]), np.nan
            )
            return ends

        def acceleration() -> Array:
            # Velocities that are still to be derived count as zero here.
            fitted = self.model.derivative(NUMPY, np.nan_to_num(self.states), self.line.inputs)[i]
            return np.asarray(2 * np.nan_to_num(np.abs(fitted)) + self.disturbance[i])

        difference(1)
        reach = int(np.clip(np.nan_to_num(np.sqrt(2 * noise / acceleration().mean()) / step, nan=1), 1, 200))
        first, last = difference(reach)
        nearby = np.maximum.reduceat(
            np.append(acceleration(), 0.0), np.column_stack([first, last + 1]).ravel()
        )[::2]
        before, after = time - time[first], time[last] - time
        self.lag[i] = nearby * (before**2 + after**2) / 2 / (before + after) + self.disturbance[position]
        return np.asarray(2 * noise / (before + after))


def _change(model: Model, states: Array, inputs: Array, slopes: Array, j: int, error: Array) -> Array:
    """How far x' moves from `slopes` when state j is off by `error`, either way."""
    change = np.zeros_like(slopes)
    for sign in (-1.0, 1.0):
        moved = states.copy()
        moved[j] += sign * error
        change = np.maximum(change, np.abs(model.derivative(NUMPY, moved, inputs) - slopes))
    return _MARGIN * change
