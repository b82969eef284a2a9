"""What a filter can have been given when the plant is at a state. Proposals and proofs share this."""

from typing import NamedTuple

import numpy as np

from ddneural.algebra import ROUND_UP, Algebra, Value
from ddneural.proof.filtering.part import Barrier
from ddneural.system.design import Design
from ddneural.system.flow import Draw
from ddneural.system.safety_filter import SafetyFilter
from ddneural.system.sensing import any_input


class Update(NamedTuple):
    """One update's arguments, and its `command`, which may last for `remaining` seconds more."""

    obs: Value
    last_actions: Value
    command: Value
    remaining: Value


def any_command(algebra: Algebra, design: Design, draw: Draw) -> Value:
    model, limits = design.model, design.problem.limits
    return algebra.column(model.input_equilibrium) + any_input(algebra, model, limits, draw(len(limits)))


def any_update(algebra: Algebra, guard: SafetyFilter, bounds: Barrier, state: Value, draw: Draw) -> Update:
    """Any whose command acts at `state`, if the plant has been in the set since the reading.

    In discrete time, `state` is the one at which the command starts to act.
    """
    design, ages, column, number = guard.design, guard.ages, algebra.column, algebra.number
    command = last_actions = any_command(algebra, design, draw)
    earlier, remaining = state, number(ages.hold)
    widths = column((ages.known * bounds.strays + ages.unknown * bounds.speeds) * ROUND_UP)
    if ages.free:
        elapsed = number(ages.free / 2) * (number(1.0) + draw(1)[0])
        earlier = earlier - guard.plant.derivative(algebra, state, command) * elapsed
        widths, remaining = widths + column(bounds.strays) * elapsed, remaining - elapsed
    if ages.known:
        last_actions = any_command(algebra, design, draw)
        earlier = earlier - guard.plant.derivative(algebra, state, last_actions) * number(ages.known)
    estimator = design.loop.estimator
    if not (ages.oldest or estimator.error.any()):
        return Update(state, last_actions, command, remaining)
    # An estimator's error grows with the distance from the equilibrium, so the furthest state bounds it.
    offset = algebra.apply("abs", design.specification.error(algebra, earlier)) + widths
    widths = widths + column(estimator.direct_noise)
    obs = estimator.seen(algebra, earlier, offset, widths, draw(len(bounds.speeds)))
    return Update(obs, last_actions, command, remaining)


def any_entry(
    algebra: Algebra, guard: SafetyFilter, bounds: Barrier, point: Value, draw: Draw
) -> tuple[Value, Value]:
    """A first reading, and the rows at any state from that sample until the first command acts.

    The `point` lies within the ranges. It is the reading itself, or the state that an observer estimates.
    If that is the state at which the command acts, then V counts only there.
    """
    design, n = guard.design, len(bounds.speeds)
    estimator, timing = design.loop.estimator, design.loop.timing
    obs, reach = point, estimator.direct_noise + timing.longest_delay * bounds.speeds
    if estimator.local:
        offset = design.specification.error(algebra, point)
        obs = estimator.seen(algebra, point, offset, algebra.column(np.zeros(n)), draw(n))
    passed = point + algebra.column(reach * ROUND_UP) * draw(n) if reach.any() else point
    height = guard.rows(algebra, point if timing.lead else passed)[0]
    return obs, algebra.stack([height, *design.specification.safe(algebra, passed)])


def speed_level(guard: SafetyFilter) -> float:
    """`speeds` hold at the safe states up to this level: at all of them, if the entry lets V be higher."""
    return np.inf if guard.design.loop.timing.lead else guard.level
