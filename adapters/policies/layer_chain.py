"""A tensor as layers applied to the observations. No step rounds a weight."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ddneural.algebra import Array
from ddneural.errors import InputError
from ddneural.system.policy import Activation, Join, Layer

MAX_WEIGHTS = 250_000
MAX_DENSE_LAYERS = 24
MAX_STEPS = 300


@dataclass(frozen=True, eq=False)
class Chain:
    """The `size` elements of a tensor, in row-major order, are the output of `layer` on its `sources`.

    The observations have no sources. Where `rows` is given, the tensor is those elements of its source.
    Each step is a chain of its own, since only in the end is it known which of them are read twice.
    """

    size: int
    sources: tuple["Chain", ...] = ()
    layer: Layer | None = None
    rows: NDArray[np.int_] | None = None
    is_product: bool = False
    """Whether `layer` multiplies by weights of the file, even if they are all 1."""

    def times(self, weight: Array | float) -> "Chain":
        """A matrix, one factor for each element, or one for all."""
        weight = weight if isinstance(weight, np.ndarray) else np.full(self.size, weight)
        return Chain(len(weight), (self,), Layer(weight, np.zeros(len(weight))), is_product=True)

    def plus(self, bias: Array | float) -> "Chain":
        return self._then(bias=np.full(self.size, bias)) if np.any(bias) else self

    def through(self, activation: Activation, alpha: float = 0.0, bounds: Array | None = None) -> "Chain":
        return self._then(activation=activation, alpha=alpha, bounds=bounds)

    def held(self, low: Array | float, high: Array | float) -> "Chain":
        return self.through(
            "clip", bounds=np.column_stack([np.broadcast_to(e, self.size) for e in (low, high)])
        )

    def picked(self, indices: Array) -> "Chain":
        rows = indices.astype(int)
        return self if np.array_equal(rows, np.arange(self.size)) else Chain(len(rows), (self,), rows=rows)

    def __add__(self, other: "Chain") -> "Chain":
        return self._joined(other, "sum")

    def __mul__(self, other: "Chain") -> "Chain":
        return self._joined(other, "product")

    def moved(self, old: "Chain", new: "Chain") -> "Chain | None":
        """The same steps on `new`. None unless each element depends only on its own element of `old`."""
        copies, steps = {old: new}, self.steps([old])
        _require_at_most(len(steps), MAX_STEPS, "steps in one activation")
        for step in steps:
            if step.layer is None or step.layer.weight.ndim > 1:
                return None
            copies[step] = replace(step, sources=tuple(copies[source] for source in step.sources))
        return copies[self]

    def finished(self) -> tuple[Layer, ...]:
        """At least one layer. A step becomes part of the layer before it, unless another reads that too."""
        steps = (self if self.sources else self._then()).steps()
        readers = Counter(source for step in steps for source in step.sources)
        merged, numbers = {steps[0]: steps[0]}, 0
        for step in steps[1:]:
            alone = readers[step.sources[0]] == 1
            merged[step] = replace(step, sources=tuple(merged[s] for s in step.sources))._merged(alone)
            if step.rows is not None:  # A pick may become a large matrix, so the count cannot wait.
                numbers += (
                    step.size * step.sources[0].size * (merged[step].sources[0] is merged[step.sources[0]])
                )
                _require_at_most(numbers, MAX_WEIGHTS, "weights or more")
        places = {step: k for k, step in enumerate(merged[steps[-1]].steps())}
        layers = []
        for step, place in places.items():
            if step.layer is not None:
                sources = tuple(places[source] for source in step.sources)
                layers.append(replace(step.layer, sources=() if sources == (place - 1,) else sources))
        _check_size(layers)
        return tuple(layers)

    def _merged(self, is_only_reader: bool) -> "Chain":
        source, own = self.sources[0], self.layer
        last = source.layer
        if (rows := self.rows) is not None:
            if last is None or last.weight.ndim == 1:
                return source.times(np.equal.outer(rows, np.arange(source.size)).astype(float))
            bounds = None if last.bounds is None else last.bounds[rows]
            last = replace(last, weight=last.weight[rows], bias=last.bias[rows], bounds=bounds)
            return replace(source, size=self.size, layer=last)
        assert own is not None
        if self.is_product or len(self.sources) > 1 or not is_only_reader:
            return self
        if last is None or last.activation != "none" or (own.bias.any() and last.bias.any()):
            return self
        bias = own.bias if own.bias.any() else last.bias
        return replace(source, layer=replace(own, weight=last.weight, bias=bias, join=last.join))

    def steps(self, known: Collection["Chain"] = ()) -> list["Chain"]:
        """This step and all that lead to it from the `known` ones, each after its sources."""
        done, pending = dict.fromkeys(known), [self]
        while pending:
            sources = () if pending[-1] in done else pending[-1].sources
            if missing := [source for source in sources if source not in done]:
                pending.append(missing[0])
            else:
                done[pending.pop()] = None
        return [step for step in done if step not in known]

    def _joined(self, other: "Chain", join: Join) -> "Chain":
        return replace(self._then(join=join), sources=(self, other))

    def _then(self, **changes: object) -> "Chain":
        unchanged = Layer(np.ones(self.size), np.zeros(self.size))
        return Chain(self.size, (self,), replace(unchanged, **changes))  # type: ignore[arg-type]


def _check_size(layers: list[Layer]) -> None:
    if not all(len(layer.bias) for layer in layers):
        raise InputError("the network has a layer with no units")
    _require_at_most(sum(layer.weight.size + layer.bias.size for layer in layers), MAX_WEIGHTS, "weights")
    _require_at_most(sum(layer.weight.ndim > 1 for layer in layers), MAX_DENSE_LAYERS, "layers")
    _require_at_most(len(layers), MAX_STEPS, "layers and steps between them")


def _require_at_most(count: int, most: int, what: str) -> None:
    if count > most:
        raise InputError(f"the network is too large: it has {count:,} {what}, and may have {most:,}")
