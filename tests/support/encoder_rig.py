"""A pendulum with an encoder, dry friction, and a lag or a force that its model lacks."""

from functools import cache

import numpy as np

from ddneural.algebra import NUMPY
from ddneural.problem import parse_problem

STEP, COUNT = 0.005, 2 * np.pi / 2048
FLAWS = {"lag": (0.006, 0.0), "force": (0.0, 0.6)}
MODELS = {
    "library": {"model": {"library": ["w", "sin(th)", "u"], "uncertainty": "estimate"}},
    "equations": {
        "model": {"equations": ["J*der(w) + b*w + c*sign(w) + g*sin(th) = u"], "uncertainty": "estimate"},
        "parameters": dict.fromkeys("Jbcg", "fit"),
    },
}


def rig(kind, deployed=True, th=(), **model):
    states = {
        "th": {"range": (np.pi - 2, np.pi + 2), "equilibrium": np.pi, "rate": "w"} | dict(th),
        "w": {"range": (-8, 8), "measured": False},
    }
    tables = MODELS[kind] | {"model": MODELS[kind]["model"] | model}
    loop = {"period": STEP, "jitter": 0, "observer": True} if deployed else None
    return parse_problem(
        {"states": states, "inputs": {"u": {"limits": (-3, 3)}}, "deployment": loop} | tables
    )


@cache
def true_run(flaw, seed, rows=2400, gain=1.0):
    """The angle, the speed, the mean acceleration over each step, and the input."""
    rng, (lag, force) = np.random.default_rng(seed), FLAWS[flaw]
    inputs, phases = np.repeat(rng.uniform(-1.5, 1.5, rows // 40), 40), rng.uniform(0, 7, 2)
    th, w, felt, h, states = rng.uniform(-1.5, 1.5), 0.0, inputs[0], STEP / 10, []
    for k, u in enumerate(inputs):
        states.append((th, w))
        push = force * np.sin(np.array([1.3, 4.1]) * k * STEP + phases).mean()
        for _ in range(10):
            felt += (u - felt) * (1 - np.exp(-h / lag)) if lag else u - felt
            change = h * (-20 * np.sin(th) - 0.8 * w - 0.5 * np.tanh(w / 0.02) + 5 * gain * felt + push)
            th, w = th + h * (w + change / 2), w + change
    th, w = np.transpose(states)
    return th, w, np.diff(w) / STEP, inputs


def rig_log(flaw, seed, **keys):
    th, _, _, inputs = true_run(flaw, seed, **keys)
    return {"time": STEP * np.arange(len(th)), "th": COUNT * np.round(th / COUNT), "u": inputs}


def true_share(model, flaw, seed, seconds=1.0):
    """The true plant's largest departure from the model, in means over so long, as a share of the bounds.

    The sensor's error, which may stand for faster departures, is not counted.
    """
    th, w, acceleration, inputs = true_run(flaw, seed)
    point = np.array([th[1:] + th[:-1], w[1:] + w[:-1]]) / 2, inputs[None, :-1]
    bounds, signs = model.uncertainty, np.sign(point[0][[1] * len(model.frictions)])

    def slope(shares):
        choice = np.vstack([np.outer(shares, np.ones(len(acceleration))), signs])
        return model.derivative(NUMPY, *point, choice if len(choice) else None)[1]

    middle, terms = slope(np.zeros(model.parameter_unknowns)), model.shifted_terms(NUMPY, *point)
    force = 0.0 if bounds.forces is None else bounds.forces[1] / model.parameters["J"]
    allowed = np.full(len(middle), bounds.disturbance[1] + force)
    allowed += sum(np.abs(slope(unit) - middle) for unit in np.eye(model.parameter_unknowns))
    allowed += sum(abs(one.directions[1, 0]) * np.abs(one.weights @ terms)[0] for one in bounds.spreads)
    bump = np.hanning(round(seconds / STEP))
    errors, allowed = (np.convolve(values, bump, "valid") for values in (acceleration - middle, allowed))
    return float(np.max(np.abs(errors) / allowed))
