"""A pendulum behind a driver, and a motor behind a sensor's filter; with quick proofs for their models."""

from dataclasses import replace

import numpy as np
from scipy.signal import lfilter

import ddneural
from ddneural.adapters.reading import read_logs
from ddneural.budget import Budget
from ddneural.cautions import with_cautions
from ddneural.result import Result
from ddneural.synthesis.level_search.certify import certify
from ddneural.synthesis.lqr import lqr_design


def pendulum(th=(), w=(), deployment=None, **model):
    return {
        "states": {"th": {"range": (-1, 1), "rate": "w"} | dict(th), "w": {"range": (-3, 3)} | dict(w)},
        "inputs": {"u": {"limits": (-6, 6)}},
        "model": {"library": ["sin(th)", "w", "u"]} | model,
        "deployment": deployment,
    }


def pendulum_logs(
    command, driver=lambda u: u, around=(0.0, 1.0), speed=3.0, noise=0.0, seed=0, hold=10, plant=(12, 0.5)
):
    """Runs of w' = g sin(th) − b w + driver(u), for `plant` = (g, b), from th = around[0] ± around[1]."""
    rng, runs, rows = np.random.default_rng(seed), 16, []
    x = rng.uniform(-1, 1, (2, runs)) * [[around[1]], [speed]] + [[around[0]], [0.0]]

    def slope(x, u):
        return np.array([x[1], plant[0] * np.sin(x[0]) - plant[1] * x[1] + driver(u)])

    for k in range(120):
        if k % hold == 0:
            u = command(rng, runs)
        rows.append([*(x + noise * rng.normal(size=x.shape)), u])
        for _ in range(5):
            x = x + 0.002 * slope(x + 0.001 * slope(x, u), u)
    time = np.arange(len(rows)) / 100
    return [{"time": time, "th": th, "w": w, "u": u} for th, w, u in np.transpose(rows, (2, 1, 0))]


def between(low, high):
    return lambda rng, count: rng.uniform(low, high, count)


def motor(u=(), deployed=True, **tables):
    return {
        "states": {"v": {"range": (-10, 10)}},
        "inputs": {"u": {"limits": (-10, 10)} | dict(u)},
        "model": {"equations": ["m*der(v) = u - b*v"], "uncertainty": "estimate"},
        "parameters": {"m": "fit", "b": "fit"},
        "deployment": {"period": 0.005, "jitter": 0} if deployed else None,
    } | tables


def motor_log(sensor=([1.0], [1.0]), noise=0.02, feedback=0.0, force=0.0, steps=10.0, seed=0):
    """0.1 v' = u − 0.8 v at 200 Hz, read through the digital filter `sensor`."""
    rng, fading = np.random.default_rng(seed), np.exp(-0.04)
    u, jitter = np.repeat(rng.uniform(-steps, steps, 40), 60), noise * rng.normal(size=2400)
    v, pushes = np.zeros(2401), force * lfilter([0.2], [1, -0.98], rng.normal(size=2400))
    for k in range(2400):
        u[k] -= feedback * (v[k] + jitter[k])
        v[k + 1] = fading * v[k] + (1 - fading) * (u[k] + pushes[k]) / 0.8
    return {"time": np.arange(2400) / 200, "v": lfilter(*sensor, v[:-1]) + jitter, "u": u}


def proved(tables, logs):
    """What `synthesize` would give, had training ended at LQR."""
    problem = ddneural.load_problem(tables)
    found = ddneural.identify(problem, logs)
    design = lqr_design(problem, found.model)
    certificate = certify(design, Budget(120))
    assert certificate.certified, certificate.reason
    result = Result(problem, found.model, design, certificate, fit=found.to_json(plots=True))
    return with_cautions(replace(result, warnings=found.warnings), read_logs(problem, logs).runs)
