"""What the conditions take for granted, checked rather than assumed: stored files may say anything."""

import math
from fractions import Fraction

import numpy as np

from ddneural.algebra import Array
from ddneural.problem import Problem
from ddneural.proof.certificate import Core, Witness
from ddneural.proof.inequalities.graph import Graph, ancestors
from ddneural.proof.native.program import value_bounds
from ddneural.proof.observer.local_error import local_seconds
from ddneural.proof.observer.observer_error import error_bound
from ddneural.proof.rest.drift import drift_bound, equation_sizes
from ddneural.proof.rest.exact_rest import rests_exactly
from ddneural.system.design import Design
from ddneural.system.equations import models_equations
from ddneural.system.held_loop import Timing
from ddneural.system.model import Model, Uncertainty
from ddneural.system.observer import LocalError
from ddneural.system.policy import Policy
from ddneural.system.sensing import AXES_ROUNDING, can_predict, longest_delay


def has_persistent_errors(design: Design) -> bool:
    """Whether errors that never die out leave an inner set."""
    uncertainty = design.model.uncertainty
    return not converges_exactly(design) or bool(uncertainty and uncertainty.noise.any())


def converges_exactly(design: Design) -> bool:
    """Whether the claim can include convergence to a state of rest (with perfect sensing)."""
    model, controller = design.model, design.controller
    pushed = (
        model.frictions or model.drift == "lasting" or (model.uncertainty and model.uncertainty.disturbed)
    )
    if design.problem.deployment or pushed:
        return False
    return not isinstance(controller, Policy) or rests_exactly(controller, model.state_equilibrium)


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
    if flaw := model.ambiguity or _timing_flaw(problem, model):
        return flaw
    for name, value in problem.parameters.items():
        if name not in model.parameters or (isinstance(value, float) and model.parameters[name] != value):
            return f"the model does not have the problem's value of {name}"
    if problem.deployment is not None and not np.isfinite(problem.limits).all():
        return "a deployed certificate needs limits on every input, to bound the motion between samples"
    if (tuple(problem.states), tuple(problem.inputs)) != (model.states, model.inputs):
        return "the model's signals are not the problem's"
    centre, ranges = model.state_equilibrium, problem.ranges
    if not ((centre == problem.equilibrium) & (ranges[:, 0] < centre) & (centre < ranges[:, 1])).all():
        return "the model's equilibrium is not the problem's, inside its ranges"
    if problem.model.equations and not models_equations(model, problem):
        return "the model's equations are not the problem's"
    if flaw := _observer_flaw(problem, model) or _drift_flaw(problem, model):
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
    return _equations_flaw(problem, model, uncertainty)


def _timing_flaw(problem: Problem, model: Model) -> str | None:
    if model.step != problem.step:
        return "the model's step is not the problem's"
    for (name, entry), lag in zip(problem.inputs.items(), model.lag, strict=True):
        if not lag >= 0 or (entry.lag != "fit" and lag != (entry.lag or 0.0)):
            return f"the model does not have the problem's lag of {name}"
        if lag and problem.deployment is None:
            return (
                f"{name} has a lag, which only the proof of a sampled loop covers; add [deployment] "
                "with its period"
            )
    if model.step is not None:
        steps = model.lag / model.step
        if np.ptp(steps) > 0 or not np.allclose(steps, steps.round(), rtol=1e-9, atol=0):
            return (
                "the inputs of a discrete-time plant must share one lag of whole steps; model others "
                "as states"
            )
        if not friction_is_affine(model):
            return "in discrete time, sign() may only scale a force"
    return None


def _observer_flaw(problem: Problem, model: Model) -> str | None:
    observer, deployment = model.observer, problem.deployment
    if (observer is None) == bool(deployment and deployment.observer):
        return "the model has an observer only if the problem asks for one, and then it must"
    if observer is None:
        return None
    if observer.measured != tuple(i for i, state in enumerate(problem.states.values()) if state.measured):
        return "the observer does not read the measured states"
    if not _invertible(observer.mixing) or observer.warm_up < 1:
        return "the observer's equations are singular, or it has no memory"
    if observer.predicts and not (deployment and can_predict(deployment, model)):
        return "the observer can predict only across one known delay"
    local = observer.local
    grows = all(
        (weights >= 0).all() for weights in (local.bounds.weights, local.forces.weights, local.speeds)
    )
    if local.bounds.factors[:1] != ((),) or not grows or not _invertible(local.frame):
        return "the observer's local error must have a constant, grow with the state and fill every direction"
    if not (error_bound(problem, model, observer)(observer.residuals) <= observer.error).all():
        return "the observer's error is larger than the one that the proof counts"
    return None


