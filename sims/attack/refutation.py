"""Tries to break a certificate by simulation. Passing shows nothing; a breach takes the certificate away."""

import tempfile
from pathlib import Path

import numpy as np

from ddneural.algebra import Array
from ddneural.export.folder.files import export_files
from ddneural.result import Result
from ddneural.sims.attack.exports import Exports
from ddneural.sims.attack.runs import Runs

_QUICK, _CAREFUL = 1e-3, 1e-5  # the integrator's tolerances


def refutation(result: Result, folder: Path | None = None) -> str | None:
    """How a run broke the claim of this certified result, or None. Without a folder, the files are made."""
    if folder is not None:
        return _refutation(Exports(result, folder))
    with tempfile.TemporaryDirectory() as scratch:
        for name, content in export_files(result, uncertified=False).items():
            Path(scratch, name).write_bytes(content)
        return _refutation(Exports(result, Path(scratch)))


@np.errstate(all="ignore")
def _refutation(exports: Exports) -> str | None:
    result = exports.result
    if next(Runs(exports, exports.control, _QUICK).breaches(), None) is None:
        return None
    # A breach must not be the integrator's doing, nor that of rounding which the claim leaves out.
    runs = Runs(
        exports, exports.control if result.problem.deployment else exports.unrounded_control, _CAREFUL
    )
    if (breach := next(runs.breaches(), None)) is None:
        return None

    def place(state: Array) -> str:
        return ", ".join(f"{name} = {x:.6g}" for name, x in zip(result.model.states, state, strict=True))

    story = (
        f"in a run of the plant as it was typed, from {place(breach.start)}, {breach.cause} "
        f"({place(breach.state)} after {breach.time:.3g} s)"
    )
    left = np.abs(runs.plants.left_at_rest).max(axis=0)
    if result.model.drift != "removed" or not left.any():
        return story
    row = int(left.argmax())
    return (
        f"the proof is of a copy of the plant that was shifted to rest, which leaves out a force of "
        f"{left[row]:.3g} in {result.model.row_name(row)}; {story}"
    )
