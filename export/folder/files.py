"""Which exports a result has, and their content."""

import hashlib

from ddneural.export import symbolic
from ddneural.export.embedded.c_files import c_files
from ddneural.export.embedded.format_1 import OnnxGraphOfFormat1
from ddneural.export.embedded.metadata import headline, metadata, summary
from ddneural.export.embedded.observer_routine import observer_routine
from ddneural.export.embedded.onnx_file import OnnxGraph, observer_bytes, onnx_bytes
from ddneural.export.embedded.routines import control_routine, inside_routine, tested_level
from ddneural.export.estimation import Estimation
from ddneural.export.stored.storage import FORMAT_VERSION
from ddneural.result import Result

RESULT = "result.json"
CERTIFICATE = "certificate.json"
EXPORTS = (
    "controller.onnx",
    "certified_set.onnx",
    "controller.c",
    "controller.h",
    "test_vectors.c",
    "test_vectors.json",
    "controller.casadi",
    "lyapunov.casadi",
    "model.casadi",
    "observer.onnx",
    "observer.casadi",
)


def export_files(result: Result, uncertified: bool, version: int = FORMAT_VERSION) -> dict[str, bytes]:
    """Without a proof there is only the model, unless `uncertified` asks for the last candidate too."""
    design, certificate = result.design, result.certificate
    files = {"model.casadi": symbolic.saved(symbolic.model_function(result))}
    if design is None or not (certificate.certified or uncertified):
        return files
    files["controller.casadi"] = symbolic.saved(symbolic.controller_function(result))
    files["lyapunov.casadi"] = symbolic.saved(symbolic.lyapunov_function(result))
    control = control_routine(design)
    inside = inside_routine(design, tested_level(result)) if certificate.certified else None
    description, facts = headline(result), metadata(summary(result, version))
    graph = OnnxGraphOfFormat1 if version == 1 else OnnxGraph
    files["controller.onnx"] = onnx_bytes(graph(), control, "actions", description, facts)
    if inside is not None:
        files["certified_set.onnx"] = onnx_bytes(graph(), inside, "inside", description, facts)
    observer = (
        observer_routine(Estimation.of(result.problem, result.model)) if result.model.observer else None
    )
    if observer is not None:
        files["observer.onnx"] = observer_bytes(observer, description, facts)
        files["observer.casadi"] = symbolic.saved(symbolic.observer_function(result))
    return files | c_files(result, control, inside, observer, facts.get("signals"))


def digest(name: str, content: bytes) -> str:
    """Version control may change a text file's line ends, which changes nothing else."""
    return hashlib.sha256(content if name.endswith(".onnx") else content.replace(b"\r\n", b"\n")).hexdigest()
