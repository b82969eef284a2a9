"""Which method a loop gets, and that stating more of its timing never loses a certificate."""

import numpy as np
import pytest
from proved_designs import proved
from small_designs import typed

import ddneural
from ddneural.budget import Budget
from ddneural.proof.certificate import Certificate
from ddneural.proof.native.branch_and_bound import NativeBackend
from ddneural.proof.region import Region
from ddneural.synthesis import routes
from ddneural.synthesis.ellipsoid import linear_law
from ddneural.synthesis.level_search.certify import certify
from ddneural.synthesis.lqr import lqr_design
from ddneural.synthesis.slowest_rate import slowest_period
from ddneural.synthesis.synthesize import synthesize_model
from ddneural.synthesis.training.first_fit import first_trainer

BRIEF = {"time_limit": 0.5}


def trained(*equations, **tables):
    return routes.train(
        routes.Route(*typed(*equations, synthesis=BRIEF, **tables), None, NativeBackend()), Budget()
    )


def test_a_dead_time_of_a_hundred_periods_keeps_most_of_the_range():
    timing = {"period": 0.005, "delay": 0.5, "jitter": 0}
    design, certificate = trained("der(x) = u - x", u={"limits": [-1, 1]}, deployment=timing)
    assert design.pending is None and certificate.volume > 0.8 * 2


def test_a_loop_that_fails_step_by_step_is_proved_as_if_no_jitter_were_stated(monkeypatch):
    def without_steps(problem, model, *others):
        design = lqr_design(problem, model)
        return design, Certificate("deployed", reason="no") if design.pending else certify(design, Budget())

    monkeypatch.setattr(routes.schedule, "train_default", without_steps)
    timing = {"period": 0.02, "delay": 0.02, "jitter": 0.001}
    problem, model = typed("der(x) = x + u", deployment=timing, synthesis=BRIEF | {"controller_layers": [2]})
    design, certificate = routes.train(routes.Route(problem, model, None, NativeBackend()), Budget())
    assert (
        design.problem is problem
        and certificate.certified
        and "0.02 ± 0.001" in " ".join(certificate.assumptions)
    )


def test_a_drag_that_grows_with_the_speed_is_certified(monkeypatch):
    monkeypatch.setattr(linear_law, "_STAGES", ((0.01, 3, 0.01),))
    monkeypatch.setattr(linear_law, "_FIXED_STAGES", ((0.01, 1, 0.01),))
    drag, states = "0.3*sqrt(x**2 + y**2)", {"x": {}, "y": {}}
    problem, _ = typed(f"der(x) = u - x*{drag}", f"der(y) = x - y - y*{drag}", states=states)
    certificate = ddneural.synthesize(problem).certificate
    assert certificate.volume > 0.85 * np.pi and certificate.inner_level == 0


def test_four_states_are_trained_for_stored_energy_and_verify_from_their_folder(tmp_path):
    states = {"x": {"rate": "v"}, "v": {"range": [-3, 3]}, "a": {}, "b": {}}
    equations = "der(v) = sin(x) + 0.2*b + u", "der(a) = 0.2*u - 2*a", "der(b) = a - 2*b"
    settings = BRIEF | {"lyapunov_layers": []}
    problem, model = typed(
        *equations, states=states, deployment={"period": 0.02, "delay": 0.02}, synthesis=settings
    )
    design, certificate = routes.train(routes.Route(problem, model, None, NativeBackend()), Budget())
    # So brief a run ends between 0.8 and a little over 1, by the seed and the processor's rounding.
    assert design.storage is not None and certificate.volume > 0.5
    ddneural.save(ddneural.Result(problem, model, design, certificate), tmp_path)
    assert ddneural.verify(tmp_path)


def test_the_design_of_an_observer_hears_a_stop():
    states = {"x": {"rate": "v", "noise": 0.001}, "v": {"measured": False}}
    loop = typed(
        "der(v) = sin(x) + u", states=states, deployment={"period": 0.01, "jitter": 0, "observer": True}
    )
    budget = Budget(progress=lambda line: budget.stop() if "observer" in line else None)
    result = synthesize_model(*loop, budget)
    assert result.model.observer is None and "interrupted" in result.certificate.reason


def test_a_plant_in_steps_is_proved_at_a_multiple_of_its_step():
    design, witness = proved("discrete")
    period = slowest_period(design, Budget(), level=witness.level)
    assert period > 0.5 and period / 0.5 == pytest.approx(round(period / 0.5))
    state = np.sqrt(0.5 * witness.level / design.lyapunov([1.0]))
    for _ in range(50):
        control = design.controller([state])[0]
        for _ in range(round(period / 0.5)):
            state = 1.2 * state + 0.2 * control + 0.1 * state**2
            assert abs(state) <= 1


def test_a_steep_friction_leaves_training_a_set_to_start_from():
    """Near rest the cart's speed dies out in half a period."""
    states = {"x": {"rate": "v"}, "th": {"rate": "w"}, "v": {}, "w": {"range": [-4, 4]}}
    equations = "der(v) = 4*u - 10*v - 4*tanh(v/0.02)", "der(w) = -47*sin(th) - 0.1*w + 4.6*cos(th)*der(v)"
    loop = typed(*equations, states=states, deployment={"period": 0.01, "jitter": 0})
    assert Region(first_trainer(*loop, None).design, 1.0).volume()[0] > 1e-12
