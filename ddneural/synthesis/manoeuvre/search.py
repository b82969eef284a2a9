"""From plans to chains of sets: try a few strengths of feedback, and cut the start finer while that helps."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.proof.manoeuvre.following import Following, hull_of
from ddneural.proof.manoeuvre.motion import Broken
from ddneural.synthesis.manoeuvre.planned_plant import PlannedPlant
from ddneural.synthesis.manoeuvre.planning import Planner
from ddneural.synthesis.manoeuvre.tracking import Tracking
from ddneural.system.design import Design
from ddneural.system.manoeuvre import Manoeuvre

_PRICES = (0.1, 1.0, 0.01, 10.0)  # of the inputs, beside the region's LQR
_EFFORTS = ((1, 4), (16, 8), (256, 8))  # cells of the start and the parameters, and pieces of a hold
_MOST_PLANS = 6
_BEST_FEW = (4, 2)  # how many of the chains that got furthest go on to each greater effort
_INSIDE = 0.9  # the share of the level at which a chain ends, so that other rounding cannot undo it


@dataclass(frozen=True, eq=False)
class Chain:
    """`sets` hold the state at the samples that were reached. `fault` says why there are no more."""

    tracking: Tracking
    law: Manoeuvre
    cuts: tuple[int, ...] = ()
    pieces: int = 0
    sets: tuple[Array, ...] = ()
    fault: str | None = None

    @property
    def progress(self) -> float:
        return len(self.sets) / self.law.updates

    def followed(self, design: Design, budget: Budget, level: float | None = None) -> "Chain":
        """To the end of the law's table or, given a `level`, to the first set that lies below it."""
        following, sets = Following(design, self.law, self.cuts, self.pieces), list[Array]()
        try:
            for states in following.samples():
                budget.report(f"following the plan with {math.prod(self.cuts)} cells: link {len(sets)}")
                if budget.spent:
                    raise Broken(budget.cause)
                sets.append(hull_of(states))
                if level and len(sets) > 1 and following.highest_level(states) < _INSIDE * level:
                    return replace(self, sets=tuple(sets), fault=None)
            fault = "the set of states does not shrink into the region" if level else None
        except Broken as broken:
            fault = str(broken)
        return replace(self, sets=tuple(sets), fault=fault)


class Search:
    """`design` gives the loop. Its controller and its V only stand in for those of the region."""

    def __init__(self, design: Design, plant: PlannedPlant, budget: Budget) -> None:
        self.design, self.budget, self.planner = design, budget, Planner(plant, budget)
        self.tried: list[Chain] = []

    def chains(self) -> Iterator[Chain]:
        """Those that reach the end of their plan, the cheap ones first."""
        for effort, (cells, pieces) in enumerate(_EFFORTS):
            ranked = sorted(self.tried, key=lambda chain: -chain.progress)
            distinct = list({id(chain.law): chain for chain in ranked}.values())
            for chain in distinct[: _BEST_FEW[effort - 1]] if effort else self._fresh():
                if self.budget.spent:
                    return
                finer = replace(chain, cuts=chain.tracking.cuts(chain.law, cells), pieces=pieces)
                self.tried.append(finer.followed(self.design, self.budget))
                if self.tried[-1].fault is None:
                    yield self.tried[-1]

    def _fresh(self) -> Iterator[Chain]:
        for plan in islice(self.planner.plans(), _MOST_PLANS):
            tracking = Tracking(self.planner.plant, plan)
            for price in _PRICES:
                law = tracking.law(self.design, price)
                if np.isfinite(law.table).all():
                    yield Chain(tracking, law)
