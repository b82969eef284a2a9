import json

import numpy as np
import pytest
from linear_logs import PERIOD, SPRING, lagging_spring, second_order
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

from ddneural.algebra import NUMPY
from ddneural.identification.prediction import held_out_samples, refine, score
from ddneural.identification.samples import gather
from ddneural.problem import parse_problem
from ddneural.runs import Run

MISSING = {"measured": False}


def spring(algebra, x, u, p):
    return algebra.stack([x[1], p[0] * x[0] + p[1] * x[1] + p[2] * u[0]])


def heaters(algebra, x, u, p):
    loss, coupling, first, second, seconds, room = (p[k] for k in range(6))
    speed = algebra.apply("reciprocal", seconds)
    bodies = [
        loss * (room - x[2]) + coupling * (x[3] - x[2]) + first * u[0],
        loss * (room - x[3]) + coupling * (x[2] - x[3]) + second * u[1],
    ]
    return algebra.stack([(x[2] - x[0]) * speed, (x[3] - x[1]) * speed, *bodies])


def equations(states, inputs):
    """The dynamics are passed as a function, so the equations only have to be there."""
    return parse_problem({"states": states, "inputs": inputs, "model": {"equations": ["0 = 0"]}})


def test_parameters_noise_and_speed_come_back_from_a_far_guess():
    problem = second_order(v=MISSING)
    samples = gather(problem, lagging_spring(0, noise=0.02, speed=False))
    found = refine(problem, samples, spring, [1.0, 0.0, -1.0])
    errors = np.sqrt(np.diag(found.covariance))
    assert np.all(np.abs(found.parameters - SPRING) < 4 * errors) and np.all(errors < 0.02 * np.abs(SPRING))
    assert found.noise[0] == pytest.approx(0.02 / np.sqrt(3), rel=0.1) and found.lag is None
    speed = np.concatenate([run.states[:, 1] for run in lagging_spring(0)])
    assert np.std(found.states[1] - speed) < 0.01 * np.std(speed)


def test_the_true_model_beats_a_wrong_one_and_not_the_other_way():
    problem = second_order()
    samples = gather(problem, lagging_spring(0, noise=0.02))
    true, wrong = (score(problem, samples, spring, SPRING * k).prediction for k in (1, 1.3))
    assert true.beats(wrong) and not wrong.beats(true) and not true.beats(true)
    summary = json.loads(json.dumps(true.to_json(), allow_nan=False))["states"]["y"]
    assert summary["rms"] == pytest.approx(0.02 / np.sqrt(3), rel=0.3) and summary["trivial_rms"] > 0.1


def test_the_prediction_is_of_samples_that_the_fit_did_not_see():
    problem = second_order()
    samples = gather(problem, lagging_spring(0, noise=0.002))
    held_out = held_out_samples(samples)
    honest = refine(problem, samples, spring, SPRING).prediction
    assert held_out[honest.index].all() and honest.traces["v"].error < 0.003
    samples.inputs[:, held_out] *= 2
    assert refine(problem, samples, spring, SPRING).prediction.traces["v"].error > 0.1


def test_samples_that_are_not_kept_have_no_say():
    problem = second_order()
    samples = gather(problem, lagging_spring(0, noise=0.002))
    samples.states[:, 100:130], samples.kept[100:130] = 1e6, False
    found = refine(problem, samples, spring, SPRING / 2)
    assert found.parameters == pytest.approx(SPRING, rel=0.002)
    assert np.isnan(found.states[:, 100:130]).all()


def test_dry_friction():
    def sliding(algebra, x, u, p):
        return algebra.stack([x[1], p[0] * u[0] - p[1] * algebra.apply("sign", x[1]) - p[2] * x[1]])

    controls, state, positions = np.tile(np.repeat([1.0, -0.7, 0.6, -1.0], 100), 3), np.zeros(2), []
    for control in controls:
        positions.append(state[0])
        for _ in range(20):
            state = state + sliding(NUMPY, state, [control], [5, 1, 2]) * PERIOD / 20
    readings = np.array(positions) + np.random.default_rng(0).normal(0, 1e-3, len(controls))
    problem = second_order(v=MISSING)
    run = Run(np.outer(readings, [1, np.nan]), controls[:, None], PERIOD * np.arange(len(controls)))
    found = refine(problem, gather(problem, [run]), sliding, [3, 0.3, 1])
    assert found.parameters == pytest.approx([5, 1, 2], rel=0.03)


def test_long_slow_logs_are_thinned_and_still_fitted():
    random, fading = np.random.default_rng(0), np.exp(-1 / 5000)
    controls = np.repeat(random.uniform(-1, 1, 30), 10_000)
    readings = lfilter([0, 1 - fading], [1, -fading], controls) + random.normal(0, 0.05, len(controls))
    problem = equations({"x": {"range": (-1, 1)}}, {"u": {}})
    samples = gather(problem, [Run(readings[:, None], controls[:, None], np.arange(len(controls)) / 1000)])
    found = refine(problem, samples, lambda a, x, u, p: a.stack([p[0] * x[0] + p[1] * u[0]]), [-1, 1])
    assert found.parameters == pytest.approx([-0.2, 0.2], rel=0.02)
    assert np.isfinite(found.states).sum() <= 30_000


def test_nothing_comes_of_too_few_steps_or_undefined_dynamics():
    problem, (run, *_) = second_order(), lagging_spring(0)
    short = gather(problem, [Run(run.states[:20], run.inputs[:20], run.time[:20])])
    assert refine(problem, short, spring, SPRING) is None

    def undefined(algebra, x, u, p):
        return algebra.stack([x[1], p[0] * algebra.apply("log", x[0])])

    assert refine(problem, gather(problem, [run]), undefined, [1.0]) is None


def test_tclab_replays_from_its_inputs(shared):
    log = np.loadtxt(shared / "rigs/tclab/data.txt", delimiter=",", skiprows=1)
    time, controls, readings = log[:, 0], log[:, 1:3], log[:, 3:5]
    sensor = {"range": (22, 60), "equilibrium": 40}
    states = {"T1": sensor, "T2": sensor, "H1": sensor | MISSING, "H2": sensor | MISSING}
    problem = equations(states, {"Q1": {}, "Q2": {}})
    samples = gather(problem, [Run(np.hstack([readings, readings * np.nan]), controls, time)])
    found = refine(problem, samples, heaters, [0.01, 0.01, 0.01, 0.01, 10, 20])

    def rate(t, x):
        return heaters(NUMPY, x, controls[np.searchsorted(time, t, side="right") - 1], found.parameters)

    replay = solve_ivp(rate, time[[0, -1]], np.tile(readings[0], 2), t_eval=time, max_step=0.5).y[:2].T
    assert np.sqrt(np.mean((replay - readings) ** 2)) < 0.7
