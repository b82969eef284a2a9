"""Each equation as Σ c(θ) φ(x, u) x' + Σ c(θ) φ(x, u) = 0, where each c is a product of unknown parameters.

The logs then enter once, through the φ, however often the parameters change.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ddneural.algebra import NUMPY, Array
from ddneural.identification.equations.motion import intervals
from ddneural.identification.regression import triangle
from ddneural.identification.samples import Indices, Samples
from ddneural.problem import Problem
from ddneural.system.definitions import definitions_of
from ddneural.system.expressions import Evaluation, Expression, bottom_up, joined, shared
from ddneural.system.terms import parse_equation

Product = tuple[tuple[str, int], ...]
"""Symbols and their powers. A symbol is a parameter, or the text of a function of parameters alone."""
Combination = dict[Product, float]
Expansion = dict[tuple[Product, str | None], Expression]

_ONE = Expression("number", number=1.0)
_MOST_PRODUCTS = 200


@dataclass(frozen=True, eq=False)
class Lump:
    """`product` · `factor`, and times the derivative, or the next value, of `state` unless that is None.

    `inner` are the unknown parameters that could not be taken out of the factor, as in exp(−E/T).
    """

    product: Product
    state: int | None
    factor: Expression
    inner: frozenset[str]


class Lumps:
    def __init__(self, problem: Problem) -> None:
        self.unknown = {*problem.fitted_parameters, *intervals(problem)}
        self.functions: dict[str, Expression] = {}
        states = list(problem.states)
        free = [name for name, state in problem.states.items() if not state.rate]
        self._derivatives = {f"{word}({name})": name for name in free for word in ("der", "next")}
        self._parameters, self._fitted = set(problem.parameters), problem.fitted_parameters
        self._expansions: dict[int, Expansion] = {}
        index: dict[str | None, int] = {name: i for i, name in enumerate(states)}
        names = [*states, *problem.inputs, *problem.parameters]
        definitions, moving = definitions_of(problem), {*self._derivatives, *self.unknown}
        roots = shared([parse_equation(text, names, free, definitions) for text in problem.model.equations])
        for node in bottom_up(roots, lambda node: node.names.isdisjoint(moving)):
            self._expansions[id(node)] = self._expanded(node)
        self.equations = [
            [
                Lump(product, index.get(state), factor, factor.names & self.unknown)
                for (product, state), factor in self._expand(root).items()
            ]
            for root in roots
        ]
        self.inner = frozenset().union(*(lump.inner for lumps in self.equations for lump in lumps))
        products = [dict(lump.product) for lumps in self.equations for lump in lumps]
        self._symbols = sorted({symbol for product in products for symbol in product})
        self._powers = np.array([[p.get(symbol, 0) for symbol in self._symbols] for p in products], float)
        self.edges = np.cumsum([len(lumps) for lumps in self.equations])[:-1]

    @cached_property
    def own(self) -> list[list[str]]:
        """The symbols in each equation's products."""
        return [list(dict.fromkeys(s for lump in own for s, _ in lump.product)) for own in self.equations]

    @cached_property
    def explicit(self) -> bool:
        """Whether each equation is x' = known + Σ θ φ in parameters of its own, as a library's are.

        A φ may hold the derivative of another state.
        """
        lumps = [lump for own in self.equations for lump in own]
        inertial = [
            [each for each in own if each.state is not None and not each.product] for own in self.equations
        ]
        products = sorted(lump.product for lump in lumps if lump.product)
        return (
            all([lump.factor for lump in own] == [_ONE] for own in inertial)
            and len({own[0].state for own in inertial}) == len(inertial)
            and products == sorted(((name, 1),) for name in self._fitted)
            and all(self.own)
            and not self.inner
        )

    def coefficients(self, values: Mapping[str, float]) -> Array:
        """The products of all the equations, end to end; `edges` parts them."""
        symbols = dict(values)
        if self.functions:
            evaluation = Evaluation(NUMPY, {name: np.array([value]) for name, value in values.items()})
            symbols |= {text: evaluation.value(node)[0] for text, node in self.functions.items()}
        return np.asarray(np.prod(np.array([symbols[s] for s in self._symbols]) ** self._powers, axis=1))

    def slopes(self, values: Mapping[str, float], names: list[str]) -> Array:
        """Of the coefficients, one row for each of these parameters."""
        slopes = np.zeros((len(names), len(self._powers)))
        for row, name in zip(slopes, names, strict=True):
            step = 1e-5 * abs(values[name]) or 1e-12
            ahead, behind = (self.coefficients({**values, name: values[name] + s}) for s in (step, -step))
            row[:] = (ahead - behind) / (2 * step)
        return slopes

    def _expand(self, node: Expression) -> Expansion:
        """Of a node whose turn has come, or which holds neither a derivative nor an unknown parameter."""
        return self._expansions.get(id(node)) or {((), None): node}

    def _expanded(self, node: Expression) -> Expansion:
        found, holds_derivative = self._split(node), not node.names.isdisjoint(self._derivatives)
        if found is None or (len(found) > _MOST_PRODUCTS and not holds_derivative and node.kind == "*"):
            return self._whole(node)
        return found

    def _whole(self, node: Expression) -> Expansion:
        if node.names & self.unknown and node.names <= self._parameters:
            self.functions[text := f"({node})"] = node
            return {(((text, 1),), None): _ONE}
        return {((), None): node}

    def _split(self, node: Expression) -> Expansion | None:
        if node.kind == "name":
            state = self._derivatives.get(node.name)
            return {(() if state else ((node.name, 1),), state): _ONE}
        left = self._expand(node.operands[0])
        if node.kind == "negate":
            return {key: joined("negate", factor) for key, factor in left.items()}
        if node.kind == "**" and (power := node.operands[1].whole_number) and abs(power) <= 6:
            base = left if power > 0 else self._inverse(node.operands[0])
            result = base
            for _ in range(abs(power) - 1):
                if len(result := _times(result, base)) > _MOST_PRODUCTS:
                    return None
            return result
        if node.kind == "/":
            return _times(left, self._inverse(node.operands[1]))
        if node.kind == "*":
            return _times(left, self._expand(node.operands[1]))
        if node.kind not in ("+", "-"):
            return None
        result = dict(left)
        for key, factor in self._expand(node.operands[1]).items():
            alone = factor if node.kind == "+" else joined("negate", factor)
            result[key] = joined(node.kind, result[key], factor) if key in result else alone
        return result

    def _inverse(self, node: Expression) -> Expansion:
        parts = self._expand(node)
        (((product, _), factor),) = (parts if len(parts) == 1 else self._whole(node)).items()
        inverse = factor if factor is _ONE else joined("/", _ONE, factor)
        return {(multiplied((), product, -1), None): inverse}


