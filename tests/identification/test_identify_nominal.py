import json

import numpy as np
import pytest
from pendulum_logs import TRUTH, changed, derivative_runs, pendulum, simulate, values

from ddneural.errors import InputError
from ddneural.identification import identify_runs
from ddneural.identification.library import expand_library
from ddneural.problem import parse_problem
from ddneural.runs import Run
from ddneural.sims.plants.builtin import PLANTS


@pytest.mark.parametrize("name", PLANTS)
def test_built_in_plants_are_recovered_with_their_equilibrium_input(name):
    plant = PLANTS[name]
    unstated = {key: entry.model_copy(update={"equilibrium": None}) for key, entry in plant.inputs.items()}
    result = identify_runs(plant.problem().model_copy(update={"inputs": unstated}), plant.runs()[:12])
    (points,) = plant.samples(100)
    error = np.abs(result.model(points.states, points.inputs) - points.derivatives).max(axis=0)
    assert np.all(error <= 1e-6 * np.abs(points.derivatives).max(axis=0))
    assert result.model.input_equilibrium == pytest.approx([u.equilibrium for u in plant.inputs.values()])
    assert (result.model.uncertainty is None) != plant.problem().biases.any()
    assert not [warning for warning in result.warnings if "outside the data" not in warning]


@pytest.mark.parametrize(("second", "radian"), [(1, 1), (1e-6, 1e4), (3600, 1e-5)])
def test_units_and_time_scale_do_not_matter(second, radian):
    rate = radian / second
    runs = [Run(run.states * [radian, rate], run.inputs, run.time * second) for run in simulate()]
    result = identify_runs(pendulum(library=["omega", f"sin(theta/{radian})", "u"]), runs)
    assert values(result) == pytest.approx(TRUTH * [1, rate, rate] / second, rel=1e-6)


def test_inputs_that_move_linearly():
    time = np.linspace(0, 4, 201)
    control = np.random.default_rng(0).uniform(-1, 1, len(time))
    state = np.append(0, np.cumsum(3 * (control[1:] + control[:-1]) / 2 * np.diff(time)))
    tables = {"states": {"x": {"range": (-1, 1), "library": ["x", "u"]}}, "inputs": {"u": {}}}
    problem = parse_problem(tables | {"data": {"input_interpolation": "linear"}})
    result = identify_runs(problem, [Run(state[:, None], control[:, None], time)])
    assert values(result, "x") == pytest.approx([0, 3], abs=1e-9)


@pytest.mark.parametrize(("noise", "tolerance"), [(0, 1e-5), (0.003, 0.02)])
def test_velocity_may_be_missing(noise, tolerance):
    runs = [Run(run.states * [1, np.nan], run.inputs, run.time) for run in simulate(noise=noise)]
    result = identify_runs(pendulum(omega={"measured": False}), runs)
    assert values(result) == pytest.approx(TRUTH, abs=tolerance)


def test_standard_errors_are_realistic():
    scores = []
    for seed in range(12):
        result = identify_runs(pendulum(), simulate(noise=0.02, seed=seed))
        scores.append((values(result) - TRUTH) / result.model.coefficient_error[1])
    assert 0.3 < np.sqrt(np.mean(np.square(scores))) < 1.5


@pytest.mark.parametrize("noise", [0, 0.01])
def test_an_absent_term_is_zero_within_its_error(noise):
    model = identify_runs(pendulum(library=["omega", "sin(theta)", "u", "u**3"]), simulate(noise=noise)).model
    assert list(np.abs(model.coefficients[1]) < 4 * model.coefficient_error[1]) == [False, False, False, True]


def test_held_out_error_shows_overfitting():
    result = identify_runs(pendulum(library=["poly(3)", "sin(theta)"]), derivative_runs(40, noise=0.1))
    fit = result.to_json()["fit"]["omega"]
    assert fit["held_out_rms"] > 1.5 * fit["residual_rms"]


def test_sparse_selection_finds_the_true_terms():
    problem = pendulum(library=["poly(2)", "trig(theta)", "1"], sparse=True)
    result = identify_runs(problem, simulate(noise=0.005))
    assert {term.text for term in result.model.terms} == {"omega", "sin(theta)", "u"}
    assert result.to_json()["equations"]["omega"]["cos(theta)"]["value"] == 0
    assert any("Sparse selection" in text and "cos(theta)" in text for text in result.model.assumptions)


def test_shorthands():
    library = expand_library(pendulum(library=["poly(2, theta, u)", "trig(2, theta)", "theta * u"]))
    assert list(library.equations["omega"]) == [
        *("theta", "u", "theta**2", "theta*u", "u**2"),
        *("sin(theta)", "cos(theta)", "sin(2*theta)", "cos(2*theta)"),
    ]


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (["sine(theta)"], r"model.library \(entry 1\): .*did you mean 'sin'"),
        (["poly(2, thta)"], "did you mean 'theta'"),
        (["poly(theta)"], r"write it as poly\(2\)"),
        (["poly(999)"], "more than 300 terms"),
        (["omega", "u", "2*u"], "'u', '2\\*u' cannot be told apart"),
        (["omega", "u - u"], "'u - u' is zero throughout"),
        (["u", "log(theta)"], r"run \d at .* s: the term 'log\(theta\)' is undefined"),
        (["u", "1/theta"], "'1/theta' is undefined at the equilibrium"),
    ],
)
def test_bad_libraries(terms, message):
    with pytest.raises(InputError, match=message):
        identify_runs(pendulum(library=terms), simulate())


