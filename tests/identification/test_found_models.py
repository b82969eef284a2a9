"""With no terms given: the true equations, or no model and the true reason."""

import re
import tomllib
from dataclasses import replace

import numpy as np
import pytest
from equation_logs import integrate, steps
from linear_logs import PERIOD, SPRING, lagging_spring, levitator, second_order
from pendulum_logs import TRUTH, derivative_runs, pendulum, simulate, values

import ddneural
from ddneural.errors import InputError
from ddneural.identification import identify_runs
from ddneural.problem import parse_problem
from ddneural.runs import Run
from ddneural.sims.plants.builtin import PLANTS


def terms(found, state):
    return set(found.to_json()["equations"][state])


def first_order(rate, start, interval, limits, excited=None, **state):
    inputs = steps(np.random.default_rng(0), 3000, 40, *(excited or limits))
    states = integrate(rate, start, inputs, 0.02) + np.random.default_rng(1).normal(0, 1e-3, 3000)
    tables = {"states": {"x": {"range": interval} | state}, "inputs": {"u": {"limits": limits}}}
    return tables, {"time": 0.02 * np.arange(3000), "x": states, "u": inputs}


@pytest.mark.parametrize("runs", [simulate(), simulate(0.003), derivative_runs(300, 0.01)])
def test_the_true_terms_are_found_and_their_lines_state_the_same_model(runs):
    found = identify_runs(pendulum(library="auto"), runs)
    assert terms(found, "omega") == {"omega", "sin(theta)", "u"}
    assert "form of the model was found" in found.model.assumptions[0] and "library = [" in str(found)
    typed = pendulum(omega=tomllib.loads(found.to_json()["found"])["states"]["omega"], library=[])
    again = identify_runs(typed, runs)
    assert np.array_equal(again.model.coefficients, found.model.coefficients)
    assert "found" not in again.to_json()


@pytest.mark.parametrize("name", ["van-der-pol", "lorenz", "levitator"])
def test_built_in_plants_from_noisy_logs(name):
    plant, random = PLANTS[name], np.random.default_rng(0)
    noise = 1e-3 * np.ptp(plant.problem().ranges, axis=1)
    runs = [replace(r, states=r.states + noise * random.uniform(-1, 1, r.states.shape)) for r in plant.runs()]
    states = {key: state.model_copy(update={"library": None}) for key, state in plant.states.items()}
    model = identify_runs(plant.problem().model_copy(update={"states": states}), runs).model
    x, u = (np.vstack([getattr(run, key) for run in runs]) for key in ("states", "inputs"))
    true = plant.derivative(x, u)
    assert np.all(np.linalg.norm(model(x, u) - true, axis=0) < 0.02 * np.linalg.norm(true, axis=0))


def test_a_fast_unstable_plant_under_feedback():
    found = identify_runs(second_order((0.2, 8), 2, v={"measured": False}, library="auto"), levitator())
    table = found.to_json()["equations"]["v"]
    assert [table["y"]["value"], table["u"]["value"]] == pytest.approx([1900, -1000], rel=0.05)


def test_a_root_of_a_level():
    tank = first_order(lambda x, u: u - 1.5 * np.sqrt(x), 1.0, (0.05, 4), (0.3, 3), equilibrium=1)
    assert terms(ddneural.identify(*tank), "x") == {"u", "sqrt(x)"}


def test_a_dead_band():
    motor = first_order(lambda x, u: 3 * (u - np.clip(u, -0.4, 0.4)) - 2 * x, 0.0, (-3, 3), (-2, 2))
    assert terms(ddneural.identify(*motor), "x") == {"x", "u - clip(u, -0.4, 0.4)"}


def test_a_term_that_the_logs_cannot_tell_from_another_is_named():
    def rate(x, u):
        return u - 2 * np.sin(x)

    found = ddneural.identify(*first_order(rate, 0.0, (-1, 1), (-0.34, 0.34)))
    assert terms(found, "x") == {"x", "u"} and "the logs cannot tell x from sin(x)" in str(found)


def test_stated_bounds_enclose_the_terms_that_were_found():
    found = identify_runs(pendulum({"noise": 1e-3}, {"noise": 1e-3}, library="auto"), simulate(1e-3))
    table = found.to_json()["equations"]["omega"]
    for term, true in zip(("omega", "sin(theta)", "u"), TRUTH, strict=True):
        assert table[term]["low"] <= true <= table[term]["high"]


def deployed(problem, **keys):
    tables = problem.model_dump(exclude_unset=True)
    return parse_problem(tables | {"deployment": {"period": PERIOD, "jitter": 0, **keys}})


def test_a_delay_is_found_for_a_sampled_loop():
    found = identify_runs(deployed(second_order(library="auto")), lagging_spring(3, 0.001), may_add=True)
    assert found.problem.inputs["u"].lag == "fit" and found.model.lag == pytest.approx([3 * PERIOD], rel=0.05)
    assert values(found, "v") == pytest.approx(SPRING, rel=0.02)


