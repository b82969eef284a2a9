"""A control loop around the exported ONNX files. It needs only NumPy and onnxruntime.

    python examples/run_on_robot.py DIR

To use it, replace `SimulatedRobot` by a class that reads your sensors and drives your actuators.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
import onnxruntime
from numpy.typing import NDArray

Vector = NDArray[np.float64]


class Policy:
    def __init__(self, folder: Path) -> None:
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1  # a network this small gains only jitter from threads
        self.controller, self.certified_set = (
            onnxruntime.InferenceSession(str(folder / name), options, providers=["CPUExecutionProvider"])
            for name in ("controller.onnx", "certified_set.onnx")
        )
        metadata = self.controller.get_modelmeta().custom_metadata_map
        self.states, self.inputs = json.loads(metadata["states"]), json.loads(metadata["inputs"])
        self.ranges, self.equilibrium = json.loads(metadata["ranges"]), json.loads(metadata["equilibrium"])
        deployment = json.loads(metadata["deployment"])
        self.period = deployment["period"] if deployment else 0.002

    def act(self, state: Vector) -> Vector:
        return np.asarray(
            self.controller.run(["actions"], {"obs": np.array([state], np.float32)})[0][0], float
        )

    def covers(self, state: Vector) -> bool:
        return bool(self.certified_set.run(["inside"], {"obs": np.array([state], np.float32)})[0][0, 0])


class SimulatedRobot:
    """Stands in for the hardware: the identified model, integrated by CasADi over one period at a time."""

    def __init__(self, folder: Path, start: Vector, period: float) -> None:
        import casadi

        model = casadi.Function.load(str(folder / "model.casadi"))
        x, u = model.sx_in()
        self.step = casadi.integrator("step", "rk", {"x": x, "p": u, "ode": model(x, u)}, 0, period)
        self.state = start

    def read(self) -> Vector:
        """The absolute state, in the units and the order of the problem file."""
        return self.state

    def write(self, inputs: Vector) -> None:
        self.state = self.step(x0=self.state, p=inputs)["xf"].full().ravel()


def run(policy: Policy, robot: SimulatedRobot, fallback: Vector, seconds: float) -> None:
    engaged, deadline = False, time.monotonic()
    for _ in range(round(seconds / policy.period)):
        state = robot.read()
        # Once engaged, stay engaged: noise can put a reading just outside while the proof still holds.
        engaged = bool(np.isfinite(state).all()) and (engaged or policy.covers(state))
        robot.write(policy.act(state) if engaged else fallback)
        deadline += policy.period
        time.sleep(max(0.0, deadline - time.monotonic()))


def main(folder: Path) -> None:
    policy = Policy(folder)
    rest = np.array([policy.equilibrium[name] for name in policy.states])
    start = np.array([policy.ranges[name][1] for name in policy.states])
    for _ in range(100):
        if not policy.covers(start):
            start = rest + 0.8 * (start - rest)
    robot = SimulatedRobot(folder, start, policy.period)
    run(policy, robot, np.array([policy.equilibrium[name] for name in policy.inputs]), seconds=3.0)
    for name, first, last in zip(policy.states, start, robot.read(), strict=True):
        print(f"{name}: {first:.4g} -> {last:.4g}")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
