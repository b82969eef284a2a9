"""Account for every element, attribute and text of a URDF: each is read, harmless, named, or refused.

URDF's own tools skip what they do not know, so a slip of the pen there changes the robot without a word.
"""

import difflib
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import lru_cache

from ddneural.adapters.robots.xml_file import Element
from ddneural.errors import suggest


@dataclass(frozen=True)
class _Form:
    """The attributes and children that an element may have. Others' tools add more to an `extensible` one."""

    attributes: str = ""
    children: str = ""
    extensible: bool = False


_FORMS = {
    "robot": _Form("name version", "link joint transmission mujoco ros2_control material sensor frame", True),
    "link": _Form("name", "inertial visual collision contact", True),
    "inertial": _Form("", "origin mass inertia"),
    "origin": _Form("xyz rpy"),
    "mass": _Form("value"),
    "inertia": _Form("ixx ixy ixz iyy iyz izz"),
    "joint": _Form(
        "name type dont_collapse",
        "origin parent child axis limit dynamics calibration safety_controller mimic",
        True,
    ),
    "parent": _Form("link"),
    "child": _Form("link"),
    "axis": _Form("xyz"),
    "limit": _Form("lower upper effort velocity", extensible=True),
    "dynamics": _Form("damping friction armature", extensible=True),
    "safety_controller": _Form("soft_lower_limit soft_upper_limit k_position k_velocity", extensible=True),
}
# The same words mean other things in these, which are read or named as a whole.
_READ_APART = ("transmission", "mujoco", "ros2_control", "mimic")
# These would move the robot, if they stood in their right place and form.
_MOVING = {
    "link",
    "joint",
    "inertial",
    "mass",
    "inertia",
    "axis",
    "dynamics",
    "damping",
    "friction",
    "armature",
}
_CLOSES_A_CHAIN = re.compile(r"loop|constraint|bushing|:joint$")
_ALIKE = 0.75


def left_out(root: Element) -> list[str]:
    """A note on each kind of extension. Raises for what looks like a slip, or cannot be left out."""
    for element in (element for element in root.walk() if element.tag.startswith("xacro:")):
        raise element.error(f"<{element.tag}> is a macro; run xacro on the file first")
    notes: dict[str, str] = {}
    for note in _checked(root):
        notes.setdefault(note.partition(": the ")[2], note)
    return list(notes.values())


def _checked(element: Element) -> Iterator[str]:
    form, tag = _FORMS[element.tag], element.tag
    attributes, children = form.attributes.split(), form.children.split()
    others = [
        key
        for key in element.attributes
        if key not in attributes and not key.startswith(("xmlns", "xml:", "xsi:"))
    ]
    for key in others:
        if not form.extensible or key.lower() in _MOVING or _resembles(key, form.attributes):
            raise element.error(f"<{tag}> takes {_listed(form)}, not {key!r}{_hint(key, attributes)}")
    if others:
        yield f"{element.place}: the equations leave out {', '.join(others)} of <{tag}>"
    if not children and element.stray_text():
        raise element.error(f"<{tag}> takes {_listed(form)}, not the text {element.text!r}")
    yield from element.stray_text()
    for child in element.children:
        if _CLOSES_A_CHAIN.search(child.tag) or (child.tag == "gazebo" and child.all("joint")):
            raise child.error(f"<{child.tag}> adds a joint or makes a closed chain; only trees are supported")
        if child.tag in children:
            if child.tag not in _READ_APART:
                yield from _checked(child) if child.tag in _FORMS else _passed_over(child)
        elif (
            child.tag.lower() in _MOVING
            or _resembles(child.tag, form.children)
            or not (form.extensible and children)
        ):
            raise child.error(f"<{tag}> takes {_listed(form)}, not <{child.tag}>{_hint(child.tag, children)}")
        else:
            yield f"{child.place}: the equations leave out what <{child.tag}> says"


def _passed_over(element: Element) -> Iterator[str]:
    """Shapes, colours, sensors and contacts move nothing, unless something has strayed into them."""
    for inner in element.walk():
        if inner.tag.lower() in _MOVING and element.tag in ("visual", "collision", "material"):
            raise inner.error(
                f"<{inner.tag}> has no effect inside <{element.tag}>; move it out, or remove it"
            )
        if inner.tag.lower() in _MOVING or inner.tag == "inertia_scaling":
            yield f"{inner.place}: the equations leave out what <{inner.tag}> says in <{element.tag}>"
        for key in (key for key in inner.attributes if key.lower() in ("mass", "density", "damping")):
            yield f"{inner.place}: the equations leave out {key} of <{inner.tag}>"


@lru_cache(maxsize=1024)
def _resembles(word: str, known: str) -> bool:
    """Whether it is one of the `known` words but for its case, or for a slip that leaves most letters."""
    word = word.lower()
    names = [
        name for name in known.split() if name not in ("material", "sensor", "frame", "visual", "contact")
    ]
    swapped = any(sorted(word) == sorted(name) for name in names)
    return swapped or bool(difflib.get_close_matches(word[:40], names, 1, _ALIKE))


def _listed(form: _Form) -> str:
    attributes = ", ".join(map(repr, form.attributes.split()))
    children = ", ".join(f"<{child}>" for child in form.children.split())
    plural = "s" * ("," in attributes)
    return " and ".join(filter(None, [attributes and f"the attribute{plural} {attributes}", children]))


def _hint(word: str, known: Collection[str]) -> str:
    return f"; {hint}" if (hint := suggest(word.lower(), known)).startswith("did you mean") else ""
