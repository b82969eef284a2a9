"""Test vectors: states, with the answers of the proved float64 networks for a float32 port to meet."""

import math
import random

import numpy as np

from ddneural.algebra import Array
from ddneural.export.algebra import NUMPY_EXPORT
from ddneural.export.embedded.metadata import output_error
from ddneural.export.embedded.routines import LARGEST, Vector, rounded_inward, safe_level, wrap_error
from ddneural.export.wrapping import Wrap
from ddneural.proof.angle_windows import TURN
from ddneural.proof.float32 import evaluation_error
from ddneural.proof.rounding.policies import policy_error
from ddneural.system.design import Design
from ddneural.system.policy import Policy

_COUNT = 48


@np.errstate(all="ignore")
def controller_vectors(design: Design, level: float, fallback: Array) -> list[Vector]:
    """States in range, the same a turn away if angles wrap, states far out of range, and invalid ones."""
    ranges, centre = design.problem.ranges, design.problem.equilibrium
    wrap, limits = Wrap.of(design.problem, design.model), rounded_inward(design.problem.limits)
    periodic = Wrap.of_plant(design.problem, design.model).wrapped
    generator = random.Random(0)  # unlike NumPy's, its stream is the same in every version
    shares = np.array([[generator.random() for _ in centre] for _ in range(_COUNT)])
    nearness = np.resize([0.01, 0.1, 0.3, 0.6, 0.99, 0.99], _COUNT)[:, None]
    states = np.vstack([centre, centre + nearness * (ranges[:, 0] + shares * np.diff(ranges).T - centre)])
    rounding, error = wrap_error(ranges, wrap, 1), output_error(design)
    # A state with V below a quarter of the level must be found inside, unless float32 is too coarse for V.
    levels = (level / 4 if safe_level(design, level, rounding) > 0.7 * level else -math.inf, level)
    cases = [_expected(design, levels, state, state, error) for state in _single(states)]
    if any(wrap.wrapped):
        error = error + (
            policy_error(design.controller, ranges, rounding)
            if isinstance(design.controller, Policy)
            else evaluation_error(design.controller.evaluate, ranges, rounding)
        )
        for state in _single(states[:8] + np.outer(np.resize([TURN, -TURN], 8), wrap.wrapped)):
            exact = np.ravel(wrap.apply(NUMPY_EXPORT, state[:, None]))
            case = _expected(design, levels, state, exact, error)
            cases.append(case if periodic == wrap.wrapped else _vector(state, case.bounds, False))
    far = [centre + 1000 * (ranges[:, 0] - centre), np.resize([LARGEST, -LARGEST], len(centre))]
    cases += [_vector(state, limits, None if all(periodic) else False) for state in _single(np.array(far))]
    resting = _single(np.column_stack([fallback, fallback]))
    for i, invalid in enumerate((math.nan, math.inf, -math.inf)):
        cases.append(
            _vector(np.where(np.arange(len(centre)) == i % len(centre), invalid, states[0]), resting, False)
        )
    return cases


def _expected(
    design: Design, levels: tuple[float, float], state: Array, exact: Array, error: Array
) -> Vector:
    limits = design.problem.limits
    inputs = np.clip(design.controller(exact)[:, None] + np.outer(error, (-1.0, 1.0)), *limits.T[:, :, None])
    value = float(design.lyapunov(exact))
    inside = True if value < levels[0] else False if value > levels[1] else None
    return _vector(state, rounded_inward(inputs), inside)


def _vector(state: Array, inputs: Array, inside: bool | None) -> Vector:
    """`inside` is None where either answer will do."""
    return Vector({"state": state}, inputs, {"inside": inside})


def _single(values: Array) -> Array:
    return np.clip(values, -LARGEST, LARGEST).astype(np.float32).astype(float)
