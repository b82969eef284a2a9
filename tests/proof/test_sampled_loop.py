"""The steps that sampling and delay add to the proof, and the cases in which each must refuse."""

from dataclasses import replace

import numpy as np
import pytest
from proved_designs import SAMPLED, design_of, failing, proved, refusal, with_stage
from small_designs import linear_design, plant

from ddneural.budget import Budget
from ddneural.problem import Deployment
from ddneural.proof import conditions
from ddneural.proof.certificate import Stage
from ddneural.proof.native.branch_and_bound import NativeBackend
from ddneural.proof.recheck import recheck
from ddneural.synthesis.level_search.certify import certify
from ddneural.synthesis.slowest_rate import slowest_period


@pytest.mark.parametrize(
    ("field", "factor", "words"),
    [
        ("speeds", [0.8, 1], "how fast x moves"),
        ("speeds", [1, 0.8], "how fast y moves"),
        ("strays", [0.3, 1], "how x strays"),
        ("strays", [1, 0.3], "how y strays"),
        ("inputs", [[0.9, 1]], "lower bound on u"),
        ("inputs", [[1, 0.9]], "upper bound on u"),
    ],
)
def test_each_bound_on_the_motion_between_samples_is_proved(field, factor, words):
    design, witness = proved("deployed")
    assert len(witness.stages) > 1
    changed = with_stage(witness, 1, **{field: getattr(witness.stages[1], field) * factor})
    assert any(words in name for name in failing(design, changed))
    assert not recheck(design, changed, Budget()).certified


@pytest.mark.parametrize("limits", [(-1.0, 3.0), (-3.0, 1.0)])
def test_speeds_and_strays_are_proved_in_both_directions(limits):
    design = design_of({"x": {"u**3": 1}, "y": {"y": -1}}, limits=limits, deployment=SAMPLED)
    inputs, frame = design.problem.limits, np.eye(2)
    widest = max(abs(u**3 - u * limits[1] ** 2) for u in np.linspace(*limits, 1001))
    for factor in (0.99, 1.01):
        speeds = conditions.speed_limits(design, frame, 0.5, inputs, np.array([27 * factor, 1]))
        strays = conditions.stray_limits(
            design, frame, 0.5, inputs, np.zeros(2), np.array([widest * factor, 1])
        )
        for group in (speeds, strays):
            assert all(NativeBackend()(claim, Budget()).proved for claim in group) == (factor > 1)


def test_the_time_before_the_first_update_is_covered():
    design, witness = proved("deployed")
    # With the input at its limit, x reaches (x0 + 3) e^delay − 3.
    assert ((np.sqrt(witness.level) + 3) * np.exp(SAMPLED["delay"]) - 3) ** 2 < witness.guard_level
    assert "first update" in refusal(design, replace(witness, level=0.95 * witness.guard_level))
    assert "first update" in refusal(design, replace(witness, level=witness.guard_level))
    assert "the boundary condition" in refusal(design, replace(witness, guard_level=1.01))


@pytest.mark.parametrize(("period", "delay"), [(0.8, 0.0), (0.001, 0.5)])
def test_a_loop_that_sampling_or_delay_makes_unstable_is_refused(period, delay):
    step, history = 0.001, [1e-3] * 501
    for k in range(60_000):
        if k % round(period / step) == 0:
            push = -3 * history[-1 - round(delay / step)]
        history.append(history[-1] + step * (history[-1] + push))
    assert np.abs(history[-2000:]).max() > 1
    design = design_of(deployment={"period": period, "delay": delay})
    assert not certify(design, Budget()).certified
    witness = proved("deployed")[1]
    assert "the decrease condition" in failing(design, witness)


