"""Loops with set points: the verdict, the final error, a step from end to end, and 1,000 runs.

Usage: python benchmarks/set_points.py [NAME or FILE.toml ...] [--runs N] [--out FOLDER]
"""

import argparse
import resource
import tempfile
import time
from pathlib import Path

import numpy as np
import onnxruntime
from set_point_cases import CASES

import ddneural
from ddneural.sims import stress


def bicopter_test(folder: Path) -> str:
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
    return f"Within 2° after {late / 100} s; input's change {change:.2f}% a step; mean error {error:.3f}°"


def row(name: str, folder: Path, runs: int) -> str:
    started = time.process_time()
    result = ddneural.synthesize(CASES.get(name, name), out=folder)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10
    cost = f"{time.process_time() - started:.0f} s, {memory} MB"
    if (witness := result.certificate.witness) is None:
        return f"| {name} | No proof: {result.certificate.reason} | | | | {cost} |"
    errors = witness.final_error[result.problem.tracked]
    share = (errors / np.ptp(result.problem.set_points, axis=1)).max()
    if result.model.observer and not witness.estimate_level:
        return f"| {name} | {errors.max():.3g} ({share:.4%}) | It never engages | | | {cost} |"
    step = ddneural.simulate(folder).to_json()["neural"]
    settling = step["settling_time"] and f"{step['settling_time']:.3g} s, {step['overshoot']:.1%}"
    stressed = stress(result, folder, runs=runs) if runs else ""
    cells = (
        name,
        f"{errors.max():.2g} ({share:.4%})",
        settling,
        f"{result.certificate.volume:.2g}",
        stressed,
        cost,
    )
    return f"| {' | '.join(map(str, cells))} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CASES))
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--out", type=Path)
    arguments = parser.parse_args()
    print("| Case | Final error (of the interval) | Settling, overshoot | Volume | Stress | CPU, memory |")
    print("|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        for name in arguments.names:
            folder = (arguments.out or Path(scratch)) / Path(name).stem
            print(row(name, folder, arguments.runs), flush=True)
            if name == "bicopter":
                print(bicopter_test(folder))


if __name__ == "__main__":
    main()
