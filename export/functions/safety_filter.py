"""The safety filter as every export computes it, and the test for its set."""

import numpy as np

from ddneural.algebra import Array, Value
from ddneural.errors import InputError
from ddneural.export.algebra import ExportAlgebra
from ddneural.export.embedded.operations import RECORDER, Operation
from ddneural.export.embedded.routines import Block, Float32Function, Routine
from ddneural.export.functions.call_vectors import call_vectors, closed_run
from ddneural.export.functions.law import float32_limits, guarded_limit, held_actions, held_state
from ddneural.export.interface import Float64Function, Port
from ddneural.proof.filtering.part import filter_of
from ddneural.result import Result


class FilterFunction(Float64Function, Float32Function):
    name = "filter"

    def __init__(self, result: Result) -> None:
        if (found := filter_of(result.design, result.certificate.witness)) is None:
            raise InputError("this result has no safety filter; synthesize it with deployment.filter = true")
        self._filter, model, self.period = found, result.model, result.problem.period
        self.inputs = (
            Port("obs", model.states),
            Port("proposed", model.inputs, suffix="_proposed"),
            Port("last_actions", model.inputs, previous="actions"),
        )
        self.outputs = Port("actions", model.inputs), Port("overridden", unnamed=1)

    def evaluate(self, algebra: ExportAlgebra, *arguments: Value) -> tuple[Value, Value]:
        return self._update(algebra, self._filter.design.problem.limits, *arguments)

    def record(self, *arguments: Operation) -> Routine:
        design = self._filter.design
        outputs = self._update(RECORDER, float32_limits(design), *arguments)
        return Routine(
            outputs,
            blocks={"filter": Block("answer", RECORDER.join(*outputs), compact=True)},
            template="call",
            call="filter",
            constants={"function": self},
            vectors={"proposals": call_vectors(self, outputs, closed_run(self, design))},
        )

    def _update(
        self, algebra: ExportAlgebra, limits: Array, obs: Value, proposed: Value, last_actions: Value
    ) -> tuple[Value, Value]:
        """A proposal that is not finite counts as the equilibrium input, which is filtered like any other."""
        design = self._filter.design
        asked, last = (held_actions(algebra, design, value, limits) for value in (proposed, last_actions))
        limit = guarded_limit(algebra, design, algebra.finite(obs), last, limits)
        actions = self._filter.update(algebra, held_state(algebra, design, obs), asked, last, limit)
        change = algebra.total(algebra.apply("abs", actions - proposed))
        no, yes = algebra.column(np.zeros(1)), algebra.column(np.ones(1))
        return actions, algebra.choose(algebra.finite(proposed), algebra.unless(change, no, yes), yes)
