"""The simulated cases with set points, as problems."""


def _states(halves, rates, set_points):
    states = {name: {"range": [-half, half]} for name, half in halves.items()}
    for name, rate in rates.items():
        states[name]["rate"] = rate
    for name, half in set_points.items():
        states[name]["set_points"] = [-half, half]
    return states


_THRUST = "(u1 + u2 + u3 + u4)"
_TURN = "(w2*sin(roll) + w3*cos(roll))"

CASES = {
    "servo": {
        "states": _states({"th": 2, "w": 6}, {"th": "w"}, {"th": 1.2}),
        "inputs": {"u": {"limits": [-1, 1], "bias": 0.15, "slew": 20}},
        "model": {"equations": ["der(w) = 19.62*sin(th) - 13.33*w + 26.67*u"]},
        "deployment": {"period": 0.02, "jitter": 0},
    },
    "cart-pole": {
        "states": _states({"p": 3.6, "th": 2.4, "v": 12, "w": 12}, {"p": "v", "th": "w"}, {"p": 2}),
        "inputs": {"u": {"limits": [-30, 30], "bias": 2}},
        "model": {
            "equations": [
                "der(v) = (u + 0.1*sin(th)*(w**2 - 9.81*cos(th)))/(1 + 0.1*sin(th)**2)",
                "der(w) = (-u*cos(th) - 0.1*w**2*sin(th)*cos(th) + 10.791*sin(th))/(1 + 0.1*sin(th)**2)",
            ]
        },
        "deployment": {"period": 0.01, "jitter": 0},
    },
    "planar-quadrotor": {
        "states": _states(
            {"x": 3, "z": 3, "th": 1.57, "vx": 4, "vz": 4, "w": 3},
            {"x": "vx", "z": "vz", "th": "w"},
            {"x": 2, "z": 2},
        ),
        "inputs": {name: {"limits": [0, 5.9596]} for name in ("u1", "u2")},
        "parameters": {"m": [0.85 * 0.486, 1.15 * 0.486]},
        "model": {
            "equations": [
                "m*der(vx) = -(u1 + u2)*sin(th)",
                "m*der(vz) = (u1 + u2)*cos(th) - m*9.81",
                "0.00383*der(w) = 0.25*(u1 - u2)",
            ]
        },
        "deployment": {"period": 0.005, "jitter": 0},
    },
    "quadrotor": {
        "states": _states(
            {"x": 5, "y": 5, "z": 5, "roll": 1.2, "pitch": 1.2, "yaw": 3.14159}
            | dict.fromkeys(("vx", "vy", "vz"), 7.2)
            | dict.fromkeys(("w1", "w2", "w3"), 10.8),
            {"x": "vx", "y": "vy", "z": "vz"},
            {"x": 3, "y": 3, "z": 3},
        ),
        "inputs": {name: {"limits": [0, 3.6]} for name in ("u1", "u2", "u3", "u4")},
        "parameters": {"m": [0.85 * 0.486, 1.15 * 0.486]},
        "model": {
            "equations": [
                f"der(roll) = w1 + {_TURN}*tan(pitch)",
                "der(pitch) = w2*cos(roll) - w3*sin(roll)",
                f"der(yaw) = {_TURN}/cos(pitch)",
                f"m*der(vx) = {_THRUST}*(cos(yaw)*sin(pitch)*cos(roll) + sin(yaw)*sin(roll))",
                f"m*der(vy) = {_THRUST}*(sin(yaw)*sin(pitch)*cos(roll) - cos(yaw)*sin(roll))",
                f"m*der(vz) = {_THRUST}*cos(pitch)*cos(roll) - m*9.81",
                "0.0049*der(w1) = -0.0039*w2*w3 + 0.225*(u2 - u4)",
                "0.0049*der(w2) = 0.0039*w3*w1 + 0.225*(u3 - u1)",
                "0.0088*der(w3) = 1.1/29*(u1 - u2 + u3 - u4)",
            ]
        },
        "deployment": {"period": 0.002, "jitter": 0},
    },
}

# The model that is typed for AutomationShield's bicopter, with an encoder of 0.066° and a trim of 3%.
CASES["bicopter"] = {
    "states": {
        "th": {"range": [-35, 35], "rate": "w", "set_points": [-15, 15], "noise": 0.1},
        "w": {"range": [-100, 100], "measured": False},
    },
    "inputs": {"u": {"limits": [-50, 50], "lag": 0.06, "bias": 3}},
    "model": {"equations": ["der(w) = 3.269*(u - 3.2) - 2.03*sign(w)"]},
    "deployment": {"period": 0.01, "jitter": 0, "observer": True},
}

# The rig's own law: a gain of 1.5, an integral time of 2 s and a derivative time of 0.5 s, with no filter.
CASES["bicopter-pid"] = CASES["bicopter"] | {
    "definitions": {"e": "th_set_point - th"},
    "controller": {
        "laws": {"u": "3.2 + 1.5*(e + total/2 + 0.5*(e - last)/0.01)"},
        "memory": {"total": "total + 0.01*e", "last": "e"},
    },
}
