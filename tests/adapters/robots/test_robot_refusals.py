import re
import sys

import numpy as np
import pytest
from robot_files import ACROBOT, converted, mujoco_rate, rate_function, robot_tables, serial_urdf

import ddneural
from ddneural.errors import InputError

JOINTS = ["shoulder", "elbow"]
ARM = """<mujoco>
<option/>
<worldbody><body name="upper">
<joint name="shoulder" axis="0 1 0"/><geom size="0.05" pos="0 0 -0.3"/>
<body name="lower" pos="0 0 -0.3">
<joint name="elbow" axis="0 1 0"/><geom size="0.05" pos="0 0 -0.3"/>
</body></body></worldbody>
<actuator><motor name="drive" joint="elbow" gear="2"/></actuator>
</mujoco>"""
LOOP = '<joint name="rod" type="fixed"><parent link="base"/><child link="forearm"/></joint>'


def edited(tmp_path, old, new, text=None):
    name, text = ("arm.xml", text) if text else ("arm.urdf", ACROBOT.read_text())
    assert old in text
    (path := tmp_path / name).write_text(text.replace(old, new, 1))
    return robot_tables(path, JOINTS, ["elbow"])


@pytest.mark.parametrize(
    ("old", "new", "line", "cause"),
    [
        ('"continuous"', '"floating"', 7, "'shoulder' is of type 'floating'"),
        ('"continuous"', '"planar"', 7, "'shoulder' is of type 'planar'"),
        ('"continuous"', '"ball"', 7, "'shoulder' is of type 'ball'"),
        ("<axis", '<mimic joint="elbow"/><axis', 10, "mimics"),
        ("</robot>", LOOP + "</robot>", 32, "'rod' makes a closed chain"),
        ('<parent link="base"', '<parent link="forearm"', 7, "closed chain"),
        ("</robot>", "<loop_joint/></robot>", 32, "closed chain"),
        ("</robot>", "<gazebo><joint/></gazebo></robot>", 32, "closed chain"),
        ("</robot>", '<link name="loose"/></robot>', 32, "one root"),
        ("</robot>", '<link name="base"/></robot>', 32, "already a link"),
        ("</robot>", '<xacro:include filename="a"/></robot>', 32, "run xacro"),
        ("</robot>", '<mujoco><option viscosity="1"/></mujoco></robot>', 32, "'viscosity'"),
        ("</robot>", "<mujoco><equality/></mujoco></robot>", 32, "<equality>"),
        ('<child link="forearm"', '<child link="forarm"', 19, "did you mean 'forearm'"),
        ('"0.5234602"', '"${mass}"', 15, "run xacro"),
        ('"0.5234602"', '"nan"', 15, "finite number"),
        ('"0.5234602"', '"-1"', 15, "negative"),
        ('ixy="0"', 'ixy="5"', 16, "negative about some axis"),
        ('"0 1 0"', '"0 0 0"', 10, "no length"),
        ('"0 1 0"', '"0, 1, 0"', 10, "3 finite numbers"),
        ('"0 0 -0.2"', '"0 0 -0.2" quat="1 0 0 0"', 14, "not 'quat'"),
        ("<mass", "<origin/><mass", 15, "a second <origin>"),
        ("</link>", "</lnk>", 18, "not well-formed"),
        ("<robot ", '<!DOCTYPE r [<!ENTITY a "aa"><!ENTITY b "&a;&a;">]><robot ', 5, "entities"),
        ("<robot ", '<!DOCTYPE r SYSTEM "local.dtd"><robot ', 5, "entities"),
    ],
)
def test_a_bad_urdf_names_its_line_and_cause(tmp_path, old, new, line, cause):
    with pytest.raises(InputError, match=rf"arm\.urdf, line {line}: .*{re.escape(cause)}"):
        converted(edited(tmp_path, old, new))


