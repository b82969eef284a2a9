"""observer.onnx against plants that are integrated here, with every error at its worst."""

from functools import cache

import flint
import numpy as np
import pytest
from observed_results import PROBLEMS, cart_pole, onnx_observer, pendulum, pendulum_rates, unproved

from ddneural.algebra import NUMPY
from ddneural.export.estimation import Estimation
from ddneural.export.folder.result_folder import save_result
from ddneural.proof.observer.local_error import sizes_at
from ddneural.sims.integrate import advance, within
from ddneural.sims.runtimes import onnx_observer as onnx_observer_on_rows

RUNS = 1500
TICK = 2e-4  # every period, delay, lag and jitter below is a whole number of these


def pendulum_plant(x, u, d):
    return pendulum_rates(x, u) + [0, 0.05] * d[:, :2]


def cart_pole_plant(x, u, d):
    (_, v, th, w), m = x.T, 0.1 + 0.01 * d[:, 2]
    force = u[:, 0] + 0.5 * m * np.sin(th) * w**2 - 0.05 * np.sign(v) + 0.1 * d[:, 0]
    torque = 9.81 * np.sin(th) + 0.05 * d[:, 1]
    acceleration = (force - m * np.cos(th) * torque) / (1 + m * np.sin(th) ** 2)
    return np.column_stack([v, acceleration, w, 2 * (torque - np.cos(th) * acceleration)])


def stepped_plant(x, u, d):
    return x + np.column_stack([0.02 * x[:, 1], 0.04 * np.sin(x[:, 0]) + 0.02 * u[:, 0] + 1e-3 * d[:, 0]])


CASES = {
    "prompt": (pendulum(), pendulum_plant),
    "late": (pendulum(delay=0.01, lag=0.0044), pendulum_plant),
    "jitter": (pendulum(jitter=0.001), pendulum_plant),
    "late with jitter": (pendulum(delay=0.007, lag=0.006, jitter=4e-4), pendulum_plant),
    "cart-pole": (cart_pole(), cart_pole_plant),
    "discrete": (PROBLEMS["stepped"], stepped_plant),
}


def windows(result, plant, random):
    """Runs that stay within the ranges: the states at `warm_up` + 1 updates, the inputs before each, and
    the state that the last estimate is of.
    """
    problem, model, timing = result.problem, result.model, result.problem.deployment
    tick, count, before = model.step or TICK, model.observer.warm_up + 1, 4
    period, delay, jitter, lag = (
        round(seconds / tick) for seconds in (timing.period, timing.delay, timing.jitter or 0, model.lag[0])
    )

    def signs(size):
        """Steady, with one change, or at random."""
        change = np.where(np.arange(size) < random.integers(0, 2 * size, (RUNS, 1)), 1, -1)
        wild = random.random((RUNS, 1)) < 0.3
        return np.where(
            wild, random.choice([-1, 1], (RUNS, size)), change * random.choice([-1, 1], (RUNS, 1))
        )

    samples = np.cumsum(period + jitter * signs(before + count), axis=1)
    samples -= samples[:, [before]]
    arrivals = samples + np.maximum(delay + jitter * signs(before + count), 0) + lag
    commands = problem.limits[0, 1] * signs(before + count)
    x, rows = random.uniform(*problem.ranges.T, (RUNS, len(model.states))), np.arange(RUNS)
    x = model.state_equilibrium + (x - model.state_equilibrium) * random.uniform(0, 2, (RUNS, 1)).clip(max=1)
    forces, stayed, path = random.choice([-1, 1], (RUNS, 3)), np.ones(RUNS, bool), []
    last = samples[:, -1] + (delay + lag if model.observer.predicts else 0)
    for now in range(last.max() + 1):
        path.append(x)
        stayed &= within(problem.ranges, x) | (now > last)
        u = commands[rows, (arrivals <= now).sum(axis=1) - 1][:, None]
        x = plant(x, u, forces) if model.step else advance(lambda x, u: plant(x, u, forces), x, u, tick, 1)
    path = np.array(path)
    states, inputs = path[samples[:, before:].T, rows], commands.T[before - 1 : -1, :, None]
    return states[:, stayed], inputs[:, stayed], path[last, rows][stayed]


