"""One error at a time in a PI loop around x' = u, whose worst case can be run by hand."""

from dataclasses import replace

import numpy as np
import pytest
from tracking_results import changed

from ddneural.adapters.policies import read_law
from ddneural.budget import Budget
from ddneural.identification.identify import identify_runs
from ddneural.problem import parse_problem
from ddneural.proof.gains.responses import NoProof
from ddneural.proof.methods.by_gains import proved_bounds
from ddneural.synthesis.tracking.hand_over_set import tube
from ddneural.synthesis.tracking.linearisation import gain_proof
from ddneural.synthesis.tracking.rests import Rests
from ddneural.system.design import Design
from ddneural.system.networks import Network
from ddneural.system.tracker import RestMap

PERIOD, UPDATES = 0.1, 300
LOOP = {
    "states": {"x": {"range": [-9, 9], "set_points": [0, 0]}},
    "inputs": {"u": {"limits": [-30, 30]}},
    "model": {"equations": ["der(x) = u"]},
    "deployment": {"period": PERIOD, "jitter": 0},
    "controller": {"laws": {"u": "2*(x_set_point - x) + i"}, "memory": {"i": "i + 0.2*(x_set_point - x)"}},
}


def proved(start=1e-6, estimated=None, **entries):
    """The final errors of x and u, and how far each can go."""
    problem = parse_problem(changed(LOOP, **entries))
    model = identify_runs(problem, ()).model
    model = replace(model, uncertainty=replace(model.bounds, **estimated)) if estimated else model
    rests, none = Rests.of(problem.at_equilibrium(model.state_equilibrium), model), np.zeros((2, 0))
    lyapunov = tube(
        rests.problem, RestMap((), rests.middle, Network(none, (), none)), np.zeros(0), np.eye(1) * start**2
    )
    design = Design(rests.problem, model, None, lyapunov, law=read_law(problem))
    errors, reach = proved_bounds(design, gain_proof(rests, ()), 1.0, Budget())
    return errors, np.abs(reach).max(axis=1)


def run(x=0.0, asked=0.0, noise=0.0, push=0.0, waiting=(), gain=1.0, holds=PERIOD):
    asked, noise, push, holds = (np.broadcast_to(value, UPDATES) for value in (asked, noise, push, holds))
    integral, waiting, rows = 0.0, list(waiting), []
    for k in range(UPDATES):
        error = asked[k] - x - noise[k]
        waiting.append(2 * error + integral)
        rows.append((x, waiting[-1]))
        x, integral = x + holds[k] * (gain * waiting.pop(0) + push[k]), integral + 0.2 * error
    return np.array(rows)


def worst(name, size, **fixed):
    return size * np.abs(run(**{name: np.eye(UPDATES)[0]}, **fixed)).sum(axis=0)


def near_above(bound, exact, most=1.3):
    return bool(((exact <= bound) & (bound <= most * exact)).all())


def test_noise():
    assert near_above(proved(states__x__noise=0.01)[0], worst("noise", 0.01))


def test_a_disturbance():
    errors, reach = proved(model__disturbances=[0.1])
    assert near_above(errors, worst("push", 0.1), 1.5) and near_above(reach, worst("push", 0.1), 1.5)


def test_friction():
    errors = proved(model__equations=["der(x) = u - 0.1*sign(u)"])[0]
    assert near_above(errors, worst("push", 0.1), 1.5)


def test_a_bias_moves_the_state_but_leaves_no_error():
    errors, reach = proved(inputs__u__bias=1.0)
    assert near_above(reach, worst("push", 1.0), 1.5) and errors.max() < 1e-4


def test_a_bias_that_drifts():
    errors = proved(estimated={"bias": np.ones(1), "bias_rate": np.array([0.1])})[0]
    assert near_above(errors[0], run(push=0.1 * PERIOD * np.arange(UPDATES))[-1, 0], 2.5)


def test_an_input_from_before_the_hand_over_meets_the_nonlinear_plant():
    reach = proved(deployment__delay=PERIOD, model__equations=["der(x) = u + 0.0005*u**3"])[1]
    assert reach[0] > proved(deployment__delay=PERIOD)[1][0] + PERIOD * 0.0005 * 30**3


def test_a_wrong_parameter_moves_the_state_as_a_step_does():
    errors, reach = proved(model__equations=["der(x) = u + load"], parameters__load=[-1, 1])
    assert near_above(reach, np.abs(run(push=1.0)).max(axis=0), 1.8) and errors.max() < 1e-4


def test_set_points_that_jump():
    assert near_above(proved(states__x__set_points=[-2, 2])[1], worst("asked", 2.0), 1.5)


def test_the_start():
    assert near_above(proved(start=3.0)[1], np.abs(run(x=3.0)).max(axis=0))


def test_the_inputs_that_are_on_their_way():
    reach = proved(deployment__delay=PERIOD)[1]
    assert near_above(reach[:1], np.abs(run(waiting=[30.0])).max(axis=0)[0], 2.1)


def test_an_uncertain_gain_multiplies_the_noise():
    entries = {"model__equations": ["der(x) = (1 + 0.5*tanh(x + 9))*u"], "states__x__noise": 0.01}
    assert proved(**entries)[0][1] >= worst("noise", 0.01, gain=1.5)[1]
    bent = {"model__equations": ["der(x) = u + 0.3*sin(3*x)"], "states__x__set_points": [-1, 1]}
    flat = proved(**bent, states__x__noise=0.01)[0][0]
    assert flat > 1.1 * proved(states__x__noise=0.01)[0][0]


def test_jitter_costs_more_than_a_steady_clock():
    steady, late, uneven = (
        proved(
            states__x__noise=0.01,
            inputs__u__limits=[-1, 1],
            deployment__delay=0.05,
            deployment__jitter=jitter,
        )[0]
        for jitter in (0, 1e-9, 0.002)
    )
    assert (uneven > 1.15 * late).all() and (late >= steady).all()


def test_float32_far_from_the_origin():
    far = {"states__x__range": [99_991, 100_009], "states__x__set_points": [100_000.003] * 2}
    assert proved(**far)[0][0] > 2.0**-8  # half the distance between two float32 numbers there


def test_float32_of_a_large_input():
    large = {"inputs__u__limits": [99_970, 100_030], "model__equations": ["der(x) = u - 100000.003"]}
    errors = proved(**large, controller__laws__u="100000 + 2*(x_set_point - x) + i")[0]
    assert errors[1] > 2.0**-8


def test_a_leak_in_the_integrator_leaves_an_offset():
    leaky = {"controller__memory__i": "0.98*i + 0.2*(x_set_point - x)", "inputs__u__bias": 1.0}
    assert proved(**leaky)[0][0] >= 1 / (2 + 10)


@pytest.mark.parametrize(
    "entries",
    [
        {"inputs__u__limits": [-0.9, 0.9], "inputs__u__bias": 1.0},
        {"inputs__u__slew": 0.1, "inputs__u__bias": 1.0},
        {"model__equations": ["der(x) = u + x**3"], "start": 3.0},
        {
            "controller__memory__i": "i + 0.2*(x_set_point - x) + 0.01*i**3",
            "start": 3.0,
            "inputs__u__bias": 4.0,
        },
    ],
    ids=["limits", "slew", "the plant's remainder", "the law's remainder"],
)
def test_a_loop_that_can_run_away_is_refused(entries):
    with pytest.raises(NoProof):
        proved(**entries)
