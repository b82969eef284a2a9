"""Robust and deployed certificates, each attacked by 1,000 runs from its edge with worst-sign errors.

Run with: python benchmarks/scopes.py [CASE ...] [--keep DIR]
The DFKI cases need that pendulum's public logs (see docs/tutorial.md) in the folder given by --dfki.
"""

import argparse
import math
import resource
import tempfile
import time
from functools import partial
from pathlib import Path

import ddneural
from ddneural.problem import parse_problem
from ddneural.sims import stress
from ddneural.sims.plants.builtin import PLANTS


def noisy_pendulum(bound: float, samples: int, _: Path) -> tuple:
    plant = PLANTS["pendulum"]
    return plant.sampled_problem(bound), plant.samples(samples, 0, bound), None


def deployed(name: str, rate: float, _: Path) -> tuple:
    plant = PLANTS[name]
    timing = {"deployment": {"period": 1 / rate, "delay": 1 / rate}}
    return parse_problem(plant.problem().model_dump(mode="json") | timing), plant.runs(0), name


def dfki(estimate: bool, rate: float | None, logs: Path) -> tuple:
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
    return problem, [logs / "ddp.csv", logs / "dircol.csv"], None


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--dfki", type=Path, default=Path("../shared/logs/hardware/dfki_pendulum"))
    parser.add_argument("--keep", type=Path, help="a folder in which to keep the results")
    options = parser.parse_args()
    print("| Case | Scope | Volume | Inner volume | Slowest period, s | Seconds | MB so far | Breaches |")
    print("|---" * 8 + "|")
    with tempfile.TemporaryDirectory() as scratch:
        for name in options.cases:
            problem, logs, plant = CASES[name](options.dfki)
            out, started = (options.keep or Path(scratch)) / name, time.monotonic()
            result = ddneural.synthesize(problem, logs, out=out)
            seconds, certificate = time.monotonic() - started, result.certificate
            megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
            verdict = (
                len(stress(result, out, plant).breaches) if certificate.certified else certificate.reason
            )
            sizes = f"{certificate.volume:.4g} | {certificate.inner_volume:.3g} | {result.slowest_period}"
            print(
                f"| {name} | {certificate.scope} | {sizes} | {seconds:.0f} | {megabytes:.0f} | {verdict} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