def sample_rows(problem: Problem, samples: Samples, lumps: Sequence[Lump]) -> Indices | None:
    """The samples that each give this equation by themselves; None if it needs the weak form."""
    if problem.step is not None:
        return np.flatnonzero(samples.steps > 0)
    states = {lump.state for lump in lumps if lump.state is not None}
    if not states <= set(samples.derivatives):
        return None
    logged = np.isfinite([samples.derivatives[i] for i in states]).all(axis=0)
    return np.flatnonzero(samples.kept & logged)


def combinations(products: Sequence[Product], columns: Array, tolerance: float) -> dict[int, Combination]:
    """`columns` has one product's term a row. Σ product · term = Σ combination · term, over fewer terms.

    Each term that the earlier ones do not span is kept, and gets a combination.
    """
    upper = triangle(columns)
    lengths = np.linalg.norm(upper, axis=0)
    found: dict[int, Combination] = {}
    for j in np.flatnonzero(lengths > 0).tolist():
        basis, column = upper[:, list(found)] / lengths[list(found)], upper[:, j] / lengths[j]
        shares = np.linalg.lstsq(basis, column, rcond=None)[0]
        if np.linalg.norm(column - basis @ shares) > tolerance:
            found[j] = {products[j]: 1.0}
            continue
        for k, share in zip(found, shares, strict=True):
            if abs(share) > tolerance:
                found[k][products[j]] = float(share * lengths[j] / lengths[k])
    return found


def multiplied(first: Product, second: Product, power: int = 1) -> Product:
    """first · second ** power."""
    powers = Counter(dict(first))
    powers.update({symbol: power * k for symbol, k in second})
    return tuple(sorted((symbol, k) for symbol, k in powers.items() if k))


def spelled(product: Product) -> str:
    above, below = (
        [symbol if abs(k) == 1 else f"{symbol}**{abs(k)}" for symbol, k in product if k * sign > 0]
        for sign in (1, -1)
    )
    return "/".join(["*".join(above) or "1", *below])


def _times(left: Expansion, right: Expansion) -> Expansion:
    result: Expansion = {}
    for (first, one), a in left.items():
        for (second, other), b in right.items():
            key, factor = (multiplied(first, second), one or other), _product(a, b)
            result[key] = joined("+", result[key], factor) if key in result else factor
    return result


def _product(first: Expression, second: Expression) -> Expression:
    return second if first is _ONE else first if second is _ONE else joined("*", first, second)
