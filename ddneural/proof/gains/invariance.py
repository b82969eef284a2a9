"""Bounds that the loop keeps for ever from the hand-over on, whatever the set points and the errors do.

If the signals have kept within some bounds so far, the errors have kept within what those bounds allow. If
the responses to such errors lie strictly within the bounds, the signals cannot be the first to leave them.
"""

import numpy as np

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.proof.gains.errors import LoopErrors
from ddneural.proof.gains.linear_loop import LinearLoop
from ddneural.proof.gains.responses import NoProof, Responses
from ddneural.proof.gains.spans import around_zero, common, holds_strictly, hull, hull_of_cells, joined
from ddneural.proof.matrices.balls import Ball

WIDENINGS = 1 + np.minimum(0.001 * 1.35 ** np.arange(24), 0.05)
"""By which a guess at the bounds is widened in each round: little at first, so that they end tight."""


def widened(bounds: Ball, more: Ball, factor: float) -> Ball:
    both = hull(bounds, more)
    return Ball(both.middle, both.radius * factor)


def with_motion(loop: LinearLoop, signals: Ball, motion: Ball) -> Ball:
    parts = loop.signals.split(signals)
    return loop.signals.join(parts | {"tube": parts["tube"] + motion})


class Invariance:
    """`radii` are those of the hand-over, and `passed` the shares with which the `loop` was built."""

    def __init__(
        self, errors: LoopErrors, loop: LinearLoop, responses: Responses, radii: Array, passed: Array
    ) -> None:
        self.errors, self.loop, self.responses, self.passed = errors, loop, responses, passed
        self.cells = cells = errors.form.roaming
        self._earlier = cells.earlier(responses.last)
        self._radii = cells.hull(Ball.exactly(radii[:, None]), *self._earlier)[1][..., 0]

    def image(self, bounds: Ball) -> Ball:
        """[cell, signal]: where the signals are now, if they have been within `bounds` until now."""
        loop, responses, cells, y = self.loop, self.responses, self.cells, self.loop.signals.split(bounds)
        left = self.errors.remainders(cells, y, self.passed, settled=False)
        named, drift, motion = self.errors.errors(cells.demand, y, left, settled=False)
        errors, slow = loop.errors.join(named), loop.slow
        low, high = cells.hull(errors, *self._earlier)
        low[..., slow] = high[..., slow] = 0.0
        signals = responses.from_start(low, high, self._radii, errors[:, slow], slow)
        if len(cells) > 1:  # a goal that came far in one direction cannot also have gone fast in the other
            low[..., 0] = high[..., 0] = 0.0
            governed = responses.of_means(*cells.mean_steps(*self._earlier), cells.demand.size[:, 0].max())
            signals = common(
                signals, responses.from_start(low, high, self._radii, errors[:, slow], slow) + governed
            )
        drifted = around_zero(responses.by_drift[:, slow] @ drift.max(axis=0))
        return with_motion(loop, signals + drifted + responses.leaked(hull_of_cells(bounds)), motion)

    def nothing(self) -> Ball:
        return around_zero(np.zeros((len(self.cells), self.loop.signals.size)))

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
        y, plant = self.loop.signals.split(bounds), self.errors.plant
        if not plant.unsafe.over(joined(self.cells.goals + y["lead"], y["tube"])).is_negative():
            raise NoProof("the state may leave its ranges or its constraints")
