"""A problem as equations with parameters, and the way from sets of parameters back to a `Model`."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from ddneural.algebra import Array
from ddneural.identification.equations.lumps import Lump, Lumps
from ddneural.identification.equations.motion import Box, Motion, Values, model_at
from ddneural.problem import Problem
from ddneural.problem.validation import SettingError
from ddneural.system.equations import build_model
from ddneural.system.model import Model, Spread, Uncertainty
from ddneural.system.terms import Term


@dataclass(frozen=True, eq=False)
class ModelSet:
    """The plants around `centre`. `box` has an interval for each parameter that is not taken as exact.

    A library's set is its `spreads`, of which `box` only tells the extent.
    """

    centre: Values
    box: Box
    spreads: tuple[Spread, ...] = ()
    assumptions: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


class Form:
    """Equations of motion as they were typed. `terms` has the term of each parameter that is a library's."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.names = problem, problem.fitted_parameters
        self.terms: dict[str, Term] = {}

    @property
    def most_generators(self) -> int | None:
        """Each generator of the parameters is a variable of the proof. None where they cost it nothing."""
        return 8 if self.problem.tracked else 3

    @cached_property
    def lumps(self) -> Lumps:
        return Lumps(self.problem)

    def motion(self, values: Values) -> Motion:
        return Motion(model_at(self.problem, values))

    def model(self, values: Values, errors: Array, states: Array, inputs: Array) -> Model:
        """At rest at these states and inputs. `errors` are the fitted parameters' standard errors."""
        model = build_model(self.problem.at_equilibrium(states), values, inputs)
        errors_by_name = dict(zip(self.names, errors.tolist(), strict=True))
        return replace(model, parameter_error=errors_by_name, drift="lasting")

    def uncertainty(self, model: Model, models: ModelSet) -> Uncertainty:
        """The set, with the disturbances and the noise that the problem states."""
        problem, generators = self.problem, _box_generators(model.parameters, models.box)
        forces = np.zeros(len(model.states))
        forces[list(model.equation_rows)] = stated_forces(problem)
        spread = generators if generators.size else None
        return Uncertainty((), _state_disturbances(problem), stated(problem, "noise"), forces, spread)

    def widened(self, bounds: Uncertainty, generators: Array) -> Uncertainty:
        """With more generators, which are columns of changes of the fitted parameters."""
        every = list(self.problem.parameters)
        placed = np.eye(len(every))[:, [every.index(name) for name in self.names]]
        earlier = placed[:, :0] if bounds.parameter_spread is None else bounds.parameter_spread
        spread = np.hstack([earlier, placed @ generators[:, generators.any(axis=0)]])
        return replace(bounds, parameter_spread=spread if spread.size else None)

    def scalings(self, model: Model, values: Values) -> Array:
        """For each fitted parameter, the generator that doubles its effect."""
        return np.diag([values[name] for name in self.names])

    def premises(self, box: Box) -> list[str]:
        if self.problem.bounds_the_logs:
            return [
                "Over the whole of the ranges, the true plant obeys the equations with fixed parameters, "
                "apart from the disturbances; any logged inputs and time stamps are exact."
            ]
        fitted = ", ".join(name for name in self.names if name not in box)
        exact = f"The fitted parameters ({fitted}) are taken as exact: nothing bounds the errors of the logs."
        return ["The equations are taken as exact.", *[exact] * bool(fitted)]

    def part(self, equation: int, lump: Lump) -> str:
        """What a message calls the place of this lump."""
        return f"equation {equation + 1}"

    def inseparable(self, tied: Sequence[str]) -> SettingError | None:
        """The refusal of parameters that the logs cannot tell apart, if the user never named them."""
        return None

    def facts(self, model: Model, models: ModelSet) -> dict[str, Any]:
        """The model, as `identify` gives it in JSON."""
        table = {name: {"value": value} for name, value in model.parameters.items()}
        for name, error in model.parameter_error.items():
            table[name]["error"] = error
        for name, (low, high) in models.box.items():
            table[name] |= {"low": low, "high": high}
        return {"equations_of_motion": list(self.problem.model.equations), "parameters": table}


def stated(problem: Problem, key: str) -> Array:
    """One of the error bounds, for each state; zero where it is not given."""
    return np.array([getattr(state, key) or 0.0 for state in problem.states.values()])


def stated_forces(problem: Problem) -> Array:
    """What each equation may miss, in the order in which they were typed."""
    given, count = problem.model.disturbances, len(problem.model.equations)
    if given is not None and len(given) != count:
        cause = f"must have one number for each of the {count} equations, and has {len(given)}"
        raise SettingError(("model", "disturbances"), cause)
    return np.zeros(count) if given is None else np.array(given, dtype=float)


def _state_disturbances(problem: Problem) -> Array:
    """Bounds on x'. In discrete time the user bounds the next state, which is x + step · x'."""
    given = stated(problem, "disturbance")
    if problem.step in (None, 1.0):
        return given
    return np.where(given > 0, np.nextafter(given / problem.step, np.inf), 0.0)


def _box_generators(values: Mapping[str, float], box: Box) -> Array:
    """One column for each interval, which reaches both of its ends from the parameter's value."""
    generators = np.zeros((len(values), len(box)))
    for k, (name, ends) in enumerate(box.items()):
        reach = max(abs(Fraction(end) - Fraction(values[name])) for end in ends)
        radius = float(reach) if float(reach) >= reach else math.nextafter(float(reach), math.inf)
        generators[list(values).index(name), k] = radius
    return generators
