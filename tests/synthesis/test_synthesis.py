"""The default recipe from a model to a certificate, attacked by simulating the true plant."""

import numpy as np
import pytest

from ddneural.budget import Budget
from ddneural.identification import identify_runs
from ddneural.problem import parse_problem
from ddneural.runs import Run
from ddneural.sims import stress
from ddneural.sims.plants.builtin import PLANTS
from ddneural.synthesis.stabilisability import obstacle
from ddneural.synthesis.synthesize import synthesize_model


def briefly(problem, runs, *, deployment=None, **settings):
    """The work that a limit of 3 s plans, with no clock running."""
    changes = {"synthesis": {"time_limit": 3.0, **settings}, "deployment": deployment}
    problem = parse_problem(problem.model_dump(mode="json") | changes)
    return synthesize_model(problem, identify_runs(problem, runs).model, Budget())


def logged(derivative, library, sizes=(1.0, 1.0), limit=2.0, noise=0.0, seed=0, centre=(0.0, 0.0)):
    """A problem in x, y and u, and 300 samples with their derivatives."""
    rng = np.random.default_rng(seed)
    states, inputs = centre + rng.uniform(-1, 1, (300, 2)) * sizes, rng.uniform(-limit, limit, (300, 1))
    rates = np.column_stack(derivative(*states.T, *inputs.T)) + noise * rng.standard_normal((300, 2))
    tables = {
        name: {
            "range": [middle - size, middle + size],
            "equilibrium": middle,
            "derivative_column": f"d{name}",
        }
        for name, size, middle in zip("xy", sizes, centre, strict=True)
    }
    inputs_table = {"u": {"limits": [-limit, limit], "equilibrium": 0.0}}
    problem = parse_problem({"states": tables, "inputs": inputs_table, "model": {"library": library}})
    return problem, [Run(states, inputs, derivatives=rates)]


def pendulum():
    return logged(lambda x, y, u: (y, np.sin(x) + u), ["y", "sin(x)", "u"])


@pytest.mark.parametrize("name", ["lorenz", "levitator", "satellite", "reactor", "boost-converter"])
def test_the_true_plant_converges_from_the_edge_of_a_region_that_beats_lqr(name):
    result = briefly(PLANTS[name].problem(), PLANTS[name].runs(0))
    assert result.certificate.certified, result.certificate.reason
    assert result.certificate.volume > 1.2 * result.baseline.certificate.volume > 0
    assert result.certificate.inner_level == 0 and result.certificate.decay_rate > 0
    assert stress(result, plant=name, runs=60).holds


def test_a_seed_decides_the_result_and_networks_may_be_deep():
    depths = {"controller_layers": [6, 5], "lyapunov_layers": [8, 7, 6], "time_limit": 1.0}
    first, again, other = (briefly(*pendulum(), seed=seed, **depths) for seed in (1, 1, 2))
    assert [len(bias) for _, bias in first.design.lyapunov.network.layers] == [8, 7, 6]
    assert first.certificate.certified and first.certificate.level == again.certificate.level
    assert np.array_equal(first.design.controller.network.output, again.design.controller.network.output)
    assert first.certificate.level != other.certificate.level
    assert first.slowest_period > 0


def test_units_offsets_and_time_scale_do_not_matter():
    def derivative(x, y, u):
        return 1e-4 * 1e3 * (y / 1e-5), 1e-4 * 1e-5 * (np.sin((x - 1e7) / 1e3) + u / 1e4)

    scaled = logged(derivative, ["y", "sin((x - 1e7)/1e3)", "u"], (1e3, 1e-5), 2e4, centre=(1e7, 0.0))
    odd, plain = briefly(*scaled).certificate, briefly(*pendulum()).certificate
    assert odd.volume / 1e-2 == pytest.approx(plain.volume, rel=0.15)
    assert 0.2 < odd.decay_rate / 1e-4 / plain.decay_rate < 5


