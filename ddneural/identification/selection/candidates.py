"""The terms that are tried, each with a price for its length and for what it costs a proof."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator

import numpy as np

from ddneural.identification.library import spelled
from ddneural.identification.samples import Samples
from ddneural.problem import Problem

_PLAIN, _CURVED, _SWITCHING, _COMPOUND, _DOUBTFUL = 1.0, 1.3, 1.5, 1.8, 1.9
_MOST_FOR_CUBES = 6  # states
_ANGLE_SPANS = (0.3, 300.0)  # below, a sine is a line; above, the signal is hardly in radians
_CLEAR_ANGLE = 0.6
_DEAD_BANDS = (0.05, 0.1, 0.15, 0.2, 0.3, 0.4)  # of an input's reach in the logs


def linear_terms(problem: Problem) -> dict[str, str]:
    """Each signal's distance from its rest, as far as the problem gives that."""
    rests = {name: state.rest for name, state in problem.states.items() if not state.angle}
    rests |= {name: entry.equilibrium or 0.0 for name, entry in problem.inputs.items()}
    return {name: _less(spelled(name), rest) for name, rest in rests.items()}


def candidates(problem: Problem, samples: Samples) -> dict[str, float]:
    """The price of each term, by its text."""
    linear = linear_terms(problem)
    prices = dict.fromkeys(["1", *linear.values()], _PLAIN)
    factors = {name: text if text == spelled(name) else f"({text})" for name, text in linear.items()}
    states = [text for name, text in factors.items() if name in problem.states]
    inputs = [factors[name] for name in problem.inputs]
    speeds = [factors[state.rate] for state in problem.states.values() if state.rate in factors]
    prices |= dict.fromkeys(_products([*states, *inputs], 2), _CURVED)
    if len(states) <= _MOST_FOR_CUBES:
        prices |= dict.fromkeys(_products(states, 3), _COMPOUND)
    for name, price in _angles(problem, samples):
        waves = [f"sin({name})", f"cos({name})"]
        prices |= dict.fromkeys(waves, price)
        prices[both := "*".join(waves)] = max(price, _COMPOUND)
        for factor, wave in itertools.product([*inputs, *speeds], waves):
            prices[f"{factor}*{wave}"] = _COMPOUND
        for speed, wave in itertools.product(speeds, [*waves, both]):
            prices[f"{speed}**2*{wave}"] = _COMPOUND
    # A plant with no position, such as a motor, has friction on a state itself.
    for speed in speeds or [
        spelled(name) for name, s in problem.states.items() if s.range[0] < 0 < s.range[1]
    ]:
        prices |= {f"sign({speed})": _SWITCHING, f"{speed}*abs({speed})": _SWITCHING}
    return prices | dict.fromkeys([*_flows(problem, samples), *_drives(problem, samples)], _COMPOUND)


def levers(problem: Problem, samples: Samples) -> dict[str, float]:
    """The factors by which one body's acceleration may move another, with their prices."""
    waves = (f"{wave}({name})" for name, _ in _angles(problem, samples) for wave in ("cos", "sin"))
    return {"1": _COMPOUND} | dict.fromkeys(waves, _DOUBTFUL)


def _less(text: str, value: float) -> str:
    return f"{text} {'-' if value > 0 else '+'} {abs(value)!r}".removesuffix(".0") if value else text


def _products(factors: list[str], degree: int) -> Iterator[str]:
    for powers in map(Counter, itertools.combinations_with_replacement(factors, degree)):
        yield "*".join(factor if k == 1 else f"{factor}**{k}" for factor, k in powers.items())


def _angles(problem: Problem, samples: Samples) -> Iterator[tuple[str, float]]:
    """With the price of their sine. Over a small span, a line and a sine would only stand in for a cube."""
    speeds = {state.rate for state in problem.states.values()}
    for (name, state), values in zip(problem.states.items(), samples.states, strict=True):
        if state.angle or (name not in speeds and _ANGLE_SPANS[0] < np.ptp(values) < _ANGLE_SPANS[1]):
            yield spelled(name), _CURVED if state.angle or np.ptp(values) > _CLEAR_ANGLE else _DOUBTFUL


def _flows(problem: Problem, samples: Samples) -> Iterator[str]:
    """Through an orifice, from a level or between two. Each root is defined over the whole of the ranges."""
    pairs = zip(problem.states.items(), samples.states, strict=True)
    levels = [(spelled(name), s.range, x) for (name, s), x in pairs if s.range[0] >= 0 and x.min() >= 0]
    yield from (f"sqrt({name})" for name, _, _ in levels)
    for (upper, above, x), (lower, below, y) in itertools.permutations(levels, 2):
        if above[0] >= below[1] and np.all(x >= y):
            yield f"sqrt({upper} - {lower})"


def _drives(problem: Problem, samples: Samples) -> Iterator[str]:
    """A propeller's square, a gain that differs in reverse, a dead band, and a driver that cuts off."""
    for name, values, (low, high) in zip(
        problem.inputs, samples.inputs, problem.limits.tolist(), strict=True
    ):
        u, reach = spelled(name), float(np.abs(values).max())
        if values.min() < 0 < values.max():
            yield from (f"{u}*abs({u})", f"abs({u})")
        for band in (float(f"{share * reach:.2g}") for share in _DEAD_BANDS):
            if np.any(np.abs(values) < band):
                yield f"{u} - clip({u}, -{band:g}, {band:g})"
        if math.isfinite(low) and (values.min() < low or values.max() > high):
            yield f"clip({u}, {low!r}, {high!r})"
