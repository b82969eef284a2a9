"""What a save must not destroy: a certified result that the new one may not match, and the user's edits."""

import contextlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ddneural.errors import InputError
from ddneural.export.folder.claims import summary
from ddneural.export.folder.files import CERTIFICATE, RESULT, digest, export_files
from ddneural.export.folder.replacement import Files
from ddneural.export.stored.storage import json_bytes, read_versioned, result_from_json
from ddneural.result import Result


class Keeper:
    """For one save of `result`, as these `files`, into `folder`."""

    def __init__(self, folder: Path, result: Result, files: Files, cut_short: bool) -> None:
        self._folder, self._new, self._files, self._cut_short = folder, summary(result), files, cut_short
        self._limited = result.problem.synthesis.time_limit is not None
        self._cause, self._edited = "", list[str]()

    def choose(self, old: Files) -> dict[str, Files]:
        """Of the `old` files, which are still in the folder, those to set aside as "earlier" or "edited"."""
        if not old:
            return {}
        try:
            listing = read_versioned(self._folder / CERTIFICATE)["files"]
            stored = read_versioned(self._folder / RESULT)
            earlier, version = result_from_json(stored), stored["format_version"]
            claims = summary(earlier, version) | {"files": dict(listing)}
        except (InputError, KeyError, TypeError, ValueError, RecursionError):
            self._cause = "its JSON files are missing, damaged or edited"
            return {"earlier": old}
        self._edited = [name for name in sorted(old) if self._was_edited(name, old[name], claims)]
        kept: dict[str, Files] = {}
        if earlier.certificate.certified and old.get(RESULT) != self._files[RESULT]:
            self._cause = self._shortfall(claims)
        if self._cause:
            kept["earlier"] = {**old, **self._as_written(earlier, claims)}
        if self._edited:
            kept["edited"] = {name: old[name] for name in self._edited}
        return kept

    def notes(self, places: Mapping[str, Path]) -> tuple[str, ...]:
        """What to tell the user, given the folder of each label."""
        sentences = {
            "earlier": f"The earlier result was set aside, since {self._cause}. It is now in",
            "edited": f"Files that you had edited were replaced: {', '.join(self._edited)}. Yours are now in",
        }
        return tuple(f"{sentences[label]} {place}" for label, place in places.items())

    def _was_edited(self, name: str, content: bytes, claims: Mapping[str, Any]) -> bool:
        if name == CERTIFICATE:
            return read_versioned(self._folder / name) != claims
        # Formats 1 and 2 have no digest of the report.
        return claims["files"].get(name) not in (None, digest(name, content))

    def _shortfall(self, earlier: Mapping[str, Any]) -> str:
        """Why the new result cannot be trusted to replace a certified one with these claims, if so."""
        if self._new["status"] != earlier["status"]:
            return "it is certified and the new one is not"
        if self._new.get("estimate_level") == 0 != earlier.get("estimate_level"):
            return "the new one can never engage"
        if self._cut_short:
            return "the new run was cut short"
        if self._limited and self._new["volume"] < earlier["volume"]:
            return "the new run had a time limit, and certifies a smaller volume"
        return ""

    def _as_written(self, earlier: Result, claims: Mapping[str, Any]) -> Files:
        """The edited files as they were before, where they can be made again, so that the result verifies."""
        made = {CERTIFICATE: json_bytes(claims)}
        with contextlib.suppress(InputError):
            made |= export_files(earlier, False, claims["format_version"]) if self._edited else {}
        return {name: made[name] for name in self._edited if name in made}
