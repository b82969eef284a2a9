"""Equations of motion, slow loops, discrete time, observers and real rigs, each then attacked by simulation.

Run with: python benchmarks/loops.py [GROUP or CASE ...] [--seeds 0 1 2] [--keep DIR] [--runs N]
Every case runs in a process of its own, with default settings. The rigs need their public logs (see the files
in examples/) somewhere below the folder that RIG_LOGS names.
"""

import argparse
import itertools
import math
import tempfile
import time
import tomllib
from functools import partial
from pathlib import Path

import numpy as np
from reporting import LOGS, apart, figure, header, no_proof, peak_megabytes, row, spread, whole

import ddneural
from ddneural.proof.region import Region
from ddneural.sims import collect, stress

ROOT = Path(__file__).resolve().parents[1]


def states(rates: dict[str, str] | None = None, **reach: float) -> dict:
    return {name: {"range": (-r, r), "rate": (rates or {}).get(name)} for name, r in reach.items()}


def timed(problem: dict, rate: float, late: int = 0, **keys: bool) -> dict:
    return problem | {"deployment": {"period": 1 / rate, "delay": late / rate, "jitter": 0.0, **keys}}


def cart_pole(**parameters: object) -> dict:
    equations = [
        "(M + m)*der(v) + m*l*cos(th)*der(w) - m*l*sin(th)*w**2 = u",
        "cos(th)*der(v) + l*der(w) = g*sin(th)",
    ]
    return {
        "states": states({"p": "v", "th": "w"}, p=3.6, th=2.4, v=12, w=12),
        "inputs": {"u": {"limits": (-30, 30)}},
        "model": {"equations": equations},
        "parameters": {"g": 9.81, "M": 1.0, "m": 0.1, "l": 1.0} | parameters,
    }


def cart_pole_with_encoders() -> dict:
    problem = cart_pole()
    for name, keys in {"p": {"noise": 5e-5}, "th": {"noise": math.pi / 4096}}.items():
        problem["states"][name] |= keys
        problem["states"][problem["states"][name]["rate"]]["measured"] = False
    return timed(problem, 200, 1, observer=True)


def double_pendulum(driven: int, urdf: bool = False) -> dict:
    problem = {
        "states": states({"q1": "w1", "q2": "w2"}, q1=1.5, q2=2.5, w1=10, w2=20),
        "inputs": {"u": {"limits": (-5, 5)}},
    }
    problem["states"]["q1"] |= {"range": (math.pi - 1.5, math.pi + 1.5), "equilibrium": math.pi}
    if urdf:
        joints = {"q1": "shoulder", "q2": "elbow"}
        for name, joint in joints.items():
            problem["states"][name]["joint"] = joint
        problem["inputs"]["u"]["joint"] = joints[f"q{driven}"]
        return problem | {"model": {"robot": ROOT / "benchmarks" / "acrobot.urdf"}}
    k, (first, second) = "m2*l1*r2", ("u" if joint == driven else "0" for joint in (1, 2))
    equations = [
        f"(I1 + I2 + m2*l1**2 + 2*{k}*cos(q2))*der(w1) + (I2 + {k}*cos(q2))*der(w2) = {first}"
        f" + {k}*sin(q2)*(2*w1*w2 + w2**2) - g*(m1 + m2)*l1*sin(q1) - g*m2*r2*sin(q1 + q2)",
        f"(I2 + {k}*cos(q2))*der(w1) + I2*der(w2) = {second} - {k}*sin(q2)*w1**2 - g*m2*r2*sin(q1 + q2)",
    ]
    masses = {"m1": 0.5234602, "m2": 0.6255677, "I1": 0.0318872, "I2": 0.05086985}
    return problem | {
        "model": {"equations": equations},
        "parameters": masses | {"l1": 0.2, "r2": 0.2556931, "g": 9.81},
    }


def stepped(
    step: float, box: dict[str, float], inputs: dict, rates: dict[str, str], midpoint: bool = False
) -> dict:
    """Euler's step of x' = rates. With `midpoint`, a position moves by the mean of its two speeds."""
    equations = [
        f"next({x}) = {x} + {step}*({rate})"
        + (f" + {step**2 / 2}*({rates[rate]})" if midpoint and rate in rates else "")
        for x, rate in rates.items()
    ]
    limits = {name: {"limits": ends} for name, ends in inputs.items()}
    return {"states": states(**box), "inputs": limits, "model": {"equations": equations, "step": step}}


