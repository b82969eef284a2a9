"""The true plant, in offsets from a state of rest that the controller moves."""

import numpy as np

from ddneural.algebra import Value
from ddneural.proof.inequalities.graph import Graph
from ddneural.proof.matrices.balls import Ball
from ddneural.proof.matrices.enclosed import Enclosed
from ddneural.proof.matrices.spans import Blocks, around_zero, between, ends, joined
from ddneural.system.closed_loop import Specification
from ddneural.system.model import Model
from ddneural.system.timing import Timing
from ddneural.system.tracker import RestMap


def constant_count(model: Model) -> int:
    """The unknown constants in [−1, 1] that pick a plant: the parameters', and one for each spread."""
    return model.parameter_unknowns + len(model.bounds.spreads)


class RestingPlant:
    """`rate` is x' for every plant of the model set, in a time that is stretched to even out the jitter.

    It is the sum of the `offset`, which is x' at the controller's rest without friction and forces, and of
    what is `moving`. The variables are the `blocks`: the held states' values, the offsets of the state and of
    the felt input from the rest at those values, each sign(), those constants of the model set that are
    `sides`, and the stretch less 1. `pushes` are the variables that stand for forces and disturbances.
    """

    def __init__(
        self,
        model: Model,
        timing: Timing,
        specification: Specification,
        rests: RestMap,
        cuts: tuple[int, ...],
    ) -> None:
        graph, n, m = Graph(), len(model.states), len(model.inputs)
        self.sides = [k for k, count in enumerate(cuts) if k < model.parameter_unknowns or count > 1]
        self.blocks = blocks = Blocks(
            held=len(rests.held),
            state=n,
            felt=m,
            signs=len(model.frictions),
            parameters=len(self.sides),
            stretch=1,
        )
        self._graph, self._used, self._stretch = graph, blocks.size, timing.jitter / timing.period
        part = {name: graph.variables(blocks.size)[place] for name, place in blocks.items()}
        rest = rests.evaluate(graph, part["held"])
        state, control = rest[:n] + part["state"], rest[n:] + part["felt"]
        constants, self.pushes = self._unknowns(len(cuts)), self._unknowns(2 * n)
        constants[self.sides] = part["parameters"]
        parameters, generators = np.split(constants, [model.parameter_unknowns])
        # No entry of a spread's matrix exceeds its norm. The spread's own constant is the first entry.
        spreads = [
            (spread, np.append(first, self._unknowns(len(spread.directions.T) * len(spread.weights) - 1)))
            for spread, first in zip(model.bounds.spreads, generators, strict=True)
        ]

        def choice(signs: Value) -> Value:
            return np.concatenate([parameters, signs]) if model.unknowns else None

        def rate(state: Value, control: Value, signs: Value, pushes: Value) -> Value:
            terms, mass = model.sides(graph, state, control, choice(signs))
            forces = graph.matmul(model.coefficients, terms) + pushes[:n] * graph.column(model.bounds.force)
            for spread, entries in spreads:
                rows = entries.reshape(-1, len(spread.weights)) * graph.matmul(spread.weights, terms)
                forces = forces + graph.matmul(spread.directions, [graph.total(row) for row in rows])
            unpushed = forces if mass is None else mass.solve(forces, n)
            return unpushed + pushes[n:] * graph.column(model.bounds.disturbance)

        whole = rate(state, control, part["signs"], self.pushes)
        whole = whole + whole * part["stretch"][0] if timing.jitter else whole
        offset = rate(rest[:n], rest[n:], *(graph.column(np.zeros(k)) for k in (len(model.frictions), 2 * n)))
        self.rate, self.offset, self.moving = (
            Enclosed(graph, v, blocks.size) for v in (whole, offset, whole - offset)
        )
        self.rest = Enclosed(graph, rest, len(rests.held))
        self.unsafe = Enclosed(graph, specification.safe(graph, state), blocks["state"].stop)
        speeds = (
            model.friction_speeds(graph, state, control, choice(part["signs"])) if model.frictions else []
        )
        self._speeds = Enclosed(graph, speeds, blocks.size)

    def box(self, held: Ball, state: Ball, felt: Ball, parameters: Ball) -> Ball:
        """Of all the variables. A sign() whose argument keeps one sign in it is a constant."""
        count, stretch = len(self._speeds.outputs), around_zero([self._stretch])
        box = joined(held, state, felt, around_zero(np.ones(count)), parameters, stretch)
        if not count:
            return box
        low, high = ends(self._speeds.over(box))
        undefined = 0.0 * (low + high)  # NaN, which spoils every bound
        signs = between(np.where(low > 0, 1.0, -1.0) + undefined, np.where(high < 0, -1.0, 1.0))
        return joined(held, state, felt, signs, parameters, stretch)

    def variables(self, *names: str) -> Value:
        every = self._graph.variables(self.blocks.size)
        return np.concatenate([every[self.blocks[name]] for name in names])

    def _unknowns(self, count: int) -> Value:
        self._used += count
        return self._graph.variables(count, self._used - count)
