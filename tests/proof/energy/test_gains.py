"""The gains of the hold, the delay and the observer, beside the norms of those operators themselves."""

import numpy as np
import pytest
from scipy.linalg import expm
from small_designs import typed

from ddneural.proof.energy.gains import LoopGains
from ddneural.synthesis.observer_design import with_observer
from ddneural.system.timing import Discrete, Held, Stale


def staleness_norm(samples, updates, tick=0.02):
    """Of the map from a rate to its integral since the sample whose update acts, on a fine grid."""
    times = np.arange(tick / 2, updates[-1], tick)
    acting = np.searchsorted(updates, times) - 1
    since = (samples[acting][:, None] < times) * (np.tri(len(times)) - np.eye(len(times)) / 2)
    return np.linalg.norm(tick * since[acting >= 0], 2)


@pytest.mark.parametrize(("delay", "jitter"), [(0, 0), (1, 0), (2.5, 0), (0, 0.2), (0.6, 0.1), (1, 0.4)])
def test_no_timing_within_the_jitter_exceeds_the_staleness_gain(delay, jitter):
    gain, rng, norms = Held((0.0,), 1.0, delay, jitter).staleness_gain, np.random.default_rng(0), []
    for slips in (np.ones((2, 8)), rng.choice((-1, 1), (2, 8)), [np.ones(8), (-1) ** np.arange(8)]):
        samples = np.cumsum(1 + jitter * slips[0]) - 1 - jitter * slips[0][0]
        norms.append(staleness_norm(samples, np.sort(samples + np.maximum(delay + jitter * slips[1], 0))))
    assert 0.6 * gain < max(norms) < 1.001 * gain


def test_an_unknown_delay_counts_in_full_and_a_plant_in_steps_holds_for_one_step_less():
    assert Stale((0.0,), 1.0, 0.5).staleness_gain >= 1.5
    assert Stale((0.0,), 1.0).staleness_gain == pytest.approx(2 / np.pi)
    assert Discrete((0.0,), 3.0, 2.0, step=1.0).staleness_gain == pytest.approx(4.0)


@pytest.mark.parametrize("delay", [0.0, 0.03])
def test_the_observer_passes_no_more_of_a_force_than_its_spread_says(delay):
    period, parts, states = 0.02, 20, {"x": {"rate": "v", "noise": 0.002}, "v": {"measured": False}}
    deployment = {"period": period, "delay": delay, "jitter": 0, "observer": True}
    problem, model = typed("der(v) = 4*sin(x) + u", states=states, deployment=deployment)
    model = with_observer(problem, model)
    observer, gains, tick = model.observer, LoopGains.of(problem, model), period / parts
    weights, a = observer.gain[1, :: observer.block_size], observer.dynamics[:, :2]

    def moved(seconds):
        return expm(a * seconds)[:, 1] * (seconds > 0)

    # The speed's error for a unit impulse of force, so long before the estimate's instant.
    ages = np.arange(tick / 2, delay + period * len(weights), tick)
    readings = [[moved(age - delay - k * period)[0] for k in range(len(weights))] for age in ages]
    kernel = readings @ weights - [moved(age)[1] for age in ages]
    rows = [np.pad(kernel, (k * parts, (60 - k) * parts)) for k in range(60)]
    passed = period * tick * np.linalg.norm(rows, 2) ** 2
    bound = np.einsum("j,j->", observer.mixing[:, 1] ** 2, gains.spreads[:, 1, 1])
    assert 0.5 * bound < passed < 1.002 * bound
    # A force that was at its bound all along misleads the first estimates by no more than the past's energy.
    left = [observer.residuals.forces[1] * tick * np.abs(kernel[k * parts :]).sum() for k in range(60)]
    assert period * np.sum(np.square(left)) < gains.spreads[1, 1, 1] * gains.past[1]
