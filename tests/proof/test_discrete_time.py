"""Plants in discrete time, and the cases in which their proof must refuse."""

from dataclasses import replace

import numpy as np
import pytest
from proved_designs import failing, proved, refusal
from small_designs import linear_design, typed

from ddneural.budget import Budget
from ddneural.proof.local import LocalLoop
from ddneural.proof.premises import plant_flaw
from ddneural.synthesis.level_search.certify import certify


def stepping(equation, gain=0.0, step=1.0, **tables):
    return linear_design(*typed(equation, model={"step": step}, **tables), gain=[gain])


def unit_core(**changes):
    defaults = {"frame": np.eye(1), "matrix": np.eye(1), "size": 1e-10, "radius": 1e-4}
    return replace(proved("discrete")[1].core, **defaults | changes)


def test_a_discrete_plant_converges_at_its_decay_rate_with_no_hole():
    design, witness = proved("discrete")
    assert witness.inner_level == 0 and witness.core is not None
    states = np.linspace(-1, 1, 2000)[:, None]
    states = states[design.lyapunov(states) <= witness.level]
    following = 1.2 * states + 0.2 * design.controller(states) + 0.1 * states**2
    shrunk = design.lyapunov(following) / design.lyapunov(states)
    assert len(states) > 1000 and (shrunk < np.exp(-0.5 * witness.decay_rate)).all()
    overstated = replace(witness, decay_rate=-1.02 * np.log(shrunk.max()) / 0.5)
    assert "the decrease condition" in refusal(design, overstated)


@pytest.mark.parametrize(("factor", "stable"), [(-0.9, True), (-1.1, False), (1.01, False)])
def test_a_step_that_overshoots_is_refused(factor, stable):
    assert certify(stepping(f"next(x) = {factor}*x + u"), Budget()).certified == stable


@pytest.mark.parametrize("step", [1.0, 0.25])
@pytest.mark.parametrize("factor", [0.5, -0.9])
def test_the_discrete_local_condition_has_the_exact_margin(step, factor):
    loop, margin = (
        LocalLoop(stepping(f"next(x) = {factor}*x + u", step=step), np.eye(1)),
        (1 - factor**2) / step,
    )
    assert loop.failure(unit_core(margin=0.99 * margin)) is None
    assert "linearised" in loop.failure(unit_core(margin=1.01 * margin))


@pytest.mark.parametrize("step", [1.0, 0.25])
@pytest.mark.parametrize("factor", [0.0, 0.5, -0.9])
def test_the_discrete_local_ball_ends_where_a_step_stops_shrinking(step, factor):
    """|factor + 10 x| < 1 up to this radius."""
    loop = LocalLoop(stepping(f"next(x) = {factor}*x + 10*x**2 + u", step=step), np.eye(1))
    radius, margin = (1 - abs(factor)) / 10, 0.9999 * (1 - factor**2) / step
    assert loop.failure(unit_core(radius=0.99 * radius, margin=margin)) is None
    assert "threshold" in loop.failure(unit_core(radius=1.01 * radius, margin=margin))


def test_a_discrete_set_may_reach_a_face_unless_a_step_crosses_it():
    design = stepping("next(x) = -0.8*x + u")
    witness = certify(design, Budget()).witness
    witness = replace(witness, level=1.2, guard_level=1.2)
    narrow = stepping("next(x) = -0.8*x + u", states={"x": {"range": [-0.7, 1]}})
    witness = replace(witness, core=unit_core(radius=0.1, size=0.009, level=0.008, margin=0.3))
    assert refusal(narrow, witness).startswith("the boundary condition (x within its range")
    assert not failing(design, witness)


def test_the_discrete_local_ball_must_lie_within_the_ranges():
    design = stepping("next(x) = 0.5*x + u")
    witness = certify(design, Budget()).witness
    wide = replace(witness, core=unit_core(radius=1.1, size=1.0, level=0.1, margin=0.5))
    assert "ball does not lie within the ranges" in refusal(design, wide)


def test_a_discrete_disturbance_gives_an_inner_set_where_it_can_keep_the_plant():
    for tables in ({"states": {"x": {"disturbance": 0.05}}}, {"parameters": {"d": [-0.05, 0.05]}}):
        equation = "next(x) = 0.5*x + u" + " + d" * ("parameters" in tables)
        assert 0.1**2 < certify(stepping(equation, step=0.1, **tables), Budget()).inner_level < 0.15**2


def test_a_discrete_delay_counts():
    """x⁺ = x − k x is stable up to k = 2, and with one step of delay up to k = 1."""
    design, witness = proved("discrete delayed")
    assert "first update" in refusal(design, replace(witness, level=0.99 * witness.guard_level))
    prompt = stepping("next(x) = x + 0.1*u", 12.0, u={"limits": [-30, 30]}, deployment={"period": 1})
    assert certify(prompt, Budget()).certified
    for late in ({"period": 2}, {"period": 1, "delay": 1}):
        slow = stepping("next(x) = x + 0.1*u", 12.0, u={"limits": [-30, 30]}, deployment=late)
        assert not certify(
            replace(slow, pending=design.pending if "delay" in late else None), Budget()
        ).certified


def test_a_discrete_model_that_is_not_the_problems_is_refused():
    design, witness = proved("discrete noisy")
    for step in (None, 1.0):
        assert "step is not" in refusal(replace(design, model=replace(design.model, step=step)), witness)
    bounds = design.model.uncertainty
    smaller = replace(design.model, uncertainty=replace(bounds, disturbance=0.9 * bounds.disturbance))
    assert "smaller error bounds" in refusal(replace(design, model=smaller), witness)


def test_a_discrete_plant_needs_whole_lags_and_friction_as_a_force():
    assert "sign()" in certify(stepping("next(x) = 0.5*x + u + 0.1*sin(sign(x))"), Budget()).reason
    design = stepping("next(x) = 0.5*x + u", deployment={"period": 1})
    inputs = {"u": design.problem.inputs["u"].model_copy(update={"lag": "fit"})}
    problem, model = (
        design.problem.model_copy(update={"inputs": inputs}),
        replace(design.model, input_lag=np.array([0.4])),
    )
    assert "whole steps" in certify(replace(design, problem=problem, model=model), Budget()).reason


def test_a_stated_disturbance_survives_the_division_by_the_step():
    for step, bound in np.random.default_rng(0).uniform(0.01, 0.3, (12, 2)):
        tables = {"states": {"x": {"disturbance": bound}}, "model": {"step": step}}
        assert plant_flaw(*typed("next(x) = 0.5*x + u", **tables)) is None
