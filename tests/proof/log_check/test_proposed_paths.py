"""The search that tunes estimated bounds also proposes the gate's path. Its faults must end in a refusal."""

from dataclasses import replace

import numpy as np
import pytest
from encoder_rig import MODELS, rig, rig_log
from rig_problems import log_faults
from scipy.integrate import solve_ivp

import ddneural
from ddneural.errors import InputError
from ddneural.identification.estimate import paths as search
from ddneural.identification.estimate.residuals import NOISE_QUANTILE
from ddneural.identification.estimate.tube import Tube
from ddneural.problem import parse_problem
from ddneural.proof.log_check.paths import MISSED_SHARE, checked_path
from ddneural.proof.log_check.timeline import Timeline


def too_strong_pushes(monkeypatch):
    def tube(transition, pushes, *others):
        return Tube(transition, 4 * pushes, *others)

    monkeypatch.setattr(search, "Tube", tube)


def forgets_the_drift(monkeypatch):
    monkeypatch.setattr(search, "Tube", lambda a, b, drift, *others: Tube(a, b, 0 * drift, *others))


@pytest.mark.parametrize("fault", [too_strong_pushes, forgets_the_drift])
@pytest.mark.parametrize("kind", MODELS)
def test_a_fault_of_the_search_does_not_hide_in_the_gate(kind, fault, monkeypatch):
    fault(monkeypatch)
    with pytest.raises(InputError, match="cannot have produced the logs"):
        ddneural.identify(rig(kind), rig_log("force", 0, rows=1200))


def test_a_search_that_admits_no_miss_lets_no_weaker_motor_pass(monkeypatch):
    problem = rig("library")
    found = ddneural.identify(problem, rig_log("force", 0, rows=1200))
    monkeypatch.setattr(Tube, "misses", lambda self, states, pushes: np.zeros(len(states)))
    assert "beyond the bounds" in log_faults(problem, found, rig_log("force", 0, rows=1200, gain=0.7))[0]


@pytest.mark.parametrize("damping", [0.5, 400.0])
def test_the_gate_finds_the_forces_that_drove_a_path(damping):
    problem = parse_problem(
        {
            "states": {"q": {"range": (-2, 2), "rate": "v"}, "v": {"range": (-5, 5)}},
            "inputs": {"u": {"limits": (-1, 1)}},
            "model": {"equations": [f"2*der(v) = u - {damping}*v - 9*sin(q)"], "disturbances": [1.0]},
        }
    )
    model, forces = ddneural.identify(problem).model, np.array([0.9, -0.9, 0.0, 1.3, -2.6, 0.5])

    def slope(_, x, force):
        return x[1], (0.7 - damping * x[1] - 9 * np.sin(x[0]) + force) / 2

    states = [np.array([1.0, 0.0])]
    for force in forces:
        states.append(solve_ivp(slope, (0, 0.02), states[-1], args=(force,), rtol=1e-11, atol=1e-13).y[:, -1])
    states, inputs, index = np.transpose(states), np.full((1, 7), 0.7), np.arange(7)
    line = Timeline(0.02 * index, 0 * index, index < 6, np.ones((2, 7), bool), states, inputs, inputs, states)
    noise = np.array([1e-6, 1e-6])
    path = checked_path(problem, model, line, noise, states)
    assert path.forces[1, :6] == pytest.approx(forces, abs=1e-3)
    assert path.misses.tolist() == [0, 0, 0, 1, 2, 0, 0]
    misread = replace(line, states=states + 2e-6 * (index == 1))
    assert checked_path(problem, model, misread, noise, states).misses[1] == 1


def test_the_certificate_names_the_share_that_the_gate_allows():
    assert pytest.approx(MISSED_SHARE) == 1 - NOISE_QUANTILE
