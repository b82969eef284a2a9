"""Proposes bounds on what an observer's linear plant misses: over the ranges, and near each state."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ddneural.algebra import NUMPY, Array
from ddneural.problem import Problem
from ddneural.problem.validation import SettingError
from ddneural.proof.observer.observer_conditions import excess, nearest_sizes
from ddneural.synthesis import lqr
from ddneural.synthesis.level_search.worst_points import climb
from ddneural.system.design import Design
from ddneural.system.model import Model
from ddneural.system.networks import Controller, Lyapunov, Network, Saturation, Scaling
from ddneural.system.observer import LocalError, Observer, Residuals

_USUAL = 0.4  # of the ranges: the loop is taken to run anywhere between there and the equilibrium
_MOST_MONOMIALS = 5  # for one equation, beside the constant: each makes every later proof dearer


class Misses:
    """Of an observer's linear plant. A point is a state, an input, and a choice of the plant."""

    @np.errstate(all="ignore")
    def __init__(self, problem: Problem, model: Model, observer: Observer) -> None:
        self.problem, self.model, self.n = problem, model, len(model.states)
        self.design, self.rng = (
            _bare_design(problem, replace(model, observer=observer)),
            np.random.default_rng(0),
        )
        self.box = np.vstack([problem.ranges, problem.limits, np.tile((-1.0, 1.0), (model.unknowns, 1))])
        spots = self.rng.uniform(-0.2, 1.2, (3000, len(self.box))).clip(0, 1)
        wide = self.box[:, 0] + spots * np.diff(self.box)[:, 0]
        speeds, forces = (
            np.array([self._greatest(partial(self._size, i, speed), wide)[1] for i in range(self.n)])
            for speed in (True, False)
        )
        if not np.isfinite(speeds + forces).all():
            raise SettingError(
                ("deployment", "observer"), "needs a model that is defined all over the ranges; narrow them"
            )
        self.least = 1e-4 * np.abs(observer.mixing) @ speeds
        self.residuals = Residuals(1.03 * forces + self.least, 1.05 * speeds)
        """Over the ranges, by search, with a margin for the prover."""
        near, centre = wide.copy(), model.state_equilibrium
        near[:, : self.n] = centre + (wide[:, : self.n] - centre) * self.rng.random((len(wide), 1))
        self.points, self._usual = np.vstack([wide, near]), _USUAL * np.abs(near[:, : self.n] - centre).T
        self._sizes = [self._size(i, False, self.points) for i in range(self.n)]

    def usual_forces(self, local: LocalError) -> Array:
        """Their mean where the loop spends its time."""
        return np.asarray(local.forces @ local.monomials(NUMPY, self._usual).mean(axis=1))

    @np.errstate(all="ignore")
    def local_forces(self, observer: Observer, searched: bool) -> LocalError:
        """The factors and forces for this observer's window. Only `searched` ones are fit for a proof.

        Each equation gets the polynomial above |w| whose mean is least, by cutting planes. The forces also
        bound how far the state moves in a window, so the equations take turns.
        """
        states, degrees = range(self.n), range(5 if self.n <= 4 else 4 if self.n <= 8 else 3)
        factors = [f for degree in degrees for f in itertools.combinations_with_replacement(states, degree)]
        constant = np.outer(self.residuals.forces, np.eye(len(factors))[0])
        local = replace(observer.local, factors=tuple(factors), forces=constant * 0)
        costs, margin = local.monomials(NUMPY, self._usual).mean(axis=1), 1.06 + 0.02 * self.n
        cuts = {i: self.points[::20] for i in states if self.residuals.forces[i] > 2 * self.least[i]}
        allowed = np.ones(constant.shape, bool)
        local.forces[:] = [0 * constant[i] if i in cuts else constant[i] for i in states]

        def monomials(points: Array, of: LocalError) -> Array:
            model = replace(self.model, observer=replace(observer, local=_without_zeros(local)))
            return np.asarray(
                of.monomials(NUMPY, nearest_sizes(NUMPY, self.problem, model, points.T[: self.n]))
            )

        def shortfall(i: int, points: Array) -> Array:
            used = _without_zeros(local)
            wanted = (self._sizes[i] if points is self.points else self._size(i, False, points)) + self.least[
                i
            ] / 2
            return np.asarray(wanted / (used.forces[i] @ monomials(points, used)))

        def refit(i: int, keep: bool = False) -> None:
            """Keeping what is there makes the turns converge."""
            wanted = margin * self._size(i, False, cuts[i]) + self.least[i]
            floor = local.forces[i] if keep else np.eye(len(costs))[0] * self.least[i]
            local.forces[i] = _least_above(monomials(cuts[i], local), wanted, costs, floor, allowed[i])

        for _, i in itertools.product(range(3 if searched else 1), cuts):
            refit(i)
            cuts[i] = np.vstack([cuts[i], self.points[np.argsort(-shortfall(i, self.points))[:50]]])
        for i in cuts:
            refit(i)
            allowed[i, 1 + np.argsort(-(local.forces[i] * costs)[1:])[_MOST_MONOMIALS:]] = False
        for turn in range(30 if searched else 0):
            short = False
            for i in cuts:
                worst, most = self._greatest(
                    partial(shortfall, i), np.vstack([self.points[turn % 3 :: 3], cuts[i]])
                )
                if most > margin**-0.5:
                    short, cuts[i] = True, np.vstack([cuts[i], worst])
                    refit(i, keep=turn > 3)
            if not short:
                break
        # A constant that is no worse is far cheaper to prove.
        pays = local.forces @ costs < 0.8 * self.residuals.forces
        return _without_zeros(local if pays.any() else replace(local, forces=constant))

    def _greatest(self, function: Callable[[Array], Array], points: Array) -> tuple[Array, float]:
        return climb(function, points, self.box, self.rng, 16 + 3 * len(self.box))

    def _size(self, i: int, speed: bool, points: Array) -> Array:
        state, control, choice = np.split(points.T, [self.n, self.n + len(self.model.inputs)])
        sides = [
            excess(NUMPY, self.design, state, control, choice if len(choice) else None, i, sign, speed)
            for sign in (-1.0, 1.0)
        ]
        return np.asarray(np.nan_to_num(np.maximum(*sides), nan=np.inf))