@cache
def recorded(name):
    tables, plant = CASES[name]
    result = unproved(tables)
    return result, *windows(result, plant, np.random.default_rng(0))


@pytest.fixture(params=CASES)
def case(request, tmp_path):
    result, *recording = recorded(request.param)
    save_result(result, tmp_path, uncertified=True)
    return result, tmp_path, *recording


def test_the_estimate_stays_within_its_bound_under_the_worst_noise(case):
    result, folder, states, inputs, truth = case
    observer, estimation = result.model.observer, Estimation.of(result.problem, result.model)
    measured, update = list(observer.measured), onnx_observer_on_rows(folder, estimation)
    noise = np.array([state.noise for state in result.problem.states.values() if state.measured])
    assert states.shape[1] > 200
    local, sizes = observer.local, np.abs(truth - result.model.state_equilibrium).T
    rows = np.vstack([np.eye(len(sizes)), np.linalg.inv(local.frame)])
    for row, bound in zip(rows, [*observer.error, *local.bounds(NUMPY, sizes)], strict=True):
        weights, worst = (row @ observer.gain).reshape(len(states), -1)[::-1, : len(measured)], 0.0
        for sign in (-1, 1):
            memory = np.zeros((states.shape[1], estimation.memory_size))
            for state, last, weight in zip(states, inputs, weights, strict=True):
                estimate, memory = update(state[:, measured] + sign * np.sign(weight) * noise, last, memory)
            worst = max(worst, (np.abs((estimate - truth) @ row) / bound).max())
        # That it comes near shows the test to be sharp. Under jitter the bound has more slack.
        assert (0.05 if result.problem.deployment.jitter else 0.6) < worst <= 1


@pytest.mark.parametrize("name", CASES)
def test_within_a_window_the_state_gets_no_further_than_is_reckoned(name):
    result, states, _, _ = recorded(name)
    model, timing = result.model, result.problem.deployment
    seconds = (len(states) - 1) * (timing.period + (timing.jitter or 0))
    (ticks,), spread = sizes_at(model.observer.local.speeds, np.array([seconds]), model.step)
    first, last = np.abs(states[[0, -1]] - model.state_equilibrium)
    for one, other in ((first, last), (last, first)):
        assert 0.7 < (other / (np.insert(one, 0, 1.0, axis=1) @ spread(ticks).T)).max() <= 1


def test_the_growth_of_the_sizes_is_bounded_from_above():
    speeds, seconds = np.array([[0.3, 0.1, 1.7], [9.0, 23.0, 0.7]]), 0.21
    (ticks,), spread = sizes_at(speeds, np.array([seconds]), None)
    exact = (flint.arb_mat(np.vstack([np.zeros(3), speeds]).tolist()) * seconds).exp()
    for (i, j), bound in np.ndenumerate(spread(ticks)):
        assert exact[i + 1, j] < bound < 1.02 * exact[i + 1, j]
    with pytest.raises(OverflowError):  # x⁺ = x − step · 2x may be 0, wherever x was
        sizes_at(np.array([[0.0, 2.0]]), np.array([1.0]), 1.0)


@pytest.mark.parametrize("case", ["prompt", "jitter", "discrete"], indirect=True)
def test_one_update_fewer_is_not_enough(case):
    """The first update cannot know the input before it, which may have been anything within the limits."""
    result, folder, states, inputs, truth = case
    observer, update, errors = result.model.observer, onnx_observer(folder), []
    for run in range(20):
        memory = np.zeros(observer.warm_up * observer.block_size)
        for k in range(1, len(states)):
            last = inputs[k, run] * (-1 if k == 1 else 1)
            estimate, memory = update(states[k, run, list(observer.measured)], last, memory)
        errors.append(np.abs(estimate - truth[run]) / observer.error)
    assert np.max(errors) > 1
