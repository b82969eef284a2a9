"""Robust and deployed certificates, each attacked by 1,000 runs from its edge with worst-sign errors.

Run with: python benchmarks/scopes.py [CASE ...] [--keep DIR]
The DFKI cases need that pendulum's public logs (see docs/tutorial.md) below the folder that RIG_LOGS names.
"""

import argparse
import math
import tempfile
import time
from functools import partial
from pathlib import Path

from reporting import apart, breaches, figure, header, no_proof, peak_megabytes, rig_log, row, whole

import ddneural
from ddneural.problem import parse_problem
from ddneural.sims import stress
from ddneural.sims.plants.builtin import PLANTS


def noisy_pendulum(bound: float, samples: int) -> tuple:
    plant = PLANTS["pendulum"]
    return plant.sampled_problem(bound), plant.samples(samples, 0, bound), None


def deployed(name: str, rate: float) -> tuple:
    plant = PLANTS[name]
    timing = {"deployment": {"period": 1 / rate, "delay": 1 / rate}}
    return parse_problem(plant.problem().model_dump(mode="json") | timing), plant.runs(0), name


def dfki(estimate: bool, rate: float | None) -> tuple:
    theta = {"column": "position", "equilibrium": math.pi, "range": [0.1416, 6.1416], "rate": "omega"}
    problem = {
        "data": {"time": "time"},
        "states": {"theta": theta, "omega": {"column": "velocity", "range": [-9, 9]}},
        "inputs": {"torque": {"limits": [-2, 2]}},
        "model": {
            "library": ["omega", "sin(theta)", "torque"],
            "uncertainty": "estimate" if estimate else None,
        },
        "deployment": {"period": 1 / rate, "delay": 1 / rate} if rate else None,
    }
    return problem, [rig_log("ddp.csv"), rig_log("dircol.csv")], None


CASES = {
    "noisy-0.01-50": partial(noisy_pendulum, 0.01, 50),
    "noisy-0.01-100000": partial(noisy_pendulum, 0.01, 100_000),
    "noisy-0.5-1000": partial(noisy_pendulum, 0.5, 1000),
    "dfki-nominal": partial(dfki, False, None),
    "dfki-robust": partial(dfki, True, None),
    "dfki-200Hz": partial(dfki, True, 200),
    "cart-pole-500Hz": partial(deployed, "cart-pole", 500),
    "levitator-20kHz": partial(deployed, "levitator", 20_000),
}


def measure(name: str, out: Path) -> list[str]:
    (problem, logs, plant), started = CASES[name](), time.process_time()
    result = ddneural.synthesize(problem, logs, out=out)
    certificate, costs = result.certificate, [whole(time.process_time() - started), whole(peak_megabytes())]
    if not certificate.certified:
        return [no_proof(name, certificate.reason), "", "", "", *costs, ""]
    sizes = figure(certificate.volume, 4), figure(certificate.inner_volume, 2)
    slowest = figure(1e3 * result.slowest_period, 2) if result.slowest_period else ""
    return [certificate.scope, *sizes, slowest, *costs, breaches(stress(result, out, plant))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--keep", type=Path, help="a folder in which to keep the results")
    options = parser.parse_args()
    header("Case", "Scope", "Volume", "Inner set", "Slowest, ms", "CPU s", "MB", "Breaches")
    with tempfile.TemporaryDirectory() as scratch:
        for name in options.cases:
            row(f"`{name}`", *apart(measure, name, (options.keep or Path(scratch)) / name))


if __name__ == "__main__":
    main()
