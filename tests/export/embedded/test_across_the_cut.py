"""Warm-ups in which an angle passes from one end of its range to the other, on the true plant."""

import json
import runpy
import subprocess
from dataclasses import replace
from functools import cache
from pathlib import Path

import casadi
import numpy as np
import pytest
from made_results import STRICT_C, CompiledController, single, tool
from observed_results import onnx_observer, unproved

import ddneural
from ddneural.budget import Budget
from ddneural.export.estimation import Estimation, ExactObserver
from ddneural.export.folder.faults import stored_faults
from ddneural.export.folder.result_folder import check_folder, save_result
from ddneural.proof.angle_windows import narrow_angles
from ddneural.proof.observer.observer_error import error_bound
from ddneural.sims import runtimes
from ddneural.synthesis.level_search.certify import certify
from ddneural.synthesis.lqr import lqr_design

EXAMPLE = Path(__file__).parents[3] / "examples" / "run_on_robot.py"
NOISE, PERIOD, SPEED, LIMIT, PUSH = 0.004, 0.04, 5.0, 4.0, 0.1
# The force beside the input, as typed and as a function; the angle's range; the delay in periods.
CASES = {
    "rotor": ("0", lambda th: 0, (-np.pi, np.pi), 0),
    "rotor that predicts": ("0", lambda th: 0, (0.02, 2 * np.pi - 0.02), 2),
    "pendulum": ("-0.3*sin(th)", lambda th: -0.3 * np.sin(th), (0, 2 * np.pi), 2),
    "spring": ("-0.2*th", lambda th: -0.2 * th, (-np.pi, np.pi), 0),
}


def narrowed(force, span, late):
    angle = {"range": span, "equilibrium": sum(span) / 2, "angle": True, "noise": NOISE, "rate": "w"}
    result = unproved(
        {
            "states": {"th": angle, "w": {"range": (-SPEED, SPEED), "measured": False}},
            "inputs": {"u": {"limits": (-LIMIT, LIMIT)}},
            "model": {"equations": [f"der(w) = {force} + u"], "disturbances": [PUSH]},
            "deployment": {"period": PERIOD, "delay": late * PERIOD, "jitter": 0.0, "observer": True},
        }
    )
    problem = narrow_angles(result.problem, result.model)[0]
    return replace(result, problem=problem, design=lqr_design(problem, result.model))


@cache
def proved(case):
    force, _, span, late = CASES[case]
    result = narrowed(force, span, late)
    certificate = certify(result.design, Budget(120), most_stages=1)
    assert certificate.certified, certificate.reason
    return replace(result, certificate=certificate)


