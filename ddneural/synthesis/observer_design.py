"""The observer whose worst error is least: one linear program for each state."""

import math
from dataclasses import replace

import numpy as np

from ddneural.algebra import NUMPY, Array
from ddneural.problem import Problem
from ddneural.problem.validation import SettingError
from ddneural.proof.observer_conditions import bounded_kinds, excess
from ddneural.proof.observer_error import error_bound, reading_noise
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
# The gain is tuned for this share of the ranges and limits: for less it would be slow to follow large
# motions, and for more it would pass on much of the sensors' noise.
_TYPICAL = 0.4
_NODES = 4


def with_observer(problem: Problem, model: Model) -> Model:
    """The model with the observer that the problem asks for, if it asks for one."""
    if problem.deployment is None or not problem.deployment.observer:
        return model if model.observer is None else replace(model, observer=None)
    measured = tuple(i for i, state in enumerate(problem.states.values()) if state.measured)
    a, b = lqr.linearise(model)
    _require_observable(problem, model, a, measured)
    n, blank = len(a), np.zeros(len(a))
    observer = Observer(
        measured,
        np.zeros((n, 0)),
        np.hstack([a, b]),
        np.linalg.inv(lqr.inverse_mass(model)),
        Residuals(blank, blank),
        blank,
    )
    design = _bare_design(problem, replace(model, observer=observer))
    everywhere, typical = _residuals(design, 1.0), _residuals(design, _TYPICAL)
    observer = replace(
        observer, gain=_gain(problem, model, observer, typical, everywhere), residuals=everywhere
    )
    error = error_bound(problem, model, observer)(everywhere)
    return replace(model, observer=replace(observer, error=error * 1.001))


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
            return np.nan_to_num(np.maximum(*sides), nan=np.inf)

        return climb(size, points, box, rng)[1]

    assert model.observer is not None
    speeds = np.array([greatest(i, True) for i in range(n)]) * 1.05
    forces = np.array([greatest(i, speed) for i, speed in bounded_kinds(design)[:n]])
    if not np.isfinite(speeds + forces).all():
        raise SettingError(
            ("deployment", "observer"), "needs a model that is defined all over the ranges; narrow them"
        )
    return Residuals(1.03 * forces + 1e-4 * np.abs(model.observer.mixing) @ speeds, speeds)


def _gain(
    problem: Problem, model: Model, observer: Observer, typical: Residuals, everywhere: Residuals
) -> Array:
    """Weights on the readings that make the bound least, and the weights on the inputs that go with them."""
    from scipy.optimize import linprog

    deployment, n, p = problem.deployment, len(model.states), len(observer.measured)
    assert deployment is not None
    a, b = np.hsplit(observer.dynamics, [n])
    period, waits = deployment.period, deployment.delay + model.lag
    pending, growth = math.ceil(waits.max() / period - 1e-9), np.linalg.eigvals(a).real.max()
    longest = _WINDOW / (growth * period) - pending if growth > 0 else _MOST_UPDATES
    count = int(max(min(longest, _MOST_UPDATES), math.ceil(n / p) if n > p else 0, n - p)) + 1

    def motion(seconds: float) -> Array:
        return SampledSystem(a, b, Timing(seconds), model.step).hold

    # λ at each node is e_i Φ − Σ (weights of reading k) C Φ, with Φ the motion from the node to each of them.
    nodes = _NODES if model.step is None else round(period / model.step)
    times = (np.arange((count - 1) * nodes) + (0.5 if model.step is None else 0.0)) * period / nodes
    flows = np.array([motion(t)[:, :n] for t in (*times, *np.arange(count) * period)])
    rows = list(observer.measured)
    along = np.zeros((len(times) + 1, n + count * p, n))
    along[:-1, :n], along[-1, :n] = flows[: len(times)], flows[-1]
    for k in range(count):
        along[k * nodes : -1, n + k * p : n + (k + 1) * p] = -flows[: len(times) - k * nodes, rows]
        along[-1, n + k * p : n + (k + 1) * p] = -flows[-1 - k][rows]
    sizes = lqr.scales(problem, model)[0]
    terms = np.hstack(
        [*(along[:-1] @ np.linalg.inv(observer.mixing) * typical.forces * period / nodes), along[-1] * sizes]
    )
    noise = reading_noise(model, observer) + 1e-6 * sizes[rows]
    costs = (noise + np.outer(np.arange(count) * (deployment.jitter or 0.0), everywhere.speeds[rows])).ravel()
    gain = np.zeros((n, count + pending + 1, observer.block_size))
    for i in range(n):
        # The dual of min Σ costs |a| + Σ |terms_i + a @ terms|; its multipliers are the weights.
        limits = terms[n:] / costs[:, None]
        answer = linprog(
            -terms[i] / sizes[i], np.vstack([limits, -limits]), np.ones(2 * len(costs)), bounds=(-1, 1)
        )
        if answer.status == 0:
            upper, lower = np.split(answer.ineqlin.marginals, 2)
            gain[i, :count, :p] = np.reshape((upper - lower) * sizes[i] / costs, (count, p))
    used = 1 + int(np.flatnonzero(np.abs(gain).any(axis=(0, 2))).max(initial=0))

    def response(seconds: float, k: int) -> Array:
        """To a step of input k so long ago."""
        return motion(seconds)[:, n + k] if seconds > 0 else np.zeros(n)

    # The estimate must be exact for any input within the window: what the readings show of it is taken off.
    window = (used - 1) * period
    for k, wait in enumerate(waits):
        steps = []
        for back in np.minimum(np.arange(used + pending + 1) * period - wait, window):
            shown = np.array([response(back - j * period, k)[rows] for j in range(used)])
            steps.append(response(back, k) - np.einsum("ijp,jp->i", gain[:, :used, :p], shown))
        gain[:, : used + pending, p + k] = np.diff(steps, axis=0).T
    return gain[:, : max(used + pending if used > 1 else 1, 2)].reshape(n, -1)
