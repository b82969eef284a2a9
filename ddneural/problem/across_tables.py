"""The checks of a problem that need more than one of its tables."""

from __future__ import annotations

import math
import re
from typing import TYPE_CHECKING

from ddneural.errors import suggest
from ddneural.problem.validation import SettingError

if TYPE_CHECKING:
    from ddneural.problem.schema import Problem


def check_across_tables(problem: Problem) -> None:
    _check_names(problem)
    _check_definitions(problem)
    _check_kinematics(problem)
    _check_derivatives(problem)
    _check_form(problem)
    _check_steps(problem)
    _check_observer(problem)
    _check_controller(problem)
    _check_demands(problem)
    for key, known in (("state_weights", problem.states), ("input_weights", problem.inputs)):
        for name in getattr(problem.synthesis, key) or ():
            if name not in known:
                cause = f"there is no such {key.split('_')[0]}; {suggest(name, known)}"
                raise SettingError(("synthesis", key, name), cause)


def _check_names(problem: Problem) -> None:
    for table, signals in (("states", problem.states), ("inputs", problem.inputs)):
        if not signals:
            raise SettingError((table,), f"at least one [{table}.NAME] table is required")
        for name in signals:
            if not name.strip() or "`" in name or not name.isprintable():
                raise SettingError((table,), f"the name {name!r} must be printable text with no backtick")
            if name.replace(".", "", 1).isdigit():
                cause = f"a term would take this name for a number; rename it and set column = {name!r}"
                raise SettingError((table, name), cause)
    for name in problem.inputs:
        if name in problem.states:
            raise SettingError(("inputs", name), "a state has the same name")


def _check_definitions(problem: Problem) -> None:
    taken = dict.fromkeys(problem.states, "a state") | dict.fromkeys(problem.inputs, "an input")
    taken |= dict.fromkeys(problem.parameters, "a parameter")
    for name in problem.definitions:
        place = ("definitions", name)
        if not re.fullmatch(r"[^\W\d]\w*", name):
            cause = "a definition takes no arguments, and its name is made of letters, digits and _"
            raise SettingError(place, f"{cause}, with no digit first")
        if name in taken:
            raise SettingError(place, f"{taken[name]} has the same name")
        if name == "pi" or (problem.controller and re.fullmatch(r"action\d+", name)):
            raise SettingError(place, "this name has a meaning already; choose another")


def _check_kinematics(problem: Problem) -> None:
    states = problem.states
    owners: dict[str, str] = {}
    for name, state in states.items():
        if state.rate is None:
            continue
        place = ("states", name, "rate")
        others = [other for other in states if other != name]
        if state.rate not in others:
            raise SettingError(place, f"{state.rate!r} is not another state; {suggest(state.rate, others)}")
        if state.rate in owners:
            raise SettingError(place, f"{state.rate!r} is already the rate of {owners[state.rate]!r}")
        if states[state.rate].equilibrium not in (0, "solve"):
            cause = f"must be 0, since {state.rate!r} is the rate of {name!r}, which is then at rest"
            raise SettingError(("states", state.rate, "equilibrium"), cause)
        owners[state.rate] = name
    if not any(state.measured for state in states.values()):
        raise SettingError(("states", next(iter(states)), "measured"), "at least one state must be measured")
    for name in problem.hidden_states if problem.needs_logs and not problem.model.equations else ():
        cause = (
            f"a library cannot fit a state that nothing measures; give the state whose rate it is "
            f"rate = {name!r}, or write model.equations"
        )
        raise SettingError(("states", name, "measured"), cause)


def _check_derivatives(problem: Problem) -> None:
    # With no logs listed the runs come from Python, where they may carry their own derivatives.
    for name, state in problem.states.items():
        if problem.data.logs and state.derivative_noise is not None and state.derivative_column is None:
            cause = "bounds a logged derivative, but there is no 'derivative_column'; did you mean 'noise'?"
            raise SettingError(("states", name, "derivative_noise"), cause)


def _check_form(problem: Problem) -> None:
    """A model is a library, equations or a robot file, and each has keys of its own."""
    model = problem.model
    forms = [key for key in ("equations", "robot", "library") if getattr(model, key)]
    if len(forms) > 1:
        raise SettingError(("model", forms[1]), f"stands in place of model.{forms[0]}; remove one of the two")
    if model.equations or model.robot:
        for name in (name for name, state in problem.states.items() if state.library is not None):
            raise SettingError(("states", name, "library"), f"has no meaning beside model.{forms[0]}")
        for key in ("sparse", "energy_bound", "model_set"):
            if getattr(model, key) != type(model).model_fields[key].default:
                raise SettingError(("model", key), f"is for a library, and cannot apply to model.{forms[0]}")
    elif model.disturbances is not None:
        raise SettingError(
            ("model", "disturbances"), "is for equations; give a state a 'disturbance' instead"
        )
    if problem.parameters and not model.equations:
        cause = "nothing uses them, since there are no model.equations"
        raise SettingError(("parameters",), f"{cause}; a known number can be named in [definitions]")
    for name in problem.parameters:
        if name in problem.states or name in problem.inputs:
            raise SettingError(("parameters", name), "a state or an input has the same name")
    for table, signals in (("states", problem.states), ("inputs", problem.inputs)):
        for name in (name for name, signal in signals.items() if signal.joint and not model.robot):
            raise SettingError((table, name, "joint"), "names a joint, but there is no model.robot")
    if model.step is not None and problem.step is None:
        raise SettingError(("model", "step"), "is for equations in next(STATE), and there are none")


