"""URDF. The root link is fixed, with gravity along its −z. No mesh is ever opened."""

import re

import numpy as np

from ddneural.adapters.robots.tree import INERTIA_ENTRIES, Joint, Pose, Robot, turned
from ddneural.adapters.robots.xml_file import Element
from ddneural.algebra import Array
from ddneural.errors import suggest

_KINDS = ("revolute", "continuous", "prismatic", "fixed")
_UNDERSTOOD = {
    "robot": {"link", "joint", "transmission", "mujoco", "material", "sensor", "frame", "ros2_control"},
    "link": {"inertial", "visual", "collision", "contact"},
    "joint": {"origin", "parent", "child", "axis", "limit", "dynamics", "calibration", "safety_controller"},
}
_CLOSES_A_CHAIN = re.compile(r"loop|constraint|bushing|:joint$")
_ONLY_FOR_MESHES = {"meshdir", "texturedir", "assetdir", "strippath", "discardvisual", "fusestatic"}


def read_urdf(root: Element, name: str) -> Robot:
    for element in (element for element in root.walk() if element.tag.startswith("xacro:")):
        raise element.error(f"<{element.tag}> is a macro; run xacro on the file first")
    links, hinges = _by_name(root.all("link")), _by_name(root.all("joint"))
    above = _joint_above_each_link(links, hinges)
    roots = [link for link in dict.fromkeys([*map(_parent, hinges.values()), *links]) if link not in above]
    if len(roots) > 1:
        cause = f"no joint holds {roots[1]!r} or {roots[0]!r}; a robot has one root link"
        raise links.get(roots[1], root).error(cause)
    below: dict[str, list[str]] = {}
    for link, element in above.items():
        below.setdefault(_parent(element), []).append(link)
    joints: list[Joint] = []
    notes = [note for element in (root, *links.values(), *hinges.values()) for note in _left_out(element)]
    waiting: list[tuple[str, int | None, Pose]] = [(link, None, Pose()) for link in roots]
    while waiting:
        link, carrier, pose = waiting.pop()
        if (hinge := above.pop(link, None)) is not None:
            pose = pose @ _origin(hinge)
            notes += _nearly_square(hinge)
            if hinge.word("type") != "fixed":
                joints.append(_joint(hinge, carrier, pose, notes))
                carrier, pose = len(joints) - 1, Pose()
        if carrier is not None:
            _add_inertia(links[link], joints[carrier], pose, notes)
        waiting += [(child, carrier, pose) for child in reversed(below.get(link, []))]
    for hinge in above.values():
        raise hinge.error(f"joint {hinge.word('name')!r} hangs on a closed chain; only trees are supported")
    for transmission in root.all("transmission"):
        _add_transmission(transmission, joints, notes)
    if any(link.all("collision") for link in links.values()):
        notes.append(f"{name} has collision shapes; the robot is assumed to touch nothing")
    return Robot(name, joints, _gravity(root), notes)


def _by_name(elements: list[Element]) -> dict[str, Element]:
    named: dict[str, Element] = {}
    for element in elements:
        if named.setdefault(element.word("name"), element) is not element:
            raise element.error(f"there is already a {element.tag} called {element.word('name')!r}")
    return named


def _parent(joint: Element) -> str:
    return joint.required("parent").word("link")


def _joint_above_each_link(links: dict[str, Element], joints: dict[str, Element]) -> dict[str, Element]:
    above: dict[str, Element] = {}
    for name, joint in joints.items():
        if (kind := joint.word("type")) not in _KINDS:
            cause = f"only {', '.join(_KINDS[:-1])} and fixed joints are supported"
            raise joint.error(f"joint {name!r} is of type {kind!r}; {cause}, so make it a chain of those")
        if kind != "fixed" and (mimic := joint.one("mimic")):
            raise mimic.error(
                f"joint {name!r} mimics another, which is a constraint; only trees are supported"
            )
        parent, child = _parent(joint), joint.required("child").word("link")
        for link in (child, *([] if parent == "world" else [parent])):
            if link not in links:
                raise joint.error(f"joint {name!r} names no known link: {link!r}; {suggest(link, links)}")
        if child in above:
            cause = f"link {child!r} already hangs on joint {above[child].word('name')!r}"
            raise joint.error(f"joint {name!r} makes a closed chain, since {cause}; only trees are supported")
        above[child] = joint
    return above


def _origin(element: Element) -> Pose:
    if (origin := element.one("origin")) is None:
        return Pose()
    for attribute in sorted(set(origin.attributes) - {"xyz", "rpy"}):
        raise origin.error(f"<origin> takes 'xyz' and 'rpy', not {attribute!r}")
    roll, pitch, yaw = map(turned, np.eye(3), origin.numbers("rpy", 3, "0 0 0"))
    return Pose(yaw @ pitch @ roll, origin.numbers("xyz", 3, "0 0 0"))


