"""Random true plants, logged in random untidy ways: does the model set hold the truth?

Run with: python benchmarks/front_end.py [--draws N] [--first SEED]
Every error stays within the bound that the problem states. One draw in eight has a wrong speed sensor.
"""

import argparse
import math
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd

import ddneural

TICK, RUNS, TICKS = 0.004, 6, 300
TRUE_REASONS = ("do not confine the coefficients", "too few rows")


@dataclass(frozen=True)
class Draw:
    """`truth` has the coefficients of each fitted state by term. `honest` is False with a wrong sensor."""

    problem: dict
    log: pd.DataFrame
    truth: dict[str, dict[str, float]]
    honest: bool


def _plant(random: np.random.Generator) -> tuple[dict, dict]:
    """The states' tables and the true equations. The first state is p and the second q."""

    def size(low: float, high: float) -> float:
        return float(random.choice((-1, 1)) * random.uniform(low, high))

    states = {"p": {"range": (-2.0, 2.0)}, "q": {"range": (-6.0, 6.0)}}
    truth = {"q": {"q": -random.uniform(0, 1), "u": size(1, 5)}}
    if random.random() < 0.3:
        truth["p"] = {"p": -random.uniform(0.2, 2), "q": size(0.5, 2)}
        truth["q"] |= {"p": size(0, 1)} | ({"p*q": size(0, 0.2)} if random.random() < 0.5 else {})
        return states, truth
    states["p"]["rate"] = "q"
    truth["q"]["sin(p)"] = size(2, 12)
    if (extra := random.choice(["", "", "1", "p", "q*abs(q)", "u*cos(p)"])) not in ("", "q*abs(q)"):
        truth["q"][str(extra)] = size(0.1, 0.6)
    elif extra:
        truth["q"]["q*abs(q)"] = -random.uniform(0, 0.1)
    return states, truth


def _slopes(truth: dict, state: np.ndarray, u: np.ndarray) -> np.ndarray:
    p, q = state
    terms = {"1": 1, "p": p, "q": q, "u": u, "p*q": p * q, "q*abs(q)": q * abs(q)}
    terms |= {"sin(p)": np.sin(p), "u*cos(p)": u * np.cos(p)}
    rows = [truth.get("p", {"q": 1.0}), truth["q"]]
    return np.array([sum(value * terms[term] for term, value in row.items()) for row in rows])


def _errors(random: np.random.Generator, values: np.ndarray, leaning: np.ndarray, bound: float) -> np.ndarray:
    kind = random.integers(4) if bound else 0
    if kind == 3:
        return np.round(values / (2 * bound)) * 2 * bound
    return values + bound * (random.uniform(-1, 1, values.shape), 1.0, np.sign(leaning))[kind]


