"""How two controllers did from the same starts."""

import math
from dataclasses import asdict, dataclass
from typing import Any, Literal

from ddneural.algebra import Array
from ddneural.sims.integrate import Mask

_TIE = 0.02
_LQR_CAVEAT = "LQR's certified volume is only what one V proves; LQR may work from far more states."


@dataclass(frozen=True, eq=False)
class Performance:
    """One controller. `states` and `inputs` are [start, time, component], NaN once out of range.

    `settling_time` (s), `cost` and `effort` are means over the compared starts from which both controllers
    settle. `converged` is the share of the starts in the certified set that stay in range and settle,
    `converged_in_ranges` that of the others. `volume` is the certified one. A figure without data is None.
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


@dataclass(frozen=True)
class Row:
    """One line of the table. `better` is empty when the two are within 2% or cannot be compared."""

    label: str
    neural: str
    lqr: str
    better: Literal["neural", "LQR", ""]


# field, label, format, and whether more is better
_FIGURES = (
    ("volume", "Certified volume", ".4g", True),
    ("converged", "Settles, from the certified set", ".0%", True),
    ("converged_in_ranges", "Settles, from other starts in the ranges", ".0%", True),
    ("settling_time", "Settling time (s)", ".3g", False),
    ("cost", "Quadratic cost", ".4g", False),
    ("effort", "Control effort", ".4g", False),
)


@dataclass(frozen=True, eq=False)
class Comparison:
    """The result's controller beside clipped LQR. `time` is in seconds and unevenly spaced.

    `neural` is that controller of whatever kind, and `label` heads its column: "neural", "linear" or "yours".
    `certified_starts` marks the starts that were taken from its certified set.
    """

    neural: Performance
    lqr: Performance
    time: Array
    certified_starts: Mask
    plant: str
    notes: tuple[str, ...]
    label: str = "neural"

    def rows(self) -> list[Row]:
        rows = []
        for field, label, style, more_is_better in _FIGURES:
            pair = getattr(self.neural, field), getattr(self.lqr, field)
            if pair != (None, None):
                ours, theirs = ("n/a" if value is None else format(value, style) for value in pair)
                rows.append(Row(label, ours, theirs, _better(*pair, more_is_better)))
        return rows

    def to_json(self) -> dict[str, Any]:
        """The figures, without the trajectories."""
        sides = {"neural": self.neural, "lqr": self.lqr}
        return {
            "plant": self.plant,
            "label": self.label,
            "starts": len(self.certified_starts),
            **{name: {field: getattr(side, field) for field, *_ in _FIGURES} for name, side in sides.items()},
            "rows": [asdict(row) for row in self.rows()],
            "notes": self._table_notes(),
        }

    def __str__(self) -> str:
        cells = [
            ("", self.label, "LQR", "better"),
            *(
                (r.label, r.neural, r.lqr, self.label if r.better == "neural" else r.better)
                for r in self.rows()
            ),
        ]
        width = max(len(label) for label, *_ in cells)
        table = [
            f"{label:<{width}} {ours:>10} {lqr:>10}  {best}".rstrip() for label, ours, lqr, best in cells
        ]
        title = f"Closed loop on {self.plant}, from {len(self.certified_starts)} starts"
        return "\n".join([title, "", *table, "", *self._table_notes()])

    def _table_notes(self) -> list[str]:
        return [*([] if self.lqr.volume is None else [_LQR_CAVEAT]), *self.notes]


def _better(neural: float | None, lqr: float | None, more_is_better: bool) -> Literal["neural", "LQR", ""]:
    if neural is None or lqr is None or math.isclose(neural, lqr, rel_tol=_TIE):
        return ""
    return "neural" if (neural > lqr) == more_is_better else "LQR"
