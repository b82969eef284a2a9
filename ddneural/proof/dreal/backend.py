"""The dReal back end. Only "unsat" proves anything; a δ-satisfying point is checked before it is believed."""

import pickle
import select
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from ddneural.algebra import FUNCTIONS, Array
from ddneural.budget import Budget
from ddneural.errors import InputError
from ddneural.proof.dreal.cover import cut, gap_in_cover
from ddneural.proof.inequalities.claim import Answer, Claim
from ddneural.proof.inequalities.graph import Node, ancestors
from ddneural.proof.inequalities.queries import Query, queries

_CHILD = (sys.executable, "-P", "-m", "ddneural.proof.dreal.child")
_POLL_SECONDS = 0.05
_NEARBY_SAMPLES = 4096
_SAMPLES_A_PIECE = 64
_PIECE_PRECISION = 1e-3  # a piece that is closer than this is cheaper to halve
_FINEST = 2.0**-30  # of a side of the claim's box


class _NoReply(Exception):
    """The child was out of time, or died."""


@dataclass(frozen=True)
class DrealBackend:
    """`precision` is dReal's δ for the original expressions. A smaller one leaves fewer claims undecided."""

    precision: float = 1e-10

    def __post_init__(self) -> None:
        with _child(Budget()):
            pass  # a missing dReal is reported now, not after the training

    def __call__(self, claim: Claim, budget: Budget) -> Answer:
        box = np.array(claim.box, dtype=float)
        if not np.isfinite(box).all() or (box[:, 0] > box[:, 1]).any():
            return Answer("undecided", reason="the box is not a finite one")
        try:
            with _child(budget) as child:
                for query in queries(claim):
                    budget.report(f"dReal: {claim.name}")
                    if query.function is None:
                        answer = self._decide_in_pieces(child, query, box, claim.name)
                    else:
                        answer = self._decide(child, query, box)
                    if not answer.proved:
                        return answer
        except _NoReply as failure:
            return Answer("undecided", reason=str(failure))
        return answer

    def _decide_in_pieces(self, child: "_Child", query: Query, box: Array, name: str) -> Answer:
        """Halve the box until dReal finds each piece unsat; then check that those pieces cover it."""
        encoded, precision = _encode(query), max(self.precision, _PIECE_PRECISION)
        pending, settled = [box], list[Array]()
        while pending:
            piece = pending.pop()
            child.budget.report(f"dReal: {name}: {len(settled):,} pieces")
            status, hint = child.ask("solve_centred", *encoded, piece.tolist(), precision)
            if status == "delta-sat":
                point, gains = np.clip(hint[0], *piece.T), np.array(hint[1])
                found = _worst_nearby(query, point, piece, _SAMPLES_A_PIECE)
                if _looks_false(query, found) and _is_false(child, query, found):
                    return Answer("counterexample", found)
                if halves := _halves(piece, gains, box):
                    pending += sorted(halves, key=lambda half: (np.clip(found, *half.T) == found).all())
                    continue
            if status != "unsat" and not (answer := self._decide(child, query, piece)).proved:
                return answer
            settled.append(piece)
        if (gap := gap_in_cover(box, settled)) is not None:
            return Answer("undecided", gap.mean(axis=1), "dReal's queries do not cover the claim's box")
        return Answer("proved", boxes=len(settled))

    def _decide(self, child: "_Child", query: Query, box: Array) -> Answer:
        status, middle = child.ask("solve", *_encode(query), box.tolist(), self.precision)
        if status == "unsat":
            return Answer("proved")
        if status != "delta-sat":
            return Answer("undecided", reason="a constant is undefined or overflows")
        point = np.clip(middle, box[:, 0], box[:, 1])
        if query.function is not None:
            cause = (
                "a term has a pole" if query.function == "reciprocal" else f"{query.function} is undefined"
            )
            return Answer("undecided", point, f"{cause} there, or within dReal's precision of it")
        for candidate in (point, _worst_nearby(query, point, box, _NEARBY_SAMPLES)):
            if _is_false(child, query, candidate):
                return Answer("counterexample", candidate)
        reason = f"the inequality is too close to an equality for dReal's precision of {self.precision:g}"
        return Answer("undecided", point, reason)


def _encode(query: Query) -> tuple[list[tuple[Any, ...]], list[tuple[int, str]]]:
    # Constraint by constraint, so that a piece outside the given set never pays for the goal.
    nodes = list(dict.fromkeys(node for last, _ in query.constraints for node in ancestors([last])))
    place = {node: i for i, node in enumerate(nodes)}
    steps = [(n.kind, [place[o] for o in n.operands], n.weights, n.constant, n.index) for n in nodes]
    return steps, [(place[node], relation) for node, relation in query.constraints]


