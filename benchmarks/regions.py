"""Certified volumes beside the published ones: simulated logs in, default settings, the command line.

Run with: python benchmarks/regions.py [GROUP or PLANT ...] [--seeds 0 1 2] [--keep DIR]
Each result is then attacked by simulation: the true plant, from the certified edge, under the ONNX file.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import ddneural
from ddneural.sims import stress
from ddneural.sims.plants.builtin import PLANTS

RECORDS = {
    "van-der-pol": 57.6,
    "double-integrator": 302.5,
    "pendulum-strong": 2946.5,
    "pendulum-weak": 1169.2,
    "path-tracking-strong": 122.0,
    "path-tracking-weak": 73.8,
    "cart-pole": 306.1,
    "quadrotor": 54.39,
}
GROUPS = {
    "paper": ["lorenz", "levitator", "pendulum"],
    "textbook": ["satellite", "reactor", "boost-converter"],
    "records": list(RECORDS),
}


def synthesize(problem: Path, out: Path, seed: int) -> tuple[float, float, float]:
    """The seconds, the CPU seconds and the peak megabytes of one whole process."""
    command = [sys.executable, "-m", "ddneural", "synthesize", problem, "--out", out, "--seed", str(seed)]
    started = time.monotonic()
    with open(out.with_suffix(".log"), "w") as log:
        usage = os.wait4(subprocess.Popen(command, stdout=log, stderr=log).pid, 0)[2]
    return time.monotonic() - started, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def measure(problem: Path, out: Path, seed: int, plant: str | None, runs: int) -> dict[str, float]:
    seconds, busy, megabytes = synthesize(problem, out, seed)
    result = ddneural.load(out)
    certificate = result.certificate
    row = {
        "seconds": seconds,
        "CPU": busy,
        "MB": megabytes,
        "volume": certificate.volume,
        "inner": certificate.inner_volume,
    }
    row |= {
        "share": certificate.volume / np.prod(np.diff(result.problem.ranges)),
        "decay": certificate.decay_rate,
    }
    row |= {"LQR": result.baseline.certificate.volume, "boxes": certificate.boxes}
    if certificate.certified:
        loops = ddneural.simulate(result, plant=plant)
        row["cost"] = loops.neural.cost / loops.lqr.cost
        row["settling"] = loops.neural.settling_time / loops.lqr.settling_time
        row["breaches"] = len(stress(result, out, plant, runs=runs).breaches)
    print(out.name, json.dumps(row), file=sys.stderr, flush=True)
    return row


def summary(name: str, rows: list[dict[str, float]]) -> str:
    def middle(key: str) -> float:
        return statistics.median(row.get(key, np.nan) for row in rows)

    least, most = (pick(row["volume"] for row in rows) for pick in (min, max))
    cells = [
        name,
        f"{least:.4g} to {most:.4g}",
        f"{least / RECORDS[name]:.2f} × {RECORDS[name]:g}" if name in RECORDS else "",
        f"{min(row['share'] for row in rows):.1%}",
        f"{middle('LQR'):.3g}",
        *(f"{middle(key):.2g}" for key in ("decay", "cost", "settling")),
        *(f"{max(row[key] for row in rows):.0f}" for key in ("seconds", "CPU", "MB")),
        f"{sum(row.get('breaches', 0) for row in rows):g}",
    ]
    return "| " + " | ".join(cells) + " |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(GROUPS), help=", ".join([*GROUPS, *PLANTS]))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--keep", type=Path, help="a folder in which to keep the results")
    options = parser.parse_args()
    titles = [
        "Plant",
        "Volume",
        "Least / record",
        "Least / box",
        "LQR's volume",
        "Decay, 1/s",
        "Cost / LQR's",
    ]
    titles += ["Settling / LQR's", "Longest, s", "CPU s", "MB", "Breaches"]
    print("| " + " | ".join(titles) + " |\n" + "|---" * len(titles) + "|")
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.keep or Path(scratch)
        for name in [plant for group in options.names for plant in GROUPS.get(group, [group])]:
            outs = {seed: folder / f"{name}-{seed}" for seed in options.seeds}
            rows = [
                measure(PLANTS[name].write(out, seed), out, seed, name, 100) for seed, out in outs.items()
            ]
            print(summary(name, rows), flush=True)


if __name__ == "__main__":
    main()
