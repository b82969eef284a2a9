"""Storage, and what `check_folder` notices."""

import dataclasses
import hashlib
import json
import shutil
import subprocess
import sys

import casadi
import numpy as np
import onnx
import pytest
from made_results import CART, CASES, PENDULUM, STRICT_C, made_result, tool

from ddneural.errors import InputError
from ddneural.export.folder.files import EXPORTS
from ddneural.export.folder.result_folder import check_folder, ensure_writable, load_result, save_result
from ddneural.proof.certificate import Certificate
from ddneural.runs import LogFile


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("original")
    save_result(made_result(), folder, {"report.html": b"<p>report</p>"})
    return folder


@pytest.fixture
def folder(original, tmp_path):
    return shutil.copytree(original, tmp_path / "moved")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def mismatches(folder, **proved):
    return "\n".join(
        check_folder(folder, load_result(folder), dataclasses.replace(made_result().certificate, **proved))
    )


def edit(path, place, change):
    data = node = json.loads(path.read_text(encoding="utf-8"))
    *outer, last = (int(key) if key.isdigit() else key for key in place.split("/"))
    for key in outer:
        node = node[key]
    if change is ...:
        del node[last]
    else:
        node[last] = change(node[last]) if callable(change) else change
    path.write_text(json.dumps(data))


def update_digest(folder, name):
    edit(
        folder / "certificate.json", f"files/{name}", hashlib.sha256((folder / name).read_bytes()).hexdigest()
    )


def unproved(result, **changes):
    return dataclasses.replace(result, certificate=Certificate("nominal", reason="too hard"), **changes)


def assert_same(first, second):
    if dataclasses.is_dataclass(first):
        assert type(first) is type(second)
        for field in dataclasses.fields(first):
            assert_same(getattr(first, field.name), getattr(second, field.name))
    elif isinstance(first, tuple):
        assert isinstance(second, tuple)
        for pair in zip(first, second, strict=True):
            assert_same(*pair)
    elif isinstance(first, np.ndarray):
        assert (first.shape, first.tobytes()) == (second.shape, second.tobytes())
    else:
        assert first == second


@pytest.mark.parametrize("case", [*CASES.values(), (CART,)])
def test_a_result_reads_back_bit_for_bit_and_saves_to_the_same_bytes(case, tmp_path):
    result = made_result(*case)
    save_result(result, tmp_path / "a")
    loaded = load_result(tmp_path / "a")
    assert_same(result, loaded)
    save_result(loaded, tmp_path / "b")
    assert contents(tmp_path / "a") == contents(tmp_path / "b")
    assert check_folder(tmp_path / "a", loaded, result.certificate) == []


def test_the_certificate_is_strict_json_with_the_promised_keys(tmp_path):
    result = dataclasses.replace(made_result(*CASES["odd"]), fit={"rms": float("nan")})
    save_result(result, tmp_path)
    claims = json.loads((tmp_path / "certificate.json").read_bytes(), parse_constant=pytest.fail)
    assert (claims["format_version"], claims["status"], claims["scope"]) == (3, "certified", "robust")
    assert (claims["states"], claims["inputs"]) == (list(result.problem.states), list(result.problem.inputs))
    assert (claims["level"], claims["inner_level"]) == (
        result.certificate.level,
        result.certificate.level / 10,
    )
    assert (claims["volume"], claims["assumptions"]) == (10.0, ["The model is exact."])
    assert claims["limits"]["-u[2]"] is None
    assert claims["final_error"]["a*/b"] == 0.1


def test_no_path_of_this_machine_is_stored(tmp_path):
    logs = [str(tmp_path / "private" / "run.csv"), r"C:\private\other.csv", "logs/*.csv"]
    save_result(made_result({**PENDULUM, "data": {"logs": logs}}), tmp_path)
    assert load_result(tmp_path).problem.data.logs == ("run.csv", "other.csv", "logs/*.csv")
    assert not any(b"private" in content for content in contents(tmp_path).values())


@pytest.mark.parametrize("name", ["result.json", "certificate.json"])
def test_a_newer_format_is_neither_read_nor_overwritten(folder, name):
    edit(folder / name, "format_version", 4)
    for action in (load_result, ensure_writable):
        with pytest.raises(InputError, match=rf"{name}: has format version 4.*upgrade ddneural"):
            action(folder)


