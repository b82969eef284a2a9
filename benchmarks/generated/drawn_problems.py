"""Whole problems for random plants: the keys in combination, as a file and logs that a user might write."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.linalg import solve_continuous_are
from true_plants import Plant, draw_plant


@dataclass
class Case:
    """`forces` and `noise` bound the true errors of the running loop, for each state."""

    plant: Plant
    problem: dict
    log: pd.DataFrame | None
    forces: np.ndarray
    noise: np.ndarray
    features: list[str]

    @property
    def has_a_mission(self) -> bool:
        """Whether a filter runs, or a controller with memory."""
        return bool({"set points", "own PID", "slew", "filter", "manoeuvre"} & set(self.features))

    def biases(self, count: int, random: np.random.Generator) -> np.ndarray:
        """For each run, at one of its bounds."""
        bound = self.problem["inputs"]["u"].get("bias")
        return random.choice((-bound, bound), (count, 1)) if bound else np.zeros((count, 1))

    def write(self, folder: Path) -> Path:
        tables = dict(self.problem)
        if self.log is not None:
            self.log.to_csv(folder / "log.csv", index=False)
            tables["data"] = {"logs": ["log.csv"], "run": "run", "time": "time", "time_unit": "s"}
        path = folder / "problem.toml"
        path.write_text("\n".join(_toml(name, table) for name, table in tables.items() if table))
        return path


def _toml(name: str, table: dict) -> str:
    plain = [f"{key} = {json.dumps(value)}" for key, value in table.items() if not isinstance(value, dict)]
    inner = [_toml(f"{name}.{key}", value) for key, value in table.items() if isinstance(value, dict)]
    return "\n".join([f"[{name}]", *plain, *inner, ""])


def linear_gain(plant: Plant) -> np.ndarray:
    """LQR for the true plant without its friction, weighted by the ranges and limits."""
    half, room = np.array(list(plant.half_ranges.values())), np.ptp(plant.limits) / 2
    steps = np.diag(1e-5 * np.append(half, room))
    points = np.append(list(plant.rest.values()), plant.rest_input) + np.vstack([steps, -steps])
    rows = {name: dict(row.terms) for name, row in plant.rows.items()}
    for row in plant.rows.values():
        row.terms = {term: value for term, value in row.terms.items() if "sign" not in term}
    ahead, behind = np.split(plant.slope(points[:, :-1], points[:, -1:]), 2)
    for name, row in plant.rows.items():
        row.terms = rows[name]
    a, b = np.hsplit((ahead - behind).T / 2e-5 / half[:, None] * plant.unit, [len(half)])
    return b.T @ solve_continuous_are(a, b, np.eye(len(half)), np.eye(1)) * room / half


class Drawing:
    """Each method adds one group of keys to the problem, and the truth that goes with them to the case."""

    def __init__(self, seed: int) -> None:
        self.random = np.random.default_rng(seed)
        self.plant = plant = draw_plant(self.random)
        self.features: list[str] = []
        self.source = self.pick("equations", "equations", "fitted", "library")
        self.bounds = self.pick("exact", "stated", *["estimated"] * (self.source != "equations"))
        self.states = {name: {} for name in plant.rest}
        self.problem = {"states": self.states, "inputs": {"u": {"limits": list(plant.limits)}}, "model": {}}
        self.forces, self.noise = np.zeros((2, len(plant.rest)))
        self.driven = plant.rows[list(plant.rest)[-1]]

    def pick(self, *options: str) -> str:
        self.features.append(choice := str(self.random.choice(options)))
        return choice

    def has(self, feature: str, chance: float) -> bool:
        self.features += [feature] * (found := bool(self.random.random() < chance))
        return found

    def about(self, low: float, high: float) -> float:
        return float(self.random.uniform(low, high))

    def signals(self) -> None:
        plant, digits = self.plant, int(self.random.integers(6, 9)) if self.has("rounded", 0.5) else 17
        for name, rest in plant.rest.items():
            typed, half = float(f"{rest:.{digits}g}"), plant.half_ranges[name]
            self.states[name] |= {"range": [typed - half, typed + half], "equilibrium": typed}
        for name, rate in plant.rates.items():
            self.states[name] |= {"rate": rate, "angle": plant.angle}
        if self.has("typed input", 0.5):
            self.problem["inputs"]["u"]["equilibrium"] = float(f"{plant.rest_input:.{digits}g}")
        self.features += ["angle"] * plant.angle

    def dynamics(self) -> None:
        plant, model = self.plant, self.problem["model"]
        if self.source == "library":
            for name, row in plant.rows.items():
                self.states[name]["library"] = list(row.terms)
            return
        if self.has("discrete", 0.15):
            plant.step = model["step"] = float(f"{self.about(0.02, 0.1) * plant.unit:.1g}")
            for state in self.states.values():
                state.pop("rate", None)
        if self.source == "equations" and plant.rates and self.has("friction", 0.2):
            self.driven.terms["sign(w)"] = -self.about(0.01, 0.05) * self.driven.usual
        factors = {term: repr(value) for term, value in self.driven.terms.items()}
        factors["inertia"], parameters = repr(self.driven.inertia), {}
        values = self.driven.terms | {"inertia": self.driven.inertia}
        order = [str(key) for key in self.random.permutation(list(factors))]
        if self.has("interval", 0.35):
            key, share = order.pop(), self.about(0.01, 0.1)
            middle = values[key] / (1 + share * self.random.choice([-0.999, 0.3, 0.999]))
            factors[key], parameters["given"] = "given", sorted([middle * (1 - share), middle * (1 + share)])
        for k, key in enumerate([key for key in order if key != "u"][: 2 * (self.source == "fitted")]):
            factors[key], parameters[f"c{k}"] = f"c{k}", {"guess": values[key] * self.about(0.5, 2)}
        model["equations"] = [
            self.equation(name, factors) for name in plant.rest if plant.step or name in plant.rows
        ]
        self.problem["parameters"] = parameters

    def equation(self, name: str, factors: dict[str, str]) -> str:
        plant = self.plant
        change = f"(next({name}) - {name})/{plant.step!r}" if plant.step else f"der({name})"
        if name in plant.rates:
            return f"{change} = {plant.rates[name]}"
        if (row := plant.rows[name]) is not self.driven:
            factors = {term: repr(value) for term, value in row.terms.items()} | {
                "inertia": repr(row.inertia)
            }
        return f"{factors['inertia']}*{change} = " + " + ".join(f"({factors[t]})*{t}" for t in row.terms)

    def errors(self) -> None:
        model, last = self.problem["model"], list(self.states)[-1]
        if self.bounds == "estimated":
            model["uncertainty"] = "estimate"
        if self.bounds == "exact":
            return
        if self.has("noise", 0.6) or self.source != "equations":
            self.noise = 10 ** self.about(-4.5, -3) * np.array(list(self.plant.half_ranges.values()))
            if self.bounds == "stated":
                for state, noise in zip(self.states.values(), self.noise.tolist(), strict=True):
                    state["noise"] = noise
        if self.has("disturbance", 0.6):
            self.forces[-1] = force = 10 ** self.about(-3, -1) * self.driven.usual
            if "equations" in model:
                model["disturbances"] = [0.0] * (len(model["equations"]) - 1) + [force]
            else:
                self.states[last]["disturbance"] = force / self.driven.inertia

    def loop(self) -> None:
        plant = self.plant
        if self.has("deployed", 0.5):
            period = plant.step or float(f"{self.about(0.005, 0.03) * plant.unit:.1g}")
            timing = self.problem["deployment"] = {"period": period, "delay": period * self.has("delay", 0.4)}
            if not plant.step and self.has("known timing", 0.5):
                timing["jitter"] = 0.02 * period * self.has("jitter", 0.3)
                if self.source == "equations" and self.has("lag", 0.2):
                    self.problem["inputs"]["u"]["lag"] = period / 2
            if plant.rates and timing.get("jitter") == 0 and self.has("observer", 0.6):
                timing["observer"] = True
                self.states["w"] = {k: v for k, v in self.states["w"].items() if k != "noise"}
                self.states["w"]["measured"] = False
        self.problem["synthesis"] = {"seed": int(self.random.integers(100)), "lyapunov_layers": [6]}
        if self.has("own law", 0.2):
            gains = zip(linear_gain(plant)[0].tolist(), self.states.items(), strict=True)
            law = "".join(f" - ({gain:.3g})*({k} - ({state['equilibrium']!r}))" for gain, (k, state) in gains)
            self.problem["controller"] = {"laws": {"u": f"{plant.rest_input:.4g}{law}"}}
        else:
            self.problem["synthesis"]["controller_layers"] = [4]

    def log(self) -> pd.DataFrame | None:
        """Short runs from all over the ranges, under steps across the limits."""
        if self.source == "equations":
            return None
        plant, random, runs, rows = self.plant, self.random, 24, []
        half, period = np.array(list(plant.half_ranges.values())), plant.step or 0.02 * plant.unit
        states = np.array(list(plant.rest.values())) + half * random.uniform(-1, 1, (runs, len(half)))
        for k in range(30 if plant.step else 70):
            if k % 7 == 0:
                inputs = random.uniform(*plant.limits, (runs, 1))
            readings = states + self.noise * random.uniform(-1, 1, states.shape)
            rows.append(np.column_stack([np.arange(runs), np.full(runs, k * period), readings, inputs]))
            with np.errstate(all="ignore"):
                states = plant.move(states, inputs, period, period / 4)
            # A run ends once it is far outside the ranges.
            states[(np.abs(states - list(plant.rest.values())) > 4 * half).any(axis=1)] = np.nan
        log = pd.DataFrame(np.swapaxes(rows, 0, 1).reshape(-1, len(half) + 3))
        log.columns = ["run", "time", *plant.rest, "u"]
        return log.dropna().drop(columns=[name for name, state in self.states.items() if "measured" in state])

    def case(self) -> Case:
        for keys in (self.signals, self.dynamics, self.errors, self.loop):
            keys()
        log = self.log()
        # An estimate takes the running loop's sensors as exact, unless that loop is deployed.
        noisy = self.bounds == "stated" or "deployment" in self.problem
        return Case(self.plant, self.problem, log, self.forces, self.noise * noisy, self.features)


def draw_case(seed: int) -> Case:
    return Drawing(seed).case()
