"""The step response and the Bode plot of both loops."""

import numpy as np
from matplotlib.figure import Figure

from ddneural.algebra import Array
from ddneural.report import style
from ddneural.result import Result
from ddneural.sims import Comparison
from ddneural.sims.performance.scores import Tracking

_MOST_PANELS = 3  # for states, and for inputs


def step_figure(result: Result, comparison: Comparison) -> Figure:
    """The watched states and the inputs: after a release, or under steps of the set points and the load."""
    names, time = [*result.problem.states, *result.problem.inputs], comparison.time
    shown = [*comparison.watched[:_MOST_PANELS], *list(result.problem.inputs)[:_MOST_PANELS]]
    figure, panels = style.panels(len(shown), 2.7)
    ours, theirs = comparison.neural.step, comparison.lqr.step
    assert ours is not None and theirs is not None
    keys = [style.key(comparison.label, style.NEURAL), style.key(comparison.rival, style.LQR, "--")]
    for axes, name in zip(panels, shown, strict=True):
        axes.plot(time, theirs[:, names.index(name)], "--", color=style.LQR)
        axes.plot(time, ours[:, names.index(name)], color=style.NEURAL)
        axes.set_xlim(0, end_of_motion(time, np.array([ours, theirs])))
        style.label(axes, "time (s)", name)
    if isinstance(comparison, Tracking) and comparison.set_points is not None:
        for axes, asked in zip(panels, comparison.set_points.T[:_MOST_PANELS], strict=False):
            axes.plot(time, asked, color=style.INK, linewidth=0.7, zorder=1)
        for axes in panels:
            axes.axvline(comparison.load_time, color=style.LOGS, linestyle=":")
            axes.set_xlim(0, time[-1])
        keys += [style.key("set point", style.INK), style.key("the load steps", style.LOGS, ":")]
    style.legend(figure, keys)
    return figure


def bode_figure(comparison: Comparison) -> Figure:
    """The loop's gain above its phase, for each input at which the loop is broken."""
    names = list(comparison.neural.near_rest.margins)[:_MOST_PANELS]
    figure, panels = style.panels(2 * len(names), 2.1, len(names))
    for name, gain, phase in zip(names, panels, panels[len(names) :], strict=False):
        for side, colour, dashes in (
            (comparison.lqr, style.LQR, "--"),
            (comparison.neural, style.NEURAL, "-"),
        ):
            if (margins := side.near_rest.margins.get(name)) is None:
                continue
            decibels = 20 * np.log10(np.abs(margins.response) + 1e-12)
            degrees = np.degrees(np.unwrap(np.angle(margins.response)))
            # The turn is chosen that puts the crossover near −180°.
            degrees -= 360 * np.round((degrees[np.abs(decibels).argmin()] + 180) / 360)
            gain.semilogx(margins.frequencies, decibels, dashes, color=colour)
            phase.semilogx(margins.frequencies, degrees, dashes, color=colour)
        gain.axhline(0, color=style.INK, linewidth=0.5)
        phase.axhline(-180, color=style.INK, linewidth=0.5)
        gain.set_ylim(max(gain.get_ylim()[0], -60), None)
        phase.set(ylim=(-360, 0), yticks=range(-360, 1, 90))
        for axes in (gain, phase):
            axes.minorticks_off()
            axes.xaxis.set_major_formatter("{x:g}")
        style.label(gain, "", "gain (dB)")
        style.label(phase, "frequency (rad/s)", "phase (°)")
        gain.set_title(f"broken at {name}")
    keys = [style.key(comparison.label, style.NEURAL), style.key(comparison.rival, style.LQR, "--")]
    style.legend(figure, keys)
    return figure


def end_of_motion(time: Array, traces: Array) -> float:
    """A little after the last time that any signal is 3% of its swing away from where it ends."""
    known = np.nan_to_num(traces)
    away = np.abs(np.where(np.isnan(traces), 0.0, known - known[:, -1:]))
    moving = np.flatnonzero((away > 0.03 * away.max(axis=(0, 1))).any(axis=(0, 2)))
    return float(min(time[-1], 1.3 * time[moving[-1]]) if moving.size and moving[-1] else time[-1])
