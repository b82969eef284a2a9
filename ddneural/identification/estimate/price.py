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
_FINER_EFFORTS = (0.003, 0.03, 0.1, 0.3, 1.0, 3.0, 30.0)
_TRUSTS = (0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0)
_DOUBTS = (0.03, 0.2, 1.0, 5.0, 30.0)
_HASTES = (0.01, 0.1, 0.5, 3.0, 30.0)  # times the drift for which an observer of the bias is tuned
_DOUBLINGS = 13
_BLOCK, _BLOCKS = 32, 22
_LEAST_SPAN = (
    0.15  # of a range: what the error of a tracked state is held against, if its set points span less
)


class Price:
    """The worst lasting error and input, as shares of their ranges, under the best of some linear loops.

    It only guides a choice. `forces` and `noise` are rough bounds, to which the loops are tuned, and `step`
    is the period where the problem gives none.
    """

    def __init__(self, problem: Problem, model: Model, step: float, forces: Array, noise: Array) -> None:
        self.problem, self.period = problem, problem.period or step
        self.sizes = self._sizes()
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

    def _sizes(self) -> Array:
        return np.asarray(np.ptp(self.problem.ranges, axis=1) / 2)

    def _loops(self, model: Model, forces: Array, noise: Array) -> Iterator[Array]:
        a, b, g = self._sampled(model)
        n = len(a)
        measured = [state.measured for state in self.problem.states.values()]
        sensors, errors = np.eye(n)[measured], np.diag(1 / self.sizes)
        direct = errors.copy()
        for i, position in derived_velocities(self.problem).items():
            direct[i, position] = 2 / self.period / self.sizes[i]
        deployment, filters = self.problem.deployment, [(np.eye(n), direct)]
        if deployment is None or deployment.observer:
            updates = _updates(a, g * forces, sensors, (noise / self.sizes)[measured], _TRUSTS)
            filters = [(update, update @ errors) for update in updates]
        for k in _gains(a, b, _EFFORTS):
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
        n, scale = len(self.sizes), np.concatenate([self.sizes, self.room])
        return np.hsplit(model.time_base.hold(_slopes(model, scale), self.period), [n, len(scale)])


class IntegralPrice(Price):
    """The same for loops that estimate each input's bias and cancel it.

    The `forces` end with the drift of each bias, and the `noise` with its size, which takes up input. The
    tracked states count by their errors; any other signal only as it nears the end of its room.
    """

    def __call__(self, forces: Array, noise: Array) -> float:
        shares = np.array(self.gains) @ np.concatenate([forces, noise])
        tracked = shares[:, self.problem.tracked] if shares.shape[1] > 1 else shares
        return float(np.min(np.linalg.norm(tracked, 4, axis=1) + np.linalg.norm(shares, 4, axis=1) ** 2))

    def _sizes(self) -> Array:
        sizes, tracked = super()._sizes(), self.problem.tracked
        spans = np.ptp(self.problem.set_points, axis=1) / 2
        sizes[tracked] = np.maximum(spans, _LEAST_SPAN * sizes[tracked])
        return np.minimum(sizes, self.problem.tolerances[: len(sizes)])

    def _loops(self, model: Model, forces: Array, noise: Array) -> Iterator[Array]:
        from scipy.linalg import block_diag

        a, b, g = self._sampled(model)
        n, m = b.shape
        # The observer's plant has the biases below the states.
        joint, pushes = block_diag(a, np.eye(m)), block_diag(g, np.diag(self.period / self.room))
        joint[:n, n:] = b
        measured = [state.measured for state in self.problem.states.values()] + [False] * m
        scales = np.concatenate([self.sizes, self.room])
        sensors, jitter = np.eye(n + m)[measured], (noise / scales)[measured]
        drifts = (pushes * forces * np.repeat([1.0, haste], [n, m]) for haste in _HASTES)
        updates = [update for tuned in drifts for update in _updates(joint, tuned, sensors, jitter, _DOUBTS)]
        for k in _gains(a, b, _FINER_EFFORTS):
            cancelling = np.hstack([k, np.eye(m)])
            for update in updates:
                left, leak = np.eye(n + m) - update, update / scales
                loop = np.block([[a - b @ k, -b @ cancelling @ left], [np.zeros((n + m, n)), joint @ left]])
                sources = np.block([[pushes[:n], -b @ cancelling @ leak], [-pushes, joint @ leak]])
                outputs = np.block([[np.eye(n), np.zeros((n, n + m))], [k, cancelling @ left]])
                gain = _slow_peak_gain(loop, sources, outputs)
                gain[n:, n + m :] += np.abs(cancelling @ leak)
                gain[n:, -m:] += np.diag(1 / self.room)
                if np.isfinite(gain).all():
                    yield gain


