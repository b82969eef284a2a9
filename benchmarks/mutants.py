"""Weaken the trusted code in one place at a time, in a copy, and check that a test then fails.

Run with: python benchmarks/mutants.py [TEXT ...] [--seconds S]
The mutants are in mutants.txt. With TEXT, only those whose line or file name holds one of them run.
With --seconds, they run in an order drawn from the commit's hash, and none starts after that time.
"""

import argparse
import math
import os
import random
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
TESTS = ["tests/proof", "tests/system", "tests/identification", "tests/sims", "tests/export"]
OUTER_FOLDERS = ("adapters", "export", "sims")  # beside ddneural/ in the checkout, inside it once installed
TEST_FAILED = 1  # pytest's other statuses mean that the mutant or the selection is broken


class Mutant(NamedTuple):
    file: str
    code: str
    weakened: str
    test: str

    @property
    def source(self) -> str:
        home = ROOT if Path(self.file).parts[0] in OUTER_FOLDERS else ROOT / "ddneural"
        return (home / self.file).read_text(encoding="utf-8")


def mutants() -> Iterator[Mutant]:
    file = ""
    for line in Path(__file__).with_suffix(".txt").read_text(encoding="utf-8").splitlines():
        if line.startswith("[") and "⇒" not in line:
            file = line.strip("[]")
        elif line and not line.startswith("#"):
            yield Mutant(file, *(part.strip() for part in line.split("⇒")))


def test_files(mutant: Mutant) -> list[str]:
    """Collecting only the files that can hold the test saves most of a mutant's time."""
    word = mutant.test.split()[0]
    files = (path for folder in TESTS for path in sorted((ROOT / folder).rglob("test_*.py")))
    holding = [str(path) for path in files if word in path.name + path.read_text(encoding="utf-8")]
    return holding if holding and " or " not in mutant.test else TESTS


def outcome(mutant: Mutant) -> str:
    source = mutant.source
    if source.count(mutant.code) != 1:
        return "OUT OF DATE"
    with tempfile.TemporaryDirectory() as copy:
        for part in ("", *OUTER_FOLDERS):
            shutil.copytree(ROOT / (part or "ddneural"), Path(copy, "ddneural", part))
        weakened = source.replace(mutant.code, mutant.weakened)
        Path(copy, "ddneural", mutant.file).write_text(weakened, encoding="utf-8")
        run = subprocess.run(
            [
                sys.executable,
                "-P",
                "-m",
                "pytest",
                "-xq",
                "-p",
                "no:cacheprovider",
                "-k",
                mutant.test,
                *test_files(mutant),
            ],
            cwd=ROOT,
            env=os.environ | {"PYTHONPATH": copy},
            capture_output=True,
            text=True,
        )
    # A mutant that does not even run shows nothing. Under -x, a test file that does not load gives status 1.
    if any(fault in run.stdout for fault in ("TypingError", "NameError", "SyntaxError", "ERROR collecting")):
        return "BROKEN"
    return {0: "SURVIVED", TEST_FAILED: "caught"}.get(run.returncode, "BROKEN")


def in_turn(chosen: list[Mutant], commit: str) -> list[Mutant]:
    """An order that is the same for one commit, and new for the next."""
    return random.Random(commit).sample(chosen, len(chosen))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("texts", nargs="*", default=[""], metavar="TEXT")
    parser.add_argument("--seconds", type=float, default=math.inf)
    options, started = parser.parse_args(), time.monotonic()
    chosen = [m for m in mutants() if any(text in " ".join(m) for text in options.texts)]
    if options.seconds < math.inf:
        head = subprocess.run(["git", "rev-parse", "HEAD"], cwd=ROOT, capture_output=True, text=True)
        chosen = in_turn(chosen, head.stdout)
    verdicts = []
    for mutant in chosen:
        verdicts.append(outcome(mutant))
        print(f"{verdicts[-1]:<12}{mutant.file}: {mutant.code} ⇒ {mutant.weakened}", flush=True)
        if time.monotonic() - started > options.seconds:
            break
    print(f"{verdicts.count('caught')} of {len(verdicts)} mutants were caught")
    sys.exit(set(verdicts) != {"caught"})


if __name__ == "__main__":
    main()
