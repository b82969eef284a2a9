"""What identification hands back, as an object, as JSON and as text."""

import copy
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ddneural.identification.diagnostics import Coverage
from ddneural.identification.least_squares.fitting import Equation, Fit
from ddneural.identification.least_squares.regression import held_out_error, rms
from ddneural.system.model import Model

_SCATTER_POINTS = 1500
_SERIES_POINTS = 600


@dataclass(frozen=True, eq=False)
class Identification:
    """The model, and what to know before trusting it. `str()` gives the equations and their fit."""

    model: Model
    warnings: tuple[str, ...]
    _facts: dict[str, Any] = field(repr=False)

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
            if abs(shift := facts["shift"][state]) > 1e-6 * max(
                abs(entry["value"]) for entry in terms.values()
            ):
                lines[-1] += (
                    f" {'-' if shift < 0 else '+'} {abs(shift):.6g}   (the last makes the equilibrium exact)"
                )
            width = max(map(len, terms))
            lines += [f"    {text:<{width}}  {_coefficient(entry)}" for text, entry in terms.items()]
            lines += [f"    {_quality(facts['fit'][state])}", ""]
        rest = ", ".join(f"{name} = {value:.6g}" for name, value in facts["equilibrium"].items())
        lines.append(f"Equilibrium: {rest}")
        for name, bounds in facts.get("bounds", {}).items():
            lines.append(
                f"Bounds on {name}: disturbance {bounds['disturbance']:.3g}, noise {bounds['noise']:.3g}"
            )
        for name, seen in facts["coverage"].items():
            whole = "range" if name in self.model.states else "limits"
            share = "" if seen["share"] is None else f", {seen['share']:.0%} of its {whole}"
            lines.append(f"The logs cover {name} from {seen['min']:.4g} to {seen['max']:.4g}{share}")
        return "\n".join([*lines, *(f"Warning: {warning}" for warning in self.warnings)])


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
    return f"{entry['value']:>12.6g}  standard error {entry['error']:.2g}"


def _quality(fit: dict[str, Any]) -> str:
    source = "logged derivatives" if fit["window"] is None else f"windows of {fit['window']:.3g} s"
    text = (
        f"{fit['rows']} {source}: residual {fit['residual_rms']:.3g} rms, {fit['residual_max']:.3g} at most"
    )
    if fit["held_out_relative"] is None:
        return text
    return f"{text}; on held-out data {fit['held_out_rms']:.3g} rms ({100 * fit['held_out_relative']:.2g}%)"


def fit_quality(equation: Equation) -> dict[str, Any]:
    rows = equation.rows
    residual, size = rows.residual(equation.coefficients), rms(rows.target * rows.weight)
    held_out = held_out_error(rows, equation.solution)
    return {
        "method": "derivative" if rows.window is None else "weak form",
        "window": rows.window,
        "rows": len(rows),
        "residual_rms": rms(residual),
        "residual_max": float(np.abs(residual).max()),
        "held_out_rms": held_out,
        "held_out_relative": held_out / size if held_out is not None and size > 0 else None,
    }


def plot_data(fit: Fit, model: Model, covered: dict[str, Coverage]) -> dict[str, Any]:
    samples = fit.samples
    kept = np.flatnonzero(samples.kept)
    scatter = samples.states[:, kept[:: math.ceil(len(kept) / _SCATTER_POINTS)]]
    for values, name, rest in zip(scatter, model.states, model.state_equilibrium, strict=True):
        if covered[name].periodic:
            values -= math.tau * np.round((values - rest) / math.tau)
    axis = np.arange(len(samples)) + 1.0
    if samples.time is not None:
        axis = np.append(0.0, np.cumsum(np.where(np.diff(samples.run) == 0, np.diff(samples.time), 0.0)))
    series = {}
    for equation in fit.equations:
        rows = equation.rows.thinned(_SERIES_POINTS)
        series[equation.name] = {
            "axis": "row" if samples.time is None else "time",
            "time": ((axis[rows.first] + axis[rows.last]) / 2).tolist(),
            "run": samples.run[rows.first].tolist(),
            "logged": rows.target.tolist(),
            "fitted": (equation.coefficients @ rows.terms).tolist(),
        }
    return {"states": scatter.T.tolist(), "series": series}
