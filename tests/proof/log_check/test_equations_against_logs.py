"""The gate on equations of motion: it takes other logs of the same plant, and refuses a halved gain."""

import re
from functools import partial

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
from ddneural.adapters.reading import read_logs
from ddneural.agreement import compare_with_logs
from ddneural.errors import InputError
from ddneural.problem import parse_problem
from ddneural.proof.certificate import Certificate
from ddneural.result import Result

NOISE = {name: {"noise": 0.002 * half} for name, half in CART_RANGES.items()}
NO_SPEEDS = {"v": {"measured": False}, "w": {"measured": False}}
FINE = {name: {"noise": 2e-5 * CART_RANGES[name]} for name in ("p", "th")}
WIDE = {"M": (0.9, 1.1), "m": (0.09, 0.11), "l": (0.9, 1.1)}
FIT = dict.fromkeys(CART, "fit")
SLIDE, SMALL = {"m": 2.0, "b": 1.5, "c": 0.8}, {"noise": 1e-4}
noisy, fine = partial(cart_logs, runs=3, noise=0.001), partial(cart_logs, runs=3, noise=1e-5)
corner = partial(noisy, M=1.1, m=0.11, l=0.9)
pushed = partial(stepper_log, noise=0.002, push=0.01)
EXACT = {name: {"noise": 2e-5 * half} for name, half in CART_RANGES.items()}


def between_samples(**keys):
    return [
        {key: column[::3] for key, column in log.items()}
        for log in fine(late=4, step=0.005, rows=600, **keys)
    ]


CASES = {
    "nominal": (cart_pole(), noisy),
    "nominal, no speeds": (cart_pole(CART, NO_SPEEDS), fine),
    "intervals": (cart_pole(WIDE), corner),
    "intervals and noise": (cart_pole(WIDE, NOISE), corner),
    "stated, no speeds": (cart_pole(CART, FINE | NO_SPEEDS), fine),
    "stated lag": (cart_pole(CART, NOISE, u={"lag": 0.04}), partial(noisy, late=4)),
    "lag of part of a step": (cart_pole(CART, EXACT, u={"lag": 0.02}), between_samples),
    "friction": (slide(SLIDE, SMALL, SMALL), partial(slide_log, noise=9e-5)),
    "hidden": (heater(HEATER, {"noise": 0.03}), heater_log),
    "hidden, nominal": (heater(HEATER), heater_log),
    "discrete": (stepper(MAP, {"noise": 0.002}, disturbances=[0, 0.02]), pushed),
    "discrete, late": (
        stepper(MAP, {"noise": 0.002, "disturbance": 0.01}, {"lag": 0.2}),
        partial(pushed, late=2),
    ),
    "discrete, nominal": (stepper(MAP), pushed),
    "fitted": (cart_pole(FIT), noisy),
    "fitted, stated": (cart_pole(FIT, NOISE), noisy),
    "estimated": (cart_pole(FIT, uncertainty="estimate"), noisy),
    "estimated, no speeds": (cart_pole(FIT, NO_SPEEDS, uncertainty="estimate"), fine),
    "estimated, hidden": (heater(dict.fromkeys(HEATER, "fit"), uncertainty="estimate"), heater_log),
    "estimated, discrete": (stepper(dict.fromkeys(MAP, "fit"), uncertainty="estimate"), pushed),
}


def stored(problem, logs):
    found = ddneural.identify(problem, logs if problem.needs_logs else None)
    return Result(problem, found.model, None, Certificate(problem.scope), fit=found.to_json())


def faults(result, logs):
    found = read_logs(result.problem, logs)
    return compare_with_logs(result, found.runs, found.recordings, found.files, found.warnings).faults


@pytest.mark.parametrize("name", CASES)
def test_the_same_plant_passes_and_a_halved_gain_does_not(name):
    problem, logs = CASES[name]
    result = stored(problem, logs(seed=0))
    assert not faults(result, logs(seed=1))
    assert re.match(
        r"log \d at .* s: in equation \d, .* beyond the bounds", faults(result, logs(seed=1, gain=0.5))[0]
    )


def test_the_equation_at_fault_is_named():
    (fault,) = faults(stored(cart_pole(WIDE | {"m": (0.05, 0.2)}, NOISE), None), noisy(l=1.4))
    assert "in equation 2" in fault


def test_logs_are_checked_where_nothing_is_fitted():
    assert ddneural.identify(cart_pole(), noisy()).to_json()["coverage"]
    with pytest.raises(InputError, match=r"the inputs act 0\.5\d? times as strongly as equation 1 says"):
        ddneural.identify(cart_pole(), noisy(gain=0.5))


def test_a_lag_counts_for_a_library_too():
    def problem(lag):
        states = {"q": {"range": (-5, 5), "rate": "v"} | SMALL, "v": {"range": (-5, 5)} | SMALL}
        inputs = {"u": {"limits": (-5, 5), "lag": lag}}
        return parse_problem(
            {"states": states, "inputs": inputs, "model": {"library": ["v", "sign(v)", "u"]}}
        )

    log = slide_log(noise=9e-5)
    early = {key: column[:-3] for key, column in log.items()} | {"u": log["u"][3:]}
    result = stored(problem(0.03), early)
    assert result.model.input_lag == pytest.approx([0.03]) and not faults(result, early)
    assert faults(result, log)
