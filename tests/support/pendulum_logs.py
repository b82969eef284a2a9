"""A pendulum with known coefficients, integrated by SciPy, for the tests of identification."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy.integrate import solve_ivp

from ddneural.problem import parse_problem
from ddneural.runs import Run

TRUTH = np.array([-0.3, 4.905, 2.5])
NOISES = ("uniform", "constant", "worst-sign", "quantising")


def pendulum(theta=(), omega=(), u=(), deployment=None, **model):
    states = {
        "theta": {"range": (-3, 3), "rate": "omega"} | dict(theta),
        "omega": {"range": (-2, 2)} | dict(omega),
    }
    model = {"library": ["omega", "sin(theta)", "u"]} | model
    return parse_problem(
        {"states": states, "inputs": {"u": dict(u)}, "model": model, "deployment": deployment}
    )


def values(result, state="omega", key="value"):
    return np.array([entry[key] for entry in result.to_json()["equations"][state].values()])


def slope(theta, omega, control):
    return np.array([omega, TRUTH @ [omega, np.sin(theta), control]])


def corrupted(exact, noise, kind, leaning, random):
    if kind == "quantising":
        return np.round(exact / (2 * noise)) * 2 * noise
    shapes = {"uniform": random.uniform(-1, 1, exact.shape), "constant": 1, "worst-sign": np.sign(leaning)}
    return exact + noise * shapes[kind]


@cache
def _exact_run(number, disturbance):
    """Uneven stamps, held inputs, and a disturbance that imitates a larger gain of the input."""
    random = np.random.default_rng(number)
    time = np.cumsum(random.uniform(0.005, 0.015, 301))
    controls, states = random.uniform(-2, 2, 15), [random.uniform(-2, 2, 2)]
    for k, control in enumerate(controls):
        stamps, acting = time[20 * k : 20 * k + 21], control + disturbance / TRUTH[2] * np.sign(control)
        path = solve_ivp(
            lambda _, x, u: slope(*x, u),
            stamps[[0, -1]],
            states[-1],
            "DOP853",
            stamps[1:],
            args=(acting,),
            rtol=1e-12,
            atol=1e-12,
        )
        states.extend(path.y.T)
    return Run(np.array(states[:-1]), np.repeat(controls, 20)[:, None], time[:-1], name=f"run {number}")


def simulate(noise=0.0, kind="uniform", seed=0, disturbance=0.0):
    random = np.random.default_rng(seed)
    runs = [_exact_run(number, disturbance) for number in range(4)]
    return [
        replace(
            run, states=corrupted(run.states, noise, kind, np.gradient(run.states, axis=0)[:, ::-1], random)
        )
        for run in runs
    ]


def derivative_runs(rows, noise=0.0, kind="uniform", seed=0, feedback=False):
    random = np.random.default_rng(seed)
    theta, omega, control = random.uniform((-3.14, -2, -2), (3.14, 2, 2), (rows, 3)).T
    control = 0.01 * control - omega if feedback else control
    derivatives = slope(theta, omega, control)
    derivatives[1] = corrupted(derivatives[1], noise, kind, (omega, np.sin(theta), control)[seed % 3], random)
    return [Run(np.column_stack([theta, omega]), control[:, None], derivatives=derivatives.T, name="samples")]


def changed(runs, number, table, place, by):
    array = getattr(runs[number], table).copy()
    array[place] += by
    return [replace(run, **{table: array}) if k == number else run for k, run in enumerate(runs)]
