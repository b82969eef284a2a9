"""One angle gives one output, and a turn is ignored only where the plant ignores it."""

import json
import subprocess
from dataclasses import replace

import casadi
import numpy as np
import pytest
from made_results import PENDULUM, STRICT_C, CompiledController, made_result, onnx_runner, tool

import ddneural
from ddneural.algebra import NUMPY
from ddneural.budget import Budget
from ddneural.export.control_system import controller_system, model_system
from ddneural.export.folder.result_folder import check_folder, load_result, save_result
from ddneural.export.wrapping import aperiodic_term
from ddneural.proof.angle_windows import TURN, narrow_angles, window_flaw, window_starts
from ddneural.sims.runtimes import onnx_controller
from ddneural.synthesis import synthesize
from ddneural.synthesis.level_search.certify import certify
from ddneural.synthesis.lqr import lqr_design
from ddneural.synthesis.synthesize import synthesize_model
from ddneural.system.terms import parse_term

PERIODIC = ["sin(a)", "cos(2*a - b)*b", "tan(-a*3 + 1)", "b", "exp(sin(a))**2", "sin(4*a/2)", "sin(cos(a)/2)"]
APERIODIC = [
    *("a", "sin(a/2)", "sin(1.5*a)", "a*sin(a)", "sin(a*b)", "sin(a*a)", "sin(a**2)", "tanh(a)", "sin(1/a)"),
    *("sin(abs(a))", "sin(pi*a)", "sin(a/b)", "cos(a*sin(a))", "sin(a + 0.5*a)", "sin(2**a)"),
]


@pytest.mark.parametrize("text", PERIODIC + APERIODIC)
def test_periodicity_agrees_with_the_values_a_turn_away(text):
    term, (a, b) = parse_term(text, "ab"), np.random.default_rng(0).uniform(-3, 3, (2, 50))
    same = np.allclose(*(term.evaluate(NUMPY, {"a": a + turn, "b": b}) for turn in (0, TURN)))
    assert term.is_periodic("a") == same == (text in PERIODIC)


def with_angle(low, high, equilibrium=0.0, noise=None):
    theta = {"range": [low, high], "equilibrium": equilibrium, "angle": True, "noise": noise}
    return made_result({**PENDULUM, "states": {**PENDULUM["states"], "theta": theta}})


def test_any_wide_range_is_narrowed_to_nearly_a_turn_that_wraps():
    random = np.random.default_rng(0)
    for _ in range(100):
        rest, noise = random.uniform(-20, 20), random.choice([0, 1e-3, 0.5])
        width = random.choice([TURN - 2 * noise, TURN, 7, 100])
        low = rest - width * random.choice([1e-7, 0.1, 0.5, 0.9])
        result = with_angle(low, low + width, rest, noise)
        problem, (warning,) = narrow_angles(result.problem, result.model)
        new_low, new_high = problem.states["theta"].range
        assert low <= new_low < rest < new_high <= low + width
        assert TURN - 1e-3 < new_high - new_low + 2 * noise < TURN
        assert "theta" in window_starts(problem, result.model)
        assert f"to [{new_low:.10g}, {new_high:.10g}]" in warning


def test_a_range_that_fits_is_left_alone():
    result = with_angle(-3.14, 3.14)
    assert narrow_angles(result.problem, result.model) == (result.problem, ())


@pytest.mark.parametrize(
    ("given", "cause", "mended"),
    [
        ((-180, 180, 0, 4), "in radians", np.radians((-180, 180, 0, 4))),
        ((TURN * 1e7 - 1, TURN * 1e7 + 1, TURN * 1e7), "take off whole turns", (-1, 1, 0)),
    ],
)
def test_an_angle_that_cannot_be_wrapped_is_refused_with_advice_that_works(given, cause, mended):
    result = with_angle(*given)
    refusal = synthesize_model(result.problem, result.model, Budget()).certificate
    assert not refusal.certified
    assert "theta has angle = true but cannot be wrapped" in refusal.reason
    assert cause in refusal.reason
    result = with_angle(*mended)
    assert window_flaw(narrow_angles(result.problem, result.model)[0], result.model) is None


def test_a_folder_with_an_unwrapped_angle_opens_but_fails_however_often_it_is_saved(tmp_path):
    result = with_angle(0, TURN, np.pi)
    for folder in (tmp_path / "first", tmp_path / "second"):
        save_result(result, folder)
        result = load_result(folder)
        (fault,) = check_folder(folder, result, result.certificate)
        assert "theta has angle = true, but the exports do not wrap it" in fault


