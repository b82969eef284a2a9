"""The inequalities that the true coefficients must satisfy, given the logs and the stated bounds."""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from ddneural.algebra import Array
from ddneural.identification.chords import Chord, term_chords
from ddneural.identification.fitting import Fit, unmeasured
from ddneural.identification.integrals import mean_around, step_slopes
from ddneural.identification.samples import Indices, Mask, chunks
from ddneural.identification.windows import place_windows
from ddneural.problem import Problem

ROUNDING = 1e-10  # of each number in a row: room for the arithmetic of whoever wrote the log, and for ours
_MOST_WINDOWS = 100_000  # of one duration
_STEP_UP = 3.0


@dataclass(frozen=True, eq=False)
class Evidence:
    """|target − a @ terms| ≤ bound + |a| @ doubt, in each column.

    `doubt` bounds the errors of `terms`. A column spans the samples `first` to `last`, and is a mean over
    `span` seconds, or one sample where that is zero.
    """

    terms: Array
    doubt: Array
    target: Array
    bound: Array
    first: Indices
    last: Indices
    span: Array

    def __len__(self) -> int:
        return len(self.target)

    def select(self, chosen: Mask | Indices | slice) -> "Evidence":
        return Evidence(*(getattr(self, field.name)[..., chosen] for field in fields(self)))

    def allowance(self, coefficients: Array) -> Array:
        allowance: Array = self.bound + np.abs(coefficients) @ self.doubt
        return allowance

    def misfit(self, coefficients: Array) -> Array:
        misfit: Array = np.abs(self.target - coefficients @ self.terms)
        return misfit

    def with_rounding(self) -> "Evidence":
        """Also without the columns that say nothing, such as those beside a pole of a term."""
        usable = np.isfinite(self.bound + self.doubt.sum(axis=0) + self.terms.sum(axis=0))
        kept = self if usable.all() else self.select(usable)
        doubt = np.abs(kept.terms)
        doubt += doubt.mean(axis=1, keepdims=True)
        doubt *= ROUNDING
        doubt += kept.doubt
        size = np.abs(kept.target) + (np.abs(kept.target).mean() or 1.0) + kept.bound
        return replace(kept, doubt=doubt, bound=kept.bound + ROUNDING * size)


def stated(problem: Problem, key: str) -> Array:
    """One of the error bounds, for each state; zero where it is not given."""
    return np.array([getattr(state, key) or 0.0 for state in problem.states.values()])


