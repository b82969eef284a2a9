"""Whether closed boxes cover a box. It only compares doubles, so it is exact."""

from collections.abc import Sequence

import numpy as np

from ddneural.algebra import Array


def gap_in_cover(box: Array, pieces: Sequence[Array]) -> Array | None:
    """A part of `box` whose inside meets no piece, or None if every point lies in one."""
    pending = [(box, np.array(pieces, dtype=float).reshape(-1, *box.shape))]
    while pending:
        part, near = pending.pop()
        (low, high), starts, ends = part.T, near[..., 0], near[..., 1]
        spanning = (starts <= low) & (high <= ends)
        if spanning.all(axis=1).any():
            continue
        near = near[(spanning | ((starts < high) & (low < ends))).all(axis=1)]
        if not len(near):
            return part
        # A piece that meets the part and does not hold it has an end strictly inside it.
        inside = (low[:, None] < near) & (near < high[:, None])
        side = int(inside.sum(axis=(0, 2)).argmax())
        cuts = np.sort(near[:, side][inside[:, side]])
        pending += [(half, near) for half in cut(part, side, cuts[len(cuts) // 2])]
    return None


def cut(box: Array, side: int, at: float) -> tuple[Array, Array]:
    lower, upper = box.copy(), box.copy()
    lower[side, 1] = upper[side, 0] = at
    return lower, upper
