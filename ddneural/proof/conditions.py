"""The inequalities of a proof, each as a claim for a back end. docs/derivations.md derives them."""

import math
from fractions import Fraction

import numpy as np

from ddneural.algebra import Array, Value, exact_inverse
from ddneural.proof.certificate import Core, Stage
from ddneural.proof.float32 import float32_error
from ddneural.proof.inequalities.claim import Claim
from ddneural.proof.inequalities.graph import Graph, Node, ancestors
from ddneural.system.design import Design
from ddneural.system.held_loop import pending_widths
from ddneural.system.sensing import Sensing, affine_velocity, any_input

_PLACEHOLDER = 10**6  # the first index of variables that are substituted away


class Space:
    """The states within the ranges, as x = x* + frame · y, and any further variables of one claim."""

    def __init__(self, design: Design, frame: Array, any_plant: bool = False) -> None:
        """With `any_plant`, the `choice` comes right after the state, and so before any slight variable."""
        self.design, self.graph = design, Graph()
        graph, centre, ranges = self.graph, design.specification.goal, design.specification.ranges
        self.coordinates = graph.variables(len(centre))
        self.state = graph.column(centre) + graph.matmul(frame, self.coordinates)
        self.value, self.gradient = design.lyapunov.with_gradient(graph, self.state)
        self.box = _cover(frame, centre, ranges)
        self.safe = design.specification.within_ranges(graph, self.state)
        self.slight = 0
        self._level_state, self._ties = self.state, list[Node]()
        self._choice: Value = self.unknowns(design.model.unknowns) if any_plant else None

    @property
    def choice(self) -> Value:
        """Any parameters and friction of the model set."""
        if self._choice is None:
            self._choice = self.unknowns(self.design.model.unknowns)
        return self._choice if len(self._choice) else None

    def pending_inputs(self) -> Value:
        """η, any inputs that are on their way. From here on, levels are those of W."""
        design, graph = self.design, self.graph
        if design.pending is None:
            return None
        pending = graph.column(pending_widths(design)) * self.unknowns(design.pending_size)
        self.value = design.held_value(graph, self.state, pending)
        self._level_state = self.state + graph.matmul(design.pending.shift, pending)
        return pending

    def unknowns(self, count: int, slight: bool = False) -> Value:
        """New variables in [−1, 1]. Slight ones must be asked for last."""
        assert slight or not (self.slight and count)
        variables = self.graph.variables(count, first=len(self.box))
        self.box = np.vstack([self.box, np.tile((-1.0, 1.0), (count, 1))])
        self.slight += count * slight
        return variables

    def any_input(self, inputs: Array) -> Value:
        """u − u* for an unknown u within the rows (low, high)."""
        return any_input(self.graph, self.design.model, inputs, self.unknowns(len(inputs)))

    def tied_input(self, deviation: Value) -> Value:
        """u − u* as a variable of its own within the limits, which the claim ties to `deviation`.

        A goal in which the input nearly cancels is then free of the controller's enclosure error.
        """
        variable = self.any_input(self.design.problem.limits)
        self._tie(variable, deviation)
        return variable

    def feedback(self, sensing: Sensing) -> Value:
        """u − u* as the running controller gives it, in float32 if it is deployed."""
        design, graph = self.design, self.graph
        plant = None if sensing.inputs is None else self.choice
        unknowns = self.unknowns(sensing.unknowns)
        deviation = sensing.deviation(graph, design.model, design.controller, self.state, unknowns, plant)
        if not design.loop.timing.deployed:
            return deviation
        deviation = deviation + graph.column(arithmetic_error(design)) * self.unknowns(
            len(deviation), slight=True
        )
        if sensing.at_once:
            self._tie(sensing.mean_input(graph, design.model, unknowns), deviation)
        return deviation

    def _tie(self, variable: Value, deviation: Value) -> None:
        self._ties += [*(variable - deviation), *(deviation - variable)]

    def rate(self, gradient: Value, deviation: Value, disturbed: bool = True) -> Node:
        """`Design.worst_rate` under the input u* + deviation, for any `choice`."""
        graph = self.graph
        holes = graph.variables(len(deviation), first=_PLACEHOLDER)
        control = graph.column(self.design.model.input_equilibrium) + holes
        rate = self.design.worst_rate(graph, self.state, gradient, control, disturbed, self.choice)
        inputs = dict(zip(holes, deviation, strict=True))
        factored, plain = graph.substitute([_factored(rate, list(holes)), rate], inputs)
        graph.plain[factored] = plain
        return factored

    def claim(self, name: str, goal: Node, top: float, floor: float | None = None) -> Claim:
        """goal < 0 for the states in range with floor ≤ V ≤ top."""
        given = [self.value - self.graph.number(top), *self.safe, *self._ties]
        if floor is not None:
            given.insert(1, self.graph.number(floor) - self.value)
        elif self.design.lyapunov.form == "squares":
            # ‖φ‖² ≤ top implies |φ_i| ≤ √top, which is nearly linear and so finds a small set far sooner.
            features = self.design.lyapunov.features(self.graph, self._level_state)
            root = self.graph.apply("sqrt", self.graph.number(top))
            given += [side - root for side in (*features, *-features)]
        return Claim(name, self.box, tuple(given), goal, tuple(self.state), self.slight)


