"""Proposes bounds on what an observer's linear plant misses: over the ranges, and near each state."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ddneural.algebra import NUMPY, Array
from ddneural.budget import Budget
from ddneural.problem import Problem
from ddneural.problem.validation import SettingError
from ddneural.proof.chain import state_at
from ddneural.proof.native.branch_and_bound import NativeBackend
from ddneural.proof.observer.local_error import reckoned_error, sizes_at
from ddneural.proof.observer.observer_conditions import choice_size, excess, residual_claims
from ddneural.proof.observer.observer_error import error_bound
from ddneural.synthesis import lqr
from ddneural.synthesis.level_search.worst_points import climb
from ddneural.system.design import Design
from ddneural.system.model import Model
from ddneural.system.networks import Controller, Lyapunov, Network, Saturation, Scaling
from ddneural.system.observer import LocalError, Observer, Polynomials, Residuals

_USUAL = 0.5  # of the ranges: the loop is taken to run anywhere between there and the equilibrium
# For one row. Those of the error make every later proof dearer.
_FORCE_MONOMIALS, _ERROR_MONOMIALS = 12, 6

OfPoints = Callable[[Array], Array]


class Misses:
    """Of an observer's linear plant. A point is a state, an input, and a choice of the plant."""

    @np.errstate(all="ignore")
    def __init__(
        self, problem: Problem, model: Model, observer: Observer, budget: Budget | None = None
    ) -> None:
        self.budget = budget or Budget()
        self.problem, self.model, self.observer, self.n = problem, model, observer, len(model.states)
        self.design = _bare_design(problem, replace(model, observer=observer))
        self.rng = np.random.default_rng(0)
        choices = np.tile((-1.0, 1.0), (choice_size(self.design), 1))
        self.box = np.vstack([problem.ranges, problem.limits, choices])
        spots = self.rng.uniform(-0.2, 1.2, (3000, len(self.box))).clip(0, 1)
        spots[::3] = spots[::3].round()
        wide = self.box[:, 0] + spots * np.diff(self.box)[:, 0]
        near, centre = wide.copy(), model.state_equilibrium
        near[:, : self.n] = centre + (wide[:, : self.n] - centre) * self.rng.random((len(wide), 1))
        self._usual = self._sizes(near) * np.where(np.arange(len(near)) % 23, _USUAL, 1.0)
        near[::3, : self.n] = np.where(self.rng.random((1000, self.n)) < 0.5, centre, wide[::3, : self.n])
        self.points = np.vstack([wide, near])
        self._search_ranges()

    def _search_ranges(self) -> None:
        speeds, forces = (
            np.array([self._greatest(partial(self._size, i, speed), self.points)[1] for i in range(self.n)])
            for speed in (True, False)
        )
        if not np.isfinite(speeds + forces).all():
            raise SettingError(
                ("deployment", "observer"), "needs a model that is defined all over the ranges; narrow them"
            )
        self.least = 1e-4 * np.abs(self.observer.mixing) @ speeds
        self.residuals = Residuals(1.03 * forces + self.least, 1.05 * speeds)
        """Over the ranges, with a margin for the prover."""

    def bounded(self, observer: Observer, near_states: bool = True) -> Observer:
        """With its bounds. Where the prover finds fault with them, the search starts again from there."""
        window = observer.warm_up * self.design.loop.timing.period
        for _ in range(5):
            local = self.local(window, True) if near_states else self._same_everywhere()
            local = replace(local, seconds=observer.local.seconds, frame=observer.local.frame)
            observer = replace(observer, residuals=self.residuals, local=local)
            error = 1.001 * error_bound(self.problem, self.model, observer)(self.residuals)
            local = replace(local, bounds=self._error_bounds(observer, near_states))
            observer = replace(observer, error=error, local=local)
            if not (faults := list(self._faults(observer))):
                break
            self.points = np.vstack([self.points, faults])
            self._search_ranges()
        return observer

    def _same_everywhere(self) -> LocalError:
        forces = Polynomials(((),), self.residuals.forces[:, None])
        speeds = np.outer(self.residuals.speeds, np.eye(self.n + 1)[0])
        return LocalError(0.0, np.eye(self.n), forces, forces, speeds)

    def _faults(self, observer: Observer) -> Iterator[Array]:
        design = replace(self.design, model=replace(self.model, observer=observer))
        for claim in residual_claims(design, observer):
            self.budget.require()
            if (found := NativeBackend(max_boxes=200_000)(claim, self.budget).point) is not None:
                shares = np.zeros(len(self.box))
                shares[: len(found)] = found
                point = self.box.mean(axis=1) + shares * np.diff(self.box)[:, 0] / 2
                point[: self.n] = state_at(claim, found)
                yield point

    @np.errstate(all="ignore")
    def local(self, window: float, searched: bool) -> LocalError:
        """With its forces and speeds alone, to suit a window of so many seconds.

        Only `searched` ones are fit for a proof.
        """
        n, straight = self.n, Polynomials(((), *((i,) for i in range(self.n))), np.zeros(0))
        reach, speeds = self._sizes(self.points).mean(axis=1), np.zeros((n, n + 1))
        for i, fastest in enumerate(self.residuals.speeds):
            size, costs = partial(self._size, i, True), np.append(1.0, reach)
            speeds[i] = self._above(size, straight, costs, 1.06, 0.01 * fastest, n + 1, searched)
        # The forces count where the plant was earlier in the window, the more the later that was.
        usual, curved = self._usual[:, ::10], self._factors()
        ages = window * (1 - np.sqrt(self.rng.random(usual.shape[1])))
        earlier = usual + ages * (speeds[:, :1] + speeds[:, 1:] @ usual)
        costs = curved.monomials(NUMPY, np.minimum(earlier, 4 * reach[:, None])).mean(axis=1)
        forces = np.outer(self.residuals.forces, np.eye(len(costs))[0])
        for i in np.flatnonzero(self.residuals.forces > 2 * self.least).tolist():
            size, margin = partial(self._size, i, False), 1.02 + 0.01 * n
            forces[i] = self._above(size, curved, costs, margin, self.least[i], _FORCE_MONOMIALS, searched)
        nothing = Polynomials(((),), np.zeros((n, 1)))
        return LocalError(0.0, np.eye(n), nothing, _without_zeros(replace(curved, weights=forces)), speeds)

    @np.errstate(all="ignore")
    def usual_forces(self, local: LocalError, ages: Array) -> Array:
        """Their mean at each age, where the loop spends its time."""
        try:
            ticks, spread = sizes_at(local.speeds, local.seconds + ages, self.model.step)
        except OverflowError:
            return np.tile(self.residuals.forces, (len(ages), 1))
        sizes = np.vstack([np.ones(300), self._usual[:, :300]])
        nodes = np.unique(np.linspace(ticks.min(), ticks.max(), 9).round().astype(int))
        most = self.residuals.forces[:, None]
        means = [np.fmin(local.forces(NUMPY, spread(k) @ sizes), most).mean(axis=1) for k in nodes]
        return np.column_stack([np.interp(ticks, nodes, row) for row in np.transpose(means)])

    @np.errstate(all="ignore")
    def _error_bounds(self, observer: Observer, near_states: bool) -> Polynomials:
        """Few monomials that bound the error in its frame. A constant is far cheaper to prove, if as good."""
        bound = error_bound(self.problem, self.model, observer, observer.local.coordinates)
        if not near_states:
            return Polynomials(((),), 1.001 * bound(observer.residuals)[:, None])
        reckoned, curved = reckoned_error(self.design.loop.timing, observer, bound), self._factors()
        weights = np.outer(1.001 * bound(observer.residuals), np.eye(len(curved.factors))[0])
        monomials, usual = curved.monomials(NUMPY, self._usual), reckoned(NUMPY, self._usual)

        def error(i: int, points: Array) -> Array:
            return np.asarray(reckoned(NUMPY, self._sizes(points))[i])

        for i in np.flatnonzero(usual.mean(axis=1) < 0.8 * weights[:, 0]).tolist():
            # A monomial that another row has comes free.
            costs = (monomials / usual[i]).mean(axis=1) * np.where(weights.any(axis=0), 1.0, 1.05)
            weights[i] = self._above(partial(error, i), curved, costs, 1.02, 0.0, _ERROR_MONOMIALS, True)
        return _without_zeros(replace(curved, weights=weights))

    @np.errstate(all="ignore")
    def _above(
        self,
        size: OfPoints,
        of: Polynomials,
        costs: Array,
        margin: float,
        least: float,
        most: int,
        searched: bool,
    ) -> Array:
        """The cheapest weights on at `most` so many monomials that exceed `size`, by cutting planes."""

        def monomials(points: Array) -> Array:
            return np.asarray(of.monomials(NUMPY, self._sizes(points)))

        def wanted(points: Array) -> Array:
            return margin * size(points) + least

        def shortfall(points: Array) -> Array:
            return np.asarray(wanted(points) / (weights @ monomials(points)))

        everywhere, heights = monomials(self.points), wanted(self.points)
        cuts, allowed = (everywhere[:, ::40] / heights[::40]), np.ones(len(costs), bool)
        while True:
            self.budget.require()
            weights = _least_above(cuts, costs, allowed)
            covered, used = weights @ everywhere / heights, np.flatnonzero(weights[1:]) + 1
            if covered.min() < 0.995:
                lowest = np.argsort(covered)[:30]
                cuts = np.hstack([cuts, everywhere[:, lowest] / heights[lowest]])
            elif len(used) >= most:
                allowed[1:] &= weights[1:] > 0
                fewer = (allowed & (np.arange(len(costs)) != k) for k in used)
                allowed = min(fewer, key=lambda rest: _least_above(cuts, costs, rest) @ costs)
            else:
                break
        allowed[1:] &= weights[1:] > 0
        for _ in range(20 if searched else 0):
            worst, short = self._greatest(shortfall, self.points)
            if short < margin**0.4:
                break
            cuts = np.hstack([cuts, monomials(worst) / wanted(worst)])
            weights = _least_above(cuts, costs, allowed)
        return weights

    def _factors(self) -> Polynomials:
        states, degrees = range(self.n), range(5 if self.n <= 4 else 4 if self.n <= 8 else 3)
        factors = [f for degree in degrees for f in itertools.combinations_with_replacement(states, degree)]
        return Polynomials(tuple(factors), np.zeros(0))

    def _sizes(self, points: Array) -> Array:
        return np.asarray(np.abs(points[:, : self.n] - self.model.state_equilibrium).T)

    def _greatest(self, function: OfPoints, points: Array) -> tuple[Array, float]:
        self.budget.require()
        return climb(function, points, self.box, self.rng, 16 + 3 * len(self.box))

    def _size(self, i: int, speed: bool, points: Array) -> Array:
        state, control, choice = np.split(points.T, [self.n, self.n + len(self.model.inputs)])
        point = state, control, choice
        sides = [excess(NUMPY, self.design, self.observer, *point, i, sign, speed) for sign in (-1.0, 1.0)]
        return np.asarray(np.nan_to_num(np.maximum(*sides), nan=np.inf))


