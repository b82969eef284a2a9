"""Stretches of the logs that the fit could not explain. A certificate lists those that were left out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ddneural.identification.samples import Samples

_PLACES_SHOWN = 12


@dataclass(frozen=True)
class Glitch:
    run: str
    start: float
    end: float
    place: str
    left_out: bool


def without_glitches(samples: Samples, glitches: Sequence[Glitch]) -> Samples:
    """No sample is left out but those that are listed so."""
    kept, stamps = samples.kept.copy(), samples.time
    if stamps is None:
        stamps = np.arange(len(samples)) - np.searchsorted(samples.run, samples.run) + 1.0
    for glitch in (glitch for glitch in glitches if glitch.left_out):
        in_run = (np.array(samples.run_names) == glitch.run)[samples.run]
        kept &= ~(in_run & (glitch.start <= stamps) & (stamps <= glitch.end))
    return replace(samples, kept=kept)


def listed(places: Sequence[str], most: int = _PLACES_SHOWN) -> str:
    return "; ".join(places[:most]) + (f"; and {len(places) - most} more" if len(places) > most else "")


def spike_note(glitches: Sequence[Glitch]) -> str:
    if glitches[0].left_out:
        fate = 'left out of the fit (model.glitches = "keep" keeps them)'
    else:
        fate = 'kept in the fit (model.glitches = "drop" leaves them out)'
    places = listed([glitch.place for glitch in glitches])
    return f"Spikes that the model cannot explain, such as pushes or sensor glitches, were {fate}: {places}."
