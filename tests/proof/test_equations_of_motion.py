"""Mass matrices, interval parameters, forces and friction, and the cases in which a proof must refuse."""

from dataclasses import replace

import numpy as np
import pytest
from proved_designs import proved, refusal
from small_designs import linear_design, typed

from ddneural.budget import Budget
from ddneural.proof.local import LocalLoop
from ddneural.proof.rest.drift import drift_bound
from ddneural.synthesis.level_search.certify import certify
from ddneural.synthesis.lqr import lqr_design
from ddneural.system.model import Spread

WIDE = {"limits": [-100, 100]}


def controlled(*equations, gain=(3,), **tables):
    return linear_design(*typed(*equations, u=WIDE, **tables), gain=list(gain))


def certificate_of(design):
    return certify(design, Budget())


def with_bounds(design, **changes):
    return replace(
        design, model=replace(design.model, uncertainty=replace(design.model.uncertainty, **changes))
    )


def unit_core(**changes):
    return replace(proved("interval")[1].core, frame=np.eye(1), matrix=np.eye(1), size=1e-10, **changes)


@pytest.mark.parametrize(
    "tables", [{}, {"deployment": {"period": 0.001}}, {"deployment": {"period": 0.1, "jitter": 0}}]
)
def test_a_mass_matrix_that_turns_singular_inside_the_set_is_refused(tables):
    """Both plants move alike wherever the second is regular: its determinant is zero at y = 0.5."""

    def design(corner):
        equations = "der(x) + der(y) = x + u - y", f"der(x) + ({corner})*der(y) = x + u - ({corner})*y"
        return controlled(*equations, gain=(3, 0), states={"x": {}, "y": {}}, **tables)

    witness = certify(design("2"), Budget(), most_stages=1).witness
    assert witness.level > 0.5
    reason = refusal(design("1.5 - y"), witness)
    assert "undecided" in reason or "threshold" in reason


def test_a_mass_matrix_that_some_parameter_makes_singular_is_refused():
    def design(low):
        return controlled("m*der(x) = x + u", parameters={"m": [low, 2.0]})

    assert certificate_of(design(0.5)).certified and not certificate_of(design(-0.1)).certified


@pytest.mark.parametrize("equation", ["der(x) = a*b*x + u", "next(x) = x + 0.1*(a*b*x + u)"])
def test_one_unstable_corner_of_the_parameters_is_refused(equation):
    def design(high):
        return controlled(equation, parameters={"a": [1.0, 2.0], "b": [1.0, high]})

    witness = certificate_of(design(1.45)).witness
    assert witness.inner_level == 0
    assert "linearised" in refusal(design(1.51), witness) and not certificate_of(design(1.51)).certified


def test_a_parameter_that_is_unstable_only_far_out_fails_the_decrease_condition():
    def design(high):
        return controlled("der(x) = x + u + a*x**9", parameters={"a": [0.0, high]})

    witness = replace(certificate_of(design(1.0)).witness, decay_rate=0.0)
    assert "the decrease condition is false" in refusal(design(2.5), witness)


def test_one_parameter_has_one_value_throughout():
    assert certificate_of(controlled("a*der(x) = a*x + a*u/2", parameters={"a": [1.0, 2.0]})).certified


@pytest.mark.parametrize("interval", [[0.0, 10.0], [-10.0, 0.0]])
def test_the_local_threshold_holds_for_every_parameter(interval):
    loop = LocalLoop(controlled("der(x) = -x + a*x**2 + u", gain=(0,), parameters={"a": interval}), np.eye(1))
    assert loop.failure(unit_core(radius=0.098, margin=1.99)) is None
    assert "threshold" in loop.failure(unit_core(radius=0.101, margin=1.99))


def test_the_local_condition_sees_an_unstable_sliver_of_an_interval():
    design = controlled(
        "der(x) = -x + 2*x*exp(-1e6*(a - 0.3)**2) + u", gain=(0,), parameters={"a": [0.0, 1.0]}
    )
    assert "linearised" in LocalLoop(design, np.eye(1)).failure(unit_core(radius=1e-4, margin=0.1))


def test_the_local_condition_divides_by_the_mass():
    loop = LocalLoop(controlled("4*der(x) = x + u"), np.eye(1))
    assert loop.failure(unit_core(radius=1e-4, margin=0.99)) is None
    assert "linearised" in loop.failure(unit_core(radius=1e-4, margin=1.01))


