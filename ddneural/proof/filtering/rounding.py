"""How far the filter's tests, run in float32, can be from the exact ones."""

import itertools
from typing import NamedTuple

import numpy as np

from ddneural.algebra import Array
from ddneural.proof.angle_windows import reported_ranges
from ddneural.proof.rounding.accuracy import TINY
from ddneural.proof.rounding.error_algebra import CELLS, Cells
from ddneural.system.safety_filter import SafetyFilter

_CELLS = 4096


class Rounding(NamedTuple):
    """For each row. Where float32 finds a test not above zero, the exact test is not above this."""

    tests: Array
    entry: Array


@np.errstate(all="ignore")
def filter_rounding(guard: SafetyFilter) -> Rounding:
    """For any reading from within the ranges, and any commands. Raises `UnboundedError`."""
    problem = guard.design.problem
    reported = np.nextafter(reported_ranges(problem, guard.design.model), (-np.inf, np.inf))
    cuts = max(1, int(_CELLS ** (1 / len(reported)) + 1e-9))
    sides = [list(itertools.pairwise(np.linspace(low, high, cuts + 1))) for low, high in reported]
    obs = Cells.cast(*np.array(list(itertools.product(*sides))).T)
    commands = Cells.cast(problem.limits[:, :1], problem.limits[:, 1:])
    tests = guard.tests(CELLS, guard.foreseen(CELLS, obs, commands), commands)
    return Rounding(np.max([_error(test) for test in tests], axis=0), _error(guard.entry(CELLS, obs)))


def _error(rows: Cells) -> Array:
    """A test that is a positive denormal may be read as zero."""
    return np.asarray(np.nextafter(rows.settled().error.max(axis=1) + TINY, np.inf))
