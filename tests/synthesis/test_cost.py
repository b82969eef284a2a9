"""Training for the user's cost, a settling time and a tolerance."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from small_designs import linear_design, typed

import ddneural
from ddneural.algebra import NUMPY
from ddneural.budget import Budget
from ddneural.proof.native.branch_and_bound import NativeBackend
from ddneural.proof.recheck import recheck
from ddneural.synthesis import lqr
from ddneural.synthesis.level_search.certify import certify
from ddneural.synthesis.tolerance_weights import steered
from ddneural.synthesis.training.aim import Aim
from ddneural.synthesis.training.cost_rounds import cheaper
from ddneural.synthesis.training.first_fit import first_trainer
from ddneural.synthesis.training.plan import Plan
from ddneural.synthesis.training.schedule import Schedule
from ddneural.synthesis.training.transients import transients

JOINT = {"x": {"rate": "v"}, "v": {"range": [-3, 3]}}
STARTS = np.array([[0.7, 0.5], [-0.4, 2.0], [0.1, -1.0]])
FLOW = typed("der(v) = 2*sin(x) - v*abs(v) + u", states=JOINT)
STEPS = typed(
    "next(x) = x + 0.05*v",
    "next(v) = v + 0.05*(2*sin(x) + u)",
    states={"x": {}, "v": {"range": [-3, 3]}},
    model={"step": 0.05},
)


def true_cost(design, start):
    q, r = lqr.cost_weights(design.problem, design.model)

    def rates(_, state):
        x, u = state[:-1], design.controller(state[:-1])
        return np.append(design.model.derivative(NUMPY, x[:, None], u[:, None]), x @ q @ x + u @ r @ u)

    state = np.append(start, 0.0)
    if design.model.step is None:
        return solve_ivp(rates, (0, 30), state, "LSODA", rtol=1e-7, atol=1e-9).y[-1, -1]
    for _ in range(600):
        state = state + design.model.step * rates(0, state)
    return state[-1]


@pytest.mark.parametrize("plant, gain", [(FLOW, [6, 3]), (FLOW, [900, 400]), (STEPS, [6, 3])])
def test_the_transients_cost_what_an_accurate_integration_says(plant, gain):
    design = linear_design(*plant, gain)
    found = transients(design, Aim.of(*plant), STARTS).costs
    assert found == pytest.approx([true_cost(design, start) for start in STARTS], rel=0.03)


@pytest.mark.parametrize("plant", [FLOW, STEPS])
def test_the_better_inputs_give_the_gradient_of_the_cost(plant):
    design, moved = (linear_design(*plant, gain) for gain in ([9, 2], [9, 2.02]))
    runs = transients(design, Aim.of(*plant), STARTS)
    change = moved.controller(runs.states.T).T - design.controller(runs.states.T).T
    foretold = (2 * runs.weights * (runs.inputs - runs.better_inputs) * change).sum()
    true = np.mean([np.log(true_cost(moved, start) / true_cost(design, start)) for start in STARTS])
    assert foretold == pytest.approx(true, rel=0.15)


def test_lqr_has_nothing_to_save_on_a_linear_plant():
    plant = typed("der(v) = x + u", states=JOINT)
    best, poor = lqr.lqr_design(*plant), linear_design(*plant, [20, 1])
    savings = [
        transients(d, Aim.of(*plant), 0.01 * STARTS).possible_saving(plant[0].limits) for d in (best, poor)
    ]
    assert savings[0] < 1e-3 and savings[1] > 0.5


@pytest.fixture(scope="module")
def oscillator():
    """Van der Pol's, for which the largest region comes with a dear controller."""
    states = {"x": {"rate": "v", "range": [-4.8, 4.8]}, "v": {"range": [-10.8, 10.8]}}
    trainer = first_trainer(
        *typed("der(v) = -x + (1 - x**2)*v + u", states=states, u={"limits": [-1, 1]}), None
    )
    attempts = Schedule(trainer, Budget(), NativeBackend()).attempts()
    next(attempts)
    return trainer, next(attempts)


def test_further_rounds_lower_the_cost_and_keep_the_region(oscillator):
    trainer, (first, proved) = oscillator

    def prove(worthwhile):
        return trainer.design, certify(
            trainer.design, Budget(), None, trainer.decay_rate, worthwhile=worthwhile
        )

    design, certificate = cheaper(trainer, (first, proved), 2400, prove, Budget())
    assert (
        certificate.volume > 0.95 * proved.volume and recheck(design, certificate.witness, Budget()).certified
    )
    starts = [[2.0, 3.0], [-1.0, -5.0], [3.0, 0.0], [-2.5, 4.0]]
    assert np.mean([true_cost(design, start) / true_cost(first, start) for start in starts]) < 0.8


def test_a_cheaper_controller_is_not_taken_at_the_price_of_the_region(oscillator):
    trainer, (first, proved) = oscillator
    larger, proofs = (first, replace(proved, volume=1.2 * proved.volume)), []

    def prove(worthwhile):
        proofs.append(certify(trainer.design, Budget(), None, trainer.decay_rate, worthwhile=worthwhile))
        return trainer.design, proofs[-1]

    assert cheaper(trainer, larger, 400, prove, Budget()) is larger
    assert proofs and all("not worth a proof" in proof.reason for proof in proofs)


@pytest.fixture
def short_training(monkeypatch):
    monkeypatch.setattr(Plan, "of", lambda problem: Plan(steps=200))
    monkeypatch.setattr("ddneural.synthesis.training.schedule._BASELINE_PLAN", Plan(steps=0))
    monkeypatch.setattr("ddneural.synthesis.synthesize.slowest_period", lambda *_: None)


def first_order(**changes):
    state = {"range": [-1, 1]} | changes.pop("x", {})
    tables = {"inputs": {"u": {"limits": [-30, 30]}}, "model": {"equations": ["der(x) = 0.1*(u - x)"]}}
    return tables | {"states": {"x": state}, "synthesis": {"lyapunov_layers": [2]} | changes}


def test_a_settling_time_is_met_and_one_out_of_reach_is_named(short_training):
    plain, quick, hopeless = (ddneural.synthesize(first_order(settling_time=s)) for s in (None, 0.6, 0.02))
    assert ddneural.simulate(quick).neural.settling_time < 0.6 < ddneural.simulate(plain).neural.settling_time
    assert not quick.warnings and hopeless.certificate.certified
    assert "settling_time asks for 0.02 s, but in simulation the loop takes" in hopeless.warnings[-1]


def test_a_tolerance_that_the_usual_gain_misses_is_met(short_training):
    usual = ddneural.synthesize(first_order(x={"disturbance": 0.1})).certificate.final_error[0]
    result = ddneural.synthesize(first_order(x={"disturbance": 0.1, "tolerance": usual / 5}))
    assert result.certificate.certified and result.problem.synthesis.state_weights is None
    # Under a constant push of 0.1, the true plant rests where the input balances it.
    edge = result.certificate.final_error[0]
    assert edge <= usual / 5 and 0.1 * (result.design.controller([edge])[0] - edge) + 0.1 <= 0


def test_an_input_s_tolerance_lowers_the_gain():
    plant = typed("der(x) = u - x", states={"x": {"noise": 0.01}}, u={"tolerance": 0.005})
    problem, excess = steered(*plant, Budget())
    assert excess < 1 and lqr.lqr(problem, plant[1])[0] < 0.3 < lqr.lqr(*plant)[0]
