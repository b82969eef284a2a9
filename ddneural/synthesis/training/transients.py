"""The quadratic cost of the nominal loop's transients, and the inputs that would lower it.

This is one step of policy iteration. Along each run the costate λ is the gradient of the cost to go, and the
input that minimises the Hamiltonian uᵀ R u + λᵀ f(x, u) is better than the controller's own.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ddneural.algebra import Array
from ddneural.proof.sampling import SAMPLING
from ddneural.synthesis import lqr
from ddneural.synthesis.training.aim import Aim
from ddneural.system.design import Design

_MOST_STEPS = 400
_ARRIVED = 1e-4
"""A run ends where LQR's cost to go has fallen to this fraction, and that stands in for the rest."""
# A step moves the state by at most these fractions of its distance from rest and of its ranges. It spans at
# most this fraction of the plant's own time constant, and moves an input by this fraction of its span.
_STRIDE, _RANGE_STRIDE, _PLANT_STRIDE, _INPUT_STRIDE = 0.15, 0.03, 0.6, 0.5
_NUDGE = 1e-6


@dataclass(frozen=True, eq=False)
class Transients:
    """`costs` has an entry for each run, NaN for a lost one. The others have a column for each step."""

    costs: Array
    runs: NDArray[np.intp]
    states: Array
    inputs: Array
    better_inputs: Array
    """These minimise the Hamiltonian, and may lie beyond the limits."""
    weights: Array
    """On the square of an input's distance from the better one, in the mean logarithm of the costs."""

    def possible_saving(self, limits: Array) -> float:
        """The fraction of the cost that the better inputs would save, to first order."""
        better = self.better_inputs
        misses = (self.inputs - better) ** 2 - (better.clip(limits[:, :1], limits[:, 1:]) - better) ** 2
        return float((self.weights * misses).sum())


class _Step(NamedTuple):
    """Of the `runs` that are under way, one a row. The state moves by `damping` times `seconds` x'."""

    runs: NDArray[np.intp]
    states: Array
    inputs: Array
    seconds: Array
    input_matrix: Array
    loop: Array
    """The closed loop's Jacobian, times the seconds."""
    damping: Array
    slope: Array
    """The gradient of this step's cost."""


@np.errstate(all="ignore")
def transients(design: Design, aim: Aim, starts: Array) -> Transients:
    """From these states, one a row, without errors or a delay."""
    model, (steps, costs, ends) = design.model, _runs(design, aim, starts)
    costates, columns = 2 * (ends - model.state_equilibrium) @ aim.cost_to_go, []
    for step in reversed(steps):
        midway = np.vecmat(costates[step.runs] + step.slope / 2, step.damping)
        costates[step.runs] += step.slope + np.vecmat(midway, step.loop)
        better = model.input_equilibrium - np.vecmat(midway, step.input_matrix) / (2 * aim.input_weights)
        columns.append((step.runs, step.states, step.inputs, better, step.seconds * aim.input_weights))
    runs, states, inputs, better, weights = (np.concatenate(parts).T for parts in zip(*columns, strict=True))
    weights = weights / costs[runs] / len(costs)
    sound = np.isfinite(weights * better).all(axis=0)
    return Transients(costs, *(each[..., sound] for each in (runs, states, inputs, better, weights)))


def _runs(design: Design, aim: Aim, starts: Array) -> tuple[list[_Step], Array, Array]:
    """The steps, the costs and the last states. The linearly implicit midpoint rule bears any gain."""
    model, holds = design.model.smooth(), lqr.step_timing(design.problem, design.model)
    rest, sizes = model.state_equilibrium, lqr.scales(design.problem, model)
    nudges, n = _NUDGE * np.concatenate(sizes), len(rest)
    probes = np.hstack([np.zeros((len(nudges), 1)), np.diag(nudges)])[:, :, None]

    def linearised(states: Array) -> tuple[Array, ...]:
        """x', u − u*, A, B and ∂u/∂x at each state."""
        near = (states.T[:, None] + probes[:n]).reshape(n, -1)
        laws = design.controller.deviation(SAMPLING, near).reshape(-1, len(nudges) + 1, len(states))
        inputs = (laws[:, :1] + probes[n:]).reshape(len(laws), -1) + model.input_equilibrium[:, None]
        rates = model.derivative(SAMPLING, near, inputs).reshape(n, -1, len(states))
        plant, gain = (
            ((each[:, 1:] - each[:, :1]) / nudges[:, None]).transpose(2, 0, 1) for each in (rates, laws)
        )
        return rates[:, 0].T, laws[:, 0].T, plant[..., :n], plant[..., n:], gain[..., :n]

    def to_go(states: Array) -> Array:
        return np.asarray(np.vecdot((states - rest) @ aim.cost_to_go, states - rest))

    states, costs, runs, steps = starts.copy(), np.zeros(len(starts)), np.arange(len(starts)), list[_Step]()
    arrived = _ARRIVED * to_go(starts)
    while len(runs) and len(steps) < _MOST_STEPS:
        offsets = states[runs] - rest
        rates, inputs, a, b, gain = linearised(states[runs])
        # Within a hold the input does not follow the state.
        feedback = 0 * gain if holds else gain
        h = np.full(len(runs), holds.period) if holds else _step_lengths(offsets, rates, a, gain, *sizes)
        implicit = (h - (model.step or 0.0))[:, None, None] / 2 * (a + b @ feedback)
        damping, h = np.linalg.inv(np.eye(n) - np.nan_to_num(implicit, posinf=0, neginf=0)), h[:, None]
        move = np.matvec(damping, h * rates)
        middle, used = offsets + move / 2, inputs + np.matvec(feedback, move) / 2
        of_states, of_inputs = h * middle @ aim.state_weights, h * used * aim.input_weights
        costs[runs] += np.vecdot(of_states, middle) + np.vecdot(of_inputs, used)
        loop, slope = h[..., None] * (a + b @ gain), 2 * (of_states + np.vecmat(of_inputs, gain))
        seen = offsets if holds else middle
        steps.append(_Step(runs, rest + seen, model.input_equilibrium + used, h, b, loop, damping, slope))
        states[runs] += move
        runs = runs[to_go(states[runs]) > arrived[runs]]
    return steps, costs + to_go(states), states


def _step_lengths(offsets: Array, rates: Array, a: Array, gain: Array, sizes: Array, spans: Array) -> Array:
    speed = np.linalg.norm(rates / sizes, axis=1)
    room = np.minimum(_STRIDE * np.linalg.norm(offsets / sizes, axis=1), _RANGE_STRIDE)
    # The trace of A² is the sum of its eigenvalues' squares, so it does not depend on the states' units.
    own = np.sqrt(np.abs(a * a.mT).sum((1, 2)))
    input_speed = np.abs(np.matvec(gain, rates) / spans).max(1)
    return np.asarray(1 / np.max([speed / room, own / _PLANT_STRIDE, input_speed / _INPUT_STRIDE], axis=0))
