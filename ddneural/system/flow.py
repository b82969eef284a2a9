"""Where the plant goes while its input is held: a polynomial, and a bound on the distance from it.

With the parameters fixed, x' = f(x, u) + q, where q holds the disturbance, the forces, friction and the
spreads. Let q₀(t) be what the same unknowns give at the start, (x₀, u). Then

    x(t) = p(t) + ∫ q₀ + e(t),

where p is a cubic on each piece of the hold, ∫ q₀ is t times a value of q₀, and e is the remainder. Any p
will do: the proof shows that |e| stays within a tube, by `Flow.defect`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from ddneural.algebra import Algebra, Array, Value
from ddneural.system.model import Model
from ddneural.system.sensing import any_input

Draw: TypeAlias = Callable[[int], Value]
"""Gives so many new unknowns, each anywhere in [−1, 1]."""


@dataclass(frozen=True)
class Integration:
    """p has 2^`halvings` pieces. With `refined` its slope is right to third order, and else to second."""

    halvings: int = 0
    refined: bool = True

    @property
    def pieces(self) -> int:
        return int(2**self.halvings)


class DrawnPlant:
    """One plant of the set, with its parameters drawn. What may change with time stays a bound."""

    def __init__(self, algebra: Algebra, model: Model, draw: Draw) -> None:
        self.algebra, self.model, self.size = algebra, model, len(model.states)
        drawn = draw(model.parameter_unknowns) if model.parameter_unknowns else ()
        self.parameters = [drawn[k] for k in range(model.parameter_unknowns)]
        self._smooth = self._choice(None)
        self._resting = model.resting_terms(algebra, self._smooth)
        self.disturbance = model.bounds.disturbance

    def slope(self, state: Value, control: Value) -> Value:
        """f(x, u)."""
        terms, mass = self.model.sides(self.algebra, state, control, self._smooth, self._resting)
        forces = self.algebra.matmul(self.model.coefficients, terms)
        return forces if mass is None else mass.solve(forces, self.size)

    def pushes(self, state: Value, control: Value) -> "Pushes":
        algebra, model, bounds = self.algebra, self.model, self.model.bounds
        if not (model.frictions or bounds.spreads or bounds.force.any()):
            return Pushes(self, [], lambda vector: vector)
        terms, mass = model.sides(algebra, state, control, self._smooth, self._resting)
        # Friction is affine, which the premises check. With a spread beside it, the products are more
        # unknowns.
        changes = [
            model.sides(algebra, state, control, self._choice(k), self._resting)[0] - terms
            for k in range(len(model.frictions))
        ]
        forces: list[tuple[Array, Value]] = []
        for change, rows in zip(changes, model.friction_rows, strict=True):
            force = algebra.matmul(model.coefficients, change)
            forces += [(np.eye(self.size)[i], force[i]) for i in rows]
        for spread in bounds.spreads:
            for part in (terms, *changes):  # no entry of E exceeds 1
                sizes = algebra.matmul(spread.weights, part)
                forces += [(d, sizes[b]) for d in spread.directions.T for b in range(len(spread.weights))]
        forces += [(np.eye(self.size)[i], algebra.number(f)) for i, f in enumerate(bounds.force) if f]
        return Pushes(self, forces, (lambda v: v) if mass is None else (lambda v: mass.solve(v, self.size)))

    def _choice(self, friction: int | None) -> Value:
        signs = [self.algebra.number(float(k == friction)) for k in range(len(self.model.frictions))]
        return self.algebra.stack([*self.parameters, *signs]) if self.model.unknowns else None


class Pushes:
    """q at one state: M⁻¹ Σ direction · size · ξ over the `forces`, with each |ξ| ≤ 1, plus the
    disturbance.
    """

    def __init__(
        self, plant: DrawnPlant, forces: list[tuple[Array, Value]], solve: Callable[[Value], Value]
    ) -> None:
        self.plant, self.algebra, self.forces, self._solve = plant, plant.algebra, forces, solve
        acts = np.any([direction for direction, _ in forces], axis=0) if forces else np.zeros(plant.size)
        coupled = {entry.row for entry in plant.model.mass}
        self.rows = [i for i in range(plant.size) if acts[i]]
        self.coupled = [i for i in self.rows if i in coupled]

    @cached_property
    def _bounds(self) -> Value:
        """A bound on the force in each row."""
        algebra = self.algebra
        if not self.forces:
            return algebra.column(np.zeros(self.plant.size))
        sizes = algebra.apply("abs", algebra.stack([size for _, size in self.forces]))
        return algebra.matmul(np.abs(np.column_stack([direction for direction, _ in self.forces])), sizes)

    @cached_property
    def uncoupled(self) -> Value:
        """A bound on the part of q that passes through no mass matrix."""
        plain = np.array([i not in self.coupled for i in range(self.plant.size)], dtype=float)
        return self._bounds * self.algebra.column(plain) + self.algebra.column(self.plant.disturbance)

    @cached_property
    def bound(self) -> Value:
        """A bound on each component of q."""
        bound = self.uncoupled
        for i in self.coupled:
            bound = (
                bound + self.algebra.apply("abs", self._column(np.eye(self.plant.size)[i])) * self._bounds[i]
            )
        return bound

    def through_mass(self, draw: Draw) -> Value:
        """Any value of the rest of q: a force in each equation."""
        if not self.coupled:
            return self.algebra.column(np.zeros(self.plant.size))
        spread = np.eye(self.plant.size)[:, self.coupled]
        return self._solve(self.algebra.matmul(spread, draw(len(self.coupled))) * self._bounds)

    def distance(self, other: "Pushes", i: int) -> Value:
        """A bound on how far component i of q is from that of `other`, under the same ξ."""
        total = self.algebra.number(0.0)
        for (direction, size), (_, other_size) in zip(self.forces, other.forces, strict=True):
            if direction[i] or direction[self.coupled].any():
                change = self._column(direction)[i] * size - other._column(direction)[i] * other_size
                total = total + self.algebra.apply("abs", change)
        return total

    def _column(self, direction: Array) -> Value:
        return self._solve(self.algebra.column(direction))


class Flow:
    """From `start`, for `duration`, under `control`; with `limits`, under any input within them instead.

    The tube has the slope tube[:, 0] + tube[:, 1] · t / duration. An instant is a piece and a share of it.
    """

    def __init__(
        self,
        plant: DrawnPlant,
        start: Value,
        control: Value,
        duration: Value,
        integration: Integration,
        tube: Array,
        limits: Array | None = None,
    ) -> None:
        self.plant, self.algebra, self.control = plant, plant.algebra, control
        self.duration, self.pieces, self.tube, self.limits = duration, integration.pieces, tube, limits
        self._width = duration * self.algebra.number(1 / self.pieces)
        self._pushes, self._cubics = plant.pushes(start, control), list[list[Value]]()
        for piece in range(self.pieces):
            self._cubics.append(
                self._cubic(self.centre(piece - 1, None) if piece else start, integration.refined)
            )
        if limits is not None:  # the input's effect at the start, as a secant
            steps = np.diag(limits[:, 1] - plant.model.input_equilibrium)
            self._gains = [
                (plant.slope(start, control + self.algebra.column(step)) - self._cubics[0][1])
                * self.algebra.number(1 / step[k])
                for k, step in enumerate(steps)
            ]

    def centre(self, piece: int, share: Value) -> Value:
        """p at this instant. A share of None is the piece's end."""
        start, a, b, c = self._cubics[piece]
        if share is None:
            return start + (a + b + c) * self._width
        return start + (a + (b + c * share) * share) * (share * self._width)

    def state(self, piece: int, share: Value, draw: Draw) -> Value:
        """Any state that the plant can have at this instant."""
        time, tube = self._time(piece, share)
        offset = (self._pushes.uncoupled * time + tube) * draw(self.plant.size)
        return (
            self.centre(piece, share)
            + offset
            + (self._pushes.through_mass(draw) + self._steering(draw)) * time
        )

    def box(self, piece: int, share: Value) -> tuple[Value, Value]:
        """The middle and the half-widths of a box around those states."""
        time, tube = self._time(piece, share)
        middle, radius = self.centre(piece, share), self._pushes.bound * time + tube
        if self.limits is not None:
            for gain, ends, rest in zip(
                self._gains, self.limits, self.plant.model.input_equilibrium, strict=True
            ):
                low, high, half = (self.algebra.number(value) for value in (*ends, 0.5))
                middle = middle + gain * (((low + high) * half - self.algebra.number(rest)) * time)
                radius = radius + self.algebra.apply("abs", gain) * ((high - low) * half * time)
        return middle, radius

    def speed(self, piece: int, share: Value, draw: Draw) -> tuple[Value, Value]:
        """The middle and the half-widths of a box around x' at any of those states."""
        state, control = self.state(piece, share, draw), self._any_control(draw)[0]
        return self.plant.slope(state, control), self.plant.pushes(state, control).bound

    def defect(self, piece: int, share: Value, i: int, sign: float, draw: Draw) -> Value:
        """A bound on sign · e_i', where e lies in the tube and e_i on its wall on that side.

        While this is below the wall's slope, e cannot cross the wall. Only the wall counts, so a state's own
        damping, however stiff, does no harm.
        """
        algebra, unit = self.algebra, np.eye(self.plant.size)[i]
        (time, tube), offsets = self._time(piece, share), draw(self.plant.size)
        wall = offsets * algebra.column(1 - unit) + algebra.column(sign * unit)
        state = (
            self.centre(piece, share)
            + tube * wall
            + (self._pushes.bound * offsets + self._steering(draw)) * time
        )
        control, steering = self._any_control(draw)
        _, a, b, c = (part[i] for part in self._cubics[piece])
        expected = a + (b + b + c * algebra.number(3.0) * share) * share + steering[i]
        error = (self.plant.slope(state, control)[i] - expected) * algebra.number(sign)
        return error + self.plant.pushes(state, control).distance(self._pushes, i)

    def wall_slope(self, piece: int, share: Value, i: int) -> Value:
        return self.algebra.number(self.tube[i, 0]) + self.algebra.number(self.tube[i, 1]) * self._part(
            piece, share
        )

    def _part(self, piece: int, share: Value) -> Value:
        """t / duration."""
        if share is None:
            return self.algebra.number((piece + 1) / self.pieces)
        return (share + self.algebra.number(piece)) * self.algebra.number(1 / self.pieces)

    def _time(self, piece: int, share: Value) -> tuple[Value, Value]:
        """t, and the tube's half-widths then."""
        part, column = self._part(piece, share), self.algebra.column
        time = part * self.duration
        return time, (column(self.tube[:, 0]) + column(self.tube[:, 1] / 2) * part) * time

    def _any_control(self, draw: Draw) -> tuple[Value, Value]:
        """An input that may act, and its part in q₀."""
        steering = self.algebra.column(np.zeros(self.plant.size))
        if self.limits is None:
            return self.control, steering
        push = any_input(self.algebra, self.plant.model, self.limits, draw(len(self.limits)))
        for k, gain in enumerate(self._gains):
            steering = steering + gain * push[k]
        return self.control + push, steering

    def _steering(self, draw: Draw) -> Value:
        """That part is affine in the input, so its mean over time is its value at the mean input."""
        return self._any_control(draw)[1]

    def _cubic(self, start: Value, refined: bool) -> list[Value]:
        """(x, a, b, c) with p = x + width · (a s + b s² + c s³), from slopes at s = 0, ½ and 1."""
        number, width = self.algebra.number, self._width
        first = self.plant.slope(start, self.control)
        bend = self.plant.slope(start + first * (width * number(0.5)), self.control) - first
        if not refined:
            return [start, first, bend, self.algebra.column(np.zeros(self.plant.size))]
        halfway = start + (first + bend * number(0.5)) * (width * number(0.5))
        middle, last = (
            self.plant.slope(x, self.control) - first for x in (halfway, start + (first + bend) * width)
        )
        return [start, first, middle + middle - last * number(0.5), (last - middle - middle) * number(2 / 3)]


def discrete_step(plant: DrawnPlant, step: float, state: Value, control: Value, draw: Draw) -> Value:
    """Any next state of a discrete-time plant."""
    algebra, pushes = plant.algebra, plant.pushes(state, control)
    change = plant.slope(state, control)
    if pushes.coupled:
        change = change + pushes.through_mass(draw)
    if rows := [
        i for i in range(plant.size) if plant.disturbance[i] or (i in pushes.rows and i not in pushes.coupled)
    ]:
        change = change + pushes.uncoupled * algebra.matmul(np.eye(plant.size)[:, rows], draw(len(rows)))
    return state + change * algebra.number(step)
