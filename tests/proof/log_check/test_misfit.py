"""`verify --log` on a result without bounds: a new log is judged by the misfit of the result's own."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from rig_problems import example, log_faults
from thruster_logs import between, pendulum, pendulum_logs

import ddneural

EQUATIONS = {
    "model": {"equations": ["der(w) = g*sin(th) - b*w + k*u"]},
    "parameters": dict.fromkeys("gbk", "fit"),
}
PROBLEMS = {
    "library": pendulum(),
    "no speed": pendulum(w={"measured": False}),
    "equations": pendulum() | EQUATIONS,
}


def scaled(logs, factor):
    return [log | {"u": factor * log["u"]} for log in logs]


@pytest.mark.parametrize(("name", "noise"), [("library", 0.0), *((name, 0.002) for name in PROBLEMS)])
def test_the_same_rig_passes_and_wrong_inputs_do_not(name, noise):
    def logs(seed, size=4, **keys):
        return pendulum_logs(between(-size, size), lambda u: u - 0.001 * u**3, noise=noise, seed=seed, **keys)

    problem = ddneural.load_problem(PROBLEMS[name])
    found = ddneural.identify(problem, logs(0))
    pushed = logs(4)[0]
    pushed["w"][60:64] += 0.5
    for honest in (logs(1), logs(2, size=6), logs(3, size=0.2, around=(np.pi, 0.05), speed=0.1), [pushed]):
        assert not log_faults(problem, found, honest[:4])
    for factor in (2.5, 0.4, -1):
        assert log_faults(problem, found, scaled(logs(1)[:3], factor))
    assert log_faults(problem, found, logs(1)[:2] + scaled(logs(2)[:1], 2.5))[0].startswith("log 3")


def test_a_real_rig_passes_on_runs_that_it_has_not_seen(shared):
    problem, logs = example(shared, "dfki_pendulum")
    problem = problem.model_copy(update={"model": problem.model.model_copy(update={"uncertainty": None})})
    found = ddneural.identify(problem, logs[0])
    # The last two hold pushes, and a hand that pulls the pendulum aside.
    for name in ("dircol", "ilqr", "pd_failed_swingup"):
        assert not log_faults(problem, found, logs[1].with_stem(name))
    other = pd.read_csv(logs[1])
    assert log_faults(problem, found, other.assign(torque=2.5 * other.torque))


def test_a_folder_of_the_first_format_refuses_them_too(run, tmp_path):
    folder = Path(__file__).parents[2] / "export/released/nominal"
    first = pendulum_logs(between(-5, 5), plant=(10, 0.1))[0]
    log = pd.DataFrame(first).rename(columns={"th": "theta", "w": "omega"}).assign(run=0)
    log.assign(volts=log.u / 2).to_csv(tmp_path / "logs.csv", index=False)
    log.assign(volts=2.5 * log.u / 2).to_csv(tmp_path / "strong.csv", index=False)
    assert run("verify", folder, "--log", tmp_path / "logs.csv").status == 0
    refused = run("verify", folder, "--log", tmp_path / "strong.csv")
    assert refused.status == 1 and "strong.csv: the model misses omega' by about" in refused.out
