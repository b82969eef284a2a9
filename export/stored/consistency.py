"""Whether the parts of a stored result fit together. Whether they make a proof is the prover's matter."""

from typing import Any

import numpy as np

from ddneural.errors import InputError
from ddneural.problem import Problem
from ddneural.proof.certificate import Witness
from ddneural.result import Result
from ddneural.system.design import Design
from ddneural.system.model import Model
from ddneural.system.networks import Controller, Network
from ddneural.system.policy import Policy, action_names


def check_consistency(result: Result) -> None:
    """Raise `InputError` for the first part that has the wrong shape or contradicts another."""
    _check_result(result, "result")
    model, design = result.model, result.design
    # The proof is about the design's problem and model, and the exports are made from the result's.
    if design is not None and (design.problem is not result.problem or design.model is not model):
        raise InputError("the design is for another problem or model than the result")
    if design and isinstance(design.controller, Controller) and design.controller.saturation.clipped:
        raise InputError("only the LQR baseline has a clipped saturation, and it is not exported")


def _check_result(result: Result, place: str) -> None:
    model, design, certificate = result.model, result.design, result.certificate
    _check_model(result.problem, model, f"{place}.model")
    if design is not None:
        _check_model(design.problem, design.model, f"{place}.design.model")
        _check_design(design, f"{place}.design")
    if certificate.failed_at is not None:
        _require_shape(certificate.failed_at, (len(model.states),), f"{place}.certificate.failed_at")
    if certificate.witness is not None:
        if design is None:
            raise InputError(f"{place} has a proof but no design")
        _check_witness(certificate.witness, design.model, f"{place}.certificate.witness")
    if result.baseline is not None:
        _check_result(result.baseline, f"{place}.baseline")


def _check_model(problem: Problem, model: Model, place: str) -> None:
    if (model.states, model.inputs) != (tuple(problem.states), tuple(problem.inputs)):
        raise InputError(f"{place} does not have the problem's states and inputs, in the problem's order")
    for i, term in enumerate((*model.terms, *(entry.term for entry in model.mass))):
        if unknown := sorted(term.names - {*model.states, *model.inputs, *model.parameters}):
            raise InputError(f"{place}.terms[{i}] has the unknown name {unknown[0]!r}")
    n, m, k = len(model.states), len(model.inputs), len(model.terms)
    shapes = {"coefficients": (n, k), "coefficient_error": (n, k), "state_equilibrium": (n,)}
    _require_shapes(model, place, **shapes, input_equilibrium=(m,), input_span=(m,), input_lag=(m,))
    if (observer := model.observer) is not None:
        _require_shapes(
            observer, f"{place}.observer", gain=(n, None), dynamics=(n, n + m), mixing=(n, n), error=(n,)
        )
        _require_shapes(observer.residuals, f"{place}.observer.residuals", forces=(n,), speeds=(n,))
        _require_shapes(observer.local, f"{place}.observer.local", frame=(n, n), speeds=(n, n + 1))
        for name, part in (("bounds", observer.local.bounds), ("forces", observer.local.forces)):
            _require_shapes(part, f"{place}.observer.local.{name}", weights=(n, len(part.factors)))
            if not part.factors or not {i for states in part.factors for i in states} <= set(range(n)):
                raise InputError(f"{place}.observer.local.{name} is not a polynomial in the states")
        if not set(observer.measured) <= set(range(n)) or observer.gain.shape[1] % observer.block_size:
            raise InputError(f"{place}.observer does not fit its sensors")
    places = {(entry.row, entry.column) for entry in model.mass}
    rows = {row for row, _ in places}
    if len(places) < len(model.mass) or rows - set(range(n)) or rows != {column for _, column in places}:
        raise InputError(f"{place}.mass is not a square matrix over the states")
    if not _fills_in(places):
        raise InputError(f"{place}.mass lacks a pivot")
    if not set(model.equation_rows) <= set(range(n)):
        raise InputError(f"{place}.equation_rows names a row that does not exist")
    given = zip(problem.inputs.values(), model.input_equilibrium, strict=True)
    if not np.array_equal(model.state_equilibrium, problem.equilibrium) or any(
        entry.equilibrium not in (None, value) for entry, value in given
    ):
        raise InputError(f"{place} does not have the problem's equilibrium")
    if model.uncertainty is not None:
        _require_shapes(
            model.uncertainty,
            f"{place}.uncertainty",
            disturbance=(n,),
            noise=(n,),
            forces=(n,),
            parameter_spread=(len(model.parameters), None),
        )
        for i, spread in enumerate(model.uncertainty.spreads):
            where = f"{place}.uncertainty.spreads[{i}]"
            _require_shapes(spread, where, directions=(n, None), weights=(None, k))


