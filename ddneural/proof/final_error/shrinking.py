"""From the inner set to the final error: each bound gives smaller errors, and so a smaller bound."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from ddneural.algebra import ROUND_UP, Array
from ddneural.budget import Budget
from ddneural.proof.final_error.linear_loop import LinearLoop, Signals, Sources
from ddneural.proof.final_error.remainders import LawRemainder, PlantRemainder, box_about
from ddneural.proof.final_error.responses import SLACK
from ddneural.proof.final_error.zero_dynamics import following_states
from ddneural.proof.float32 import evaluation_error, float32_error
from ddneural.system.design import Design

_MOST_FITS, _MOST_ROUNDS = 10, 30  # the rounds with one fit
_PROGRESS = 0.995  # a round counts if some bound falls below this share of itself
# The linear loop is fitted anew when a bound has fallen to these shares: at once, and when rounds stall.
_SHRUNK, _WORTH_A_FIT = 0.4, 0.9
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
    bounds = shrinking.sizes
    total = sum(shrinking.causes.values(), np.zeros(len(bounds)))
    shares = {cause: np.nan_to_num(part / total) * bounds for cause, part in shrinking.causes.items()}
    worth_naming = {cause: part for cause, part in shares.items() if (part > 1e-6 * bounds).any()}
    return FinalErrors(np.where(bounds < _NO_BOUND, bounds, np.inf), worth_naming)


class _Shrinking:
    """From some time on, the loop is within `signals`. Every method keeps that true."""

    def __init__(self, design: Design, states: Array, directions: Array, along: Array) -> None:
        self._design, self._directions, self._along = design, directions, along
        self._plant, self._law = PlantRemainder(design), LawRemainder(design, directions)
        self.causes: dict[str, Array] = {}
        model, estimator = design.model, design.loop.estimator
        seen = (states + estimator.error_along(np.eye(len(states)), states)) * SLACK
        along = (along + estimator.error_along(directions, states)) * SLACK
        inputs = self._law.bounds(seen, along, np.zeros((len(model.inputs), len(states))))
        reach = np.abs(design.problem.limits - model.input_equilibrium[:, None]).max(axis=1)
        inputs = np.fmin(np.fmin(inputs + self._command_rounding(seen), reach * ROUND_UP) * SLACK, _NO_BOUND)
        self.signals = Signals(states, inputs, np.full(len(inputs), np.inf), seen, along)

    @property
    def sizes(self) -> Array:
        """Of the states and the inputs."""
        return np.concatenate(self.signals[:2])

    def run(self, budget: Budget) -> None:
        for fit in range(_MOST_FITS):
            fitted_to, gain = self.sizes, self._law.fitted(self.signals.seen, self.signals.along)
            dynamics, columns = self._plant.fitted(fitted_to), self._plant.columns
            linear = LinearLoop(self._design.loop, dynamics, columns, gain, self._directions)
            forces = np.sum(list(self._plant.bounds(fitted_to, dynamics).values()), axis=0)
            # The changes may be those of K x, so a bound for an earlier K does not count.
            self.signals = self.signals._replace(changes=linear.changes(self.signals, forces))
            if not fit:
                states = following_states(linear, self.signals, forces, self._along)
                self.signals = self.signals._replace(states=np.fmin(self.signals.states, states))
            for _ in self._rounds(linear):
                if budget.spent:
                    return
                if fit < _MOST_FITS - 1 and (self.sizes < _SHRUNK * fitted_to).any():
                    break
            if not (self.sizes < _WORTH_A_FIT * fitted_to).any():
                return

    def _rounds(self, linear: LinearLoop) -> Iterator[None]:
        """Pauses after each one that gains something."""
        rounding, gains = self._rounding(), None
        for _ in range(_MOST_ROUNDS):
            before, causes = np.concatenate(self.signals), self._sources(linear, rounding)
            total = rounding.shaped(np.sum([np.concatenate(part) for part in causes.values()], axis=0))
            total = total._replace(signals=before)
            gains = linear.gains(self.signals, total) if gains is None else gains
            bounds = (gains @ np.concatenate(total)).max(axis=0) * SLACK
            if np.isfinite(bounds).all():
                shown = gains[:, : len(self.sizes)]
                self.causes = {
                    cause: (shown @ np.concatenate(part)).max(axis=0) for cause, part in causes.items()
                }
            self.signals = self.signals.shaped(np.fmin(before, bounds))
            if not (bounds < _PROGRESS * before).any():
                return
            yield

    def _sources(self, linear: LinearLoop, rounding: Sources) -> dict[str, Sources]:
        signals, nothing = self.signals, rounding.shaped(0 * np.concatenate(rounding))
        forces = self._plant.bounds(self.sizes, linear.dynamics)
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
        forces = np.zeros(self._plant.columns.middle.shape[1])
        return Sources(forces, np.zeros(n), estimate, self._command_rounding(signals.seen), nothing, nothing)

    def _command_rounding(self, seen: Array) -> Array:
        design = self._design
        if not design.loop.timing.deployed:
            return np.zeros(len(design.model.inputs))
        widened = design.problem.ranges + np.outer(design.loop.estimator.error, (-1.0, 1.0))
        box = box_about(design.model.state_equilibrium, seen, np.nextafter(widened, (-np.inf, np.inf)))
        return float32_error(design.controller, box)