def forces_of_inputs(problem: Problem, model: Model) -> Array:
    """What a unit of each input adds to each row's equation, at the equilibrium."""
    n, smooth = len(model.states), model.smooth()
    steps = 1e-6 * np.ptp(model.signal_box(problem.ranges, problem.limits), axis=1)[n:]
    state, rest = np.outer(model.state_equilibrium, np.ones(len(steps))), model.input_equilibrium[:, None]
    ahead, behind = (smooth.term_values(NUMPY, state, rest + way * np.diag(steps)) for way in (1, -1))
    return np.asarray(np.nan_to_num(model.coefficients @ (ahead - behind) / (2 * steps)))


def holding_inputs(problem: Problem, model: Model) -> Array:
    """[input, row]: by how much each input must change to hold the set points against a unit of force."""
    n, scale = len(model.states), np.ptp(model.signal_box(problem.ranges, problem.limits), axis=1)
    signals, forces = np.hsplit(np.nan_to_num(_slopes(model.smooth(), scale)), [len(scale)])
    sizes = np.abs(signals).max(axis=1, keepdims=True).clip(min=1e-300)
    free = np.delete(signals, problem.tracked, axis=1)
    return np.asarray(scale[n:, None] * np.linalg.lstsq(free / sizes, -forces / sizes)[0][n - len(scale) :])


def _slopes(model: Model, scale: Array) -> Array:
    """Of x' at the equilibrium, by the states and the inputs in units of `scale`, and then by the forces."""
    n, rest = len(model.states), np.concatenate([model.state_equilibrium, model.input_equilibrium])[:, None]
    ends = [model.derivative(NUMPY, *np.split(rest + np.diag(s * scale), [n])) for s in (1e-6, -1e-6)]
    pushes = OperatingPoints(model, rest[:n], rest[n:]).inverse_mass()[0]
    return np.asarray(np.hstack([(ends[0] - ends[1]) / 2e-6, pushes]) / scale[:n, None])


def _gains(a: Array, b: Array, efforts: tuple[float, ...]) -> Iterator[Array]:
    from scipy.linalg import solve_discrete_are

    for effort in efforts:
        weight = effort * np.eye(b.shape[1])
        p = solve_discrete_are(a, b, np.eye(len(a)), weight)
        yield np.linalg.solve(weight + b.T @ p @ b, b.T @ p @ a)


def _updates(a: Array, pushes: Array, sensors: Array, noise: Array, trusts: tuple[float, ...]) -> list[Array]:
    """For some Kalman filters, the share of a prediction's error that a reading takes away."""
    from scipy.linalg import solve_discrete_are

    updates, jitter = [], np.diag(noise**2 + 1e-18)
    for trust in trusts:
        with contextlib.suppress(np.linalg.LinAlgError, ValueError):
            spread = (pushes * trust) @ (pushes * trust).T + 1e-20 * np.eye(len(a))
            p = solve_discrete_are(a.T, sensors.T, spread, jitter)
            updates.append(np.linalg.solve(sensors @ p @ sensors.T + jitter, sensors @ p).T @ sensors)
    return updates


def _slow_peak_gain(loop: Array, sources: Array, outputs: Array) -> Array:
    """About `_peak_gain`, for the far longer responses of an integrator. Late steps are thinned."""
    count = sources.shape[1]
    while sources.shape[1] < _BLOCK * count:
        sources, loop = np.hstack([sources, loop @ sources]), loop @ loop
    total = np.zeros((len(outputs), count))
    for number in range(_BLOCKS):
        total += 2**number * np.abs(outputs @ sources).reshape(len(outputs), -1, count).sum(axis=1)
        if np.abs(loop).max() < 1e-3:
            return total
        later = (loop @ sources).reshape(len(loop), -1, count)[:, ::2].reshape(len(loop), -1)
        sources, loop = np.hstack([later, loop @ later]), loop @ loop
    return np.full(total.shape, np.inf)


def _peak_gain(loop: Array, sources: Array, outputs: Array) -> Array:
    """Σ |C Aᵏ B|: the largest output that each source can give, if it stays within 1."""
    count = sources.shape[1]
    for _ in range(_DOUBLINGS):
        sources, loop = np.hstack([sources, loop @ sources]), loop @ loop
        if np.abs(loop).max() < 1e-3:
            break
    return np.asarray(np.abs(outputs @ sources).reshape(len(outputs), -1, count).sum(axis=1))
