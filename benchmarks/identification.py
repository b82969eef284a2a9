"""Identification: growth with the number of rows, containment of the true plant, and tightness.

Usage: python benchmarks/identification.py [scaling] [gate] [containment] [estimates] [tightness]
                                           [parameters] [found] [rigs] [rig_bounds] [splits] [qube_runs]
                                           [encoders]

`rigs`, `rig_bounds`, `splits` and `qube_runs` need the public logs in ../shared.
"""

import importlib
import itertools
import multiprocessing
import resource
import sys
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import ddneural
from ddneural.adapters.reading import read_logs
from ddneural.agreement import require_agreement
from ddneural.algebra import Array
from ddneural.identification import Identification, identify_runs
from ddneural.problem import Problem, parse_problem
from ddneural.runs import Run
from ddneural.sims.plants.builtin import PLANTS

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


def _timed(case: str, rows: int) -> tuple[float, float, float]:
    noisy = {"noise": 0.002}
    problem = {
        "derivatives, bounds": pendulum({}, {"derivative_noise": 0.01}),
        "weak form, nominal": pendulum({}, {}),
        "weak form, bounds": pendulum(noisy, noisy),
        "weak form, estimate": pendulum({}, {}, uncertainty="estimate"),
        "positions only": pendulum({}, {"measured": False}),
    }[case]
    logs, bound = (derivative_logs, 0.01) if case.startswith("derivatives") else (state_logs, 0.002)
    identify_runs(problem, logs(2000, "uniform", bound, 0))  # imports
    runs = logs(rows, "uniform", bound, 0)
    start, cpu_start = time.perf_counter(), time.process_time()
    identify_runs(problem, runs)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return time.perf_counter() - start, time.process_time() - cpu_start, memory


def gate() -> None:
    """What the check against the logs adds on a million rows."""
    runs, noisy = state_logs(10**6, "uniform", 0.002, 0), {"noise": 0.002}
    for case, problem in {
        "nominal": pendulum({}, {}),
        "stated bounds": pendulum(noisy, noisy),
        "estimate": pendulum({}, {}, uncertainty="estimate"),
        "estimate, positions only": pendulum({}, {"measured": False}, uncertainty="estimate"),
    }.items():
        identification, recordings = identify_runs(problem, runs), read_logs(problem, runs).recordings
        start, cpu_start = time.perf_counter(), time.process_time()
        require_agreement(problem, identification, recordings)
        print(f"{case}: {time.perf_counter() - start:.2f} s, CPU {time.process_time() - cpu_start:.2f} s")


def scaling() -> None:
    weak = [f"weak form, {kind}" for kind in ("nominal", "bounds", "estimate")]
    for case in ("derivatives, bounds", *weak, "positions only"):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            for rows in (10**5, 10**6):
                wall, cpu, memory = pool.apply(_timed, (case, rows))
                print(f"{case}, {rows:,} rows: {wall:.2f} s, CPU {cpu:.2f} s, process peak {memory:.0f} MB")


