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


def steps(rng, rows, hold, low, high):
    return np.repeat(rng.uniform(low, high, rows // hold + 1), hold)[:rows]


def slide(parameters, q=None, v=None, **model):
    """A mass with Coulomb friction."""
    states = {"q": {"range": (-5, 5), "rate": "v"} | (q or {}), "v": {"range": (-5, 5)} | (v or {})}
    model = {"equations": ["m*der(v) + b*v + c*sign(v) = u"], **model}
    return parse_problem(
        {"states": states, "inputs": {"u": {"limits": (-5, 5)}}, "model": model, "parameters": parameters}
    )


def slide_log(seed=0, noise=0.0, gain=1.0, m=2.0, b=1.5, c=0.8, rows=1500, step=0.01):
    """It sticks whenever it stands and the force is below c."""
    rng = np.random.default_rng(seed)
    inputs, h, q, v, states = steps(rng, rows, 60, -3, 3), step / 50, 0.0, 0.0, []
    for u in gain * inputs:
        states.append((q, v))
        for _ in range(50):
            free = v + h * (u - b * v) / m
            new = np.sign(free) * max(abs(free) - h * c / m, 0.0)
            q, v = q + h * (v + new) / 2, new
    q, v = (np.array(states) + noise * rng.uniform(-1, 1, (rows, 2))).T
    return {"time": step * np.arange(rows), "q": q, "v": v, "u": inputs}


HEATER = {"a": 0.01, "b": 0.005, "tau": 12.0}


def heater(parameters, T=None, **model):
    """The body H is hidden; the sensor T follows it."""
    states = {
        "H": {"range": (20, 70), "measured": False, "equilibrium": "solve"},
        "T": {"range": (20, 70), "equilibrium": 45} | (T or {}),
    }
    model = {"equations": ["der(H) = a*(20 - H) + b*Q", "tau*der(T) = H - T"], **model}
    return parse_problem(
        {"states": states, "inputs": {"Q": {"limits": (0, 100)}}, "model": model, "parameters": parameters}
    )


def heater_log(seed=0, noise=0.03, gain=1.0, rows=900):
    rng = np.random.default_rng(seed)
    inputs = steps(rng, rows, 50, 0, 100)

    def rate(x, u):
        return np.array([0.01 * (20 - x[0]) + 0.005 * gain * u, (x[0] - x[1]) / 12])

    readings = integrate(rate, [30, 25], inputs, 1.0, 2)[:, 1] + noise * rng.uniform(-1, 1, rows)
    return {"time": np.arange(float(rows)), "T": readings, "Q": inputs}


MAP = {"a": 0.9, "k": 0.3, "b": 0.5}


def stepper(parameters, states=None, u=None, data=None, **model):
    """A plant in discrete time."""
    equations = ["next(x) = x + 0.1*y", "2*next(y) = 2*a*y - 2*k*sin(x) + 2*b*u"]
    return parse_problem(
        {
            "data": data or {},
            "states": {name: {"range": (-3, 3)} | (states or {}) for name in "xy"},
            "inputs": {"u": {"limits": (-1, 1)} | (u or {})},
            "model": {"equations": equations, "step": 0.1, **model},
            "parameters": parameters,
        }
    )


def stepper_log(seed=0, noise=0.0, push=0.0, gain=1.0, late=0, rows=400):
    rng = np.random.default_rng(seed)
    inputs, states = rng.uniform(-1, 1, rows), [(0.5, 0.0)]
    for u in np.append(np.zeros(late), inputs)[: rows - 1]:
        x, y = states[-1]
        states.append((x + 0.1 * y, 0.9 * y - 0.3 * np.sin(x) + 0.5 * gain * u + push * rng.choice([-1, 1])))
    x, y = (np.array(states) + noise * rng.choice([-1, 1], (rows, 2))).T
    return {"time": 0.1 * np.arange(rows), "x": x, "y": y, "u": inputs}
