"""The networks that the paper's recipe trained, with the plants that they were trained for."""

import json

import numpy as np

from ddneural.problem import Input, Problem, State
from ddneural.system.design import Design
from ddneural.system.model import Model
from ddneural.system.networks import Controller, Lyapunov, Network, Saturation, Scaling
from ddneural.system.terms import parse_term

_R, _M, _K, _GAP = 2.52, 0.0844, 6.4042e-5, 0.007
_FLUX = (2 * _K * _M * 9.81) ** 0.5

# name: (radius of the ball left out, half-widths, x*, u*, input limit, equations)
PLANTS = {
    "pendulum": (0.05, [3.14, 2], [0, 0], 0, None, [{"b": 1}, {"b": -0.025, "sin(a)": 4.905, "u": 2.5}]),
    "lorenz": (
        0.1,
        [1, 1, 1],
        [0, 0, 0],
        0,
        None,
        [{"a": -10, "b": 10}, {"a": 28, "b": -1, "a*c": -1, "u": 1}, {"a*b": 1, "c": -8 / 3}],
    ),
    "maglev": (
        0.05,
        [0.0015, 0.0015, 0.008],
        [_FLUX, _GAP, 0],
        _R * _GAP * _FLUX / _K,
        2,
        [{"a*b": -_R / _K, "u": 1}, {"c": 1 / _M}, {"a**2": -1 / (2 * _K)}],
    ),
}


def load(shared, name):
    """The design, and the radius σ of the ball in which nothing is claimed."""
    radius, half, centre, hold, limit, equations = PLANTS[name]
    half, centre, hold = np.array(half, float), np.array(centre, float), np.array([hold], float)
    states = tuple("abc"[: len(half)])
    texts = list(dict.fromkeys(text for equation in equations for text in equation))
    terms = tuple(parse_term(text, [*states, "u"]) for text in texts)
    coefficients = np.array([[equation.get(text, 0.0) for text in texts] for equation in equations])
    model = Model(states, ("u",), terms, coefficients, centre, hold, np.ones(1))
    problem = Problem(
        states={
            s: State(range=(c - h, c + h), equilibrium=c)
            for s, c, h in zip(states, centre, half, strict=True)
        },
        inputs={"u": Input(limits=limit and (hold[0] - limit, hold[0] + limit))},
        model={"library": texts},
    )
    weights = json.loads((shared / "networks" / f"{name}.json").read_text())

    def network(part):
        layer = np.array(part["W"]), np.array(part["b"])
        return Network(np.zeros((1, len(half))), (layer,), np.array([part["v"]]))

    scaling = Scaling(centre, 1 / half)
    saturation = Saturation.of_limits(hold, problem.limits, np.ones(1))
    controller = Controller(scaling, network(weights["controller"]), saturation)
    return Design(
        problem, model, controller, Lyapunov(scaling, network(weights["lyapunov"]), "plain")
    ), radius
