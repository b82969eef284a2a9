"""The observer whose worst error is least: one linear program for each state."""

import contextlib
import math
from dataclasses import replace
from functools import cache

import numpy as np

from ddneural.algebra import NUMPY, Array, on_rows
from ddneural.problem import Problem
from ddneural.problem.validation import SettingError
from ddneural.proof.observer.observer_conditions import bounded_kinds, excess
from ddneural.proof.observer.observer_error import error_bound, reading_noise
from ddneural.synthesis import lqr
from ddneural.synthesis.level_search.worst_points import climb
from ddneural.synthesis.sampled_lqr import SampledSystem
from ddneural.system.design import Design
from ddneural.system.held_loop import Timing
from ddneural.system.model import Model
from ddneural.system.networks import Controller, Lyapunov, Network, Saturation, Scaling
from ddneural.system.observer import Observer, Residuals

_MOST_UPDATES = 48
_WINDOW = 0.7  # of the time constant with which the plant falls away, so that it can be caught
# The gain is tuned for two errors: all over the ranges, where the loop takes over, and, with twice the
# weight, within this share of them, where it ends up.
_NEAR = 0.15
_NODES = 4


def with_observer(problem: Problem, model: Model) -> Model:
    """The model with the observer that the problem asks for, if it asks for one."""
    if problem.deployment is None or not problem.deployment.observer:
        return model if model.observer is None else replace(model, observer=None)
    measured = tuple(i for i, state in enumerate(problem.states.values()) if state.measured)
    a, b = lqr.linearise(model)
    _require_observable(problem, model, a, measured)
    mixing, blank = np.linalg.inv(lqr.inverse_mass(model)).astype(float), np.zeros(len(a))
    scale = 1 / lqr.scales(problem, model)[0]
    with contextlib.suppress(np.linalg.LinAlgError):  # an error matters as much as it moves the input
        scale = 0.1 * scale + (np.abs(lqr.lqr(problem, model)[0]).T / lqr.scales(problem, model)[1]).sum(
            axis=1
        )
    candidates = []
    for dynamics in (np.hstack([a, b]), _secant(problem, model)):
        observer = Observer(measured, np.zeros((len(a), 0)), dynamics, mixing, Residuals(blank, blank), blank)
        design = _bare_design(problem, replace(model, observer=observer))
        observer = replace(observer, residuals=_residuals(design, 1.0))
        forces = (observer.residuals.forces + 2 * _residuals(design, _NEAR).forces) / 3
        weights, cost = _best_window(problem, model, observer, forces, scale)
        candidates.append((cost, replace(observer, gain=_with_inputs(problem, model, observer, weights))))
    # The linearisation is exact where the loop ends up, so the secant must be clearly better.
    observer = candidates[bool(candidates[1][0] < 0.85 * candidates[0][0])][1]
    error = error_bound(problem, model, observer)(observer.residuals)
    return replace(model, observer=replace(observer, error=error * 1.001))


def _secant(problem: Problem, model: Model) -> Array:
    """[A B] of least squares over the ranges and limits. Far out it misses less than the linearisation."""
    box, rest = (
        np.vstack([problem.ranges, problem.limits]),
        np.concatenate([model.state_equilibrium, model.input_equilibrium]),
    )
    points = np.random.default_rng(0).uniform(box[:, 0], box[:, 1], (20_000, len(box)))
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


def _bare_design(problem: Problem, model: Model) -> Design:
    """Rates along a fixed direction need neither a controller nor a V."""
    scaling, (x, u) = Scaling.of_ranges(problem.equilibrium, problem.ranges), lqr.scales(problem, model)
    nothing = Network(np.zeros((len(u), len(x))), (), np.zeros((len(u), 0)))
    saturation = Saturation.of_limits(model.input_equilibrium, problem.limits, u)
    return Design(problem, model, Controller(scaling, nothing, saturation), Lyapunov(scaling, nothing))


@np.errstate(all="ignore")
def _residuals(design: Design, share: float) -> Residuals:
    """Over this share of the ranges and limits, by search, with a margin for the prover."""
    problem, model, rng = design.problem, design.model, np.random.default_rng(0)
    n, m = len(model.states), len(model.inputs)
    rest = np.concatenate([model.state_equilibrium, model.input_equilibrium])[:, None]
    box = np.vstack(
        [
            rest + share * (np.vstack([problem.ranges, problem.limits]) - rest),
            np.tile((-1.0, 1.0), (model.unknowns, 1)),
        ]
    )
    points = box[:, 0] + rng.uniform(-0.2, 1.2, (3000, len(box))).clip(0, 1) * np.diff(box)[:, 0]

    def greatest(i: int, speed: bool) -> float:
        def size(trial: Array) -> Array:
            state, control, choice = np.split(trial.T, [n, n + m])
            sides = [
                excess(NUMPY, design, state, control, choice if len(choice) else None, i, s, speed)
                for s in (-1.0, 1.0)
            ]
            return np.asarray(np.nan_to_num(np.maximum(*sides), nan=np.inf))

        return climb(size, points, box, rng)[1]

    assert model.observer is not None
    speeds = np.array([greatest(i, True) for i in range(n)]) * 1.05
    forces = np.array([greatest(i, speed) for i, speed in bounded_kinds(design)[:n]])
    if not np.isfinite(speeds + forces).all():
        raise SettingError(
            ("deployment", "observer"), "needs a model that is defined all over the ranges; narrow them"
        )
    return Residuals(1.03 * forces + 1e-4 * np.abs(model.observer.mixing) @ speeds, speeds)


