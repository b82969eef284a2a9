"""A policy as it is exported, and how far that can be from the exact one in float32."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np

from ddneural.algebra import Algebra, Array, NumpyAlgebra, Value
from ddneural.problem.validation import SettingError
from ddneural.proof.rounding.accuracy import (
    FUNCTION_ERROR,
    POLICY_ASSUMPTION,
    ROUNDOFF,
    TINY,
    function_assumptions,
    up,
)
from ddneural.proof.rounding.error_algebra import CELLS, Cells, UnboundedError
from ddneural.proof.rounding.pieces import bounded_network
from ddneural.system.policy import Layer, Policy, through_layers

_BOXES = 1024


class ClippingAlgebra(Algebra, Protocol):
    def clip(self, value: Value, bounds: Array) -> Value:
        """Each component held within its row (low, high)."""


class ClippingNumpy(NumpyAlgebra):
    def clip(self, value: Value, bounds: Array) -> Value:
        return np.clip(value, bounds[:, :1], bounds[:, 1:])


def _exported_layer(algebra: ClippingAlgebra, layer: Layer, hidden: Value) -> Value:
    """In floating point, v − relu(v − high) loses `high` if v is large, and log(1 + exp(v)) overflows."""
    if layer.activation not in ("clip", "softplus"):
        return layer.evaluate(algebra, hidden)
    value, apply = replace(layer, activation="none").evaluate(algebra, hidden), algebra.apply
    if layer.activation == "softplus":
        ones = algebra.column(np.ones(len(layer.bias)))
        return apply("relu", value) + apply("log", apply("exp", -apply("abs", value)) + ones)
    assert layer.bounds is not None
    return algebra.clip(value, layer.bounds)


def exported_command(algebra: ClippingAlgebra, policy: Policy, state: Value) -> Value:
    """`Policy.command`, in a form that suits floating point."""
    return policy.command(
        algebra, state, lambda fed: through_layers(policy.layers, fed, partial(_exported_layer, algebra))
    )


def policy_assumptions(policy: Policy) -> list[str]:
    """What `policy_error` assumes of the runtime's functions, as sentences."""
    used = {name for term in (*policy.observations, *policy.laws) for name in term.functions}
    used |= {layer.activation for layer in policy.layers}
    return [POLICY_ASSUMPTION, *function_assumptions(used)]


def policy_error(policy: Policy, ranges: Array, state_error: Array | float = 0.0) -> Array:
    """For each input, a bound on |float32 output − policy(x)| over `ranges`; infinite if there is none.

    The float32 state may be off by a further `state_error`.
    """
    try:
        return _error(policy, ranges, state_error)
    except UnboundedError:
        return np.full(len(policy.laws), np.inf)


def require_bounded(policy: Policy, ranges: Array, inputs: Sequence[str]) -> None:
    """Raise a `SettingError` for the first key of [controller] that leaves the error without a bound."""

    def require(part: Policy, subject: str, *place: str | int) -> None:
        try:
            _error(replace(part, limits=np.tile((-np.inf, np.inf), (len(part.laws), 1))), ranges, 0.0)
        except UnboundedError as error:
            cause = f"{subject} cannot be bounded within the ranges of the states: {error}"
            raise SettingError(("controller", *place), cause) from None

    if np.isfinite(policy_error(policy, ranges)).all():
        return
    for k, term in enumerate(policy.observations):
        require(replace(policy, layers=(), laws=(term,)), repr(term.text), "observations", k)
    if policy.layers:
        require(replace(policy, laws=policy.observations[:1]), "the network", "onnx")
    for name, law in zip(inputs, policy.laws, strict=True):
        require(replace(policy, laws=(law,)), repr(law.text), "laws", name)
    require(policy, "their result", "laws")


@np.errstate(all="ignore")
def network_at(layers: Sequence[Layer], observations: Array) -> tuple[Array, Array]:
    """The exact outputs for float32 observations, one vector a column, and their float32 errors."""
    exact = through_layers(layers, observations, partial(_exported_layer, ClippingNumpy()))
    bound = through_layers(layers, Cells.cast(observations, observations), _bounded_layer)
    return exact, bound.settled().error


@np.errstate(all="ignore")
def _error(policy: Policy, ranges: Array, state_error: Array | float) -> Array:
    used = frozenset().union(*(term.names for term in (*policy.observations, *policy.laws)))
    low, high = _boxes(ranges, [name in used for name in policy.states])
    state = Cells.cast(low, high, np.reshape(state_error, (-1, 1)))
    command = policy.command(CELLS, state, lambda fed: bounded_network(policy.layers, fed, _bounded_layer))
    error: Array = CELLS.clip(command, policy.limits).error.max(axis=1)
    return error


def _boxes(ranges: Array, split: list[bool]) -> tuple[Array, Array]:
    """An even grid over the states marked in `split`. Neighbours share their edge, so it has no gaps."""
    parts = int(_BOXES ** (1 / max(sum(split), 1)) + 1e-9)
    edges = [np.linspace(a, b, (parts if cut else 1) + 1) for (a, b), cut in zip(ranges, split, strict=True)]
    index, lows, highs = np.arange(parts ** sum(split)), [], []
    for edge in edges:
        index, place = np.divmod(index, len(edge) - 1)
        lows.append(edge[place])
        highs.append(edge[place + 1])
    return np.array(lows), np.array(highs)


def _bounded_layer(layer: Layer, hidden: Cells) -> Cells:
    """LeakyRelu and Elu are bounded whole, since only one of their two branches acts at a time."""
    if layer.activation not in ("leaky_relu", "elu"):
        result: Cells = _exported_layer(CELLS, layer, hidden)
        return result
    value = replace(layer, activation="none").evaluate(CELLS, hidden).settled()
    (least, most), size, is_elu = value.span, abs(layer.alpha), layer.activation == "elu"

    def activated(v: Array) -> Value:
        return np.where(v > 0, v, layer.alpha * (np.expm1(v) if is_elu else v))

    # Each is monotonic on either side of zero.
    values = np.array([activated(v) for v in (value.low, value.high, np.clip(0.0, value.low, value.high))])
    slope = np.maximum(np.where(most > 0, 1.0, 0.0), np.where(least < 0, size, 0.0))
    # above = relu(v) and below = v − above are exact. Then come exp and − 1 for Elu, the rounding of
    # alpha, the product and the sum.
    below = 1.0 if is_elu else np.maximum(-least, 0.0)
    own = size * (FUNCTION_ERROR * is_elu + 6 * ROUNDOFF * below) + ROUNDOFF * np.maximum(most, 0.0)
    margin = ROUNDOFF * np.abs(values).max(axis=0)
    error = up(slope * value.error + own + 4 * TINY * (1 + size + below))
    return Cells.closed(values.min(axis=0) - margin, values.max(axis=0) + margin, error).settled()
