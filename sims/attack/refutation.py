"""Tries to break a certificate by simulation. Passing shows nothing; a breach takes the certificate away."""

import tempfile
from pathlib import Path

import numpy as np

from ddneural.algebra import Array
from ddneural.export.folder.files import export_files
from ddneural.result import Result
from ddneural.sims.attack.breaches import Breach, Safety
from ddneural.sims.attack.exports import Exports
from ddneural.sims.attack.missions import mission_of
from ddneural.sims.attack.runs import Runs
from ddneural.sims.attack.targets import ExtremePlants
from ddneural.sims.attack.trials import Trials
from ddneural.sims.attack.typed_plants import TypedPlants
from ddneural.sims.closed_loop.laws import Control
from ddneural.sims.initial_states import NeverEngagesError, certified_design

_QUICK, _CAREFUL = 1e-3, 1e-5  # the integrator's tolerances
_RUNS, _PATIENCE = 96, 2500  # of a controller with memory; these bound the time that an attack takes


def refutation(result: Result, folder: Path | None = None) -> str | None:
    """How a run broke the claim of this certified result, or None. Without a folder, the files are made."""
    if folder is not None:
        return _refutation(Exports(result, folder))
    with tempfile.TemporaryDirectory() as scratch:
        for name, content in export_files(result, uncertified=False).items():
            Path(scratch, name).write_bytes(content)
        return _refutation(Exports(result, Path(scratch)))


def _first_breach(exports: Exports, tolerance: float, rounded: bool) -> Breach | None:
    """Unless the runs are `rounded`, they leave out float32."""
    result = exports.result
    if (mission := mission_of(result)) is None:
        control = exports.control if rounded else exports.unrounded_control
        return next(Runs(exports, control, tolerance).breaches(), None)
    random, law = np.random.default_rng(0), Control.of_claim(result, exports.folder if rounded else None)
    try:
        trials = Trials(exports, law, ExtremePlants(result, _RUNS, random), tolerance, random)
    except NeverEngagesError:  # then the claim is about no run, which a caution says
        return None
    mission(trials, _PATIENCE).run(thorough=False)
    return next(iter(trials.found.values()), None)


@np.errstate(all="ignore")
def _refutation(exports: Exports) -> str | None:
    result = exports.result
    breach = next(Safety(result).uncovered_starts(), None)
    if breach is None and _first_breach(exports, _QUICK, True):
        # A breach must not be the integrator's doing, nor that of rounding which the claim leaves out.
        breach = _first_breach(exports, _CAREFUL, certified_design(result).loop.timing.deployed)
    if breach is None:
        return None

    def place(state: Array) -> str:
        return ", ".join(f"{name} = {x:.6g}" for name, x in zip(result.model.states, state, strict=True))

    story = (
        f"in a run of the plant as it was typed, from {place(breach.start)}, {breach.cause} "
        f"({place(breach.state)} after {breach.time:.3g} s)"
    )
    left = np.abs(TypedPlants(result, _RUNS, np.random.default_rng(0)).left_at_rest).max(axis=0)
    if result.model.drift != "removed" or not left.any():
        return story
    row = int(left.argmax())
    return (
        f"the proof is of a copy of the plant that was shifted to rest, which leaves out a force of "
        f"{left[row]:.3g} in {result.model.row_name(row)}; {story}"
    )
