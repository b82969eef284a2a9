"""What the conditions take for granted, checked rather than assumed: stored files may say anything."""

import math

import numpy as np

from ddneural.problem import Problem
from ddneural.proof.certificate import Core, Witness
from ddneural.proof.inequalities.graph import Graph
from ddneural.proof.native.program import value_bounds
from ddneural.system.design import Design
from ddneural.system.model import Model


def has_persistent_errors(problem: Problem, model: Model) -> bool:
    """Whether errors that never die out leave an inner set."""
    return not converges_exactly(problem, model) or bool(model.uncertainty and model.uncertainty.noise.any())


def converges_exactly(problem: Problem, model: Model) -> bool:
    """Whether the claim includes convergence to the equilibrium itself (with perfect sensing)."""
    return problem.deployment is None and not (model.uncertainty and model.uncertainty.disturbance.any())


def plant_flaw(problem: Problem, model: Model) -> str | None:
    """Why no proof about this model could be the certificate that the problem asks for."""
    for term, column in zip(model.terms, model.coefficients.T, strict=True):
        if "sign" in term.functions and (column.any() or model.uncertainty):
            return (
                f"the term {term.text!r} jumps, and the proof needs continuous dynamics; "
                "use tanh(v/width) in place of sign(v), or leave it out and bound it as a disturbance"
            )
    if problem.deployment is not None and not np.isfinite(problem.limits).all():
        return "a deployed certificate needs limits on every input, to bound the motion between samples"
    if (tuple(problem.states), tuple(problem.inputs)) != (model.states, model.inputs):
        return "the model's signals are not the problem's"
    centre, ranges = model.state_equilibrium, problem.ranges
    if not ((centre == problem.equilibrium) & (ranges[:, 0] < centre) & (centre < ranges[:, 1])).all():
        return "the model's equilibrium is not the problem's, inside its ranges"
    if (uncertainty := model.uncertainty) is None:
        return (
            "the problem gives error bounds that the model does not carry"
            if problem.has_error_bounds
            else None
        )
    if problem.scope == "nominal" and has_persistent_errors(problem, model):
        return "the model carries a disturbance or noise, but a nominal certificate claims convergence"
    for i, (name, state) in enumerate(problem.states.items()):
        if not (
            uncertainty.disturbance[i] >= (state.disturbance or 0)
            and uncertainty.noise[i] >= (state.noise or 0)
        ):
            return f"the model carries smaller error bounds for {name} than the problem gives"
    return None


def design_flaw(design: Design) -> str | None:
    model, saturation = design.model, design.controller.saturation
    centres = design.controller.scaling.centre, design.lyapunov.scaling.centre
    if not all(np.array_equal(centre, model.state_equilibrium) for centre in centres):
        return "a network is not centred on the equilibrium"
    if not np.array_equal(saturation.equilibrium, model.input_equilibrium):
        return "the controller does not give the equilibrium input at the equilibrium"
    if not design.alpha > 0:
        return "α is not positive"
    graph = Graph()
    for i, (name, (low, high)) in enumerate(zip(model.inputs, design.problem.limits, strict=True)):
        if math.isinf(low) and math.isinf(high):
            continue
        # The input lies between its values for tanh = −1 and tanh = 1.
        rest, span = graph.apply("tanh", graph.number(saturation.bias[i])), graph.number(saturation.span[i])
        ends = [
            graph.number(saturation.equilibrium[i]) + span * (graph.number(end) - rest) for end in (-1, 1)
        ]
        reach = value_bounds(ends)
        if not (saturation.limited[i] and ((low <= reach) & (reach <= high)).all()):
            return f"the controller can exceed the limits of {name}"
    return None


def witness_flaw(design: Design, witness: Witness) -> str | None:
    problem, model = design.problem, design.model
    levels = [witness.level, *(stage.floor for stage in witness.stages)]
    levels += [witness.core.level] if witness.core else []
    if not (math.inf > witness.guard_level >= witness.level and (np.diff([*levels, 0.0]) < 0).all()):
        return "the levels are not positive and descending"
    if not math.inf > witness.decay_rate >= (problem.synthesis.decay_rate or 0.0):
        return "the decay rate is below the one asked for"
    if not _invertible(witness.frame):
        return "the frame is singular"
    if has_persistent_errors(problem, model) and (not witness.stages or witness.final_error is None):
        return "there is no inner set, although errors persist"
    if converges_exactly(problem, model) and witness.core is None:
        return "the local condition is missing"
    if witness.stages and not has_persistent_errors(problem, model):
        return "there is an inner set, although no error persists"
    if problem.deployment is not None:
        if witness.core is not None:
            return "a sampled loop has no local condition"
        if problem.deployment.delay > 0 and not witness.guard_level > witness.level:
            return "the levels leave no room for the time before the first update"
        for stage in witness.stages:
            bounds = stage.inputs, stage.speeds, stage.drifts
            if any(bound is None or not np.isfinite(bound).all() for bound in bounds):
                return "a band of levels does not bound the motion between samples"
            if not (np.asarray(stage.inputs)[:, 1] > model.input_equilibrium).all():
                return "the inputs of a band of levels do not reach above the equilibrium input"
        # Until the loop has run for a while, nothing is known of the input but its limits.
        if not np.array_equal(np.asarray(witness.stages[0].inputs), problem.limits):
            return "the first band of levels does not allow for every input"
    return None if witness.core is None else _core_flaw(design, witness.core)


def _core_flaw(design: Design, core: Core) -> str | None:
    spreads = design.model.uncertainty.spreads if design.model.uncertainty else ()
    if not _invertible(core.frame) or np.triu(core.frame, 1).any():
        return "the local condition's frame is not lower triangular and invertible"
    if not np.array_equal(core.matrix, core.matrix.T):
        return "the local condition's matrix is not symmetric"
    if len(core.multipliers) != len(spreads) or not all(
        v > 0 for v in (*core.multipliers, core.radius, core.size)
    ):
        return "the local condition needs a positive radius, size and multiplier for each spread"
    return None


def _invertible(frame: np.ndarray) -> bool:
    with np.errstate(all="ignore"):
        rows = frame / np.abs(frame).max(axis=1, keepdims=True)
        return bool(np.isfinite(rows).all() and np.linalg.cond(rows) < 1e12)