def _fills_in(places: set[tuple[int, int]]) -> bool:
    """Whether elimination finds an entry at each pivot's place."""
    for k in sorted({row for row, _ in places}):
        if (k, k) not in places:
            return False
        places = places | {(i, j) for i, a in places if a == k < i for b, j in places if b == k < j}
    return True


def _check_design(design: Design, place: str) -> None:
    n, m = len(design.model.states), len(design.model.inputs)
    controller, lyapunov = design.controller, design.lyapunov
    _require_shapes(design, place, alpha=())
    if design.memory is not None:
        _require_shapes(design.memory, f"{place}.memory", weight=(None, None))
        size = design.memory_size
        _require_shapes(design.memory, f"{place}.memory", shift=(n, size), weight=(size, size))
    if isinstance(controller, Policy):
        _check_policy(controller, design.problem, f"{place}.controller")
    else:
        _check_controller(controller, n, m, f"{place}.controller")
    _require_shapes(lyapunov.scaling, f"{place}.lyapunov.scaling", centre=(n,), gain=(n,))
    _check_network(lyapunov.network, n, 1 if lyapunov.form == "plain" else None, f"{place}.lyapunov.network")


def _check_controller(controller: Controller, n: int, m: int, place: str) -> None:
    saturation = f"{place}.saturation"
    _require_shapes(controller.saturation, saturation, equilibrium=(m,), span=(m,), bias=(m,), limited=(m,))
    _require_shapes(controller.scaling, f"{place}.scaling", centre=(n,), gain=(n,))
    _check_network(controller.network, n, m, f"{place}.network")


def _check_policy(policy: Policy, problem: Problem, place: str) -> None:
    m, widths = len(problem.inputs), {0: len(policy.observations)}
    if policy.states != tuple(problem.states) or len(policy.laws) != m:
        raise InputError(f"{place} does not have the problem's states, and a law for each input")
    if not np.array_equal(policy.limits, problem.limits):
        raise InputError(f"{place} does not have the problem's limits")
    _require_shapes(policy, place, equilibrium=(m,))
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


def _check_network(network: Network, width: int, outputs: int | None, place: str) -> None:
    _require_shapes(network, place, linear=(outputs, width))
    for i, (weight, bias) in enumerate(network.layers):
        _require_shape(weight, (None, width), f"{place}.layers[{i}][0]")
        width = len(weight)
        _require_shape(bias, (width,), f"{place}.layers[{i}][1]")
    if network.layers:
        _require_shapes(network, place, output=(len(network.linear), width))


def _check_witness(witness: Witness, model: Model, place: str) -> None:
    n, m = len(model.states), len(model.inputs)
    if witness.level <= 0:
        raise InputError(f"{place}.level is not positive")
    _require_shapes(witness, place, frame=(n, n), final_error=(n,))
    for i, stage in enumerate(witness.stages):
        _require_shapes(stage, f"{place}.stages[{i}]", inputs=(m, 2), speeds=(n,), drifts=(n,), tube=(n, 2))
    if witness.stepping is not None:
        _require_shapes(witness.stepping, f"{place}.stepping", start_tube=(n, 2))
    if witness.core is not None:
        spreads = len(model.uncertainty.spreads) if model.uncertainty else 0
        _require_shapes(witness.core, f"{place}.core", frame=(n, n), matrix=(n, n), multipliers=(spreads,))


def _require_shapes(owner: Any, place: str, **shapes: tuple[int | None, ...]) -> None:
    for name, shape in shapes.items():
        if (value := getattr(owner, name)) is not None:
            _require_shape(value, shape, f"{place}.{name}")


def _require_shape(value: Any, shape: tuple[int | None, ...], place: str) -> None:
    """None in `shape` stands for any length but zero."""
    found = np.shape(value)
    if len(found) != len(shape) or not all(
        length > 0 if wanted is None else length == wanted
        for length, wanted in zip(found, shape, strict=True)
    ):
        raise InputError(f"{place} has the shape {found}, not {str(shape).replace('None', 'any')}")
