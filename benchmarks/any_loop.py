"""Deployed loops of four states and more, dead times, and how soon a run obeys its time limit.

Run with: python benchmarks/any_loop.py [GROUP or CASE ...] [--seeds 0 1 2] [--logs DIR] [--keep DIR]
Every run has a process of its own and default settings, and is timed by the clock: keep the machine idle.
The rigs need their public logs somewhere below the folder given by --logs.
"""

import argparse
import multiprocessing
import os
import resource
import signal
import tempfile
import threading
import time
from pathlib import Path

import loops
import numpy as np
from hard_loops import PROBLEMS
from identification import pendulum, state_logs

import ddneural
from ddneural.proof.region import Region
from ddneural.synthesis.level_search.certify import can_engage

# The least volume and the most seconds that are wanted. A volume of 0 asks only for a certificate.
REGIONS = {
    "balancing-robot": (30, 120),
    "cart-pole-50Hz": (500, 120),
    "qube": (0.9 * 394, 120),
    "dfki_double_pendulum": (0, 300),
    "gantry-crane": (0, 300),
    "observed-quadrotor": (20_000, 300),
    "finely-observed-quadrotor": (0, 300),
    "planar-quadrotor": (200, 180),
    "quadrotor": (0, 300),
    "acrobot": (0, 300),
}
SMALL = {"dead-time": (1.6, 30), **dict.fromkeys(("long-lag", "air-drag", "unstable-late"), (0, 120))}
# The seconds after which each run is stopped. Those of the long log fall in its reading, fit and check.
STOPS = dict.fromkeys(("unstable-later", "chain-50", "balancing-robot", "observed-quadrotor"), (10,))
STOPS["million-rows"] = (1, 3, 6, 10, 20)
_GRACE = 3.0


def problem_of(name: str, logs: Path) -> dict:
    return PROBLEMS[name]() if name in PROBLEMS else loops.CASES[name](logs)[0]


def region(name: str, seed: int, options: argparse.Namespace) -> list[object]:
    (least, most), started, first = (REGIONS | SMALL)[name], time.monotonic(), []

    def progress(activity: str) -> None:
        if "proved so far" in activity and not first:
            first.append(time.monotonic() - started)

    out = options.keep / f"{name}-{seed}"
    result = ddneural.synthesize(problem_of(name, options.logs), out=out, seed=seed, progress=progress)
    seconds, certificate = time.monotonic() - started, result.certificate
    costs = [f"{seconds:.0f}", f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f}"]
    if not certificate.certified:
        return [certificate.reason, "", "", *costs, "no"]
    reach = np.ptp(Region(result.design, certificate.level).reach(), axis=1) / 2
    errors = 0.0 if certificate.final_error is None else (certificate.final_error / reach).max()
    met = certificate.volume >= least and seconds <= most and can_engage(result.design, certificate)
    figures = f"{certificate.volume:.4g}", f"{errors:.2g}", f"{[*first, seconds][0]:.0f}"
    return [*figures, *costs, "yes" if met else "no"]


def long_log(folder: Path) -> dict:
    """A pendulum of which only the angle is logged, with estimated bounds: the slowest kind to identify."""
    if not (path := folder / "million-rows.csv").exists():
        runs = enumerate(state_logs(10**6, "uniform", 0.002, 0))
        rows = [
            np.column_stack([0 * run.time + k, run.time, run.states[:, 0], run.inputs]) for k, run in runs
        ]
        np.savetxt(path, np.vstack(rows), "%.9g", ",", header="run,time,theta,u", comments="")
    problem = pendulum({}, {"measured": False}, uncertainty="estimate").model_dump(exclude_unset=True)
    return problem | {"data": {"logs": [str(path)], "run": "run"}}


def overrun(name: str, seconds: float, interrupted: bool, options: argparse.Namespace) -> float:
    """The seconds by which a run outlasts its time limit, or a Ctrl-C at that time."""
    problem = long_log(options.keep) if name == "million-rows" else problem_of(name, options.logs)
    started, alarm = time.monotonic(), threading.Timer(seconds, os.kill, (os.getpid(), signal.SIGINT))
    if interrupted:
        alarm.start()
    ddneural.synthesize(
        problem, out=options.keep / f"{name}-stop", time_limit=None if interrupted else seconds
    )
    alarm.cancel()
    return time.monotonic() - started - seconds


def apart(function, *arguments):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*titles: str) -> None:
    row(*titles)
    print("|---" * len(titles) + "|")


def main() -> None:
    groups = {"regions": list(REGIONS), "small": list(SMALL), "stops": []}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(groups), help=", ".join([*groups, *REGIONS, *SMALL]))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--logs", type=Path, default=Path("../shared"))
    parser.add_argument("--keep", type=Path, help="a folder in which to keep the results")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        options.keep = options.keep or Path(scratch)
        if names := [case for word in options.names for case in groups.get(word, [word])]:
            header(
                "Case",
                "Seed",
                "Volume",
                "Final error / reach",
                "First proof, s",
                "Seconds",
                "MB",
                "As wanted",
            )
        for name in names:
            for seed in options.seeds:
                row(name, seed, *apart(region, name, seed, options))
        if "stops" in options.names:
            header("Case", "Past the time limit, s", "Past Ctrl-C, s", "As wanted")
            for name, times in STOPS.items():
                late = [
                    max(apart(overrun, name, at, by_key, options) for at in times) for by_key in (False, True)
                ]
                row(name, *(f"{seconds:.1f}" for seconds in late), "yes" if max(late) <= _GRACE else "no")


if __name__ == "__main__":
    main()
