"""The controller as every export computes it."""

import numpy as np

from ddneural.algebra import Array, Value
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
from ddneural.export.estimation import CLAMP
from ddneural.export.functions.certified_set import CertifiedSetFunction
from ddneural.export.functions.controller_vectors import controller_vectors
from ddneural.export.interface import Float64Function, Port, required_design
from ddneural.export.wrapping import Wrap
from ddneural.proof.angle_windows import reported_ranges
from ddneural.proof.float32 import float32_error
from ddneural.proof.rounding.policies import exported_command
from ddneural.result import Result
from ddneural.system.networks import Controller
from ddneural.system.policy import Policy


class ControllerFunction(Float64Function, Float32Function):
    name = "controller"

    def __init__(self, result: Result, test: CertifiedSetFunction) -> None:
        """The vectors also hold the answers of `test`."""
        self._result, self._design, self._test = result, required_design(result), test
        self._wrap = Wrap.of(result.problem, result.model)
        self.inputs = (Port("obs", result.model.states, symbol="x"),)
        self.outputs = (Port("actions", result.model.inputs, symbol="u"),)

    def evaluate(self, algebra: ExportAlgebra, state: Value) -> list[Value]:
        """A trained controller's tanh keeps it within the limits in float64, so only a policy is clipped."""
        controller = self._design.controller
        command = _defined_command(algebra, controller, self._wrap.apply(algebra, state))
        return [algebra.clip(command, controller.limits) if isinstance(controller, Policy) else command]

    def record(self, state: Operation) -> Routine:
        """A state that is not finite gives the equilibrium input."""
        problem, model, controller = self._design.problem, self._design.model, self._design.controller
        n, m = len(model.states), len(model.inputs)
        clamp = np.outer(np.ones(n), (-CLAMP, CLAMP)) * np.abs(reported_ranges(problem, model)).max()
        limits = rounded_inward(problem.limits)
        # A policy's terms may have poles beyond the ranges, which `_defined_command` allows for.
        covered = problem.ranges if isinstance(controller, Policy) else clamp
        if not np.isfinite(float32_error(controller, covered)).all() or (limits[:, 0] > limits[:, 1]).any():
            raise misfit("controller")
        clamped = Operation("clip", n, (self._wrap.apply(RECORDER, state),), clamp)
        command, resting = _defined_command(RECORDER, controller, clamped), _resting_input(controller, limits)
        if clamped not in command.uses():  # constant laws; the exports still take a state
            command = command + RECORDER.matmul(np.zeros((m, n)), RECORDER.finite_or(clamped, np.zeros(n)))
        # NaN would pass the clip, so it is replaced before that.
        guarded = RECORDER.choose(RECORDER.finite(state), command, RECORDER.column(resting))
        vectors = controller_vectors(self._design, tested_level(self._result), resting)
        return Routine(
            [RECORDER.clip(guarded, limits)],
            blocks={"control": Block("input", RECORDER.clip(command, limits))},
            template=self.name,
            constants={"fallback": resting, "limits": limits},
            signals={"states": model.states, "inputs": model.inputs},
            vectors={"vectors": self._test.judged(vectors)},
        )


def _resting_input(controller: Controller | Policy, limits: Array) -> Array:
    resting = controller.equilibrium if isinstance(controller, Policy) else controller.saturation.equilibrium
    held: Array = np.clip(resting, limits[:, 0], limits[:, 1])
    return held


def _defined_command(algebra: ExportAlgebra, controller: Controller | Policy, state: Value) -> Value:
    """u before its last clip. Beyond the ranges a law may overflow or have no value, and then gives u*."""
    if not isinstance(controller, Policy):
        return controller.evaluate(algebra, state)
    command = exported_command(algebra, controller, state)
    return algebra.finite_or(command, _resting_input(controller, controller.limits))
