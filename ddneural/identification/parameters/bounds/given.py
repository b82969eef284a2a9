"""The set of plants that the problem itself states: intervals, disturbances and noise."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from ddneural.algebra import Array
from ddneural.identification.model_set.constraints import stated
from ddneural.problem import Problem
from ddneural.problem.validation import SettingError
from ddneural.system.model import Model, Uncertainty


@dataclass(frozen=True, eq=False)
class Bounds:
    """`box` has an interval for each parameter that is not taken as exact."""

    uncertainty: Uncertainty | None
    box: dict[str, tuple[float, float]]
    assumptions: tuple[str, ...]
    warnings: tuple[str, ...] = ()


def stated_forces(problem: Problem) -> Array:
    """What each equation may miss, in the order in which they were typed."""
    given, count = problem.model.disturbances, len(problem.model.equations)
    if given is not None and len(given) != count:
        cause = f"must have one number for each of the {count} equations, and has {len(given)}"
        raise SettingError(("model", "disturbances"), cause)
    return np.zeros(count) if given is None else np.array(given, dtype=float)


def state_disturbances(problem: Problem) -> Array:
    """Bounds on x'. In discrete time the user bounds the next state, which is x + step · x'."""
    given = stated(problem, "disturbance")
    if problem.step in (None, 1.0):
        return given
    return np.where(given > 0, np.nextafter(given / problem.step, np.inf), 0.0)


def box_generators(values: Mapping[str, float], box: Mapping[str, tuple[float, float]]) -> Array:
    """One column for each interval, which reaches both of its ends from the parameter's value."""
    generators = np.zeros((len(values), len(box)))
    for k, (name, ends) in enumerate(box.items()):
        reach = max(abs(Fraction(end) - Fraction(values[name])) for end in ends)
        radius = float(reach) if float(reach) >= reach else math.nextafter(float(reach), math.inf)
        generators[list(values).index(name), k] = radius
    return generators


def uncertainty_of(problem: Problem, model: Model, forces: Array, generators: Array) -> Uncertainty:
    by_row = np.zeros(len(model.states))
    by_row[list(model.equation_rows)] = forces
    spread = generators if generators.size else None
    return Uncertainty((), state_disturbances(problem), stated(problem, "noise"), by_row, spread)
