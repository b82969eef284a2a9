"""The proposed numbers of a manoeuvre's proof."""

from dataclasses import dataclass

from ddneural.algebra import Array
from ddneural.proof.certificate import Part


@dataclass(frozen=True, eq=False)
class Links(Part):
    """At sample k the state is within the rows (low, high) of sets[k]. The last sample is in the region.

    The region lies within the narrower `ranges`. Without a plan it holds the start, which is the only set.

    Each side of the start, and then each unknown of the parameters, is cut into so many `cuts`, and each
    hold into so many `pieces`. These two change only the cost and the tightness of the proof.
    """

    sets: Array
    ranges: Array
    cuts: tuple[int, ...]
    pieces: int
