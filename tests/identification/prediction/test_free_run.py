"""A stable model is also judged by a free run."""

import numpy as np
from equation_logs import integrate, steps

import ddneural
from ddneural.identification.parameters.linear import LinearFitter

TABLES = {"states": {"x": {"range": (-3, 3)}}, "inputs": {"u": {}}, "model": {"library": ["x", "u"]}}


def logs(rate, seed, noise=0.0):
    inputs = steps(np.random.default_rng(seed), 4000, 25, -1, 1) + np.sin(np.arange(4000) / 150)
    states = integrate(rate, np.zeros(2), inputs, 0.02)[:, 0] + np.random.default_rng(9).normal(
        0, noise, 4000
    )
    return {"time": 0.02 * np.arange(4000), "x": states, "u": inputs}


def with_and_without(log, monkeypatch):
    replayed = ddneural.identify(TABLES, log).model
    monkeypatch.setattr(LinearFitter, "replay", lambda fitter: None)
    return replayed, ddneural.identify(TABLES, log).model


def test_a_model_that_lacks_a_small_mode_still_follows_the_slow_response(monkeypatch):
    def rate(x, u):
        return np.array([u - 0.5 * x[0] + 0.2 * x[1], 0.5 * (u - x[1])])

    def miss(model):
        unseen = logs(rate, 1)
        run = integrate(lambda x, u: model(x, [u]), np.zeros(1), unseen["u"], 0.02)[:, 0]
        return np.std(run - unseen["x"])

    replayed, plain = with_and_without(logs(rate, 0), monkeypatch)
    assert miss(replayed) < 0.9 * miss(plain)


def test_the_true_model_is_left_as_it_is(monkeypatch):
    replayed, plain = with_and_without(logs(lambda x, u: np.array([u - x[0], 0]), 0, 0.01), monkeypatch)
    assert np.array_equal(replayed.coefficients, plain.coefficients)