def test_a_least_decay_rate_holds_at_every_sampled_state():
    result = briefly(*pendulum(), decay_rate=2.5)
    design, states = result.design, np.random.default_rng(0).uniform(-1, 1, (4000, 2))
    states = states[design.lyapunov(states) <= result.certificate.level]
    step = 1e-6 * design.model(states, design.controller(states))
    assert result.certificate.decay_rate >= 2.5 and len(states) > 100
    assert (np.log(design.lyapunov(states + step) / design.lyapunov(states - step)) / 2e-6 < -2.5).all()


def test_quadratic_drag_is_certified_although_it_has_a_kink_at_rest():
    def derivative(x, y, u):
        return y, x - y * np.abs(y) + u

    result = briefly(*logged(derivative, ["x", "y", "y*abs(y)", "u"]), time_limit=1.0)
    assert result.certificate.certified, result.certificate.reason
    assert stress(result, plant=lambda x, u: np.array(derivative(*x, *u)), runs=10).holds


def test_a_heavy_input_weight_gives_a_gentler_controller(monkeypatch):
    monkeypatch.setattr("ddneural.synthesis.synthesize.slowest_period", lambda *_, **__: None)
    slopes = [
        np.abs(briefly(*pendulum(), input_weights={"u": weight}).design.controller(1e-3 * np.eye(2))).sum()
        for weight in (1e-3, 10.0)
    ]
    assert slopes[1] < 0.5 * slopes[0]


@pytest.mark.parametrize("noise", [0.0, 1e-6, 1e-2])
@pytest.mark.parametrize(
    "derivative",
    [lambda x, y, u: (x, u), lambda x, y, u: (x + u, y + u), lambda x, y, u: (0 * x, y + u)],
    ids=["no input", "twin modes", "marginal mode"],
)
def test_an_unstabilisable_plant_is_refused_however_the_fit_errs(derivative, noise):
    for seed in range(8):
        problem, runs = logged(derivative, ["x", "y", "u"], noise=noise, seed=seed)
        result = synthesize_model(problem, identify_runs(problem, runs).model, Budget())
        assert result.design is None and "not stabilisable" in result.certificate.reason


@pytest.mark.parametrize("derivative", [lambda x, y, u: (-x, y + u), lambda x, y, u: (x + 0.05 * y, u)])
def test_a_stable_unreachable_mode_or_a_weak_real_coupling_is_no_obstacle(derivative):
    problem, runs = logged(derivative, ["x", "y", "u"], noise=1e-2)
    assert obstacle(problem, identify_runs(problem, runs).model) is None


def test_models_at_the_extremes_of_the_set_converge_from_the_edge():
    plant = PLANTS["pendulum"]
    result = briefly(plant.sampled_problem(0.5), plant.samples(1000, 0, 0.5))
    assert (result.certificate.scope, result.certificate.certified) == ("robust", True)
    assert stress(result, runs=100).holds and stress(result, plant="pendulum", runs=30).holds


def test_a_sampled_delayed_loop_keeps_its_claim():
    result = briefly(*pendulum(), deployment={"period": 0.02, "delay": 0.02}, time_limit=6.0)
    certificate = result.certificate
    assert (certificate.scope, certificate.certified) == ("deployed", True)
    assert 0 < certificate.inner_volume < 0.2 * certificate.volume
    assert stress(result, runs=100).holds


def test_a_rate_that_no_controller_could_bear_is_refused_with_one_that_works():
    result = briefly(*pendulum(), deployment={"period": 1.25, "delay": 1.25}, time_limit=1.0)
    assert not result.certificate.certified and "would work" in result.certificate.reason
    assert 0.01 < float(result.certificate.reason.split("period = ")[1].split()[0]) < 1


def test_a_stop_keeps_what_was_proved():
    problem, runs = pendulum()
    budget = Budget(progress=lambda line: budget.stop() if "proved so far" in line else None)
    result = synthesize_model(problem, identify_runs(problem, runs).model, budget)
    assert budget.spent and result.certificate.certified and result.baseline.certificate.certified
