"""Replace a problem's robot file by the equations that it stands for."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ddneural.adapters.robots.dynamics import Dynamics, tree_dynamics
from ddneural.adapters.robots.equation_text import write_equations
from ddneural.adapters.robots.signals import JointSignals, assign_signals, limit_notes
from ddneural.adapters.robots.tree import Robot
from ddneural.adapters.robots.urdf import read_urdf
from ddneural.adapters.robots.xml_file import is_remote, read_xml
from ddneural.errors import InputError
from ddneural.problem import Problem
from ddneural.problem.schema import Guess
from ddneural.problem.validation import SettingError
from ddneural.runs import Run


def with_robot_equations(problem: Problem, runs: Sequence[Run]) -> tuple[Problem, tuple[str, ...]]:
    """The problem with `model.equations` and `parameters` in place of `model.robot`, and what that assumes.

    There is one force balance for each joint, in the order of the joints' positions among the states.
    What `runs` determine is left to be fitted. A problem without a robot file comes back as it is.
    """
    if problem.model.robot is None:
        return problem, ()
    robot = _read_robot(problem.model.robot, problem.source)
    signals = assign_signals(problem, robot)
    dynamics = tree_dynamics(robot)
    _require_inertia(problem, robot, signals, dynamics)
    notes = [*robot.notes, *limit_notes(problem, robot, signals)]
    fitted: dict[str, tuple[int, float]] = {}
    equations = write_equations(dynamics, signals, robot.values, fitted)
    by_position = {own.position: text for own, text in zip(signals, equations, strict=True)}
    ordered = tuple(by_position[name] for name in problem.states if name in by_position)
    changes = {
        "states": {name: state.model_copy(update={"joint": None}) for name, state in problem.states.items()},
        "inputs": {name: entry.model_copy(update={"joint": None}) for name, entry in problem.inputs.items()},
        "model": problem.model.model_copy(update={"robot": None, "equations": ordered}),
        "parameters": {name: Guess(guess=guess) for name, (_, guess) in fitted.items()},
    }
    return problem.model_copy(update=changes), tuple(dict.fromkeys(notes))


def _read_robot(given: str, source: Path | None) -> Robot:
    if is_remote(given):
        raise SettingError(("model", "robot"), f"{given!r} is no local path; copy the file to this machine")
    path = (source.parent if source else Path()) / given
    root = read_xml(path)
    if root.tag == "robot":
        return read_urdf(root, path.name)
    raise root.error(f"it starts with <{root.tag}>, but URDF starts with <robot> and MJCF with <mujoco>")


def _require_inertia(problem: Problem, robot: Robot, signals: list[JointSignals], dynamics: Dynamics) -> None:
    size = len(signals)
    rest = np.tile([problem.states[own.position].rest for own in signals], (size + 1, 1))
    forces = dynamics.regressor(rest, 0 * rest, np.eye(size + 1, size)) @ robot.values
    mass = forces[:-1] - forces[-1]
    for i, joint in enumerate(robot.joints):
        if np.linalg.eigvalsh(mass[: i + 1, : i + 1])[0] <= 1e-12 * np.abs(mass).max():
            cause = "moves no mass of its own at the equilibrium, so the mass matrix is singular"
            raise InputError(f"{joint.place}: joint {joint.name!r} {cause}; give its link an inertia")
