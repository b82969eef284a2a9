"""Time and memory of reading a CSV log of ten columns, beside pandas.read_csv. The ratio is of CPU time.

python benchmarks/speed/csv_logs.py [ROWS...]
"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from ddneural.adapters import read_runs
from ddneural.problem import parse_problem

NAMES = ["time", "u", *(f"x{i}" for i in range(8))]
READERS = {"pandas.read_csv": 0, "ddneural, all ten columns": 8, "ddneural, three of them": 1}
BATCH = 100_000


def write_log(path: Path, rows: int) -> None:
    values = np.random.default_rng(0).normal(size=(BATCH, len(NAMES) - 1))
    tails = [",".join(f"{value:.9g}" for value in row) for row in values]
    with path.open("w") as file:
        file.write(",".join(NAMES) + "\n")
        file.writelines(f"{row / 1000},{tails[row % BATCH]}\n" for row in range(rows))


def measure(path: Path, states: int) -> None:
    """Print seconds, CPU seconds and the growth of peak memory in MB, in a process of its own."""
    before, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.perf_counter()
    processor = time.process_time()
    if states:
        tables = {name: {"range": [-1, 1]} for name in NAMES[2 : 2 + states]}
        read_runs(parse_problem({"states": tables, "inputs": {"u": {}}}), path)
    else:
        pd.read_csv(path)
    growth = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
    print(time.perf_counter() - start, time.process_time() - processor, growth)


def main(sizes: list[int]) -> None:
    print("| Rows | Reader | Seconds | CPU s | Over pandas' | MB |\n" + "|---" * 6 + "|")
    for rows in sizes:
        with tempfile.TemporaryDirectory() as folder:
            write_log(path := Path(folder) / "log.csv", rows)
            trials = {reader: [] for reader in READERS}
            for reader, states in [*READERS.items()] * (11 if rows <= 1_000_000 else 3):
                output = subprocess.check_output([sys.executable, __file__, "--measure", path, str(states)])
                trials[reader].append([*map(float, output.split())])
        medians = {reader: np.median(figures, axis=0) for reader, figures in trials.items()}
        for reader, (seconds, processor, megabytes) in medians.items():
            ratio = processor / medians["pandas.read_csv"][1]
            print(
                f"| {rows:,} | {reader} | {seconds:.2f} | {processor:.2f} | {ratio:.2f} | {megabytes:,.0f} |"
            )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        measure(Path(sys.argv[2]), int(sys.argv[3]))
    else:
        main([int(rows) for rows in sys.argv[1:]] or [1_000_000, 10_000_000])
