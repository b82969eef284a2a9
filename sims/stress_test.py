"""Try to break a certificate by simulation. Passing proves nothing; one breach disproves it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ddneural.algebra import Array, on_rows
from ddneural.errors import InputError
from ddneural.result import Result
from ddneural.sims.attack.breaches import Breach, Safety
from ddneural.sims.attack.exports import Exports
from ddneural.sims.attack.missions import mission_of
from ddneural.sims.attack.targets import ExtremePlants, GivenPlant
from ddneural.sims.attack.trials import Trials
from ddneural.sims.closed_loop.estimators import RunningObserver
from ddneural.sims.closed_loop.laws import Control
from ddneural.sims.closed_loop.loop import Estimator, Loop, update_times
from ddneural.sims.closed_loop.loop_settings import Biases, ErrorBounds, controller_of, model_plant, poles
from ddneural.sims.closed_loop.warm_up import plan_warm_up, random_inputs
from ddneural.sims.closed_loop.worst_errors import gradient_of, worst_errors, worst_first_inputs
from ddneural.sims.initial_states import certified_design, contains, edge_states
from ddneural.sims.integrate import Integrator
from ddneural.sims.plants.simulators import Simulator
from ddneural.sims.plants.true_plant import Equations, has_jumps, true_plant
from ddneural.system.observer import Observer

_CONVERGED = 1e-4  # of the level, where the claim is convergence to the equilibrium itself
_MOST_UPDATES = 200_000
_PATIENCE = 50_000  # updates for each part of the test of a controller with memory
_TOLERANCE = 1e-4
_INSET = 1e-3  # a warm-up aims this far inside the edge, so that it does not end outside


@dataclass(frozen=True, eq=False)
class Stress:
    """`peak_level` is the largest V met and `final_level` the largest at the end, of runs in range.

    The runs had to end below `target_level`. With an observer, `estimate_share` is the largest error of an
    estimate over its bound, and `moved_starts` lay further in, since no warm-up was found to reach the edge.
    """

    runs: int
    duration: float
    breaches: tuple[Breach, ...]
    peak_level: float
    final_level: float
    target_level: float
    estimate_share: float | None = None
    moved_starts: int = 0

    @property
    def holds(self) -> bool:
        return not self.breaches

    def __str__(self) -> str:
        summary = (
            f"{len(self.breaches)} of {self.runs} runs from the certified edge broke the claim in "
            f"{self.duration:.3g} s; V peaked at {self.peak_level:.4g} and ended at most at "
            f"{self.final_level:.3g}, against {self.target_level:.3g}"
        )
        if self.estimate_share is not None:
            summary += f"; the estimate's error reached {self.estimate_share:.0%} of its bound"
        if self.moved_starts:
            summary += f"; {self.moved_starts} runs began further in, as no warm-up reached their start"
        return self._with_breaches(summary)

    def _with_breaches(self, summary: str) -> str:
        shown = (f"  from {b.start}: {b.cause}, at {b.state} after {b.time:.3g} s" for b in self.breaches[:5])
        return "\n".join([summary, *shown])


@dataclass(frozen=True, eq=False)
class StressWithMemory(Stress):
    """V need not fall in such a loop, or under a safety filter, so its levels are NaN.

    `engaged` runs were handed over, and `settled` ones ended within the final error of their true rest.
    `final_share` is the largest part of that error which one of them used.
    """

    engaged: int = 0
    settled: int = 0
    final_share: float = 0.0

    def __str__(self) -> str:
        summary = f"{len(self.breaches)} of {self.runs} runs broke the claim in {self.duration:.3g} s"
        if self.engaged < self.runs:
            summary += f"; only {self.engaged} were handed over"
        if self.settled:
            summary += f"; {self.settled} settled, within {self.final_share:.0%} of the final error"
        return self._with_breaches(summary)


def stress(
    result: Result, directory: str | Path | None = None, plant: Any = None, *, runs: int = 1000, seed: int = 0
) -> Stress:
    """Run the loop from the certified edge with every error at its bound, and list what breaks the claim.

    In three runs of four the errors take the sign that raises V fastest; in the rest, a fixed sign.
    A controller with memory also meets set points that jump, and a step of the bias once it has settled.
    A safety filter meets random, extreme, hostile and non-finite commands.

    Args:
        result: A certified `Result`.
        directory: A result's folder, whose ONNX files then run in place of the stored weights.
        plant: The true plant: any plant that `ddneural.simulate` takes. The problem's stated
            disturbances are added to it. Without it, each run gets an extreme model of the set.
        runs: The number of starts on the edge.
        seed: Of the random numbers; the same seed gives the same answer.
    """
    design, problem, model = certified_design(result), result.problem, result.model
    if runs < 1:
        raise InputError(f"runs must be at least 1, not {runs}")
    random = np.random.default_rng(seed)
    if mission_of(result):
        return _with_memory(
            Exports(result, None if directory is None else Path(directory)), plant, runs, random
        )
    starts, safety = edge_states(result, runs, seed), Safety(result)
    biases = Biases.extreme(result, runs, random)
    bounds = ErrorBounds.of(result, own_plant=plant is not None)
    if plant is None and model.parameter_unknowns:
        bounds = replace(bounds, parameters=random.choice((-1.0, 1.0), (model.parameter_unknowns, runs)))
    system = (
        _extreme_models(result, starts, bounds.parameters, random)
        if plant is None
        else true_plant(plant, problem)
    )
    timing, controller = update_times(problem, system, model.input_lag), controller_of(design, directory)
    rest, width = model.state_equilibrium, np.ptp(problem.ranges, axis=1)
    reach, jumps = np.abs(starts - rest).max(axis=0), bool(model.frictions) or has_jumps(system, problem)
    errors, inputs = worst_errors(design, bounds, runs, random), worst_first_inputs(design, starts, random)

    def new_loop(first: Array, ranges: Array, estimator: Estimator | None = None) -> Loop:
        integrator = Integrator(runs, ranges, rest, reach, _TOLERANCE, jumps)
        return Loop(
            system, lambda x, rows: controller(x), errors, integrator, ranges, first, inputs, estimator
        )

    estimates = None
    if model.observer is None or timing is None:
        loop, moved = new_loop(starts, problem.ranges), 0
    else:
        wanted = random_inputs(result, runs, random)
        wanted[:, -1 - int((timing.delay + max(timing.lags, default=0.0)) / timing.period) :] = inputs[
            :, None
        ]
        push = bounds.push(*random.choice((-1.0, 1.0), (2, *starts.shape)))
        targets = rest + (1 - _INSET) * (starts - rest)
        plan = plan_warm_up(result, new_loop, timing, push, targets, wanted, partial(contains, result))
        loop = new_loop(plan.origins, problem.ranges, RunningObserver(result, directory, runs))
        for _ in loop.warm_up(timing, plan.inputs, push):
            pass
        starts, moved = loop.state.copy(), int(plan.moved.sum())
        # Within a simulator that delays its inputs itself, the predicted instant cannot be told.
        hidden = isinstance(system, Simulator) and system.longest_delay and design.loop.timing.lead
        estimates = _Estimates(model.observer, model.states, reach, watched=not hidden)
    certificate, eigenvalues = result.certificate, poles(model, design.controller, width)
    target = certificate.inner_level or _CONVERGED * certificate.level
    fastest = float(np.abs(eigenvalues).max())
    slowest = max(float(np.abs(eigenvalues.real).min()), 1e-6 * fastest)
    # The proved rate says when every run must have arrived; thrice that shows whether it stays.
    rate = min(slowest, certificate.decay_rate or slowest / 10)
    deadline = 3 * (1 + math.log(max(certificate.level / target, 1))) / rate + 8 / slowest
    deadline = min(deadline, _MOST_UPDATES * timing.period) if timing else deadline

    in_range, above = np.zeros(runs), np.zeros(runs)  # when each run was last seen so
    peak, levels = 0.0, np.zeros(runs)
    breaches: dict[int, Breach] = {}
    for _ in loop.run(timing, max(0.1 / fastest, 1e-4 / slowest), _MOST_UPDATES + 1, looks=3):
        rows, loop.bias = np.flatnonzero(loop.running), biases.at(loop.time)
        levels[rows], in_range[rows] = design.lyapunov(loop.state[rows]), loop.time
        peak = max(peak, float(levels[rows].max(initial=0)))
        above[loop.running & ~(levels <= target)] = loop.time
        for broken, cause in safety.broken(loop.state, loop.control):
            for row in np.flatnonzero(broken & loop.running).tolist():
                breaches.setdefault(row, Breach(cause, starts[row], loop.state[row].copy(), loop.time))
        for row, cause, truth in estimates.broken(loop) if estimates else ():
            breaches.setdefault(row, Breach(cause, starts[row], truth, loop.time))
        if loop.time > (deadline if (above[rows] > 2 / 3 * loop.time).any() else 8 / slowest):
            break

    for row in np.flatnonzero(~loop.running).tolist():
        breaches.setdefault(row, Breach("it left the ranges", starts[row], loop.state[row], in_range[row]))
    for row in np.flatnonzero(above > 2 / 3 * loop.time).tolist():
        cause = f"it did not come to stay below V = {target:.3g}"
        breaches.setdefault(row, Breach(cause, starts[row], loop.state[row], loop.time))
    final = float(levels[loop.running].max(initial=0))
    share = estimates.share if estimates else None
    return Stress(runs, loop.time, tuple(breaches.values()), peak, final, target, share, moved)


@np.errstate(all="ignore")
def _with_memory(exports: Exports, plant: Any, runs: int, random: np.random.Generator) -> Stress:
    result = exports.result
    plants = ExtremePlants(result, runs, random) if plant is None else GivenPlant(result, plant, runs)
    trials = Trials(exports, Control.of_claim(result, exports.folder), plants, _TOLERANCE, random)
    kind = mission_of(result)
    assert kind is not None
    mission = kind(trials, _PATIENCE)
    mission.run()
    return StressWithMemory(
        runs,
        trials.loop.time,
        tuple(trials.found.values()),
        peak_level=math.nan,
        final_level=math.nan,
        target_level=math.nan,
        engaged=int(np.isfinite(trials.since).sum()),
        settled=int(mission.settled.sum()),
        final_share=mission.share,
    )


class _Estimates:
    """Holds an observer's estimates against their bounds. `share` is the largest error over its bound."""

    def __init__(self, observer: Observer, names: tuple[str, ...], reach: Array, watched: bool) -> None:
        self._observer, self._names, self._watched, self.share = observer, names, watched, 0.0
        self._allowed = _allowed_miss(observer, reach)

    def broken(self, loop: Loop) -> Iterator[tuple[int, str, Array]]:
        """The run, the cause and the true state."""
        if not (self._watched and loop.held and loop.running.any()):
            return
        estimate, truth = loop.felt if self._observer.predicts else (loop.estimate, loop.sampled_state)
        misses, bounds = np.where(loop.running[:, None], np.abs(estimate - truth), 0.0), self._observer.error
        self.share = max(self.share, float((misses / bounds).max()))
        for row, i in np.argwhere(~(misses <= self._allowed)).tolist():
            yield row, f"the estimate of {self._names[i]} was off by more than {bounds[i]:.3g}", truth[row]


