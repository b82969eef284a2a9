"""A tree's force balances as text in the term language, with like terms collected."""

from collections.abc import Sequence

import numpy as np

from ddneural.adapters.robots.series import Complex, Expansion, Exponents, Motion
from ddneural.adapters.robots.signals import JointSignals
from ddneural.algebra import Array

_ROUNDING = 1e-11

Product = tuple[float, list[str]]
"""A number times some factors."""
Shape = tuple[str, ...]
"""The factors of a term that depend on the positions."""


def expanded_equations(
    expansion: Expansion, signals: Sequence[JointSignals], values: Array, fitted: dict[str, tuple[int, float]]
) -> list[str]:
    """One equation for each joint. `fitted` gives each parameter's index in `values`, and its guess."""
    balances = [
        {
            (motion, k): form
            for motion, series in balance.items()
            for k, form in _linear_forms(series, values, list(fitted.values())).items()
        }
        for balance in expansion.balances
    ]
    writer = _Writer(signals, expansion.slides.tolist(), list(fitted), _phases(balances))
    return [
        f"{writer.balance(balance)} = {driving_force(own)}"
        for balance, own in zip(balances, signals, strict=True)
    ]


def _linear_forms(
    series: dict[Exponents, Complex], values: Array, fitted: list[tuple[int, float]]
) -> dict[Exponents, Complex]:
    """Each term's factor of each fitted parameter, and last what the file's other values add."""
    columns, guesses = [column for column, _ in fitted], np.array([guess for _, guess in fitted])
    table = np.array(list(series.values()))
    factors = _without_rounding(table[:, columns], 1.0)
    rest = _without_rounding(table @ values - factors @ guesses, (np.abs(table) @ np.abs(values)).max())
    # A whole series can be rounding, as where one link's share cancels between two others.
    rest = _without_rounding(rest, 1e-3 * np.abs(values[:-1]).max())
    return {k: form for k, form in zip(series, np.column_stack([factors, rest]), strict=True) if form.any()}


def _without_rounding(numbers: Complex, size: float | Array) -> Complex:
    real, imaginary = (np.where(np.abs(p) > _ROUNDING * size, p, 0) for p in (numbers.real, numbers.imag))
    return real + 1j * imaginary


def _phases(balances: list[dict[tuple[Motion, Exponents], Complex]]) -> dict[Exponents, float]:
    """For each angle, a shift that leaves every term with either its sine or its cosine; else 0."""
    forms: dict[Exponents, list[complex]] = {}
    for balance in balances:
        for (_, k), form in balance.items():
            forms.setdefault(k, []).extend(form[form != 0])
    phases = {}
    for k, numbers in forms.items():
        phase = float(np.angle(max(numbers, key=abs) ** 4) / 4)
        square = np.abs(np.sin(2 * (np.angle(numbers) - phase))).max() < _ROUNDING
        phases[k] = round(phase, 13) if square else 0.0
    return phases


class _Writer:
    def __init__(
        self,
        signals: Sequence[JointSignals],
        slides: list[bool],
        parameters: list[str],
        phases: dict[Exponents, float],
    ) -> None:
        self.signals, self.slides, self.parameters, self.phases = signals, slides, parameters, phases

    def balance(self, terms: dict[tuple[Motion, Exponents], Complex]) -> str:
        """Accelerations first. Products of speeds share their sine; all else is listed by motion."""
        by_motion: dict[Motion, list[tuple[Array, list[str]]]] = {}
        by_shape: dict[Shape, list[tuple[Array, list[str]]]] = {}
        for motion, k in sorted(terms, key=lambda key: (key[0], sum(map(abs, key[1])), key[1][::-1])):
            for shape, form in self.shapes(k, terms[motion, k]):
                if len(motion) == 2:
                    by_shape.setdefault(shape, []).append((form, self.motion(motion)))
                else:
                    by_motion.setdefault(motion, []).append((form, list(shape)))
        gravity = [self.scaled(form, shape) for form, shape in by_motion.pop((), [])]
        inertial: list[Product] = []
        passive: list[Product] = []
        for motion, parts in by_motion.items():
            number, factors = _bracketed([p for form, shape in parts for p in self.spread(form, shape)])
            product = (number, [*factors, *self.motion(motion)])
            (inertial if motion[0][0] == "acceleration" else passive).append(product)
        coriolis = [self.factored(list(shape), parts) for shape, parts in by_shape.items()]
        return sum_text([*inertial, *coriolis, *gravity, *passive])

    def shapes(self, exponents: Exponents, form: Complex) -> list[tuple[Shape, Array]]:
        names = [spelled(own.position) for own in self.signals]
        used = [entry for entry in zip(exponents, names, self.slides, strict=True) if entry[0]]
        powers = tuple(name if n == 1 else f"{name}**{n}" for n, name, slides in used if slides)
        turns: list[Product] = [(n, [name]) for n, name, slides in used if not slides]
        if not turns:
            return [(powers, form.real)]
        phase = self.phases[exponents]
        angle = sum_text([*turns, (phase, [])])
        form = _without_rounding(form * np.exp(-1j * phase), np.abs(form))
        waves = ((f"cos({angle})", form.real), (f"sin({angle})", -form.imag))
        return [((*powers, wave), part) for wave, part in waves if part.any()]

    def motion(self, motion: Motion) -> list[str]:
        spelling = {"position": "{q}", "speed": "{v}", "acceleration": "der({v})", "sign": "sign({v})"}
        factors = [
            spelling[kind].format(q=spelled(self.signals[j].position), v=spelled(self.signals[j].speed))
            for kind, j in motion
        ]
        return [f"{factors[0]}**2"] if len(factors) == 2 and motion[0] == motion[1] else factors

    def addends(self, form: Array) -> list[Product]:
        factors = [*([name] for name in self.parameters), []]
        return [(float(number), names) for number, names in zip(form, factors, strict=True) if number]

    def scaled(self, form: Array, factors: list[str]) -> Product:
        number, first = _bracketed(self.addends(form))
        return number, [*first, *factors]

    def spread(self, form: Array, factors: list[str]) -> list[Product]:
        return [self.scaled(form, factors)] if factors else self.addends(form)

    def factored(self, shape: list[str], parts: list[tuple[Array, list[str]]]) -> Product:
        """shape · Σ form · speeds, with the form taken out if all are multiples of one."""
        forms = np.array([form for form, _ in parts])
        least = forms[np.argmin(np.abs(forms).max(axis=1))]
        ratios = forms @ least / (least @ least)
        if not np.allclose(np.outer(ratios, least), forms, rtol=_ROUNDING, atol=0):
            number, factors = _bracketed([self.scaled(*part) for part in parts])
            return number, [*shape, *factors]
        _, speeds = _bracketed([(ratio, part[1]) for ratio, part in zip(ratios, parts, strict=True)])
        return self.scaled(least, [*shape, *speeds])


def driving_force(own: JointSignals) -> str:
    return sum_text([(gain, [spelled(name)]) for name, gain in own.gains.items()])


def spelled(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def _bracketed(products: list[Product]) -> Product:
    return products[0] if len(products) == 1 else (1.0, [f"({sum_text(products)})"])


def sum_text(products: list[Product], digits: int = 13) -> str:
    text = ""
    for number, factors in (product for product in products if product[0]):
        size = f"{abs(number):.{digits}g}"
        sign = (" - " if number < 0 else " + ") if text else "-" * int(number < 0)
        text += sign + "*".join(factors if size == "1" and factors else [size, *factors])
    return text or "0"
