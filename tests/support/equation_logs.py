"""Plants that are given as equations of motion, and logs from independent simulations of them."""

import numpy as np

from ddneural.problem import parse_problem

CART = {"M": 1.0, "m": 0.1, "l": 1.0}
CART_RANGES = {"p": 3.6, "th": 2.4, "v": 12.0, "w": 12.0}
CART_EQUATIONS = [
    "(M + m)*der(v) + m*l*cos(th)*der(w) - m*l*sin(th)*w**2 = u",
    "cos(th)*der(v) + l*der(w) = g*sin(th)",
]


def cart_pole(parameters=CART, states=None, equations=CART_EQUATIONS, u=None, tables=None, **model):
    own = {
        name: {"range": (-half, half)} | (states or {}).get(name, {}) for name, half in CART_RANGES.items()
    }
    own["p"]["rate"], own["th"]["rate"] = "v", "w"
    return parse_problem(
        {
            "states": own,
            "inputs": {"u": {"limits": (-30, 30)} | (u or {})},
            "model": {"equations": equations, **model},
            "parameters": {"g": 9.81, **parameters},
            **(tables or {}),
        }
    )


def cart_rate(x, u, M=1.0, m=0.1, l=1.0):  # noqa: E741
    _, th, v, w = x
    a = (u + m * np.sin(th) * (l * w**2 - 9.81 * np.cos(th))) / (M + m * np.sin(th) ** 2)
    return np.array([v, w, a, (9.81 * np.sin(th) - np.cos(th) * a) / l])


def integrate(rate, start, inputs, step, substeps=4):
    """Runge-Kutta under held inputs. Further axes of `start` and `inputs` are runs side by side."""
    states, h = [np.asarray(start, dtype=float)], step / substeps
    for u in inputs[:-1]:
        x = states[-1]
        for _ in range(substeps):
            a = rate(x, u)
            b = rate(x + h / 2 * a, u)
            c = rate(x + h / 2 * b, u)
            x = x + h / 6 * (a + 2 * b + 2 * c + rate(x + h * c, u))
        states.append(x)
    return np.array(states)


def cart_logs(seed=0, noise=0.0, runs=6, rows=300, step=0.01, gain=1.0, late=0, **truth):
    """Open-loop runs with uniform noise, as a share of each range. The input acts `late` rows late."""
    rng = np.random.default_rng(seed)
    inputs = np.repeat(rng.uniform(-10, 10, (rows // 15 + 1, runs)), 15, axis=0)[:rows]
    felt = np.vstack([np.zeros((late, runs)), inputs])[:rows]
    start = rng.uniform(-1, 1, (4, runs))
    states = integrate(lambda x, u: cart_rate(x, gain * u, **truth), start, felt, step, 2)
    widths = 2 * np.array(list(CART_RANGES.values()))[:, None]
    states += noise * widths * rng.uniform(-1, 1, states.shape)
    return [
        {"time": step * np.arange(rows), "u": inputs[:, k]}
        | dict(zip(CART_RANGES, states[..., k].T, strict=True))
        for k in range(runs)
    ]
