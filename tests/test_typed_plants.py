"""From the problem to the exports, a certificate holds for the plant as it was typed, or there is none."""

import re
from pathlib import Path

import numpy as np
import pytest
import restless_plants as cases
from drawn_problems import draw_case
from equation_logs import heater, heater_log, integrate, steps
from scipy.optimize import brentq
from true_loop import breach
from whole_problems import outcome

import ddneural
from ddneural.sims import stress
from ddneural.sims.runtimes import onnx_controller


def certified(case, folder):
    result = ddneural.synthesize(*case, out=folder)
    assert result.certificate.certified, result.certificate.reason
    return result


def rest_under(result, folder, rate):
    control = onnx_controller(folder, result.problem)
    return brentq(lambda x: rate(x, control(np.array([[x]]))[0, 0]), -2, 2)


def test_a_parameter_for_which_no_input_holds_the_plant_is_named():
    problem, _ = cases.steep_term()
    assert "with b = -2.5, no input within the limits" in ddneural.synthesize(problem).certificate.reason
    problem["parameters"]["b"], problem["states"]["x"]["range"] = [-0.1, 0.1], [-0.4, 0.4]
    assert ddneural.synthesize(problem).certificate.certified


def test_a_load_is_not_lost_beside_stiff_terms():
    problem, _ = cases.stiff_coupling()
    assert "no input within the limits lets the plant rest" in ddneural.synthesize(problem).certificate.reason
    problem["inputs"]["u"]["limits"] = [-3, 3]
    assert ddneural.synthesize(problem).certificate.certified


def test_the_final_error_holds_the_rest_of_a_rounded_hover(tmp_path):
    result = certified(cases.rounded_hover(), tmp_path)
    assert 0.002 < result.certificate.witness.final_error[0] < 0.004
    assert stress(result, tmp_path, lambda x, u: [x[1], u[0] / 1.7 - 9.81], runs=20).holds


def test_the_ends_of_an_estimated_interval_rest_within_the_final_error(tmp_path):
    result = certified(cases.gain_by_run(), tmp_path)
    printed = result.fit["parameters"]["b"]
    for b in (printed["low"], printed["high"], 0.97, 1.03):
        rest = rest_under(result, tmp_path, lambda x, u, b=b: b * u - 2 * x - 9)
        assert 0 < abs(rest) < result.certificate.witness.final_error[0]


def test_a_load_and_a_disturbance_add(tmp_path):
    result = certified(cases.load_and_disturbance(), tmp_path)
    rest = rest_under(result, tmp_path, lambda x, u: u - 2 * x - 0.6 - 0.8)
    assert 0.5 < abs(rest) / result.certificate.witness.final_error[0] < 1


@pytest.mark.parametrize("form", ["equations", "library"])
def test_a_stated_disturbance_adds_to_a_load_that_only_the_logs_show(form):
    problem, logs = cases.load_and_disturbance()
    problem["model"]["equations"] = ["der(x) = u - a*x"]
    if form == "library":
        problem |= {"model": {"library": ["x", "u"], "uncertainty": "estimate"}, "parameters": {}}
        problem["states"]["x"]["disturbance"] = 0.8
    bounds = ddneural.identify(problem, logs).model.uncertainty
    assert 1.4 <= (bounds.disturbance if form == "library" else bounds.forces)[0] < 2


def test_a_rounded_equilibrium_converges_beside_itself(tmp_path):
    problem = cases.one_state("der(x) = -4*sin(x) + u", {"limits": [-5, 5], "equilibrium": 0}, (2, 4))
    problem["states"]["x"]["equilibrium"] = 3.14159
    result = certified((problem, None), tmp_path)
    rest = brentq(lambda x: result.design.controller([x])[0] - 4 * np.sin(x), 3, 3.3, xtol=1e-14)
    assert result.certificate.inner_level == 0
    assert 0 < abs(rest - 3.14159) < result.certificate.witness.final_error[0] < 1e-4
    assert "to a state of rest within the final error" in (tmp_path / "report.html").read_text()
    assert ddneural.verify(tmp_path).verified


def pendulum(equation, parameters, inertia=1.17, stiffness=9.0, noise=0.0, **model):
    rng = np.random.default_rng(0)
    inputs = np.column_stack([steps(rng, 200, 10, -5, 5) for _ in range(5)])

    def rate(x, u):
        return np.array([x[1], (stiffness * np.sin(x[0]) + u) / inertia])

    states = integrate(rate, rng.uniform(-1, 1, (2, 5)), inputs, 0.01)
    states += noise * rng.uniform(-1, 1, states.shape)
    logs = [
        {"time": 0.01 * np.arange(200), "th": states[:, 0, k], "w": states[:, 1, k], "u": inputs[:, k]}
        for k in range(5)
    ]
    return {
        "states": {"th": {"range": [-1, 1], "rate": "w"}, "w": {"range": [-3, 3]}},
        "inputs": {"u": {"limits": [-5, 5]}},
        "model": {"equations": [equation], **model},
        "parameters": parameters,
    }, logs


