"""A robot as both formats describe it: a tree of rigid links, each on one hinge or slide."""

from dataclasses import dataclass, field

import numpy as np

from ddneural.algebra import Array
from ddneural.errors import InputError

MAX_JOINTS = 16

INERTIAL = (
    *("mass", "moment_x", "moment_y", "moment_z"),
    *("inertia_xx", "inertia_yy", "inertia_zz", "inertia_xy", "inertia_xz", "inertia_yz"),
)
PARAMETERS = (*INERTIAL, "rotor", "damping", "friction")
INERTIA_ENTRIES = ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))


@dataclass(frozen=True, eq=False)
class Pose:
    """A frame's axes and origin, in another frame."""

    rotation: Array = field(default_factory=lambda: np.eye(3))
    position: Array = field(default_factory=lambda: np.zeros(3))

    def __matmul__(self, inner: "Pose") -> "Pose":
        return Pose(self.rotation @ inner.rotation, self.position + self.rotation @ inner.position)


@dataclass(frozen=True)
class Drive:
    """An actuator. Its joint feels gain · input + bias · (1, position, speed).

    The file clamps the input to `limits`, and that force to `saturation`.
    """

    name: str = ""
    gain: float = 1.0
    bias: tuple[float, float, float] = (0.0, 0.0, 0.0)
    limits: tuple[float, float] = (-np.inf, np.inf)
    saturation: tuple[float, float] = (-np.inf, np.inf)


@dataclass(eq=False)
class Joint:
    """A joint and all that is fixed to the link that it moves.

    `pose` is the link's frame at position 0, in the frame of joint `parent` or else of the world. `axis`
    is a unit vector through its origin, and `inertial` holds the values of `INERTIAL` about that origin.
    `place` is the file and line. `effort` and `top_speed` are ratings, which the dynamics do not enforce;
    `saturation` clamps the sum of its actuators' forces. Beyond `soft_limits` the driver pushes back.
    """

    name: str
    place: str
    parent: int | None
    pose: Pose
    axis: Array
    slides: bool
    inertial: Array = field(default_factory=lambda: np.zeros(len(INERTIAL)))
    rotor: float = 0.0
    damping: float = 0.0
    friction: float = 0.0
    stiffness: float = 0.0
    spring_rest: float = 0.0
    limits: tuple[float, float] | None = None
    soft_limits: tuple[float, float] | None = None
    effort: float | None = None
    top_speed: float | None = None
    saturation: tuple[float, float] = (-np.inf, np.inf)
    drives: list[Drive] = field(default_factory=list)

    def carry(self, mass: float, inertia: Array, centre: Pose) -> None:
        """Add a body whose `inertia` is about its centre of mass, in the axes of `centre`."""
        arm = cross(centre.position)
        about_origin = centre.rotation @ inertia @ centre.rotation.T - mass * arm @ arm
        self.inertial += [mass, *(mass * centre.position), *(about_origin[i] for i in INERTIA_ENTRIES)]


@dataclass(frozen=True, eq=False)
class Motions:
    """The joints' motion and the inputs' forces on them, one sample a row."""

    positions: Array
    speeds: Array
    accelerations: Array
    forces: Array


@dataclass(frozen=True, eq=False)
class Robot:
    """Each joint comes after its parent. `notes` says what the file holds and the equations leave out.

    `simulated` comes from the file's own simulator, if it has one. The equations must agree with it.
    """

    name: str
    joints: list[Joint]
    gravity: Array
    notes: list[str]
    simulated: Motions | None = None

    @property
    def values(self) -> Array:
        """`PARAMETERS` of each joint in turn, and last a 1, which multiplies what is never fitted."""
        rows = [[*joint.inertial, joint.rotor, joint.damping, joint.friction] for joint in self.joints]
        return np.append(rows, 1.0)


def require_few_joints(name: str, count: int) -> None:
    if count > MAX_JOINTS:
        cause = f"too large: {count:,} joints that move, where the limit is {MAX_JOINTS}"
        raise InputError(f"{name}: {cause}; fix those that need no control")


def cross(vector: Array) -> Array:
    """The matrix of the cross product with `vector`."""
    x, y, z = vector
    return np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])


def turned(axis: Array, angle: float) -> Array:
    along = np.outer(axis, axis)
    return np.asarray(along + np.cos(angle) * (np.eye(3) - along) + np.sin(angle) * cross(axis))
