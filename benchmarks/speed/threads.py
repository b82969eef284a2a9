"""How much faster two threads prove a saved result than one.

Run with: python benchmarks/speed/threads.py DIR-or-CASE
"""

import sys
import time
from pathlib import Path

from arithmetic import operations, peak

import ddneural
from ddneural.budget import Budget
from ddneural.proof.chain import check, claims
from ddneural.proof.native.branch_and_bound import NativeBackend

sys.path.append(str(Path(__file__).parents[1]))
from subjects import folder_of


def main() -> None:
    with folder_of(sys.argv[1]) as folder:
        result, seconds = ddneural.load(folder), {1: [], 2: []}
    for threads in (2, 1) * 3:
        started = time.perf_counter()
        verdict = check(result.design, result.certificate.witness, NativeBackend(threads), Budget())
        seconds[threads].append(time.perf_counter() - started)
        if not verdict.proved:
            sys.exit(verdict.reason)
    one, two = min(seconds[1]), min(seconds[2])
    parts, most = claims(result.design, result.certificate.witness), peak()
    done = operations(parts, [NativeBackend()(claim, Budget()).boxes for claim in parts]) / one
    print("| Boxes | One thread, s | Two, s | One thread's share of the core's peak |\n|---|---|---|---|")
    print(f"| {verdict.boxes:,} | {one:.2f} | {two:.2f} | {done / most:.0%} |")


if __name__ == "__main__":
    main()
