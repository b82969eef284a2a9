"""Which of the problem's states and inputs belong to which joint."""

from dataclasses import dataclass, field

import numpy as np

from ddneural.adapters.robots.tree import Drive, Joint, Robot
from ddneural.errors import InputError, suggest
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
    if not names:
        raise SettingError(("model", "robot"), f"{robot.name} has no joint that moves")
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
    assigned = [JointSignals(*found[joint.name], _gains(problem, joint)) for joint in robot.joints]
    for joint, own in zip(robot.joints, assigned, strict=True):
        _require_no_saturation(problem, joint, own)
    return assigned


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
        if low < drive.limits[0] or high > drive.limits[1]:
            cause = (
                f"must lie within [{drive.limits[0]!r}, {drive.limits[1]!r}], where actuator "
                f"{drive.name!r} of joint {joint.name!r} ({joint.place}) saturates"
            )
            raise SettingError(("inputs", name, "limits"), cause)
    return {name: drive.gain for name, drive in zip(inputs, drives, strict=True)}


def _require_no_saturation(problem: Problem, joint: Joint, own: JointSignals) -> None:
    """The equations do not clamp a force, so the ranges and limits must keep it from being clamped."""
    position, speed = (problem.states[name].range for name in (own.position, own.speed))
    controls = [problem.inputs[name].limits or (-np.inf, np.inf) for name in own.gains]
    spans = []
    for k, drive in enumerate(joint.drives):
        idle = (float(np.clip(0, *drive.limits)),) * 2
        if not controls and idle[0]:
            raise InputError(f"{joint.place}: actuator {drive.name!r} cannot rest at 0; give it an input")
        factors = zip(
            (drive.gain, *drive.bias),
            (controls[k] if controls else idle, (1, 1), position, speed),
            strict=True,
        )
        spans.append(sum((np.sort(np.multiply(*pair)) for pair in factors if pair[0]), np.zeros(2)))
    total = sum(spans, np.zeros(2)) if spans else np.sum([(0, 0), *controls], axis=0)
    clamps = [*(drive.saturation for drive in joint.drives), joint.saturation]
    for (low, high), clamp in zip([*spans, total], clamps, strict=True):
        if low < clamp[0] - 1e-12 * abs(clamp[0]) or high > clamp[1] + 1e-12 * abs(clamp[1]):
            cause = (
                f"the force on joint {joint.name!r} ({joint.place}) saturates at [{clamp[0]:.6g}, "
                f"{clamp[1]:.6g}], but the limits and ranges allow [{low:.6g}, {high:.6g}]; narrow them"
            )
            place = ("inputs", next(iter(own.gains)), "limits") if own.gains else ("model", "robot")
            raise SettingError(place, cause)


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
        if (soft := joint.soft_limits) is not None:
            low, high = problem.states[own.position].range
            if low < soft[0] or high > soft[1]:
                limits = f"the soft limits [{soft[0]:.6g}, {soft[1]:.6g}] of joint {joint.name!r}"
                notes.append(
                    f"the range of {own.position!r} goes beyond {limits} in {robot.name}; the certificate "
                    "does not hold for a run in which its <safety_controller> acts"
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
