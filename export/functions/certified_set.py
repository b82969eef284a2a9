"""V, and the test for the certified set."""

from functools import reduce
from typing import Any

import numpy as np

from ddneural.algebra import Array, Value
from ddneural.export.algebra import NUMPY_EXPORT, ExportAlgebra
from ddneural.export.embedded.operations import RECORDER, Operation
from ddneural.export.embedded.routines import (
    LARGEST,
    Block,
    Float32Function,
    Routine,
    Vector,
    rounded_inward,
    safe_level,
    tested_level,
    wrap_error,
)
from ddneural.export.functions.call_vectors import between_rest_and_ranges, first_state, spans
from ddneural.export.functions.law import held_actions
from ddneural.export.interface import Float64Function, Port, required_design, usual_inputs
from ddneural.export.wrapping import Wrap
from ddneural.proof.float32 import evaluation_error
from ddneural.result import Result
from ddneural.system.estimator import estimator_of
from ddneural.system.memory import Law
from ddneural.system.safety_filter import SafetyFilter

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

    def record(self, given: Operation, *others: Operation) -> Routine:
        answer, sure = self._answers(given, self._level)
        guarded = RECORDER.choose(RECORDER.finite(given), answer, RECORDER.number(0.0))
        both = Block("answer", RECORDER.join(answer, sure))
        return Routine([guarded], blocks={"inside": Block("answer", answer), "hand_over": both})

    def judged(self, vectors: list[Vector]) -> list[Vector]:
        """The controller's vectors, whose verdicts are those of the test of V."""
        return vectors

    def _answers(self, given: Operation, level: float) -> tuple[Operation, Operation]:
        """1 only if the real state, before its cast to float32, is within the ranges and has V ≤ level.

        The second says the same of every state within the sensors' noise. At level 0 there is no such state.
        """
        design = self._design
        ranges, wrap = design.problem.ranges, Wrap.of_plant(design.problem, design.model)
        state = wrap.apply(RECORDER, given)
        parts = [state, design.lyapunov.evaluate(RECORDER, state)]
        if any(wrap.wrapped):
            parts.append(wrap.turns(RECORDER, given))
        checked = RECORDER.join(*parts)

        def within(turns: int, noise: Array) -> Operation:
            error = wrap_error(ranges, wrap, turns)
            bounds = list(ranges + np.outer(error + noise, (1.0, -1.0)))
            top = safe_level(design, level, error * wrap.wrapped + noise) if level > 0 else -LARGEST
            bounds += [(-LARGEST, top), *[(-turns, turns)] * sum(wrap.wrapped)]
            return Operation("within", 1, (checked,), rounded_inward(np.array(bounds)))

        def answer(noise: Array) -> Operation:
            counts = TURN_COUNTS if any(wrap.wrapped) else (0,)
            return reduce(RECORDER.larger, [within(turns, noise) for turns in counts])

        noise = estimator_of(design.model).direct_noise
        plain = answer(np.zeros_like(noise))
        return plain, answer(noise) if noise.any() else plain


class FilterSetFunction(CertifiedSetFunction):
    """The constraints cut a filter's set. Its entry test has margins for noise and rounding of its own."""

    def __init__(self, result: Result, safety_filter: SafetyFilter) -> None:
        super().__init__(result)
        self._filter, self._wrap = safety_filter, Wrap.of_plant(result.problem, result.model)

    @np.errstate(all="ignore")
    def judged(self, vectors: list[Vector]) -> list[Vector]:
        """Either answer will do where rounding could change the float64 one."""
        states = np.column_stack([vector.given["state"] for vector in vectors])
        exact = _within(*self._test(NUMPY_EXPORT, states))
        answer = self._answers(Operation("port", len(states), name="obs"), self._level)[0]
        (least,), (most,) = spans(answer, {"obs": states})
        return [
            vector._replace(verdicts={"inside": bool(inside) if low == high else None})
            for vector, inside, low, high in zip(vectors, exact, least, most, strict=True)
        ]

    def _answers(self, given: Operation, level: float) -> tuple[Operation, Operation]:
        values, rows = self._test(RECORDER, given)
        answer = Operation("within", 1, (values,), rounded_inward(rows))
        return answer, answer

    def _test(self, algebra: ExportAlgebra, given: Value) -> tuple[Value, Array]:
        state, rows = self._wrap.apply(algebra, given), len(self._filter.entry_margins)
        values = algebra.join(state, self._filter.entry(algebra, state))
        bounds = np.vstack([self._design.problem.ranges, np.tile((-LARGEST, 0.0), (rows, 1))])
        return _with_few_turns(algebra, self._wrap, given, values, bounds)


