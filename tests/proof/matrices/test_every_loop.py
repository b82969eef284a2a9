"""Matrix inequalities for a plant in steps, an observer, a law of the user's, and a norm."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from proved_designs import refusal
from small_designs import typed

from ddneural.adapters.policies import read_policy
from ddneural.budget import Budget
from ddneural.proof.inequalities.graph import Graph
from ddneural.proof.matrices.balls import Ball
from ddneural.proof.matrices.matrix_conditions import signals_of
from ddneural.proof.matrices.norms import as_sizes, norms_at
from ddneural.proof.matrices.plant_matrix import PlantMatrix
from ddneural.proof.matrices.quadratic_form import LoopForms
from ddneural.proof.native.program import enclose
from ddneural.synthesis.ellipsoid import linear_law
from ddneural.synthesis.observer_design import with_observer

STEPPED = "next(x) = 1.02*x + 0.02*u + 0.01*x**2"


def policy_of(problem, model):
    return problem.controller and replace(read_policy(problem, print), equilibrium=model.input_equilibrium)


def stepped(delay=6):
    return typed(STEPPED, deployment={"period": 2, "delay": delay})


def observed():
    states = {"x": {"rate": "v", "noise": 0.0002}, "v": {"range": [-3, 3], "measured": False}}
    deployment = {"period": 0.01, "delay": 0.01, "jitter": 0, "observer": True}
    problem, model = typed("der(v) = 2*sin(x) + (1 + 0.3*x)*u", states=states, deployment=deployment)
    return problem, with_observer(problem, model)


def own(law="0.01 - 4*x"):
    return typed("der(x) = x + x**3 + u", controller={"laws": {"u": law}})


@cache
def proved(make):
    problem, model = make()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(linear_law, "_STAGES", ((0.01, 4, 0.01),))
        design, certificate = linear_law.prove_linear_law(problem, model, Budget(), policy_of(problem, model))
    assert certificate.certified, certificate.reason
    return design, certificate.witness


def with_proof(witness, **changes):
    return replace(witness, matrices=replace(witness.matrices, **changes))


def test_a_late_plant_in_steps_keeps_its_range_from_the_worst_start():
    design, witness = proved(stepped)
    states, inputs = [np.sqrt(witness.level / design.lyapunov([1.0]))], [3.0] * 6
    for k in range(600):
        inputs.append(inputs[-1] if k % 2 else design.controller(states[-1:])[0])
        states.append(1.02 * states[-1] + 0.02 * inputs[k] + 0.01 * states[-1] ** 2)
    values = design.lyapunov(np.array(states)[:, None])
    assert states[0] > 0.2 and values.max() < witness.guard_level and values[-1] < witness.inner_level
    problem, model = stepped(delay=8)
    assert refusal(replace(design, problem=problem, model=model), witness)


def test_a_step_that_overshoots_is_refused_although_its_direction_is_right():
    design, witness = proved(lambda: typed("next(x) = x + 0.1*u", model={"step": 0.1}))
    problem, model = typed("next(x) = x + 40*u", model={"step": 40})
    assert witness.inner_level == 0
    slow = with_proof(replace(witness, decay_rate=1e-4), rate=1e-3)
    assert "decrease condition" in refusal(replace(design, problem=problem, model=model), slow)
    assert "in one step" in refusal(design, with_proof(witness, rate=11.0))


def test_the_observer_is_counted():
    design, witness = proved(observed)
    weights = witness.matrices.observer_weights
    assert witness.estimate_level > 0.5 * witness.level
    assert "may be of a state outside" in refusal(
        design, replace(witness, estimate_level=0.99 * witness.level)
    )
    assert "no room" in refusal(design, with_proof(witness, observer_weights=weights / 3))
    assert "decrease condition" in refusal(design, with_proof(witness, observer_weights=1e4 * weights))
    assert "positive multiplier" in refusal(design, with_proof(witness, observer_weights=None))
    observer = design.model.observer
    smaller = replace(observer.residuals, forces=observer.residuals.forces / 2)
    model = replace(design.model, observer=replace(observer, residuals=smaller))
    assert "what the observer misses" in refusal(replace(design, model=model), witness)


def test_the_observer_adds_its_formula_to_the_form():
    (design, witness), lift, rng = proved(observed), Ball.exactly, np.random.default_rng(0)
    signals, proof, gain = (
        signals_of(design, PlantMatrix(design.model)),
        replace(witness.matrices, observer_weights=np.array([0.7, 1.3])),
        np.array([[-1.0, -0.4]]),
    )
    form, gains = LoopForms(lift, signals, proof, lift(np.eye(2)), lift(gain)).running(), signals.gains
    plant, state, misled = rng.standard_normal((2, 3 + signals.pushes)), rng.standard_normal(2), 0.7
    spread = (gain @ np.tensordot(proof.observer_weights, gains.spreads, 1) @ gain.T).item()
    misled /= np.sqrt(spread)
    push = signals.law.saturation.span[0] * proof.slopes[0] * (gain[0] @ state + spread * misled)
    rate = plant[:, :3] @ (*state, push)
    missed = gains.mixing @ (rate - gains.dynamics @ (*state, push))
    vector = np.zeros(len(form.constant.middle))
    vector[:2], vector[6], vector[7:9] = state, misled, missed / proof.observer_weights
    rise = 2 * state @ rate + proof.rate * state @ state + missed @ vector[7:9]
    rise -= (1 - proof.rate * gains.memory) * spread * misled**2
    assert vector @ (form.constant + form.varying(lift(plant))).middle @ vector == pytest.approx(
        rise, rel=1e-9
    )


def test_under_an_observer_the_noise_and_the_offset_of_a_law_each_have_their_signals():
    design = proved(observed)[0]
    signals, gain = signals_of(design, PlantMatrix(design.model)), np.array([[-1.0, -0.4]])
    signals = replace(signals, law=signals.law._replace(offset=np.array([0.25])))
    observer, effects = design.model.observer, signals.noise_effects(np.asarray, gain)
    worst = 0.0002 * np.abs(gain @ observer.gain[:, :: observer.block_size]).sum()
    assert effects[0, 2] == 0.25 and worst <= np.abs(effects[0, :2]).sum() < 1.5 * worst


@pytest.mark.parametrize(
    ("law", "words"),
    [
        ("0.5 - 4*x", "decrease condition"),
        ("0.01 - 1.2*x", "decrease condition"),
        ("0.01 - 4*x + 1e-9*x**2", "linear law"),
        ("0.01 - 4*x + 1e-9*sin(x)", "linear law"),
    ],
)
def test_the_users_own_law_counts_with_its_offset(law, words):
    design, witness = proved(own)
    assert witness.final_error[0] > 0.01 / 3 and design.lyapunov([0.9]) < witness.level
    problem, model = own(law)
    assert words in refusal(replace(design, problem=problem, controller=policy_of(problem, model)), witness)


def test_a_norm_lies_within_its_stand_in_and_other_roots_are_left_alone():
    graph = Graph()
    a, b, unknown = graph.variables(3)
    arguments = a * a + graph.number(4.0) * (b * b), a * a - b * b, a * a + graph.number(1.0), a * b
    roots = [graph.apply("sqrt", argument) for argument in arguments]
    (parts,) = norms_at(roots, dict.fromkeys((a, b), graph.number(0.0))).values()
    assert not norms_at(roots, {a: graph.number(0.0), b: graph.number(0.1)})
    for x, y in [(1.0, 0.0), (2.0, -1.0), (0.3, 0.7)]:
        ends = enclose([as_sizes(parts, unknown)], np.array([[[x, x], [y, y], [-1, 1]]]))[0, 0]
        assert ends[0] <= np.hypot(x, 2 * y) <= ends[1] < 1.42 * ends[0]
