"""The part of a witness that brings the final error from the inner set's size down to the loop's gain."""

from dataclasses import dataclass

import numpy as np

from ddneural.algebra import Array
from ddneural.proof.certificate import Part


@dataclass(frozen=True, eq=False)
class Settling(Part):
    """Where the sums of impulse responses start: |x − x*| ≤ `inner_reach`, |`directions` (x − x*)| ≤ `along`.

    `inner_reach` is the final error that the proof of the region gives; None if that proves convergence.
    Within the inner set, a state that is beyond `turning` moves back, whatever the input.
    `shares` split the final errors, of the states and then the inputs, by cause. They explain, and are no
    part of the claim.
    """

    inner_reach: Array | None
    directions: Array
    along: Array
    shares: dict[str, Array]
    turning: Array | None = None

    @property
    def states(self) -> Array | None:
        """The bounds on |x − x*| from which the sums start."""
        if self.inner_reach is None or self.turning is None:
            return self.inner_reach
        return np.minimum(self.inner_reach, self.turning)
