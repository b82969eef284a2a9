"""The native prover and dReal, side by side, on the networks that the paper's recipe trained.

python benchmarks/speed/prover.py [NETWORK]... [--shared DIR]

The claim is V > 0 and V' < 0 on the box outside a ball. dReal needs minutes for lorenz and maglev.
Each prover has one thread. Times are CPU time, so that other work on the machine favours neither.
"""

import argparse
import os
import statistics
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from arithmetic import operations, peak

from ddneural.budget import Budget
from ddneural.errors import InputError
from ddneural.proof.chain import whole_box_claims
from ddneural.proof.dreal.backend import DrealBackend
from ddneural.proof.inequalities.claim import Backend, Claim
from ddneural.proof.native.branch_and_bound import NativeBackend

ROOT = Path(__file__).resolve().parents[2]
PRECISIONS = {"pendulum": 2e-5, "lorenz": 1e-4, "maglev": 1e-4}  # the paper's δ
REPEATS = 9


class Effort(NamedTuple):
    verdict: str
    seconds: float
    boxes: list[int]


def cpu_seconds() -> float:
    """With that of the child processes that have ended, in which dReal runs."""
    return time.process_time() + os.times().children_user + os.times().children_system


def timed(backend: Backend, claims: Sequence[Claim]) -> Effort:
    """The time up to the first claim that is not proved, with each back end's own preparation."""
    start, boxes, verdict = cpu_seconds(), [], "proved"
    for claim in claims:
        answer = backend(claim, Budget())
        boxes.append(answer.boxes)
        if not answer.proved:
            verdict = f"{answer.verdict} ({claim.name})"
            break
    return Effort(verdict, cpu_seconds() - start, boxes)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("networks", nargs="*", help=f"any of {', '.join(PRECISIONS)}; default: all")
    parser.add_argument("--shared", type=Path, default=ROOT.parent / "shared", help="holds networks/*.json")
    arguments = parser.parse_args()
    if unknown := set(arguments.networks) - set(PRECISIONS):
        parser.error(f"unknown network {unknown.pop()!r}")
    try:
        solvers = {name: DrealBackend(PRECISIONS[name]) for name in arguments.networks or PRECISIONS}
    except InputError as error:
        parser.error(str(error))
    sys.path.insert(0, str(ROOT / "tests" / "support"))
    from paper_networks import load

    print("| Network | Native verdict | dReal verdict | Native | dReal | Ratio | Boxes | Boxes/s | Of peak |")
    print("|---" * 9 + "|")
    native, agreed = NativeBackend(threads=1), True
    for name, solver in solvers.items():
        claims = whole_box_claims(*load(arguments.shared, name))
        ours = timed(native, claims)  # compiles the kernels, or loads them
        fresh = [whole_box_claims(*load(arguments.shared, name)) for _ in range(REPEATS)]
        seconds = statistics.median(timed(native, again).seconds for again in fresh)
        theirs = timed(solver, claims)
        boxes, used = sum(ours.boxes), operations(claims, ours.boxes) / seconds / peak()
        agreed &= ours.verdict == theirs.verdict
        print(
            f"| `{name}` | {ours.verdict} | {theirs.verdict} | {seconds * 1e3:.1f} ms | "
            f"{theirs.seconds:.1f} s | {theirs.seconds / seconds:,.0f} | {boxes:,} | "
            f"{boxes / seconds:,.0f} | {used:.0%} |",
            flush=True,
        )
    raise SystemExit(0 if agreed else "the verdicts differ")


if __name__ == "__main__":
    main()