def _least_above(
    monomials: Array, wanted: Array, costs: Array, floor: Array, allowed: NDArray[np.bool_]
) -> Array:
    """The cheapest weights ≥ floor with weights @ monomials ≥ wanted."""
    from scipy.optimize import linprog

    units, weights = wanted.mean() / costs[allowed], floor.copy()
    answer = linprog(
        np.ones(len(units)),
        -monomials[allowed].T * units / wanted[:, None],
        floor @ monomials / wanted - 1,
        options={"presolve": False},
    )
    if answer.status == 0:
        weights[allowed] += np.maximum(answer.x, 0.0) * units
    else:
        weights[0] += wanted.max()
    return weights


def _without_zeros(local: LocalError) -> LocalError:
    used = [0, *(1 + np.flatnonzero(local.forces[:, 1:].any(axis=0)))]
    return replace(local, factors=tuple(local.factors[k] for k in used), forces=local.forces[:, used])


def _bare_design(problem: Problem, model: Model) -> Design:
    """Rates along a fixed direction need neither a controller nor a V."""
    scaling, (x, u) = Scaling.of_ranges(problem.equilibrium, problem.ranges), lqr.scales(problem, model)
    nothing = Network(np.zeros((len(u), len(x))), (), np.zeros((len(u), 0)))
    saturation = Saturation.of_limits(model.input_equilibrium, problem.limits, u)
    return Design(problem, model, Controller(scaling, nothing, saturation), Lyapunov(scaling, nothing))
