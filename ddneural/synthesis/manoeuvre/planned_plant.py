"""The nominal plant from one sample to the next, as CasADi functions for the planner."""

import math
from collections.abc import Sequence
from typing import Any

import casadi
import numpy as np

from ddneural.algebra import Array
from ddneural.problem import Problem
from ddneural.proof.inequalities.graph import Graph, Node, ancestors
from ddneural.system.closed_loop import Specification
from ddneural.system.model import Model
from ddneural.system.timing import timing_of

_TURN_PER_STEP = 0.3  # of the fastest mode, in one step of Runge and Kutta


class PlannedPlant:
    """`rate` is (x, u, ξ) → x', without friction, and `safe` is x → the rows that must stay below zero.

    `step` is (x, first, second, ξ) → x at the next sample, where `second` takes over from `first` on the way.
    After sample k these are the inputs of the updates k − `depth` and k − `depth` + 1. A plan begins
    in the middle of the box `start`.
    """

    def __init__(self, problem: Problem, model: Model, start: Array) -> None:
        holds, graph = timing_of(problem, model).holds, Graph()
        assert holds is not None
        n, m, p = len(model.states), len(model.inputs), model.parameter_unknowns
        self.problem, self.model, self.period, self.depth = problem, model, holds.period, holds.depth
        self.start, self.nominal = start.mean(axis=1), np.zeros(p)
        state, control, unknowns = np.split(graph.variables(n + m + p), [n, n + m])
        choice = graph.stack([*unknowns, *graph.column(np.zeros(len(model.frictions)))])
        rates = model.derivative(graph, state, control, choice if len(choice) else None)
        x, u, second, xi = (casadi.SX.sym("v", size) for size in (n, m, m, p))
        variables = casadi.vertcat(x, u, xi)
        self.rate = casadi.Function("rate", [x, u, xi], [_symbolic(list(rates), variables)])
        safe = Specification.of(problem, model).safe(graph, state)
        self.safe = casadi.Function("safe", [x], [_symbolic(safe, variables)])
        self.nonlinear = np.array(casadi.which_depends(self.rate(x, u, xi), variables, 2, False)[:n])
        self.poles = np.concatenate([self._poles(end) for end in (self.start, model.state_equilibrium)])
        middle = self._held(x, u, xi, (1 - holds.sample) * holds.period)
        end = self._held(middle, second, xi, holds.sample * holds.period)
        self.step = casadi.Function("step", [x, u, second, xi], [end])

    def runge_kutta(self, state: Any, control: Any, unknowns: Any, seconds: Any) -> Any:
        first = self.rate(state, control, unknowns)
        second = self.rate(state + seconds / 2 * first, control, unknowns)
        third = self.rate(state + seconds / 2 * second, control, unknowns)
        fourth = self.rate(state + seconds * third, control, unknowns)
        return state + seconds / 6 * (first + 2 * second + 2 * third + fourth)

    def slopes(self, states: Array, inputs: Array) -> list[Array]:
        """The Jacobians of `step` in each of its arguments, along a plan; one for each sample."""
        symbols, count = self.step.sx_in(), len(inputs) - self.depth
        jacobians = [casadi.densify(casadi.jacobian(self.step(*symbols), symbol)) for symbol in symbols]
        tables = casadi.Function("slopes", symbols, jacobians).map(count)(
            states[:count].T, *self.acting(inputs.T), self.nominal
        )
        return [np.array(table).reshape(states.shape[1], count, -1).swapaxes(0, 1) for table in tables]

    def acting(self, inputs: Any) -> tuple[Any, Any]:
        """`first` and `second` for each sample, from columns of inputs that begin with update −`depth`."""
        count, later = inputs.shape[1] - self.depth, min(self.depth, 1)
        return inputs[:, :count], inputs[:, later : count + later]

    def _held(self, state: Any, control: Any, unknowns: Any, seconds: float) -> Any:
        if step := self.model.step:
            for _ in range(round(seconds / step)):
                state = state + step * self.rate(state, control, unknowns)
            return state
        count = math.ceil(seconds * max(np.abs(self.poles).max() / _TURN_PER_STEP, 0.5 / self.period))
        for _ in range(count):
            state = self.runge_kutta(state, control, unknowns, seconds / count)
        return state

    def _poles(self, state: Array) -> Any:
        x = self.rate.sx_in(0)
        slope = casadi.jacobian(self.rate(x, self.model.input_equilibrium, self.nominal), x)
        values = np.array(casadi.Function("slope", [x], [slope])(state))
        return np.linalg.eigvals(np.nan_to_num(values, posinf=0.0, neginf=0.0))


def _symbolic(outputs: Sequence[Node], variables: Any) -> Any:
    values: dict[Node, Any] = {}
    for node in ancestors(outputs):
        operands = [values[operand] for operand in node.operands]
        match node.kind:
            case "variable":
                values[node] = variables[node.index]
            case "sum":
                terms = (weight * operand for weight, operand in zip(node.weights, operands, strict=True))
                values[node] = sum(terms, casadi.SX(node.constant))
            case "product":
                values[node] = operands[0] * operands[1]
            case "reciprocal":
                values[node] = 1 / operands[0]
            case kind:
                values[node] = getattr(casadi, "fabs" if kind == "abs" else kind)(operands[0])
    return casadi.vertcat(*(values[node] for node in outputs))