def _equations_flaw(problem: Problem, model: Model, uncertainty: Uncertainty) -> str | None:
    stated = problem.model.disturbances
    forces = np.zeros(len(model.states)) if uncertainty.forces is None else uncertainty.forces
    if stated and not (
        len(stated) == len(model.equation_rows) and (forces[list(model.equation_rows)] >= stated).all()
    ):
        return "the model carries smaller disturbances than the problem gives"
    coupled = [entry.row for entry in model.mass]
    if any(spread.directions[coupled].any() or model.step is not None for spread in uncertainty.spreads):
        return "an equation of motion is uncertain by its parameters and forces, not by coefficients"
    spread = uncertainty.parameter_spread
    spread = np.zeros((len(model.parameters), 0)) if spread is None else spread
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
    forces = model.uncertainty.forces if model.uncertainty else None
    rounding = (_TYPED_DIGITS if model.uncertainty is None else _ROUNDING) * equation_sizes(problem, model)
    if not (drift_bound(model) <= rounding + (0.0 if forces is None else forces)).all():
        return (
            "for some parameters the plant does not rest at the equilibrium, and the model counts no "
            "force for it"
        )
    return None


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
    problem, model = design.problem, design.model
    levels = [witness.level, *(stage.floor for stage in witness.stages)]
    levels += [witness.core.level] if witness.core else []
    if not (math.inf > witness.guard_level >= witness.level and (np.diff([*levels, 0.0]) < 0).all()):
        return "the levels are not positive and descending"
    if not math.inf > witness.decay_rate >= (problem.synthesis.decay_rate or 0.0):
        return "the decay rate is below the one asked for"
    if not _invertible(witness.frame):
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
    if witness.matrices is not None:
        mixed = witness.core or witness.stepping or len(witness.stages) > 1
        return "matrix inequalities are mixed with parts of another proof" if mixed else None
    if (observer := model.observer) is not None:
        timing = None if witness.stepping is None else Timing.of(problem, model)
        if not observer.local.seconds >= local_seconds(problem, model, timing):
            return "the observer's local error does not cover the age of an estimate"
    if problem.deployment is not None and witness.core is not None:
        return "a sampled loop has no local condition"
    if witness.core is not None and not converges_exactly(design):
        return "a loop that does not rest at the equilibrium has no local condition"
    if witness.stepping is not None or model.step is not None:
        if flaw := _stepping_flaw(design, witness):
            return flaw
    elif problem.deployment is not None:
        if longest_delay(problem.deployment, model) > 0 and not witness.guard_level > witness.level:
            return "the levels leave no room for the time before the first update"
        for stage in witness.stages:
            bounds = stage.inputs, stage.speeds, stage.drifts
            if any(bound is None or not np.isfinite(bound).all() for bound in bounds):
                return "a band of levels does not bound the motion between samples"
            if observer is not None and not _axes_serve(observer.local, np.asarray(stage.drifts)):
                return "a drift is too small beside the others for the frame of the observer's error"
            if not (np.asarray(stage.inputs)[:, 1] > model.input_equilibrium).all():
                return "the inputs of a band of levels do not reach above the equilibrium input"
        # Until the loop has run for a while, nothing is known of the input but its limits.
        if not np.array_equal(np.asarray(witness.stages[0].inputs), problem.limits):
            return "the first band of levels does not allow for every input"
    return None if witness.core is None else _core_flaw(design, witness.core)


def _axes_serve(local: LocalError, drifts: Array) -> bool:
    hidden = 2.0**-52 * np.abs(local.coordinates) @ np.abs(local.frame) @ drifts
    return bool((hidden < AXES_ROUNDING * drifts).all())


def _stepping_flaw(design: Design, witness: Witness) -> str | None:
    model, stepping, timing = design.model, witness.stepping, Timing.of(design.problem, design.model)
    if stepping is None or timing is None:
        return "a proof step by step needs a known timing, and a discrete-time plant needs such a proof"
    if design.memory_size != timing.depth * len(model.inputs):
        return "the function that must fall does not hold every input that is on its way"
    if design.lyapunov.form != "squares" or not friction_is_affine(model):
        return "a proof step by step needs V as a sum of squares, and sign() only as the factor of a force"
    if not (0 < stepping.inner_level < witness.level if witness.stages else stepping.inner_level == 0):
        return "the inner level does not lie below the level"
    if not 0 <= stepping.integration.halvings <= 6:
        return "the hold is cut into too many pieces"
    if model.step is None:
        bounds = [stage.tube for stage in witness.stages] + [stepping.start_tube] * (timing.wait > 0)
        bounds += [stage.speeds for stage in witness.stages if timing.slip or stage.speeds is not None]
        if any(bound is None or not ((bound >= 1e-300) & np.isfinite(bound)).all() for bound in bounds):
            return "a band of levels does not bound the motion between samples"
        # Here the acting input comes from a sample in the hold before, which may belong to the band above.
        speeds = [stage.speeds for stage in witness.stages if stage.speeds is not None]
        if timing.slip and not timing.depth and (np.diff(speeds, axis=0) < 0).any():
            return "a band of levels counts on lower speeds than the one above it has"
    elif (core := witness.core) is not None:
        # In one step the state may leave the innermost level set, but not the ball.
        reach, (low, high) = 1.001 * core.radius * np.linalg.norm(core.frame, axis=1), design.problem.ranges.T
        if not (reach < np.minimum(high - model.state_equilibrium, model.state_equilibrium - low)).all():
            return "the local condition's ball does not lie within the ranges"
    return None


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
