"""The job for a loop with memory: its search, its refusals and their advice, and the user's own PID."""

import re
import tomllib
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
from small_designs import typed
from tracking_results import ARM, TUNING, changed, tuned_by_hand

import ddneural
from ddneural.budget import Budget
from ddneural.errors import InputError
from ddneural.sims import stress
from ddneural.synthesis.tracking import feedback_search, trained, tuning
from ddneural.synthesis.tracking.rests import Rests

TANK = {
    "states": {"x": {"range": [0.2, 3], "set_points": [0.8, 1.6], "noise": 0.002}},
    "inputs": {"u": {"limits": [0, 2], "bias": 0.05}},
    "model": {"equations": ["der(x) = u - sqrt(x)"]},
    "deployment": {"period": 0.1},
}
MOTOR = {
    "states": {"w": {"range": [-130, 130], "set_points": [-60, 60]}},
    "inputs": {"u": {"limits": [-12, 12], "bias": 1}},
    "model": {"equations": ["0.2*der(w) = 10*u - w"]},
    "deployment": {"period": 0.01, "jitter": 0},
    "definitions": {"command": "0.3*(w_set_point - w) + i"},
    "controller": {
        "laws": {"u": "command"},
        "memory": {"i": "i + 0.02*(w_set_point - w) + 0.2*(u - command)"},
    },
}


def documented_pid():
    page = (Path(__file__).parents[2] / "docs" / "own-controller.md").read_text(encoding="utf-8")
    return tomllib.loads(re.search(r"## A PID.*?```toml\n(.*?)```", page, re.DOTALL)[1])


def named_intervals(reason):
    return [[float(low), float(high)] for low, high in re.findall(r"in \[(\S+), (\S+)\]", reason)]


def test_the_search_gives_files_that_hold_a_tank_at_its_set_points(tmp_path, monkeypatch):
    monkeypatch.setattr(tuning, "_SEARCHES", [(strides, 10) for strides, _ in tuning._SEARCHES[:2]])
    monkeypatch.setattr(feedback_search, "_TRIALS", 15)
    result = ddneural.synthesize(TANK, out=tmp_path)
    assert "jitter is taken as 0" in result.warnings[0] and ddneural.verify(tmp_path)

    files = [
        onnxruntime.InferenceSession(tmp_path / f"{name}.onnx") for name in ("certified_set", "controller")
    ]
    level, bias, memory = 1.0, -0.05, np.zeros((1, result.design.law.memory_size), np.float32)
    first = action = np.float32([[1.0 - bias]])
    assert files[0].run(None, {"obs": np.float32([[level]]), "last_actions": action})[0].item()
    for update in range(600):
        asked = np.float32([[1.6 if update < 300 else 0.8]])
        given = {"obs": np.float32([[level]]), "last_actions": action, "memory": memory, "set_points": asked}
        action, memory = files[1].run(None, given)
        assert update or action == pytest.approx(first, abs=1e-5)
        for _ in range(20):
            level += 0.005 * (action.item() + bias - np.sqrt(level))
        if update % 300 == 299:
            assert abs(level - asked.item()) < 1e-4 < result.certificate.witness.final_error[0] < 0.01


def test_a_noisy_sensor_does_not_widen_the_hand_over_beyond_what_the_input_can_hold():
    states = {"x": {"range": [-4, 4], "set_points": [-0.1, 0.1], "noise": 0.17}}
    plant = {"inputs": {"u": {"limits": [-1, 1]}}, "model": {"equations": ["der(x) = u - x"]}}
    certificate = tuned_by_hand(TANK | plant | {"states": states}, TUNING._replace(effort=1.0)).certificate
    assert certificate.certified, certificate.reason
    assert certificate.volume > 4 * 0.17


def test_set_points_that_cannot_be_held_are_refused_with_those_that_can():
    plain = changed(
        ARM,
        parameters__g=19.62,
        constraints=None,
        inputs__u__limits=[-0.6, 0.6],
        deployment__delay=0,
        deployment__jitter=0,
    )
    reason = tuned_by_hand(changed(plain, states__th__set_points=[-1.2, 1.2])).certificate.reason
    held, advised = named_intervals(reason)
    assert "u, with its bias, would have to exceed its limits" in reason
    assert held[1] == pytest.approx(np.arcsin((0.6 - 0.08) * 26.67 / 19.62), abs=0.015)
    assert tuned_by_hand(changed(plain, states__th__set_points=advised)).certificate.certified


