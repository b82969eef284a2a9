"""Certified volumes beside the published ones: simulated logs in, default settings, the command line.

Run with: python benchmarks/regions.py [GROUP or PLANT ...] [--seeds 0 1 2] [--keep DIR]
Each result is then attacked by simulation: the true plant, from the certified edge, under the ONNX file.
"""

import argparse
import json
import statistics
import tempfile
from pathlib import Path

import numpy as np
from reporting import command, figure, header, note, row, whole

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
    "records": list(RECORDS),
    "paper": ["lorenz", "levitator", "pendulum"],
    "textbook": ["satellite", "reactor", "boost-converter"],
}
RUNS = 100


def measure(name: str, out: Path, seed: int) -> dict[str, float]:
    problem = PLANTS[name].write(out, seed)
    _, busy, megabytes = command(out.with_suffix(".log"), "synthesize", problem, "--out", out, "--seed", seed)
    result = ddneural.load(out)
    certificate = result.certificate
    figures = {
        "CPU": busy,
        "MB": megabytes,
        "volume": certificate.volume,
        "share": certificate.volume / np.prod(np.diff(result.problem.ranges)),
        "decay": certificate.decay_rate,
        "LQR": result.baseline.certificate.volume,
    }
    if certificate.certified:
        loops = ddneural.simulate(result, plant=name)
        figures["cost"] = loops.neural.cost / loops.lqr.cost
        figures["settling"] = loops.neural.settling_time / loops.lqr.settling_time
        figures["breaches"] = len(stress(result, out, name, runs=RUNS).breaches)
    note(out.name, json.dumps(figures))
    return figures


def summary(name: str, seeds: list[dict[str, float]]) -> list[str]:
    def middle(key: str) -> float:
        return statistics.median(each.get(key, np.nan) for each in seeds)

    broken = [each["breaches"] for each in seeds if "breaches" in each]
    record = f"{middle('volume') / RECORDS[name]:.2f} × {RECORDS[name]:,g}" if name in RECORDS else ""
    return [
        f"`{name}`",
        figure(middle("volume"), 4),
        f"{100 * middle('share'):.3g}%",
        "Not comparable" if name == "quadrotor" else record,
        figure(middle("LQR")),
        figure(middle("decay"), 2),
        *(f"{middle(key):.2f}" for key in ("cost", "settling")),
        *(whole(middle(key)) for key in ("CPU", "MB")),
        f"{sum(broken)} of {RUNS * len(broken)}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(GROUPS), help=", ".join([*GROUPS, *PLANTS]))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--keep", type=Path, help="a folder in which to keep the results")
    options = parser.parse_args()
    sizes = "Volume", "Of the box", "Over the record", "LQR"
    header("Plant", *sizes, "Decay", "Cost", "Settling", "CPU s", "MB", "Breaches")
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.keep or Path(scratch)
        for name in [plant for group in options.names for plant in GROUPS.get(group, [group])]:
            row(*summary(name, [measure(name, folder / f"{name}-{seed}", seed) for seed in options.seeds]))


if __name__ == "__main__":
    main()
