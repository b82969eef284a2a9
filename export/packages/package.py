"""What every package is made from, and what it hands back."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from ddneural.export.embedded.c_files import c_files, templates
from ddneural.export.embedded.metadata import headline
from ddneural.export.embedded.routines import Routine
from ddneural.export.folder.claims import summary
from ddneural.export.folder.files import digest
from ddneural.export.folder.loop_files import LoopCall, loop_files
from ddneural.export.ports import Ports
from ddneural.export.stored.storage import FORMAT_VERSION
from ddneural.result import Result
from ddneural.system.timing import Timing, timing_of


@dataclass(frozen=True)
class Package:
    """`certificate` is the SHA-256 of the certificate.json that it came from, of which it holds a copy.

    `notes` say where the package may run outside what was proved.
    """

    path: Path
    certificate: str
    notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        lines = [f"Wrote {self.path}, from the verified certificate with SHA-256 {self.certificate}."]
        return "\n".join([*lines, *(f"Note: {note}" for note in self.notes)])


@dataclass(frozen=True, eq=False)
class Source:
    """A verified result, and the bytes of its certificate.json."""

    result: Result
    certificate: bytes

    @property
    def digest(self) -> str:
        return digest("certificate.json", self.certificate)

    @cached_property
    def call(self) -> LoopCall:
        return LoopCall.of(self.result)

    @cached_property
    def routines(self) -> list[Routine]:
        return [function.routine() for function in Ports.of(self.result).float32]

    @property
    def timing(self) -> Timing:
        return timing_of(self.result.problem, self.result.model)

    def c_sources(self, rom: str = "") -> dict[str, bytes]:
        """As today's format writes them, which computes the same as the files of an earlier one."""
        files = c_files(self.result, self.routines, summary(self.result)["signals"], FORMAT_VERSION, rom)
        return files | loop_files(self.result)

    def render(self, template: str, values: Mapping[str, Any]) -> bytes:
        common = {"headline": headline(self.result), "digest": self.digest, "call": self.call}
        return templates(__package__).get_template(f"{template}.j2").render(common, **values).encode()

    def notes(self, roundoff: float, where: str) -> list[str]:
        """For a package that converts its signals with this `roundoff`; `where` says when it does."""
        notes = list(self.result.cautions)
        if not self.timing.deployed:
            notes.append(
                f"The certificate's scope is {self.result.certificate.scope}, so it covers no sampling, "
                "delay or float32. Add [deployment] to certify the loop that this package runs."
            )
        signals = (*self.call.readings, *self.call.inputs)
        errors = {signal.name: signal.uncounted_rounding(roundoff) for signal in signals}
        if listed := ", ".join(
            f"{json.dumps(k, ensure_ascii=False)} by {e:.2g}" for k, e in errors.items() if e
        ):
            notes.append(
                f"{where}`scale` and `offset` can round more than the proof allows for: {listed}, in the "
                "problem's units. The stated noise and disturbance must cover that."
            )
        return notes
