"""The plants that a loop with memory is tried on, with their errors at the bounds."""

import copy
from typing import Any

import numpy as np

from ddneural.algebra import NUMPY, Array
from ddneural.result import Result
from ddneural.sims.attack.typed_plants import TypedPlants
from ddneural.sims.closed_loop.linearised import LinearisedLoop
from ddneural.sims.closed_loop.loop import Push
from ddneural.sims.closed_loop.loop_settings import ErrorBounds
from ddneural.sims.integrate import Rows
from ddneural.sims.plants.simulators import Simulator
from ddneural.sims.plants.true_plant import Equations, has_jumps, true_plant
from ddneural.system.design import Design

_LONGEST_PATTERN = 3000


class ExtremePlants:
    """One for each run, from the equations as typed.

    `bounds` are on the noise, the disturbance and the forces, as [kind, run, state].
    """

    def __init__(self, result: Result, count: int, random: np.random.Generator) -> None:
        self.typed = plants = TypedPlants(result, count, random)
        # A run's sign() keeps its value for an update. The claim allows that, and no step meets a jump.
        self._moving = copy.copy(plants)
        plants.let_friction_oppose()
        self.bounds = np.array([plants.noise, plants.disturbances, plants.forces])
        self.jumps, self._forces = False, 0 * plants.forces
        self.system: Equations | Simulator = Equations.of_rates("the typed plant", result.model, self._move)

    def rates(self, state: Array, control: Array, rows: Rows) -> Array:
        return self.typed.rates(state, control, rows)

    def leverage(self, state: Array, control: Array, direction: Array) -> Array:
        return self.typed.leverage(state, control, direction) if self.bounds[2].any() else direction

    def push(self, disturbance: Array, forces: Array) -> Push:
        """For so large a share of each bound."""
        disturbance, self._forces = disturbance * self.bounds[1], forces * self.bounds[2]
        return lambda state, rows: disturbance[rows]

    def hold_frictions(self, state: Array, control: Array) -> None:
        self._moving.frictions = self._moving.true_frictions(state, control)

    def _move(self, state: Array, control: Array, rows: Rows) -> Array:
        return self._moving.rates(state, control, rows, self._forces[rows])


class GivenPlant:
    """The user's own, for every run, with the disturbances that the problem states."""

    def __init__(self, result: Result, plant: Any, count: int) -> None:
        self.system, self._errors = true_plant(plant, result.problem), ErrorBounds.of(result, own_plant=True)
        sizes = np.array([self._errors.noise, self._errors.disturbance, self._errors.forces])
        self.bounds, self.push = np.repeat(sizes[:, None], count, axis=1), self._errors.push
        self.jumps = has_jumps(self.system, result.problem)

    def rates(self, state: Array, control: Array, rows: Rows) -> Array:
        system = self.system
        moved = (
            system.step_rows(state, control)
            if isinstance(system, Simulator)
            else system(state, control, rows)
        )
        return (moved - state) / system.period if system.period else moved

    def hold_frictions(self, state: Array, control: Array) -> None:
        """This plant's friction is its own."""

    def leverage(self, state: Array, control: Array, direction: Array) -> Array:
        return self._errors.through_mass(state, np.arange(len(state)), direction, transposed=True)


class WorstSigns:
    """The runs take turns: the signs that are worst for one signal of the linearised loop, those that push
    the state outwards and hide that from the sensors, and constant ones.
    """

    def __init__(
        self,
        design: Design,
        plants: ExtremePlants | GivenPlant,
        loop: LinearisedLoop,
        random: np.random.Generator,
    ) -> None:
        self._design, self._plants, n = design, plants, loop.states
        self._fixed = random.choice((-1.0, 1.0), plants.bounds.shape)
        count, model = plants.bounds.shape[1], design.model
        self._kind, self._signal = (np.arange(count) % 3)[:, None], np.arange(count) // 3 % len(loop.c)
        self._pattern = np.zeros((1, 3, len(loop.c), n))
        if plants.bounds.any():
            # A signal peaks when each earlier error had the sign of its impulse response, so time runs back.
            responses = loop.impulses(min(int(5 * loop.time_constant), _LONGEST_PATTERN))[::-1]
            rest = np.tile(model.state_equilibrium, (count, 1)), np.tile(model.input_equilibrium, (count, 1))
            inverse_mass = np.array(
                [plants.leverage(*rest, np.tile(row, (count, 1)))[0] for row in np.eye(n)]
            )
            noise, disturbance = responses[..., :n], responses[..., n : 2 * n]
            self._pattern = np.sign(np.stack([noise, disturbance, disturbance @ inverse_mass], axis=1))

    def __call__(self, state: Array, control: Array, update: int) -> tuple[Array, Push]:
        """The sensors' errors and the disturbance."""
        plants, signs = self._plants, self._fixed
        if plants.bounds.any():
            gradient = np.broadcast_to(self._design.lyapunov.with_gradient(NUMPY, state.T)[1].T, state.shape)
            outwards = np.sign([-gradient, gradient, plants.leverage(state, control, gradient)])
            pattern = self._pattern[update % len(self._pattern)][:, self._signal] * self._fixed[0, :, :1]
            chosen = np.choose(self._kind, [pattern, outwards, signs])
            signs = np.where(np.abs(chosen) == 1, chosen, signs)
        return signs[0] * plants.bounds[0], plants.push(signs[1], signs[2])