def draw(seed: int) -> Draw:
    random = np.random.default_rng(seed)
    states, truth = _plant(random)
    tick = np.arange(TICKS)

    def stamps(*strides: int) -> np.ndarray:
        stride = random.choice(strides)
        return tick % stride == (random.integers(stride) if random.random() < 0.5 else 0)

    commanded, linear = stamps(1, 2, 3, 5, 10), random.random() < 0.2
    commanded[0] = True
    levels = random.uniform(-2, 2, (commanded.sum(), RUNS))
    levels = levels[np.arange(len(levels)) // (hold := random.choice((1, 4, 10))) * hold]
    u = levels[np.cumsum(commanded) - 1]
    if linear:
        u = np.column_stack([np.interp(tick, tick[commanded], column) for column in levels.T])
    disturbance = float(random.choice((0.0, 0.0, 0.02, 0.1)))
    push = np.stack(
        [0 * u, disturbance * np.sign(u if random.random() < 0.7 else random.normal(size=u.shape))], 1
    )
    x, path = random.uniform(-1, 1, (2, RUNS)) * [[2], [3]], []
    for k in tick:
        path.append(x)
        ending = u[min(k + 1, TICKS - 1)] if linear else u[k]
        a = _slopes(truth, x, u[k]) + push[k]
        b = _slopes(truth, x + TICK / 2 * a, (u[k] + ending) / 2) + push[k]
        c = _slopes(truth, x + TICK / 2 * b, (u[k] + ending) / 2) + push[k]
        x = x + TICK / 6 * (a + 2 * b + 2 * c + _slopes(truth, x + TICK * c, ending) + push[k])
    true = np.stack(path, axis=1)
    slopes = _slopes(truth, true, u) + push.swapaxes(0, 1)

    kinematic, columns = "rate" in states["p"], {"u": (u, commanded)}
    states["q"]["disturbance"] = disturbance or None
    for i, (name, state) in enumerate(states.items()):
        if name in truth:
            state["library"] = list(truth[name])
        if name == "q" and kinematic and random.random() < 0.25:
            state["measured"] = False
            continue
        state["noise"] = float(10 ** random.uniform(-6, -2.5))
        leaning = (slopes[1], u, np.sin(true[0]), true[1])[random.integers(4)]
        columns[name] = _errors(random, true[i], leaning, state["noise"]), stamps(1, 1, 2, 3, 5)
        if random.random() < 0.35:
            state |= {
                "derivative_column": f"d{name}",
                "derivative_noise": float(10 ** random.uniform(-4, -1)),
            }
            columns[f"d{name}"] = _errors(random, slopes[i], u, state["derivative_noise"]), stamps(1, 2, 5, 7)
    if kinematic and random.random() < 0.4:
        states["p"]["angle"], cut = True, random.choice((0.0, math.pi)) if "p" not in truth["q"] else math.pi
        if "p" not in truth["q"] or np.abs(true[0]).max() < 3:  # a spring's turn cannot be told after a gap
            columns["p"] = (columns["p"][0] + cut) % math.tau - cut, columns["p"][1]
    honest = not (kinematic and "q" in columns and random.random() < 0.24)
    if not honest:
        factor = random.choice((-1.0, 0.8, 1.2, 30 / math.pi))
        columns |= {
            name: (factor * columns[name][0], columns[name][1]) for name in ("q", "dq") if name in columns
        }
    table = {name: np.where(at[:, None], values, np.nan) for name, (values, at) in columns.items()}
    for _ in range(random.choice((0, 0, 1, 3))):
        start, run = random.integers(20, TICKS - 80), random.integers(RUNS)
        for name in list(table) if random.random() < 0.5 else [random.choice(list(table))]:
            table[name][start : start + 60, run] = np.nan
    table |= {"time": np.repeat(tick * TICK, RUNS), "run": np.tile(np.arange(RUNS), TICKS)}
    log = pd.DataFrame({name: values.ravel() for name, values in table.items()}).dropna(
        how="all", subset=list(columns)
    )
    problem = {
        "data": {"time": "time", "run": "run", "input_interpolation": "linear" if linear else "hold"},
        "states": states,
        "inputs": {"u": {"limits": (-3, 3)}},
    }
    return Draw(problem, log, truth, honest)


def outcome(case: Draw) -> str:
    """One of: inside, refused, wrong sensor refused. Anything else is a fault, in capitals."""
    try:
        model = ddneural.identify(case.problem, case.log).model
    except ddneural.InputError as error:
        if not case.honest:
            return "wrong sensor refused" if "p' = q" in str(error) else f"WRONG REASON: {error}"
        return "refused" if any(reason in str(error) for reason in TRUE_REASONS) else f"FALSE REASON: {error}"
    if not case.honest:
        return "WRONG SENSOR ACCEPTED"
    for name, equation in case.truth.items():
        i = model.states.index(name)
        truth = np.array([equation.get(term.text, 0.0) for term in model.terms])
        generators = np.vstack([s.weights for s in model.uncertainty.spreads if s.directions[i].any()])
        if np.abs(np.linalg.lstsq(generators.T, truth - model.coefficients[i])[0]).max() > 1:
            return f"OUTSIDE in {name}"
        if (case.problem["states"][name].get("disturbance") or 0) > model.uncertainty.disturbance[i]:
            return f"DISTURBANCE OUTSIDE in {name}"
        drift = truth @ [
            {"1": 1, "u": model.input_equilibrium[0]}.get(t.text.split("*cos")[0], 0) for t in model.terms
        ]
        if drift and model.drift == "removed":
            return f"DRIFT OUTSIDE in {name}"
    return "inside"


OUTCOMES = {
    "inside": ("Honest", "The truth is inside the set"),
    "refused": ("Honest", "Refused, for a true reason"),
    "FALSE REASON": ("Honest", "Refused, for a reason that may not be the true one"),
    "wrong sensor refused": ("A wrong speed sensor", "Refused for that"),
    "WRONG REASON": ("A wrong speed sensor", "Refused for another reason"),
    "WRONG SENSOR ACCEPTED": ("A wrong speed sensor", "Accepted"),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=5000)
    parser.add_argument("--first", type=int, default=0)
    options, counts = parser.parse_args(), Counter()
    for seed in range(options.first, options.first + options.draws):
        found = outcome(draw(seed))
        counts[found.split(":")[0]] += 1
        if found[0].isupper():
            print(f"seed {seed}: {found}", flush=True)
    outside = sum(counts.pop(word) for word in list(counts) if "OUTSIDE" in word)
    print("| Logs | Outcome | Draws |\n|---|---|---|")
    print(f"| Honest | The truth is outside the set | {outside} |")
    for word, (logs, meaning) in OUTCOMES.items():
        print(f"| {logs} | {meaning} | {counts[word]:,} |")


if __name__ == "__main__":
    main()
