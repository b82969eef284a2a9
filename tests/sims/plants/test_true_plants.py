import math
import sys
from pathlib import Path

import control
import numpy as np
import pytest

from ddneural.errors import InputError
from ddneural.problem import parse_problem
from ddneural.sims import PLANTS, collect, compare, gymnasium_simulator, mujoco_simulator
from ddneural.sims.plants.true_plant import true_plant

MODEL = Path(__file__).parents[3] / "benchmarks" / "pendulum.xml"
PENDULUM = parse_problem(
    {
        "states": {"theta": {"range": [-1.5, 1.5]}, "omega": {"range": [-6, 6]}},
        "inputs": {"torque": {"limits": [-2, 2]}},
    }
)
# Each is x' = 2x + u, where the model says x' = x + u.
FASTER = {
    "function": lambda x, u: 2 * x + u,
    "function of one point": lambda x, u: [math.fsum([2 * x[0], u[0]])],
    "function that mixes rows": lambda x, u: 2 * x + u[0],
    "state space": control.ss(2, 1, 1, 0),
    "nonlinear system": control.nlsys(lambda t, x, u, _: 2 * x + u, states=1, inputs=1),
    "discrete system": control.ss(2, 1, 1, 0).sample(0.005),
}


@pytest.mark.parametrize("plant", FASTER.values(), ids=FASTER)
def test_the_users_plant_replaces_the_model(scalar_result, plant):
    comparison = compare(scalar_result(a=1, gain=4), plant=plant, starts=[[1.0], [-0.5]])
    expected = np.outer([1, -0.5], np.exp(-2 * comparison.time))
    assert comparison.neural.states[:, :, 0] == pytest.approx(expected, abs=0.005)


def test_a_plant_comes_from_a_python_file(tmp_path):
    (tmp_path / "mine.py").write_text("def rig(x, u):\n    return [x[1], u[0] - x[0]]\n")
    plant = true_plant(f"{tmp_path / 'mine.py'}:rig", PENDULUM)
    assert plant.derivative(np.array([[1.0, 2.0]]), np.array([[5.0]])).tolist() == [[2, 4]]
    with pytest.raises(InputError, match="did you mean 'rig'"):
        true_plant(f"{tmp_path / 'mine.py'}:rigg", PENDULUM)


def test_signals_are_matched_by_name():
    system = control.ss(np.diag([1, 2, 3]), [[10], [20], [30]], np.eye(3), 0, states=["x2", "x3", "x1"])
    plant = true_plant(system, PLANTS["lorenz"].problem())
    assert plant.derivative(np.array([[1.0, 2.0, 3.0]]), np.ones((1, 1))).tolist() == [[33, 12, 26]]


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        ("pendulun", "did you mean 'pendulum'"),
        ("lorenz", "has 3 states"),
        ("absent.py:rig", "running it failed"),
        (3, "is no plant"),
        (lambda x: x, "TypeError"),
        (lambda x, u: [0.0], "2 finite numbers"),
        (control.tf(1, [1, 0, 0]), "no states"),
        (control.ss(np.eye(2), [[0], [1]], np.eye(2), 0, dt=True), "no period"),
    ],
)
def test_a_wrong_plant_is_explained(plant, message):
    with pytest.raises(InputError, match=message):
        true_plant(plant, PENDULUM)


def test_a_period_that_the_simulator_cannot_keep_is_refused(scalar_result):
    with pytest.raises(InputError, match=r"deployment\.period is 0\.012 s"):
        compare(scalar_result(tables={"deployment": {"period": 0.012}}), plant=FASTER["discrete system"])


@pytest.mark.parametrize(("extra", "plant"), [("mujoco", "robot.xml"), ("gymnasium", "gym:Pendulum-v1")])
def test_a_missing_extra_names_its_install_command(monkeypatch, extra, plant):
    monkeypatch.setitem(sys.modules, extra, None)
    with pytest.raises(InputError, match=rf"pip install '\.\[{extra}\]' in ddneural's folder"):
        true_plant(plant, PENDULUM)


@pytest.mark.parametrize("name", ["cart-pole", "levitator", "reactor"])
def test_collecting_keeps_an_unstable_plant_in_range_and_excited(name):
    plant, problem = PLANTS[name], PLANTS[name].problem()
    runs = collect(plant, problem, samples=1500)
    states, inputs = np.vstack([run.states for run in runs]), np.vstack([run.inputs for run in runs])
    for values, (low, high) in ((states, problem.ranges.T), (inputs, problem.limits.T)):
        assert ((low <= values) & (values <= high)).all()
    held = max(runs, key=lambda run: len(run.states))
    assert len(held.states) == 400
    # The input must not be a function of the state, or its gain could not be identified.
    regressors = np.column_stack([held.states, np.ones(400)])
    free = held.inputs - regressors @ np.linalg.lstsq(regressors, held.inputs)[0]
    assert free.std() > 0.02 * np.ptp(problem.limits)
    slopes = plant.derivative((held.states[1:] + held.states[:-1]) / 2, held.inputs[:-1])
    errors = np.diff(held.states, axis=0) / held.time[1] - slopes
    assert (np.abs(errors).max(axis=0) < 0.02 * np.abs(slopes).max(axis=0)).all()


def test_collecting_says_what_it_lacks():
    unbounded = parse_problem({"states": {"x": {"range": [-1, 1]}}, "inputs": {"u": {}}})
    with pytest.raises(InputError, match=r"inputs\.u\.limits"):
        collect(FASTER["function"], unbounded)
    with pytest.raises(InputError, match="shorten the period"):
        collect(lambda x, u: np.full(2, 100.0), PENDULUM, period=1.0)


def test_mujoco_logs_are_what_mujoco_itself_rolls_out():
    mujoco = pytest.importorskip("mujoco")
    model = mujoco.MjModel.from_xml_path(str(MODEL))
    run = max(collect(model, PENDULUM, samples=500, period=0.01), key=lambda run: len(run.states))
    data = mujoco.MjData(model)
    data.qpos, data.qvel = run.states[0]
    for torque in run.inputs[:50]:
        data.ctrl = torque
        mujoco.mj_step(model, data, nstep=2)
    assert [*data.qpos, *data.qvel, data.time] == pytest.approx([*run.states[50], run.time[50]])


def test_a_mujoco_blow_up_is_not_taken_for_rest(tmp_path, monkeypatch):
    pytest.importorskip("mujoco")
    monkeypatch.chdir(tmp_path)  # MuJoCo logs its warnings in the working directory
    simulator = mujoco_simulator(MODEL)
    assert np.isnan(simulator.step(np.array([0.0, 1e300]), np.zeros(1))).all()
    assert simulator.step(np.array([0.1, 0.0]), np.zeros(1))[1] > 0
    with pytest.raises(InputError, match="MuJoCo cannot load it"):
        mujoco_simulator(tmp_path / "absent.xml")


def test_gymnasium_logs_follow_its_documented_update():
    gymnasium = pytest.importorskip("gymnasium")
    for run in collect(gymnasium.make("Pendulum-v1"), PENDULUM, samples=500):
        (theta, omega), torque = run.states.T, run.inputs[:, 0]
        assert np.diff(omega) == pytest.approx(0.05 * (15 * np.sin(theta) + 3 * torque)[:-1], abs=1e-6)
    for name, message in [
        ("CartPole-v1", "continuous Box"),
        ("MountainCarContinuous-v0", "give .* a period"),
    ]:
        with pytest.raises(InputError, match=message):
            gymnasium_simulator(name)
