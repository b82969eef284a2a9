"""For each folder: the time of an engaged update in C here, and flash, RAM and cycles on an Uno under simavr.

python benchmarks/packages.py FOLDER-or-CASE...
"""

import subprocess
import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))

from reporting import figure, header, note, row
from subjects import folder_of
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
    const double rest[] = { %s }, command[] = { %s }, asked[] = { %s };
    double readings[DDNEURAL_READINGS], inputs[DDNEURAL_INPUTS];
    long k, engaged = 0, count = 200000;
    const clock_t start = clock();
    for (k = 0; k < count; ++k) {
        for (int i = 0; i < DDNEURAL_READINGS; ++i) {
            readings[i] = rest[i] + 1e-5 * (k %% 7 + 1);
        }
        engaged += ddneural_update(&loop, readings, asked, command, inputs) == DDNEURAL_ENGAGED;
    }
    const double each = 1e6 * (clock() - start) / CLOCKS_PER_SEC / count;
    printf("%%f", each);
    return engaged < count / 2;
}
"""


def host_time(source, sources):
    rests = (
        ", ".join(repr(s.raw(s.rest)) for s in signals)
        for signals in (source.call.readings, source.call.inputs)
    )
    asked = ", ".join(map(str, [*source.result.problem.set_points.mean(axis=1), 0]))
    (sources / "main.txt").write_text(TIMED % (*rests, asked))
    command = ["gcc", "-O2", "-xc", "main.txt", "loop.c", "controller.c", "-lm", "-o", "timed"]
    subprocess.run(command, cwd=sources, check=True)
    return float(subprocess.check_output([sources / "timed"], text=True))


def measure(name, result):
    source = Source(result, b"")
    with tempfile.TemporaryDirectory() as work:
        package = arduino_library(source, Path(work, "libraries", "controller"))
        note(name, estimated_needs(source), *package.notes)
        here, board = host_time(source, package.path / "src"), measured(source, package.path, Path(work))
        sketch = halting(example(package.path), 1)
        firmware = build(package.path, sketch, Path(work), "#define RUN_TEST_VECTORS 1\n")[0]
        sizes = (f"{board[key]:,} B" for key in ("flash", "ram"))
        times = (f"{board[key]:,} cycles, {board[key] / 16e3:.1f} ms" for key in ("cycles", "engaged_cycles"))
        row(f"`{name}`", *sizes, *times, serial_lines(firmware)[1].lstrip("# "), f"{figure(here, 2)} µs")


if __name__ == "__main__":
    sizes = "Flash, of 32,256 B", "RAM, of 2,048 B"
    header("Controller", *sizes, "Longest update", "Engaged update", "Its test vectors", "Engaged, on a PC")
    for name in sys.argv[1:]:
        with folder_of(name) as folder:
            measure(name, ddneural.load(folder))
