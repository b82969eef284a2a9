"""Nothing that a URDF says about the dynamics vanishes without a word, and ordinary files are read."""

import math
import re

import pytest
from robot_files import converted, rate_function, robot_tables

from ddneural.errors import InputError

PENDULUM = """<?xml version="1.0"?>
<robot name="pendulum">
<link name="base"/>
<link name="bob">
<inertial>
<origin xyz="0 0 -0.5"/>
<mass value="1"/>
<inertia ixx="0.01" iyy="0.01" izz="0.01" ixy="0" ixz="0" iyz="0"/>
</inertial>
</link>
<joint name="pivot" type="revolute">
<parent link="base"/><child link="bob"/>
<axis xyz="0 1 0"/>
</joint>
</robot>
"""
ACCELERATION = (0.5 - 9.81 * 0.5 * math.sin(0.3)) / 0.26
AXIS, END = '<axis xyz="0 1 0"/>', "</robot>"
EFFORT = (
    '<command_interface name="effort"><param name="min">-2</param><param name="max">3</param>'
    "</command_interface>"
)


def read(tmp_path, text, joint="pivot"):
    """The notes, once the motion has been found right."""
    (path := tmp_path / "p.urdf").write_bytes(text if isinstance(text, bytes) else text.encode())
    problem, notes = converted(robot_tables(path, [joint]))
    assert rate_function(problem)([0.3, 1], [0.5])[1] == pytest.approx(ACCELERATION, rel=1e-12)
    return "\n".join(notes)


def changed(old, new):
    """A @ in `new` stands for what was there."""
    assert old in PENDULUM
    return PENDULUM.replace(old, new.replace("@", old), 1)


