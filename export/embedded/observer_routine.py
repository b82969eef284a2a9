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

    The history is that and then the memory, held within `clamp`. If angles are followed, it is the port
    `readings`, and `followed` replaces it. `estimate` and `crossing` read the result from the port `history`.
    Where `crossing` is not 0, the estimate is to be NaN.
    `in_range` is 0 where the first two ports show that the conditions of the warm-up do not hold.
    """

    estimation: Estimation
    block: Operation
    clamp: Array
    estimate: Operation
    in_range: Operation
    followed: Operation | None
    crossing: Operation | None


def observer_routine(estimation: Estimation) -> ObserverRoutine:
    observer, ranges = estimation.observer, estimation.block_ranges
    p, size = len(observer.measured), observer.gain.shape[1]
    clamp = np.array([-estimation.clamp, estimation.clamp])
    reach = 4 * clamp if estimation.followed else clamp  # old readings move by up to the clamp's width
    if not np.isfinite(evaluation_error(estimation.estimate, np.tile(reach, (size, 1)))).all():
        raise InputError(
            "the observer does not fit in float32; use `scale` and `offset` in the problem file to bring "
            "the ranges and limits nearer to 1"
        )
    sensors = Operation("port", p, name="sensors")
    last_actions = Operation("port", len(ranges) - p, name="last_actions")
    wrapped = RECORDER.stack([estimation.wrap().apply(RECORDER, sensors, Operation.floor), last_actions])
    readings, history = (Operation("port", size, name=name) for name in ("readings", "history"))
    # The ends are widened by a few roundings, so that a signal which rests on one counts as within it.
    margin = 4 * ROUNDOFF * np.abs(ranges).max(axis=1) + TINY
    bounds = rounded_inward(ranges + np.outer(margin, (-1.0, 1.0)))
    return ObserverRoutine(
        estimation,
        wrapped,
        clamp,
        estimation.confined_estimate(RECORDER, history),
        Operation("within", 1, (wrapped,), bounds),
        estimation.follow(RECORDER, readings, Operation.floor) if estimation.followed else None,
        estimation.crossing(RECORDER, history),
    )
