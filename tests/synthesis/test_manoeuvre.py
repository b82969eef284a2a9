"""The whole job with a manoeuvre. The stored region stands in for training wherever it can."""

import math
import runpy
from dataclasses import replace

import numpy as np
import pytest
from law_results import onnx_call
from weak_pendulum import SMOOTH, pendulum, stored_swing_up

import ddneural
from ddneural.budget import Budget
from ddneural.proof.manoeuvre.links import Links
from ddneural.synthesis import synthesize
from ddneural.synthesis.lqr import lqr_design
from ddneural.synthesis.manoeuvre.planned_plant import PlannedPlant
from ddneural.synthesis.manoeuvre.search import Search


@pytest.fixture(scope="module")
def stored_region():
    stored = stored_swing_up()
    witness = stored.certificate.witness
    witness = replace(witness, manoeuvre_seconds=None, parts=witness.parts[:-1])

    def by_boxes(regulator, *_):
        design = replace(stored.design, problem=regulator.problem, law=None)
        certificate = replace(stored.certificate, witness=witness)
        return replace(stored, problem=regulator.problem, design=design, certificate=certificate)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(synthesize, "_by_boxes", by_boxes)
        yield stored.certificate.witness.part(Links).ranges


@pytest.fixture(scope="module")
def swing_up(stored_region, tmp_path_factory):
    """With an angle that wraps, and a constraint that the plan must bend around."""
    folder = tmp_path_factory.mktemp("swing") / "result"
    tables = pendulum(th={"angle": True}, constraints={"calm": "w <= 5 + 3*cos(th)**2"})
    result = ddneural.synthesize(tables, out=folder)
    assert result.certificate.certified, result.certificate.reason
    return result, folder


def test_the_folder_verifies_and_says_when_the_region_is_reached(swing_up):
    result, folder = swing_up
    assert ddneural.verify(folder)
    assert result.certificate.manoeuvre_seconds == pytest.approx(0.05 * result.design.law.updates)
    assert result.problem.states["th"].range == (-7.5, 7.5) and not result.warnings
    assert any("turn of the start" in note for note in result.certificate.assumptions)


def test_it_holds_in_gymnasium(swing_up, pytestconfig, monkeypatch):
    pytest.importorskip("gymnasium")
    monkeypatch.syspath_prepend(pytestconfig.rootpath / "benchmarks")
    assert (
        runpy.run_path(str(pytestconfig.rootpath / "benchmarks/swing_ups.py"))["in_gymnasium"](
            swing_up[1], 20
        )
        == 20
    )


@pytest.mark.parametrize(
    ("state", "inside", "planned"),
    [
        ((math.pi + 0.05, -0.05), True, True),
        ((-math.pi + 0.05, 0.05), True, True),
        ((math.pi - 0.01, 0.06), False, False),
        ((0.1, 0.0), True, False),
        ((1.0, 3.0), False, False),
    ],
)
def test_the_start_begins_the_plan_and_the_region_skips_it(swing_up, state, inside, planned):
    (result, folder), law = swing_up, swing_up[0].design.law
    assert np.ravel(onnx_call(folder / "certified_set.onnx")(state, [0.0])) == inside
    action, clock = np.ravel(onnx_call(folder / "controller.onnx")(state, [0.0], [0.0]))
    error = np.array([state[0] % math.tau, state[1]]) - law.path[0]
    wanted = law.inputs[0] + law.gains[0] @ error if planned else result.design.controller(state)
    assert action == pytest.approx(wanted[0], abs=1e-4)
    assert clock == (1 if planned else law.updates)


def test_no_plan_is_made_for_a_start_that_the_region_holds(stored_region, tmp_path):
    tables = pendulum(th={"start": (-0.05, 0.05), "range": tuple(stored_region[0])})
    result = ddneural.synthesize(tables, out=tmp_path)
    assert result.certificate.certified and result.certificate.manoeuvre_seconds is None
    assert ddneural.verify(tmp_path)
    action, memory = np.ravel(onnx_call(tmp_path / "controller.onnx")((0.05, 0.0), [0.0], [0.0]))
    assert (action, memory) == pytest.approx((result.design.controller((0.05, 0.0))[0], 0), abs=1e-4)


def test_where_no_plan_exists_the_message_says_so_and_its_advice_helps():
    """From hanging, a speed below 2 holds too little energy for this motor to lift it."""
    tables = pendulum(w={"range": (-2, 2)})
    reason = ddneural.synthesize(tables).certificate.reason
    assert reason.startswith("no plan was found") and "proof" not in reason and "proved" not in reason
    assert "widen the inputs' limits" in reason
    problem = ddneural.load_problem(tables | {"inputs": {"u": {"limits": (-10, 10)}}})
    model = ddneural.identify(problem).model
    assert next(
        Search(lqr_design(problem, model), PlannedPlant(problem, model, problem.start), Budget()).chains()
    )


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        (pendulum(th={"set_points": (-0.1, 0.1)}), "set_points"),
        (pendulum(u={"slew": 20}), "slew"),
        (pendulum(u={"bias": 0.1}), "bias"),
        (pendulum(deployment={"period": 0.05, "jitter": 0, "filter": True}), "filter"),
        (pendulum(controller={"laws": {"u": "-10*th - 2*w"}}), "[controller]"),
        (pendulum(deployment={"period": 0.05}), "deployment.jitter"),
        (pendulum(th={"angle": True}, equations=[f"{SMOOTH} - 0.1*th"]), "the plant tells one turn"),
        (pendulum(th={"angle": True}, constraints={"cable": "th <= 6"}), "cable tells one turn"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_no_proof_covers_is_refused_by_name(tables, words):
    reason = ddneural.synthesize(tables).certificate.reason
    assert words in reason and ("no proof covers" in reason or "proved only for" in reason)
