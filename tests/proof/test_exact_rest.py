"""Convergence to the equilibrium itself is claimed only for a controller that rests there to the last bit."""

from dataclasses import replace

import numpy as np
import pytest
from policy_files import policy_of

from ddneural.proof.rest.exact_rest import rests_exactly


def rests(law, state=(0.0, 0.0), needed=0.0):
    return rests_exactly(replace(policy_of(laws={"u": law}), equilibrium=np.array([needed])), np.array(state))


@pytest.mark.parametrize(
    "law",
    [
        "-3*th - w",
        "-sin(th) - tanh(w) + cos(th) - exp(w)",
        "-th*cos(w + 1) - w/(2 + th)",
        "-3*th - w - abs(th) - w*abs(w)",
        "abs(th - 1) - 1 - w",
    ],
)
def test_a_law_that_vanishes_at_the_equilibrium_rests_exactly(law):
    assert rests(law)


def test_a_law_about_another_point_rests_exactly():
    assert rests("0.25 - 9*(th - 0.5) - 2*w", (0.5, 0.0), 0.25)


@pytest.mark.parametrize(
    "law",
    [
        "1e-12 - 3*th - w",
        "1e-12*cos(th) - 3*th - w",
        "sin(th + 1e-12) - w",
        "sin(sin(th + 1e-12)) - w",
        "abs(th - 1e-12) + 1e-12 - w",
        "1e-12/(2 + th) - th - w",
    ],
)
def test_the_least_offset_is_no_rest(law):
    assert not rests(law)
    unlimited = replace(policy_of(laws={"u": law}), limits=np.array([[-np.inf, np.inf]]))
    assert not rests_exactly(unlimited, np.zeros(2))


def test_kinks_that_the_local_condition_cannot_take_apart_are_no_rest():
    assert not rests("abs(th) + abs(w) + abs(th + w) + abs(th - w) - 9*th - 9*w")
    assert not rests("abs(cos(th) - 1 + w) - 9*th - 9*w")
