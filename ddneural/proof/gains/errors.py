"""Bounds on what the linear loop leaves out, from bounds on its signals."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ddneural.algebra import Array
from ddneural.proof.gains.cells import GoalCells
from ddneural.proof.gains.law_forms import LawForm
from ddneural.proof.gains.resting_plant import RestingPlant
from ddneural.proof.gains.sampled_plant import SampledPlant
from ddneural.proof.matrices.balls import Ball
from ddneural.proof.matrices.enclosed import Enclosed
from ddneural.proof.matrices.spans import around_zero, between, ends, hull, joined, of_rows, times
from ddneural.proof.rounding.accuracy import ROUNDOFF, SLACK, TINY
from ddneural.system.memory import Actuators

Signals = dict[str, Ball]
_NO_SLEW = 1e100


class Remainders(NamedTuple):
    """Of the plant's rate, in two parts, of the law, of the slew and of the limits.

    The slopes are by the held states: of the offset, and of what the rests' linear part leaves.
    """

    offset: Ball
    rate: Ball
    law: Ball
    slewed: Ball
    action: Ball
    offset_slopes: Array
    rest_slopes: Array


class Errors(NamedTuple):
    """By name; the most that a slow one changes in an update; and how far the state moves within a period."""

    named: Signals
    drift: Array
    motion: Ball


@dataclass(frozen=True, eq=False)
class LoopErrors:
    """For one cell of the `parameters`, in which the plant's linear part is `dynamics`.

    `noise` bounds each reading's error. Each input has a `bias` that is constant between its steps, and a
    `drifting` one that changes by at most `drift` in an update. The remainders are what the linear parts
    leave of the plant's rate, of its moving part, and of the rests.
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
    moving_remainder: Enclosed
    rest_remainder: Enclosed

    def remainders(self, cells: GoalCells, y: Signals, passed: Array, settled: bool) -> Remainders:
        form, n = self.form, len(self.noise)
        rest = self.plant.rest.over(cells.goals + y["lead"])
        rounding = form.rounding(cells.goals, rest[:, :n] + y["reading"], y["inner"], cells.demand, settled)
        limits, slewed = self._actuators.limits, self._actuators.steps < np.inf
        steps = np.where(slewed, self._actuators.steps, _NO_SLEW)
        # The float32 ends of the slew and of the limits lie a little beside the exact ones.
        beside = around_zero(3 * ROUNDOFF * (np.abs(limits).max(axis=1) + steps * slewed) + TINY)
        floor, ceiling = (Ball.exactly(end) - rest[:, n:] + beside for end in limits.T)
        return self.plant_remainders(cells, y)._replace(
            law=form.remainder(self.law_box(cells, y)) + around_zero(rounding),
            slewed=_cut_off(y["step"], beside - Ball.exactly(steps), beside + Ball.exactly(steps), passed[0]),
            action=_cut_off(y["slewed"], floor, ceiling, passed[1]),
        )

    def plant_remainders(self, cells: GoalCells, y: Signals) -> Remainders:
        """With none for the controller."""
        plant, box, none = self.plant, self.plant_box(cells, y), around_zero(0 * y["action"].radius)
        held, count = plant.variables("held"), plant.blocks["held"].stop
        # The rest moves on to where the next update has it.
        swept = joined(hull(box[:, :count], box[:, :count] + y["shift"]), box[:, count:])
        return Remainders(
            plant.offset.over(box),
            self.moving_remainder.over(box),
            around_zero(np.zeros((len(cells), len(self.form.linear.middle)))),
            none,
            none,
            plant.offset.steepness(swept, held),
            self.rest_remainder.steepness(swept[:, :count], held),
        )

    def plant_box(self, cells: GoalCells, y: Signals) -> Ball:
        return self.plant.box(cells.goals + y["lead"], y["tube"], self.any_felt(y), self.parameters)

    def any_felt(self, y: Signals) -> Ball:
        """The input that is felt at any instant. The signals have the drifting bias at a period's mean."""
        felt, m = y["felt"], len(self.bias)
        for first in range(0, y["others"].middle.shape[1], m):
            felt = hull(felt, y["others"][:, first : first + m])
        return felt + around_zero(self.drift)

    def law_box(self, cells: GoalCells, y: Signals) -> Ball:
        return joined(y["reading"], y["inner"], cells.demand, y["action"])

    def errors(self, demand: Ball, y: Signals, left: Remainders, settled: bool) -> Errors:
        """Unless the loop has `settled`, the bias may step at any instant."""
        sampled, n, m, change = self.sampled, len(self.noise), len(self.bias), self._largest_change(y)
        shifted, offset_drift = (
            np.einsum("cij,cj->ci", slopes, y["shift"].size)
            for slopes in (left.rest_slopes, left.offset_slopes)
        )
        varying = joined(left.rate, around_zero(self.drift + self.bias * (not settled))).radius
        uneven = varying @ sampled.uneven.T
        # Twice a period, the plant may feel one of the other inputs for as long as a change may slip.
        slipped = (
            4 * np.array([schedule.slip for schedule in sampled.schedules]) * change
        ) @ sampled.kicked.T
        earlier = [around_zero(shifted[:, n:])] * (
            (y["last"].middle.shape[1] + y["past"].middle.shape[1]) // m
        )
        rate = y["rate"] + left.rate + times(self.dynamics[:, n:], around_zero(change + self.drift))
        named = {
            "demand": demand,
            "bias": around_zero(self.bias),
            "drifting": around_zero(self.drifting),
            "offset": left.offset,
            "reading": around_zero(self.noise),
            "command": left.law[:, :m],
            "slewed": left.slewed,
            "action": left.action,
            "rate": left.rate,
            "tilt": around_zero(varying),
            "push": joined(around_zero(shifted[:, :n] + uneven + slipped), left.law[:, m:], *earlier),
        }
        drift = joined(around_zero(self.drift), around_zero(offset_drift)).radius
        return Errors(named, drift, around_zero(rate.size @ sampled.moved.T))

    def early_errors(self, cells: GoalCells, y: Signals, left: Remainders) -> Errors:
        """While inputs from before the hand-over may be felt, which are anywhere within the limits."""
        limits, n = self.form.problem.limits, len(self.noise)
        resting = self.plant.rest.over(cells.goals + y["lead"])[:, n:]
        felt = of_rows(limits) - resting + around_zero(self.bias + self.drifting)
        count = y["changes"].middle.shape[1] // len(limits)
        changes = around_zero(np.tile(np.ptp(limits, axis=1), (len(cells), count)))
        early = y | {"felt": felt, "others": felt[:, :0], "changes": changes}
        rate = self.moving_remainder.over(self.plant_box(cells, early))
        return self.errors(cells.demand, early, left._replace(rate=rate), settled=False)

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
