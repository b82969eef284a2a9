"""The two compiled loops: enclose a list of boxes, and search a stack of boxes depth first."""

from collections.abc import Callable
from typing import NamedTuple

from ddneural.algebra import Array
from ddneural.proof.native.adjoint import tighten
from ddneural.proof.native.bounds import build_lagrangian, centre_bounds, clip, radius
from ddneural.proof.native.quadratic import summit
from ddneural.proof.native.simd import (
    LANES,
    SOURCE_HASH,
    allocate_all,
    anywhere,
    entry_point,
    kernel,
    load,
    smaller,
    splat,
    store,
    where,
)
from ddneural.proof.native.splitting import score_sides
from ddneural.proof.native.taylor import CURVED, NOTE_ROWS, Program, execute

RUNNING, COUNTEREXAMPLE, TOO_FINE, UNDEFINED = range(4)
_OPEN, _SETTLED, _REFUTED = 0.0, 1.0, 2.0
FINEST = 2.0**-36
"""No side is cut below this share of the claim's box."""


class Scratch(NamedTuple):
    """The rows that one thread needs for one program."""

    memory: Array
    notes: Array
    adjoints: Array
    cubic: Array
    shares: Array
    work: Array
    point: Array
    boxes: Array
    window: Array
    scores: Array
    findings: Array

    @classmethod
    def for_program(cls, program: Program) -> "Scratch":
        sides, steps = program.dimension, len(program.steps)
        rows = {
            "memory": program.rows,
            "notes": steps * NOTE_ROWS,
            "adjoints": steps * (1 + sides),
            "cubic": sides + sides * program.width // 3,
            "shares": steps,
            "work": program.width,
            "point": sides,
            "boxes": 2 * sides,
            "window": 2 * sides,
            "scores": sides + 1,
            "findings": 2,
        }
        return cls(**dict(zip(rows, allocate_all(rows.values()), strict=True)))


@kernel
def _fill(lanes: Array, boxes: Array, first: int, count: int) -> None:
    dimension = boxes.shape[1]
    for lane in range(LANES):
        source = first + min(lane, count - 1)
        for i in range(dimension):
            lanes[i, lane], lanes[dimension + i, lane] = boxes[source, i, 0], boxes[source, i, 1]


@kernel
def _judge(program: Program, scratch: Scratch) -> None:
    """Leave each lane's verdict and upper bound in `findings`, and its unsettled part in `window`."""
    memory, window, dimension = scratch.memory, scratch.window, program.dimension
    goal = program.output_rows[-1]
    for i in range(dimension):
        store(window, i, splat(-1.0))
        store(window, dimension + i, splat(1.0))
    # A multiplier may have cancelled the very slope along which the goal alone settles most of the box.
    upper = smaller(clip(program, memory, goal, 1.0, window), clip(program, memory, 0, 1.0, window))
    upper = smaller(summit(program, memory, 0, 1.0, scratch.work, scratch.point), upper)
    settled = where(upper < 0.0, _SETTLED, _OPEN)
    refuted = where(centre_bounds(program, memory, goal)[0] > 0.0, _REFUTED, _OPEN)
    for k in range(len(program.output_rows) - 1):
        given = program.output_rows[k]
        settled = where(clip(program, memory, given, -1.0, window) < 0.0, _SETTLED, settled)
        low, high = centre_bounds(program, memory, given)
        if anywhere(smaller(low, load(memory, given + program.width + CURVED)) > 0.0):
            failing = summit(program, memory, given, -1.0, scratch.work, scratch.point) < 0.0
            settled = where(failing, _SETTLED, settled)
        refuted = where(high < 0.0, refuted, _OPEN)
    for i in range(dimension):
        settled = where(load(window, i) > load(window, dimension + i), _SETTLED, settled)
    store(scratch.findings, 0, where(settled > _OPEN, settled, refuted))
    store(scratch.findings, 1, upper)


@kernel
def _narrow(program: Program, scratch: Scratch, lane: int, box: Array) -> None:
    """The part of the lane's box that its window keeps, rounded outward."""
    dimension = program.dimension
    for i in range(dimension):
        low, high = scratch.boxes[i, lane], scratch.boxes[dimension + i, lane]
        centre, half, pad = 0.5 * (low + high), 0.5 * (high - low), program.slack * (abs(low) + abs(high))
        box[i, 0] = max(low, centre + half * scratch.window[i, lane] - pad)
        box[i, 1] = min(high, centre + half * scratch.window[dimension + i, lane] + pad)


