"""Errors at their bounds, with the signs that raise V fastest."""

from collections.abc import Callable

import numpy as np

from ddneural.algebra import NUMPY, Array, on_rows
from ddneural.sims.closed_loop.loop import Errors, Loop, Push
from ddneural.sims.closed_loop.loop_settings import ErrorBounds
from ddneural.system.design import Design
from ddneural.system.observer import Observer


def gradient_of(design: Design, states: Array) -> Array:
    """∇V where an error takes effect: at the states, or for a discrete-time plant one step on."""
    if design.model.step is not None:
        states = design.model(states, design.controller(states))
    gradient = design.lyapunov.with_gradient(NUMPY, states.T)[1]
    return np.broadcast_to(gradient.T, states.shape)


def worst_first_inputs(design: Design, starts: Array, random: np.random.Generator) -> Array:
    """Before the first update each input sits at a limit: the worse one, or in a run of four either."""
    rest = design.model.input_equilibrium
    limits = np.where(np.isfinite(design.problem.limits), design.problem.limits, rest[:, None])
    _, growth = _growth(design, starts)
    control = np.tile(rest, (len(starts), 1))
    for i, (low, high) in enumerate(limits):
        lower, upper = control.copy(), control.copy()
        lower[:, i], upper[:, i] = low, high
        upwards = growth(upper) > growth(lower)
        upwards[3::4] = random.random(len(upwards[3::4])) < 0.5
        control[:, i] = np.where(upwards, high, low)
    return control


def worst_errors(design: Design, bounds: ErrorBounds, runs: int, random: np.random.Generator) -> Errors:
    """In one run of four the signs are fixed instead."""
    noise, observer, rows = bounds.noise, design.model.observer, np.arange(runs)
    fixed = random.choice([-1.0, 1.0], (3, runs, len(noise)))
    adaptive = (rows % 4 != 3)[:, None]
    probes = design.loop.estimator.error

    def errors(loop: Loop) -> tuple[Array, Push]:
        signs = fixed
        if noise.any() or bounds.disturbed:
            states = np.where(loop.running[:, None], loop.state, design.model.state_equilibrium)
            gradient, growth = _growth(design, states)
            harm = np.zeros_like(states)
            if noise.any():
                unharmed = growth(design.controller(states))
                for i in np.flatnonzero(probes):
                    harm[:, i] = (growth(design.controller(states + np.diag(probes)[i])) - unharmed) / probes[
                        i
                    ]
            if observer is not None:
                harm = _through_observer(observer, harm, loop.updates)
            worst = np.sign([harm, gradient, bounds.through_mass(states, rows, gradient, transposed=True)])
            signs = np.where(adaptive & (worst != 0), worst, fixed)
        return signs[0] * noise, bounds.push(signs[1], signs[2])

    return errors


def _growth(design: Design, states: Array) -> tuple[Array, Callable[[Array], Array]]:
    """∇V, and how fast V grows at the states as a function of the input."""
    gradient, model = gradient_of(design, states), design.model
    return gradient, lambda control: (gradient * on_rows(model.derivative, states, control)).sum(axis=1)


def _through_observer(observer: Observer, harm: Array, update: int) -> Array:
    """What an error of each reading does, given the `harm` of an error of each estimate.

    A reading counts in a whole window of estimates, so the runs take turns in what they aim at: the first
    estimate that counts and one in each window after it, the present one, or all of them together.
    """
    blocks = observer.gain.reshape(len(observer.gain), -1, observer.block_size)[..., : len(observer.measured)]
    aims = blocks[:, (observer.warm_up - update) % (observer.warm_up + 1)], blocks[:, 0], blocks.sum(axis=1)
    effect = np.zeros_like(harm)
    for k, weights in enumerate(aims):
        effect[k::4, list(observer.measured)] = harm[k::4] @ weights
    return effect
