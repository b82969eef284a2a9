"""Which exports a result has, and their content."""

import hashlib

from ddneural.export.embedded.c_files import c_files
from ddneural.export.embedded.format_1 import OnnxGraphOfFormat1
from ddneural.export.embedded.metadata import headline, metadata
from ddneural.export.embedded.onnx_file import OnnxGraph, onnx_bytes
from ddneural.export.folder.claims import summary
from ddneural.export.folder.loop_files import loop_files
from ddneural.export.ports import Ports
from ddneural.export.stored.storage import FORMAT_VERSION
from ddneural.export.symbolic import in_casadi, saved
from ddneural.result import Result

RESULT = "result.json"
CERTIFICATE = "certificate.json"
EXPORTS = (
    "controller.onnx",
    "certified_set.onnx",
    "controller.c",
    "controller.h",
    "loop.c",
    "loop.h",
    "test_vectors.c",
    "test_vectors.json",
    "controller.casadi",
    "lyapunov.casadi",
    "model.casadi",
    "observer.onnx",
    "observer.casadi",
    "filter.onnx",
    "filter.casadi",
)


def export_files(result: Result, uncertified: bool, version: int = FORMAT_VERSION) -> dict[str, bytes]:
    """Without a proof there is only the model, unless `uncertified` asks for the last candidate too."""
    ports = Ports.of(result, uncertified)
    files = {f"{function.name}.casadi": saved(in_casadi(function, result)) for function in ports.float64}
    if not ports.float32:
        return files
    routines = [function.routine() for function in ports.float32]
    description, facts = headline(result), metadata(summary(result, version))
    graph = OnnxGraphOfFormat1 if version == 1 else OnnxGraph
    for function, routine in zip(ports.float32, routines, strict=True):
        files[f"{function.name}.onnx"] = onnx_bytes(graph(), function, routine, description, facts)
    if version >= 3 and result.certificate.certified:
        files |= loop_files(result)
    return files | c_files(result, routines, facts.get("signals"), version)


def digest(name: str, content: bytes) -> str:
    """Version control may change a text file's line ends, which changes nothing else."""
    return hashlib.sha256(content if name.endswith(".onnx") else content.replace(b"\r\n", b"\n")).hexdigest()
