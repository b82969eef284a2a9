"""The planned path of a manoeuvre, with the sets that are proved to hold the state at each sample."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ddneural.algebra import Array
from ddneural.proof.manoeuvre.links import Links
from ddneural.report import style
from ddneural.result import Result
from ddneural.system.manoeuvre import Manoeuvre

_GRID = 200


def manoeuvre_figure(result: Result) -> Figure:
    """Each signal against time and, for two states, the chain of sets in their plane."""
    design, witness, problem = result.design, result.certificate.witness, result.problem
    assert design is not None and witness is not None
    law, links = design.law, witness.part(Links)
    assert isinstance(law, Manoeuvre) and links is not None
    time = design.loop.timing.lead + (problem.period or 1.0) * np.arange(len(links.sets))
    n, m = len(problem.states), len(problem.inputs)
    figure, panels = style.panels(n + m + (n == 2), 2.9 if n == 2 else 2.2)
    keys = [style.key("plan", style.NEURAL), Patch(color=style.LQR, label="proved to hold the state")]
    if n == 2:
        _draw_plane(panels.pop(0), result, law.states, links.sets)
        keys.append(Patch(color=style.CERTIFIED, label="region"))
    for axes, name, path, sets in zip(
        panels, problem.states, law.states.T, links.sets.transpose(1, 2, 0), strict=False
    ):
        axes.fill_between(time, sets[0], sets[1], color=style.LQR, linewidth=0.8)
        axes.plot(time[:-1], path, color=style.NEURAL, linewidth=0.7)
        style.label(axes, "time (s)", name)
    for axes, name, planned, limits in zip(
        panels[n:], problem.inputs, law.inputs.T, problem.limits, strict=True
    ):
        axes.stairs(planned, time, baseline=None, color=style.NEURAL)
        axes.hlines(limits, time[0], time[-1], color=style.FAILURE, linestyle=":")
        style.label(axes, "time (s)", name)
    style.legend(figure, [*keys, style.key("input limit", style.FAILURE, ":")])
    return figure


def _draw_plane(axes: Axes, result: Result, path: Array, sets: Array) -> None:
    assert result.design is not None
    corners = np.stack([sets[:, 0, [0, 1, 1, 0]], sets[:, 1, [0, 0, 1, 1]]], axis=-1)
    x, y = np.meshgrid(*(np.linspace(low, high, _GRID) for low, high in result.problem.ranges))
    values = result.design.lyapunov(np.column_stack([x.ravel(), y.ravel()])).reshape(x.shape)
    axes.contourf(x, y, values, levels=[-np.inf, result.certificate.level], colors=[style.CERTIFIED])
    axes.plot(*path.T, color=style.NEURAL, linewidth=0.7)
    axes.add_collection(PolyCollection(list(corners), color=style.LQR, linewidth=0.8, zorder=3))
    shown = np.vstack(
        [*corners, np.column_stack([x.ravel(), y.ravel()])[values.ravel() <= result.certificate.level]]
    )
    low, high = shown.min(axis=0), shown.max(axis=0)
    room = 0.06 * (high - low)
    axes.set(xlim=(low[0] - room[0], high[0] + room[0]), ylim=(low[1] - room[1], high[1] + room[1]))
    style.label(axes, *result.problem.states)
