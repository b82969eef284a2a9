"""The controller, the observer, V and the model in CasADi, in float64. Angles wrap as in ONNX and C."""

from collections.abc import Sequence

import casadi
import numpy as np

from ddneural.algebra import Array, Value, Weights
from ddneural.export.functions.certified_set import LyapunovFunction
from ddneural.export.functions.model import ModelFunction
from ddneural.export.functions.observer import ObserverFunction
from ddneural.export.functions.safety_filter import FilterFunction
from ddneural.export.interface import Float64Function, Port, required_design
from ddneural.export.ports import controller_of
from ddneural.result import Result

__all__ = [
    "controller_function",
    "filter_function",
    "lyapunov_function",
    "model_function",
    "observer_function",
    "required_design",
    "saved",
]


class CasadiAlgebra:
    """Vectors are columns of SX, MX or DM."""

    def number(self, value: float) -> Value:
        return casadi.DM(float(value))

    def column(self, values: Weights) -> Value:
        return casadi.DM(np.asarray(values, dtype=float).tolist())

    def stack(self, scalars: Sequence[Value]) -> Value:
        return casadi.vertcat(*scalars)

    def matmul(self, matrix: Weights, vector: Value) -> Value:
        return casadi.mtimes(self.column(matrix), vector)

    def total(self, vector: Value) -> Value:
        return casadi.sum1(vector)

    def apply(self, function: str, value: Value) -> Value:
        if function == "reciprocal":
            return 1.0 / value
        if function == "relu":
            return casadi.fmax(value, 0.0)
        return getattr(casadi, "fabs" if function == "abs" else function)(value)

    def larger(self, first: Value, second: Value) -> Value:
        return casadi.fmax(first, second)

    def clip(self, value: Value, bounds: Array) -> Value:
        return casadi.fmin(casadi.fmax(value, self.column(bounds[:, 0])), self.column(bounds[:, 1]))

    def floor(self, value: Value) -> Value:
        return casadi.floor(value)

    def join(self, *vectors: Value) -> Value:
        return casadi.vertcat(*vectors)

    def lookup(self, table: Array, index: Value) -> Value:
        row = casadi.floor(casadi.fmin(casadi.fmax(index, 0.0), len(table) - 1.0))
        return self.matmul(table.T, row == self.column(np.arange(len(table))))

    def filled(self, value: float, size: int) -> Value:
        return value

    def finite(self, *vectors: Value, given: Value = None) -> Value:
        test = casadi.logic_all(casadi.fabs(self.join(*vectors)) < np.inf)
        return test if given is None else casadi.logic_and(given, test)

    def choose(self, test: Value, value: Value, fallback: Value) -> Value:
        return casadi.if_else(test, value, fallback)

    def unless(self, alarm: Value, value: Value, fallback: Value) -> Value:
        return casadi.if_else(alarm > 0, fallback, value)

    def finite_or(self, value: Value, fallback: Array) -> Value:
        finite: Value = casadi.fabs(value) < np.inf
        return self.stack([casadi.if_else(finite[i], value[i], float(u)) for i, u in enumerate(fallback)])


CASADI = CasadiAlgebra()


def controller_function(result: Result) -> casadi.Function:
    """x → u, of shapes (states, 1) and (inputs, 1), in the problem's units.

    A controller with memory has the ports of its controller.onnx instead.
    Call it on an SX or MX symbol to get an expression, or on numbers.

    Args:
        result: A `Result`, as `synthesize` or `load` returns it. It must have a controller.
    """
    return in_casadi(controller_of(result), result)


def observer_function(result: Result) -> casadi.Function:
    """(sensors, last_actions, memory) → (obs, next_memory): observer.onnx on columns, in the problem's units.

    Args:
        result: A `Result`, as `synthesize` or `load` returns it. It must have an observer.
    """
    return in_casadi(ObserverFunction(result), result)


def filter_function(result: Result) -> casadi.Function:
    """(obs, proposed, last_actions) → (actions, overridden): filter.onnx on columns, in the problem's units.

    Args:
        result: A `Result`, as `synthesize` or `load` returns it. It must have a safety filter.
    """
    return in_casadi(FilterFunction(result), result)


def lyapunov_function(result: Result) -> casadi.Function:
    """x → V, of shapes (states, 1) and (1, 1). x is in the problem's units, and V compares with `level`.

    Args:
        result: A `Result`, as `synthesize` or `load` returns it. It must have a controller.
    """
    return in_casadi(LyapunovFunction(result), result)


def model_function(result: Result) -> casadi.Function:
    """(x, u) → x' of the model; for a discrete-time plant, the next state.

    x has shape (states, 1) and u (inputs, 1), in the problem's units; x' is per second.

    Args:
        result: A `Result`, as `synthesize` or `load` returns it.
    """
    return in_casadi(ModelFunction(result), result)


def saved(function: casadi.Function) -> bytes:
    """The bytes that `Function.save` would write, which are not those of `Function.serialize`.

    Args:
        function: Any CasADi function.
    """
    serialiser = casadi.StringSerializer()
    serialiser.pack(function)
    return str(serialiser.encode()).encode()


def in_casadi(function: Float64Function, result: Result) -> casadi.Function:
    arguments = [_symbols(port) for port in function.inputs]
    answers = [casadi.SX(value) for value in function.evaluate(CASADI, *arguments)]
    inputs = [port.symbol or port.name for port in function.inputs]
    outputs = [port.symbol or port.name for port in function.outputs]
    warning = "_not_certified" if function.needs_proof and not result.certificate.certified else ""
    return casadi.Function(function.name + warning, arguments, answers, inputs, outputs)


def _symbols(port: Port) -> Value:
    return (
        CASADI.join(*map(casadi.SX.sym, port.signals))
        if port.signals
        else casadi.SX.sym(port.name, port.size)
    )
