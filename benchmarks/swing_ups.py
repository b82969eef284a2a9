"""Swing-ups from hanging, with the input's gain unknown: the verdict, the cost, and 1,000 runs.

Usage: python benchmarks/swing_ups.py [NAME ...] [--out FOLDER]
"""

import argparse
import math
import tempfile
import time
from pathlib import Path

import numpy as np
import onnxruntime
from loops import cart_pole, double_pendulum, states, timed
from reporting import apart, breaches, header, no_proof, peak_megabytes, row, whole

import ddneural
from ddneural.sims import stress

RUNS = 1000


def hanging(problem: dict, angle: str, rate: float, start: float, gain: float, **reach: float) -> dict:
    """Within `start` of half a turn from upright in every state. The input acts times 1 ± `gain`."""
    for name, state in problem["states"].items():
        rest = state.get("equilibrium", 0.0)
        middle = (rest + math.pi * (name == angle)) % math.tau
        state |= {
            "range": (rest - reach[name], rest + reach[name]),
            "start": (middle - start, middle + start),
        }
    problem["model"]["equations"] = [
        equation.replace("= u", "= gain*u") for equation in problem["model"]["equations"]
    ]
    problem["parameters"] = problem.get("parameters", {}) | {"gain": (1 - gain, 1 + gain)}
    return timed(problem, rate) | {"synthesis": {"manoeuvre": True}}


def pendulum() -> dict:
    """Gymnasium's, in continuous time."""
    problem = {"states": states({"th": "w"}, th=1, w=1), "inputs": {"u": {"limits": (-2, 2)}}}
    problem["model"] = {"equations": ["der(w)/3 - 5*sin(th) = u"]}
    return hanging(problem, "th", 20, 0.05, 0.05, th=7.5, w=10)


def stepped_pendulum() -> dict:
    """Gymnasium's own steps, within the speed of 8 at which it clips."""
    problem, speed = pendulum(), "w + 0.05*(15*sin(th) + 3*gain*u)"
    problem["states"]["th"]["rate"], problem["states"]["w"]["range"] = None, (-8, 8)
    problem["model"] = {"equations": [f"next(th) = th + 0.05*({speed})", f"next(w) = {speed}"], "step": 0.05}
    return problem


PROBLEMS = {
    "pendulum": pendulum(),
    "pendulum-stepped": stepped_pendulum(),
    "cart-pole": hanging(
        cart_pole() | {"inputs": {"u": {"limits": (-10, 10)}}}, "th", 50, 0.05, 0.05, p=2.4, th=7, v=6, w=12
    ),
    "pendubot": hanging(double_pendulum(1), "q1", 100, 0.02, 0.02, q1=7, q2=4, w1=15, w2=20),
    "acrobot": hanging(double_pendulum(2), "q1", 100, 0.02, 0.02, q1=7, q2=4, w1=15, w2=20),
}


def in_gymnasium(folder: Path, runs: int = RUNS) -> int:
    """How many runs of Pendulum-v1 under the ONNX files keep the ranges, arrive in time, and settle.

    Half begin at corners of the start. Gymnasium clips the torque before the gain could act on it, so the
    gain is set through the mass, on which gravity's term does not depend.
    """
    import gymnasium

    result, rng, held = ddneural.load(folder), np.random.default_rng(0), 0
    problem, design, certificate = result.problem, result.design, result.certificate
    control, test = (
        onnxruntime.InferenceSession(folder / f"{n}.onnx") for n in ("controller", "certified_set")
    )
    plant = gymnasium.make("Pendulum-v1").unwrapped
    due = round(certificate.manoeuvre_seconds / plant.dt)
    for run in range(runs):
        shares = rng.random(3).round() if run % 2 else rng.random(3)
        plant.m = 1 / np.interp(shares[2], (0, 1), problem.parameters["gain"])
        plant.state = problem.start[:, 0] + shares[:2] * np.ptp(problem.start, axis=1)
        action, memory, path = np.zeros((1, 1), np.float32), np.zeros((1, 1), np.float32), []
        (inside,) = test.run(None, {"obs": np.float32([plant.state]), "last_actions": action})
        for _ in range(due + 100):
            path.append(plant.state)
            given = {"obs": np.float32([plant.state]), "last_actions": action, "memory": memory}
            action, memory = control.run(None, given)
            plant.step(action[0])
        held += bool(
            inside.all()
            and (np.abs(path) < problem.ranges[:, 1]).all()
            and design.lyapunov(path[due]) <= certificate.level
            and (np.abs(path[-1]) <= certificate.final_error + 1e-6).all()
        )
    return held


def measure(name: str, folder: Path) -> list[str]:
    began = time.process_time()
    result = ddneural.synthesize(PROBLEMS[name], out=folder)
    certificate, costs = result.certificate, [whole(time.process_time() - began), whole(peak_megabytes())]
    if not certificate.certified:
        return [no_proof(name, certificate.reason), "", *costs, "", ""]
    plan = f"{certificate.manoeuvre_seconds:.3g} s", f"{result.design.law.table.size * 4 / 1000:.1f} kB"
    held = f"{in_gymnasium(folder):,} of {RUNS:,}" if name.startswith("pendulum") else ""
    return [*plan, *costs, breaches(stress(result, folder, runs=RUNS)), held]


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*", default=list(PROBLEMS), help=", ".join(PROBLEMS))
    parser.add_argument("--out", type=Path, help="keep each result in a folder of this one")
    arguments = parser.parse_args()
    header("Plant", "In the region after", "Table", "CPU s", "MB", "Breaches", "Runs that hold in Gymnasium")
    with tempfile.TemporaryDirectory() as scratch:
        for name in arguments.names:
            row(f"`{name}`", *apart(measure, name, (arguments.out or Path(scratch)) / name))


if __name__ == "__main__":
    main()
