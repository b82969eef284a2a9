"""The dynamics as a CasADi function, and the sizes that a predictor of them starts from."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ddneural.algebra import Algebra, Array, NumpyAlgebra, Value, Weights
from ddneural.identification.equations.motion import fit_ends, fit_limits
from ddneural.identification.prediction.excerpt import Excerpt
from ddneural.identification.samples import Indices, Mask, Samples
from ddneural.problem import Problem
from ddneural.time_base import TimeBase

Dynamics: TypeAlias = Callable[[Algebra, Value, Value, Value], Value]
"""(algebra, state, control, parameters) → x'."""

_PROBES = 200
_MOST_SUBSTEPS = 6


@dataclass(frozen=True, eq=False)
class Plant:
    """`rate` is (x, u, θ) → x'. Unknown forces act on the states `forced`.

    `guess` is the state at each sample of the excerpt, as far as it is known without a model. `spread`
    is how much each state varies, and the guess is good to `doubt` times that. `parameter_scale` is the
    change of a parameter that matters to x'. Errors grow by themselves at the rate `growth`.
    The parameters stay between the two rows of `limits`.
    """

    rate: Any
    measured: Indices
    forced: Indices
    guess: Array
    spread: Array
    parameter_scale: Array
    substeps: int
    time_base: TimeBase
    growth: float
    limits: Array
    doubt: float = 3.0


def measured_states(problem: Problem) -> Mask:
    return np.array([state.measured for state in problem.states.values()])


def operations(problem: Problem, dynamics: Dynamics, count: int) -> int:
    """The length of the dynamics as a program."""
    return int(_symbolic(problem, dynamics, count, iter(lambda: 1.0, None)).n_instructions())


def work_per_sample(problem: Problem, dynamics: Dynamics, count: int) -> int:
    """About the operations that each sample adds to one round of a search for `count` parameters."""
    states = len(problem.states)
    return 8 * (operations(problem, dynamics, count) + states**3) * (count + 2 * states)


def build_plant(
    problem: Problem, samples: Samples, excerpt: Excerpt, dynamics: Dynamics, values: Array
) -> Plant:
    guess, spread = _first_states(problem, samples, excerpt)
    inputs, signs = samples.inputs[:, excerpt.index], _SignArguments()
    dynamics(signs, guess, inputs, values[:, None])
    rate = _symbolic(problem, dynamics, len(values), (_sign_width(a, excerpt) for a in signs.arguments))
    poles, by_parameter = _linearised(rate, guess, inputs, values)
    fastest = np.median(np.abs(poles).max(axis=1)) * excerpt.usual_step
    effect = np.sqrt(np.mean((by_parameter / spread[:, None]) ** 2, axis=(0, 1)))
    effect *= excerpt.horizon * excerpt.usual_step
    return Plant(
        rate=rate,
        measured=np.flatnonzero(measured_states(problem)),
        forced=np.flatnonzero([state.rate is None for state in problem.states.values()]),
        guess=guess,
        spread=spread,
        parameter_scale=1 / np.where(effect > 0, effect, 1.0),
        substeps=int(np.clip(math.ceil(2 * fastest), 1, _MOST_SUBSTEPS)),
        limits=fit_ends(problem, problem.fitted_parameters)
        if fit_limits(problem)
        else np.outer([-np.inf, np.inf], np.ones(len(values))),
        time_base=problem.time_base,
        growth=max(float(np.quantile(poles.real.max(axis=1), 0.75)), 0.0),
    )


def _linearised(
    rate: Any, states: Array, inputs: Array, values: Array
) -> tuple[NDArray[np.complex128], Array]:
    """At some of these points, one a row: the poles, and the slopes of x' in the parameters."""
    import casadi

    symbols = rate.sx_in()
    slopes = [casadi.densify(casadi.jacobian(rate(*symbols), symbols[k])) for k in (0, 2)]
    probe = casadi.Function("probe", symbols, slopes)
    points = np.linspace(0, states.shape[1] - 1, _PROBES).astype(int)
    by_state, by_parameter = (
        np.nan_to_num(np.array(table), posinf=0, neginf=0).reshape(len(states), _PROBES, -1).swapaxes(0, 1)
        for table in probe.map(_PROBES)(states[:, points], inputs[:, points], values)
    )
    return np.linalg.eigvals(by_state).astype(complex), by_parameter


def _first_states(problem: Problem, samples: Samples, excerpt: Excerpt) -> tuple[Array, Array]:
    names, guess = list(problem.states), excerpt.states.copy()
    widths = np.ptp(problem.ranges, axis=1)
    positions = {state.rate: i for i, state in enumerate(problem.states.values()) if state.measured}
    for i, name in enumerate(names):
        if np.isfinite(guess[i]).all():
            continue
        if name in positions:
            before, after = (ends[excerpt.index] for ends in samples.neighbours(2))
            position = samples.states[positions[name]]
            guess[i] = (position[after] - position[before]) / (samples.clock[after] - samples.clock[before])
        else:
            guess[i] = problem.states[name].rest
    spread = guess.std(axis=1)
    return guess, np.where(spread > 1e-9 * widths, spread, widths / 4)


def _sign_width(argument: Array, excerpt: Excerpt) -> float:
    """Friction turns over within about one step's change of the speed; a sharper turn would chatter."""
    argument = np.broadcast_to(argument, len(excerpt))
    change = np.median(np.abs(np.diff(argument))[excerpt.steps[:-1] > 0])
    return float(max(change, 0.01 * np.std(argument))) or 1e-9


def _symbolic(problem: Problem, dynamics: Dynamics, count: int, widths: Iterator[float]) -> Any:
    import casadi

    sizes = {"x": len(problem.states), "u": len(problem.inputs), "p": count}
    symbols = [casadi.SX.sym(name, size) for name, size in sizes.items()]
    rate = casadi.SX(dynamics(_SmoothAlgebra(widths), *symbols))
    return casadi.Function("rate", symbols, [casadi.cse(rate)])


class _SignArguments(NumpyAlgebra):
    def __init__(self) -> None:
        self.arguments: list[Array] = []

    def apply(self, function: str, value: Value) -> Value:
        if function == "sign":
            self.arguments.append(np.nan_to_num(value))
        return super().apply(function, value)


class _SmoothAlgebra:
    """CasADi's symbols, with each sign() rounded over the next of `widths`, so that it has a slope."""

    def __init__(self, widths: Iterator[float]) -> None:
        import casadi

        self.casadi, self.widths = casadi, widths

    def number(self, value: float) -> Value:
        return self.casadi.SX(float(value))

    def column(self, values: Weights) -> Value:
        return self.casadi.SX(self.casadi.DM(np.asarray(values, dtype=float)))

    def stack(self, scalars: Sequence[Value]) -> Value:
        return self.casadi.vertcat(*scalars)

    def matmul(self, matrix: Weights, vector: Value) -> Value:
        return self.casadi.mtimes(self.column(matrix), vector)

    def total(self, vector: Value) -> Value:
        return self.casadi.sum1(vector)

    def larger(self, first: Value, second: Value) -> Value:
        return self.casadi.fmax(first, second)

    def apply(self, function: str, value: Value) -> Value:
        match function:
            case "reciprocal":
                return 1.0 / value
            case "sign":
                return self.casadi.tanh(value / next(self.widths))
            case "tanh_slope":
                return 1.0 - self.casadi.tanh(value) ** 2
        return getattr(self.casadi, "fabs" if function == "abs" else function)(value)
