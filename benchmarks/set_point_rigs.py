"""Rigs with set points, from an untidy log or typed equations to the exported files.

Usage: python benchmarks/set_point_rigs.py [NAME ...] [--runs N] [--out FOLDER]
By default the simulated rigs run. Those of real_set_point_rigs.py need their logs below RIG_LOGS.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from real_set_point_rigs import REAL_RIGS
from reporting import apart, header, row
from set_points import TITLES, measure

import ddneural

ESTIMATED = {"uncertainty": "estimate"}  # with no terms given


def logged(rates, start, period, limits, rows, hold, late=0):
    """The states and the input, which steps at random and is felt so many rows `late`."""
    random = np.random.default_rng(0)
    inputs = np.repeat(random.uniform(*limits, rows), random.integers(hold // 3, hold, rows))[:rows]
    state, states = np.array(start, dtype=float), []
    for felt in np.append(np.full(late, inputs[0]), inputs)[:rows]:
        states.append(state)
        for _ in range(10):
            state = state + period / 10 * rates(state + period / 20 * rates(state, felt), felt)
    return period * np.arange(rows), np.array(states).T, inputs


def motor():
    """A geared motor with dry friction, and an encoder of 360 counts a turn."""

    def rates(x, u):
        return np.array([x[1], 12 * u - 6 * x[1] - 3 * np.tanh(x[1] / 0.05)])

    time, (angle, _), inputs = logged(rates, [0, 0], 0.01, (-5, 5), 6000, 40)
    count = 2 * np.pi / 360
    states = {
        "th": {"range": (-6, 6), "rate": "w", "set_points": (-3, 3)},
        "w": {"range": (-12, 12), "measured": False},
    }
    problem = {"states": states, "inputs": {"u": {"limits": (-6, 6)}}, "model": ESTIMATED}
    problem["deployment"] = {"period": 0.01, "jitter": 0, "observer": True}
    return problem, {"time": time, "th": count * np.round(angle / count), "u": inputs}


def oven():
    """It loses heat to the room and by radiation, and feels its heater 20 s late. Its sensor is noisy."""

    def rates(x, u):
        return (1.6 * u - (x - 20) - 0.003 * (x - 20) ** 2) / 300

    time, (heat,), inputs = logged(rates, [60], 2.0, (0, 100), 5000, 200, late=10)
    problem = {"states": {"T": {"range": (30, 130), "set_points": (60, 90)}}, "model": ESTIMATED}
    problem |= {"inputs": {"u": {"limits": (0, 100)}}, "deployment": {"period": 2.0, "jitter": 0}}
    return problem, {"time": time, "T": np.random.default_rng(1).normal(heat, 0.25), "u": inputs}


def converter():
    """A boost converter from 12 V, typed, whose load may be a fifth larger or smaller."""
    states = {"i": {"range": (0.2, 6), "noise": 0.01}, "v": {"range": (14, 34), "noise": 0.02}}
    states["v"]["set_points"] = (20, 26)
    equations = ["0.001*der(i) = 12 - 0.1*i - (1 - d)*v", "0.00022*der(v) = (1 - d)*i - G*v"]
    problem = {"states": states, "inputs": {"d": {"limits": (0.05, 0.85)}}, "model": {"equations": equations}}
    return problem | {"parameters": {"G": (0.04, 0.06)}, "deployment": {"period": 5e-5, "jitter": 0}}, None


RIGS = {rig.__name__: rig for rig in (motor, oven, converter)}


def cells_of(name, folder, runs):
    problem, logs, unseen = REAL_RIGS[name]() if name in REAL_RIGS else (*RIGS[name](), [])
    cells = measure(name, problem, logs, folder, runs)
    if not (unseen and ddneural.load(folder).certificate.certified):
        return [*cells, ""]
    return [*cells, "Pass" if ddneural.verify(folder, logs=unseen) else "Fail"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(RIGS))
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--out", type=Path)
    arguments = parser.parse_args()
    header("Rig", *TITLES, "Unseen logs")
    with tempfile.TemporaryDirectory() as scratch:
        for name in arguments.names:
            row(f"`{name}`", *apart(cells_of, name, (arguments.out or Path(scratch)) / name, arguments.runs))


if __name__ == "__main__":
    main()
