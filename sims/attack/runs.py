"""Many runs of the exported loop on extreme plants, each held against the certificate's claim."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from ddneural.algebra import Array
from ddneural.sims.attack.adversary import Adversary
from ddneural.sims.attack.breaches import Breach, Safety, final_errors
from ddneural.sims.attack.exports import Exports
from ddneural.sims.attack.hand_over import hand_over_of
from ddneural.sims.attack.typed_plants import TypedPlants
from ddneural.sims.closed_loop.loop import Loop, Push, update_times
from ddneural.sims.closed_loop.loop_settings import Biases
from ddneural.sims.initial_states import certified_design, edge_states, start_corners
from ddneural.sims.integrate import Integrator, Mask, Rows
from ddneural.sims.plants.true_plant import Equations

_FROM_THE_EDGE, _FROM_REST, _FROM_ANYWHERE = 40, 24, 64
_MOST_EVALUATIONS = 4000  # of all plants at once; this bounds the time that an attack takes
_TIME_CONSTANTS = 12  # of the slowest mode at rest
_OF_THE_REACH = 1e-6  # what the integration may add to the final error
_CONVERGED = 1e-4  # of the set's reach, where the claim is convergence
_OF_THE_LEVEL = 0.02
_JUST_OUTSIDE = 1.001


class Runs:
    """They start on the edge of the certified set and at its centre; with an observer, anywhere too.

    `control` gives the inputs for what is seen, and `tolerance` is the integrator's.
    """

    def __init__(self, exports: Exports, control: Callable[[Array], Array], tolerance: float) -> None:
        result, random = exports.result, np.random.default_rng(0)
        problem, model, design = result.problem, result.model, certified_design(result)
        assert result.certificate.witness is not None
        self._exports, self._control = exports, control
        self._design, self._witness = design, result.certificate.witness
        edge = edge_states(result, _FROM_THE_EDGE)
        corners = start_corners(problem)[: _FROM_THE_EDGE // 4]
        edge[: len(corners)] = corners
        anywhere = _anywhere(problem.ranges, _FROM_ANYWHERE * bool(design.loop.estimator.warm_up), random)
        self._starts = np.vstack([edge, np.tile(design.centre, (_FROM_REST, 1)), anywhere])
        self._reach, count = np.abs(edge - design.centre).max(axis=0), len(self._starts)
        self._coasting = np.arange(count) >= _FROM_THE_EDGE + _FROM_REST
        self._from_rest = (np.arange(count) >= _FROM_THE_EDGE) & ~self._coasting

        self.plants = TypedPlants(result, count, random)
        self._adversary = Adversary(design, self.plants, random)
        plant = Equations.of_rates("the typed plant", model, self._adversary)
        self._timing = update_times(problem, plant, model.input_lag)
        self._wait = 0.0 if self._timing is None else self._timing.delay + float(model.lag.max())
        self._hand_over = hand_over_of(exports, count, self._wait)

        first, rest = self._adversary.first_inputs(self._starts), model.input_equilibrium
        first[self._from_rest] = control(self._starts[self._from_rest])
        self._coasting_inputs = rest + random.random((count, 1)) ** 3 * (first - rest)
        widening = np.outer(np.ptp(problem.ranges, axis=1), (-1.0, 1.0))
        self._safety, self._biases = Safety(result), Biases.extreme(result, count, random)
        room = problem.ranges + widening if self._hand_over.waits else self._safety.ranges
        integrator = Integrator(count, room, model.state_equilibrium, self._reach, tolerance)
        self._loop = Loop(
            plant, self._act, self._errors, integrator, room, self._starts, first, self._hand_over
        )

    def breaches(self) -> Iterator[Breach]:
        for broken, cause in self._broken_claims():
            for row in np.flatnonzero(broken)[:1]:
                yield Breach(cause, self._starts[row], self._state()[row], self._loop.time)

    def _broken_claims(self) -> Iterator[tuple[Mask, str]]:
        loop, design, (first_step, horizon) = self._loop, self._design, self._time_scales()
        beyond = design.centre + _JUST_OUTSIDE * (self._starts - design.centre)
        outside = design.lyapunov(beyond) > self._witness.level
        yield (
            outside & self._exports.inside(beyond, loop.control),
            "certified_set.onnx says inside just beyond the set",
        )

        last_away, final_error = np.full(len(self._starts), -np.inf), self._final_error()
        rest = np.concatenate([design.model.state_equilibrium, design.model.input_equilibrium])
        for _ in loop.run(
            self._timing, first_step, _MOST_EVALUATIONS, 3 if design.problem.constraints else 1
        ):
            yield from self._hand_over.watch(loop)
            yield from self._beyond_their_bounds()
            offsets = np.abs(np.hstack([self._state(), loop.control]) - rest)
            # The final error is reached only in the limit, so other runs are held to the inner set.
            away = design.lyapunov(self._state()) > (1 + _OF_THE_LEVEL) * self._witness.inner_level
            last_away[np.where(self._from_rest, (offsets > final_error).any(axis=1), away)] = loop.time
            if loop.time > horizon or self._adversary.evaluations > _MOST_EVALUATIONS:
                break
        yield from self._beyond_their_bounds()
        since = self._hand_over.since
        arrival = np.maximum((since + loop.time) / 2, since + np.where(self._from_rest, 0, self._deadline()))
        yield last_away > arrival, "it did not stay within the final error"

    def _beyond_their_bounds(self) -> Iterator[tuple[Mask, str]]:
        for broken, cause in self._safety.broken(self._state(), self._loop.control):
            yield broken & np.isfinite(self._hand_over.since), cause

    def _act(self, seen: Array, rows: Rows) -> Array:
        """Until the hand-over, a run coasts, or is kept in the set by the controller on the true state."""
        if not self._hand_over.waits:
            return self._control(seen)
        engaged = self._hand_over.engaged[rows, None] & np.isfinite(seen).all(axis=1, keepdims=True)
        control = self._control(np.where(engaged, seen, self._loop.state[rows]))
        return np.where(self._coasting[rows, None] & ~engaged, self._coasting_inputs[rows], control)

    def _errors(self, loop: Loop) -> tuple[Array, Push]:
        state = np.where(loop.running[:, None], self._state(), self._design.centre)
        loop.bias = self._biases.at(loop.time)
        return self._adversary.choose(state, loop.control), lambda state, rows: 0 * state

    def _state(self) -> Array:
        return np.subtract(self._loop.state, self._hand_over.turns)

    def _final_error(self) -> Array:
        leeway = self._reach * (_OF_THE_REACH if self._witness.stages else _CONVERGED)
        return final_errors(self._exports.result, leeway)

    def _deadline(self) -> float:
        """Twice the time in which the proved rate brings every run into the inner set, if there is one."""
        witness = self._witness
        if not (witness.stages and witness.decay_rate > 0):
            return math.inf
        descent = 1 + math.log(witness.guard_level / witness.stages[-1].floor)
        waits = 2 * len(witness.stages) * (self._wait + (self._timing.period if self._timing else 0.0))
        return 2 * descent / witness.decay_rate + waits

    def _time_scales(self) -> tuple[float, float]:
        """The first step and the length of the runs in seconds, from the poles of one loop at its centre."""
        design, steps = self._design, np.diag(1e-5 * self._reach)
        points = design.centre + np.vstack([steps, -steps])
        rates = self.plants.rates(points, design.controller(points), np.zeros(len(points), dtype=np.intp))
        ahead, behind = np.split(rates, 2)
        poles = np.linalg.eigvals(np.nan_to_num((ahead - behind).T / np.diag(2 * steps)))
        fastest = float(np.abs(poles).max()) or 1.0
        horizon = _TIME_CONSTANTS / max(float(np.abs(poles.real).min()), 1e-9 * fastest)
        if self._timing is not None:
            warm_up = design.loop.estimator.warm_up
            horizon += 2 * self._wait + (2 * warm_up + 2 * _TIME_CONSTANTS) * self._timing.period
        return max(0.2 / fastest, horizon / 1000), horizon


def _anywhere(ranges: Array, count: int, random: np.random.Generator) -> Array:
    """States all over the ranges, many of them near an end, which for an angle may be its cut."""
    depths = random.random((count, len(ranges))) ** random.choice((1, 4), (count, len(ranges))) / 2
    shares = np.where(random.random(depths.shape) < 0.5, depths, 1 - depths)
    return np.asarray(ranges[:, 0] + shares * np.ptp(ranges, axis=1))