class HandOverFunction(CertifiedSetFunction):
    """Whether a controller with memory may take over now, with zero memory and any set points."""

    def __init__(self, result: Result, law: Law) -> None:
        super().__init__(result)
        self._law = law
        self._wrap = Wrap.of_plant(result.problem, result.model)
        self.inputs = [*self.inputs, Port("last_actions", result.model.inputs)]

    def record(self, given: Operation, *others: Operation) -> Routine:
        (last_actions,), design = others, self._design
        answers = RECORDER.join(*self._answers(given, self._level))
        last = held_actions(RECORDER, design, last_actions, rounded_inward(design.problem.limits))
        if test := self._law.takes_over(RECORDER, self._wrap.apply(RECORDER, given), last):
            rows = test[1] + np.outer(self._rounding(), (1.0, -1.0))
            answers = answers * Operation("within", 1, (test[0],), rounded_inward(rows))
        if test := self._law.also_inside(RECORDER, self._wrap.apply(RECORDER, given)):
            values, rows = _with_few_turns(RECORDER, self._wrap, given, *test)
            answers = RECORDER.larger(answers, Operation("within", 1, (values,), rounded_inward(rows)))
        answers = RECORDER.choose(RECORDER.finite(given, last_actions), answers, RECORDER.filled(0.0, 2))
        return Routine(
            [answers[0]],
            blocks={"inside": Block("answer", answers, compact=True)},
            template="hand_over",
            vectors={"hand_overs": self._vectors(answers[0])},
        )

    def _rounding(self) -> Array:
        """How far the law's own test can be off in float32."""
        problem = self._design.problem
        n, m = len(problem.states), len(problem.inputs)

        def tested(algebra: Any, both: Value) -> Value:
            obs, last = (algebra.stack([both[i] for i in part]) for part in (range(n), range(n, n + m)))
            test = self._law.takes_over(algebra, obs, last)
            return test and test[0]

        wrapping = wrap_error(problem.ranges, self._wrap, TURN_COUNTS[-1]) * self._wrap.wrapped
        return evaluation_error(tested, self._box(), np.append(wrapping, np.zeros(m)))

    def _box(self) -> Array:
        return np.vstack([self._design.problem.ranges, usual_inputs(self._design)])

    @np.errstate(all="ignore")
    def _vectors(self, answer: Operation) -> list[Vector]:
        """The float64 answer must be given, unless rounding could make it "outside"."""
        design, n = self._design, len(self._design.centre)
        points = between_rest_and_ranges(
            np.append(design.centre, design.model.input_equilibrium), self._box(), 18
        )
        points[0, :n] = first_state(design)
        points[-1, 0], points[-2, -1] = np.nan, np.inf
        state, last = self._wrap.apply(NUMPY_EXPORT, points[:, :n].T), points[:, n:].T
        inside = design.lyapunov.evaluate(NUMPY_EXPORT, state) <= self._level
        if test := self._law.takes_over(NUMPY_EXPORT, state, last):
            inside &= _within(*test)
        if test := self._law.also_inside(NUMPY_EXPORT, state):
            inside |= _within(*test)
        inside &= np.isfinite(points).all(axis=1)
        surely = spans(answer, {"obs": points[:, :n].T, "last_actions": last})[0][0] > 0
        return [
            Vector({"state": x[:n], "last_actions": x[n:]}, np.array([[may and must, may]], dtype=float), {})
            for x, may, must in zip(points, inside, surely, strict=True)
        ]


def _within(values: Array, rows: Array) -> Value:
    return ((rows[:, :1] <= values) & (values <= rows[:, 1:])).all(axis=0)


def _with_few_turns(
    algebra: ExportAlgebra, wrap: Wrap, given: Value, values: Value, rows: Array
) -> tuple[Value, Array]:
    """The test that `values` are within their `rows`, and that the wrap took off few enough turns."""
    if not any(wrap.wrapped):
        return values, rows
    most = np.tile((-TURN_COUNTS[1], TURN_COUNTS[1]), (sum(wrap.wrapped), 1))
    return algebra.join(values, wrap.turns(algebra, given)), np.vstack([rows, most])
