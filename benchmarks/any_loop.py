"""Deployed loops of four states and more, dead times, and how soon a run obeys its time limit.

Run with: python benchmarks/any_loop.py [GROUP or CASE ...] [--seeds 0 1 2] [--keep DIR]
Every run has a process of its own and default settings, and is timed by the clock: keep the machine idle.
The rigs need their public logs somewhere below the folder that RIG_LOGS names.
"""

import argparse
import os
import signal
import tempfile
import threading
import time
from pathlib import Path

import loops
import numpy as np
from hard_loops import PROBLEMS
from identification import pendulum, state_logs
from reporting import apart, figure, header, no_proof, peak_megabytes, row, spread, whole

import ddneural
from ddneural.synthesis.level_search.certify import can_engage

GROUPS = {
    "regions": ["balancing-robot", "cart-pole-50Hz", "planar-quadrotor", "qube", "quadrotor", "acrobot"],
    "small": ["dead-time", "long-lag", "air-drag", "unstable-late"],
    "hardest": ["finely-observed-quadrotor", "observed-quadrotor", "gantry-crane", "dfki_double_pendulum"],
    "stops": [],
}
# The seconds after which each run is stopped. Those of the long log fall in its reading, fit and check.
STOPS = dict.fromkeys(("unstable-later", "chain-50", "balancing-robot", "observed-quadrotor"), (10,))
STOPS["million-rows"] = (1, 3, 6, 10, 20)


def problem_of(name: str) -> dict:
    return PROBLEMS[name]() if name in PROBLEMS else loops.CASES[name]()[0]


def region(name: str, seed: int, keep: Path) -> dict[str, float]:
    started, first = time.monotonic(), []

    def progress(activity: str) -> None:
        if "proved so far" in activity and not first:
            first.append(time.monotonic() - started)

    result = ddneural.synthesize(problem_of(name), out=keep / f"{name}-{seed}", seed=seed, progress=progress)
    seconds, certificate = time.monotonic() - started, result.certificate
    if not certificate.certified:
        no_proof(name, certificate.reason)
    return {
        "volume": certificate.volume,
        "engages": certificate.certified and can_engage(result.design, certificate),
        "first": [*first, seconds][0],
        "seconds": seconds,
        "MB": peak_megabytes(),
    }


def summary(seeds: list[dict[str, float]]) -> list[str]:
    volumes = (
        figure(each["volume"]) + " (never engages)" * (not each["engages"]) if each["volume"] else "No proof"
        for each in seeds
    )
    firsts = [each["first"] for each in seeds if each["volume"]]
    costs = (spread((each[key] for each in seeds), whole) for key in ("seconds", "MB"))
    return ["; ".join(volumes), spread(firsts, whole) if firsts else "", *costs]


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
    problem = long_log(options.keep) if name == "million-rows" else problem_of(name)
    started, alarm = time.monotonic(), threading.Timer(seconds, os.kill, (os.getpid(), signal.SIGINT))
    if interrupted:
        alarm.start()
    ddneural.synthesize(
        problem, out=options.keep / f"{name}-stop", time_limit=None if interrupted else seconds
    )
    alarm.cancel()
    return time.monotonic() - started - seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    cases = [case for group in GROUPS.values() for case in group]
    parser.add_argument("names", nargs="*", default=list(GROUPS), help=", ".join([*GROUPS, *cases]))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--keep", type=Path, help="a folder in which to keep the results")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        options.keep = options.keep or Path(scratch)
        if names := [case for word in options.names for case in GROUPS.get(word, [word])]:
            header("Case", "Volume of each seed", "First proof, s", "Seconds", "MB")
        for name in names:
            row(f"`{name}`", *summary([apart(region, name, seed, options.keep) for seed in options.seeds]))
        if "stops" in options.names:
            header("Case", "Stopped after, s", "Most past the time limit, s", "Most past Ctrl-C, s")
            for name, times in STOPS.items():
                late = (max(apart(overrun, name, at, key, options) for at in times) for key in (False, True))
                row(f"`{name}`", ", ".join(map(str, times)), *(f"{max(each, 0):.1f}" for each in late))


if __name__ == "__main__":
    main()
