"""The weak pendulum that must swing up, and its true loop, written without the package's model."""

import json
import math
from pathlib import Path

import numpy as np

from ddneural.export.stored.storage import result_from_json
from ddneural.system.memory import MEMORY_NUMPY, Actuators, Given

SMOOTH = "der(w)/3 - 5*sin(th) = gain*u"


def stored_swing_up():
    """The certified result for `pendulum()`, as benchmarks/swing_ups.py made it."""
    return result_from_json(json.loads(Path(__file__).with_name("swing_up.json").read_bytes()))


def pendulum(th=(), w=(), u=(), equations=(SMOOTH,), model=(), **tables):
    """Each of `th`, `w`, `u` and `model` adds keys to that table."""
    return {
        "states": {
            "th": {"range": (-7.5, 7.5), "rate": "w", "start": (math.pi - 0.05, math.pi + 0.05), **dict(th)},
            "w": {"range": (-10, 10), "start": (-0.05, 0.05), **dict(w)},
        },
        "inputs": {"u": {"limits": (-2, 2), **dict(u)}},
        "model": {"equations": list(equations), **dict(model)},
        "parameters": {"gain": (0.95, 1.05)},
        "deployment": {"period": 0.05, "jitter": 0.0},
        "synthesis": {"manoeuvre": True},
    } | tables


def true_samples(problem, law, starts, rng, friction=0.0):
    """The state at each sample, of shape (updates + 1, states, runs), with every error at a bound.

    The runs share one sequence of times. Until the first update acts, the input switches between its limits.
    """
    timing, states, runs = problem.deployment, problem.states.values(), starts.shape[1]
    noise = np.array([[state.noise or 0.0] for state in states])
    push = problem.states["w"].disturbance or 0.0
    gain, steady = rng.choice((0.95, 1.05), runs), rng.choice((-1.0, 1.0), (3, runs))

    def signs():
        """Half of the runs keep theirs."""
        return np.where(np.arange(runs) % 2, steady, rng.choice((-1.0, 1.0), (3, runs)))

    def rate(x, force):
        return np.array([x[1], 15 * np.sin(x[0]) - friction * np.sign(x[1]) + force])

    def moved(x, u, seconds):
        if problem.step:
            for _ in range(round(seconds / problem.step)):
                w = x[1] + problem.step * rate(x, 3 * gain * (2 * signs()[2] if u is None else u))[1]
                x = np.array([x[0] + problem.step * w, w])
            return x
        for h in [seconds / 5] * 5:
            force = 3 * gain * (2 * signs()[2] if u is None else u) + push * signs()[2]
            a = rate(x, force)
            b = rate(x + h / 2 * a, force)
            c = rate(x + h / 2 * b, force)
            x = x + h / 6 * (a + 2 * b + 2 * c + rate(x + h * c, force))
        return x

    jitters = (timing.jitter or 0.0) * rng.choice((-1.0, 1.0), (2, law.updates + 1))
    times = np.cumsum([0.0, *(timing.period + jitters[0, 1:])])
    effects = times + np.maximum(timing.delay + jitters[1], 0.0)
    events = sorted([(t, 0, k) for k, t in enumerate(times)] + [(t, 1, k) for k, t in enumerate(effects)])
    x, u, now, memory = starts, None, 0.0, np.zeros((law.memory_size, runs))
    samples, actions, actuators = [], [], Actuators.of(problem)
    for time, is_effect, k in events:
        x, now = moved(x, u, time - now), time
        if is_effect:
            u = actions[k][0]
            continue
        samples.append(x)
        reading = x + noise * signs()[:2]
        if problem.states["th"].angle:
            reading[0] = (reading[0] + math.pi) % math.tau - math.pi
        given = Given(reading, np.zeros((1, runs)), memory)
        action, memory = law.update(MEMORY_NUMPY, given, lambda y: actuators.limit(MEMORY_NUMPY, y, None))
        actions.append(action)
    return np.array(samples)
