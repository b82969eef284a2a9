"""The identified plant, and the set of plants that the logs cannot rule out."""

from dataclasses import dataclass

from numpy.typing import ArrayLike

from ddneural.algebra import Algebra, Array, Value, on_rows
from ddneural.system.terms import Term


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
    """The true plant is x' = (A + Σ spreads) (Z(x, u) − Z(x*, u*)) + d(t), with |d| ≤ `disturbance`.

    `disturbance` also covers the drift at (x*, u*) when that is not known to be zero.
    `noise` bounds each sensor's error in the running loop.
    """

    spreads: tuple[Spread, ...]
    disturbance: Array
    noise: Array


@dataclass(frozen=True, eq=False)
class Model:
    """x' = A (Z(x, u) − Z(x*, u*)), in the user's units. The shift makes the equilibrium exact.

    Known kinematics are rows of A like any other. `input_span` is the largest distance from u* in the
    logs, which stands in for the scale of an input without limits. `coefficient_error` is the scale of
    each coefficient's fitting error: an estimate, never a bound.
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

    def __call__(self, state: ArrayLike, control: ArrayLike) -> Array:
        """x' at one point, or at one point a row."""
        return on_rows(self.derivative, state, control)

    def derivative(self, algebra: Algebra, state: Value, control: Value) -> Value:
        return algebra.matmul(self.coefficients, self.shifted_terms(algebra, state, control))

    def shifted_terms(self, algebra: Algebra, state: Value, control: Value) -> Value:
        rest = algebra.column(self.state_equilibrium), algebra.column(self.input_equilibrium)
        return self.term_values(algebra, state, control) - self.term_values(algebra, *rest)

    def term_values(self, algebra: Algebra, state: Value, control: Value) -> Value:
        signals = {name: state[i] for i, name in enumerate(self.states)}
        signals |= {name: control[i] for i, name in enumerate(self.inputs)}
        return algebra.stack([term.evaluate(algebra, signals) for term in self.terms])
