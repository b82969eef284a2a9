"""What a certificate claims of every instant, and how a run is told to have broken it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ddneural.algebra import NUMPY, Array
from ddneural.result import Result
from ddneural.sims.initial_states import certified_design, may_start, start_corners
from ddneural.sims.integrate import Mask, within
from ddneural.system.design import Design

_ROUNDING = 1e-9  # of the ranges
_OF_THE_ERROR = 0.01  # what the integration may add to a final error


@dataclass(frozen=True, eq=False)
class Breach:
    """A run from `start` that was at `state` at `time`, against the claim."""

    cause: str
    start: Array
    state: Array
    time: float


@np.errstate(all="ignore")
def constraint_values(design: Design, states: Array) -> Array:
    """One row for each constraint, which holds where that is at most zero."""
    if not design.problem.constraints:
        return np.empty((0, len(states)))
    values = design.specification.safe(NUMPY, states.T)[2 * states.shape[1] :]
    return np.array([np.broadcast_to(value, len(states)) for value in values])


class Safety:
    """The ranges, the constraints and the limits of a certified result."""

    def __init__(self, result: Result) -> None:
        self._result, self._design, problem = result, certified_design(result), result.problem
        self._slack = _ROUNDING * np.ptp(problem.ranges, axis=1)
        self.ranges = problem.ranges + np.outer(self._slack, (-1.0, 1.0))

    def broken(self, states: Array, inputs: Array) -> Iterator[tuple[Mask, str]]:
        """A state that is NaN is one at which the integrator gave up, which shows nothing."""
        known = np.isfinite(states).all(axis=1)
        yield known & ~within(self.ranges, states), "it left the ranges"
        for name, values in zip(
            self._result.problem.constraints or (), self.constraints(states), strict=True
        ):
            yield known & ~(values <= 0), f"it broke the constraint {name}"
        yield known & ~within(self._result.problem.limits, inputs), "the input left its limits"

    def constraints(self, states: Array) -> Array:
        return constraint_values(self._design, states)

    def is_near(self, states: Array, earlier: Array) -> bool:
        """Whether a state could break a range or a constraint in a few times its change since `earlier`."""
        low, high = self.ranges.T
        now, before = (np.vstack([(low - x).T, (x - high).T, self.constraints(x)]) for x in (states, earlier))
        return bool(((now <= 0) & (now + 4 * np.abs(now - before) > 0)).any())

    def uncovered_starts(self) -> Iterator[Breach]:
        corners = start_corners(self._result.problem)
        for corner in corners[~may_start(self._result, corners)][:1]:
            yield Breach("the certified set does not hold this corner of start", corner, corner, 0.0)


def final_errors(result: Result, leeway: Array) -> Array:
    """The claim for each state and then each input, with the `leeway` of each state. Infinite if none."""
    problem, certificate = result.problem, result.certificate
    states = 0 * leeway if certificate.final_error is None else certificate.final_error
    if (inputs := certificate.final_input_error) is None:
        inputs = np.full(len(problem.inputs), np.inf)
    spans = np.ptp(result.model.signal_box(problem.ranges, problem.limits), axis=1)
    share = 10 * (leeway / spans[: len(leeway)]).max()
    return np.asarray(
        (1 + _OF_THE_ERROR) * np.concatenate([states, inputs])
        + np.concatenate([leeway, share * spans[len(leeway) :]])
    )
