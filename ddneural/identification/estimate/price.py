"""What a force and a sensor's error cost a loop, so that an estimate can trade one against the other."""

import contextlib
from collections.abc import Iterator

import numpy as np

from ddneural.algebra import NUMPY, Array
from ddneural.identification.estimate.operating_points import OperatingPoints
from ddneural.identification.samples import derived_velocities
from ddneural.problem import Problem
from ddneural.system.model import Model

_EFFORTS = (0.03, 1.0, 30.0)
_TRUSTS = (0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0)
_DOUBLINGS = 13


class Price:
    """The worst lasting error and input, as shares of their ranges, under the best of some linear loops.

    It only guides a choice. `forces` and `noise` are rough bounds, to which the loops are tuned, and `step`
    is the period where the problem gives none.
    """

    def __init__(self, problem: Problem, model: Model, step: float, forces: Array, noise: Array) -> None:
        self.problem, self.period = problem, problem.deployment.period if problem.deployment else step
        self.sizes = np.ptp(problem.ranges, axis=1) / 2
        room = np.abs(problem.limits - model.input_equilibrium[:, None]).min(axis=1)
        self.room = np.where(np.isfinite(room) & (room > 0), room, model.input_span)
        self.gains: list[Array] = []
        with contextlib.suppress(np.linalg.LinAlgError, ValueError):
            self.gains.extend(self._loops(model.smooth(), forces, noise))
        if not self.gains:  # no loop holds this plant, and so both count as they are
            rough = np.concatenate([forces, noise])
            self.gains = [1 / np.where(rough > 0, rough, np.inf)[None]]

    def __call__(self, forces: Array, noise: Array) -> float:
        shares = np.array(self.gains) @ np.concatenate([forces, noise])
        return float(np.min(shares.max(axis=1) + shares.mean(axis=1)))

    def _loops(self, model: Model, forces: Array, noise: Array) -> Iterator[Array]:
        from scipy.linalg import solve_discrete_are

        a, b, g = self._sampled(model)
        n, m = b.shape
        measured = [state.measured for state in self.problem.states.values()]
        sensors, errors = np.eye(n)[measured], np.diag(1 / self.sizes)
        direct = errors.copy()
        for i, position in derived_velocities(self.problem).items():
            direct[i, position] = 2 / self.period / self.sizes[i]
        deployment, filters = self.problem.deployment, [(np.eye(n), direct)]
        if deployment is None or deployment.observer:
            filters, jitter = [], np.diag((noise / self.sizes)[measured] ** 2 + 1e-18)
            for trust in _TRUSTS:
                pushes = g * forces * trust
                with contextlib.suppress(np.linalg.LinAlgError, ValueError):
                    p = solve_discrete_are(a.T, sensors.T, pushes @ pushes.T + 1e-20 * np.eye(n), jitter)
                    update = np.linalg.solve(sensors @ p @ sensors.T + jitter, sensors @ p).T @ sensors
                    filters.append((update, update @ errors))
        for effort in _EFFORTS:
            p = solve_discrete_are(a, b, np.eye(n), effort * np.eye(m))
            k = np.linalg.solve(effort * np.eye(m) + b.T @ p @ b, b.T @ p @ a)
            for update, leak in filters:
                # The loop's state is x and the error of its prediction; the estimate errs by `left` of that.
                left = np.eye(n) - update
                loop = np.block([[a - b @ k, -b @ k @ left], [np.zeros((n, n)), a @ left]])
                sources = np.block([[g, -b @ k @ leak], [-g, a @ leak]])
                outputs = np.block([[np.eye(n), np.zeros((n, n))], [k, k @ left]])
                gain = _peak_gain(loop, sources, outputs)
                gain[n:, n:] += np.abs(k @ leak)
                if np.isfinite(gain).all():
                    yield gain

    def _sampled(self, model: Model) -> list[Array]:
        """What the states, the inputs and the forces do over a period, in shares of the ranges."""
        from scipy.linalg import expm

        n, scale = len(self.sizes), np.concatenate([self.sizes, self.room])
        rest = np.concatenate([model.state_equilibrium, model.input_equilibrium])[:, None]
        ends = [model.derivative(NUMPY, *np.split(rest + np.diag(s * scale), [n])) for s in (1e-6, -1e-6)]
        pushes = OperatingPoints(model, rest[:n], rest[n:]).inverse_mass()[0]
        rates = np.hstack([(ends[0] - ends[1]) / 2e-6, pushes]) / self.sizes[:, None]
        whole = np.vstack([rates, np.zeros((rates.shape[1] - n, rates.shape[1]))])
        if model.step is None:
            held = expm(whole * self.period)
        else:
            held = np.linalg.matrix_power(
                np.eye(len(whole)) + whole * model.step, round(self.period / model.step)
            )
        return np.hsplit(held[:n], [n, len(scale)])


def _peak_gain(loop: Array, sources: Array, outputs: Array) -> Array:
    """Σ |C Aᵏ B|: the largest output that each source can give, if it stays within 1."""
    count = sources.shape[1]
    for _ in range(_DOUBLINGS):
        sources, loop = np.hstack([sources, loop @ sources]), loop @ loop
        if np.abs(loop).max() < 1e-3:
            break
    return np.asarray(np.abs(outputs @ sources).reshape(len(outputs), -1, count).sum(axis=1))
