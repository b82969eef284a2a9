"""The proof of one held step at a time, and for each claim and premise a case that it must refuse."""

from dataclasses import replace

import numpy as np
import pytest
from proved_designs import failing, proved, refusal, typed_design, with_stage
from small_designs import linear_design, plant, typed

from ddneural.budget import Budget
from ddneural.proof.certificate import Stage
from ddneural.proof.chain import claims
from ddneural.proof.native.branch_and_bound import NativeBackend
from ddneural.proof.recheck import recheck
from ddneural.proof.step_conditions import step_decrease
from ddneural.synthesis.level_search.certify import certify
from ddneural.system.design import PendingInputs
from ddneural.system.flow import Integration
from ddneural.system.held_loop import HeldLoop
from ddneural.system.timing import Holds


def with_stepping(witness, **changes):
    return replace(witness, stepping=replace(witness.stepping, **changes))


def retimed(design, **changes):
    deployment = design.problem.deployment.model_copy(update=changes)
    return replace(design, problem=design.problem.model_copy(update={"deployment": deployment}))


@pytest.mark.parametrize(
    ("case", "depth", "inner"),
    [("held", 0, 0.02), ("jittered", 0, 0.03), ("delayed", 1, 0.02), ("queued", 2, 0.02)],
)
def test_a_known_timing_is_proved_step_by_step(case, depth, inner):
    """With jitter and no delay, the acting input stems from a sample in the hold before.

    So no inner band may count on lower speeds than the whole region has, and the jitter times those speeds
    acts as noise down to the equilibrium: 0.02 s · 4.3 / s + 0.005 = 0.091. With that error and the
    disturbance, x' = x − 3.1 (x − 0.091) + 0.02 rests at x = 0.144, where V is 0.025 of the level.
    """
    design, witness = proved(case)
    assert witness.stepping is not None and design.pending_size == depth
    assert 0 < witness.inner_level < inner * witness.level
    assert recheck(design, witness, Budget()).certified


def test_the_step_proves_a_period_that_staleness_cannot():
    design, _ = proved("held")
    assert not certify(retimed(design, period=0.5, jitter=None), Budget()).certified
    assert certify(typed_design("held", deployment={"period": 0.5, "jitter": 0}), Budget()).certified


@pytest.mark.parametrize("band", [0, 1])
def test_the_remainder_is_proved_to_stay_in_each_bands_tube(band):
    design, witness = proved("held")
    narrow = with_stage(witness, band, tube=0.02 * witness.stages[band].tube)
    assert failing(design, narrow) == {"the bound on the remainder of x between updates"}


def test_both_walls_of_the_tube_are_proved():
    """x² bends the path to one side, and its mirror image to the other. Both need the same tube."""
    design, witness = proved("held")
    witness = with_stepping(replace(witness, stages=witness.stages[:1]), integration=Integration(0, False))

    def holds(side, slope):
        problem, model = typed(f"der(x) = u + {side}*0.2*x**2", deployment=dict(design.problem.deployment))
        tubed = with_stage(witness, 0, tube=np.array([[1e-3, slope]]))
        walls = [
            c for c in claims(replace(design, problem=problem, model=model), tubed) if "remainder" in c.name
        ]
        return all(NativeBackend()(wall, Budget()).proved for wall in walls)

    verdicts = [[holds(side, slope) for slope in (0.005, 0.02, 0.04, 0.2)] for side in (-1, 1)]
    assert verdicts[0] == verdicts[1] and set(verdicts[0]) == {False, True}


def test_a_wide_tube_counts_against_the_decrease():
    design, witness = proved("held")
    assert "the decrease condition" in failing(design, with_stage(witness, 0, tube=np.array([[0.5, 0.5]])))


@pytest.mark.parametrize("case", ["jittered", "delayed"])
def test_the_speeds_that_cover_an_uncertain_sample_are_proved(case):
    design, witness = proved(case)
    assert "the bound on how fast x moves between updates" in failing(
        design, with_stage(witness, 0, speeds=0.3 * witness.stages[0].speeds)
    )
    assert "the bound on how fast x moves before the first update" in failing(
        design, with_stage(witness, 0, speeds=0.9 * np.array([3.0]))
    )


def test_the_start_of_a_stepped_loop_is_proved():
    design, witness = proved("delayed")
    narrow = with_stepping(witness, start_tube=0.3 * witness.stepping.start_tube)
    assert failing(design, narrow) == {"the bound on the remainder of x before the first update"}
    assert "the bound on V before the first update" in failing(
        design, replace(witness, level=1.2 * witness.level)
    )
    edge = float(design.lyapunov([0.9]))  # from there, 3 for 0.055 s leads beyond 1
    assert "the boundary condition (x within its range before the first update)" in failing(
        design, replace(witness, level=edge, guard_level=max(edge, witness.guard_level))
    )


