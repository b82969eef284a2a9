"""The inequalities on which the bound on the observer's error rests."""

from collections.abc import Iterator

import numpy as np

from ddneural.algebra import Algebra, Array, Value, exact_inverse
from ddneural.problem import Problem
from ddneural.proof.conditions import Space
from ddneural.proof.inequalities.claim import Claim
from ddneural.system.design import Design
from ddneural.system.model import Model

_UP = 1 + 1e-9  # outweighs the roundings in a few small products of positive numbers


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


def nearest_sizes(algebra: Algebra, problem: Problem, model: Model, state: Value) -> Value:
    """A lower bound on |x − x*| wherever the plant is within the local error's seconds of this state.

    On the way there x' = A x + B u + r in offsets, where the local forces at this state bound r.
    """
    observer = model.observer
    assert observer is not None
    seconds = observer.local.seconds
    (a, b), local = np.hsplit(observer.dynamics, [len(model.states)]), observer.local
    steering = np.abs(b) @ np.abs(problem.limits - model.input_equilibrium[:, None]).max(axis=1)
    unmixed = np.abs(exact_inverse(observer.mixing).astype(float))
    # The distance is at most `by_speed` @ (the speed here) + `rest`. Each pass integrates the last bound.
    by_speed, bend = 0 * a, np.abs(a) * (seconds + (model.step or 0.0)) / 2
    rest = np.abs(a) @ np.abs(problem.ranges - model.state_equilibrium[:, None]).max(axis=1)
    rest = seconds * (rest + steering + unmixed @ observer.residuals.forces)
    for _ in range(4):
        by_speed, rest = seconds * np.eye(len(a)) + bend @ by_speed, bend @ rest
    offset = state - algebra.column(model.state_equilibrium)
    sizes = algebra.apply("abs", offset)
    everywhere = algebra.column(observer.residuals.forces)
    forces = everywhere - algebra.apply(
        "relu", everywhere - algebra.matmul(local.forces, local.monomials(algebra, sizes))
    )
    distance = (
        algebra.matmul(by_speed * _UP, algebra.apply("abs", algebra.matmul(a, offset)))
        + algebra.matmul(by_speed @ unmixed * _UP, forces)
        + algebra.column((by_speed @ steering + rest) * _UP)
    )
    return algebra.apply("relu", sizes - distance)


def residual_claims(design: Design) -> Iterator[Claim]:
    """The residuals and the local forces hold all over the ranges, for any input within the limits."""
    model, observer = design.model, design.model.observer
    assert observer is not None
    space = Space(design, np.eye(len(model.states)))
    graph, residuals, local = space.graph, observer.residuals, observer.local
    control = graph.column(model.input_equilibrium) + space.any_input(design.problem.limits)
    nearby = graph.matmul(
        local.forces, local.monomials(graph, nearest_sizes(graph, design.problem, model, space.state))
    )
    for i, speed in bounded_kinds(design):
        name = f"the bound on what the observer misses of {model.states[i]}'"
        bounds = (
            [graph.number(residuals.speeds[i])] if speed else [graph.number(residuals.forces[i]), nearby[i]]
        )
        for sign in (-1.0, 1.0):
            missed = excess(graph, design, space.state, control, space.choice, i, sign, speed)
            for bound in dict.fromkeys(bounds):
                yield Claim(name, space.box, space.in_range, missed - bound, tuple(space.state))


def estimate_claim(design: Design, frame: Array, level: float, estimate_level: float) -> Claim:
    """A state within the ranges whose estimate has V ≤ `estimate_level` lies in the certified set."""
    assert design.model.observer is not None
    space = Space(design, frame)
    graph, offset = space.graph, space.state - space.graph.column(design.model.state_equilibrium)
    error = design.model.observer.local.error(graph, offset, space.unknowns(len(frame)))
    seen = design.lyapunov.evaluate(graph, space.state + error)
    given = (graph.number(level) - space.value, *space.in_range)
    goal = graph.number(estimate_level) - seen
    return Claim("the test for the certified set on an estimate", space.box, given, goal, tuple(space.state))
