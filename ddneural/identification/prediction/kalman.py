"""An extended Kalman filter along an excerpt of the logs, as one CasADi program."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ddneural.algebra import Array
from ddneural.identification.prediction.casadi_dynamics import Plant
from ddneural.identification.prediction.excerpt import Excerpt
from ddneural.identification.prediction.sweeps import Sweep
from ddneural.identification.samples import Indices, Mask


@dataclass(frozen=True, eq=False)
class Innovations:
    """Each reading less its prediction from the samples before, and the variance expected of that."""

    errors: Array
    variances: Array

    @property
    def surprise(self) -> Array:
        """The negative log-likelihood of each reading, up to a constant."""
        surprise: Array = (self.errors**2 / self.variances + np.log(self.variances)) / 2
        return surprise


class Predictor:
    """x' = f(x, u, θ) + white force + wandering force, read with white noise.

    `levels` are logarithms: of each sensor's noise; of what each white force adds in one usual step; and,
    if forces wander, of what each of them adds in that step, and of the share by which they fade in it.
    The first three kinds are in units of their state's spread.
    """

    def __init__(self, plant: Plant, excerpt: Excerpt, wandering: bool) -> None:
        self.plant, self.excerpt, self.wandering = plant, excerpt, wandering
        self.size = len(plant.guess) + wandering * len(plant.forced)
        self.level_count = len(plant.measured) + len(plant.forced) + wandering * (len(plant.forced) + 1)
        self._advance, self._step = self._functions()
        self._fast = Sweep(self._step, [0, 1], len(excerpt))

    def innovations(self, values: Array, levels: Array, inputs: Array, restarts: Mask) -> Innovations:
        table = self._fast(self._rows(inputs, restarts), np.concatenate([values, levels]))[1]
        return Innovations(*np.split(table, 2))

    def filtered(self, values: Array, levels: Array, inputs: Array, restarts: Mask) -> Array:
        """The state and the wandering forces at each sample, from the readings so far."""
        sweep = Sweep(self._step, [0, 2], len(self.excerpt))
        return sweep(self._rows(inputs, restarts), np.concatenate([values, levels]))[1]

    def smoothed(self, values: Array, levels: Array, inputs: Array, restarts: Mask) -> Array:
        """The same from all readings, by Rauch, Tung and Striebel's backward pass."""
        sweep = Sweep(self._step, [0, 2, 3], len(self.excerpt))
        memory, filtered, crossed = sweep(self._rows(inputs, restarts), np.concatenate([values, levels]))
        size, (below, beside) = self.size, np.tril_indices(self.size)
        predicted = np.zeros((len(self.excerpt), size, size))
        predicted[:, below, beside] = predicted[:, beside, below] = memory[size:].T
        scale = np.sqrt(np.einsum("kii->ki", predicted))[:, None, :]
        inverse = np.linalg.inv(
            np.nan_to_num(predicted / scale / scale.swapaxes(1, 2)) + 1e-12 * np.eye(size)
        )
        gains = crossed.T.reshape(-1, size, size) / scale @ inverse / scale
        smoothed = filtered.copy()
        for k in np.flatnonzero(~restarts[1:])[::-1]:
            smoothed[:, k] += gains[k] @ (smoothed[:, k + 1] - memory[:size, k])
        return smoothed

    def ahead(
        self, values: Array, levels: Array, inputs: Array, start: Array, at: Indices, steps: int
    ) -> Array:
        """The states `steps` after the samples `at`, from `start` and the inputs alone."""
        sweep, settings = self._advance.map(len(at)), np.concatenate([values, levels])
        for k in range(steps):
            start = sweep(start, inputs[:, at + k], self.excerpt.steps[None, at + k], settings)
        return np.array(start)[: len(self.plant.guess)]

    def _rows(self, inputs: Array, restarts: Mask) -> Array:
        readings, seen = (table[self.plant.measured] for table in (self.excerpt.states, self.excerpt.seen))
        return np.vstack([self.plant.guess, readings, seen, inputs, self.excerpt.steps, restarts])

    def _functions(self) -> tuple[Any, Any]:
        import casadi

        plant, size, usual = self.plant, self.size, self.excerpt.usual_step
        symbol, count, forced = casadi.SX.sym, len(plant.guess), plant.forced.tolist()
        values, levels = symbol("values", plant.rate.size1_in(2)), symbol("levels", self.level_count)
        settings, sizes = casadi.vertcat(values, levels), casadi.exp(levels)
        sensors = len(plant.measured)
        noise = sizes[:sensors] * plant.spread[plant.measured]
        density = casadi.SX.zeros(size)
        density[forced] = (sizes[sensors : sensors + len(forced)] * plant.spread[forced]) ** 2 / usual
        ignorance = casadi.SX(casadi.DM(np.pad((plant.doubt * plant.spread) ** 2, (0, size - count))))

        state, control = symbol("state", size), symbol("control", plant.rate.size1_in(1))
        rate = plant.rate(state[:count], control, values)
        if self.wandering:
            fading = sizes[-1] / usual
            ignorance[count:] = (sizes[sensors + len(forced) : -1] * plant.spread[forced] / usual) ** 2
            density[count:] = 2 * fading * ignorance[count:]
            rate[forced] += state[count:]
            rate = casadi.vertcat(rate, -fading * state[count:])
        field = casadi.Function("field", [state, control, settings], [rate])
        slope = casadi.Function("slope", [state, control, settings], [casadi.jacobian(rate, state)])

        inputs, step = symbol("inputs", 2 * control.numel()), symbol("step")
        early, late = casadi.vertsplit(inputs, control.numel())
        moved = plant.time_base.advanced(
            lambda x, share: field(x, early + share * (late - early), settings), state, step, plant.substeps
        )
        advance = casadi.Function("advance", [state, inputs, step, settings], [moved])

        memory, places = (
            symbol("memory", size * (size + 3) // 2),
            np.transpose(np.tril_indices(size)).tolist(),
        )
        guess, restart = symbol("guess", count), symbol("restart")
        readings, seen = symbol("readings", sensors), symbol("seen", sensors)
        mean = casadi.if_else(restart, casadi.vertcat(guess, casadi.SX.zeros(size - count)), memory[:size])
        covariance = casadi.SX.zeros(size, size)
        for k, (i, j) in enumerate(places):
            entry = casadi.if_else(restart, ignorance[i] if i == j else 0, memory[size + k])
            covariance[i, j] = covariance[j, i] = entry
        errors, variances = [], []
        for k, i in enumerate(plant.measured.tolist()):
            column = covariance[:, i]
            errors.append(readings[k] - mean[i])
            variances.append(column[i] + noise[k] ** 2)
            gain = column * (seen[k] / variances[-1])
            mean += gain * errors[-1]
            covariance = casadi.tril2symm(casadi.tril(covariance - gain @ column.T))
            # The same row again, without the cancellation that a quiet sensor would cause.
            covariance[:, i] = column * (1 - seen[k]) + gain * noise[k] ** 2
            covariance[i, :] = covariance[:, i].T
        turn = slope(mean, (early + late) / 2, settings)
        half, transition = plant.time_base.halfway_and_whole(casadi.SX.eye(size), turn * step, plant.substeps)
        crossed = transition @ covariance
        spread = crossed @ transition.T + half @ casadi.diag(density * step) @ half.T
        following = casadi.vertcat(advance(mean, inputs, step, settings), *(spread[i, j] for i, j in places))
        outputs = [following, casadi.vertcat(*errors, *variances), mean, casadi.vec(crossed)]
        row = casadi.vertcat(guess, readings, seen, inputs, step, restart)
        return advance, casadi.Function("step", [memory, row, settings], [casadi.densify(o) for o in outputs])
