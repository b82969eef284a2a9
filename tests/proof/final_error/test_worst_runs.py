"""No run with the worst signs exceeds a final error, and some run comes close to it."""

from functools import cache

import numpy as np
import pytest
from linearised_loops import impulse_responses, simulate, worst_errors
from observed_results import PROBLEMS, pendulum, unproved
from scipy.optimize import brentq
from small_designs import linear_design, typed

from ddneural.budget import Budget
from ddneural.proof.final_error.shrinking import final_errors

JOINT = {"x": {"rate": "v", "noise": 0.002}, "v": {"noise": 0.01}}
ARM = {
    "states": {name: {"range": (-1, 1)} | keys for name, keys in JOINT.items()},
    "inputs": {"u": {"limits": (-3, 3)}},
    "model": {"equations": ["(1 + 0.2*cos(x))*der(v) + 0.01*sign(v) = sin(x) + u"], "disturbances": [0.02]},
}
TWO_LAGS = {
    "states": {name: {"range": (-1, 1), "noise": 0.003, "disturbance": 0.01} for name in "xy"},
    "inputs": {"a": {"limits": (-3, 3), "lag": 0.13}, "b": {"limits": (-3, 3)}},
    "model": {"equations": ["der(x) = x + y + a", "der(y) = x**2 - a + b"]},
    "deployment": {"period": 0.1, "delay": 0.02, "jitter": 0},
}
LOOPS = {
    "at once": ARM | {"deployment": {"period": 0.1, "jitter": 0}},
    "between samples": ARM | {"deployment": {"period": 0.06, "delay": 0.1, "jitter": 0}},
    "two lags": TWO_LAGS,
    "predicted": pendulum(period=0.02, delay=0.031),
    "discrete": PROBLEMS["stepped"],
}


def bounds_from(design, reach):
    """For a loop that is taken to end within `reach` of rest."""
    n = len(design.model.states)
    return final_errors(design, np.full(n, reach), np.eye(n), np.full(n, reach), Budget())


def attained(design, updates=200, **run):
    errors = worst_errors(impulse_responses(design, updates))
    return np.abs(simulate(design, errors, **run)).max(axis=(0, 2))


@cache
def scalar(equation, gain=3.0, **keys):
    return linear_design(*typed(equation, states={"x": keys}), gain=[gain])


@pytest.mark.parametrize("case", LOOPS)
def test_the_worst_run_is_just_within_the_final_error(case):
    design = unproved(LOOPS[case]).design
    worst, bounds = attained(design), bounds_from(design, 0.15).bounds
    assert (worst <= bounds).all() and (bounds <= 1.3 * worst).all()


@pytest.mark.parametrize("delay", [0.0, 0.04])
def test_a_clock_that_runs_slow_or_late_stays_within_the_final_error(delay):
    tables = {
        "states": {"x": {"noise": 0.01}},
        "deployment": {"period": 0.1, "delay": delay, "jitter": 0.005},
    }
    design = linear_design(*typed("der(x) = x + u", **tables), gain=[9])
    bounds, turns = bounds_from(design, 0.1).bounds, np.resize([0.005, -0.005], 60)
    runs = [
        attained(design, 60, periods=0.1 + more, delays=np.maximum(delay + later, 0))
        for more in (0.005, -0.005, turns)
        for later in (0.005, turns, -turns)
    ]
    assert (np.max(runs, axis=0) <= bounds).all() and bounds[0] < 0.08
    assert np.max(runs, axis=0)[0] > 1.03 * attained(design, 60)[0]


def test_the_age_of_a_sample_counts_without_a_known_timing():
    tables = {"states": {"x": {"noise": 0.01}}, "deployment": {"period": 0.02, "delay": 0.06}}
    design = linear_design(*typed("der(x) = u", **tables), gain=[5])
    worst, bounds = attained(design), bounds_from(design, 0.1).bounds
    assert (worst <= bounds).all() and bounds[0] < 0.09
    prompt = linear_design(*typed("der(x) = u", states=tables["states"]), gain=[5])
    assert bounds[0] > 2 * bounds_from(prompt, 0.1).bounds[0]


def test_a_continuous_loop_gets_its_exact_gain_and_the_share_of_each_error():
    found = bounds_from(scalar("der(x) = x + u", noise=0.002, disturbance=0.004), 0.3)
    assert 0.005 <= found.bounds[0] <= 0.0053
    assert found.shares["noise"][0] / found.shares["disturbance"][0] == pytest.approx(1.5, rel=0.01)
    assert sum(found.shares.values()) == pytest.approx(found.bounds, rel=1e-5)


@pytest.mark.parametrize(
    ("equation", "force", "reach"),
    [
        ("der(x) = x + 2*x**2 + u", lambda x: x + 2 * x**2 + 0.25, 0.3),
        ("der(x) = x + u", lambda x: x + 0.25, 0.3),
        ("der(x) = x + u + 0.1*sign(x)", lambda x: x + 0.35, 0.4),
        ("der(x) = x + u + 0.5*x*sign(x)", lambda x: 1.5 * x + 0.25, 0.4),
    ],
)
def test_the_rest_under_a_steady_push_lies_within_the_final_error(equation, force, reach):
    design = scalar(equation, disturbance=0.25)
    rest = brentq(lambda x: force(x) + design.controller([x])[0], 0, reach)
    assert rest <= bounds_from(design, reach).bounds[0] <= 1.15 * rest


def test_what_saturation_takes_from_the_law_counts():
    plant = typed("der(x) = u", states={"x": {"disturbance": 0.15}}, u={"limits": [-1, 5]})
    design = linear_design(*plant, gain=[3])
    rest = brentq(lambda x: 0.15 + design.controller([x])[0], 0, 1)
    assert rest <= bounds_from(design, 0.3).bounds[0] < 1.15 * rest


def test_an_uncertain_inertia_is_charged_at_the_inputs_near_rest():
    tables = {"states": {"x": {"disturbance": 0.01}}, "parameters": {"m": [0.9, 1.1]}}
    design = linear_design(*typed("m*der(x) = x + u", **tables), gain=[3])
    assert 0.01 * 1.1 / 2 <= bounds_from(design, 0.3).bounds[0] <= 0.01


def test_friction_that_keeps_its_sign_is_a_constant():
    states = {"v": {"range": [5, 15], "equilibrium": 10}}
    plant = typed("der(v) = u - 0.1*v - 0.8*sign(v)", states=states, u={"limits": [0, 3]})
    assert bounds_from(linear_design(*plant, gain=[1]), 2.0).bounds[0] < 1e-9
