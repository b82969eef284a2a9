"""Inputs that the plant feels after a delay, or through a slow actuator that nothing measures."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ddneural.identification.lags import delayed
from ddneural.identification.samples import Samples
from ddneural.identification.selection.candidates import linear_terms
from ddneural.identification.selection.subsets import FLOOR, Subsets
from ddneural.identification.selection.terms import Chosen, Table
from ddneural.problem import Problem
from ddneural.system.terms import parse_term

_DELAYS = (1, 2, 3, 4, 6, 8, 11, 16, 22, 32)  # steps
_TIME_CONSTANTS = (2, 3, 4, 6, 8, 11, 16, 22, 32, 45, 64)  # steps
_DELAY_GAIN, _LAG_GAIN = 0.9, 0.85  # of the error: a hidden state costs the proof more than a delay


@dataclass(frozen=True)
class Lateness:
    """Every input is `delay` seconds late, or else passes a first-order lag of `time_constant`."""

    delay: float = 0.0
    time_constant: float = 0.0

    def felt(self, samples: Samples) -> Samples:
        from scipy.signal import lfilter

        samples = delayed(samples, np.full(len(samples.inputs), self.delay))
        if not self.time_constant:
            return samples
        fading, index = math.exp(-samples.usual_step / self.time_constant), np.arange(len(samples))
        start = np.searchsorted(samples.run, samples.run)
        # Each value is the actuator's mean over the step. A run begins with the actuator settled.
        smooth = lfilter([(1 - fading) / 2] * 2, [1, -fading], samples.inputs)
        smooth -= (smooth - samples.inputs)[:, start] * fading ** (index - start)
        return replace(samples, inputs=smooth)


def find_lateness(problem: Problem, samples: Samples, found: Mapping[int, Chosen], hidden: bool) -> Lateness:
    """The one with which the terms `found` predict clearly best. Only if `hidden` may it be a lag."""
    step, (starts, ends) = samples.usual_step, samples.stretches
    longest = np.median(samples.clock[ends] - samples.clock[starts]) / step / 8
    trials = {Lateness(): 1.0} | {Lateness(delay=k * step): _DELAY_GAIN for k in _DELAYS if k <= longest}
    trials |= {
        Lateness(time_constant=k * step): _LAG_GAIN for k in _TIME_CONSTANTS if hidden and k <= longest
    }
    linear = [parse_term(text, samples.names) for text in ("1", *linear_terms(problem).values())]
    terms = list(dict.fromkeys([*linear, *(term for chosen in found.values() for term in chosen.terms)]))

    def error(lateness: Lateness) -> float:
        table, logs = Table(problem, lateness.felt(samples), terms), []
        for i, chosen in found.items():
            subsets = Subsets(table.rows(i, chosen.window), np.ones(len(terms)))
            own = tuple(k for k, term in enumerate(terms) if term in linear or term in chosen.terms)
            logs.append(math.log(math.hypot(subsets.errors([own])[0], 3 * FLOOR)))
        return sum(logs) - math.log(trials[lateness])

    return min(trials, key=error)
