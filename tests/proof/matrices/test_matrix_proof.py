"""The proof by matrix inequalities: its forms against their formulas, and each step made to refuse."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from flint import arb
from small_designs import linear_design, plant, typed

from ddneural.budget import Budget
from ddneural.proof.certificate import MatrixProof, Stage, Witness
from ddneural.proof.chain import check
from ddneural.proof.matrices.balls import Ball
from ddneural.proof.matrices.matrix_conditions import signals_of
from ddneural.proof.matrices.plant_matrix import PlantMatrix
from ddneural.proof.matrices.quadratic_form import LoopForms
from ddneural.proof.native.branch_and_bound import NativeBackend
from ddneural.system.networks import Network

NONE = np.zeros(0)
SAMPLED = {"period": 0.002, "delay": 0.002}


def loop(equation="der(x) = x + x**3 + u", state=None, limits=(-3, 3), **tables):
    """V = x², and u = −8 x near the origin. The range is ±1.1."""
    keys = {"x": {"range": [-1.1, 1.1]} | (state or {})}
    return linear_design(*typed(equation, states=keys, u={"limits": list(limits)}, **tables), [8.0])


def nominal(**changes):
    """By hand: at x = 1 the plant pushes with 2, and the fallback law answers with 3 · 0.75."""
    parts = {
        "rate": 0.1,
        "cut": (0,),
        "balances": np.ones((1, 2)),
        "slopes": np.array([0.7]),
        "rooms": np.array([0.8]),
        "fallback": np.array([[-0.75]]),
        "sector_weights": np.array([[2.7], [3.8]]),
        **dict.fromkeys(("budgets", "staleness_weights", "start_budgets"), NONE),
        "start_rate": 0.0,
    }
    return Witness(1.0, 1.0, 0.05, np.eye(1), matrices=MatrixProof(**parts | changes))


@cache
def deployed_loop(noise=0.001, force=0.01, **timing):
    return loop(state={"noise": noise}, model={"disturbances": [force]}, deployment=SAMPLED | timing)


def deployed(**changes):
    parts = {
        "rate": 0.2,
        "balances": np.ones((1, 3)),
        "budgets": np.array([0.004, 0.002, 0.0001]),
        "staleness_weights": np.array([50.0]),
        "start_rate": 7.5,
        "start_budgets": np.array([3.1, 0.02]),
    }
    witness = nominal(**parts | changes)
    return replace(witness, level=0.97, stages=(Stage(0.05),), final_error=np.array([0.23]))


def reason(design, witness):
    return check(design, witness, NativeBackend(), Budget()).reason


def test_the_witnesses_that_were_made_by_hand_are_proved():
    assert reason(loop(), nominal()) == ""
    assert reason(loop(), nominal(cut=())) == ""
    assert reason(deployed_loop(), deployed()) == ""


@pytest.mark.parametrize("cut", [(0,), ()])
@pytest.mark.parametrize(
    "term", ["2*x**3", "2*x**2", "-2*x**2", "3*x*exp(-400*(x - 0.6)**2)", "1e-9*x/(x - 0.7)", "x*u**2 + x**3"]
)
def test_a_plant_that_the_law_does_not_hold_is_refused(term, cut):
    assert "decrease condition" in reason(loop(f"der(x) = x + {term} + u"), nominal(cut=cut))


def test_an_interval_is_covered_to_its_end():
    def robust(high):
        return loop("der(x) = k*x + x**3 + u", parameters={"k": [0.5, high]})

    for cut in ((0,), (0, 2)):
        assert reason(robust(1.0), nominal(cut=cut)) == ""
        assert "decrease condition" in reason(robust(2.1), nominal(cut=cut))


@pytest.mark.parametrize(
    ("design", "witness", "words"),
    [
        (loop(state={"range": [-0.999, 2]}), nominal(), "boundary condition"),
        (loop(state={"range": [-2, 0.999]}), nominal(), "boundary condition"),
        (loop(), nominal(fallback=np.array([[-0.801]])), "more of an input"),
        (loop(), nominal(rooms=np.array([0.95])), "sector"),
        (loop(limits=(-2, 4)), nominal(), "sector"),
        (loop(limits=(-4, 2)), nominal(), "sector"),
        (loop(), nominal(rate=3.0), "decrease condition"),
        (loop(), nominal(rate=0.04), "decay rate"),
        (loop(), nominal(sector_weights=np.array([[2.7], [-3.8]])), "positive multiplier"),
        (loop(), nominal(balances=-np.ones((1, 2))), "positive multiplier"),
        (loop(), nominal(cut=(0, 0)), "variables to cut"),
        (loop(synthesis={"decay_rate": 0.06}), nominal(), "decay rate"),
        (loop(model={"disturbances": [0.01]}), nominal(), "no inner set"),
        (deployed_loop(), nominal(), "no inner set"),
        (deployed_loop(noise=0.2), deployed(), "decrease condition"),
        (deployed_loop(force=0.3), deployed(), "decrease condition"),
        (deployed_loop(period=0.3), deployed(), "decrease condition"),
        (deployed_loop(), deployed(budgets=np.array([0.004, 0.002, 1e-14])), "decrease condition"),
        (deployed_loop(), deployed(start_rate=6.5), "before the first update is undecided"),
        (deployed_loop(), replace(deployed(), level=0.98), "no room for the time before"),
        (deployed_loop(), replace(deployed(), stages=(Stage(0.04),)), "above the inner level"),
        (deployed_loop(), replace(deployed(), stages=(Stage(0.5), Stage(0.05))), "mixed"),
        (deployed_loop(), replace(deployed(), final_error=np.array([0.22])), "final error"),
    ],
)
def test_each_step_of_the_matrix_proof_refuses(design, witness, words):
    assert words in reason(design, witness)


@pytest.mark.parametrize("part", ["controller", "lyapunov"])
def test_a_hidden_layer_is_not_taken_for_a_linear_map(part):
    design = loop()
    owner = getattr(design, part)
    network = Network(owner.network.linear, ((np.ones((1, 1)), np.zeros(1)),), np.ones((1, 1)))
    assert "linear law" in reason(replace(design, **{part: replace(owner, network=network)}), nominal())


def test_an_input_without_limits_may_only_enter_linearly():
    design = linear_design(*plant({"x": {"x": 1.0, "u": 1.0, "u**2": 1e-9}}, limits=None), [8.0])
    assert "no limits" in reason(design, nominal())


def test_a_matrix_proof_that_runs_out_of_time_is_none():
    assert "time limit" in check(loop(), nominal(), NativeBackend(), Budget(0)).reason


@pytest.mark.parametrize("limits", [(-3, 3), (-2, 5), (-5, 2)])
def test_every_sector_that_is_accepted_holds_the_saturation(limits):
    design, accepted = loop(limits=limits), 0
    bias = arb(design.controller.saturation.bias[0])
    for slope, room in np.random.default_rng(0).uniform((0.2, 0.01), (1.1, 1), (25, 2)):
        if "sector" not in reason(design, nominal(slopes=np.array([slope]), rooms=np.array([room]))):
            accepted += 1
            for y in np.outer((-1, 1), np.geomspace(1e-3, 9, 40)).flat:
                given = abs((bias + y).tanh() - bias.tanh())
                assert min(slope * abs(y), room) < given < abs(y)
    assert accepted >= 3


def test_the_forms_are_their_formulas():
    design, proof, rng = deployed_loop(), deployed().matrices, np.random.default_rng(0)
    signals, lift = signals_of(design, PlantMatrix(design.model)), Ball.exactly
    cost, gain, span, row = 1.7, -2.5, design.controller.saturation.span[0], rng.standard_normal(3)
    forms = LoopForms(lift, signals, proof, lift([[cost**0.5]]), lift([[gain]]))
    age, (weight,), (slope,), (first, second) = (
        0.004,
        proof.staleness_weights,
        proof.slopes,
        proof.sector_weights[:, 0],
    )

    def value(form, *vector):
        return vector @ (form.constant + form.varying(lift(row[None]))).middle @ vector

    def growth(x, u, push):
        """U' and the `speed` at which the form is greatest."""
        rate = row @ (x, u, push)
        return 2 * cost * x * rate + weight * (age * gain * rate) ** 2, age * gain * rate

    x, clipped, extra, stale, push, noise, rounding = rng.standard_normal(7)
    y = gain * x - stale + abs(gain) * 0.001 * noise
    rise, speed = growth(x, span * (slope * y - clipped + extra) + signals.rounding[0] * rounding, push)
    rise += proof.rate * cost * x**2 - weight * (1 - proof.rate * age) * stale**2
    rise += 2 * first * clipped * (slope * y - clipped - proof.fallback[0, 0] * x)
    rise += 2 * second * extra * ((1 - slope) * y - extra) - proof.budgets @ np.square(
        [push, noise, rounding]
    )
    found = value(forms.running(), x, clipped, extra, stale, speed, push, noise, rounding)
    assert found == pytest.approx(rise, rel=1e-11)

    rise, speed = growth(x, 3 * extra, push)
    rise -= proof.start_rate * cost * x**2 + proof.start_budgets @ np.square([extra, push])
    assert value(forms.starting(), x, speed, extra, push) == pytest.approx(rise, rel=1e-11)
