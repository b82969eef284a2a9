"""The bounds over an observer's window, beside runs of the true plant that end near the equilibrium."""

from functools import cache
from itertools import product

import numpy as np
import pytest
from small_designs import linear_design, typed

from ddneural.algebra import NUMPY
from ddneural.proof.energy.gains import LoopGains
from ddneural.proof.matrices.balls import Ball
from ddneural.proof.matrices.observed_ellipsoid import ObserverWindow
from ddneural.synthesis.observer_design import with_observer

PERIOD, PARTS, NOISE, LIMIT = 0.02, 10, 0.002, 3.0


def true_rate(state, u):
    return np.array([state[1], 2 * np.sin(state[0]) + state[1] ** 2 + (1 + 0.5 * state[0]) * u])


@cache
def window():
    states = {"x": {"rate": "v", "noise": NOISE}, "v": {"range": [-3, 3], "measured": False}}
    deployment = {"period": PERIOD, "jitter": 0, "observer": True}
    problem, model = typed("der(v) = 2*sin(x) + v**2 + (1 + 0.5*x)*u", states=states, deployment=deployment)
    model = with_observer(problem, model)
    gains = LoopGains.of(problem, model)
    return model.observer, gains, ObserverWindow(linear_design(problem, model, [4, 2]), model.observer, gains)


def past(state, u, periods):
    """The states before this one under a steady input, the newest first."""
    states, tick = [np.array(state)], -PERIOD / PARTS
    for _ in range(periods * PARTS):
        states.append(states[-1] + tick * true_rate(states[-1] + tick / 2 * true_rate(states[-1], u), u))
    return np.array(states)


@pytest.mark.parametrize("size", [0.01, 0.2])
def test_the_past_energy_holds_for_every_run_that_ends_within_reach(size):
    (observer, gains, bounds), worst = window(), 0.0
    for x, v, u in product((-size, size), (-size, size), (-LIMIT, LIMIT)):
        states = past((x, v), u, observer.warm_up)
        linear = observer.dynamics @ np.vstack([states.T, np.full(len(states), u)])
        missed = np.abs(observer.mixing @ (true_rate(states.T, u) - linear))
        ends = (gains.past_ages / PERIOD * PARTS).astype(int)
        worst = np.maximum(worst, [missed[:, : end + 1].max(axis=1) for end in ends])
    true, proved = (gains.past_seconds * worst**2).sum(axis=0), bounds.past_energy(np.full(2, size))
    assert np.all(true <= proved + 1e-20)
    assert proved.sum() < min(6 * true.sum(), 0.1 * gains.past.sum())


def test_the_past_seconds_are_those_of_the_bins_that_reach_into_each_span():
    observer, gains, _ = window()
    spans = np.diff(gains.past_ages, prepend=0.0)[:, None]
    assert gains.past_ages[-1] == pytest.approx(observer.warm_up * PERIOD)
    assert np.all(np.diff(gains.past_seconds, axis=0) <= 1e-9) and np.all(gains.past_seconds <= 1.001 * spans)
    assert np.all(gains.past_seconds[0] > 0.7 * spans[0])


@pytest.mark.parametrize("size", [0.0, 0.3])
def test_no_estimate_errs_by_more_than_its_gap(size):
    (observer, _, bounds), ratios = window(), []
    cost = np.array([[1.0, 0.3], [0.3, 1.0]])
    signs = np.sign(observer.gain[1, :: observer.block_size])
    for x, v, u, side in product((-size, size), (-size, size), (-LIMIT, LIMIT), (-1, 1)):
        readings = past((x, v), u, observer.warm_up)[::PARTS, 0] + side * NOISE * signs
        history = np.column_stack([readings, np.full(len(readings), u)]).reshape(-1, 1)
        estimate = observer.estimate(NUMPY, history, np.zeros(2), np.zeros(1))[:, 0]
        error = estimate - (x, v)
        ratios.append(np.sqrt(error @ cost @ error) / bounds.estimate_gap(Ball.exactly(cost), abs(estimate)))
    assert 0.7 < max(ratios) <= 1


def test_the_noise_of_the_readings_lies_within_its_frame():
    observer, _, bounds = window()
    frame, widths = bounds.noise
    worst = NOISE * np.abs(np.linalg.solve(frame, observer.gain[:, :: observer.block_size])).sum(axis=1)
    assert np.all(worst <= widths) and np.all(widths < 1.2 * worst)
