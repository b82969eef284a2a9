"""Figures over the state space: the certified region, and the flow with and without the controller."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ddneural.algebra import Array, on_rows
from ddneural.problem import Problem
from ddneural.proof.region import round_frame
from ddneural.proof.sampling import SAMPLING, lyapunov_at
from ddneural.report import style
from ddneural.report.facts import lqr_settling, v_must_fall
from ddneural.result import Result
from ddneural.sims import Comparison, open_loop
from ddneural.sims.attack.breaches import constraint_values
from ddneural.system.design import Design

_MOST_SLICES = 6
_GRID = 60  # points on each side of the centre


@dataclass(frozen=True, eq=False)
class Slice:
    """The plane of states `across` and `up` through `centre`."""

    problem: Problem
    across: int
    up: int
    centre: Array

    def ticks(self, state: int) -> Array:
        """Denser near the centre, so that a small set is resolved too."""
        (low, high), middle = self.problem.ranges[state], self.centre[state]
        spread = np.sinh(np.linspace(0, 2, _GRID + 1)) / np.sinh(2)
        return np.unique([*(middle + (low - middle) * spread), *(middle + (high - middle) * spread)])

    def grid(self) -> Array:
        return np.array(np.meshgrid(self.ticks(self.across), self.ticks(self.up)))

    def rings(self, design: Design, level: float) -> Array:
        """A grid of ellipses shaped like V near the equilibrium, for sets too thin for `grid`."""
        pair, inverse = [self.across, self.up], np.linalg.inv(round_frame(design))
        shape = np.linalg.inv(np.linalg.qr(inverse[:, pair], mode="r"))
        angles, radii = np.linspace(0, 2 * np.pi, 121), np.sqrt(level) * np.geomspace(0.011, 100, 80)
        offsets = (shape @ [np.cos(angles), np.sin(angles)])[..., None] * radii
        return np.asarray(self.problem.equilibrium[pair, None, None] + offsets)

    def sample(self, function: Callable[[Array], Array], grid: Array) -> Array:
        points = np.tile(self.centre, (*grid.shape[1:], 1))
        points[..., self.across], points[..., self.up] = grid
        values = function(points.reshape(-1, len(self.centre)))
        return values.reshape(*grid.shape[1:], *values.shape[1:])

    def fill(
        self, axes: Axes, function: Callable[[Array], Array], level: float, colour: str, layer: float = 1
    ) -> None:
        """Colour {function ≤ level}. Where the function is undefined counts as outside."""
        grid = self.grid()
        values = np.nan_to_num(self.sample(function, grid), nan=1e300, posinf=1e300, neginf=-1e300)
        if values.min() < level:
            axes.contourf(*grid, values, [values.min(), level], colors=[colour], zorder=layer)

    def outline(self, axes: Axes, design: Design, level: float, colour: str, dashes: str = "-") -> None:
        """Draw {V = level}, on rings if few points of the plain grid fall inside it."""
        grid = self.grid()
        if (self.sample(partial(lyapunov_at, design), grid) <= level).mean() < 0.03:
            grid = self.rings(design, level)
        values = self.sample(partial(lyapunov_at, design), grid)
        if values.min() < level < values.max():
            axes.contour(*grid, values, [level], colors=[colour], linestyles=dashes, linewidths=1.5, zorder=3)

    def frame(self, axes: Axes) -> None:
        names, ranges = list(self.problem.states), self.problem.ranges
        axes.plot(*self.problem.equilibrium[[self.across, self.up]], "+", color=style.INK, zorder=5)
        axes.set(xlim=ranges[self.across], ylim=ranges[self.up])
        style.label(axes, names[self.across], names[self.up])


def region_figure(result: Result, logged: Array, comparison: Comparison | None = None) -> Figure:
    """The certified sets, where V decreases and where the logs are; in slices above two states."""
    problem, failed_at = result.problem, result.certificate.failed_at
    if len(problem.states) == 1:
        figure, (axes,) = style.panels(1, 3.4)
        _draw_interval(axes, result, logged)
    else:
        centre = problem.equilibrium if failed_at is None else np.clip(failed_at, *problem.ranges.T)
        planes = _planes(problem)[:_MOST_SLICES]
        figure, panels = style.panels(len(planes), 4.8 if len(planes) == 1 else 2.9)
        for axes, plane in zip(panels, planes, strict=True):
            _draw_region(axes, Slice(problem, *plane, centre), result, logged)
    style.legend(figure, _region_keys(result, logged))
    # LQR's proved set alone would suggest that LQR fails outside it.
    if comparison is not None and comparison.certified_starts.any():
        text = lqr_settling(comparison)
        if len(problem.states) == 2:
            _mark_lqr_starts(figure.axes[0], _planes(problem)[0], comparison)
            text += "   ● settles   ✕ leaves the ranges or does not settle"
        style.note(figure, text, style.LQR)
    return figure


def portrait_figure(result: Result, comparison: Comparison | None) -> Figure:
    """Open loop on the left and closed loop on the right, on the identified model."""
    problem, model, design = result.problem, result.model, result.design
    controls: dict[str, Callable[[Array], Array]] = {
        "Open loop": lambda states: np.tile(model.input_equilibrium, (len(states), 1))
    }
    if design is not None:
        controls["Closed loop"] = design.controller
    count = len(problem.states)
    if count > 2 and comparison is not None:
        return _projected_runs(result, comparison)
    figure, panels = style.panels(len(controls), 3.9)
    colours = style.LOGS, style.NEURAL
    for axes, (title, control), colour in zip(panels, controls.items(), colours, strict=False):

        def flow(states: Array, control: Callable[[Array], Array] = control) -> Array:
            return on_rows(model.derivative, states, control(states))

        axes.set_title(title)
        if count == 1:
            _draw_phase_line(axes, problem, flow, colour)
            continue
        plane = Slice(problem, *_planes(problem)[0], problem.equilibrium)
        if design is not None and result.certificate.certified and control is design.controller:
            plane.fill(axes, partial(lyapunov_at, design), result.certificate.level, style.CERTIFIED)
            style.legend(figure, [Patch(color=style.CERTIFIED, label="certified set")])
        _draw_streamlines(axes, plane, flow, colour)
    return figure


def _planes(problem: Problem) -> list[tuple[int, int]]:
    """Pairs of states: each position with its rate, then pairs that show a new state, then the rest."""
    names = list(problem.states)
    planes = [(i, names.index(s.rate)) for i, s in enumerate(problem.states.values()) if s.rate]
    rest = [
        p for p in itertools.combinations(range(len(names)), 2) if p not in planes and p[::-1] not in planes
    ]
    while rest and len(planes) < _MOST_SLICES:
        shown = [state for plane in planes for state in plane]
        planes.append(min(rest, key=lambda pair: shown.count(pair[0]) + shown.count(pair[1])))
        rest.remove(planes[-1])
    return planes


def _lyapunov_rate(design: Design, states: Array) -> Array:
    """V' in continuous time, for the worst plant of the model set; in discrete time, V's change."""
    value, gradient = design.lyapunov.with_gradient(SAMPLING, states.T)
    control = design.controller.evaluate(SAMPLING, states.T)
    if design.model.step is None:
        rate = design.worst_rate(SAMPLING, states.T, gradient, control)
    else:
        rate = design.lyapunov.evaluate(SAMPLING, design.model.update(SAMPLING, states.T, control)) - value
    # V' is 0 at the equilibrium itself, which is no failure.
    return np.where((states == design.problem.equilibrium).all(axis=1) & (rate == 0), -1e-300, rate)


def _proved(result: Result | None) -> tuple[Design, float] | None:
    if result is None or result.design is None or not result.certificate.certified:
        return None
    return result.design, result.certificate.level


def _draw_region(axes: Axes, plane: Slice, result: Result, logged: Array) -> None:
    certificate, pair = result.certificate, [plane.across, plane.up]
    if (design := result.design) is not None:
        if v_must_fall(result):
            plane.fill(axes, lambda states: _lyapunov_rate(design, states), 0.0, style.DECREASING)
        if result.problem.constraints:
            plane.fill(axes, lambda states: _room(design, states), 0.0, style.FORBIDDEN, layer=3.5)
        if certificate.certified:
            plane.fill(axes, partial(lyapunov_at, design), certificate.level, style.CERTIFIED)
            plane.outline(axes, design, certificate.level, style.NEURAL)
        if certificate.inner_level > 0:
            plane.outline(axes, design, certificate.inner_level, style.INK, ":")
    if baseline := _proved(result.baseline):
        plane.outline(axes, *baseline, style.LQR, "--")
    _draw_demands(axes, plane)
    shown = logged[:: 1 if len(plane.centre) == 2 else 3]
    axes.plot(*shown[:, pair].T, ".", color=style.LOGS, markersize=4, markeredgewidth=0, alpha=0.8)
    if certificate.failed_at is not None:
        axes.plot(*plane.centre[pair], "x", color=style.FAILURE, ms=10, mew=2.5, zorder=6, clip_on=False)
    plane.frame(axes)


def _room(design: Design, states: Array) -> Array:
    """Below zero where a constraint is broken."""
    return np.asarray(-constraint_values(design, states).max(axis=0))


def _draw_demands(axes: Axes, plane: Slice) -> None:
    """The box `start`, projected, and the set points along their states' axes."""
    problem, pair = plane.problem, [plane.across, plane.up]
    if problem.start is not None:
        (left, right), (bottom, top) = problem.start[pair]
        corners = [left, right, right, left, left], [bottom, bottom, top, top, bottom]
        axes.plot(*corners, color=style.START, linewidth=1.5, solid_capstyle="round", zorder=5)
    for state, ends in zip(problem.tracked, problem.set_points, strict=True):
        if state in pair:
            line = np.where(np.equal(pair, state)[:, None], ends, plane.centre[pair, None])
            axes.plot(*line, "|-" if state == plane.across else "_-", color=style.INK, zorder=5)


