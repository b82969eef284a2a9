"""Bounds on what the linear loop leaves out, from bounds on its signals."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ddneural.algebra import Array
from ddneural.proof.gains.cells import GoalCells
from ddneural.proof.gains.enclosed import Enclosed
from ddneural.proof.gains.law_forms import LawForm
from ddneural.proof.gains.resting_plant import RestingPlant
from ddneural.proof.gains.sampled_plant import SampledPlant
from ddneural.proof.gains.spans import around_zero, between, ends, hull, joined, times
from ddneural.proof.matrices.balls import Ball
from ddneural.proof.rounding.accuracy import ROUNDOFF, SLACK, TINY
from ddneural.system.memory import Actuators

Signals = dict[str, Ball]


class Remainders(NamedTuple):
    """Of the plant's rate, of the law, of the slew and of the limits; and the slopes of the rests' own."""

    rate: Ball
    law: Ball
    slewed: Ball
    action: Ball
    rests: Array


@dataclass(frozen=True, eq=False)
class LoopErrors:
    """For one cell of the `parameters`, in which the plant's linear part is `dynamics`.

    `noise` bounds each reading's error and `bias` each input's. A part of the bias, of at most `drifting`,
    changes by at most `drift` from one update to the next; the rest of it is constant between its steps.
    """

    form: LawForm
    plant: RestingPlant
    sampled: SampledPlant
    dynamics: Array
    rest_slopes: Array
    parameters: Ball
    noise: Array
    bias: Array
    drifting: Array
    drift: Array
    rate_remainder: Enclosed
    rest_remainder: Enclosed

    def remainders(self, cells: GoalCells, y: Signals, passed: Array, settled: bool) -> Remainders:
        form, n, held = self.form, len(self.noise), cells.goals + y["lead"]
        rest = self.plant.rest.over(held)
        rounding = form.rounding(cells.goals, rest[:, :n] + y["reading"], y["inner"], cells.demand, settled)
        limits, steps = (
            self._actuators.limits,
            np.where(self._actuators.steps < np.inf, self._actuators.steps, 1e100),
        )
        # The float32 ends of the slew and of the limits lie a little beside the exact ones.
        beside = around_zero(3 * ROUNDOFF * (np.abs(limits).max(axis=1) + steps * (steps < 1e100)) + TINY)
        floor, ceiling = (Ball.exactly(end) - rest[:, n:] + beside for end in limits.T)
        return Remainders(
            self.rate_remainder.over(self.plant_box(cells, y, settled)),
            form.remainder(self.law_box(cells, y)) + around_zero(rounding),
            _cut_off(y["step"], beside - Ball.exactly(steps), beside + Ball.exactly(steps), passed[0]),
            _cut_off(y["slewed"], floor, ceiling, passed[1]),
            self.rest_remainder.steepness(hull(held, held + y["shift"]), self.plant.variables("held")),
        )

    def plant_box(self, cells: GoalCells, y: Signals, settled: bool) -> Ball:
        return self.plant.box(cells.goals + y["lead"], y["tube"], self.any_felt(y, settled), self.parameters)

    def any_felt(self, y: Signals, settled: bool) -> Ball:
        """The input that is felt at any instant of a period, with its bias.

        The signals hold the bias of any instant, unless the bias is taken as settled at its mean.
        """
        felt, m = y["felt"], len(self.bias)
        for first in range(0, y["others"].middle.shape[1], m):
            felt = hull(felt, y["others"][:, first : first + m])
        return felt + around_zero(self.drift * settled)

    def law_box(self, cells: GoalCells, y: Signals) -> Ball:
        return joined(y["reading"], y["inner"], cells.demand, y["action"])

    def errors(self, demand: Ball, y: Signals, left: Remainders, settled: bool) -> tuple[Signals, Ball]:
        """The errors by name, and how far the state can move within the period."""
        sampled, n, m = self.sampled, len(self.noise), len(self.bias)
        shifted = around_zero(np.einsum("cij,cj->ci", left.rests, y["shift"].size))
        uneven = (
            joined(left.rate, around_zero(self.drift if settled else self.bias)).radius @ sampled.uneven.T
        )
        # Twice a period, the plant may feel one of the other inputs for as long as a change may slip.
        slips = np.array([schedule.slip for schedule in sampled.schedules])
        slipped = (4 * slips * self._largest_change(y)) @ sampled.kicked.T
        earlier = (y["last"].middle.shape[1] + y["past"].middle.shape[1]) // m
        push = joined(
            shifted[:, :n] + around_zero(uneven + slipped), left.law[:, m:], *[shifted[:, n:]] * earlier
        )
        rate = (
            y["rate"]
            + left.rate
            + times(self.dynamics[:, n:], around_zero(self._largest_change(y) + self.drift * settled))
        )
        return {
            "demand": demand,
            "bias": around_zero(self.bias),
            "reading": around_zero(self.noise),
            "command": left.law[:, :m],
            "slewed": left.slewed,
            "action": left.action,
            "rate": left.rate,
            "push": push,
        }, around_zero(rate.size @ sampled.moved.T)

    def _largest_change(self, y: Signals) -> Array:
        sizes = y["changes"].size
        return np.asarray(
            sizes.reshape(len(sizes), sizes.shape[1] // len(self.bias), len(self.bias)).max(
                axis=1, initial=0.0
            )
        )

    @cached_property
    def _actuators(self) -> Actuators:
        return Actuators.of(self.form.problem)


def _cut_off(value: Ball, floor: Ball, ceiling: Ball, passed: Array) -> Ball:
    """clip(value, floor, ceiling) − passed · value. It rises with both ends, and bends only at them."""
    low, high = ends(value)
    extremes = []
    for least, most in zip(ends(floor), ends(ceiling), strict=True):
        points = np.array([low, high, np.clip(least, low, high), np.clip(most, low, high)])
        extremes.append(np.clip(points, least, most) - passed * points)
    return between(extremes[0].min(axis=0), extremes[1].max(axis=0)) + around_zero(SLACK * value.size)
