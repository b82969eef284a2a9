"""The inequalities on U = V + S, for the energy S that the sampling and the observer have stored."""

import numpy as np

from ddneural.algebra import Array, Value
from ddneural.proof.conditions import Space, arithmetic_error
from ddneural.proof.energy.gains import LoopGains
from ddneural.proof.energy.supply import Supply
from ddneural.proof.inequalities.claim import Claim
from ddneural.proof.inequalities.graph import Node, ancestors
from ddneural.system.design import Design
from ddneural.system.observer import LocalError

# Beyond this argument, tanh is within the second number of ±1.
_SATURATED, _LEFT_OF_TANH = 10.0, 5e-9
_PLACEHOLDER = 10**6  # the first index of variables that are substituted away


def decrease(design: Design, gains: LoopGains, frame: Array, top: float, floor: float, rate: float) -> Claim:
    """V' + the supply < −rate · V on the band, and so U' < −rate · U there, as S fades at least as fast."""
    space, _, change = _running(design, gains, frame)
    return space.claim("the decrease condition", change + space.graph.number(rate) * space.value, top, floor)


def settling(design: Design, gains: LoopGains, frame: Array, floor: float, rate: float) -> Claim:
    """Where V ≤ floor ≤ U, the fading of S = U − V gives U' < −rate · U."""
    space, supply, change = _running(design, gains, frame)
    number = space.graph.number
    goal = change + supply.fading * space.value - (supply.fading - number(rate)) * number(floor)
    return space.claim("staying below a band of levels", goal, floor)


def start_up(design: Design, gains: LoopGains, frame: Array, level: float, guard: float) -> list[Claim]:
    """Whatever the input until the first update, U stays below the guard level less the observer's energy.

    An estimate that is ahead by the whole delay holds no change from that time.
    """
    space, timing = Space(design, frame), design.loop.timing
    graph, deviation = space.graph, space.any_input(design.problem.limits)
    supply, rise = Supply(graph, design, gains), space.rate(space.gradient, deviation)
    if not timing.acts_at_once:
        rise = rise + supply.intake(supply.signals(space.state, deviation, space.choice, observed=False))
    low = graph.number(level)
    headroom = graph.apply("sqrt", graph.number(guard) - supply.past) - graph.apply("sqrt", low)
    rise, name = graph.number(timing.longest_delay / 2) * rise, "the bound on V before the first update"
    # On and above the level, √U then rises by less than the headroom in all.
    claims = [space.claim(name, rise - headroom * graph.apply("sqrt", space.value), guard, level)]
    if not timing.acts_at_once:  # Stored energy can hold U above the level while V is below it.
        claims.append(space.claim(name, rise - headroom * graph.apply("sqrt", low), level))
    return claims


def estimate_test(design: Design, local: LocalError, estimate_level: float, level: float) -> Claim:
    """A safe state whose estimate has V ≤ `estimate_level` lies in the certified set.

    The observer's error bends along the states, so boxes along them take far less work.
    """
    space = Space(design, np.eye(len(design.centre)))
    graph, offset = space.graph, design.specification.error(space.graph, space.state)
    seen = space.state + local.error(graph, offset, space.unknowns(len(offset)))
    given = [design.lyapunov.evaluate(graph, seen) - graph.number(estimate_level), *space.safe]
    if design.lyapunov.form == "squares":  # ‖φ‖² ≤ c implies |φ_i| ≤ √c, which settles most boxes at once.
        features, root = (
            design.lyapunov.features(graph, seen),
            graph.apply("sqrt", graph.number(estimate_level)),
        )
        given += [side - root for side in (*features, *-features)]
    name, goal = "the test for the certified set on an estimate", space.value - graph.number(level)
    return Claim(name, space.box, tuple(given), goal, tuple(space.state))


def _running(design: Design, gains: LoopGains, frame: Array) -> tuple[Space, Supply, Node]:
    """A fresh space, with V' + the supply for any ζ, noise and float32 error."""
    space = Space(design, frame, any_plant=True)
    graph, supply = space.graph, Supply(space.graph, design, gains)
    saturation, m = supply.controller.saturation, len(design.model.inputs)
    error = graph.column(_saturating_errors(supply)) * space.unknowns(m)
    argument = supply.argument(space.state) + error + supply.noise * space.unknowns(m, slight=True)
    rounding = arithmetic_error(design) + _LEFT_OF_TANH * saturation.span
    deviation: Value = saturation.deviation(graph, argument)
    deviation = deviation + graph.column(np.nextafter(rounding, np.inf)) * space.unknowns(m, slight=True)
    change = space.rate(space.gradient, deviation) + _intake(space, supply, deviation)
    return space, supply, change - supply.release(error)


def _intake(space: Space, supply: Supply, deviation: Value) -> Node:
    """The input nearly cancels in w. Taken out as a factor, so does the error of its enclosure."""
    graph = space.graph
    holes = graph.variables(len(deviation), first=_PLACEHOLDER)
    signals = [
        signal._replace(value=_with_factors(signal.value, holes))
        for signal in supply.signals(space.state, holes, space.choice)
    ]
    return graph.substitute([supply.intake(signals)], dict(zip(holes, deviation, strict=True)))[0]


def _with_factors(node: Node, holes: Value) -> Node:
    """The same function, as a + Σ b_k hole_k if it is affine in the holes."""
    graph = node.graph
    slopes = graph.stack([graph.derivatives([node], hole)[0] for hole in holes])
    if not set(holes).isdisjoint(ancestors(slopes)):
        return node
    return graph.substitute([node], dict.fromkeys(holes, graph.number(0.0)))[0] + graph.total(slopes * holes)


def _saturating_errors(supply: Supply) -> Array:
    """A ζ this large saturates its input at every state. A larger one only releases more energy."""
    controller, design = supply.controller, supply.design
    reach = np.abs(design.problem.ranges - design.centre[:, None]).max(axis=1) + supply.gains.noise
    largest = np.abs(controller.network.linear * controller.scaling.gain) @ reach
    return np.asarray(1.001 * (largest + np.abs(controller.saturation.bias)) + _SATURATED)
