"""Plants with too many states for boxes: the whole path, and the size of a set in many dimensions."""

import math
import re
from dataclasses import replace

import numpy as np
import pytest
from small_designs import linear_design, plant

import ddneural
from ddneural.cli.output import summarise
from ddneural.errors import InputError
from ddneural.export.folder.result_folder import save_result
from ddneural.proof.certificate import Certificate
from ddneural.proof.region import BoxCover, Region
from ddneural.report.page import render_report
from ddneural.sims.initial_states import edge_states
from ddneural.synthesis.affordability import BoxCost
from ddneural.synthesis.ellipsoid import linear_law
from ddneural.system.networks import Network

LAGS = range(1, 6)


def problem(**tables):
    """A pendulum whose motor's drive passes through five stages of heat that act back on it."""
    states = {"x": {"range": [-2, 2], "rate": "v"}, "v": {"range": [-4, 4]}}
    stages = [f"der(h{k}) = 3*({f'h{k - 1}' if k > 1 else 'u'} - h{k})" for k in LAGS]
    return {
        "states": states | {f"h{k}": {"range": [-3, 3]} for k in LAGS},
        "inputs": {"u": {"limits": [-3, 4]}},
        "model": {"equations": ["der(v) = g*sin(x) + 0.2*h5 + u", *stages], "disturbances": [0.02] + [0] * 5},
        "parameters": {"g": [3.9, 4.1]},
        "synthesis": {"time_limit": 60},
    } | tables


@pytest.fixture(scope="module")
def result():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(linear_law, "_STAGES", ((0.01, 3, 0.01),))
        patch.setattr(linear_law, "_FIXED_STAGES", ((0.01, 1, 0.01),))
        return ddneural.synthesize(problem(deployment={"period": 0.005, "delay": 0.002}))


def test_a_linear_law_is_proved_and_verified(result, tmp_path):
    certificate = result.certificate
    assert certificate.scope == "deployed" and certificate.witness.matrices is not None
    assert certificate.volume > 100 * certificate.inner_volume > 0
    assert "no network was trained" in result.warnings[-1]
    assert "only a saturated linear law" in summarise(result, tmp_path)
    save_result(result, tmp_path)
    assert ddneural.verify(tmp_path)
    with pytest.raises(InputError, match="matrix inequalities"):
        ddneural.verify(tmp_path, smtlib=tmp_path / "scripts")


def test_the_true_plant_obeys_the_proved_decay_from_the_edge(result):
    certificate, design, step = result.certificate, result.design, 0.001
    states, pending = edge_states(result, 200), []
    held = np.random.default_rng(0).choice((-3.0, 4.0), 200)

    def rates(states):
        x, v, *stages = states.T
        drive = 3 * (np.array([held, *stages[:-1]]) - stages)
        return np.array([v, 4.1 * np.sin(x) + 0.2 * stages[-1] + held + 0.02 * np.sign(v), *drive]).T

    for k in range(1500):
        pending = design.controller(states)[:, 0] if k % 5 == 0 else pending
        held = pending if k % 5 == 2 else held
        states = states + step * rates(states + step / 2 * rates(states))
        bound = certificate.witness.guard_level * math.exp(-certificate.decay_rate * step * max(k - 1, 0))
        assert design.lyapunov(states).max() < max(bound, certificate.inner_level)


def test_the_report_gives_the_reach_and_names_the_linear_law(result, monkeypatch):
    monkeypatch.setattr("ddneural.report.page.comparison_of", lambda result: None)
    monkeypatch.setattr("ddneural.report.page.drawings", lambda result, comparison: {})
    page, lyapunov = render_report(result), result.design.lyapunov
    root = lyapunov.network.linear * lyapunov.scaling.gain
    reach = math.sqrt(result.certificate.level * np.linalg.inv(root.T @ root)[0, 0])
    assert "only a saturated linear law" in page and f"−{reach:.3g} to {reach:.3g}" in page


