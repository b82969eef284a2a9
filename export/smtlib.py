"""The conditions of a certificate as SMT-LIB scripts, for another solver to check."""

import math
import re
from decimal import Decimal
from os import PathLike
from pathlib import Path

from ddneural.elementary import ELEMENTARY
from ddneural.errors import InputError
from ddneural.proof.inequalities.claim import Claim
from ddneural.proof.inequalities.graph import Node, ancestors
from ddneural.proof.inequalities.queries import Query, queries
from ddneural.result import Result

_HEADER = "; Written by ddneural. The condition holds if this script and its namesakes are all unsat.\n"


def write_smtlib(result: Result, directory: str | PathLike[str]) -> tuple[Path, ...]:
    """Write every claim of a certified result. The scripts of an earlier call are replaced."""
    from ddneural.proof.chain import claims

    if result.design is None or result.certificate.witness is None:
        raise InputError("there are no conditions to write as SMT-LIB: the result is not certified")
    folder, scripts = Path(directory), {}
    for number, claim in enumerate(claims(result.design, result.certificate.witness), start=1):
        stem = f"{number:02d}-{re.sub('[^a-z0-9]+', '-', claim.name.lower()).strip('-')[:60]}"
        *domains, goal = claim_scripts(claim)
        scripts[folder / f"{stem}.smt2"] = goal
        scripts |= {folder / f"{stem}.domain-{i}.smt2": text for i, text in enumerate(domains, start=1)}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        earlier = {path for path in folder.glob("*.smt2") if _is_ours(path)}
        for path in scripts.keys() - earlier:
            if path.exists():
                raise InputError(f"{path}: was not written by ddneural; move it or choose another folder")
        for path in earlier:
            path.unlink()
        for path, text in scripts.items():
            path.write_text(text, encoding="ascii", newline="\n")
    except OSError as error:
        raise InputError(f"{error.filename or folder}: cannot write SMT-LIB: {error.strerror}") from None
    return tuple(scripts)


def claim_scripts(claim: Claim) -> list[str]:
    """One script for each domain obligation of the claim, and a last one for its goal."""
    return [_script(claim, query) for query in queries(claim)]


def _is_ours(path: Path) -> bool:
    with path.open("rb") as file:
        return file.readline(len(_HEADER)) == _HEADER.encode()


def _script(claim: Claim, query: Query) -> str:
    names = [f"y{i}" for i in range(len(claim.box))]
    parameters = " ".join(f"({name} Real)" for name in names)
    about = f"the argument of {query.function} stays in its domain" if query.function else "the inequality"
    lines = [f"; {claim.name!a}: {about}", "(set-logic QF_NRA)"]
    lines += [f"(declare-fun {name} () Real)" for name in names]
    for name, (low, high) in zip(names, claim.box.tolist(), strict=True):
        lines += [f"(assert (<= {_decimal(low)} {name}))", f"(assert (<= {name} {_decimal(high)}))"]
    text: dict[Node, str] = {}
    for node in ancestors(node for node, _ in query.constraints):
        text[node] = _term(node, [text[operand] for operand in node.operands])
        if node.operands:
            # dReal expands a definition with parameters, but searches over one without as a new variable.
            lines.append(f"(define-fun t{len(text)} ({parameters}) Real {text[node]})")
            text[node] = f"(t{len(text)} {' '.join(names)})"
    lines += [f"(assert ({relation} {text[node]} 0.0))" for node, relation in query.constraints]
    return _HEADER + "\n".join([*lines, "(check-sat)", "(exit)", ""])


def _term(node: Node, operands: list[str]) -> str:
    if node.kind == "variable":
        return f"y{node.index}"
    if node.kind == "product":
        return f"(* {operands[0]} {operands[1]})"
    if node.kind != "sum":
        return (ELEMENTARY[node.kind].smtlib or f"({node.kind} {{0}})").format(operands[0])
    weighted = zip(node.weights, operands, strict=True)
    parts = [operand if weight == 1 else f"(* {_decimal(weight)} {operand})" for weight, operand in weighted]
    if node.constant or not parts:
        parts.append(_decimal(node.constant))
    return parts[0] if len(parts) == 1 else f"(+ {' '.join(parts)})"


def _decimal(value: float) -> str:
    """Every digit of the double: the shortest decimal that reads back as it is another real number."""
    if not math.isfinite(value):
        raise InputError(f"a condition holds the number {value}, which SMT-LIB cannot express")
    digits = format(Decimal(abs(value)), "f")
    digits += "" if "." in digits else ".0"
    return f"(- {digits})" if value < 0 else digits