class StatedBounds:
    """Carries sensor noise, disturbance and the error of integrating into each state's evidence."""

    def __init__(self, problem: Problem, fit: Fit) -> None:
        self.fit, self.samples = fit, fit.samples
        self.disturbance = stated(problem, "disturbance")
        self.derivative_noise = stated(problem, "derivative_noise")
        self.noise = [np.broadcast_to(bound, len(fit.samples)) for bound in stated(problem, "noise")]
        if positions := unmeasured(problem):
            states = fit.samples.states.copy()
            for i, position in positions.items():
                states[i], self.noise[i] = self._velocity(i, position)
            self.samples = replace(fit.samples, states=states)

    def evidence(self, i: int, columns: Indices) -> Evidence:
        found = (
            self._at_samples(i, columns) if i in self.samples.derivatives else self._over_windows(i, columns)
        )
        return found.with_rounding()

    def _velocity(self, i: int, position: int) -> tuple[Array, Array]:
        """A difference quotient is the mean velocity; the acceleration limits how far off that is."""
        from scipy.ndimage import maximum_filter1d

        samples, noise = self.samples, float(self.noise[position][0])
        slopes = step_slopes(self.fit.library.terms, samples, self.fit.coefficients[i])
        acceleration = 2 * np.append(np.abs(slopes).max(axis=0), 0.0) + self.disturbance[i]
        best = math.sqrt(2 * noise / (acceleration.mean() or 1.0)) / samples.usual_step
        reach = int(np.clip(round(best), 1, 1000))
        before, after = (np.abs(samples.clock[side] - samples.clock) for side in samples.neighbours(reach))
        lag = maximum_filter1d(acceleration, 2 * reach + 1) * (before**2 + after**2) / 2
        error = (2 * noise + lag) / (before + after) + self.disturbance[position]
        return mean_around(samples, np.diff(samples.states[position]), reach), error

    def _signal_errors(self, part: slice | Indices) -> Array:
        errors = np.array([noise[part] for noise in self.noise])
        return np.vstack([errors, np.zeros((len(self.samples.inputs), errors.shape[1]))])

    def _at_samples(self, i: int, columns: Indices) -> Evidence:
        samples, terms = self.samples, [self.fit.library.terms[j] for j in columns]
        index = np.flatnonzero(samples.kept)
        values, doubt = np.empty((len(terms), len(index))), np.empty((len(terms), len(index)))
        for part in chunks(len(index)):
            signals, errors = samples.signals(index[part]), self._signal_errors(index[part])
            chords = term_chords(terms, samples.names, Chord(signals, signals, errors))
            # Exact signals give an exact term, even at a jump.
            exact = [not errors[[samples.names.index(name) for name in term.names]].any() for term in terms]
            values[:, part], doubt[:, part] = chords.start, np.where(np.c_[exact], 0.0, chords.error)
        bound = np.full(len(index), self.derivative_noise[i] + self.disturbance[i])
        return Evidence(
            values, doubt, samples.derivatives[i][index], bound, index, index, np.zeros(len(index))
        )

    @cached_property
    def _integrals(self) -> tuple[Array, Array]:
        """Each term's integral over each step, by the trapezoid rule, and a bound on its error."""
        samples, terms, states = self.samples, self.fit.library.terms, len(self.noise)
        values, doubt = np.zeros((len(terms), len(samples))), np.zeros((len(terms), len(samples)))
        for part in chunks(len(samples) - 1):
            steps, (start, end) = samples.steps[part], samples.step_ends(part)
            following = slice(part.start + 1, part.stop + 1)
            noise = np.maximum(self._signal_errors(part), self._signal_errors(following))
            chords = term_chords(terms, samples.names, Chord(start, end, noise))
            for _ in range(2):
                # A signal whose slope varies by v within a step of h stays within v h / 4 of its chord.
                variation = np.abs(self.fit.coefficients) @ (chords.rise + 2 * chords.error)
                errors = noise.copy()
                errors[:states] += (variation + 2 * self.disturbance[:, None]) * steps / 4
                chords = term_chords(terms, samples.names, Chord(start, end, errors))
            values[:, part], doubt[:, part] = (chords.start + chords.end) / 2 * steps, chords.error * steps
        return values, doubt

    def _over_windows(self, i: int, columns: Indices) -> Evidence:
        """x(last) − x(first) = a ∫Z + ∫d. A flat test function lets in the least bounded noise."""
        samples = self.samples
        first, last = self._windows()
        steps = np.append(samples.steps, 0.0)
        edges = np.column_stack([first, last]).ravel()
        span = np.add.reduceat(steps, edges)[::2]
        terms, doubt = (
            np.array([np.add.reduceat(table[j], edges)[::2] / span for j in columns])
            for table in self._integrals
        )
        state = samples.states[i]
        target = (state[last] - state[first]) / span
        assert samples.time is not None
        rounding = 1e-15 * (np.abs(state[first]) + np.abs(state[last]) + np.abs(target * samples.time[last]))
        bound = (self.noise[i][first] + self.noise[i][last] + rounding) / span + self.disturbance[i]
        return Evidence(terms, doubt, target, bound, first, last, span)

    def _windows(self) -> tuple[Indices, Indices]:
        """Windows of all lengths: long ones dilute the sensor's noise, short ones see the extremes."""
        samples = self.samples
        starts, ends = samples.stretches
        longest = float(np.max(samples.clock[ends] - samples.clock[starts]))
        duration = max(samples.usual_step, samples.clock[-1] / _MOST_WINDOWS)
        placed = []
        while True:
            overlap = int(np.clip(_MOST_WINDOWS * duration / samples.clock[-1] / 4, 1, 8))
            placed.append(
                place_windows(samples, duration, overlap if len(samples) < _MOST_WINDOWS else 1)[:2]
            )
            if duration >= longest:
                first, last = map(np.concatenate, zip(*placed, strict=True))
                return first, last
            duration *= _STEP_UP
