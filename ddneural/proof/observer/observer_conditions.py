"""The inequalities on which the bound on the observer's error rests."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ddneural.algebra import Algebra, Array, Value
from ddneural.proof.certificate import Stage
from ddneural.proof.conditions import Space
from ddneural.proof.inequalities.claim import Claim
from ddneural.proof.observer.observer_error import error_bound
from ddneural.system.design import Design
from ddneural.system.observer import Residuals


def excess(
    algebra: Algebra,
    design: Design,
    state: Value,
    control: Value,
    choice: Value,
    i: int,
    sign: float,
    speed: bool,
) -> Value:
    """An upper bound on sign · w_i, or on sign · x'_i."""
    model, observer = design.model, design.model.observer
    assert observer is not None
    row = sign * (np.eye(len(observer.mixing)) if speed else observer.mixing)[i]
    rate = design.worst_rate(algebra, state, algebra.column(row), control, choice=choice)
    if speed:
        return rate
    a, b = np.hsplit(observer.dynamics, [len(row)])
    linear = algebra.matmul(a, state - algebra.column(model.state_equilibrium))
    linear = linear + algebra.matmul(b, control - algebra.column(model.input_equilibrium))
    return rate - algebra.total(algebra.column(row) * linear)


def bounded_kinds(design: Design) -> list[tuple[int, bool]]:
    """Each equation's force, and under jitter each measured state's speed."""
    assert design.model.observer is not None and design.problem.deployment is not None
    speeds = design.model.observer.measured if design.problem.deployment.jitter else ()
    return [*((i, False) for i in range(len(design.model.states))), *((i, True) for i in speeds)]


def residual_claims(
    space: Space, state: Value, control: Value, residuals: Residuals, top: float | None
) -> Iterator[Claim]:
    """The bounds hold at these states and inputs, below the level `top` or, for None, all over the space."""
    design, graph, choice = space.design, space.graph, space.choice
    for i, speed in bounded_kinds(design):
        bound = graph.number((residuals.speeds if speed else residuals.forces)[i])
        name = f"the bound on what the observer misses of {design.model.states[i]}'"
        for sign in (-1.0, 1.0):
            goal = excess(graph, design, state, control, choice, i, sign, speed) - bound
            yield (
                space.claim(name, goal, top)
                if top is not None
                else Claim(name, space.box, space.in_range, goal, tuple(state))
            )


def open_loop_claims(
    design: Design, residuals: Residuals, inputs: Array, top: float | None
) -> Iterator[Claim]:
    """The same for any input within the rows (low, high)."""
    space = Space(design, np.eye(len(design.model.states)))
    control = space.graph.column(design.model.input_equilibrium) + space.any_input(inputs)
    return residual_claims(space, space.state, control, residuals, top)


def estimate_claim(design: Design, frame: Array, level: float, estimate_level: float) -> Claim:
    """A state within the ranges whose estimate has V ≤ `estimate_level` lies in the certified set."""
    assert design.model.observer is not None
    space = Space(design, frame)
    graph, error = space.graph, design.model.observer.error
    seen = design.lyapunov.evaluate(graph, space.state + graph.column(error) * space.unknowns(len(error)))
    given = (graph.number(level) - space.value, *space.in_range)
    goal = graph.number(estimate_level) - seen
    return Claim("the test for the certified set on an estimate", space.box, given, goal, tuple(space.state))


def within_band(design: Design, stage: Stage) -> Design:
    """The design, with the smaller error that the observer has once its window lies in this band of
    levels.
    """
    observer = design.model.observer
    if observer is None or stage.residuals is None:
        return design
    error = np.fmin(observer.error, error_bound(design.problem, design.model, observer)(stage.residuals))
    return replace(design, model=replace(design.model, observer=replace(observer, error=error)))
