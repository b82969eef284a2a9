"""The banded interior-point method against a general solver."""

import numpy as np
import pytest
from scipy.optimize import linprog

from ddneural.identification.estimate.tube import Tube

COUNT = 60


def tube(seed, force):
    """An unstable plant whose position alone is seen, pushed by so many times its bound."""
    rng, step = np.random.default_rng(seed), np.array([[1.0, 0.3], [0.02, 1.0]])
    push, states = np.array([0.05, 0.3]), [np.zeros(2)]
    for k in range(COUNT - 1):
        states.append(step @ states[-1] + push * force * np.sin(k / 4))
    readings = np.array(states) + rng.uniform(-1, 1, (COUNT, 2))
    return Tube(
        np.tile(step, (COUNT, 1, 1)),
        np.tile(push[:, None], (COUNT, 1, 1)),
        np.zeros((COUNT, 2)),
        np.arange(COUNT) < COUNT - 1,
        readings * [1, 0],
        np.tile([True, False], (COUNT, 1)),
        np.ones(1),
    )


def has_path(found):
    """The unknowns are the first state and the pushes."""
    state, rows = np.eye(2, COUNT + 2), []
    for k in range(COUNT):
        rows.append(state[0])
        state = found.transition[k] @ state + found.pushes[k] @ np.eye(COUNT + 2)[[k + 2]]
    limits = np.concatenate([1 + found.readings[:, 0], 1 - found.readings[:, 0]])
    bounds = [(None, None)] * 2 + [(-1, 1)] * COUNT
    return linprog(np.zeros(COUNT + 2), np.vstack([rows, np.negative(rows)]), limits, bounds=bounds).success


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("force", "exists"), [(0.9, True), (2.5, False)])
def test_a_path_is_found_exactly_where_there_is_one(seed, force, exists):
    found = tube(seed, force)
    states, pushes = found.closest()
    moved = np.einsum("kij,kj->ki", found.transition, states) + np.einsum("kij,kj->ki", found.pushes, pushes)
    assert moved[:-1] == pytest.approx(states[1:], abs=1e-7)
    assert has_path(found) == exists == (not found.misses(states, pushes).any())
    assert found.misses(*found.likeliest()).any()
