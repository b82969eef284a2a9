"""The problems of any_loop.py: deployed loops of four states and more, dead times, and awkward terms."""

import many_states
from loops import QUADROTOR, cart_pole, states, timed


def observed(problem: dict, **noise: float) -> dict:
    """Only the states with a `noise` are read."""
    for name, state in problem["states"].items():
        state |= {"noise": noise[name]} if name in noise else {"measured": False}
    problem["deployment"]["observer"] = True
    return problem


def typed(box: dict, limits: dict[str, float], *equations: str, **model: object) -> dict:
    inputs = {name: {"limits": (-limit, limit)} for name, limit in limits.items()}
    return {"states": box, "inputs": inputs, "model": {"equations": list(equations), **model}}


def balancing_robot() -> dict:
    problem = typed(
        states({"p": "v", "th": "w"}, p=1, th=0.8, v=3, w=6),
        {"u": 3},
        "2.9*der(v) + 0.4*cos(th)*der(w) - 0.4*sin(th)*w**2 + 0.4*v = u/0.08",
        "0.4*cos(th)*der(v) + 0.11*der(w) = 3.924*sin(th) - u",
    )
    return observed(timed(problem, 100, 1), p=0.00025, th=0.00025)


def gantry_crane() -> dict:
    problem = typed(
        states({"x": "v", "th": "w"}, x=0.55, th=0.6, v=0.8, w=4),
        {"u": 12},
        "der(v) = -10.5*v + 1.05*u - 4*tanh(v/0.02)",
        "der(w) = -47*sin(th) - 0.1*w + 4.6*cos(th)*der(v)",
        disturbances=[2.65, 1.0],
    )
    return observed(timed(problem, 100), x=0.0008, th=0.016)


def observed_quadrotor(noise: float) -> dict:
    problem = timed(many_states.build("quadrotor")[1], 500)
    return observed(problem, **dict.fromkeys(("x", "y", "z", "roll", "pitch", "yaw"), noise))


def first_order(pole: float, rate: float, late: int) -> dict:
    return timed(typed(states(x=1), {"u": 1}, f"der(x) = {pole}*x + u"), rate, late)


def long_lag() -> dict:
    problem = timed(typed(states(v=12), {"u": 4}, "0.05*der(v) = u - 0.4*v"), 200)
    problem["inputs"]["u"]["lag"] = 0.08
    return problem | {"controller": {"laws": {"u": "-0.1*v"}}}


def air_drag() -> dict:
    drag = "0.3*sqrt(vx**2 + vy**2)"
    return typed(states(vx=2, vy=2), {"a": 3, "b": 3}, f"der(vx) = a - vx*{drag}", f"der(vy) = b - vy*{drag}")


def planar_quadrotor() -> dict:
    box = states({"x": "vx", "z": "vz", "th": "w"}, x=0.75, z=0.75, th=1.57, vx=4, vz=4, w=3)
    equations = [f"der({name}) = {QUADROTOR[name]}" for name in ("vx", "vz", "w")]
    inputs = {name: {"limits": (0, 5.9596)} for name in ("u1", "u2")}
    return {"states": box, "inputs": inputs, "model": {"equations": equations}}


PROBLEMS = {
    "planar-quadrotor": planar_quadrotor,
    "balancing-robot": balancing_robot,
    "cart-pole-50Hz": lambda: timed(cart_pole(), 50, 1),
    "gantry-crane": gantry_crane,
    "observed-quadrotor": lambda: observed_quadrotor(0.001),
    "finely-observed-quadrotor": lambda: observed_quadrotor(0.0001),
    "dead-time": lambda: first_order(-1, 200, 100),
    "unstable-late": lambda: first_order(1, 1000, 20),
    "unstable-later": lambda: first_order(1, 1000, 100),
    "long-lag": long_lag,
    "air-drag": air_drag,
    "chain-50": lambda: many_states.build("chain-50")[1],
}
