"""The algebra of torch, for the paper's recipe and the ellipsoid's fit."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import torch

from ddneural.algebra import Value, Weights


def _tanh_slope(value: torch.Tensor) -> torch.Tensor:
    squashed = torch.tanh(value)
    return 1.0 - squashed * squashed


_FUNCTIONS: dict[str, Callable[[torch.Tensor], torch.Tensor]] = {
    "softplus": lambda value: torch.logaddexp(value, torch.zeros_like(value)),
    "tanh_slope": _tanh_slope,
}
"""Torch has each of the others under the same name."""


class TorchAlgebra:
    """Vectors have the shape (components, points). Weights may be tensors or NumPy arrays."""

    def __init__(self, dtype: torch.dtype = torch.float64) -> None:
        self.dtype = dtype

    def number(self, value: float) -> Value:
        return torch.as_tensor(value, dtype=self.dtype).reshape(1)

    def column(self, values: Weights) -> Value:
        return torch.as_tensor(values, dtype=self.dtype)[:, None]

    def stack(self, scalars: Sequence[Value]) -> Value:
        return torch.stack(torch.broadcast_tensors(*scalars))  # type: ignore[no-untyped-call]

    def matmul(self, matrix: Weights, vector: Value) -> Value:
        return torch.as_tensor(matrix, dtype=self.dtype) @ vector

    def total(self, vector: Value) -> Value:
        return vector.sum(dim=0)

    def apply(self, function: str, value: Value) -> Value:
        return (_FUNCTIONS.get(function) or getattr(torch, function))(value)

    def larger(self, first: Value, second: Value) -> Value:
        return torch.maximum(first, second)


@contextmanager
def one_thread() -> Iterator[None]:
    """Batches this small gain nothing from threads, and sums then come in one order on every run."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