@pytest.mark.parametrize(
    ("old", "new", "line", "cause"),
    [
        ('name="elbow"', 'name="elbow" type="ball"', 6, "'elbow' is a ball joint"),
        ('<joint name="shoulder" axis="0 1 0"/>', "<freejoint/>", 4, "is a free joint"),
        (
            "</mujoco>",
            '<equality><joint joint1="elbow" joint2="shoulder"/></equality></mujoco>',
            9,
            "equality",
        ),
        (
            "</mujoco>",
            '<tendon><fixed stiffness="1"><joint joint="elbow" coef="1"/></fixed></tendon></mujoco>',
            9,
            "tendon",
        ),
        ("<option/>", '<option viscosity="0.1"/>', 2, "fluid"),
        ("<option/>", '<option><flag actuation="disable"/></option>', 2, "switched off"),
        ('name="lower"', 'name="lower" gravcomp="1"', 5, "gravity compensation"),
        ("<motor", '<general dyntype="filter" dynprm="0.1"', 8, "'drive' has a state of its own"),
        ("<motor", '<general gaintype="affine"', 8, "'drive' is no motor"),
        ("<option/>", '<extension><plugin plugin="mujoco.pid"/></extension>', 2, "<plugin>"),
        ("<option/>", '<include file="arm.xml"/>', 2, "includes itself"),
        ("<option/>", '<include file="absent.xml"/>', 2, "no file 'absent.xml'"),
        ("<worldbody>", '<worldbody><replicate count="999"><replicate count="999"/></replicate>', 3, "grow"),
    ],
)
def test_a_bad_mjcf_names_its_line_and_cause(tmp_path, old, new, line, cause):
    pytest.importorskip("mujoco")
    with pytest.raises(InputError, match=rf"arm\.xml, line {line}: .*{re.escape(cause)}"):
        converted(edited(tmp_path, old, new, ARM))


@pytest.mark.parametrize(
    ("part", "cause"),
    [
        ('<mujoco><include file="mock://parts/a.xml"/></mujoco>', "no local path"),
        ('<mujoco><asset><mesh file="mock:a.stl"/></asset></mujoco>', "no local path"),
        ('<mujoco><asset><texture fileup="mock://a.png"/></asset></mujoco>', "no local path"),
        ('<mujoco><compiler meshdir="//mock/share"/></mujoco>', "no local path"),
        ('<!DOCTYPE mujoco [<!ENTITY a "aa">]><mujoco/>', "entities"),
    ],
)
@pytest.mark.parametrize("way", ['<include file="part.xml"/>', '<asset><model file="part.xml"/></asset>'])
def test_what_a_file_pulls_in_is_checked_before_mujoco_sees_it(tmp_path, monkeypatch, way, part, cause):
    monkeypatch.setitem(sys.modules, "mujoco", None)
    (tmp_path / "part.xml").write_text(part)
    with pytest.raises(InputError, match=rf"part\.xml, line 1: .*{cause}"):
        converted(edited(tmp_path, "<option/>", way, ARM))


def test_includes_defaults_and_flags_count_as_in_mujoco(tmp_path):
    mujoco = pytest.importorskip("mujoco")
    (tmp_path / "part.xml").write_text(
        '<mujoco><default><joint damping="0.3" armature="0.1"/></default>'
        '<option><flag gravity="disable"/></option></mujoco>'
    )
    tables, state = edited(tmp_path, "<option/>", '<include file="part.xml"/>', ARM), np.arange(1.0, 5)
    expected = mujoco_rate(mujoco.MjModel.from_xml_path(tables["model"]["robot"]), JOINTS, state, [1])
    problem, notes = converted(tables)
    np.testing.assert_allclose(rate_function(problem)(state, [1]), expected, rtol=0, atol=1e-8)
    assert notes == ("arm.xml has shapes that can collide; they are assumed not to touch",)


def test_a_force_that_we_do_not_know_is_found_by_comparing_with_mujoco(tmp_path, monkeypatch):
    pytest.importorskip("mujoco")
    monkeypatch.setattr("ddneural.adapters.robots.mjcf._NOT_MODELLED", ())
    with pytest.raises(InputError, match="line 4: MuJoCo puts a force on joint 'shoulder'"):
        converted(edited(tmp_path, 'name="lower"', 'name="lower" gravcomp="0.01"', ARM))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("gear=", 'ctrlrange="-1 1" gear='),
        ("gear=", 'forcerange="-1 1" gear='),
        ('name="elbow"', 'name="elbow" actuatorfrcrange="-2 2"'),
    ],
)
def test_an_input_must_keep_within_the_files_saturation(tmp_path, old, new):
    pytest.importorskip("mujoco")
    tables = edited(tmp_path, old, new, ARM)
    for limits in ([-1, 1.01], None):
        tables["inputs"]["u0"]["limits"] = limits
        with pytest.raises(InputError, match=r"inputs\.u0\.limits: .*line 6.*saturates"):
            converted(tables)
    tables["inputs"]["u0"]["limits"] = [-1, 1]
    assert converted(tables)[0].model.equations[1].endswith("= 2*u0")


