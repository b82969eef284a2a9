"""From the inner set to the final error: each bound gives smaller errors, and so a smaller bound."""

import contextlib
from dataclasses import dataclass
from functools import partial

import numpy as np

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.proof.final_error.linear_loop import LinearLoop, Signals, Sources
from ddneural.proof.final_error.remainders import LawRemainder, PlantRemainder, box_about
from ddneural.proof.final_error.responses import SLACK
from ddneural.proof.float32 import evaluation_error, float32_error
from ddneural.system.design import Design

_MOST_ROUNDS, _MOST_FITS = 60, 8
_PROGRESS = 0.995  # a round counts if some bound falls below this share of itself
_REFIT = 0.4  # the linear loop is fitted again when a bound is this share of what it was fitted to
_NO_BOUND = 1e30  # stands for infinity, which a gain of zero would turn into NaN


@dataclass(frozen=True, eq=False)
class FinalErrors:
    """`bounds` on each state's and then each input's distance from rest, and each cause's part of them."""

    bounds: Array
    shares: dict[str, Array]


@np.errstate(all="ignore")
def final_errors(
    design: Design, states: Array, directions: Array, along: Array, budget: Budget
) -> FinalErrors:
    """For a loop that ends with |x − x*| ≤ `states` and |`directions` (x − x*)| ≤ `along`."""
    shrinking = _Shrinking(design, states, directions, along)
    with contextlib.suppress(OverflowError, ZeroDivisionError, np.linalg.LinAlgError):
        shrinking.run(budget)  # If it fails, the bounds so far stand.
    bounds = np.concatenate(shrinking.signals[:2])
    total = sum(shrinking.causes.values(), np.zeros(len(bounds)))
    shares = {cause: np.nan_to_num(part / total) * bounds for cause, part in shrinking.causes.items()}
    worth_naming = {cause: part for cause, part in shares.items() if (part > 1e-6 * bounds).any()}
    return FinalErrors(np.where(bounds < _NO_BOUND, bounds, np.inf), worth_naming)


class _Shrinking:
    """From some time on, the loop is within `signals`. Every method keeps that true."""

    def __init__(self, design: Design, states: Array, directions: Array, along: Array) -> None:
        self._design, self._directions, self._law = design, directions, LawRemainder(design, directions)
        self.causes: dict[str, Array] = {}
        model, estimator = design.model, design.loop.estimator
        seen = (states + estimator.error_along(np.eye(len(states)), states)) * SLACK
        along = (along + estimator.error_along(directions, states)) * SLACK
        inputs = self._law.bounds(seen, along, np.zeros((len(model.inputs), len(states))))
        reach = np.abs(design.problem.limits - model.input_equilibrium[:, None]).max(axis=1)
        inputs = np.fmin(np.fmin(inputs + self._command_rounding(seen), reach) * SLACK, _NO_BOUND)
        self.signals = Signals(states, inputs, np.full(len(inputs), _NO_BOUND), seen, along)

    def run(self, budget: Budget) -> None:
        plant, fits = PlantRemainder(self._design), 0
        fitted_to, linear, gains = np.concatenate(self.signals[:2]), None, None
        for _ in range(_MOST_ROUNDS):
            signals, sizes = self.signals, np.concatenate(self.signals[:2])
            if budget.spent:
                return
            if linear is None or (fits < _MOST_FITS and (sizes < _REFIT * fitted_to).any()):
                gain = self._law.fitted(signals.seen, signals.along)
                linear = LinearLoop(
                    self._design.loop, plant.fitted(sizes), plant.columns, gain, self._directions
                )
                fitted_to, gains, fits, rounding = sizes, None, fits + 1, self._rounding()
            forces = plant.bounds(sizes, linear.dynamics)
            changes = np.fmin(signals.changes, linear.changes(signals, np.sum(list(forces.values()), axis=0)))
            signals = self.signals = signals._replace(changes=changes)
            causes = self._sources(linear, forces, rounding)
            total = rounding.shaped(np.sum([np.concatenate(part) for part in causes.values()], axis=0))
            total = total._replace(signals=np.concatenate(signals))
            gains = linear.gains(signals, total) if gains is None else gains
            bounds = (gains @ np.concatenate(total)).max(axis=0) * SLACK
            parts = {cause: (gains @ np.concatenate(part)).max(axis=0) for cause, part in causes.items()}
            if np.isfinite(bounds).all():
                self.causes = {cause: part[: len(sizes)] for cause, part in parts.items()}
            self.signals = signals.shaped(np.fmin(np.concatenate(signals), bounds))
            if not (bounds < _PROGRESS * np.concatenate(signals)).any():
                if fits == _MOST_FITS or not (sizes < 0.9 * fitted_to).any():
                    return
                linear = None

    def _sources(self, linear: LinearLoop, forces: dict[str, Array], rounding: Sources) -> dict[str, Sources]:
        signals, nothing = self.signals, rounding.shaped(0 * np.concatenate(rounding))
        causes = {cause: nothing._replace(forces=sizes) for cause, sizes in forces.items()}
        remainder = self._law.bounds(signals.seen, signals.along, linear.gain)
        return causes | {
            "nonlinearity": causes["nonlinearity"]._replace(command=remainder),
            "noise": nothing._replace(noise=self._design.loop.estimator.reading_noise),
            "float32": rounding,
            "timing": nothing._replace(timed=np.concatenate(signals)),
        }

    def _rounding(self) -> Sources:
        """That of the exports, which is less in a small set than all over the ranges."""
        design, signals = self._design, self.signals
        model, n = design.model, len(signals.states)
        estimate, nothing = np.zeros(n), 0 * np.concatenate(signals)
        if (observer := model.observer) is not None:
            rest = model.state_equilibrium, model.input_equilibrium
            sizes = observer.resting((signals.states + model.bounds.noise) * SLACK, signals.inputs)
            history = box_about(observer.resting(*rest), sizes, np.array([[-np.inf, np.inf]]))
            estimate = evaluation_error(partial(observer.estimate, state=rest[0], control=rest[1]), history)
        forces = np.zeros(2 * n + sum(spread.directions.shape[1] for spread in model.bounds.spreads))
        return Sources(forces, np.zeros(n), estimate, self._command_rounding(signals.seen), nothing, nothing)

    def _command_rounding(self, seen: Array) -> Array:
        design = self._design
        if not design.loop.timing.deployed:
            return np.zeros(len(design.model.inputs))
        widened = design.problem.ranges + np.outer(design.loop.estimator.error, (-1.0, 1.0))
        box = box_about(design.model.state_equilibrium, seen, np.nextafter(widened, (-np.inf, np.inf)))
        return float32_error(design.controller, box)
