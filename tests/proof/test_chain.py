"""The boundary and decrease conditions and the premises of the chain, each with a case in which it
alone must refuse.
"""

from dataclasses import replace

import numpy as np
import pytest
from proved_designs import CASES, SAMPLED, design_of, failing, proved, refusal, with_stage
from scipy.integrate import solve_ivp

from ddneural.budget import Budget
from ddneural.proof import conditions
from ddneural.proof.certificate import Stage
from ddneural.proof.local import LocalLoop
from ddneural.proof.recheck import recheck
from ddneural.synthesis.level_search.certify import certify
from ddneural.system.model import Spread
from ddneural.system.networks import Scaling


@pytest.mark.parametrize("case", CASES)
def test_the_unit_disc_is_certified(case):
    design, witness = proved(case)
    certificate = recheck(design, witness, Budget())
    assert certificate.certified and 0.98 < witness.guard_level < 1
    assert certificate.volume == pytest.approx(np.pi * witness.level, rel=0.005)
    assert certificate.inner_volume == pytest.approx(np.pi * witness.inner_level, rel=0.005)
    assert (witness.inner_level > 0) == (case in ("disturbed", "noisy", "deployed"))
    assert 0 < certificate.decay_rate < 2


@pytest.mark.parametrize("name", "xy")
@pytest.mark.parametrize("ends", [(-0.9, 1.0), (-1.0, 0.9)])
def test_the_boundary_condition_alone_fails_on_any_one_face(name, ends):
    design, witness = design_of(ranges={name: ends}), proved("nominal")[1]
    assert "the boundary condition" in refusal(design, witness)
    (only,) = failing(design, witness)
    assert f"{name} = {min(ends, key=abs)}" in only


@pytest.mark.parametrize(
    "place", ["(x - 0.5)**2 + (y - 0.4)**2", "(x + 0.99)**2 + y**2", "x**2 + (y + 0.3)**2"]
)
def test_the_decrease_condition_alone_fails_on_a_sliver_that_sampling_misses(place):
    spike = f"exp(-1e11 * ({place}))"
    design = design_of({"x": {"x": 1, "u": 1, f"x*{spike}": 20}, "y": {"y": -1, f"y*{spike}": 20}})
    witness = proved("nominal")[1]
    states = np.random.default_rng(0).uniform(-1, 1, (500_000, 2))
    assert ((states * design.model(states, design.controller(states))).sum(axis=1) < 0).all()
    assert failing(design, witness) == {"the decrease condition"}
    assert not recheck(design, witness, Budget()).certified
    # Left to choose the level, it may only keep clear of the spike.
    clear = certify(design, Budget())
    assert clear.level < {"(x - 0": 0.41, "(x + 0": 0.9801, "x**2 +": 0.09}[place[:6]]


@pytest.mark.parametrize("case", ["spread", "energy"])
def test_a_model_set_with_an_unstable_member_is_refused(case):
    design, witness = proved(case)
    (spread,) = design.model.uncertainty.spreads
    wider = replace(design.model.uncertainty, spreads=(Spread(spread.directions, 7 * spread.weights),))
    design = replace(design, model=replace(design.model, uncertainty=wider))
    assert failing(design, witness) == {"the decrease condition"}
    assert "linearised" in LocalLoop(design, witness.core.frame).failure(witness.core)
    assert not certify(design, Budget()).certified


@pytest.mark.parametrize("multiplier", [1e-3, 1e3])
def test_both_halves_of_youngs_inequality_count(multiplier):
    design, witness = proved("energy")
    core = replace(witness.core, multipliers=witness.core.multipliers * multiplier)
    assert "linearised" in refusal(design, replace(witness, core=core))
    assert "the decrease condition" in refusal(replace(design, alpha=multiplier), witness)
    assert "positive" in refusal(design, replace(witness, core=replace(core, multipliers=-core.multipliers)))
    assert "α" in refusal(replace(design, alpha=-multiplier), witness)


@pytest.mark.parametrize(("case", "reached"), [("disturbed", 0.1**2 + 0.1**2), ("noisy", 0.075**2)])
def test_the_inner_set_holds_where_the_errors_can_keep_the_plant(case, reached):
    design, witness = proved(case)
    assert reached < witness.inner_level < 4 * reached
    if witness.core:
        witness = replace(witness, core=replace(witness.core, level=min(witness.core.level, 0.5 * reached)))
    assert "the decrease condition" in refusal(design, with_stage(witness, 0, floor=0.9 * reached))


def test_inside_the_noise_floor_the_noise_free_loop_must_converge():
    equations = {"x": {"x": 1, "u": 1}, "y": {"y": -1, "y*exp(-1e8*(y - 0.05)**2)": 2}}
    design, witness = design_of(equations, **CASES["noisy"]), proved("noisy")[1]
    assert failing(design, replace(witness, core=replace(witness.core, level=1e-4))) == {
        "the decrease condition"
    }


def test_an_overstated_decay_rate_or_final_error_is_refused():
    design, witness = proved("nominal")
    assert "the decrease condition" in refusal(design, replace(witness, decay_rate=2.01))
    design, witness = proved("disturbed")
    assert "final error of y" in refusal(design, replace(witness, final_error=witness.final_error * [1, 0.9]))
    assert len(conditions.final_errors(design, witness.frame, witness.inner_level, witness.final_error)) == 4


def test_a_least_decay_rate_is_met_or_there_is_no_certificate():
    assert certify(design_of(synthesis={"decay_rate": 1.5}), Budget()).decay_rate >= 1.5
    impossible = design_of(synthesis={"decay_rate": 2.5})
    assert not certify(impossible, Budget()).certified
    assert "decay rate" in refusal(impossible, proved("nominal")[1])


