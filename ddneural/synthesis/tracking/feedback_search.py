"""Tunes the feedback: small final errors, room left for the path, and an input that does not chatter."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import solve_discrete_lyapunov
from scipy.optimize import minimize

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.proof.gains.errors import LoopErrors
from ddneural.proof.gains.invariance import Invariance, Zone
from ddneural.synthesis.tracking.linear_law import LEAST_NOISE, Tuning
from ddneural.synthesis.tracking.trials import HOPELESS, Bench, Entry, foreseen, guarded, roughly, usage
from ddneural.system.tracker import Governor

_LEAST_BIAS = 0.03  # of an input's half-range: a load that any machine should shrug off
_QUIET = 0.005  # an input's rms change a step, over its half-range, below which nobody minds
_FINE = 1e-3  # a final error, over half the range, below which little more is gained
_COARSE = 0.01  # and one above which it counts twice
_CROWDED = 0.95
_ROUNDS, _TRIALS = 4, 100
_LIMITS = {
    "effort": (1e-7, 1e5),
    "others": (1e-4, 1e2),
    "integral": (0.02, 3.0),
    "trust": (1e-4, 1e3),
    "path_effort": (1e-7, 1e5),
    "path_others": (1e-4, 1e3),
    "smoothing": (0.01, 5.0),
    "trailing": (0.01, 5.0),
}


def searched(
    cost: Callable[[Tuning], float], tuning: Tuning, strides: dict[str, float], trials: int, budget: Budget
) -> Tuning:
    """Nelder and Mead's search over the logarithms of the fields in `strides`, which are first factors.

    It starts from the best of a coarse scan of the first field.
    """

    def at(logs: Array) -> Tuning:
        return tuning._replace(**dict(zip(strides, np.exp(logs).tolist(), strict=True)))

    def cost_at(logs: Array) -> float:
        return HOPELESS if budget.spent else guarded(cost, at(logs))

    limits, steps = np.log([_LIMITS[name] for name in strides]), np.diag(np.log(list(strides.values())))
    first = np.log([getattr(tuning, name) for name in strides])
    first = min((np.clip(first + k * steps[0], *limits.T) for k in range(-3, 4)), key=cost_at)
    simplex = np.vstack([first, first + steps * np.where(first + steps.sum(axis=0) < limits[:, 1], 1, -1)])
    options = {"initial_simplex": simplex, "maxfev": trials, "xatol": 0.1, "fatol": 0.005}
    return at(minimize(cost_at, first, method="Nelder-Mead", bounds=limits, options=options).x)


def tuned_feedback(bench: Bench, governor: Governor, entry: Entry, budget: Budget) -> Tuning:
    """The `governor` should hardly move."""

    def cost(tuning: Tuning) -> float:
        trial = bench.trial(_with_path(tuning), governor, entry)
        return max(roughness(bench, loop) + _crowding(bench, loop) for loop in trial.loops)

    strides = {"effort": 20.0, "others": 10.0, "integral": 2.0, "trust": 10.0}
    return _with_path(searched(cost, Tuning(effort=0.05), strides, _TRIALS, budget))


def _with_path(tuning: Tuning) -> Tuning:
    return tuning._replace(path_effort=3 * tuning.effort, path_others=tuning.others)


def roughness(bench: Bench, loop: Invariance) -> float:
    """What an engineer minds near rest, as a sum of logarithms; at the worse end of the set points."""
    return max(_roughness(bench, zone) for zone in loop.zones[:: max(len(loop.zones) - 1, 1)])


def _roughness(bench: Bench, loop: Zone) -> float:
    rests, n = bench.rests, len(bench.rests.model.states)
    sizes, held, problem, errors = (
        rests.sizes,
        list(rests.held),
        rests.problem,
        replace(loop.errors, **_floors(bench, loop.errors)),
    )
    final = np.sum(list(expected_shares(loop, bench.fast_forces).values()), axis=0)
    missed = (final[:n] / sizes[:n])[held].mean()
    pushed = (
        loop.responses.peak[loop.loop.signals["tube"], loop.loop.errors["bias"]]
        @ (errors.bias + errors.drifting)
        / sizes[:n]
    )
    activity, updates = (_activity(loop, errors.noise) / sizes[n:]).max(), recovery_updates(loop)
    settling = 4 * updates * (problem.period or 1.0) / (problem.synthesis.settling_time or np.inf)
    return float(
        np.log(missed + _FINE)
        + np.log1p(missed / _COARSE)
        + 0.2 * np.log(pushed[held].max() + 0.02)
        + 0.15 * np.log(updates)
        + 0.25 * np.log1p((activity / _QUIET) ** 2)
        + 10 * np.log(np.maximum(final / (0.7 * problem.tolerances), 1.0)).sum()
        + np.log(max(settling, 1.0))
    )


def _floors(bench: Bench, errors: LoopErrors) -> dict[str, Any]:
    states, inputs = np.split(bench.rests.sizes, [len(errors.noise)])
    least_bias = _LEAST_BIAS * inputs - errors.drifting
    return {
        "noise": np.maximum(errors.noise, LEAST_NOISE * states),
        "bias": np.maximum(errors.bias, least_bias),
    }


def _crowding(bench: Bench, loop: Invariance) -> float:
    """What the errors leave of the room sets the governor's speed. Past most of it, this grows on evenly."""
    loop = roughly(loop, **_floors(bench, loop.zones[0].errors))
    used = usage(loop, foreseen(loop, _ROUNDS)[0])
    return float(
        (20 * np.log(np.maximum(used / _CROWDED, 1.0)) - np.log1p(-np.minimum(used, _CROWDED))).sum()
    )


def expected_shares(loop: Zone, forces: dict[str, Array]) -> dict[str, Array]:
    """The linear loop's worst final errors of the states and the inputs, by cause. The proof's are larger."""
    errors, blocks, signals = loop.errors, loop.loop.errors, loop.loop.signals
    rows = np.r_[signals["tube"], signals["felt"]]
    peak = loop.responses.peak[rows]
    shares = {cause: peak[:, blocks["rate"]] @ force for cause, force in forces.items()}
    shares["disturbance"] += loop.responses.by_late_drift[rows, blocks["drifting"]] @ errors.drift
    return {"noise": peak[:, blocks["reading"]] @ errors.noise} | shares


def _activity(loop: Zone, noise: Array) -> Array:
    """The rms change of each action from one update to the next, under white noise within its bounds."""
    linear = loop.loop
    columns, rows = linear.errors["reading"], linear.signals["action"]
    a, c = linear.a.middle, linear.c.middle[rows]
    g, d = linear.g.middle[:, columns] * noise, linear.d.middle[rows, columns] * noise
    change = c @ a - c
    variance = np.diag(change @ solve_discrete_lyapunov(a, g @ g.T, method="bilinear") @ change.T)
    return np.asarray(np.sqrt((np.abs(variance) + ((c @ g - d) ** 2 + d**2).sum(axis=1)) / 3))


def recovery_updates(loop: Zone) -> float:
    """The mean time for which a step of the bias is still felt in the pinned states."""
    responses, signals = loop.responses, loop.loop.signals
    rows, columns = signals["miss"], loop.loop.errors["bias"]
    sizes = (responses.plus + responses.minus)[:, rows, columns].sum(axis=2)
    return float((responses.last @ sizes / sizes.sum(axis=0)).max())
