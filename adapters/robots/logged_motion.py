"""A robot's force balances on its logs, averaged over windows so that the noise of derivatives drops out."""

from collections.abc import Iterator, Sequence

import numpy as np

from ddneural.adapters.robots.dynamics import regressor
from ddneural.adapters.robots.signals import JointSignals
from ddneural.adapters.robots.tree import Motions, Robot
from ddneural.algebra import Array
from ddneural.problem import Problem
from ddneural.runs import Run

_WIDTHS = (8, 32, 128, 512)
_MOST_SAMPLES = 30_000
_PIECE = 2048


def averaged_balances(
    problem: Problem, runs: Sequence[Run], signals: list[JointSignals], robot: Robot
) -> Iterator[tuple[Array, Array]]:
    """For each width of window, the regressor as (windows, joints, values) and the inputs' forces."""
    timed = [run for run in runs if run.time is not None]
    if not timed:
        rows = [_as_logged(problem, run, signals) for run in runs]
        yield from _joined([(_regressor(robot, motions), motions.forces) for motions in rows])
    pieces = [(run, start) for run in timed for start in range(0, len(run.states), _PIECE)]
    total = sum(len(run.states) for run in timed)
    for width in _WIDTHS if timed else ():
        parts = []
        for run, start in pieces[:: -(-total // _MOST_SAMPLES)]:
            if len(run.states) - start > 2 * width:
                motions = _smoothed(problem, run, slice(start, start + _PIECE), signals, width // 4)
                parts.append((_means(_regressor(robot, motions), width), _means(motions.forces, width)))
        yield from _joined(parts)


def _joined(parts: list[tuple[Array, Array]]) -> Iterator[tuple[Array, Array]]:
    if parts:
        table, forces = (np.concatenate(side) for side in zip(*parts, strict=True))
        if (finite := np.isfinite(table).all(axis=(1, 2)) & np.isfinite(forces).all(axis=1)).any():
            yield table[finite], forces[finite]


def _regressor(robot: Robot, motions: Motions) -> Array:
    return regressor(robot, motions.positions, motions.speeds, motions.accelerations)


def _as_logged(problem: Problem, run: Run, signals: list[JointSignals]) -> Motions:
    states = list(problem.states)
    positions = [states.index(own.position) for own in signals]
    speeds = [states.index(own.speed) for own in signals]
    derivatives = np.full_like(run.states, np.nan) if run.derivatives is None else run.derivatives
    forces = run.inputs @ _gains(problem, signals)
    return Motions(run.states[:, positions], run.states[:, speeds], derivatives[:, speeds], forces)


def _gains(problem: Problem, signals: list[JointSignals]) -> Array:
    return np.array([[own.gains.get(name, 0.0) for own in signals] for name in problem.inputs])


def _smoothed(problem: Problem, run: Run, rows: slice, signals: list[JointSignals], reach: int) -> Motions:
    """On an even grid. A speed that is not logged is the slope of a cubic through `reach` samples a side."""
    from scipy.signal import savgol_filter

    assert run.time is not None
    logged, time = _as_logged(problem, run, signals), run.time[rows]
    grid, step = np.linspace(time[0], time[-1], len(time), retstep=True)
    positions, speeds = (
        np.column_stack([np.interp(grid, time, column) for column in values[rows].T])
        for values in (logged.positions, logged.speeds)
    )
    # A held input acts, on average, half a step after its stamp.
    hold = step / 2 if problem.data.input_interpolation == "hold" else 0.0
    lags = [hold + (entry.lag if isinstance(entry.lag, float) else 0) for entry in problem.inputs.values()]
    inputs = [np.interp(grid - lag, run.time, u) for lag, u in zip(lags, run.inputs.T, strict=True)]
    slopes = savgol_filter(positions, 2 * reach + 1, 3, deriv=1, delta=step, axis=0, mode="nearest")
    speeds = np.where(np.isnan(speeds), slopes, speeds)
    forces = np.column_stack(inputs) @ _gains(problem, signals)
    inner = slice(reach + 1, -reach - 1)
    return Motions(positions[inner], speeds[inner], np.gradient(speeds, step, axis=0)[inner], forces[inner])


def _means(values: Array, width: int) -> Array:
    window = np.hanning(width + 2)[1:-1]
    stretches = np.lib.stride_tricks.sliding_window_view(values, width, axis=0)[:: width // 2]
    return np.asarray(stretches @ window / window.sum())
