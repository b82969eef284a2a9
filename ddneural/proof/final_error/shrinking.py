"""From the inner set to the final error: each bound gives smaller errors, and so a smaller bound."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ddneural.algebra import ROUND_UP, Array
from ddneural.budget import Budget
from ddneural.proof.final_error.estimates import window_of
from ddneural.proof.final_error.linear_loop import LoopNearRest, Signals, Sources
from ddneural.proof.final_error.remainders import LawRemainder, PlantRemainder, box_about
from ddneural.proof.final_error.responses import SLACK
from ddneural.proof.float32 import float32_error
from ddneural.system.design import Design

_MOST_FITS, _MOST_ROUNDS = 14, 30  # the rounds with one fit
_PROGRESS = 0.995  # a round counts if some bound falls below this share of itself
# The linear loop is fitted anew when a bound has fallen to these shares: at once, and when rounds stall.
_SHRUNK, _WORTH_A_FIT = 0.4, 0.9
_NO_BOUND = 1e30  # stands for infinity, which a gain of zero would turn into NaN


@dataclass(frozen=True, eq=False)
class FinalErrors:
    """`bounds` on each state's and then each input's distance from rest, and each cause's part of them."""

    bounds: Array
    shares: dict[str, Array]
    gaps: Array
    """Bounds on what an observer's Kalman filter would pull its estimate by."""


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
    return FinalErrors(np.where(bounds < _NO_BOUND, bounds, np.inf), worth_naming, shrinking.signals.gaps)


class _Shrinking:
    """From some time on, the loop is within `signals`. Every method keeps that true."""

    def __init__(self, design: Design, states: Array, directions: Array, along: Array) -> None:
        self._design, self._directions = design, directions
        self._plant, self._law = PlantRemainder(design), LawRemainder(design, directions)
        self.causes: dict[str, Array] = {}
        model, estimator = design.model, design.loop.estimator
        seen = (states + estimator.error_along(np.eye(len(states)), states)) * SLACK
        along = (along + estimator.error_along(directions, states)) * SLACK
        inputs = self._law.bounds(seen, along, np.zeros((len(model.inputs), len(states))))
        reach = np.abs(design.problem.limits - model.input_equilibrium[:, None]).max(axis=1)
        inputs = np.fmin(np.fmin(inputs + self._command_rounding(seen), reach * ROUND_UP) * SLACK, _NO_BOUND)
        self._window = window_of(model)
        unknown = np.full(self._window.filter_size, _NO_BOUND)
        self.signals = Signals(states, inputs, np.full(len(inputs), np.inf), seen, along, unknown, unknown)

    @property
    def sizes(self) -> Array:
        """Of the states and the inputs."""
        return np.concatenate(self.signals[:2])

    @property
    def _passing(self) -> NDArray[np.bool_]:
        return self._window.passing(self.signals.gaps)

    def run(self, budget: Budget) -> None:
        self.signals = self.signals._replace(
            filtered=self._window.first_sizes(self.signals.states, self.signals.inputs)
        )
        for fit in range(_MOST_FITS):
            fitted_to, gain = self.sizes, self._law.fitted(self.signals.seen, self.signals.along)
            dynamics, columns = self._plant.fitted(fitted_to), self._plant.columns
            linear = LoopNearRest(self._design.loop, dynamics, columns, gain, self._directions, self._passing)
            forces = np.sum(list(self._plant.bounds(fitted_to, dynamics).values()), axis=0)
            # The changes may be those of K x, so a bound for an earlier K does not count.
            self.signals = self.signals._replace(changes=linear.changes(self.signals, forces))
            for _ in self._rounds(linear):
                if budget.spent:
                    return
                if fit < _MOST_FITS - 1 and (self.sizes < _SHRUNK * fitted_to).any():
                    break
            if not (self.sizes < _WORTH_A_FIT * fitted_to).any() and (self._passing == linear.passing).all():
                return

    def _rounds(self, linear: LoopNearRest) -> Iterator[None]:
        """Pauses after each one that gains something."""
        rounding, gains = self._command_rounding(self.signals.seen), None
        for _ in range(_MOST_ROUNDS):
            before, causes = np.concatenate(self.signals), self._sources(linear, rounding)
            total = causes["noise"].shaped(np.sum([np.concatenate(part) for part in causes.values()], axis=0))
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

    def _sources(self, linear: LoopNearRest, rounding: Array) -> dict[str, Sources]:
        """For each cause. `rounding` is the controller's, which is less in a small set."""
        signals, noise = self.signals, self._design.loop.estimator.reading_noise
        forces = self._plant.bounds(self.sizes, linear.dynamics)
        estimate = self._window.rounding(signals.states, signals.inputs, signals.filtered)
        whole = np.concatenate(signals)
        nothing = Sources(*map(np.zeros_like, (forces["model"], noise, estimate, rounding, whole, whole)))
        remainder = self._law.bounds(signals.seen, signals.along, linear.gain)
        causes = {cause: nothing._replace(forces=sizes) for cause, sizes in forces.items()}
        clipped = self._window.clipped(linear.passing)
        return causes | {
            "nonlinearity": causes["nonlinearity"]._replace(command=remainder, estimate=clipped),
            "noise": nothing._replace(noise=noise),
            "float32": nothing._replace(estimate=estimate, command=rounding),
            "timing": nothing._replace(timed=whole),
        }

    def _command_rounding(self, seen: Array) -> Array:
        design = self._design
        if not design.loop.timing.deployed:
            return np.zeros(len(design.model.inputs))
        widened = design.problem.ranges + np.outer(design.loop.estimator.error, (-1.0, 1.0))
        box = box_about(design.model.state_equilibrium, seen, np.nextafter(widened, (-np.inf, np.inf)))
        return float32_error(design.controller, box)
