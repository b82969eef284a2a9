"""The paper's examples with `preset = "paper"`, from sampled data to a certificate.

python benchmarks/paper.py [EXAMPLE]... [--seed N] [--defaults]
"""

import argparse
import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from reporting import header, no_proof, row, whole
from scipy.integrate import solve_ivp

from ddneural.budget import Budget
from ddneural.identification import identify_runs
from ddneural.problem import Problem, parse_problem
from ddneural.result import Result
from ddneural.sims.plants.builtin import PLANTS
from ddneural.synthesis.synthesize import synthesize_model


@dataclass(frozen=True)
class Example:
    plant: str
    samples: int
    neurons: int
    settings: dict[str, Any] = field(default_factory=dict)
    limited: bool = False
    noise: float = 0.0


LORENZ = {
    "pretraining_scale": 3.0,
    "input_scale": 1.0,
    "margin": 0.01,
    "positivity_weight": 10.0,
    "decrease_weight": 10.0,
    "radius": 0.1,
    "learning_rate": 1e-3,
}
LEVITATOR = {
    "pretraining_scale": 6.0,
    "margin": 0.01,
    "positivity_weight": 100.0,
    "decrease_weight": 25.0,
    "radius": 0.05,
    "learning_rate": 1e-3,
    "controller_learning_rate": 5e-4,
    "controller_weight_decay": 1e-3,
    "searches": ["pgd", "pso"],
}
PENDULUM = LORENZ | {
    "pretraining_scale": 1.0,
    "margin": 0.1,
    "alpha": 0.1,
    "radius": 0.05,
    "learning_rate": 5e-4,
}
EXAMPLES = {
    "lorenz": Example("lorenz", 300, 80, LORENZ),
    "lorenz-limited": Example("lorenz", 300, 80, limited=True),
    "levitator": Example("levitator", 50, 80, LEVITATOR, limited=True),
    "pendulum-50": Example("pendulum", 50, 50, PENDULUM, noise=0.01),
    "pendulum-1000": Example("pendulum", 1000, 50, PENDULUM, noise=0.01),
}


def problem_of(example: Example, seed: int, defaults: bool) -> Problem:
    tables = PLANTS[example.plant].sampled_problem(example.noise).model_dump(exclude_defaults=True)
    tables["synthesis"] = {"preset": "paper", "seed": seed}
    if example.settings and not defaults:
        layers = [example.neurons]
        tables["synthesis"] |= {
            "paper": example.settings,
            "lyapunov_layers": layers,
            "controller_layers": layers,
        }
    if not example.limited:
        for entry in tables["inputs"].values():
            del entry["limits"]
    if example.noise:
        tables["model"] = {"model_set": "energy"}
    return parse_problem(tables)


def homecoming(result: Result) -> tuple[bool, str]:
    """The true levitator, released 1 mm below its place."""
    assert result.design is not None
    plant, controller, problem = PLANTS["levitator"], result.design.controller, result.problem
    start, half = problem.equilibrium + np.array([0, 0.001, 0]), np.diff(problem.ranges)[:, 0] / 2
    path = solve_ivp(
        lambda _, x: plant.derivative(x, controller(x)), (0, 2), start, "LSODA", rtol=1e-8, atol=1e-9 * half
    )
    error, inputs = np.abs((path.y[:, -1] - problem.equilibrium) / half).max(), controller(path.y.T)
    ((low, high),) = problem.limits
    home = bool(path.success and error < 1e-3 and low <= inputs.min() and inputs.max() <= high)
    voltage = f"{inputs.min():.2f} to {inputs.max():.2f} V of {low:.2f} to {high:.2f}"
    return home, f"{'Comes' if home else 'Does NOT come'} home, with {voltage}"


def run(name: str, seed: int, defaults: bool) -> bool:
    example = EXAMPLES[name]
    problem = problem_of(example, seed, defaults)
    started = time.process_time()
    model = identify_runs(problem, PLANTS[example.plant].samples(example.samples, seed, example.noise)).model
    result = synthesize_model(problem, model, Budget())
    certificate, seconds, (home, story) = result.certificate, time.process_time() - started, (True, "")
    if not certificate.certified:
        share = no_proof(name, certificate.reason)
    else:
        share = f"{certificate.volume / np.diff(problem.ranges).prod():.1%}"
        if example.plant == "levitator":
            home, story = homecoming(result)
    row(f"`{name}`", certificate.scope, share, whole(seconds), story)
    return certificate.certified and home


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("examples", nargs="*", help=f"any of {', '.join(EXAMPLES)}; default: all")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--defaults", action="store_true", help="the preset alone, not the paper's settings")
    arguments = parser.parse_args()
    if unknown := set(arguments.examples) - set(EXAMPLES):
        parser.error(f"unknown example {unknown.pop()!r}")
    header("Example", "Scope", "Of the box", "CPU s", "From the paper's initial state")
    passed = [run(name, arguments.seed, arguments.defaults) for name in arguments.examples or EXAMPLES]
    raise SystemExit(0 if all(passed) else 1)


if __name__ == "__main__":
    main()
