"""Simulations and pictures of a result. They prove nothing."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

from ddneural.api.arguments import FilePath
from ddneural.api.folders import load
from ddneural.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ddneural.sims import Comparison


def simulate(result: Result | FilePath, *, plant: Any = None) -> Comparison:
    """Close the loop beside LQR.

    Args:
        result: A `Result` or its folder. Given a folder, it is its controller.onnx that runs.
        plant: Replaces the identified model: a python-control system, a MuJoCo model, a Gymnasium
            environment, the text that `ddneural simulate --plant` takes, or a function (x, u) → x'. Its x
            has shape (states,) and its u (inputs,), in the problem's units, and x' is per second.
    """
    from ddneural.sims import compare

    if isinstance(result, Result):
        return compare(result, plant=plant)
    return compare(load(result), Path(result), plant)


def plots(result: Result | FilePath) -> dict[str, Figure]:
    """The report's Matplotlib figures, by name.

    The names are "fit", "region", "phase_portraits" and, if there is a controller, "responses", "step" and,
    if it is stable at rest, "bode". A manoeuvre adds "manoeuvre".

    Args:
        result: A `Result` or its folder.
    """
    from ddneural.report.figures import all_figures

    return all_figures(result if isinstance(result, Result) else load(result))