@pytest.mark.parametrize(
    ("place", "change", "cause"),
    [
        ("design/controller/network/linear/0/0", float("nan"), "NaN is not a finite"),
        ("design/controller/network/linear/0/0", "1", "linear must hold finite numbers"),
        ("design/controller/network/layers/0/0/3", [1.0], "rows of equal length"),
        ("design/controller/network/layers/0/1", lambda bias: bias[:1], r"layers\[0\]\[1\] has the shape"),
        ("design/lyapunov/form", "plain", "linear has the shape"),
        ("design/lyapunov", ..., "lacks the key 'lyapunov'"),
        ("design/controller/saturation/clipped", True, "only the LQR baseline"),
        ("certificate/witness/level", -1, "level is not positive"),
        ("design/gain", 1, "unknown key 'gain'"),
        ("design", None, "a proof but no design"),
        ("model/states", lambda names: names[::-1], "problem's order"),
        ("model/terms/0", "__import__('os')", "unknown function"),
        ("model/terms/0", {"text": "q", "names": ["q"]}, r"terms\[0\] has the unknown name 'q'"),
        ("certificate/volume", "big", r"result\.certificate\.volume must be a valid number"),
        ("model", ..., "result lacks the key 'model'"),
        ("problem/states/theta/equilibrium", 3.0, "problem's equilibrium"),
        ("problem/inputs/torque/limits", [1, -1], "low below high"),
        ("certificate/witness/frame", [[1.0]], "frame has the shape"),
        ("format_version", ..., "no valid format_version"),
    ],
)
def test_a_damaged_result_is_refused_with_its_place_and_cause(folder, place, change, cause):
    edit(folder / "result.json", place, change)
    with pytest.raises(InputError, match=rf"result\.json: .*{cause}"):
        load_result(folder)


def test_a_design_cannot_bring_a_problem_of_its_own(folder):
    edit(folder / "result.json", "design/problem", PENDULUM)
    with pytest.raises(InputError, match="another problem"):
        load_result(folder)


def places(node, prefix=""):
    entries = (
        node.items() if isinstance(node, dict) else enumerate(node[:1]) if isinstance(node, list) else ()
    )
    for key, value in entries:
        yield f"{prefix}{key}"
        yield from places(value, f"{prefix}{key}/")


def test_no_damage_to_any_value_escapes_as_another_error_or_goes_unnoticed(folder):
    path, rng = folder / "result.json", np.random.default_rng(0)
    whole = path.read_bytes()
    junk = [..., None, "text", [], {}, [[1.0]], True, -1, 1e308, 10**400, {"shape": [0, 2]}]
    for place in places(json.loads(whole)):
        edit(path, place, junk[rng.integers(len(junk))])
        try:
            assert "result.json" in mismatches(folder)
        except InputError as error:
            assert "result.json" in str(error)
        path.write_bytes(whole)


@pytest.mark.parametrize(
    "content", [b"", b'{"format_version": 1, "prob', b"\xff\xfe\xfd", b"[]", b"[" * 10**5], ids=range(5)
)
def test_a_file_that_is_no_json_is_refused(folder, content):
    (folder / "certificate.json").write_bytes(content)
    assert "certificate.json" in mismatches(folder)
    (folder / "result.json").write_bytes(content)
    with pytest.raises(InputError, match=r"result\.json"):
        load_result(folder)


def test_a_folder_without_a_result_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"holds no result\.json"):
        load_result(tmp_path)
    with pytest.raises(InputError, match="no such folder"):
        load_result(tmp_path / "absent")


def test_every_claim_of_the_certificate_is_checked(folder):
    path = folder / "certificate.json"
    whole = path.read_bytes()
    for key, value in json.loads(whole).items():
        edit(path, key, np.nextafter(value, 99) if isinstance(value, float) else [] if value else 1)
        assert "certificate.json" in mismatches(folder), key
        path.write_bytes(whole)
    edit(path, "also_proved", "everything")
    assert "also_proved" in mismatches(folder)


@pytest.mark.parametrize(
    "proved",
    [
        {"volume": 9.0},
        {"volume_error": 0.1},
        {"inner_volume": 1.0},
        {"scope": "robust"},
        {"assumptions": ()},
        {"witness": None},
    ],
)
def test_stored_claims_are_compared_with_the_new_proof(folder, proved):
    assert "the new proof gives" in mismatches(folder, **proved)


def test_sampling_error_and_line_ends_are_no_mismatch(folder):
    for name in ("controller.c", "result.json", "certificate.json"):
        (folder / name).write_bytes((folder / name).read_bytes().replace(b"\n", b"\r\n"))
    assert mismatches(folder, volume=10.01, volume_error=0.0101) == ""


