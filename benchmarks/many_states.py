"""Plants with many states: a 12-state quadrotor and a chain of masses, with the default settings.

Run with: python benchmarks/many_states.py [CASE ...] [--seeds 0 1 2] [--runs N] [--keep DIR]
A case is quadrotor or chain-N, for N states, with any of +logs, +robust and +deployed after it.
Each result is verified, and then attacked: the true plant, from the certified edge, under the ONNX file.
"""

import argparse
import json
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from reporting import breaches, command, figure, header, no_proof, row, whole

import ddneural
from ddneural.problem import Input, State
from ddneural.sims import stress
from ddneural.sims.plants.plant import Plant

MASS, GRAVITY, ARM, DRAG, INERTIA = 0.486, 9.81, 0.225, 1.1 / 29, (0.0049, 0.0049, 0.0088)
THRUST, TURN = "(u1 + u2 + u3 + u4)", "(w2*sin(roll) + w3*cos(roll))"
HEADINGS = (
    "(cos(yaw)*sin(pitch)*cos(roll) + sin(yaw)*sin(roll))",
    "(sin(yaw)*sin(pitch)*cos(roll) - cos(yaw)*sin(roll))",
    "cos(pitch)*cos(roll)",
)
CASES = [f"quadrotor{kind}" for kind in ("", "+logs", "+robust", "+deployed")]
CASES += [f"chain-{states}" for states in (4, 8, 12, 16, 24)]


def state(half_width: float, *library: str, rate: str | None = None) -> State:
    return State(range=(-half_width, half_width), rate=rate, library=library or None)


def quadrotor() -> tuple[Plant, list[str], dict[str, Any]]:
    """The plant with a library for each state, and its equations with their parameters."""

    def rates(*signals: np.ndarray) -> list[np.ndarray]:
        roll, pitch, yaw, vx, vy, vz, w1, w2, w3, u1, u2, u3, u4 = signals[3:]
        sin, cos, (j1, j2, j3) = np.sin, np.cos, INERTIA
        lift, turn = (u1 + u2 + u3 + u4) / MASS, w2 * sin(roll) + w3 * cos(roll)
        return [
            *(vx, vy, vz, w1 + turn * np.tan(pitch), w2 * cos(roll) - w3 * sin(roll), turn / cos(pitch)),
            lift * (cos(yaw) * sin(pitch) * cos(roll) + sin(yaw) * sin(roll)),
            lift * (sin(yaw) * sin(pitch) * cos(roll) - cos(yaw) * sin(roll)),
            lift * cos(pitch) * cos(roll) - GRAVITY,
            ((j2 - j3) * w2 * w3 + ARM * (u2 - u4)) / j1,
            ((j3 - j1) * w3 * w1 + ARM * (u3 - u1)) / j2,
            DRAG * (u1 - u2 + u3 - u4) / j3,
        ]

    states = {name: state(5, rate=f"v{name}") for name in "xyz"} | {
        "roll": state(1.2, "w1", f"{TURN}*tan(pitch)"),
        "pitch": state(1.2, "w2*cos(roll)", "w3*sin(roll)"),
        "yaw": state(np.pi, f"{TURN}/cos(pitch)"),
        "vx": state(7.2, f"{THRUST}*{HEADINGS[0]}"),
        "vy": state(7.2, f"{THRUST}*{HEADINGS[1]}"),
        "vz": state(7.2, f"{THRUST}*{HEADINGS[2]}", "1"),
        "w1": state(10.8, "w2*w3", "u2 - u4"),
        "w2": state(10.8, "w3*w1", "u3 - u1"),
        "w3": state(10.8, "u1 - u2 + u3 - u4"),
    }
    inputs = {f"u{k}": Input(limits=(0, 3.6), equilibrium=MASS * GRAVITY / 4) for k in range(1, 5)}
    equations = [
        f"der(roll) = w1 + {TURN}*tan(pitch)",
        "der(pitch) = w2*cos(roll) - w3*sin(roll)",
        f"der(yaw) = {TURN}/cos(pitch)",
        f"m*der(vx) = {THRUST}*{HEADINGS[0]}",
        f"m*der(vy) = {THRUST}*{HEADINGS[1]}",
        f"m*der(vz) = {THRUST}*{HEADINGS[2]} - m*g",
        "J1*der(w1) = (J2 - J3)*w2*w3 + l*(u2 - u4)",
        "J2*der(w2) = (J3 - J1)*w3*w1 + l*(u3 - u1)",
        "J3*der(w3) = c*(u1 - u2 + u3 - u4)",
    ]
    parameters = dict(zip(("J1", "J2", "J3"), INERTIA, strict=True), m=MASS, g=GRAVITY, l=ARM, c=DRAG)
    return Plant("A quadrotor in hover", rates, states, inputs, 0.0005, 0.8), equations, parameters