PENDULUM = {"th": "w", "w": "19.62*sin(th) - 8/3*w + 80/3*u"}
PATH = {"d": "2*sin(th)", "th": "2*u - cos(th)/(5 - sin(th))"}
QUADROTOR = {"x": "vx", "z": "vz", "th": "w", "vx": "-(u1 + u2)*sin(th)/0.486"}
QUADROTOR |= {"vz": "(u1 + u2)*cos(th)/0.486 - 9.81", "w": "0.25*(u1 - u2)/0.00383"}


def output_feedback() -> dict:
    problem = stepped(0.01, dict.fromkeys(PENDULUM, 0.7 * math.pi), {"u": (-1, 1)}, PENDULUM, midpoint=True)
    problem["states"]["w"]["measured"] = False
    return timed(problem, 100, observer=True)


def rig(name: str, nominal: bool = False) -> tuple:
    problem = tomllib.loads((ROOT / "examples" / f"{name}.toml").read_text())
    problem["data"]["logs"] = [
        str(path) for pattern in problem["data"]["logs"] for path in sorted(LOGS.rglob(pattern))
    ]
    if nominal:
        del problem["deployment"], problem["model"]["uncertainty"]
    return problem, None, None


def dfki_at_20_hz() -> tuple:
    problem = rig("dfki_pendulum", nominal=True)[0]
    speed = next(state for state in problem["states"].values() if not state.get("measured", True))
    speed |= {"measured": True, "column": "velocity"}
    problem["model"], (angle, rate), (torque,) = {}, problem["states"], problem["inputs"]
    problem["model"]["library"] = [rate, f"sin({angle})", torque]
    problem.pop("parameters", None)
    return timed(problem, 20, 1), None, None


def gymnasium() -> tuple:
    problem = {
        "states": states({"theta": "omega"}, theta=1.5, omega=6.0),
        "inputs": {"torque": {"limits": (-2, 2)}},
        "model": {"library": ["omega", "sin(theta)", "torque"]},
    }
    return timed(problem, 20), collect("gym:Pendulum-v1", ddneural.load_problem(problem)), "gym:Pendulum-v1"


def given(problem: dict, plant: str | None) -> tuple:
    return problem, None, plant


def group(**problems: dict) -> dict:
    return {name.replace("_", "-"): partial(given, problem, None) for name, problem in problems.items()}


GROUPS = {
    "equations": group(
        acrobot=double_pendulum(2),
        pendubot=double_pendulum(1),
        acrobot_urdf=double_pendulum(2, urdf=True),
        pendubot_urdf=double_pendulum(1, urdf=True),
        cart_pole=cart_pole(),
        cart_pole_within_10=cart_pole(M=(0.9, 1.1), m=(0.09, 0.11), l=(0.9, 1.1)),
    )
    | {
        f"{name}-nominal": partial(rig, name, nominal=True)
        for name in ("qube", "dfki_double_pendulum", "emps")
    },
    "held": {
        "dfki-20Hz": dfki_at_20_hz,
        "cart-pole-50Hz": partial(given, timed(cart_pole(), 50, 1), "cart-pole"),
        "gymnasium-20Hz": gymnasium,
    },
    "discrete": group(
        pendulum_strong=stepped(0.05, {"th": 12, "w": 12}, {"u": (-6, 6)}, PENDULUM),
        pendulum_weak=stepped(0.05, {"th": 12, "w": 12}, {"u": (-0.75, 0.75)}, PENDULUM),
        path_strong=stepped(0.05, {"d": 3, "th": 3}, {"u": (-0.84, 0.84)}, PATH),
        path_weak=stepped(0.05, {"d": 3, "th": 3}, {"u": (-0.5, 0.5)}, PATH),
        quadrotor=stepped(
            0.01,
            dict(zip(QUADROTOR, (0.75, 0.75, 1.57, 4, 4, 3), strict=True)),
            dict.fromkeys(("u1", "u2"), (0, 5.9596)),
            QUADROTOR,
            midpoint=True,
        ),
    ),
    "observer": group(output_feedback=output_feedback())
    | {"cart-pole-encoders": partial(given, cart_pole_with_encoders(), "cart-pole")},
    "rigs": {
        name: partial(rig, name)
        for name in ("dfki_pendulum", "qube", "tclab", "emps", "dfki_double_pendulum")
    },
}
CASES = {name: case for cases in GROUPS.values() for name, case in cases.items()}


