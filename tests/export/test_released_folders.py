"""Folders of format 1, as release 0.1.0 wrote them. Never write `released/` again.

All are for a pendulum. `nominal` has a scaled input, `deployed` a wrapped angle, and `robust` a bias of 0.8
that its equilibrium input holds. `loose_bound` has the same bias, but claims rest with an input of 0.
"""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import pytest

import ddneural
from ddneural.export.embedded.format_1 import claims_of_format_1
from ddneural.export.folder.claims import summary
from ddneural.export.folder.result_folder import check_folder, load_result, save_result
from ddneural.problem import Deployment

RELEASED = Path(__file__).with_name("released")
every_scope = pytest.mark.parametrize("scope", ["nominal", "robust", "deployed"])


def mismatches(folder):
    result = load_result(folder)
    return "\n".join(check_folder(folder, result, result.certificate))


@every_scope
def test_it_verifies(scope):
    assert json.loads((RELEASED / scope / "result.json").read_bytes())["format_version"] == 1
    verification = ddneural.verify(RELEASED / scope)
    assert verification.verified, str(verification)
    assert verification.certificate.scope == scope


@every_scope
def test_it_simulates(scope):
    comparison = ddneural.simulate(RELEASED / scope)
    assert comparison.neural.converged == 1


@every_scope
def test_saved_anew_it_is_format_2_and_still_matches(scope, tmp_path):
    save_result(load_result(RELEASED / scope), tmp_path)
    assert json.loads((tmp_path / "certificate.json").read_bytes())["format_version"] == 3
    assert mismatches(tmp_path) == ""


def test_keys_that_are_added_later_do_not_reach_format_1():
    class Later(Deployment):
        further: float = 0.0

    result = load_result(RELEASED / "deployed")
    timing = Later(**result.problem.deployment.model_dump())
    claims = summary(replace(result, problem=result.problem.model_copy(update={"deployment": timing})))
    assert "further" in claims["deployment"]
    stored = json.loads((RELEASED / "deployed" / "certificate.json").read_bytes())
    assert claims_of_format_1(claims | {"further": 1}) | {"files": stored["files"]} == stored


def test_a_drift_that_was_left_out_is_named_and_survives_a_new_save(tmp_path):
    verification = ddneural.verify(RELEASED / "loose_bound")
    assert not verification.verified
    assert "at rest in omega at the equilibrium, but its own fit gives omega' = 0.8" in str(verification)
    save_result(load_result(RELEASED / "loose_bound"), tmp_path)
    assert "at rest in omega" in mismatches(tmp_path)


def test_a_drift_within_the_fits_error_or_the_disturbance_is_no_fault(tmp_path):
    result = load_result(RELEASED / "loose_bound")
    model, bounds = result.model, result.model.uncertainty
    for honest in (
        replace(model, coefficient_error=model.coefficient_error + 0.3),
        replace(model, uncertainty=replace(bounds, disturbance=bounds.disturbance + 0.9)),
    ):
        save_result(replace(result, model=honest, design=replace(result.design, model=honest)), tmp_path)
        assert mismatches(tmp_path) == ""


@pytest.mark.parametrize(
    ("old", "new", "fault"),
    [
        ('"sin(theta)"', '"theta"', "the term 'theta' is not periodic in theta"),
        ("[2.1, 4.2]", "[0.0, 6.3]", "theta has angle = true, but the exports do not wrap it"),
    ],
)
def test_a_fault_about_an_angle_is_named(old, new, fault, tmp_path):
    folder = shutil.copytree(RELEASED / "deployed", tmp_path / "edited")
    stored = folder / "result.json"
    stored.write_bytes(stored.read_bytes().replace(old.encode(), new.encode()))
    assert fault in mismatches(folder)
    # New exports mend the first fault. The second is in the claim itself.
    save_result(load_result(folder), tmp_path / "anew")
    assert (fault in mismatches(tmp_path / "anew")) == ("do not wrap" in fault)
