"""From a graph to the flat program that the kernels run, and ranges of nodes over boxes."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from ddneural.algebra import Array
from ddneural.proof.inequalities.graph import Node, ancestors
from ddneural.proof.native import elementary, taylor
from ddneural.proof.native.kernels import enclose_boxes
from ddneural.proof.native.simd import LANES, allocate
from ddneural.proof.native.taylor import Program

Terms = list[tuple[float, Node]]


def compile_program(outputs: Sequence[Node], dimension: int) -> Program:
    """Merge sums where that is exact, and enclose the constants once instead of for every box.

    A variable beyond `dimension` is enclosed as a constant anywhere in [−1, 1].
    """
    graph = outputs[0].graph
    nodes = ancestors(outputs)
    uses = Counter(operand for node in nodes for operand in node.operands)
    varying: set[Node] = set()
    terms: dict[Node, Terms] = {}
    offsets: dict[Node, Node] = {}
    for node in nodes:
        if not (node.kind == "variable" and node.index < dimension) and varying.isdisjoint(node.operands):
            terms[node], offsets[node] = [], node
            continue
        varying.add(node)
        if node.kind != "sum":
            continue
        terms[node], fixed = [], [(1.0, graph.number(node.constant))]
        for weight, operand in zip(node.weights, node.operands, strict=True):
            inner = terms.get(operand)
            # A product of two weights is exact when one of them is ±1.
            if inner is not None and (
                not inner
                or (len(inner) == 1 and abs(inner[0][0]) == 1)
                or (abs(weight) == 1 and uses[operand] == 1)
            ):
                terms[node] += [(weight * factor, part) for factor, part in inner]
                fixed.append((weight, offsets[operand]))
            else:
                terms[node].append((weight, operand))
        offsets[node] = graph.sum(*zip(*fixed, strict=True))
    schedule = _schedule(outputs, terms)
    constants = [offsets[node] for node in schedule if node in offsets]
    values = dict(zip(constants, _enclose_constants(constants).tolist(), strict=True))
    sums = {
        node: (terms[node], values[offsets[node]][0], values[offsets[node]][1])
        for node in schedule
        if node in terms
    }
    return _assemble(schedule, outputs, sums, dimension)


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


def _enclose_constants(constants: Sequence[Node]) -> Array:
    nodes = ancestors(constants)
    sums = {
        node: (list(zip(node.weights, node.operands, strict=True)), node.constant, float(node.kind != "sum"))
        for node in nodes
        if node.kind in ("sum", "variable")
    }
    values: Array = _run(_assemble(nodes, constants, sums, 1), np.zeros((1, 1, 2)))[0]
    return values


def _schedule(outputs: Sequence[Node], terms: dict[Node, Terms]) -> list[Node]:
    """Depth first, so that a model is used while it is still in the cache."""
    order: dict[Node, None] = {}
    pending = [(node, False) for node in outputs]
    while pending:
        node, ready = pending.pop()
        if ready:
            order.setdefault(node)
        elif node not in order:
            operands = [part for _, part in terms[node]] if node in terms else node.operands
            pending.append((node, True))
            pending += [(operand, False) for operand in operands if operand not in order]
    return list(order)


def _assemble(
    schedule: list[Node],
    outputs: Sequence[Node],
    sums: dict[Node, tuple[Terms, float, float]],
    dimension: int,
) -> Program:
    width = (dimension + 1) * (dimension + 2) // 2
    stride = width + taylor.SUMMARY_ROWS
    reads = {n: sums[n][0] if n in sums else [(1.0, operand) for operand in n.operands] for n in schedule}
    last_read = {operand: node for node in schedule for _, operand in reads[node]}
    kept = set(outputs)
    position = {node: step for step, node in enumerate(schedule)}
    row: dict[Node, int] = {}
    flat: set[Node] = set()
    free: list[int] = []
    operands: Terms = []
    steps, rows, note_rows = [], stride, 1  # the first model's rows are the search's scratch
    for node in schedule:
        row[node], rows = (free.pop(), rows) if free else (rows, rows + stride)
        first, read = len(operands), reads[node]
        curved = [pair for pair in read if pair[1] not in flat]
        note = node.index
        if node in sums or node.kind == "variable":
            kind = taylor.SUM if node in sums else taylor.VARIABLE
            if not curved:
                flat.add(node)
        else:
            kind = taylor.PRODUCT if node.kind == "product" else elementary.NAMES.index(node.kind)
            note, note_rows = note_rows, note_rows + 2 + dimension
        operands += curved + [pair for pair in read if pair[1] in flat]
        steps.append((kind, row[node], first, first + len(curved), len(operands), note))
        free += [row[o] for o in dict.fromkeys(o for _, o in read) if last_read[o] is node and o not in kept]
    longest = max(map(len, reads.values()), default=0)
    return Program(
        dimension=dimension,
        width=width,
        # A rule rounds fewer than longest + width + 32 times in a row, each time by at most 2^-53.
        slack=(longest + width + 32) * 2.0**-50,
        rows=rows,
        note_rows=note_rows,
        steps=np.array(steps, dtype=np.int64).reshape(-1, 6),
        offsets=np.array([sums[n][1:] if n in sums else (0.0, 0.0) for n in schedule]).reshape(-1, 2),
        operand_rows=np.array([row[node] for _, node in operands], dtype=np.int64),
        operand_steps=np.array([position[node] for _, node in operands], dtype=np.int64),
        weights=np.array([weight for weight, _ in operands], dtype=float),
        output_rows=np.array([row[node] for node in outputs], dtype=np.int64),
        output_steps=np.array([position[node] for node in outputs], dtype=np.int64),
    )
