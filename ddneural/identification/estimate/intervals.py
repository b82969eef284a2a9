"""Errors that grow with the motion are carried by intervals, so that the force at rest need not be large."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ddneural.algebra import Array
from ddneural.identification.estimate.operating_points import OperatingPoints
from ddneural.identification.estimate.paths import Course, Path
from ddneural.identification.estimate.trial import needed_forces
from ddneural.problem import Problem
from ddneural.system.model import Model, Uncertainty

_SHARES = (0.01, 0.02, 0.04, 0.07, 0.1, 0.15)  # of a coefficient or parameter
_NEAR = 0.4  # of the ranges and limits: where an interval's effect is weighed against a force
_WORTHWHILE = 0.93


@dataclass(frozen=True, eq=False)
class Intervals:
    """`widen` gives each of `count` candidates an interval of so large a share. At `most` so many get one."""

    problem: Problem
    count: int
    most: int
    widen: Callable[[Model, Array], Model]

    def choose(self, model: Model, course: Course, path: Path, cost: Callable[[Array], float]) -> Array:
        """One at a time, those that save clearly more force along the path than they add near the rest."""
        shares = np.zeros(self.count)
        if not (self.count and self.most):
            return shares
        n = len(model.states)
        rest = np.concatenate([model.state_equilibrium, model.input_equilibrium])[:, None]
        points = rest + _NEAR * (model.points_within(self.problem.ranges, self.problem.limits) - rest)
        near = OperatingPoints(model, points[:n], points[n:])
        bare = replace(model, uncertainty=Uncertainty((), np.zeros(n), np.zeros(n)))
        models = [self.widen(bare, _SHARES[0] * unit) for unit in np.eye(self.count)]
        along = np.array([_reach(course.points, one) for one in models])
        added = np.array([_reach(near, one).max(axis=1) for one in models])

        def total(trial: Array) -> float:
            return cost(needed_forces(path, np.tensordot(trial, along, 1)) + trial @ added)

        for _ in range(self.most):
            trials = [shares + share * unit for unit in np.eye(self.count)[shares == 0] for share in _SHARES]
            best = min(trials, key=total, default=shares)
            if not total(best) < _WORTHWHILE * total(shares):
                break
            shares = best
        return shares


def _reach(points: OperatingPoints, model: Model) -> Array:
    alone, together = points.freedom(model)
    return np.asarray((alone + np.abs(together).sum(axis=0)) / _SHARES[0])
