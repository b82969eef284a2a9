"""Loops that are certified without training: LQR on equations of motion, most with an observer."""

from dataclasses import replace
from functools import cache

import numpy as np
import onnxruntime

import ddneural
from ddneural.budget import Budget
from ddneural.proof.certificate import Certificate
from ddneural.result import Result
from ddneural.synthesis.level_search.certify import certify
from ddneural.synthesis.lqr import lqr_design
from ddneural.synthesis.observer_design import with_observer

COUNT = 2 * np.pi / 4096  # of the encoder


def pendulum(lag=None, **deployment):
    """Upright at π, so that an empty memory is far from the truth."""
    theta = {"range": (np.pi - 1, np.pi + 1), "equilibrium": np.pi, "angle": True, "noise": COUNT / 2}
    return {
        "states": {"theta": theta | {"rate": "omega"}, "omega": {"range": (-5, 5), "measured": False}},
        "inputs": {"u": {"limits": (-2, 2)} | ({"lag": lag} if lag else {})},
        "model": {"equations": ["der(omega) = -10*sin(theta) - 0.1*omega + 5*u"], "disturbances": [0.05]},
        "deployment": {"period": 0.01, "jitter": 0.0, "observer": True} | deployment,
    }


def pendulum_rates(x, u):
    return np.stack([x[..., 1], -10 * np.sin(x[..., 0]) - 0.1 * x[..., 1] + 5 * u[..., 0]], axis=-1)


def cart_pole(**deployment):
    """Two encoders, a mass matrix, friction and an uncertain mass."""
    return {
        "states": {
            "p": {"range": (-1, 1), "rate": "v", "noise": 5e-5},
            "v": {"range": (-3, 3), "measured": False},
            "th": {"range": (-0.4, 0.4), "rate": "w", "noise": COUNT / 2, "angle": True},
            "w": {"range": (-3, 3), "measured": False},
        },
        "inputs": {"u": {"limits": (-10, 10)}},
        "model": {
            "equations": [
                "(1 + m)*der(v) + 0.5*m*cos(th)*der(w) - 0.5*m*sin(th)*w**2 + 0.05*sign(v) = u",
                "cos(th)*der(v) + 0.5*der(w) = 9.81*sin(th)",
            ],
            "disturbances": [0.1, 0.05],
        },
        "parameters": {"m": (0.09, 0.11)},
        "deployment": {"period": 0.005, "delay": 0.005, "jitter": 0.0, "observer": True} | deployment,
    }


PROBLEMS = {
    "pendulum": pendulum(),
    "stepped": {
        "states": {"p": {"range": (-1, 1), "noise": 1e-3}, "v": {"range": (-2, 2), "measured": False}},
        "inputs": {"u": {"limits": (-3, 3)}},
        "model": {
            "equations": ["next(p) = p + 0.02*v", "next(v) = v + 0.04*sin(p) + 0.02*u"],
            "step": 0.02,
            "disturbances": [0.0, 1e-3],
        },
        "deployment": {"period": 0.04, "delay": 0.02, "observer": True},
    },
}


def unproved(tables, logs=None):
    problem = ddneural.load_problem(tables)
    model = with_observer(problem, ddneural.identify(problem, logs).model)
    return Result(problem, model, lqr_design(problem, model), Certificate(problem.scope, reason="not tried"))


def certified(tables, logs=None):
    result = unproved(tables, logs)
    certificate = certify(result.design, Budget(120))
    assert certificate.certified, certificate.reason
    return replace(result, certificate=certificate)


@cache
def observed(case):
    return certified(PROBLEMS[case])


def onnx_observer(folder):
    """(sensors, last_actions, memory) to (obs, next_memory), as vectors."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(str(folder / "observer.onnx"), options, ["CPUExecutionProvider"])

    def update(*arguments):
        ports = zip(("sensors", "last_actions", "memory"), arguments, strict=True)
        answers = session.run(["obs", "next_memory"], {name: np.float32([value]) for name, value in ports})
        return [answer[0].astype(float) for answer in answers]

    return update
