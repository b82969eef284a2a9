"""From a fit to its estimated bounds, with what the certificate says about them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.identification.equations.form import stated
from ddneural.identification.estimate import residuals
from ddneural.identification.estimate.held_out_choice import WINDOW, Estimate, Rough, least_bounds
from ddneural.identification.estimate.intervals import Intervals
from ddneural.identification.estimate.split import split_bounds
from ddneural.identification.estimate.trace import Trace
from ddneural.identification.glitches import Glitch
from ddneural.identification.model_set.contradiction import rounded_up
from ddneural.identification.regression import Rows
from ddneural.identification.samples import Mask, Samples
from ddneural.problem import Problem
from ddneural.runs import Run
from ddneural.system.model import Model

_MORE_THAN_JITTER = 3.0
# Of the largest residual. Where the loop has no noise, the force must stand for what the jitter hides.
_LEAST_FORCE, _LEAST_WITHOUT_NOISE = 0.2, 0.6
_LEAST_FAST = 0.1  # where a bias takes the slow part


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a fit leaves. `samples` are as the plant felt them, and `slopes` has the model's x' at each step.

    `equations` has, by row, the two sides of its equation and how many unknowns they fixed.
    `drift` is what the errors of the fit may leave in each row at rest. With the dry friction and the load
    that a row is `lacking`, only the share `left` of its residual would remain. `loads` has those
    loads alone, with their signs. `unblurred` is the share of each row's residual that is no sensor's noise.
    """

    runs: Sequence[Run]
    samples: Samples
    glitches: Sequence[Glitch]
    slopes: Array
    equations: dict[int, tuple[Rows, float]]
    drift: Array
    lacking: Array
    left: Array
    loads: Array
    unblurred: Array

    def lasting(self, forces: Array) -> Array:
        """The bound at rest, where no term imitates friction, if the fit leaves these `forces` in motion."""
        return np.maximum(forces, (self.lacking + self.drift + self.left * forces) * (self.lacking > 0))

    def largest_errors(self) -> Array:
        errors = np.zeros(len(self.slopes))
        for i, (rows, unknowns) in self.equations.items():
            errors[i] = residuals.margin(rows, unknowns) * np.abs(rows.residual(np.ones(1))).max()
        return errors


@dataclass(frozen=True, eq=False)
class Estimated:
    """`forces` are by row, `noise` is the running loop's, and `shares` widen the candidate intervals."""

    forces: Array
    noise: Array
    shares: Array
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    facts: dict[str, Any]
    bias: Array | None = None
    bias_rate: Array | None = None


