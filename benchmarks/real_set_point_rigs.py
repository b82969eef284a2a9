"""Real rigs with set points, from their public logs with estimated bounds. set_point_rigs.py runs them.

Each gives the problem, the logs to fit, and other logs.
"""

import tomllib
from pathlib import Path

import numpy as np
from reporting import rig_log

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
OBSERVED_AT_100_HZ = {"period": 0.01, "jitter": 0, "observer": True}


def example(name: str, **set_points: tuple[float, float]) -> dict:
    problem = tomllib.loads((EXAMPLES / f"{name}.toml").read_text(encoding="utf-8"))
    del problem["data"]["logs"]
    for state, ends in set_points.items():
        problem["states"][state] |= {"set_points": ends, "equilibrium": "solve"}
    return problem


def tclab() -> tuple:
    return example("tclab", T1=(40, 48), T2=(34, 40)), [rig_log("data.txt")], []


def emps() -> tuple:
    logs = ([rig_log(name)] for name in ("DATA_EMPS.mat", "DATA_EMPS_PULSES.mat"))
    return example("emps", q=(0.05, 0.19)), *logs


def aeroshield() -> tuple:
    problem = {
        "data": {"period": 0.01},
        "states": {
            "y": {"range": (0, 1.5), "rate": "w", "set_points": (0.5, 1.1)},
            "w": {"range": (-6, 6), "measured": False},
            "n": {"range": (0.5, 2.6), "measured": False, "equilibrium": "solve"},
        },
        "inputs": {"u": {"limits": (0, 3.7)}},
        "model": {
            "equations": ["der(w) = -a*sin(y) - b*w + k*n**2 + c", "tau*der(n) = u - n"],
            "uncertainty": "estimate",
        },
        "parameters": dict.fromkeys(("a", "b", "k", "c", "tau"), "fit"),
        "deployment": OBSERVED_AT_100_HZ,
    }
    logs = [rig_log(name) for name in ("ident_data.txt", "LQ_mega.txt", "val_data.txt")]
    return problem, logs[:2], logs[2:]


def bicopter() -> tuple:
    th, u = np.loadtxt(rig_log("pid1.csv"), delimiter=",", usecols=(0, 4), encoding="utf-8-sig").T
    problem = {
        "data": {"period": 0.01},
        "states": {
            "th": {"range": (-35, 35), "rate": "w", "set_points": (-15, 15)},
            "w": {"range": (-100, 100), "measured": False},
        },
        "inputs": {"u": {"limits": (-50, 50), "lag": "fit"}},
        "model": {"library": ["1", "u", "sign(w)"], "uncertainty": "estimate"},
        "deployment": OBSERVED_AT_100_HZ,
    }
    return problem, *([{"th": th[rows], "u": u[rows]}] for rows in (slice(10000), slice(10000, 11900)))


REAL_RIGS = {rig.__name__: rig for rig in (tclab, emps, aeroshield, bicopter)}
