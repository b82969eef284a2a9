"""From a problem to a trained filter, and its Gymnasium wrapper around Gymnasium's own pendulum."""

import numpy as np
import pytest

import ddneural
from ddneural.errors import InputError
from ddneural.sims import filtered_environment
from ddneural.synthesis.filtering import job

gymnasium = pytest.importorskip("gymnasium")

SPEED = "w + 0.05*(15*sin(th) + 3*u)"
PROBLEM = {
    "states": {name: {"range": [-size, size], "noise": 1e-6} for name, size in (("th", 1), ("w", 3))},
    "inputs": {"u": {"limits": [-2, 2]}},
    "model": {"equations": [f"next(th) = th + 0.05*({SPEED})", f"next(w) = {SPEED}"], "step": 0.05},
    "constraints": {"wall": "sin(th) <= 0.3"},
    "deployment": {"period": 0.05, "filter": True},
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("filter") / "result"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(job, "_MOST_ROUNDS", 1)
        certificate = ddneural.synthesize(PROBLEM, out=folder).certificate
    assert certificate.volume > 2, certificate.reason
    return folder


def test_a_trained_filter_verifies(folder):
    assert ddneural.verify(folder)


def test_no_policy_gets_the_pendulum_past_the_wall(folder):
    environment, random = (
        filtered_environment(gymnasium.make("Pendulum-v1"), folder),
        np.random.default_rng(0),
    )
    angles, overridden = [], []
    for seed, command in enumerate([2.0, -2.0, 1e300, np.nan, -np.inf, None, None, None]):
        environment.reset(seed=seed)
        for _ in range(150):
            action = random.uniform(-2, 2, 1) if command is None else [command]
            *_, info = environment.step(action)
            assert info["overridden"] == (info["action"][0] != np.float32(np.clip(action[0], -9, 9)))
            angles.append(environment.unwrapped.state[0])
            overridden.append(info["overridden"])
    assert min(angles) >= -1 and 0.28 < np.sin(max(angles)) <= 0.3
    assert any(overridden[-450:]) and not all(overridden[-450:])


def test_an_environment_that_does_not_fit_is_bad_input(folder, demo_folder):
    with pytest.raises(InputError, match="holds no proved filter"):
        filtered_environment(gymnasium.make("Pendulum-v1"), demo_folder)
    with pytest.raises(InputError, match="continuous Box"):
        filtered_environment(gymnasium.make("CartPole-v1"), folder)
    with pytest.raises(InputError, match="do not span the limits"):
        filtered_environment(gymnasium.make("MountainCarContinuous-v0"), folder)
    for state, cause in (([0.0], "needs th, w"), ([0.9, 0.0], "no state in the filter's set")):
        with pytest.raises(InputError, match=cause):
            filtered_environment(gymnasium.make("Pendulum-v1"), folder, read=lambda _, x=state: x).reset()
