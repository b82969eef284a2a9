"""The output folder: write it whole, read it back, and check it against a fresh proof."""

import dataclasses
import json
import math
import os
import tempfile
from collections.abc import Collection, Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any

from ddneural.errors import InputError
from ddneural.export.embedded.onnx_file import same_onnx
from ddneural.export.folder.casadi_check import casadi_difference
from ddneural.export.folder.claims import summary
from ddneural.export.folder.faults import stored_faults
from ddneural.export.folder.files import CERTIFICATE, EXPORTS, RESULT, digest, export_files
from ddneural.export.folder.keeping import Keeper
from ddneural.export.folder.replacement import recover, replace_files
from ddneural.export.stored.storage import (
    NewerFormatError,
    json_bytes,
    read_versioned,
    result_from_json,
    result_to_json,
)
from ddneural.proof.certificate import Certificate
from ddneural.result import Result

_NAMES = (CERTIFICATE, RESULT, *EXPORTS, "report.html")

Folder = str | os.PathLike[str]


def save_result(
    result: Result,
    directory: Folder,
    extra_files: Mapping[str, bytes] = MappingProxyType({}),
    uncertified: bool = False,
    cut_short: bool = False,
) -> tuple[str, ...]:
    """Replace the result in `directory` in one step. `uncertified` exports a controller that has no proof.

    Returns a sentence for each subfolder in which earlier files were set aside. `cut_short` says that the run
    did not finish, so that its result may be worse than the earlier one.
    """
    folder = Path(directory)
    for name in extra_files:
        if not _is_file_name(name) or name in (CERTIFICATE, RESULT, *EXPORTS):
            raise InputError(f"{name!r} cannot be the name of a further file in a result")
    stored, result = _as_stored(result)
    files = {RESULT: json_bytes(stored), **export_files(result, uncertified), **extra_files}
    listing = {name: digest(name, files[name]) for name in sorted(files)}
    files[CERTIFICATE] = json_bytes({**summary(result), "files": listing})
    try:
        folder.mkdir(parents=True, exist_ok=True)
        keeper = Keeper(folder, result, files, cut_short)
        return keeper.notes(replace_files(folder, files, lambda: _own_files(folder, files), keeper.choose))
    except OSError as error:
        raise InputError(f"{folder}: the result could not be saved: {error.strerror or error}") from None


def load_result(directory: Folder) -> Result:
    """The result as it was saved. Its verdict is only what the file says; `verify` proves it again."""
    folder = Path(directory)
    try:
        recover(folder)
        if not folder.is_dir():
            raise InputError(f"{folder}: there is no such folder")
        if not (folder / RESULT).exists():
            raise InputError(f"{folder}: holds no {RESULT}; give the folder that `synthesize --out` wrote")
    except OSError as error:
        raise InputError(f"{folder}: cannot be read: {error.strerror}") from None
    data = read_versioned(folder / RESULT)
    _readable(folder / CERTIFICATE)
    try:
        return result_from_json(data)
    except (InputError, RecursionError) as error:
        raise InputError(f"{folder / RESULT}: is damaged: {error}") from None


def ensure_writable(directory: Folder) -> None:
    """Raise `InputError` now if a result could not be saved there later. Nothing is left behind."""
    folder = Path(directory)
    try:
        recover(folder)
        nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
        with tempfile.TemporaryFile(dir=nearest) as file:
            file.write(b"\0")
            file.flush()
        _own_files(folder, _NAMES)
    except OSError as error:
        raise InputError(f"{folder}: a result cannot be written there: {error.strerror}") from None


def check_folder(directory: Folder, result: Result, fresh: Certificate) -> list[str]:
    """How the folder differs from `result`, loaded from it, and from what was just proved about that.

    A claim that the result itself shows to be false counts as a difference too.
    """
    folder = Path(directory)
    mismatches = _proof_mismatches(result.certificate, fresh)
    if mismatches and not _proof_mismatches(result.certificate, _as_first_released(result, fresh)):
        mismatches = []
    try:
        claims = read_versioned(folder / CERTIFICATE)
        version = read_versioned(folder / RESULT)["format_version"]
    except InputError as error:
        return [*mismatches, str(error)]
    listing = claims.pop("files", None)
    listing = listing if isinstance(listing, dict) else {}
    if difference := _file_difference(folder / RESULT, listing.get(RESULT), None):
        mismatches.append(f"{RESULT}: {difference}")
    if faults := stored_faults(result, version):
        return [*mismatches, *faults]
    expected = summary(result, version)
    for key in {**expected, **claims}:
        if key not in claims or key not in expected or claims[key] != expected[key]:
            found, wanted = _shown(claims, key), _shown(expected, key)
            mismatches.append(f"{CERTIFICATE}: {key} is {found}, but the stored result gives {wanted}")
    try:
        exports = export_files(result, "controller.onnx" in listing, version)
    except InputError as error:
        return [*mismatches, str(error)]
    for name, content in exports.items():
        if difference := _file_difference(folder / name, listing.get(name), content):
            mismatches.append(f"{name}: {difference}")
    return mismatches


