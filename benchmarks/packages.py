"""Flash, RAM and cycles of the Arduino package of each folder, on an Uno under simavr.

python benchmarks/packages.py FOLDER...
"""

import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))

from uno_board import build, example, halting, measured, serial_lines

import ddneural
from ddneural.export.packages.arduino import arduino_library
from ddneural.export.packages.package import Source
from ddneural.export.packages.uno import estimated_needs


def measure(name, result):
    source = Source(result, b"")
    with tempfile.TemporaryDirectory() as work:
        package = arduino_library(source, Path(work, "libraries", "controller"))
        print(name, estimated_needs(source), *package.notes, sep="\n  ")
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