def _mark_lqr_starts(axes: Axes, pair: tuple[int, int], comparison: Comparison) -> None:
    """The simulated starts in the certified set, marked by how LQR fares from them."""
    starts, settled = comparison.lqr.states[:, 0, list(pair)], comparison.lqr.settled
    for outcome, marker, label in ((settled, "o", "LQR settles"), (~settled, "x", "LQR does not settle")):
        points = starts[outcome & comparison.certified_starts]
        axes.plot(*points.T, marker, color=style.LQR, ms=5, mew=1.5, zorder=4, label=label)


def _draw_interval(axes: Axes, result: Result, logged: Array) -> None:
    problem, certificate = result.problem, result.certificate
    xs = Slice(problem, 0, 0, problem.equilibrium).ticks(0)
    whole_height = axes.get_xaxis_transform()

    def shade(values: Array, level: float, colour: str) -> None:
        axes.fill_between(
            xs, 0, 1, where=list(values <= level), color=colour, linewidth=0, transform=whole_height
        )

    def mark_ends(values: Array, level: float, colour: str, dashes: str) -> None:
        for end in xs[1:][np.diff(values <= level)]:
            axes.axvline(end, color=colour, linestyle=dashes)

    if (design := result.design) is not None:
        values = design.lyapunov(xs[:, None])
        if v_must_fall(result):
            shade(_lyapunov_rate(design, xs[:, None]), 0.0, style.DECREASING)
        if certificate.certified:
            shade(values, certificate.level, style.CERTIFIED)
        if problem.constraints:
            shade(_room(design, xs[:, None]), 0.0, style.FORBIDDEN)
        if certificate.inner_level > 0:
            mark_ends(values, certificate.inner_level, style.INK, ":")
        axes.plot(xs, values, color=style.NEURAL)
    if baseline := _proved(result.baseline):
        mark_ends(baseline[0].lyapunov(xs[:, None]), baseline[1], style.LQR, "--")
    for span, height, colour in ((problem.start, 0.04, style.START), (problem.set_points, 0.08, style.INK)):
        for ends in () if span is None else span:
            axes.plot(ends, [height, height], "|-", color=colour, linewidth=2, transform=whole_height)
    axes.plot(logged[:, 0], np.full(len(logged), 0.97), ".", ms=2, color=style.LOGS, transform=whole_height)
    if certificate.failed_at is not None:
        axes.plot(certificate.failed_at, [0.5], "x", color=style.FAILURE, ms=10, transform=whole_height)
    axes.set_xlim(*problem.ranges[0])
    style.label(axes, next(iter(problem.states)), "V")


