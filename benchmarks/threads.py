"""How much faster two threads prove a saved result than one.

Run with: python benchmarks/threads.py DIR
"""

import sys
import time

import ddneural
from ddneural.budget import Budget
from ddneural.prover.chain import check
from ddneural.prover.search import NativeBackend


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


if __name__ == "__main__":
    main()
