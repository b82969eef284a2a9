"""Plants that do not rest where their problems say. Each case gives its problem, logs, and true dynamics."""

import numpy as np
from equation_logs import integrate, steps

# Any time limit spares the training of a V for LQR.
QUADRATIC = {"lyapunov_layers": [], "time_limit": 600}
LINEAR = QUADRATIC | {"controller_layers": []}


def one_state(equation, u, span=(-2, 2), parameters=None, **model):
    return {
        "states": {"x": {"range": list(span)}},
        "inputs": {"u": u},
        "model": {"equations": [equation], **model},
        "parameters": parameters or {},
        "synthesis": LINEAR,
    }


def first_order_logs(rate, low, high, runs=8, rows=250):
    """`rate` takes the state, the input and the number of each run."""
    rng = np.random.default_rng(3)
    inputs = np.column_stack([steps(rng, rows, 10, 2 * low - high, 2 * high - low) for _ in range(runs)])
    inputs = inputs.clip(low, high)
    states = integrate(lambda x, u: rate(x, u, np.arange(runs)), rng.uniform(-2, 2, runs), inputs, 0.01, 1)
    states += rng.uniform(-1e-3, 1e-3, states.shape)
    return [{"time": 0.01 * np.arange(rows), "x": states[:, k], "u": inputs[:, k]} for k in range(runs)]


def steep_term():
    """For b = −2.5 no input holds x."""
    keys = {"parameters": {"b": [-2.5, 2.5]}, "disturbances": [0.002]}
    return one_state("der(x) = 1 - exp(7*x) + u + b", {"limits": [-1, 1]}, (-0.4, 10), **keys), None


def stiff_coupling():
    """The load is more than the input can be."""
    return {
        "states": {name: {"range": [-8, 8]} for name in "pq"},
        "inputs": {"u": {"limits": [-1, 1]}},
        "model": {"equations": ["der(p) = 2500*(q - p) + u", "der(q) = 2500*(p - q) - 1.08"]},
        "synthesis": LINEAR,
    }, None


def rounded_hover():
    """The weight is 16.677, so z rests at −0.003 / 1.5."""
    return {
        "states": {"z": {"range": [-2, 2], "rate": "v"}, "v": {"range": [-2, 2]}},
        "inputs": {"thrust": {"limits": [0, 120], "equilibrium": 16.674}},
        "model": {"equations": ["1.7*der(v) = thrust - 1.7*9.81"]},
        "deployment": {"period": 0.01},
        "controller": {"laws": {"thrust": "16.674 - 1.5*z - 3*v"}},
        "synthesis": QUADRATIC,
    }, None


def gain_by_run():
    keys = {"parameters": {"b": "fit"}, "uncertainty": "estimate"}
    problem = one_state("der(x) = b*u - 2*x - 9", {"limits": [0, 20]}, (-3, 3), **keys)
    return problem, first_order_logs(lambda x, u, run: (1 + 0.03 * (-1) ** run) * u - 2 * x - 9, 0, 20)


def load_and_disturbance():
    keys = {"parameters": {"a": "fit"}, "disturbances": [0.8], "uncertainty": "estimate"}
    problem = one_state("der(x) = u - a*x - 0.6", {"limits": [-9, 9], "equilibrium": 0}, **keys)
    return problem, first_order_logs(lambda x, u, _: u - 2 * x - 0.6, -9, 9)


def coasting_rotor():
    return {
        "states": {
            "th": {"range": [-np.pi, np.pi], "rate": "w", "angle": True, "noise": 0.005},
            "w": {"range": [-5, 5], "measured": False},
        },
        "inputs": {"u": {"limits": [-3, 3]}},
        "model": {"equations": ["der(w) = u"]},
        "deployment": {"period": 0.05, "jitter": 0, "observer": True},
        "synthesis": LINEAR,
    }, None
