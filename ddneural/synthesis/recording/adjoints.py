"""Reverse-mode differentiation. The gradient goes on the same tape, and is replayed with the rest."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.special import erf, expit

from ddneural.algebra import Value
from ddneural.synthesis.recording.entries import Corner, Entry, Tape
from ddneural.synthesis.recording.traced import Traced

# For each operand: its part of the gradient g, given the result y and the operands.
_RULES: dict[Any, tuple[Callable[..., Value], ...]] = {
    np.add: (lambda g, y, a, b: g, lambda g, y, a, b: g),
    np.subtract: (lambda g, y, a, b: g, lambda g, y, a, b: g),  # the sign follows the sum, which is smaller
    np.multiply: (lambda g, y, a, b: g * b, lambda g, y, a, b: g * a),
    np.divide: (lambda g, y, a, b: g / b, lambda g, y, a, b: -(g / b * y)),
    np.minimum: (lambda g, y, a, b: g * (a < b), lambda g, y, a, b: g - g * (a < b)),
    np.maximum: (lambda g, y, a, b: g * (a > b), lambda g, y, a, b: g - g * (a > b)),
    np.sin: (lambda g, y, a: g * np.cos(a),),
    np.cos: (lambda g, y, a: -g * np.sin(a),),
    np.tan: (lambda g, y, a: g * (1.0 + y * y),),
    np.arctan: (lambda g, y, a: g / (1.0 + a * a),),
    np.tanh: (lambda g, y, a: g * (1.0 - y * y),),
    np.exp: (lambda g, y, a: g * y,),
    np.log: (lambda g, y, a: g / a,),
    np.log1p: (lambda g, y, a: g / (1.0 + a),),
    np.sqrt: (lambda g, y, a: 0.5 * g / y,),
    np.reciprocal: (lambda g, y, a: -g * y * y,),
    np.arcsinh: (lambda g, y, a: g / np.sqrt(1.0 + a * a),),
    np.absolute: (lambda g, y, a: g * np.sign(a),),
    np.logaddexp: (lambda g, y, a, b: g * np.exp(a - y), lambda g, y, a, b: g * np.exp(b - y)),
    erf: (lambda g, y, a: g * (2 / np.sqrt(np.pi)) * np.exp(-a * a),),
    expit: (lambda g, y, a: g * y * (1.0 - y),),
    "matmul": (lambda g, y, a, b: g @ b.T, lambda g, y, a, b: a.T @ g),
    "transpose": (lambda g, y, a: g.T,),
    "broadcast": (lambda g, y, a: g,),
    "reshape": (lambda g, y, a: g.reshape(a.shape),),
    "defined": (lambda g, y, a, b: g * np.equal(y, a), lambda g, y, a, b: g - g * np.equal(y, a)),
}
_FLAT = ("fixed", "opaque", np.less, np.equal, np.sign)


def gradients(loss: Traced, *arguments: Traced) -> list[Traced]:
    """Of a number, with respect to each of these arguments of the recording."""
    tape, moving = loss.tape, {argument.entry for argument in arguments}
    entries = tape.entries[: loss.entry.order + 1]
    for entry in entries:
        if entry.operation not in _FLAT and not moving.isdisjoint(entry.operands):
            moving.add(entry)
    wholes = {loss.entry: tape.constant(1.0)}
    blocks: dict[Entry, list[tuple[Entry, Corner]]] = defaultdict(list)

    def total(entry: Entry) -> Entry:
        whole = [(wholes[entry], (0, 0))] if entry in wholes else []
        return tape.assembled(whole + blocks[entry], entry.shape)

    for entry in reversed(entries):
        if entry not in moving or not entry.operands or not (entry in wholes or entry in blocks):
            continue
        if entry.operation == "block":
            blocks[entry.operands[0]].append((total(entry), entry.detail))
            continue
        for operand, term in _contributions(tape, entry, total(entry), moving):
            wholes[operand] = tape.binary(np.add, wholes[operand], term) if operand in wholes else term
    return [Traced(tape, total(argument.entry), argument.ndim) for argument in arguments]


def _contributions(
    tape: Tape, entry: Entry, gradient: Entry, moving: set[Entry]
) -> Iterator[tuple[Entry, Entry]]:
    if entry.operation == "assembled":
        for part, corner in zip(entry.operands, entry.detail, strict=True):
            if part in moving:
                yield part, tape.block(gradient, corner, part.shape)
        return
    values = [Traced(tape, value, 2) for value in (gradient, entry, *entry.operands)]
    if entry.operation is np.multiply and entry.operands[0] is entry.operands[1]:
        half = values[0] * values[2]
        yield entry.operands[0], (half + half).entry
        return
    for k, (operand, rule) in enumerate(zip(entry.operands, _RULES[entry.operation], strict=True)):
        if operand in moving:
            term = tape.summed(rule(*values).entry, operand.shape)
            yield operand, (-Traced(tape, term, 2)).entry if k and entry.operation is np.subtract else term
