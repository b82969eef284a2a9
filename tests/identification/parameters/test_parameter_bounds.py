import numpy as np
import pytest
from equation_logs import (
    CART,
    CART_RANGES,
    HEATER,
    MAP,
    cart_logs,
    cart_pole,
    heater,
    heater_log,
    slide,
    slide_log,
    stepper,
    stepper_log,
)

import ddneural
from ddneural.errors import InputError
from ddneural.identification.model_set.contraction import contract

FIT = dict.fromkeys(CART, "fit")
NOISE = {name: {"noise": 0.002 * half} for name, half in CART_RANGES.items()}
SCALED = [
    "M*der(v) + m*der(v) + m*l*cos(th)*der(w) - m*l*sin(th)*w**2 = u",
    "m*l*cos(th)*der(v) + m*l**2*der(w) = m*g*l*sin(th)",
]


def require_within(found, truth, share):
    """The truth is in what is printed, and what is printed as guaranteed is in what is stored."""
    printed, model = found.to_json()["parameters"], found.model
    for name, true in truth.items():
        low, high = printed[name]["low"], printed[name]["high"]
        assert true * (1 - share) <= low <= true <= high <= true * (1 + share)
        if any("not a guarantee" in note for note in model.assumptions):
            continue
        reach = np.abs(model.uncertainty.parameter_spread[list(model.parameters).index(name)]).sum()
        assert reach >= max(high - model.parameters[name], model.parameters[name] - low) * (1 - 1e-12)


def test_stated_noise_encloses_the_cart_pole():
    require_within(ddneural.identify(cart_pole(FIT, NOISE), cart_logs(noise=0.001)), CART, 0.1)


def test_products_are_taken_apart_and_a_biased_sensor_is_covered():
    logs = [log | {name: log[name] + NOISE[name]["noise"] for name in NOISE} for log in cart_logs()]
    require_within(ddneural.identify(cart_pole(FIT, NOISE, equations=SCALED), logs), CART, 0.1)


def test_a_given_interval_is_kept_and_widens_the_others():
    logs = cart_logs(runs=3, noise=0.001, M=1.04)
    found = ddneural.identify(cart_pole(FIT | {"M": (0.95, 1.05)}, NOISE), logs)
    require_within(found, {"m": 0.1, "l": 1.0}, 0.2)
    assert found.to_json()["parameters"]["M"] == {"value": 1.0, "low": 0.95, "high": 1.05}


def test_stated_bounds_with_a_lag_and_with_friction():
    found = ddneural.identify(cart_pole(FIT, NOISE, u={"lag": 0.02}), cart_logs(runs=3, noise=0.001, late=2))
    require_within(found, CART, 0.2)
    noise = {"noise": 1e-3}
    found = ddneural.identify(slide(dict.fromkeys("mbc", "fit"), noise, noise), slide_log(noise=9e-4))
    require_within(found, {"m": 2.0, "b": 1.5, "c": 0.8}, 0.05)


def test_bounds_that_the_logs_break_name_ones_that_would_do():
    logs = cart_logs(runs=3, noise=0.001)
    logs[0]["u"] = logs[0]["u"] + 0.5
    with pytest.raises(InputError, match=r"no parameters agree.*log 1 at") as error:
        ddneural.identify(cart_pole(FIT, NOISE), logs)
    enough = [float(d) for d in str(error.value).split("[")[-1].split("]")[0].split(",")]
    assert ddneural.identify(cart_pole(FIT, NOISE, disturbances=enough), logs).model.uncertainty.disturbed


def test_what_cannot_be_guaranteed_is_refused_and_can_be_estimated():
    parameters, noise = dict.fromkeys(HEATER, "fit"), {"noise": 0.03}
    with pytest.raises(InputError, match=r'nothing measures H; .*model\.uncertainty = "estimate"'):
        ddneural.identify(heater(parameters, noise), heater_log())
    require_within(
        ddneural.identify(heater(parameters, noise, uncertainty="estimate"), heater_log()), HEATER, 0.1
    )
    soft = slide(dict.fromkeys("mbc", "fit"), noise, equations=["m*der(v) + b*tanh(v/c) = u"])
    with pytest.raises(InputError, match="c stands inside a function"):
        ddneural.identify(soft, slide_log())


def test_estimates_hold_the_truth_and_give_a_deployed_loop_its_noise():
    problem = cart_pole(FIT, uncertainty="estimate", tables={"deployment": {"period": 0.01}})
    found = ddneural.identify(problem, cart_logs(noise=0.001))
    require_within(found, CART, 0.05)
    true = np.array([entry["noise"] for entry in NOISE.values()])
    assert np.all((0.8 * true < found.model.uncertainty.noise) & (found.model.uncertainty.noise < 2 * true))


def test_fitted_parameters_beside_an_interval_are_exact_by_assumption():
    found = ddneural.identify(cart_pole(FIT | {"l": (0.9, 1.1)}), cart_logs(runs=2))
    assert found.model.parameter_unknowns == 1
    assert any("(M, m) are taken as exact" in note for note in found.model.assumptions)


def test_discrete_bounds_are_in_the_units_typed():
    log, fit = stepper_log(noise=0.002, push=0.01), dict.fromkeys(MAP, "fit")
    by_state = ddneural.identify(stepper(fit, {"noise": 0.002, "disturbance": 0.01}), log)
    by_equation = ddneural.identify(stepper(fit, {"noise": 0.002}, disturbances=[0, 0.02]), log)
    for found in (by_state, by_equation, ddneural.identify(stepper(fit, uncertainty="estimate"), log)):
        require_within(found, MAP, 0.05)
    assert by_state.model.uncertainty.disturbance == pytest.approx([0.1, 0.1])
    with pytest.raises(InputError, match="no parameters agree"):
        ddneural.identify(stepper(fit, {"noise": 0.002}, disturbances=[0, 0.01]), log)


def test_contraction_never_cuts_off_a_solution():
    rng = np.random.default_rng(0)
    products = [[(("M", 1),), (("m", 1),)], [(("l", 1), ("m", 1))], [(("l", 2), ("m", 1))], [(("k", -2),)]]
    for _ in range(50):
        truth = dict(zip("Mmlk", rng.choice([-1, 1], 4) * rng.uniform(0.1, 3, 4), strict=True))
        sums = []
        for parts in products:
            value = sum(np.prod([truth[name] ** k for name, k in part]) for part in parts)
            below, above = abs(value) * rng.choice([1e-15, 0.1], 2)
            sums.append((dict.fromkeys(parts, 1.0), (value - below, value + above)))
        box, assumed = contract(sums, {}, truth)
        assert assumed == ["k"]
        assert all(-20 < box[name][0] <= true <= box[name][1] < 20 for name, true in truth.items())
