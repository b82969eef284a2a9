import numpy as np
import pytest
from pendulum_logs import pendulum, values
from rig_problems import double_pendulum
from scipy.io import loadmat

import ddneural
from ddneural.identification import identify_runs
from ddneural.problem import parse_problem
from ddneural.runs import Run
from ddneural.synthesis.stabilisability import obstacle


def dfki(shared, *names, **settings):
    runs = []
    for name in names:
        table = np.loadtxt(shared / f"logs/hardware/dfki_pendulum/{name}.csv", delimiter=",", skiprows=1)
        runs.append(Run(table[:, 1:3], table[:, 3:], table[:, 0], name=name))
    upright = {"equilibrium": np.pi, "range": (0.1416, 6.1416)}
    return identify_runs(pendulum(upright, {"range": (-9, 9)}, {"limits": (-2, 2)}, **settings), runs)


def test_dfki_pendulum(shared):
    result = dfki(shared, "ddp", "dircol")
    _, gravity, gain = values(result)
    assert (gravity, gain) == (pytest.approx(-19.6, abs=0.3), pytest.approx(5.3, abs=0.2))
    limits, coverage = result.warnings
    assert "beyond its limits" in limits and "range of theta lies outside the data" in coverage


def test_dfki_logs_with_pushes(shared):
    result = dfki(shared, "ddp", "dircol", "ilqr", "energy_shaping")
    assert values(result)[1:] == pytest.approx(values(dfki(shared, "ddp", "dircol"))[1:], rel=0.1)
    spikes = result.to_json()["glitches"]
    for run, time in (("ilqr", 3.0), ("energy_shaping", 16.0)):
        assert any(
            spike["run"] == run and time - 1 < spike["start"] < time < spike["end"] for spike in spikes
        )


def test_dfki_feedback_on_a_filtered_speed_does_not_mislead(shared):
    """Coefficients of −244 for the input would predict each next sample of this log best."""
    assert values(dfki(shared, "energy_shaping"))[1:] == pytest.approx([-19.6, 5.0], rel=0.2)


def test_dfki_constant_torque_is_named(shared):
    assert any("u is nearly constant" in warning for warning in dfki(shared, "pd_failed_swingup").warnings)


def test_dfki_estimates_leave_most_of_the_motor(shared):
    result = dfki(shared, "ddp", "dircol", uncertainty="estimate", deployment={"period": 0.005})
    uncertainty = result.model.uncertainty
    # The library lacks a dry friction of 1.04. At rest no term imitates that, so it counts in full, on top of
    # what it leaves unexplained in motion. That takes the force above 2.
    assert 1.04 < uncertainty.disturbance[1] < 2.3
    assert values(result, key="low")[1] < -19.62 < values(result, key="high")[1]
    # Beside its three standard errors, the gain's interval holds the bias that the lacking friction gave it.
    assert values(result, key="low")[2] > 4.5
    assert 0.0029 / 2 < uncertainty.noise[0] < 0.004 and 0.3 < uncertainty.noise[1] < 0.6


def test_emps_from_position_alone(shared):
    log = loadmat(shared / "logs/hardware/emps/DATA_EMPS.mat")
    position = log["qm"].ravel()
    states = {
        "q": {"range": (0, 0.25), "equilibrium": 0.1, "rate": "v"},
        "v": {"range": (-0.12, 0.12), "measured": False, "library": ["vir", "v", "sign(v)", "1"]},
    }
    problem = parse_problem({"states": states, "inputs": {"vir": {"limits": (-10, 10)}}})
    run = Run(np.column_stack([position, position * np.nan]), log["vir"].reshape(-1, 1), log["t"].ravel())
    gain, *others = values(identify_runs(problem, [run]), "v")
    mass = 35.15 / gain
    assert [mass, *(-mass * np.array(others))] == pytest.approx([95.11, 203.5, 20.39, -3.16], rel=0.03)


def test_a_rough_library_of_a_driven_double_pendulum_is_not_called_unstabilisable(shared, monkeypatch):
    # The fit by prediction takes ten times as long, and least squares shows the danger as well.
    monkeypatch.setattr("ddneural.identification.parameters.linear.LinearFitter.may_gain", lambda _: False)
    tables = double_pendulum(shared) | {"parameters": {}}
    tables["model"] = {"library": ["sin(q1)", "sin(q1 + q2)", "w1", "w2", "u1", "u2"]}
    problem = parse_problem(tables)
    assert obstacle(problem, ddneural.identify(problem).model) is None
