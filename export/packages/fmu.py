"""FMI 3 co-simulation FMUs: the controller's one call, and the identified plant."""

import io
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import uuid
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import casadi
import numpy as np

from ddneural.errors import InputError
from ddneural.export.packages.package import Package, Source
from ddneural.export.symbolic import model_function

_CERTIFICATE = "documentation/certificate.json"
_PLATFORMS = {"linux": ("linux", "so"), "darwin": ("darwin", "dylib"), "win32": ("windows", "dll")}
_MACHINES = {"amd64": "x86_64", "arm64": "aarch64"}
_STEP_SHARE = 0.02  # of the plant's fastest time constant, at which Runge-Kutta is as exact as float32


@dataclass(frozen=True)
class Variable:
    name: str
    causality: str
    description: str
    start: float = 0.0
    kind: str = "Float64"
    variability: str = "continuous"


class Variables:
    """Numbered in the order in which they are added. The user's own names are kept, and ours give way."""

    def __init__(self, source: Source) -> None:
        self._taken = {signal.name for signal in (*source.call.states, *source.call.inputs)}
        self.listed = [Variable(self.free("time"), "independent", "Seconds")]

    def free(self, name: str) -> str:
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def add(self, *variables: Variable) -> int:
        """The number of the first."""
        self.listed += variables
        return len(self.listed) - len(variables)


def controller_fmu(source: Source, out: Path) -> Package:
    call, variables = source.call, Variables(source)
    free, add, filtered = variables.free, variables.add, "filter" in call.parts
    readings = add(*(Variable(s.name, "input", "Reading", s.raw(s.rest)) for s in call.readings))
    set_points = add(
        *(Variable(free(f"{s.name}_set_point"), "input", "Set point", s.raw(s.rest)) for s in call.set_points)
    )
    suffix, causality, variability, description = (
        ("proposed", "input", "continuous", "The command that is filtered")
        if filtered
        else ("fallback", "parameter", "tunable", "Is put out while the controller is not engaged")
    )
    command = add(
        *(
            Variable(
                free(f"{s.name}_{suffix}"), causality, description, s.raw(s.rest), "Float64", variability
            )
            for s in call.inputs
        )
    )
    status = "0 engaged, 1 not finite, 2 warming up, 3 outside the certified set, 4 out of range"
    outputs = add(
        *(Variable(s.name, "output", "Input of the plant", variability="discrete") for s in call.inputs),
        Variable(free("engaged"), "output", "The controller is in charge", 0, "Boolean", "discrete"),
        Variable(free("status"), "output", status, 0, "Int32", "discrete"),
    )
    sources = {name: text for name, text in source.c_sources().items() if not name.startswith("test_")}
    places = {"readings": readings, "set_points": set_points, "command": command, "outputs": outputs}
    notes = _write(source, out, "controller", variables.listed, places, sources)
    return Package(out, source.digest, (*source.notes(2.0**-53, "Even in double, "), *notes))


def plant_fmu(source: Source, out: Path) -> Package:
    call, variables, timing = source.call, Variables(source), source.timing

    def parameter(name: str, description: str, start: float) -> Variable:
        return Variable(variables.free(name), "parameter", description, start, variability="fixed")

    add, function = variables.add, model_function(source.result)
    values = {
        "inputs": add(*(Variable(s.name, "input", "Input", s.raw(s.rest)) for s in call.inputs)),
        "outputs": add(*(Variable(s.name, "output", "State") for s in call.states)),
        "starts": add(*(parameter(f"{s.name}_start", "First state", s.raw(s.rest)) for s in call.states)),
        "delay": add(parameter("delay", "Seconds until an input is felt, beside its lag", timing.delay)),
        "lags": source.result.model.lag,
        "step": timing.step,
        "longest_step": _longest_step(source, function),
        "work": function.sz_w(),
    }
    generator = casadi.CodeGenerator("model", {"with_export": False, "casadi_int": "int"})
    generator.add(function)
    notes = _write(source, out, "plant", variables.listed, values, {"model.c": generator.dump().encode()})
    return Package(out, source.digest, tuple(notes))


def _longest_step(source: Source, function: casadi.Function) -> float:
    """From the model's fastest rate at the equilibrium, and at the ends of each range."""
    model, ranges = source.result.model, source.result.problem.ranges
    x, rest = casadi.SX.sym("x", len(ranges)), model.state_equilibrium
    slope = casadi.Function("slope", [x], [casadi.jacobian(function(x, model.input_equilibrium), x)])
    points = [rest, *(np.where(axis, ends, rest) for ends in ranges.T for axis in np.eye(len(rest)))]
    fastest = max(np.abs(np.linalg.eigvals(np.nan_to_num(slope(p).full()))).max() for p in points)
    return float(min(_STEP_SHARE / max(fastest, 1e-9), (source.timing.period or 0.01) / 4))


def _write(
    source: Source,
    out: Path,
    kind: str,
    variables: Sequence[Variable],
    values: Mapping[str, Any],
    sources: Mapping[str, bytes],
) -> list[str]:
    if out.exists() and not _is_ours(out):
        raise InputError(f"{out}: is not an FMU that ddneural wrote; move it, or choose another name")
    name, token = f"ddneural_{kind}", uuid.uuid5(uuid.NAMESPACE_OID, kind + source.digest)
    values = {**values, "kind": kind, "name": name, "token": token, "variables": variables}
    values |= {"period": source.result.problem.period}
    sources = {**sources, "fmu.c": source.render("fmu.c", values)}
    compiled = sorted(name for name in sources if name.endswith(".c"))
    files = {
        "modelDescription.xml": source.render("model_description.xml", values),
        "sources/buildDescription.xml": source.render("build_description.xml", values | {"files": compiled}),
        **{f"sources/{name}": text for name, text in sources.items()},
        _CERTIFICATE: source.certificate,
    }
    notes = []
    try:
        files |= _binary(name, sources, compiled)
    except (OSError, KeyError, subprocess.SubprocessError) as error:
        notes.append(f"The FMU holds its sources but no binary, so your tool must compile it: {error}")
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as zipped:
        for path, content in files.items():
            entry = zipfile.ZipInfo(path)  # with no date, so that the same folder gives the same bytes
            entry.external_attr = 0o644 << 16
            zipped.writestr(entry, content, zipfile.ZIP_DEFLATED)
    out.parent.mkdir(parents=True, exist_ok=True)
    out.write_bytes(archive.getvalue())
    return notes


def _binary(name: str, sources: Mapping[str, bytes], compiled: Sequence[str]) -> dict[str, bytes]:
    compiler = next(filter(None, map(shutil.which, (os.environ.get("CC", "cc"), "gcc", "clang"))), None)
    if compiler is None:
        raise OSError("no C compiler was found")
    (system, suffix), machine = _PLATFORMS[sys.platform], platform.machine().lower()
    with tempfile.TemporaryDirectory() as build:
        for file, content in sources.items():
            Path(build, file).write_bytes(content)
        flags = ["-std=c99", "-O2", "-shared", "-fPIC", "-fvisibility=hidden"]
        command = [compiler, *flags, *compiled, "-lm", "-o", f"{name}.{suffix}"]
        subprocess.run(command, cwd=build, capture_output=True, check=True, timeout=600)
        binary = Path(build, f"{name}.{suffix}").read_bytes()
    return {f"binaries/{_MACHINES.get(machine, machine)}-{system}/{name}.{suffix}": binary}


def _is_ours(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as zipped:
            return _CERTIFICATE in zipped.namelist()
    except (OSError, zipfile.BadZipFile):
        return False
