"""From a graph to the flat program that the kernels run, and ranges of nodes over boxes."""

from collections.abc import Sequence

import numpy as np

from ddneural.algebra import Array
from ddneural.proof.inequalities.graph import Node
from ddneural.proof.native import tape, taylor
from ddneural.proof.native.kernels import enclose_boxes
from ddneural.proof.native.simd import LANES, allocate_all
from ddneural.proof.native.tape import Indices, Tape
from ddneural.proof.native.taylor import END, FIRST, SIDES, TARGET, Program


def compile_program(outputs: Sequence[Node], dimension: int) -> Program:
    """Merge sums where that is exact, and enclose the constants once instead of for every box.

    A variable beyond `dimension` is enclosed as a constant anywhere in [−1, 1].
    """
    graph, ends = tape.flatten(outputs, dimension)
    constant = graph.steps[:, SIDES] == 0
    computed = np.flatnonzero(constant & (graph.steps[:, END] > graph.steps[:, FIRST]))
    if len(computed):
        place = np.cumsum(constant) - 1
        constants = Tape(graph.steps[constant], graph.offsets[constant], place[graph.sources], graph.weights)
        graph.offsets[computed] = _run(_assemble(constants, place[computed], 0), np.zeros((1, 0, 2)))[0]
    return _assemble(*tape.merge(graph, ends), dimension)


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
    dimension, width, models = program.dimension, program.width, _models(program, boxes)
    summary, (i, j) = models[:, width:], np.tril_indices(dimension)
    holds = np.maximum(np.eye(dimension)[i], np.eye(dimension)[j]).T
    with np.errstate(all="ignore"):
        errors = (
            summary[:, taylor.CURVED] + summary[:, taylor.ERROR] + program.slack * summary[:, taylor.SIZE]
        )
        bends = holds @ np.abs(models[:, 1 + dimension : width])
    return models[:, 0], models[:, 1 : 1 + dimension], errors, bends


def quadratic_bounds(program: Program, boxes: Array) -> tuple[Array, Array, Array, Array]:
    """The same, but for a further Σ β_j curves[j] with |β| ≤ 1, which `errors` then leave out.

    Returns centres, slopes, curves and errors. All outputs share one β, so their curves can cancel.
    """
    centres, slopes, curves, summary = np.split(
        _models(program, boxes), [1, 1 + program.dimension, program.width], axis=1
    )
    with np.errstate(all="ignore"):
        errors = summary[:, taylor.ERROR] + program.slack * summary[:, taylor.SIZE]
    return centres[:, 0], slopes, curves, errors


def _models(program: Program, boxes: Array) -> Array:
    """The outputs' Taylor models with their summaries: shape (boxes, rows, outputs)."""
    boxes, ends = np.array(boxes, dtype=float, order="C"), np.empty((LANES, len(program.output_rows), 2))
    scratch = _scratch(program)
    rows = np.arange(program.width + taylor.SUMMARY_ROWS)[:, None] + program.output_rows
    batches = []
    for first in range(0, len(boxes), LANES):  # the models of one batch stay in the scratch memory
        enclose_boxes(program, *scratch, boxes[first : first + LANES], ends)
        batches.append(scratch[0][rows].transpose(2, 0, 1))
    return np.concatenate(batches)[: len(boxes)]


def _scratch(program: Program) -> list[Array]:
    return allocate_all((program.rows, len(program.steps) * taylor.NOTE_ROWS, 2 * program.dimension))


def _run(program: Program, boxes: Array) -> Array:
    result = np.empty((len(boxes), len(program.output_rows), 2))
    enclose_boxes(program, *_scratch(program), np.array(boxes, dtype=float, order="C"), result)
    return result


def _assemble(graph: Tape, outputs: Indices, dimension: int) -> Program:
    width = (dimension + 1) * (dimension + 2) // 2
    stride, steps = width + taylor.SUMMARY_ROWS, graph.steps
    steps[:, TARGET] = (
        np.arange(1, len(steps) + 1) * stride
    )  # the first model's rows are the search's scratch
    longest = int((steps[:, END] - steps[:, FIRST]).max(initial=0))
    return Program(
        dimension=dimension,
        width=width,
        # A rule rounds fewer than longest + width + 32 times in a row, each time by at most 2^-53.
        slack=(longest + width + 32) * 2.0**-50,
        rows=(len(steps) + 1) * stride,
        steps=steps,
        offsets=graph.offsets,
        operand_rows=(graph.sources + 1) * stride,
        operand_steps=graph.sources,
        weights=graph.weights,
        output_rows=(outputs + 1) * stride,
        output_steps=outputs,
    )
