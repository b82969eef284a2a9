"""A control loop around the exported ONNX files. It needs only NumPy and onnxruntime.

    python examples/run_on_robot.py DIR

To use it, replace `SimulatedRobot` by a class that reads your sensors and drives your actuators, and the
fallback by your swing-up, brake or shutdown.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
import onnxruntime
from numpy.typing import NDArray

Vector = NDArray[np.float64]


def load(path: Path) -> onnxruntime.InferenceSession:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1  # a network this small gains only jitter from threads
    return onnxruntime.InferenceSession(str(path), options, providers=["CPUExecutionProvider"])


def row(values: Vector) -> NDArray[np.float32]:
    return np.array([values], np.float32)


def call(session: onnxruntime.InferenceSession, **vectors: Vector | None) -> dict[str, Vector]:
    """Each file takes those of the vectors for which it has a port."""
    answers = session.run(None, {port.name: row(vectors[port.name]) for port in session.get_inputs()})
    return {
        port.name: answer[0].astype(float)
        for port, answer in zip(session.get_outputs(), answers, strict=True)
    }


class Policy:
    def __init__(self, folder: Path) -> None:
        self.controller, self.certified_set = (
            load(folder / "controller.onnx"),
            load(folder / "certified_set.onnx"),
        )
        metadata = self.controller.get_modelmeta().custom_metadata_map
        self.states, self.inputs = json.loads(metadata["states"]), json.loads(metadata["inputs"])
        self.ranges, self.equilibrium = json.loads(metadata["ranges"]), json.loads(metadata["equilibrium"])
        self.step, deployment = json.loads(metadata.get("step", "null")), json.loads(metadata["deployment"])
        self.period = deployment["period"] if deployment else self.step or 0.002
        self.delay = deployment["delay"] if deployment else 0.0
        self.observer = Observer(folder) if "warm_up" in metadata else None
        self.sensors = self.observer.sensors if self.observer else self.states
        self.intervals = json.loads(metadata.get("set_points", "{}"))
        # Change these at any time. They are in the states' order.
        self.set_points = {
            name: np.clip(self.equilibrium[name], *ends) for name, ends in self.intervals.items()
        }
        slews = json.loads(metadata.get("slew", "{}"))
        self.largest_steps = np.array([(slews.get(name) or np.inf) * self.period for name in self.inputs])
        self.filter = load(folder / "filter.onnx") if (folder / "filter.onnx").exists() else None
        self.forget()

    def forget(self) -> None:
        """A controller with memory takes over with zeros."""
        sizes = {port.name: port.shape[1] for port in self.controller.get_inputs()}
        self.memory = np.zeros(sizes.get("memory", 0))

    def act(self, state: Vector, last_actions: Vector | None = None) -> Vector:
        set_points = np.array(list(self.set_points.values()))
        answers = call(
            self.controller, obs=state, last_actions=last_actions, memory=self.memory, set_points=set_points
        )
        self.memory = answers.get("next_memory", self.memory)
        return answers["actions"]

    def filtered(self, state: Vector, proposed: Vector, last_actions: Vector) -> Vector:
        return call(self.filter, obs=state, proposed=proposed, last_actions=last_actions)["actions"]

    def covers(self, state: Vector, last_actions: Vector | None = None) -> bool:
        return bool(call(self.certified_set, obs=state, last_actions=last_actions)["inside"][0])

    def slewed(self, command: Vector, last_actions: Vector) -> Vector:
        if (np.abs(command - last_actions) <= self.largest_steps).all():
            return command
        return np.clip(command, last_actions - self.largest_steps, last_actions + self.largest_steps)


class Observer:
    """observer.onnx with its memory. The file does not count the warm-up, so that is done here."""

    def __init__(self, folder: Path) -> None:
        self.session = load(folder / "observer.onnx")
        metadata = self.session.get_modelmeta().custom_metadata_map
        self.sensors, self.warm_up = json.loads(metadata["sensors"]), int(metadata["warm_up"])
        ranges, limits = json.loads(metadata["ranges"]), json.loads(metadata["limits"])
        bounds = [*(ranges[name] for name in self.sensors), *limits.values()]
        self.low, self.high = np.transpose(bounds).astype(np.float32)
        self.memory = np.zeros(self.session.get_inputs()[2].shape, np.float32)
        self.in_range = 0  # updates in a row

    def estimate(self, readings: Vector, last_actions: Vector) -> Vector:
        feed = {"sensors": row(readings), "last_actions": row(last_actions), "memory": self.memory}
        (state,), self.memory = self.session.run(["obs", "next_memory"], feed)
        newest = self.memory[0, : len(self.low)]  # the memory begins with the wrapped readings and the inputs
        valid = np.isfinite(state).all() and ((self.low <= newest) & (newest <= self.high)).all()
        self.in_range = self.in_range + 1 if valid else 0
        return np.asarray(state, float)

    @property
    def warm(self) -> bool:
        return self.in_range > self.warm_up


class SimulatedRobot:
    """Stands in for the hardware: the identified model in CasADi, with the delay in whole periods."""

    def __init__(self, folder: Path, policy: Policy, start: Vector, first_inputs: Vector) -> None:
        import casadi

        model = casadi.Function.load(str(folder / "model.casadi"))
        x, u = casadi.MX.sym("x", len(start)), casadi.MX.sym("u", len(first_inputs))
        if policy.step:
            end = model.fold(round(policy.period / policy.step))(x, u)
        else:
            end = casadi.integrator("flow", "rk", {"x": x, "p": u, "ode": model(x, u)}, 0, policy.period)(
                x0=x, p=u
            )["xf"]
        self.advance = casadi.Function("advance", [x, u], [end])
        self.measured = [policy.states.index(name) for name in policy.sensors]
        self.state, self.pending = start, [first_inputs] * round(policy.delay / policy.period)

    def read(self) -> Vector:
        """The states of `Policy.sensors`: absolute, in the units and the order of the problem file."""
        return self.state[self.measured]

    def write(self, inputs: Vector) -> None:
        self.pending.append(inputs)
        self.state = self.advance(self.state, self.pending.pop(0)).full().ravel()


def run(policy: Policy, robot: SimulatedRobot, fallback: Vector, updates: int) -> bool:
    """Returns whether the controller is in charge at the end."""
    observer, inputs, engaged, deadline = policy.observer, fallback, False, time.monotonic()
    for _ in range(updates):
        # The observer runs at every update, and is told the last input whoever gave it.
        state = observer.estimate(robot.read(), inputs) if observer else robot.read()
        ready = observer is None or observer.warm
        # Once engaged, stay engaged: noise can put a reading just outside while the proof still holds.
        engaged = bool(np.isfinite(state).all()) and (engaged or (ready and policy.covers(state, inputs)))
        if not engaged:
            inputs = policy.slewed(fallback, inputs)
            policy.forget()
        elif policy.filter:
            inputs = policy.filtered(state, fallback, inputs)  # any command may stand in for `fallback`
        else:
            inputs = policy.act(state, inputs)
        robot.write(inputs)
        deadline += policy.period
        time.sleep(max(0.0, deadline - time.monotonic()))
    return engaged


def main(folder: Path) -> None:
    policy = Policy(folder)
    rest = np.array([policy.equilibrium[name] for name in policy.states])
    fallback = np.array([policy.equilibrium[name] for name in policy.inputs])
    start = np.array([policy.ranges[name][1] for name in policy.states])
    for _ in range(100):
        if not policy.covers(start, fallback):
            start = rest + 0.8 * (start - rest)
    warm_up = policy.observer.warm_up if policy.observer else 0
    start = rest + (start - rest) / 3 if warm_up else start  # the plant drifts while the observer warms up
    for name, (low, high) in policy.intervals.items():
        policy.set_points[name] = low + 0.75 * (high - low)
        print(f"The set point of {name} is {policy.set_points[name]:.4g}.")
    robot = SimulatedRobot(folder, policy, start, fallback)
    engaged = run(policy, robot, fallback, warm_up + max(1, round(3.0 / policy.period)))
    for name, first, last in zip(policy.states, start, robot.state, strict=True):
        print(f"{name}: {first:.4g} -> {last:.4g}")
    if not engaged:
        sys.exit("The controller is not in charge: the state was never found inside the certified set.")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
