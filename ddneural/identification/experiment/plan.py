"""Of the rehearsed experiments, the one that tells most within the ranges; and how long it must last."""

import contextlib
import csv
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ddneural.algebra import NUMPY, Array
from ddneural.identification.equations.motion import Motion
from ddneural.identification.experiment.rehearsal import Rehearsal, random_levels, rehearse
from ddneural.identification.fit_summary import Identification
from ddneural.identification.samples import term_values
from ddneural.problem import Problem
from ddneural.problem.validation import SettingError
from ddneural.system.terms import parse_term

_ROOM = 0.85  # of the way to the end of each range: the model is not yet known well
_PRECISION = 0.02  # of an equation's size: the standard error that each unknown's part is to have
_MOST_CYCLES = 10
_BLIND_ROWS, _BLIND_HOLDS, _BLIND_SIZE = 5000, (3.0, 200.0), 0.3


@dataclass(frozen=True, eq=False)
class Experiment:
    """`values` has shape (rows, inputs), in the problem's units. Each row is held for `period` seconds.

    If they are `added`, it is to the output of a feedback. `notes` say what is expected of the run.
    """

    inputs: tuple[str, ...]
    period: float
    values: Array = field(repr=False)
    added: bool
    notes: tuple[str, ...]

    @property
    def seconds(self) -> float:
        return len(self.values) * self.period

    def write(self, path: Path) -> None:
        # A spreadsheet would take a name that starts with one of these for a formula.
        names = ["'" * name.startswith(tuple("=+-@")) + name for name in self.inputs]
        with path.open("w", newline="", encoding="utf-8") as file:
            table = csv.writer(file)
            table.writerow(["time", *names])
            table.writerows([f"{k * self.period:.10g}", *row] for k, row in enumerate(self.values.tolist()))

    def to_json(self) -> dict[str, Any]:
        return {
            "seconds": self.seconds,
            "period": self.period,
            "added": self.added,
            "notes": list(self.notes),
        }

    def __str__(self) -> str:
        how = "Start at the equilibrium, and give each row to the inputs"
        if self.added:
            how = "Add each row to the output of your own feedback, and clip the sum to the limits"
        run = f"{how}: one row every {self.period:g} s, for {self.seconds:.4g} s."
        return "\n".join(
            [f"{run} The rows are in the problem's units. Log the inputs as they acted.", *self.notes]
        )


def plan_experiment(problem: Problem, found: Identification | str, period: float) -> Experiment:
    """`found` is what the logs so far give, or why they give nothing. `period` is in seconds."""
    if isinstance(found, str):
        return _without_a_model(problem, found, period)
    with contextlib.suppress(np.linalg.LinAlgError):
        tried = rehearse(found.problem, found.model, period)
        centre, (low, high) = found.model.state_equilibrium[:, None], np.hsplit(found.problem.ranges, 2)
        reach = np.maximum(
            (tried.states - centre) / (high - centre), (centre - tried.states) / (centre - low)
        )
        if len(safe := np.flatnonzero(reach.max(axis=(0, 1)) <= _ROOM)):
            return _most_telling(found, tried, safe.tolist(), period)
    return _without_a_model(problem, "no steps keep the fitted model within the ranges", period)


def _most_telling(found: Identification, tried: Rehearsal, safe: list[int], period: float) -> Experiment:
    model, runs = found.model, {k: np.hstack([tried.states[..., k], tried.inputs[..., k]]).T for k in safe}
    with np.errstate(all="ignore"):
        errors = {k: dict(_errors(found, points, tried.step)) for k, points in runs.items()}
    best = min(
        safe,
        key=lambda k: (sum(math.log(error) for error, _ in errors[k].values()), -runs[k].std(axis=1).prod()),
    )
    shares = {name: error / size for name, (error, size) in errors[best].items()}
    cycles = min(math.ceil((max(shares.values(), default=_PRECISION) / _PRECISION) ** 2), _MOST_CYCLES)
    # The feedback's own reaction is unknown, so what is added to it is only the steps.
    values = tried.levels[..., best] if tried.feedback else tried.inputs[..., best]
    values = np.tile(np.repeat(values, round(tried.step / period), axis=0), (cycles, 1))
    spans = zip(model.states, runs[best], strict=False)
    reached = ", ".join(f"{name} from {path.min():.3g} to {path.max():.3g}" for name, path in spans)
    notes = [f"On the model{', under LQR,' * tried.feedback} this takes {reached}. The rig may go further."]
    if vague := [name for name, share in shares.items() if share > _PRECISION * math.sqrt(cycles)]:
        notes.append(f"Within these ranges and limits, even this leaves open: {'; '.join(vague)}.")
    elif shares:
        notes.append(f"It should fix what each unknown adds to its equation to within {_PRECISION:.0%}.")
    return Experiment(model.inputs, period, values, tried.feedback, tuple(notes))


