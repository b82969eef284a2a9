"""From a graph to the flat program that the kernels run, and ranges of nodes over boxes."""

from collections import Counter
from collections.abc import Sequence
from itertools import chain, filterfalse

import numpy as np

from ddneural.algebra import Array
from ddneural.proof.inequalities.graph import Node, ancestors
from ddneural.proof.native import elementary, taylor
from ddneural.proof.native.kernels import enclose_boxes
from ddneural.proof.native.simd import LANES, allocate
from ddneural.proof.native.taylor import Program

Terms = tuple[Sequence[float], Sequence[Node]]
"""The weights and the operands of a sum."""
Offset = Sequence[float]
"""A constant, as its value and its error."""
_NONE: Terms = (), ()


def compile_program(outputs: Sequence[Node], dimension: int) -> Program:
    """Merge sums where that is exact, and enclose the constants once instead of for every box.

    A variable beyond `dimension` is enclosed as a constant anywhere in [−1, 1].
    """
    nodes = ancestors(outputs)
    uses = Counter(chain.from_iterable([node.operands for node in nodes]))
    varying: set[Node] = set()
    terms: dict[Node, Terms] = {}
    for node in nodes:
        if not varying.isdisjoint(node.operands) or (node.kind == "variable" and node.index < dimension):
            varying.add(node)
        else:
            terms[node] = _NONE
    offsets = _enclose_constants(list(terms))
    for node in nodes:
        if node.kind != "sum" or node in terms:
            continue
        weights: list[float] = []
        parts: list[Node] = []
        value, error, size = node.constant, 0.0, abs(node.constant)
        for weight, operand in zip(node.weights, node.operands, strict=True):
            factors, inner = terms.get(operand, _NONE)
            # A product of two weights is exact when one of them is ±1.
            if len(factors) == 1 and abs(factors[0]) == 1:
                weights.append(weight * factors[0])
            elif operand in terms and (not factors or (abs(weight) == 1 and uses[operand] == 1)):
                weights += factors if weight == 1 else [-factor for factor in factors]
            else:
                weights.append(weight)
                parts.append(operand)
                continue
            parts += inner
            middle, radius = offsets[operand]
            value, error = value + weight * middle, error + abs(weight) * radius
            size += abs(weight * middle)
        # Each term rounds twice, by at most 2^-53 of the size. This also carries an overflow into the error.
        error += (len(node.operands) + 1) * 2.0**-50 * (size + error) + taylor.TINY
        terms[node], offsets[node] = (weights, parts), (value, error)
    return _assemble(_schedule(outputs, terms), outputs, terms, offsets, dimension)


def enclose(outputs: Sequence[Node], boxes: Array) -> Array:
    """Bounds (low, high) of each output over each box: shape (boxes, outputs, 2). NaN means no bound."""
    return bounds(compile_program(outputs, boxes.shape[1]), boxes)


def value_bounds(constants: Sequence[Node]) -> Array:
    """Bounds (low, high) of nodes that depend on no variable."""
    bounded: Array = enclose(constants, np.zeros((1, 1, 2)))[0]
    return bounded


def bounds(program: Program, boxes: Array) -> Array:
    middle, radius = np.moveaxis(_run(program, boxes), -1, 0)
    with np.errstate(all="ignore"):
        ends = np.stack([np.nextafter(middle - radius, -np.inf), np.nextafter(middle + radius, np.inf)], -1)
    return np.where(np.isfinite(radius)[..., None], ends, np.nan)


def affine_bounds(program: Program, boxes: Array) -> tuple[Array, Array, Array, Array]:
    """On each box, the outputs are within `errors` of centres + Σ δ_i slopes[i], for one |δ| ≤ 1.

    Returns centres, slopes, errors, and the size of the second-order terms that hold each side. Their
    shapes are (boxes, outputs) and (boxes, sides, outputs). An error that is not finite means no bound.
    """
    dimension, width = program.dimension, program.width
    boxes, ends = np.array(boxes, dtype=float, order="C"), np.empty((LANES, len(program.output_rows), 2))
    scratch = allocate(program.rows), allocate(program.note_rows), allocate(2 * dimension)
    rows = np.arange(width + taylor.SUMMARY_ROWS)[:, None] + program.output_rows
    batches = []
    for first in range(0, len(boxes), LANES):  # the models of one batch stay in the scratch memory
        enclose_boxes(program, *scratch, boxes[first : first + LANES], ends)
        batches.append(scratch[0][rows].transpose(2, 0, 1))
    models = np.concatenate(batches)[: len(boxes)]
    summary, (i, j) = models[:, width:], np.triu_indices(dimension)
    holds = np.maximum(np.eye(dimension)[i], np.eye(dimension)[j]).T
    with np.errstate(all="ignore"):
        errors = (
            summary[:, taylor.CURVED] + summary[:, taylor.ERROR] + program.slack * summary[:, taylor.SIZE]
        )
        bends = holds @ np.abs(models[:, 1 + dimension : width])
    return models[:, 0], models[:, 1 : 1 + dimension], errors, bends


