"""Tries a folder with memory or a filter on the true plant, from certificate.json and its ONNX files."""

import itertools
import json
from pathlib import Path

import numpy as np
from drawn_problems import Case
from scipy.optimize import fsolve
from true_loop import CONVERGED, RobotLoop, exported, motion, unsafe

MOST_STEPS = 8000  # of each part
WILD = (np.nan, np.inf, -1e30)


class Mission:
    """Half of the runs of a manoeuvre begin in its start. Those that are called inside are kept."""

    def __init__(self, case: Case, folder: Path, runs: int) -> None:
        self.case, self.random, plant = case, np.random.default_rng(0), case.plant
        self.claims = json.loads((folder / "certificate.json").read_text())
        states, rest = case.problem["states"].values(), np.array(list(plant.rest.values()))
        self.widths = np.ptp([state["range"] for state in states], axis=1)
        shape = (30 * runs, len(rest))
        trials = rest + self.widths / 2 * self.random.uniform(-1, 1, shape) * self.random.random(
            (shape[0], 1)
        )
        if "start" in (first := next(iter(states))):
            trials[::2] = self.random.uniform(*np.transpose([s["start"] for s in states]), trials[::2].shape)
        last = self.random.uniform(*plant.limits, (len(trials), 1))
        last = np.float32(plant.rest_input + (last - plant.rest_input) * self.random.random(last.shape) ** 2)
        inside = exported(folder / "certified_set.onnx", singly=True)
        kept = np.flatnonzero(inside(obs=trials, last_actions=last))[:runs]
        self.count, self.intervals = len(kept), first.get("set_points")
        self.loop, self.bias = (
            RobotLoop(folder, self.claims, self.count),
            case.biases(self.count, self.random),
        )
        self.motion = motion(
            case, self.loop, trials[kept], plant.unit, self.random, self.bias, last[kept].astype(float)
        )
        self.time = 0.0

    def breach(self) -> str | None:
        if not self.count:
            return None if "sensors" in self.claims else "certified_set.onnx calls no state inside"
        if self.case.problem.get("deployment", {}).get("filter"):
            return self.jump(self.case.plant.limits, 40)
        found = self.jump(self.intervals, 10) if self.intervals else None
        found, settled = (found, None) if found else self.hold()
        if found or not self.bias.any():
            return found
        self.bias[settled] *= -1
        return self.hold()[0]

    def steps(self):
        """The states, and how they or the last update broke the claim."""
        entry, loop = self.case.problem["inputs"]["u"], self.loop
        step = entry.get("slew", np.inf) * self.case.problem.get("deployment", {}).get(
            "period", self.case.plant.step
        )
        for time, states in itertools.islice(self.motion, MOST_STEPS):
            self.time, (low, high) = time, entry["limits"]
            fault = unsafe(self.case, states[loop.engaged], 0.0)
            if not ((low <= loop.actions) & (loop.actions <= high))[loop.engaged].all():
                fault = "put out an input beyond its limits"
            if loop.largest_change > step:
                fault = "changed its input faster than the slew"
            yield states, fault and f"a run {fault} after {self.time:.3g} s"

    def jump(self, ends, units: float) -> str | None:
        """The requests jump within `ends`, mostly to one of them, and now and then are no numbers."""
        random, end, shape = self.random, self.time + units * self.case.plant.unit, (self.count, 1)
        dwell, before = self.case.plant.unit * 10 ** random.uniform(-1.5, 0.7, shape), self.time
        self.loop.requests = asked = random.choice(ends, shape)
        for _, fault in self.steps():
            if fault or self.time > end:
                return fault
            drawn = np.interp(random.uniform(-1, 2, shape), (0, 1), ends)
            asked, before = (
                np.where(random.random(shape) < (self.time - before) / dwell, drawn, asked),
                self.time,
            )
            wild = (random.random(shape) < 0.02) & (np.arange(self.count) % 8 == 0)[:, None]
            self.loop.requests = np.where(wild, random.choice(WILD, shape), asked)
        return None

    def hold(self) -> tuple[str | None, np.ndarray]:
        """The breach, and the runs that have settled. One that is still on its way shows nothing."""
        claims, began, distances = self.claims, self.time, []
        if self.intervals:
            self.loop.requests = np.float32(self.random.choice(self.intervals, (self.count, 1)))
        final = np.array([(claims["final_error"] or {}).get(name, 0.0) for name in claims["states"]])
        # A model that is taken as exact misses the true plant by the error of its fit.
        exact = self.case.log is not None and "exact" in self.case.features
        final += self.widths * (CONVERGED if exact or not claims["final_error"] else 1e-6)
        rests, engaged = self.rests(), self.loop.engaged.copy()
        for states, fault in self.steps():
            if fault:
                return fault, engaged
            distances.append((np.abs(states - rests) / final).max(axis=1) * engaged)
            if (
                self.time > began + 30 * self.case.plant.unit
                and np.max(distances[-len(distances) // 3 :]) < 1
            ):
                break
        earlier, last = (part.max(axis=0) for part in np.array_split(np.array(distances), 4)[2:])
        worst = np.max(last * (last > 0.99 * earlier))
        fault = f"a run stayed {worst:.3g} times as far from its rest as the final error"
        return fault if worst > 1 else None, engaged & (np.maximum(earlier, last) < 1)

    def rests(self) -> np.ndarray:
        """The set point is the first state's. The input that holds it takes up the bias."""
        plant, claims = self.case.plant, self.claims
        rest = np.array([claims["equilibrium"][name] for name in claims["states"]])
        if not self.intervals:
            return rest
        if plant.rates:
            return np.hstack([self.loop.requests, np.zeros((self.count, 1))])

        def at(asked):
            def slope(others):
                return plant.slope(np.append(asked, others[:-1])[None], others[None, -1:])[0]

            return np.append(asked, fsolve(slope, np.append(rest[1:], plant.rest_input), xtol=1e-12)[:-1])

        return np.array([at(float(asked)) for asked in self.loop.requests[:, 0]])


@np.errstate(all="ignore")
def mission_breach(case: Case, folder: Path, runs: int = 40) -> str | None:
    return Mission(case, folder, runs).breach()
