"""What each ONNX operator does to a chain of layers."""

from collections.abc import Callable
from functools import reduce
from operator import mul

import numpy as np
from onnx import TensorProto

from ddneural.adapters.policies.activations import ACTIVATIONS
from ddneural.adapters.policies.layer_chain import Chain
from ddneural.adapters.policies.step import Step, added, multiplied, require
from ddneural.algebra import Array

_HIGHEST_POWER = 8


def _product(step: Step, matrix: Array) -> Chain:
    """For `matrix` as it stands in the product, on the other side of the chain."""
    weight = np.atleast_2d(matrix.T if step.position == 0 else matrix)
    require(weight.shape == (np.prod(step.shape), step.chain.size), "is no matrix times one vector")
    return step.chain.times(np.ascontiguousarray(weight))


def _gemm(step: Step) -> Chain:
    require(step.position < 2, "takes the observations as its bias")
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
    require(
        step.constant(0).shape == (1, *kernel.shape[1:])
        and np.prod(step.shape) == len(kernel)
        and not any(attributes.get("pads", ()))
        and (kernel[0, 0].size == 1 or not attributes.get("auto_pad", b"").startswith(b"SAME")),
        "is a true convolution; only one whose kernel covers its whole input, unpadded, is a dense layer",
    )
    bias = np.broadcast_to(step.constant(2), len(kernel)).copy()
    return step.chain.times(kernel.reshape(len(kernel), -1)).plus(bias)


def _subtraction(step: Step) -> Chain:
    if step.position:
        return added(step.chain.times(-1.0), step.other)
    other = step.other
    return added(step.chain, other.times(-1.0) if isinstance(other, Chain) else -other)


def _division(step: Step) -> Chain:
    if step.position:
        return multiplied(step.chain.through("reciprocal"), step.other)
    if isinstance(divisor := step.other, Chain):
        return step.chain * divisor.through("reciprocal")
    require(divisor.all(), "divides by zero")
    # The reciprocal is kept in float64. The float32 bound counts its rounding, which covers a division.
    return step.chain.times(1 / divisor)


def _power(step: Step) -> Chain:
    exponents = step.other
    assert not isinstance(exponents, Chain)
    require(
        (exponents == exponents[0]).all() and exponents[0] in range(1, _HIGHEST_POWER + 1),
        f"can be proved only with one whole exponent, from 1 to {_HIGHEST_POWER}",
    )
    return reduce(mul, [step.chain] * int(exponents[0]))


def _batch_normalisation(step: Step) -> Chain:
    require(not step.attributes.get("training_mode"), "is in training mode; export in evaluation mode")
    channels = (-1, *[1] * (len(step.shape) - 2))
    scale, bias, mean, variance = (step.spread(step.constant(k).reshape(channels)) for k in range(1, 5))
    deviation = np.sqrt(variance + step.number("epsilon", 1e-5))
    return step.chain.plus(-mean).times(scale / deviation).plus(bias)


def _cast(step: Step) -> Chain:
    require(step.attributes["to"] in (TensorProto.FLOAT, TensorProto.DOUBLE), "rounds to less than float32")
    return step.chain


RULES: dict[str, Callable[[Step], Chain]] = {
    "Gemm": _gemm,
    "MatMul": lambda step: _product(step, step.constant(1 - step.position)),
    "Conv": _convolution,
    "Add": lambda step: added(step.chain, step.other),
    "Sum": lambda step: added(step.chain, step.other),
    "Sub": _subtraction,
    "Mul": lambda step: multiplied(step.chain, step.other),
    "Div": _division,
    "Pow": _power,
    "Neg": lambda step: step.chain.times(-1.0),
    "BatchNormalization": _batch_normalisation,
    "Cast": _cast,
    "Dropout": lambda step: step.chain,
    **ACTIVATIONS,
}
JOINING = ("Add", "Sum", "Sub", "Mul", "Div", "Max", "Min", "Where")
"""Any of their inputs may depend on the observations."""
EITHER_SIDE = ("Gemm", "MatMul")
"""One of their inputs may. The other operators take the chain as their first input only."""
REARRANGING = (
    *("Identity", "Flatten", "Reshape", "Squeeze", "Unsqueeze", "Expand"),
    *("Transpose", "Slice", "Split", "Gather", "Concat"),
)
"""These only move elements."""
