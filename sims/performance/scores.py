"""How two controllers did on the same task."""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from typing import Any, ClassVar, Literal, NamedTuple

from ddneural.algebra import Array
from ddneural.sims.integrate import Mask
from ddneural.sims.performance.guarantee import Guarantee
from ddneural.sims.performance.near_rest import NearRest

_TIE = 0.02
_LQR_CAVEAT = "LQR's certified volume is only what one V proves; LQR may work from far more states."
_IN_JSON = ("volume", "converged", "converged_in_ranges", "settling_time", "cost", "effort")


@dataclass(frozen=True, eq=False)
class Performance:
    """One controller. `states` and `inputs` are [start, time, component], NaN once out of range.

    `settling_time` (s), `cost` and `effort` are means over the compared starts from which both controllers
    settle. `converged` is the share of the starts in the certified set that stay in range and settle,
    `converged_in_ranges` that of the others. `volume` is the certified one. A figure without data is None.

    `step` is one response as [time, state or input], and `overshoot` a share of that step. With set points,
    `load_error` is the largest error under a step of the load, and `offset` the mean error that is left
    of it; both are shares of the step. Only LQR has a `gain`: the K of u = u* − K (x − x*) that did best.
    For a filter, `safe` is the share of the runs that keep the constraints, and `overridden` that of the
    commands which it changes.
    """

    states: Array
    inputs: Array
    settled: Mask
    settling_time: float | None
    cost: float | None
    effort: float | None
    converged: float | None
    converged_in_ranges: float | None
    volume: float | None
    step: Array | None = None
    overshoot: float | None = None
    load_error: float | None = None
    offset: float | None = None
    gain: Array | None = None
    safe: float | None = None
    overridden: float | None = None
    near_rest: NearRest = field(default_factory=lambda: NearRest({}, {}, {}))

    def to_json(self) -> dict[str, Any]:
        figures = (*_IN_JSON, "overshoot", "load_error", "offset", "safe", "overridden")
        gain = {} if self.gain is None else {"gain": self.gain.tolist()}
        return {name: getattr(self, name) for name in figures} | gain | self.near_rest.to_json()


@dataclass(frozen=True)
class Row:
    """One line of the table. `better` is empty when the two are within 2% or cannot be compared."""

    label: str
    neural: str
    lqr: str
    better: Literal["neural", "LQR", ""]


class _Figure(NamedTuple):
    """`sense` is 1 if more is better, −1 if less is, and 0 if neither. A difference below `least` is none."""

    label: str
    value: float | None
    style: str
    sense: int
    least: float = 0.0


