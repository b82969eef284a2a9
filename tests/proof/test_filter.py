"""The safety filter: what its proof must refuse, and its claim against plants that are written out here."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from proved_designs import failing, refusal
from small_designs import linear_design, typed

from ddneural.algebra import NUMPY
from ddneural.budget import Budget
from ddneural.proof.certificate import Stage
from ddneural.proof.filtering.part import filter_of
from ddneural.proof.filtering.rounding import filter_rounding
from ddneural.proof.native.branch_and_bound import NativeBackend
from ddneural.synthesis.filtering import job
from ddneural.synthesis.filtering.job import certify_filter
from ddneural.synthesis.observer_design import with_observer
from ddneural.synthesis.synthesize import synthesize_model
from ddneural.system.memory import MEMORY_NUMPY
from ddneural.system.safety_filter import HALVINGS

NOISE, PUSH, PERIOD = 0.01, 0.2, 0.05
RUNAWAY, STEPPED = "der(x) = x + b*u", "next(x) = x + 0.025*(x + b*u)"
TIMINGS = {
    "held": (RUNAWAY, {"jitter": 0}),
    "stale": (RUNAWAY, {"delay": 0.01}),
    "delayed": (RUNAWAY, {"jitter": 0, "delay": PERIOD}),
    "observed": (RUNAWAY, {"jitter": 0, "delay": PERIOD, "observer": True}),
    "discrete": (STEPPED, {}),
}


def design_of(case, gain=8, state=None, u=None, **tables):
    """V ≤ 1 ends at x = −0.9, and the wall cuts the set at 0.6."""
    equation, timing = TIMINGS[case]
    stepped = equation == STEPPED
    problem, model = typed(
        equation,
        states={"x": {"noise": NOISE, "disturbance": PUSH * (0.025 if stepped else 1)} | (state or {})},
        u=u,
        model={"step": 0.025} if stepped else None,
        parameters={"b": [0.9, 1.1]},
        deployment={"period": PERIOD, "filter": True} | timing,
        **{"constraints": {"wall": "x <= 0.6"}} | tables,
    )
    model = with_observer(problem, model) if timing.get("observer") else model
    return linear_design(problem, model, [gain], root=[[1 / 0.9]])


@cache
def proved(case):
    certificate = certify_filter(design := design_of(case), 1.0, NativeBackend(), Budget())
    assert certificate.certified, certificate.reason
    return design, certificate.witness


def changed(witness, **factors):
    (barrier,) = witness.parts
    scaled = {name: getattr(barrier, name) * factor for name, factor in factors.items()}
    return replace(witness, parts=(replace(barrier, **scaled),))


def extremes(case, witness):
    """The lowest and the highest x, where every error and command pushes towards the nearer edge."""
    design, random, count = proved(case)[0], np.random.default_rng(0), 2000
    guard, delayed = filter_of(design, witness), case == "delayed"
    side, gain = random.choice((-1.0, 1.0), count), random.choice((0.9, 1.1), count)
    x, last = random.uniform(-1, 1, count), 3 * side
    x = np.where((guard.entry(NUMPY, (x - side * NOISE)[None]) <= 0).all(axis=0), x, 0.0)
    seen = []
    for _ in range(60):
        proposed, obs = side * random.uniform(0, 3, count), (x - side * NOISE)[None]
        action = guard.update(MEMORY_NUMPY, obs, proposed[None], last[None], lambda command: command)[0]
        force = gain * (last if delayed else action) + side * PUSH
        for _ in range(2):
            x = x + 0.025 * (x + force) if case == "discrete" else (x + force) * np.exp(0.025) - force
            seen.append(x)
        last = action
    return np.min(seen), np.max(seen)


@pytest.mark.parametrize("case", ["held", "stale", "delayed", "discrete"])
def test_hostile_commands_come_near_the_edge_and_cross_it_only_without_the_margins(case):
    witness = proved(case)[1]
    low, high = extremes(case, witness)
    assert -0.9 <= low < -0.75 and 0.5 < high <= 0.6
    assert extremes(case, changed(witness, margins=0))[1] > 0.6


@pytest.mark.parametrize("case", TIMINGS)
def test_a_filter_with_its_margin_taken_out_is_refused(case):
    design, witness = proved(case)
    assert refusal(design, changed(witness, margins=0)).startswith("the filter's margin for the level of V")
    only_wall = changed(witness, margins=np.array([1, 1, 1, 0]))
    assert refusal(design, only_wall).startswith("the filter's margin for the constraint wall")


@pytest.mark.parametrize("case", ["held", "discrete"])
def test_a_margin_must_cover_every_error(case):
    """Over one hold the noise, the disturbance and the input's gain add 0.01, 0.01 and 0.015."""
    design, witness = proved(case)
    share = 0.033 / witness.parts[0].margins[3]
    assert "margin for the constraint" in refusal(
        design, changed(witness, margins=np.array([1, 1, 1, share]))
    )


