"""The trainable controller and V, as one flat vector of weights."""

import math
from collections.abc import Iterable
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ddneural.algebra import Array, Value
from ddneural.system.design import Design, PendingInputs
from ddneural.system.networks import Network


class Levels(NamedTuple):
    """The positive numbers that are trained beside the networks, or their logarithms.

    The region is {V ≤ 1}. A number that the loop does not need is None.
    """

    decay: Value
    """The decay rate that V must keep, over that of the linearised loop's slowest mode."""
    inner: Value = None
    """The level below which persistent errors may keep W from falling."""
    start: Value = None
    """The level from which a delayed loop is still in the region at its first update."""
    settled: Value = None
    """The most that V is where W ≤ `inner`, if inputs in transit make W differ from V."""
    alpha: Value = None
    """The α of Young's inequality, for an energy bound on the model's error."""

    @property
    def present(self) -> list[Value]:
        return [level for level in self if level is not None]

    def filled(self, values: Iterable[Value]) -> "Levels":
        """With these values in place of those that are present."""
        remaining = iter(values)
        return Levels(*(None if level is None else next(remaining) for level in self))


def _tensors(network: Network) -> list[Array]:
    return [network.linear, *(part for layer in network.layers for part in layer), network.output]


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


def deepened(
    design: Design,
    controller_layers: tuple[int, ...],
    lyapunov_layers: tuple[int, ...],
    whiten: Array,
    rng: np.random.Generator,
) -> Design:
    """With each network that is trained widened by these layers."""
    if (controller := design.trained_controller) is not None:
        network = widen(controller.network, controller_layers, whiten, rng)
        design = replace(design, controller=replace(controller, network=network))
    network = widen(design.lyapunov.network, lyapunov_layers, whiten, rng)
    return replace(design, lyapunov=replace(design.lyapunov, network=network))


class Candidate:
    """Weights that act on the state are kept in whitened coordinates, where one step size suits them all."""

    def __init__(
        self, design: Design, whiten: Array, levels: Levels, dtype: DTypeLike, holds_controller: bool = False
    ) -> None:
        self._template, self._trained = design, None if holds_controller else design.trained_controller
        self._whiten = whiten
        colour = np.linalg.inv(whiten)
        parts: list[Array] = []
        self._on_state: list[int] = []
        for network in (part.network for part in (self._trained, design.lyapunov) if part):
            self._cut = len(parts)
            self._on_state += [len(parts), len(parts) + 1][: 2 if network.layers else 1]
            parts += _tensors(network)
        parts = [part @ colour if k in self._on_state else part for k, part in enumerate(parts)]
        self._end, self._pending_units = len(parts), None
        if (pending := design.pending) is not None:  # In these units, S starts as the unit matrix.
            to_state = colour / design.lyapunov.scaling.gain[:, None]
            parts += [
                np.linalg.solve(to_state, pending.shift) @ np.linalg.inv(pending.weight),
                np.eye(len(pending.weight)),
            ]
            self._pending_units = to_state, pending.weight
        if design.storage is not None:
            parts.append(np.log(design.storage))
        parts.append(np.log(levels.present))
        self._shapes = [part.shape for part in parts]
        self._ends = np.cumsum([0, *(part.size for part in parts)]).tolist()
        self.weights = np.concatenate([part.ravel() for part in parts]).astype(dtype)
        self.logs = levels.filled(self.weights[-len(levels.present) :, None])
        """The logarithm of each level, as a view of its one element of `weights`."""

    def unpack(self, weights: Value) -> tuple[Design, Levels, list[Network]]:
        """The design with these weights, the levels' logarithms, and the whitened networks, V last."""
        *white, tail = (
            weights[start:end].reshape(shape)
            for (start, end), shape in zip(pairwise(self._ends), self._shapes, strict=True)
        )
        parts = [part @ self._whiten if k in self._on_state else part for k, part in enumerate(white)]
        if self._pending_units is not None:
            to_state, weight = self._pending_units
            parts[self._end :] = to_state @ parts[-2] @ weight, parts[-1] @ weight
        logs = self.logs.filled(tail)
        design = self._design(parts, 1.0 if logs.alpha is None else np.exp(logs.alpha))
        return (
            design,
            logs,
            [_network(own) for own in (white[: self._cut], white[self._cut : self._end]) if own],
        )

    def freeze(self) -> tuple[Design, Levels]:
        """The design as it is now, and its levels."""
        design, logs, _ = self.unpack(self.weights.astype(float))
        return replace(design, alpha=float(design.alpha)), logs.filled(map(math.exp, logs.present))

    def _design(self, parts: list[Value], alpha: Value) -> Design:
        template, trained = self._template, self._trained
        controller = (
            replace(trained, network=_network(parts[: self._cut])) if trained else template.controller
        )
        lyapunov = replace(template.lyapunov, network=_network(parts[self._cut : self._end]))
        pending = PendingInputs(*parts[self._end :]) if template.pending else None
        storage = None if template.storage is None else np.exp(parts[-1])
        return Design(template.problem, template.model, controller, lyapunov, alpha, pending, storage=storage)
