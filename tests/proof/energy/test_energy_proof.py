"""The proof by stored energy: it holds for the true plant, and each of its steps refuses."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from proved_designs import refusal, with_stage
from small_designs import linear_design, typed

from ddneural.algebra import NUMPY
from ddneural.budget import Budget
from ddneural.proof.energy.gains import LoopGains
from ddneural.proof.energy.supply import Supply
from ddneural.synthesis.level_search.certify import certify
from ddneural.synthesis.observer_design import with_observer
from ddneural.synthesis.slowest_rate import slowest_period
from ddneural.synthesis.training.energy_start import energy_start
from ddneural.synthesis.training.schedule import adapt_lyapunov
from ddneural.system.networks import Network

LATE = {"period": 0.001, "delay": 0.05, "jitter": 0}


def late(gain=3.0, beta=3.0, state=None, constraints=None, **timing):
    """Fifty inputs are on their way."""
    states = {"x": {"noise": 0.005, "disturbance": 0.02} | (state or {})}
    tables = {"deployment": LATE | timing, "constraints": constraints or {}}
    design = linear_design(*typed("der(x) = x + u", states=states, **tables), [gain])
    return replace(design, storage=np.array([0.5, beta]))


@cache
def observed():
    states = {"x": {"rate": "v", "noise": 0.0005}, "v": {"range": [-3, 3], "measured": False}}
    deployment = {"period": 0.01, "jitter": 0, "observer": True}
    problem, model = typed("der(v) = 2*sin(x) + (1 + 0.3*x)*u", states=states, deployment=deployment)
    return energy_start(problem, with_observer(problem, model))


@cache
def proved(make):
    certificate = certify(design := make(), Budget())
    assert certificate.certified, certificate.reason
    return design, certificate.witness


def test_the_true_plant_keeps_below_the_proved_bound_from_the_worst_start():
    (design, witness), step = proved(late), 0.001
    states, inputs = [np.sqrt(witness.level)], [3.0] * 50
    for k in range(6000):
        inputs.append(design.controller([states[-1] - 0.005])[0])
        states.append(np.exp(step) * states[-1] + np.expm1(step) * (inputs[k] + 0.02))
    values = np.square(states)
    bound = witness.guard_level * np.exp(-witness.decay_rate * step * np.arange(-50, 5951).clip(min=0))
    assert (values < np.maximum(bound, witness.inner_level)).all()
    assert values.max() > 0.8 * witness.guard_level and values[-1] < witness.inner_level < 0.02


@pytest.mark.parametrize("beta", [0.1, 1.0, 10.0, 100.0])
def test_a_gain_that_the_delay_makes_unstable_is_refused(beta):
    """With a delay of 0.05 s, the loop oscillates from a gain of about 31."""
    assert refusal(late(gain=33.0, beta=beta), proved(late)[1])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"delay": 0.06}, "before the first update"),
        ({"state": {"noise": 0.2}}, "staying below"),
        ({"state": {"disturbance": 0.5}}, "staying below"),
        ({"state": {"range": [-0.9, 1]}}, "boundary condition"),
        ({"constraints": {"wall": "x <= 0.9"}}, "constraint wall"),
        ({"beta": 0.02}, "is false"),
        ({"beta": -3.0}, "positive weight"),
    ],
)
def test_another_loop_is_refused(changes, words):
    assert words in refusal(late(**changes), proved(late)[1])


def test_levels_that_do_not_follow_are_refused():
    design, witness = proved(late)
    assert "before the first update" in refusal(design, replace(witness, level=1.1 * witness.level))
    assert "staying below" in refusal(design, with_stage(witness, 0, floor=witness.inner_level / 3))
    assert "fades more slowly" in refusal(design, replace(witness, decay_rate=1.2))
    assert "mixed" in refusal(
        design, replace(witness, stages=(replace(witness.stages[0], floor=0.2), *witness.stages))
    )


def test_only_a_sampled_linear_law_stores_energy():
    design, witness = proved(late)
    network = Network(design.controller.network.linear, ((np.ones((1, 1)), np.zeros(1)),), np.zeros((1, 1)))
    assert "linear law" in refusal(
        replace(design, controller=replace(design.controller, network=network)), witness
    )
    instant = design.problem.model_copy(update={"deployment": None})
    assert "sampled loop" in refusal(replace(design, problem=instant), witness)


def test_the_observer_is_counted_at_the_start_while_it_runs_and_in_the_test_of_an_estimate():
    design, witness = proved(observed)
    assert witness.estimate_level > 0.5 * witness.level
    assert "no room" in refusal(design, replace(witness, level=(witness.level + witness.guard_level) / 2))
    assert "is false" in refusal(replace(design, storage=design.storage * [1, 1, 1, 1e5]), witness)
    assert "on an estimate" in refusal(design, replace(witness, estimate_level=witness.level))


def test_the_supply_is_its_formula():
    design, x, v, push = observed(), 0.6, -1.1, 2.0
    gains, (fading, beta, *sigmas) = LoopGains.of(design.problem, design.model), design.storage
    supply, state = Supply(NUMPY, design, gains), np.array([[x], [v]])
    gain = (design.controller.network.linear * design.controller.scaling.gain)[0]
    rate = np.array([v, 2 * np.sin(x) + (1 + 0.3 * x) * push])
    missed = gains.mixing @ (rate - gains.dynamics @ (x, v, push))
    intake = beta * (0.02 / np.pi * gain @ rate) ** 2 + (missed**2 / sigmas).sum()
    assert supply.intake(supply.signals(state, np.array([[push]]), None))[0] == pytest.approx(intake)
    spread = gain @ np.tensordot(sigmas, gains.spreads, 1) @ gain
    assert supply.fading[0] > fading
    compliance = np.exp(supply.fading * 0.01) / beta + np.exp(supply.fading * gains.memory) * spread
    assert supply.compliance[0] == pytest.approx(compliance)


def test_a_disturbance_adds_to_what_is_taken_in():
    design = late()
    supply = Supply(NUMPY, design, LoopGains.of(design.problem, design.model))
    intake = supply.intake(supply.signals(np.array([[0.5]]), np.array([[-1.0]]), None))[0]
    assert intake == pytest.approx(3.0 * ((0.05 + 0.002 / np.pi) * 0.52) ** 2)


def test_a_slower_period_is_sought_with_an_observer_that_is_designed_for_it(monkeypatch):
    monkeypatch.setattr("ddneural.synthesis.slowest_rate._MOST_PROOFS", 1)
    design, witness = proved(observed)
    assert slowest_period(design, Budget()) == 0.01
    assert slowest_period(design, Budget(), level=witness.level) == 0.02


def test_for_a_slower_period_v_is_trained_on_and_the_controller_is_not():
    untuned = late(beta=0.02)
    adapted = adapt_lyapunov(untuned, Budget())
    assert adapted.controller is untuned.controller
    assert certify(adapted, Budget()).certified and not certify(untuned, Budget()).certified
