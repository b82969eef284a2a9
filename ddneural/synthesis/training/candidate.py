"""The trainable controller and V, as one flat vector of weights."""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.typing import DTypeLike

from ddneural.algebra import Array, Value
from ddneural.system.design import Design, Memory
from ddneural.system.networks import Network


def _tensors(network: Network) -> list[Array]:
    return [network.linear, *(part for layer in network.layers for part in layer), network.output]


def _trained(design: Design) -> list[Network]:
    controller = design.trained_controller
    return [controller.network, design.lyapunov.network] if controller else [design.lyapunov.network]


def _network(parts: list[Value]) -> Network:
    return Network(parts[0], tuple(zip(parts[1:-1:2], parts[2:-1:2], strict=True)), parts[-1])


def widen(network: Network, widths: tuple[int, ...], whiten: Array, rng: np.random.Generator) -> Network:
    """Add hidden layers that change nothing yet. `whiten` takes the region to about the unit ball."""
    layers: list[tuple[Array, Array]] = []
    inputs = len(whiten)
    for width in widths:
        weight = rng.standard_normal((width, inputs))
        weight /= np.linalg.norm(weight, axis=1, keepdims=True)
        layers.append((weight if layers else weight @ whiten, rng.uniform(-1.2, 1.2, width)))
        inputs = width
    return Network(network.linear, tuple(layers), np.zeros((len(network.linear), inputs if widths else 0)))


class Candidate:
    """Weights that act on the state are kept in whitened coordinates, where one step size suits them all.

    `auxiliaries` are further trainable numbers, kept as logarithms.
    """

    def __init__(
        self, design: Design, whiten: Array, auxiliaries: dict[str, float], dtype: DTypeLike
    ) -> None:
        self._template, self._names = design, list(auxiliaries)
        self._whiten = whiten
        colour = np.linalg.inv(whiten)
        parts: list[Array] = []
        self._on_state: list[int] = []
        for network in _trained(design):
            self._cut = len(parts)
            self._on_state += [len(parts), len(parts) + 1][: 2 if network.layers else 1]
            parts += _tensors(network)
        parts = [part @ colour if k in self._on_state else part for k, part in enumerate(parts)]
        self._end, self._memory_units = len(parts), None
        if (memory := design.memory) is not None:  # in units in which S starts as the unit matrix
            to_state = colour / design.lyapunov.scaling.gain[:, None]
            parts += [
                np.linalg.solve(to_state, memory.shift) @ np.linalg.inv(memory.weight),
                np.eye(len(memory.weight)),
            ]
            self._memory_units = to_state, memory.weight
        parts.append(np.log(list(auxiliaries.values())))
        self._shapes = [part.shape for part in parts]
        self._ends = np.cumsum([0, *(part.size for part in parts)]).tolist()
        self.weights = np.concatenate([part.ravel() for part in parts]).astype(dtype)

    def unpack(self, weights: Value) -> tuple[Design, dict[str, Value], list[Network]]:
        """The design with these weights, the auxiliaries' logarithms, and the whitened networks, V last."""
        *white, auxiliaries = (
            weights[start:end].reshape(shape)
            for (start, end), shape in zip(pairwise(self._ends), self._shapes, strict=True)
        )
        parts = [part @ self._whiten if k in self._on_state else part for k, part in enumerate(white)]
        if self._memory_units is not None:
            to_state, weight = self._memory_units
            parts[self._end :] = to_state @ parts[-2] @ weight, parts[-1] @ weight
        logs = dict(zip(self._names, auxiliaries, strict=True))
        design = self._design(parts, np.exp(logs["alpha"]) if "alpha" in logs else 1.0)
        return (
            design,
            logs,
            [_network(own) for own in (white[: self._cut], white[self._cut : self._end]) if own],
        )

    def freeze(self) -> tuple[Design, dict[str, float]]:
        """The design as it is now, and the auxiliaries' values."""
        design, logs, _ = self.unpack(self.weights.astype(float))
        alpha = float(design.alpha)
        return replace(design, alpha=alpha), {name: math.exp(value) for name, value in logs.items()}

    def auxiliary(self, name: str) -> float:
        return math.exp(self.weights[self._names.index(name) - len(self._names)])

    def clamp(self, name: str, low: float, high: float) -> None:
        index = self._names.index(name) - len(self._names)
        self.weights[index] = min(max(self.weights[index], math.log(low)), math.log(high))

    def _design(self, parts: list[Value], alpha: Value) -> Design:
        template = self._template
        trained = template.trained_controller
        controller = (
            replace(trained, network=_network(parts[: self._cut])) if trained else template.controller
        )
        lyapunov = replace(template.lyapunov, network=_network(parts[self._cut : self._end]))
        memory = Memory(*parts[self._end :]) if template.memory else None
        return Design(template.problem, template.model, controller, lyapunov, alpha, memory)
