"""What the logs show of each `rate`, added to a model's bounds. It can only widen them."""

from dataclasses import replace

import numpy as np

from ddneural.algebra import Array
from ddneural.identification.kinematics import RateCheck
from ddneural.identification.model_set.contradiction import rounded_up
from ddneural.system.model import Model, Spread


def added(stated: Array, estimated: Array) -> Array:
    """Forces of two origins. A stated one keeps its digits where nothing is added to it."""
    return np.where(estimated > 0, [rounded_up(total) for total in stated + estimated], stated)


def with_rate_errors(model: Model, rates: dict[str, RateCheck]) -> Model:
    """Where no stated bound was checked against a `rate`, the set takes in what the logs show of it."""
    bounds = model.bounds
    unit, spreads, offsets, notes = np.eye(len(model.states)), [], np.zeros(len(model.states)), []
    for name, check in rates.items():
        i, radius = model.states.index(name), rounded_up(check.factor_radius)
        offsets[i] = rounded_up(check.sure_bias)
        spreads += [Spread(unit[:, [i]], radius * model.coefficients[[i]])] * bool(radius)
        notes.append(
            f"{name}' = {check.rate} is taken {f'to hold within {radius:.2%}' if radius else 'as exact'}"
            f"{f', but for an offset of {offsets[i]:g}' if offsets[i] else ''}; the logs give a factor of "
            f"{check.factor:.4g} ({check.low:.4g} to {check.high:.4g})."
        )
    disturbance = added(bounds.disturbance, offsets)
    bounds = replace(bounds, spreads=(*bounds.spreads, *spreads), disturbance=disturbance)
    return replace(model, uncertainty=bounds, assumptions=(*model.assumptions, *notes))
