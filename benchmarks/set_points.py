"""Loops with set points: the verdict, the final error, a step from end to end, and 1,000 runs.

Usage: python benchmarks/set_points.py [NAME or FILE.toml ...] [--runs N] [--out FOLDER]
"""

import argparse
import resource
import tempfile
import time
from pathlib import Path

import numpy as np
from set_point_cases import CASES

import ddneural
from ddneural.sims import stress


def row(name: str, folder: Path, runs: int) -> str:
    started = time.process_time()
    result = ddneural.synthesize(CASES.get(name, name), out=folder)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10
    cost = f"{time.process_time() - started:.0f} s, {memory} MB"
    if (witness := result.certificate.witness) is None:
        return f"| {name} | No proof: {result.certificate.reason} | | | | {cost} |"
    errors = witness.final_error[result.problem.tracked]
    share = (errors / np.ptp(result.problem.set_points, axis=1)).max()
    step = ddneural.simulate(folder).to_json()["neural"]
    return (
        f"| {name} | {errors.max():.2g} ({share:.4%}) "
        f"| {step['settling_time']:.3g} s, {step['overshoot']:.1%} "
        f"| {result.certificate.volume:.2g} | {stress(result, folder, runs=runs)} | {cost} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CASES))
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--out", type=Path)
    arguments = parser.parse_args()
    print("| Case | Final error (of the interval) | Settling, overshoot | Volume | Stress | CPU, memory |")
    print("|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        for name in arguments.names:
            print(row(name, (arguments.out or Path(scratch)) / Path(name).stem, arguments.runs), flush=True)


if __name__ == "__main__":
    main()