def _region_keys(result: Result, logged: Array) -> list[Artist]:
    certificate = result.certificate
    keys = [
        (certificate.certified, Patch(fc=style.CERTIFIED, ec=style.NEURAL, label="certified set")),
        (certificate.inner_level > 0, style.key("inner set", style.INK, ":")),
        (_proved(result.baseline), style.key("LQR, as far as proved", style.LQR, "--")),
        (result.design and result.problem.constraints, Patch(fc=style.FORBIDDEN, label="kept out")),
        (result.problem.start is not None, Patch(fill=False, ec=style.START, label="start")),
        (result.problem.tracked, style.key("set points", style.INK, "-", "|")),
        (
            v_must_fall(result),
            Patch(fc=style.DECREASING, ec="#b5cfab", label="V decreases"),
        ),
        (len(logged), style.key("logged states", style.LOGS, "", ".")),
        (certificate.failed_at is not None, style.key("the proof failed here", style.FAILURE, "", "x")),
        (len(result.problem.states) > 1, style.key("equilibrium", style.INK, "", "+")),
    ]
    return [handle for shown, handle in keys if shown]


def _draw_phase_line(axes: Axes, problem: Problem, flow: Callable[[Array], Array], colour: str) -> None:
    xs, name = Slice(problem, 0, 0, problem.equilibrium).ticks(0), next(iter(problem.states))
    axes.axhline(0, color=style.INK, linewidth=0.5)
    axes.plot(xs, flow(xs[:, None]), color=colour)
    style.label(axes, name, f"{name}′" if problem.step is None else f"change of {name} per second")