def test_too_few_rows():
    run = simulate()[0]
    with pytest.raises(InputError, match="too few rows"):
        identify_runs(pendulum(), [Run(run.states[:6], run.inputs[:6], run.time[:6])])
    with pytest.raises(InputError, match="too few rows"):
        identify_runs(pendulum(uncertainty="estimate"), derivative_runs(4, noise=0.1))
    with pytest.raises(InputError, match="needs a clock"):
        identify_runs(pendulum(), [Run(run.states, run.inputs)])


def test_equilibrium_input_is_solved_or_disputed():
    runs, holding = simulate(noise=0.001), -TRUTH[1] * np.sin(0.5) / TRUTH[2]
    leaning = {"equilibrium": 0.5}
    assert identify_runs(pendulum(leaning), runs).model.input_equilibrium == pytest.approx([holding], 1e-3)
    near = identify_runs(pendulum(leaning, u={"equilibrium": holding + 0.03}), runs)
    assert any("disagree with the stated equilibrium" in warning for warning in near.warnings)
    assert near.model([0.5, 0], [holding + 0.03]) == pytest.approx([0, 0])
    with pytest.raises(InputError, match=r"u = -0\.94\d* would hold it"):
        identify_runs(pendulum(leaning, u={"equilibrium": 0.5}), runs)
    with pytest.raises(InputError, match=r"inputs\.u\.limits: .*outside the limits"):
        identify_runs(pendulum(leaning, u={"limits": (-0.5, 0.5)}), runs)
    assert identify_runs(pendulum({"equilibrium": np.pi, "range": (1, 5)}), runs).model.input_equilibrium == 0


def _static(library, inputs, derivative, equilibrium=0.0):
    state, *controls = np.random.default_rng(0).uniform(-3, 3, (1 + len(inputs), 100))
    run = Run(state[:, None], np.transpose(controls), derivatives=derivative(state, *controls)[:, None])
    states = {"x": {"range": (-3, 3), "library": library, "equilibrium": equilibrium}}
    return identify_runs(parse_problem({"states": states, "inputs": inputs}), [run]).model


def test_equilibrium_with_nonlinear_and_several_inputs():
    squared = _static(["x", "u**2", "1"], {"u": {"limits": (-3, 1)}}, lambda x, u: x + u**2 - 4)
    assert squared.input_equilibrium == pytest.approx([-2])
    limits = {"a": {"limits": (-0.2, 0.2)}, "b": {"limits": (-2, 2)}}
    a, b = _static(["a", "b", "1"], limits, lambda x, a, b: 20 * a + b - 5.5).input_equilibrium
    assert (20 * a + b, abs(a) < 0.2, abs(b) < 2) == (pytest.approx(5.5), True, True)
    with pytest.raises(InputError, match="no input within the limits holds it"):
        _static(["x", "u**2"], {"u": {}}, lambda x, u: x + u**2, equilibrium=2.0)


@pytest.mark.parametrize(("table", "size"), [("states", 0.3), ("states", 1e6), ("inputs", 1e4)])
def test_a_glitch_is_reported_and_left_out(table, size):
    runs = changed(simulate(), 1, table, (150, -1), size)
    result = identify_runs(pendulum(), runs)
    (glitch,) = result.to_json()["glitches"]
    assert glitch["run"] == "run 1" and glitch["start"] <= runs[1].time[150] <= glitch["end"]
    assert all(
        any(glitch["place"] in text for text in texts)
        for texts in (result.warnings, result.model.assumptions)
    )
    assert values(result) == pytest.approx(TRUTH, abs=1e-6)


def test_a_glitch_can_be_kept():
    result = identify_runs(pendulum(glitches="keep"), changed(simulate(), 1, "states", (150, 1), 3.0))
    assert any("kept in the fit" in warning for warning in result.warnings)
    assert result.to_json()["fit"]["omega"]["residual_max"] > 0.1


def test_motion_after_a_long_rest_is_no_glitch():
    jitter = np.random.default_rng(0).uniform(-1e-3, 1e-3, (20_000, 2))
    rest = Run(jitter, np.zeros((20_000, 1)), 0.01 * np.arange(20_000))
    result = identify_runs(pendulum(), [rest, *simulate(noise=0.003)])
    assert not result.to_json()["glitches"]
    assert values(result) == pytest.approx(TRUTH, abs=0.01)


def test_warnings_name_the_trouble():
    def warned(problem, runs):
        return " ".join(identify_runs(problem, runs).warnings)

    assert "fit of omega' is poor" in warned(pendulum(library=["omega", "u"]), simulate())
    assert "range of omega lies outside the data" in warned(pendulum(omega={"range": (-50, 50)}), simulate())
    assert "outside the data" not in warned(pendulum({"range": (-20, 20)}), derivative_runs(500))
    assert "u follows omega" in warned(pendulum(), derivative_runs(500, noise=0.05, feedback=True))


def test_output():
    result = identify_runs(pendulum(library=["omega", "sin( theta )", "u", "1"]), simulate())
    assert "omega' = - 0.3 omega + 4.905 sin( theta ) + 2.5 u" in str(result)
    assert "plots" not in result.to_json()
    data = json.loads(json.dumps(result.to_json(plots=True), allow_nan=False))
    assert list(data["equations"]["omega"]) == ["omega", "sin( theta )", "u", "1"]
    assert data["equations"]["theta"]["omega"]["value"] == 1
    series = data["plots"]["series"]["omega"]
    assert series["fitted"] == pytest.approx(series["logged"], abs=1e-6)
    assert 100 < len(data["plots"]["states"]) <= 1500
