"""For each folder: the time of an engaged update in C here, and flash, RAM and cycles on an Uno under simavr.

python benchmarks/packages.py FOLDER...
"""

import subprocess
import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))

from uno_board import build, example, halting, measured, serial_lines

import ddneural
from ddneural.export.packages.arduino import arduino_library
from ddneural.export.packages.package import Source
from ddneural.export.packages.uno import estimated_needs

TIMED = """#include <stdio.h>
#include <time.h>
#include "loop.h"
int main(void)
{
    static ddneural_loop loop;
    const double rest[] = { %s }, command[] = { %s };
    double readings[DDNEURAL_READINGS], inputs[DDNEURAL_INPUTS];
    long k, engaged = 0, count = 200000;
    const clock_t start = clock();
    for (k = 0; k < count; ++k) {
        for (int i = 0; i < DDNEURAL_READINGS; ++i) {
            readings[i] = rest[i] + 1e-5 * (k %% 7 + 1);
        }
        engaged += ddneural_update(&loop, readings, NULL, command, inputs) == DDNEURAL_ENGAGED;
    }
    const double each = 1e6 * (clock() - start) / CLOCKS_PER_SEC / count;
    printf("%%.2f us an update; %%ld of %%ld engaged", each, engaged, count);
}
"""


def host_time(source, sources):
    rests = (
        ", ".join(repr(s.raw(s.rest)) for s in signals)
        for signals in (source.call.readings, source.call.inputs)
    )
    (sources / "main.txt").write_text(TIMED % tuple(rests))
    command = ["gcc", "-O2", "-xc", "main.txt", "loop.c", "controller.c", "-lm", "-o", "timed"]
    subprocess.run(command, cwd=sources, check=True)
    return subprocess.check_output([sources / "timed"], text=True)


def measure(name, result):
    source = Source(result, b"")
    with tempfile.TemporaryDirectory() as work:
        package = arduino_library(source, Path(work, "libraries", "controller"))
        print(name, estimated_needs(source), *package.notes, sep="\n  ")
        print("  gcc -O2:", host_time(source, package.path / "src"))
        try:
            print(" ", measured(source, package.path, Path(work)))
            sketch = halting(example(package.path), 1)
            firmware, flash, *_ = build(package.path, sketch, Path(work), "#define RUN_TEST_VECTORS 1\n")
            print(f"  with the vectors: {flash} bytes of flash; {serial_lines(firmware)[1]}")
        except RuntimeError as error:
            print(f"  does not build: {str(error)[-300:]}")


if __name__ == "__main__":
    for folder in sys.argv[1:]:
        measure(folder, ddneural.load(folder))
