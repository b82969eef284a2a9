import dataclasses
import inspect
import re
import signal
import tomllib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from drawn_results import one_state

import ddneural
from ddneural.budget import Budget

FUNCTIONS = [name for name in ddneural.__all__ if name.islower()]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_reference_has_every_argument(name):
    function = getattr(ddneural, name)
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text()
    row = next(line for line in page.splitlines() if line.startswith(f"| `{name}("))
    for parameter in inspect.signature(function).parameters:
        assert re.search(rf"\b{parameter}\b", row)


def test_unknown_names_are_attribute_errors():
    assert all(getattr(ddneural, name) for name in dir(ddneural))
    assert not hasattr(ddneural, "synthesise")


def test_a_problem_is_a_path_a_dictionary_or_a_problem(demo_folder):
    path = demo_folder / "problem.toml"
    frame = pd.read_csv(demo_folder / "logs.csv")
    arrays = {name: column.to_numpy() for name, column in frame.items()}
    expected = ddneural.identify(path).model.coefficients
    for problem, logs in [
        (str(path), [frame]),
        (tomllib.loads(path.read_text()), arrays),
        (ddneural.load_problem(path), [demo_folder / "logs.csv"]),
    ]:
        np.testing.assert_allclose(ddneural.identify(problem, logs).model.coefficients, expected, rtol=1e-6)
    with pytest.raises(ddneural.InputError):
        ddneural.load_problem(3)


def test_warnings_from_reading_and_fitting_reach_the_result(learner):
    problem, log = one_state()
    problem["states"]["x"]["range"] = [-1, 20]
    log["x"][5] = np.nan
    learner.answer = dataclasses.replace(learner.answer, warnings=("from the learner",))
    result = ddneural.synthesize(problem, log)
    assert result.warnings == (*ddneural.identify(problem, log).warnings, "from the learner")
    assert len(result.warnings) >= 3
    assert result.fit["equations"]["x"]["x**3"]["value"] == pytest.approx(1)


def test_ctrl_c_stops_the_budget_and_the_result_is_saved(learner, demo_folder, tmp_path):
    def interrupt(budget):
        assert not budget.spent
        signal.raise_signal(signal.SIGINT)
        assert budget.spent

    learner.meanwhile, handler, lines = interrupt, signal.getsignal(signal.SIGINT), []
    ddneural.synthesize(demo_folder / "problem.toml", out=tmp_path, progress=lines.append)
    assert signal.getsignal(signal.SIGINT) is handler
    assert lines[-1].startswith("stopping") and not lines[0].startswith("stopping")
    assert ddneural.verify(tmp_path)


@pytest.mark.parametrize("step", ["identifying: fitting the model", "checking the model against the logs"])
def test_ctrl_c_is_heard_before_there_is_a_model(learner, folder, step):
    def interrupt(activity):
        if activity == step:
            signal.raise_signal(signal.SIGINT)

    result = ddneural.synthesize(folder / "problem.toml", out=folder, progress=interrupt)
    assert (
        result.certificate.reason.startswith("the run was interrupted before a model") and not learner.calls
    )
    assert not ddneural.verify(folder) and not (folder / "model.casadi").exists()
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "was interrupted" in page and "<h2" not in page
    assert ddneural.verify(folder / "earlier-1")


def test_logs_that_were_not_checked_in_time_are_not_verified(demo_folder):
    def interrupt(activity):
        if activity == "checking the model against the logs":
            signal.raise_signal(signal.SIGINT)

    logs = [demo_folder / name for name in ddneural.load(demo_folder).problem.data.logs]
    verification = ddneural.verify(demo_folder, logs=logs, progress=interrupt)
    assert not verification and verification.logs is None


def test_a_report_that_is_late_after_ctrl_c_has_no_figures_until_it_is_saved_again(
    learner, folder, monkeypatch
):
    def page():
        return (folder / "report.html").read_text(encoding="utf-8")

    learner.meanwhile = Budget.stop
    with monkeypatch.context() as patch:
        patch.setattr(Budget, "seconds_since_stop", lambda budget: 2.5)
        ddneural.synthesize(folder / "problem.toml", out=folder)
    assert "<img" not in page() and "ddneural.save(ddneural.load(folder), folder)" in page()
    ddneural.save(ddneural.load(folder), folder)
    assert "<img" in page() and "left out, since" not in page()


