"""What a new user waits for: --help, the first demo, its longest silence, verify and simulate.

Run with: python benchmarks/speed/first_use.py
"""

import itertools
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def timed(folder: str, *arguments: str) -> tuple[float, float]:
    """The seconds that a command takes, and the longest time in which it printed nothing."""
    command = [str(Path(sys.executable).with_name("ddneural")), *arguments]
    environment = os.environ | {"NUMBA_CACHE_DIR": f"{folder}/numba", "MPLCONFIGDIR": f"{folder}/matplotlib"}
    moments, lines = [time.monotonic()], []
    pipe, merged = subprocess.PIPE, subprocess.STDOUT
    with subprocess.Popen(command, cwd=folder, env=environment, stdout=pipe, stderr=merged) as process:
        for line in process.stdout or ():
            moments.append(time.monotonic())
            lines.append(line.decode())
    moments.append(time.monotonic())
    if process.returncode:
        sys.exit("".join(lines))
    return moments[-1] - moments[0], max(after - before for before, after in itertools.pairwise(moments))


def main() -> None:
    result = "ddneural-demo/pendulum"
    with tempfile.TemporaryDirectory() as folder:
        print("| Command | Seconds | Longest silence |\n|---|---|---|")
        for title, arguments in (
            ("`--help`", ["--help"]),
            ("`demo`, with nothing compiled yet", ["demo"]),
            ("`demo` again", ["demo"]),
            ("`verify` of its result", ["verify", result]),
            ("`simulate`", ["simulate", result]),
        ):
            seconds, silence = timed(folder, *arguments)
            print(f"| {title} | {seconds:.1f} | {silence:.1f} |", flush=True)


if __name__ == "__main__":
    main()
