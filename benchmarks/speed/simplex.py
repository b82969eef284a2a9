"""The batched dual simplex of the model set beside HiGHS, on the 2n programs that bound one polytope.

Run with: python benchmarks/speed/simplex.py
"""

import time

import numpy as np
from scipy.optimize import linprog

from ddneural.identification.model_set.linear_programs import maximise


def main() -> None:
    print(
        "| Unknowns | Constraints | Simplex, CPU s | HiGHS, CPU s | Largest difference "
        "|\n|---|---|---|---|---|"
    )
    for size, count in ((3, 2000), (8, 2000), (8, 20_000)):
        random = np.random.default_rng(0)
        normals, directions = random.normal(size=(count, size)), np.vstack([np.eye(size), -np.eye(size)])
        offsets = random.uniform(0, 1, count) + normals @ random.uniform(-0.9, 0.9, size)
        started = time.process_time()
        ours = maximise(directions, normals, offsets).bounds
        between = time.process_time()
        theirs = [-linprog(-direction, normals, offsets, bounds=(-1, 1)).fun for direction in directions]
        seconds = f"{between - started:.3f} | {time.process_time() - between:.2f}"
        print(f"| {size} | {count:,} | {seconds} | {np.abs(ours - theirs).max():.0e} |")


if __name__ == "__main__":
    main()