def _halves(piece: Array, gains: Array, box: Array) -> tuple[Array, ...]:
    """The piece, cut across the side that gains most. Nothing if that side is too short already."""
    side = int(np.argmax(gains))
    (low, high), (start, end) = piece[side], box[side]
    middle = low / 2 + high / 2
    if gains[side] > 0 and high - low > _FINEST * (end - start) and low < middle < high:
        return cut(piece, side, middle)
    return ()


def _looks_false(query: Query, point: Array) -> bool:
    *given, goal = _values([node for node, _ in query.constraints], point[None])
    return bool(goal[0] >= 0 and all(value[0] <= 0 for value in given))


def _is_false(child: "_Child", query: Query, point: Array) -> bool:
    status, bounds = child.ask("enclose", *_encode(query), point.tolist())
    return bool(status == "enclosed" and bounds[-1][0] >= 0 and all(high <= 0 for _, high in bounds[:-1]))


def _worst_nearby(query: Query, point: Array, box: Array, samples: int) -> Array:
    """dReal tends to stop on the very edge of the violation, so look around it at every scale."""
    generator = np.random.default_rng(0)
    scales = 10.0 ** generator.uniform(-12, -1, (samples, 1)) * (box[:, 1] - box[:, 0])
    points = np.clip(point + scales * generator.standard_normal(scales.shape), box[:, 0], box[:, 1])
    *given, goal = _values([node for node, _ in query.constraints], points)
    eligible = np.all([np.isfinite(goal), *(value <= 0 for value in given)], axis=0)
    worst: Array = points[np.argmax(np.where(eligible, goal, -np.inf))]
    return worst


def _values(outputs: list[Node], points: Array) -> list[Array]:
    values: dict[Node, Array] = {}
    with np.errstate(all="ignore"):
        for node in ancestors(outputs):
            operands = [values[operand] for operand in node.operands]
            if node.kind == "variable":
                values[node] = points[:, node.index]
            elif node.kind == "sum":
                parts = (weight * operand for weight, operand in zip(node.weights, operands, strict=True))
                values[node] = sum(parts, np.full(len(points), node.constant))
            elif node.kind == "product":
                values[node] = operands[0] * operands[1]
            else:
                values[node] = FUNCTIONS[node.kind](operands[0])
    return [values[node] for node in outputs]


@dataclass(frozen=True)
class _Child:
    process: "subprocess.Popen[bytes]"
    errors: IO[bytes]
    budget: Budget

    def ask(self, *request: Any) -> Any:
        assert self.process.stdin is not None
        with suppress(BrokenPipeError):  # the missing reply tells the rest
            pickle.dump(request, self.process.stdin)
            self.process.stdin.flush()
        return self.reply()

    def reply(self) -> Any:
        assert self.process.stdout is not None
        while not self.budget.spent:
            if select.select([self.process.stdout], [], [], _POLL_SECONDS)[0]:
                try:
                    return pickle.load(self.process.stdout)
                except (EOFError, pickle.UnpicklingError):
                    status = self.process.wait()
                    raise _NoReply(
                        f"dReal crashed with status {status} {self.last_words()}".strip()
                    ) from None
        raise _NoReply(self.budget.cause)

    def last_words(self) -> str:
        self.errors.seek(0)
        lines = self.errors.read().decode(errors="replace").strip().splitlines()
        return f"({lines[-1][:300]})" if lines else ""


@contextmanager
def _child(budget: Budget) -> Iterator[_Child]:
    with tempfile.TemporaryFile() as errors:
        # In a session of its own, Ctrl-C reaches it only as the budget's stop.
        pipe = subprocess.PIPE
        process = subprocess.Popen(_CHILD, stdin=pipe, stdout=pipe, stderr=errors, start_new_session=True)
        try:
            child = _Child(process, errors, budget)
            try:
                child.reply()
            except _NoReply:
                if budget.spent:
                    raise
                raise InputError(_what_is_missing(child.last_words())) from None
            yield child
        finally:
            process.kill()
            with suppress(BrokenPipeError), process:
                pass  # closes the pipes and waits


def _what_is_missing(cause: str) -> str:
    if "No module named 'dreal'" in cause:
        missing = (
            "the Python package `dreal` is not installed (pip install '.[dreal]' in ddneural's folder); "
            "it also needs"
        )
    else:
        missing = f"`dreal` does not load {cause}; it needs"
    return (
        f"the dReal back end cannot run: {missing} the shared libraries of IBEX 2.7.4, Clp and NLopt, which "
        "pip does not install (the manual has a page on it). The native back end needs none of this"
    )
