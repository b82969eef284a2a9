"""The loop from one update to the next, when its timing is known or the plant is in discrete time.

A step starts when an update takes effect. With a delay, the inputs that have been computed by then are
part of the loop's state; they are kept as η, their distances from what the controller would give now.
The function that must fall over each step is then W = V(x + G η) + ‖S η‖², and otherwise V itself.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np

from ddneural.algebra import NUMPY, ROUND_UP, Algebra, Array, Value
from ddneural.system.design import Design
from ddneural.system.estimator import Estimator
from ddneural.system.flow import Draw, DrawnPlant, Flow, Integration, discrete_step
from ddneural.system.sensing import any_input
from ddneural.system.timing import Holds


@dataclass(frozen=True, eq=False)
class HeldLoop:
    """`tube` bounds the flow's remainder, `speeds` bounds |x'|, and `rounding` the exports' float32 error.

    Speeds matter only where the time of a sample is uncertain. Without `noisy`, the sensors are exact.
    """

    holds: Holds
    integration: Integration
    tube: Array
    speeds: Array
    rounding: Array
    noisy: bool = True

    def seen(
        self, algebra: Algebra, design: Design, start: Value, middle: Value, radius: Value, draw: Draw
    ) -> Value:
        """What the controller is given for a sample within `radius` of `middle`, in a hold from `start`."""
        estimator = design.loop.estimator if self.noisy else Estimator(design.model.states, 0 * self.speeds)
        noise = (estimator.direct_noise + self.holds.slip * self.speeds) * ROUND_UP
        if radius is None and not (noise.any() or estimator.local):
            return middle
        widths = algebra.column(noise) if radius is None else radius + algebra.column(noise)
        offset = design.specification.error(algebra, start) if estimator.local else None
        return estimator.seen(algebra, middle, offset, widths, draw(len(noise)))

    def unknowns(self, design: Design, starting: bool = False) -> int:
        """How many unknowns one step draws, or the start; η is not among them."""
        counts: list[int] = []

        def draw(count: int) -> Value:
            counts.append(count)
            return np.zeros((count, 1))

        state, pending = design.model.state_equilibrium[:, None], np.zeros((design.pending_size, 1))
        with np.errstate(all="ignore"):
            (
                Start(self, NUMPY, design, state, draw)
                if starting
                else Step(self, NUMPY, design, state, pending, draw)
            ).following()
        return sum(counts)


class Hold:
    """The plant's motion from `state` under one input or, for None, under any inputs within the limits."""

    def __init__(
        self, loop: HeldLoop, algebra: Algebra, design: Design, state: Value, control: Value, draw: Draw
    ) -> None:
        self.loop, self.algebra, self.design, self.state, self.draw = loop, algebra, design, state, draw
        model, holds, limits = design.model, loop.holds, design.problem.limits
        rest, plant = algebra.column(model.input_equilibrium), DrawnPlant(algebra, model, draw)
        seconds, spread = (holds.wait, holds.wait_spread) if control is None else (holds.period, holds.spread)
        self.control, self.steps, self.flow = control, [state], None
        if step := design.loop.timing.step:
            for _ in range(round(seconds / step)):
                acting = (
                    rest + any_input(algebra, model, limits, draw(len(limits)))
                    if control is None
                    else control
                )
                self.steps.append(discrete_step(plant, step, self.steps[-1], acting, draw))
            return
        duration = algebra.number(seconds)
        duration = duration + algebra.number(spread) * draw(1)[0] if spread else duration
        acting, free = (rest, limits) if control is None else (control, None)
        self.flow = Flow(plant, state, acting, duration, loop.integration, loop.tube, free)

    def end(self) -> Value:
        return self.steps[-1] if self.flow is None else self.flow.state(self.flow.pieces - 1, None, self.draw)

    def command(self, share: float) -> Value:
        """Any u − u* that the controller can give for a sample at this share of the motion."""
        algebra, loop = self.algebra, self.loop
        seen, radius = self.steps[round(share * (len(self.steps) - 1))], None
        if self.flow is not None and share > 0:
            piece = math.ceil(share * self.flow.pieces) - 1
            seen, radius = self.flow.box(
                piece, algebra.number(share * self.flow.pieces) - algebra.number(piece)
            )
        seen = loop.seen(algebra, self.design, self.state, seen, radius, self.draw)
        return _commanded(loop, algebra, self.design, seen, self.draw)

    def following(self) -> Value:
        """W when the next update takes effect."""
        raise NotImplementedError

    def excursion(self, larger: Callable[[Value, Value], Value]) -> Value:
        """How far the state gets beyond its ranges at a few instants, over their half-widths. No proof uses
        it.
        """
        algebra, ranges = self.algebra, self.design.problem.ranges
        centre, scale = algebra.column(ranges.mean(axis=1)), algebra.column(2 / np.ptp(ranges, axis=1))
        reaches = [abs(state - centre) for state in self.steps[1:]]
        if (flow := self.flow) is not None:
            boxes = (
                flow.box(piece, share)
                for piece in range(flow.pieces)
                for share in (algebra.number(0.5), None)
            )
            reaches = [abs(self.state - centre), *(abs(middle - centre) + radius for middle, radius in boxes)]
        return reduce(larger, reduce(larger, reaches) * scale) - 1

    def arrival(self, commands: list[Value]) -> Value:
        """W at the end, where `commands` are the inputs that are known by then."""
        end = self.end()
        if not commands:
            return self.design.lyapunov.evaluate(self.algebra, end)
        now = self.design.controller.deviation(self.algebra, end)
        offsets = [(command - now)[k] for command in commands for k in range(len(self.design.model.inputs))]
        return self.design.held_value(self.algebra, end, self.algebra.stack(offsets))


