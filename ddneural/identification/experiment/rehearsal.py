"""Candidate experiments, run on the model. They only choose the inputs, so a rough integrator will do."""

import math
from dataclasses import dataclass

import numpy as np

from ddneural.algebra import NUMPY, Array
from ddneural.problem import Problem
from ddneural.system.model import Model

_MOST_STEPS = 5000
_CYCLE, _CALM = 60.0, 4.0  # of the slowest time constant: all the steps, and the rest that follows them
_TURN = 0.15  # of the fastest time constant, in one step
_SETTLES = 1e-3  # of the fastest rate: a mode that decays more slowly needs feedback
_WIDEST_SPAN = 100.0  # between the fastest time constant and the slowest that is waited for
_PACES = (0.3, 1.0, 3.0)
_SIZES = tuple(0.8**k for k in range(20))


@dataclass(frozen=True, eq=False)
class Rehearsal:
    """Tables are (steps, signals, candidates), and each step lasts `step` seconds.

    The plant felt `inputs`. They are the `levels` about its rest, plus any feedback, within the limits.
    """

    step: float
    feedback: bool
    levels: Array
    states: Array
    inputs: Array


def random_levels(steps: int, count: int, holds: tuple[float, float]) -> Array:
    """One column for each of `count` inputs, in [−1, 1]. A level lasts between so many steps."""
    random, columns = np.random.default_rng(0), []
    least, most = np.log(np.maximum(holds, 1.0))
    for _ in range(count):
        lengths = np.exp(random.uniform(least, most, steps)).round().astype(int)
        lengths = lengths[: np.searchsorted(np.cumsum(lengths), steps) + 1]
        columns.append(np.repeat(random.uniform(-1, 1, len(lengths)), lengths)[:steps])
    return np.column_stack(columns)


@np.errstate(all="ignore")
def rehearse(problem: Problem, model: Model, period: float) -> Rehearsal:
    """Raises `LinAlgError` if the model neither settles by itself nor can be held."""
    n, box = len(model.states), model.signal_box(problem.ranges, problem.limits)
    a, b = _slopes(model.smooth(), np.ptp(box, axis=1))
    rates = model.time_base.poles(np.linalg.eigvals(a))
    feedback = not rates.real.max() < -_SETTLES * np.abs(rates).max()
    gain = _gain(model, a, b, np.ptp(box, axis=1), period) if feedback else np.zeros(b.T.shape)
    rates = np.abs(model.time_base.poles(np.linalg.eigvals(a - b @ gain)))
    fast = min(float(rates.max()), 1 / period)
    slow = float(np.clip(rates.min(), fast / _WIDEST_SPAN, fast))
    step = model.step or period * math.ceil(max(_TURN / fast, _CYCLE / slow / _MOST_STEPS) / period)
    steps = min(math.ceil(_CYCLE / slow / step), _MOST_STEPS)

    rest, (low, high) = model.input_equilibrium[:, None], np.hsplit(box[n:], 2)
    shapes = [random_levels(steps, len(low), (0.5 * p / fast / step, 2 * p / slow / step)) for p in _PACES]
    shares = np.stack([size * shape for shape in shapes for size in _SIZES], axis=2)
    shares = np.pad(shares, ((0, math.ceil(steps * _CALM / _CYCLE)), (0, 0), (0, 0)))
    levels = shares * np.where(shares > 0, high - rest, rest - low)
    lasting, centre = _held(model, a, step), model.state_equilibrium[:, None]
    state, states, inputs = centre * np.ones(levels.shape[2]), [], []
    for level in levels:
        states.append(state)
        inputs.append(np.clip(rest + level - gain @ (state - centre), low, high))
        state = state + lasting @ model.derivative(NUMPY, state, inputs[-1])
    return Rehearsal(step, feedback, levels, np.array(states), np.array(inputs))


def _slopes(model: Model, widths: Array) -> list[Array]:
    n, moves = len(model.states), np.diag(1e-6 * widths)
    rest = np.concatenate([model.state_equilibrium, model.input_equilibrium])[:, None]
    ahead, behind = (model.derivative(NUMPY, *np.split(rest + way * moves, [n])) for way in (1, -1))
    return np.hsplit((ahead - behind) / (2e-6 * widths), [n])


def _held(model: Model, a: Array, seconds: float) -> Array:
    """What takes x' at the start of a hold to the change over it: exactly, if the plant is linear."""
    return model.time_base.hold(np.hstack([a, np.eye(len(a))]), seconds)[:, len(a) :]


def _gain(model: Model, a: Array, b: Array, widths: Array, period: float) -> Array:
    """LQR with Bryson's weights stands in for the user's own feedback."""
    from scipy.linalg import solve_discrete_are

    lasting, n = _held(model, a, period), len(a)
    a, b, q, r = np.eye(n) + lasting @ a, lasting @ b, np.diag(widths[:n] ** -2), np.diag(widths[n:] ** -2)
    p = solve_discrete_are(a, b, q, r)
    return np.asarray(np.linalg.solve(r + b.T @ p @ b, b.T @ p @ a))
