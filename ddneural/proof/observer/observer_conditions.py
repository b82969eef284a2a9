"""The inequalities on which the bound on the observer's error rests."""

import itertools
from collections.abc import Iterator

import numpy as np

from ddneural.algebra import ROUND_UP, Algebra, Value
from ddneural.proof.certificate import Witness
from ddneural.proof.conditions import Space
from ddneural.proof.inequalities.claim import Claim
from ddneural.proof.inequalities.graph import Graph
from ddneural.proof.observer.cut import measured_angles
from ddneural.proof.observer.local_error import reckoned_error
from ddneural.proof.observer.observer_error import error_bound
from ddneural.system.design import Design
from ddneural.system.observer import LocalError, Observer


def choice_size(design: Design) -> int:
    """Of the `choice` that `excess` takes."""
    return design.model.unknowns + len(design.model.inputs) * bool(
        design.model.bias_bound(design.problem).any()
    )


def excess(
    algebra: Algebra,
    design: Design,
    observer: Observer,
    state: Value,
    control: Value,
    choice: Value,
    i: int,
    sign: float,
    speed: bool,
) -> Value:
    """An upper bound on sign · w_i, or on sign · x'_i. `choice` is the model's, and then the biases."""
    model, felt = design.model, control
    if (bias := design.model.bias_bound(design.problem)).any():
        felt = control + algebra.column(bias) * choice[model.unknowns :]
    choice = choice[: model.unknowns] if model.unknowns else None
    row = sign * (np.eye(len(observer.mixing)) if speed else observer.mixing)[i]
    rate = design.worst_rate(algebra, state, algebra.column(row), felt, choice=choice)
    if speed:
        return rate
    a, b = np.hsplit(observer.dynamics, [len(row)])
    linear = algebra.matmul(a, state - algebra.column(model.state_equilibrium))
    linear = linear + algebra.matmul(b, control - algebra.column(model.input_equilibrium))
    return rate - algebra.total(algebra.column(row) * linear)


def observer_claims(design: Design, witness: Witness) -> list[Claim]:
    """None without an observer."""
    if (observer := design.model.observer) is None:
        return []
    tests = [estimate_claim(design, observer.local, witness)] if witness.estimate_level > 0 else []
    return [*residual_claims(design, observer), *tests]


def bounded_kinds(design: Design, observer: Observer) -> list[tuple[int, bool]]:
    """Each equation's force, each measured angle's speed, and under jitter each measured state's speed."""
    speeds = observer.measured if design.loop.timing.jitter else measured_angles(design.problem, observer)
    return [*((i, False) for i in range(len(design.model.states))), *((i, True) for i in speeds)]


def residual_claims(design: Design, observer: Observer) -> Iterator[Claim]:
    """The bounds on the forces and speeds hold all over the ranges, for any input within the limits.

    So do the local ones, if the local error rests on them.
    """
    model = design.model
    space, n = Space(design, np.eye(len(model.states))), len(model.states)
    graph, residuals, local = space.graph, observer.residuals, observer.local
    control = graph.column(model.input_equilibrium) + space.any_input(design.problem.limits)
    choice = space.unknowns(choice_size(design))
    everywhere = {False: residuals.forces, True: residuals.speeds}
    bounds = [(i, speed, graph.number(everywhere[speed][i])) for i, speed in bounded_kinds(design, observer)]
    if local_claims := list(_local_claims(design, observer)):
        sizes = graph.apply("abs", space.coordinates)
        forces = local.forces(graph, sizes)
        speeds = graph.column(local.speeds[:, 0]) + graph.matmul(local.speeds[:, 1:], sizes)
        bounds += [(i, speed, (speeds if speed else forces)[i]) for speed in (False, True) for i in range(n)]
    for (i, speed, bound), sign in itertools.product(dict.fromkeys(bounds), (-1.0, 1.0)):
        name = f"the bound on what the observer misses of {model.states[i]}'"
        missed = excess(graph, design, observer, space.state, control, choice, i, sign, speed)
        yield Claim(name, space.box, space.safe, missed - bound, tuple(space.state))
    yield from local_claims


def _local_claims(design: Design, observer: Observer) -> Iterator[Claim]:
    """The local error is no less than is reckoned, unless its constant alone holds all over the ranges."""
    model, graph = design.model, Graph()
    local, sizes = observer.local, graph.variables(len(model.states))
    bound = error_bound(design.problem, model, observer, local.coordinates)
    reach = np.abs(design.problem.ranges - model.state_equilibrium[:, None]).max(axis=1) * ROUND_UP
    box, state = np.column_stack([0 * reach, reach]), graph.column(model.state_equilibrium) + sizes
    rows = np.flatnonzero(~(local.bounds.weights[:, 0] >= bound(observer.residuals)))
    if len(rows):
        goals = reckoned_error(design.loop.timing, observer, bound)(graph, sizes) - local.bounds(graph, sizes)
        for goal in goals[rows]:
            yield Claim("the bound on the observer's error near a state", box, (), goal, tuple(state))


def estimate_claim(design: Design, local: LocalError, witness: Witness) -> Claim:
    """A safe state whose estimate has V ≤ `estimate_level` lies in the certified set."""
    space = Space(design, witness.frame)
    graph, offset = space.graph, design.specification.error(space.graph, space.state)
    seen = design.lyapunov.evaluate(
        graph, space.state + local.error(graph, offset, space.unknowns(len(offset)))
    )
    given = (graph.number(witness.level) - space.value, *space.safe)
    goal = graph.number(witness.estimate_level) - seen
    return Claim("the test for the certified set on an estimate", space.box, given, goal, tuple(space.state))