def _run(program: Program, boxes: Array) -> Array:
    result = np.empty((len(boxes), len(program.output_rows), 2))
    scratch = allocate(program.rows), allocate(program.note_rows), allocate(2 * program.dimension)
    enclose_boxes(program, *scratch, np.array(boxes, dtype=float, order="C"), result)
    return result


def _enclose_constants(constants: list[Node]) -> dict[Node, Offset]:
    """`constants` come after their operands, which are all among them."""
    offsets: dict[Node, Offset] = {}
    terms: dict[Node, Terms] = {}
    for node in constants:
        if node.kind in ("sum", "variable"):
            terms[node], offsets[node] = (
                (node.weights, node.operands),
                (node.constant, float(node.kind != "sum")),
            )
    if computed := [node for node in constants if node.operands]:
        program = _assemble(ancestors(computed), computed, terms, offsets, 1)
        offsets.update(zip(computed, _run(program, np.zeros((1, 1, 2)))[0].tolist(), strict=True))
    return offsets


def _schedule(outputs: Sequence[Node], terms: dict[Node, Terms]) -> list[Node]:
    """Depth first, so that a model is used while it is still in the cache."""
    order: dict[Node, None] = {}
    opened: set[Node] = set()
    pending = list(outputs)
    while pending:
        node = pending[-1]
        if node in opened:
            order[pending.pop()] = None
        else:
            opened.add(node)
            pending += filterfalse(opened.__contains__, terms[node][1] if node in terms else node.operands)
    return list(order)


def _assemble(
    schedule: list[Node],
    outputs: Sequence[Node],
    terms: dict[Node, Terms],
    offsets: dict[Node, Offset],
    dimension: int,
) -> Program:
    width = (dimension + 1) * (dimension + 2) // 2
    stride = width + taylor.SUMMARY_ROWS
    reads = [terms.get(node) or ((1.0, 1.0)[: len(node.operands)], node.operands) for node in schedule]
    position = {node: step for step, node in enumerate(schedule)}
    sources = np.array([position[part] for _, parts in reads for part in parts], dtype=np.int64)
    readers = np.repeat(np.arange(len(schedule)), [len(parts) for _, parts in reads])
    output_steps = np.array([position[node] for node in outputs], dtype=np.int64)
    # A model's rows are free again after its last reader; an output's never are.
    last_read = np.zeros(len(schedule), dtype=np.int64)
    np.maximum.at(last_read, sources, readers)
    last_read[output_steps] = len(schedule)
    freed: list[list[int]] = [[] for _ in range(len(schedule) + 1)]
    flat: set[Node] = set()
    free: list[int] = []
    heads: list[int] = []
    rows, note_rows = stride, 1  # the first model's rows are the search's scratch
    for step, (node, (_, parts), last) in enumerate(zip(schedule, reads, last_read.tolist(), strict=True)):
        row, rows = (free.pop(), rows) if free else (rows, rows + stride)
        note = node.index
        if node in terms or node.kind == "variable":
            kind = taylor.SUM if node in terms else taylor.VARIABLE
            if flat.issuperset(parts):
                flat.add(node)
        else:
            kind = taylor.PRODUCT if node.kind == "product" else elementary.NAMES.index(node.kind)
            note, note_rows = note_rows, note_rows + 2 + dimension
        heads += kind, row, note, node in flat
        freed[last].append(row)
        free += freed[step]
    kinds, targets, notes, is_flat = np.array(heads, dtype=np.int64).reshape(-1, 4).T
    order = np.argsort(2 * readers + is_flat[sources], kind="stable")  # those with curvature first
    counts = np.bincount(readers, minlength=len(schedule))
    curved = np.bincount(readers[is_flat[sources] == 0], minlength=len(schedule))
    firsts = np.cumsum(counts) - counts
    longest = int(counts.max(initial=0))
    return Program(
        dimension=dimension,
        width=width,
        # A rule rounds fewer than longest + width + 32 times in a row, each time by at most 2^-53.
        slack=(longest + width + 32) * 2.0**-50,
        rows=rows,
        note_rows=note_rows,
        steps=np.column_stack([kinds, targets, firsts, firsts + curved, firsts + counts, notes]),
        offsets=np.array([end for node in schedule for end in offsets.get(node, (0.0, 0.0))]).reshape(-1, 2),
        operand_rows=targets[sources[order]],
        operand_steps=sources[order],
        weights=np.array(list(chain.from_iterable([weights for weights, _ in reads])), dtype=float)[order],
        output_rows=targets[output_steps],
        output_steps=output_steps,
    )
