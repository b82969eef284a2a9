"""Whether the records of a stored result fit together. Whether they make a proof is the prover's matter."""

from typing import Any

import numpy as np

from ddneural.errors import InputError
from ddneural.export.stored.records import (
    ControllerRecord,
    DesignRecord,
    FileRecord,
    ModelRecord,
    NetworkRecord,
    ObserverRecord,
    PolicyRecord,
    Record,
    ResultRecord,
)
from ddneural.export.stored.values import Shape, shape_fault
from ddneural.problem import Problem
from ddneural.system.policy import action_names


def check_consistency(result: FileRecord) -> None:
    """Raise `InputError` for the first part that contradicts another."""
    _check_result(result, result.problem, result.model, "result")
    if design := result.design:
        # The proof is about the design's problem and model, and the exports are made from the result's.
        if design.problem or design.model:
            raise InputError("the design is for another problem or model than the result")
        if isinstance(design.controller, ControllerRecord) and design.controller.saturation.clipped:
            raise InputError("only the LQR baseline has a clipped saturation, and it is not exported")


def _check_result(result: ResultRecord, problem: Problem, model: ModelRecord, place: str) -> None:
    problem, model = result.problem or problem, result.model or model
    _check_model(problem, model, f"{place}.model")
    if result.baseline:
        _check_result(result.baseline, problem, model, f"{place}.baseline")
    if design := result.design:
        problem, model = design.problem or problem, design.model or model
        _check_model(problem, model, f"{place}.design.model")
        _check_design(design, problem, f"{place}.design")
    if witness := result.certificate.witness:
        if design is None:
            raise InputError(f"{place} has a proof but no design")
        if witness.level <= 0:
            raise InputError(f"{place}.certificate.witness.level is not positive")
        spreads = len(model.uncertainty.spreads) if model.uncertainty else 0
        _require_shapes(witness.core, f"{place}.certificate.witness.core", multipliers=(spreads,))


def _check_model(problem: Problem, model: ModelRecord, place: str) -> None:
    if (model.states, model.inputs) != (tuple(problem.states), tuple(problem.inputs)):
        raise InputError(f"{place} does not have the problem's states and inputs, in the problem's order")
    for i, term in enumerate((*model.terms, *(entry.term for entry in model.mass))):
        if unknown := sorted(term.names - {*model.states, *model.inputs, *model.parameters}):
            raise InputError(f"{place}.terms[{i}] has the unknown name {unknown[0]!r}")
    n, k = len(model.states), len(model.terms)
    _require_shapes(model, place, coefficients=(n, k), coefficient_error=(n, k))
    if model.observer is not None:
        _check_observer(model.observer, n, len(model.inputs), f"{place}.observer")
    places = {(entry.row, entry.column) for entry in model.mass}
    rows = {row for row, _ in places}
    if len(places) < len(model.mass) or rows - set(range(n)) or rows != {column for _, column in places}:
        raise InputError(f"{place}.mass is not a square matrix over the states")
    if not _fills_in(places):
        raise InputError(f"{place}.mass lacks a pivot")
    if not set(model.equation_rows) <= set(range(n)):
        raise InputError(f"{place}.equation_rows names a row that does not exist")
    # With set points, a stated input only picks among the model's rests.
    given = () if problem.tracked else zip(problem.inputs.values(), model.input_equilibrium, strict=True)
    if not np.array_equal(model.state_equilibrium, problem.equilibrium) or any(
        entry.equilibrium not in (None, value) for entry, value in given
    ):
        raise InputError(f"{place} does not have the problem's equilibrium")
    if (bounds := model.uncertainty) is not None:
        _require_shapes(bounds, f"{place}.uncertainty", parameter_spread=(len(model.parameters), None))
        for i, spread in enumerate(bounds.spreads):
            _require_shapes(spread, f"{place}.uncertainty.spreads[{i}]", weights=(None, k))


