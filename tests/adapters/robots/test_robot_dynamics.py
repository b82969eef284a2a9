import re
import subprocess
import sys

import numpy as np
import pytest
from robot_files import (
    ACROBOT,
    converted,
    mujoco_rate,
    random_mjcf,
    random_urdf,
    rate_function,
    robot_tables,
    serial_urdf,
)

import ddneural


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("suffix", ["urdf", "xml"])
def test_a_random_tree_moves_as_in_mujoco(tmp_path, suffix, seed):
    mujoco, random, size = pytest.importorskip("mujoco"), np.random.default_rng(seed), seed % 4 + 1
    path = tmp_path / f"tree.{suffix}"
    path.write_text(random_urdf(random, size) if suffix == "urdf" else random_mjcf(random, size))
    driven = [f"j{i}" for i in range(size)]
    order = random.permutation(size)
    joints = [driven[i] for i in order]
    rate = rate_function(converted(robot_tables(path, joints, driven))[0])
    model = mujoco.MjModel.from_xml_path(str(path))
    for _ in range(5):
        state, control = random.uniform(-3, 3, 2 * size), random.uniform(-5, 5, size)
        drive = {"forces": control[order]} if suffix == "urdf" else {"control": control}
        expected = mujoco_rate(model, joints, state, **drive)
        np.testing.assert_allclose(rate(state, control), expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    ("kind", "size"), [("zyx", 7), ("tilted", 7), ("tree", 9), ("mjcf", 12), ("zyx", 16)]
)
def test_a_large_robot_moves_as_in_mujoco_and_its_equations_stay_small(tmp_path, kind, size):
    mujoco, random = pytest.importorskip("mujoco"), np.random.default_rng(size)
    path, joints = tmp_path / "arm.xml", [f"j{i}" for i in range(size)]
    if kind == "mjcf":
        path.write_text(random_mjcf(random, size))
    else:
        path.write_text(serial_urdf(size) if kind == "zyx" else random_urdf(random, size, kind == "tilted"))
    problem = converted(robot_tables(path, joints))[0]
    assert 0 < "".join(problem.definitions.values()).count("*") < 100 * size**2
    rate, model = rate_function(problem), mujoco.MjModel.from_xml_path(str(path))
    for _ in range(5):
        state, control = random.uniform(-3, 3, 2 * size), random.uniform(-5, 5, size)
        expected = mujoco_rate(model, joints, state, **{"control" if kind == "mjcf" else "forces": control})
        np.testing.assert_allclose(rate(state, control), expected, rtol=0, atol=1e-8)


def test_identify_holds_a_seven_joint_arm_with_the_torques_of_mujoco(tmp_path):
    mujoco, joints = pytest.importorskip("mujoco"), [f"j{i}" for i in range(7)]
    (path := tmp_path / "arm.urdf").write_text(serial_urdf(7))
    tables, pose = robot_tables(path, joints, limits=(-90, 90)), np.linspace(-0.6, 0.7, 7)
    for i, angle in enumerate(pose):
        tables["states"][f"q{i}"]["equilibrium"] = angle
    found, model = ddneural.identify(tables).model, mujoco.MjModel.from_xml_path(str(path))
    at_rest = mujoco_rate(model, joints, np.r_[pose, 0 * pose], forces=found.input_equilibrium)
    np.testing.assert_allclose(at_rest, 0, atol=1e-8)
    state, torques = np.linspace(-2, 3, 14), np.arange(7.0)
    expected = mujoco_rate(model, joints, state, forces=torques)
    np.testing.assert_allclose(found(state, torques), expected, rtol=0, atol=1e-8)


def test_the_recursion_leaves_the_users_names_alone(tmp_path):
    (path := tmp_path / "arm.urdf").write_text(serial_urdf(5))
    tables = robot_tables(path, [f"j{i}" for i in range(5)])
    plain = converted(tables)[0]
    tables["inputs"]["bias2"] = tables["inputs"].pop("u4")
    problem = converted(tables | {"definitions": {"M1_1": "3*q0"}})[0]
    assert {"bias2", "M1_1"} <= set(plain.definitions) and problem.definitions["M1_1"] == "3*q0"
    point = np.linspace(-1, 1, 10), np.arange(5.0)
    np.testing.assert_allclose(rate_function(problem)(*point), rate_function(plain)(*point), rtol=1e-12)