class Step(Hold):
    """One step from `state`, with η = `pending`. `control` is the input that acts."""

    def __init__(
        self, loop: HeldLoop, algebra: Algebra, design: Design, state: Value, pending: Value, draw: Draw
    ) -> None:
        self._known = known_inputs(loop, algebra, design, state, pending, draw)
        control = algebra.column(design.model.input_equilibrium) + self._known[0]
        super().__init__(loop, algebra, design, state, control, draw)

    def following(self) -> Value:
        return self.arrival(
            [*self._known[1:], self.command(self.loop.holds.sample)] if self.loop.holds.depth else []
        )


class Start(Hold):
    """From the first sample until the first update takes effect."""

    def __init__(self, loop: HeldLoop, algebra: Algebra, design: Design, state: Value, draw: Draw) -> None:
        super().__init__(loop, algebra, design, state, None, draw)

    def following(self) -> Value:
        holds = self.loop.holds
        return self.arrival([self.command(k * holds.period / holds.wait) for k in range(holds.depth)])


def known_inputs(
    loop: HeldLoop, algebra: Algebra, design: Design, state: Value, pending: Value, draw: Draw
) -> list[Value]:
    """u − u* of the input that acts from `state` on, and of those that follow and are computed already."""
    if loop.holds.depth:
        now, count = design.controller.deviation(algebra, state), len(design.model.inputs)
        return [now + pending[k * count : (k + 1) * count] for k in range(loop.holds.depth)]
    seen = loop.seen(algebra, design, state, state, None, draw)
    return [_commanded(loop, algebra, design, seen, draw)]


def _commanded(loop: HeldLoop, algebra: Algebra, design: Design, seen: Value, draw: Draw) -> Value:
    command = design.controller.deviation(algebra, seen)
    return (
        command + algebra.column(loop.rounding) * draw(len(loop.rounding)) if loop.rounding.any() else command
    )


class Draws:
    """Hands out the rows of an array of unknowns in turn."""

    def __init__(self, rows: Value) -> None:
        self._rows, self._used = rows, 0

    def fork(self) -> "Draws":
        """Hands out the rest, without using them up here."""
        return Draws(self._rows[self._used :])

    def __call__(self, count: int) -> Value:
        self._used += count
        assert self._used <= len(self._rows)
        return self._rows[self._used - count : self._used]


def pending_widths(design: Design) -> Array:
    """Bounds on η: the exports' inputs and the exact controller's both lie within the limits."""
    return np.resize(np.nextafter(np.diff(design.problem.limits)[:, 0], np.inf), design.pending_size)


def opened(
    loop: HeldLoop, algebra: Algebra, design: Design, points: Value, starting: bool = False
) -> tuple[Hold, Draws]:
    """The motion from points, one a column: a state, η over its bounds, and then what else is unknown."""
    n, size = len(design.model.states), design.pending_size
    draws = Draws(points[n + size :])
    if starting:
        return Start(loop, algebra, design, points[:n], draws), draws
    pending = algebra.column(pending_widths(design)) * points[n : n + size]
    return Step(loop, algebra, design, points[:n], pending, draws), draws
