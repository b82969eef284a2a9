"""A saved result, verified and made ready for a tool or a board."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from ddneural.api.arguments import FilePath, Progress
from ddneural.api.folders import load
from ddneural.api.verifying import verify
from ddneural.errors import DdneuralError, InputError, suggest

if TYPE_CHECKING:
    from ddneural.export.packages.package import Package

TARGETS = ("fmu", "plant-fmu", "arduino")


def package(directory: FilePath, target: str, out: FilePath, *, progress: Progress | None = None) -> Package:
    """Verify a folder and write a package of it. Raises `DdneuralError` if the folder does not verify.

    Returns the package's `path`, the SHA-256 of its `certificate`, and `notes` that you should read.

    Args:
        directory: A folder that `synthesize` or `save` wrote, in any format.
        target: "fmu" for the controller as an FMI 3 co-simulation FMU, "plant-fmu" for the model as one,
            or "arduino" for a library with a sketch.
        out: The FMU's file, or the library's folder.
        progress: Is called with a line of text about what is going on.
    """
    if target not in TARGETS:
        raise InputError(f"unknown target {target!r}; {suggest(str(target), TARGETS)}")
    if not (verification := verify(directory, progress=progress)):
        raise DdneuralError(f"{directory} cannot be packaged. {verification}")
    from ddneural.export.folder.files import CERTIFICATE
    from ddneural.export.packages.arduino import arduino_library
    from ddneural.export.packages.fmu import controller_fmu, plant_fmu
    from ddneural.export.packages.package import Source

    if progress is not None:
        progress(f"writing {out}")
    write = dict(zip(TARGETS, (controller_fmu, plant_fmu, arduino_library), strict=True))[target]
    try:
        return write(Source(load(directory), Path(directory, CERTIFICATE).read_bytes()), Path(out))
    except OSError as error:
        raise InputError(f"{error.filename or out}: cannot write the package: {error.strerror}") from None
