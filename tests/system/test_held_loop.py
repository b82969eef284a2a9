"""The timing of a held loop against real schedules, and what reaches the controller in one step."""

import itertools
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from small_designs import linear_design, plant, typed

from ddneural.algebra import NUMPY
from ddneural.problem import Deployment
from ddneural.system.closed_loop import ClosedLoop
from ddneural.system.design import PendingInputs
from ddneural.system.flow import Integration
from ddneural.system.held_loop import Draws, HeldLoop, Start, Step, pending_widths
from ddneural.system.timing import Holds, timing_of


def timed(deployment, lag=0.0):
    problem, model = plant({"x": {"u": 1}})
    problem = problem.model_copy(update={"deployment": Deployment(**deployment)})
    return problem, replace(model, input_lag=np.array([lag]))


def schedules(random, period, delay, jitter, lag):
    """The exact times of samples and of their updates. Each interval and each delay is at an extreme."""
    h, d, j, lag = map(Fraction, (period, delay, jitter, lag))
    picks = [([a] * 8, [b, c] * 4) for a, b, c in itertools.product((-1, 1), repeat=3)]
    for intervals, delays in picks + random.choice([-1, 1], (6, 2, 8)).tolist():
        samples = [0, *itertools.accumulate(h + j * side for side in intervals[1:])]
        yield samples, [s + max(d + j * side, 0) + lag for s, side in zip(samples, delays, strict=True)]


def test_the_timing_covers_every_schedule():
    random, depths = np.random.default_rng(0), set()
    for _ in range(150):
        period = random.uniform(0.01, 0.3)
        delay = period * random.choice([0, 1, 2, *random.uniform(0, 3, 3)])
        jitter, lag = (
            period * random.choice([0, *random.uniform(0, 0.4, 2)]),
            period * random.choice([0, 0.6]),
        )
        problem, model = timed({"period": period, "delay": delay, "jitter": jitter}, lag)
        holds = timing_of(problem, model).holds
        for samples, updates in schedules(random, period, delay, jitter, lag):
            assert updates[0] <= timing_of(problem, model).longest_delay
            assert max(np.subtract(updates[1:], samples[:-1])) <= timing_of(problem, model).oldest_sample
            if holds is None:
                continue
            depths.add(depth := holds.depth)
            assert abs(updates[0] - Fraction(holds.wait)) <= holds.wait_spread
            for k in range(depth):  # the samples before the first update
                share = Fraction(k * holds.period / holds.wait)
                assert samples[k] <= updates[0] and share <= 1
                assert abs(samples[k] - share * updates[0]) <= holds.slip
            for k in range(7 - depth):
                hold, sample = updates[k + 1] - updates[k], samples[k + depth]
                assert hold > 0 and abs(hold - Fraction(holds.period)) <= holds.spread
                assert sample <= updates[k + 1]
                assert abs(sample - updates[k] - Fraction(holds.sample) * hold) <= holds.slip
    assert depths >= {0, 1, 2, 3}


def test_no_timing_is_known_without_jitter_or_with_unequal_lags():
    assert timing_of(*timed({"period": 0.1})).holds is None
    problem, model = timed({"period": 0.1, "jitter": 0})
    assert timing_of(problem, model).holds == Holds(0.1)
    assert timing_of(problem, replace(model, input_lag=np.array([0.0, 0.01]))).holds is None


@pytest.mark.parametrize(("period", "delay", "lag"), [(1, 0, 0), (2, 1, 0), (2, 1, 1), (3, 2, 2), (1, 2, 0)])
def test_a_discrete_timing_counts_whole_steps(period, delay, lag):
    deployment = {"period": 0.1 * period, "delay": 0.1 * delay}
    tables = {"model": {"step": 0.1}, "u": {"lag": 0.1 * lag}, "deployment": deployment}
    holds = timing_of(*typed("next(x) = x + u", **tables)).holds
    assert (holds.period, holds.wait) == pytest.approx((0.1 * period, 0.1 * (delay + lag)))
    assert 0 <= holds.sample < 1 and not holds.spread and not holds.slip
    assert (holds.depth - holds.sample) * period == pytest.approx(delay + lag)


def test_inputs_with_unequal_lags_may_stem_from_different_samples():
    problem, model = timed({"period": 0.1})

    for lags in ((0.1, 0.1), (0.2, 0.0, 0.2), (0.3, 0.1, 0.2)):
        lagging = replace(model, input_lag=np.array(lags))
        loop = ClosedLoop.of(problem, lagging, None)
        samples = loop.sensing(np.ones((len(lags), 2)), np.ones(1)).samples
        # Two inputs have one sample exactly if they have one lag, and every sample is used.
        assert np.array_equal(np.equal.outer(samples, samples), np.equal.outer(lags, lags))
        assert set(samples) == set(range(len(set(lags))))


