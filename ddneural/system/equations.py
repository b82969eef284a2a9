"""From typed equations of motion to the model's form, M x' = F."""

import itertools
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ddneural.algebra import NUMPY, Array
from ddneural.errors import InputError
from ddneural.problem import Problem
from ddneural.problem.validation import SettingError
from ddneural.problem.words import controller_texts, words_reached
from ddneural.system.definitions import definitions_of
from ddneural.system.expressions import Evaluation, Expression, bottom_up, joined
from ddneural.system.model import MassEntry, Model
from ddneural.system.terms import Term, parse_equation

_ONE, _ZERO = Expression("number", number=1.0), Expression("number")

Affine = dict[str | None, Expression]
"""The factor of each unknown; under None, the rest."""


@dataclass(frozen=True)
class Equation:
    """Σ mass[state] · state' = force."""

    text: str
    mass: dict[str, Expression]
    force: Expression


def parse_equations(problem: Problem) -> list[Equation]:
    """Raises `SettingError`. In discrete time, x' stands for (next(x) − x) / step."""
    texts, unknowns = problem.model.equations, [name for name, s in problem.states.items() if not s.rate]
    place, operator = ("model", "equations"), "der" if problem.step is None else "next"
    if problem.step is not None:
        for k in (k for k, text in enumerate(texts) if re.search(r"\bder\s*\(", text)):
            raise SettingError(
                (*place, k), "der() is mixed with next(); write all equations in one of the two"
            )
        for name in (name for name in problem.states if name not in unknowns):
            cause = f"a discrete-time plant has no rates; give it an equation for next({name})"
            raise SettingError(("states", name, "rate"), cause)
    names, definitions = [*problem.states, *problem.inputs, *problem.parameters], definitions_of(problem)
    equations = []
    for k, text in enumerate(texts):
        try:
            residual = parse_equation(text, names, unknowns, definitions)
            parts = _affine(residual, {f"{operator}({name})": name for name in unknowns})
            if set(parts) == {None}:
                raise InputError(f"it holds no {operator}(STATE); put what it defines into [definitions]")
        except InputError as error:
            raise SettingError((*place, k), str(error)) from None
        equations.append(_equation(text, parts, problem.step))
    missing = [f"{operator}({name})" for name in unknowns if not any(name in e.mass for e in equations)]
    if missing or len(equations) != len(unknowns):
        cause = (
            f"there must be one for each state without a 'rate' ({', '.join(unknowns)}), and there "
            f"are {len(equations)}"
        )
        raise SettingError(place, cause + (f"; none holds {', '.join(missing)}" if missing else ""))
    used = {name for e in equations for part in (e.force, *e.mass.values()) for name in part.names}
    in_laws = words_reached(problem, controller_texts(problem))
    used |= {name for name in problem.parameters if name in in_laws and name in definitions}
    for table, given in (("parameters", problem.parameters), ("inputs", problem.inputs)):
        for name in (name for name in given if name not in used):
            raise SettingError((table, name), "no equation uses it")
    return equations


def build_model(problem: Problem, parameters: Mapping[str, float], input_equilibrium: Array) -> Model:
    """The model of the problem's equations at these parameters, as yet with no error bounds.

    Raises `SettingError` if the mass matrix is singular at the equilibrium.
    """
    equations, states = parse_equations(problem), tuple(problem.states)
    rows = [i for i, state in enumerate(problem.states.values()) if not state.rate]
    forces = [_term(equation.force) for equation in equations]
    rates = {i: _term(_name(state.rate)) for i, state in enumerate(problem.states.values()) if state.rate}

    def arranged(order: tuple[int, ...]) -> Model:
        terms = rates | dict(zip(order, forces, strict=True))
        mass = [
            MassEntry(row, states.index(name), _term(factor))
            for row, equation in zip(order, equations, strict=True)
            for name, factor in equation.mass.items()
        ]
        return Model(
            states,
            tuple(problem.inputs),
            tuple(terms[i] for i in range(len(states))),
            np.eye(len(states)),
            problem.equilibrium,
            input_equilibrium,
            np.ones(len(problem.inputs)),
            mass=tuple(mass),
            equation_rows=order,
            parameters={name: float(parameters[name]) for name in problem.parameters},
            step=problem.step,
        )

    model = arranged(_row_order(problem, arranged(tuple(rows))))
    unit = all(entry.row == entry.column and entry.term.expression == _ONE for entry in model.mass)
    return replace(model, mass=()) if unit else model


def models_equations(model: Model, problem: Problem) -> bool:
    """Whether the model's terms and mass matrix are the problem's equations, in any order of the rows."""
    try:
        equations = parse_equations(problem)
    except InputError:
        return False
    terms = {i: _name(state.rate) for i, state in enumerate(problem.states.values()) if state.rate}
    if sorted([*terms, *model.equation_rows]) != list(range(len(model.states))):
        return False
    rows = dict(zip(model.equation_rows, equations, strict=True))
    terms |= {row: equation.force for row, equation in rows.items()}
    mass = {
        (row, model.states.index(name)): f
        for row, equation in rows.items()
        for name, f in equation.mass.items()
    }
    found = {(entry.row, entry.column): entry.term.expression for entry in model.mass} or {
        (i, i): _ONE for i in rows
    }
    same_terms = dict(enumerate(term.expression for term in model.terms)) == terms
    return same_terms and found == mass and np.array_equal(model.coefficients, np.eye(len(terms)))


