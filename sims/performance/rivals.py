"""The baseline: LQR within the same limits, for a few weights, and its Kalman filter."""

from dataclasses import dataclass

import numpy as np

from ddneural.algebra import NUMPY, Array, on_rows
from ddneural.errors import InputError
from ddneural.result import Result
from ddneural.sims.closed_loop.linear_plant import LinearPlant
from ddneural.sims.closed_loop.linearised import slopes
from ddneural.sims.integrate import Dynamics
from ddneural.system.estimator import estimator_of
from ddneural.system.memory import MEMORY_NUMPY, Actuators
from ddneural.system.model import Model
from ddneural.system.timing import timing_of

_FINEST = 1e-6  # of a state's range, and a thousand times that of an input's limits: no variance is zero
_MOST_SINGLE_WEIGHTS = 4
_TO_CONVERGE = 2000


@dataclass(frozen=True, eq=False)
class Rival:
    """u = u* − `gain` (x − x*). Its filter allows for `doubt` times what the linear model misses."""

    gain: Array
    tuning: str
    doubt: float = 1.0


def tuned_rivals(result: Result) -> list[Rival]:
    """For the problem's weights first, and then with one weight or group of them changed tenfold."""
    from ddneural.synthesis.lqr import cost_weights, lqr  # loads the prover, which listing plants should not

    problem, model = result.problem, result.model
    names, weights = (
        model.states + model.inputs,
        np.concatenate([*map(np.diag, cost_weights(problem, model))]),
    )
    groups = {name: [name] for name in model.states}
    if len(groups) > _MOST_SINGLE_WEIGHTS:
        speeds = [state.rate for state in problem.states.values() if state.rate]
        groups = {
            "the speeds": speeds,
            "the positions": [name for name in model.states if name not in speeds],
        }
    changes: dict[str, tuple[list[str], float]] = {"the problem's weights": ([], 1.0)}
    changes |= {f"the weight of {title} × 10": (group, 10.0) for title, group in groups.items() if group}
    changes |= {f"the inputs' weights × {factor:g}": (list(model.inputs), factor) for factor in (0.1, 10.0)}
    rivals = []
    for tuning, (group, factor) in changes.items():
        changed = dict(
            zip(names, (weights * np.where(np.isin(names, group), factor, 1)).tolist(), strict=True)
        )
        settings = problem.synthesis.model_copy(update={"state_weights": changed, "input_weights": changed})
        try:
            rivals.append(Rival(lqr(problem.model_copy(update={"synthesis": settings}), model)[0], tuning))
        except np.linalg.LinAlgError as error:
            if not rivals:
                raise InputError(f"there is no LQR to compare with: {error}") from error
    return rivals


def limited(actuators: Actuators, command: Array, last_actions: Array) -> Array:
    """Within the limits and the slew, on one loop a row."""
    return np.asarray(actuators.limit(MEMORY_NUMPY, command.T, last_actions.T).T)


def signal_sizes(result: Result) -> Array:
    """The span of each state and then each input."""
    sizes = np.ptp(result.model.signal_box(result.problem.ranges, result.problem.limits), axis=1)
    return np.asarray(np.where(sizes > 0, sizes, 1.0))


def smooth_rates(model: Model) -> Dynamics:
    """x' of the nominal model without its friction, on one point a row."""
    smooth = model.smooth()
    return lambda states, inputs: on_rows(smooth.derivative, states, inputs)


def linear_dynamics(result: Result) -> Array:
    """[A B] of x' at the equilibrium."""
    model, rates = result.model, smooth_rates(result.model)
    rest = np.concatenate([model.state_equilibrium, model.input_equilibrium])
    return slopes(lambda points: rates(*np.hsplit(points, [len(model.states)])), rest, signal_sizes(result))


def misses(result: Result) -> Array:
    """The covariance of what the linear model misses of x', over the ranges and the limits."""
    model, n = result.model, len(result.model.states)
    points = model.points_within(result.problem.ranges, result.problem.limits)
    rest = np.concatenate([model.state_equilibrium, model.input_equilibrium])
    with np.errstate(all="ignore"):
        missed = (
            model.derivative(NUMPY, points[:n], points[n:]) - linear_dynamics(result) @ (points.T - rest).T
        )
    missed = np.nan_to_num(missed, posinf=0.0, neginf=0.0)
    return np.asarray(missed @ missed.T / missed.shape[1])