def test_a_slow_actuator_becomes_a_hidden_state_beside_an_observer():
    def rate(x, u):
        return np.array([x[1], -30 * x[0] - x[1] + 20 * x[2], (u - x[2]) / 0.15])

    inputs = steps(np.random.default_rng(0), 2000, 15, -1, 1)
    y = integrate(rate, np.zeros(3), inputs, PERIOD)[:, 0] + np.random.default_rng(1).normal(0, 1e-3, 2000)
    run = Run(np.column_stack([y, y * np.nan]), inputs[:, None], PERIOD * np.arange(2000))
    problem = deployed(second_order(v={"measured": False}, library="auto"), observer=True)
    found = identify_runs(problem, [run], may_add=True)
    assert found.problem.hidden_states == ["u_felt"]
    assert found.model([0.3, -1, 0.5], [0.2]) == pytest.approx(rate([0.3, -1, 0.5], 0.2), rel=0.03)
    assert tomllib.loads(found.to_json()["found"])["model"]["equations"] == list(
        found.problem.model.equations
    )


def test_logs_that_show_no_plant_get_no_model_and_the_reason():
    tables, log = first_order(lambda x, u: u - 2 * x, 1.0, (-3, 3), (-2, 2))
    with pytest.raises(InputError, match=r"states\.x: no terms predict x'.*pure noise"):
        ddneural.identify(tables, log | {"x": np.random.default_rng(2).normal(size=3000)})
    with pytest.raises(InputError, match=r"inputs\.u: it is 0\.5 throughout the logs"):
        ddneural.identify(tables, log | {"u": np.full(3000, 0.5)})
    with pytest.raises(InputError, match=r"inputs\.u: .*no excitation of its own"):
        ddneural.identify(tables, log | {"u": -0.8 * log["x"]})


def test_auto_is_the_only_word_and_stands_in_place_of_equations():
    with pytest.raises(InputError, match=r'model\.library: must be "auto" or a list'):
        pendulum(library="omega")
    with pytest.raises(InputError, match=r"model\.library: stands in place of model\.equations"):
        pendulum(library="auto", equations=["der(omega) = u"])
    with pytest.raises(InputError, match="no terms for 'omega'"):
        identify_runs(pendulum(omega={"library": []}), simulate())


def test_a_command_beyond_the_limits_is_named_and_the_advice_mends_the_fit():
    tables, log = first_order(lambda x, u: 3 * np.clip(u, -1, 1) - 2 * x, 0.0, (-1, 1), (-1, 1), (-1.3, 1.3))
    warnings = ddneural.identify(tables | {"model": {"library": ["x", "u"]}}, log).warnings
    advice = re.search(r"If the driver cut them off, write (.*) for u", " ".join(warnings))[1]
    mended = ddneural.identify(tables | {"model": {"library": ["x", advice]}}, log)
    assert values(mended, "x") == pytest.approx([-2, 3], rel=0.005) and not mended.warnings


def test_a_resonance_with_nine_samples_a_period_is_not_smoothed_away():
    step, random = 1.6e-3, np.random.default_rng(0)
    inputs = random.uniform(-0.1, 0.1, 4000)

    def slope(x, u):
        return np.array([x[1], 1.8e5 * (u - x[0]) - 40 * x[1]])

    y = integrate(slope, np.zeros(2), np.repeat(inputs, 4), step / 4)[::4, 0]
    states = {"y": {"range": (-0.5, 0.5), "rate": "v"}, "v": {"range": (-200, 200), "measured": False}}
    tables = {"data": {"period": step}, "states": states, "inputs": {"u": {"limits": (-0.1, 0.1)}}}
    found = ddneural.identify(tables | {"model": {"library": ["y", "v", "u"]}}, {"y": y, "u": inputs})
    fitted = {term: entry["value"] for term, entry in found.to_json()["equations"]["v"].items()}
    assert fitted == pytest.approx({"y": -1.8e5, "v": -40, "u": 1.8e5}, rel=0.05)


def test_a_cart_s_acceleration_is_a_term_of_its_pendulum():
    def rate(x, u):
        push = 3 * u[0] - 2 * x[2]
        return np.array(
            [x[2], x[3], push + u[1], -40 * np.sin(x[1]) - x[3] + 5 * np.cos(x[1]) * (push + u[1])]
        )

    random = np.random.default_rng(0)
    # The second input is a force on the cart that nothing logs.
    inputs = np.column_stack([steps(random, 3000, 30, -1, 1), steps(random, 3000, 11, -0.5, 0.5)])
    logged = integrate(rate, np.zeros(4), inputs, PERIOD)
    states = {"p": {"rate": "v"}, "th": {"rate": "w"}, "v": {}, "w": {}}
    tables = {"states": {k: {"range": (-3, 3)} | keys for k, keys in states.items()}, "inputs": {"u": {}}}
    found = ddneural.identify(
        tables,
        dict(zip(states, logged.T, strict=True)) | {"u": inputs[:, 0], "time": PERIOD * np.arange(3000)},
    )
    assert "cos(th)*der(v)" in found.problem.model.equations[1]
    point = [0.1, 0.6, -0.4, 1.0]
    push, turn = found.model(point, [0.5])[2:]
    assert turn - 5 * np.cos(0.6) * push == pytest.approx(-40 * np.sin(0.6) - 1, rel=0.002)


def test_a_damping_that_least_squares_cannot_see_is_left_to_the_fit():
    found = identify_runs(second_order((0.2, 8), 2, v={"measured": False}, library="auto"), levitator())
    assert "v" in terms(found, "v")