def _motion(observer: Observer, model: Model, seconds: float) -> Array:
    """[Φ Γ] of the observer's linear plant over so long."""
    a, b = np.hsplit(observer.dynamics, [len(model.states)])
    return SampledSystem(a, b, Timing(seconds), model.step).hold


def _best_window(
    problem: Problem, model: Model, observer: Observer, forces: Array, scale: Array
) -> tuple[Array, float]:
    """Weights on the readings, for the shortest window that a longer one does not clearly beat."""
    deployment, n, p = problem.deployment, len(model.states), len(observer.measured)
    assert deployment is not None
    pending = math.ceil((deployment.delay + model.lag.max()) / deployment.period - 1e-9)
    growth = np.linalg.eigvals(lqr.linearise(model)[0]).real.max()
    longest = (
        min(_WINDOW / (growth * deployment.period) - pending, _MOST_UPDATES) if growth > 0 else _MOST_UPDATES
    )
    intervals = max(math.ceil(n / p) - 1, 1)
    best = _reading_weights(problem, model, observer, forces, intervals)
    while (
        longer := min(max(math.ceil(1.5 * intervals), intervals + 1), max(int(longest), n - p))
    ) > intervals:
        trial, intervals = _reading_weights(problem, model, observer, forces, longer), longer
        if trial[1] @ scale < 0.98 * best[1] @ scale:
            best = trial
        elif intervals > 3 * best[0].shape[1]:
            break
    return best[0], float(best[1] @ scale)


def _reading_weights(
    problem: Problem, model: Model, observer: Observer, forces: Array, intervals: int
) -> tuple[Array, Array]:
    """The weights as [state, reading, sensor] that make each state's bound least, and those bounds."""
    from scipy.optimize import linprog

    deployment, n, rows = problem.deployment, len(model.states), list(observer.measured)
    assert deployment is not None
    period, p, count = deployment.period, len(rows), intervals + 1
    # λ at each node is e_i Φ − Σ (weights of reading k) C Φ, with Φ the motion from the node to each of them.
    nodes = _NODES if model.step is None else round(period / model.step)
    times = (np.arange(intervals * nodes) + (0.5 if model.step is None else 0.0)) * period / nodes
    flows = np.array([_motion(observer, model, t)[:, :n] for t in (*times, *np.arange(count) * period)])
    along = np.zeros((len(times) + 1, n + count * p, n))
    along[:-1, :n], along[-1, :n] = flows[: len(times)], flows[-1]
    for k in range(count):
        along[k * nodes : -1, n + k * p : n + (k + 1) * p] = -flows[: len(times) - k * nodes, rows]
        along[-1, n + k * p : n + (k + 1) * p] = -flows[-1 - k][rows]
    sizes = lqr.scales(problem, model)[0]
    terms = np.hstack(
        [*(along[:-1] @ np.linalg.inv(observer.mixing) * forces * period / nodes), along[-1] * sizes]
    )
    noise = reading_noise(model, observer) + 1e-6 * sizes[rows]
    costs = (
        noise + np.outer(np.arange(count) * (deployment.jitter or 0.0), observer.residuals.speeds[rows])
    ).ravel()
    weights, limits = np.zeros((n, count * p)), terms[n:] / costs[:, None]
    for i in range(n):
        # The dual of min Σ costs |a| + Σ |terms_i + a @ terms|; its multipliers are the weights.
        answer = linprog(
            -terms[i] / sizes[i], np.vstack([limits, -limits]), np.ones(2 * len(costs)), bounds=(-1, 1)
        )
        if answer.status == 0:
            upper, lower = np.split(answer.ineqlin.marginals, 2)
            weights[i] = (upper - lower) * sizes[i] / costs
    return weights.reshape(n, count, p), np.abs(weights) @ costs + np.abs(
        terms[:n] + weights @ terms[n:]
    ).sum(axis=1)


def _with_inputs(problem: Problem, model: Model, observer: Observer, weights: Array) -> Array:
    """The whole gain: an input counts by what it has done to the state, less what the readings show of
    that.
    """
    deployment, (n, count, p) = problem.deployment, weights.shape
    assert deployment is not None
    period, waits = deployment.period, deployment.delay + model.lag
    blocks = count - 1 + max(math.ceil(waits.max() / period - 1e-9), 1)
    gain = np.zeros((n, blocks, observer.block_size))
    gain[:, :count, :p] = weights

    @cache
    def response(seconds: float) -> Array:
        """To steps of the inputs so long ago."""
        return _motion(observer, model, seconds)[:, n:] if seconds > 0 else np.zeros((n, len(waits)))

    for k, wait in enumerate(waits):
        steps = []
        for back in np.minimum(np.arange(blocks + 1) * period - wait, (count - 1) * period):
            shown = np.array([response(back - j * period)[list(observer.measured), k] for j in range(count)])
            steps.append(response(back)[:, k] - np.einsum("ijp,jp->i", weights, shown))
        gain[:, :, p + k] = np.diff(steps, axis=0).T
    return gain.reshape(n, -1)