@pytest.mark.parametrize("name", [name for name in EXPORTS if not name.startswith(("observer", "filter"))])
def test_an_export_that_is_edited_or_missing_is_noticed(folder, name):
    content = bytearray((folder / name).read_bytes())
    content[len(content) // 2] ^= 1
    (folder / name).write_bytes(content)
    assert mismatches(folder).startswith(f"{name}: was changed")
    (folder / name).write_bytes(content[: len(content) // 2])
    update_digest(folder, name)
    assert mismatches(folder).startswith(name)
    (folder / name).unlink()
    edit(folder / "certificate.json", f"files/{name}", ...)
    assert mismatches(folder) == f"{name}: is missing"


def test_a_tiny_change_to_a_stored_weight_no_longer_matches_the_exports(folder):
    edit(folder / "result.json", "design/controller/network/output/0/3", lambda weight: weight * (1 + 1e-13))
    update_digest(folder, "result.json")
    assert "controller.casadi: is not the export" in mismatches(folder)


def test_the_same_onnx_model_in_other_bytes_is_accepted_and_another_model_is_not(folder):
    path = folder / "controller.onnx"
    whole, model = path.read_bytes(), onnx.load(path)
    path.write_bytes(whole[2:] + whole[:2])  # the first field goes last
    update_digest(folder, path.name)
    assert mismatches(folder) == ""
    next(node for node in model.graph.node if node.op_type == "Tanh").op_type = "Sigmoid"
    onnx.save(model, path)
    update_digest(folder, path.name)
    assert mismatches(folder) == "controller.onnx: is not the export of the stored result"


def test_the_logs_are_named_in_both_json_files(tmp_path):
    log = LogFile("run 1.csv", 1234, "ab" * 32)
    save_result(dataclasses.replace(made_result(), logs=(log,)), tmp_path)
    assert load_result(tmp_path).logs == (log,)
    claims = json.loads((tmp_path / "certificate.json").read_bytes())
    assert claims["logs"] == [{"name": "run 1.csv", "size": 1234, "sha256": "ab" * 32}]


def rewrite_casadi(folder, change):
    saved, x = casadi.Function.load(str(folder / "controller.casadi")), casadi.SX.sym("renamed", 2)
    casadi.Function("controller", [x], [change(saved, x)], ["x"], ["u"]).save(
        str(folder / "controller.casadi")
    )
    update_digest(folder, "controller.casadi")


def test_the_same_casadi_formula_in_other_bytes_is_accepted(folder):
    rewrite_casadi(folder, lambda saved, x: (saved(x) + x[0] * x[1]) - x[1] * x[0])
    assert mismatches(folder) == ""


def test_a_casadi_change_that_acts_in_a_tiny_region_is_noticed(folder):
    rewrite_casadi(folder, lambda saved, x: saved(x) + (casadi.fabs(x[1] - 1.234) < 1e-12))
    assert mismatches(folder) == "controller.casadi: is not the export of the stored result"


def test_a_run_without_a_proof_removes_the_earlier_controller_and_nothing_else(folder):
    (folder / "notes.txt").write_text("mine")
    save_result(unproved(made_result()), folder)
    assert set(contents(folder)) == {"certificate.json", "result.json", "model.casadi", "notes.txt"}
    claims = json.loads((folder / "certificate.json").read_bytes())
    assert (claims["status"], claims["reason"], claims["volume"]) == ("not certified", "too hard", 0)
    (folder / "controller.c").write_text("mine")
    save_result(unproved(made_result()), folder)
    assert (folder / "controller.c").read_text() == "mine"


def test_a_diverged_candidate_does_not_cost_the_reason(tmp_path):
    result = made_result()
    save_result(unproved(result, design=dataclasses.replace(result.design, alpha=np.nan)), tmp_path)
    assert load_result(tmp_path).certificate.reason == "too hard"


def test_uncertified_exports_say_so(folder):
    result = unproved(made_result())
    save_result(result, folder, uncertified=True)
    assert not (folder / "certified_set.onnx").exists()
    assert "NOT CERTIFIED" in onnx.load(folder / "controller.onnx").doc_string
    assert "NOT CERTIFIED" in (folder / "controller.c").read_text()
    assert "DDNEURAL_CERTIFIED 0" in (folder / "controller.h").read_text()
    assert casadi.Function.load(str(folder / "controller.casadi")).name() == "controller_not_certified"
    assert check_folder(folder, load_result(folder), result.certificate) == []
    subprocess.run([tool("gcc"), *STRICT_C, "test_vectors.c", "controller.c", "-lm"], cwd=folder, check=True)
    subprocess.run([folder / "a.out"], check=True)


def test_somebody_elses_file_is_not_overwritten(tmp_path):
    (tmp_path / "controller.c").write_text("mine")
    for action in (ensure_writable, lambda folder: save_result(made_result(), folder)):
        with pytest.raises(InputError, match=r"controller\.c is not part of an earlier result"):
            action(tmp_path)
    assert contents(tmp_path) == {"controller.c": b"mine"}


def test_a_damaged_earlier_result_can_be_saved_over(folder, original):
    (folder / "certificate.json").write_text("{")
    save_result(load_result(folder), folder, {"report.html": b"<p>report</p>"})
    assert contents(folder) == contents(original)


def test_ensure_writable_leaves_nothing_and_refuses_a_file(tmp_path):
    ensure_writable(tmp_path / "new" / "deeper")
    assert not list(tmp_path.iterdir())
    (tmp_path / "file").touch()
    for place in ("file", "file/below"):
        with pytest.raises(InputError, match="cannot be written there"):
            ensure_writable(tmp_path / place)


def test_checking_a_folder_imports_no_heavy_library(original):
    script = (
        "import sys; from ddneural.export.folder.result_folder import *\n"
        "result = load_result(sys.argv[1])\n"
        "assert not check_folder(sys.argv[1], result, result.certificate)\n"
        "print(*sys.modules)"
    )
    modules = subprocess.check_output([sys.executable, "-c", script, original], text=True).split()
    assert not set(modules) & {"torch", "cvxpy", "pandas", "control", "matplotlib", "scipy"}
