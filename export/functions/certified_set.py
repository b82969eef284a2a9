"""V, and the test for the certified set."""

from functools import reduce

import numpy as np

from ddneural.algebra import Value
from ddneural.export.algebra import ExportAlgebra
from ddneural.export.embedded.operations import RECORDER, Operation
from ddneural.export.embedded.routines import (
    LARGEST,
    Block,
    Float32Function,
    Routine,
    rounded_inward,
    safe_level,
    tested_level,
    wrap_error,
)
from ddneural.export.interface import Float64Function, Port, required_design
from ddneural.export.wrapping import Wrap
from ddneural.result import Result

# A wrap by more turns rounds more and needs a wider margin. Beyond the last, the answer is "outside".
TURN_COUNTS = (1, 32, 1024)


class LyapunovFunction(Float64Function):
    name = "lyapunov"

    def __init__(self, result: Result) -> None:
        self._design, self._wrap = required_design(result), Wrap.of_plant(result.problem, result.model)
        self.inputs, self.outputs = [Port("x", result.model.states)], [Port("V", unnamed=1)]

    def evaluate(self, algebra: ExportAlgebra, state: Value) -> list[Value]:
        return [self._design.lyapunov.evaluate(algebra, self._wrap.apply(algebra, state))]


class CertifiedSetFunction(Float32Function):
    """Its C and its test vectors are part of the controller's."""

    name = "certified_set"

    def __init__(self, result: Result) -> None:
        self._design, self._level = required_design(result), tested_level(result)
        self.inputs, self.outputs = [Port("obs", result.model.states)], [Port("inside", unnamed=1)]

    def record(self, given: Operation) -> Routine:
        """1 only if the real state, before its cast to float32, is within the ranges and has V ≤ level.

        At level 0 there is no such state.
        """
        design, level = self._design, self._level
        ranges, wrap = design.problem.ranges, Wrap.of_plant(design.problem, design.model)
        state = wrap.apply(RECORDER, given)
        parts = [state, design.lyapunov.evaluate(RECORDER, state)]
        if any(wrap.wrapped):
            parts.append(wrap.turns(RECORDER, given))
        checked, answers = RECORDER.join(*parts), []
        for turns in TURN_COUNTS if any(wrap.wrapped) else (0,):
            error = wrap_error(ranges, wrap, turns)
            top = safe_level(design, level, error * wrap.wrapped) if level > 0 else -LARGEST
            bounds = [
                *(ranges + np.outer(error, (1.0, -1.0))),
                (-LARGEST, top),
                *[(-turns, turns)] * sum(wrap.wrapped),
            ]
            answers.append(Operation("within", 1, (checked,), rounded_inward(np.array(bounds))))
        answer = reduce(RECORDER.larger, answers)
        guarded = RECORDER.choose(RECORDER.finite(given), answer, RECORDER.number(0.0))
        return Routine([guarded], blocks={"inside": Block("answer", answer)})
