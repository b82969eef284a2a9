"""The two float32 functions that ONNX and C share: the controller, and the test for the certified set."""

import math

import numpy as np

from ddneural.algebra import Algebra, Array, Value
from ddneural.errors import InputError
from ddneural.export.control_law import defined_command, resting_input
from ddneural.export.embedded.operations import RECORDER, Operation, Routine
from ddneural.export.estimation import CLAMP
from ddneural.export.wrapping import Wrap
from ddneural.proof.angle_windows import TURN, reported_ranges
from ddneural.proof.float32 import ROUNDOFF, TINY, evaluation_error, float32_error
from ddneural.result import Result
from ddneural.system.design import Design
from ddneural.system.policy import Policy

LARGEST = float(np.finfo(np.float32).max)
# A wrap by more turns rounds more and needs a wider margin. Beyond the last, the answer is "outside".
TURN_COUNTS = (1, 32, 1024)


def control_routine(design: Design) -> Routine:
    problem, controller = design.problem, design.controller
    n, m = len(problem.states), len(problem.inputs)
    clamp = np.outer(np.ones(n), (-CLAMP, CLAMP)) * np.abs(reported_ranges(problem, design.model)).max()
    limits = rounded_inward(problem.limits)
    # A policy's terms may have poles beyond the ranges, which `defined_command` allows for.
    covered = problem.ranges if isinstance(controller, Policy) else clamp
    if not (np.isfinite(float32_error(controller, covered)).all() and (limits[:, 0] <= limits[:, 1]).all()):
        raise InputError(
            "the controller does not fit in float32; use `scale` and `offset` in the problem file to bring "
            "the ranges and limits nearer to 1"
        )
    state = Wrap.of(problem, design.model).apply(RECORDER, Operation("state", n), Operation.floor)
    clamped = Operation("clip", n, (state,), clamp)
    control = defined_command(RECORDER, controller, clamped)
    if clamped not in control.uses():  # constant laws; the exports still take a state
        control = control + RECORDER.matmul(np.zeros((m, n)), RECORDER.finite_or(clamped, np.zeros(n)))
    return Routine(Operation("clip", m, (control,), limits), resting_input(controller, limits))


def tested_level(result: Result) -> float:
    """What the test for the certified set compares V with. An estimate must lie deeper than a state."""
    witness = result.certificate.witness
    return witness.estimate_level if witness and result.model.observer else result.certificate.level


def inside_routine(design: Design, level: float) -> Routine:
    """1 only if the real state, before its cast to float32, is within the ranges and has V ≤ level.

    At level 0 there is no such state.
    """
    ranges, wrap = design.problem.ranges, Wrap.of_plant(design.problem, design.model)
    given = Operation("state", len(ranges))
    state = wrap.apply(RECORDER, given, Operation.floor)
    parts = [state, design.lyapunov.evaluate(RECORDER, state)]
    if any(wrap.wrapped):
        parts.append(wrap.turns(RECORDER, given, Operation.floor))
    checked, answers = RECORDER.stack(parts), []
    for turns in TURN_COUNTS if any(wrap.wrapped) else (0,):
        error = wrap_error(ranges, wrap, turns)
        top = safe_level(design, level, error * wrap.wrapped) if level > 0 else -LARGEST
        bounds = [
            *(ranges + np.outer(error, (1.0, -1.0))),
            (-LARGEST, top),
            *[(-turns, turns)] * sum(wrap.wrapped),
        ]
        answers.append(Operation("within", 1, (checked,), rounded_inward(np.array(bounds))))
    answer = answers[0]
    for other in answers[1:]:
        answer = Operation("larger", 1, (answer, other))
    return Routine(answer, np.zeros(1))


def rounded_inward(intervals: Array) -> Array:
    """The widest finite float32 intervals inside the rows (low, high). No end is a denormal."""
    inward = np.array((1.0, -1.0))
    exact = np.clip(intervals, -LARGEST, LARGEST)
    exact = np.where(np.abs(exact) < TINY, np.where(exact * inward > 0, TINY * inward, 0.0), exact)
    nearest = exact.astype(np.float32)
    stepped = np.nextafter(nearest, (inward * LARGEST).astype(np.float32))
    return np.where((nearest - exact) * inward < 0, stepped, nearest).astype(float)


def wrap_error(ranges: Array, wrap: Wrap, turns: int) -> Array:
    """How far a state that lands in the ranges is off after its cast and a wrap by at most `turns`."""
    # The cast, the constant 2π, its product with the turns and the difference round once each, and none
    # of them is larger than the range plus the turns. Neither part is in all four.
    error: Array = (
        4 * ROUNDOFF * (np.abs(ranges).max(axis=1) + np.multiply(wrap.wrapped, turns * TURN)) + TINY
    )
    return error


def safe_level(design: Design, level: float, state_error: Array) -> float:
    """A computed V at or below this means that the exact V is at or below `level`."""
    lyapunov = design.lyapunov

    def features(algebra: Algebra, state: Value) -> Value:
        return lyapunov.network.evaluate(algebra, lyapunov.scaling.normalise(algebra, state))[0]

    errors = evaluation_error(features, design.problem.ranges, state_error)
    # The spare roundoffs in what follows cover the float64 rounding of these lines.
    distance = math.hypot(*errors) * (1 + ROUNDOFF)
    if lyapunov.form == "plain":
        return level * (1 - ROUNDOFF) - distance
    # ‖N‖ ≤ ‖computed N‖ + distance, and k squares add up with at most k + 1 roundings of each.
    radius, k = math.sqrt(level) * (1 - ROUNDOFF) - distance, len(errors)
    return radius**2 * (1 - (k + 2) * ROUNDOFF) - 4 * k * TINY if radius > 0 else -1.0
