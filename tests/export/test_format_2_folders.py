"""Folders of format 2, as its last release wrote them, less their reports. Never write them again.

`released/format_2` has one of each kind. `rounded_equilibrium` and four more put the equilibrium at 3.14159,
and `rounded_input` states a resting input to five decimals. Each folder of `released/format_2_false` says
"certified" of a claim that some plant within its own bounds breaks.
"""

import json
from pathlib import Path

import pytest

import ddneural
from ddneural.export.folder.result_folder import save_result

SOUND, FALSE = (Path(__file__).with_name("released") / name for name in ("format_2", "format_2_false"))
CERTIFIED = sorted({path.name for path in SOUND.iterdir()} - {"uncertified"})


@pytest.mark.parametrize("kind", CERTIFIED)
def test_it_verifies_and_simulates(kind):
    assert json.loads((SOUND / kind / "result.json").read_bytes())["format_version"] == 2
    verification = ddneural.verify(SOUND / kind)
    assert verification.verified, str(verification)
    assert ddneural.simulate(SOUND / kind).neural.converged == 1


def test_one_without_a_proof_still_gives_its_reason():
    assert "holds no proof: there is no band of levels" in str(ddneural.verify(SOUND / "uncertified"))
    with pytest.raises(ddneural.InputError, match=r"controller\.onnx is missing"):
        ddneural.simulate(SOUND / "uncertified")


def test_an_observer_that_jumps_at_the_cut_is_named_and_a_new_save_mends_it(tmp_path):
    verification = ddneural.verify(FALSE / "warm_up_across_the_cut")
    assert not verification.verified and "th can cross the cut" in str(verification)
    save_result(ddneural.load(FALSE / "warm_up_across_the_cut"), tmp_path)
    assert ddneural.verify(tmp_path).verified
