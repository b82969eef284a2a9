"""The user's controller is proved where it works, and never where it does not."""

import numpy as np
import pytest
from policy_files import File, policy_of, policy_problem

import ddneural
from ddneural.budget import Budget
from ddneural.synthesis.synthesize import synthesize_model

TABLES = {
    "states": {"th": {"range": [-1.5, 1.5], "rate": "w"}, "w": {"range": [-4, 4]}},
    "inputs": {"u": {"limits": [-2, 2]}},
    "model": {"equations": ["der(w) = 4*sin(th) + 4*u"]},
    "synthesis": {"time_limit": 2.0},
}


def proved(path=None, **keys):
    problem = policy_problem(path, TABLES, **keys)
    model = ddneural.identify(problem).model
    return synthesize_model(problem, model, Budget(), policy=policy_of(path, TABLES, **keys))


def ends_from_inside(result, law):
    """Where the true plant ends under `law`, from states of the certified set."""
    states = np.random.default_rng(0).uniform(-1, 1, (600, 2)) * (1.5, 4)
    th, w = states[result.design.lyapunov(states) <= result.certificate.level].T
    assert len(th) > 20
    for _ in range(5000):
        th, w = th + 0.002 * w, w + 0.002 * (4 * np.sin(th) + 4 * np.clip(law(th, w), -2, 2))
    return np.column_stack([th, w])


def test_a_clipped_law_converges_from_all_over_its_certified_set():
    result = proved(laws={"u": "-3*th - w"})
    assert result.certificate.certified and result.certificate.inner_level == 0
    assert np.abs(ends_from_inside(result, lambda th, w: -3 * th - w)).max() < 1e-3
    assert result.design.controller(np.array([[0.1, 0.2], [1, 1]])).ravel() == pytest.approx([-0.5, -2])


def test_a_law_of_the_wrong_sign_is_refused_with_its_poles_and_a_start():
    certificate = proved(laws={"u": "3*th + w"}).certificate
    assert not certificate.certified and certificate.failed_at is not None
    assert f"the poles {2 + np.sqrt(20):.3g} 1/s" in certificate.reason


def test_a_law_that_rests_beside_the_equilibrium_gets_an_inner_set_around_that_rest():
    result = proved(laws={"u": "0.1 - 3*th - w"})
    ends = ends_from_inside(result, lambda th, w: 0.1 - 3 * th - w)
    assert ends[:, 0] == pytest.approx(0.05, abs=1e-3)
    assert (result.design.lyapunov(ends) <= result.certificate.inner_level).all()
    assert any("rests at th = 0.04999" in warning for warning in result.warnings)


def test_a_narrow_bad_spot_is_never_certified(tmp_path):
    """Within 0.002 rad of th = 0.4 the policy pushes the wrong way, and the plant can rest there."""
    hidden = np.float32([[1, 0], [-1, 0], [0, 1], [0, -1], [1, 0], [1, 0], [1, 0]])
    file = File((1, 2))("Gemm", hidden, np.float32([0, 0, 0, 0, -0.398, -0.4, -0.402]), transB=1)("Relu")
    file("Gemm", np.float32([[-3, 3, -1, 1, 1000, -2000, 1000]]), np.float32([0]), transB=1)
    result = proved(file.save(tmp_path), observations=["th", "w"])
    spot = np.array([[0.4, 0.0]])
    assert result.design.controller(spot)[0, 0] > 0
    assert result.certificate.certified and result.design.lyapunov(spot)[0] > result.certificate.level