@pytest.mark.parametrize("case", ["delayed", "observed"])
def test_the_entry_must_cover_the_time_before_the_first_update(case):
    design, witness = proved(case)
    assert witness.parts[0].entry_margins[3] > PERIOD * (0.4 + 1.1 * 3 + PUSH)  # how far x can move meanwhile
    short = replace(changed(witness, entry_margins=0.5), estimate_level=0.0)
    assert refusal(design, short).startswith("the entry's margin")


def test_the_bounds_on_the_motion_are_checked():
    design, witness = proved("held")
    assert "how fast x moves" in refusal(design, changed(witness, speeds=0.9))
    assert "how x strays" in refusal(design, changed(witness, strays=0.8))


@pytest.mark.parametrize("case", ["held", "discrete"])
def test_a_backup_law_that_the_disturbance_overcomes_is_refused(case):
    assert "the backup law keeping the constraint wall" in failing(design_of(case, gain=1.3), proved(case)[1])


def test_the_observer_of_a_filter_is_checked():
    design, witness = proved("observed")
    observer = design.model.observer
    bounds = replace(observer.residuals, forces=observer.residuals.forces / 2)
    model = replace(design.model, observer=replace(observer, residuals=bounds))
    assert "what the observer misses" in refusal(replace(design, model=model), witness)


def test_an_exact_plant_still_needs_a_margin_for_float32():
    problem, model = typed(
        "next(x) = 1.1*x + 0.1*u", model={"step": 0.1}, deployment={"period": 0.1, "filter": True}
    )
    design = linear_design(problem, model, [4], root=[[2]])
    witness = certify_filter(design, 1.0, NativeBackend(), Budget()).witness
    rounding = filter_rounding(filter_of(design, witness))
    assert 1e-7 < rounding.tests[0] < 1e-4
    for name, error in (("margins", rounding.tests), ("entry_margins", rounding.entry)):
        slight = replace(witness, parts=(replace(witness.parts[0], **{name: error / 2}),))
        assert "margin for the level of V" in refusal(design, slight)


def test_a_filter_holds_the_start_and_claims_no_more_than_safety():
    design, witness = proved("held")
    assert "holding the start" in refusal(design_of("held", state={"start": [-0.95, 0.0]}), witness)
    assert "wall in the start" in refusal(design_of("held", state={"start": [0.0, 0.7]}), witness)
    for claim in ({"decay_rate": 0.1}, {"final_error": np.ones(1)}, {"stages": (Stage(0.1),)}):
        assert "nothing about coming to rest" in refusal(design, replace(witness, **claim))
    assert "none below zero" in refusal(design, changed(witness, strays=-1))
    assert "does not cover deployment.filter" in refusal(design, replace(witness, parts=()))


@pytest.mark.parametrize(
    ("keys", "name"),
    [
        ({"state": {"set_points": [-0.1, 0.1]}}, "set_points"),
        ({"state": {"tolerance": 0.1}}, "tolerance"),
        ({"u": {"slew": 10}}, "slew"),
        ({"synthesis": {"decay_rate": 0.1}}, "synthesis.decay_rate"),
    ],
)
def test_what_a_filter_does_not_cover_is_refused_by_name(keys, name):
    design = design_of("held", **keys)
    assert name in refusal(design, proved("held")[1])
    assert name in synthesize_model(design.problem, design.model, Budget()).certificate.reason


def test_a_bias_widens_the_margins(monkeypatch):
    design, plain = design_of("held", u={"bias": 0.4}), proved("held")[1]
    assert "bias" in refusal(design, plain)
    monkeypatch.setattr(job, "_MOST_ROUNDS", 1)
    witness = synthesize_model(design.problem, design.model, Budget()).certificate.witness
    assert witness.parts[0].margins[3] > plain.parts[0].margins[3] + PERIOD * 0.4


def test_a_command_is_changed_as_little_as_the_search_can_tell():
    guard = filter_of(*proved("held"))
    obs, full = np.linspace(-0.5, 0.56, 200)[None], np.full((1, 200), 3.0)
    actions = guard.update(MEMORY_NUMPY, obs, full, full, lambda command: command)
    most = np.minimum((0.6 - guard.margins[3] - obs) / PERIOD - obs, 3.0)
    assert (actions[most == 3] == 3).all() and (most < 0).any()
    assert (actions <= most + 1e-9).all() and (actions >= most - 6 / 2**HALVINGS).all()


def test_a_disturbance_that_no_command_can_meet_gets_a_reason(monkeypatch):
    monkeypatch.setattr(job, "_MOST_ROUNDS", 1)
    design = design_of("held", state={"disturbance": 4.0})
    certificate = job.synthesize_filter(design.problem, design.model, NativeBackend(), Budget()).certificate
    assert not certificate.certified and "backup law" in certificate.reason