@dataclass(frozen=True, eq=False)
class Comparison:
    """The result's controller beside clipped LQR. `time` is in seconds and unevenly spaced.

    `neural` is that controller of whatever kind, and `label` heads its column: "neural", "linear" or "yours".
    `certified_starts` marks the starts that were taken from its certified set. `proved` is what the
    certificate promises; all else is only expected. `watched` are the states whose steps are scored. If the
    `band_is_wide` into which runs settle, settling names no winner.
    """

    neural: Performance
    lqr: Performance
    time: Array
    certified_starts: Mask
    plant: str
    notes: tuple[str, ...]
    label: str = "neural"
    proved: Guarantee = field(default_factory=lambda: Guarantee({}))
    watched: tuple[str, ...] = ()
    band_is_wide: bool = False

    rival: ClassVar[str] = "LQR"
    step_caption: ClassVar[str] = "A release with the other states at rest."

    @property
    def title(self) -> str:
        return f"Closed loop on {self.plant}, from {len(self.certified_starts)} starts"

    def rows(self) -> list[Row]:
        ours, theirs = ({f.label: f for f in self._figures(side)} for side in (self.neural, self.lqr))
        rows = []
        for label, (_, _, style, sense, least) in (ours | theirs).items():
            first, second = (side[label].value if label in side else None for side in (ours, theirs))
            if (first, second) != (None, None):
                shown = ("n/a" if value is None else format(value, style) for value in (first, second))
                rows.append(Row(label, next(shown), next(shown), _better(first, second, sense, least)))
        return rows

    def table(self) -> list[str]:
        winners = {"neural": self.label, "LQR": self.rival, "": ""}
        cells = [("", self.label, self.rival, "better")]
        cells += [(row.label, row.neural, row.lqr, winners[row.better]) for row in self.rows()]
        width = max(len(label) for label, *_ in cells)
        return [f"{label:<{width}} {ours:>10} {lqr:>10}  {best}".rstrip() for label, ours, lqr, best in cells]

    def to_json(self) -> dict[str, Any]:
        """The figures, without the trajectories."""
        return {
            "proved": self.proved.to_json(),
            "plant": self.plant,
            "label": self.label,
            "starts": len(self.certified_starts),
            "neural": self.neural.to_json(),
            "lqr": self.lqr.to_json(),
            "rows": [asdict(row) for row in self.rows()],
            "notes": self._table_notes(),
        }

    def __str__(self) -> str:
        proved = [*self.proved.lines(), ""] * bool(self.proved.promises)
        expected = ["Expected, not proved:", self.title, "", *self.table()]
        return "\n".join([*proved, *expected, "", *self._table_notes()])

    def _figures(self, side: Performance) -> Iterator[_Figure]:
        yield from self._of_the_runs(side)
        margins, rms = side.near_rest.margins.values(), side.near_rest.rms
        yield from (_Figure(f"Rms error of {name}", rms.get(name), ".3g", -1) for name in self.watched)
        for name, change in side.near_rest.activity.items():
            yield _Figure(f"Rms change of {name} a step", change, ".3g", -1)
        for label, name, worst, sense in (
            ("Gain may fall to (×)", "least_gain", max, -1),
            ("Gain may rise to (×)", "most_gain", min, 1),
            ("Phase margin (°)", "phase", min, 1),
            ("Delay margin (s)", "delay", min, 1),
        ):
            limits = [limit for entry in margins if (limit := getattr(entry, name)) is not None]
            yield _Figure(label, worst(limits, default=None), ".3g", sense)

    def _of_the_runs(self, side: Performance) -> Iterator[_Figure]:
        # LQR's proof may only have lacked time, so a larger volume counts if LQR fails within it.
        smaller = (self.neural.volume or 0.0) < (self.lqr.volume or 0.0)
        fails = (self.lqr.converged or 0.0) < (1 - _TIE) * (self.neural.converged or 0.0)
        settling = 0 if self.band_is_wide else 1
        yield _Figure("Certified volume", side.volume, ".4g", int(smaller or fails))
        yield _Figure("Settles, from the certified set", side.converged, ".0%", settling)
        yield _Figure("Settles, from other starts in the ranges", side.converged_in_ranges, ".0%", settling)
        yield _Figure("Settling time (s)", side.settling_time, ".3g", -settling)
        yield _Figure("Overshoot", side.overshoot, ".1%", -1, 0.01)
        yield _Figure("Quadratic cost", side.cost, ".4g", -1)
        yield _Figure("Control effort", side.effort, ".4g", -1)

    def _table_notes(self) -> list[str]:
        return [*([] if self.lqr.volume is None else [_LQR_CAVEAT]), *self.notes]


@dataclass(frozen=True, eq=False)
class Tracking(Comparison):
    """Steps of the set points and of the load, beside an LQG with a bias state, whose figures are in `lqr`.

    `set_points` are those of the runs' `step`, as [time, watched state]. The load comes at `load_time`.
    """

    set_points: Array | None = None
    load_time: float = 0.0

    rival: ClassVar[str] = "LQG"
    step_caption: ClassVar[str] = (
        "The set points go to one end and then to the other, and then the load steps."
    )

    @property
    def title(self) -> str:
        return f"Steps of the set points and of the load, on {self.plant}"

    def _of_the_runs(self, side: Performance) -> Iterator[_Figure]:
        yield _Figure("Steps that settle", side.converged, ".0%", 1)
        yield _Figure("Settling time (s)", side.settling_time, ".3g", 0 if self.band_is_wide else -1)
        yield _Figure("Overshoot", side.overshoot, ".1%", -1, 0.01)
        yield _Figure("Largest error under the load", side.load_error, ".2%", -1, 0.001)
        yield _Figure("Mean error that is left", side.offset, ".3%", -1, 0.001)
        yield _Figure("Quadratic cost", side.cost, ".4g", -1)
        yield _Figure("Control effort", side.effort, ".4g", -1)


@dataclass(frozen=True, eq=False)
class Filtering(Comparison):
    """Random commands through the safety filter, beside the same ones without it, which are in `lqr`."""

    rival: ClassVar[str] = "unfiltered"
    step_caption: ClassVar[str] = "One run under random commands."

    @property
    def title(self) -> str:
        return f"Random commands on {self.plant}, from {len(self.certified_starts)} starts"

    def _of_the_runs(self, side: Performance) -> Iterator[_Figure]:
        yield _Figure("Runs that keep the ranges and constraints", side.safe, ".0%", 1)
        yield _Figure("Commands that are changed", side.overridden, ".0%", 0)


def _better(
    neural: float | None, lqr: float | None, sense: int, least: float
) -> Literal["neural", "LQR", ""]:
    if neural is None or lqr is None or not sense or math.isclose(neural, lqr, rel_tol=_TIE, abs_tol=least):
        return ""
    return "neural" if (neural - lqr) * sense > 0 else "LQR"