def holds(model, truth):
    offsets = np.array([truth[name] - value for name, value in model.parameters.items()])
    spread = model.uncertainty.parameter_spread
    shares = np.linalg.lstsq(spread, offsets)[0]
    return np.abs(shares).max() <= 1 + 1e-6 and np.allclose(spread @ shares, offsets, atol=0.01)


@pytest.mark.parametrize("bounds", [{}, {"uncertainty": "estimate", "noise": 1e-4}])
def test_a_fit_beside_an_interval_uses_the_value_that_the_logs_show(bounds):
    found = ddneural.identify(*pendulum("J*der(w) = k*sin(th) + u", {"J": [0.8, 1.2], "k": "fit"}, **bounds))
    assert found.model.parameters["k"] == pytest.approx(9, rel=1e-3)
    assert all(holds(found.model, {"J": inertia, "k": 9}) for inertia in (0.8, 1.17, 1.2))
    assert found.model.uncertainty.forces.max() < 0.1


def test_what_the_logs_cannot_tell_from_an_interval_gets_an_interval_too():
    parameters = {"J": [0.8, 1.2], "k": "fit", "b": "fit"}
    model = ddneural.identify(*pendulum("J*der(w) = k*sin(th) + b*u", parameters)).model
    assert all(holds(model, {"J": inertia, "k": 9, "b": 1}) for inertia in (0.8, 1.17, 1.2))
    assert not holds(model, {"J": 1, "k": 10, "b": 1})


@pytest.mark.parametrize("noise", [0.0, 0.003])
def test_an_interval_that_the_logs_refute_is_refused_with_their_value(noise):
    def case(interval):
        return pendulum("der(w) = k*sin(th) + u", {"k": interval}, 1.0, 12.0, noise)

    with pytest.raises(ddneural.InputError, match=r"parameters\.k: the logs show k = ") as error:
        ddneural.identify(*case([9.9, 10.1]))
    shown = float(re.search(r"k = (\S+)", str(error.value))[1])
    assert shown == pytest.approx(12, rel=0.005)
    for advised in ([9.9, shown], [12.0, 14.0], "fit"):
        ddneural.identify(*case(advised))


def test_a_second_fit_is_named_and_costs_the_certificate():
    """The truth has a = 0.01 and tau = 12. With 1 / 12 and 100 the readings are the same."""
    problem = heater(dict.fromkeys(("a", "b", "tau"), "fit"))
    result = ddneural.synthesize(problem, heater_log())
    named = [float(value) for value in re.findall(r"tau = ([\d.]+\d)", result.certificate.reason)]
    assert sorted(named) == pytest.approx([12, 100], rel=0.02)
    assert any("a second fit" in warning for warning in result.warnings)


@pytest.mark.parametrize(("tau", "ambiguous"), [(12.0, False), ([8, 16], False), ([8, 120], True)])
def test_knowing_one_time_constant_settles_which_fit_is_true(tau, ambiguous):
    model = ddneural.identify(heater({"a": "fit", "b": "fit", "tau": tau}), heater_log()).model
    assert bool(model.second_fit) == ambiguous
    assert ambiguous or model.parameters["a"] == pytest.approx(0.01, rel=0.02)


@pytest.mark.parametrize(
    ("name", "fault"),
    [
        *((name, "shifted to rest") for name in ("steep_term", "gain_by_run")),
        ("interval_beside_fit", "k was fitted with J at the middle of its interval"),
    ],
)
def test_verify_names_the_fault_of_a_false_folder_of_format_2(name, fault, tmp_path):
    folder = Path(__file__).parent / "export" / "released" / "format_2_false" / name
    ddneural.save(ddneural.load(folder), tmp_path)
    for verification in map(ddneural.verify, (folder, tmp_path)):
        assert not verification.verified and fault in str(verification)


@pytest.mark.parametrize("seed", [2, 3, 6, 7])
def test_a_generated_problem_holds_on_its_true_plant(seed, tmp_path):
    assert outcome(seed, tmp_path) == ("certified", "")


def test_the_trial_of_a_generated_problem_can_fail(tmp_path):
    case = draw_case(2)
    ddneural.synthesize(case.write(tmp_path), out=tmp_path / "result")
    row = list(case.plant.rows.values())[-1]
    row.terms["1"] = row.terms.get("1", 0.0) + row.usual
    assert "times as far" in breach(case, tmp_path / "result")
