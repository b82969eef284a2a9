"""Test vectors of a function with several ports: a run in closed loop, and then invalid arguments.

The expected values are the float64 ones. The tolerance comes from intervals that follow the float32
operations; it only judges a port, and no proof rests on it.
"""

import math
import random
from collections.abc import Mapping, Sequence

import numpy as np

from ddneural.algebra import FUNCTIONS, Array, Value
from ddneural.export.algebra import NUMPY_EXPORT
from ddneural.export.embedded.operations import RECORDER, Operation
from ddneural.export.embedded.routines import LARGEST, Vector, rounded_inward
from ddneural.export.interface import Float64Function, usual_inputs
from ddneural.proof.rounding.accuracy import FUNCTION_ERROR, ROUNDOFF, TINY
from ddneural.system.design import Design

Span = tuple[Value, Value]
_UPDATES = 200
_KEPT = (*range(8), *range(11, _UPDATES, 12))
_NEW_REQUESTS = 70  # updates between changes of the set points, or of the proposal
_SUBSTEPS = 4


def between_rest_and_ranges(centre: Array, ranges: Array, count: int) -> Array:
    """Float32 points, one a row, of which some are near the centre and some far from it."""
    generator = random.Random(0)  # unlike NumPy's, its stream is the same in every version
    shares = np.array([[generator.random() for _ in centre] for _ in range(count)])
    nearness = np.resize([0.01, 0.1, 0.3, 0.6, 0.99, 0.99], count)[:, None]
    return _single(centre + nearness * (ranges[:, 0] + shares * np.diff(ranges).T - centre))


def first_state(design: Design) -> Array:
    """One from which the controller is likely to take over: within `start`, or else beside the centre."""
    if (start := design.problem.start) is None:
        return _single(between_rest_and_ranges(design.centre, design.problem.ranges, 1)[0])
    return _single(start @ (0.375, 0.625))


@np.errstate(all="ignore")
def closed_run(function: Float64Function, design: Design) -> list[dict[str, Array]]:
    """The arguments at some updates of a run on the nominal model, with no delay, from a hand-over."""
    problem, model = design.problem, design.model
    state = first_state(design)
    known = {port.name: np.zeros(port.size) for port in function.inputs}
    known["last_actions"] = _single(model.input_equilibrium)
    run = []
    for k in range(_UPDATES):
        shares = (0.25, 0.75) if k // _NEW_REQUESTS % 2 else (0.875, 0.125)
        asked, proposed = (_single(ends @ shares) for ends in (problem.set_points, usual_inputs(design)))
        known |= {"obs": state, "set_points": asked, "proposed": proposed}
        run.append({port.name: known[port.name] for port in function.inputs})
        answers = function.evaluate(NUMPY_EXPORT, *(value[:, None] for value in run[-1].values()))
        known |= {p.name: _single(np.ravel(a)) for p, a in zip(function.outputs, answers, strict=True)}
        known |= {port.name: known[port.previous] for port in function.inputs if port.previous}
        state = _single(np.clip(_moved(design, state, known["actions"]), *problem.ranges.T))
    return [run[k] for k in _KEPT]


@np.errstate(all="ignore")
def call_vectors(
    function: Float64Function, outputs: Sequence[Operation], run: list[dict[str, Array]]
) -> list[Vector]:
    """The `run`, and its last update again with each port in turn NaN, infinite and far out of range."""
    cases = list(run)
    for name, usual in run[-1].items():
        far = [] if name in ("obs", "memory") else [1e9]
        for i, odd in enumerate((math.nan, -math.inf, *far)):
            cases.append(run[-1] | {name: np.where(np.arange(len(usual)) == i % len(usual), odd, usual)})
    columns = {name: np.column_stack([case[name] for case in cases]) for name in run[0]}
    exact = NUMPY_EXPORT.join(*function.evaluate(NUMPY_EXPORT, *columns.values()))
    low, high = spans(RECORDER.join(*outputs), columns)
    # A float32 limit is up to one step from the exact one.
    error = np.nan_to_num(high - low, nan=np.inf) + 4 * ROUNDOFF * np.abs(exact) + 2 * TINY
    return [
        Vector(
            {"state" if name == "obs" else name: value for name, value in case.items()},
            rounded_inward(np.column_stack([middle - radius, middle + radius])),
            {},
        )
        for case, middle, radius in zip(cases, exact.T, error.T, strict=True)
    ]


