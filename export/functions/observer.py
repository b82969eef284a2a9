"""The observer as an exported function. `estimation` says what one update computes."""

import numpy as np

from ddneural.algebra import Value
from ddneural.export.algebra import ExportAlgebra
from ddneural.export.embedded.operations import RECORDER, Operation
from ddneural.export.embedded.routines import (
    Block,
    Float32Function,
    Routine,
    misfit,
    rounded_inward,
    tested_level,
)
from ddneural.export.estimation import Estimation
from ddneural.export.functions.observer_vectors import observer_vectors
from ddneural.export.interface import Float64Function, Port
from ddneural.proof.float32 import ROUNDOFF, TINY, evaluation_error
from ddneural.proof.observer.observer_error import filter_fits
from ddneural.result import Result
from ddneural.system.timing import timing_of


class ObserverFunction(Float64Function, Float32Function):
    name = "observer"

    def __init__(self, result: Result) -> None:
        model = result.model
        self._estimation = estimation = Estimation.of(result.problem, model)
        self.inputs = (
            Port("sensors", estimation.sensors),
            Port("last_actions", model.inputs, previous="actions"),
            Port("memory", unnamed=estimation.memory_size, previous="next_memory"),
        )
        self.outputs = (
            Port("obs", model.states, suffix="_estimate"),
            Port("next_memory", unnamed=estimation.memory_size),
        )
        self.period = result.problem.period
        errors = dict(zip(model.states, estimation.observer.error, strict=True))
        self.claims = {
            "sensors": estimation.sensors,
            "warm_up": estimation.observer.warm_up,
            "estimate_ahead": timing_of(result.problem, model).lead,
            "estimate_error": errors if result.certificate.witness else None,
            "estimate_level": tested_level(result),
        }

    def evaluate(self, algebra: ExportAlgebra, *arguments: Value) -> tuple[Value, Value]:
        return self._estimation.update(algebra, *arguments)[:2]

    def record(self, sensors: Operation, last_actions: Operation, memory: Operation) -> Routine:
        estimation, error = self._estimation, self._estimation.observer.error
        size, model = sensors.size + last_actions.size + estimation.history_size, estimation.model
        # Old readings of a followed angle move by up to the clamp's width.
        reach = 4 * estimation.clamp if estimation.followed else estimation.clamp
        history = np.tile(reach, (size, 1))
        rest = estimation.observer.resting(model.state_equilibrium, model.input_equilibrium)
        fits = np.isfinite(evaluation_error(estimation.estimate, history)).all()
        if not (fits and filter_fits(estimation.observer, history, rest)):
            raise misfit("observer")
        update = estimation.update(RECORDER, sensors, last_actions, memory)
        return Routine(
            update[:2],
            {update.readings: "readings", update.history: "history", update.valid: "", update.estimate: ""},
            self._blocks(estimation.block(RECORDER, sensors, last_actions), size),
            template=self.name,
            constants={
                **self.claims,
                "error": rounded_inward(np.column_stack([error, error]))[:, 0],  # rounded up
                "memory_size": memory.size,
                "history_size": estimation.history_size,
                "clamp": estimation.clamp,
            },
            signals={"sensors": estimation.sensors},
            vectors={"updates": observer_vectors(estimation)},
        )

    def _blocks(self, block: Operation, size: int) -> dict[str, Block]:
        """C also counts the updates. `in_range` is 0 where the newest `block` restarts the warm-up."""
        estimation, ranges = self._estimation, self._estimation.block_ranges
        readings, history = (Operation("port", size, name=name) for name in ("readings", "history"))
        # The ends are widened by a few roundings, so that a signal which rests on one counts as within it.
        margin = 4 * ROUNDOFF * np.abs(ranges).max(axis=1) + TINY
        bounds = rounded_inward(ranges + np.outer(margin, (-1.0, 1.0)))
        blocks = {
            "block": Block("block", block),
            "in_range": Block("answer", Operation("within", 1, (block,), bounds)),
            "estimate": Block("estimate", estimation.confined_estimate(RECORDER, history), "long_dot"),
        }
        if count := len(estimation.observer.widths):
            last, filtered = (Operation("port", count, name=name) for name in ("last", "filtered"))
            blocks["kalman"] = Block("filtered", estimation.filter_step(RECORDER, history, last), "long_dot")
            pulled = estimation.confined_estimate(RECORDER, history, filtered)
            blocks["estimate"] = Block("estimate", pulled, "long_dot")
        if estimation.followed:
            blocks["followed"] = Block("history", estimation.follow(RECORDER, readings))
        if crossing := estimation.crossing(RECORDER, history):
            blocks["crossing"] = Block("answer", crossing)
        return blocks