def _errors(found: Identification, points: Array, step: float) -> Iterator[tuple[str, tuple[float, float]]]:
    """For each unknown: its standard error after this run, and the error that would be an equation's size."""
    qualities, parts = found.to_json()["fit"], {}
    for state, effects, size in _effects(found, points):
        # The residual of a window is that of white noise with this variance at each step.
        quality = qualities[state]
        noise = max(quality["residual_rms"] * math.sqrt((quality["window"] or step) / step), 1e-9 * size)
        parts[state] = {name: np.nan_to_num(effect) for name, effect in effects.items()}, noise, size
    names = list(dict.fromkeys(name for effects, _, _ in parts.values() for name in effects))
    information, weights = np.zeros((len(names), len(names))), np.zeros(len(names))
    for effects, noise, size in parts.values():
        table = np.array([effects.get(name, np.zeros(points.shape[1])) for name in names])
        information += table @ table.T / noise**2
        weights = np.maximum(weights, np.sqrt(np.mean(table**2, axis=1)) / size)
    scales = np.sqrt(np.diag(information)) + 1e-100
    inverse = np.linalg.inv(information / np.outer(scales, scales) + 1e-12 * np.eye(len(names)))
    for name, error, weight in zip(names, np.sqrt(np.diag(inverse)) / scales, weights, strict=True):
        yield name, (float(error), 1 / weight if weight else 1e-100)


def _effects(found: Identification, points: Array) -> Iterator[tuple[str, dict[str, Array], float]]:
    """For each fitted equation: its state, what a unit of each unknown adds to it, and its own size."""
    model, facts, n = found.model, found.to_json(), len(found.model.states)
    names, rates = (*model.states, *model.inputs), model.derivative(NUMPY, points[:n], points[n:])
    sizes = np.sqrt(
        np.mean((model.coefficients @ model.shifted_terms(NUMPY, points[:n], points[n:])) ** 2, 1)
    )
    motion, effects = Motion(replace(model, uncertainty=None)), {}
    for name in found.problem.fitted_parameters:
        move = 1e-4 * abs(model.parameters[name]) or 1e-9
        effects[name] = (
            motion.imbalance(points, rates, {name: move}) - motion.imbalance(points, rates, {})
        ) / move
    for state, quality in facts["fit"].items():
        i = model.states.index(state)
        if model.equation_rows:
            own = {name: effect[quality["equation"] - 1] for name, effect in effects.items()}
        else:
            rivals = facts.get("runners_up", {}).get(state, {}).values()
            terms = [term for term, value in zip(model.terms, model.coefficients[i], strict=True) if value]
            terms += [parse_term(text, names) for text in dict.fromkeys(rivals)]
            values = term_values(terms, names, points)
            own = {f"{term.text} in {state}'": row for term, row in zip(terms, values, strict=True)}
        yield state, own, float(sizes[i]) or 1.0


def _without_a_model(problem: Problem, cause: str, period: float) -> Experiment:
    for name in (name for name, entry in problem.inputs.items() if entry.limits is None):
        raise SettingError(("inputs", name), f"needs limits to size the steps by, since {cause}")
    low, high = problem.limits.T
    rests = np.array(
        [u.equilibrium if u.equilibrium is not None else np.nan for u in problem.inputs.values()]
    )
    rests = np.where(np.isnan(rests), np.where((low < 0) & (high > 0), 0.0, (low + high) / 2), rests)
    shares = _BLIND_SIZE * random_levels(_BLIND_ROWS, len(low), _BLIND_HOLDS)
    values = rests + shares * np.where(shares > 0, high - rests, rests - low)
    about = ", ".join(f"{name} = {rest:g}" for name, rest in zip(problem.inputs, rests, strict=True))
    notes = (
        f"No model has sized these steps, since {cause}.",
        f"They go {_BLIND_SIZE:.0%} of the way to the limits, about {about}, and nothing says that the plant "
        "keeps its ranges: watch it. If it needs feedback, add the steps to that. Then ask again.",
    )
    return Experiment(tuple(problem.inputs), period, values, False, notes)
