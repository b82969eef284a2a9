"""Where the loop ends once the set points stay constant: first in a small box, and then near a true rest."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ddneural.algebra import Array
from ddneural.proof.gains.cells import GoalCells
from ddneural.proof.gains.errors import Errors, LoopErrors, Remainders, Signals
from ddneural.proof.gains.invariance import WIDENINGS, widened, with_motion
from ddneural.proof.gains.linear_loop import LinearLoop
from ddneural.proof.gains.responses import NoProof, Responses
from ddneural.proof.matrices.balls import Ball
from ddneural.proof.matrices.spans import around_zero, common, holds_strictly, joined
from ddneural.proof.rounding.accuracy import cast_error, up

_STALLED = 0.99
_ROUNDS, _LINEAR_ROUNDS = 40, 500


@dataclass(frozen=True, eq=False)
class SettledLoop:
    """With the goals and the demand constant in one of the `cells`. `passed` is as in the `loop`."""

    errors: LoopErrors
    loop: LinearLoop
    responses: Responses
    cells: GoalCells
    passed: Array

    def narrowed(self, bounds: Ball) -> Ball:
        """Bounds that hold from some time on, if these do: each image holds once the sums have run out."""
        return _until_stalled(lambda known: self._image(known, self.errors, steady=False), bounds, _ROUNDS)

    def distances(self, bounds: Ball) -> Signals:
        """From a true rest, at which each pinned state has its set point. The loop must pass whole commands.

        The loop that has constant errors in its pinned readings, and no others, has a fixed point that is
        such a rest. So the true loop differs from that one by bounded errors, and by the remainders' slopes.
        """
        assert (self.passed == 1).all()
        errors, box = self._with_rest(bounds)
        # The rest is the one for the part of the bias that stays.
        errors = replace(errors, bias=0 * errors.bias, drifting=errors.drifting * (errors.drift > 0))
        loop, cells, plant, y = self.loop, self.cells, errors.plant, self.loop.signals.split(box)
        whole, plant_box = (
            errors.remainders(cells, y, self.passed, settled=True),
            errors.plant_box(cells, y),
        )
        moving = np.concatenate([plant.variables("held", "state", "felt", "signs"), plant.pushes])
        slopes = errors.rate_remainder.steepness(plant_box, moving)
        law_slopes = errors.form.steepness(errors.law_box(cells, y))
        # A sign() that may change is zero at the rest.
        signs = around_zero(plant_box.radius[:, plant.blocks["signs"]] > 0.5)
        pushes, nothing = around_zero(np.ones(len(plant.pushes))), around_zero(0 * cells.demand.middle)
        rest = plant.rest.over(cells.goals + y["lead"])[:, : len(errors.noise)]
        rounding = errors.form.rounding(cells.goals, rest + y["reading"], y["inner"], cells.demand, True)

        def image(known: Ball) -> Ball:
            d = loop.signals.split(known)
            sizes = joined(d["lead"], d["tube"], errors.any_felt(d), signs, pushes).size
            law_sizes = joined(d["reading"], d["inner"], nothing, d["action"]).size
            left = Remainders(
                around_zero(0 * whole.offset.radius),
                around_zero(np.einsum("cij,cj->ci", slopes, sizes)),
                around_zero(np.einsum("cij,cj->ci", law_slopes, law_sizes) + rounding),
                around_zero(whole.slewed.size),
                around_zero(whole.action.size),
                0 * whole.offset_slopes,
                whole.rest_slopes,
            )
            return self._response(known, errors.errors(nothing, d, left, settled=True), steady=False)

        return loop.signals.split(_until_stalled(image, around_zero(2 * box.radius), _LINEAR_ROUNDS))

    def _with_rest(self, bounds: Ball) -> tuple[LoopErrors, Ball]:
        """The errors with a reading's constant added to its noise, and bounds that also hold the rest.

        Let the new signals be the steady response to the errors at the old ones, and let the new constant be
        the `miss`. That maps a box into itself, so by Brouwer's theorem it has a fixed point. There the miss
        is the reading's own constant, and so the state has its target.
        """
        errors, pinned = self.errors, list(self.errors.form.pinned)
        if not errors.sampled.rests_with_samples:
            raise NoProof("the plant may move between samples that do not change")
        # A governor's goal is the set point in float32.
        rounded = cast_error(self.cells.goals.size).max(axis=0) if self.cells.goals.middle.size else 0.0
        constant, box = np.zeros(len(errors.noise)), widened(bounds, bounds, WIDENINGS[0])
        for factor in WIDENINGS:
            image = self._image(box, replace(errors, noise=constant), steady=True)
            needed = up(image.size[:, self.loop.signals["miss"]].max(axis=0) + rounded)
            if holds_strictly(box, image) and (needed < constant[pinned]).all():
                return replace(errors, noise=up(errors.noise + constant)), box
            box = widened(box, image, factor)
            constant[pinned] = np.maximum(constant[pinned], 1.1 * needed)
        raise NoProof("no state of rest could be enclosed for every set point")

    def _image(self, known: Ball, errors: LoopErrors, steady: bool) -> Ball:
        y = self.loop.signals.split(known)
        left = errors.remainders(self.cells, y, self.passed, settled=True)
        return self._response(known, errors.errors(self.cells.demand, y, left, settled=True), steady)

    def _response(self, known: Ball, errors: Errors, steady: bool) -> Ball:
        """The demand and the bias are constant. Other errors than the slow ones jump, unless `steady`."""
        responses, loop = self.responses, self.loop
        gain, w = responses.steady, loop.errors.join(errors.named)
        by_value = (np.arange(loop.errors.size) < loop.slow.stop) | steady
        spread = w.radius @ np.where(by_value, gain.size, responses.peak).T
        spread = spread + (not steady) * errors.drift @ responses.by_late_drift[:, loop.slow].T
        signals = Ball.exactly(w.middle) @ gain.mT + around_zero(spread) + responses.leaked(known)
        return with_motion(loop, signals, errors.motion)


def _until_stalled(image: Callable[[Ball], Ball], bounds: Ball, rounds: int) -> Ball:
    for _ in range(rounds):
        earlier, bounds = bounds, common(bounds, image(bounds))
        if not (bounds.radius < _STALLED * earlier.radius - 1e-50).any():
            break
    return bounds
