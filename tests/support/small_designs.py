"""Designs that are small enough to reason about by hand."""

import numpy as np

from ddneural.identification.identify import identify_runs
from ddneural.problem import parse_problem
from ddneural.system.design import Design
from ddneural.system.model import Model, Spread, Uncertainty
from ddneural.system.networks import Controller, Lyapunov, Network, Saturation, Scaling
from ddneural.system.terms import parse_term


def plant(equations, limits=(-3.0, 3.0), ranges=None, *, bounds=None, spreads=(), **tables):
    """States in [−1, 1] and one input u. `bounds` maps "noise" or "disturbance" to one value a state."""
    names = list(equations)
    texts = list(dict.fromkeys(text for equation in equations.values() for text in equation))
    states = {name: {"range": list((ranges or {}).get(name, (-1.0, 1.0)))} for name in names}
    zeros, bounds = np.zeros(len(names)), dict(bounds or {})
    uncertainty = None
    if spreads or bounds:
        bounds.setdefault("disturbance", zeros)
        spreads = tuple(Spread(np.array(d, float), np.array(w, float)) for d, w in spreads)
        uncertainty = Uncertainty(
            spreads, np.array(bounds["disturbance"], float), np.array(bounds.get("noise", zeros), float)
        )
    for key, values in bounds.items():
        for name, value in zip(names, values, strict=True):
            states[name][key] = float(value)
    inputs = {"u": {"limits": list(limits)} if limits else {}}
    problem = parse_problem({"states": states, "inputs": inputs, "model": {"library": texts}, **tables})
    coefficients = np.array([[equation.get(text, 0.0) for text in texts] for equation in equations.values()])
    terms = tuple(parse_term(text, [*names, "u"]) for text in texts)
    return problem, Model(
        tuple(names), ("u",), terms, coefficients, zeros, np.zeros(1), np.ones(1), uncertainty
    )


def typed(*equations, states=None, u=None, model=None, **tables):
    """A plant from its equations, with no logs. Each state is in [−1, 1] and u in [−3, 3], unless told."""
    problem = parse_problem(
        {
            "states": {name: {"range": [-1, 1]} | keys for name, keys in (states or {"x": {}}).items()},
            "inputs": {"u": {"limits": [-3, 3]} | (u or {})},
            "model": {"equations": list(equations)} | (model or {}),
            **tables,
        }
    )
    return problem, identify_runs(problem, ()).model


def linear_design(problem, model, gain, root=None):
    """u = sat(−gain · x), with slope −gain at the origin, and V = ‖root x‖²."""
    n = len(model.states)
    scaling = Scaling(model.state_equilibrium, np.ones(n))
    saturation = Saturation.of_limits(model.input_equilibrium, problem.limits, np.ones(1))
    law = Network(-np.array([gain], float) / saturation.span[0], (), np.zeros((1, 0)))
    square = Network(np.eye(n) if root is None else np.array(root, float), (), np.zeros((n, 0)))
    return Design(problem, model, Controller(scaling, law, saturation), Lyapunov(scaling, square))
