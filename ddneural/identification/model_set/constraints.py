"""The inequalities that the true coefficients must satisfy, given the logs and the stated bounds."""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from ddneural.algebra import Array
from ddneural.identification.least_squares.fitting import Fit
from ddneural.identification.least_squares.integrals import mean_around, step_slopes
from ddneural.identification.least_squares.weak_form import place_windows
from ddneural.identification.model_set.interpolation_error import Interpolant, term_interpolants
from ddneural.identification.samples import Indices, Mask, chunks, derived_velocities
from ddneural.problem import Problem

ROUNDING = 1e-10  # of each number in a row: room for the arithmetic of whoever wrote the log, and for ours
_MOST_WINDOWS = 100_000  # of one duration
_STEP_UP = 3.0


@dataclass(frozen=True, eq=False)
class Constraints:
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

    def select(self, chosen: Mask | Indices | slice) -> "Constraints":
        return Constraints(*(getattr(self, field.name)[..., chosen] for field in fields(self)))

    def allowance(self, coefficients: Array) -> Array:
        allowance: Array = self.bound + np.abs(coefficients) @ self.doubt
        return allowance

    def misfit(self, coefficients: Array) -> Array:
        misfit: Array = np.abs(self.target - coefficients @ self.terms)
        return misfit

    def with_rounding(self) -> "Constraints":
        """Also without the columns that say nothing, such as those beside a pole of a term."""
        usable = np.isfinite(self.bound + self.doubt.sum(axis=0) + self.terms.sum(axis=0))
        kept = self if usable.all() else self.select(usable)
        if not len(kept):
            return kept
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
    """Carries sensor noise, disturbance and the error of integrating into each state's constraints."""

    def __init__(self, problem: Problem, fit: Fit, disturbance: Array | None = None) -> None:
        self.fit, self.samples = fit, fit.samples
        self.disturbance = stated(problem, "disturbance") if disturbance is None else disturbance
        self.derivative_noise = stated(problem, "derivative_noise")
        self.sensor_noise = stated(problem, "noise")
        self.noise = [np.broadcast_to(bound, len(fit.samples)) for bound in self.sensor_noise]
        # The errors of interpolated and of derived states feed each other.
        for _ in range(1 if fit.samples.interpolated is None else 3):
            if fit.samples.interpolated is not None:
                self._add_interpolation(fit.samples.interpolated)
            if positions := derived_velocities(problem):
                states = fit.samples.states.copy()
                for i, position in positions.items():
                    states[i], self.noise[i] = self._velocity(i, position, self.sensor_noise[position])
                self.samples = replace(fit.samples, states=states)

    def constraints(self, i: int, columns: Indices, windows: bool = False) -> Constraints:
        """From the logged derivative if there is one, unless `windows` asks for the state's own motion."""
        at_samples = i in self.samples.derivatives and not windows
        return (
            self._at_samples(i, columns) if at_samples else self._over_windows(i, columns)
        ).with_rounding()

    def term_errors(self, columns: Indices, index: Indices) -> tuple[Array, Array]:
        """Some terms at some samples, and what the states' errors can do to them."""
        samples, terms = self.samples, [self.fit.library.terms[j] for j in columns]
        values, doubt = np.empty((len(terms), len(index))), np.empty((len(terms), len(index)))
        for part in chunks(len(index)):
            signals, errors = samples.signals(index[part]), self.signal_errors(index[part])
            interpolants = term_interpolants(terms, samples.names, Interpolant(signals, signals, errors))
            # Exact signals give an exact term, even at a kink, but not friction that may stick.
            exact = [
                ~errors[[samples.names.index(name) for name in term.names]].any(axis=0)
                & ("sign" not in term.functions)
                for term in terms
            ]
            values[:, part], doubt[:, part] = interpolants.start, np.where(exact, 0.0, interpolants.error)
        return values, doubt

    def _add_interpolation(self, interpolated: Mask) -> None:
        """A signal whose slope varies by v from a to b is within v (t − a) (b − t) / (b − a) of its linear
        interpolant.

        The fitted slope stands in for the true one, so its variation is doubled.
        """
        samples, library = self.samples, self.fit.library
        doubt = self.term_errors(np.arange(len(library.terms)), np.arange(len(samples)))[1]
        doubt[~np.isfinite(doubt)] = 0.0  # only beside a sample that has no bound, and is not used
        for i in np.flatnonzero(interpolated.any(axis=1)).tolist():
            slopes = step_slopes(library.terms, samples, self.fit.coefficients[i])
            unknown = np.abs(self.fit.coefficients[i]) @ np.maximum(doubt[:, :-1], doubt[:, 1:])
            at = np.flatnonzero(interpolated[i])
            before, after = (side[at] for side in samples.own_samples(i))
            edges = np.column_stack([before, after]).ravel().clip(min=0)
            highest = np.maximum.reduceat(np.append(slopes.max(axis=0) + unknown, 0.0), edges)[::2]
            lowest = np.minimum.reduceat(np.append(slopes.min(axis=0) - unknown, 0.0), edges)[::2]
            since, until = samples.clock[at] - samples.clock[before], samples.clock[after] - samples.clock[at]
            error = 2 * (highest - lowest + self.disturbance[i]) * since * until / (since + until)
            self.noise[i] = np.full(len(samples), self.sensor_noise[i])
            self.noise[i][at] += np.where(before < 0, np.inf, error)

    def _velocity(self, i: int, position: int, noise: float) -> tuple[Array, Array]:
        """A difference quotient is the mean velocity; the acceleration limits how far off that is."""
        from scipy.ndimage import maximum_filter1d

        samples = self.samples
        slopes = step_slopes(self.fit.library.terms, samples, self.fit.coefficients[i])
        acceleration = 2 * np.append(np.abs(slopes).max(axis=0), 0.0) + self.disturbance[i]
        best = math.sqrt(2 * noise / (acceleration.mean() or 1.0)) / samples.usual_step
        reach = int(np.clip(round(best), 1, 1000))
        sides = samples.neighbours(reach)
        before, after = (np.abs(samples.clock[side] - samples.clock) for side in sides)
        lag = maximum_filter1d(acceleration, 2 * reach + 1) * (before**2 + after**2) / 2
        ends = self.noise[position][sides[0]] + self.noise[position][sides[1]]
        error = (ends + lag) / (before + after) + self.disturbance[position]
        return mean_around(samples, np.diff(samples.states[position]), reach), error

    def signal_errors(self, part: slice | Indices) -> Array:
        errors = np.array([noise[part] for noise in self.noise])
        return np.vstack([errors, np.zeros((len(self.samples.inputs), errors.shape[1]))])

    def _at_samples(self, i: int, columns: Indices) -> Constraints:
        samples = self.samples
        index = samples.with_derivative(i)
        values, doubt = self.term_errors(columns, index)
        bound = np.full(len(index), self.derivative_noise[i] + self.disturbance[i])
        return Constraints(
            values, doubt, samples.derivatives[i][index], bound, index, index, np.zeros(len(index))
        )

    def within_steps(self, part: slice) -> tuple[Interpolant, Array]:
        """The signals during some steps, and how much each state's derivative varies in each."""
        samples, terms, states = self.samples, self.fit.library.terms, len(self.noise)
        start, end = samples.step_ends(part)
        following = slice(part.start + 1, part.stop + 1)
        errors = noise = np.maximum(self.signal_errors(part), self.signal_errors(following))
        for _ in range(2):
            # A signal whose slope varies by v within a step of h stays within v h / 4 of its linear
            # interpolant.
            interpolants = term_interpolants(terms, samples.names, Interpolant(start, end, errors))
            variation = np.abs(self.fit.coefficients) @ (interpolants.rise + 2 * interpolants.error)
            variation += 2 * self.disturbance[:, None]
            errors = noise.copy()
            errors[:states] += variation * samples.steps[part] / 4
        return Interpolant(start, end, errors), variation

    @cached_property
    def _integrals(self) -> tuple[Array, Array]:
        """Each term's integral over each step, by the trapezoid rule, and a bound on its error."""
        samples, terms = self.samples, self.fit.library.terms
        values, doubt = np.zeros((len(terms), len(samples))), np.zeros((len(terms), len(samples)))
        for part in chunks(len(samples) - 1):
            steps = samples.steps[part]
            interpolants = term_interpolants(terms, samples.names, self.within_steps(part)[0])
            values[:, part], doubt[:, part] = (
                (interpolants.start + interpolants.end) / 2 * steps,
                interpolants.error * steps,
            )
        return values, doubt

    def _over_windows(self, i: int, columns: Indices) -> Constraints:
        """x(last) − x(first) = a ∫Z + ∫d. A flat test function lets in the least bounded noise."""
        samples = self.samples
        first, last = self.windows()
        first, last = samples.own_samples(i)[0][first], samples.own_samples(i)[1][last]
        first, last = (side[(first >= 0) & (last >= 0)] for side in (first, last))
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
        return Constraints(terms, doubt, target, bound, first, last, span)

    def windows(self) -> tuple[Indices, Indices]:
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
