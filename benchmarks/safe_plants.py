"""The problems with constraints, as published, and the volumes to compare with."""

import math

HELD = {"period": 0.01, "jitter": 0}


def _problem(equations, box, limits, constraints, step=None, rates=()):
    states = {name: {"range": [-size, size]} for name, size in box.items()}
    for name, rate in rates:
        states[name]["rate"] = rate
    return {
        "states": states,
        "inputs": {name: {"limits": [-size, size]} for name, size in limits.items()},
        "model": {"equations": equations} | ({"step": step} if step else {}),
        "constraints": constraints,
    }


def _between(name, size):
    return {f"{name}_low": f"{name} >= -{size!r}", f"{name}_high": f"{name} <= {size!r}"}


PLANTS = {
    "refine-pendulum": _problem(
        ["der(w) = sin(th) + u"],
        {"th": 1.5, "w": 2.0},
        {"u": 3},
        _between("th", 1.0) | _between("w", math.sqrt(2)),
        rates=[("th", "w")],
    ),
    "double-integrator": _problem(
        ["next(p) = p + 0.1*v", "next(v) = v + 0.1*u"], {"p": 1, "v": 1}, {"u": 1}, _between("p", 0.9), 0.1
    ),
    "cersyve-pendulum": _problem(
        ["next(th) = th + 0.05*(w + 0.05*(15*sin(th) + 9*u))", "next(w) = w + 0.05*(15*sin(th) + 9*u)"],
        {"th": math.pi / 4, "w": 4},
        {"u": 1},
        _between("th", math.pi / 6),
        0.05,
    ),
    "cersyve-cart-pole": _problem(
        [
            "next(y) = y + 0.05*v",
            "next(th) = th + 0.05*w",
            "next(v) = v + 0.05*(a - 0.05*turn*cos(th)/1.1)",
            "next(w) = w + 0.05*turn",
        ],
        {"y": 1, "th": math.radians(24), "v": 1, "w": 1},
        {"u": 1},
        _between("y", 0.8) | _between("th", math.radians(12)),
        0.05,
    )
    | {
        "definitions": {
            "a": "(10*u + 0.05*w**2*sin(th))/1.1",
            "turn": "(9.8*sin(th) - a*cos(th))/(0.5*(4/3 - 0.1*cos(th)**2/1.1))",
        }
    },
    "vertovec": _problem(
        ["der(x1) = -x1*x2 + u1", "der(x2) = -x2**2 + u2"],
        {"x1": 3, "x2": 2},
        {"u1": 0.5, "u2": 0.5},
        {"disc": "(x1 - 1.5)**2 + x2**2 >= 0.09"},
    ),
    "fossil": _problem(
        ["der(x1) = x2 - x1**3", "der(x2) = u"],
        {"x1": 1.5, "x2": 1.5},
        {"u": 5},
        {"disc": "(x1 - 0.5)**2 + (x2 - 0.5)**2 >= 0.04"},
    ),
}
for state in PLANTS["fossil"]["states"].values():
    state["start"] = [-0.5, -0.1]

PUBLISHED = {
    "refine-pendulum": 5.236,
    "double-integrator": 3.02,
    "cersyve-pendulum": 5.03,
    "cersyve-cart-pole": 0.844,
}
"""The first is the largest safe set there is. Cersyve clamps each next state to the box, and we do not."""


def with_filter(name):
    problem = PLANTS[name]
    step = problem["model"].get("step")
    return problem | {"deployment": ({"period": step} if step else HELD) | {"filter": True}}
