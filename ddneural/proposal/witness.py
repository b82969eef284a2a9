"""Puts a whole witness together for a design."""

import itertools
from dataclasses import replace

import numpy as np

from ddneural.algebra import NUMPY, Array
from ddneural.budget import Budget
from ddneural.certificate import Stage, Witness
from ddneural.design import Design
from ddneural.proposal.core import propose_core
from ddneural.proposal.levels import Survey
from ddneural.proposal.search import NoProposal
from ddneural.prover import conditions, premises
from ddneural.prover.local import LocalLoop
from ddneural.prover.program import value_bounds
from ddneural.region import round_frame

_MOST_STAGES = 5


def propose_witness(survey: Survey, least_rate: float, room: float, budget: Budget) -> Witness:
    """`room` is the share by which every sampled bound is widened, so that the prover can confirm it."""
    design = survey.design
    problem, model = design.problem, design.model
    asked = problem.synthesis.decay_rate or 0.0
    least_rate = max(least_rate, asked * (1.05 + room))
    top = guard = survey.face_level()
    stages: list[Stage] = []
    rates, core, final_error = [], None, None
    if premises.has_persistent_errors(problem, model):
        while len(stages) < (_MOST_STAGES if problem.deployment else 1) and not budget.spent:
            budget.report("searching for the inner set")
            stage, error = _staleness(survey, top, room, first=not stages)
            try:
                band = survey.band(top, error, least_rate, None)
            except NoProposal:
                if stages:
                    break
                raise
            floor = band.floor * (1 + 2 * room)
            if not stages:
                top = guard = band.top * (1 - room)
            elif band.top < top or floor > 0.85 * top:
                break
            stages.append(replace(stage, floor=max(floor, 1e-6 * guard)))
            rates.append(band.decay_rate)
            top = stages[-1].floor
        final_error = _final_error(survey, top, room)
    if premises.converges_exactly(problem, model):
        budget.report("searching for the largest level")
        core = propose_core(design, top, survey.rng)
        core = replace(core, level=core.level * (1 - room) ** 4)
        band = survey.band(top, np.zeros(survey.n), least_rate, core.level)
        if not stages:
            top = guard = band.top * (1 - room)
        rates.append(band.decay_rate)
    if not rates:
        raise NoProposal(budget.cause)
    level = _start_level(survey, guard, room)
    if stages and not level > stages[0].floor:
        raise NoProposal("the errors leave no room between the inner set and the edge of the region")
    decay_rate = max(asked, min(rates) * (0.9 if survey.n <= 3 else 0.5) * (1 - room))
    return Witness(level, guard, decay_rate, search_frame(design), tuple(stages), core, final_error)


def search_frame(design: Design) -> Array:
    """Axes along which both V and V' are diagonal near the equilibrium, where boxes then lose nothing."""
    frame = round_frame(design)
    nodes = LocalLoop(design, frame).jacobian
    jacobian = np.nan_to_num(value_bounds(list(nodes.flat)).mean(axis=1)).reshape(nodes.shape)
    turned: Array = frame @ np.linalg.eigh(jacobian + jacobian.T)[1]
    return turned


def _staleness(survey: Survey, top: float, room: float, first: bool) -> tuple[Stage, Array]:
    """The bounds on the input and the speed within {V ≤ top}, and the sensing error that they leave."""
    design, n = survey.design, survey.n
    noise, deployment = conditions.sensor_noise(design), design.problem.deployment
    if deployment is None:
        return Stage(0.0), noise
    inputs = design.problem.limits
    if not first:
        points, rest = survey.points(top, n), design.model.input_equilibrium
        rounding = conditions.arithmetic_error(design)
        for k, (end, sign) in itertools.product(range(len(rest)), enumerate((-1.0, 1.0))):

            def push(trial: Array, k: int = k, sign: float = sign) -> Array:
                return sign * (design.controller(trial[:, :n] + noise * trial[:, n:])[:, k] - rest[k])

            reach = (survey.greatest(push, points, top) + 2 * rounding[k]) * (1.02 + room)
            inputs[k, end] = rest[k] + sign * min(reach, abs(inputs[k, end] - rest[k]) * 2)
        inputs = np.clip(inputs, design.problem.limits[:, :1], design.problem.limits[:, 1:])
    points = survey.points(top, len(inputs))
    speeds = np.zeros(n)
    for i, sign in itertools.product(range(n), (-1.0, 1.0)):
        axis = sign * np.eye(n)[:, [i]]
        speed = survey.greatest(lambda trial, axis=axis: _open_rate(design, trial, inputs, axis), points, top)  # type: ignore[misc]
        speeds[i] = max(speeds[i], speed * (1.02 + room))
    if not np.isfinite(speeds).all():
        raise NoProposal("the model is undefined for some state of the region and input within the limits")
    return Stage(0.0, inputs, speeds), noise + (deployment.period + deployment.delay) * speeds


def _open_rate(design: Design, points: Array, inputs: Array, gradient: Array | None = None) -> Array:
    """The worst rate of V, or along `gradient`, where the unknowns of each point choose the input."""
    states, choice = np.split(points.T, [len(design.model.states)])
    control = inputs.mean(axis=1, keepdims=True) + np.diff(inputs, axis=1) / 2 * choice
    if gradient is None:
        gradient = design.lyapunov.with_gradient(NUMPY, states)[1]
    rate: Array = design.worst_rate(NUMPY, states, gradient, control)
    return rate


def _start_level(survey: Survey, guard: float, room: float) -> float:
    """The level from which no input can take V past `guard` before the first update acts."""
    design, deployment = survey.design, survey.design.problem.deployment
    if deployment is None or deployment.delay == 0:
        return guard
    limits = design.problem.limits
    climb = survey.greatest(
        lambda trial: _open_rate(design, trial, limits), survey.points(guard, len(limits)), guard
    )
    return guard - max(deployment.delay * climb * (1.02 + room), 1e-3 * guard)


def _final_error(survey: Survey, inner_level: float, room: float) -> Array:
    points, centre = survey.points(inner_level, 0), survey.design.model.state_equilibrium
    reach = [
        survey.greatest(lambda trial, i=i: np.abs(trial[:, i] - centre[i]), points, inner_level)  # type: ignore[misc]
        for i in range(survey.n)
    ]
    return np.array(reach) * (1.01 + room)
