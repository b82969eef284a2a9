"""The terms of [controller], around the network of its ONNX file."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from ddneural.errors import InputError, suggest
from ddneural.problem import Problem
from ddneural.problem.tables import ControllerSettings
from ddneural.problem.validation import Place, SettingError
from ddneural.problem.words import words_reached
from ddneural.proof.rounding.policies import require_bounded
from ddneural.system.definitions import definitions_of
from ddneural.system.memory import remembers
from ddneural.system.own_law import OwnLaw, set_point_names
from ddneural.system.policy import Layer, Policy, action_names
from ddneural.system.terms import Term, UnknownNameError, parse_term


def read_policy(problem: Problem, warn: Callable[[str], object] = lambda warning: None) -> Policy:
    """The controller that the problem gives, with zeros for its `equilibrium`.

    `warn` is told when the file has several outputs that could be the action.
    """
    if (settings := problem.controller) is None:
        raise SettingError(("controller",), "is required but missing")
    if settings.onnx is None:
        return _policy(problem, settings, (), ())
    from ddneural.adapters.policies.dense_layers import dense_layers
    from ddneural.adapters.policies.onnx_graph import ObservationCountError, read_graph
    from ddneural.adapters.policies.outputs import OutputError, listed
    from ddneural.adapters.policies.runtime_check import check_reading

    name, states = settings.onnx, tuple(problem.states)
    texts = states if settings.observations is None else settings.observations
    observations = tuple(_term(problem, text, states, ("observations", k)) for k, text in enumerate(texts))
    words = words_reached(problem, (settings.laws or {}).values())
    used = [int(found[1]) for word in words if (found := re.fullmatch(r"action(\d{1,9})", word))]

    def fits(size: int) -> bool:
        return size > max(used) if used else size == len(problem.inputs)

    try:
        path = (problem.source.parent if problem.source else Path()) / name
        layers, graph = dense_layers(read_graph(path, len(observations), settings.output, fits))
        policy = _policy(problem, settings, observations, layers)
        check_reading(graph, policy, problem.ranges)
    except ObservationCountError as error:
        cause = f"{name} {error}, but is fed {len(texts)} ({', '.join(texts) or 'none'}); list one for each"
        raise SettingError(("controller", "observations"), cause) from None
    except OutputError as error:
        raise SettingError(("controller", "output"), f"{name} {error}") from None
    except SettingError:
        raise
    except InputError as error:
        raise SettingError(("controller", "onnx"), f"{name}: {error}") from None
    if graph.rivals:
        warn(
            f"The output {graph.output!r} of {Path(name).name} is taken as the action, and not "
            f"{listed(graph.rivals)}. Set controller.output to confirm that, or to pick another."
        )
    return policy


def read_law(problem: Problem) -> OwnLaw:
    """The controller that a problem with set points, a slew or memory gives."""
    if (settings := problem.controller) is None or settings.onnx is not None or not settings.laws:
        cause = "a network of your own is not proved with set_points, slew or memory; give 'laws' alone"
        raise SettingError(("controller", "onnx"), cause)
    states, inputs, set_points = tuple(problem.states), tuple(problem.inputs), tuple(set_point_names(problem))
    memory = settings.memory or {}
    for name in (
        name for name in set_points if name in (*states, *inputs, *problem.parameters, *problem.definitions)
    ):
        raise SettingError(
            ("states", name.removesuffix("_set_point"), "set_points"), f"{name!r} is already a name"
        )
    for name in memory:
        if name in (*states, *inputs, *set_points, *problem.parameters, *problem.definitions):
            raise SettingError(
                ("controller", "memory", name), "is already the name of something else; rename it"
            )
    known = [*states, *memory, *set_points]
    laws = tuple(_term(problem, settings.laws[name], known, ("laws", name)) for name in inputs)
    updates = tuple(
        _term(problem, text, [*known, *inputs], ("memory", name)) for name, text in memory.items()
    )
    for name in (name for name in set_points if not any(name in term.names for term in (*laws, *updates))):
        raise SettingError(("controller", "laws"), f"no term uses {name}, so the controller cannot follow it")
    return OwnLaw(states, inputs, set_points, tuple(memory), laws, updates)


def _policy(
    problem: Problem, settings: ControllerSettings, observations: tuple[Term, ...], layers: tuple[Layer, ...]
) -> Policy:
    laws = _laws(problem, settings.laws, action_names(len(layers[-1].bias) if layers else 0))
    policy = Policy(tuple(problem.states), observations, layers, laws, problem.limits, np.zeros(len(laws)))
    require_bounded(policy, problem.ranges, tuple(problem.inputs))
    return policy


def _laws(problem: Problem, texts: dict[str, str] | None, actions: list[str]) -> tuple[Term, ...]:
    for name in (name for name in actions if name in problem.states):
        raise SettingError(("states", name), "an output of controller.onnx has this name; rename the state")
    if not texts:
        if len(actions) != len(problem.inputs):
            cause = (
                f"is required, since the network has {len(actions)} output(s) and the plant has "
                f"{len(problem.inputs)} input(s); write each input as a term in action0, action1, ..."
            )
            raise SettingError(("controller", "laws"), cause)
        texts = dict(zip(problem.inputs, actions, strict=True))
    names = [*problem.states, *actions]
    laws = tuple(_term(problem, texts[name], names, ("laws", name)) for name in problem.inputs)
    if actions and not any(law.names.intersection(actions) for law in laws):
        cause = "none uses an output of the network; write them in action0, action1, ..., or remove 'onnx'"
        raise SettingError(("controller", "laws"), cause)
    return laws


def _term(problem: Problem, text: str, names: Sequence[str], place: Place) -> Term:
    place, definitions = ("controller", *place), definitions_of(problem)
    try:
        term = parse_term(text, names, definitions=definitions)
    except UnknownNameError as error:
        if "did you mean" not in str(error) and "known: " not in str(error):
            raise SettingError(place, str(error)) from None
        kinds = "no state and no output of an 'onnx' file" if place[1] == "laws" else "no state"
        kinds = "no state, set point or memory" if remembers(problem) else kinds
        known = [*names, *definitions]
        raise SettingError(place, f"{error.name!r} is {kinds}; {suggest(error.name, known)}") from None
    except InputError as error:
        raise SettingError(place, str(error)) from None
    if "sign" in term.functions:
        cause = (
            "sign() jumps, and only a continuous controller can be proved; a steep tanh() can stand for it"
        )
        raise SettingError(place, cause)
    return term
