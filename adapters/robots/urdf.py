"""URDF. The root link is fixed, with gravity along its −z. No mesh is ever opened."""

import math

import numpy as np

from ddneural.adapters.robots.tree import INERTIA_ENTRIES, Joint, Pose, Robot, require_few_joints, turned
from ddneural.adapters.robots.urdf_extensions import add_control, add_transmission, mujoco_gravity
from ddneural.adapters.robots.urdf_vocabulary import left_out
from ddneural.adapters.robots.xml_file import Element
from ddneural.errors import suggest

_KINDS = ("revolute", "continuous", "prismatic", "fixed")


def read_urdf(root: Element, name: str) -> Robot:
    require_few_joints(name, sum(joint.attributes.get("type") != "fixed" for joint in root.all("joint")))
    notes = left_out(root)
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
        notes += add_transmission(transmission, joints)
    for block in root.all("ros2_control"):
        notes += add_control(block, joints)
    if any(link.all("collision") for link in links.values()):
        notes.append(f"{name} has collision shapes; the robot is assumed to touch nothing")
    return Robot(name, joints, mujoco_gravity(root, notes), notes)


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
    if limit := element.one("limit"):
        _add_limits(limit, joint, kind, notes)
    if safety := element.one("safety_controller"):
        low, high = safety.bound("soft_lower_limit", -math.inf), safety.bound("soft_upper_limit", math.inf)
        joint.soft_limits = (low, high) if low < high else None
        notes.append(
            f"{safety.place}: the <safety_controller> of joint {name!r}, which holds back its effort near "
            "its soft limits and its top speed, is assumed not to act"
        )
    return joint


def _add_limits(limit: Element, joint: Joint, kind: str, notes: list[str]) -> None:
    low, high = limit.bound("lower", 0.0), limit.bound("upper", 0.0)
    effort, speed = limit.bound("effort", math.inf), limit.bound("velocity", math.inf)
    joint.effort = effort if 0 <= effort < math.inf else None
    joint.top_speed = speed if 0 < speed < math.inf else None
    if kind != "continuous" and low < high:
        joint.limits = None if (low, high) == (-math.inf, math.inf) else (low, high)
    elif -math.inf < low < high or low < high < math.inf:
        cause = f"is continuous, so its limits [{low:g}, {high:g}] are left out"
        notes.append(f"{limit.place}: joint {joint.name!r} {cause}")
    elif kind != "continuous" and {"lower", "upper"} & set(limit.attributes):
        cause = f"[{low:g}, {high:g}], leave it no room; it is taken to move freely"
        notes.append(f"{limit.place}: the limits of joint {joint.name!r}, {cause}")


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