class KalmanFilter:
    """On the linearised model, with the known delay. It starts knowing only the ranges.

    `noise` bounds the sensors' errors, which are taken as uniform. `pushes` is the covariance of what adds
    to x' for one period. With a `wander`, the inputs' biases follow the states in the estimate, and that is
    their standard change in one period.
    """

    def __init__(
        self,
        result: Result,
        noise: Array,
        count: int,
        pushes: Array | None = None,
        wander: Array | None = None,
    ) -> None:
        problem, model, sizes = result.problem, result.model, signal_sizes(result)
        timing, self._n = timing_of(problem, model), len(model.states)
        n, self.measured = self._n, estimator_of(model).measured
        loop = LinearPlant.sampled(
            linear_dynamics(result), problem.period or 0.0, timing.delay + model.lag, model.time_base
        )
        held, biases = loop.effects.sum(axis=0), 0 if wander is None else len(wander)
        self._transition, self._process = np.eye(n + biases), np.zeros((n + biases, n + biases))
        self._transition[:n] = np.hstack([loop.transition, held[:, :biases]])
        self._effects = np.hstack(list(np.pad(loop.effects, [(0, 0), (0, biases), (0, 0)])))
        least = held * 1e3 * _FINEST * sizes[n:]
        pushes = misses(result) if pushes is None else pushes
        self._process[:n, :n] = loop.drift @ pushes @ loop.drift.T + least @ least.T / 3
        self._process[n:, n:] = np.diag(np.square(wander if wander is not None else []))
        self._sensing = np.diag(np.maximum(noise, _FINEST * sizes[:n])[self.measured] ** 2 / 3)
        self._covariance = np.diag(sizes[: n + biases] ** 2 / 12)
        self._gain = np.zeros((n + biases, len(self.measured)))
        self.rest = np.concatenate([model.state_equilibrium, model.input_equilibrium])[None]
        """The state and the input about which the model is taken as linear; one row, or one for each loop."""
        self.memory_size = n + biases + self._effects.shape[1] - len(model.inputs)
        self._memory, self._fresh = np.zeros((count, self.memory_size)), True
        self._memory[:, :n] = model.state_equilibrium

    def __call__(self, readings: Array, last_actions: Array) -> Array:
        if self._fresh:  # the first input has been acting all along
            size, self._fresh = len(self._transition), False
            self._memory[:, size:] = np.tile(last_actions, (self.memory_size - size) // last_actions.shape[1])
        self._learn()
        estimate, self._memory = self.update(readings, last_actions, self._memory)
        return estimate

    def settled(self) -> "KalmanFilter":
        """With the gain that it comes to in the end."""
        for _ in range(_TO_CONVERGE):
            earlier = self._gain
            self._learn()
            if np.allclose(earlier, self._gain, rtol=1e-7, atol=0):
                break
        return self

    def update(self, readings: Array, last_actions: Array, memory: Array) -> tuple[Array, Array]:
        """The estimate and the next memory, at the present gain."""
        n, size, m = self._n, len(self._transition), last_actions.shape[1]
        rest, inputs = (
            np.pad(self.rest[:, :n], [(0, 0), (0, size - n)]),
            np.hstack([last_actions, memory[:, size:]]),
        )
        pushed = (inputs - np.tile(self.rest[:, n:], inputs.shape[1] // m)) @ self._effects.T
        ahead = rest + (memory[:, :size] - rest) @ self._transition.T + pushed
        estimate = ahead + (readings - ahead[:, :n])[:, self.measured] @ self._gain.T
        return estimate, np.hstack([estimate, inputs[:, :-m]])

    def _learn(self) -> None:
        measured, unit = self.measured, np.eye(len(self._transition))
        spread = self._transition @ self._covariance @ self._transition.T + self._process
        self._gain = np.linalg.solve(spread[np.ix_(measured, measured)] + self._sensing, spread[measured]).T
        kept = unit - self._gain @ unit[measured]
        self._covariance = kept @ spread @ kept.T + self._gain @ self._sensing @ self._gain.T
