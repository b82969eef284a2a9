"""How near a candidate comes to its limits, by the proof's own bounds. Nothing here is a proof."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.proof.gains.analysis import Analysis
from ddneural.proof.gains.cells import GoalCells
from ddneural.proof.gains.errors import LoopErrors, Remainders, Signals
from ddneural.proof.gains.hand_over import HandOver
from ddneural.proof.gains.invariance import Invariance
from ddneural.proof.gains.law_forms import TrackerForm
from ddneural.proof.gains.part import GainProof
from ddneural.proof.gains.responses import Horizon, NoProof
from ddneural.proof.matrices.balls import Ball
from ddneural.proof.matrices.spans import around_zero, ends, joined
from ddneural.synthesis.tracking.linear_law import DelayedPlant, Tuning, tracker
from ddneural.synthesis.tracking.linearisation import mean_dynamics
from ddneural.synthesis.tracking.rests import Rests
from ddneural.system.memory import Actuators
from ddneural.system.tracker import Governor, RestMap, Tracker

HOPELESS = 1e3
_TAIL = 3e-4
FULL = 0.99
"""The share of its room that a signal may take."""
_PROVED_FULL = 0.998
_ROUNDS = 6
_STILL = 0.003  # a growth in one round after which more rounds add nothing
_CONTRACTS = 0.85  # the slowest fall of that growth with which the proof catches up


@dataclass(frozen=True, eq=False)
class Entry:
    """Where the controller may take over: `halves` and `spread` as in `tube`, and `reach` as in `Tracker`."""

    halves: Array
    spread: Array
    reach: Array

    def hand_over(self, form: TrackerForm, errors: LoopErrors) -> HandOver:
        """As the proof will find it from V, but sooner."""
        n, held = len(form.problem.states), list(form.pinned)
        noise, plant = errors.noise[held], errors.plant
        steepest = plant.rest.steepness(form.roaming.goals, plant.variables("held")).max(axis=0)[:n]
        frame = np.zeros((n, n))
        frame[np.delete(np.arange(n), held), len(held) :] = np.linalg.cholesky(self.spread)
        first = form.roaming.goals[:, 0]
        spent = (
            np.maximum(np.abs(first.middle - form.rests.middle[held[0]]) - first.radius - noise[0], 0.0)
            / self.halves[0]
        ) ** 2
        return HandOver(
            frame,
            around_zero(steepest @ noise),
            np.where(spent > 1, -1.0, np.sqrt(np.abs(1 - spent))),
        )


class Bench:
    """Builds trackers for one problem, and the bounds of the `watched` cells of its parameters."""

    def __init__(
        self, rests: Rests, rest_map: RestMap, proof: GainProof, governor: Governor, budget: Budget
    ) -> None:
        self.rests, self.rest_map, self.proof = rests, rest_map, proof
        self.plant = DelayedPlant.of(rests, mean_dynamics(rests, rests.targets))
        form = TrackerForm(rests.problem, self.law(Tuning(), governor, np.zeros(len(rests.model.inputs))))
        self.analysis = Analysis(rests.problem, rests.model, form, proof, budget)
        self.analysis.horizon, self.watched = Horizon(_TAIL), [0]
        self.fast_forces = fast_forces(self.analysis.errors(0)[0])

    def watch_the_fullest(self, tuning: Tuning, governor: Governor, entry: Entry, count: int) -> None:
        self.watched = list(self.analysis.cells)
        if len(self.watched) > count:
            loads = [guarded(partial(self._load, governor, entry, cell), tuning) for cell in self.watched]
            self.watched = np.argsort(loads)[-count:].tolist()

    def _load(self, governor: Governor, entry: Entry, cell: int, tuning: Tuning) -> float:
        return self.trial(tuning, governor, entry, [cell]).load().whole

    def law(self, tuning: Tuning, governor: Governor, reach: Array) -> Tracker:
        problem = self.rests.problem
        spare = np.minimum(Actuators.of(problem).steps / 2, np.ptp(problem.limits, axis=1))
        law = tracker(self.plant, self.rest_map, governor, tuning)
        return replace(law, reach=reach, spare=spare if "slew" in problem.demands else None)

    def trial(
        self, tuning: Tuning, governor: Governor, entry: Entry, cells: list[int] | None = None
    ) -> "Trial":
        form = TrackerForm(self.rests.problem, self.law(tuning, governor, entry.reach))
        hand_over = entry.hand_over(form, self.analysis.errors(0)[0])
        loops = [
            self.analysis.invariance(cell, form, hand_over, self.proof.passed)
            for cell in cells or self.watched
        ]
        return Trial(form, entry, loops)


def guarded(cost: Callable[[Tuning], float], tuning: Tuning) -> float:
    try:
        return float(np.nan_to_num(cost(tuning), nan=HOPELESS))
    except (NoProof, np.linalg.LinAlgError, ValueError):  # SciPy raises the last if it finds no LQR
        return HOPELESS


class _RoughErrors(LoopErrors):
    """With no rounding, which is slow to bound. No command is cut off, so a search sees how far it goes."""

    def remainders(self, cells: GoalCells, y: Signals, passed: Array, settled: bool) -> Remainders:
        return self.plant_remainders(cells, y)


def roughly(loop: Invariance, **changes: Any) -> Invariance:
    """The same loop for a search, with these `changes` to its errors."""
    other = copy(loop)
    other.zones = [
        zone._replace(errors=_RoughErrors(**vars(replace(zone.errors)) | changes)) for zone in loop.zones
    ]
    return other


def fast_forces(errors: LoopErrors) -> dict[str, Array]:
    """What friction and the disturbances can do to each state's rate near the rests."""
    plant, problem, cells = errors.plant, errors.form.problem, errors.form.settled()[0]
    state, felt = (around_zero(1e-3 * np.ptp(rows, axis=1)) for rows in (problem.ranges, problem.limits))
    box = plant.box(cells.goals, state, felt, errors.parameters)
    signs = (
        errors.rate_remainder.steepness(box, plant.variables("signs"))
        * box.radius[:, None, plant.blocks["signs"]]
    )
    pushes = errors.rate_remainder.steepness(box, plant.pushes)
    return {"friction": signs.sum(axis=2).max(axis=0), "disturbance": pushes.sum(axis=2).max(axis=0)}


