"""Whether a saved CasADi function is the expected one, although its bytes differ.

Another CasADi version writes other bytes and may simplify differently, and another machine's libm may
fold a constant such as tanh(b) one bit differently. So the two programs are compared as formulas: both
are run in exact arithmetic modulo a prime, with every other operation replaced by a hash. Equal formulas
give equal numbers, and different ones do so with a chance of about 2⁻¹²⁰, however little they differ.
"""

import hashlib
import json
import subprocess
import sys
from fractions import Fraction
from typing import Any

import casadi
import numpy as np

from ddneural.algebra import Array
from ddneural.export.folder.casadi_format import NOT_PLAIN, is_plain_sx

_PRIME = 2**127 - 1
_LIBM_ERROR = 2.0**-50
_OPERATIONS = {getattr(casadi, name): name[3:] for name in dir(casadi) if name.startswith("OP_")}


def casadi_difference(saved: bytes, expected: bytes) -> str | None:
    if not is_plain_sx(saved):
        return NOT_PLAIN
    # A damaged file can crash CasADi's reader, so a child process reads it.
    command = [sys.executable, "-P", "-m", __name__]
    try:
        child = subprocess.run(command, input=saved, capture_output=True, timeout=60, check=True)
        found = json.loads(child.stdout)
    except (subprocess.SubprocessError, ValueError):
        return "is no function that this CasADi can read; it is damaged, or from a newer CasADi"
    wanted = _listing(expected)
    known = np.abs([step[3] for step in wanted["steps"] if step[0] == "CONST"])
    known = np.sort(known[np.isfinite(known)])
    try:
        if found["ports"] == wanted["ports"] and _fingerprint(found, known) == _fingerprint(wanted, known):
            return None
    except (LookupError, ValueError, OverflowError):
        pass
    return "is not the export of the stored result"


def _listing(serialised: bytes) -> dict[str, Any]:
    saved = casadi.StringDeserializer(serialised.decode()).unpack()
    # Replaying it lets this version merge constants, as it did for the expected function.
    arguments = [casadi.SX.sym(name, saved.sparsity_in(name)) for name in saved.name_in()]
    function = casadi.Function(
        saved.name(), arguments, saved.call(arguments), saved.name_in(), saved.name_out()
    )
    steps = []
    for k in range(function.n_instructions()):
        name = _OPERATIONS[function.instruction_id(k)]
        constant = function.instruction_constant(k) if name == "CONST" else None
        steps.append([name, function.instruction_input(k), function.instruction_output(k), constant])
    inputs = [[name, function.sparsity_in(name).dim(True)] for name in function.name_in()]
    outputs = [[name, function.sparsity_out(name).dim(True)] for name in function.name_out()]
    return {"ports": [function.name(), inputs, outputs], "steps": steps}


def _fingerprint(listing: dict[str, Any], known: Array) -> dict[tuple[int, ...], int]:
    """The number at each output. Constants within libm's error of one of the sorted `known` count as it."""
    registers: dict[int, int] = {}
    outputs = {}
    for name, sources, targets, constant in listing["steps"]:
        if name == "OUTPUT":
            outputs[tuple(targets)] = registers[sources[0]]
        elif name == "INPUT":
            registers[targets[0]] = _hash(name, *sources)
        elif name == "CONST" and not np.isfinite(constant):
            registers[targets[0]] = _hash(name, constant)
        elif name == "CONST":
            first, last = np.searchsorted(
                known, (abs(constant) * (1 - 1e-9), abs(constant) * (1 + 1e-9) + 1e-300)
            )
            near = known[first:last]
            near = near[np.abs(near - abs(constant)) <= _LIBM_ERROR * near]
            exact = Fraction(float(np.copysign(near.min(), constant)) if near.size else constant)
            registers[targets[0]] = exact.numerator * pow(exact.denominator, -1, _PRIME) % _PRIME
        else:
            registers[targets[0]] = _operate(name, *(registers[source] for source in sources)) % _PRIME
    return outputs


def _operate(name: str, a: int, b: int = 0, *others: int) -> int:
    if name in ("INV", "DIV"):
        return pow(a, -1, _PRIME) if name == "INV" else a * pow(b, -1, _PRIME)
    arithmetic = {"ADD": a + b, "SUB": a - b, "MUL": a * b, "NEG": -a, "SQ": a * a, "TWICE": 2 * a}
    return arithmetic[name] if name in arithmetic else _hash(name, a, b, *others)


def _hash(*parts: object) -> int:
    return int.from_bytes(hashlib.sha256(repr(parts).encode()).digest()) % _PRIME


if __name__ == "__main__":
    print(json.dumps(_listing(sys.stdin.buffer.read())))
