"""What a drawn problem may ask beyond coming to rest: set points, a filter, a manoeuvre and their company."""

import numpy as np
from drawn_problems import Case, Drawing, linear_gain


class DemandingDrawing(Drawing):
    def loop(self) -> None:
        super().loop()
        plant = self.plant
        self.first, self.room = next(iter(plant.rest)), float(np.ptp(plant.limits)) / 2
        kinds = {
            "set points": self.set_points,
            "own PID": self.own_pid,
            "filter": self.safety_filter,
            "manoeuvre": self.manoeuvre,
            "one rest": self.one_rest,
        }
        kinds[self.pick("set points", *kinds)]()

    def sampled(self) -> dict:
        """The deployment, with known timing, and without a controller that was drawn for another task."""
        plant = self.plant
        period = plant.step or float(f"{self.about(0.01, 0.04) * plant.unit:.1g}")
        timing = self.problem.setdefault("deployment", {"period": period, "delay": 0.0})
        if not plant.step:
            timing.setdefault("jitter", 0.0)
        if self.problem.pop("controller", None):
            self.features.remove("own law")
        return timing

    def set_points(self) -> None:
        self.sampled()
        state, half = self.states[self.first], self.plant.half_ranges[self.first]
        state["set_points"] = [state["equilibrium"] + side * self.about(0.05, 0.3) * half for side in (-1, 1)]
        self.actuator()
        self.company(wall=0.3, start=0.2, tolerance=0.3)

    def own_pid(self) -> None:
        self.set_points()
        plant, first, period = self.plant, self.first, self.problem["deployment"]["period"]
        gains = dict(zip(self.states, linear_gain(plant)[0].tolist(), strict=True))
        goals = {name: repr(state["equilibrium"]) for name, state in self.states.items()}
        goals[first] = f"{first}_set_point"
        command = f"{plant.rest_input:.4g} + i" + "".join(
            f" + ({gains[k]:.3g})*(({goals[k]}) - {k})" for k in gains
        )
        growth = 0.3 * self.room / plant.half_ranges[first] * period / plant.unit
        integral = (
            f"i + {growth:.3g}*({goals[first]} - {first}) + {period / plant.unit:.3g}*(u - ({command}))"
        )
        self.problem["controller"] = {"laws": {"u": command}, "memory": {"i": integral}}
        self.problem["synthesis"].pop("controller_layers", None)

    def safety_filter(self) -> None:
        self.sampled()["filter"] = True
        self.company(wall=0.8, start=0.3, tolerance=0.0)

    def manoeuvre(self) -> None:
        self.sampled()
        self.problem["synthesis"]["manoeuvre"] = True
        self.start(self.about(0.005, 0.02), float(self.random.choice((-1, 1))) * self.about(0.6, 0.85))
        self.company(wall=0.0, start=0.0, tolerance=0.3)

    def one_rest(self) -> None:
        if "deployment" in self.problem or self.plant.step:
            self.actuator()
        self.company(wall=0.7, start=0.5, tolerance=0.4)

    def actuator(self) -> None:
        entry = self.problem["inputs"]["u"]
        if self.has("bias", 0.6):
            entry["bias"] = self.about(0.01, 0.08) * self.room
        if self.has("slew", 0.4):
            entry["slew"] = self.about(5, 20) * self.room / self.plant.unit

    def company(self, wall: float, start: float, tolerance: float) -> None:
        """Each of these keys, with its chance."""
        halves = self.plant.half_ranges
        if self.has("constraint", wall):
            scaled = [f"({k} - ({state['equilibrium']!r}))/{halves[k]!r}" for k, state in self.states.items()]
            slanted = " + ".join(f"({self.about(-1, 1):.2f})*{offset}" for offset in scaled)
            disc = " + ".join(f"({offset} - 0.75)**2" for offset in scaled)
            shapes = f"{slanted} <= {self.about(0.5, 0.8):.2f}", f"{disc} >= 0.04"
            self.problem["constraints"] = {"wall": str(self.random.choice(shapes))}
        if self.has("start", start):
            self.start(self.about(0.02, 0.1), 0.0)
        if self.has("tolerance", tolerance):
            self.states[self.first]["tolerance"] = self.about(0.05, 0.3) * halves[self.first]

    def start(self, size: float, offset: float) -> None:
        """Both are shares of the half ranges. Only the first state is offset."""
        for name, state in self.states.items():
            middle, half = offset * (name == self.first), self.plant.half_ranges[name]
            state["start"] = [state["equilibrium"] + (middle + side * size) * half for side in (-1, 1)]


def draw_demanding_case(seed: int) -> Case:
    return DemandingDrawing(seed).case()