@np.errstate(all="ignore")
def undefined_power(model: Model) -> str | None:
    """What to say if a power lacks, at the equilibrium, the positive base that its exponent needs."""
    values = [*model.state_equilibrium, *model.input_equilibrium, *model.parameters.values()]
    names = (*model.states, *model.inputs, *model.parameters)
    rest = Evaluation(NUMPY, dict(zip(names, map(NUMPY.number, values), strict=True)))
    for node in bottom_up([term.expression for term in model.terms]):
        if (
            node.kind == "**"
            and node.operands[1].whole_number is None
            and rest.value(node.operands[0])[0] <= 0
        ):
            base, exponent = (str(part)[:100] for part in node.operands)
            return (
                f"the power {exponent} of {base} is defined only where that is positive, and at the "
                "equilibrium it is not; write a whole exponent as a number or in [definitions], not as a "
                "parameter, or move the equilibrium"
            )
    return None


@np.errstate(all="ignore")
def _row_order(problem: Problem, model: Model) -> tuple[int, ...]:
    """A row for each equation such that the pivots keep their signs over as much of the ranges as can be."""
    rows, centre = list(model.equation_rows), problem.equilibrium
    shares = np.random.default_rng(0).random((len(centre), 300)) * np.linspace(0, 1, 300)
    shares[:, 1:] = np.where(
        np.random.default_rng(1).random((len(centre), 299)) < 0.5, shares[:, 1:], -shares[:, 1:]
    )
    low, high = (problem.ranges - centre[:, None]).T[:, :, None]
    states = centre[:, None] + np.where(shares > 0, shares * high, -shares * low)
    matrices = np.zeros((300, len(rows), len(rows)))
    for (i, j), entry in model.mass_entries(NUMPY, states, model.input_equilibrium[:, None]).items():
        matrices[:, rows.index(i), rows.index(j)] = entry
    if (matrices == matrices[0]).all():
        matrices = matrices[:1]
    for axis in (1, 2):
        matrices /= np.abs(matrices[:1]).max(axis=axis, keepdims=True)
    if not (np.isfinite(matrices[0]).all() and np.linalg.cond(matrices[0]) < 1e10):
        cause = (
            "the mass matrix, which holds the factors of the der(STATE)s, is singular or undefined at the "
            "equilibrium, so the equations do not fix the motion; check for one that repeats another"
        )
        raise SettingError(("model", "equations"), cause)
    from scipy.linalg import lu

    def merit(order: tuple[int, ...]) -> float:
        reduced = matrices[:, order]
        for k in range(len(rows) - 1):
            factors = reduced[:, k + 1 :, k, None] / reduced[:, k, k, None, None]
            reduced[:, k + 1 :, k + 1 :] -= factors * reduced[:, k, None, k + 1 :]
        minors = np.cumprod(np.diagonal(reduced, axis1=1, axis2=2), axis=1).T
        return (
            float(np.mean((minors / minors[:, :1] > 0.02).all(axis=0)))
            if np.abs(minors[:, 0]).min() > 1e-10
            else -1.0
        )

    safe = tuple(np.argsort(lu(matrices[0], p_indices=True)[0]).tolist())
    best = max(tuple(range(len(rows))), safe, key=merit)
    if merit(best) < 1 and len(rows) <= 5:
        best = max(best, *itertools.permutations(range(len(rows))), key=merit)
    return tuple(rows[best.index(k)] for k in range(len(rows)))


def _affine(root: Expression, unknowns: Mapping[str, str]) -> Affine:
    found: dict[int, Affine] = {}
    for node in bottom_up([root], lambda node: node.names.isdisjoint(unknowns)):
        parts: list[Affine] = [found.get(id(operand), {None: operand}) for operand in node.operands]
        found[id(node)] = _combined(node, parts, unknowns) if parts else {unknowns[node.name]: _ONE}
    return found.get(id(root), {None: root})


def _combined(node: Expression, operands: list[Affine], unknowns: Mapping[str, str]) -> Affine:
    left, right = operands[0], operands[-1]
    if node.kind == "negate":
        return {key: _sum(_ZERO, "-", part) for key, part in left.items()}
    if node.kind in ("+", "-"):
        return left | {key: _sum(left.get(key, _ZERO), node.kind, part) for key, part in right.items()}
    if node.kind in ("*", "/") and set(right) == {None}:
        return {key: _product(part, node.kind, right[None]) for key, part in left.items()}
    if node.kind == "*" and set(left) == {None}:
        return {key: _product(left[None], "*", part) for key, part in right.items()}
    shown, which = str(node).replace("`", "")[:200], min(node.names & set(unknowns))
    raise InputError(f"it is not affine in {which}: in {shown!r}, that may only be multiplied by known terms")


def _equation(text: str, parts: Affine, step: float | None) -> Equation:
    mass = {name: factor for name, factor in parts.items() if name is not None}
    force = _sum(_ZERO, "-", parts.get(None, _ZERO))
    if step is not None:
        for name, factor in mass.items():
            force = _sum(force, "-", _product(factor, "*", _name(name)))
        mass = {
            name: _product(factor, "*", Expression("number", number=step)) for name, factor in mass.items()
        }
    return Equation(text, mass, force)


def _sum(first: Expression, sign: str, second: Expression) -> Expression:
    while second.kind == "negate":
        sign, second = "+" if sign == "-" else "-", second.operands[0]
    if second == _ZERO:
        return first
    if first == _ZERO:
        return second if sign == "+" else joined("negate", second)
    return joined(sign, first, second)


def _product(first: Expression, operator: str, second: Expression) -> Expression:
    if second == _ONE:
        return first
    return second if first == _ONE and operator == "*" else joined(operator, first, second)


def _name(name: str) -> Expression:
    return Expression("name", name=name)


def _term(expression: Expression) -> Term:
    return Term(str(expression), expression)