def test_the_inner_set_of_a_stepped_loop_is_proved_between_the_updates():
    design, witness = proved("jittered")
    low = with_stepping(witness, inner_level=0.99 * witness.stages[-1].floor)
    assert failing(design, low) == {"the inner set holding the state between updates"}
    lower = with_stage(witness, -1, floor=0.1 * witness.stages[-1].floor)
    assert {"the decrease condition", "staying below a band of levels"} <= failing(design, lower)


def test_a_step_may_not_jump_out_of_the_inner_set():
    design, witness = proved("discrete noisy")
    (stage,) = witness.stages
    reach = np.sqrt(stage.floor / design.lyapunov([1.0]))
    equation = f"next(x) = 1.2*x + 0.2*u + 0.1*x**2 + 0.2*exp(-1e8*(x - {reach / 2})**2)"
    states = {"x": {"noise": 0.005, "disturbance": 0.02}}
    problem, model = typed(equation, states=states, model={"step": 0.5})
    jumpy = replace(design, problem=problem, model=model)
    assert failing(jumpy, with_stepping(witness, inner_level=0.9 * witness.level)) >= {
        "staying below a band of levels"
    }
    assert "the inner set holding the state between updates" in failing(jumpy, witness)


def test_the_decrease_over_a_step_counts_the_longest_hold():
    """x⁺ = (1 − k T) x."""

    def holds(gain, spread, rate):
        design = linear_design(*plant({"x": {"u": 1}}, (-1e4, 1e4)), gain=[gain])
        loop = HeldLoop(Holds(1.0, spread), Integration(), np.zeros((1, 2)), np.zeros(1), np.zeros(1))
        return NativeBackend()(step_decrease(design, np.eye(1), loop, 0.9, 0.1, rate), Budget()).proved

    assert holds(1.8, 0.11, 0.0) and not holds(1.8, 0.112, 0.0)
    rate = -2 * np.log(1 - 0.5 * 0.8) / 1.2
    assert holds(0.5, 0.2, 0.99 * rate) and not holds(0.5, 0.2, 1.01 * rate)


def test_a_loop_that_only_jitter_makes_unstable_is_refused():
    """x⁺ = (1 − 6.2 T) x is stable for T = 0.3, and not for T = 0.33."""

    def certified(jitter):
        problem, model = plant({"x": {"u": 1}}, (-100, 100), deployment={"period": 0.3, "jitter": jitter})
        return certify(linear_design(problem, model, gain=[6.2]), Budget()).certified

    assert certified(0.0) and not certified(0.03)


@pytest.mark.parametrize(
    ("case", "changes"),
    [("held", {"period": 0.9}), ("jittered", {"jitter": 0.05}), ("delayed", {"delay": 0.09})],
)
def test_a_proof_does_not_carry_over_to_a_worse_timing(case, changes):
    design, witness = proved(case)
    assert not recheck(retimed(design, **changes), witness, Budget()).certified


@pytest.mark.parametrize("ends", [(-0.2, 1.0), (-1.0, 0.2)])
def test_a_loop_that_leaves_the_ranges_between_its_samples_is_refused(ends):
    """The speed flips at each update, so x swings out and is back by the next one."""

    def design(ends):
        tables = {"deployment": {"period": 1.0, "jitter": 0}}
        equations = {"x": {"v": 1}, "v": {"u": 1}}
        problem, model = plant(equations, (-30, 30), {"x": ends}, **tables)
        return linear_design(problem, model, gain=[0.4, 1.8], root=[[10, 0.635], [0.254, 1]])

    roomy, tight = design((-1.0, 1.0)), design(ends)
    witness = certify(roomy, Budget(), most_stages=1).witness
    angles = np.linspace(0, 2 * np.pi, 200)
    circle = np.sqrt(witness.level) * np.array([np.cos(angles), np.sin(angles)])
    x, v = edge = np.linalg.solve(roomy.lyapunov.network.linear, circle)
    u = roomy.controller(edge.T)[:, 0]
    assert (
        np.abs(x).max() < 0.2 and (roomy.lyapunov(np.array([x + v + u / 2, v + u]).T) < witness.level).all()
    )
    assert (x + v / 2 + u / 8).max() > 0.2
    assert failing(tight, witness) == {"the boundary condition (x within its range between updates)"}


def test_a_pole_on_the_way_between_updates_means_no_proof():
    design, witness = proved("held")
    equation = "der(x) = x + u + 1e-12*tanh(1/(x - 0.5))"
    problem, model = typed(equation, u={"equilibrium": 0}, deployment=dict(design.problem.deployment))
    undefined = replace(design, problem=problem, model=model)
    assert "pole" in refusal(undefined, witness)
    assert "the model being defined between updates" in failing(undefined, witness)