def arithmetic_error(design: Design) -> Array:
    """The exports' float32 error, for every state that the sensors can report from within the ranges."""
    widened = design.problem.ranges + design.loop.estimator.error[:, None] * (-1.0, 1.0)
    return float32_error(design.controller, np.nextafter(widened, (-np.inf, np.inf)))


def counted_rounding(design: Design) -> Array:
    """The `arithmetic_error` if the claim is about the exports, and else zero."""
    return arithmetic_error(design) if design.loop.timing.deployed else np.zeros(len(design.model.inputs))


def faces(design: Design, level: float) -> list[Claim]:
    """The boundary condition: V > level on every face of the ranges."""
    graph, ranges = Graph(), design.specification.ranges
    state = graph.variables(len(ranges))
    goal = graph.number(level) - design.lyapunov.evaluate(graph, state)
    claims = []
    for i, name in enumerate(design.model.states):
        for end in ranges[i]:
            face = ranges.copy()
            face[i] = end
            claims.append(
                Claim(
                    f"the boundary condition (V above the level where {name} = {end:g})",
                    face,
                    (),
                    goal,
                    tuple(state),
                )
            )
    return claims


def decrease(design: Design, frame: Array, top: float, stage: Stage, decay_rate: float, exact: bool) -> Claim:
    """The decrease condition: V' < −decay_rate · V on one band of levels.

    The band runs from `top` down to `stage.floor`. `exact` means perfect sensing.
    """
    space = Space(design, frame, any_plant=True)
    sensing = design.loop.sensing(stage.inputs, stage.strays)
    deviation = space.feedback(Sensing(np.zeros(len(frame))) if exact else sensing)
    goal = space.rate(space.gradient, deviation) + space.graph.number(decay_rate) * space.value
    return space.claim("the decrease condition", goal, top, stage.floor)


def containment(design: Design, core: Core) -> Claim:
    """The local condition: {V ≤ core.level} lies inside the local ellipsoid."""
    space = Space(design, core.frame)
    graph, z = space.graph, space.coordinates
    goal = graph.total(z * graph.matmul(core.matrix, z)) - graph.number(core.size)
    return space.claim(
        "the local condition (the innermost set lies in the local ellipsoid)", goal, core.level
    )


def defined_inside(design: Design, frame: Array, inner_level: float) -> Claim:
    """The loop has no pole on the inner set, where the decrease condition does not look."""
    space = Space(design, frame, any_plant=True)
    graph = space.graph
    seen = space.state + graph.column(design.loop.estimator.error) * space.unknowns(len(frame), slight=True)
    rate = space.rate(graph.column(np.ones(len(frame))), design.controller.deviation(graph, seen))
    return space.claim("the model being defined on the inner set", defined(rate), inner_level)


def friction_defined(design: Design) -> Claim:
    """What each sign() is taken of is defined. No other claim evaluates it, so this one covers the ranges.

    The premises see to it that every input has limits if one stands in such a term.
    """
    model, space = design.model, Space(design, np.eye(len(design.model.states)))
    limits, control = design.problem.limits, space.graph.column(model.input_equilibrium)
    if np.isfinite(limits).all():
        control = control + space.any_input(limits)
    speeds = space.graph.total(model.friction_speeds(space.graph, space.state, control, space.choice))
    return Claim(
        "the argument of sign() being defined", space.box, space.safe, defined(speeds), tuple(space.state)
    )


def defined(node: Node) -> Node:
    """A goal that holds wherever the node is defined."""
    goal: Node = node.graph.apply("tanh", node) - node.graph.number(10.0)
    return goal