class Load(NamedTuple):
    """How full a loop is; the same by the room of its signals alone; and its bounds so far."""

    whole: float
    crowded: float
    bounds: list[Ball]


@dataclass(frozen=True, eq=False)
class Trial:
    form: TrackerForm
    entry: Entry
    loops: list[Invariance]

    def governed(self, governor: Governor, halves: Array | None = None) -> "Trial":
        """The responses do not depend on the governor."""
        form = TrackerForm(self.form.problem, replace(self.form.law, governor=governor))
        entry = self.entry if halves is None else replace(self.entry, halves=halves)
        radii = entry.hand_over(form, self.loops[0].zones[0].errors).radii
        loops = [
            Invariance(
                [zone._replace(errors=replace(zone.errors, form=form)) for zone in own.zones],
                own.edges,
                radii,
                own.passed,
            )
            for own in self.loops
        ]
        return Trial(form, entry, loops)

    def load(self) -> Load:
        """Up to a load of about 1, the proof's own iteration ends well.

        That needs room for every signal, and bounds whose growth dies out from round to round.
        """
        crowded, unsettled, found = 0.0, 0.0, []
        for loop in map(roughly, self.loops):
            bounds, factor = foreseen(loop, _ROUNDS)
            crowded, unsettled = (
                max(crowded, usage(loop, bounds).max() / FULL),
                max(unsettled, factor / _CONTRACTS),
            )
            found.append(bounds)
        return Load(max(crowded, unsettled), crowded, found)

    def holds(self, budget: Budget) -> bool:
        """Whether the proof's own bounds are found, with no command cut off."""
        try:
            return not self.form.flaw() and all(
                usage(loop, loop.bounds(budget)).max() < _PROVED_FULL for loop in self.loops
            )
        except NoProof:
            return False


def foreseen(loop: Invariance, rounds: int) -> tuple[Ball, float]:
    """Where the bounds will end, and the factor by which their growth then falls from round to round."""
    rows, floor = loop.signals["tube"], 1e-3 * np.ptp(loop.form.problem.ranges, axis=1)
    earlier, bounds, sizes = loop.nothing(), loop.nothing(), []
    for _ in range(rounds):
        earlier, bounds = bounds, loop.image(bounds)
        sizes.append(bounds.radius[:, rows])
        growths = (
            np.nan_to_num(np.diff(sizes, axis=0) / (sizes[-1] + floor), nan=1.0).max(axis=(1, 2)).clip(1e-9)
        )
        if len(growths) > 1 and growths[-1] < _STILL:
            return bounds, float(growths[-1] / growths[-2]) * (growths[-1] / _STILL)
    factor = float(growths[-1] / growths[-3]) ** 0.5
    ahead = min(factor, _CONTRACTS) / (1 - min(factor, _CONTRACTS))
    final = Ball(bounds.middle, bounds.radius + ahead * np.maximum(bounds.radius - earlier.radius, 0.0))
    # A remainder that grows faster than the bounds makes that factor larger on the way.
    return final, factor * (1 + ahead * growths[-1]) ** 1.5


def rooms(loop: Invariance, bounds: Ball) -> dict[str, tuple[Array, Array]]:
    """[cell, entry]: how far below and above zero the signals may go that have limits of their own."""
    y, problem, n = loop.signals.split(bounds), loop.form.problem, len(loop.form.problem.states)
    low, high = ends(loop.plant.rest.over(loop.cells.goals + y["lead"]))
    box, steps = np.vstack([problem.ranges, problem.limits]), Actuators.of(problem).steps + 0 * low[:, n:]
    below, above = low - box[:, 0], box[:, 1] - high
    return {
        "tube": (below[:, :n], above[:, :n]),
        "slewed": (below[:, n:], above[:, n:]),
        "step": (steps, steps),
    }


def usage(loop: Invariance, bounds: Ball) -> Array:
    """Of the inputs' limits, of their slews, and of the ranges and constraints; 1 is all of the room."""
    y, plant, goals = loop.signals.split(bounds), loop.plant, loop.cells.goals
    shares = [
        np.array(ends(y[name])) / np.maximum(both, 1e-300) * np.reshape((-1, 1), (2, 1, 1))
        for name, both in rooms(loop, bounds).items()
        if name != "tube"
    ]
    resting = ends(plant.unsafe.over(joined(goals, around_zero(0 * y["tube"].radius))))[1]
    moving = ends(plant.unsafe.over(joined(goals + y["lead"], y["tube"])))[1]
    shares.append((moving - resting) / np.maximum(-resting, 1e-300))
    return np.nan_to_num([share.max() for share in shares], nan=1e9).clip(max=1e9)
