"""Why there is no proof, and that the advice holds when it is followed."""

import re

import pytest

import ddneural
from ddneural.budget import Budget
from ddneural.errors import InputError
from ddneural.synthesis.synthesize import synthesize_model


@pytest.fixture(autouse=True)
def unhurried(monkeypatch):
    """On a busy machine, the clock would cut the trials short."""
    monkeypatch.setattr("ddneural.synthesis.obstacles._SECONDS_A_STATE", 1e6)


def attempt(equation="der(x) = 5*x + 5*u", x=None, explained=True, **deployment):
    problem = ddneural.load_problem(
        {
            "states": {"x": {"range": [-1, 1]} | (x or {})},
            "inputs": {"u": {"limits": [-2, 2]}},
            "model": {"equations": [equation]},
            "deployment": deployment,
            "synthesis": {"time_limit": 1.0},
        }
    )
    budget = Budget(progress=lambda line: None if explained or "no proof:" not in line else budget.stop())
    return synthesize_model(problem, ddneural.identify(problem).model, budget).certificate


def test_an_advised_period_certifies_when_typed_in_and_a_much_slower_one_does_not():
    reason = attempt(period=0.1, delay=0.1, jitter=0).reason
    assert "without the sampling there is a proof" in reason and "time constant of 0.2 s" in reason
    period, delay = map(float, re.search(r"period = (\S+) .* delay = (\S+) would work", reason).groups())
    assert attempt(period=period, delay=delay, jitter=0).certified
    assert not attempt(period=1.5 * period, delay=1.5 * delay, jitter=0, explained=False).certified


def test_a_disturbance_beyond_the_input_is_blamed_and_the_rate_is_not():
    reason = attempt(x={"disturbance": 12.0}, period=0.01, jitter=0).reason
    assert "without the disturbance there is a proof" in reason and "120% of what the inputs can do" in reason
    assert "would work" not in reason and "sampling" not in reason


def test_the_search_for_a_cause_has_a_time_limit_of_its_own(monkeypatch):
    monkeypatch.setattr("ddneural.synthesis.obstacles._SECONDS_A_STATE", 0.0)
    reason = attempt(period=5, delay=5, jitter=0, equation="der(x) = 0.5*x + 0.5*u").reason
    assert "cut short" in reason and "without" not in reason


def test_a_rate_in_hz_is_told_from_a_period():
    with pytest.raises(InputError, match=r"for 50 Hz, write period = 0\.02"):
        attempt(period=50)
