"""What the conditions take for granted, checked rather than assumed: stored files may say anything."""

import math
from fractions import Fraction

import numpy as np

from ddneural.algebra import Array
from ddneural.problem import Problem
from ddneural.proof.certificate import Witness
from ddneural.proof.inequalities.graph import Graph, ancestors
from ddneural.proof.native.program import value_bounds
from ddneural.proof.observer.observer_error import error_bound
from ddneural.proof.rest.drift import drift_bound, equation_sizes
from ddneural.proof.rest.exact_rest import rests_exactly
from ddneural.proof.sensor_lag import lag_flaw
from ddneural.system.design import Design
from ddneural.system.equations import models_equations
from ddneural.system.model import Model, Uncertainty
from ddneural.system.policy import Policy
from ddneural.system.timing import Timing, timing_of


def has_persistent_errors(design: Design) -> bool:
    """Whether errors that never die out leave an inner set."""
    return not converges_exactly(design) or bool(design.loop.estimator.reading_noise.any())


def converges_exactly(design: Design) -> bool:
    """Whether the claim can include convergence to a state of rest (with perfect sensing)."""
    if design.loop.is_pushed:
        return False
    controller = design.controller
    return not isinstance(controller, Policy) or rests_exactly(controller, design.specification.goal)


# The shares of an equation's size that formats 1 and 2 took out as rounding: without bounds, and with them.
_TYPED_DIGITS, _ROUNDING = 2e-4, 1e-11


def friction_is_affine(model: Model) -> bool:
    """Whether each sign() only scales a force, so that its mean over time can stand for it."""
    graph, n, m = Graph(), len(model.states), len(model.inputs)
    state, control, choice = np.split(graph.variables(n + m + model.unknowns), [n, n + m])
    signs = choice[model.parameter_unknowns :]
    if not len(signs):
        return True
    terms = list(model.term_values(graph, state, control, choice))
    fixed = [slope for sign in signs for slope in graph.derivatives(terms, sign)]
    return set(signs).isdisjoint(
        ancestors([*fixed, *model.mass_entries(graph, state, control, choice).values()])
    )


def plant_flaw(problem: Problem, model: Model) -> str | None:
    """Why no proof about this model could be the certificate that the problem asks for."""
    timing = timing_of(problem, model)
    if flaw := model.ambiguity or _timing_flaw(problem, model, timing):
        return flaw
    for name, value in problem.parameters.items():
        if name not in model.parameters or (isinstance(value, float) and model.parameters[name] != value):
            return f"the model does not have the problem's value of {name}"
    unlimited = {name for name, entry in problem.inputs.items() if entry.limits is None}
    if unlimited and timing.deployed:
        return "a deployed certificate needs limits on every input, to bound the motion between samples"
    terms = [sign for sign in model.frictions if sign.operands[0].kind != "name"]
    if unlimited and any(not sign.names.isdisjoint(problem.inputs) for sign in terms):
        return "the argument of sign() being defined can only be shown if every input has limits"
    if (tuple(problem.states), tuple(problem.inputs)) != (model.states, model.inputs):
        return "the model's signals are not the problem's"
    centre, ranges = model.state_equilibrium, problem.ranges
    if not ((centre == problem.equilibrium) & (ranges[:, 0] < centre) & (centre < ranges[:, 1])).all():
        return "the model's equilibrium is not the problem's, inside its ranges"
    if problem.model.equations and not models_equations(model, problem):
        return "the model's equations are not the problem's"
    if flaw := _observer_flaw(problem, model, timing) or _drift_flaw(problem, model):
        return flaw
    if (uncertainty := model.uncertainty) is None:
        return (
            "the problem gives error bounds that the model does not carry"
            if problem.has_error_bounds
            else None
        )
    if problem.scope == "nominal" and (uncertainty.disturbed or uncertainty.noise.any()):
        return "the model carries a disturbance or noise, but a nominal certificate claims convergence"
    for i, (name, state) in enumerate(problem.states.items()):
        if not (
            Fraction(uncertainty.disturbance[i]) * Fraction(model.step or 1) >= (state.disturbance or 0)
            and uncertainty.noise[i] >= (state.noise or 0)
        ):
            return f"the model carries smaller error bounds for {name} than the problem gives"
    return _equations_flaw(problem, model, uncertainty) or lag_flaw(problem, model)


def _timing_flaw(problem: Problem, model: Model, timing: Timing) -> str | None:
    if model.step != problem.step:
        return "the model's step is not the problem's"
    for (name, entry), lag in zip(problem.inputs.items(), model.lag, strict=True):
        if not lag >= 0 or (entry.lag != "fit" and lag != (entry.lag or 0.0)):
            return f"the model does not have the problem's lag of {name}"
        if lag and not timing.deployed:
            return (
                f"{name} has a lag, which only the proof of a sampled loop covers; add [deployment] "
                "with its period"
            )
    if timing.step:
        steps = model.lag / timing.step
        if np.ptp(steps) > 0 or not np.allclose(steps, steps.round(), rtol=1e-9, atol=0):
            return (
                "the inputs of a discrete-time plant must share one lag of whole steps; model others "
                "as states"
            )
        if not friction_is_affine(model):
            return "in discrete time, sign() may only scale a force"
    return None