@pytest.mark.parametrize(
    "tables", [{}, {"deployment": {"period": 0.001}}, {"deployment": {"period": 0.02, "jitter": 0}}]
)
@pytest.mark.parametrize(("friction", "forces"), [(" - 0.4*sign(x - 0.01*u)", None), ("", [0.4])])
def test_the_inner_set_holds_where_a_force_or_friction_can_keep_the_plant(tables, friction, forces):
    """x + u = −2 x balances 0.4 at x = 0.2, whatever the mass."""
    design = controlled(f"0.5*der(x) = x + u{friction}", model={"disturbances": forces}, **tables)
    assert 0.2**2 < certificate_of(design).inner_level < 0.3**2


def test_the_inner_set_holds_every_state_at_which_the_plant_sticks():
    design, witness = proved("arm")
    resting = np.column_stack([np.linspace(-1, 1, 20001), np.zeros(20001)])
    stuck = resting[np.abs(np.sin(resting[:, 0]) + design.controller(resting)[:, 0]) <= 0.02 + 0.02]
    assert len(stuck) > 100 and design.lyapunov(stuck).max() < witness.inner_level


def test_friction_leaves_an_inner_set_even_in_a_nominal_certificate():
    sticky = controlled("der(x) = x + u - 0.1*sign(x)")
    certificate = certificate_of(sticky)
    assert certificate.scope == "nominal" and any("stick" in text for text in certificate.assumptions)
    assert "no inner set" in refusal(sticky, certificate_of(controlled("der(x) = x + u")).witness)


def test_a_model_that_drops_a_parameter_or_a_force_is_refused():
    design, witness = proved("interval")
    spread = design.model.uncertainty.parameter_spread
    for narrower in (None, 0.99 * spread, spread.sum(axis=1, keepdims=True)):
        assert "interval of m" in refusal(with_bounds(design, parameter_spread=narrower), witness)
    for mass in (0.99, 1.01):
        moved = replace(design.model, parameters=design.model.parameters | {"m": mass})
        assert "interval of m" in refusal(replace(design, model=moved), witness)
    design, witness = proved("arm")
    for forces in (None, 0.99 * design.model.uncertainty.forces, design.model.uncertainty.forces[::-1]):
        assert "smaller disturbances" in refusal(with_bounds(design, forces=forces), witness)
    known = controlled("der(x) = a*x + u", parameters={"a": 1.0})
    assert (
        "value of a"
        in certificate_of(replace(known, model=replace(known.model, parameters={"a": 0.5}))).reason
    )


@pytest.mark.parametrize("case", ["interval", "discrete noisy"])
def test_uncertain_coefficients_do_not_pass_through_a_mass_matrix_or_a_step(case):
    design, witness = proved(case)
    spreads = (Spread(np.ones((1, 1)), np.full((1, 1), 1e-9)),)
    assert "not by coefficients" in refusal(with_bounds(design, spreads=spreads), witness)


def test_a_model_of_other_equations_is_refused():
    design, witness = proved("interval")
    for equation in ("m*der(x) = 5*a*x + x**2 + u", "5*m*der(x) = a*x + x**2 + u"):
        problem = typed(equation, parameters=design.problem.parameters)[0]
        assert "not the problem's" in refusal(replace(design, problem=problem), witness)
    for changes in ({"coefficients": 0.99 * design.model.coefficients}, {"mass": ()}):
        assert "not the problem's" in refusal(
            replace(design, model=replace(design.model, **changes)), witness
        )


def test_the_drift_of_an_interval_parameter_at_rest_is_never_dropped():
    """The input that holds the nominal weight lets the heaviest one sink to x = −0.05."""
    design = controlled("m*der(x) = x + u - m", parameters={"m": [0.9, 1.1]})
    assert certificate_of(design).inner_level > 0.05**2
    for forces in (None, np.array([0.09])):
        shifted = with_bounds(replace(design, model=replace(design.model, drift="removed")), forces=forces)
        assert "does not rest" in certificate_of(shifted).reason


def test_friction_of_something_undefined_means_no_proof():
    assert certificate_of(controlled("der(x) = x + u + 0.1*sign(sqrt(x + 1.2))")).certified
    assert "sign()" in certificate_of(controlled("der(x) = x + u + 0.1*sign(sqrt(x + 0.2))")).reason


def test_a_drift_between_the_corners_or_from_another_input_is_never_dropped():
    problem, model = typed("der(x) = x + u + a*(1 - a**2)", parameters={"a": [-1, 1]})
    assert drift_bound(model)[0] >= 2 / 27**0.5 and model.drift == "lasting"
    unforced = replace(model, drift="removed")
    assert "does not rest" in certify(lqr_design(problem, unforced), Budget()).reason
    problem, model = typed("der(x) = x + u")
    moved = replace(model, input_equilibrium=np.array([1.0]))
    assert "does not rest" in certify(lqr_design(problem, moved), Budget()).reason
