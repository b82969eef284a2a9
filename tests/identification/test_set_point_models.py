"""With set points the model holds at every rest, and what it misses is a slow bias and a fast rest."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from rig_problems import log_faults

import ddneural
from ddneural.algebra import NUMPY
from ddneural.errors import InputError
from ddneural.identification.estimate.price import holding_inputs
from ddneural.identification.parameters import refining
from ddneural.problem import parse_problem

STEP, NOISE, GAIN = 0.02, 2e-4, 5.0
LOOP = {"period": STEP, "jitter": 0}
FORMS = {
    "library": {"model": {"library": ["q", "v", "u"]}},
    "equations": {
        "model": {"equations": ["m*der(v) + b*v + k*q = u"]},
        "parameters": dict.fromkeys("mbk", "fit"),
    },
}


@cache
def spring_log(seed, bias=0.0, swell=0.0, turns=0.05, rows=3000):
    """q'' = −8 q − 2 q' + 5 (u + bias + swell · sin(2π turns t)), with q and q' logged."""
    rng, h = np.random.default_rng(seed), STEP / 10
    time, inputs = STEP * np.arange(rows), np.repeat(rng.uniform(-0.6, 1.0, rows // 15), 15)
    q, v, states = 0.0, 0.0, []
    for felt in inputs + bias + swell * np.sin(2 * np.pi * turns * time):
        states.append((q, v))
        for _ in range(10):
            middle = v + h / 2 * (GAIN * felt - 8 * q - 2 * v)
            q, v = q + h * middle, v + h * (GAIN * felt - 8 * (q + h / 2 * v) - 2 * middle)
    q, v = np.transpose(states) + rng.uniform(-NOISE, NOISE, (2, rows))
    return {"time": time, "q": q, "v": v, "u": inputs}


def spring(form, set_points=(-0.3, 0.7), noise=None, u=(), **model):
    states = {
        "q": {"range": (-1, 1), "rate": "v", "set_points": set_points, "noise": noise},
        "v": {"range": (-3, 3), "noise": noise},
    }
    tables = FORMS[form] | {"model": FORMS[form]["model"] | model, "deployment": LOOP}
    return parse_problem({"states": states, "inputs": {"u": {"limits": (-2, 2), **dict(u)}}} | tables)


def in_input_units(model):
    """The fast force, and how much a unit of the input adds to the acceleration."""
    gain = model([0, 0], [1])[1] - model([0, 0], [0])[1]
    return model.bounds.disturbance[1] / gain + model.bounds.force[1], gain


@pytest.fixture(scope="module", params=FORMS)
def swelling(request):
    problem = spring(request.param, uncertainty="estimate")
    return problem, ddneural.identify(problem, spring_log(0, swell=0.2))


def test_a_slow_force_becomes_a_bias_and_leaves_a_small_fast_rest(swelling):
    model = swelling[1].model
    assert 0.2 <= model.bounds.bias[0] + in_input_units(model)[0] <= 0.3
    assert in_input_units(model)[0] < 0.06
    assert 0.03 < model.bias_rate[0] < 0.2  # the truth drifts by 0.063 a second
    assert "Bias of u: up to" in str(swelling[1])


def test_the_split_passes_on_a_log_that_it_was_not_made_from(swelling):
    assert not log_faults(*swelling, spring_log(1, swell=0.2))


@pytest.mark.parametrize("keys", [{"swell": 0.2, "turns": 0.5}, {"swell": 0.2, "bias": 0.3}])
def test_the_gate_refuses_a_bias_that_is_faster_or_larger(swelling, keys):
    assert "beyond the bounds" in log_faults(*swelling, spring_log(1, **keys))[0]


@pytest.mark.parametrize("key", ["bias", "bias_rate"])
def test_the_gate_refuses_a_split_that_was_narrowed(swelling, key):
    problem, found = swelling
    bounds = replace(found.model.bounds, **{key: getattr(found.model.bounds, key) / 20})
    narrowed = replace(found, model=replace(found.model, uncertainty=bounds))
    assert log_faults(problem, narrowed, spring_log(0, swell=0.2))


def test_a_load_that_the_model_lacks_is_a_bias_and_no_fast_force():
    model = ddneural.identify(spring("library", uncertainty="estimate"), spring_log(0, bias=0.25)).model
    assert model.bounds.bias[0] >= 0.25
    assert in_input_units(model)[0] < 0.1


def test_a_nominal_library_is_not_shifted():
    tables = spring("library", library=["q", "v", "u", "1"], u={"equilibrium": 1.0})
    found = ddneural.identify(tables, spring_log(0, bias=0.25))
    assert found.model.drift == "lasting"
    assert not any(found.to_json()["shift"].values())
    for q in (-0.3, 0.7):
        assert found.model([q, 0], [8 * q / GAIN - 0.25]) == pytest.approx([0, 0], abs=0.01)
    assert found.model.input_equilibrium == pytest.approx([8 * 0.2 / GAIN - 0.25], abs=0.002)


def test_a_mass_within_an_interval_moves_the_rest_and_stays_in_the_set():
    states = {"z": {"range": (-3, 3), "rate": "w", "set_points": (-2, 2)}, "w": {"range": (-4, 4)}}
    tables = {"model": {"equations": ["m*der(w) = u - m*9.81"]}, "parameters": {"m": (0.85, 1.15)}}
    model = ddneural.identify(
        {"states": states, "inputs": {"u": {"limits": (0, 20)}}, "deployment": LOOP} | tables
    ).model
    for mass, share in ((0.85, -1.0), (1.15, 1.0)):
        rate = model.derivative(
            NUMPY, np.array([[2.0], [0.0]]), np.array([[9.81 * mass]]), np.array([[share]])
        )
        assert rate == pytest.approx(0, abs=1e-12)


def tanks(upper=(), set_points=(1, 3), limits=(0, 2), inflow="u"):
    states = {
        "a": {"range": (0.1, 9), "equilibrium": 1, **dict(upper)},
        "b": {"range": (0.1, 9), "set_points": set_points},
    }
    equations = [f"der(a) = {inflow} - sqrt(a)", "der(b) = sqrt(a) - 0.8*sqrt(b)"]
    return {
        "states": states,
        "inputs": {"u": {"limits": limits}},
        "model": {"equations": equations},
        "deployment": LOOP,
    }


def test_the_other_states_rest_where_the_model_says():
    model = ddneural.identify(tanks()).model
    assert model.state_equilibrium == pytest.approx([0.64 * 2, 2])


def test_the_rest_is_taken_where_the_input_can_hold_one():
    model = ddneural.identify(tanks(set_points=(1, 8), limits=(0, 1.2))).model
    assert 1 <= model.state_equilibrium[1] < (1.2 / 0.8) ** 2
    with pytest.raises(InputError, match=r"set_points.*held at none of them: b = 6 takes u = 1\.96"):
        ddneural.identify(tanks(set_points=(4, 8), limits=(0, 1.2)))


def test_a_state_without_a_steady_gain_is_refused():
    tables = tanks() | {"model": {"equations": ["der(a) = u - a", "der(b) = u - a + 5 - b"]}}
    with pytest.raises(InputError, match="no steady gain"):
        ddneural.identify(tables)


@pytest.mark.parametrize("form", FORMS)
def test_stated_bounds_allow_for_a_stated_bias(form):
    log = spring_log(0, bias=0.1, rows=900)
    with pytest.raises(InputError, match=r"agrees? with the logs"):
        ddneural.identify(spring(form, noise=NOISE), log)
    problem = spring(form, noise=NOISE, u={"bias": 0.1})
    found = ddneural.identify(problem, log)
    facts = found.to_json()
    entry, truth = (
        (facts["equations"]["v"]["q"], -8) if form == "library" else (facts["parameters"]["k"], 1.6)
    )
    assert entry["low"] <= truth <= entry["high"]
    assert found.model.bias_bound(problem) == [0.1]
    assert not log_faults(problem, found, spring_log(1, bias=-0.1, rows=900))
    assert log_faults(problem, found, spring_log(1, bias=-0.9, rows=900))


@pytest.mark.parametrize("model", [{}, {"uncertainty": "estimate"}])
@pytest.mark.parametrize("form", FORMS)
def test_the_bias_of_each_run_is_kept_out_of_the_fit(form, model):
    problem = spring(form, set_points=None, u={"bias": 0.15}, **model)
    found = ddneural.identify(
        problem, [spring_log(0, bias=0.15, rows=900), spring_log(1, bias=0.05, rows=900)]
    )
    assert found.model([0.5, 0], [0.8])[1] == pytest.approx(0, abs=0.01)
    assert 0.15 <= found.model.bias_bound(problem)[0] < 0.152
    assert not log_faults(problem, found, spring_log(2, bias=-0.15, rows=900))
    assert log_faults(problem, found, spring_log(2, bias=-0.6, rows=900))


def test_a_constant_term_hides_the_logged_bias_which_then_counts_twice():
    problem = spring("library", library=["q", "v", "u", "1"], u={"bias": 0.15})
    found = ddneural.identify(problem, spring_log(0, bias=0.15, rows=900))
    assert found.model.bias_bound(problem) == pytest.approx([0.3], rel=0.01)
    assert not log_faults(problem, found, spring_log(1, bias=-0.15, rows=900))


def propeller(**parameters):
    """A barely damped arm, whose propeller's speed n trails the input and is not logged."""
    states = {
        "y": {"range": (0, 1.5), "rate": "w", "set_points": (0.5, 0.8)},
        "w": {"range": (-6, 6), "measured": False},
        "n": {"range": (0.5, 2.6), "measured": False, "equilibrium": "solve"},
    }
    model = {"equations": ["der(w) = k*n**2 - a*sin(y) - b*w", "tau*der(n) = u - n"]}
    tables = {"inputs": {"u": {"limits": (0, 3.7)}}, "deployment": LOOP | {"observer": True}}
    return parse_problem({"states": states, "model": model, "parameters": parameters} | tables)


