"""What a certificate promises of each signal: from where, and to within what."""

import decimal
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ddneural.algebra import Array
from ddneural.proof.gains.part import GainProof
from ddneural.result import Result
from ddneural.sims.initial_states import certified_design, may_take_over, safety_filter

_LEAST_SHARE, _MOST_CAUSES = 0.05, 3


@dataclass(frozen=True)
class Promise:
    """For one state or input. `starts` is how far the certified set goes in it, with the others at rest.

    `start` is its side of the box that the problem asks to start from. With set points, the signal `keeps`
    within an interval at all times.
    `final_error` is None if there is no bound or, for a loop that converges, no error. `shares` split it by
    cause.
    """

    starts: tuple[float, float] | None
    start: tuple[float, float] | None
    set_points: tuple[float, float] | None
    keeps: tuple[float, float] | None
    final_error: float | None
    shares: dict[str, float]

    @property
    def causes(self) -> str:
        largest = sorted(self.shares.items(), key=lambda pair: -pair[1])[:_MOST_CAUSES]
        return ", ".join(f"{cause} {share:.0%}" for cause, share in largest if share >= _LEAST_SHARE)


@dataclass(frozen=True)
class Guarantee:
    """It has no `promises` without a proof."""

    promises: dict[str, Promise]
    inputs: tuple[str, ...] = ()
    comes_to_rest: bool = True

    @classmethod
    def of(cls, result: Result) -> "Guarantee":
        problem, certificate = result.problem, result.certificate
        if certificate.witness is None:
            return cls({})
        n, m = len(problem.states), len(problem.inputs)
        errors = [
            None if known is None else float(known[i])
            for known, count in ((certificate.final_error, n), (certificate.final_input_error, m))
            for i in range(count)
        ]
        shares = {k: v for part in certificate.witness.parts for k, v in getattr(part, "shares", {}).items()}
        totals = sum(shares.values(), np.zeros(n + m))
        starts = [(low, high) if low < high else None for low, high in axis_reach(result).tolist()] + [
            None
        ] * m
        asked = [(state.start, state.set_points) for state in problem.states.values()] + [(None, None)] * m
        gains = certificate.witness.part(GainProof)
        keeps = [(low, high) for low, high in gains.reach.tolist()] if gains else [None] * (n + m)
        promises = {
            name: Promise(
                starts[i],
                *asked[i],
                keeps[i],
                errors[i],
                {k: float(v[i] / totals[i]) for k, v in shares.items() if v[i]},
            )
            for i, name in enumerate((*problem.states, *problem.inputs))
        }
        return cls(promises, tuple(problem.inputs), not safety_filter(result))

    def table(self) -> list[list[str]]:
        """The heads and then a row for each signal of which something is promised, without empty columns."""
        rows = [
            [
                "",
                "From, with the others at rest",
                "And from the box",
                "Set points",
                "Always in",
                "To within",
                "Which is due to",
            ]
        ]
        for name, promise in self.promises.items():
            error = "converges" * (self.comes_to_rest and name not in self.inputs)
            if promise.final_error is not None:
                error = f"±{rounded(promise.final_error, 3, up=True):g}"
            starts = promise.starts and (
                rounded(promise.starts[0], 4, True),
                rounded(promise.starts[1], 4, False),
            )
            keeps = promise.keeps and (
                rounded(promise.keeps[0], 4, False),
                rounded(promise.keeps[1], 4, True),
            )
            spans = (
                f"{span[0]:g} to {span[1]:g}" if span else ""
                for span in (starts, promise.start, promise.set_points, keeps)
            )
            rows += [[name, *spans, error, promise.causes]] * bool(error or name not in self.inputs)
        kept = [k for k in range(len(rows[0])) if any(row[k] for row in rows[1:])]
        return [[row[k] for k in kept] for row in rows]

    def lines(self) -> list[str]:
        return ["Proved:", *aligned(self.table())] if self.promises else []

    def to_json(self) -> dict[str, Any] | None:
        return {name: asdict(promise) for name, promise in self.promises.items()} or None


def aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def axis_reach(result: Result) -> Array:
    """Rows (low, high): how far each state can start from the set's centre while the others stay there."""
    design, (low, high) = certified_design(result), result.problem.ranges.T
    centre, rest, n = design.centre, result.model.input_equilibrium, len(low)
    rays = np.vstack([np.diag(low - centre), np.diag(high - centre)])

    def inside(shares: Array) -> Any:
        states = (centre + shares[..., None] * rays).reshape(-1, n)
        lasts = design.controller(states), np.tile(rest, (len(states), 1))
        return np.any([may_take_over(result, states, last) for last in lasts], axis=0).reshape(shares.shape)

    # Each pass finds the first point of a grid that is outside, so that no gap is jumped.
    reached, stride, grid = np.zeros(2 * n), 1.0, np.arange(1, 65)[:, None] / 64
    for _ in range(5):
        reached = reached + stride * np.cumprod(inside(reached + stride * grid), axis=0).mean(axis=0)
        stride /= len(grid)
    return np.asarray(centre[:, None] + (reached * rays.sum(axis=1)).reshape(2, n).T)


def rounded(value: float, digits: int, up: bool) -> float:
    """Round in the direction in which a proved bound stays true."""
    context = decimal.Context(digits, decimal.ROUND_CEILING if up else decimal.ROUND_FLOOR)
    return float(context.create_decimal(repr(float(value))))
