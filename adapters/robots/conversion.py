"""Replace a problem's robot file by the equations that it stands for."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ddneural.adapters.robots.base_parameters import BaseParameter, base_parameters, determined
from ddneural.adapters.robots.dynamics import regressor
from ddneural.adapters.robots.equation_text import expanded_equations
from ddneural.adapters.robots.mjcf import read_mjcf
from ddneural.adapters.robots.recursive_text import recursive_equations
from ddneural.adapters.robots.series import expansion
from ddneural.adapters.robots.signals import JointSignals, assign_signals, limit_notes
from ddneural.adapters.robots.tree import PARAMETERS, Robot
from ddneural.adapters.robots.urdf import read_urdf
from ddneural.adapters.robots.xml_file import is_remote, read_xml
from ddneural.errors import InputError
from ddneural.problem import Guess, Problem
from ddneural.problem.validation import SettingError
from ddneural.runs import Run

# Collected terms are easier to read, and a proof need not find out what cancels. That is worth some length.
_LONGER_IF_EXPANDED = 3


def with_robot_equations(problem: Problem, runs: Sequence[Run]) -> tuple[Problem, tuple[str, ...]]:
    """The problem with equations and what they need in place of `model.robot`, and what that assumes.

    There is one force balance for each joint, in the order of the joints' positions among the states.
    What `runs` determine is left to be fitted. A problem without a robot file comes back as it is.
    """
    if problem.model.robot is None:
        return problem, ()
    robot = _read_robot(problem.model.robot, problem.source)
    signals = assign_signals(problem, robot)
    _require_inertia(problem, robot, signals)
    _require_agreement(robot)
    notes = [*robot.notes, *limit_notes(problem, robot, signals)]
    fitted: dict[str, tuple[int, float]] = {}
    if runs:
        candidates, names = base_parameters(robot), _parameter_names(problem, robot)
        chosen = determined(candidates, problem, runs, robot, signals)
        fitted = {names[p.index]: (p.index, _guess(p, robot)) for p in chosen}
        notes += _fitting_notes(robot, names, candidates, chosen)
    equations, definitions = _equations(problem, robot, signals, fitted)
    by_position = {own.position: text for own, text in zip(signals, equations, strict=True)}
    ordered = tuple(by_position[name] for name in problem.states if name in by_position)
    changes = {
        "states": {name: state.model_copy(update={"joint": None}) for name, state in problem.states.items()},
        "inputs": {name: entry.model_copy(update={"joint": None}) for name, entry in problem.inputs.items()},
        "model": problem.model.model_copy(update={"robot": None, "equations": ordered}),
        "parameters": {name: Guess(guess=guess) for name, (_, guess) in fitted.items()},
        "definitions": problem.definitions | definitions,
    }
    return problem.model_copy(update=changes), tuple(dict.fromkeys(notes))


def _equations(
    problem: Problem, robot: Robot, signals: list[JointSignals], fitted: dict[str, tuple[int, float]]
) -> tuple[list[str], dict[str, str]]:
    """Multiplied out if that stays short, and else with the definitions of the recursion."""
    taken = {*problem.states, *problem.inputs, *problem.definitions, *fitted}
    equations, definitions = recursive_equations(robot, signals, fitted, taken)
    if (series := expansion(robot)) is not None:
        expanded = expanded_equations(series, signals, robot.values, fitted)
        if _products(expanded) <= _LONGER_IF_EXPANDED * _products([*equations, *definitions.values()]):
            return expanded, {}
    return equations, definitions


def _products(texts: list[str]) -> int:
    return sum(text.count("*") for text in texts)


def _read_robot(given: str, source: Path | None) -> Robot:
    if is_remote(given):
        raise SettingError(("model", "robot"), f"{given!r} is no local path; copy the file to this machine")
    path = (source.parent if source else Path()) / given
    root = read_xml(path)
    if root.tag == "robot":
        return read_urdf(root, path.name)
    if root.tag == "mujoco":
        return read_mjcf(root, path)
    raise root.error(f"it starts with <{root.tag}>, but URDF starts with <robot> and MJCF with <mujoco>")


def _require_inertia(problem: Problem, robot: Robot, signals: list[JointSignals]) -> None:
    size = len(signals)
    rest = np.tile([problem.states[own.position].rest for own in signals], (size + 1, 1))
    forces = regressor(robot, rest, 0 * rest, np.eye(size + 1, size)) @ robot.values
    mass = forces[:-1] - forces[-1]
    for i, joint in enumerate(robot.joints):
        if np.linalg.eigvalsh(mass[: i + 1, : i + 1])[0] <= 1e-12 * np.abs(mass).max():
            cause = "moves no mass of its own at the equilibrium, so the mass matrix is singular"
            raise InputError(f"{joint.place}: joint {joint.name!r} {cause}; give its link an inertia")


def _require_agreement(robot: Robot) -> None:
    """A newer MuJoCo may know forces that we do not."""
    if (motions := robot.simulated) is None:
        return
    shares = regressor(robot, motions.positions, motions.speeds, motions.accelerations) * robot.values
    misses = np.abs(shares.sum(axis=2) - motions.forces).max(axis=0)
    for joint, miss in zip(robot.joints, misses, strict=True):
        if not miss <= 1e-8 * np.abs(shares).max():
            cause = (
                f"MuJoCo puts a force on joint {joint.name!r} that is not modelled ({miss:.2g} in a trial)"
            )
            raise InputError(f"{joint.place}: {cause}; simplify the file, or write model.equations")


def _parameter_names(problem: Problem, robot: Robot) -> list[str]:
    """An identifier for each of the robot's values, such as elbow_inertia_yy."""
    names: list[str] = []
    taken = {*problem.states, *problem.inputs, *problem.definitions}
    for joint in robot.joints:
        stem = re.sub(r"\W+", "_", joint.name).strip("_")
        stem = stem if stem.isidentifier() else f"joint_{stem.encode('ascii', 'ignore').decode()}"
        while any(f"{stem}_{kind}" in (*names, *taken) for kind in PARAMETERS):
            stem += "_"
        names += [f"{stem}_{kind}" for kind in PARAMETERS]
    return names


def _guess(parameter: BaseParameter, robot: Robot) -> float:
    value = float(parameter.weights @ robot.values)
    return float(f"{value:.15g}") if abs(value) > 1e-14 * np.abs(robot.values[:-1]).max() else 0.0


def _fitting_notes(
    robot: Robot, names: list[str], candidates: list[BaseParameter], chosen: list[BaseParameter]
) -> list[str]:
    if not chosen:
        cause = "they are too short or noisy, no input acts in them, or they are of another robot"
        return [f"the logs determine no parameter of {robot.name}, since {cause}; the file's values stand"]
    notes, fitted = [], {parameter.index for parameter in chosen}
    for parameter in chosen:
        shares = np.abs(parameter.weights * robot.values)
        others = [i for i in np.flatnonzero(shares > 1e-4 * shares.max()) if i != parameter.index]
        if others:
            parts = "".join(f" + {parameter.weights[i]:.4g} {names[i]}" for i in others).replace("+ -", "- ")
            name = names[parameter.index]
            notes.append(f"the fitted {name} stands for {name}{parts}, which act as one")
    if kept := [names[parameter.index] for parameter in candidates if parameter.index not in fitted]:
        notes.append(f"the logs do not determine {', '.join(kept)}; {robot.name} is taken as exact for these")
    return notes
