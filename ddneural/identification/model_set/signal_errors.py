"""How far the true signals may be from the logs, at the samples and between them, given the stated bounds."""

import math
from dataclasses import replace

import numpy as np

from ddneural.algebra import Array
from ddneural.identification.equations.form import stated
from ddneural.identification.equations.motion import CHUNK, Motion
from ddneural.identification.equations.velocities import mean_around, with_velocities
from ddneural.identification.model_set.interpolation_error import (
    INTERPOLANTS,
    Interpolant,
    named_interpolants,
)
from ddneural.identification.samples import Indices, Mask, Samples, chunks, derived_velocities
from ddneural.problem import Problem


class SignalErrors:
    """`noise` bounds each state's error at each sample. The fitted `motion` stands in for the true one.

    `disturbance` bounds all that acts on x' beside the equations, and the inputs' bias adds about `pushed`.
    """

    def __init__(self, problem: Problem, motion: Motion, samples: Samples, forces: Array) -> None:
        """`forces` bound what each row of the equations misses."""
        self.motion, self.samples = motion, with_velocities(problem, samples, None)[0]
        self.disturbance = stated(problem, "disturbance") + motion.largest_response(self.samples, forces)
        self.pushed = motion.largest_bias_effect(self.samples, problem.biases)
        self.sensor_noise, self.biases = stated(problem, "noise"), problem.biases
        self.noise = [np.broadcast_to(bound, len(samples)) for bound in self.sensor_noise]
        # The errors of interpolated and of derived states feed each other.
        for _ in range(1 if samples.interpolated is None else 3):
            if samples.interpolated is not None:
                self._add_interpolation(samples.interpolated)
            if positions := derived_velocities(problem):
                states, slopes = samples.states.copy(), motion.at_step_ends(self.samples)
                for i, position in positions.items():
                    states[i], self.noise[i] = self._velocity(i, position, slopes[:, i])
                self.samples = replace(samples, states=states)

    def at_samples(self, index: slice | Indices) -> Interpolant:
        """The states and, below them, the inputs, which are exact but for their stated bias."""
        signals, errors = self.samples.signals(index), np.array([noise[index] for noise in self.noise])
        return Interpolant(
            signals, signals, np.vstack([errors, np.outer(self.biases, np.ones(errors.shape[1]))])
        )

    def within_steps(self, part: slice) -> tuple[Interpolant, Array]:
        """The signals during some steps, and how much each state's derivative varies in each."""
        start, end = self.samples.step_ends(part)
        following = slice(part.start + 1, part.stop + 1)
        errors = noise = np.maximum(self.at_samples(part).error, self.at_samples(following).error)
        for _ in range(2):
            # A signal whose slope varies by v within a step of h stays within v h / 4 of its linear
            # interpolant.
            rates = self._rates(Interpolant(start, end, errors))
            variation = rates.rise + 2 * rates.error + 2 * self.disturbance[:, None]
            errors = noise.copy()
            errors[: len(variation)] += variation * self.samples.steps[part] / 4
        return Interpolant(start, end, errors), variation

    def _rates(self, signals: Interpolant) -> Interpolant:
        start, end, error = np.empty((3, len(self.noise), signals.start.shape[1]))
        for i, rate in enumerate(
            self.motion.rate(INTERPOLANTS, named_interpolants(self.samples.names, signals))
        ):
            start[i], end[i], error[i] = rate.start, rate.end, rate.error
        return Interpolant(start, end, error)

    def _add_interpolation(self, interpolated: Mask) -> None:
        """A signal whose slope varies by v from a to b is within v (t − a) (b − t) / (b − a) of its linear
        interpolant.

        The fitted slope stands in for the true one, so its variation is doubled.
        """
        samples, all_slopes = self.samples, self.motion.at_step_ends(self.samples)
        doubt = np.hstack([self._rates(self.at_samples(part)).error for part in chunks(len(samples), CHUNK)])
        doubt[~np.isfinite(doubt)] = 0.0  # only beside a sample that has no bound, and is not used
        for i in np.flatnonzero(interpolated.any(axis=1)).tolist():
            slopes, unknown = all_slopes[:, i], np.maximum(doubt[i, :-1], doubt[i, 1:])
            at = np.flatnonzero(interpolated[i])
            before, after = (side[at] for side in samples.own_samples(i))
            edges = np.column_stack([before, after]).ravel().clip(min=0)
            highest = np.maximum.reduceat(np.append(slopes.max(axis=0) + unknown, 0.0), edges)[::2]
            lowest = np.minimum.reduceat(np.append(slopes.min(axis=0) - unknown, 0.0), edges)[::2]
            since, until = samples.clock[at] - samples.clock[before], samples.clock[after] - samples.clock[at]
            error = 2 * (highest - lowest + self.disturbance[i]) * since * until / (since + until)
            self.noise[i] = np.full(len(samples), self.sensor_noise[i])
            self.noise[i][at] += np.where(before < 0, np.inf, error)

    def _velocity(self, i: int, position: int, slopes: Array) -> tuple[Array, Array]:
        """A difference quotient is the mean velocity; the acceleration limits how far off that is."""
        from scipy.ndimage import maximum_filter1d

        samples, noise = self.samples, self.sensor_noise[position]
        acceleration = 2 * (np.append(np.abs(slopes).max(axis=0), 0.0) + self.pushed[i]) + self.disturbance[i]
        best = math.sqrt(2 * noise / (acceleration.mean() or 1.0)) / samples.usual_step
        reach = int(np.clip(round(best), 1, 1000))
        sides = samples.neighbours(reach)
        before, after = (np.abs(samples.clock[side] - samples.clock) for side in sides)
        lag = maximum_filter1d(acceleration, 2 * reach + 1) * (before**2 + after**2) / 2
        ends = self.noise[position][sides[0]] + self.noise[position][sides[1]]
        error = (ends + lag) / (before + after) + self.disturbance[position]
        return mean_around(samples, np.diff(samples.states[position]), reach), error