def _observer_flaw(problem: Problem, model: Model, timing: Timing) -> str | None:
    observer = model.observer
    if (observer is None) == problem.has_observer:
        return "the model has an observer only if the problem asks for one, and then it must"
    if observer is None:
        return None
    if observer.measured != tuple(i for i, state in enumerate(problem.states.values()) if state.measured):
        return "the observer does not read the measured states"
    if not invertible(observer.mixing) or observer.warm_up < 1:
        return "the observer's equations are singular, or it has no memory"
    if observer.predicts and not timing.can_predict:
        return "the observer can predict only across one known delay"
    if observer.kalman and problem.memory_keys:
        return "a controller with memory is not proved with an observer's Kalman filter"
    local = observer.local
    grows = all(
        (weights >= 0).all() for weights in (local.bounds.weights, local.forces.weights, local.speeds)
    )
    if local.bounds.factors[:1] != ((),) or not grows or not invertible(local.frame):
        return "the observer's local error must have a constant, grow with the state and fill every direction"
    if not (error_bound(problem, model, observer)(observer.residuals) <= observer.error).all():
        return "the observer's error is larger than the one that the proof counts"
    return None


def _equations_flaw(problem: Problem, model: Model, uncertainty: Uncertainty) -> str | None:
    stated = problem.model.disturbances
    if stated and not (
        len(stated) == len(model.equation_rows)
        and (uncertainty.force[list(model.equation_rows)] >= stated).all()
    ):
        return "the model carries smaller disturbances than the problem gives"
    coupled = [entry.row for entry in model.mass]
    if any(spread.directions[coupled].any() or model.step is not None for spread in uncertainty.spreads):
        return "an equation of motion is uncertain by its parameters and forces, not by coefficients"
    spread = model.parameter_spread
    alone = spread * (np.count_nonzero(spread, axis=0) == 1)
    for (name, value), row in zip(model.parameters.items(), alone, strict=True):
        if isinstance(interval := problem.parameters.get(name), tuple):
            reach = Fraction(np.abs(row).max(initial=0.0))
            if not Fraction(value) - reach <= interval[0] <= interval[1] <= Fraction(value) + reach:
                return f"the model does not cover the problem's interval of {name}"
    return None


def _drift_flaw(problem: Problem, model: Model) -> str | None:
    """What formats 1 and 2 asked of a model that is shifted to rest. `verify` also attacks it as typed."""
    if model.drift != "removed" or not model.equation_rows or problem.model.uncertainty == "estimate":
        return None
    if model.uncertainty is None and (problem.fitted_parameters or problem.model.robot):
        return None
    rounding = (_TYPED_DIGITS if model.uncertainty is None else _ROUNDING) * equation_sizes(problem, model)
    if not (drift_bound(model) <= rounding + model.bounds.force).all():
        return (
            "for some parameters the plant does not rest at the equilibrium, and the model counts no "
            "force for it"
        )
    return None


def estimate_age_flaw(design: Design) -> str | None:
    """Even a method that takes an estimate's error at its own instant needs an age of 0 or more."""
    local = design.loop.estimator.local
    return "the observer's local error is for a negative age" if local and not local.seconds >= 0 else None


def design_flaw(design: Design) -> str | None:
    model, controller = design.model, design.controller
    if not design.alpha > 0:
        return "α is not positive"
    if isinstance(controller, Policy):
        if controller.states != model.states or not np.array_equal(controller.limits, design.problem.limits):
            return "the controller does not have the problem's states and limits"
        if not np.array_equal(controller.equilibrium, model.input_equilibrium):
            return "the controller is not reckoned from the model's equilibrium input"
        return None
    saturation, centres = controller.saturation, (controller.scaling.centre, design.centre)
    if not all(np.array_equal(centre, model.state_equilibrium) for centre in centres):
        return "a network is not centred on the equilibrium"
    if not np.array_equal(saturation.equilibrium, model.input_equilibrium):
        return "the controller does not give the equilibrium input at the equilibrium"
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
    model = design.model
    levels = [witness.level, *(stage.floor for stage in witness.stages)]
    levels += [witness.core.level] if witness.core else []
    if not (math.inf > witness.guard_level >= witness.level and (np.diff([*levels, 0.0]) < 0).all()):
        return "the levels are not positive and descending"
    if not math.inf > witness.decay_rate >= design.specification.decay_rate:
        return "the decay rate is below the one asked for"
    if not invertible(witness.frame):
        return "the frame is singular"
    # Where the local condition cannot bear a slight drift, an inner set stands in for it.
    settles = has_persistent_errors(design) or (model.drift == "slight" and bool(witness.stages))
    if settles and (not witness.stages or witness.final_error is None):
        return "there is no inner set, although errors persist"
    if model.drift == "slight" and witness.final_error is None:
        return "no final error holds the state of rest, which lies beside the equilibrium"
    converges = converges_exactly(design) and not (model.drift == "slight" and witness.stages)
    if converges and witness.core is None and witness.matrices is None:
        return "the local condition is missing"
    if witness.stages and not settles:
        return "there is an inner set, although no error persists"
    return None


def invertible(frame: Array) -> bool:
    with np.errstate(all="ignore"):
        rows = frame / np.abs(frame).max(axis=1, keepdims=True)
        return bool(np.isfinite(rows).all() and np.linalg.cond(rows) < 1e12)