@pytest.mark.parametrize(("reach", "holds"), [(0.6, False), (0.3, True)])
def test_narrower_set_points_are_advised_only_if_the_hardest_plant_has_room(reach, holds, monkeypatch):
    monkeypatch.setattr(trained, "tuned_feedback", lambda *_: TUNING._replace(effort=1.0))
    states = {"x": {"range": [-2, 2], "set_points": [-reach, reach], "disturbance": 0.2}}
    tables = {"parameters": {"a": [0.5, 1.5]}, "deployment": {"period": 0.1, "jitter": 0}}
    problem, model = typed("der(x) = u - a*x", states=states, u={"limits": [-1, 1]}, **tables)
    assert trained.leaves_room(Rests.of(problem, model), Budget()) == holds


def test_a_state_without_a_steady_gain_is_refused():
    washed_out = {
        "states": {"x": {"range": [-1, 1], "set_points": [0, 0]}, "y": {"range": [-1, 1]}},
        "inputs": {"u": {"limits": [-1, 1]}},
        "model": {"equations": ["der(x) = u - y - x", "der(y) = u - y"]},
        "deployment": {"period": 0.1, "jitter": 0},
    }
    try:
        reason = tuned_by_hand(washed_out).certificate.reason
    except InputError as error:
        reason = str(error)
    assert re.search("no constant input moves where x rests|no steady gain", reason)


def test_a_tolerance_below_the_noise_names_it():
    reason = tuned_by_hand(changed(TANK, states__x__tolerance=0.001), TUNING).certificate.reason
    assert "the final error of x is proved only within" in reason and "noise" in reason


@pytest.mark.parametrize("data", [documented_pid(), MOTOR], ids=["the manual's PID", "a PI that is cut off"])
def test_your_own_law_is_proved_and_keeps_its_claim(data, tmp_path):
    result = ddneural.synthesize(data, out=tmp_path)
    assert result.certificate.certified, result.certificate.reason
    assert result.certificate.witness.final_error[0] < 1e-4 * np.ptp(result.problem.set_points)
    assert ddneural.verify(tmp_path) and not stress(result, tmp_path, runs=16).breaches


def test_without_an_integrator_the_final_error_holds_the_offset():
    result = ddneural.synthesize(
        changed(MOTOR, definitions=None, controller={"laws": {"u": "0.1*(w_set_point - w)"}})
    )
    assert result.certificate.witness.final_error[0] >= (60 + 10) / 2


def test_a_pid_that_kicks_is_proved_for_the_interval_that_the_reason_names():
    kicking = changed(documented_pid(), controller__memory__goal="th_set_point")
    result = ddneural.synthesize(kicking)
    assert not result.certificate.certified
    (advised,) = named_intervals(result.certificate.reason)
    assert ddneural.synthesize(changed(kicking, states__th__set_points=advised)).certificate.certified


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ({"controller__memory__w": "w"}, "already the name"),
        ({"controller__memory__i": "j + w_set_point"}, "'j' is no state, set point or memory"),
        ({"controller__laws__u": "u + i"}, "'u' is no state"),
        ({"controller__memory__i": "i", "controller__laws__u": "i - w"}, "no term uses w_set_point"),
        ({"controller__memory__i": "sign(w_set_point)"}, "sign"),
        ({"controller__onnx": "policy.onnx"}, "give 'laws' alone"),
    ],
)
def test_a_wrong_law_is_bad_input(entries, message):
    with pytest.raises(InputError, match=message):
        ddneural.synthesize(changed(MOTOR, **entries))


def test_a_pid_that_a_step_saturates_is_told_so_and_is_proved_with_the_filter_that_is_advised():
    def with_pid(error, **memory):
        law = {"u": f"6*({error}) + total + 3*({error} - last)/0.05"}
        memory |= {"total": f"total + 0.1*({error})", "last": error}
        return ddneural.synthesize(
            {
                "states": {
                    "x": {"range": [-2, 2], "rate": "v", "set_points": [-1, 1]},
                    "v": {"range": [-3, 3]},
                },
                "inputs": {"u": {"limits": [-6, 6]}},
                "model": {"equations": ["der(v) = u"]},
                "deployment": {"period": 0.05, "jitter": 0},
                "controller": {"laws": law, "memory": memory},
            }
        ).certificate

    reason = with_pid("x_set_point - x").reason
    assert "100% of that for changes of the set points" in reason and "a filter on the set point" in reason
    assert with_pid("goal - x", goal="goal + 0.015*(x_set_point - goal)").certified
