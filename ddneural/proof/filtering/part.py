"""The proposed numbers of a safety filter."""

from dataclasses import dataclass

from ddneural.algebra import Array
from ddneural.proof.certificate import Part, Witness
from ddneural.system.design import Design
from ddneural.system.safety_filter import SafetyFilter


@dataclass(frozen=True, eq=False)
class Barrier(Part):
    """The filter's margins, one for each row, and bounds on the motion since a reading.

    On the filter's set, under any input, |x'| is within `speeds`. There x' is also within `strays` of the
    filter's own model under that input, at any state that the plant can reach while a reading is in use.
    """

    margins: Array
    entry_margins: Array
    speeds: Array
    strays: Array

    def filter(self, design: Design, level: float) -> SafetyFilter:
        return SafetyFilter(design, level, self.margins, self.entry_margins)


def filter_of(design: Design | None, witness: Witness | None) -> SafetyFilter | None:
    """None unless the witness is that of a filter."""
    if design is None or witness is None or (barrier := witness.part(Barrier)) is None:
        return None
    return barrier.filter(design, witness.level)
