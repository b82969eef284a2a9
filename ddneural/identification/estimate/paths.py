"""The search for a path of a plant of the set that follows the readings within the sensors' errors."""

import math
from dataclasses import dataclass

import numpy as np

from ddneural.algebra import NUMPY, Array
from ddneural.identification.estimate.operating_points import OperatingPoints
from ddneural.identification.estimate.trace import Trace
from ddneural.identification.estimate.tube import Tube
from ddneural.problem import Problem
from ddneural.system.model import Model

_ROUNDS = 8
_SETTLED = 0.003  # of the ranges: a path that moves less needs no new linearisation
_MOST_SUBSTEPS = 16
_PARAMETER_PRICE = 30.0


@dataclass(frozen=True, eq=False)
class Path:
    """One instant a column. `misses` counts the samples at which the path leaves the bounds.

    `forces` act in each row beside the model, and may be `allowed`.
    """

    states: Array
    forces: Array
    allowed: Array
    misses: Array


class Course:
    """The model's steps, linearised about states near the logs. Tables have one instant a column.

    Friction is `loose` where its speed may be zero, and may then push either way.
    """

    def __init__(self, problem: Problem, model: Model, line: Trace, states: Array, doubt: Array) -> None:
        """`doubt` is about how far the states may be from the truth."""
        self.line, self.states, self.widths = line, states, np.ptp(problem.ranges, axis=1)
        self.seen = line.logged
        steps = np.where(line.linked, model.step or np.diff(line.time, append=0.0), 0.0)
        self.inputs = (
            np.nan_to_num(line.inputs),
            np.nan_to_num(np.where(line.linked, line.ending, line.inputs)),
        )
        following = np.where(line.linked, np.roll(states, -1, axis=1), states)
        middle = model.time_base.over_step(states, following)
        self.points = points = OperatingPoints(model, middle, (self.inputs[0] + self.inputs[1]) / 2)
        speeds, errors = points.friction_speeds(middle), doubt[:, None] + np.abs(middle - states)
        moved = (middle + errors * unit[:, None] for unit in np.eye(len(states)))
        loose = np.abs(speeds) <= sum(np.abs(points.friction_speeds(x) - speeds) for x in moved)
        self.friction = np.einsum("fik,fk->ik", points.friction_forces(), loose)
        points.signs *= ~loose
        slope, moves = points.slope(middle), 1e-7 * self.widths
        changes = [points.slope(middle + move[:, None]) - slope for move in np.diag(moves)]
        slopes = np.nan_to_num(np.transpose(changes, (2, 1, 0)) / moves, posinf=0.0, neginf=0.0)
        unit, turn = np.eye(len(states)), slopes * steps[:, None, None]
        if model.step:
            self.transition, lasting, reached = unit + turn, unit, states + steps * slope
        else:
            fastest = np.abs(np.linalg.eigvals(turn[:: min(max(len(turn) // 50, 1), 100)])).max()
            parts = min(max(math.ceil(fastest / 0.3), 1), _MOST_SUBSTEPS)
            turn /= parts
            lasting = unit + turn / 2 + turn @ turn / 6
            self.transition = part = unit + turn @ lasting
            lasting = first = lasting / parts
            for _ in range(parts - 1):
                self.transition, lasting = part @ self.transition, part @ lasting + first
            reached = self._integrate(steps, parts)
        self.inverse_mass = points.inverse_mass()
        self.response = lasting @ self.inverse_mass * steps[:, None, None]
        self.drift = (reached - following).T
        finite = np.isfinite(self.drift + self.friction.T + (self.response + self.transition).sum(axis=2))
        self.linked = line.linked & finite.all(axis=1)

    def _integrate(self, steps: Array, parts: int) -> Array:
        """With each sign() held."""
        model, (start, end), choice = self.points.model, self.inputs, self.points.choice()

        def slope(states: Array, share: float) -> Array:
            return np.asarray(model.derivative(NUMPY, states, start + share * (end - start), choice))

        return np.asarray(model.time_base.advanced(slope, self.states, steps, parts))

    def path(self, noise: Array, alone: Array, together: Array, enough: float | None = None) -> Path:
        """The likeliest path; or, with `enough`, one that misses at most so many samples, if there is one."""
        tube, allowed, sizes = self.tube(noise, alone, together)
        rows = np.flatnonzero(allowed.any(axis=1))
        offsets, shares = tube.likeliest() if enough is None else tube.closest(enough)
        forces = np.zeros_like(allowed)
        forces[rows] = shares[:, : len(rows)].T * allowed[rows]
        misses = np.maximum(tube.misses(offsets, shares), self.line.linked & ~self.linked)
        return Path(self.states + (offsets * sizes).T, forces, allowed, misses)

    def tube(self, noise: Array, alone: Array, together: Array) -> tuple[Tube, Array, Array]:
        """Also the force that each row is allowed, which is the unit of its push, and each state's unit."""
        allowed = np.where(self.linked, alone + self.friction, 0.0)
        rows = np.flatnonzero(allowed.any(axis=1))
        response = np.where(self.linked[:, None, None], self.response, 0.0)
        pushes = np.concatenate(
            [response[:, :, rows] * allowed[rows].T[:, None], response @ together.transpose(2, 1, 0)], axis=2
        )
        pushed = 3 * np.abs(pushes).sum(axis=2).mean(axis=0)
        sizes = np.where(self.seen.any(axis=1), noise, np.where(pushed > 0, pushed, 1e-4 * self.widths))
        sizes = np.maximum(sizes, 1e-10 * self.widths)
        tube = Tube(
            np.where(self.linked[:, None, None], self.transition, 0.0) * sizes / sizes[:, None],
            pushes / sizes[:, None],
            np.where(self.linked[:, None], self.drift, 0.0) / sizes,
            self.linked,
            np.where(self.seen, self.line.states - self.states, 0.0).T / sizes,
            self.seen.T,
            np.repeat([1.0, _PARAMETER_PRICE], [len(rows), len(together)]),
        )
        return tube, allowed, sizes


def follow(problem: Problem, model: Model, line: Trace, noise: Array) -> Course:
    """The course about the model's likeliest path, by Gauss-Newton. `noise` bounds each sensor's error."""
    widths = np.ptp(problem.ranges, axis=1)
    states = np.where(np.isfinite(line.states), line.states, model.state_equilibrium[:, None])
    speeds = {
        model.states.index(state.rate): i
        for i, state in enumerate(problem.states.values())
        if state.measured and state.rate and not problem.states[state.rate].measured
    }
    for i, position in speeds.items():
        quotient = np.diff(states[position], append=0.0) / np.diff(line.time, append=np.inf)
        states[i] = np.where(line.linked, quotient, np.roll(np.where(line.linked, quotient, 0.0), 1))
    course = Course(problem, model, line, states, 1e3 * widths)
    for number in range(_ROUNDS):
        alone, together = course.points.freedom(model)
        if not number:  # a position bounds its speed to about √(2 · noise · unexplained acceleration)
            pushed = np.einsum("kij,jk->ik", np.abs(course.inverse_mass), alone + course.friction)
            doubt = noise.copy()
            for i, position in speeds.items():
                doubt[i] = np.sqrt(2 * noise[position] * np.nanmedian(pushed[i]))
        moved = course.path(noise, alone, together).states
        if not np.isfinite(moved).all():
            break
        distance = np.abs(moved - course.states).max(axis=1)
        course = Course(problem, model, line, moved, doubt)
        if (distance < _SETTLED * widths).all() or (number and not problem.hidden_states):
            break
    return course


def closest_path(problem: Problem, model: Model, line: Trace, noise: Array, share: float) -> Path:
    """The search ends early at a path that misses at most this share of the samples."""
    course = follow(problem, model, line, noise)
    return course.path(noise, *course.points.freedom(model), enough=share * line.samples)
