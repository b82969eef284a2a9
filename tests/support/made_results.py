"""Results with random networks. Their certificates are made up: exports do not prove anything."""

import ctypes
import shutil
import subprocess

import numpy as np
import onnxruntime
import pytest

from ddneural.problem import parse_problem
from ddneural.proof.certificate import Certificate, Core, Stage, Witness
from ddneural.result import Result
from ddneural.system.design import Design
from ddneural.system.model import Model, Spread, Uncertainty
from ddneural.system.networks import Controller, Lyapunov, Network, Saturation, Scaling
from ddneural.system.terms import parse_term

PENDULUM = {
    "states": {
        "theta": {"range": [0.1416, 6.1416], "equilibrium": np.pi, "angle": True},
        "omega": {"range": [-9, 9]},
    },
    "inputs": {"torque": {"limits": [-2.1, 1.3]}},
}
CART = {
    "states": {
        "p": {"range": [-3.6, 3.6]},
        "theta": {"range": [-2.4, 2.4], "angle": True},
        "v": {"range": [-12, 12]},
        "omega": {"range": [-12, 12]},
    },
    "inputs": {"force": {"limits": [-30, 30]}},
    "deployment": {"period": 0.002, "delay": 0.001},
}
ODD = {
    "states": {
        "<b>θ</b>": {"range": [-1, 4.5], "angle": True, "noise": 0.01},
        "a*/b": {"range": [995, 1010], "equilibrium": 1000},
        '=x "\\??/ {{1}}': {"range": [-1e-3, 2e-3]},
    },
    "inputs": {"u.1": {"limits": [0.1, 0.7], "equilibrium": 0.3}, "-u[2]": {}, "*/": {"limits": [-7.7, 9.1]}},
}
SINGLE = {"states": {"x": {"range": [-2, 1]}}, "inputs": {"u": {}}}

CASES = {
    "pendulum": (PENDULUM, (16,), (32,), "squares"),
    "odd": (ODD, (8, 6, 5), (12, 7), "plain"),
    "linear": (SINGLE, (), (), "squares"),
}
STRICT_C = [
    *("-std=c99", "-O2", "-pedantic", "-Wall", "-Wextra", "-Wconversion", "-Wdouble-promotion", "-Wshadow"),
    *("-Wmissing-prototypes", "-Werror"),
]


def made_result(
    tables=PENDULUM, controller_layers=(16,), lyapunov_layers=(32,), form="squares", seed=0, spring=False
):
    rng, problem = np.random.default_rng(seed), parse_problem(tables)
    states, inputs = tuple(problem.states), tuple(problem.inputs)
    n, m, centre = len(states), len(inputs), problem.equilibrium
    # With `spring`, an angle enters as itself, so that one turn differs from the next.
    own = [f"cos(`{name}`)" if state.angle and not spring else name for name, state in problem.states.items()]
    texts = [*own, *inputs, f"sin(`{states[0]}`) * `{inputs[0]}`**2 / (2 + abs(`{states[-1]}`))", "1"]
    terms = tuple(parse_term(text, states + inputs) for text in texts)
    noise = np.array([state.noise or 0.0 for state in problem.states.values()])
    spreads = (Spread(rng.normal(size=(n, 1)), rng.normal(size=(1, len(terms)))),)
    uncertainty = Uncertainty(spreads, np.zeros(n), noise) if noise.any() else None
    resting = np.array([entry.equilibrium or 0.0 for entry in problem.inputs.values()])
    model = Model(
        states, inputs, terms, rng.normal(size=(n, len(terms))), centre, resting, np.ones(m), uncertainty
    )
    scaling = Scaling.of_ranges(centre, problem.ranges)
    saturation = Saturation.of_limits(resting, problem.limits, model.input_span)
    controller = Controller(scaling, _network(rng, n, controller_layers, m), saturation)
    lyapunov = Lyapunov(scaling, _network(rng, n, lyapunov_layers, n if form == "squares" else 1), form)
    level = float(np.median(np.abs(lyapunov(states_in_range(problem, 500)))))
    core = Core(level / 100, np.eye(n), np.eye(n), np.ones(len(spreads) if uncertainty else 0), 0.1, 0.1, 0.1)
    stages = (Stage(level / 10, np.outer(np.ones(m), (-1, 1.0)), np.ones(n)),) if uncertainty else ()
    witness = Witness(level, level, 0.5, np.eye(n), stages, core, np.full(n, 0.1) if stages else None)
    certificate = Certificate(problem.scope, witness, 10.0, 0.01, 0.0, ("The model is exact.",))
    design = Design(problem, model, controller, lyapunov)
    baseline = Result(problem, model, None, Certificate(problem.scope, reason="none"))
    return Result(
        problem, model, design, certificate, baseline, {"rows": [1, 2.5, None]}, ("A warning.",), 0.01
    )


def _network(rng, n, widths, outputs):
    sizes = (n, *widths)
    layers = tuple(
        (rng.normal(size=(size, sizes[i])) * 2 / np.sqrt(sizes[i]), rng.normal(size=size))
        for i, size in enumerate(widths)
    )
    last = widths[-1] if widths else 0
    return Network(
        rng.normal(size=(outputs, n)), layers, rng.normal(size=(outputs, last)) / np.sqrt(last or 1)
    )


def states_in_range(problem, count, seed=0):
    return np.random.default_rng(seed).uniform(*problem.ranges.T, size=(count, len(problem.states)))


def single(states):
    with np.errstate(over="ignore"):
        return np.ascontiguousarray(states, dtype=np.float32)


def onnx_runner(path):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(str(path), options, providers=["CPUExecutionProvider"])
    return lambda states: np.vstack([session.run(None, {"obs": x[None]})[0] for x in single(states)]).astype(
        float
    )


def tool(name):
    return shutil.which(name) or pytest.skip(f"{name} is not installed")


class CompiledController:
    def __init__(self, folder, inputs, build, flags=()):
        command = [tool("gcc"), *STRICT_C, *flags, "-shared", "-fPIC", folder / "controller.c", "-lm"]
        subprocess.run([*command, "-o", build / "controller.so"], check=True)
        self.library, self.inputs = ctypes.CDLL(str(build / "controller.so")), inputs

    def control(self, states):
        states, outputs = single(states), np.empty((len(states), self.inputs), np.float32)
        pairs = zip(states, outputs, strict=True)
        self.statuses = [self.library.ddneural_control(x.ctypes, u.ctypes) for x, u in pairs]
        return outputs.astype(float)

    def inside(self, states):
        return np.array([[self.library.ddneural_inside(x.ctypes)] for x in single(states)], dtype=float)
