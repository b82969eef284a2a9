"""The observer whose worst error is least: one linear program for each state."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial

import numpy as np

from ddneural.algebra import Array, on_rows
from ddneural.budget import Budget
from ddneural.problem import Problem
from ddneural.problem.validation import SettingError
from ddneural.proof.observer.cut import can_follow, crossing_angles, is_cyclic, measured_angles
from ddneural.proof.observer.local_error import local_seconds
from ddneural.proof.observer.observer_error import reading_noise
from ddneural.synthesis import lqr
from ddneural.synthesis.affordability import ALWAYS_AFFORDABLE
from ddneural.synthesis.observer_residuals import Misses
from ddneural.system.model import Model
from ddneural.system.observer import LocalError, Observer, Polynomials, Residuals
from ddneural.system.timing import timing_of

_MOST_UPDATES = 48
_WINDOW = 0.7  # of the time constant with which the plant falls away, so that it can be caught
_NODES = 4
_FADING_FORCE = 0.07
"""Matrix inequalities count noise as lasting, and what the observer misses only by its energy."""


def with_observer(problem: Problem, model: Model, budget: Budget | None = None) -> Model:
    """The model with the observer that the problem asks for, if it asks for one. Raises `Spent`."""
    if not problem.has_observer:
        return replace(model, observer=None)
    budget = budget or Budget()
    measured = tuple(i for i, state in enumerate(problem.states.values()) if state.measured)
    a, b = lqr.linearise(model)
    _require_observable(problem, model, a, measured)
    n, mixing = len(a), np.linalg.inv(lqr.inverse_mass(model)).astype(float)
    blank, sizes, feedback = np.zeros(n), lqr.scales(problem, model), np.zeros((0, n))
    nothing = Polynomials(((),), blank[:, None])
    local = LocalError(0.0, np.eye(n), nothing, nothing, np.zeros((n, n + 1)))
    unmade = Observer(
        measured, np.zeros((n, 0)), np.hstack([a, b]), mixing, Residuals(blank, blank), blank, local
    )
    # From here on, the loop's timing is the one that this observer gives it.
    unmade = replace(unmade, predicts=timing_of(problem, model).can_predict and not _reads_raw(problem))
    model = replace(model, observer=unmade)
    with contextlib.suppress(np.linalg.LinAlgError):
        feedback = lqr.lqr(problem, model)[0] / sizes[1][:, None]
    axes = np.eye(n) if _reads_raw(problem) else None
    secant = _secant(problem, model)
    # By chance, least squares gives some weight to an angle on which nothing depends.
    secant[:, [i for i in measured_angles(problem, unmade) if is_cyclic(model, i)]] = 0.0
    if _by_matrices_alone(problem):
        _, observer, misses = _tuned(problem, model, unmade, feedback, np.eye(n), budget)
        return _with_bounds(problem, model, observer, partial(misses.bounded, near_states=False))
    tuned = [
        _tuned(problem, model, replace(unmade, dynamics=dynamics), feedback, axes, budget)
        for dynamics in (unmade.dynamics, secant)
    ]
    # The linearisation is exact where the loop ends up, so the secant must be clearly better.
    cost, observer, misses = tuned[tuned[1][0] < 0.95 * tuned[0][0]]
    if not np.array_equal(observer.local.frame, np.eye(n)):
        # Measured along the frame, forces that come from one uncertain parameter can cancel.
        along = replace(observer, mixing=observer.local.coordinates)
        if (other := _tuned(problem, model, along, feedback, along.mixing, budget))[0] < 0.95 * cost:
            _, observer, misses = other
    return _with_bounds(problem, model, observer, misses.bounded)


def _with_bounds(
    problem: Problem, model: Model, observer: Observer, bounded: Callable[[Observer], Observer]
) -> Model:
    followed = tuple(i for i in crossing_angles(problem, model, observer) if can_follow(model, observer, i))
    return replace(model, observer=bounded(replace(observer, followed=followed)))


def _by_matrices_alone(problem: Problem) -> bool:
    return len(problem.states) > ALWAYS_AFFORDABLE and not _reads_raw(problem)


def _reads_raw(problem: Problem) -> bool:
    """A law with memory filters for itself, so it is given the measured states just as they were read."""
    return any(key != ("synthesis", "manoeuvre") for key in problem.memory_keys)


def _tuned(
    problem: Problem, model: Model, observer: Observer, feedback: Array, axes: Array | None, budget: Budget
) -> tuple[float, Observer, Misses]:
    """With the shortest window that a longer one does not clearly beat, and its cost.

    An error costs as much as it moves the inputs of `feedback`. Its coordinates are `axes`, or are chosen.
    """
    misses, n = Misses(problem, model, observer, budget), len(model.states)
    observer = replace(observer, residuals=misses.residuals)
    effects = np.vstack([0.1 * np.diag(1 / lqr.scales(problem, model)[0]), feedback])

    def in_frame(rows: Array, intervals: int) -> tuple[float, Array, Array, Array]:
        budget.require()
        frame = np.linalg.inv(rows).astype(float)
        weights, errors = _reading_weights(problem, model, observer, forces, rows, intervals)
        return float((np.abs(effects @ frame) @ errors).sum()), frame, np.tensordot(frame, weights, 1), errors

    timing = timing_of(problem, model)
    seconds = local_seconds(timing, lqr.step_timing(problem, model))
    windows = list(_windows(problem, model, len(observer.measured)))
    usual = windows[len(windows) // 2] * timing.period
    local = replace(misses.local(usual, searched=False), seconds=seconds)
    least, best, chosen = math.inf, observer, 0

    def forces(ages: Array) -> Array:
        return misses.usual_forces(local, ages) * (_FADING_FORCE if _by_matrices_alone(problem) else 1.0)

    for intervals in windows:
        cost, frame, weights, errors = in_frame(np.eye(n) if axes is None else axes, intervals)
        rows = _aligned(feedback, errors) if axes is None else None
        if rows is not None and (aligned := in_frame(rows, intervals))[0] < 0.85 * cost:
            cost, frame, weights, _ = aligned
        if cost < 0.98 * least or not chosen:
            gain = _with_inputs(problem, model, observer, weights)
            least, chosen = cost, intervals
            best = replace(observer, gain=gain, local=replace(local, frame=frame))
        elif cost > 1.15 * least or intervals > 3 * (chosen + 1):
            break
    return least, best, misses


def _aligned(feedback: Array, errors: Array) -> Array | None:
    """Coordinates along the combinations of errors that move the feedback, and then the other states.

    They are at right angles in units of the errors, so they also suit a trained gain that differs.
    """
    from scipy.linalg import qr

    if not len(feedback):
        return None
    _, strengths, directions = np.linalg.svd(feedback * errors, full_matrices=False)
    directions, rows = directions[strengths > 0.01 * strengths[0]], np.eye(len(errors))
    combinations = directions / errors
    replaced = qr(directions, pivoting=True)[2][: len(directions)]
    rows[replaced] = combinations / np.abs(combinations[:, replaced]).max(axis=1, keepdims=True)
    return rows


def _secant(problem: Problem, model: Model) -> Array:
    """[A B] of least squares over half the ranges and limits. Far out it beats the linearisation."""
    box, rest = (
        np.vstack([problem.ranges, problem.limits]),
        np.concatenate([model.state_equilibrium, model.input_equilibrium]),
    )
    points = (rest + np.random.default_rng(0).uniform(box[:, 0], box[:, 1], (20_000, len(box)))) / 2
    with np.errstate(all="ignore"):
        rates = np.nan_to_num(
            on_rows(model.smooth().derivative, *np.hsplit(points, [len(model.states)])), posinf=0, neginf=0
        )
    fitted = np.linalg.lstsq((points - rest) / np.ptp(box, axis=1), rates)[0].T
    return np.asarray(
        np.where(np.abs(fitted) > 1e-9 * np.abs(fitted).max(axis=1, keepdims=True), fitted, 0.0)
        / np.ptp(box, axis=1)
    )


def _require_observable(problem: Problem, model: Model, a: Array, measured: tuple[int, ...]) -> None:
    from scipy.linalg import null_space, orth

    sizes = lqr.scales(problem, model)[0]
    scaled, seen = a * sizes / sizes[:, None], np.eye(len(a))[:, list(measured)]
    for _ in sizes:
        seen = orth(np.hstack([seen, scaled.T @ seen / (np.abs(scaled).max() or 1.0)]), 1e-8)
    unseen = np.linalg.norm(null_space(seen.T), axis=1)
    if names := [name for name, part in zip(model.states, unseen, strict=True) if part > 0.01]:
        sensors = ", ".join(model.states[i] for i in measured)
        cause = (
            f"near the equilibrium, {' and '.join(names)} cannot be observed from {sensors}; measure "
            "one more state"
        )
        raise SettingError(("states", names[0], "measured"), cause)


def _windows(problem: Problem, model: Model, sensors: int) -> Iterator[int]:
    """The lengths to try, in periods."""
    timing, n = timing_of(problem, model), len(model.states)
    pending = math.ceil((timing.delay + model.lag.max()) / timing.period - 1e-9)
    growth = np.linalg.eigvals(lqr.linearise(model)[0]).real.max()
    longest = (
        min(_WINDOW / (growth * timing.period) - pending, _MOST_UPDATES) if growth > 0 else _MOST_UPDATES
    )
    intervals, longest = max(math.ceil(n / sensors) - 1, 1), max(int(longest), n - sensors)
    yield intervals
    while intervals < longest:
        yield (intervals := min(math.ceil(1.5 * intervals), longest))


def _reading_weights(
    problem: Problem,
    model: Model,
    observer: Observer,
    forces: Callable[[Array], Array],
    targets: Array,
    intervals: int,
) -> tuple[Array, Array]:
    """The weights as [target, reading, sensor] that make each target's bound least, and those bounds.

    `forces` gives their sizes at some ages.
    """
    from scipy.optimize import linprog

    timing, n, rows = timing_of(problem, model), len(model.states), list(observer.measured)
    period, p, count = timing.period, len(rows), intervals + 1
    # λ at each node is e_i Φ − Σ (weights of reading k) C Φ, with Φ the motion from the node to each of them.
    nodes, ahead = timing.time_base.pieces(period, _NODES), timing.lead
    first = math.ceil(ahead / period * nodes - 1e-9)
    widths = np.repeat([ahead / max(first, 1), period / nodes], [first, intervals * nodes])
    times = np.cumsum(widths) - widths * timing.time_base.over_step(1.0, 0.0)
    times = np.append(times, ahead + intervals * period)
    along = np.zeros((len(times), n + count * p, n))
    along[:, :n] = [model.time_base.hold(observer.dynamics, t)[:, :n] for t in times]
    flows = np.array([model.time_base.hold(observer.dynamics, t - ahead)[rows, :n] for t in times[first:-1]])
    for k in range(count):
        along[first + k * nodes : -1, n + k * p : n + (k + 1) * p] = -flows[: len(flows) - k * nodes]
        along[-1, n + k * p : n + (k + 1) * p] = -model.time_base.hold(
            observer.dynamics, (intervals - k) * period
        )[rows, :n]
    sizes, pushes = lqr.scales(problem, model)[0], forces(np.cumsum(widths)) * widths[:, None]
    terms = np.hstack([*(along[:-1] @ np.linalg.inv(observer.mixing) * pushes[:, None]), along[-1] * sizes])
    noise = reading_noise(model, observer) + 1e-6 * sizes[rows]
    costs = (noise + np.outer(np.arange(count) * timing.jitter, observer.residuals.speeds[rows])).ravel()
    weights, limits = np.zeros((n, count * p)), terms[n:] / costs[:, None]
    wanted, units = targets @ terms[:n], np.abs(targets) @ sizes
    for i in range(n):
        # The dual of min Σ costs |a| + Σ |wanted_i + a @ terms|; its multipliers are the weights.
        answer = linprog(
            -wanted[i] / units[i], np.vstack([limits, -limits]), np.ones(2 * len(costs)), bounds=(-1, 1)
        )
        if answer.status == 0:
            upper, lower = np.split(answer.ineqlin.marginals, 2)
            weights[i] = (upper - lower) * units[i] / costs
    if _reads_raw(problem):
        weights[rows] = np.eye(count * p)[:p]
    return weights.reshape(n, count, p), np.abs(weights) @ costs + np.abs(wanted + weights @ terms[n:]).sum(
        axis=1
    )


def _with_inputs(problem: Problem, model: Model, observer: Observer, weights: Array) -> Array:
    """The whole gain: an input counts by what it has done to the state, less what the readings show of
    that.
    """
    timing, (n, count, p) = timing_of(problem, model), weights.shape
    period, waits = timing.period, timing.delay + model.lag
    blocks = count - 1 + max(math.ceil(waits.max() / period - 1e-9), 1)
    gain = np.zeros((n, blocks, observer.block_size))
    gain[:, :count, :p] = weights

    @cache
    def response(seconds: float) -> Array:
        """To steps of the inputs so long ago."""
        return (
            model.time_base.hold(observer.dynamics, seconds)[:, n:]
            if seconds > 0
            else np.zeros((n, len(waits)))
        )

    for k, wait in enumerate(waits):
        steps = []
        for back in np.minimum(np.arange(blocks + 1) * period - wait, (count - 1) * period):
            shown = np.array([response(back - j * period)[list(observer.measured), k] for j in range(count)])
            steps.append(response(back + timing.lead)[:, k] - np.einsum("ijp,jp->i", weights, shown))
        gain[:, :, p + k] = np.diff(steps, axis=0).T
    return gain.reshape(n, -1)