@pytest.fixture(scope="module", params=CASES)
def exported(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("result")
    save_result(proved(request.param), folder)
    return request.param, proved(request.param), folder


def held(force, state, control):
    """One period of the true plant, by two steps of Runge and Kutta."""

    def rate(x):
        return np.column_stack([x[:, 1], force(x[:, 0]) + control + PUSH])

    for h in [PERIOD / 2] * 2:
        a = rate(state)
        b = rate(state + h / 2 * a)
        c = rate(state + h / 2 * b)
        state = state + h / 6 * (a + 2 * b + 2 * c + rate(state + h * c))
    return state


def robot_loop(case, folder, runs=1000):
    """The loop of docs/robot.md. Each run coasts through the cut, and is then steered towards rest.

    Returns the largest share of its bound that a counted estimate missed by, and masks of the runs that
    engaged, that broke the claim, and that had an estimate counted with the cut in its window.
    """
    result, (_, force, _, late), random = proved(case), CASES[case], np.random.default_rng(0)
    observer, (low, high), rest = result.model.observer, result.problem.ranges[0], result.problem.equilibrium
    update = runtimes.onnx_observer(folder, Estimation.of(result.problem, result.model))
    control = runtimes.onnx_controller(folder, result.problem)
    inside = runtimes._on_rows(folder / "certified_set.onnx", {"obs": rest[None] + [[0], [9]]}, {"inside": 1})
    turn = 0 if case == "spring" else 2 * np.pi  # by which the state is the same

    def folded(offsets):
        return offsets - np.outer(np.round(offsets[:, 0] / (2 * np.pi)), (turn, 0))

    speed = random.choice((-1, 1), runs) * random.uniform(0.5, 0.7 * SPEED, runs)
    way = speed * PERIOD * random.uniform(0, 1.5 * observer.warm_up + 2, runs)
    state = np.column_stack([rest[0] + np.pi * np.sign(speed) - way, speed])
    sent, memory = [np.zeros(runs)] * (late + 1), np.zeros((runs, observer.warm_up * 2))
    count, since, worst = np.zeros(runs), np.full(runs, np.inf), 0.0
    engaged, broke, across = np.zeros((3, runs), bool)
    for k in range(3 * observer.warm_up + 150):
        reading = state[:, :1] + NOISE * random.choice((-1, 1), (runs, 1))
        estimate, memory = update(reading, sent[-1][:, None], memory)
        valid = np.isfinite(estimate).all(axis=1) & (low <= memory[:, 0]) & (memory[:, 0] <= high)
        # No sensor shows the speed, so it is the user who must keep it within its range.
        count = np.where(valid & (np.abs(state[:, 1]) < SPEED), count + 1, 0)
        then = state
        for pending in sent[len(sent) - late :]:
            then = held(force, then, pending)
        warm, offset = count > observer.warm_up, folded(then - rest)
        stays = np.abs(offset[:, 0] - (then - state)[:, 0] - folded(state - rest)[:, 0]) < 1
        counted = warm & ((stays & (np.abs(offset[:, 0]) < high - rest[0])) | bool(observer.followed))
        worst = max(worst, (np.abs(folded(estimate - then)) / observer.error)[counted].max(initial=0))
        across |= counted & (since < observer.warm_up)
        asking = np.flatnonzero(
            warm & ~engaged & (result.design.lyapunov(rest + folded(estimate - rest)) < 2)
        )
        engaged[asking] = inside(estimate[asking])[0][:, 0] > 0 if len(asking) else False
        broke |= engaged & ~(result.design.lyapunov(rest + offset) <= result.certificate.level)
        steering = np.clip(-folded(state - rest) @ (1.5, 2.0), -2, 2) * (k > 2 * observer.warm_up + 2)
        sent.append(np.where(engaged, control(estimate)[:, 0], steering))
        before, state = state, held(force, state, sent[-1 - late])
        laps = [np.round((x[:, 0] - rest[0]) / (2 * np.pi)) for x in (before, state)]
        since = np.where(laps[0] != laps[1], 0, since + 1)
    return worst, engaged, broke, across


def test_every_estimate_that_counts_keeps_its_bound_and_no_engaged_run_leaves(exported):
    case, result, folder = exported
    worst, engaged, broke, across = robot_loop(case, folder)
    assert 0.3 < worst <= 1 and engaged.mean() > 0.9 and not broke.any()
    assert across.sum() > 100 if case.startswith("rotor") else not across.any()
    assert not check_folder(folder, ddneural.load(folder), result.certificate)


@pytest.mark.parametrize("case", ["rotor", "pendulum"])
def test_without_the_mend_the_same_runs_break_the_bound(case, tmp_path, monkeypatch):
    monkeypatch.setattr("ddneural.export.estimation.crossing_angles", lambda *_: [])
    save_result(proved(case), tmp_path)
    assert robot_loop(case, tmp_path, runs=100)[0] > 10


def test_every_runtime_gives_the_vectors_which_cross_the_cut(exported, tmp_path):
    case, result, folder = exported
    updates = json.loads((folder / "test_vectors.json").read_text())["updates"]
    assert [update["status"] for update in updates].count("not_finite") > 2 or case.startswith("rotor")
    function = casadi.Function.load(str(folder / "observer.casadi"))
    exact = ExactObserver(Estimation.of(result.problem, result.model))
    for runtime in (
        onnx_observer(folder),
        lambda *ports: [answer.full().ravel() for answer in function(*ports)],
        lambda *ports: [answer[0] for answer in exact(*(port[None] for port in ports))],
    ):
        memory = np.zeros(2 * result.model.observer.warm_up)
        for update in updates:
            *ports, low, high = (
                np.array(update[k], float) for k in ("sensors", "last_actions", "low", "high")
            )
            estimate, memory = runtime(*ports, memory)
            assert np.where(np.isnan(low), np.isnan(estimate), (low <= estimate) & (estimate <= high)).all()
    sources = [folder / "test_vectors.c", folder / "controller.c"]
    subprocess.run([tool("gcc"), *STRICT_C, *sources, "-lm", "-o", tmp_path / "vectors"], check=True)
    subprocess.run([tmp_path / "vectors"], check=True, capture_output=True)


@pytest.mark.parametrize("case", ["rotor", "pendulum"])
def test_opencv_agrees_across_the_cut(case, tmp_path):
    save_result(proved(case), tmp_path)
    network = pytest.importorskip("cv2").dnn.readNetFromONNX(str(tmp_path / "observer.onnx"))
    ports = [-3.1], [0.0], np.tile([3.1, 0.0], proved(case).model.observer.warm_up)
    for name, value in zip(("sensors", "last_actions", "memory"), ports, strict=True):
        network.setInput(single([value]), name)
    found = np.hstack(network.forward(["obs", "next_memory"])).ravel()
    np.testing.assert_allclose(found, np.hstack(onnx_observer(tmp_path)(*ports)), atol=1e-4)


def test_an_estimate_that_is_not_followed_does_not_come_back_in_range_beyond_the_cut(tmp_path):
    result = proved("pendulum")
    save_result(result, tmp_path)
    readings = 2 * np.pi - 0.05 - 4.5 * PERIOD * np.arange(result.model.observer.warm_up + 1)
    history = np.column_stack([readings, 0 * readings]).ravel()
    estimate = onnx_observer(tmp_path)(history[:1], history[1:2], history[2:])[0]
    assert result.problem.ranges[0, 1] < estimate[0] < 2 * np.pi


def test_a_spring_that_is_wound_a_turn_never_warms_up(tmp_path):
    result = proved("spring")
    save_result(result, tmp_path)
    observer = runpy.run_path(str(EXAMPLE))["Observer"](tmp_path)
    library = CompiledController(tmp_path, 1, tmp_path).library
    memory, estimate = np.zeros(2 * observer.warm_up + 1, np.float32), np.zeros(2, np.float32)
    for angle, control, warm in ((2 * np.pi, 0.2 * 2 * np.pi, False), (0.0, 0.0, True), (0.0, 5.0, False)):
        for _ in range(observer.warm_up + 2):
            observer.estimate([angle], [control])
            ports = memory, single([angle]), single([control]), estimate
            status = library.ddneural_observe(*(port.ctypes for port in ports))
        assert observer.warm == (status == 0) == warm


def test_the_bound_counts_the_turns_of_a_followed_angle_and_a_pendulum_is_never_followed():
    result = proved("rotor")
    observer, model = result.model.observer, result.model
    biased = replace(observer, gain=1.01 * observer.gain)
    with_turns, without = (
        error_bound(result.problem, model, replace(biased, followed=followed))(observer.residuals)[0]
        for followed in ((0,), ())
    )
    assert with_turns - without > 0.01 * SPEED * PERIOD * observer.warm_up
    result = proved("pendulum")
    model = replace(result.model, observer=replace(result.model.observer, followed=(0,)))
    assert not Estimation.of(result.problem, model).followed


def with_range(result, reach):
    states = result.problem.states | {"th": result.problem.states["th"].model_copy(update={"range": reach})}
    return replace(result, problem=result.problem.model_copy(update={"states": states}))


@pytest.mark.parametrize(("speed", "refused"), [(90, True), (60, False)])
def test_half_a_turn_between_two_updates_has_no_certificate(speed, refused):
    result = proved("rotor")
    observer = result.model.observer
    residuals = replace(observer.residuals, speeds=np.array([speed, LIMIT]))
    model = replace(result.model, observer=replace(observer, residuals=residuals, error=2 * observer.error))
    result = with_range(replace(result, model=model), (-2, 2))
    reason = certify(replace(result.design, problem=result.problem, model=model), Budget(0)).reason
    assert ("cannot tell which way it went" in reason) == bool(stored_faults(result, 3)) == refused


@pytest.mark.parametrize(
    ("case", "reach", "fault"),
    [("rotor", 3.09, "can cross the cut"), ("spring", 1, "a turn away"), ("rotor", 2.9, None)],
)
def test_format_2_has_the_fault_only_where_its_observer_differs(case, reach, fault):
    result = with_range(proved(case), (-reach, reach))
    assert [fault in text for text in stored_faults(result, 2)] == [True] * bool(fault)
    assert not stored_faults(result, 3)
