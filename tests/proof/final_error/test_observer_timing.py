"""The observer's bound loses little to a delay between samples or to jitter, and counts an input's bias."""

from dataclasses import replace
from functools import cache

import numpy as np
from observed_results import pendulum, unproved

import ddneural
from ddneural.budget import Budget
from ddneural.proof.native.branch_and_bound import NativeBackend
from ddneural.proof.observer.observer_conditions import residual_claims
from ddneural.proof.observer.observer_error import error_bound


@cache
def speed_error(**deployment):
    result = unproved(pendulum(**deployment))
    observer = result.model.observer
    return error_bound(result.problem, result.model, observer).constant[1], observer.warm_up


def test_a_delay_between_samples_costs_no_more_than_one_on_a_sample():
    on, between = (speed_error(delay=delay, jitter=1e-9)[0] for delay in (0.01, 0.00971))
    assert between < 1.02 * on


def test_jitter_is_charged_at_the_weight_of_each_switch():
    """The weight of a force on the speed's estimate falls from 1 to 0 over the window."""
    result = unproved(pendulum(jitter=1e-4))
    problems = result.problem, ddneural.load_problem(pendulum())
    more, less = (error_bound(problem, result.model, result.model.observer) for problem in problems)
    observer = result.model.observer
    weights = np.abs(more.kernel[0, :: len(more.ages) // observer.warm_up, 1, 1])
    swing, slips = 2 * 2 * 5, 1e-4 * np.arange(1, len(weights) + 1)
    assert 0.95 < (more.constant - less.constant)[1] / (swing * weights @ slips) < 1.1


def test_a_law_with_memory_gets_raw_readings_and_a_bound_that_holds_its_bias():
    tables = pendulum(delay=0.01)
    tables["inputs"]["u"] |= {"slew": 100, "bias": 0.2}
    design = unproved(tables).design
    observer = design.model.observer
    assert not observer.predicts and np.array_equal(observer.gain[0], np.eye(observer.gain.shape[1])[0])

    def holds(bias):
        tables["inputs"]["u"]["bias"] = bias
        claims = residual_claims(replace(design, problem=ddneural.load_problem(tables)), observer)
        return all(NativeBackend()(claim, Budget()).proved for claim in claims)

    assert holds(0.2) and not holds(0.3)
