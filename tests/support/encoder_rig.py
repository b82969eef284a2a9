"""A pendulum with an encoder, dry friction, and a lag or a force that its model lacks."""

from functools import cache

import numpy as np

from ddneural.algebra import NUMPY
from ddneural.problem import parse_problem

STEP, COUNT = 0.005, 2 * np.pi / 2048
FRICTION, FLAWS = 0.5, {"lag": (0.006, 0.0), "force": (0.0, 0.6)}
MODELS = {
    "library": {"model": {"library": ["w", "sin(th)", "u"], "uncertainty": "estimate"}},
    "equations": {
        "model": {"equations": ["J*der(w) + b*w + c*sign(w) + g*sin(th) = u"], "uncertainty": "estimate"},
        "parameters": dict.fromkeys("Jbcg", "fit"),
    },
}


def rig(kind, deployed=True, th=(), tables=(), **model):
    states = {
        "th": {"range": (np.pi - 2, np.pi + 2), "equilibrium": np.pi, "rate": "w"} | dict(th),
        "w": {"range": (-8, 8), "measured": False},
    }
    tables = MODELS[kind] | dict(tables) | {"model": MODELS[kind]["model"] | model}
    loop = {"period": STEP, "jitter": 0, "observer": True} if deployed else None
    return parse_problem(
        {"states": states, "inputs": {"u": {"limits": (-3, 3)}}, "deployment": loop} | tables
    )


@cache
def true_run(flaw, seed, rows=2400, gain=1.0, pump=0.0, load=0.0):
    """The angle, the speed, the mean acceleration over each step, and the input.

    An input of `pump` along the motion makes friction pass for a weaker motor.
    """
    rng, (lag, force) = np.random.default_rng(seed), FLAWS.get(flaw, (0.0, 0.0))
    inputs, phases = np.repeat(rng.uniform(-1.5, 1.5, rows // 40), 40), rng.uniform(0, 7, 2)
    th, w, felt, h, states = rng.uniform(-1.5, 1.5), 0.0, inputs[0], STEP / 10, []
    for k in range(rows):
        states.append((th, w))
        u = inputs[k] = inputs[k] + pump * np.sign(w)
        push = load + force * np.sin(np.array([1.3, 4.1]) * k * STEP + phases).mean()
        for _ in range(10):
            felt += (u - felt) * (1 - np.exp(-h / lag)) if lag else u - felt
            change = h * (-20 * np.sin(th) - 0.8 * w - FRICTION * np.tanh(w / 0.02) + 5 * gain * felt + push)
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
    middle, allowed = _slopes(model, (th[1:] + th[:-1]) / 2, (w[1:] + w[:-1]) / 2, inputs[:-1])
    bump = np.hanning(round(seconds / STEP))
    errors, allowed = (np.convolve(values, bump, "valid") for values in (acceleration - middle, allowed))
    return float(np.max(np.abs(errors) / allowed))


def worst_share(model, flaw, seed, **keys):
    """The same at single points, with the force at its worst and the lag over.

    The points are the rest, and a run's angles, speeds and inputs in any combination.
    """
    th, w, _, inputs = true_run(flaw, seed, **keys)
    mixed, u = np.random.default_rng(0).permuted([th, w, inputs], axis=1), model.input_equilibrium[0]
    th, w, u = np.hstack([mixed, [[np.pi, np.pi], [1e-9, -1e-9], [u, u]]])
    true = -20 * np.sin(th) - 0.8 * w - FRICTION * np.sign(w) + 5 * u + keys.get("load", 0.0)
    middle, allowed = _slopes(model, th, w, u)
    return float(np.max((np.abs(true - middle) + FLAWS.get(flaw, (0.0, 0.0))[1]) / allowed))


def _slopes(model, th, w, u):
    """The model's acceleration, and how far its set and its force reach from that."""
    point, bounds = (np.array([th, w]), u[None]), model.uncertainty
    signs = np.sign(point[0][[1] * len(model.frictions)])

    def slope(shares):
        choice = np.vstack([np.outer(shares, np.ones(len(u))), signs])
        return model.derivative(NUMPY, *point, choice if len(choice) else None)[1]

    middle, terms = slope(np.zeros(model.parameter_unknowns)), model.shifted_terms(NUMPY, *point)
    force = 0.0 if bounds.forces is None else bounds.forces[1] / model.parameters["J"]
    allowed = np.full(len(middle), bounds.disturbance[1] + force)
    allowed += sum(np.abs(slope(unit) - middle) for unit in np.eye(model.parameter_unknowns))
    allowed += sum(abs(one.directions[1, 0]) * np.abs(one.weights @ terms)[0] for one in bounds.spreads)
    return middle, allowed
