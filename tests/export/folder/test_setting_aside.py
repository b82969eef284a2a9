"""A second save into a folder loses neither a certified result nor the user's edits."""

import json
import os
import shutil
from dataclasses import replace
from pathlib import Path

import pytest

import ddneural
from ddneural.export.folder.replacement import replace_files
from ddneural.export.folder.result_folder import save_result

RELEASED = Path(__file__).parents[1] / "released" / "format_2"


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def subfolders(folder):
    return sorted(path.name for path in folder.iterdir() if path.is_dir())


def stored(kind, **synthesis):
    result = ddneural.load(RELEASED / kind)
    settings = result.problem.synthesis.model_copy(update={"time_limit": None} | synthesis)
    problem = result.problem.model_copy(update={"synthesis": settings})
    return replace(result, problem=problem, design=replace(result.design, problem=problem))


@pytest.fixture
def out(tmp_path):
    return shutil.copytree(RELEASED / "own_law", tmp_path / "out")


def test_a_result_with_no_proof_sets_the_certified_one_aside_once(out):
    before = contents(out)
    (note,) = save_result(stored("uncertified"), out)
    assert "certified and the new one is not" in note and note.endswith(str(out / "earlier-1"))
    assert contents(out / "earlier-1") == before and ddneural.verify(out / "earlier-1").verified
    assert not (out / "controller.onnx").exists()
    assert save_result(stored("uncertified"), out) == () and subfolders(out) == ["earlier-1"]


@pytest.mark.parametrize(
    ("time_limit", "cut_short", "cause"),
    [(None, False, None), (None, True, "cut short"), (3.0, False, "smaller volume")],
)
def test_a_certified_result_replaces_another_unless_it_had_too_little_time(out, time_limit, cut_short, cause):
    result = stored("intervals", time_limit=time_limit)
    result = replace(result, certificate=replace(result.certificate, volume=0.01))
    notes = save_result(result, out, cut_short=cut_short)
    assert [cause in note for note in notes] == [True] * bool(cause)
    assert subfolders(out) == ["earlier-1"] * bool(cause)


def test_a_result_that_can_never_engage_sets_aside_one_that_can(out):
    result = stored("observer")
    witness = replace(result.certificate.witness, estimate_level=0.0)
    (note,) = save_result(replace(result, certificate=replace(result.certificate, witness=witness)), out)
    assert "never engage" in note


@pytest.mark.parametrize("name", ["controller.c", "controller.onnx", "report.html", "certificate.json"])
def test_an_edited_file_is_kept_and_the_result_beside_it_still_verifies(tmp_path, name):
    save_result(stored("own_law"), tmp_path, {"report.html": b"<p>A report"})
    mine = (tmp_path / name).read_bytes() + b"/* mine */"
    if name == "certificate.json":
        mine = json.dumps(json.loads((tmp_path / name).read_bytes()) | {"checked": "on the rig"}).encode()
    (tmp_path / name).write_bytes(mine)
    notes = save_result(stored("uncertified"), tmp_path)
    assert f"replaced: {name}. Yours are now in {tmp_path / 'edited-1'}" in notes[1]
    assert contents(tmp_path / "edited-1") == {name: mine}
    assert ddneural.verify(tmp_path / "earlier-1").verified


def test_other_line_ends_are_no_edit_and_a_damaged_result_is_kept_whole(out):
    (out / "controller.c").write_bytes((out / "controller.c").read_bytes().replace(b"\n", b"\r\n"))
    assert save_result(stored("own_law"), out) == ()
    (out / "earlier-1").write_text("not ours")
    (out / "certificate.json").write_text("{")
    before = contents(out)
    save_result(stored("own_law"), out)
    assert contents(out / "earlier-2") | {"earlier-1": b"not ours"} == before


@pytest.mark.parametrize("links", [True, False])
def test_a_save_that_dies_at_any_step_has_the_old_files_whole_somewhere(tmp_path, monkeypatch, links):
    old, new = {"a": b"old a", "b": b"old b"}, {"a": b"new a"}

    def save(folder):
        return replace_files(folder, new, lambda: old, lambda found: {"earlier": old} if found == old else {})

    def watched(name, function):
        def call(*arguments, **options):
            if not copying:  # the folder as a kill would leave it now
                copying.append(True)
                left.append(shutil.copytree(folder, tmp_path / str(len(left)), symlinks=True))
                copying.clear()
                if name == "symlink" and not links:
                    raise PermissionError
            return function(*arguments, **options)

        return call

    folder, left, copying = tmp_path / "out", [], []
    folder.mkdir()
    replace_files(folder, old, tuple)
    with monkeypatch.context() as patch:
        for name in ("mkdir", "fsync", "symlink", "replace", "unlink", "rmdir"):
            patch.setattr(os, name, watched(name, getattr(os, name)))
        save(folder)
    assert len(left) > 15
    for copy in left:
        assert contents(copy / "earlier-1" if (copy / "earlier-1").exists() else copy) == old
        save(copy)
        assert (contents(copy), subfolders(copy), contents(copy / "earlier-1")) == (new, ["earlier-1"], old)
