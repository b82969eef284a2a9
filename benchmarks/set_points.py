"""Loops with set points: the verdict, the final error, a step from end to end, and 1,000 runs.

Usage: python benchmarks/set_points.py [NAME or FILE.toml ...] [--runs N] [--out FOLDER]
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import onnxruntime
from reporting import apart, breaches, figure, header, no_proof, peak_megabytes, row, whole
from set_point_cases import CASES

import ddneural
from ddneural.sims import stress

TITLES = "Set points", "Proved final error", "Step, overshoot", "CPU s", "MB", "Breaches"


def bicopter_test(folder: Path) -> tuple[str, ...]:
    """From rest at 15° to 0°, under a bias of 3%, with noisy readings in steps of 0.066°."""
    session, rng = onnxruntime.InferenceSession(folder / "controller.onnx"), np.random.default_rng(0)
    memory = np.zeros(session.get_inputs()[2].shape, np.float32)
    angle, speed, actions, angles = 15.0, 0.0, [0.2] * 6, []
    for _ in range(3000):
        reading = 0.066 * round((angle + rng.normal(0, 0.02)) / 0.066)
        given = {"obs": [[reading, 0]], "last_actions": [actions[-1:]], "set_points": [[0]]}
        action, memory = session.run(
            None, {key: np.float32(given[key]) for key in given} | {"memory": memory}
        )
        actions.append(action.item())
        angles.append(angle)
        for _ in range(10):
            speed += 0.001 * (3.269 * (actions[-7] + 3 - 3.2) - 2.03 * np.sign(speed))
            angle += 0.001 * speed
    late, change = np.flatnonzero(np.abs(angles) > 2)[-1] + 1, np.sqrt(np.mean(np.diff(actions[1000:]) ** 2))
    error = np.mean(angles[1000:])
    return f"{late / 100} s", f"{change:.2f}%", f"{abs(error):.3f}°"


def measure(name: str, problem: object, logs: object, folder: Path, runs: int) -> list[str]:
    """The cells under `TITLES`."""
    started = time.process_time()
    result = ddneural.synthesize(problem, logs, out=folder)
    asked = "; ".join(dict.fromkeys(f"{low:g} to {high:g}" for low, high in result.problem.set_points))
    costs = [whole(time.process_time() - started), whole(peak_megabytes())]
    if (witness := result.certificate.witness) is None:
        return [asked, no_proof(name, result.certificate.reason), "", *costs, ""]
    error = figure(witness.final_error[result.problem.tracked].max(), 2)
    if result.model.observer and not witness.estimate_level:
        return [asked, error, "It never engages", *costs, ""]
    step = ddneural.simulate(folder).neural
    settling = f"{step.settling_time:.3g} s, {step.overshoot:.1%}" if step.settling_time else ""
    return [asked, error, settling, *costs, breaches(stress(result, folder, runs=runs)) if runs else ""]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CASES))
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--out", type=Path)
    arguments = parser.parse_args()
    header("Case", *TITLES)
    with tempfile.TemporaryDirectory() as scratch:
        out = arguments.out or Path(scratch)
        for name in arguments.names:
            cells = apart(measure, name, CASES.get(name, name), None, out / Path(name).stem, arguments.runs)
            row(f"`{name}`", *cells)
        if "bicopter" in arguments.names:
            header("Within 2° after", "Its input's change a step, rms", "Mean error")
            row(*bicopter_test(out / "bicopter"))


if __name__ == "__main__":
    main()