def _nearly_square(joint: Element) -> list[str]:
    if (origin := joint.one("origin")) is None:
        return []
    angles = origin.numbers("rpy", 3, "0 0 0").tolist()
    return [
        f"{origin.place}: the angle {angle!r} is taken as written, {abs(angle - square):.1g} rad from a "
        f"multiple of 90°; if that was meant, {square!r} gives simpler equations"
        for angle in dict.fromkeys(angles)
        if (square := round(angle / (np.pi / 2)) * np.pi / 2) and 1e-11 < abs(angle - square) < 2e-3
    ]


def _joint(element: Element, parent: int | None, pose: Pose, notes: list[str]) -> Joint:
    name, kind, direction = element.word("name"), element.word("type"), element.one("axis")
    axis = direction.numbers("xyz", 3, "1 0 0") if direction else np.eye(3)[0]
    if not (length := np.linalg.norm(axis)) > 0:
        raise (direction or element).error(f"the axis of joint {name!r} has no length")
    joint = Joint(name, element.place, parent, pose, axis / length, slides=kind == "prismatic")
    if dynamics := element.one("dynamics"):
        known = ("damping", "friction", "armature")
        joint.damping, joint.friction, joint.rotor = (dynamics.amount(key, "0") for key in known)
        if others := [key for key in dynamics.attributes if key not in known]:
            notes.append(f"{dynamics.place}: the equations leave out {', '.join(others)} of <dynamics>")
    if limit := element.one("limit"):
        low, high, effort, speed = (
            float(limit.numbers(key, 1, "0")[0]) for key in ("lower", "upper", "effort", "velocity")
        )
        joint.limits = (low, high) if kind != "continuous" and low < high else None
        joint.effort = effort if "effort" in limit.attributes and effort >= 0 else None
        joint.top_speed = speed if speed > 0 else None
    return joint


def _add_inertia(link: Element, joint: Joint, pose: Pose, notes: list[str]) -> None:
    name = link.word("name")
    if (inertial := link.one("inertial")) is None:
        if link.all("collision") or link.all("visual"):
            notes.append(f"{link.place}: link {name!r} has a shape but no <inertial>, so it has no mass")
        return
    tensor, inertia = inertial.required("inertia"), np.zeros((3, 3))
    for i, j in INERTIA_ENTRIES:
        key = f"i{'xyz'[i]}{'xyz'[j]}"
        inertia[i, j] = inertia[j, i] = tensor.numbers(key, 1, None if i == j else "0")[0]
    if np.linalg.eigvalsh(inertia)[0] < -1e-6 * np.abs(inertia).max():
        raise tensor.error(f"the inertia of link {name!r} is negative about some axis")
    joint.carry(inertial.required("mass").amount("value"), inertia, pose @ _origin(inertial))


def _add_transmission(transmission: Element, joints: list[Joint], notes: list[str]) -> None:
    """Drake's tags give a rotor's inertia on the motor's side of the gear."""
    driven = [element.word("name") for element in transmission.all("joint")]
    tags = {element.tag: element for element in transmission.walk()}
    reduction = tags.get("mechanicalReduction")
    if len(driven) > 1 or (reduction and not re.fullmatch(r"1(\.0*)?", reduction.text)):
        notes.append(f"{transmission.place}: an input is the force at its joint, after this transmission")
    if rotor := tags.get("drake:rotor_inertia"):
        moved = [joint for joint in joints if [joint.name] == driven]
        if not moved:
            raise rotor.error("a rotor's inertia needs a transmission with one joint, which moves")
        ratio = tags["drake:gear_ratio"].numbers("value", 1)[0] if "drake:gear_ratio" in tags else 1.0
        moved[0].rotor += rotor.amount("value") * ratio**2


def _gravity(root: Element) -> Array:
    """A <mujoco> element may set it. Its other settings could change masses or add forces."""
    gravity = np.array([0.0, 0.0, -9.81])
    harmless = {"compiler": _ONLY_FOR_MESHES, "option": {"gravity", "timestep", "integrator"}}
    for element in (element for block in root.all("mujoco") for element in list(block.walk())[1:]):
        # With balanceinertia MuJoCo mends impossible inertias; here they stay as written.
        others = sorted(set(element.attributes) - harmless.get(element.tag, set()) - {"balanceinertia"})
        if element.tag not in harmless or others:
            what = f"{others[0]!r} of <{element.tag}>" if others else f"<{element.tag}>"
            raise element.error(f"{what} is not read from a URDF; remove it, or save the model as MJCF")
        if "gravity" in element.attributes:
            gravity = element.numbers("gravity", 3)
    return gravity


def _left_out(element: Element) -> list[str]:
    """A note on each kind of extension, since it may hold springs or plugins."""
    notes: dict[str, str] = {}
    for child in element.children:
        if _CLOSES_A_CHAIN.search(child.tag) or (child.tag == "gazebo" and child.all("joint")):
            raise child.error(f"<{child.tag}> adds a joint or makes a closed chain; only trees are supported")
        if child.tag not in _UNDERSTOOD[element.tag]:
            notes.setdefault(child.tag, f"{child.place}: the equations leave out what <{child.tag}> says")
    return list(notes.values())
