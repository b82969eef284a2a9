"""The loss, its gradient and the scores of points, each recorded at its first use and replayed after that."""

from collections.abc import Callable, Hashable, Sequence

import numpy as np

from ddneural.algebra import Value
from ddneural.synthesis.recording.adjoints import gradients
from ddneural.synthesis.recording.replay import Replay
from ddneural.synthesis.recording.traced import TRACING
from ddneural.synthesis.training.candidate import Candidate
from ddneural.synthesis.training.cost_term import extra_cost
from ddneural.synthesis.training.loss import Batch, Settings, Term
from ddneural.synthesis.training.violations import Violations


class RecordedLoss:
    """At the candidate's present weights."""

    def __init__(self, violations: Violations, terms: list[Term], candidate: Candidate) -> None:
        self._violations, self._terms, self._candidate = violations, terms, candidate
        self._replays: dict[Hashable, Replay] = {}
        self._loop = violations.condition.loop

    def value(self, offsets: Value) -> Value:
        """V."""

        def record(weights: Value, offsets: Value) -> list[Value]:
            lyapunov = self._candidate.unpack(weights)[0].lyapunov
            return [lyapunov.evaluate(TRACING, offsets + self._violations.centre)]

        return self._replay(record, "value", offsets)[0]

    def violation(self, points: Value, error_scale: float) -> Value:
        def record(weights: Value, points: Value, error_scale: Value) -> list[Value]:
            design, levels, _ = self._candidate.unpack(weights)
            return [self._violations.read(design, levels, points, error_scale).violation]

        return self._replay(record, "violation", points, error_scale)[0]

    def slopes(self, points: Value, sizes: list[int], settings: Settings) -> list[Value]:
        """The soft maximum of the violations, and the loss's gradients for the weights and the points."""

        def record(weights: Value, points: Value, *settings: Value) -> list[Value]:
            loss, worst = self.loss(weights, points, sizes, Settings(*settings))
            return [worst, *gradients(loss, weights, points)]

        return self._replay(record, "slopes", points, *settings)

    def cost_slopes(self, lessons: Value) -> Value:
        """The gradient of `extra_cost` for the weights."""

        def record(weights: Value, lessons: Value) -> list[Value]:
            return gradients(extra_cost(self._candidate.unpack(weights)[0], lessons), weights)

        return self._replay(record, "cost", lessons)[0]

    def loss(
        self, weights: Value, points: Value, sizes: list[int], settings: Settings
    ) -> tuple[Value, Value]:
        """The whole loss, and the soft maximum of the violations, for arrays or their stand-ins."""
        design, levels, networks = self._candidate.unpack(weights)
        readings = self._violations.read(design, levels, points, settings.error_scale, exact=sizes[-1])
        batch = Batch(
            design, readings, sizes, levels, networks, settings, self._violations.condition.checks_faces
        )
        return sum(term.weight * term.measure(batch) for term in self._terms), batch.worst

    def _replay(self, record: Callable[..., Sequence[Value]], name: str, *arguments: Value) -> list[Value]:
        if self._loop is not (loop := self._violations.condition.loop):  # Its bounds are recorded constants.
            self._replays, self._loop = {}, loop
        weights, key = self._candidate.weights, (name, arguments[0].shape)
        if key not in self._replays:
            shapes = [np.shape(argument) for argument in (weights, *arguments)]
            self._replays[key] = Replay(record, shapes, weights.dtype)
        return self._replays[key](weights, *arguments)