def test_with_a_spring_only_the_controller_wraps(tmp_path):
    result = made_result(spring=True)
    save_result(result, tmp_path)
    assert check_folder(tmp_path, result, result.certificate) == []
    assert json.loads((tmp_path / "certificate.json").read_bytes())["periodic_angles"] == []
    near = result.problem.equilibrium + 0.01
    states, compiled = near + np.outer((0, 1, -1), (TURN, 0)), CompiledController(tmp_path, 1, tmp_path)
    for inside in (onnx_runner(tmp_path / "certified_set.onnx"), compiled.inside):
        assert inside(states).ravel().tolist() == [1, 0, 0]
    for control in (onnx_runner(tmp_path / "controller.onnx"), compiled.control):
        assert control(states) == pytest.approx(result.design.controller(near).item(), abs=1e-4)
    model, lyapunov = (casadi.Function.load(str(tmp_path / f"{k}.casadi")) for k in ("model", "lyapunov"))
    for x in states:
        assert model(x, 0.1).full().ravel() == pytest.approx(result.model(x, [0.1]))
        assert model_system(result).dynamics(0, x, [0.1]) == pytest.approx(result.model(x, [0.1]))
        assert float(lyapunov(x)) == pytest.approx(result.design.lyapunov(x))
    subprocess.run(
        [tool("gcc"), *STRICT_C, "test_vectors.c", "controller.c", "-lm"], cwd=tmp_path, check=True
    )
    subprocess.run([tmp_path / "a.out"], check=True)


def test_a_spring_counts_if_any_plant_of_the_set_has_it():
    theta = {"range": [-1, 1], "angle": True, "noise": 0.01}
    model = made_result({**PENDULUM, "states": {**PENDULUM["states"], "theta": theta}}, spring=True).model
    model.coefficients[:, 0] = 0
    assert aperiodic_term(model, "theta").text == "theta"
    assert aperiodic_term(replace(model, uncertainty=None), "theta") is None


def pendulum_step(x, u, h):
    """Upright at π."""

    def f(x):
        return np.column_stack([x[:, 1], -10 * np.sin(x[:, 0]) - 0.1 * x[:, 1] + u])

    a = f(x)
    b = f(x + h / 2 * a)
    c = f(x + h / 2 * b)
    return x + h / 6 * (a + 2 * b + 2 * c + f(x + h * c))


def encoder(x):
    return np.column_stack([(x[:, 0] + np.pi) % TURN - np.pi, x[:, 1]])


def test_a_whole_turn_with_a_wrapping_encoder_keeps_the_true_plant_in_the_certified_set(
    tmp_path, monkeypatch
):
    def untrained(problem, model, policy, budget, backend, start):
        design = lqr_design(problem, model)
        return design, certify(design, budget, backend)

    # Training and the search for a period take most of a minute, and have no part in the wrap.
    monkeypatch.setattr(synthesize, "_train", untrained)
    monkeypatch.setattr(synthesize, "slowest_period", lambda *arguments: None)
    random = np.random.default_rng(1)
    x, torques = [random.uniform((np.pi - 1, -3), (np.pi + 1, 3), (20, 2))], random.uniform(-5, 5, (5, 20))
    for k in range(49):
        x.append(pendulum_step(x[-1], torques[k // 10], 0.01))
    logs = [
        {"time": np.arange(50) / 100, "theta": encoder(run)[:, 0], "omega": run[:, 1], "u": u.repeat(10)}
        for run, u in zip(np.swapaxes(x, 0, 1), torques.T, strict=True)
    ]
    theta = {"range": [0, TURN], "equilibrium": np.pi, "angle": True, "rate": "omega"}
    tables = {
        "states": {"theta": theta, "omega": {"range": [-3, 3]}},
        "inputs": {"u": {"limits": [-5, 5]}},
        "model": {"library": ["sin(theta)", "omega", "u"]},
    }
    result = ddneural.synthesize(tables, logs, time_limit=600)  # with a limit, no V is trained for LQR
    save_result(result, tmp_path)
    assert any("The range of theta is narrowed" in warning for warning in result.warnings)
    assert ddneural.verify(tmp_path).verified
    (low, high), rest = result.problem.ranges.T, result.problem.equilibrium

    def inside(x, slack=1.0):
        in_range = ((low <= x) & (x <= high)).all(axis=1)
        return in_range & (result.design.lyapunov(x) <= slack * result.certificate.level)

    inner, outer = (
        np.tile(rest, (1000, 1)),
        rest + 10 * np.exp(1j * np.arange(1000)).view(float).reshape(-1, 2),
    )
    for _ in range(30):
        middle = (inner + outer) / 2
        inner, outer = np.where(inside(middle)[:, None], (middle, outer), (inner, middle))

    controller, read = onnx_controller(tmp_path, result.problem), encoder(inner)
    assert (read[:, 0] < 0).sum() > 100  # the encoder does wrap within the set
    exact, function = (
        result.design.controller(inner),
        casadi.Function.load(str(tmp_path / "controller.casadi")),
    )
    assert controller(read) == pytest.approx(exact, abs=1e-3)
    assert CompiledController(tmp_path, 1, tmp_path).control(read) == pytest.approx(exact, abs=1e-3)
    assert pytest.approx(exact) == function(read.T).full().T
    system = controller_system(result)
    assert np.array([system.output(0, [], x) for x in read[:50]]) == pytest.approx(exact[:50])

    x = inner
    for _ in range(5000):
        x = pendulum_step(x, controller(encoder(x))[:, 0], 0.001)
        assert inside(x, slack=1.001).all()  # the slack is for the hold, which a nominal claim leaves out
    assert np.abs(x - rest).max() < 0.05
