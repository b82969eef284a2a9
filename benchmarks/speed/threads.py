"""How much faster two threads prove a saved result than one.

Run with: python benchmarks/speed/threads.py DIR
"""

import sys
import time

from arithmetic import operations, peak

import ddneural
from ddneural.budget import Budget
from ddneural.proof.chain import check, claims
from ddneural.proof.native.branch_and_bound import NativeBackend


def main() -> None:
    result, seconds = ddneural.load(sys.argv[1]), {1: [], 2: []}
    for threads in (2, 1) * 3:
        started = time.perf_counter()
        verdict = check(result.design, result.certificate.witness, NativeBackend(threads), Budget())
        seconds[threads].append(time.perf_counter() - started)
        if not verdict.proved:
            sys.exit(verdict.reason)
    one, two = min(seconds[1]), min(seconds[2])
    print(f"{verdict.boxes:,} boxes, best of three: {one:.2f} s on one thread, {two:.2f} s on two")
    print(f"{one / two:.2f} times faster; {verdict.boxes / two:,.0f} boxes a second")
    parts, most = claims(result.design, result.certificate.witness), peak()
    done = operations(parts, [NativeBackend()(claim, Budget()).boxes for claim in parts]) / one
    print(f"one thread: about {done / 1e9:.1f} GFLOP/s, {done / most:.0%} of a peak of {most / 1e9:.1f}")


if __name__ == "__main__":
    main()