def _least_above(cuts: Array, costs: Array, allowed: NDArray[np.bool_]) -> Array:
    """The cheapest weights ≥ 0 with weights @ cuts ≥ 1. The first row is that of the constant."""
    from scipy.optimize import linprog

    units, weights = costs[0] / cuts[0].mean() / costs[allowed], np.zeros(len(costs))
    answer = linprog(np.ones(len(units)), -cuts[allowed].T * units, -np.ones(cuts.shape[1]))
    if answer.status == 0:
        weights[allowed] = np.maximum(answer.x, 0.0) * units
    weights[0] += max(((1 - weights @ cuts) / cuts[0]).max(), 0.0)
    return weights


def _without_zeros(polynomials: Polynomials) -> Polynomials:
    used = [0, *(1 + np.flatnonzero(polynomials.weights[:, 1:].any(axis=0)))]
    return Polynomials(tuple(polynomials.factors[k] for k in used), polynomials.weights[:, used])


def _bare_design(problem: Problem, model: Model) -> Design:
    """Rates along a fixed direction need neither a controller nor a V."""
    scaling, (x, u) = Scaling.of_ranges(problem.equilibrium, problem.ranges), lqr.scales(problem, model)
    nothing = Network(np.zeros((len(u), len(x))), (), np.zeros((len(u), 0)))
    saturation = Saturation.of_limits(model.input_equilibrium, problem.limits, u)
    return Design(problem, model, Controller(scaling, nothing, saturation), Lyapunov(scaling, nothing))