@pytest.mark.parametrize("driven", ["elbow", "shoulder"])
def test_the_acrobot_file_gives_its_two_equations(driven):
    problem, notes = converted(robot_tables(ACROBOT, ["shoulder", "elbow"], [driven]))
    m1, m2, l1, r2, i1, i2, g = 0.5234602, 0.6255677, 0.2, 0.2556931, 0.0318872, 0.05086985, 9.81
    k, rate = m2 * l1 * r2, rate_function(problem)
    for q1, q2, w1, w2, u in np.random.default_rng(0).uniform(-4, 4, (10, 5)):
        coupling, tip = i2 + k * np.cos(q2), g * m2 * r2 * np.sin(q1 + q2)
        mass = [[i1 + i2 + m2 * l1**2 + 2 * k * np.cos(q2), coupling], [coupling, i2]]
        first = k * np.sin(q2) * (2 * w1 * w2 + w2**2) - g * (m1 + m2) * l1 * np.sin(q1) - tip
        forces = np.array([first, -k * np.sin(q2) * w1**2 - tip]) + u * np.eye(2)[int(driven == "elbow")]
        np.testing.assert_allclose(rate([q1, q2, w1, w2], [u])[2:], np.linalg.solve(mass, forces), atol=1e-8)
    assert [re.sub(r"\d+\.\d+", "c", text).split(" = ")[0] for text in problem.model.equations] == [
        "(c + c*cos(q1))*der(v0) + (c + c*cos(q1))*der(v1) - c*sin(q1)*(2*v0*v1 + v1**2)"
        " + c*sin(q0) + c*sin(q0 + q1)",
        "(c + c*cos(q1))*der(v0) + c*der(v1) + c*sin(q1)*v0**2 + c*sin(q0 + q1)",
    ]
    assert notes == ()


def test_the_result_is_an_ordinary_problem_in_the_order_of_its_states():
    tables = robot_tables(ACROBOT, ["elbow", "shoulder"], ["elbow"])
    tables["states"]["q0"]["rate"] = "elbow speed"
    tables["states"]["elbow speed"] = tables["states"].pop("v0")
    tables["inputs"]["τ (N m)"] = tables["inputs"].pop("u0")
    problem, _ = converted(tables)
    assert [text.split(" = ")[1] for text in problem.model.equations] == ["`τ (N m)`", "0"]
    assert rate_function(problem)([0, 0, 0, 0], [1])[3] > 0
    assert converted(problem.model_dump(exclude_defaults=True)) == (problem, ())


def test_dfkis_file_loads_as_it_is_and_keeps_its_rounded_half_turn(shared, tmp_path):
    mujoco = pytest.importorskip("mujoco")
    path, joints = shared / "rigs/dfki_double_pendulum/designC0_acrobot.urdf", ["Joint1", "Joint2"]
    problem, notes = converted(robot_tables(path, joints, ["Joint2"]))
    assert "designC0_acrobot.urdf, line 68: the angle -3.1416 is taken as written" in notes[0]
    assert max(map(len, problem.model.equations)) < 300
    text = re.sub(r"<visual>.*?</visual>", "", path.read_text(), flags=re.DOTALL)
    (mended := tmp_path / "mended.urdf").write_text(text.replace("<joint", '<link name="world"/><joint', 1))
    state = np.array([2.0, -1.0, 3.0, 0.5])
    expected = mujoco_rate(mujoco.MjModel.from_xml_path(str(mended)), joints, state, forces=np.array([0, 2]))
    np.testing.assert_allclose(rate_function(problem)(state, [2]), expected, rtol=0, atol=1e-8)


def test_the_angle_that_the_note_offers_shortens_the_equations(tmp_path):
    def tilted(angle):
        text = ACROBOT.read_text().replace('"0 0 -0.2"/>\n    <axis', f'"0 0 -0.2" rpy="{angle} 0 0"/><axis')
        (path := tmp_path / "tilted.urdf").write_text(text)
        return converted(robot_tables(path, ["shoulder", "elbow"]))

    rounded, (note,) = tilted(1.5708)
    exact, notes = tilted(re.search(r"meant, (\S+)", note)[1])
    assert not notes and str(exact.model.equations).count("*") < str(rounded.model.equations).count("*")


def test_a_rotor_in_a_urdf_adds_to_its_own_joint(tmp_path):
    drake = (
        '<transmission><joint name="elbow"/><actuator><drake:gear_ratio value="10"/>'
        '<drake:rotor_inertia value="0.002"/></actuator></transmission></robot>'
    )
    text = ACROBOT.read_text().replace("</robot>", drake).replace("<axis", '<dynamics armature="1"/><axis', 1)
    (path := tmp_path / "rotors.urdf").write_text(text)
    first, second = converted(robot_tables(path, ["shoulder", "elbow"]))[0].model.equations
    assert first.startswith("(1.107779758 + ") and " + 0.25086985*der(v1)" in second


def test_urdf_needs_no_mujoco_and_mjcf_says_how_to_get_it(tmp_path):
    (path := tmp_path / "robot.xml").write_text("<mujoco/>")
    problems = [robot_tables(file, ["shoulder", "elbow"]) for file in (ACROBOT, path)]
    script = (
        "import sys; sys.modules['mujoco'] = None\n"
        "from ddneural.adapters.robots import with_robot_equations\n"
        "from ddneural.problem import parse_problem\n"
        f"for tables in {problems!r}:\n"
        "    print(with_robot_equations(parse_problem(tables), [])[0].model.equations)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "sin(q0 + q1)" in done.stdout and 'pip install ".[mujoco]"' in done.stderr
