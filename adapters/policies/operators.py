"""What each ONNX operator does to a chain of dense layers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from onnx import TensorProto

from ddneural.adapters.policies.layer_chain import Chain
from ddneural.adapters.policies.onnx_graph import Tensor
from ddneural.algebra import Array
from ddneural.errors import InputError


@dataclass(frozen=True, eq=False)
class Step:
    """A node whose input number `position` is `chain`. The others are constant; None if left out."""

    chain: Chain
    position: int
    inputs: Sequence[Tensor | None]
    attributes: dict[str, Any]
    shape: tuple[int, ...]

    def constant(self, index: int, default: float = 0.0) -> Array:
        value = self.inputs[index] if index < len(self.inputs) else None
        return np.asarray(default if value is None else value, dtype=float)

    def spread(self, values: Array) -> Array:
        """One value for each element of the result."""
        return np.broadcast_to(values, self.shape).flatten()

    @property
    def other(self) -> Array:
        """The constant of an operation between two tensors, element by element."""
        _require(len(self.inputs) == 2, "has more than two operands")
        _require(np.prod(self.shape) == self.chain.size, "repeats its operand")
        return self.spread(self.constant(1 - self.position))


def _require(condition: object, otherwise: str) -> None:
    if not condition:
        raise InputError(otherwise)


def _product(step: Step, matrix: Array) -> Chain:
    """For `matrix` as it stands in the product, on the other side of the chain."""
    weight = np.atleast_2d(matrix.T if step.position == 0 else matrix)
    _require(weight.shape == (np.prod(step.shape), step.chain.size), "is no matrix times one vector")
    return step.chain.times(np.ascontiguousarray(weight))


def _gemm(step: Step) -> Chain:
    _require(step.position < 2, "takes the observations as its bias")
    matrix = step.constant(1 - step.position)
    chain = _product(
        step, matrix.T if step.attributes.get("transA" if step.position else "transB") else matrix
    )
    if (alpha := step.attributes.get("alpha", 1.0)) != 1:
        chain = chain.times(np.full(chain.size, alpha))
    # The product of two float32 numbers is exact in float64.
    return chain.plus(step.spread(step.attributes.get("beta", 1.0) * step.constant(2)))


def _convolution(step: Step) -> Chain:
    kernel, attributes = step.constant(1), step.attributes
    _require(
        step.constant(0).shape == (1, *kernel.shape[1:])
        and np.prod(step.shape) == len(kernel)
        and not any(attributes.get("pads", ()))
        and (kernel[0, 0].size == 1 or not attributes.get("auto_pad", b"").startswith(b"SAME")),
        "is a true convolution; only one whose kernel covers its whole input, unpadded, is a dense layer",
    )
    bias = np.broadcast_to(step.constant(2), len(kernel)).copy()
    return step.chain.times(kernel.reshape(len(kernel), -1)).plus(bias)


def _subtraction(step: Step) -> Chain:
    return step.chain.plus(-step.other) if step.position == 0 else _negation(step).plus(step.other)


def _negation(step: Step) -> Chain:
    return step.chain.times(-np.ones(step.chain.size))


def _division(step: Step) -> Chain:
    _require(step.other.all(), "divides by zero")
    # The reciprocal is kept in float64. The float32 bound counts its rounding, which covers a division.
    return step.chain.times(1 / step.other)


def _batch_normalisation(step: Step) -> Chain:
    _require(not step.attributes.get("training_mode"), "is in training mode; export in evaluation mode")
    channels = (-1, *[1] * (len(step.shape) - 2))
    scale, bias, mean, variance = (step.spread(step.constant(k).reshape(channels)) for k in range(1, 5))
    deviation = np.sqrt(variance + step.attributes.get("epsilon", _single(1e-5)))
    return step.chain.plus(-mean).times(scale / deviation).plus(bias)


def _held(step: Step, low: Array | float, high: Array | float) -> Chain:
    bounds = np.column_stack([np.broadcast_to(end, step.chain.size) for end in (low, high)])
    # Exporters write the largest float for an end that is open.
    bounds = np.where(np.abs(bounds) >= np.finfo(np.float32).max, np.copysign(np.inf, bounds), bounds)
    _require(not np.isnan(bounds).any(), "has a bound that is NaN")
    low, high = bounds.T
    _require(np.all((low <= high) & (low < np.inf) & (high > -np.inf)), "has no number within its bounds")
    return step.chain.through("clip", bounds=bounds)


def _clip(step: Step) -> Chain:
    low, high = step.attributes.get("min", -np.inf), step.attributes.get("max", np.inf)
    return _held(step, step.constant(1, low).item(), step.constant(2, high).item())


def _cast(step: Step) -> Chain:
    _require(step.attributes["to"] in (TensorProto.FLOAT, TensorProto.DOUBLE), "rounds to less than float32")
    return step.chain


def _single(value: float) -> float:
    return float(np.float32(value))


RULES: dict[str, Callable[[Step], Chain]] = {
    "Gemm": _gemm,
    "MatMul": lambda step: _product(step, step.constant(1 - step.position)),
    "Conv": _convolution,
    "Add": lambda step: step.chain.plus(step.other),
    "Sub": _subtraction,
    "Mul": lambda step: step.chain.times(step.other),
    "Div": _division,
    "Neg": _negation,
    "BatchNormalization": _batch_normalisation,
    "Tanh": lambda step: step.chain.through("tanh"),
    "Sigmoid": lambda step: step.chain.through("sigmoid"),
    "Relu": lambda step: step.chain.through("relu"),
    "LeakyRelu": lambda step: step.chain.through("leaky_relu", step.attributes.get("alpha", _single(0.01))),
    "Elu": lambda step: step.chain.through("elu", step.attributes.get("alpha", 1.0)),
    "Clip": _clip,
    "Max": lambda step: _held(step, step.other, np.inf),
    "Min": lambda step: _held(step, -np.inf, step.other),
    "Cast": _cast,
    "Dropout": lambda step: step.chain,
}
EITHER_SIDE = ("Gemm", "MatMul", "Add", "Sub", "Mul", "Max", "Min")
"""The other operators take the chain as their first input only."""
REARRANGING = (
    *("Identity", "Flatten", "Reshape", "Squeeze", "Unsqueeze", "Expand"),
    *("Transpose", "Slice", "Split", "Gather", "Concat"),
)
"""These only move elements."""
