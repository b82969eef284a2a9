"""What the choice of a model adds to the problem reaches the gate, the proof and the folder."""

import numpy as np
from equation_logs import integrate, steps

import ddneural
from ddneural.proof.premises import plant_flaw


def test_a_slow_actuator_is_stored_with_the_result(tmp_path, monkeypatch):
    def no_training(problem, model, *_, **__):
        problem = problem.at_equilibrium(model.state_equilibrium)
        return ddneural.Result(problem, model, None, ddneural.Certificate(problem.scope, reason="not tried"))

    monkeypatch.setattr("ddneural.synthesis.synthesize.synthesize_model", no_training)
    inputs = steps(np.random.default_rng(0), 1500, 20, -1, 1)
    x = integrate(lambda x, u: np.array([2 * x[1] - x[0], (u - x[1]) / 0.2]), np.zeros(2), inputs, 0.02)[:, 0]
    log = {
        "time": 0.02 * np.arange(1500),
        "x": x + np.random.default_rng(1).normal(0, 1e-3, 1500),
        "u": inputs,
    }
    problem = {
        "states": {"x": {"range": (-1, 1)}},
        "inputs": {"u": {"limits": (-1, 1)}},
        "deployment": {"period": 0.02, "jitter": 0, "observer": True},
    }
    ddneural.synthesize(problem, log, out=tmp_path)
    result = ddneural.load(tmp_path)
    assert result.problem.hidden_states == ["u_felt"] and result.model.states == ("x", "u_felt")
    loop = result.problem.deployment.model_copy(update={"observer": False})  # training designs the observer
    assert plant_flaw(result.problem.model_copy(update={"deployment": loop}), result.model) in (
        None,
        result.model.ambiguity,
    )
