import json
import re
from dataclasses import replace
from pathlib import Path

import control
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from ddneural.errors import InputError
from ddneural.export.folder.result_folder import save_result
from ddneural.proof.certificate import Certificate
from ddneural.sims import PLANTS, casadi_response, compare, control_response, open_loop
from ddneural.sims.integrate import Integrator
from ddneural.sims.performance.rivals import tuned_rivals
from ddneural.synthesis.lqr import cost_weights
from ddneural.system.model import Uncertainty

UNIT_WEIGHTS = {"synthesis": {"state_weights": {"x": 1.0}, "input_weights": {"u": 1.0}}}


def reference(plant, law, start, time):
    width = np.ptp(plant.problem().ranges, axis=1)
    options = {"method": "LSODA", "t_eval": time, "rtol": 1e-9, "atol": 1e-11 * width}
    return solve_ivp(lambda _, x: plant.derivative(x, law(x)), time[[0, -1]], start, **options).y.T


def test_a_stiff_system_is_integrated_in_few_steps():
    matrix, calls = np.array([[-1.0, 1.0], [1e7, -2e7]]), []

    def field(states, rows):
        calls.append(rows)
        return states @ matrix.T

    starts = np.array([[1.0, -1.0], [0.3, 0.9]])
    integrator = Integrator(2, np.array([[-2, 2], [-2, 2]]), np.zeros(2), np.ones(2), 1e-5)
    ends = integrator.flow(field, starts, np.arange(2), 3.0)
    assert ends == pytest.approx(starts @ expm(3 * matrix).T, rel=1e-4)
    assert len(calls) < 1000


def test_scores_match_the_closed_form_and_lqr_wins_on_its_own_cost(scalar_result):
    comparison = compare(scalar_result(a=1, gain=6, tables=UNIT_WEIGHTS), starts=[[1.0]])
    for side, gain in ((comparison.neural, 6), (comparison.lqr, 1 + np.sqrt(2))):
        pole = gain - 1
        assert side.cost == pytest.approx((1 + gain**2) / (2 * pole), rel=0.01)
        assert side.effort == pytest.approx(gain**2 / (2 * pole), rel=0.01)
        assert side.settling_time == pytest.approx(np.log(50) / pole, rel=0.02)
    winners = {row.label: row.better for row in comparison.rows()}
    assert (winners["Quadratic cost"], winners["Settling time (s)"]) == ("LQR", "neural")
    assert json.loads(json.dumps(comparison.to_json(), allow_nan=False))["lqr"]["cost"] == comparison.lqr.cost


@pytest.mark.parametrize("name", ["levitator", "reactor", "boost-converter", "satellite"])
def test_both_loops_agree_with_scipy_at_any_time_scale(name, plant_result):
    plant, result = PLANTS[name], plant_result(PLANTS[name])
    comparison, model = compare(result), result.model
    rest, trim = model.state_equilibrium, model.input_equilibrium
    system = control.nlsys(lambda t, x, u, _: plant.derivative(x, u), states=len(rest), inputs=len(trim))
    gain = control.lqr(control.linearize(system, rest, trim, eps=1e-9), *cost_weights(result.problem, model))[
        0
    ]
    assert tuned_rivals(result)[0].gain == pytest.approx(gain, abs=1e-4 * np.abs(gain).max())
    gain = comparison.lqr.gain
    laws = result.design.controller, lambda x: np.clip(trim - gain @ (x - rest), *result.problem.limits.T)
    for side, law in zip((comparison.neural, comparison.lqr), laws, strict=True):
        assert side.converged == 1
        expected = reference(plant, law, side.states[0, 0], comparison.time)
        assert (np.abs(side.states[0] - expected) < 0.01 * np.abs(expected - rest).max(axis=0)).all()


def test_starts_beyond_the_limits_reach_do_not_converge(scalar_result):
    comparison = compare(scalar_result(a=1, limit=1, level=0.5))
    reachable = np.abs(comparison.neural.states[:, 0, 0]) < 1
    assert 0 < reachable[~comparison.certified_starts].mean() < 1
    assert np.array_equal(comparison.lqr.settled, reachable)
    assert comparison.lqr.converged_in_ranges == reachable[~comparison.certified_starts].mean()
    assert np.nanmax(np.abs(comparison.lqr.inputs)) == 1


