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
    for name in names or PLANTS:
        with tempfile.TemporaryDirectory() as scratch:
            folder, began = Path(scratch) / name, time.perf_counter()
            result = synthesize_in(PLANTS[name], folder)
            certificate = result.certificate
            print(
                f"{name}: {certificate.status} ({certificate.scope}) in {time.perf_counter() - began:.0f} s"
            )
            print(ddneural.simulate(folder, plant=PLANTS[name]))
            print(stress(result, folder, PLANTS[name]), end="\n\n")


if __name__ == "__main__":
    main(sys.argv[1:])
