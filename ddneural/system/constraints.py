"""A problem's `[constraints]`, parsed: each is a term in the states that must not be above zero."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ddneural.algebra import NUMPY, Algebra, Array, Value
from ddneural.errors import InputError
from ddneural.problem import Problem
from ddneural.problem.validation import SettingError
from ddneural.system.definitions import definitions_of
from ddneural.system.expressions import joined
from ddneural.system.terms import Term, parse_term

_RELATION = re.compile(r"`[^`]*`|([<>=!≤≥]+)")  # a name between backticks may hold any sign
_START_POINTS = 4096
_SCALE_POINTS, _NEAR_EDGE, _SCALE_STEP, _LEAST_SCALE = 4096, 24, 1e-5, 1e-30


@dataclass(frozen=True, eq=False)
class Constraint:
    """`term` is the side that must be the smaller, less the other. Its text is the whole inequality."""

    name: str
    term: Term
    states: tuple[str, ...]

    def evaluate(self, algebra: Algebra, state: Value) -> Value:
        return self.term.evaluate(algebra, {name: state[i] for i, name in enumerate(self.states)})

    def __call__(self, states: Array) -> Array:
        """At one state a column. Where the term is undefined it counts as broken, without bound."""
        with np.errstate(all="ignore"):
            values: Array = self.evaluate(NUMPY, states)
        return np.where(np.isfinite(values), values, np.inf)


def constraints_of(problem: Problem) -> tuple[Constraint, ...]:
    """Raises `SettingError`."""
    constraints = []
    for name, text in (problem.constraints or {}).items():
        if not name.strip() or not name.isprintable():
            raise SettingError(("constraints",), f"the name {name!r} must be printable text")
        try:
            constraints.append(Constraint(name, _term(problem, text), tuple(problem.states)))
        except SettingError:
            raise
        except InputError as error:
            cause = str(error).replace("neither a state nor an input", "no state, parameter or definition")
            raise SettingError(("constraints", name), cause) from None
    return tuple(constraints)


def _term(problem: Problem, text: str) -> Term:
    relations = [found for found in _RELATION.finditer(text) if found[1]]
    if len(relations) > 1:
        raise InputError("holds more than one comparison; give each a name and a line of its own")
    if not relations or relations[0][1] not in ("<=", ">="):
        raise InputError(f"must be LEFT <= RIGHT or LEFT >= RIGHT, not {text[:200]!r}")
    (relation,) = relations
    unknown = [name for name, value in problem.parameters.items() if not isinstance(value, float)]
    names, definitions = [*problem.states, *problem.inputs, *unknown], definitions_of(problem)
    sides = [
        parse_term(side.strip(), names, definitions=definitions).expression
        for side in (text[: relation.start()], text[relation.end() :])
    ]
    term = Term(text, joined("-", *(sides if relation[1] == "<=" else sides[::-1])))
    for name in sorted(term.names.intersection(problem.inputs)):
        raise InputError(f"{name!r} is an input, and a constraint is on the states; give {name} 'limits'")
    for name in sorted(term.names.intersection(unknown)):
        raise InputError(f"the parameter {name!r} is not known exactly; write its worst value in its place")
    if not term.names:
        raise InputError("holds no state, so it is always kept or always broken")
    if "sign" in term.functions:
        raise InputError("sign() jumps, so no proof can enclose it here; use abs, min or max")
    return term


def check_constraints(problem: Problem, equilibrium: Array) -> None:
    """Raises `SettingError` for a constraint that the equilibrium or the start is found to break."""
    for constraint in constraints_of(problem):
        place, text = ("constraints", constraint.name), constraint.term.text[:200]
        if not (value := constraint(equilibrium[:, None])[0]) < 0:
            fault = "is undefined" if value == np.inf else "is broken" if value else "leaves no room"
            where = state_text(constraint.states, equilibrium)
            raise SettingError(place, f"{text!r} {fault} at the equilibrium, {where}; move one of the two")
        if problem.start is not None and (state := _breach(constraint, problem.start)) is not None:
            where = state_text(constraint.states, state)
            raise SettingError(place, f"{text!r} does not hold in the start, at {where}; narrow 'start'")


def wall_scales(walls: Sequence[Constraint], ranges: Array) -> Array:
    """For each, the factor that makes it about a distance near its edge, in half-widths of the ranges."""
    states = np.random.default_rng(0).uniform(ranges[:, 0], ranges[:, 1], (_SCALE_POINTS, len(ranges))).T
    steps, scales = _SCALE_STEP * np.diag(np.ptp(ranges, axis=1) / 2)[:, :, None], []
    for wall in walls:
        with np.errstate(all="ignore"):
            slopes = np.linalg.norm([wall(states + step) - wall(states) for step in steps], axis=0)
            nearest = np.argsort(np.abs(wall(states)) / slopes)[:_NEAR_EDGE]
            scales.append(_SCALE_STEP / np.median(slopes[nearest]))
    return np.asarray(np.nan_to_num(scales, nan=1.0, posinf=1.0) + _LEAST_SCALE)


def state_text(names: Sequence[str], state: Array) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in zip(names, state, strict=True))


def _breach(constraint: Constraint, box: Array) -> Array | None:
    """Samples close in on the worst state of the box. One that they miss is still refused by the proof."""
    random, (low, high) = np.random.default_rng(0), np.hsplit(box, 2)
    worst = (low + high) / 2
    for reach in 0.25 ** np.arange(8):
        moves = reach * (high - low) * random.uniform(-1, 1, (len(box), _START_POINTS))
        states = np.hstack([worst, np.clip(worst + moves, low, high)])
        worst = states[:, [np.argmax(constraint(states))]]
    return worst[:, 0] if constraint(worst)[0] > 0 else None
