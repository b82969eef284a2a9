"""The numbers that a proof by gains is given. None is trusted."""

from dataclasses import dataclass

from ddneural.algebra import Array
from ddneural.proof.certificate import Part


@dataclass(frozen=True, eq=False)
class GainProof(Part):
    """The linear loop that stands for the true one. Whatever it misses is enclosed, and counts as an error.

    Each unknown constant of the model set is cut into so many `cuts`, and the first goal into zones at the
    `edges`. `dynamics` has an [A B] for each cell of the constants and each zone. `rest_slopes` say for each
    zone how the state and the input of rest follow the held states. The two rows of `passed` are the shares
    of a command that the slew and the limits are taken to let through.

    `reach` has rows (low, high) that the states and then the inputs keep from the hand-over on. `shares` says
    about how much of each final error comes from each cause, and is no part of the claim.
    """

    cuts: tuple[int, ...]
    edges: Array
    dynamics: Array
    rest_slopes: Array
    passed: Array
    reach: Array
    shares: dict[str, Array]