@pytest.mark.parametrize(
    ("case", "changes", "words"),
    [
        ("nominal", {"core": None}, "the local condition is missing"),
        ("nominal", {"level": 2.0}, "levels"),
        ("nominal", {"level": np.nan}, "levels"),
        ("nominal", {"level": -1.0, "guard_level": -1.0}, "levels"),
        ("nominal", {"decay_rate": -5.0}, "decay rate"),
        ("nominal", {"frame": np.ones((2, 2))}, "singular"),
        ("nominal", {"stages": (Stage(0.5),), "core": None}, "the local condition is missing"),
        ("nominal", {"stages": (Stage(0.5),)}, "inner set"),
        ("noisy", {"stages": ()}, "no inner set"),
        ("noisy", {"core": None}, "the local condition is missing"),
        ("disturbed", {"stages": (Stage(2.0),)}, "levels"),
        ("deployed", {"stages": (Stage(0.1),)}, "between samples"),
        ("deployed", {"stages": (Stage(0.1, np.array([[-1, 1.0]]), np.ones(2), np.ones(2)),)}, "every input"),
    ],
)
def test_a_witness_that_leaves_a_step_out_is_refused(case, changes, words):
    design, witness = proved(case)
    assert words in refusal(design, replace(witness, **changes))


def test_a_bound_that_the_model_drops_is_refused():
    nominal, witness = proved("nominal")
    for case in ("disturbed", "noisy"):
        problem = proved(case)[0].problem
        assert "does not carry" in refusal(replace(nominal, problem=problem), witness)
        assert "smaller error bounds" in refusal(
            replace(proved("spread")[0], problem=problem), proved("spread")[1]
        )
    assert "no inner set" in refusal(replace(nominal, problem=proved("deployed")[0].problem), witness)
    assert "limits on every input" in certify(design_of(limits=None, deployment=SAMPLED), Budget()).reason


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"span": np.array([3.001])}, "exceed the limits"),
        ({"bias": np.array([1e-3])}, "exceed the limits"),
        ({"bias": np.array([-1e-3])}, "exceed the limits"),
        ({"limited": (False,)}, "exceed the limits"),
        ({"equilibrium": np.array([1e-12])}, "equilibrium input"),
    ],
)
def test_a_controller_that_leaves_its_limits_or_misses_the_equilibrium_is_refused(changes, words):
    design, witness = proved("nominal")
    controller = replace(design.controller, saturation=replace(design.controller.saturation, **changes))
    assert words in refusal(replace(design, controller=controller), witness)


def test_parts_that_disagree_about_the_equilibrium_are_refused():
    design, witness = proved("nominal")
    moved = Scaling(np.array([1e-12, 0.0]), np.ones(2))
    for part in ("controller", "lyapunov"):
        assert "centred" in refusal(
            replace(design, **{part: replace(getattr(design, part), scaling=moved)}), witness
        )
    assert "equilibrium" in refusal(
        replace(design, model=replace(design.model, state_equilibrium=moved.centre)), witness
    )
    assert "signals" in refusal(replace(design, model=replace(design.model, states=("y", "x"))), witness)


def test_a_kink_that_the_proof_cannot_handle_is_named():
    design = design_of({"x": {"x": 1, "u": 1}, "y": {"y": -1, "y*abs(cos(y) - 1)": -1}})
    assert "kink" in certify(design, Budget()).reason


def test_a_pole_in_the_set_means_no_proof():
    design = design_of({"x": {"x": 1, "u": 1}, "y": {"y": -1, "y*tanh(1/(y - 0.8))**2": -1e-9}})
    assert "pole" in refusal(design, proved("nominal")[1])


def test_a_spent_budget_means_no_proof():
    design, witness = proved("nominal")
    for certificate in (recheck(design, witness, Budget(0.0)), certify(design, Budget(0.0))):
        assert not certificate.certified and "time limit" in certificate.reason


def test_a_slanted_frame_still_covers_every_corner_of_the_ranges():
    design = design_of(ranges={"x": (-0.3, 1.0), "y": (-1.0, 0.2)})
    for frame in np.random.default_rng(0).standard_normal((20, 2, 2)):
        box = conditions.Space(design, frame).box
        corners = np.linalg.solve(frame, np.array([[-0.3, -0.3, 1, 1], [-1, 0.2, -1, 0.2]]))
        assert box == pytest.approx(np.column_stack([corners.min(axis=1), corners.max(axis=1)]))


def test_an_input_that_enters_nonlinearly_is_not_taken_for_affine():
    design = design_of({"x": {"x": 1, "u": 1, "u**3": -0.4}, "y": {"y": -1}})
    level = certify(design, Budget()).level
    ends = [
        solve_ivp(lambda _, x: design.model(x, design.controller(x)), (0, 10), [k * np.sqrt(level), 0]).y[
            0, -1
        ]
        for k in (1.0, 1.05)
    ]
    assert abs(ends[0]) < 1e-3 < 1 < ends[1]


@pytest.mark.parametrize("term", ["1/((x - 0.01)**2 + y**2)", "log((x - 0.01)**2 + y**2 - 1e-6)"])
def test_a_pole_inside_the_inner_set_means_no_proof(term):
    design = design_of({"x": {"x": 1, "u": 1}, "y": {"y": -1, term: 1e-9}}, **CASES["disturbed"])
    assert "inner set" in refusal(design, proved("disturbed")[1])


def test_an_inner_set_is_not_passed_off_as_nominal_convergence():
    design, witness = proved("disturbed")
    assert "nominal" in refusal(replace(design, problem=design_of().problem), witness)
