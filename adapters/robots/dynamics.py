"""A tree's dynamics by one recursion from the root outwards, on numbers or on symbols.

Each link gets its velocity, its acceleration and its Jacobian from its parent's, and Newton and Euler give
the wrench that it needs. The Jacobian's transpose shares that out among the joints. The masses enter
only in that last step, so the forces are plainly linear in them.

A spatial vector is a list of six scalars in the link's own frame, with the angular part first.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ddneural.adapters.robots.tree import INERTIAL, PARAMETERS, Joint, Robot, cross
from ddneural.algebra import Array, Value

Vector = list[Value]
Keep = Callable[[str, Sequence[Value]], Vector]
"""Is told of each vector that is used more than once, with a name for it, and gives what stands for it."""

_ROUNDING = 1e-14


@dataclass(frozen=True)
class JointMotion:
    position: Value
    cosine: Value
    sine: Value
    speed: Value
    acceleration: Value = 0.0


@dataclass(frozen=True)
class LinkMotion:
    """`jacobian` has the velocity per unit of each joint's speed. `acceleration` is less that of gravity."""

    velocity: Vector
    acceleration: Vector
    jacobian: dict[int, Vector]


def link_motions(robot: Robot, motions: Sequence[JointMotion], keep: Keep) -> list[LinkMotion]:
    world = LinkMotion([0.0] * 6, [0.0] * 3 + (-robot.gravity).tolist(), {})
    links: list[LinkMotion] = []
    for k, (joint, own) in enumerate(zip(robot.joints, motions, strict=True)):
        parent, n = world if joint.parent is None else links[joint.parent], k + 1
        carried = _transform(joint, own, keep, n)
        axis = np.roll(np.r_[joint.axis, 0, 0, 0], 3 * joint.slides).tolist()
        added = [part * own.speed for part in axis]
        velocity = keep(f"vel{n}", _add(carried(f"vel{n}", parent.velocity), added))
        spin, flow = velocity[:3], velocity[3:]
        turning = _cross(spin, added[:3]) + _add(_cross(spin, added[3:]), _cross(flow, added[:3]))
        driven = [part * own.acceleration for part in axis]
        acceleration = keep(f"acc{n}", _add(carried(f"acc{n}", parent.acceleration), turning, driven))
        names = {i: f"jac{n}_{i + 1}" for i in parent.jacobian}
        jacobian = {i: keep(name, carried(name, parent.jacobian[i])) for i, name in names.items()}
        links.append(LinkMotion(velocity, acceleration, jacobian | {k: axis}))
    return links


def momentum(inertial: Sequence[Value], velocity: Vector) -> Vector:
    """The spatial inertia with these values of `INERTIAL`, times a velocity."""
    mass, *moment, xx, yy, zz, xy, xz, yz = inertial
    spin, flow = velocity[:3], velocity[3:]
    angular = [dot(row, spin) for row in ((xx, xy, xz), (xy, yy, yz), (xz, yz, zz))]
    return _add(angular, _cross(moment, flow)) + _add([mass * part for part in flow], _cross(spin, moment))


def wrench(inertial: Sequence[Value], link: LinkMotion, held: Vector) -> Vector:
    """What moves the link so. `held` is its momentum."""
    spin, flow = link.velocity[:3], link.velocity[3:]
    turning = _add(_cross(spin, held[:3]), _cross(flow, held[3:])) + _cross(spin, held[3:])
    return _add(momentum(inertial, link.acceleration), turning)


def joint_terms(joint: Joint) -> tuple[float, float, float]:
    """What springs and servos make the joint need: at rest at 0, and per unit of position and of speed."""
    constant, spring, damper = sum((np.array(drive.bias) for drive in joint.drives), np.zeros(3)).tolist()
    return -float(joint.stiffness * joint.spring_rest + constant), float(joint.stiffness - spring), -damper


def regressor(robot: Robot, positions: Array, speeds: Array, accelerations: Array) -> Array:
    """The force per unit of each of the robot's values, as (samples, joints, values). One sample a row."""
    columns = zip(positions.T, speeds.T, accelerations.T, strict=True)
    motions = [JointMotion(q, np.cos(q), np.sin(q), v, a) for q, v, a in columns]
    forces = np.zeros((len(robot.joints), len(robot.values), len(positions)))
    units = list(np.eye(len(INERTIAL))[:, :, None])
    for k, link in enumerate(link_motions(robot, motions, lambda _, values: list(values))):
        own, rows = motions[k], forces[:, k * len(PARAMETERS) : (k + 1) * len(PARAMETERS)]
        needed = wrench(units, link, momentum(units, link.velocity))
        for i, column in link.jacobian.items():
            rows[i, : len(INERTIAL)] = dot(column, needed)
        rows[k, len(INERTIAL) :] = own.acceleration, own.speed, np.sign(own.speed)
        forces[k, -1] = dot(joint_terms(robot.joints[k]), (1.0, own.position, own.speed))
    return forces.transpose(2, 0, 1)


def dot(first: Sequence[Value], second: Sequence[Value]) -> Value:
    return sum(a * b for a, b in zip(first, second, strict=True))


def _transform(joint: Joint, own: JointMotion, keep: Keep, n: int) -> Callable[[str, Vector], Vector]:
    """What takes a named motion from the parent's frame to the link's."""
    back, along = joint.pose.rotation.T, np.outer(joint.axis, joint.axis)
    origin = _exact(joint.pose.position, np.abs(joint.pose.position).max())
    if joint.slides:
        entries = _exact(back)
        origin = _add(origin, [part * own.position for part in _exact(joint.axis @ back)])
    else:
        parts = (_exact(part @ back) for part in (along, np.eye(3) - along, -cross(joint.axis)))
        entries = [dot(entry, (1.0, own.cosine, own.sine)) for entry in zip(*parts, strict=True)]
    entries, origin = keep(f"rot{n}", entries), keep(f"pos{n}", origin)

    def turned(vector: Vector) -> Iterator[Value]:
        return (dot(entries[first : first + 3], vector) for first in (0, 3, 6))

    def carried(name: str, motion: Vector) -> Vector:
        at_origin = keep(f"{name}_in", _add(motion[3:], _cross(motion[:3], origin)))
        return [*turned(motion[:3]), *turned(at_origin)]

    return carried


def _exact(numbers: Array, size: float = 1.0) -> Vector:
    """Flat, and with 0 for what is only the rounding of a right angle."""
    return list(np.where(np.abs(numbers) > _ROUNDING * size, numbers, 0.0).ravel().tolist())


def _add(*vectors: Vector) -> Vector:
    return [sum(parts) for parts in zip(*vectors, strict=True)]


def _cross(a: Sequence[Value], b: Sequence[Value]) -> Vector:
    return [a[i] * b[j] - a[j] * b[i] for i, j in ((1, 2), (2, 0), (0, 1))]