@pytest.mark.parametrize(
    ("table", "name", "keys", "cause"),
    [
        ("states", "q1", {"joint": "elbw"}, "states.q1.joint: .*did you mean 'elbow'"),
        ("inputs", "u0", {"joint": "base"}, "inputs.u0.joint: acrobot.urdf has no hinge or slide"),
        ("inputs", "u0", {"joint": None}, "inputs.u0: needs the 'joint'"),
        ("states", "q1", {"joint": "shoulder"}, "states.q1.joint: 'q0' is already the position"),
        ("states", "q1", {"rate": None}, "states.q1.joint: .*needs a 'rate'"),
        ("states", "v1", {"joint": "shoulder"}, "states.v1.joint: .*speed of joint 'elbow'"),
        ("states", "heat", {"range": [-1, 1]}, "states.heat: is neither a joint's position nor its speed"),
    ],
)
def test_each_signal_belongs_to_one_joint(table, name, keys, cause):
    tables = robot_tables(ACROBOT, JOINTS)
    tables[table][name] = tables[table].get(name, {}) | keys
    with pytest.raises(InputError, match=cause):
        converted(tables)


def test_the_path_counts_from_the_problem_file_and_a_joint_needs_a_state(tmp_path):
    (tmp_path / "arm.urdf").write_text(ACROBOT.read_text())
    (tmp_path / "problem.toml").write_text(
        '[model]\nrobot = "arm.urdf"\n[states.q]\nrange = [-1, 1]\nrate = "v"\njoint = "shoulder"\n'
        '[states.v]\nrange = [-1, 1]\n[inputs.u]\njoint = "shoulder"'
    )
    with pytest.raises(InputError, match=r"problem.toml, line 2: .*joint 'elbow' \(arm.urdf, line 19\)"):
        ddneural.identify(tmp_path / "problem.toml")


def test_what_is_no_robot_file_is_refused(tmp_path):
    (tmp_path / "world.sdf").write_text("<sdf/>")
    (tmp_path / "empty.urdf").write_text("<robot/>")
    (tmp_path / "blank.urdf").write_text("\n")
    for path, cause in [
        (tmp_path / "blank.urdf", "is empty"),
        (tmp_path / "world.sdf", "starts with <sdf>"),
        (tmp_path / "empty.urdf", "no joint that moves"),
        (tmp_path / "absent.urdf", "cannot read the robot file"),
        (tmp_path, "not a regular file"),
        ("mock://arm.urdf", "no local path"),
    ]:
        with pytest.raises(InputError, match=cause):
            converted(robot_tables(path, JOINTS))


def test_a_link_without_mass_is_named(tmp_path):
    inertial = re.findall(r"<inertial>.*?</inertial>", ACROBOT.read_text(), flags=re.DOTALL)[1]
    with pytest.raises(InputError, match="line 19: joint 'elbow' moves no mass"):
        converted(edited(tmp_path, inertial, ""))


@pytest.mark.parametrize("size", [17, 2000])
@pytest.mark.parametrize("suffix", ["urdf", "xml"])
def test_too_many_joints_are_refused_before_any_is_missed_among_the_states(tmp_path, suffix, size):
    bodies = '<body><joint/><geom size="1"/></body>' * size
    text = serial_urdf(size) if suffix == "urdf" else f"<mujoco><worldbody>{bodies}</worldbody></mujoco>"
    (path := tmp_path / f"long.{suffix}").write_text(text)
    with pytest.raises(InputError, match=f"too large: {size:,} joints that move, where the limit is 16"):
        converted(robot_tables(path, ["j0"]))


def test_what_mujoco_reads_past_in_an_mjcf_file_is_said(tmp_path):
    pytest.importorskip("mujoco")
    text = ARM.replace("<option/>", "<!-- a -- b --><option>0 0 -1.6</option>")
    sensor = '<sensor><jointpos joint="elbow" noise="0.01"/></sensor></mujoco>'
    notes = converted(edited(tmp_path, "</mujoco>", sensor, text))[1]
    assert "line 2: the equations leave out the text '0 0 -1.6' in <option>" in notes[1]
    assert "line 9: the noise of <jointpos> is left out" in notes[2]


@pytest.mark.parametrize(
    ("addition", "note"),
    [
        ('<limit lower="-2" upper="2"/>', "assumed to exert no force within the range of 'q1'"),
        ('<limit lower="-0.5" upper="2"/>', "the range of 'q1' goes beyond the limits [-0.5, 2]"),
        ('<limit effort="4"/>', "the limits of 'u0' allow more than the effort of 4"),
        ('<limit velocity="4"/>', "the range of 'v1' goes beyond the 4"),
        ('<dynamics K="7000"/>', "line 19: the equations leave out K of <dynamics>"),
        ("<spring/>", "line 19: the equations leave out what <spring> says"),
    ],
)
def test_what_is_left_out_is_said(tmp_path, addition, note):
    tables = edited(tmp_path, '"elbow" type="continuous">', f'"elbow" type="revolute">{addition}')
    (found,) = converted(tables)[1]
    assert note in found
