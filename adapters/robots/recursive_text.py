"""A tree's force balances as the steps of its recursion, each a definition that later ones share."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from ddneural.adapters.robots import dynamics
from ddneural.adapters.robots.equation_text import driving_force, spelled, sum_text
from ddneural.adapters.robots.signals import JointSignals
from ddneural.adapters.robots.tree import INERTIAL, PARAMETERS, Robot
from ddneural.algebra import Value
from ddneural.problem.words import words_in

_ROUNDING = 1e-14
_COMPONENTS = {
    1: [""],
    3: ["_x", "_y", "_z"],
    6: ["_rx", "_ry", "_rz", "_x", "_y", "_z"],
    9: [f"_{row}{column}" for row in "xyz" for column in "xyz"],
}


class _Polynomial:
    """In named factors. Zeros and ones drop out, of which a robot's axes and offsets are full."""

    def __init__(self, terms: Mapping[tuple[str, ...], float]) -> None:
        self.terms = {factors: number for factors, number in terms.items() if number}

    def __add__(self, other: Value) -> "_Polynomial":
        terms = dict(self.terms)
        for factors, number in _polynomial(other).terms.items():
            total = terms.get(factors, 0.0) + number
            terms[factors] = total if abs(total) > _ROUNDING * abs(number) else 0.0
        return _Polynomial(terms)

    def __mul__(self, other: Value) -> "_Polynomial":
        total = _Polynomial({})
        for second, b in _polynomial(other).terms.items():
            total += _Polynomial({tuple(sorted(first + second)): a * b for first, a in self.terms.items()})
        return total

    def __sub__(self, other: Value) -> "_Polynomial":
        return self + _polynomial(other) * -1.0

    def __rsub__(self, other: Value) -> "_Polynomial":
        return _polynomial(other) - self

    __radd__, __rmul__ = __add__, __mul__

    def __str__(self) -> str:
        return sum_text([(number, list(factors)) for factors, number in self.terms.items()], digits=15)


def recursive_equations(
    robot: Robot,
    signals: Sequence[JointSignals],
    fitted: dict[str, tuple[int, float]],
    taken: Collection[str],
) -> tuple[list[str], dict[str, str]]:
    """One equation for each joint, and the definitions that they need, with names that are not `taken`.

    `fitted` gives each parameter's index among the robot's values, and its guess.
    """
    definitions: dict[str, str] = {}

    def keep(stem: str, values: Sequence[Value]) -> list[Value]:
        kept = list(map(_polynomial, values))
        for k, (value, component) in enumerate(zip(kept, _COMPONENTS[len(kept)], strict=True)):
            if len(value.terms) > 1 or any(len(factors) > 1 for factors in value.terms):
                name = stem + component
                while name in taken:
                    name += "_"
                definitions[name], kept[k] = str(value), _symbol(name)
        return list(kept)

    motions = []
    for own in signals:
        q, v = spelled(own.position), spelled(own.speed)
        motions.append(dynamics.JointMotion(*map(_symbol, (q, f"cos({q})", f"sin({q})", v))))
    size, values = len(signals), _values(robot, fitted)
    mass = {(i, j): _Polynomial({}) for i in range(size) for j in range(i + 1)}
    bias = [_Polynomial({})] * size
    for k, link in enumerate(dynamics.link_motions(robot, motions, keep)):
        n, inertial = k + 1, values[k][: len(INERTIAL)]
        held = keep(f"mom{n}", dynamics.momentum(inertial, link.velocity))
        needed = keep(f"force{n}", dynamics.wrench(inertial, link, held))
        for i, column in link.jacobian.items():
            bias[i] += dynamics.dot(column, needed)
            response = keep(f"mom{n}_{i + 1}", dynamics.momentum(inertial, column))
            for j in (j for j in link.jacobian if j <= i):
                mass[i, j] += dynamics.dot(link.jacobian[j], response)
        mass[k, k] += values[k][len(INERTIAL)]
    entries = {(i, j): keep(f"M{i + 1}_{j + 1}", [entry])[0] for (i, j), entry in mass.items()}
    accelerations = [_symbol(f"der({spelled(own.speed)})") for own in signals]
    equations = []
    for i, (joint, own, motion) in enumerate(zip(robot.joints, signals, motions, strict=True)):
        damping, friction = values[i][len(INERTIAL) + 1 :]
        side = dynamics.dot([entries[max(i, j), min(i, j)] for j in range(size)], accelerations)
        side += keep(f"bias{i + 1}", [bias[i]])[0]
        side += damping * motion.speed + friction * _symbol(f"sign({spelled(own.speed)})")
        side += dynamics.dot(dynamics.joint_terms(joint), (1.0, motion.position, motion.speed))
        equations.append(f"{side} = {driving_force(own)}")
    return equations, _needed(definitions, equations)


def _values(robot: Robot, fitted: dict[str, tuple[int, float]]) -> list[list[Value]]:
    """For each joint. A fitted one stands for a combination, so the others' share of that is taken off."""
    table = robot.values[:-1].reshape(-1, len(PARAMETERS))
    for kind in (table[:, 1:4], table[:, 4 : len(INERTIAL)]):
        kind[np.abs(kind) <= _ROUNDING * np.abs(kind).max(axis=1, keepdims=True)] = 0.0
    values: list[list[Value]] = table.tolist()
    for name, (index, guess) in fitted.items():
        joint, kind_index = divmod(index, len(PARAMETERS))
        values[joint][kind_index] = _symbol(name) + values[joint][kind_index] - guess
    return values


def _needed(definitions: dict[str, str], equations: list[str]) -> dict[str, str]:
    used = set(words_in(" ".join(equations)))
    for name in reversed(definitions):
        if name in used:
            used.update(words_in(definitions[name]))
    return {name: text for name, text in definitions.items() if name in used}


def _symbol(text: str) -> _Polynomial:
    return _Polynomial({(text,): 1.0})


def _polynomial(value: Value) -> _Polynomial:
    return value if isinstance(value, _Polynomial) else _Polynomial({(): float(value)})
