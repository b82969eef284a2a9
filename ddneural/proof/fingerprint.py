"""A digest of everything that a proof reads, so that a verdict cannot pass from one design to another."""

import dataclasses
import hashlib
from operator import attrgetter
from typing import Any

import numpy as np

from ddneural.problem import Problem
from ddneural.system.expressions import Expression

_ONLY_FOR_THE_SEARCH = {"seed", "cluster", "state_weights", "input_weights"}


def fingerprint(*values: Any) -> bytes:
    """Of dataclasses, problems, arrays and plain values. It is never stored, so it may change."""
    # Each value is kept with its digest, or a later one could take its place in memory.
    known: dict[int, tuple[Any, bytes]] = {}

    def digest(value: Any) -> bytes:
        if id(value) not in known:
            known[id(value)] = value, hashlib.sha256(content(value)).digest()
        return known[id(value)][1]

    def content(value: Any) -> bytes:
        match value:
            case Problem():
                return digest(_as_proved(value))
            case np.ndarray() if value.dtype != object:
                return f"{value.dtype}{value.shape}".encode() + value.tobytes()
            case tuple() | list():
                return b"[" + b"".join(map(digest, value))
            case dict():
                return b"{" + digest(list(value.items()))
            case None | str() | int() | float() | np.number() | np.bool_():
                return repr(value).encode()
            case Expression() if any(id(operand) not in known for operand in value.operands):
                for node in sorted(value.walk(), key=attrgetter("depth"))[:-1]:  # too deep for recursion
                    digest(node)
        given = [getattr(value, field.name) for field in dataclasses.fields(value) if field.init]
        return type(value).__qualname__.encode() + digest(given)

    return digest(values)


def _as_proved(problem: Problem) -> dict[str, Any]:
    """No inequality holds a tolerance. The final errors are compared with those at every check."""
    return problem.without("tolerance").model_dump(mode="json", exclude={"synthesis": _ONLY_FOR_THE_SEARCH})
