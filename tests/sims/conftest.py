"""Results built without training or proof, so that the simulations are tested by themselves."""

import numpy as np
import pytest
from scipy.linalg import solve_continuous_are

from ddneural.problem import parse_problem
from ddneural.proof.certificate import Certificate, Stage, Witness
from ddneural.result import Result
from ddneural.system.design import Design
from ddneural.system.model import Model
from ddneural.system.networks import Controller, Lyapunov, Network, Saturation, Scaling
from ddneural.system.terms import parse_term


def assemble(problem, model, gain, root, level, inner_level=0.0, decay_rate=0.5):
    """u ≈ u* − gain (x − x*), saturated by tanh, and V = ‖root (x − x*)‖², declared certified."""
    size = len(model.states)
    scaling = Scaling(model.state_equilibrium, np.ones(size))
    saturation = Saturation.of_limits(model.input_equilibrium, problem.limits, model.input_span)
    slope = saturation.span * (1 - np.tanh(saturation.bias) ** 2)
    linear = -np.asarray(gain, dtype=float) / slope[:, None]
    controller = Controller(scaling, Network(linear, (), np.zeros((len(linear), 0))), saturation)
    lyapunov = Lyapunov(scaling, Network(np.asarray(root, dtype=float), (), np.zeros((size, 0))))
    stages = (Stage(inner_level),) if inner_level else ()
    final_error = np.sqrt(inner_level * np.diag(np.linalg.inv(np.transpose(root) @ root))) if stages else None
    witness = Witness(level, level, decay_rate, np.eye(size), stages, final_error=final_error)
    design = Design(problem, model, controller, lyapunov)
    return Result(problem, model, design, Certificate(problem.scope, witness, volume=1.0))


@pytest.fixture(scope="session")
def scalar_result():
    """x' = a x + u on [−2, 2] with V = x², where everything has a closed form."""

    def build(a=1.0, gain=3.0, limit=1e3, level=1.0, uncertainty=None, tables=None, **witness):
        problem = parse_problem(
            {"states": {"x": {"range": [-2, 2]}}, "inputs": {"u": {"limits": [-limit, limit]}}}
            | (tables or {})
        )
        terms = tuple(parse_term(name, ("x", "u")) for name in ("x", "u"))
        zero = np.zeros(1)
        model = Model(("x",), ("u",), terms, np.array([[a, 1.0]]), zero, zero, np.ones(1), uncertainty)
        return assemble(problem, model, [[gain]], [[1.0]], level, **witness)

    return build


@pytest.fixture(scope="session")
def library_model():
    """A built-in plant's own libraries, fitted to exact samples by least squares."""

    def fit(plant):
        problem, (run,) = plant.problem(), plant.samples(200)
        libraries = [state.library or (state.rate,) for state in problem.states.values()]
        texts = list(dict.fromkeys(text for library in libraries for text in library))
        terms = tuple(parse_term(text, [*problem.states, *problem.inputs]) for text in texts)
        trim = np.array([entry.equilibrium for entry in problem.inputs.values()])
        signals = tuple(problem.states), tuple(problem.inputs)
        rest = problem.equilibrium, trim, np.ones(len(trim))
        values = Model(*signals, terms, np.eye(len(terms)), *rest)(run.states, run.inputs)
        coefficients = np.zeros((len(libraries), len(terms)))
        for i, library in enumerate(libraries):
            used = [texts.index(text) for text in library]
            coefficients[i, used] = np.linalg.lstsq(values[:, used], run.derivatives[:, i])[0]
        return Model(*signals, terms, coefficients, *rest)

    return fit


@pytest.fixture(scope="session")
def plant_result(library_model):
    """A built-in plant under a Riccati gain, on an ellipsoid that spans `share` of the ranges."""

    def build(plant, share=0.1, deployment=None):
        problem, model = plant.problem(), library_model(plant)
        problem = parse_problem(problem.model_dump(mode="json") | {"deployment": deployment})
        rest, trim = model.state_equilibrium, model.input_equilibrium
        reach = np.abs(problem.ranges - rest[:, None]).min(axis=1)
        half = np.ptp(problem.limits, axis=1) / 2
        a = np.array([plant.derivative(rest + d, trim) for d in np.diag(1e-6 * reach)]).T / (1e-6 * reach)
        b = np.array([plant.derivative(rest, trim + d) for d in np.diag(1e-6 * half)]).T / (1e-6 * half)
        cost = solve_continuous_are(a, b, np.diag(reach**-2), np.diag(3 * half**-2))
        level = (share**2 * reach**2 / np.diag(np.linalg.inv(cost))).min()
        gain = np.diag(half**2 / 3) @ b.T @ cost
        return assemble(problem, model, gain, np.linalg.cholesky(cost).T, level, decay_rate=0.0)

    return build
