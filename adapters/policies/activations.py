"""ONNX's activations, as the few that a layer has and their sums and products."""

import math
from collections.abc import Callable
from functools import partial
from typing import get_args

import numpy as np

from ddneural.adapters.policies.layer_chain import Chain
from ddneural.adapters.policies.step import Step, multiplied, require
from ddneural.algebra import NUMPY, Array
from ddneural.errors import InputError
from ddneural.proof.rounding.accuracy import ROUNDOFF
from ddneural.system.policy import Activation, Elementary, through_layers

JUMPS = "jumps, and only a continuous controller can be proved"
UNJOINED = (
    "can be proved only where it compares a value with a constant, and picks between two functions of "
    f"that value which meet there; Hardshrink or Threshold {JUMPS}"
)
COMPARISONS = {"Greater": True, "GreaterOrEqual": True, "Less": False, "LessOrEqual": False}
"""Whether each holds where its first input is the larger."""


def comparison(step: Step, first_is_larger: bool) -> Chain:
    """Stands for the condition: the value, held to the side of the constant on which the condition holds."""
    require(len(step.chains) == 1, UNJOINED)
    edge = step.other
    assert not isinstance(edge, Chain)
    is_above = first_is_larger == (step.position == 0)
    return step.chain.held(edge, np.inf) if is_above else step.chain.held(-np.inf, edge)


def _where(step: Step) -> Chain:
    """Where f and g meet at c, f(x) if x > c else g(x) is f(max(x, c)) + g(min(x, c)) − f(c).

    They need only meet within a rounding of float32, as softplus and the identity do at 20.
    """
    require(0 in step.chains and len(step.chains) > 1, UNJOINED)
    assert step.chain.layer is not None and step.chain.layer.bounds is not None
    (value,), (low, high) = step.chain.sources, step.chain.layer.bounds.T
    branches = [branch for branch in map(step.operand, (1, 2)) if isinstance(branch, Chain)]
    scale = value.layer.weight if value.layer and value.is_product else np.zeros(1)
    if (
        scale.ndim == 1
        and (scale > 0).all()
        and any(branch.moved(value, value) is None for branch in branches)
    ):
        (value,), low, high = value.sources, low / scale, high / scale  # A multiple of it was compared.
    is_above = np.isfinite(low).all()
    edge, otherwise = (low, value.held(-np.inf, low)) if is_above else (high, value.held(high, np.inf))
    parts, ends = [], []
    for branch, side in ((step.operand(1), value.held(low, high)), (step.operand(2), otherwise)):
        if not isinstance(branch, Chain):
            ends.append(branch)
            continue
        part, alone = branch.moved(value, side), branch.moved(value, Chain(value.size))
        if part is None or alone is None:
            raise InputError(UNJOINED)
        parts.append(part)
        ends.append(
            through_layers(alone.finished(), edge[:, None], lambda layer, h: layer.evaluate(NUMPY, h))[:, 0]
        )
    require(np.isfinite([edge, *ends]).all() and np.allclose(ends[0], ends[1], ROUNDOFF, 0), UNJOINED)
    return parts[0] if len(parts) == 1 else (parts[0] + parts[1]).plus(-ends[1])


def _held(step: Step, low: Array | float, high: Array | float) -> Chain:
    bounds = np.column_stack([np.broadcast_to(end, step.chain.size) for end in (low, high)])
    # Exporters write the largest float for an end that is open.
    bounds = np.where(np.abs(bounds) >= np.finfo(np.float32).max, np.copysign(np.inf, bounds), bounds)
    require(not np.isnan(bounds).any(), "has a bound that is NaN")
    low, high = bounds.T
    require(np.all((low <= high) & (low < np.inf) & (high > -np.inf)), "has no number within its bounds")
    return step.chain.held(low, high)


def _clip(step: Step) -> Chain:
    low, high = step.attributes.get("min", -np.inf), step.attributes.get("max", np.inf)
    return _held(step, step.constant(1, low).item(), step.constant(2, high).item())


def _extreme(step: Step, sign: float) -> Chain:
    """The larger of two for a sign of 1, and the smaller for −1."""
    first, second = step.chain, step.other
    if isinstance(second, Chain):
        return first + (second.times(sign) + first.times(-sign)).through("relu").times(sign)
    return _held(step, second, np.inf) if sign > 0 else _held(step, -np.inf, second)


def _parametric_relu(step: Step) -> Chain:
    x, slopes = step.chain, step.other
    if not isinstance(slopes, Chain) and (slopes == slopes[0]).all():
        return x.through("leaky_relu", float(slopes[0]))
    return x.through("relu") + multiplied(x.held(-np.inf, 0.0), slopes)


def _selu(step: Step) -> Chain:
    return step.chain.through("elu", step.number("alpha", 1.6732632)).times(step.number("gamma", 1.050701))


def _celu(step: Step) -> Chain:
    alpha = step.number("alpha", 1.0)
    require(alpha > 0, "has an alpha that is not positive")
    return (
        step.chain.through("elu", 1.0)
        if alpha == 1
        else step.chain.times(1 / alpha).through("elu", 1.0).times(alpha)
    )


def _gelu(step: Step) -> Chain:
    x = step.chain
    if step.attributes.get("approximate") == b"tanh":
        root = math.sqrt(2 / math.pi)
        gate = (x * (x * x).times(0.044715 * root).plus(root)).through("tanh")
    else:
        gate = x.times(math.sqrt(0.5)).through("erf")
    return x * gate.times(0.5).plus(0.5)


def _hard_sigmoid(x: Chain, slope: float, middle: float) -> Chain:
    return x.times(slope).plus(middle).held(0.0, 1.0)


def _shrink(step: Step) -> Chain:
    width = step.number("lambd", 0.5)
    require(step.number("bias", 0.0) == width >= 0, JUMPS)
    return step.chain + step.chain.held(-width, width).times(-1.0)


def _thresholded_relu(step: Step) -> Chain:
    require(step.number("alpha", 1.0) == 0, JUMPS)
    return step.chain.through("relu")


def _plain(activation: Activation, step: Step) -> Chain:
    return step.chain.through(activation)


ACTIVATIONS: dict[str, Callable[[Step], Chain]] = {
    **{name.capitalize(): partial(_plain, name) for name in get_args(Elementary)},
    "Sigmoid": partial(_plain, "sigmoid"),
    "LeakyRelu": lambda step: step.chain.through("leaky_relu", step.number("alpha", 0.01)),
    "PRelu": _parametric_relu,
    "Elu": lambda step: step.chain.through("elu", step.number("alpha", 1.0)),
    "Selu": _selu,
    "Celu": _celu,
    "Gelu": _gelu,
    "Swish": lambda step: step.chain * step.chain.times(step.number("alpha", 1.0)).through("sigmoid"),
    "Mish": lambda step: step.chain * step.chain.through("softplus").through("tanh"),
    "Softsign": lambda step: step.chain * step.chain.through("abs").plus(1.0).through("reciprocal"),
    "HardSigmoid": lambda step: _hard_sigmoid(
        step.chain, step.number("alpha", 0.2), step.number("beta", 0.5)
    ),
    "HardSwish": lambda step: step.chain * _hard_sigmoid(step.chain, 1 / 6, 0.5),
    "Shrink": _shrink,
    "ThresholdedRelu": _thresholded_relu,
    "Clip": _clip,
    "Max": lambda step: _extreme(step, 1.0),
    "Min": lambda step: _extreme(step, -1.0),
    "Where": _where,
}