def _as_stored(result: Result) -> tuple[dict[str, Any], Result]:
    """The JSON data and what it reads back as; exporting from the latter is what `check_folder` repeats."""
    candidates = [result]
    if not result.certificate.certified:
        # Training that diverged leaves NaN in its last candidate, which must not cost the reason.
        certificate = dataclasses.replace(result.certificate, failed_at=None)
        candidates.append(dataclasses.replace(result, certificate=certificate))
        candidates.append(dataclasses.replace(result, certificate=certificate, design=None))
    for candidate in candidates:
        stored = result_to_json(candidate)
        try:
            return stored, result_from_json(stored)
        except InputError as error:
            flaw = error
    raise InputError(f"this result cannot be saved: {flaw}")


def _own_files(folder: Path, wanted: Collection[str]) -> set[str]:
    """The files of the earlier result. Raises if one of the `wanted` names is somebody else's file."""
    own = set(_NAMES) if "certificate" in _readable(folder / RESULT) else set()
    listing = _readable(folder / CERTIFICATE).get("files")
    if isinstance(listing, dict) and RESULT in listing:
        own = {CERTIFICATE, *filter(_is_file_name, listing)}
    for name in wanted:
        if (folder / name).is_dir() or ((folder / name).exists() and name not in own):
            raise InputError(
                f"{folder / name} is not part of an earlier result and would be overwritten; "
                "move it, or choose another folder"
            )
    return own


def _readable(path: Path) -> dict[str, Any]:
    """The content of one of our JSON files; empty if it is missing or damaged, refused if it is newer."""
    try:
        return read_versioned(path)
    except NewerFormatError:
        raise
    except InputError:
        return {}


def _as_first_released(result: Result, fresh: Certificate) -> Certificate:
    """With the volumes as format 1 measured them, and as its results keep them when saved anew."""
    if result.design is None or not fresh.certified:
        return fresh
    from ddneural.proof.region import BoxCover

    volume, error = BoxCover(result.design, fresh.level).volume()
    inner_volume = BoxCover(result.design, fresh.inner_level).volume()[0] if fresh.inner_level else 0.0
    return dataclasses.replace(fresh, volume=volume, volume_error=error, inner_volume=inner_volume)


def _proof_mismatches(stored: Certificate, fresh: Certificate) -> list[str]:
    if stored.certified != fresh.certified:
        return [f"{CERTIFICATE}: the status is {stored.status!r}, but the new proof gives {fresh.status!r}"]
    if not fresh.certified:
        return []
    # The volumes are sampled, so another machine may count a little differently.
    tolerances = {
        "volume": 6 * fresh.volume_error + 1e-9 * fresh.volume,
        "volume_error": 0.1 * fresh.volume_error,
        "inner_volume": 0.1 * fresh.inner_volume,
    }
    mismatches = []
    for key in ("scope", "level", "inner_level", "decay_rate", "assumptions", *tolerances):
        found, proved = getattr(stored, key), getattr(fresh, key)
        if not (math.fabs(found - proved) <= tolerances[key] if key in tolerances else found == proved):
            mismatches.append(f"{CERTIFICATE}: {key} is {found!r}, but the new proof gives {proved!r}")
    return mismatches


def _file_difference(path: Path, listed: object, expected: bytes | None) -> str | None:
    """The digest shows any edit, but could be edited too; so an export is also made again and compared."""
    try:
        content = path.read_bytes()
        found = digest(path.name, content)
    except OSError as error:
        return "is missing" if isinstance(error, FileNotFoundError) else f"cannot be read: {error.strerror}"
    if found != listed:
        return f"was changed after it was written: its SHA-256 is not the one in {CERTIFICATE}"
    if expected is None or found == digest(path.name, expected):
        return None
    if path.suffix == ".casadi":
        return casadi_difference(content, expected)
    if path.suffix == ".onnx" and same_onnx(content, expected):
        return None
    return "is not the export of the stored result"


def _is_file_name(name: str) -> bool:
    return name.isprintable() and name[:1] not in ("", ".") and not set(name) & set("/\\:")


def _shown(claims: Mapping[str, Any], key: str) -> str:
    text = json.dumps(claims[key], ensure_ascii=False) if key in claims else "absent"
    return text if len(text) <= 200 else text[:200] + "..."
