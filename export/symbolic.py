"""The controller, the observer, V and the model in CasADi, in float64. Angles wrap as in ONNX and C."""

from collections.abc import Iterable, Sequence

import casadi
import numpy as np

from ddneural.algebra import Array, Value, Weights
from ddneural.errors import InputError
from ddneural.export.control_law import float64_control
from ddneural.export.estimation import Estimation
from ddneural.export.wrapping import Wrap
from ddneural.result import Result
from ddneural.system.design import Design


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

    def finite_or(self, value: Value, fallback: Array) -> Value:
        finite: Value = casadi.fabs(value) < np.inf
        return self.stack([casadi.if_else(finite[i], value[i], float(u)) for i, u in enumerate(fallback)])


CASADI = CasadiAlgebra()


def controller_function(result: Result) -> casadi.Function:
    """x → u, of shapes (states, 1) and (inputs, 1), in the problem's units.

    Call it on an SX or MX symbol to get an expression, or on numbers.

    Args:
        result: A `Result`, as `synthesize` or `load` returns it. It must have a controller.
    """
    state, wrapped = _state(result, Wrap.of(result.problem, result.model))
    control = float64_control(CASADI, required_design(result).controller, wrapped)
    return casadi.Function(_label("controller", result), [state], [control], ["x"], ["u"])


def observer_function(result: Result) -> casadi.Function:
    """(sensors, last_actions, memory) → (obs, next_memory): observer.onnx on columns, in the problem's units.

    Args:
        result: A `Result`, as `synthesize` or `load` returns it. It must have an observer.
    """
    estimation = Estimation.of(result.problem, result.model)
    sensors, last_actions = _symbols(estimation.sensors), _symbols(result.model.inputs)
    memory = casadi.SX.sym("memory", estimation.memory_size)

    def finite(vector: Value) -> Value:
        return casadi.logic_all(casadi.fabs(vector) < np.inf)

    history = casadi.vertcat(estimation.wrap().apply(CASADI, sensors, casadi.floor), last_actions, memory)
    history = casadi.fmin(casadi.fmax(history, -estimation.clamp), estimation.clamp)
    history = estimation.follow(CASADI, history, casadi.floor)
    estimate = estimation.confined_estimate(CASADI, history)
    if (crossing := estimation.crossing(CASADI, history)) is not None:
        estimate = casadi.if_else(crossing > 0, np.nan, estimate)
    intact = finite(memory)
    valid = casadi.logic_and(intact, finite(casadi.vertcat(sensors, last_actions)))
    answers: list[Value] = [
        casadi.if_else(valid, estimate, np.nan),
        casadi.if_else(valid, history[: estimation.memory_size], casadi.if_else(intact, memory, 0.0)),
    ]
    ports = ["sensors", "last_actions", "memory"], ["obs", "next_memory"]
    return casadi.Function(_label("observer", result), [sensors, last_actions, memory], answers, *ports)


def lyapunov_function(result: Result) -> casadi.Function:
    """x → V, of shapes (states, 1) and (1, 1). x is in the problem's units, and V compares with `level`.

    Args:
        result: A `Result`, as `synthesize` or `load` returns it. It must have a controller.
    """
    state, wrapped = _state(result, Wrap.of_plant(result.problem, result.model))
    value = required_design(result).lyapunov.evaluate(CASADI, wrapped)
    return casadi.Function(_label("lyapunov", result), [state], [value], ["x"], ["V"])


def model_function(result: Result) -> casadi.Function:
    """(x, u) → x' of the model; for a discrete-time plant, the next state.

    x has shape (states, 1) and u (inputs, 1), in the problem's units; x' is per second.

    Args:
        result: A `Result`, as `synthesize` or `load` returns it.
    """
    state, wrapped = _state(result, Wrap.of_plant(result.problem, result.model))
    control = _symbols(result.model.inputs)
    derivative = casadi.SX(result.model.update(CASADI, wrapped, control))
    return casadi.Function(
        "model",
        [state, control],
        [derivative],
        ["x", "u"],
        ["xdot" if result.model.step is None else "xnext"],
    )


def saved(function: casadi.Function) -> bytes:
    """The bytes that `Function.save` would write, which are not those of `Function.serialize`.

    Args:
        function: Any CasADi function.
    """
    serialiser = casadi.StringSerializer()
    serialiser.pack(function)
    return str(serialiser.encode()).encode()


def required_design(result: Result) -> Design:
    """The controller and V of a result. Raises `InputError` if it has none.

    Args:
        result: A `Result`, as `synthesize` or `load` returns it.
    """
    if result.design is None:
        raise InputError(f"this result has no controller: {result.certificate.reason}")
    return result.design


def _state(result: Result, wrap: Wrap) -> tuple[Value, Value]:
    state = _symbols(result.model.states)
    return state, wrap.apply(CASADI, state, casadi.floor)


def _symbols(names: Iterable[str]) -> Value:
    return casadi.vertcat(*(casadi.SX.sym(name) for name in names))


def _label(name: str, result: Result) -> str:
    return name if result.certificate.certified else f"{name}_not_certified"
