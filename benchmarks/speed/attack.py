"""The CPU time of the attack that a result faces before it is called certified, with the exports it runs.

Run with: python benchmarks/speed/attack.py DIR ...
"""

import sys
import time
from pathlib import Path

import ddneural
from ddneural.sims.attack.refutation import refutation

for folder in map(Path, sys.argv[1:]):
    result, started = ddneural.load(folder), time.process_time()
    breach = refutation(result)
    print(f"{folder}: {time.process_time() - started:.2f} CPU s, {breach or 'no breach'}")
