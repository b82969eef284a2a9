"""The observer in float32, as ONNX and C share it."""

from dataclasses import dataclass

import numpy as np

from ddneural.algebra import Array
from ddneural.errors import InputError
from ddneural.export.embedded.operations import RECORDER, Operation
from ddneural.export.embedded.routines import rounded_inward
from ddneural.export.estimation import Estimation
from ddneural.proof.float32 import ROUNDOFF, TINY, evaluation_error


@dataclass(frozen=True, eq=False)
class ObserverRoutine:
    """`block` is the history's newest, from the ports `sensors` and `last_actions`.

    The history is that and then the memory, held within `clamp`. `estimate` reads it from the port `history`.
    `in_range` is 0 where the same two ports show that the conditions of the warm-up do not hold.
    """

    estimation: Estimation
    block: Operation
    clamp: Array
    estimate: Operation
    in_range: Operation


def observer_routine(estimation: Estimation) -> ObserverRoutine:
    observer, ranges = estimation.observer, estimation.block_ranges
    p, size = len(observer.measured), observer.gain.shape[1]
    clamp = np.array([-estimation.clamp, estimation.clamp])
    if not np.isfinite(evaluation_error(estimation.estimate, np.tile(clamp, (size, 1)))).all():
        raise InputError(
            "the observer does not fit in float32; use `scale` and `offset` in the problem file to bring "
            "the ranges and limits nearer to 1"
        )
    sensors = Operation("port", p, name="sensors")
    last_actions = Operation("port", len(ranges) - p, name="last_actions")
    wrapped, on_its_turn = (
        RECORDER.stack(
            [estimation.wrap(periodic_only).apply(RECORDER, sensors, Operation.floor), last_actions]
        )
        for periodic_only in (False, True)
    )
    # The ends are widened by a few roundings, so that a signal which rests on one counts as within it.
    margin = 4 * ROUNDOFF * np.abs(ranges).max(axis=1) + TINY
    bounds = rounded_inward(ranges + np.outer(margin, (-1.0, 1.0)))
    return ObserverRoutine(
        estimation,
        wrapped,
        clamp,
        estimation.estimate(RECORDER, Operation("port", size, name="history")),
        Operation("within", 1, (on_its_turn,), bounds),
    )