def start_up(design: Design, frame: Array, level: float, guard_level: float, delay: float) -> Claim:
    """Whatever the input until the first update acts, V grows by less than guard_level / level."""
    space = Space(design, frame)
    graph = space.graph
    rate = space.rate(space.gradient, space.any_input(design.problem.limits))
    headroom = graph.apply("log", graph.number(guard_level)) - graph.apply("log", graph.number(level))
    goal = graph.number(delay) * rate - headroom * space.value
    return space.claim("the bound on V before the first update", goal, guard_level, level)


def speed_limits(design: Design, frame: Array, top: float, inputs: Array, speeds: Array) -> list[Claim]:
    """|x'| < speeds on {V ≤ top}, for every input within `inputs`."""
    space = Space(design, frame)
    graph, deviation = space.graph, space.any_input(inputs)
    return [
        space.claim(
            f"the bound on how fast {name} moves",
            space.rate(graph.column(sign * axis), deviation) - graph.number(speed),
            top,
        )
        for name, axis, speed in zip(design.model.states, np.eye(len(speeds)), speeds, strict=True)
        for sign in (-1.0, 1.0)
    ]


def stray_limits(
    design: Design, frame: Array, top: float, inputs: Array, reach: Array, strays: Array
) -> list[Claim]:
    """On {V ≤ top}, x' is within `strays` of the affine velocity at every state within `reach`.

    Both are taken for the same input.
    """
    space = Space(design, frame)
    graph, deviation = space.graph, space.any_input(inputs)
    later = space.state + graph.column(reach) * space.unknowns(len(reach))
    plant = space.choice if design.loop.timing.acts_at_once else None
    heading = affine_velocity(graph, design.model, inputs, later, plant)(deviation)
    return [
        space.claim(
            f"the bound on how {name} strays between samples",
            space.rate(graph.column(sign * axis), deviation)
            - graph.sum(sign * axis, heading)
            - graph.number(stray),
            top,
        )
        for name, axis, stray in zip(design.model.states, design.loop.estimator.axes, strays, strict=True)
        for sign in (-1.0, 1.0)
    ]


def input_limits(design: Design, frame: Array, top: float, inputs: Array) -> list[Claim]:
    """Samples from {V ≤ top} give inputs within `inputs`. The exports clip to the actuator's limits."""
    space = Space(design, frame)
    graph = space.graph
    control = graph.column(design.model.input_equilibrium) + space.feedback(design.loop.sensing())
    claims = []
    for name, value, (low, high), limits in zip(
        design.model.inputs, control, inputs, design.problem.limits, strict=True
    ):
        if not low <= limits[0]:
            claims.append(space.claim(f"the lower bound on {name}", graph.number(low) - value, top))
        if not high >= limits[1]:
            claims.append(space.claim(f"the upper bound on {name}", value - graph.number(high), top))
    return claims


def final_errors(design: Design, frame: Array, inner_level: float, errors: Array) -> list[Claim]:
    """|x − x*| < errors on the inner set."""
    space = Space(design, frame)
    graph = space.graph
    offsets = design.specification.error(graph, space.state)
    return [
        space.claim(f"the final error of {name}", side - graph.number(error), inner_level)
        for name, offset, error in zip(design.model.states, offsets, errors, strict=True)
        for side in (offset, -offset)
    ]


def _factored(node: Node, holes: list[Node]) -> Node:
    """The same function, with each part that is affine in the holes written as a + Σ b_k hole_k.

    The controller's enclosure error is then multiplied by ∇V · B, which is small just where a steep
    controller switches, instead of by the sum of its parts' sizes.
    """
    graph = node.graph
    if set(holes).isdisjoint(ancestors([node])):
        return node
    slopes = [graph.derivatives([node], hole)[0] for hole in holes]
    if set(holes).isdisjoint(ancestors(slopes)):
        parts = graph.substitute([node], dict.fromkeys(holes, graph.number(0.0)))
        return graph.total(parts + [slope * hole for slope, hole in zip(slopes, holes, strict=True)])
    if node.kind == "sum":
        return graph.sum(node.weights, [_factored(operand, holes) for operand in node.operands])
    return node


def _cover(frame: Array, centre: Array, ranges: Array) -> Array:
    """A box of y that holds frame⁻¹ (x − centre) for every x within the ranges, in exact arithmetic."""
    ends = [[Fraction(end) - Fraction(c) for end in pair] for pair, c in zip(ranges, centre, strict=True)]
    box = []
    for row in exact_inverse(frame):
        products = [[weight * end for end in pair] for weight, pair in zip(row, ends, strict=True)]
        low, high = float(sum(map(min, products))), float(sum(map(max, products)))
        box.append((math.nextafter(low, -math.inf), math.nextafter(high, math.inf)))
    return np.array(box)