def test_a_second_ctrl_c_aborts_and_leaves_the_earlier_result(learner, folder):
    learner.meanwhile = lambda budget: [signal.raise_signal(signal.SIGINT) for _ in range(2)]
    before, handler = (folder / "result.json").stat().st_mtime_ns, signal.getsignal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        ddneural.synthesize(folder / "problem.toml", out=folder)
    assert signal.getsignal(signal.SIGINT) is handler
    assert (folder / "result.json").stat().st_mtime_ns == before


def test_the_steps_work_off_the_main_thread(demo_folder):
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(ddneural.verify, demo_folder).result().verified


def test_a_failed_verification_is_false_and_frozen(folder):
    (folder / "controller.h").unlink()
    verification = ddneural.verify(folder)
    assert not verification and verification.certificate.certified
    with pytest.raises(dataclasses.FrozenInstanceError):
        verification.mismatches = ()


def test_a_cluster_is_used_only_when_the_caller_names_it(folder, monkeypatch):
    from ddneural.proof.native import branch_and_bound

    asked, native = [], branch_and_bound.NativeBackend
    monkeypatch.setattr("ddneural.proof.recheck.NativeBackend", native)
    monkeypatch.setattr(branch_and_bound, "NativeBackend", lambda cluster: asked.append(cluster) or native())
    result = ddneural.load(folder)
    synthesis = result.problem.synthesis.model_copy(update={"cluster": "inproc://stored"})
    problem = result.problem.model_copy(update={"synthesis": synthesis})
    design = dataclasses.replace(result.design, problem=problem)
    ddneural.save(dataclasses.replace(result, problem=problem, design=design, baseline=None), folder)
    assert ddneural.load(folder).design.problem.synthesis.cluster is None
    assert ddneural.verify(folder) and ddneural.verify(folder, cluster="inproc://given")
    assert asked == [None, "inproc://given"]


PENDULUM_URDF = """<robot name="pendulum"><link name="base"/>
  <link name="pole"><inertial><origin xyz="0 0 0.5"/><mass value="2"/>
    <inertia ixx="0" iyy="0" izz="0" ixy="0" ixz="0" iyz="0"/></inertial></link>
  <joint name="hinge" type="revolute"><parent link="base"/><child link="pole"/><axis xyz="0 1 0"/>
    <limit lower="-0.5" upper="0.5" effort="20" velocity="10"/></joint>
</robot>"""


def test_a_robot_file_becomes_the_equations_that_are_proved(tmp_path, monkeypatch):
    def no_training(problem, model, budget, *_, **__):
        return ddneural.Result(problem, model, None, ddneural.Certificate(problem.scope, reason="not tried"))

    monkeypatch.setattr("ddneural.synthesis.synthesize.synthesize_model", no_training)
    (robot := tmp_path / "pendulum.urdf").write_text(PENDULUM_URDF)
    problem = {
        "states": {"q": {"range": [-1, 1], "rate": "w", "joint": "hinge"}, "w": {"range": [-2, 2]}},
        "inputs": {"u": {"limits": [-20, 20], "joint": "hinge"}},
        "model": {"robot": robot},
    }
    ddneural.synthesize(problem, out=tmp_path / "out")
    robot.unlink()
    result = ddneural.load(tmp_path / "out")
    assert result.problem.model.robot is None and len(result.problem.model.equations) == 1
    assert result.model([0.3, 0], [1]) == pytest.approx([0, (9.81 * np.sin(0.3) + 1) / 0.5])
    (remark,) = (warning for warning in result.warnings if "0.5" in warning)  # the range passes the stops
    assert remark in result.model.assumptions


@pytest.mark.parametrize("command", ["synthesize", "demo"])
def test_a_second_run_that_is_interrupted_sets_the_first_aside_and_says_so(folder, learner, run, command):
    learner.meanwhile, learner.answer = Budget.stop, replace(learner.answer, baseline=None)
    ending = run(command, *[folder / "problem.toml"] * (command == "synthesize"), "--out", folder)
    assert f"the new run was cut short. It is now in {folder / 'earlier-1'}" in ending.out
    assert ddneural.verify(folder / "earlier-1").verified


def test_save_says_what_it_set_aside(folder, caplog):
    (folder / "controller.c").write_text("/* mine */")
    warning = ddneural.save(ddneural.load(folder), folder).warnings[-1]
    assert "edited were replaced: controller.c" in warning and warning in caplog.text
    assert (folder / "edited-1" / "controller.c").read_text() == "/* mine */"