def _draw_streamlines(axes: Axes, plane: Slice, flow: Callable[[Array], Array], colour: str) -> None:
    low, high = plane.problem.ranges[[plane.across, plane.up]].T
    xs, ys = np.linspace(low, high, 81).T
    rates = np.ma.masked_invalid(plane.sample(flow, np.array(np.meshgrid(xs, ys))))
    across, up = rates[..., plane.across], rates[..., plane.up]
    axes.streamplot(xs, ys, across, up, density=0.8, color=colour, linewidth=0.7, arrowsize=0.8)
    plane.frame(axes)


def _projected_runs(result: Result, comparison: Comparison) -> Figure:
    """Above two states a slice of the flow misleads, so whole runs are projected instead."""
    problem, closed = result.problem, comparison.neural.states[:16]
    _, opened = open_loop(result, closed[:, 0], float(comparison.time[-1]))
    reach = 1.5 * np.nanmax(np.abs(closed - problem.equilibrium), axis=(0, 1))
    view = np.clip(problem.equilibrium + np.outer([-1, 1], reach), *problem.ranges.T).T
    figure, panels = style.panels(4, 2.9)
    loops = ("Open loop", opened, style.LOGS), ("Closed loop", closed, style.NEURAL)
    for axes, (pair, (title, runs, colour)) in zip(
        panels, itertools.product(_planes(problem)[:2], loops), strict=True
    ):
        axes.add_collection(LineCollection(list(runs[..., pair]), colors=colour, linewidths=0.8))
        axes.plot(*runs[:, 0, pair].T, "o", color=colour, markersize=3)
        axes.set_title(title)
        Slice(problem, *pair, problem.equilibrium).frame(axes)
        axes.set(xlim=view[pair[0]], ylim=view[pair[1]])
    style.legend(
        figure, [style.key("start", style.LOGS, "", "o"), style.key("equilibrium", style.INK, "", "+")]
    )
    return figure
