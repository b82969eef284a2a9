"""The largest outputs of a linear recursion under bounded errors, by sums of impulse responses."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ddneural.algebra import Array
from ddneural.proof.matrices.balls import Ball
from ddneural.proof.matrices.spans import joined

SLACK = 1 + 2.0**-26
"""Outweighs the rounding of a sum of up to 10⁷ products that are not negative."""

_CHUNK = 2**18  # numbers in one block of responses
_MOST_STEPS, _MOST_WORK = 2**18, 2e9
_FADED = 1e-7  # of its first size: a response this small is left to the tail


@dataclass(frozen=True, eq=False)
class Error:
    """Numbers that may be anything at each step, within `sizes` @ (the bounds on the errors' sources)."""

    sizes: Array


@dataclass(frozen=True, eq=False)
class Form:
    """A vector that is linear in the recursion's state, whose key is None, and in the errors of one step."""

    blocks: dict[Error | None, Ball]

    @classmethod
    def within(cls, sizes: Array) -> "Form":
        """A new error."""
        return cls({Error(sizes): Ball.exactly(np.eye(len(sizes)))})

    @classmethod
    def joined(cls, forms: Sequence["Form"]) -> "Form":
        keys = dict.fromkeys(key for form in forms for key in form.blocks)
        widths = {key: block.middle.shape[1] for form in forms for key, block in form.blocks.items()}
        return cls({key: joined(*(form.block(key, widths[key]) for form in forms), axis=0) for key in keys})

    def __len__(self) -> int:
        return len(next(iter(self.blocks.values())).middle)

    def __getitem__(self, rows: slice | list[int]) -> "Form":
        return Form({key: block[rows] for key, block in self.blocks.items()})

    def __add__(self, other: "Form") -> "Form":
        both = {key: block + other.blocks[key] for key, block in self.blocks.items() if key in other.blocks}
        return Form(self.blocks | other.blocks | both)

    def __sub__(self, other: "Form") -> "Form":
        return self + Form({key: -block for key, block in other.blocks.items()})

    def times(self, matrix: Ball | Array) -> "Form":
        """With the matrix on the left."""
        left = matrix if isinstance(matrix, Ball) else Ball.exactly(matrix)
        return Form({key: left @ block for key, block in self.blocks.items()})

    def block(self, key: Error | None, width: int) -> Ball:
        return self.blocks.get(key) or Ball.exactly(np.zeros((len(self), width)))


@np.errstate(all="ignore")
def peak_gains(following: Form, outputs: Form, state_sizes: Array, scales: Array) -> Array:
    """The matrix that takes bounds on the sources to bounds on the outputs, a fixed number of steps later.

    With z⁺ = F z + G e, y = C z + D e, and any matrices H_k with H_0 = C,

        y = D e + Σ H_k G e_(−k−1) + Σ (H_k F − H_(k+1)) z_(−k−1) + H_T z_(−T).

    H_k is C Fᵏ in floating point, but nothing is assumed of it, nor that F is stable. The last two terms are
    the tail. They are bounded by `state_sizes`, so they fall geometrically as the bounds are used again.
    `scales` are typical values of the sources, and only decide T.
    """
    size, errors = len(following), [key for key in following.blocks if key is not None]
    step, first = following.block(None, size), outputs.block(None, size)
    pushes = joined(*(following.blocks[key] for key in errors), axis=1)
    sums, tail = np.zeros((len(outputs), pushes.middle.shape[1])), first.radius

    responses, leap = first.middle[None], step.middle
    typical = state_sizes @ scales
    faded, steps = _FADED * np.abs(first.middle) @ typical, 0
    most = min(_MOST_STEPS, _MOST_WORK / (first.middle.size * (size + pushes.middle.shape[1])))
    while 2 * responses.size + 2 * len(responses) * sums.size <= _CHUNK and len(responses) < 256:
        responses, leap = np.concatenate([responses, responses @ leap]), leap @ leap
    while True:
        later, here = responses @ leap, Ball.exactly(responses.reshape(-1, size))
        after = Ball.exactly(np.concatenate([responses[1:], later[:1]]).reshape(-1, size))
        sums = sums + (here @ pushes).size.reshape(-1, *sums.shape).sum(axis=0)
        tail = tail + (here @ step - after).size.reshape(responses.shape).sum(axis=0)
        responses, steps = later, steps + len(later)
        if steps >= most or not (np.abs(later[0]) @ typical > faded).any():
            break
    gains = sums @ np.vstack([key.sizes for key in errors]) + (tail + np.abs(responses[0])) @ state_sizes
    direct = (block.size @ key.sizes for key, block in outputs.blocks.items() if key is not None)
    return np.asarray(sum(direct, gains) * SLACK)
