"""Random plants whose truth is known, in random units. Nothing here uses ddneural."""

import math
from dataclasses import dataclass, field

import numpy as np

FUNCTIONS = {"sin": np.sin, "abs": np.abs, "sign": np.sign, "exp": np.exp}


@dataclass
class Row:
    """inertia · state' = Σ coefficient · term. `usual` is the size of the force that the input can give."""

    inertia: float
    terms: dict[str, float]
    usual: float


@dataclass
class Plant:
    """`unit` is the plant's time scale in seconds. With a `step`, it moves by Euler's rule."""

    unit: float
    rest: dict[str, float]
    half_ranges: dict[str, float]
    rows: dict[str, Row]
    rest_input: float
    limits: tuple[float, float]
    rates: dict[str, str] = field(default_factory=dict)
    angle: bool = False
    step: float | None = None

    def slope(self, states: np.ndarray, inputs: np.ndarray, forces: np.ndarray | None = None) -> np.ndarray:
        """One point a row. `forces` has a column for each state."""
        names = dict(zip(self.rest, states.T, strict=True)) | {"u": inputs[:, 0]}
        slopes = np.empty_like(states)
        for i, name in enumerate(self.rest):
            if name in self.rates:
                slopes[:, i] = names[self.rates[name]]
                continue
            row = self.rows[name]
            total = sum(value * eval(_compiled(term), FUNCTIONS, names) for term, value in row.terms.items())
            slopes[:, i] = (total + (0.0 if forces is None else forces[:, i])) / row.inertia
        return slopes

    def move(self, states: np.ndarray, inputs, seconds: float, longest: float, forces=None) -> np.ndarray:
        """`inputs` are held, or are a function of the states."""

        def slope(at):
            return self.slope(at, inputs(at) if callable(inputs) else inputs, forces)

        count = round(seconds / self.step) if self.step else math.ceil(seconds / longest - 1e-9)
        for _ in range(count):
            h, first = seconds / count, slope(states)
            if self.step:
                states = states + h * first
                continue
            second = slope(states + h / 2 * first)
            third = slope(states + h / 2 * second)
            states = states + h / 6 * (first + 2 * second + 2 * third + slope(states + h * third))
        return states


_CODE = {}


def _compiled(term: str):
    return _CODE.get(term) or _CODE.setdefault(term, compile(term, "term", "eval"))


def draw_plant(random: np.random.Generator) -> Plant:
    """Its coefficients are near 1 in plain units, and the user's units are 1e-4 to 1e4 of those."""

    def scale(decades: float = 4.0) -> float:
        return float(f"{10 ** random.uniform(-decades, decades):.2g}") if random.random() < 0.7 else 1.0

    def about(low: float, high: float) -> float:
        return float(random.uniform(low, high))

    unit, x, u, force = scale(2.0), scale(), scale(), scale()
    kind = random.choice(["motor", "reactor", "pendulum", "hover", "heater"], p=[0.2, 0.15, 0.35, 0.15, 0.15])
    rates, angle = {}, False
    if kind == "motor":
        rest, half = {"v": x * random.choice([0.0, about(1, 3)])}, {"v": x * about(0.5, 1.5)}
        terms = {"v": {"v": -about(0.3, 1.5) / x, "v*abs(v)": -about(0.05, 0.3) / x**2}}
    elif kind == "reactor":
        rest, half = {"c": x * about(-0.5, 0.5)}, {"c": x * about(0.5, 1.0)}
        terms = {"c": {"c": -about(0.1, 0.6) / x, f"exp(c/{x!r})": about(0.3, 0.8)}}
    elif kind == "heater":
        level = x * about(0, 20)
        rest, half = {"T": level, "H": level}, {"T": x, "H": 1.5 * x}
        terms = {"T": {"H": (lag := about(1, 3)) / x, "T": -lag / x}, "H": {"H": -about(0.2, 0.6) / x}}
    else:
        angle = kind == "pendulum" and random.random() < 0.5
        x = 1.0 if angle else x
        place = random.choice([0.0, math.pi, about(0.2, 0.6)]) if kind == "pendulum" else about(-5, 5)
        rest, rates = {"p": x * place, "w": 0.0}, {"p": "w"}
        half = {"p": math.pi if angle and random.random() < 0.3 else x * about(0.6, 1.5), "w": 2 * x / unit}
        terms = {"w": {"w": -about(0.05, 0.5) * unit / x}}
        if kind == "pendulum":
            terms["w"]["sin(p)" if x == 1 else f"sin(p/{x!r})"] = about(0.5, 1.2) * random.choice([-1, 1])

    driven = list(rest)[-1]
    terms[driven]["u"] = 1 / u
    if kind in ("hover", "heater") or random.random() < 0.3:
        terms[driven]["1"] = -about(0.2, 3.0)
    sizes = {name: x / unit if name in rates.values() else x for name in rest}
    rows = {
        name: Row(force * unit / sizes[name], {term: float(force * c) for term, c in own.items()}, force)
        for name, own in terms.items()
    }
    rest = {name: float(value) for name, value in rest.items()}
    plant = Plant(unit, rest, half, rows, 0.0, (0.0, 0.0), rates, bool(angle))
    coasting = plant.slope(np.array([list(rest.values())]), np.zeros((1, 1)))[0, -1]
    holding = -coasting * rows[driven].inertia / rows[driven].terms["u"]
    plant.rest_input = 0.0 if abs(holding) < 1e-12 * u else float(holding)
    plant.limits = (plant.rest_input - u * about(1.5, 4), plant.rest_input + u * about(1.5, 4))
    return plant
