"""The cheapest bounds with which a linear plant has a path through its readings: one more linear program."""

import numpy as np

from ddneural.algebra import Array
from ddneural.identification.estimate.tube import SIDES, Tube

_ITERATIONS = 45
_GAP = 0.01  # of the cost


def cheapest_scales(tube: Tube, shares: Array, costs: Array, ends: Array, beyond: float) -> Array:
    """A scale σ for each state's error and then each push, between the two rows of `ends`.

    At each instant the bound becomes 1 + `shares` (σ − 1). The scales minimise `costs` @ σ, where an excess
    is priced so that about `beyond` instants exceed each. The method is that of `Tube.closest`.
    """
    states, pushes = tube.likeliest()
    n, (low, high) = states.shape[1], ends
    counts = np.hstack([tube.seen, np.ones(pushes.shape, bool)])
    values = np.hstack([states - tube.readings, pushes]) * counts
    prices = np.where(shares > 0, costs / np.where(shares > 0, shares, 1.0), costs.sum()) / beyond
    scales = np.clip(np.abs(values).max(axis=0), low + 0.1 * np.minimum(high - low, 1.0), None)
    scales = np.minimum(scales, low + 0.9 * (high - low))
    # Each side of a bound has an excess t, a slack s and their multipliers z and y; each end has e.
    aim = float(costs @ scales) / values.size
    room = 1 + shares * (scales - 1) - SIDES * values
    t = np.maximum(-room, 0.0) + aim / prices + 0.1 * (room < 0.1)
    s = room + t
    y = np.minimum(aim / s, prices / 2)
    z, sides, reach = prices - y, SIDES[:, 0], 0.5
    margins = sides * (scales - ends)
    e = np.minimum(costs, costs / margins)
    for _ in range(_ITERATIONS):
        gap = float(np.vdot(y, s) + np.vdot(z, t) + np.vdot(e, margins))
        if not gap > _GAP * costs @ scales:
            break
        aim = gap / (2 * t.size) * max((1 - reach) ** 2, 0.05)
        w, g = 1 / (t / z + s / y), aim / z - t - aim / y + s
        weights, pull, tilt = w[0] + w[1], y - w * g, (w[0] - w[1]) * shares
        solve = tube.solver(weights[:, :n] * tube.seen, weights[:, n:])
        here = np.hstack([states, pushes])
        first = np.hstack(solve(*np.hsplit(here + (pull[1] - pull[0]) / weights, [n]))) - here
        # How the path follows each scale; eliminating it leaves a small system in the scales.
        follows = np.array(
            [np.hstack(solve(*np.hsplit(tilt / weights * unit, [n]), 0.0)) for unit in np.eye(len(costs))]
        )
        curvature = np.diag((weights * shares**2).sum(axis=0) + (e / margins).sum(axis=0))
        curvature -= (tilt * counts * follows).sum(axis=1).T
        slope = (shares * pull.sum(axis=0) + tilt * counts * first).sum(axis=0) - costs
        change = np.linalg.lstsq(curvature, slope + (sides * aim / margins).sum(axis=0), rcond=None)[0]
        move = first + np.tensordot(change, follows, 1)
        dy = w * (SIDES * (move * counts) - shares * change - g)
        dt, ds = (aim + t * dy) / z - t, (aim - s * dy) / y - s
        de = (aim - e * sides * change) / margins - e
        primal = _step((dt, t), (ds, s), (sides * change, margins))
        dual = _step((dy, y), (-dy, z), (de, e))
        states, pushes = np.hsplit(here + primal * move, [n])
        scales, t, s = scales + primal * change, t + primal * dt, s + primal * ds
        y, z, e, reach = y + dual * dy, z - dual * dy, e + dual * de, min(primal, dual)
        margins = sides * (scales - ends)
    return np.asarray(scales)


def _step(*pairs: tuple[Array, Array]) -> float:
    """The share of its change that leaves each of these positive."""
    return 0.99 / max(0.99, *(-float((change / value).min()) for change, value in pairs))
