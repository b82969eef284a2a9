"""From logs collected in MuJoCo and in Gymnasium to the ONNX file in closed loop there, beside LQR.

Usage: python benchmarks/in_simulators.py [mujoco] [gymnasium]
"""

import sys
import tempfile
import time
from pathlib import Path

import ddneural
from ddneural.result import Result
from ddneural.sims import collect, stress

PLANTS = {"mujoco": str(Path(__file__).with_name("pendulum.xml")), "gymnasium": "gym:Pendulum-v1"}

# All that the synthesis is told of either pendulum, besides the logs.
PROBLEM = {
    "states": {
        "theta": {"range": [-1.5, 1.5], "rate": "omega"},
        "omega": {"range": [-6, 6], "library": ["omega", "sin(theta)", "torque"]},
    },
    "inputs": {"torque": {"limits": [-2, 2]}},
}


def synthesize_in(plant: str, folder: Path) -> Result:
    problem = ddneural.load_problem(PROBLEM)
    return ddneural.synthesize(problem, collect(plant, problem), out=folder)


def main(names: list[str]) -> None:
    print("| Simulator | Volume | LQR | Cost | Settling | CPU s | Breaches |\n" + "|---" * 7 + "|")
    for name in names or PLANTS:
        with tempfile.TemporaryDirectory() as scratch:
            folder, began = Path(scratch) / name, time.process_time()
            result = synthesize_in(PLANTS[name], folder)
            seconds, loops = time.process_time() - began, ddneural.simulate(folder, plant=PLANTS[name])
            ours, lqr, stressed = loops.neural, loops.lqr, stress(result, folder, PLANTS[name])
            print(
                f"| `{name}` | {ours.volume:.3g} | {lqr.volume:.3g} | {ours.cost / lqr.cost:.2f} "
                f"| {ours.settling_time / lqr.settling_time:.2f} | {seconds:.0f} "
                f"| {len(stressed.breaches)} of {stressed.runs:,} |"
            )


if __name__ == "__main__":
    main(sys.argv[1:])
