"""The model beside the logs: its derivatives, and its predictions of samples that the fit did not see."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ddneural.report import style


def fit_figure(fit: dict[str, Any]) -> Figure:
    """`fit` is an identification as JSON. Older results have no prediction."""
    series, traces = (fit["plots"].get(key) or {} for key in ("series", "prediction"))
    count = len(series) + len(traces)
    figure, panels = style.panels(count, 2.7 if count == 1 else 1.9, columns=1)
    for axes, (name, data) in zip(panels, series.items(), strict=False):
        _draw_derivative(axes, name, data)
    for axes, (name, data) in zip(panels[len(series) :], traces.items(), strict=True):
        _draw_prediction(axes, name, data, fit["prediction"])
    style.legend(figure, [style.key("from the logs", style.LOGS, "", "."), style.key("model", style.NEURAL)])
    return figure


def _draw_derivative(axes: Axes, name: str, data: dict[str, Any]) -> None:
    logged, fitted, time = (np.array(data[key], dtype=float) for key in ("logged", "fitted", "time"))
    label = f"equation {data['equation']}" if "equation" in data else f"{name}′"
    if data["axis"] == "time":
        breaks = np.flatnonzero(np.diff(data["run"])) + 1
        axes.plot(time, logged, ".", color=style.LOGS, markersize=4)
        axes.plot(*np.insert([time, fitted], breaks, np.nan, axis=1), color=style.NEURAL, linewidth=0.9)
        style.label(axes, "time (s), runs end to end", label)
    else:  # Rows without a clock have no order worth drawing.
        axes.plot(fitted, logged, ".", color=style.LOGS, markersize=4)
        axes.plot(np.sort(fitted), np.sort(fitted), color=style.NEURAL, linewidth=0.9)
        style.label(axes, "the model's value", label)


def _draw_prediction(axes: Axes, name: str, data: dict[str, Any], summary: dict[str, Any]) -> None:
    logged, predicted, time = (np.array(data[key], dtype=float) for key in ("logged", "predicted", "time"))
    steps, joined = np.diff(time), np.diff(data["piece"]) == 0
    gap = float(np.median(steps[joined])) if joined.any() else summary["horizon"]
    time = np.append(0.0, np.cumsum(np.where(joined, steps, gap)))
    breaks = np.flatnonzero(~joined) + 1
    axes.plot(time, logged, ".", color=style.LOGS, markersize=4)
    axes.plot(*np.insert([time, predicted], breaks, np.nan, axis=1), color=style.NEURAL, linewidth=0.9)
    errors = summary["states"][name]
    axes.set_title(
        f"Held out of the fit and predicted {summary['horizon']:.3g} s ahead: {errors['rms']:.3g} rms, "
        f"against {errors['trivial_rms']:.3g} for no change"
    )
    style.label(axes, "time (s), pieces end to end", name)