def test_noise_drift_age_and_rounding_all_reach_the_controller():
    """x' = u = −x̂, with x̂ off by e, has V' = 0 at |x| = e."""

    def holds(stage, floor, period=1e-9, delay=1e-9, **options):
        problem, model = plant({"x": {"u": 1}}, deployment={"period": period, "delay": delay}, **options)
        design = linear_design(problem, model, gain=[1])
        claim = conditions.decrease(design, np.eye(1), 0.9, replace(stage, floor=floor**2), 0.0, exact=False)
        return NativeBackend(max_boxes=10**6)(claim, Budget()).proved

    still = Stage(0.0, np.array([[-1e-9, 1e-9]]), np.ones(1), np.zeros(1))
    for error, stage, options in [
        (0.1, still, {"bounds": {"noise": [0.1]}}),
        (0.1, replace(still, strays=np.array([2.0])), {"period": 0.05}),
        (0.1, replace(still, inputs=np.array([[-2.0, 1.0]])), {"period": 0.05}),
        (0.1, replace(still, inputs=np.array([[-1.0, 2.0]])), {"period": 0.05}),
    ]:
        assert holds(stage, 1.02 * error, **options) and not holds(stage, 0.98 * error, **options)
    assert holds(still, 1e-4) and not holds(still, 1e-7)
    # With no delay the sample has aged under the present input alone, which does no harm. The drift does.
    moving = replace(still, inputs=np.array([[-2.0, 2.0]]))
    assert holds(moving, 1e-3, period=0.05, delay=0.0)
    drifting = replace(moving, strays=np.array([2.0]))
    assert holds(drifting, 0.102, period=0.05, delay=0.0)
    assert not holds(drifting, 0.098, period=0.05, delay=0.0)
    # x⁺ = (1 − period) x overshoots from a period of 1 on, and V then rises within a hold.
    assert not holds(moving, 0.1, period=1.2, delay=0.0)


def test_the_slowest_period_is_proved_and_truly_stable():
    design = proved("nominal")[0]
    period = slowest_period(design, Budget())
    assert 0.02 < period < np.log(2)  # x⁺ = (3 − 2 e^T) x
    problem = design.problem.model_copy(update={"deployment": Deployment(period=period)})
    assert certify(replace(design, problem=problem), Budget()).certified


def test_a_plant_that_bounds_itself_does_not_make_every_period_work():
    problem, model = plant({"x": {"x": 1.0, "x**3": -1.0, "u": 1.0}}, (-1.0, 1.0), {"x": (-4.0, 4.0)})
    period = slowest_period(linear_design(problem, model, [3.0]), Budget())
    assert 0.02 < period < np.log(2)  # near rest, x⁺ = (3 − 2 e^T) x


def test_the_slowest_period_is_at_least_the_certified_one():
    assert slowest_period(proved("deployed")[0], Budget(), most_boxes=1) >= SAMPLED["period"]


def test_a_sampled_loop_takes_no_local_condition_and_no_inputs_below_the_equilibrium():
    design, witness = proved("deployed")
    core = replace(proved("nominal")[1].core, level=witness.inner_level / 2)
    assert "no local condition" in refusal(design, replace(witness, core=core))
    assert "reach above" in refusal(design, with_stage(witness, 1, inputs=np.array([[-3.0, -1.0]])))


def all_proved(group):
    return all(NativeBackend()(claim, Budget()).proved for claim in group)


def test_a_drift_counts_how_the_velocity_changes_within_reach():
    design = linear_design(*plant({"x": {"x": 2, "u": 1}}, deployment=SAMPLED), gain=[3])
    for drift in (0.199, 0.201):
        group = conditions.stray_limits(design, np.eye(1), 0.5, design.problem.limits, [0.1], [drift])
        assert all_proved(group) == (drift > 2 * 0.1)


def test_the_input_bounds_count_the_noise():
    design = linear_design(*plant({"x": {"u": 1}}, bounds={"noise": [0.1]}, deployment=SAMPLED), gain=[1])
    for factors in ([1.01, 1.01], [0.99, 1.01], [1.01, 0.99]):
        inputs = design.controller([0.5 + 0.1]) * [[1, -1]] * factors
        assert all_proved(conditions.input_limits(design, np.eye(1), 0.5**2, inputs)) == (min(factors) > 1)