def estimate(
    problem: Problem, model: Model, evidence: Evidence, intervals: Intervals, missed: Array, budget: Budget
) -> Estimated:
    """`model` has the intervals that hold in any case. `missed` is about the most that it errs in x'."""
    samples, largest = evidence.samples, evidence.largest_errors()
    windows = [rows.window for rows, _ in evidence.equations.values()]
    window, given = min(filter(None, windows), default=0.0), stated(problem, "noise")
    measured = np.array([state.measured for state in problem.states.values()])
    jitter, warnings = np.zeros(len(given)), []
    if samples.follows_motion or problem.step:
        jitter = residuals.jitter(problem, samples, evidence.slopes, window, missed) * measured
    unstated = measured & [state.noise is None for state in problem.states.values()]
    if not (problem.step or all(windows)):
        # Logged derivatives show the force itself at each sample, and their rows may be unrelated.
        noise = np.where(unstated & bool(problem.deployment), jitter, given)
        if problem.deployment and unstated.any() and not samples.follows_motion:
            which = ", ".join(np.array(model.states)[unstated])
            warnings = [
                f"Sensor noise cannot be estimated from unrelated rows; it is taken as zero for {which}."
            ]
        notes = (
            *residuals.notes(model, noise, unstated & (noise > 0)),
            *_lacking_note(model, evidence),
            *warnings,
        )
        return Estimated(
            evidence.lasting(largest),
            _rounded(noise, given),
            np.zeros(intervals.count),
            notes,
            tuple(warnings),
            {},
        )

    sizes, margins = np.zeros(len(given)), np.ones(len(given))
    for i, (rows, unknowns) in evidence.equations.items():
        sizes[i], margins[i] = np.abs(rows.target).max(), residuals.margin(rows, unknowns) + 0.05
    jitter = np.maximum(jitter, 1e-8 * np.ptp(problem.ranges, axis=1) * measured)
    line = Trace.of(problem, evidence.runs, evidence.glitches, model.lag)
    forces = np.maximum(largest, 1e-9 * sizes)
    least = (_LEAST_FORCE if problem.deployment else _LEAST_WITHOUT_NOISE) * forces * evidence.unblurred
    rough = Rough(forces, np.maximum(least, evidence.drift), jitter, margins, evidence.lasting)
    if problem.tracked:
        friction = replace(evidence, lacking=(evidence.lacking - np.abs(evidence.loads)).clip(min=0))
        rough = replace(
            rough,
            least=np.maximum(_LEAST_FAST * forces * evidence.unblurred, evidence.drift),
            lasting=friction.lasting,
        )
        found = split_bounds(problem, model, line, rough, evidence.loads, budget)
        found = replace(found, shares=np.zeros(intervals.count))
    else:
        found = least_bounds(problem, model, line, rough, intervals, budget)
    errors = _rounded(found.noise, 0 * given)
    # Jitter is the sensor's, and a loop without `[deployment]` has none. More stands for the plant's motion.
    counted = bool(problem.deployment) | (errors > _MORE_THAN_JITTER * jitter)
    facts = {
        "sensor_errors": {name: float(errors[i]) for i, name in enumerate(model.states) if measured[i]},
        "samples": found.samples,
        "set_aside": found.set_aside,
        "unseen_windows": found.windows,
        "covered_windows": found.covered,
        "widened": found.widened,
    }
    notes = (*_notes(model, found, errors, counted), *_lacking_note(model, evidence))
    noise = np.maximum(errors * counted, given)
    bias, rate = (
        None if part is None else _rounded(part, 0 * part) for part in (found.bias, found.bias_rate)
    )
    return Estimated(found.forces, noise, found.shares, notes, (), {"estimate": facts}, bias, rate)


def _rounded(values: Array, given: Array) -> Array:
    return np.where(values == given, given, [rounded_up(value) for value in values])


def _lacking_note(model: Model, evidence: Evidence) -> Iterator[str]:
    amounts = []
    for i in np.flatnonzero(evidence.lacking).tolist():
        amounts.append(f"{evidence.lacking[i]:.2g} in {model.row_name(i)}")
    if amounts:
        yield (
            f"The logs show dry friction or a constant load that the model lacks, of {', '.join(amounts)}. "
            "The bounds cover it, and what it did to the fit."
        )


def _notes(model: Model, found: Estimate, errors: Array, counted: Mask) -> Iterator[str]:
    def listed(chosen: Mask) -> str:
        return ", ".join(f"{model.states[i]} {errors[i]:g}" for i in np.flatnonzero(chosen))

    freedom = "may use the intervals differently at each step"
    if found.bias is not None:
        freedom = "has the fitted parameters throughout, and a bias on each input that drifts slowly"
    yield (
        "The error bounds are an estimate, not a guarantee: about the least, with a margin, with which the "
        "model has a path that follows the logged inputs and passes each reading within its sensor's error "
        f"({listed(errors > 0)}). That path {freedom}."
    )
    test = "The logs were too short to test them on a part that did not choose them."
    if found.windows:
        test = (
            f"They were chosen on a part of the logs, and covered {found.covered / found.windows:.1%} of "
            f"{found.windows} unseen windows of about {WINDOW} samples."
        )
    if found.bias is not None:
        test += " The same rule then chose them again, on all the logs."
    widened = f" They were then widened by up to {found.widened - 1:.0%}." if found.widened > 1 else ""
    yield (
        f"{test}{widened} Of {found.samples} samples, at most {found.set_aside} were set aside "
        f"({found.set_aside / found.samples:.2%}). Checked against a log, they may fail in "
        f"{1 - residuals.NOISE_QUANTILE:.1%} of it."
    )
    if ((errors > 0) & ~counted).any():
        yield (
            "With no [deployment], the running loop is taken to be free of the sensors' jitter "
            f"({listed((errors > 0) & ~counted)})."
        )
    if ((errors > 0) & counted).any():
        yield (
            f"The sensor noise in the running loop is taken to stay within that estimate "
            f"({listed((errors > 0) & counted)}), which covers no bias or slow drift."
        )
