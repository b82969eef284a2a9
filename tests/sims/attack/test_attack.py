"""With a mend taken out, the attack alone must refuse the certificate that the prover then gives."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import onnx
import pytest
import restless_plants as cases

import ddneural
from ddneural.sims.attack.refutation import refutation
from ddneural.sims.attack.typed_plants import TypedPlants
from ddneural.system.model import Model

STORED = Path(__file__).parents[2] / "export" / "released" / "format_2"


@pytest.fixture
def shifted_to_rest(monkeypatch):
    """Each model is shifted to rest, as in format 2, and nothing asks what that takes out."""

    def shifted(problem, model):
        return replace(model, drift="removed")

    monkeypatch.setattr("ddneural.identification.steps.with_drift", shifted)
    monkeypatch.setattr("ddneural.proof.premises._drift_flaw", lambda *_: None)


@pytest.mark.parametrize(
    "name", ["steep_term", "stiff_coupling", "rounded_hover", "gain_by_run", "load_and_disturbance"]
)
def test_the_attack_alone_refutes_what_format_2_certified(name):
    folder = STORED.with_name("format_2_false") / name
    assert "leaves out a force" in refutation(ddneural.load(folder), folder)


@pytest.mark.parametrize("case", [cases.steep_term, cases.load_and_disturbance])
def test_a_force_that_the_model_lost_is_found(case, shifted_to_rest, tmp_path):
    result = ddneural.synthesize(*case(), out=tmp_path)
    assert not result.certificate.certified and "ddneural is at fault" in result.certificate.reason
    assert not (tmp_path / "controller.onnx").exists()


def test_an_observer_that_jumps_at_the_cut_is_found(monkeypatch):
    monkeypatch.setattr("ddneural.export.estimation.crossing_angles", lambda *_: [])
    result = ddneural.synthesize(*cases.coasting_rotor())
    assert (
        "ddneural is at fault" in result.certificate.reason and "the estimate of" in result.certificate.reason
    )


@pytest.mark.parametrize("kind", ["intervals", "estimated", "robust", "discrete_time", "observer"])
def test_the_plants_owe_nothing_to_the_models_own_dynamics(kind, monkeypatch):
    result = ddneural.load(STORED / kind)
    for name in ("sides", "resting_terms", "term_values", "mass_entries"):
        monkeypatch.delattr(Model, name)
    assert refutation(result, STORED / kind) is None


def test_a_final_error_that_is_too_small_is_found():
    result = ddneural.load(STORED / "estimated")
    witness = replace(result.certificate.witness, final_error=0.02 * result.certificate.witness.final_error)
    false = replace(result, certificate=replace(result.certificate, witness=witness))
    assert "did not stay within the final error" in refutation(false, STORED / "estimated")


def test_a_stated_disturbance_that_the_model_dropped_is_found():
    result = ddneural.load(STORED / "rounded_equilibrium")
    settings = result.problem.model.model_copy(update={"disturbances": (0.1,)})
    false = replace(result, problem=result.problem.model_copy(update={"model": settings}))
    assert "did not stay within the final error" in refutation(false, STORED / "rounded_equilibrium")


def test_a_faulty_export_is_found(tmp_path):
    folder = shutil.copytree(STORED / "nominal_library", tmp_path / "copy")
    model = onnx.load(folder / "controller.onnx")
    for node in model.graph.node:
        node.op_type = {"Tanh": "Neg"}.get(node.op_type, node.op_type)
    onnx.save(model, folder / "controller.onnx")
    assert "it left the ranges" in refutation(ddneural.load(folder), folder)


def test_a_set_that_is_exported_too_large_is_found():
    result = ddneural.load(STORED / "nominal_library")
    witness = replace(result.certificate.witness, level=0.9 * result.certificate.level)
    smaller = replace(result, certificate=replace(result.certificate, witness=witness))
    assert "says inside just beyond the set" in refutation(smaller, STORED / "nominal_library")


def test_a_prediction_that_stops_at_the_cut_is_no_breach():
    problem, _ = cases.coasting_rotor()
    problem["model"]["equations"], problem["deployment"]["delay"] = ["der(w) = 0.3*sin(th) + u"], 0.05
    problem["states"]["th"]["noise"] = 0.001
    problem |= {"controller": {"laws": {"u": "-2*th - 2.5*w"}}, "synthesis": cases.QUADRATIC}
    certificate = ddneural.synthesize(problem).certificate
    assert certificate.certified, certificate.reason


@pytest.mark.parametrize("printed", [[], {"b": 1}, {"b": {"low": 0.9}}, {"b": {"low": "a", "high": "b"}}])
def test_a_damaged_summary_of_the_fit_is_passed_over(printed):
    result = ddneural.load(STORED.with_name("format_2_false") / "gain_by_run")
    plants = TypedPlants(replace(result, fit={"parameters": printed}), 8, np.random.default_rng(0))
    assert np.abs(plants.left_at_rest).max() == pytest.approx(0.63, abs=0.01)
