"""What a URDF says for Drake, MuJoCo and ros2_control, beside its links and joints."""

import math
import re
from collections.abc import Iterator

import numpy as np

from ddneural.adapters.robots.tree import Joint
from ddneural.adapters.robots.xml_file import Element
from ddneural.algebra import Array

_IN_A_TRANSMISSION = {
    *("transmission", "type", "joint", "actuator", "hardwareInterface", "role", "mechanicalReduction"),
    *("drake:rotor_inertia", "drake:gear_ratio"),
}
# Settings of meshes, of the solver, of memory and of the picture, by their element. None stands for all.
_HARMLESS: dict[str, str | None] = {
    "compiler": "meshdir texturedir assetdir strippath discardvisual fusestatic angle eulerseq coordinate "
    "autolimits convexhull fitaabb usethread saveinertial alignfree",
    "option": "gravity timestep integrator solver iterations tolerance ls_iterations ls_tolerance cone "
    "jacobian impratio noslip_iterations noslip_tolerance",
    "flag": "contact energy warmstart filterparent midphase multiccd nativeccd island fwdinv sensor",
    **dict.fromkeys(
        ["size", "statistic", "visual", "global", "quality", "headlight", "map", "scale", "rgba"]
    ),
}
_MENDS_INERTIAS = ("balanceinertia", "boundmass", "boundinertia")


def add_transmission(transmission: Element, joints: list[Joint]) -> Iterator[str]:
    """Drake's tags give a rotor's inertia on the motor's side of the gear. Yields notes."""
    driven = [element.word("name") for element in transmission.all("joint")]
    elements = list(transmission.walk())
    reductions = [element.text for element in elements if element.tag == "mechanicalReduction"]
    if len(driven) > 1 or not all(re.fullmatch(r"1(\.0*)?", text) for text in reductions):
        yield f"{transmission.place}: an input is the force at its joint, after this transmission"
    others = [f"<{element.tag}>" for element in elements if element.tag not in _IN_A_TRANSMISSION]
    others += [
        key for element in elements for key in element.attributes if key not in ("name", "type", "value")
    ]
    if others:
        listed = ", ".join(dict.fromkeys(others))
        yield f"{transmission.place}: the equations leave out {listed} of <transmission>"
    ratios = [element for element in elements if element.tag == "drake:gear_ratio"]
    rotors = [element for element in elements if element.tag == "drake:rotor_inertia"]
    if rotors:
        moved = [joint for joint in joints if [joint.name] == driven]
        if not moved or len(rotors) > 1 or len(ratios) > 1:
            cause = "a rotor's inertia needs a transmission with one actuator and one joint, which moves"
            raise rotors[-1].error(cause)
        ratio = ratios[0].numbers("value", 1)[0] if ratios else 1.0
        moved[0].rotor += rotors[0].amount("value") * ratio**2


def add_control(block: Element, joints: list[Joint]) -> Iterator[str]:
    """Of <ros2_control>, a limit on a joint's effort is a rating. Yields notes on what is left out."""
    settings = []
    for part in block.children:
        owner = part.attributes.get("name", part.tag)
        moved = [joint for joint in joints if part.tag == "joint" and joint.name == owner]
        commands = part.all("command_interface")
        efforts = [command for command in commands if command.attributes.get("name") == "effort"]
        if moved and commands and not efforts:
            yield f"{part.place}: <ros2_control> commands no effort of joint {owner!r}, as an input here does"
        for key, value in _settings(part):
            settings.append(f"{key} = {value:g} of {owner!r}")
        most = min(
            (abs(value) for e in efforts for key, value in _settings(e) if key in ("min", "max")),
            default=math.inf,
        )
        for joint in moved if most < math.inf else ():
            joint.effort = most if joint.effort is None else min(most, joint.effort)
    shown = f": {', '.join(settings[:20])}{', ...' * (len(settings) > 20)}" if settings else ""
    yield f"{block.place}: an input is the force at its joint; the equations leave out <ros2_control>{shown}"


def _settings(part: Element) -> Iterator[tuple[str, float]]:
    """The numbers in it, whether as a <param>, an element's text or an attribute."""
    for element in part.walk():
        key = element.attributes.get("name", "param") if element.tag == "param" else element.tag
        for name, text in [(key, element.text), *element.attributes.items()]:
            if name not in ("name", "initial_value") and re.fullmatch(
                r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text
            ):
                yield name, float(text)


def mujoco_gravity(root: Element, notes: list[str]) -> Array:
    """A <mujoco> element may set it. Its other settings could change masses or add forces."""
    gravity = np.array([0.0, 0.0, -9.81])
    for element in (element for block in root.all("mujoco") for element in block.walk()):
        notes += element.stray_text()
        if element.tag != "mujoco" and element.tag not in _HARMLESS:
            raise _unread(element, f"<{element.tag}>")
        harmless = _HARMLESS.get(element.tag, "model")
        for key, value in element.attributes.items():
            if element.tag == "compiler" and key in _MENDS_INERTIAS:
                cause = f"MuJoCo may change masses and inertias for {key}; here they stay as written"
                notes += [f"{element.place}: {cause}"] * (value not in ("false", "0"))
            elif (key, value) == ("angle", "degree"):
                notes.append(
                    f"{element.place}: the angles of a URDF are radians, whatever angle of <compiler> says"
                )
            elif key == "inertiafromgeom" and value != "true":
                continue  # A link with a shape and no <inertial> has a note of its own.
            elif harmless is not None and key not in harmless.split():
                raise _unread(element, f"{key!r} of <{element.tag}>")
        if element.tag == "option" and "gravity" in element.attributes:
            gravity = element.numbers("gravity", 3)
    return gravity


def _unread(element: Element, what: str) -> Exception:
    return element.error(f"{what} is not read from a URDF; remove it, or save the model as MJCF")