@kernel
def _choose_side(scratch: Scratch, lane: int, box: Array, spans: Array) -> int:
    """The side with the best score, else the widest; −1 when none may be cut."""
    dimension = len(spans)
    side, best, widest, most = -1, 0.0, -1, FINEST
    for i in range(dimension):
        width = box[i, 1] - box[i, 0]
        if box[i, 0] < 0.5 * (box[i, 0] + box[i, 1]) < box[i, 1] and width > FINEST * spans[i]:
            score = scratch.scores[i, lane] * (scratch.window[dimension + i, lane] - scratch.window[i, lane])
            if best < score < 1e300:
                side, best = i, score
            if width > most * spans[i]:
                widest, most = i, width / spans[i]
    # Scores can starve a side for ever; a needle of a box is cut across.
    if side < 0 or (box[side, 1] - box[side, 0]) < 1e-4 * most * spans[side]:
        return widest
    return side


@kernel
def _has_shrunk(scratch: Scratch, lane: int, box: Array, spans: Array, side: int) -> bool:
    """Whether narrowing has done more than a cut of `side` would, so that the box is worth judging again."""
    dimension, kept = len(spans), 1.0
    for i in range(dimension):
        before = scratch.boxes[dimension + i, lane] - scratch.boxes[i, lane]
        matters = side < 0 or scratch.scores[i, lane] > 0.3 * scratch.scores[side, lane]
        if matters and before > FINEST * spans[i]:
            kept *= (box[i, 1] - box[i, 0]) / before
    return kept < 0.5


def _compile(source_hash: str) -> tuple[Callable[..., None], Callable[..., tuple[int, int, int]]]:
    def enclose_boxes(
        program: Program, memory: Array, notes: Array, lanes: Array, boxes: Array, out: Array
    ) -> None:
        """out[box, output] = (middle, radius)."""
        source_hash  # noqa: B018
        for first in range(0, len(boxes), LANES):
            count = min(LANES, len(boxes) - first)
            _fill(lanes, boxes, first, count)
            execute(program, memory, notes, lanes)
            for k, row in enumerate(program.output_rows):
                store(memory, 0, radius(program, memory, row))
                for lane in range(count):
                    out[first + lane, k, 0], out[first + lane, k, 1] = memory[row, lane], memory[0, lane]

    def explore(
        program: Program, scratch: Scratch, stack: Array, top: int, spans: Array, limit: int
    ) -> tuple[int, int, int]:
        """Work on stack[:top] for about `limit` boxes. Returns the status, the new top and the count.

        A box leaves the stack only when it is settled or replaced by boxes that cover its unsettled part.
        On any status but RUNNING, the box at fault is on top and the stack is no longer a cover.
        """
        source_hash  # noqa: B018
        memory, notes, work, done = scratch.memory, scratch.notes, scratch.work, 0
        while 0 < top <= len(stack) - LANES and done < limit:
            count = min(LANES, top)
            top -= count
            done += count
            _fill(scratch.boxes, stack, top, count)
            execute(program, memory, notes, scratch.boxes)
            # Numba optimises a kernel again at each level of calls above it, so large ones are called here.
            own = build_lagrangian(program, memory, scratch.adjoints)
            tighten(program, memory, notes, scratch.adjoints, scratch.cubic, work, scratch.scores, own)
            _judge(program, scratch)
            score_sides(program, memory, notes, scratch.shares, work, scratch.scores)
            for lane in range(count):
                if scratch.findings[0, lane] == _SETTLED:
                    continue
                box, twin = stack[top], stack[top + 1]
                if scratch.findings[0, lane] == _REFUTED:
                    for i in range(program.dimension):
                        box[i, 0], box[i, 1] = (
                            scratch.boxes[i, lane],
                            scratch.boxes[program.dimension + i, lane],
                        )
                    return COUNTEREXAMPLE, top + 1, done
                _narrow(program, scratch, lane, box)
                side = _choose_side(scratch, lane, box, spans)
                if _has_shrunk(scratch, lane, box, spans, side):
                    top += 1
                    continue
                if side < 0:
                    return (TOO_FINE if abs(scratch.findings[1, lane]) < 1e300 else UNDEFINED), top + 1, done
                for i in range(program.dimension):
                    twin[i, 0], twin[i, 1] = box[i, 0], box[i, 1]
                # The worse half goes on top, or the search could follow the edge of a failure to no end.
                end = int(memory[1 + side, lane] > 0.0)
                box[side, end] = twin[side, 1 - end] = 0.5 * (box[side, 0] + box[side, 1])
                top += 2
        return RUNNING, top, done

    return entry_point(enclose_boxes), entry_point(explore)


enclose_boxes, explore = _compile(SOURCE_HASH)
