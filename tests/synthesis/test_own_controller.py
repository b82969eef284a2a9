"""The user's controller is proved where it works, and never where it does not."""

import numpy as np
import pytest
import threadpoolctl
from policy_files import File, policy_of, policy_problem, run_file

import ddneural
from ddneural.budget import Budget
from ddneural.proof.native.branch_and_bound import NativeBackend
from ddneural.sims import compare
from ddneural.synthesis.given_controller import Unstable, first_design, verdict_by_simulation
from ddneural.synthesis.synthesize import synthesize_model
from ddneural.synthesis.training.schedule import adapt_baseline

TABLES = {
    "states": {"th": {"range": [-1.5, 1.5], "rate": "w"}, "w": {"range": [-4, 4]}},
    "inputs": {"u": {"limits": [-2, 2]}},
    "model": {"equations": ["der(w) = 4*sin(th) + 4*u"]},
    "synthesis": {"time_limit": 2.0},
}


SPOT = np.array([[0.4, 0.0]])


def loop(path=None, tables=TABLES, **keys):
    problem = policy_problem(path, tables, **keys)
    return problem, ddneural.identify(problem).model, policy_of(path, tables, **keys)


def proved(path=None, **keys):
    problem, model, policy = loop(path, **keys)
    return synthesize_model(problem, model, Budget(), policy=policy)


@pytest.fixture(scope="module")
def clipped_law():
    return proved(laws={"u": "-3*th - w"})


def ends_from_inside(result, law):
    """Where the true plant ends under `law`, from states of the certified set."""
    states = np.random.default_rng(0).uniform(-1, 1, (600, 2)) * (1.5, 4)
    th, w = states[result.design.lyapunov(states) <= result.certificate.level].T
    assert len(th) > 20
    for _ in range(5000):
        th, w = th + 0.002 * w, w + 0.002 * (4 * np.sin(th) + 4 * np.clip(law(th, w), -2, 2))
    return np.column_stack([th, w])


def test_a_clipped_law_converges_from_all_over_its_certified_set(clipped_law):
    result = clipped_law
    assert result.certificate.certified and result.certificate.inner_level == 0
    assert np.abs(ends_from_inside(result, lambda th, w: -3 * th - w)).max() < 1e-3
    assert result.design.controller(np.array([[0.1, 0.2], [1, 1]])).ravel() == pytest.approx([-0.5, -2])


def test_the_comparison_calls_the_controller_yours(clipped_law):
    comparison = compare(clipped_law, starts=SPOT)
    (heading,) = (line for line in str(comparison).splitlines() if line.endswith("better"))
    assert "yours" in heading and "neural" not in str(comparison)
    assert comparison.to_json()["label"] == "yours"


def test_a_laws_v_is_adapted_to_lqr(clipped_law):
    quadratic = clipped_law.baseline
    design, certificate = adapt_baseline(quadratic.design, clipped_law.design, Budget(), NativeBackend())
    assert design.controller is quadratic.design.controller
    assert certificate.volume > 1.1 * quadratic.certificate.volume > 0


def test_a_law_of_the_wrong_sign_is_refused_with_its_poles_and_a_start():
    certificate = proved(laws={"u": "3*th + w"}).certificate
    assert not certificate.certified and certificate.failed_at is not None
    assert f"the poles {2 + np.sqrt(20):.3g} 1/s" in certificate.reason


def test_an_undamped_pole_is_named_however_it_rounds():
    with pytest.raises(Unstable, match="the poles 0 ± 2i 1/s"):
        first_design(*loop(laws={"u": "-sin(th) - th - w**3"}))


def test_swapped_observations_are_suspected(tmp_path):
    path = File()("Gemm", np.float32([[0, -3, -1]]), np.float32([0]), transB=1).save(tmp_path)
    reason = proved(path, observations=["sin(th)", "cos(th)", "w"]).certificate.reason
    assert "gives u = -2, but the plant needs 0" in reason and "order of the observations" in reason
    assert "seems to work" in verdict_by_simulation(*loop(path))


def test_a_kink_that_is_unstable_on_one_side_is_shown_by_a_start_on_that_side():
    """The mean of the two slopes is stable, so the poles do not show it."""
    verdict = verdict_by_simulation(*loop(laws={"u": "-1.5*th - w + 1.2*abs(th)"}))
    assert "does not settle from th = 0." in verdict


