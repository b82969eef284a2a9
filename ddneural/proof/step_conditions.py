"""The inequalities for a loop that is proved one step at a time. docs/derivations.md derives them."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ddneural.algebra import Array, Value
from ddneural.proof.certificate import Stage, Stepping, Witness
from ddneural.proof.conditions import Space, counted_rounding, defined
from ddneural.proof.inequalities.claim import Claim
from ddneural.proof.inequalities.graph import Node, ancestors
from ddneural.system.design import Design
from ddneural.system.held_loop import HeldLoop, Hold, Start, Step, known_inputs

Opening = Callable[[], tuple[Space, Hold]]
"""A fresh space, and the motion from any of its points."""


def held_loop(design: Design, stepping: Stepping, stage: Stage, noisy: bool = True) -> HeldLoop:
    holds, n = design.loop.timing.holds, len(design.model.states)
    assert holds is not None
    tube = np.zeros((n, 2)) if stage.tube is None else stage.tube
    speeds = np.zeros(n) if stage.speeds is None else stage.speeds
    return HeldLoop(holds, stepping.integration, tube, speeds, counted_rounding(design), noisy)


def step_claims(design: Design, witness: Witness) -> tuple[list[Claim], list[Claim]]:
    """The side conditions, and those on the decrease."""
    stepping, frame, top = witness.stepping, witness.frame, witness.guard_level
    assert stepping is not None
    outer = held_loop(design, stepping, witness.stages[0] if witness.stages else Stage(0.0))
    sides, decreases = list(_within_ranges(_steps(design, frame, outer), top, "between updates")), []
    if outer.holds.wait:
        sides += _start_up(design, witness, outer)
    for stage in witness.stages:
        loop = held_loop(design, stepping, stage)
        sides += tube_claims(design, frame, loop, top, stage.tied)
        decreases.append(step_decrease(design, frame, loop, top, stage.floor, witness.decay_rate))
        space, step = _step(design, frame, loop)
        goal = step.following() - space.graph.number(stage.floor)
        sides.append(space.claim("staying below a band of levels", goal, stage.floor))
        top = stage.floor
    if witness.stages:
        sides += _within_inner_set(_steps(design, frame, loop), top, witness.inner_level)
    if witness.core is not None:
        exact = replace(outer, noisy=False)
        decreases.append(step_decrease(design, frame, exact, top, witness.core.level, witness.decay_rate))
    return sides, decreases


def tube_claims(design: Design, frame: Array, loop: HeldLoop, top: float, tied: bool) -> Iterator[Claim]:
    return _flow_bounds(_holds(design, loop) if tied else _steps(design, frame, loop), top, "between updates")


def step_decrease(
    design: Design, frame: Array, loop: HeldLoop, top: float, floor: float, rate: float
) -> Claim:
    """Over one step W shrinks by exp(−rate · the longest hold), on one band of levels."""
    space, step = _step(design, frame, loop)
    number = space.graph.number
    longest = number(loop.holds.period) + number(loop.holds.spread)
    goal = step.following() - space.graph.apply("exp", number(-rate) * longest) * space.value
    return space.claim("the decrease condition", goal, top, floor)


def _step(design: Design, frame: Array, loop: HeldLoop) -> tuple[Space, Step]:
    space = Space(design, frame)
    return space, Step(loop, space.graph, design, space.state, space.pending_inputs(), space.unknowns)


def _steps(design: Design, frame: Array, loop: HeldLoop) -> Opening:
    return lambda: _step(design, frame, loop)


def _holds(design: Design, loop: HeldLoop) -> Opening:
    """The same motions, for claims about the plant alone, which are cheapest along the states themselves."""

    def opening() -> tuple[Space, Hold]:
        space = Space(design, np.eye(len(design.model.states)))
        graph, acting = (
            space.graph,
            known_inputs(loop, space.graph, design, space.state, space.pending_inputs(), space.unknowns)[0],
        )
        control = graph.column(design.model.input_equilibrium) + space.tied_input(acting)
        return space, Hold(loop, graph, design, space.state, control, space.unknowns)

    return opening


def _start_up(design: Design, witness: Witness, outer: HeldLoop) -> Iterator[Claim]:
    """From the certified set, under any input until the first update, the loop gets to W < `guard_level`."""
    assert witness.stepping is not None
    tube, when = witness.stepping.start_tube, "before the first update"
    loop = outer if tube is None else replace(outer, tube=tube)

    def opening() -> tuple[Space, Start]:
        space = Space(design, witness.frame)
        return space, Start(loop, space.graph, design, space.state, space.unknowns)

    yield from _flow_bounds(opening, witness.level, when)
    yield from _within_ranges(opening, witness.level, when)
    space, start = opening()
    yield space.claim(
        f"the bound on V {when}", start.following() - space.graph.number(witness.guard_level), witness.level
    )


def _instants(opening: Opening) -> Iterator[tuple[Space, Hold, int, Node]]:
    """For each piece of the flow, a fresh space in which a share of that piece is one more unknown."""
    flow = opening()[1].flow
    for piece in range(flow.pieces if flow else 0):
        space, hold = opening()
        half = space.graph.number(0.5)
        yield space, hold, piece, half + half * space.unknowns(1)[0]


def _flow_bounds(opening: Opening, top: float, when: str) -> Iterator[Claim]:
    """The remainder stays in its tube; and |x'| < speeds, if the time of a sample is uncertain."""
    space, hold = opening()
    names, loop = space.design.model.states, hold.loop
    for space, hold, piece, share in _instants(opening):  # the walls alone would miss a pole between them
        assert hold.flow is not None
        motion = space.graph.total(np.concatenate(hold.flow.speed(piece, share, space.unknowns)))
        yield space.claim(f"the model being defined {when}", defined(motion), top)
    for i, sign in ((i, sign) for i in range(len(names)) for sign in (-1.0, 1.0)):
        for space, hold, piece, share in _instants(opening):
            assert hold.flow is not None
            goal = hold.flow.defect(piece, share, i, sign, space.unknowns) - hold.flow.wall_slope(
                piece, share, i
            )
            claim = space.claim(f"the bound on the remainder of {names[i]} {when}", goal, top)
            yield from _slices(claim, space, hold.flow.plant.parameters)
        for space, hold, piece, share in _instants(opening) if loop.holds.slip else ():
            assert hold.flow is not None
            middle, radius = hold.flow.speed(piece, share, space.unknowns)
            goal = space.graph.number(sign) * middle[i] + radius[i] - space.graph.number(loop.speeds[i])
            yield space.claim(f"the bound on how fast {names[i]} moves {when}", goal, top)