def containment() -> None:
    held = {"derivative": 0, "state": 0}
    for seed in range(TRIALS):
        kind, bound = NOISES[seed % 4], (0.001, 0.01, 0.03)[seed // 4 % 3]
        runs = derivative_logs((20, 100, 1000, 10_000, 50)[seed % 5], kind, 10 * bound, seed)
        held["derivative"] += holds_truth(identify_runs(pendulum({}, {"derivative_noise": 10 * bound}), runs))
        disturbance = 0.05 * (seed % 5 == 0)
        problem = pendulum({"noise": bound}, {"noise": bound, "disturbance": disturbance})
        held["state"] += holds_truth(identify_runs(problem, state_logs(2000, kind, bound, seed, disturbance)))
    for name, count in held.items():
        print(f"{name} noise: the true coefficients are in the set in {count} of {TRIALS} trials")


def estimates() -> None:
    problem = pendulum({}, {}, uncertainty="estimate")
    for name, logs, rows in (("derivative", derivative_logs, 200), ("state", state_logs, 2000)):
        for kind in NOISES:
            held = sum(
                holds_truth(identify_runs(problem, logs(rows, kind, 0.01, seed))) for seed in range(50)
            )
            print(f"estimated bounds, {kind} {name} noise: the set holds the truth in {held} of 50 trials")


def tightness() -> None:
    ratios = []
    for seed in range(20):
        runs, widths = derivative_logs(1000, "uniform", 0.01, seed), []
        for model_set in ("energy", "pointwise"):
            result = identify_runs(pendulum({}, {"derivative_noise": 0.01}, model_set=model_set), runs)
            widths.append([e["high"] - e["low"] for e in result.to_json()["equations"]["omega"].values()])
        ratios.append(np.divide(*widths))
    print(f"energy / pointwise width, 20 seeds: least {np.min(ratios):.0f}, median {np.median(ratios):.0f}")


def parameters() -> None:
    """The cart-pole's masses and length, from sensors that are within a stated 0.1% of their ranges."""
    plants = _support("equation_logs")
    bounds = {name: 0.002 * half for name, half in plants.CART_RANGES.items()}
    states = {name: {"noise": bound} for name, bound in bounds.items()}
    problem = plants.cart_pole(dict.fromkeys(plants.CART, "fit"), states)
    held, widths = 0, []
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
        held += bool(np.all((shares[:, 0] <= 1) & (shares[:, 1] >= 1)))
        widths.append((np.abs(shares - 1).max(), np.ptp(shares, axis=1).max() / 2))
    print(f"the true parameters are within low and high in {held} of {TRIALS} trials")
    for k, kind in enumerate(NOISES):
        farthest, widest = np.max(widths[k::4], axis=0)
        print(f"{kind} noise: widest interval ±{widest:.1%}, farthest end {farthest:.1%} from the truth")


def rigs() -> None:
    problems, shared = _support("rig_problems"), ROOT.parent / "shared"
    for name in ("qube", "double_pendulum", "emps", "tclab"):
        problem = parse_problem(getattr(problems, name)(shared))
        found, start = read_logs(problem), time.process_time()
        identification = identify_runs(problem, found.runs)
        seconds, values = time.process_time() - start, identification.model.parameters
        require_agreement(problem, identification, found.recordings)
        if name == "tclab":
            figure = f"replay within {problems.tclab_replay_error(shared, identification.model):.2f} K rms"
        else:
            worst = max(
                abs(values[key] / value - 1) for key, value in getattr(problems, name.upper()).items()
            )
            figure = f"within {worst:.1%} of the reference values"
        print(f"{name}: {figure}, CPU {seconds:.0f} s")


def rig_bounds() -> None:
    for path in sorted((ROOT / "examples").glob("*.toml")):
        problem, logs = _support("rig_problems").example(ROOT.parent / "shared", path.stem)
        start = time.process_time()
        found = ddneural.identify(problem, logs)
        facts = found.to_json()
        forces = facts.get("disturbances") or [entry["disturbance"] for entry in facts["bounds"].values()]
        print(
            f"{path.stem}: forces {forces}, {found.model.parameter_unknowns} generators, "
            f"{facts['estimate']}, CPU {time.process_time() - start:.0f} s"
        )


def splits() -> None:
    """With set points: the fast forces, the sensors' errors and the slow bias."""
    for name, asked in {"tclab": {"T1": (40, 48), "T2": (34, 40)}, "emps": {"q": (0.05, 0.19)}}.items():
        problem, logs = _support("rig_problems").example(ROOT.parent / "shared", name)
        tables = problem.model_dump(exclude_defaults=True)
        for state, ends in asked.items():
            tables["states"][state] |= {"set_points": ends, "equilibrium": "solve"}
        facts = ddneural.identify(tables, logs).to_json()
        print(f"{name}: forces {facts['disturbances']}, bias {facts['bias']}, {facts['estimate']}")


def qube_runs() -> None:
    import pandas as pd

    problems = _support("rig_problems")
    problem, logs = problems.example(ROOT.parent / "shared", "qube")
    for log in logs:
        found = ddneural.identify(problem, [other for other in logs if other != log])
        third = pd.read_csv(log, skipinitialspace=True)
        for name, copy in (("as logged", third), ("halved", third.assign(plant_input=third.plant_input / 2))):
            print(f"{log.name}, {name}: {problems.log_faults(problem, found, copy) or 'passes'}")


def encoders() -> None:
    rigs, faults = _support("encoder_rig"), _support("rig_problems").log_faults
    for kind, flaw in itertools.product(rigs.MODELS, rigs.FLAWS):
        problem, passed, shares, worst, noises = rigs.rig(kind), 0, [], [], []
        for seed in range(0, 50, 10):
            found = ddneural.identify(problem, [rigs.rig_log(flaw, seed + k) for k in (0, 1)])
            passed += sum(not faults(problem, found, rigs.rig_log(flaw, seed + k)) for k in range(2, 6))
            shares += [rigs.true_share(found.model, flaw, seed + k) for k in range(2, 6)]
            worst.append(rigs.worst_share(found.model, flaw, seed))
            noises.append(found.to_json()["bounds"]["th"]["noise"] / (rigs.COUNT / 2))
        print(
            f"{kind}, unmodelled {flaw}: {passed} of 20 further runs pass; the true force over 1 s is within "
            f"the bounds in {sum(share <= 1 for share in shares)}, and at most {max(shares):.2f} of them; "
            f"at single points at most {max(worst):.2f}; the noise is {min(noises):.2f} to {max(noises):.2f} "
            "times the encoder's"
        )


def found() -> None:
    """With no terms given, on the built-in plants of up to four states, under noise of 0.1% of the ranges."""
    for name, plant in ((name, plant) for name, plant in PLANTS.items() if len(plant.states) <= 4):
        problem, random = plant.problem(), np.random.default_rng(0)
        noise = 1e-3 * np.ptp(problem.ranges, axis=1)
        runs = [replace(run, states=random.normal(run.states, noise)) for run in plant.runs()]
        states = {key: state.model_copy(update={"library": None}) for key, state in plant.states.items()}
        model = identify_runs(problem.model_copy(update={"states": states}), runs).model
        x, u = (np.vstack([getattr(run, key) for run in runs]) for key in ("states", "inputs"))
        true = plant.derivative(x, u)
        errors = np.linalg.norm(model(x, u) - true, axis=0) / np.linalg.norm(true, axis=0)
        print(f"{name}: {len(model.terms)} terms, and each x' within {errors.max():.2%} rms")


def _support(module: str) -> Any:
    """The plants that the tests use too."""
    sys.path.append(str(ROOT / "tests" / "support"))
    return importlib.import_module(module)


if __name__ == "__main__":
    models = (scaling, gate, containment, estimates, tightness, parameters, found)
    parts = {part.__name__: part for part in (*models, rigs, rig_bounds, splits, qube_runs, encoders)}
    if set(sys.argv[1:]) - set(parts):
        sys.exit(__doc__)
    for name in sys.argv[1:] or parts:
        parts[name]()