def _check_observer(observer: ObserverRecord, n: int, m: int, place: str) -> None:
    for name, part in (("bounds", observer.local.bounds), ("forces", observer.local.forces)):
        _require_shapes(part, f"{place}.local.{name}", weights=(n, len(part.factors)))
        if not part.factors or not {i for states in part.factors for i in states} <= set(range(n)):
            raise InputError(f"{place}.local.{name} is not a polynomial in the states")
    if not set(observer.measured) <= set(range(n)) or observer.gain.shape[1] % (len(observer.measured) + m):
        raise InputError(f"{place} does not fit its sensors")
    if observer.kalman is not None:
        shape = n, observer.gain.shape[1] + n
        _require_shapes(observer.kalman, f"{place}.kalman", update=shape, gap=shape)


def _fills_in(places: set[tuple[int, int]]) -> bool:
    """Whether elimination finds an entry at each pivot's place."""
    for k in sorted({row for row, _ in places}):
        if (k, k) not in places:
            return False
        places = places | {(i, j) for i, a in places if a == k < i for b, j in places if b == k < j}
    return True


def _check_design(design: DesignRecord, problem: Problem, place: str) -> None:
    n, controller, lyapunov = len(problem.states), design.controller, design.lyapunov
    if design.memory:
        size = design.memory.shift.shape[1]
        _require_shapes(design.memory, f"{place}.memory", weight=(size, size))
    if isinstance(controller, PolicyRecord):
        _check_policy(controller, problem, f"{place}.controller")
    else:
        _check_network(controller.network, n, len(problem.inputs), f"{place}.controller.network")
    _check_network(lyapunov.network, n, 1 if lyapunov.form == "plain" else None, f"{place}.lyapunov.network")


def _check_policy(policy: PolicyRecord, problem: Problem, place: str) -> None:
    m, widths = len(problem.inputs), {0: len(policy.observations)}
    if policy.states != tuple(problem.states) or len(policy.laws) != m:
        raise InputError(f"{place} does not have the problem's states, and a law for each input")
    if not np.array_equal(policy.limits, problem.limits):
        raise InputError(f"{place} does not have the problem's limits")
    for i, layer in enumerate(policy.layers):
        where = f"{place}.layers[{i}]"
        width, *others = {widths.get(source) for source in layer.sources or (i,)}
        if width is None or others:
            raise InputError(f"{where}.sources are not earlier outputs of one size")
        _require_shapes(layer, where, weight=(width,) if layer.weight.ndim == 1 else (None, width))
        widths[i + 1] = width = len(layer.weight)
        _require_shapes(layer, where, bias=(width,), bounds=(width, 2))
        if layer.activation == "clip" and (layer.bounds is None or (np.diff(layer.bounds) < 0).any()):
            raise InputError(f"{where} clips, but has no bounds with low ≤ high")
    actions = action_names(len(policy.layers[-1].bias) if policy.layers else 0)
    for key, terms, known in (("observations", policy.observations, []), ("laws", policy.laws, actions)):
        for i, term in enumerate(terms):
            if unknown := sorted((term.names - {*policy.states, *known}) | (term.functions & {"sign"})):
                raise InputError(f"{place}.{key}[{i}] cannot hold {unknown[0]!r}")


def _check_network(network: NetworkRecord, width: int, outputs: int | None, place: str) -> None:
    _require_shapes(network, place, linear=(outputs, width))
    for i, (weight, bias) in enumerate(network.layers):
        _require_shape(weight, (None, width), f"{place}.layers[{i}][0]")
        width = len(weight)
        _require_shape(bias, (width,), f"{place}.layers[{i}][1]")
    if network.layers:
        _require_shapes(network, place, output=(len(network.linear), width))


def _require_shapes(record: Record | None, place: str, **shapes: Shape) -> None:
    for name, shape in shapes.items():
        if record and (value := getattr(record, name)) is not None:
            _require_shape(value, shape, f"{place}.{name}")


def _require_shape(value: Any, shape: Shape, place: str) -> None:
    if fault := shape_fault(value, shape):
        raise InputError(f"{place} {fault}")
