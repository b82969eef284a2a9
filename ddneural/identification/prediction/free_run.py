"""A stable model is also judged by a free run: from a first state and the logged inputs alone.

Least squares weighs each window alike, so it lets pass a small error that adds up over a slow motion. Here
the parameters minimise a product of both errors.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.identification.prediction.casadi_dynamics import (
    Dynamics,
    Plant,
    build_plant,
    measured_states,
    operations,
)
from ddneural.identification.prediction.excerpt import take_excerpt
from ddneural.identification.prediction.sweeps import Sweep
from ddneural.identification.samples import Mask, Samples
from ddneural.problem import Problem

_WORK, _FEWEST_SAMPLES, _MOST_SAMPLES = 1e7, 3000, 30_000  # the work is in operations of one round
_GOOD = 0.3
"""Of a signal's standard deviation. A run that misses by more has lost the logs, and teaches nothing."""
_WHITE = 0.5
"""Misses whose neighbours correlate less are mostly the sensors' noise, which no parameter removes."""
_LEAST_SQUARES = 0.5
"""The power of its error in the product. It only has to hold what a free run hardly shows."""
_CLEARLY, _SETTLED, _ROUNDS, _HALVINGS = 0.9, 0.01, 8, 4


@dataclass(frozen=True, eq=False)
class _Runs:
    """At `first` + δ, the mean square of least squares is 1 + δᵀ `stiffness` δ times its least."""

    misses: Callable[[Array], Array]
    first: Array
    stiffness: Array
    nudges: Array

    def cost(self, values: Array) -> float:
        change, square = values - self.first, np.mean(self.misses(values) ** 2)
        return float(
            np.nan_to_num(
                np.log(square * (1 + change @ self.stiffness @ change) ** _LEAST_SQUARES), nan=np.inf
            )
        )

    def best(self, values: Array, budget: Budget) -> Array:
        """By Gauss and Newton's method."""
        cost = self.cost(values)
        for _ in range(_ROUNDS):
            budget.require()
            here, change = self.misses(values), values - self.first
            slopes = np.array([self.misses(values + nudge) - here for nudge in np.diag(self.nudges)])
            if not np.isfinite(slopes).all():
                break
            square, held = (
                here @ here,
                _LEAST_SQUARES * self.stiffness / (1 + change @ self.stiffness @ change),
            )
            curvature = slopes @ slopes.T / square + held * np.outer(self.nudges, self.nudges)
            pull = slopes @ here / square + self.nudges * (held @ change)
            step = -self.nudges * np.linalg.lstsq(curvature, pull, rcond=1e-13)[0]
            trials = ((self.cost(values + step / 2**k), values + step / 2**k) for k in range(_HALVINGS))
            lower, values = next((trial for trial in trials if trial[0] < cost), (cost, values))
            if not lower < cost - _SETTLED:
                break
            cost = lower
        return values


@np.errstate(all="ignore")
def replayed(
    problem: Problem,
    samples: Samples,
    dynamics: Dynamics,
    values: Array,
    lag: Array,
    stiffness: Array,
    budget: Budget,
) -> Array | None:
    """Other parameters than these of least squares, if they replay held-out samples clearly better."""
    affordable = _WORK / (operations(problem, dynamics, len(values)) * (len(values) + 1))
    most = int(np.clip(affordable, _FEWEST_SAMPLES, _MOST_SAMPLES))
    excerpt = take_excerpt(samples, measured_states(problem), most)
    plant = build_plant(problem, samples, excerpt, dynamics, values)
    if plant.growth * excerpt.horizon * excerpt.usual_step > _GOOD:
        return None
    sweep, whole = Sweep(_step(plant), [0, 1], len(excerpt)), excerpt.restarts(lag)
    inputs, readings = excerpt.inputs(lag), excerpt.states[plant.measured]
    nudges = 1e-6 * np.maximum(np.abs(values), 0.01 * plant.parameter_scale)

    def runs(restarts: Mask, among: Mask) -> _Runs:
        rows = np.vstack([plant.guess, inputs, excerpt.steps, restarts])
        counted = excerpt.seen[plant.measured] & among & ~restarts

        def misses(trial: Array) -> Array:
            return np.asarray(
                ((sweep(rows, trial)[1] - readings) / plant.spread[plant.measured, None])[counted]
            )

        return _Runs(misses, values, stiffness, nudges)

    held_out = excerpt.held_out
    everything, apart = runs(whole, np.ones_like(whole)), whole | np.append(False, np.diff(held_out))
    first = everything.misses(values)
    if not (np.mean(first**2) < _GOOD**2 and first[1:] @ first[:-1] > _WHITE * first @ first):
        return None
    budget.begin("identifying: replaying the logs")
    found, unseen = runs(apart, ~held_out).best(values, budget), runs(apart, held_out).misses
    if not np.linalg.norm(unseen(found)) < _CLEARLY * np.linalg.norm(unseen(values)):
        return None
    return everything.best(min(found, values, key=everything.cost), budget)


def _step(plant: Plant) -> Any:
    """From the last state, and a row of the guess, the inputs, the step and whether the run restarts."""
    import casadi

    symbol, n, m = casadi.SX.sym, len(plant.guess), plant.rate.size1_in(1)
    last, row, values = (
        symbol("last", n),
        symbol("row", n + 2 * m + 2),
        symbol("values", plant.rate.size1_in(2)),
    )
    guess, early, late, step, restart = casadi.vertsplit(row, np.cumsum([0, n, m, m, 1, 1]).tolist())
    state = casadi.if_else(restart, guess, last)
    moved = plant.time_base.advanced(
        lambda x, share: plant.rate(x, early + share * (late - early), values), state, step, plant.substeps
    )
    return casadi.Function("step", [last, row, values], [moved, state[plant.measured.tolist()]])
