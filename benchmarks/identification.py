"""Identification: growth with the number of rows, containment of the true plant, and tightness.

Usage: python benchmarks/identification.py [scaling] [containment] [tightness] [parameters] [rigs]
                                           [rig_bounds] [splits] [qube_runs] [encoders] [arm]

`rigs`, `rig_bounds`, `splits` and `qube_runs` need the public logs, below the folder that RIG_LOGS names.
"""

import importlib
import itertools
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from reporting import LOGS, apart, figure, header, peak_megabytes, row, spread

import ddneural
from ddneural.adapters.reading import read_logs
from ddneural.agreement import require_agreement
from ddneural.algebra import Array
from ddneural.identification import Identification, identify_runs
from ddneural.problem import Problem, parse_problem
from ddneural.runs import Run

TRUTH = np.array([-0.025, 4.905, 2.5])
NOISES = ("uniform", "constant", "worst-sign", "quantising")
TRIALS = 200
ROOT = Path(__file__).resolve().parents[1]


def pendulum(theta: dict[str, Any], omega: dict[str, Any], **model: Any) -> Problem:
    states = {
        "theta": {"range": (-3.14, 3.14), "rate": "omega", **theta},
        "omega": {"range": (-2, 2), **omega},
    }
    library = ["omega", "sin(theta)", "u"]
    return parse_problem({"states": states, "inputs": {"u": {}}, "model": {"library": library, **model}})


def slope(state: Array, control: Array) -> Array:
    return np.array([state[1], TRUTH[0] * state[1] + TRUTH[1] * np.sin(state[0]) + TRUTH[2] * control])


def corrupt(values: Array, kind: str, bound: float, leaning: Array, random: np.random.Generator) -> Array:
    """Worst-sign noise follows `leaning`, which pulls a coefficient as far as the bound allows."""
    if kind == "quantising":
        return np.round(values / (2 * bound)) * 2 * bound
    shapes = {"uniform": random.uniform(-1, 1, values.shape), "constant": 1.0, "worst-sign": np.sign(leaning)}
    return np.asarray(values + bound * shapes[kind])


def derivative_logs(rows: int, kind: str, bound: float, seed: int) -> list[Run]:
    random = np.random.default_rng(seed)
    states, control = random.uniform((-3.14, -2), (3.14, 2), (rows, 2)), random.uniform(-2, 2, rows)
    derivatives = slope(states.T, control).T
    leaning = (states[:, 1], np.sin(states[:, 0]), control)[seed % 3]
    derivatives[:, 1] = corrupt(derivatives[:, 1], kind, bound, leaning, random)
    return [Run(states, control[:, None], derivatives=derivatives)]