def _slices(claim: Claim, space: Space, parameters: list[Node]) -> Iterator[Claim]:
    """The claim in parts, cut along the parameters of the mass matrix.

    They nearly cancel in a remainder, so the search would never cut them, though their enclosure errors add
    up.
    """
    model, variables = space.design.model, list(space.graph.variables(len(claim.box)))
    if not (model.mass and parameters):
        yield claim
        return
    rest = space.graph.column(model.input_equilibrium)
    choice = space.graph.stack([*parameters, *(space.graph.number(0.0) for _ in model.frictions)])
    in_mass = set(ancestors(list(model.mass_entries(space.graph, space.state, rest, choice).values())))
    axes = [variables.index(parameter) for parameter in parameters if parameter in in_mass]
    ends = np.linspace(-1.0, 1.0, 1 + 2 ** (3 // max(len(axes), 1)))
    for sides in itertools.product(itertools.pairwise(ends), repeat=len(axes)):
        box = claim.box.copy()
        box[axes] = np.reshape(sides, (-1, 2))
        yield replace(claim, box=box)


def _within_ranges(opening: Opening, top: float, when: str) -> Iterator[Claim]:
    """The state keeps its ranges and its constraints all the way."""
    space, hold = opening()
    still = space.graph.column(np.zeros(len(space.state)))
    boxes: list[tuple[Space, Value, Value]] = [(space, state, still) for state in hold.steps[1:]]
    boxes += [
        (space, *hold.flow.box(piece, share)) for space, hold, piece, share in _instants(opening) if hold.flow
    ]
    for space, middle, radius in boxes:
        for i, (name, state) in enumerate(space.design.problem.states.items()):
            low, high = map(space.graph.number, state.range)
            for goal in (low - middle[i] + radius[i], middle[i] + radius[i] - high):
                yield space.claim(f"the boundary condition ({name} within its range {when})", goal, top)
    specification = hold.design.specification
    for space, state in _passed_states(opening) if specification.walls else ():
        for name, value in specification.constraints(space.graph, state).items():
            yield space.claim(f"the constraint {name} {when}", value, top)


def _passed_states(opening: Opening) -> Iterator[tuple[Space, Value]]:
    """Between them, these are all the states that the plant can pass on its way."""
    space, hold = opening()
    yield from ((space, state) for state in hold.steps[1:])
    for space, hold, piece, share in _instants(opening):
        assert hold.flow is not None
        yield space, hold.flow.state(piece, share, space.unknowns)


def _within_inner_set(opening: Opening, floor: float, inner_level: float) -> Iterator[Claim]:
    """Once W ≤ floor, V < inner_level at every instant."""
    for space, state in _passed_states(opening):
        goal = space.design.lyapunov.evaluate(space.graph, state) - space.graph.number(inner_level)
        yield space.claim("the inner set holding the state between updates", goal, floor)
