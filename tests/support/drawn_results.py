"""Results to draw: a real fit and a real LQR design, under a verdict that is made up and costs nothing."""

from dataclasses import replace

import numpy as np

import ddneural
from ddneural.proof.certificate import Certificate, Stage, Witness
from ddneural.result import Result
from ddneural.synthesis.lqr import lqr_design

ODD_STATE, ODD_RATE, ODD_INPUT = "<b>θ</b>", "a*/b $\\frac$ 角", "=x <script>alert(1)</script>"


def drawn_result(problem, logs, inner=False):
    identification = ddneural.identify(problem, logs)
    problem, model = ddneural.load_problem(problem), identification.model
    design, size = lqr_design(problem, model), len(model.states)
    level = float(design.lyapunov(problem.equilibrium + 0.2 * np.diag(np.ptp(problem.ranges, axis=1))).min())

    def certificate(level):
        extra = {"stages": (Stage(level / 50),), "final_error": np.full(size, 0.0125)} if inner else {}
        witness = Witness(level, level, 0.5, np.eye(size), **extra)
        return Certificate(problem.scope, witness, level, 0.0, level / 50 * inner, ("The <i>sky</i> holds.",))

    baseline = Result(problem, model, design, certificate(level / 3))
    fit = identification.to_json(plots=True)
    return Result(problem, model, design, certificate(level), baseline, fit, identification.warnings)


def without_proof(result, failed_at=None, keep_design=True):
    certificate = Certificate(result.problem.scope, reason="V <u>rises</u> somewhere", failed_at=failed_at)
    return replace(
        result, certificate=certificate, design=result.design if keep_design else None, baseline=None
    )


def oddly_named():
    """A problem as a dictionary, with its log as arrays: θ'' = 4 θ + 2 u."""
    angle, rate, force = np.random.default_rng(0).uniform(-1, 1, (3, 200))
    problem = {
        "states": {
            ODD_STATE: {"range": [-1, 1], "rate": ODD_RATE},
            ODD_RATE: {"range": [-1, 1], "derivative_column": "acceleration"},
        },
        "inputs": {ODD_INPUT: {"limits": [-1, 1]}},
        "model": {"library": [ODD_STATE, ODD_INPUT]},
    }
    return problem, {
        ODD_STATE: angle,
        ODD_RATE: rate,
        ODD_INPUT: force,
        "acceleration": 4 * angle + 2 * force,
    }


def one_state():
    """x' = x + x³ + u, with no limits on u."""
    x, u = np.random.default_rng(0).uniform(-2, 2, (2, 200))
    problem = {
        "states": {"x": {"range": [-1, 2], "derivative_column": "dx"}},
        "inputs": {"u": {}},
        "model": {"library": ["x", "x**3", "u"]},
    }
    return problem, {"x": x, "u": u, "dx": x + x**3 + u}