def grid_volume(result: ddneural.Result) -> float:
    """CT-BaB's count: 20 ticks an axis, faces included, shrunk by 0.95 again and again, and the largest
    estimate.
    """
    half, best = result.problem.ranges[:, 1], 0.0
    outer = min(2, len(half) - 2)
    inner = np.array(list(itertools.product(np.linspace(-1, 1, 20), repeat=len(half) - outer)))
    while np.prod(2 * half) > best:
        count = 0
        for first in itertools.product(np.linspace(-1, 1, 20), repeat=outer):
            points = np.hstack([np.tile(first, (len(inner), 1)), inner]) * half
            count += np.count_nonzero(result.design.lyapunov(points) <= result.certificate.level)
        estimate = count / 20 ** len(half) * np.prod(2 * half)
        if estimate < 0.7 * best:
            break
        half, best = 0.95 * half, max(best, estimate)
    return best


def final_share(result: ddneural.Result) -> float:
    """The largest final error of a measured state, over that state's reach in the certified set."""
    if (errors := result.certificate.final_error) is None:
        return 0.0
    reach = np.ptp(Region(result.design, result.certificate.level).reach(), axis=1) / 2
    return float((errors / reach)[[state.measured for state in result.problem.states.values()]].max())


def measure(name: str, seed: int, options: argparse.Namespace) -> dict[str, float | str]:
    problem, logs, plant = CASES[name]()
    out, busy = options.keep / f"{name}-{seed}", time.process_time()
    result = ddneural.synthesize(problem, logs, out=out, seed=seed)
    certificate, figures = result.certificate, {"CPU": time.process_time() - busy, "MB": peak_megabytes()}
    if not certificate.certified:
        return figures | {"scope": no_proof(name, certificate.reason)}
    return figures | {
        "scope": certificate.scope,
        "volume": certificate.volume,
        "grid": grid_volume(result) if name in GROUPS["discrete"] else 0.0,
        "share": certificate.volume / np.prod(np.diff(result.problem.ranges)),
        "inner": certificate.inner_volume / certificate.volume,
        "final": final_share(result),
        "breaches": len(stress(result, out, plant, runs=options.runs).breaches) if options.runs else 0,
    }


def summary(seeds: list[dict], runs: int) -> list[str]:
    costs = [spread((each[key] for each in seeds), whole) for key in ("CPU", "MB")]
    scope = ", ".join(dict.fromkeys(each["scope"] for each in seeds))
    if not (proved := [each for each in seeds if "volume" in each]):
        return [scope, "", "", "", "", *costs, ""]
    volume, grid = (spread(each[key] for each in proved) for key in ("volume", "grid"))
    shares = (
        spread((each[key] for each in proved), lambda share: f"{figure(100 * share, 2)}%" if share else "0")
        for key in ("share", "inner", "final")
    )
    broken = f"{sum(each['breaches'] for each in proved)} of {runs * len(proved):,}"
    return [scope, volume + f"; {grid} by the grid" * (grid != "0"), *shares, *costs, broken]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(GROUPS), help=", ".join([*GROUPS, *CASES]))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--runs", type=int, default=300, help="simulated from the certified edge")
    parser.add_argument("--keep", type=Path, help="a folder in which to keep the results")
    options = parser.parse_args()
    header("Case", "Scope", "Volume", "Of the box", "Inner set", "Final error", "CPU s", "MB", "Breaches")
    with tempfile.TemporaryDirectory() as scratch:
        options.keep = options.keep or Path(scratch)
        for name in (case for word in options.names for case in GROUPS.get(word, [word])):
            seeds = [apart(measure, name, seed, options) for seed in options.seeds]
            row(f"`{name}`", *summary(seeds, options.runs))


if __name__ == "__main__":
    main()