@pytest.mark.parametrize("delay", [0.0, 0.03, 0.1, 0.23])
def test_the_hold_and_the_delay_are_exact(scalar_result, delay):
    result = scalar_result(a=0, gain=2, tables={"deployment": {"period": 0.1, "delay": delay}})
    comparison = compare(result, starts=[[1.0]])
    # x' = u on a grid of 0.01 s, which every switch falls on.
    states, lag = [1.0], round(delay * 100)
    for k in range(200):
        states.append(states[-1] - (0.02 * states[(k - lag) // 10 * 10] if k >= lag else 0))
    early = comparison.time <= 2
    expected = np.array(states)[np.round(comparison.time[early] * 100).astype(int)]
    assert comparison.neural.states[0, early, 0] == pytest.approx(expected, abs=1e-5)


def test_a_slow_loop_is_seen_to_diverge(scalar_result):
    result = scalar_result(a=0, gain=25, tables={"deployment": {"period": 0.1}})
    comparison = compare(result)
    assert (comparison.neural.converged, comparison.neural.cost) == (0, None)


@pytest.mark.parametrize(("noise", "disturbance", "bound"), [(0.1, 0, 0.15), (0, 0.3, 0.15)])
def test_errors_keep_the_loop_moving_within_their_reach(scalar_result, noise, disturbance, bound):
    errors = Uncertainty((), np.array([disturbance]), np.array([noise]))
    comparison = compare(scalar_result(uncertainty=errors, inner_level=0.2**2))
    assert bound / 2 < np.abs(comparison.neural.states[:, -1]).max() < bound * 1.01
    assert comparison.neural.converged == 1


def test_a_candidate_without_a_proof_is_compared_and_called_so(scalar_result):
    result = replace(scalar_result(), certificate=Certificate("nominal", reason="out of time"))
    comparison = compare(result)
    assert comparison.neural.converged is None and comparison.neural.converged_in_ranges == 1
    assert "no proof" in str(comparison)
    with pytest.raises(InputError, match="out of time"):
        compare(replace(result, design=None))


@pytest.mark.parametrize("starts", [[[3.0]], [[0.1, 0.2]], [[np.nan]], "x", []])
def test_bad_starts_are_refused(scalar_result, starts):
    with pytest.raises(InputError, match="start"):
        compare(scalar_result(), starts=starts)


def test_the_open_loop_runs_until_it_leaves_the_ranges(scalar_result):
    time, states = open_loop(scalar_result(a=1), [[0.1], [1.0]], 2.0)
    assert states[0, :, 0] == pytest.approx(0.1 * np.exp(time), rel=1e-4)
    assert np.isnan(states[1, time > 0.71]).all()


def test_every_export_closes_the_same_loop(plant_result, tmp_path):
    plant = PLANTS["levitator"]
    result = plant_result(plant)
    save_result(result, tmp_path / "out")
    comparison = compare(result, tmp_path / "out", "levitator")
    time, exported = comparison.time, comparison.neural.states[0]
    expected = reference(plant, result.design.controller, exported[0], time)
    reach = np.abs(expected - result.model.state_equilibrium).max(axis=0)
    assert (np.abs(exported - expected) < 1e-2 * reach).all()
    assert (np.abs(casadi_response(tmp_path / "out", exported[0], time) - expected) < 1e-4 * reach).all()
    response = control_response(result, exported[0], time)
    assert (np.abs(response.outputs[:3].T - expected) < 1e-4 * reach).all()


def test_it_is_the_file_that_runs(scalar_result, tmp_path):
    save_result(scalar_result(gain=0.5), tmp_path / "weak")
    assert compare(scalar_result(gain=3), tmp_path / "weak").neural.converged == 0
    (tmp_path / "weak" / "controller.onnx").write_bytes(b"not a model")
    with pytest.raises(InputError, match="onnxruntime cannot run it"):
        compare(scalar_result(), tmp_path / "weak")
    with pytest.raises(InputError, match="is missing"):
        compare(scalar_result(), tmp_path)


def test_the_examples_in_the_manual_run(plant_result, tmp_path, monkeypatch):
    pytest.importorskip("gymnasium")
    page = (Path(__file__).parents[2] / "docs" / "simulation.md").read_text(encoding="utf-8")
    examples = re.findall(r"```python\n(.*?)```", page, flags=re.DOTALL)
    save_result(plant_result(PLANTS["pendulum"]), tmp_path / "result")
    monkeypatch.chdir(tmp_path)
    assert examples
    for example in examples:
        exec(example, {})
    assert all(f"`{name}`" in page for name in PLANTS)