def test_training_starts_from_the_proved_law_and_never_ends_below_it(result, monkeypatch):
    starts, failure = [], Certificate("deployed", reason="no proof")

    def train(problem, model, budget, backend, policy, start):
        starts.append(start)
        return start, replace(result.certificate, volume=result.certificate.volume / 2)

    monkeypatch.setattr(linear_law, "prove_linear_law", lambda *_: (result.design, result.certificate))
    monkeypatch.setattr(BoxCost, "of", lambda problem, model: BoxCost(problem, 0.0))
    monkeypatch.setattr("ddneural.synthesis.synthesize.certify", lambda *_, **__: failure)
    monkeypatch.setattr("ddneural.synthesis.training.schedule.train_default", train)
    kept = ddneural.synthesize(result.problem).certificate
    assert kept.witness is result.certificate.witness and kept.volume == result.certificate.volume
    (start,) = starts
    assert np.array_equal(start.controller.network.linear, result.design.controller.network.linear)


def test_a_problem_that_is_too_large_says_so_at_once_and_its_advice_holds(monkeypatch):
    monkeypatch.setattr("ddneural.synthesis.training.plan._BOXES_A_SECOND", 10_000)
    tables = problem(controller={"laws": {"u": "-9*sin(x) - 4*v"}}, synthesis={"time_limit": 4})
    steps = []
    refused = ddneural.synthesize(tables, progress=steps.append)
    assert "too large" in refused.certificate.reason and "a given controller" in refused.certificate.reason
    assert not any("fitting" in step for step in steps)
    seconds = int(re.search(r"time_limit = (\d+)", refused.certificate.reason)[1])
    longer = ddneural.load_problem(tables | {"synthesis": {"time_limit": seconds}})
    assert BoxCost.of(longer, refused.model).allows_linear_law


def ellipsoid(n, thinness, bent):
    """A design whose set at level 1 is an ellipsoid, sheared along a tanh if `bent`; and its volume."""
    rng = np.random.default_rng(n)
    axes = 0.5 * np.geomspace(1, thinness, n)
    root = np.linalg.qr(rng.standard_normal((n, n)))[0] / axes[:, None]
    design = linear_design(*plant({f"x{i}": {"u": 1.0} for i in range(n)}), np.zeros(n), root)
    if bent:  # the last coordinate moves by a function of the first, which keeps the volume
        network = Network(root, ((3 * root[:1], np.ones(1)),), 0.4 * np.eye(n)[:, -1:])
        design = replace(design, lyapunov=replace(design.lyapunov, network=network))
    return design, math.pi ** (n / 2) / math.gamma(n / 2 + 1) * axes.prod()


@pytest.mark.parametrize("thinness", [1, 1e-6])
@pytest.mark.parametrize("n", [2, 7, 24])
def test_the_volume_of_an_ellipsoid_is_exact(n, thinness):
    design, volume = ellipsoid(n, thinness, bent=False)
    assert Region(design, 1.0).volume() == (pytest.approx(volume, rel=1e-6, abs=0), 0.0)


def test_a_set_that_is_thin_only_near_its_centre_is_still_sampled_fully():
    """Boxes that are shaped as V is there hold next to nothing of it."""
    design, rng = ellipsoid(4, 1, bent=False)[0], np.random.default_rng(0)
    turn = np.linalg.qr(rng.standard_normal((4, 4)))[0]
    layer = 8 * turn[:2], np.zeros(2)
    network = Network(2 * turn, (layer,), np.eye(4)[:, :2] * -0.2495)
    region = Region(replace(design, lyapunov=replace(design.lyapunov, network=network)), 1.0, most_boxes=500)
    assert len(BoxCover(region.design, 1.0, 500).sample(1000, rng)) < 500 < len(region.sample(1000, rng))


@pytest.mark.parametrize(("n", "thinness"), [(3, 1e-3), (8, 1e-3), (24, 1e-3)])
def test_the_volume_of_a_bent_set_is_within_its_error(n, thinness):
    design, volume = ellipsoid(n, thinness, bent=True)
    region = Region(design, 1.0)
    found, error = region.volume()
    assert abs(found - volume) < 4 * error < 0.1 * volume
    # V^(n/2) is even on [0, 1] if the states are even in the set.
    shares = design.lyapunov(region.sample(500, np.random.default_rng(0))) ** (n / 2)
    assert shares.max() <= 1 and shares.mean() == pytest.approx(0.5, abs=0.06)
