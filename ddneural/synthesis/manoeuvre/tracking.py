"""Time-varying LQR about a plan, and the law that follows the plan with it."""

from dataclasses import replace

import numpy as np

from ddneural.algebra import Array
from ddneural.proof.manoeuvre.following import entry_margins, first_seen
from ddneural.proof.methods.by_links import as_float32
from ddneural.synthesis.lqr import cost_weights
from ddneural.synthesis.manoeuvre.planned_plant import PlannedPlant
from ddneural.synthesis.manoeuvre.planning import Plan
from ddneural.system.design import Design
from ddneural.system.manoeuvre import Manoeuvre
from ddneural.system.networks import Controller

_SPARE = 1 + 1e-6  # so that the checker's outward rounding finds the margins kept


class Tracking:
    """The loop about a plan: z⁺ = A z + B u + E ξ, for the error z of the state and the remembered actions.

    The plan goes on at the equilibrium for as long again, so that the errors can die out.
    """

    def __init__(self, plant: PlannedPlant, plan: Plan) -> None:
        model, depth, extra = plant.model, plant.depth, len(plan.states)
        states = np.vstack([plan.states, np.tile(model.state_equilibrium, (extra, 1))])
        inputs = np.vstack([plan.inputs, np.tile(model.input_equilibrium, (extra, 1))])
        by_state, by_first, by_second, by_unknown = plant.slopes(states, inputs)
        (count, n, m), self.plant = by_first.shape, plant
        size = n + depth * m
        # The columns are the state, the remembered actions and the new ones. The memory moves up by one.
        moves = np.tile(np.eye(size, size + m, m), (count, 1, 1))
        moves[:, :n] = 0.0
        moves[:, :n, :n], moves[:, :n, n : n + m] = by_state, by_first
        if depth:
            moves[:, :n, n + m : n + 2 * m] = by_second
        remembered = np.vstack([np.zeros((depth, m)), inputs[depth:]])
        self.a, self.b = moves[..., :size], moves[..., size:]
        self.e = np.concatenate([by_unknown, np.zeros((count, size - n, by_unknown.shape[2]))], axis=1)
        self.path = np.hstack([states[:count], *(remembered[j : j + count] for j in range(depth))])
        self.inputs = inputs[depth:]

    def gains(self, price: float) -> Array:
        """With the region's weights, but the inputs' times `price`."""
        q, r = cost_weights(self.plant.problem, self.plant.model)
        q = np.pad(q, (0, self.a.shape[1] - len(q)))
        cost, gains = q, []
        # The first steps, at the equilibrium, only bring the cost near that of an endless run.
        for k in [*[-1] * 4 * len(self.a), *reversed(range(len(self.a)))]:
            a, b = self.a[k], self.b[k]
            gains.append(-np.linalg.solve(price * r + b.T @ cost @ b, b.T @ cost @ a))
            closed = a + b @ gains[-1]
            cost = q + price * gains[-1].T @ r @ gains[-1] + closed.T @ cost @ closed
        return np.array(gains[: -len(self.a) - 1 : -1])

    def law(self, region: Design, price: float) -> Manoeuvre:
        problem, (to_entry, to_gate) = self.plant.problem, entry_margins(region)
        assert isinstance(region.controller, Controller)
        path, inputs, gains = map(as_float32, (self.path, self.inputs, self.gains(price)))
        entry = (np.abs(first_seen(region) - path[0, : len(to_entry), None]).max(axis=1) + to_entry) * _SPARE
        angles = tuple(i for i, state in enumerate(problem.states.values()) if state.angle)
        return Manoeuvre(region.controller, path, inputs, gains, angles, entry, (entry + to_gate) * _SPARE)

    def cuts(self, law: Manoeuvre, cells: int) -> tuple[int, ...]:
        """Halve, again and again, the side of a cell that spreads the nonlinear states most on the way."""
        n, size, unknowns = len(law.gate), *self.e.shape[1:]
        weights = self.plant.nonlinear / np.ptp(self.plant.problem.ranges, axis=1)
        reach, spreads = np.eye(size, n + unknowns) * np.pad(law.gate, (0, unknowns)), np.zeros(n + unknowns)
        for a, b, e, gain in zip(self.a, self.b, self.e, law.gains, strict=True):
            reach = (a + b @ gain) @ reach + np.pad(e, ((0, 0), (n, 0)))
            spreads += (weights @ np.abs(reach[:n])) ** 2
        cuts = np.ones(len(spreads), dtype=int)
        while cuts.prod() < cells:
            cuts[np.argmax(spreads / cuts**2)] *= 2
        return tuple(cuts.tolist())


def shortened(law: Manoeuvre, updates: int) -> Manoeuvre:
    return replace(law, path=law.path[:updates], inputs=law.inputs[:updates], gains=law.gains[:updates])
