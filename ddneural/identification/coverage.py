"""Where each signal's samples lie, and the parts of an interval in which there are none."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ddneural.algebra import Array
from ddneural.identification.equations.motion import signal_terms
from ddneural.identification.samples import Samples, term_values
from ddneural.problem import Problem
from ddneural.system.model import Model
from ddneural.system.terms import Term

Span: TypeAlias = tuple[float, float]

_NEIGHBOURLY = 0.04  # of a signal's spread: samples this close together leave no gap
_SAMPLES_A_STRAY, _MOST_STRAYS = 500, 10
# Shares of the interval that is judged. A model bridges a gap between samples better than it goes beyond
# them, but a dead band or a change of friction hides in a narrow gap at rest.
_WIDEST_GAP, _WIDEST_GAP_AT_REST, _BESIDE_REST = 0.25, 0.15, 0.02
_MOST_UNSEEN = {"state": 0.1, "input": 0.15}
_MOST_TURNS = 100


@dataclass(frozen=True)
class Coverage:
    """`visited` lists the intervals that hold samples; if `periodic`, in every turn of the range.

    `span` is the signal's range or limits, and `share` the part of it that lies in no gap.
    """

    min: float
    max: float
    share: float | None
    periodic: bool
    visited: Sequence[Sequence[float]]
    span: Sequence[float] | None


def coverage(problem: Problem, samples: Samples, model: Model) -> dict[str, Coverage]:
    result, terms = {}, signal_terms(model)
    spans = np.vstack([problem.ranges, problem.limits]).tolist()
    for i, (name, signal) in enumerate(zip(samples.names, [*samples.states, *samples.inputs], strict=True)):
        values, (low, high) = signal[samples.kept & np.isfinite(signal)], spans[i]
        periodic = name in problem.states and _is_periodic(problem, samples, terms, i)
        visited = _in_every_turn(values, (low, high)) if periodic else _visited(values, high - low)
        share, span = None, None
        if math.isfinite(high - low):
            unseen = sum(end - start for start, end in _gaps(visited, (low, high), rests(model)[name]))
            share, span = 1 - unseen / (high - low), [low, high]
        result[name] = Coverage(float(values.min()), float(values.max()), share, periodic, visited, span)
    return result


def rests(model: Model) -> dict[str, float]:
    point = [*model.state_equilibrium.tolist(), *model.input_equilibrium.tolist()]
    return dict(zip((*model.states, *model.inputs), point, strict=True))


def unseen_parts(model: Model, name: str, seen: Coverage, span: Span) -> list[Span]:
    """Where this signal has no samples within `span`; none if they are small, and away from its rest."""
    rest, width = rests(model)[name], span[1] - span[0]
    gaps = _gaps(seen.visited, span, rest)
    wide = [(start, end) for start, end in gaps if end - start > _BESIDE_REST * width]
    most = _MOST_UNSEEN["state" if name in model.states else "input"] * width
    matters = sum(end - start for start, end in gaps) > most
    return wide if matters or any(_touches(gap, rest, width) for gap in wide) else []


def shortfall(model: Model, name: str, gaps: Sequence[Span], span: Span) -> str:
    """The end of a sentence that says where there are no samples, and the experiment that would give some."""
    rest, width = rests(model)[name], span[1] - span[0]
    places = " or ".join(f"from {start + 0.0:.4g} to {end + 0.0:.4g}" for start, end in gaps)
    at_rest = any(_touches(gap, rest, width) for gap in gaps)
    whole = f"from {span[0]:.4g} to {span[1]:.4g}"
    if name in model.inputs:
        experiment = f"Log a run that steps {name} to random levels {whole}"
        experiment += f", small ones on both sides of {rest:.4g} among them" * at_rest
    else:
        experiment = f"Log runs that take {name} through all values {whole}"
        experiment += f", starting some near {rest:.4g}, under feedback if need be" * at_rest
    return f"no samples of {name} {places}{', which is where it rests' * at_rest}. {experiment}"


def coverage_warnings(model: Model, covered: Mapping[str, Coverage]) -> dict[str, str]:
    """For each signal whose range or limits the logs do not cover."""
    found = {}
    for name, seen in covered.items():
        low, high = seen.span or (0.0, 0.0)
        if gaps := unseen_parts(model, name, seen, (low, high)):
            whole, lies = ("range", "lies") if name in model.states else ("limits", "lie")
            found[name] = (
                f"Part of the {whole} of {name} {lies} outside the data: the logs cover {seen.share:.0%} of "
                f"[{low:g}, {high:g}]{', counting whole turns' * seen.periodic}, with "
                f"{shortfall(model, name, gaps, (low, high))}; or narrow the {whole}."
            )
    return found


def _gaps(visited: Sequence[Sequence[float]], span: Span, rest: float) -> list[Span]:
    """The parts of `span` beyond all samples, and those between samples that are too wide to bridge."""
    edges, width = [-math.inf, *np.ravel(visited).tolist(), math.inf], span[1] - span[0]
    gaps = []
    for start, end in zip(edges[::2], edges[1::2], strict=True):
        part = max(start, span[0]), min(end, span[1])
        widest = _WIDEST_GAP_AT_REST if _touches(part, rest, width) else _WIDEST_GAP
        if part[0] < part[1] and end - start > widest * width:
            gaps.append(part)
    return gaps


def _touches(gap: Span, rest: float, width: float) -> bool:
    return gap[0] - _BESIDE_REST * width <= rest <= gap[1] + _BESIDE_REST * width


def _visited(values: Array, width: float) -> list[list[float]]:
    """The intervals in which samples lie close together. A few strays in a long log cover nothing."""
    values = np.sort(values)
    apart = min(len(values) // _SAMPLES_A_STRAY, _MOST_STRAYS)
    near = _NEIGHBOURLY * min(width, values[-1] - values[0])
    low, high = values[: len(values) - apart], values[apart:]
    low, high = low[high - low <= near], high[high - low <= near]
    breaks = np.flatnonzero(low[1:] - high[:-1] > near)
    return list(
        np.column_stack([np.append(low[:1], low[breaks + 1]), np.append(high[breaks], high[-1:])]).tolist()
    )


def _in_every_turn(values: Array, span: Span) -> list[list[float]]:
    one = np.array(_visited(values % math.tau, span[1] - span[0]))
    first, last = math.floor(span[0] / math.tau) - 1, math.ceil(span[1] / math.tau)
    turns = range(first, min(last, first + _MOST_TURNS) + 1)
    return list(np.vstack([one + turn * math.tau for turn in turns]).tolist())


def _is_periodic(problem: Problem, samples: Samples, every: Sequence[Term], i: int) -> bool:
    """Whether a whole turn of this state changes no term, so that logs of one turn speak for the others."""
    name = samples.names[i]
    terms = [term for term in every if name in term.names]
    if not terms:
        return problem.states[name].angle
    kept = np.flatnonzero(samples.kept)
    points = samples.signals(kept[:: math.ceil(len(kept) / 50)])
    before = term_values(terms, samples.names, points)
    points[i] += math.tau
    change = np.abs(term_values(terms, samples.names, points) - before)
    return bool(np.all(change <= 1e-9 * np.abs(before).max(axis=1, keepdims=True)))