def chain(masses: int) -> tuple[Plant, list[str], dict[str, Any]]:
    """Masses on hilltops, each joined to its neighbours by springs."""
    beside = [[j for j in (i - 1, i + 1) if 0 <= j < masses] for i in range(masses)]

    def rates(*signals: np.ndarray) -> list[np.ndarray]:
        x, v, u = (signals[k * masses : (k + 1) * masses] for k in range(3))
        pulls = [sum(x[j] - x[i] for j in beside[i]) for i in range(masses)]
        return [*v, *(4 * x[i] + x[i] ** 3 + pulls[i] - 0.1 * v[i] + u[i] for i in range(masses))]

    states = {f"x{i}": state(1.5, rate=f"v{i}") for i in range(masses)}
    equations = []
    for i, others in enumerate(beside):
        states[f"v{i}"] = state(4, *(f"x{j}" for j in (i, *others)), f"x{i}**3", f"v{i}", f"u{i}")
        pulls = "".join(f" + (x{j} - x{i})" for j in others)
        equations.append(f"der(v{i}) = k*x{i} + x{i}**3{pulls} - b*v{i} + u{i}")
    inputs = {f"u{i}": Input(limits=(-5, 5), equilibrium=0) for i in range(masses)}
    return Plant("A chain of masses", rates, states, inputs, 0.002), equations, {"k": 4.0, "b": 0.1}


def build(case: str) -> tuple[Plant, dict[str, Any]]:
    """The true plant and the problem's tables. Robust: two parameters within 5%, and small forces."""
    name, *options = case.split("+")
    plant, equations, parameters = quadrotor() if name == "quadrotor" else chain(int(name.split("-")[1]) // 2)
    tables = plant.problem().model_dump(mode="json", exclude_defaults=True)
    if "logs" in options:
        tables["data"] = {"logs": ["logs.csv"], "time": "time", "run": "run"}
        tables["model"] = {"uncertainty": "estimate"} if "robust" in options else {}
    else:
        del tables["data"]
        for entry in tables["states"].values():
            entry.pop("library", None)
        tables |= {"model": {"equations": equations}, "parameters": parameters}
        if "robust" in options:
            uncertain = ("l", "c") if name == "quadrotor" else ("k", "b")
            parameters |= {key: [0.95 * parameters[key], 1.05 * parameters[key]] for key in uncertain}
            forces = [0, 0, 0, *[0.05] * 3, *[0.002] * 3] if name == "quadrotor" else [0.05] * len(equations)
            tables["model"]["disturbances"] = forces
    if "deployed" in options:
        tables["deployment"] = {"period": 0.002, "delay": 0.002}
    return plant, tables


def as_toml(tables: dict[str, Any]) -> str:
    for group in ("states", "inputs"):
        tables = tables | {f"{group}.{name}": entry for name, entry in tables[group].items()}
    return "".join(
        f"[{title}]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in table.items())
        for title, table in tables.items()
        if title not in ("states", "inputs")
    )


def measure(case: str, seed: int, folder: Path, runs: int) -> list[str]:
    plant, tables = build(case)
    folder.mkdir(parents=True, exist_ok=True)
    if "logs" in case:
        plant.write(folder, seed)
    (problem := folder / "case.toml").write_text(as_toml(tables))
    out, log = folder / "result", folder / "output.log"
    _, seconds, megabytes = command(log, "synthesize", problem, "--out", out, "--seed", seed)
    result = ddneural.load(out)
    if not (certificate := result.certificate).certified:
        return [no_proof(case, certificate.reason), "", whole(seconds), whole(megabytes), "", ""]
    status, checking, _ = command(log, "verify", out)
    return [
        figure(certificate.volume),
        "network" if result.design.controller.network.layers else "linear",
        whole(seconds),
        whole(megabytes),
        "failed" if status else whole(checking),
        breaches(stress(result, out, plant, runs=runs)) if runs else "",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--runs", type=int, default=300, help="the starts on the certified edge")
    parser.add_argument("--keep", type=Path, help="a folder in which to keep the results")
    options = parser.parse_args()
    header("Case", "Volume", "Law", "CPU s", "MB", "`verify`, CPU s", "Breaches")
    with tempfile.TemporaryDirectory() as scratch:
        for case in options.cases:
            for seed in options.seeds:
                folder = (options.keep or Path(scratch)) / f"{case}-{seed}"
                row(f"`{case}`" + f", seed {seed}" * bool(seed), *measure(case, seed, folder, options.runs))


if __name__ == "__main__":
    main()
