"""What identification hands back, as an object, as JSON and as text."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ddneural.identification.coverage import Coverage
from ddneural.identification.parameters.fit import Fit
from ddneural.identification.regression import Rows, held_out_error, rms
from ddneural.identification.samples import Samples
from ddneural.problem import Problem
from ddneural.result import labelled
from ddneural.system.model import Model

_SCATTER_POINTS = 1500
_SERIES_POINTS = 600
_LONGEST_EQUATION = 400
_MOST_DEFINITIONS = 30


@dataclass(frozen=True, eq=False)
class Identification:
    """The model, and what to know before trusting it. `str()` gives the equations and their fit.

    `problem` is the one that the model answers. It states any terms that were found.
    """

    model: Model
    warnings: tuple[str, ...]
    _facts: dict[str, Any] = field(repr=False)
    problem: Problem = field(repr=False)

    def to_json(self, plots: bool = False) -> dict[str, Any]:
        """Plain data. With `plots`, also thinned samples of the logs and of the fit against them."""
        facts = {key: copy.deepcopy(value) for key, value in self._facts.items() if plots or key != "plots"}
        return facts | {"warnings": list(self.warnings), "assumptions": list(self.model.assumptions)}

    def __str__(self) -> str:
        facts, lines = self._facts, []
        for state, terms in facts["equations"].items():
            if state not in facts["fit"]:
                lines += [f"{state}' = {next(iter(terms))}   (known)", ""]
                continue
            lines.append(f"{state}' = {_formula(terms)}")
            if shift := facts["shift"][state]:
                lines[-1] += (
                    f" {'-' if shift < 0 else '+'} {abs(shift):.6g}   (the last makes the equilibrium exact)"
                )
            width = max(map(len, terms))
            lines += [f"    {text:<{width}}  {_coefficient(entry)}" for text, entry in terms.items()]
            lines += [f"    {_quality(facts['fit'][state])}", ""]
        lines += _equations_of_motion(facts)
        if prediction := facts.get("prediction"):
            lines += [
                f"Held-out {name}, predicted {prediction['horizon']:.3g} s ahead: {errors['rms']:.3g} rms "
                f"({errors['trivial_rms']:.3g} with no model)"
                for name, errors in prediction["states"].items()
            ]
        lines += [f"Lag of {name}: {lag:.4g} s" for name, lag in facts.get("lag", {}).items() if lag]
        rest = ", ".join(f"{name} = {value:.6g}" for name, value in facts["equilibrium"].items())
        lines.append(f"Equilibrium: {rest}")
        for name, bounds in facts.get("bounds", {}).items():
            lines.append(
                f"Bounds on {name}: disturbance {bounds['disturbance']:.3g}, noise {bounds['noise']:.3g}"
            )
        for name, bias in facts.get("bias", {}).items():
            drift = f", drifting by {bias['rate']:.3g} a second" if bias["rate"] else ""
            lines.append(f"Bias of {name}: up to {bias['size']:.3g}{drift}")
        for name, seen in facts["coverage"].items():
            whole = "range" if name in self.model.states else "limits"
            share = "" if seen["share"] is None else f", {seen['share']:.0%} of its {whole}"
            lines.append(f"The logs cover {name} from {seen['min']:.4g} to {seen['max']:.4g}{share}")
        return "\n".join([*lines, *_found(facts), *map(labelled, self.warnings)])


def _equations_of_motion(facts: dict[str, Any]) -> Iterator[str]:
    qualities = {entry.get("equation"): entry for entry in facts["fit"].values()}
    for k, text in enumerate(facts.get("equations_of_motion", ())):
        yield f"({k + 1}) {_shortened(text)}"
        if k + 1 in qualities:
            yield f"    {_quality(qualities[k + 1])}"
        if "disturbances" in facts:
            yield f"    may miss {facts['disturbances'][k]:.3g}"
        yield ""
    if definitions := list(facts.get("definitions", {}).items()):
        yield "Definitions:"
        yield from (f"    {name} = {_shortened(text)}" for name, text in definitions[:_MOST_DEFINITIONS])
        if len(definitions) > _MOST_DEFINITIONS:
            yield f"    ... ({len(definitions):,} in all; identify --json has them)"
        yield ""
    if parameters := facts.get("parameters"):
        width = max(map(len, parameters))
        yield "Parameters:"
        yield from (f"    {name:<{width}}  {_coefficient(entry)}" for name, entry in parameters.items())
        yield ""


def _found(facts: dict[str, Any]) -> Iterator[str]:
    if "found" not in facts:
        return
    yield from ("", "The form was found from the logs. These lines of a problem file state it:", "")
    yield from (f"    {line}".rstrip() for line in facts["found"].split("\n"))
    for state, rivals in facts["runners_up"].items():
        for term, other in rivals.items():
            yield f"In {state}', the logs cannot tell {term} from {other}."
    if facts["runners_up"]:
        yield "`ddneural experiment` writes the inputs for a run that would."


def _shortened(text: str) -> str:
    cut = f" ... ({len(text):,} characters)" if len(text) > _LONGEST_EQUATION else ""
    return " ".join(text[:_LONGEST_EQUATION].split()) + cut


def _formula(terms: dict[str, dict[str, float]]) -> str:
    parts = []
    for text, entry in terms.items():
        factor = "" if text == "1" else f" ({text})" if "+" in text or "-" in text else f" {text}"
        if entry["value"]:
            parts.append(f"{'-' if entry['value'] < 0 else '+'} {abs(entry['value']):.6g}{factor}")
    return " ".join(parts).removeprefix("+ ") or "0"


def _coefficient(entry: dict[str, float]) -> str:
    if "low" in entry:
        return f"{entry['value']:>12.6g}  in [{entry['low']:.8g}, {entry['high']:.8g}]"
    if "error" not in entry:
        return f"{entry['value']:>12.6g}  known"
    return f"{entry['value']:>12.6g}  standard error {entry['error']:.2g}"


def _quality(fit: dict[str, Any]) -> str:
    source = "steps" if fit["method"] == "step" else "logged derivatives"
    if fit["window"] is not None:
        source = f"windows of {fit['window']:.3g} s"
    text = (
        f"{fit['rows']} {source}: residual {fit['residual_rms']:.3g} rms, {fit['residual_max']:.3g} at most"
    )
    if fit["held_out_relative"] is None:
        return text
    percent = np.format_float_positional(100 * fit["held_out_relative"], 2, fractional=False, trim="-")
    return f"{text}; on held-out data {fit['held_out_rms']:.3g} rms ({percent}%)"


def fit_facts(fit: Fit, model: Model) -> dict[str, Any]:
    """Each equation goes by the name of the state in whose row the model holds it."""
    quality, shown = {}, {}
    states = model.equation_rows or [equation.state for equation in fit.regressions]
    for k, (state, rows) in enumerate(zip(states, fit.sides, strict=True)):
        residual, size = rows.residual(np.ones(1)), rms(rows.target * rows.weight)
        held_out = held_out_error(fit.regressions[k].rows) if fit.regressions and not fit.refined else None
        number = {"equation": k + 1} if model.equation_rows else {}
        quality[model.states[state]] = {
            **number,
            "method": "weak form" if rows.window else "step" if model.step else "derivative",
            "window": rows.window,
            "rows": len(rows),
            "residual_rms": rms(residual),
            "residual_max": float(np.abs(residual).max()),
            "held_out_rms": held_out,
            "held_out_relative": held_out / size if held_out is not None and size > 0 else None,
        }
        shown[model.states[state]] = _series(fit.samples, rows) | number
    logged = {"logged_parameters": fit.values} if model.equation_rows else {}
    return logged | {"fit": quality, "plots": {"series": shown}}


def scatter(fit: Fit, model: Model, covered: dict[str, Coverage]) -> list[list[float]]:
    """Some of the logged states, one a row."""
    kept = np.flatnonzero(fit.samples.kept & np.isfinite(fit.samples.states).all(axis=0))
    points = fit.samples.states[:, kept[:: max(math.ceil(len(kept) / _SCATTER_POINTS), 1)]]
    for values, name, rest in zip(points, model.states, model.state_equilibrium, strict=True):
        if covered[name].periodic:
            values -= math.tau * np.round((values - rest) / math.tau)
    return list(points.T.tolist())


def _series(samples: Samples, rows: Rows) -> dict[str, Any]:
    """Some of the rows' targets, and beside them what the fit makes of each."""
    axis = np.arange(len(samples)) + 1.0
    if samples.time is not None:
        axis = np.append(0.0, np.cumsum(np.where(np.diff(samples.run) == 0, np.diff(samples.time), 0.0)))
    shown = slice(None, None, math.ceil(len(rows) / _SERIES_POINTS))
    first, last = rows.first[shown], rows.last[shown]
    return {
        "axis": "row" if samples.time is None else "time",
        "time": ((axis[first] + axis[last]) / 2).tolist(),
        "run": samples.run[first].tolist(),
        "logged": rows.target[shown].tolist(),
        "fitted": rows.terms[0, shown].tolist(),
    }
