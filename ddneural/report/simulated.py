"""The one simulation that the report, the figures and the console all show."""

from ddneural.result import Result
from ddneural.sims import Comparison, compare

_latest: list[tuple[Result, Comparison]] = []


def comparison_of(result: Result) -> Comparison | None:
    """None without a controller. The last answer is kept, since saving a result changes only its warnings."""
    if result.design is None:
        return None
    parts = ("problem", "model", "design", "certificate", "baseline", "fit")
    for known, comparison in _latest:
        if all(getattr(known, part) is getattr(result, part) for part in parts):
            return comparison
    comparison = compare(result)
    _latest[:] = [(result, comparison)]
    return comparison