def state_logs(rows: int, kind: str, bound: float, seed: int, disturbance: float = 0.0) -> list[Run]:
    """Runs of 500 uneven steps near 10 ms, under steps of the input and a disturbance that follows it."""
    random, length = np.random.default_rng(seed), 500
    count = rows // length
    steps = random.uniform(0.007, 0.013, (length, count))
    controls = np.repeat(random.uniform(-2, 2, (length // 25, count)), 25, axis=0)
    state, path = random.uniform(-2, 2, (2, count)), []
    for step, control in zip(steps, controls + disturbance / TRUTH[2] * np.sign(controls), strict=True):
        path.append(state)
        first = slope(state, control)
        second = slope(state + step / 2 * first, control)
        third = slope(state + step / 2 * second, control)
        state = state + step / 6 * (first + 2 * second + 2 * third + slope(state + step * third, control))
    states, times = np.array(path), np.cumsum(steps, axis=0) - steps
    states = corrupt(states, kind, bound, np.gradient(states, axis=0)[:, ::-1], random)
    return [Run(states[:, :, k], controls[:, k, None], times[:, k]) for k in range(count)]


def holds_truth(result: Identification) -> bool:
    """In the printed intervals, and in the parallelotope that the proof uses."""
    assert result.model.uncertainty is not None
    generators = np.vstack([spread.weights for spread in result.model.uncertainty.spreads])
    position = np.linalg.solve(generators.T, TRUTH - result.model.coefficients[1])
    entries = zip(result.to_json()["equations"]["omega"].values(), TRUTH, strict=True)
    return bool(np.abs(position).max() <= 1) and all(e["low"] <= true <= e["high"] for e, true in entries)


NOISY = {"noise": 0.002}
KINDS = {
    "Derivatives, stated bounds": lambda: pendulum({}, {"derivative_noise": 0.01}),
    "States, no bounds": lambda: pendulum({}, {}),
    "States, stated bounds": lambda: pendulum(NOISY, NOISY),
    "States, estimated bounds": lambda: pendulum({}, {}, uncertainty="estimate"),
    "Positions alone, estimated bounds": lambda: pendulum({}, {"measured": False}, uncertainty="estimate"),
}


def _timed(kind: str) -> list[str]:
    problem, cells = KINDS[kind](), []
    logs, bound = (derivative_logs, 0.01) if kind.startswith("Derivatives") else (state_logs, 0.002)
    identify_runs(problem, logs(2000, "uniform", bound, 0))  # imports
    for rows in (10**5, 10**6):
        runs, started = logs(rows, "uniform", bound, 0), time.process_time()
        identification = identify_runs(problem, runs)
        cells.append(figure(time.process_time() - started, 2))
    recordings, started = read_logs(problem, runs).recordings, time.process_time()
    require_agreement(problem, identification, recordings)
    return [*cells, figure(time.process_time() - started, 2), f"{peak_megabytes():.0f}"]


def scaling() -> None:
    header(
        "Logs and error bounds", "Fit, 100,000 rows", "Fit, 1,000,000 rows", "Its check against them", "MB"
    )
    for kind in KINDS:
        row(kind, *apart(_timed, kind))


def containment() -> None:
    held = {"derivative": 0, "state": 0}
    for seed in range(TRIALS):
        kind, bound = NOISES[seed % 4], (0.001, 0.01, 0.03)[seed // 4 % 3]
        runs = derivative_logs((20, 100, 1000, 10_000, 50)[seed % 5], kind, 10 * bound, seed)
        held["derivative"] += holds_truth(identify_runs(pendulum({}, {"derivative_noise": 10 * bound}), runs))
        disturbance = 0.05 * (seed % 5 == 0)
        problem = pendulum({"noise": bound}, {"noise": bound, "disturbance": disturbance})
        held["state"] += holds_truth(identify_runs(problem, state_logs(2000, kind, bound, seed, disturbance)))
    header("Bounds", "Trials with the true coefficients in the set")
    row("A stated `derivative_noise`", f"{held['derivative']} of {TRIALS}")
    row("A stated `noise`, in weak form", f"{held['state']} of {TRIALS}")


def tightness() -> None:
    ratios = []
    for seed in range(20):
        runs, widths = derivative_logs(1000, "uniform", 0.01, seed), []
        for model_set in ("energy", "pointwise"):
            result = identify_runs(pendulum({}, {"derivative_noise": 0.01}, model_set=model_set), runs)
            widths.append([e["high"] - e["low"] for e in result.to_json()["equations"]["omega"].values()])
        ratios.append(np.divide(*widths))
    header("The energy set's intervals over the default's", "Least", "Median")
    row("1,000 rows, 20 seeds", f"{np.min(ratios):.0f}", f"{np.median(ratios):.0f}")


def parameters() -> None:
    """The cart-pole's masses and length, from sensors that are within a stated 0.1% of their ranges."""
    plants = _support("equation_logs")
    bounds = {name: 0.002 * half for name, half in plants.CART_RANGES.items()}
    states = {name: {"noise": bound} for name, bound in bounds.items()}
    problem = plants.cart_pole(dict.fromkeys(plants.CART, "fit"), states)
    widths = []
    for seed in range(TRIALS):
        logs, kind, rng = plants.cart_logs(seed), NOISES[seed % 4], np.random.default_rng(seed)
        for log in logs:
            for name, bound in bounds.items():
                log[name] = (
                    log[name]
                    + {
                        "uniform": rng.uniform(-bound, bound, len(log[name])),
                        "constant": rng.choice([-bound, bound]),
                        "worst-sign": bound
                        * np.sign(np.cumsum(log["u"] if seed % 8 < 4 else np.sin(log["th"]))),
                        "quantising": 2 * bound * np.round(log[name] / (2 * bound)) - log[name],
                    }[kind]
                )
        found = read_logs(problem, logs)
        identification = identify_runs(problem, found.runs)
        require_agreement(problem, identification, found.recordings)
        table = identification.to_json()["parameters"]
        shares = np.array(
            [(table[n]["low"] / true, table[n]["high"] / true) for n, true in plants.CART.items()]
        )
        held = np.all((shares[:, 0] <= 1) & (shares[:, 1] >= 1))
        widths.append((held, np.abs(shares - 1).max(), np.ptp(shares, axis=1).max() / 2))
    header("Noise", "Truth within the intervals", "Widest interval", "Farthest end from the truth")
    for k, kind in enumerate(NOISES):
        held, farthest, widest = np.transpose(widths[k::4])
        row(
            kind.capitalize(),
            f"{held.sum():.0f} of {len(held)}",
            f"±{widest.max():.1%}",
            f"{farthest.max():.1%}",
        )


def rigs() -> None:
    problems, shared = _support("rig_problems"), LOGS
    header("Rig", "Result", "CPU s")
    for name in ("qube", "double_pendulum", "emps", "tclab"):
        problem = parse_problem(getattr(problems, name)(shared))
        found, start = read_logs(problem), time.process_time()
        identification = identify_runs(problem, found.runs)
        seconds, values = time.process_time() - start, identification.model.parameters
        require_agreement(problem, identification, found.recordings)
        if name == "tclab":
            error = problems.tclab_replay_error(shared, identification.model)
            result = f"Replays its log within {error:.2f} K rms"
        else:
            worst = max(
                abs(values[key] / value - 1) for key, value in getattr(problems, name.upper()).items()
            )
            result = f"Within {worst:.1%} of the reference values"
        row(f"`{name}`", result, f"{seconds:.0f}")


def _listed(values: Any) -> str:
    return ", ".join(figure(value, 2) for value in values)


def _estimate_cells(facts: dict[str, Any]) -> list[str]:
    estimate = facts["estimate"]
    forces = facts.get("disturbances") or [entry["disturbance"] for entry in facts["bounds"].values()]
    covered = f"{estimate['covered_windows']} of {estimate['unseen_windows']}"
    return [_listed(filter(None, forces)), _listed(estimate["sensor_errors"].values()), covered]


def rig_bounds() -> None:
    header("Rig", "Forces", "Sensor errors", "Unseen windows covered", "Samples set aside")
    for path in sorted((ROOT / "examples").glob("*.toml")):
        facts = ddneural.identify(*_support("rig_problems").example(LOGS, path.stem)).to_json()
        aside = facts["estimate"]["set_aside"] / facts["estimate"]["samples"]
        row(f"`{path.stem}`", *_estimate_cells(facts), f"{aside:.2%}")


def splits() -> None:
    """With set points: the fast forces, the sensors' errors and the slow bias."""
    header("Rig", "Fast forces", "Sensor errors", "Unseen windows covered", "Bias", "Its rate, a second")
    for name, asked in {"tclab": {"T1": (40, 48), "T2": (34, 40)}, "emps": {"q": (0.05, 0.19)}}.items():
        problem, logs = _support("rig_problems").example(LOGS, name)
        tables = problem.model_dump(exclude_defaults=True)
        for state, ends in asked.items():
            tables["states"][state] |= {"set_points": ends, "equilibrium": "solve"}
        facts = ddneural.identify(tables, logs).to_json()
        biases = (_listed(each[key] for each in facts["bias"].values()) for key in ("size", "rate"))
        row(f"`{name}`", *_estimate_cells(facts), *biases)


def qube_runs() -> None:
    import pandas as pd

    problems = _support("rig_problems")
    problem, logs = problems.example(LOGS, "qube")
    header("The run left out", "As logged", "With halved voltages")
    for log in logs:
        found = ddneural.identify(problem, [other for other in logs if other != log])
        third = pd.read_csv(log, skipinitialspace=True)
        verdicts = []
        for copy in (third, third.assign(plant_input=third.plant_input / 2)):
            verdicts.append("Fails" if problems.log_faults(problem, found, copy) else "Passes")
        row(f"`{log.name}`", *verdicts)


def encoders() -> None:
    rigs, faults = _support("encoder_rig"), _support("rig_problems").log_faults
    forces = "True force over its bound: mean over 1 s", "At single points"
    header("Model", "It lacks", "Further runs that pass", *forces, "Sensor's bound over the encoder's")
    for kind, flaw in itertools.product(rigs.MODELS, rigs.FLAWS):
        problem, passed, shares, worst, noises = rigs.rig(kind), 0, [], [], []
        for seed in range(0, 50, 10):
            found = ddneural.identify(problem, [rigs.rig_log(flaw, seed + k) for k in (0, 1)])
            passed += sum(not faults(problem, found, rigs.rig_log(flaw, seed + k)) for k in range(2, 6))
            shares += [rigs.true_share(found.model, flaw, seed + k) for k in range(2, 6)]
            worst.append(rigs.worst_share(found.model, flaw, seed))
            noises.append(found.to_json()["bounds"]["th"]["noise"] / (rigs.COUNT / 2))
        sizes = f"{max(shares):.2f}", f"{max(worst):.2f}", spread(noises, lambda value: f"{value:.1f}")
        row(kind.capitalize(), f"A {flaw}", f"{passed} of {len(shares)}", *sizes)


def _arm(joints: int) -> list[str]:
    robots, started = _support("robot_files"), time.process_time()
    with tempfile.TemporaryDirectory() as scratch:
        (path := Path(scratch, "arm.urdf")).write_text(robots.serial_urdf(joints))
        ddneural.identify(robots.robot_tables(path, [f"j{i}" for i in range(joints)], limits=(-900, 900)))
    return [figure(time.process_time() - started, 2), f"{peak_megabytes():.0f}"]


def arm() -> None:
    """A serial arm from its URDF, with no logs."""
    header("Joints", "CPU s", "MB")
    for joints in (3, 7):
        row(joints, *apart(_arm, joints))


def _support(module: str) -> Any:
    """The plants that the tests use too."""
    sys.path.append(str(ROOT / "tests" / "support"))
    return importlib.import_module(module)


if __name__ == "__main__":
    models = (scaling, containment, tightness, parameters, arm)
    parts = {part.__name__: part for part in (*models, rigs, rig_bounds, splits, qube_runs, encoders)}
    if set(sys.argv[1:]) - set(parts):
        sys.exit(__doc__)
    for name in sys.argv[1:] or parts:
        parts[name]()
