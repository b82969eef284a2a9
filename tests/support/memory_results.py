"""Loops with memory whose claims are made up, so that the simulations are tested by themselves."""

from dataclasses import replace

import numpy as np
from small_designs import linear_design, typed

from ddneural.proof.certificate import Certificate, Witness
from ddneural.result import Result
from ddneural.system.own_law import OwnLaw
from ddneural.system.terms import parse_term

COMMAND = "clip(1.8*(th_set_point - th), -1, 1) - 0.7356*sin(th) - 0.05*w + i"
INTEGRAL = "clip(i + 0.06*clip(th_set_point - th, -0.1, 0.1), -0.3, 0.3)"


def servo(command=COMMAND, integral=INTEGRAL, final_error=(1e-3, 1e-2), th=None, w=None, u=None, **tables):
    """The built-in servo under a PI law with anti-windup, from |th| ≤ 0.5 and |w| ≤ 1."""
    states = {
        "th": {"range": [-2, 2], "rate": "w", "set_points": [-1.2, 1.2]} | (th or {}),
        "w": {"range": [-6, 6]} | (w or {}),
    }
    problem, model = typed(
        "der(w) = 19.62*sin(th) - 13.33*w + 26.67*u",
        states=states,
        u={"limits": [-1, 1], "bias": 0.15, "slew": 20} | (u or {}),
        **({"deployment": {"period": 0.02, "jitter": 0}} | tables),
    )
    names = ["th", "w", "u", "i", "th_set_point"]
    terms = [(parse_term(text, names),) for text in (command, integral)]
    law = OwnLaw(("th", "w"), ("u",), ("th_set_point",), ("i",), *terms)
    design = replace(linear_design(problem, model, [2.2, 0.05], np.diag([2.0, 1.0])), law=law)
    witness = Witness(1.0, 1.0, 0.0, np.eye(2), final_error=np.array(final_error))
    return Result(problem, model, design, Certificate(problem.scope, witness, volume=1.0))