def test_a_force_is_worth_the_input_that_holds_it_through_a_hidden_actuator():
    problem = propeller(k=27, a=88, b=1, tau=0.1)
    model = ddneural.identify(problem).model
    thrust_slope = 2 * np.sqrt(27 * 88 * np.sin(0.65))
    assert holding_inputs(problem, model)[0, 1:] == pytest.approx([-1 / thrust_slope, -1], rel=1e-4)


def test_a_hidden_actuator_is_first_taken_to_trail_its_input(monkeypatch):
    inputs = np.repeat(np.random.default_rng(0).uniform(1.0, 1.6, 10), 150)
    state, angles, h = np.array([0.4, 0.0, 1.1]), [], STEP / 10

    def rates(x, u):
        return np.array([x[1], 27 * x[2] ** 2 - 88 * np.sin(x[0]) - x[1], (u - x[2]) / 0.1])

    for felt in inputs:
        angles.append(0.0015 * round(state[0] / 0.0015))
        for _ in range(10):
            state = state + h * rates(state + h / 2 * rates(state, felt), felt)
    monkeypatch.setattr(refining, "_LEADS", ())
    log = {"time": STEP * np.arange(len(inputs)), "y": angles, "u": inputs}
    found = ddneural.identify(propeller(k="fit", a="fit", b="fit", tau="fit"), log)
    assert found.model.parameters == pytest.approx({"k": 27, "a": 88, "b": 1, "tau": 0.1}, rel=0.03)
