"""A graph as flat arrays, and the exact rewriting that makes it short. Small proofs spend most time here."""

from collections.abc import Callable, Sequence
from struct import pack
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ddneural.algebra import Array
from ddneural.proof.inequalities.graph import Node, ancestors
from ddneural.proof.native.elementary import NAMES
from ddneural.proof.native.simd import SOURCE_HASH, entry_point
from ddneural.proof.native.taylor import BENT_SIDES, END, FIRST, KIND, PRODUCT, SIDES, SUM, TINY, VARIABLE

Indices = NDArray[np.int64]
_KINDS = {"variable": VARIABLE, "sum": SUM, "product": PRODUCT} | {name: k for k, name in enumerate(NAMES)}
_NONE = -1


class Tape(NamedTuple):
    """The `steps` and `offsets` of a `Program`. Step k reads sources[FIRST:END], a sum with those weights."""

    steps: Indices
    offsets: Array
    sources: Indices
    weights: Array


def _integers(values: list[int]) -> Indices:
    return np.frombuffer(pack(f"{len(values)}q", *values), np.int64)  # thrice as fast as np.array


def _doubles(values: list[float]) -> Array:
    return np.frombuffer(pack(f"{len(values)}d", *values))


def flatten(outputs: Sequence[Node], dimension: int) -> tuple[Tape, Indices]:
    """A step for each node that the outputs depend on, and the steps of the outputs."""
    nodes = ancestors(outputs)
    if len({node.graph for node in nodes}) > 1:
        raise ValueError("nodes of different graphs share serial numbers, so they cannot be in one program")
    serials = _integers([node.serial for node in nodes])
    place = np.empty(serials.max(initial=0) + 1, np.int64)
    place[serials] = np.arange(len(nodes))
    kinds = _integers([_KINDS[node.kind] for node in nodes])
    counts = _integers([len(node.operands) for node in nodes])
    sources = place[_integers([operand.serial for node in nodes for operand in node.operands])]
    weights = np.ones(len(sources))
    weights[np.repeat(kinds == SUM, counts)] = _doubles([w for node in nodes for w in node.weights])
    steps, offsets = np.zeros((len(nodes), BENT_SIDES + 1), np.int64), np.zeros((len(nodes), 2))
    steps[:, KIND], steps[:, END] = kinds, np.cumsum(counts)
    steps[:, FIRST] = steps[:, END] - counts
    offsets[:, 0] = _doubles([node.constant for node in nodes])
    for step in np.flatnonzero(kinds == VARIABLE).tolist():
        if nodes[step].index < dimension:
            steps[step, SIDES] = nodes[step].index + 1
        else:
            steps[step, KIND], offsets[step, 1] = SUM, 1.0
    _find_sides(steps, sources)
    return Tape(steps, offsets, sources, weights), place[_integers([node.serial for node in outputs])]


def merge(tape: Tape, outputs: Indices) -> tuple[Tape, Indices]:
    """Take constants, whose offsets must enclose them, and inner sums into the sums that read them.

    Returns what the outputs then need, and their steps. `tape` is used up.
    """
    steps, offsets, sources, weights = tape
    uses = np.bincount(np.concatenate([sources, outputs]), minlength=len(steps))
    heads, links = np.empty(len(steps), np.int64), np.empty(len(sources), np.int64)
    _link_terms(tape, uses, heads, links)
    needed, terms = np.zeros(len(steps), np.bool_), np.empty(len(sources), np.int64)
    needed[outputs] = True
    terms = terms[: _list_terms(tape, heads, links, needed, terms)]
    place = np.cumsum(needed) - 1
    return Tape(steps[needed], offsets[needed], place[sources[terms]], weights[terms]), place[outputs]


def _compile(source_hash: str) -> tuple[Callable[..., None], Callable[..., None], Callable[..., int]]:
    def find_sides(steps: Indices, sources: Indices) -> None:
        source_hash  # noqa: B018
        for step in range(len(steps)):
            for k in range(steps[step, FIRST], steps[step, END]):
                steps[step, SIDES] = max(steps[step, SIDES], steps[sources[k], SIDES])
                bent = steps[sources[k], BENT_SIDES if steps[step, KIND] == SUM else SIDES]
                steps[step, BENT_SIDES] = max(steps[step, BENT_SIDES], bent)

    def link_terms(tape: Tape, uses: Indices, heads: Indices, links: Indices) -> None:
        """A step's terms become the chain heads[step], links[heads[step]], … of places in `sources`."""
        source_hash  # noqa: B018
        steps, offsets, sources, weights = tape
        for step in range(len(steps)):
            first, end, heads[step] = steps[step, FIRST], steps[step, END], _NONE
            if steps[step, SIDES] == 0:
                steps[step, KIND] = SUM
                continue
            value, error, size = offsets[step, 0], 0.0, abs(offsets[step, 0])
            for k in range(end - 1, first - 1, -1):
                source, weight, inner = sources[k], weights[k], heads[sources[k]]
                merged = steps[step, KIND] == SUM and steps[source, KIND] == SUM
                # A product of two weights is exact when one of them is ±1.
                if merged and inner != _NONE and links[inner] == _NONE and abs(weights[inner]) == 1:
                    sources[k], weights[k] = sources[inner], weight * weights[inner]
                    links[k], heads[step] = heads[step], k
                elif merged and (inner == _NONE or (abs(weight) == 1 and uses[source] == 1)):
                    while inner != _NONE:
                        weights[inner] *= weight
                        links[inner], heads[step], inner = heads[step], inner, links[inner]
                else:
                    links[k], heads[step] = heads[step], k
                    continue
                value, error = value + weight * offsets[source, 0], error + abs(weight) * offsets[source, 1]
                size += abs(weight * offsets[source, 0])
            # Each term rounds twice, by at most 2^-53 of the size. An overflow carries into the error.
            error += (end - first + 1) * 2.0**-50 * (size + error) + TINY
            offsets[step, 0], offsets[step, 1] = value, error

    def list_terms(tape: Tape, heads: Indices, links: Indices, needed: Indices, terms: Indices) -> int:
        """Mark all that the `needed` steps read, and put their chains in `terms`. Returns the count."""
        source_hash  # noqa: B018
        steps, sources, count = tape.steps, tape.sources, 0
        for step in range(len(steps) - 1, -1, -1):
            k = heads[step]
            while needed[step] and k != _NONE:
                needed[sources[k]], k = True, links[k]
        for step in range(len(steps)):
            steps[step, FIRST], bent = count, steps[step, BENT_SIDES]
            while needed[step] and bent != _NONE:
                k, below = heads[step], _NONE
                while k != _NONE:
                    if steps[sources[k], BENT_SIDES] == bent:
                        terms[count], count = k, count + 1
                    elif steps[sources[k], BENT_SIDES] < bent:
                        below = max(below, steps[sources[k], BENT_SIDES])
                    k = links[k]
                bent = below
            steps[step, END] = count
        return count

    return entry_point(find_sides), entry_point(link_terms), entry_point(list_terms)


_find_sides, _link_terms, _list_terms = _compile(SOURCE_HASH)
