"""The figures of a result, and those among them that run along time."""

import math
from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from ddneural.algebra import Array
from ddneural.report import style
from ddneural.report.fit_figure import fit_figure
from ddneural.report.loop_figures import bode_figure, end_of_motion, step_figure
from ddneural.report.manoeuvre_figure import manoeuvre_figure
from ddneural.report.simulated import comparison_of
from ddneural.report.state_space import portrait_figure, region_figure
from ddneural.result import Result
from ddneural.sims import Comparison

_RESPONSES = 4


def all_figures(result: Result) -> dict[str, Figure]:
    comparison = comparison_of(result)
    with style.house_style():
        return {name: draw() for name, draw in drawings(result, comparison).items()}


def drawings(result: Result, comparison: Comparison | None) -> dict[str, Callable[[], Figure]]:
    """A function for each figure that this result has the data for. Call them within `house_style`."""
    data = result.fit.get("plots", {})
    figures = {
        "region": lambda: region_figure(result, _logged_states(result), comparison),
        "phase_portraits": lambda: portrait_figure(result, comparison),
    }
    if data.get("series") or data.get("prediction"):
        figures["fit"] = lambda: fit_figure(result.fit)
    if result.certificate.manoeuvre_seconds is not None:
        figures["manoeuvre"] = lambda: manoeuvre_figure(result)
    if comparison is not None:
        figures["responses"] = lambda: _response_figure(result, comparison)
        figures["step"] = lambda: step_figure(result, comparison)
        if comparison.neural.near_rest.margins:
            figures["bode"] = lambda: bode_figure(comparison)
    return figures


def _logged_states(result: Result) -> Array:
    """A sample of an angle tells as much about every other turn, so they are dealt out over the range."""
    states = result.problem.states
    logged = np.array(result.fit.get("plots", {}).get("states", []), dtype=float).reshape(-1, len(states))
    for values, (name, state) in zip(logged.T, states.items(), strict=True):
        if result.fit.get("coverage", {}).get(name, {}).get("periodic"):
            first, last = np.ceil((state.range[0] - values) / math.tau), (state.range[1] - values) // math.tau
            values += math.tau * (first + np.arange(len(values)) % np.maximum(last - first + 1, 1))
    return logged


def _response_figure(result: Result, comparison: Comparison) -> Figure:
    problem, time, starts = result.problem, comparison.time, _far_starts(result, comparison)
    names, limits = [*problem.states, *problem.inputs], problem.limits
    figure, panels = style.panels(len(names), 2.7 if len(names) <= 3 else 2.1)
    sides = [
        np.concatenate([s.states, s.inputs], axis=2)[starts] for s in (comparison.neural, comparison.lqr)
    ]
    end = end_of_motion(time, np.concatenate(sides))
    for k, (axes, name) in enumerate(zip(panels, names, strict=True)):
        _draw_traces(axes, time, sides[1][..., k], style.LQR, "--")
        _draw_traces(axes, time, sides[0][..., k], style.NEURAL, "-")
        if k >= len(problem.states):
            for limit in filter(np.isfinite, limits[k - len(problem.states)]):
                axes.axhline(limit, color=style.FAILURE, linestyle=":")
        axes.autoscale_view()
        axes.set_xlim(0, end)
        style.label(axes, "time (s)", name)
    keys = [style.key(comparison.label, style.NEURAL), style.key(comparison.rival, style.LQR, "--")]
    style.legend(
        figure, keys + [style.key("input limit", style.FAILURE, ":")] * bool(np.isfinite(limits).any())
    )
    return figure


def _far_starts(result: Result, comparison: Comparison) -> list[int]:
    """A few starts, certified if there are such, that lie far from the equilibrium and from each other."""
    width = np.ptp(result.problem.ranges, axis=1)
    points = (comparison.neural.states[:, 0] - result.problem.equilibrium) / width
    if comparison.certified_starts.any():
        points = points[comparison.certified_starts]  # these come first
    distance, chosen = np.linalg.norm(points, axis=1), []
    for _ in range(min(_RESPONSES, len(points))):
        chosen.append(int(distance.argmax()))
        distance = np.minimum(distance, np.linalg.norm(points - points[chosen[-1]], axis=1))
        distance[chosen] = -1.0
    return chosen


def _draw_traces(axes: Axes, time: Array, traces: Array, colour: str, dashes: str) -> None:
    lines = [np.column_stack([time, trace]) for trace in traces]
    axes.add_collection(LineCollection(lines, colors=colour, linestyles=dashes, linewidths=1.1))