@pytest.mark.parametrize(
    ("case", "change", "words"),
    [
        ("held", lambda w: with_stage(w, 0, tube=None), "between samples"),
        ("held", lambda w: with_stage(w, 1, tube=-w.stages[1].tube), "between samples"),
        ("held", lambda w: with_stage(w, 1, tube=np.inf * w.stages[1].tube), "between samples"),
        ("jittered", lambda w: with_stage(w, 0, speeds=None), "between samples"),
        ("jittered", lambda w: with_stepping(w, start_tube=None), "between samples"),
        ("held", lambda w: with_stepping(w, inner_level=w.level), "inner level"),
        ("held", lambda w: with_stepping(w, inner_level=0.0), "inner level"),
        ("held", lambda w: with_stepping(w, integration=Integration(-1)), "pieces"),
        ("held", lambda w: with_stepping(w, integration=Integration(40)), "pieces"),
        ("held", lambda w: replace(w, stages=()), "no inner set"),
        ("held", lambda w: replace(w, stepping=None), "between samples"),
        ("discrete", lambda w: replace(w, stepping=None), "needs such a proof"),
        ("discrete", lambda w: with_stepping(w, inner_level=0.1), "inner level"),
        ("discrete", lambda w: replace(w, stages=(Stage(0.9 * w.level),)), "inner set"),
    ],
)
def test_a_stepped_witness_that_leaves_something_out_is_refused(case, change, words):
    design, witness = proved(case)
    assert words in refusal(design, change(witness))


def test_a_step_needs_a_known_timing_and_a_function_of_the_whole_queue():
    design, witness = proved("held")
    assert "known timing" in refusal(retimed(design, jitter=None), witness)
    assert "on its way" in refusal(
        replace(design, pending=PendingInputs(np.zeros((1, 1)), np.eye(1))), witness
    )
    assert "sum of squares" in refusal(
        replace(design, lyapunov=replace(design.lyapunov, form="plain")), witness
    )
    design, witness = proved("queued")
    for pending in (None, proved("delayed")[0].pending):
        assert "on its way" in refusal(replace(design, pending=pending), witness)


@pytest.mark.parametrize(
    "equation",
    ["der(x) = x + u + 0.01*sign(x)**2", "(2 + sign(x))*der(x) = x + u", "der(x) = x + u + sin(sign(x))"],
)
def test_a_step_takes_friction_only_as_the_factor_of_a_force(equation):
    design, witness = proved("held")
    problem, model = typed(equation, deployment=dict(design.problem.deployment))
    assert "factor of a force" in refusal(replace(design, problem=problem, model=model), witness)


@pytest.mark.parametrize("jitter", [None, 0])
def test_a_lag_counts_like_a_delay(jitter):
    """x' = x − 3 x(t − τ) is unstable from τ = 0.44."""

    def certificate(lag):
        deployment = {"period": 0.02, "jitter": jitter}
        problem, model = typed("der(x) = x + u", u={"lag": lag}, deployment=deployment)
        return certify(linear_design(problem, model, gain=[3]), Budget(), most_stages=1)

    lagging = certificate(0.03)
    assert certificate(0.0).level > 1.1 * lagging.level > 0
    assert not certificate(0.5).certified
    assert any("u 0.03 s" in text for text in lagging.assumptions)


def test_a_lag_is_never_dropped():
    design, witness = proved("lagging")
    for lag in (None, np.array([-0.02]), np.array([0.01])):
        assert "lag of u" in refusal(replace(design, model=replace(design.model, input_lag=lag)), witness)
    prompt = typed_design("lagging", u={}).problem
    assert "lag of u" in refusal(replace(design, problem=prompt), witness)
    continuous = design.problem.model_copy(update={"deployment": None})
    assert "add [deployment]" in certify(replace(design, problem=continuous), Budget()).reason
    prompt = retimed(design, delay=0.0)
    assert "first update" in refusal(prompt, replace(witness, level=0.99 * witness.guard_level))
    assert "first update" in refusal(prompt, replace(witness, level=witness.guard_level))


def test_a_bands_speeds_may_not_rest_on_themselves():
    """With no delay, the acting input stems from a sample that was taken in the hold before."""
    design, witness = proved("jittered")
    last = witness.stages[-1]
    slower = replace(last, floor=0.9 * last.floor, speeds=0.99 * last.speeds)
    assert "lower speeds" in refusal(design, replace(witness, stages=(*witness.stages, slower)))


def test_the_rounding_of_the_exports_reaches_a_step(monkeypatch):
    design, witness = proved("held")
    monkeypatch.setattr("ddneural.proof.conditions.float32_error", lambda *_: np.array([0.1]))
    assert "the decrease condition" in failing(design, witness)


def test_the_parts_of_a_remainders_claim_cover_every_mass():
    parts = [c.box for c in claims(*proved("held arm")) if c.name.startswith("the bound on the remainder")][
        :8
    ]
    (axis,) = np.flatnonzero(np.ptp(parts, axis=0).any(axis=1))
    lows, highs = np.array(parts)[:, axis].T
    assert (lows[0], highs[-1]) == (-1, 1) and np.array_equal(lows[1:], highs[:-1])
