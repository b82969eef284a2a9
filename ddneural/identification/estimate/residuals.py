"""What the residuals of a fit show by themselves: jitter and margins."""

from collections.abc import Iterator

import numpy as np

from ddneural.algebra import Array
from ddneural.identification.model_set.contradiction import rounded_up
from ddneural.identification.regression import Rows
from ddneural.identification.samples import Samples
from ddneural.problem import Problem
from ddneural.problem.validation import SettingError
from ddneural.system.model import Model

NOISE_QUANTILE = 0.997
_MARGIN = 1.1


def margin(rows: Rows, unknowns: float) -> float:
    """It grows when few independent rows back each unknown."""
    return _MARGIN + 2 * unknowns / max(len(rows) / rows.overlap - unknowns, 1.0)


def notes(model: Model, noise: Array, estimated: Array) -> Iterator[str]:
    """For logs with derivatives."""
    yield (
        "The error bounds are an estimate from the largest residuals of the fit, not a guarantee. Checked "
        f"against a log, they may fail in {1 - NOISE_QUANTILE:.1%} of it."
    )
    if estimated.any():
        amounts = ", ".join(f"{model.states[i]} {rounded_up(noise[i]):g}" for i in np.flatnonzero(estimated))
        yield (
            f"The sensor noise in the running loop is taken to stay within an estimate: {amounts}. That "
            f"covers {NOISE_QUANTILE:.1%} of the jitter in the logs, and no bias or slow drift."
        )


def jitter(problem: Problem, samples: Samples, slopes: Array, window: float, disturbance: Array) -> Array:
    """That of each state. Stated noise that it clearly exceeds is bad input."""
    found, seconds = _jitter(samples, slopes, window)
    for i, state in enumerate(problem.states.values()):
        if state.measured and state.noise is not None and samples.follows_motion:
            # Jitter about a local mean is at most twice the noise, plus what the model misses meanwhile.
            missed = disturbance[i] + (found[samples.names.index(state.rate)] if state.rate else 0.0)
            steps = np.quantile(np.abs(np.diff(samples.states[i]))[samples.steps > 0], 0.99)
            if found[i] > 3 * state.noise + 2 * seconds * missed + 0.2 * steps:
                cause = f"the logs jitter by more than this allows; noise = {rounded_up(found[i]):g} would do"
                raise SettingError(("states", samples.names[i], "noise"), cause)
    return np.nan_to_num(found)


def _jitter(samples: Samples, slopes: Array, window: float) -> tuple[Array, float]:
    """How far each logged state jitters about the path that the model predicts, and over how many seconds."""
    steps = samples.steps
    reach = int(np.clip(window / samples.usual_step / 16, 2, 25))
    before, after = samples.neighbours(reach)
    count = after - before + 1
    noise = []
    for state, change in zip(samples.states, slopes * steps, strict=True):
        departure = np.append(0.0, np.cumsum(np.where(steps > 0, np.diff(state) - change, 0.0)))
        total = np.append(0.0, np.cumsum(departure))
        jitter = departure - (total[after + 1] - total[before]) / count
        unbiased = np.abs(jitter[count > 1]) * np.sqrt(count / (count - 1))[count > 1]
        noise.append(np.quantile(unbiased, NOISE_QUANTILE))
    return np.array(noise), reach * samples.usual_step