def integrator(holds, bounds=None, limits=(-1e4, 1e4), **allowances):
    """x' = u = −x, and W = x² + ‖η‖²."""
    design = linear_design(*plant({"x": {"u": 1}}, limits, bounds=bounds), gain=[1])
    if holds.depth:
        design = replace(design, pending=PendingInputs(np.zeros((1, holds.depth)), np.eye(holds.depth)))
    sizes = {"tube": np.zeros((1, 2)), "speeds": np.zeros(1), "rounding": np.zeros(1)}
    sizes |= {name: np.array(value) for name, value in allowances.items()}
    return design, HeldLoop(holds, Integration(), **sizes)


def every_corner(count):
    return Draws(np.array(list(itertools.product((-1.0, 1.0), repeat=count))).T)


@pytest.mark.parametrize(
    ("holds", "options", "greatest"),
    [
        (Holds(1.0), {"bounds": {"noise": [0.1]}}, 0.1**2),
        (Holds(1.0, slip=0.05), {"speeds": [2.0]}, 0.1**2),
        (Holds(1.0), {"rounding": [0.1]}, 0.1**2),
        (Holds(1.0), {"tube": [[0.1, 0.4]]}, 0.3**2),
        (Holds(1.0, 0.5), {"bounds": {"disturbance": [0.2]}}, 0.3**2),
        (Holds(1.0, depth=1), {"bounds": {"noise": [0.1]}}, 0.1**2),
        (Holds(1.0, depth=1, sample=0.5), {"bounds": {"noise": [0.1]}}, 0.1**2),
        (Holds(1.0, depth=1, sample=0.5, slip=0.05), {"speeds": [2.0]}, 0.1**2),
        (Holds(1.0, depth=1, sample=0.5), {"bounds": {"disturbance": [0.2]}}, 0.2**2 + 0.3**2),
    ],
)
def test_each_error_reaches_the_end_of_a_step(holds, options, greatest):
    design, loop = integrator(holds, **options)
    rest = np.zeros((1, 1))
    step = Step(loop, NUMPY, design, rest, rest, every_corner(loop.unknowns(design)))
    assert step.following().max() == pytest.approx(greatest)


def test_a_step_moves_the_queue_of_inputs_on():
    design, loop = integrator(Holds(0.5, depth=2, sample=0.4))
    design = replace(
        design, pending=PendingInputs(np.array([[0.3, -0.2]]), np.array([[1.0, 0.5], [0.0, 2.0]]))
    )
    state, acting, waiting = 0.8, -0.5, 0.25
    pending = np.array([[acting + state], [waiting + state]])
    step = Step(loop, NUMPY, design, np.array([[state]]), pending, every_corner(loop.unknowns(design)))
    end, seen = state + 0.5 * acting, state + 0.2 * acting
    first, second = waiting + end, end - seen
    expected = (end + 0.3 * first - 0.2 * second) ** 2 + (first + 0.5 * second) ** 2 + (2 * second) ** 2
    assert step.following() == pytest.approx(expected)


@pytest.mark.parametrize("side", [-1, 1])
def test_the_start_allows_for_any_input_and_the_longest_wait(side):
    holds = Holds(1e-4, depth=2, wait=1.5e-4, wait_spread=0.5e-4)
    design, loop = integrator(holds, limits=sorted([side * 2e3, -side * 1e3]))
    start = Start(loop, NUMPY, design, np.zeros((1, 1)), every_corner(loop.unknowns(design, True)))
    # The end is at 0.4. The first sample saw 0, and the second, two thirds of the way, any of −0.13 to 0.27.
    end, sample = side * 0.4, -side * 0.2 * 2 / 3
    now, answer = design.controller(np.array([[end], [sample]]))[:, 0]
    assert start.following().max() == pytest.approx(end**2 + now**2 + (answer - now) ** 2)


def test_the_bounds_on_the_queue_span_any_two_inputs_within_the_limits():
    design, _ = integrator(Holds(1.0, depth=2), limits=(-0.1, 0.7))
    assert all(Fraction(width) >= Fraction(0.7) + Fraction(0.1) for width in pending_widths(design))
    assert len(pending_widths(design)) == 2
