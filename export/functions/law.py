"""A controller with memory as every export computes it: its own update, within guards."""

from typing import Any

import numpy as np

from ddneural.algebra import Array, Value
from ddneural.export.algebra import ExportAlgebra
from ddneural.export.embedded.operations import RECORDER, Operation
from ddneural.export.embedded.routines import Block, Float32Function, Routine, misfit, rounded_inward
from ddneural.export.estimation import CLAMP
from ddneural.export.functions.call_vectors import call_vectors, closed_run
from ddneural.export.interface import Float64Function, Port, required_design
from ddneural.export.wrapping import Wrap
from ddneural.problem import Problem
from ddneural.proof.angle_windows import reported_ranges
from ddneural.result import Result
from ddneural.system.design import Design
from ddneural.system.memory import Actuators, Given, Law, Limit


def held_actions(algebra: ExportAlgebra, design: Design, actions: Value, limits: Array) -> Value:
    """Within the limits. One that is not finite counts as the equilibrium input."""
    return algebra.clip(algebra.finite_or(actions, design.model.input_equilibrium), limits)


def held_state(algebra: ExportAlgebra, design: Design, obs: Value) -> Value:
    """Finite, wrapped, and small enough not to overflow. Within the ranges and the noise, it is `obs`."""
    problem, model = design.problem, design.model
    clamp = (
        np.outer(np.ones(len(model.states)), (-CLAMP, CLAMP)) * np.abs(reported_ranges(problem, model)).max()
    )
    state = Wrap.of(problem, model).apply(algebra, algebra.finite_or(obs, model.state_equilibrium))
    return algebra.clip(algebra.finite_or(state, model.state_equilibrium), clamp)


def guarded_limit(algebra: ExportAlgebra, design: Design, valid: Value, last: Value, limits: Array) -> Limit:
    """Unless the arguments were `valid` and the command is finite, it heads for the equilibrium input."""
    actuators, resting = Actuators(limits, Actuators.of(design.problem).steps), design.model.input_equilibrium

    def limit(command: Value) -> Value:
        command = algebra.choose(valid, algebra.finite_or(command, resting), algebra.column(resting))
        return actuators.limit(algebra, command, last)

    return limit


def float32_limits(design: Design) -> Array:
    limits = rounded_inward(design.problem.limits)
    if (limits[:, 0] > limits[:, 1]).any():
        raise misfit("controller")
    return limits


def law_claims(problem: Problem) -> dict[str, Any]:
    """What firmware must know of the ports of a controller with memory."""
    if not problem.memory_keys:
        return {}
    return {
        "set_points": {name: state.set_points for name, state in problem.states.items() if state.set_points},
        "slew": {name: entry.slew for name, entry in problem.inputs.items()},
    }


class LawFunction(Float64Function, Float32Function):
    name = "controller"

    def __init__(self, result: Result, law: Law | None = None) -> None:
        self._design, model, problem = required_design(result), result.model, result.problem
        law = law or self._design.law
        assert law is not None
        self._law, self.period = law, problem.period
        self._tracked = [model.states[i] for i in problem.tracked]
        self.inputs = (
            Port("obs", model.states),
            Port("last_actions", model.inputs, previous="actions"),
            Port("memory", unnamed=law.memory_size, previous="next_memory"),
            *[Port("set_points", self._tracked, suffix="_set_point")] * bool(self._tracked),
        )
        self.outputs = Port("actions", model.inputs), Port("next_memory", unnamed=law.memory_size)

    def evaluate(self, algebra: ExportAlgebra, *arguments: Value) -> tuple[Value, Value]:
        return self._update(algebra, self._design.problem.limits, *arguments)

    def record(self, *arguments: Operation) -> Routine:
        design, limits = self._design, float32_limits(self._design)
        outputs = self._update(RECORDER, limits, *arguments)
        return Routine(
            outputs,
            blocks={"step": Block("answer", RECORDER.join(*outputs), compact=True)},
            template="call",
            call="step",
            constants={"limits": limits, "function": self},
            signals={
                "states": design.model.states,
                "inputs": design.model.inputs,
                "set_points": self._tracked,
            },
            vectors={"steps": call_vectors(self, outputs, closed_run(self, design))},
        )

    def _update(
        self,
        algebra: ExportAlgebra,
        limits: Array,
        obs: Value,
        last_actions: Value,
        memory: Value,
        set_points: Value = None,
    ) -> tuple[Value, Value]:
        """A reading that is not finite, or an update that overflows, hands the memory on as it was."""
        design, problem = self._design, self._design.problem
        state, last = held_state(algebra, design, obs), held_actions(algebra, design, last_actions, limits)
        kept, valid = algebra.finite_or(memory, np.zeros(self._law.memory_size)), algebra.finite(obs, memory)
        if set_points is not None:
            asked = [
                algebra.choose(algebra.finite(set_points[k : k + 1]), set_points[k], state[i])
                for k, i in enumerate(problem.tracked)
            ]
            set_points = algebra.clip(algebra.stack(asked), problem.set_points)
        limit = guarded_limit(algebra, design, valid, last, limits)
        actions, remembered = self._law.update(algebra, Given(state, last, kept, set_points), limit)
        return actions, algebra.choose(algebra.finite(remembered, given=valid), remembered, kept)
