"""`simulate` keeps the starts that it drew, the equations that were typed, and the certified final error."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from observed_results import unproved

import ddneural
from ddneural.adapters.policies import read_policy
from ddneural.budget import Budget
from ddneural.sims import compare
from ddneural.synthesis.level_search.certify import certify

FALSE = Path(__file__).parents[1] / "export" / "released" / "format_2_false"


def with_law(tables):
    result = unproved(tables)
    policy = replace(read_policy(result.problem), equilibrium=result.model.input_equilibrium)
    return replace(result, design=replace(result.design, controller=policy))


def test_an_unstable_plant_does_not_settle_for_want_of_a_warm_up():
    result = with_law(
        {
            "states": {"x": {"range": (-1, 1)}},
            "inputs": {"u": {"limits": (-1, 1)}},
            "model": {"equations": ["next(x) = 0.9*x + 0.1*u"]},
            "deployment": {"period": 1, "observer": True},
            "controller": {"laws": {"u": "-x"}},
        }
    )
    result = replace(result, certificate=certify(result.design, Budget()))
    assert compare(result).neural.converged == 1
    comparison = compare(result, plant=lambda x, u: 2 * x + 0.1 * u)
    assert comparison.neural.converged == comparison.neural.converged_in_ranges == 0
    assert "starts no warm-up" in str(comparison)


@pytest.mark.parametrize(("final_error", "share"), [(0.3, 1), (1.5, 1), (0.1, 0)])
def test_a_loop_that_stops_within_its_final_error_settles(scalar_result, final_error, share):
    def dead_band(x, u):
        """Under u = −3 x it stops at ±0.2, and a run from the equilibrium never moves."""
        return np.sign(u) * np.maximum(np.abs(u) - 0.6, 0)

    result = scalar_result(a=0.0, inner_level=final_error**2)
    witness = replace(result.certificate.witness, level=3.0)
    result = replace(result, certificate=replace(result.certificate, witness=witness))
    comparison = compare(result, plant=dead_band, starts=[[1.0], [-0.8]])
    assert comparison.neural.converged == share
    assert np.abs(comparison.neural.states[:, -1]) == pytest.approx(0.2, abs=0.01)
    if share:  # a loose final error does not make the starts count as settled from the outset
        assert comparison.neural.settling_time > 0.3


def test_a_rounded_weight_is_seen_to_move_the_rest():
    comparison = ddneural.simulate(FALSE / "rounded_hover")
    rest = (16.674 - 1.7 * 9.81) / 1.5
    assert comparison.neural.states[comparison.certified_starts, -1, 0] == pytest.approx(rest, rel=0.01)
    assert f"ends beside it: z by {rest:.2g}." in str(comparison)


def test_a_load_that_no_input_can_hold_is_felt():
    assert ddneural.simulate(ddneural.load(FALSE / "stiff_coupling")).neural.converged < 0.1
