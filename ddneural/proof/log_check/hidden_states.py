"""The path of the states that nothing measures which lets the equations come nearest to holding."""

import numpy as np

from ddneural.algebra import Array
from ddneural.problem import Problem
from ddneural.proof.log_check.plants import Mass, ParameterFreedom, Plants
from ddneural.proof.log_check.timeline import Timeline
from ddneural.system.model import Model

_ROUNDS = 12
_LEAST_LEVEL = 2e-3  # of an equation's size
_NOMINAL_LEVEL = 0.05


def likeliest_path(problem: Problem, model: Model, line: Timeline, noise: Array) -> tuple[Array, Array]:
    """All the states, by Gauss-Newton; and for each equation, the error that was weighed like the `noise`."""
    from scipy.sparse import csr_array, diags_array
    from scipy.sparse.linalg import spsolve

    count, widths = len(line.time), np.ptp(problem.ranges, axis=1)[:, None]
    at = np.flatnonzero(line.linked)
    seen = line.logged & np.isfinite(line.states)
    start = np.where(np.isfinite(line.states), line.states, model.state_equilibrium[:, None])
    trust = np.where(seen, 1 / np.maximum(noise[:, None], 1e-6 * widths), 1e-3 / widths)
    steps = model.time_base.durations(np.diff(line.time)[at])
    path, levels = start, np.zeros(len(start))

    def imbalance(states: Array) -> tuple[Array, list[Plants], Mass]:
        ends = [Plants(model, (states[:, at], line.inputs[:, at]))]
        slope = ends[0].slope
        if model.step is None:
            ends.append(Plants(model, (states[:, at + 1], line.ending[:, at])))
            middle = (ends[0].point[0] + ends[1].point[0]) / 2 + (slope - ends[1].slope) * steps / 8
            halfway = Plants(model, (middle, (line.inputs + line.ending)[:, at] / 2))
            slope = (slope + 4 * halfway.slope + ends[1].slope) / 6
        return ends[0].mass.times(np.diff(states)[:, at] / steps - slope), ends, ends[0].mass

    def cost(states: Array) -> float:
        return float(np.sum((imbalance(states)[0].T / levels) ** 2) + np.sum((trust * (states - start)) ** 2))

    for number in range(_ROUNDS if len(at) else 0):
        errors, ends, mass = imbalance(path)
        if number < 3:
            levels = _levels(problem, model, ends[0], line)
        rows, columns, entries = [], [], []
        for j, unit in enumerate(np.eye(len(path))):
            for side in (0, 1):
                slope = np.outer(unit, (2 * side - 1) / steps)
                if side < len(ends):
                    moved = ends[side].point[0] + 1e-6 * widths[j] * unit[:, None]
                    slope -= (ends[side].slope_at(moved) - ends[side].slope) / (1e-6 * widths[j] * len(ends))
                entries.append(np.nan_to_num(mass.times(slope) / levels[:, None]).ravel())
                rows.append(np.arange(errors.size))
                columns.append(np.tile((at + side) * len(path) + j, len(path)))
        places = np.concatenate(rows), np.concatenate(columns)
        slopes = csr_array((np.concatenate(entries), places), shape=(errors.size, path.size))
        normal = slopes.T @ slopes + diags_array(trust.T.ravel() ** 2)
        pull = (
            slopes.T @ np.nan_to_num(errors / levels[:, None]).ravel() + (trust**2 * (path - start)).T.ravel()
        )
        change, before = spsolve(normal.tocsc(), pull, permc_spec="NATURAL").reshape(count, -1).T, cost(path)
        share = next((0.5**k for k in range(8) if cost(path - 0.5**k * change) < before), 0.0)
        path = path - share * change
        if number >= 2 and not cost(path) < 0.999 * before:
            break
    return path, levels


def _levels(problem: Problem, model: Model, plants: Plants, line: Timeline) -> Array:
    """About what the bounds allow in each equation, and a little of its size."""
    usual = np.ptp(problem.ranges, axis=1)[:, None] * np.ones_like(plants.slope) / np.ptp(line.time)
    unbounded = [[not (state.rate or problem.bounds_the_logs)] for state in problem.states.values()]
    share = np.where(unbounded, _NOMINAL_LEVEL, _LEAST_LEVEL)
    allowed = share * (np.abs(plants.mass.times(plants.slope)) + 0.1 * plants.mass.reach(usual))
    if bounds := model.uncertainty:
        allowed += plants.mass.reach(bounds.disturbance[:, None] * np.ones_like(allowed))
        allowed += np.abs(ParameterFreedom([plants], [1.0], plants.slope).linear).sum(axis=0)
        allowed += 0.0 if bounds.forces is None else bounds.forces[:, None]
    return np.asarray(np.sqrt(np.nanmean(allowed**2, axis=1)))
