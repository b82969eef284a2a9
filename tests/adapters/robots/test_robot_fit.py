import numpy as np
import pytest
from robot_files import ACROBOT, converted, mujoco_rate, random_mjcf, rate_function, robot_tables, serial_urdf

import ddneural
from ddneural.runs import Run

JOINTS = ["shoulder", "elbow"]
# The true arm has a forearm of 0.8 kg where the file says 0.6255677, and damping in both joints.
TRUE = {
    "shoulder_moment_z": -0.2 * (0.5234602 + 0.8),
    "shoulder_inertia_yy": 0.0318872 + 0.8 * 0.2**2,
    "shoulder_damping": 0.1,
    "elbow_moment_z": -0.8 * 0.2556931,
    "elbow_inertia_yy": 0.05086985 + (0.8 - 0.6255677) * 0.2556931**2,
    "elbow_damping": 0.1,
}


def simulated(driven=(1, 1), noise=0.0, more=""):
    """Ten seconds at 100 Hz, from MuJoCo."""
    mujoco = pytest.importorskip("mujoco")
    text = ACROBOT.read_text().replace("0.6255677", "0.8")
    model = mujoco.MjModel.from_xml_string(text.replace("<axis", f'<dynamics damping="0.1" {more}/><axis'))
    model.opt.integrator, model.opt.timestep = mujoco.mjtIntegrator.mjINT_RK4, 0.002
    data, time, states = mujoco.MjData(model), np.arange(1000) * 0.01, []
    inputs = 0.25 * np.sin(time[:, None, None] * [[1.3, 4.1, 9.7], [2.2, 6.3, 13.1]]).sum(axis=2) * driven
    data.qpos = [0.5, 0]
    for control in inputs:
        states.append(np.r_[data.qpos, data.qvel])
        data.qfrc_applied = control
        mujoco.mj_step(model, data, 5)
    return Run(np.array(states) + np.random.default_rng(0).normal(0, noise, (1000, 4)), inputs, time)


@pytest.mark.parametrize("driven", [(1, 1), (0, 1)])
@pytest.mark.parametrize("speeds", [True, False])
@pytest.mark.parametrize("noise", [0, 1e-3])
def test_the_logs_choose_what_moves_the_arm(driven, speeds, noise):
    run = simulated(driven, noise)
    if not speeds:
        run.states[:, 2:] = np.nan
    problem, notes = converted(robot_tables(ACROBOT, JOINTS), [run])
    assert set(problem.parameters) == set(TRUE)
    assert problem.parameters["shoulder_inertia_yy"].guess == pytest.approx(0.0318872 + 0.6255677 * 0.2**2)
    assert "stands for shoulder_inertia_yy + 0.04 elbow_mass" in notes[1]
    assert "do not determine" in notes[-1] and "elbow_friction" in notes[-1]


def test_dry_friction_is_chosen_where_there_is_some():
    problem, _ = converted(robot_tables(ACROBOT, JOINTS), [simulated(more='friction="0.05"')])
    assert "elbow_friction*sign(v1)" in problem.model.equations[1]


def test_logs_that_determine_nothing_leave_the_files_values():
    tables, random = robot_tables(ACROBOT, JOINTS), np.random.default_rng(0)
    at_rest = Run(random.normal(0, 1e-3, (500, 4)), random.normal(0, 1e-3, (500, 2)), np.arange(500) / 100)
    short = Run(np.ones((5, 4)), np.ones((5, 2)), np.arange(5.0))
    for run in (simulated(driven=(0, 0)), short, at_rest):
        problem, (note,) = converted(tables, [run])
        assert problem == converted(tables)[0] and "determine no parameter" in note


@pytest.mark.parametrize("seed", range(4))
def test_the_guesses_give_the_files_robot_and_the_parameters_span_another(tmp_path, seed):
    pytest.importorskip("mujoco")
    random, text = np.random.default_rng(seed), random_mjcf(np.random.default_rng(seed), 2)
    (tmp_path / "file.xml").write_text(text)
    (tmp_path / "true.xml").write_text(text.replace('type="box"', 'type="box" density="900"'))
    tables, true_tables = (robot_tables(tmp_path / name, ["j0", "j1"]) for name in ("file.xml", "true.xml"))
    written, true = (rate_function(converted(given)[0]) for given in (tables, true_tables))
    states, inputs = random.uniform(-3, 3, (200, 4)), random.uniform(-5, 5, (200, 2))
    run = Run(states, inputs, derivatives=np.array(list(map(true, states, inputs))))
    problem, true_problem = converted(tables, [run])[0], converted(true_tables, [run])[0]
    values = {name: value.guess for name, value in true_problem.parameters.items()}
    guessed, fitted = rate_function(problem), rate_function(problem, **values)
    before, after = [], []
    for state, control in zip(states[:20], inputs, strict=False):
        np.testing.assert_allclose(guessed(state, control), written(state, control), rtol=0, atol=1e-8)
        before.append(guessed(state, control) - true(state, control))
        after.append(fitted(state, control) - true(state, control))
    assert np.linalg.norm(after) < 0.1 * np.linalg.norm(before)


def test_an_arm_that_is_written_as_a_recursion_is_fitted_too(tmp_path):
    mujoco, random = pytest.importorskip("mujoco"), np.random.default_rng(0)
    (path := tmp_path / "arm.urdf").write_text(serial_urdf(4))
    joints = ["j0", "j1", "j2", "j3"]
    tables = robot_tables(path, joints, limits=(-50, 50))
    written, true = (
        mujoco.MjModel.from_xml_string(serial_urdf(4).replace('damping="0.1"', f'damping="{damping}"'))
        for damping in (0.1, 0.4)
    )
    states, inputs = random.uniform(-3, 3, (300, 8)), random.uniform(-5, 5, (300, 4))
    rates = np.array([mujoco_rate(true, joints, x, forces=u) for x, u in zip(states, inputs, strict=True)])
    problem = converted(tables, [Run(states, inputs, derivatives=rates)])[0]
    assert problem.definitions and "j1_moment_z" in problem.parameters
    expected = mujoco_rate(written, joints, states[0], forces=inputs[0])
    np.testing.assert_allclose(rate_function(problem)(states[0], inputs[0]), expected, rtol=0, atol=1e-8)
    log = dict(zip([*tables["states"], *tables["inputs"]], np.c_[states, inputs].T, strict=True))
    for i in range(4):
        tables["states"][f"v{i}"]["derivative_column"], log[f"a{i}"] = f"a{i}", rates[:, 4 + i]
    np.testing.assert_allclose(ddneural.identify(tables, log).model(states, inputs), rates, atol=1e-5)


@pytest.mark.parametrize("speeds", [True, False])
def test_a_fit_from_logs_finds_the_true_arm(speeds):
    run, tables = simulated(noise=1e-3), robot_tables(ACROBOT, JOINTS)
    for name in ("v0", "v1"):
        tables["states"][name]["measured"] = speeds
    columns = zip([*tables["states"], *tables["inputs"]], np.c_[run.states, run.inputs].T, strict=True)
    found = ddneural.identify(tables, {"time": run.time, **dict(columns)})
    assert found.model.parameters == pytest.approx(TRUE, rel=0.02)
