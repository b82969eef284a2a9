"""Set points that no controller could hold, told before any training."""

import numpy as np

from ddneural.algebra import Array
from ddneural.synthesis.tracking.rests import Rests, samples

ROOM_TO_CONTROL = 0.25
"""The share of an input's half-range that the advice leaves for moving and for rejecting errors."""
_SHARES = np.linspace(0.0, 1.0, 101)


def unholdable(rests: Rests) -> str | None:
    problem, model = rests.problem, rests.model
    if name := rests.without_steady_gain():
        return (
            f"no constant input moves where {name} rests, so it cannot follow set points; give the set "
            "points to another state"
        )
    inside = rests.holdable(samples(rests.targets, 17))
    if inside.all():
        return None
    n, failing = len(model.states), np.flatnonzero(~inside.all(axis=0))
    names = (*model.states, *model.inputs)
    if not inside.any(axis=1).all():
        cause = "the model has no state of rest"
    elif failing[-1] >= n:
        biased = ", with its bias," * bool(model.bias_bound(problem)[failing[-1] - n])
        cause = f"{names[failing[-1]]}{biased} would have to exceed its limits"
    else:
        cause = f"{names[failing[0]]} would rest outside its range"
    if not problem.tracked:
        return f"for some plants, {cause} at the equilibrium"
    held, roomy = (_holdable_part(rests, room) for room in (0.0, ROOM_TO_CONTROL))
    if held is None:
        return f"{cause} even in the middle of the set points; ask for others, or widen the limits"
    advice = (
        f"; ask for no more than {in_words(rests, roomy)}, which leaves room to control"
        if roomy is not None
        else ""
    )
    return f"at some of the set points {cause}; the inputs can hold {in_words(rests, held)}{advice}"


def in_words(rests: Rests, rows: Array) -> str:
    """The intervals of the states with set points, rounded inward."""
    words = []
    for state, (low, high) in zip(rests.problem.tracked, rows, strict=False):
        unit = 10.0 ** (np.floor(np.log10(high - low)) - 2) if high > low else 0.0
        ends = (
            (np.ceil(low / unit - 1e-9) * unit, np.floor(high / unit + 1e-9) * unit) if unit else (low, high)
        )
        words.append(f"{rests.model.states[state]} in [{ends[0] + 0.0:.8g}, {ends[1] + 0.0:.8g}]")
    return " and ".join(words)


def _holdable_part(rests: Rests, room: float) -> Array | None:
    """The part about the equilibrium. One held state has each end found alone; more shrink together."""
    middle = rests.middle[list(rests.held)][:, None]
    reach = rests.targets - middle
    if len(reach) == 1:
        kept = [rests.holdable(middle + end * _SHARES[:, None], room).all(axis=1) for end in reach[0]]
    else:
        corners = samples(reach, 0)
        points = (middle.T + _SHARES[::5, None, None] * corners).reshape(-1, len(reach))
        kept = [rests.holdable(points, room).all(axis=1).reshape(-1, len(corners)).all(axis=1)] * 2
    counts = np.array([np.logical_and.accumulate(each).sum() for each in kept])
    return middle + reach * (counts - 1) / (np.size(kept[0]) - 1) if counts.all() else None
