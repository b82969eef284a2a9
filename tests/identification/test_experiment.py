"""The experiment that is written is run on the true plant, and decides what the first logs could not."""

import numpy as np
import pandas as pd
import pytest
from equation_logs import integrate, steps
from typer.testing import CliRunner

import ddneural
from ddneural.cli.commands import app
from ddneural.errors import InputError

STEP = 0.02
PROBLEM = {
    "states": {"th": {"range": (-2, 2), "rate": "w"}, "w": {"range": (-7, 7)}},
    "inputs": {"u": {"limits": (-3, 3)}},
}


def logged(inputs, gravity=-12.0, gain=(0.0, 0.0)):
    """th'' = gravity · sin(th) − w + 5 u, where u is `inputs` plus a feedback, clipped."""
    path, felt = [np.zeros(2)], []
    for level in inputs:
        felt.append(np.clip(level - np.dot(gain, path[-1]), -3, 3))
        slope = lambda x, u: np.array([x[1], gravity * np.sin(x[0]) - x[1] + 5 * u])  # noqa: E731
        path.append(integrate(slope, path[-1], [felt[-1]] * 2, STEP)[1])
    th, w = np.transpose(path[:-1]) + np.random.default_rng(0).normal(0, 1e-3, (2, len(inputs)))
    return {"time": STEP * np.arange(len(inputs)), "th": th, "w": w, "u": np.array(felt)}


def terms(log):
    return set(ddneural.identify(PROBLEM, log).to_json()["equations"]["w"])


def test_larger_steps_tell_a_sine_from_a_line(tmp_path):
    timid = logged(steps(np.random.default_rng(0), 800, 20, -0.08, 0.08))
    assert "sin(th)" not in terms(timid)
    planned = ddneural.experiment(PROBLEM, timid, out=tmp_path / "next.csv")
    table = pd.read_csv(tmp_path / "next.csv")
    assert np.diff(table.time) == pytest.approx(STEP) and len(table) * STEP == pytest.approx(planned.seconds)
    assert not planned.added and table.u.abs().max() <= 3
    log = logged(table.u)
    assert 1 < np.abs(log["th"]).max() < 2 and np.abs(log["w"]).max() < 7
    assert terms(log) == {"sin(th)", "w", "u"}


def test_an_unstable_plant_gets_steps_to_add_to_its_feedback():
    gain = (5.0, 1.0)
    planned = ddneural.experiment(
        PROBLEM, logged(steps(np.random.default_rng(0), 800, 20, -0.2, 0.2), 8.0, gain)
    )
    assert planned.added and "your own feedback" in str(planned)
    assert terms(logged(planned.values[:, 0], 8.0, gain)) == {"sin(th)", "w", "u"}


def test_an_input_that_never_moved_gets_steps_that_give_a_model():
    planned = ddneural.experiment(PROBLEM, logged(np.full(200, 0.5)))
    assert "it is 0.5 throughout the logs" in str(planned)
    assert terms(logged(planned.values[:2000, 0])) >= {"w", "u"}


def test_a_noisier_log_asks_for_a_longer_run():
    tables = PROBLEM | {
        "model": {"equations": ["der(w) = a*sin(th) + b*w + c*u"]},
        "parameters": dict.fromkeys("abc", "fit"),
    }
    inputs, random = steps(np.random.default_rng(0), 800, 20, -1, 1), np.random.default_rng(1)
    pushed = logged(inputs + random.normal(0, 1.5, 800)) | {"u": inputs}
    assert (
        ddneural.experiment(tables, pushed).seconds >= 2 * ddneural.experiment(tables, logged(inputs)).seconds
    )


def test_the_command_needs_no_logs_and_keeps_a_name_as_text(tmp_path):
    text = '[states.x]\nrange = [-1, 1]\n[inputs."=u,1"]\nlimits = [2, 4]\n'
    problem, out = tmp_path / "problem.toml", tmp_path / "next.csv"
    problem.write_text(text)
    with pytest.raises(InputError, match="needs a period"):
        ddneural.experiment(problem)
    problem.write_text(text + "[deployment]\nperiod = 0.1\n")
    answer = CliRunner().invoke(app, ["experiment", str(problem), "--out", str(out)])
    assert answer.exit_code == 0 and "for 500 s" in answer.output
    assert pd.read_csv(out)["'=u,1"].between(2, 4).all()
    with pytest.raises(InputError, match="cannot be written"):
        ddneural.experiment(problem, out=tmp_path / "absent" / "next.csv")
