"""The demo's pendulum: its controller beside LQR in simulation, or its proof confirmed by dReal.

Run with: python benchmarks/demo.py lqr|dreal
"""

import os
import sys

import numpy as np
from reporting import figure, header, row
from subjects import folder_of

import ddneural
from ddneural.sims import compare


def lqr(folder) -> None:
    result = ddneural.load(folder)
    states = np.random.default_rng(0).uniform(*result.problem.ranges.T, (2000, 2))
    starts = states[result.design.lyapunov(states) <= result.certificate.level]
    loops = compare(result, folder, starts=starts)
    header(f"From {len(starts):,} starts in the certified set", "Neural", "LQR")
    row("Proved volume", *(figure(each.volume) for each in (loops.neural, loops.lqr)))
    row("Settles within the ranges", *(f"{each.converged:.0%}" for each in (loops.neural, loops.lqr)))
    for title, key in (("Mean settling time, s", "settling_time"), ("Mean quadratic cost", "cost")):
        row(title, *(figure(getattr(each, key)) for each in (loops.neural, loops.lqr)))


def dreal(folder) -> None:
    header("Back end", "Verdict", "CPU s")
    for backend in ("native", "dreal"):
        started = sum(os.times()[:4])  # dReal runs in child processes
        verified = ddneural.verify(folder, backend=backend)
        row(
            f"`{backend}`",
            "Verified" if verified else "Not verified",
            figure(sum(os.times()[:4]) - started, 2),
        )


if __name__ == "__main__":
    if len(sys.argv) != 2 or sys.argv[1] not in ("lqr", "dreal"):
        sys.exit(__doc__)
    with folder_of("demo") as folder:
        (lqr if sys.argv[1] == "lqr" else dreal)(folder)
