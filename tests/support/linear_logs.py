"""Logs of linear plants, integrated exactly, for the tests of the prediction-error fit."""

from functools import cache

import numpy as np
from scipy.linalg import expm

from ddneural.problem import parse_problem
from ddneural.runs import Run

SPRING = np.array([-30.0, -1.0, 20.0])
PERIOD = 0.01


def second_order(ranges=(1, 5), limits=1, y=(), v=(), u=(), **model):
    states = {
        "y": {"range": (-ranges[0], ranges[0]), "rate": "v"} | dict(y),
        "v": {"range": (-ranges[1], ranges[1])} | dict(v),
    }
    inputs = {"u": {"limits": (-limits, limits)} | dict(u)}
    return parse_problem({"states": states, "inputs": inputs, "model": {"library": ["y", "v", "u"]} | model})


def _step(stiffness, damping, gain, seconds):
    return expm(np.array([[0, 1, 0], [stiffness, damping, gain], [0, 0, 0]]) * seconds)[:2]


@cache
def levitator():
    """y'' = 1900 y − 1000 u + a slow force, held by a PD law at 300 Hz. Only y is logged, with noise."""
    random, step = np.random.default_rng(4), _step(1900, 0, 1, 1 / 300)
    state, previous, speed, force, rows = np.zeros(2), 0.0, 0.0, 0.0, []
    for probe in np.repeat(random.uniform(-0.5, 0.5, 2400), 3):
        reading = state[0] + random.normal(0, 0.02)
        speed, previous = (speed + 300 * (reading - previous)) / 2, reading
        control, force = 3.5 * reading + 0.055 * speed + probe, 0.995 * force + random.normal(0, 10)
        rows.append((reading, np.nan, control))
        state = step @ [*state, force - 1000 * control]
    table = np.array(rows)
    return [Run(table[:, :2], table[:, 2:], np.arange(len(table)) / 300)]


def lagging_spring(lag, noise=0.0, hold=7, speed=True):
    """Three runs that begin in motion, with stamps that jitter. `lag` is in periods."""
    random, runs = np.random.default_rng(0), []
    for number in range(3):
        time = PERIOD * (np.arange(400) + random.uniform(-0.1, 0.1, 400))
        controls = np.repeat(random.uniform(-1, 1, 400), hold)[:400]
        felt = time + lag * PERIOD
        events, states = np.union1d(time, felt), [random.uniform(-0.5, 0.5, 2)]
        for start, seconds in zip(events, np.diff(events), strict=False):
            k = np.searchsorted(felt, start, side="right") - 1
            states.append(_step(*SPRING, seconds) @ [*states[-1], controls[k] if k >= 0 else 0.7])
        readings = np.array(states)[np.isin(events, time)] + random.uniform(-noise, noise, (400, 2))
        runs.append(
            Run(readings * [1, 1 if speed else np.nan], controls[:, None], time, name=f"run {number}")
        )
    return runs
