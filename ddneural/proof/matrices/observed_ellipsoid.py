"""What an observer's local bounds give on an ellipsoid, without a box in any of its dimensions."""

import numpy as np

from ddneural.algebra import NUMPY, Array
from ddneural.proof.energy.gains import LoopGains
from ddneural.proof.matrices.balls import Ball
from ddneural.proof.observer.local_error import sizes_at
from ddneural.system.design import Design

_SLACK = 1 + 1e-9  # outweighs the rounding of sums and products of positive numbers
_PASSES = 30


@np.errstate(all="ignore")
def past_energy(design: Design, gains: LoopGains, reach: Array) -> Array:
    """`gains.past`, for a state within `reach` of the equilibrium from the first estimate to its update."""
    if (observer := design.model.observer) is None:
        return gains.past
    try:
        ticks, spread = sizes_at(observer.local.speeds, np.array([gains.memory]), design.model.step)
    except OverflowError:
        return gains.past
    sizes = np.minimum(spread(int(ticks[0])) @ np.append(1.0, reach) * _SLACK, _farthest(design))
    shares = observer.local.forces(NUMPY, sizes[:, None])[:, 0] / observer.residuals.forces
    return np.asarray(gains.past * np.fmin(shares**2 * _SLACK, 1.0))


@np.errstate(all="ignore")
def estimate_gap(design: Design, cost: Ball, reach: Array) -> float:
    """A bound on √V of the error of any estimate within `reach`, if the state is within the ranges.

    The state is within the error of the estimate, and the error's bound shrinks with the state.
    """
    local = design.loop.estimator.local
    assert local is not None
    sizes, frame = _farthest(design), Ball.exactly(local.frame)
    for _ in range(_PASSES):
        widths = local.bounds(NUMPY, sizes[:, None])[:, 0] * _SLACK
        errors = np.minimum(np.abs(local.frame) @ widths, design.loop.estimator.error)
        sizes = np.minimum(sizes, (reach + errors) * _SLACK)
    return float(np.sqrt(widths @ (frame.mT @ cost @ frame).size @ widths) * _SLACK)


def _farthest(design: Design) -> Array:
    return np.asarray(np.abs(design.problem.ranges - design.centre[:, None]).max(axis=1) * _SLACK)
