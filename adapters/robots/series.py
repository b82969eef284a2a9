"""A small tree's equations of motion, multiplied out, and linear in its parameters.

The mass matrix and gravity are finite series in the joints' positions: a term with exponents k is the
product of exp(i k q) over the hinges and of q**k over the slides. Like terms then collect by themselves,
and a planar arm gets sin(q1 + q2). The recursion is that of composite rigid bodies, in spatial vectors
with the angular part first. The series grow fivefold with each hinge that is not parallel to the last.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from ddneural.adapters.robots.dynamics import joint_terms
from ddneural.adapters.robots.tree import INERTIA_ENTRIES, INERTIAL, PARAMETERS, Robot, cross
from ddneural.algebra import Array

Complex = NDArray[Any]
Exponents = tuple[int, ...]
Series = dict[Exponents, Complex]
Quantity = Literal["position", "speed", "acceleration", "sign"]
Motion = tuple[tuple[Quantity, int], ...]
"""A product of joints' quantities."""

_ROUNDING = 1e-13
_MOST_TERMS = 100


@dataclass(frozen=True, eq=False)
class Expansion:
    """The force that joint i needs is the real part of Σ motion · term · (coefficients @ robot.values).

    `balances[i][motion]` is that series. Of two conjugate terms it holds one, doubled.
    """

    slides: NDArray[np.bool_]
    balances: list[dict[Motion, Series]]


class _TooLongError(Exception):
    pass


def expansion(robot: Robot) -> Expansion | None:
    """None if a series grows too long."""
    size, slides = len(robot.joints), np.array([joint.slides for joint in robot.joints])
    try:
        mass, gravity = _mass_and_gravity(robot)
    except _TooLongError:
        return None
    terms: list[list[tuple[Motion, Exponents, Complex]]] = [[] for _ in range(size)]
    for (i, j), entry in mass.items():
        terms[i] += [((("acceleration", j),), k, c) for k, c in entry.items()]
        for m in range(size):
            # Lagrange: joint i needs (∂M_ij/∂q_m) v_j v_m, and joint m needs −½ (∂M_ij/∂q_m) v_i v_j.
            for k, c in _derivative(entry, m, slides[m]):
                terms[i].append(((("speed", min(j, m)), ("speed", max(j, m))), k, c))
                terms[m].append(((("speed", min(i, j)), ("speed", max(i, j))), k, -c / 2))
    balances = []
    for i in range(size):
        terms[i] += [((), k, c) for k, c in gravity[i].items()]
        terms[i] += [(motion, (0,) * size, c) for motion, c in _joint_terms(robot, i)]
        grouped: dict[Motion, list[tuple[Exponents, Complex]]] = {}
        for motion, k, c in terms[i]:
            if (first := next((n for n in np.array(k)[~slides] if n), 0)) >= 0:
                grouped.setdefault(motion, []).append((k, c * 2 if first else c.real + 0j))
        balances.append({motion: series for motion, parts in grouped.items() if (series := _sum(parts))})
    return Expansion(slides, balances)


def _mass_and_gravity(robot: Robot) -> tuple[dict[tuple[int, int], Series], list[Series]]:
    joints, size = robot.joints, len(robot.joints)
    transforms = [_transform(robot, i) for i in range(size)]
    axes = [np.roll(np.r_[joint.axis, 0, 0, 0], 3 * joint.slides) for joint in joints]
    composite: list[Series] = [{(0,) * size: _unit_inertias(i, size)} for i in range(size)]
    mass, gravity = {}, []
    for i in reversed(range(size)):
        force, j = _along(composite[i], axes[i]), i
        while True:
            mass[i, j] = mass[j, i] = _along(force, axes[j])
            force = _product(force, transforms[j], np.matmul)
            if (above := joints[j].parent) is None:
                break
            j = above
        gravity.append(_along(force, np.r_[0, 0, 0, -robot.gravity]))
        if (parent := joints[i].parent) is not None:
            half = _product(composite[i], transforms[i], np.matmul)
            moved = _product(transforms[i], half, lambda x, inertia: x.T @ inertia)
            composite[parent] = _sum([*composite[parent].items(), *moved.items()])
    return mass, gravity[::-1]


def _joint_terms(robot: Robot, i: int) -> Iterator[tuple[Motion, Complex]]:
    joint, units = robot.joints[i], np.eye(len(robot.values), dtype=complex)
    rotor, damping, friction = units[i * len(PARAMETERS) + len(INERTIAL) :][:3]
    constant, spring, damper = joint_terms(joint)
    yield (("acceleration", i),), rotor
    yield (("speed", i),), damping + damper * units[-1]
    yield (("sign", i),), friction
    yield (("position", i),), spring * units[-1]
    yield (), constant * units[-1]


def _transform(robot: Robot, i: int) -> Series:
    """What takes a motion from the parent's frame to that of joint i."""
    joint, lower = robot.joints[i], np.array([[0, 0], [1, 0]])
    back, skew = joint.pose.rotation.T, cross(joint.axis)
    fixed = np.kron(np.eye(2), back) - np.kron(lower, back @ cross(joint.pose.position))
    parts: Mapping[int, Complex] = {0: np.eye(6), 1: -np.kron(lower, skew)}
    if not joint.slides:
        along = np.outer(joint.axis, joint.axis)
        wave = (np.eye(3) - along + 1j * skew) / 2
        parts = {n: np.kron(np.eye(2), part) for n, part in ((0, along), (1, wave), (-1, wave.conj()))}
    return {tuple(n * (m == i) for m in range(len(robot.joints))): part @ fixed for n, part in parts.items()}


def _unit_inertias(i: int, size: int) -> Complex:
    """The spatial inertia of link i per unit of each of the robot's values."""
    inertias = np.zeros((size * len(PARAMETERS) + 1, 6, 6), dtype=complex)
    own = inertias[i * len(PARAMETERS) :]
    own[0, 3:, 3:] = np.eye(3)
    for m, skew in enumerate(map(cross, np.eye(3)), start=1):
        own[m, :3, 3:], own[m, 3:, :3] = skew, skew.T
    for m, (row, column) in enumerate(INERTIA_ENTRIES, start=4):
        own[m, row, column] = own[m, column, row] = 1
    return inertias


def _derivative(series: Series, joint: int, slides: bool) -> Iterator[tuple[Exponents, Complex]]:
    for k, c in series.items():
        if k[joint] and slides:
            yield (*k[:joint], k[joint] - 1, *k[joint + 1 :]), k[joint] * c
        elif k[joint]:
            yield k, 1j * k[joint] * c


def _along(series: Series, vector: Array) -> Series:
    return _sum((k, c @ vector) for k, c in series.items())


def _product(first: Series, second: Series, multiply: Callable[[Complex, Complex], Complex]) -> Series:
    if max(len(first), len(second)) > _MOST_TERMS:
        raise _TooLongError
    return _sum(
        (tuple(m + n for m, n in zip(j, k, strict=True)), multiply(a, b))
        for j, a in first.items()
        for k, b in second.items()
    )


def _sum(terms: Iterable[tuple[Exponents, Complex]]) -> Series:
    """Collect like terms, and drop those that cancel. Per unit of a parameter, a real term is near 1."""
    total: Series = {}
    for k, c in terms:
        total[k] = total[k] + c if k in total else c
    return {k: c for k, c in total.items() if np.abs(c).max() > _ROUNDING}
