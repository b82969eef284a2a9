"""The loss, its gradient and the scores of points, each recorded at its first use and replayed after that."""

from collections.abc import Callable, Hashable, Sequence

import numpy as np

from ddneural.algebra import Value
from ddneural.synthesis.recording.adjoints import gradients
from ddneural.synthesis.recording.replay import Replay
from ddneural.synthesis.recording.traced import TRACING
from ddneural.synthesis.training.candidate import Candidate
from ddneural.synthesis.training.loss import Objective, central_slopes, flatness, roughness


class RecordedLoss:
    """At the candidate's present weights. `smoothing` is the weight on what the proof will cost."""

    def __init__(self, objective: Objective, candidate: Candidate, smoothing: float) -> None:
        self._objective, self._candidate, self._smoothing = objective, candidate, smoothing
        self._replays: dict[Hashable, Replay] = {}
        self._sensing = objective.sensing

    def value(self, offsets: Value) -> Value:
        """V."""

        def record(weights: Value, offsets: Value) -> list[Value]:
            lyapunov = self._candidate.unpack(weights)[0].lyapunov
            return [lyapunov.evaluate(TRACING, offsets + self._objective.centre)]

        return self._replay(record, "value", offsets)[0]

    def violation(self, points: Value, share: float) -> Value:
        def record(weights: Value, points: Value, share: Value) -> list[Value]:
            design, auxiliaries, _ = self._candidate.unpack(weights)
            return [self._objective.read(design, auxiliaries, points, share).violation]

        return self._replay(record, "violation", points, share)[0]

    def slopes(
        self, points: Value, sizes: list[int], share: float, softness: float, strictness: float
    ) -> list[Value]:
        """The soft maximum of the violations, and the loss's gradients for the weights and the points."""

        def record(weights: Value, points: Value, *settings: Value) -> list[Value]:
            loss, worst = self.loss(weights, points, sizes, *settings)
            return [worst, *gradients(loss, weights, points)]

        return self._replay(record, "slopes", points, share, softness, strictness)

    def loss(
        self,
        weights: Value,
        points: Value,
        sizes: list[int],
        share: Value,
        softness: Value,
        strictness: Value,
    ) -> tuple[Value, Value]:
        """The whole loss, and the soft maximum of the violations, for arrays or their stand-ins."""
        design, auxiliaries, networks = self._candidate.unpack(weights)
        readings = self._objective.read(design, auxiliaries, points, share, anchored=True)
        loss, worst = self._objective.loss(readings, sizes, auxiliaries, share, softness, strictness)
        if self._smoothing:
            slopes = central_slopes(networks[-1])
            loss = loss + 0.3 * flatness(slopes) + self._smoothing * roughness(networks, slopes, auxiliaries)
        return loss, worst

    def _replay(self, record: Callable[..., Sequence[Value]], name: str, *arguments: Value) -> list[Value]:
        if self._sensing is not self._objective.sensing:  # its bounds are constants of the recordings
            self._replays, self._sensing = {}, self._objective.sensing
        weights, key = self._candidate.weights, (name, arguments[0].shape)
        if key not in self._replays:
            shapes = [np.shape(argument) for argument in (weights, *arguments)]
            self._replays[key] = Replay(record, shapes, weights.dtype)
        return self._replays[key](weights, *arguments)