@np.errstate(all="ignore")
def spans(output: Operation, ports: Mapping[str, Array]) -> Span:
    """The least and the most that float32 can give, for arguments with one case a column."""
    known: dict[Operation, Span] = {}
    pending, cases = [output], next(iter(ports.values())).shape[1]
    while pending:
        if missing := [operand for operand in pending[-1].operands if operand not in known]:
            pending.append(missing[0])
            continue
        ready = pending.pop()
        operands = [known[operand] for operand in ready.operands]
        low, high = (ports[ready.name],) * 2 if ready.kind == "port" else _span(ready, *operands)
        known[ready] = np.broadcast_to(low, (ready.size, cases)), np.broadcast_to(high, (ready.size, cases))
    return known[output]


def _span(operation: Operation, *operands: Span) -> Span:
    kind, values = operation.kind, operation.values
    if kind == "constant":
        return _hull(values[:, None], _single(values[:, None]))
    (low, high), (other_low, other_high) = operands[0], operands[-1]
    size, other_size = (np.maximum(np.abs(a), np.abs(b)) for a, b in (operands[0], operands[-1]))
    match kind:
        case "add":
            return _wider(low + other_low, high + other_high, 2 * ROUNDOFF * (size + other_size))
        case "subtract":
            differ = (low != other_high) | (high != other_low)  # a number less itself is exact
            return _wider(low - other_high, high - other_low, 2 * ROUNDOFF * (size + other_size) * differ)
        case "multiply":
            corners = (a * b for a in (low, high) for b in (other_low, other_high))
            return _wider(*_hull(*corners), 2 * ROUNDOFF * size * other_size)
        case "matmul":
            middle, roundings = values @ (low + high) / 2, np.count_nonzero(values, axis=1)[:, None] + 2
            radius = np.abs(values) @ (high - low) / 2 + roundings * ROUNDOFF * (np.abs(values) @ size)
            return _wider(middle, middle, radius)
        case "join":
            return np.vstack([part[0] for part in operands]), np.vstack([part[1] for part in operands])
        case "pick" | "part":
            rows = slice(int(values[0]), int(values[0]) + operation.size)
            return low[rows], high[rows]
        case "repeat":
            return low, high
        case "negate":
            return -high, -low
        case "larger":
            return np.maximum(low, other_low), np.maximum(high, other_high)
        case "clip":
            return _hull(
                *(NUMPY_EXPORT.clip(end, b) for end in (low, high) for b in (values, _single(values)))
            )
        case "floor":
            return np.floor(low), np.floor(high)
        case "lookup":
            return _hull(
                *(NUMPY_EXPORT.lookup(t, end) for end in (low, high) for t in (values, _single(values)))
            )
        case "finite_or":
            return _hull(
                *(NUMPY_EXPORT.finite_or(end, v) for end in (low, high) for v in (values, _single(values)))
            )
        case "finite":
            return (1.0 * (size <= LARGEST).all(axis=0),) * 2
        case "zero":
            return 1.0 * (size == 0), 1.0 * ((low <= 0) & (high >= 0))
        case "within":
            surely, maybe = (
                (a >= values[:, :1]) & (b <= values[:, 1:]) for a, b in ((low, high), (high, low))
            )
            return 1.0 * surely.all(axis=0), 1.0 * maybe.all(axis=0)
        case "choose":
            ends = zip(operands[2], operands[1], strict=True)
            return _hull(*(np.where(test > 0, a, b) for a, b in ends for test in (low, high)))
    # The span is narrow, so a function has its extremes at the ends, or at zero.
    least, most = _hull(*map(FUNCTIONS[kind], (low, high, np.clip(0.0, low, high))))
    is_exact = kind in ("abs", "relu", "sign")
    return _wider(least, most, 0.0 * least if is_exact else FUNCTION_ERROR * np.maximum(np.abs(most), 1.0))


def _hull(*values: Array) -> Span:
    return np.min(values, axis=0), np.max(values, axis=0)


def _wider(low: Array, high: Array, margin: Array) -> Span:
    return low - margin, high + margin


def _moved(design: Design, state: Array, applied: Array) -> Array:
    """Roughly, by Euler's steps: the run need only visit likely states."""
    model, period = design.model, design.problem.period or 0.0
    steps = model.time_base.pieces(period, _SUBSTEPS)
    for _ in range(steps):
        rate = np.ravel(model.derivative(NUMPY_EXPORT, state[:, None], applied[:, None]))
        state = state + np.nan_to_num(rate) * (period / steps)
    return np.nan_to_num(state)


def _single(values: Array) -> Array:
    return np.clip(values, -LARGEST, LARGEST).astype(np.float32).astype(float)
