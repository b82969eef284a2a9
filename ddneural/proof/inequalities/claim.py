"""One inequality over a box, and the answers that a back end can give."""

from dataclasses import dataclass
from typing import Literal, Protocol

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.proof.inequalities.graph import Node


@dataclass(frozen=True, eq=False)
class Claim:
    """At every point of `box` where all of `given` are ≤ 0, `goal` is defined and < 0.

    `box` has one row (low, high) for each variable. `state` gives the plant's state at such a point.
    The last `slight` variables range over [−1, 1] and matter too little to be worth cutting.
    """

    name: str
    box: Array
    given: tuple[Node, ...]
    goal: Node
    state: tuple[Node, ...]
    slight: int = 0


@dataclass(frozen=True, eq=False)
class Answer:
    """`point` holds the variables at a counterexample, or at the place that could not be decided."""

    verdict: Literal["proved", "counterexample", "undecided"]
    point: Array | None = None
    reason: str = ""
    boxes: int = 0

    @property
    def proved(self) -> bool:
        return self.verdict == "proved"


class Backend(Protocol):
    def __call__(self, claim: Claim, budget: Budget) -> Answer: ...
