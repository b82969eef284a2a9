"""A function in float32, as ONNX and C share it, and the margins that its rounding needs."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ddneural.algebra import Array
from ddneural.errors import InputError
from ddneural.export.embedded.operations import Operation
from ddneural.export.interface import Function
from ddneural.export.wrapping import Wrap
from ddneural.proof.angle_windows import TURN
from ddneural.proof.float32 import ROUNDOFF, TINY, evaluation_error
from ddneural.result import Result
from ddneural.system.design import Design
from ddneural.system.estimator import estimator_of

LARGEST = float(np.finfo(np.float32).max)


class Block(NamedTuple):
    """The body of a C function, which fills the array `target` and multiplies with the function `dot`.

    A `compact` one skips the zeros of a sparse matrix, and has no table for a uniform constant.
    """

    target: str
    value: Operation
    dot: str = "dot"
    compact: bool = False


class Vector(NamedTuple):
    """For the arguments `given`, each output must be within its row (low, high) of `bounds`.

    `verdicts` holds what else must be answered, by its key in test_vectors.json.
    """

    given: Mapping[str, Array]
    bounds: Array
    verdicts: Mapping[str, Any]

    @property
    def finite(self) -> bool:
        return all(np.isfinite(argument).all() for argument in self.given.values())


@dataclass(frozen=True, eq=False)
class Routine:
    """ONNX computes the `steps` in their order, each under its name if it has one, and then the `outputs`.

    C has the `blocks`, which `template` calls; that also reads the `constants`. test_vectors.json gains the
    `signals` and then the `vectors`, under their keys. Routines that share a template differ in their `call`.
    """

    outputs: Sequence[Operation]
    steps: Mapping[Operation, str] = field(default_factory=dict)
    blocks: Mapping[str, Block] = field(default_factory=dict)
    template: str = ""
    call: str = ""
    constants: Mapping[str, Any] = field(default_factory=dict)
    signals: Mapping[str, Sequence[str]] = field(default_factory=dict)
    vectors: Mapping[str, Sequence[Vector]] = field(default_factory=dict)


class Float32Function(Function):
    """`record` takes an `Operation` for each input."""

    record: Callable[..., Routine]

    def routine(self) -> Routine:
        return self.record(*(Operation("port", port.size, name=port.name) for port in self.inputs))


def misfit(subject: str) -> InputError:
    return InputError(
        f"the {subject} does not fit in float32; use `scale` and `offset` in the problem file to bring "
        "the ranges and limits nearer to 1"
    )


def tested_level(result: Result) -> float:
    """What the test for the certified set compares V with."""
    witness = result.certificate.witness
    return estimator_of(result.model).tested_level(witness.level, witness.estimate_level) if witness else 0.0


def rounded_inward(intervals: Array) -> Array:
    """The widest finite float32 intervals inside the rows (low, high). No end is a denormal."""
    inward = np.array((1.0, -1.0))
    exact = np.clip(intervals, -LARGEST, LARGEST)
    exact = np.where(np.abs(exact) < TINY, np.where(exact * inward > 0, TINY * inward, 0.0), exact)
    nearest = exact.astype(np.float32)
    stepped = np.nextafter(nearest, (inward * LARGEST).astype(np.float32))
    return np.where((nearest - exact) * inward < 0, stepped, nearest).astype(float)


def wrap_error(ranges: Array, wrap: Wrap, turns: int) -> Array:
    """How far a state that lands in the ranges is off after its cast and a wrap by at most `turns`."""
    # The cast, the constant 2π, its product with the turns and the difference round once each, and none
    # of them is larger than the range plus the turns. Neither part is in all four.
    error: Array = (
        4 * ROUNDOFF * (np.abs(ranges).max(axis=1) + np.multiply(wrap.wrapped, turns * TURN)) + TINY
    )
    return error


def safe_level(design: Design, level: float, state_error: Array) -> float:
    """A computed V at or below this means that the exact V is at or below `level`."""
    lyapunov = design.lyapunov

    errors = evaluation_error(lyapunov.features, design.problem.ranges, state_error)
    # The spare roundoffs in what follows cover the float64 rounding of these lines.
    distance = math.hypot(*errors) * (1 + ROUNDOFF)
    if lyapunov.form == "plain":
        return level * (1 - ROUNDOFF) - distance
    # ‖N‖ ≤ ‖computed N‖ + distance, and k squares add up with at most k + 1 roundings of each.
    radius, k = math.sqrt(level) * (1 - ROUNDOFF) - distance, len(errors)
    return radius**2 * (1 - (k + 2) * ROUNDOFF) - 4 * k * TINY if radius > 0 else -1.0