@pytest.mark.parametrize("asked", [3.9, 4.1])
def test_a_decay_rate_beyond_the_slowest_pole_is_named(asked):
    """The poles are −2 ± 2i."""
    tables = TABLES | {"synthesis": {"decay_rate": asked}}
    verdict = verdict_by_simulation(*loop(tables=tables, laws={"u": "-3*th - w"}))
    assert "seems to work" in verdict and ("fall at only 4 /s" in verdict) == (asked > 4)


def test_a_law_that_rests_beside_the_equilibrium_gets_an_inner_set_around_that_rest():
    result = proved(laws={"u": "0.1 - 3*th - w"})
    ends = ends_from_inside(result, lambda th, w: 0.1 - 3 * th - w)
    assert ends[:, 0] == pytest.approx(0.05, abs=1e-3)
    assert (result.design.lyapunov(ends) <= result.certificate.inner_level).all()
    assert any("rests at th = 0.04999" in warning for warning in result.warnings)


def test_a_narrow_bad_spot_is_never_certified(clipped_law, tmp_path):
    """Within 0.002 rad of th = 0.4 the policy pushes the wrong way, and the plant can rest there."""
    hidden = np.float32([[1, 0], [-1, 0], [0, 1], [0, -1], [1, 0], [1, 0], [1, 0]])
    file = File((1, 2))("Gemm", hidden, np.float32([0, 0, 0, 0, -0.398, -0.4, -0.402]), transB=1)("Relu")
    file("Gemm", np.float32([[-3, 3, -1, 1, 1000, -2000, 1000]]), np.float32([0]), transB=1)
    result = proved(file.save(tmp_path), observations=["th", "w"])
    assert clipped_law.design.lyapunov(SPOT)[0] < clipped_law.certificate.level
    assert result.design.controller(SPOT)[0, 0] > 0
    certificate, height = result.certificate, result.design.lyapunov(SPOT)[0]
    # Outside the set, or within the inner set, from which no convergence is claimed.
    assert certificate.certified and not certificate.inner_level < height <= certificate.level


def gated_actor(folder, sign, outputs):
    """silu(v) − silu(−v) = v, and so for GELU: but for its bias, `mu` is `sign` times 3 th + w."""
    file = File((1, 2), opset=20)("MatMul", sign * np.float32([[3, -3], [1, -1]]))
    file("Mul", file.node("Sigmoid", ...))("MatMul", np.float32([[1, -1], [-1, 1]]))("Add", 0.01)("Gelu")
    file.node("MatMul", ..., np.float32([[1], [1]]))
    file.nodes[-1].output[0] = "value"
    file("MatMul", np.float32([[1], [-1]])).nodes[-1].output[0] = "mu"
    return file.save(folder, outputs)


def test_a_gated_network_is_trained_against_on_one_thread_and_certified_and_verified(tmp_path):
    path, tables = gated_actor(tmp_path, -1, ["mu"]), TABLES | {"deployment": {"period": 0.01, "jitter": 0}}
    problem, model, policy = loop(path, tables, observations=None)
    threads, blas = set(), threadpoolctl.ThreadpoolController().select(user_api="blas")

    def progress(activity):
        if ": step " in activity:
            threads.update(library["num_threads"] for library in blas.info())

    with blas.limit(limits=2):
        result = synthesize_model(problem, model, Budget(progress=progress), policy=policy)
    assert threads == {1}
    ddneural.save(result, tmp_path / "result")
    assert result.certificate.certified and ddneural.verify(tmp_path / "result").verified
    assert "The runtime's erf is within 1e-06 of the true one." in result.certificate.assumptions
    states = np.random.default_rng(0).uniform(-0.4, 0.4, (50, 2))
    assert policy(states) == pytest.approx(run_file(path, states), abs=1e-5)
    assert np.abs(ends_from_inside(result, lambda *x: policy(np.c_[x])[:, 0])).max() < 1e-3


def test_the_choice_of_an_output_is_the_first_warning(tmp_path):
    controller = {"onnx": str(gated_actor(tmp_path, 1, ["value", "mu"]))}
    result = ddneural.synthesize(TABLES | {"controller": controller})
    assert "'mu' of policy.onnx is taken as the action, and not 'value'" in result.warnings[0]