@pytest.mark.parametrize(
    ("old", "new", "line", "named"),
    [
        ("<origin", "<orgin", 6, "not <orgin>; did you mean 'origin'?"),
        ("<origin", "<Origin", 6, "not <Origin>"),
        ("<origin", "<pose", 6, "not <pose>"),
        ('<origin xyz="0 0 -0.5"/>', "<origin>0 0 -0.5</origin>", 6, "not the text '0 0 -0.5'"),
        ('<origin xyz="0 0 -0.5"/>', "<origin><xyz>0 0 -0.5</xyz></origin>", 6, "not <xyz>"),
        ("<inertial>", '<inertial xyz="0 0 1">', 5, "not 'xyz'"),
        ('value="1"', '@ unit="g"', 7, "not 'unit'"),
        ("ixy=", "iyx=", 8, "not 'iyx'"),
        (AXIS, "@<dynamics><damping>0.4</damping><friction>0.2</friction></dynamics>", 13, "not <damping>"),
        (AXIS, "@<dynamics>0.4</dynamics>", 13, "not the text '0.4'"),
        (AXIS, '@<dynamics dampng="0.4"/>', 13, "did you mean 'damping'?"),
        (AXIS, '@<dynamics Friction="0.4"/>', 13, "not 'Friction'"),
        (AXIS, '@<dynamic damping="0.4"/>', 13, "did you mean 'dynamics'"),
        (AXIS, "@<damping>0.4</damping>", 13, "not <damping>"),
        (AXIS, "<axis><xyz>0 0 1</xyz></axis>", 13, "not <xyz>"),
        (AXIS, '<axis xzy="0 1 0"/>', 13, "not 'xzy'"),
        (AXIS, '<axes xyz="0 1 0"/>', 13, "not <axes>"),
        (AXIS, "<axis>0 1 0</axis>", 13, "not the text"),
        (AXIS, "@<limit><effort>1</effort></limit>", 13, "not <effort>"),
        (AXIS, '@<limit efort="1"/>', 13, "did you mean 'effort'?"),
        (AXIS, '@<limit effort="nan"/>', 13, "finite number"),
        (AXIS, '@<mimick joint="other"/>', 13, "did you mean 'mimic'"),
        ('type="revolute"', '@ damping="1"', 11, "not 'damping'"),
        ('<child link="bob"/>', '<child link="bob"><origin xyz="1 0 0"/></child>', 12, "not <origin>"),
        ("</link>", '<dynamics damping="1"/>@', 10, "not <dynamics>"),
        ("</link>", "<intertial/>@", 10, "did you mean 'inertial'"),
        ("</link>", "<visual><geometry><inertial/></geometry></visual>@", 10, "no effect inside <visual>"),
        (END, '<Joint name="second"/>@', 15, "not <Joint>"),
        (END, '<mujoco><compiler settotalmass="3"/></mujoco>@', 15, "'settotalmass'"),
        (END, '<mujoco><compiler inertiafromgeom="true"/></mujoco>@', 15, "'inertiafromgeom'"),
        (END, '<mujoco><option><flag gravity="disable"/></option></mujoco>@', 15, "'gravity' of <flag>"),
    ],
)
def test_a_slip_is_refused_by_name(tmp_path, old, new, line, named):
    with pytest.raises(InputError, match=rf"p\.urdf, line {line}: .*{re.escape(named)}"):
        read(tmp_path, changed(old, new))


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        (AXIS, '@<safety_controller soft_lower_limit="-0.5" soft_upper_limit="0.5"/>', "limits [-0.5, 0.5]"),
        (AXIS, '@<safety_controller k_velocity="10"/>', "line 13: the <safety_controller> of joint 'pivot'"),
        (AXIS, '@<limit lower="-inf" upper="0.5"/>', "goes beyond the limits [-inf, 0.5]"),
        (AXIS, '@<limit lower="1" upper="-1"/>', "[1, -1], leave it no room"),
        (AXIS, '@<limit acceleration="3"/>', "leave out acceleration of <limit>"),
        (AXIS, '@ dynamics damping="1"/>', "leave out the text"),
        ('"revolute">', '"continuous"><limit lower="-1" upper="1"/>', "its limits [-1, 1] are left out"),
        ('name="pendulum"', '@ gravity="0 0 -1.6"', "leave out gravity of <robot>"),
        ("</link>", '<collision><geometry><box density="900"/></geometry></collision>@', "density of <box>"),
        (END, '<transmission><actuator reduction="50"/></transmission>@', "reduction of <transmission>"),
        ("</link>", '<contact><inertia_scaling value="3"/></contact>@', "<inertia_scaling>"),
        (END, f'<ros2_control><joint name="pivot">{EFFORT}</joint></ros2_control>@', "the effort of 2 for"),
        (
            END,
            '<ros2_control><joint name="pivot"><command_interface name="position"/></joint></ros2_control>@',
            "commands no effort of joint 'pivot'",
        ),
        (
            END,
            '<ros2_control><transmission name="gear"><joint name="pivot"><mechanical_reduction>50'
            "</mechanical_reduction></joint></transmission></ros2_control>@",
            "mechanical_reduction = 50 of 'gear'",
        ),
        (
            END,
            '<transmission><actuator><rotorInertia value="1"/></actuator></transmission>@',
            "<rotorInertia>",
        ),
        (END, '<mujoco><compiler balanceinertia="true"/></mujoco>@', "balanceinertia"),
        (END, '<mujoco><compiler boundmass="2"/></mujoco>@', "boundmass"),
        (END, '<mujoco><compiler angle="degree"/></mujoco>@', "the angles of a URDF are radians"),
    ],
)
def test_what_the_equations_leave_out_is_named(tmp_path, old, new, said):
    assert said in read(tmp_path, changed(old, new))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (AXIS, "<!-- a -- b -->@"),
        (AXIS, '<!------ <axis xyz="1 0 0"/> ------>@'),
        ("<?xml", "<!-- A licence. -->\n\n@"),
        ("<?xml", "\ufeff\n@"),
        ('"pendulum"', '"R&D &amp; more"'),
        ('name="pendulum"', '@ xmlns:xacro="http://www.ros.org/wiki/xacro"'),
        (AXIS, '@<limit lower="-inf" upper="inf" effort="inf" velocity="inf"/>'),
        (AXIS, '@<limit lower="-3.4028235e+38" upper="3.4028235e+38" effort="1.79769e+308"/>'),
        (END, '<mujoco><compiler angle="radian" meshdir="meshes"/><size njmax="500"/></mujoco>@'),
        (END, '<mujoco><option iterations="50"><flag energy="enable"/></option></mujoco>@'),
    ],
)
def test_an_ordinary_file_is_read_without_a_word(tmp_path, old, new):
    assert read(tmp_path, changed(old, new)) == ""


def test_comments_do_not_move_the_lines(tmp_path):
    with pytest.raises(InputError, match="line 8: "):
        read(tmp_path, changed("<origin", "<!-- a\r\n -- b\n --><orgin"))


@pytest.mark.parametrize(
    ("encoding", "declared", "joint"),
    [
        ("utf-8", "", "Gelenk_ä"),
        ("utf-16", "", "pivot…"),
        ("iso-8859-1", ' encoding="ISO-8859-1"', "Gelenk_ä"),
        ("cp1251", ' encoding="windows-1251"', "плечо"),
        ("cp1252", "", "pivot"),
    ],
)
def test_names_survive_each_encoding_and_a_comment_may_be_in_any(tmp_path, encoding, declared, joint):
    text = changed("?>", f"{declared}?><!-- 90° -->").replace("pivot", joint)
    assert read(tmp_path, text.encode(encoding), joint) == ""