def _check_steps(problem: Problem) -> None:
    """In discrete time, everything happens at the steps."""
    if (step := problem.step) is None:
        return
    if problem.synthesis.preset == "paper":
        raise SettingError(
            ("synthesis", "preset"), "the paper's recipe is for continuous time, not next(STATE)"
        )
    times: dict[tuple[str, ...], object] = {("inputs", k, "lag"): u.lag for k, u in problem.inputs.items()}
    times |= {("states", k, "lag"): state.lag for k, state in problem.states.items()}
    if (deployment := problem.deployment) is not None:
        times |= {("deployment", "period"): deployment.period, ("deployment", "delay"): deployment.delay}
        if deployment.jitter:
            raise SettingError(
                ("deployment", "jitter"), "has no meaning for a discrete-time plant; remove it"
            )
    for place, seconds in times.items():
        if isinstance(seconds, float) and not math.isclose(
            seconds, step * round(seconds / step), rel_tol=1e-9
        ):
            raise SettingError(place, f"{seconds:g} s is no whole number of the plant's steps of {step:g} s")


def _check_observer(problem: Problem) -> None:
    if (deployment := problem.deployment) is None or not deployment.observer:
        return
    if deployment.jitter is None and problem.step is None:
        cause = (
            "needs to know when the samples are taken; add jitter = 0, or the seconds by which they "
            "may be off"
        )
        raise SettingError(("deployment", "observer"), cause)
    for name, entry in problem.inputs.items():
        if entry.limits is None:
            raise SettingError(("inputs", name), "needs limits, for the observer's error to be bounded")
    for name, state in problem.states.items():
        if not state.measured and state.noise is not None:
            raise SettingError(
                ("states", name, "noise"), "has no meaning, since the observer estimates this state"
            )


def _check_demands(problem: Problem) -> None:
    """What is asked of the loop beyond coming to rest."""
    for place in problem.memory_keys:
        if problem.period is None:
            raise SettingError(place, "needs a loop with updates; add [deployment] with its period")
        if problem.synthesis.preset == "paper":
            raise SettingError(place, 'the paper\'s recipe has no such controller; remove preset = "paper"')
    filters = [("deployment", "filter")] * ("deployment.filter" in problem.demands)
    for place in (*problem.memory_keys, *filters):
        for name in (name for name, entry in problem.inputs.items() if entry.limits is None):
            raise SettingError(("inputs", name), f"needs limits, since there is {'.'.join(map(str, place))}")
    tracked = [name for name, state in problem.states.items() if state.set_points]
    if len(tracked) > len(problem.inputs):
        cause = (
            f"{len(tracked)} states have set points ({', '.join(tracked)}), but {len(problem.inputs)} "
            "input(s) can hold only one state each"
        )
        raise SettingError(("states", tracked[-1], "set_points"), cause)
    for name, state in problem.states.items():
        if state.rate in tracked:
            cause = f"it is the rate of {name!r}, which would never rest; leave {name!r} out of the states"
            raise SettingError(("states", str(state.rate), "set_points"), cause)
        if state.start is None and problem.start is not None:
            raise SettingError(("states", name, "start"), "is required, since another state has one")
    if problem.synthesis.manoeuvre and problem.start is None:
        raise SettingError(("synthesis", "manoeuvre"), "needs a 'start' for every state, to plan from")


def _check_controller(problem: Problem) -> None:
    if (controller := problem.controller) is None:
        return
    for name in (name for name in controller.laws or () if name not in problem.inputs):
        raise SettingError(
            ("controller", "laws", name), f"there is no such input; {suggest(name, problem.inputs)}"
        )
    if controller.laws and (missing := [name for name in problem.inputs if name not in controller.laws]):
        raise SettingError(("controller", "laws"), f"has none for {', '.join(missing)}")
    for key in ("controller_layers", "preset"):
        if getattr(problem.synthesis, key) != type(problem.synthesis).model_fields[key].default:
            raise SettingError(
                ("synthesis", key), "is for a controller that is trained, and [controller] gives one"
            )
