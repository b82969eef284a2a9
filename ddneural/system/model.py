"""The plant, and the set of plants that the logs and the stated intervals cannot rule out."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ddneural.algebra import NUMPY, Algebra, Array, Value, on_rows
from ddneural.problem import Problem
from ddneural.system.expressions import Evaluation, Expression, shared, without_signs
from ddneural.system.mass_matrix import Factors
from ddneural.system.observer import Observer
from ddneural.system.terms import Term
from ddneural.time_base import TimeBase, time_base_of

Drift = Literal["removed", "slight", "lasting"]
"""What a model does about A Z(x*, u*, θ), the force that is left at the equilibrium.

- "removed": it is subtracted. That changes nothing where it is exactly zero, and a nominal library prints it
  as a constant of its equations. Formats 1 and 2 subtracted it from every model.
- "slight": it stays, and only moves the state of rest as a rounded equilibrium does. The loop may converge.
- "lasting": it stays, and is one of the errors that leave an inner set. With set points it always stays,
  since the proof solves for each rest.
"""


@dataclass(frozen=True, eq=False)
class Spread:
    """The coefficients may be off by `directions @ E @ weights`, for any E of spectral norm at most 1.

    `directions` is (states, p) and `weights` is (q, terms). With p = q = 1 this is one generator of a
    zonotope; the paper's energy bound is a single spread with `directions` = Δ.
    """

    directions: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The true plant is M(x, θ) (x' − d) = (A + Σ spreads) Z(x, u, θ) + f.

    At all times |d| ≤ `disturbance` and |f| ≤ `forces`, row by row. The parameters θ are the model's plus
    `parameter_spread` @ ξ, for one constant |ξ| ≤ 1. `noise` bounds each sensor's error in the running loop.

    The plant feels each input plus a bias of at most `bias`, which changes by at most `bias_rate` a second.
    These two are estimated from the logs; a bias that the problem states comes on top.
    """

    spreads: tuple[Spread, ...]
    disturbance: Array
    noise: Array
    forces: Array | None = None
    parameter_spread: Array | None = None
    bias: Array | None = None
    bias_rate: Array | None = None

    @property
    def force(self) -> Array:
        """`forces`, or zeros for a library, which has none."""
        return np.zeros(len(self.noise)) if self.forces is None else self.forces

    @property
    def disturbed(self) -> bool:
        return bool(self.disturbance.any() or self.force.any())


@dataclass(frozen=True)
class MassEntry:
    """The factor of the derivative of state `column`, in the equation of row `row`."""

    row: int
    column: int
    term: Term


