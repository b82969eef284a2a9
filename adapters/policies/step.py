"""One node of an ONNX graph, with its operands as the rules for the operators see them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ddneural.adapters.policies.layer_chain import Chain
from ddneural.adapters.policies.onnx_graph import Tensor
from ddneural.algebra import Array
from ddneural.errors import InputError


@dataclass(frozen=True, eq=False)
class Step:
    """`chains` has the inputs that depend on the observations, by their position.

    The other `inputs` are constant; None if left out. `shape` is that of the result.
    """

    chains: dict[int, Chain]
    inputs: Sequence[Tensor | None]
    attributes: dict[str, Any]
    shape: tuple[int, ...]

    @property
    def position(self) -> int:
        return min(self.chains)

    @property
    def chain(self) -> Chain:
        return self.chains[self.position]

    def constant(self, index: int, default: float = 0.0) -> Array:
        value = self.inputs[index] if index < len(self.inputs) else None
        return np.asarray(default if value is None else value, dtype=float)

    def number(self, attribute: str, default: float) -> float:
        """ONNX keeps attributes in float32, and so their defaults too."""
        return float(np.float32(self.attributes.get(attribute, default)))

    def spread(self, values: Array) -> Array:
        """One value for each element of the result."""
        return np.broadcast_to(values, self.shape).flatten()

    def operand(self, index: int) -> Chain | Array:
        """An input of an operation that acts element by element."""
        require(
            all(chain.size == np.prod(self.shape) for chain in self.chains.values()), "repeats its operand"
        )
        return self.chains[index] if index in self.chains else self.spread(self.constant(index))

    @property
    def other(self) -> Chain | Array:
        """The operand besides `chain`, of an operation between two tensors."""
        require(len(self.inputs) == 2, "does not have two operands")
        return self.operand(1 - self.position)


def require(condition: object, otherwise: str) -> None:
    if not condition:
        raise InputError(otherwise)


def added(chain: Chain, other: Chain | Array) -> Chain:
    return chain + other if isinstance(other, Chain) else chain.plus(other)


def multiplied(chain: Chain, other: Chain | Array) -> Chain:
    return chain * other if isinstance(other, Chain) else chain.times(other)
