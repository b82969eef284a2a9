"""A sampled loop's responses near rest, from the true nonlinear plant and the exported observer's formulas.

Nothing here shares code with the proof of the final error. Errors are shares of their bounds, one column for
each sensor's noise, each state's disturbance, each equation's force and each sign().
"""

import numpy as np
from scipy.linalg import expm, solve_discrete_are, solve_discrete_lyapunov

from ddneural.algebra import NUMPY
from ddneural.export.estimation import Estimation, ExactObserver
from ddneural.synthesis import lqr

_SMALL = 1e-4  # of the bounds: an impulse to which the loop answers linearly


def error_count(model):
    return 3 * len(model.states) + len(model.frictions)


def simulate(design, errors, parameters=None, periods=None, delays=None):
    """Offsets from rest as [update, signal, run], for `errors` as [update, error, run], from rest.

    The states are those at the samples. `periods` and `delays` give each update's own.
    """
    model, timing, (count, _, runs) = design.model, design.loop.timing, errors.shape
    n, bounds, rest = len(model.states), model.bounds, model.input_equilibrium[:, None]
    state, last = np.tile(model.state_equilibrium[:, None], runs), np.tile(rest, runs)
    periods = np.broadcast_to(timing.period or timing.step if periods is None else periods, count)
    times = np.concatenate([[0.0], np.cumsum(periods)])
    delays = np.broadcast_to(timing.delay if delays is None else delays, count)
    felt = (times[:-1] + delays)[:, None] + model.lag
    fixed = np.broadcast_to(0.0 if parameters is None else parameters, (model.parameter_unknowns, runs))
    observe, outputs, trace = _observer(design, runs), [], []

    def rate(x, u, error):
        choice = np.vstack([fixed, error[3 * n :]]) if model.unknowns else None
        terms, mass = model.sides(NUMPY, x, u, choice)
        forces = model.coefficients @ terms + bounds.force[:, None] * error[2 * n : 3 * n]
        return (forces if mass is None else mass.solve(forces, n)) + bounds.disturbance[:, None] * error[
            n : 2 * n
        ]

    for k, error in enumerate(errors):
        last = design.controller(observe(state + bounds.noise[:, None] * error[:n], last).T).T
        outputs.append(last)
        trace.append(np.vstack([state - model.state_equilibrium[:, None], last - rest]))
        inside = felt[(felt > times[k] + 1e-9) & (felt < times[k + 1] - 1e-9)]
        steps = np.linspace(times[k], times[k + 1], round(periods[k] / model.step) + 1) if model.step else []
        nodes = steps if model.step else np.unique([times[k], *inside, times[k + 1]])
        for start, width in zip(nodes, np.diff(nodes), strict=False):
            newest = (felt[: k + 1] <= start + 1e-9).sum(axis=0) - 1
            u = np.array([outputs[i][j] if i >= 0 else rest[j] + 0 * last[j] for j, i in enumerate(newest)])
            a = rate(state, u, error)
            if not model.step:
                b = rate(state + width / 2 * a, u, error)
                c = rate(state + width / 2 * b, u, error)
                a = (a + 2 * b + 2 * c + rate(state + width * c, u, error)) / 6
            state = state + width * a
    return np.array(trace)


def _observer(design, runs):
    model = design.model
    if model.observer is None:
        return lambda readings, last: readings
    estimation, observer = Estimation.of(design.problem, model), model.observer
    history = observer.resting(model.state_equilibrium, model.input_equilibrium)[observer.block_size :]
    memory = np.tile(np.pad(history, (0, len(observer.widths))), (runs, 1))

    def observe(readings, last):
        estimate, memory[:] = ExactObserver(estimation)(readings[list(observer.measured)].T, last.T, memory)
        return estimate.T

    return observe


def impulse_responses(design, updates):
    """[update, signal, error], to each error at its bound for one period."""
    count = error_count(design.model)
    errors = np.zeros((updates, count, 2 * count))
    errors[0] = _SMALL * np.hstack([np.eye(count), -np.eye(count)])
    ahead, behind = np.split(simulate(design, errors), 2, axis=2)
    return (ahead - behind) / (2 * _SMALL)


def worst_case(responses):
    """Of each signal of the linearised loop."""
    return np.abs(responses).sum(axis=(0, 2))


def worst_errors(responses):
    """One run for each signal, which brings it to its worst at the last update."""
    return np.sign(responses[::-1]).transpose(0, 2, 1)


def white_figures(design, responses):
    """The mean cost, and the rms change of the inputs a step, under errors that are white and uniform."""
    weights = np.concatenate([np.diag(matrix) for matrix in lqr.cost_weights(design.problem, design.model)])
    changes = np.diff(responses[:, len(design.model.states) :], axis=0, prepend=0.0)
    return weights @ (responses**2).sum(axis=(0, 2)) / 3, np.sqrt((changes**2).sum() / 3)


def best_lqg(design):
    """The same figures for the optimal controller. The delay must be whole periods."""
    problem, model, timing = design.problem, design.model, design.loop.timing
    (a, b), (q, r), bounds = lqr.linearise(model), lqr.cost_weights(problem, model), model.bounds
    (n, m), late = b.shape, round(timing.delay / timing.period)
    columns = np.hstack([b, np.diag(bounds.disturbance), lqr.inverse_mass(model) * bounds.force])
    rates = np.vstack([np.hstack([a, columns]), np.zeros((m + 2 * n, m + 3 * n))])
    step, acts, pushes = np.hsplit(expm(rates * timing.period)[:n], [n, n + m])
    read = np.eye(n)[design.loop.estimator.measured]
    noise, process = np.diag((read @ bounds.noise) ** 2 / 3), pushes @ pushes.T / 3
    unit = noise.max()
    spread = solve_discrete_are(step.T, read.T, process / unit + 1e-18 * np.eye(n), noise / unit) * unit
    innovation = read @ spread @ read.T + noise
    weights = spread @ read.T @ np.linalg.inv(innovation)
    riccati = solve_discrete_are(step, acts, q, r)
    gain = np.linalg.solve(r + acts.T @ riccati @ acts, acts.T @ riccati @ step)
    # The prediction across the delay is driven by the innovations, and its error is independent of it.
    ahead, closed = np.linalg.matrix_power(step, late), step - acts @ gain
    driven = ahead @ weights @ innovation @ weights.T @ ahead.T
    predicted, error = solve_discrete_lyapunov(closed, driven), spread - weights @ read @ spread
    for _ in range(late):
        error = step @ error @ step.T + process
    cost = np.trace(q @ (predicted + error)) + np.trace(r @ gain @ predicted @ gain.T)
    moved = closed - np.eye(n)
    return cost, np.sqrt(np.trace(gain @ (moved @ predicted @ moved.T + driven) @ gain.T))
