"""An exported function, as the writers of ONNX, C, CasADi and python-control see it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ddneural.algebra import Array, Value
from ddneural.errors import InputError
from ddneural.result import Result
from ddneural.system.design import Design


@dataclass(frozen=True)
class Port:
    """An input or output vector: either `signals` of the problem, or a number of `unnamed` components.

    `previous` names the port whose value at the last update is to be fed to this one. CasADi calls the port
    `symbol`, if it has one. Where a signal needs a name of its own, as in python-control, it gains `suffix`.
    """

    name: str
    signals: Sequence[str] = ()
    unnamed: int = 0
    previous: str = ""
    symbol: str = ""
    suffix: str = ""

    @property
    def size(self) -> int:
        return len(self.signals) or self.unnamed


class Function:
    """`name` is that of its files, and `claims` are the keys that it adds to certificate.json."""

    name: str
    inputs: Sequence[Port]
    outputs: Sequence[Port]
    claims: Mapping[str, Any] = {}


class Float64Function(Function):
    """`evaluate` takes an `ExportAlgebra` and a value for each input, and gives one for each output.

    `period` is the seconds between calls: 0 in continuous time, and None if it remembers nothing. With
    `needs_proof`, its file says so when the result has none.
    """

    evaluate: Callable[..., Sequence[Value]]
    period: float | None = None
    needs_proof = True


def usual_inputs(result: Result | Design) -> Array:
    """The rows (low, high) of the limits. An input without limits has the span that the model gives it."""
    limits, model = result.problem.limits, result.model
    usual = model.input_equilibrium[:, None] + np.outer(model.input_span, (-1.0, 1.0))
    return np.where(np.isfinite(limits), limits, usual)


def required_design(result: Result) -> Design:
    """The controller and V of a result. Raises `InputError` if it has none.

    Args:
        result: A `Result`, as `synthesize` or `load` returns it.
    """
    if result.design is None:
        raise InputError(f"this result has no controller: {result.certificate.reason}")
    return result.design