@dataclass(frozen=True, eq=False)
class Model:
    """M(x, θ) x' = A Z(x, u, θ), in the user's units; with Z − Z(x*, u*, θ) for Z if the drift is removed.

    A library has M = I and no parameters θ. Equations of motion have one term each, and `equation_rows`
    gives the row of each, in the order in which they were typed. Known kinematics are rows of A like any
    other. With a `step` the plant is in discrete time, and its next state is x + step · x'.

    `input_span` is the largest distance from u* in the logs, which stands in for the scale of an input
    without limits. `input_lag` is in seconds. `coefficient_error` and `parameter_error` give the scale of
    each fitting error: an estimate, never a bound. With an `observer`, the controller sees its estimate.

    A *choice* is a vector in [−1, 1] that picks one plant of the set at one instant: first ξ, then a value
    for each sign(), which stands for Coulomb friction. Without one, θ is nominal and sign is itself.
    """

    states: tuple[str, ...]
    inputs: tuple[str, ...]
    terms: tuple[Term, ...]
    coefficients: Array
    state_equilibrium: Array
    input_equilibrium: Array
    input_span: Array
    uncertainty: Uncertainty | None = None
    assumptions: tuple[str, ...] = ()
    coefficient_error: Array | None = None
    mass: tuple[MassEntry, ...] = ()
    equation_rows: tuple[int, ...] = ()
    parameters: dict[str, float] = field(default_factory=dict)
    parameter_error: dict[str, float] = field(default_factory=dict)
    input_lag: Array | None = None
    step: float | None = None
    observer: Observer | None = None
    drift: Drift = "removed"
    second_fit: dict[str, float] | None = None
    """Other parameters that give the same readings, but move a hidden state differently."""

    @classmethod
    def blank(cls, problem: Problem) -> "Model":
        """With no terms, for a run that was stopped before it had a model."""
        states, inputs = tuple(problem.states), tuple(problem.inputs)
        rests = problem.equilibrium, np.array([entry.equilibrium or 0.0 for entry in problem.inputs.values()])
        return cls(
            states, inputs, (), np.zeros((len(states), 0)), *rests, np.ones(len(inputs)), step=problem.step
        )

    def __call__(self, state: ArrayLike, control: ArrayLike) -> Array:
        """x' at one point, or at one point a row; for a discrete-time plant, the next state."""
        return on_rows(self.update, state, control)

    def update(self, algebra: Algebra, state: Value, control: Value) -> Value:
        rate = self.derivative(algebra, state, control)
        return (
            rate if self.step is None else state + rate * algebra.column(np.full(len(self.states), self.step))
        )

    def derivative(self, algebra: Algebra, state: Value, control: Value, choice: Value = None) -> Value:
        terms, mass = self.sides(algebra, state, control, choice)
        forces = algebra.matmul(self.coefficients, terms)
        return forces if mass is None else mass.solve(forces, len(self.states))

    def sides(
        self, algebra: Algebra, state: Value, control: Value, choice: Value = None, resting: Value = None
    ) -> tuple[Value, Factors | None]:
        """Z, less Z* if the drift is removed, and the factors of M unless that is the unit matrix.

        `resting` is Z*, if it is at hand.
        """
        here = self._evaluation(algebra, state, control, choice)
        terms = self._terms(here, choice)
        if self.drift == "removed":
            terms = terms - (self.resting_terms(algebra, choice) if resting is None else resting)
        return terms, Factors(algebra, self._mass(here)) if self.mass else None

    def shifted_terms(self, algebra: Algebra, state: Value, control: Value, choice: Value = None) -> Value:
        return self.sides(algebra, state, control, choice)[0]

    def term_values(self, algebra: Algebra, state: Value, control: Value, choice: Value = None) -> Value:
        return self._terms(self._evaluation(algebra, state, control, choice), choice)

    def resting_terms(self, algebra: Algebra, choice: Value = None) -> Value:
        """Z*. A times it is the drift."""
        rest = algebra.column(self.state_equilibrium), algebra.column(self.input_equilibrium)
        return self._terms(self._evaluation(algebra, *rest, choice, resting=True), choice)

    def mass_entries(
        self, algebra: Algebra, state: Value, control: Value, choice: Value = None
    ) -> dict[tuple[int, int], Value]:
        return self._mass(self._evaluation(algebra, state, control, choice))

    def friction_speeds(self, algebra: Algebra, state: Value, control: Value, choice: Value = None) -> Value:
        """The argument of each sign()."""
        evaluation = self._evaluation(algebra, state, control, choice)
        return algebra.stack([evaluation.value(sign.operands[0]) for sign in self.frictions])

    def middle(self, algebra: Algebra) -> Value:
        """The choice of nominal parameters and no friction, which makes a smooth plant."""
        return algebra.column(np.zeros(self.unknowns)) if self.unknowns else None

    def smooth(self, at_rest: bool = True) -> "Model":
        """The nominal plant alone, with no friction. It keeps its drift only if it need not be `at_rest`.

        Friction may be what balances a plant at the equilibrium, so one that had any is always put at rest.
        """

        def frictionless(term: Term) -> Term:
            return Term(term.text, without_signs(term.expression))

        mass = tuple(replace(entry, term=frictionless(entry.term)) for entry in self.mass)
        terms = tuple(map(frictionless, self.terms))
        drift: Drift = "removed" if at_rest or self.frictions else self.drift
        return replace(self, terms=terms, mass=mass, uncertainty=None, observer=None, drift=drift)

    def signal_box(self, ranges: Array, limits: Array) -> Array:
        """The ranges and, below them, the limits; an input without limits spans what it did in the logs."""
        free = self.input_equilibrium[:, None] + np.outer(self.input_span, (-1.0, 1.0))
        return np.vstack([ranges, np.where(np.isfinite(limits), limits, free)])

    def points_within(self, ranges: Array, limits: Array, count: int = 400) -> Array:
        """Seeded points of the `signal_box`, one a column."""
        low, high = self.signal_box(ranges, limits).T
        return np.asarray(np.random.default_rng(0).uniform(low, high, (count, len(low))).T)

    def row_name(self, row: int) -> str:
        """What a message calls this row's equation."""
        rows = self.equation_rows
        return f"equation {rows.index(row) + 1}" if row in rows else f"{self.states[row]}'"

    @property
    def ambiguity(self) -> str | None:
        """What a `second_fit` means for the user."""
        if not self.second_fit:
            return None
        first, second = (
            ", ".join(f"{name} = {values[name]:.4g}" for name in self.second_fit)
            for values in (self.parameters, self.second_fit)
        )
        return (
            f"the logs fit {first}, but a second fit, {second}, gives the same readings and moves a state "
            "that nothing measures differently; measure that state, or give one of these parameters a value, "
            "or an interval that holds only the true fit"
        )

    @cached_property
    def bounds(self) -> Uncertainty:
        """The `uncertainty`; for a model that is taken as exact, one that is zero."""
        return self.uncertainty or Uncertainty((), np.zeros(len(self.states)), np.zeros(len(self.states)))

    def bias_bound(self, problem: Problem) -> Array:
        """The largest bias of each input: the stated one, and on top the one that the logs gave."""
        if self.bounds.bias is None:
            return problem.biases
        total = problem.biases + self.bounds.bias
        return np.where(problem.biases > 0, np.nextafter(total, np.inf), total)

    @property
    def bias_rate(self) -> Array:
        """By how much each input's bias may change in a second."""
        rate = self.bounds.bias_rate
        return np.zeros(len(self.inputs)) if rate is None else rate

    @property
    def parameter_spread(self) -> Array:
        """One column for each unknown that moves the parameters."""
        spread = self.bounds.parameter_spread
        return np.zeros((len(self.parameters), 0)) if spread is None else spread

    @property
    def unknowns(self) -> int:
        """The length of a choice."""
        return self.parameter_unknowns + len(self.frictions)

    @property
    def parameter_unknowns(self) -> int:
        return int(self.parameter_spread.shape[1])

    @cached_property
    def frictions(self) -> tuple[Expression, ...]:
        signs = (node for root in self._expressions for node in root.walk() if node.kind == "sign")
        return tuple({id(node): node for node in signs}.values())

    @cached_property
    def friction_rows(self) -> list[list[int]]:
        """For each friction, the rows in which it acts."""
        parts = [{id(node) for node in root.walk()} for root in self._expressions[: len(self.terms)]]
        acts = (
            self.coefficients[:, [id(sign) in part for part in parts]].any(axis=1) for sign in self.frictions
        )
        return [np.flatnonzero(rows).tolist() for rows in acts]

    @property
    def time_base(self) -> TimeBase:
        return time_base_of(self.step)

    @property
    def lag(self) -> Array:
        return np.zeros(len(self.inputs)) if self.input_lag is None else self.input_lag

    @cached_property
    def _expressions(self) -> Sequence[Expression]:
        return shared([term.expression for term in (*self.terms, *(entry.term for entry in self.mass))])

    @cached_property
    def _resting_signs(self) -> list[float]:
        rest = self._evaluation(NUMPY, self.state_equilibrium[:, None], self.input_equilibrium[:, None], None)
        return [float(rest.value(sign)[0]) for sign in self.frictions]

    def _evaluation(
        self, algebra: Algebra, state: Value, control: Value, choice: Value, resting: bool = False
    ) -> Evaluation:
        signals = {name: state[i] for i, name in enumerate(self.states)}
        signals |= {name: control[i] for i, name in enumerate(self.inputs)}
        signals |= {name: algebra.number(value) for name, value in self.parameters.items()}
        if choice is None:
            return Evaluation(algebra, signals)
        if (spread := self.parameter_spread).size:
            offsets = algebra.matmul(spread, choice[: spread.shape[1]])
            signals |= {
                name: signals[name] + offsets[i] for i, name in enumerate(self.parameters) if spread[i].any()
            }
        signs = [
            algebra.number(self._resting_signs[k]) if resting else choice[self.parameter_unknowns + k]
            for k in range(len(self.frictions))
        ]
        return Evaluation(algebra, signals, zip(self.frictions, signs, strict=True))

    def _terms(self, evaluation: Evaluation, choice: Value) -> Value:
        # A library's export keeps each term to itself, as stored results have it.
        plain = choice is None and not self.equation_rows
        roots = [term.expression for term in self.terms] if plain else self._expressions[: len(self.terms)]
        return evaluation.algebra.stack([evaluation.value(root) for root in roots])

    def _mass(self, evaluation: Evaluation) -> dict[tuple[int, int], Value]:
        pairs = zip(self.mass, self._expressions[len(self.terms) :], strict=True)
        return {(entry.row, entry.column): evaluation.value(root) for entry, root in pairs}
