"""`verify --log`: a stored model against logs that it has or has not seen."""

import hashlib
import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pendulum_logs import changed, derivative_runs, pendulum, simulate

import ddneural
from ddneural.adapters.reading import read_logs
from ddneural.agreement import compare_with_logs
from ddneural.proof.certificate import Certificate
from ddneural.result import Result

NOISE = {"noise": 0.002}
PROBLEMS = {
    "stated": pendulum(NOISE, NOISE),
    "stated, no speed": pendulum({"noise": 1e-5}, {"measured": False}),
    "estimated": pendulum(uncertainty="estimate"),
    "estimated, no speed": pendulum(omega={"measured": False}, uncertainty="estimate"),
}


def stored(problem, logs):
    found = ddneural.identify(problem, logs)
    files = read_logs(problem, logs).files
    return Result(problem, found.model, None, Certificate(problem.scope), fit=found.to_json(), logs=files)


def compare(result, logs):
    found = read_logs(result.problem, logs)
    return compare_with_logs(result, found.runs, found.recordings, found.files, found.warnings)


def logged(problem, seed=0):
    if problem.states["omega"].measured:
        return simulate(0.002, seed=seed)
    return [replace(run, states=run.states * [1, np.nan]) for run in simulate(1e-5, seed=seed)]


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_same_plant_passes_and_a_weaker_motor_does_not(name):
    problem = PROBLEMS[name]
    result, later = stored(problem, logged(problem)[:3]), logged(problem, seed=1)[3]
    assert not compare(result, later).faults
    (fault,) = compare(result, replace(later, inputs=1.3 * later.inputs)).faults
    assert re.match(r"run 3 at [\d.]+ to [\d.]+ s: omega' is .* which is [\d.]+ beyond the bounds", fault)


def test_stated_bounds_hold_at_every_sample_and_estimated_ones_at_nearly_all():
    once = changed(derivative_runs(1000, 0.01, seed=1), 0, "derivatives", (41, 1), 0.1)
    often = changed(once, 0, "derivatives", (slice(100, 104), 1), 0.1)
    stated = stored(pendulum(omega={"derivative_noise": 0.01}), derivative_runs(1000, 0.01))
    assert "samples at row 42: omega'" in compare(stated, once).faults[0]
    estimated = stored(pendulum(uncertainty="estimate"), derivative_runs(1000, 0.01))
    assert not compare(estimated, once).faults
    assert "fail in 0.5% of the logs, and may in 0.3%" in compare(estimated, often).faults[0]


def test_a_single_bad_reading_is_found_in_any_block_of_a_long_log():
    time = np.arange(130_000) / 100
    log = pd.DataFrame({"time": time, "theta": 0.0, "omega": 0.0, "u": 0.0})
    result = stored(PROBLEMS["stated"], simulate(0.002))
    assert not compare(result, log).faults
    for row in (59_999, 60_000, 129_999):
        faults = compare(result, log.assign(omega=np.where(log.index == row, 0.02, 0.0))).faults
        assert f"{time[row]:.10g}" in faults[-1]


def test_listed_spikes_are_left_out_of_their_own_log_alone():
    problem, runs = (
        pendulum(NOISE, NOISE, glitches="drop"),
        changed(simulate(0.002), 1, "states", (150, 1), 3.0),
    )
    result = stored(problem, runs)
    renamed = compare(result, replace(runs[1], name="copy"))
    assert (renamed.faults, renamed.known) == ((), {"copy": True})
    other = compare(result, changed(runs, 1, "states", (0, 1), 1e-9)[1])
    assert other.faults and other.known == {"run 1": False}


def test_logs_that_show_nothing_or_leave_the_models_domain_do_not_pass():
    result = stored(pendulum(library=["omega", "sin(theta)", "u", "sqrt(u + 3)"]), simulate())
    assert (
        "the model is undefined there" in compare(result, changed(simulate(), 0, "inputs", 7, -9.0)).faults[0]
    )
    run = simulate()[0]
    alone = replace(run, states=run.states[:1], inputs=run.inputs[:1], time=run.time[:1])
    assert "hold no samples" in compare(result, alone).faults[0]


def test_a_nominal_result_knows_its_logs_and_measures_others(demo_folder, tmp_path):
    content = (demo_folder / "logs.csv").read_bytes()
    (own,) = ddneural.load(demo_folder).logs
    assert (own.name, own.size, own.sha256) == ("logs.csv", len(content), hashlib.sha256(content).hexdigest())
    log = pd.read_csv(demo_folder / "logs.csv")
    log.assign(torque=log.torque / 2).to_csv(tmp_path / "weaker.csv", index=False)
    log.assign(omega=-log.omega).to_csv(tmp_path / "reversed.csv", index=False)
    found = ddneural.verify(demo_folder, logs=[demo_folder / "logs.csv", tmp_path / "weaker.csv"])
    assert [fault.split(":")[0] for fault in found.logs.faults] == ["weaker.csv"]
    assert not found.verified and found.logs.known == {"logs.csv": True, "weaker.csv": False}
    assert found.logs.mismatch["omega"] > 0.02 > found.logs.mismatch["theta"]
    command = [sys.executable, "-m", "ddneural", "verify", demo_folder, "--log", tmp_path / "reversed.csv"]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 1 and "wrong sign" in run.stdout
    assert re.search(r"reversed\.csv, run \d+ at .* s: theta' is", run.stdout)


@pytest.mark.parametrize(
    ("module", "others"),
    [("proof.log_check", "adapters|identification"), ("identification", r"proof\.log_check")],
)
def test_the_gate_and_the_fit_do_not_import_each_other(module, others):
    code = f"import sys, ddneural.{module}; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not re.search(rf"ddneural\.({others})", loaded)
