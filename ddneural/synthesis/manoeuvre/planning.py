"""Paths from the middle of the start to the equilibrium, by multiple shooting with IPOPT."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import casadi
import numpy as np

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.synthesis.lqr import scales
from ddneural.synthesis.manoeuvre.planned_plant import PlannedPlant

MOST_UPDATES = 4000
_SHARES = ((0.7, 0.8), (0.9, 0.95))
"""How much a plan may use of the inputs' limits and of the room to each range and constraint."""
_SWINGS = (1.5, 3.0, 6.0, 12.0)  # first guesses of the duration, in the plant's own periods
_GUESSES = 3  # for each duration
_NODES_PER_SWING = 24
_PRICE_OF_TIME = 0.1  # beside the mean square of the inputs, as shares of their limits
_UNMOVED = 0.05  # of a state's range: it starts where it must end
_IPOPT = {"print_level": 0, "sb": "yes", "max_iter": 250, "tol": 1e-5, "mu_strategy": "adaptive"}


@dataclass(frozen=True, eq=False)
class Plan:
    """The state at each sample and the input of each update, one a row.

    The inputs begin with the `depth` that act before the first update does, in the middle of the limits.
    """

    states: Array
    inputs: Array


class Planner:
    """A coarse search with a free duration finds each path, which is solved again on the loop's clock."""

    def __init__(self, plant: PlannedPlant, budget: Budget) -> None:
        self.plant, self.budget, problem = plant, budget, plant.problem
        self.goal, self.rest = plant.model.state_equilibrium, plant.model.input_equilibrium
        self.sizes, self.spans = scales(problem, plant.model)
        self.room = -np.maximum(plant.safe(plant.start).full(), plant.safe(self.goal).full()).ravel()
        self.swing = max(self._own_period(), 8 * plant.period)
        self.longest = min(2 * _SWINGS[-1] * self.swing, MOST_UPDATES * plant.period)

    def plans(self) -> Iterator[Plan]:
        """Different plans: those that leave more room come first, and among them the shorter ones."""
        rng = np.random.default_rng(self.plant.problem.synthesis.seed)
        for shares in _SHARES:
            costs: list[float] = []
            for swings in _SWINGS:
                for guess in range(_GUESSES):
                    if self.budget.spent:
                        return
                    self.budget.report("planning the manoeuvre")
                    found = self._coarse(swings, shares, rng if guess else None)
                    if found is None or np.isclose(costs, found[0], rtol=0.01).any():
                        continue
                    costs.append(found[0])
                    if plan := self._on_the_clock(*found[1:], shares):
                        yield plan

    def _own_period(self) -> float:
        """That of the slowest mode that the plant has or, if longer, the time that the inputs need."""
        plant, n = self.plant, len(self.goal)
        x, u = plant.rate.sx_in(0), plant.rate.sx_in(1)
        jacobian = casadi.jacobian(plant.rate(x, u, plant.nominal), casadi.vertcat(x, u))
        a, b = np.hsplit(np.array(casadi.Function("f", [x, u], [jacobian])(self.goal, self.rest)), [n])
        # A state that the inputs reach through k integrations moves by A^(k−1) B u t^k / k!.
        reaches = [
            np.abs(np.linalg.matrix_power(a, k) @ b) @ self.spans / math.factorial(k + 1) for k in range(n)
        ]
        distance = np.abs(plant.start - self.goal)
        times = np.min([(distance / (r + 1e-300)) ** (1 / (k + 1)) for k, r in enumerate(reaches)], axis=0)
        driven = 2 * float(times[times < 1e9].max(initial=0.0))
        swinging = np.abs(plant.poles.imag)[np.abs(plant.poles.imag) > np.abs(plant.poles.real)]
        return float(max(driven, 2 * math.pi / swinging.min())) if len(swinging) else driven

    def _coarse(
        self, swings: float, shares: tuple[float, float], rng: np.random.Generator | None
    ) -> tuple[float, float, Array, Array] | None:
        """The cost, the duration, the states and the inputs. With `rng` the first guess swings about."""
        plant, guessed = self.plant, min(swings * self.swing, self.longest)
        nodes = int(np.clip(_NODES_PER_SWING * swings, 50, 200))
        x, u, seconds = (
            casadi.SX.sym("x", len(self.goal)),
            casadi.SX.sym("u", len(self.rest)),
            casadi.SX.sym("t"),
        )
        end, count = x, int(np.clip(math.ceil(np.abs(plant.poles).max() * guessed / nodes), 1, 8))
        for _ in range(count):
            end = plant.runge_kutta(end, u, plant.nominal, seconds / count)
        step = casadi.Function("step", [x, u, seconds], [end]).map(nodes)
        share = np.linspace(0, 1, nodes + 1)
        states = plant.start[:, None] + np.outer(self.goal - plant.start, share)
        if rng is not None:
            phases = 2 * math.pi * (swings * share + rng.random((len(self.goal), 1)))
            states += 0.3 * self.sizes[:, None] * np.sin(math.pi * share) * np.sin(phases)
        search = casadi.Opti()
        duration = guessed * search.variable()
        search.set_initial(duration, guessed)
        search.subject_to(search.bounded(guessed / 3, duration, min(2 * guessed, self.longest)))
        path, inputs, effort = self._pose(search, states, np.tile(self.rest[:, None], nodes), shares)
        search.subject_to((path[:, 1:] - step(path[:, :-1], inputs, duration / nodes)) / self.sizes == 0)
        cost = duration / self.swing * (effort + _PRICE_OF_TIME)
        values = _solved(search, cost, [cost, duration, path, inputs])
        return None if values is None else (values[0].item(), values[1].item(), values[2], values[3])

    def _on_the_clock(
        self, seconds: float, states: Array, inputs: Array, shares: tuple[float, float]
    ) -> Plan | None:
        plant = self.plant
        count, search = math.ceil(1.03 * seconds / plant.period) + plant.depth + 1, casadi.Opti()
        path, planned, effort = self._pose(
            search, _resampled(states, count + 1), _resampled(inputs, count), shares
        )
        unknown = np.tile(plant.problem.limits.mean(axis=1, keepdims=True), plant.depth)
        planned = casadi.horzcat(unknown, planned) if plant.depth else planned
        following = plant.step.map(count)(path[:, :-1], *plant.acting(planned), plant.nominal)
        search.subject_to((path[:, 1:] - following) / self.sizes == 0)
        search.subject_to(planned[:, count:] == self.rest[:, None]) if plant.depth else None
        values = _solved(search, effort * seconds / self.swing, [path, planned])
        return None if values is None else Plan(values[0].T, values[1].T)

    def _pose(
        self, search: Any, states: Array, inputs: Array, shares: tuple[float, float]
    ) -> tuple[Any, Any, Any]:
        """Scaled unknowns with these first values, between the two ends and within the shares; the cost."""
        scaled = [search.variable(*states.shape), search.variable(*inputs.shape)]
        search.set_initial(scaled[0], states / self.sizes[:, None])
        search.set_initial(scaled[1], (inputs - self.rest[:, None]) / self.spans[:, None])
        path, planned = scaled[0] * self.sizes, scaled[1] * self.spans + self.rest
        search.subject_to(scaled[0][:, 0] == self.plant.start / self.sizes)
        search.subject_to(scaled[0][:, -1] == self.goal / self.sizes)
        low, high = (shares[0] * (self.plant.problem.limits - self.rest[:, None]) / self.spans[:, None]).T
        search.subject_to(search.bounded(low, scaled[1], high))
        rows = self.plant.safe.map(states.shape[1] - 2)(path[:, 1:-1])
        search.subject_to(casadi.vec(rows / self.room) <= shares[1] - 1)
        # A path that is fast, or goes far out of its way, spreads the states near it most.
        unmoved = np.flatnonzero(np.abs(self.plant.start - self.goal) < _UNMOVED * self.sizes).tolist()
        detour = casadi.sumsqr((scaled[0] - self.goal / self.sizes)[unmoved, :]) / states.shape[1]
        return path, planned, casadi.sumsqr(scaled[1]) / inputs.size + detour


def _solved(search: Any, cost: Any, wanted: list[Any]) -> list[Array] | None:
    search.minimize(cost)
    search.solver(
        "ipopt", {"print_time": False, "show_eval_warnings": False, "detect_simple_bounds": True}, _IPOPT
    )
    try:
        solution = search.solve()
    except RuntimeError:  # how Opti tells of any end but success
        return None
    return [np.reshape(solution.value(part), part.shape) for part in wanted]


def _resampled(rows: Array, count: int) -> Array:
    return np.array([np.interp(np.linspace(0, 1, count), np.linspace(0, 1, len(row)), row) for row in rows])
