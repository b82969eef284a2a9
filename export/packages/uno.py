"""Whether a controller is likely to fit on an Arduino Uno, from a count of its operations.

These are estimates that need no compiler. The build has the last word on flash, and the sketch on time.
"""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ddneural.elementary import RUNTIMES
from ddneural.export.embedded.c_source import Tables, statements
from ddneural.export.embedded.operations import Operation
from ddneural.export.embedded.routines import Block
from ddneural.export.packages.package import Source

FLASH, RAM, HERTZ = 32256, 2048, 16e6
# Cycles for one component, with avr-libc's floating point.
_CYCLES = {name: calls.avr_cycles for name, calls in RUNTIMES.items() if calls.avr_cycles}
_CYCLES |= {"reciprocal": 500, "multiply": 170, "add": 140, "subtract": 140, "clip": 140, "floor": 250}
_OTHER_CYCLES, _PRODUCT_AND_SUM, _SKETCH_CYCLES = 25, 290, 2500
_SKETCH_FLASH, _STATEMENT_FLASH, _SKETCH_RAM = 8200, 22, 420
_TANH_TABLES = 770  # in words of four bytes
_LIBRARY_NOTES = {
    "erf": "It will not build for an Uno, whose C library has no erf.",
    "exp": "An Uno's exp is outside the proof's allowance of 1e-6 of its value: for arguments within ±20 it "
    "is off by 1.5e-6, and by more beyond.",
}


class Needs(NamedTuple):
    """Bytes, and the cycles of the longest update: the one at which the controller takes over."""

    flash: int
    ram: int
    cycles: int


def estimated_needs(source: Source) -> Needs:
    blocks = {name: block for routine in source.routines for name, block in routine.blocks.items()}
    if "hand_over" in blocks:  # which computes "inside" as well
        del blocks["inside"]
    shared = Tables()
    texts = [statements(block, shared) for block in blocks.values()]
    code = sum(len(re.findall(r"\] = | \+ | \* ", text)) for text in texts)
    tables = shared.size + _TANH_TABLES * any("tanhf(" in text for text in texts)
    # The observer's history is kept, and is on the stack once or twice more.
    history = sum(routine.constants.get("memory_size", 0) for routine in source.routines)
    # About half of the arrays are in use at a time.
    arrays = sum(map(int, re.findall(r"float v\d+\[(\d+)\]", "".join(texts)))) // 2
    return Needs(
        _SKETCH_FLASH + 4 * tables + _STATEMENT_FLASH * code,
        _SKETCH_RAM + 4 * (arrays + history * (3 if "followed" in blocks else 2)),
        _SKETCH_CYCLES + _cycles(blocks.values()) + history * _CYCLES["clip"],
    )


def uno_notes(source: Source, period: float) -> list[str]:
    needs, notes = estimated_needs(source), []
    for memory, needed, size in (("flash", needs.flash, FLASH), ("RAM", needs.ram, RAM)):
        if needed > size:
            notes.append(f"It will not fit on an Uno: it needs about {needed} bytes of {memory}, of {size}.")
    if (seconds := needs.cycles / HERTZ) > period:
        notes.append(
            f"An Uno is too slow: its longest update takes about {1e3 * seconds:.3g} ms, and the period is "
            f"{1e3 * period:g} ms. Use a board with a floating-point unit."
        )
    blocks = (block for routine in source.routines for block in routine.blocks.values())
    kinds = {operation.kind for block in blocks for operation in block.value.uses()}
    return notes + [note for kind, note in _LIBRARY_NOTES.items() if kind in kinds]


def _cycles(blocks: Iterable[Block]) -> int:
    def cost(operation: Operation) -> int:
        if operation.kind == "matmul":  # a product with zero returns early
            entries = int(np.count_nonzero(operation.values))
            return _PRODUCT_AND_SUM * entries + _OTHER_CYCLES * operation.values.size
        return operation.size * _CYCLES.get(operation.kind, _OTHER_CYCLES) if operation.operands else 0

    return sum(cost(operation) for block in blocks for operation in block.value.uses())
