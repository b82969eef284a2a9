"""Finds a warm-up: a motion of the plant itself, within the ranges and limits, that ends at a given state.

Integrating backwards would not do: a simulator cannot, and a fast stable mode blows up. So the plant is run
forwards, and the first state and the inputs are corrected through the linearised model until it arrives.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ddneural.algebra import Array
from ddneural.result import Result
from ddneural.sims.closed_loop.linear_plant import LinearPlant
from ddneural.sims.closed_loop.loop import Loop, Push, UpdateTimes
from ddneural.sims.integrate import Mask, within
from ddneural.system.estimator import estimator_of

# Each try takes these shares of the wanted inputs and of the way from the equilibrium to the target.
_TRIES = ((1.0, 1.0), (0.3, 1.0), *((0.0, share) for share in (1.0, 0.96, 0.9, 0.8, 0.6, 0.3, 0.0)))
_CORRECTIONS = 10
_ARRIVED, _NEAR = 1e-5, 1e-3  # of the ranges' half-width
_MEAN_HOLD = 4


@dataclass(frozen=True, eq=False)
class WarmUp:
    """From `origins`, under `inputs` as [loop, update, input] and this `push`.

    `moved` marks the loops whose target could not be reached. If allowed, they aim nearer the equilibrium.
    """

    origins: Array
    inputs: Array
    push: Push
    moved: Mask


def random_inputs(result: Result, count: int, random: np.random.Generator) -> Array:
    """Steps of random length, half of them to a limit, as [loop, update, input]."""
    low, high = result.problem.limits.T
    shape = (count, estimator_of(result.model).warm_up, len(low))
    levels = low + (high - low) * random.uniform(-0.5, 1.5, shape).clip(0, 1)
    return np.take_along_axis(levels, np.cumsum(random.random(shape) < 1 / _MEAN_HOLD, axis=1) % shape[1], 1)


def plan_warm_up(
    result: Result,
    new_loop: Callable[[Array, Array], Loop],
    timing: UpdateTimes,
    push: Push,
    targets: Array,
    wanted: Array,
    acceptable: Callable[[Array], Mask] | None = None,
    may_move: bool = True,
) -> WarmUp:
    """The inputs stay near the `wanted` ones. `new_loop` takes the first states and the ranges to stop at."""
    problem, model, (count, n) = result.problem, result.model, targets.shape
    rest, ranges, half = model.state_equilibrium, problem.ranges, np.ptp(problem.ranges, axis=1) / 2
    centre = np.concatenate([rest, np.tile(model.input_equilibrium, wanted.shape[1])])
    low, high = np.vstack([ranges, np.tile(problem.limits, (wanted.shape[1], 1))]).T
    arrival, stiffness = _linear_path(result, wanted.shape[1], (high - low) / 2)

    def correction(input_cost: float) -> Array:
        """The change of a plan that takes back a miss, and changes the path and the inputs least."""
        cost = stiffness + np.diag([1e-9] * n + [input_cost] * (len(centre) - n))
        directions = np.linalg.solve(cost, arrival.T)
        inverse = np.linalg.pinv(arrival @ directions, hermitian=True)
        return np.asarray(((high - low)[:, None] / 2 * directions @ inverse / half).T)

    def trial(plans: Array, active: Mask) -> tuple[Array, Mask]:
        loop = new_loop(plans[:, :n], ranges + np.outer(half, (-4.0, 4.0)))
        loop.running &= active
        stayed = loop.running.copy()
        for _ in loop.warm_up(timing, plans[:, n:].reshape(wanted.shape), push):
            stayed &= within(ranges, loop.state)
        return loop.state, stayed & within(ranges, loop.state)

    # Inputs that rest on a limit cannot help, so after the first guess the first state does what it can.
    first, later = correction(1.0), correction(100.0)
    plans, moved, waiting = np.tile(centre, (count, 1)), np.zeros(count, bool), np.ones(count, bool)
    for excitation, share in _TRIES:
        if share < 1 and not may_move:
            break
        goals = rest + share * (targets - rest)
        offsets = np.hstack([np.zeros_like(targets), excitation * (wanted.reshape(count, -1) - centre[n:])])
        misses = goals - rest - (offsets / ((high - low) / 2)) @ arrival.T * half
        guesses = centre + offsets + misses @ (later if excitation else first)
        active, closest = waiting.copy(), np.full(count, np.inf)
        plans[waiting], moved[waiting] = np.clip(guesses, low, high)[waiting], share < 1
        tried = plans.copy()
        for _ in range(_CORRECTIONS):
            ends, stayed = trial(tried, active)
            misses = np.nan_to_num(goals - ends, nan=0.0)
            distance = np.abs((goals - ends) / half).max(axis=1)
            good = active & stayed & (distance <= np.minimum(_NEAR, closest))
            if acceptable is not None:
                good &= acceptable(ends)
            plans[good], waiting[good] = tried[good], False
            active &= (distance < closest) & ~(good & (distance <= _ARRIVED))
            closest, tried = distance, np.clip(tried + misses @ later, low, high)
            if not active.any():
                break
        if not waiting.any():
            break
    return WarmUp(plans[:, :n], plans[:, n:].reshape(wanted.shape), push, moved | waiting)


def _linear_path(result: Result, updates: int, sizes: Array) -> tuple[Array, Array]:
    """The last state as a matrix on a plan, and the quadratic form of the path's size; both are scaled."""
    loop, n, m = (
        LinearPlant.of(result.problem, result.model),
        len(result.model.states),
        len(result.model.inputs),
    )
    unit = np.diag(sizes)
    inputs, path = unit[n:].reshape(updates, m, -1), [unit[:n]]
    for k in range(updates):
        pushes = (effect @ inputs[max(k - i, 0)] for i, effect in enumerate(loop.effects))
        path.append(loop.transition @ path[-1] + sum(pushes))
    scaled = np.array(path) / sizes[:n, None]
    return scaled[-1], np.einsum("kni,knj->ij", scaled, scaled)
