"""Which of the problem's states and inputs belong to which joint."""

from dataclasses import dataclass, field

import numpy as np

from ddneural.adapters.robots.tree import Drive, Joint, Robot
from ddneural.errors import suggest
from ddneural.problem import Problem
from ddneural.problem.validation import SettingError


@dataclass(frozen=True)
class JointSignals:
    """`gains` is the force on the joint per unit of each input that drives it."""

    position: str
    speed: str
    gains: dict[str, float] = field(default_factory=dict)


def assign_signals(problem: Problem, robot: Robot) -> list[JointSignals]:
    """One entry for each of the robot's joints. Raises `SettingError`."""
    names = [joint.name for joint in robot.joints]
    for table, signals in (("states", problem.states), ("inputs", problem.inputs)):
        for name, signal in signals.items():
            if signal.joint is not None and signal.joint not in names:
                cause = f"{robot.name} has no hinge or slide joint called {signal.joint!r}"
                raise SettingError((table, name, "joint"), f"{cause}; {suggest(signal.joint, names)}")
    found = _positions_and_speeds(problem)
    for joint in (joint for joint in robot.joints if joint.name not in found):
        cause = (
            f"no state is the position of joint {joint.name!r} ({joint.place}); add one with "
            f"joint = {joint.name!r} and a 'rate', or fix the joint in that file"
        )
        raise SettingError(("model", "robot"), cause)
    for name in (name for name, entry in problem.inputs.items() if entry.joint is None):
        raise SettingError(("inputs", name), f"needs the 'joint' that it drives; {suggest(name, names)}")
    return [JointSignals(*found[joint.name], _gains(problem, joint)) for joint in robot.joints]


def _positions_and_speeds(problem: Problem) -> dict[str, tuple[str, str]]:
    found: dict[str, tuple[str, str]] = {}
    speeds = {state.rate: state.joint for state in problem.states.values() if state.joint}
    for name, state in problem.states.items():
        if name in speeds:
            if state.rate or state.joint not in (None, speeds[name]):
                cause = f"cannot be set for the speed of joint {speeds[name]!r}"
                raise SettingError(("states", name, "rate" if state.rate else "joint"), cause)
        elif state.joint is None:
            cause = (
                "is neither a joint's position nor its speed; give it a 'joint', make it the 'rate' of a "
                "state that has one, or write model.equations"
            )
            raise SettingError(("states", name), cause)
        elif state.joint in found:
            cause = f"{found[state.joint][0]!r} is already the position of joint {state.joint!r}"
            raise SettingError(("states", name, "joint"), cause)
        elif state.rate is None:
            cause = "a joint's position needs a 'rate', the state that is the joint's speed"
            raise SettingError(("states", name, "joint"), cause)
        else:
            found[state.joint] = (name, state.rate)
    return found


def _gains(problem: Problem, joint: Joint) -> dict[str, float]:
    inputs = [name for name, entry in problem.inputs.items() if entry.joint == joint.name]
    if not inputs:
        return {}
    drives = joint.drives or [Drive()] * len(inputs)
    if len(drives) != len(inputs):
        cause = (
            f"joint {joint.name!r} ({joint.place}) has the actuators "
            f"{', '.join(repr(drive.name) for drive in drives)}; give it one input for each, in that order"
        )
        raise SettingError(("inputs", inputs[-1], "joint"), cause)
    for name, drive in zip(inputs, drives, strict=True):
        low, high = problem.inputs[name].limits or (-np.inf, np.inf)
        slack = 1e-9 * np.abs(drive.limits).min()
        if np.isfinite(drive.limits).any() and (
            low < drive.limits[0] - slack or high > drive.limits[1] + slack
        ):
            cause = (
                f"must lie within [{drive.limits[0]:.10g}, {drive.limits[1]:.10g}], where actuator "
                f"{drive.name!r} of joint {joint.name!r} ({joint.place}) saturates"
            )
            raise SettingError(("inputs", name, "limits"), cause)
    return {name: drive.gain for name, drive in zip(inputs, drives, strict=True)}


def limit_notes(problem: Problem, robot: Robot, signals: list[JointSignals]) -> list[str]:
    """The equations know no end stops and no ratings."""
    notes = []
    for joint, own in zip(robot.joints, signals, strict=True):
        if joint.limits is not None:
            (low, high), stops = problem.states[own.position].range, joint.limits
            limits = f"the limits [{stops[0]:.6g}, {stops[1]:.6g}] of joint {joint.name!r} in {robot.name}"
            notes.append(
                f"the range of {own.position!r} goes beyond {limits}; the equations have no end stops, so "
                "the certificate does not hold for a run that meets one"
                if low < stops[0] or high > stops[1]
                else f"{limits} are assumed to exert no force within the range of {own.position!r}"
            )
        if joint.top_speed and np.abs(problem.states[own.speed].range).max() > joint.top_speed:
            rating = f"the {joint.top_speed:g} for which {robot.name} rates joint {joint.name!r}"
            notes.append(f"the range of {own.speed!r} goes beyond {rating}; nothing caps it in the equations")
        most = sum(np.abs(problem.inputs[name].limits or np.inf).max() for name in own.gains)
        if joint.effort is not None and most > joint.effort:
            rating = f"the effort of {joint.effort:g} for which {robot.name} rates joint {joint.name!r}"
            inputs = " and ".join(map(repr, own.gains))
            notes.append(f"the limits of {inputs} allow more than {rating}; it is assumed to deliver that")
        notes += [
            f"no input drives actuator {drive.name!r} of {robot.name}, so its control is taken as 0"
            for drive in ([] if own.gains else joint.drives)
        ]
    return notes