def _allowed_miss(observer: Observer, reach: Array) -> Array:
    """The bound, and what the integrator's own error in the readings may add."""
    block = np.zeros(observer.block_size)
    block[: len(observer.measured)] = reach[list(observer.measured)]
    return observer.error + 0.1 * _TOLERANCE * np.abs(observer.gain) @ np.tile(block, observer.warm_up + 1)


def _extreme_models(
    result: Result, starts: Array, corners: Array | None, random: np.random.Generator
) -> Equations:
    """A fixed model for each run: for half the one that is worst at the start, for half a random extreme.

    Its parameters lie at the run's own of the `corners`.
    """
    design, model = certified_design(result), result.model
    if not model.bounds.spreads:
        return model_plant(result, None, corners)
    coefficients = np.tile(model.coefficients, (len(starts), 1, 1))
    gradient, start_terms = (
        gradient_of(design, starts),
        on_rows(model.shifted_terms, starts, design.controller(starts)),
    )
    for spread in model.bounds.spreads:
        # ∇Vᵀ D E W Z is largest for the E that is the outer product of the two sides' directions.
        pull = (gradient @ spread.directions)[:, :, None] * (start_terms @ spread.weights.T)[:, None]
        pull[1::2] = random.normal(size=pull[1::2].shape)
        left, _, right = np.linalg.svd(pull, full_matrices=False)
        coefficients += spread.directions @ left @ right @ spread.weights
    return model_plant(result, coefficients, corners)
