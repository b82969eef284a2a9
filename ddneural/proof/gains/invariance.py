"""Bounds that the loop keeps for ever from the hand-over on, whatever the set points and the errors do.

If the signals have kept within some bounds so far, the errors have kept within what those bounds allow. If
the responses to such errors lie strictly within the bounds, the signals cannot be the first to leave them.
"""

from typing import NamedTuple

import numpy as np

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.proof.gains.cells import GoalCells, Indices
from ddneural.proof.gains.errors import LoopErrors
from ddneural.proof.gains.linear_loop import LinearLoop
from ddneural.proof.gains.responses import NoProof, Responses
from ddneural.proof.matrices.balls import Ball
from ddneural.proof.matrices.spans import (
    around_zero,
    common,
    ends,
    holds_strictly,
    hull,
    hull_of_cells,
    joined,
)
from ddneural.proof.rounding.accuracy import up

WIDENINGS = 1 + np.minimum(0.001 * 1.35 ** np.arange(30), 0.05)
"""By which a guess at the bounds is widened in each round: little at first, so that they end tight."""


def widened(bounds: Ball, more: Ball, factor: float) -> Ball:
    """Only what is new is widened, so that a signal which has room does not push the others on."""
    return hull(bounds, Ball(more.middle, more.radius * factor))


def with_motion(loop: LinearLoop, signals: Ball, motion: Ball) -> Ball:
    parts = loop.signals.split(signals)
    return loop.signals.join(parts | {"tube": parts["tube"] + motion})


class Zone(NamedTuple):
    """A linear loop that suits some of the goals. It is as true as any other, for any goal."""

    errors: LoopErrors
    loop: LinearLoop
    responses: Responses


def zones_of(cells: GoalCells, edges: Array) -> list[list[int]]:
    """The cells of each zone, in order. The zones lie between `edges`, which are values of the first goal."""
    places = np.searchsorted(np.sort(edges), cells.goals.middle[:, 0]) if len(edges) else np.zeros(len(cells))
    return [np.flatnonzero(places == zone).tolist() for zone in range(len(edges) + 1)]


class Invariance:
    """`radii` are those of the hand-over, and `passed` the shares with which the loops were built.

    The signals in a cell are bounded by its own zone's loop, with that loop's errors in the earlier cells.
    """

    def __init__(self, zones: list[Zone], edges: Array, radii: Array, passed: Array) -> None:
        self.zones, self.edges, self.radii, self.passed = zones, edges, radii, passed
        self.form, self.plant, self.signals = (
            zones[0].errors.form,
            zones[0].errors.plant,
            zones[0].loop.signals,
        )
        self.cells = self.form.roaming
        self.own = zones_of(self.cells, edges)
        self._earlier = [
            tuple(end[own] for end in self.cells.earlier(zone.responses.last))
            for zone, own in zip(zones, self.own, strict=True)
        ]

    def image(self, bounds: Ball) -> Ball:
        """[cell, signal]: where the signals are now, if they have been within `bounds` until now."""
        images = (
            self._image(bounds, *each)
            for each in zip(self.zones, self.own, self._earlier, strict=True)
            if each[1]
        )
        return joined(*images, axis=0)

    def _image(self, bounds: Ball, zone: Zone, own: list[int], earlier: tuple[Indices, ...]) -> Ball:
        (_, loop, responses), cells, y, slow = zone, self.cells, self.signals.split(bounds), zone.loop.slow
        left = zone.errors.remainders(cells, y, self.passed, settled=False)
        named, drift, motion = zone.errors.errors(cells.demand, y, left, settled=False)
        errors, excess = loop.errors.join(named), np.zeros(loop.errors.size)
        if zone.errors.sampled.depth:
            early = zone.errors.early_errors(cells, y, left)
            (least, most), (low, high) = ends(loop.errors.join(early.named)), ends(errors)
            excess, motion = (
                up(np.maximum(low - least, most - high).max(axis=0, initial=0.0)),
                hull(motion, early.motion),
            )
        low, high = cells.hull(errors, *earlier)
        low[..., slow] = high[..., slow] = 0.0
        others = (
            cells.hull(Ball.exactly(self.radii[:, None]), *earlier)[1][..., 0],
            errors[own][:, slow],
            slow,
            excess,
        )
        signals = responses.from_start(low, high, *others)
        if len(cells) > 1:  # a goal that came far in one direction cannot also have gone fast in the other
            low[..., 0] = high[..., 0] = 0.0
            means = cells.mean_steps(own, responses.last, *earlier)
            governed = responses.of_means(*means, cells.demand.size[:, 0].max())
            signals = common(signals, responses.from_start(low, high, *others) + governed)
        drifted = around_zero(responses.by_drift[:, slow] @ drift.max(axis=0))
        return with_motion(loop, signals + drifted + responses.leaked(hull_of_cells(bounds)), motion[own])

    def nothing(self) -> Ball:
        return around_zero(np.zeros((len(self.cells), self.signals.size)))

    def bounds(self, budget: Budget) -> Ball:
        """Raises `NoProof` unless they are found, and keep the state safe."""
        bounds = self.nothing()
        for factor in WIDENINGS:
            if budget.spent:
                raise NoProof(budget.cause)
            image = self.image(bounds)
            self._require_safety(image)
            if holds_strictly(bounds, image):
                return image
            bounds = widened(bounds, image, factor)
        raise NoProof("the bounds on the loop's errors keep growing")

    def _require_safety(self, bounds: Ball) -> None:
        y = self.signals.split(bounds)
        if not self.plant.unsafe.over(joined(self.cells.goals + y["lead"], y["tube"])).is_negative():
            raise NoProof("the state may leave its ranges or its constraints")
