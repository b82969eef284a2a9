"""Try to break a certificate by simulation. Passing proves nothing; one breach disproves it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ddneural.algebra import NUMPY, Array, on_rows
from ddneural.errors import InputError
from ddneural.result import Result
from ddneural.sims.closed_loop.loop import Errors, Loop, timing_of
from ddneural.sims.closed_loop.loop_settings import ErrorBounds, controller_of, model_plant, poles
from ddneural.sims.initial_states import certified_design, edge_states
from ddneural.sims.integrate import Integrator, within
from ddneural.sims.plants.true_plant import Equations, true_plant
from ddneural.system.design import Design

_CONVERGED = 1e-4  # of the level, where the claim is convergence to the equilibrium itself
_MOST_UPDATES = 200_000
_TOLERANCE = 1e-4


@dataclass(frozen=True, eq=False)
class Breach:
    """A run from `start` that was at `state` at `time`, against the claim."""

    cause: str
    start: Array
    state: Array
    time: float


@dataclass(frozen=True, eq=False)
class Stress:
    """`peak_level` is the largest V met and `final_level` the largest at the end, of runs in range.

    The runs had to end below `target_level`.
    """

    runs: int
    duration: float
    breaches: tuple[Breach, ...]
    peak_level: float
    final_level: float
    target_level: float

    @property
    def holds(self) -> bool:
        return not self.breaches

    def __str__(self) -> str:
        summary = (
            f"{len(self.breaches)} of {self.runs} runs from the certified edge broke the claim in "
            f"{self.duration:.3g} s; V peaked at {self.peak_level:.4g} and ended at most at "
            f"{self.final_level:.3g}, against {self.target_level:.3g}"
        )
        shown = (f"  from {b.start}: {b.cause}, at {b.state} after {b.time:.3g} s" for b in self.breaches[:5])
        return "\n".join([summary, *shown])


def stress(
    result: Result, directory: str | Path | None = None, plant: Any = None, *, runs: int = 1000, seed: int = 0
) -> Stress:
    """Run the loop from the certified edge with every error at its bound, and list what breaks the claim.

    In three runs of four the errors take the sign that raises V fastest; in the rest, a fixed sign.

    Args:
        result: A certified `Result`.
        directory: A result's folder, whose controller.onnx then runs in place of the stored weights.
        plant: The true plant: any plant that `ddneural.simulate` takes. Without it, each run gets an
            extreme model of the set.
        runs: The number of starts on the edge.
        seed: Of the random numbers; the same seed gives the same answer.
    """
    design, problem, model = certified_design(result), result.problem, result.model
    if runs < 1:
        raise InputError(f"runs must be at least 1, not {runs}")
    random, starts = np.random.default_rng(seed), edge_states(result, runs, seed)
    system = _extreme_models(result, starts, random) if plant is None else true_plant(plant, problem)
    timing, controller = timing_of(problem, system, model.input_lag), controller_of(design, directory)
    rest, width = model.state_equilibrium, np.ptp(problem.ranges, axis=1)
    loop = Loop(
        system,
        lambda states, rows: controller(states),
        _worst_errors(design, ErrorBounds.of(result, own_plant=plant is not None), runs, random),
        Integrator(
            runs, problem.ranges, rest, np.abs(starts - rest).max(axis=0), _TOLERANCE, bool(model.frictions)
        ),
        problem.ranges,
        starts,
        _first_inputs(design, starts, random),
    )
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
        rows = np.flatnonzero(loop.running)
        levels[rows], in_range[rows] = design.lyapunov(loop.state[rows]), loop.time
        peak = max(peak, float(levels[rows].max(initial=0)))
        above[loop.running & ~(levels <= target)] = loop.time
        for row in np.flatnonzero(~within(problem.limits, loop.control)).tolist():
            breach = Breach("the input left its limits", starts[row], loop.state[row].copy(), loop.time)
            breaches.setdefault(row, breach)
        if loop.time > (deadline if (above[rows] > 2 / 3 * loop.time).any() else 8 / slowest):
            break

    for row in np.flatnonzero(~loop.running).tolist():
        breaches.setdefault(row, Breach("it left the ranges", starts[row], loop.state[row], in_range[row]))
    for row in np.flatnonzero(above > 2 / 3 * loop.time).tolist():
        cause = f"it did not come to stay below V = {target:.3g}"
        breaches.setdefault(row, Breach(cause, starts[row], loop.state[row], loop.time))
    final = float(levels[loop.running].max(initial=0))
    return Stress(runs, loop.time, tuple(breaches.values()), peak, final, target)


def _gradient(design: Design, states: Array) -> Array:
    gradient = design.lyapunov.with_gradient(NUMPY, states.T)[1]
    return np.broadcast_to(gradient.T, states.shape)


def _extreme_models(result: Result, starts: Array, random: np.random.Generator) -> Equations:
    """A fixed model for each run: for half the one that is worst at the start, for half a random extreme.

    Parameters lie at a random corner of their set.
    """
    design, model = certified_design(result), result.model
    corners = (
        random.choice((-1.0, 1.0), (model.parameter_unknowns, len(starts)))
        if model.parameter_unknowns
        else None
    )
    if model.uncertainty is None or not model.uncertainty.spreads:
        return model_plant(result, None, corners)
    coefficients = np.tile(model.coefficients, (len(starts), 1, 1))
    gradient, start_terms = (
        _gradient(design, starts),
        on_rows(model.shifted_terms, starts, design.controller(starts)),
    )
    for spread in model.uncertainty.spreads:
        # ∇Vᵀ D E W Z is largest for the E that is the outer product of the two sides' directions.
        pull = (gradient @ spread.directions)[:, :, None] * (start_terms @ spread.weights.T)[:, None]
        pull[1::2] = random.normal(size=pull[1::2].shape)
        left, _, right = np.linalg.svd(pull, full_matrices=False)
        coefficients += spread.directions @ left @ right @ spread.weights
    return model_plant(result, coefficients, corners)


def _growth(design: Design, states: Array) -> tuple[Array, Callable[[Array], Array]]:
    """∇V at the states, and V' there as a function of the input."""
    gradient = _gradient(design, states)
    return gradient, lambda control: (gradient * on_rows(design.model.derivative, states, control)).sum(
        axis=1
    )


def _first_inputs(design: Design, starts: Array, random: np.random.Generator) -> Array:
    """Before the first update each input sits at a limit: the worse one, or in a run of four either."""
    rest = design.model.input_equilibrium
    limits = np.where(np.isfinite(design.problem.limits), design.problem.limits, rest[:, None])
    _, growth = _growth(design, starts)
    control = np.tile(rest, (len(starts), 1))
    for i, (low, high) in enumerate(limits):
        lower, upper = control.copy(), control.copy()
        lower[:, i], upper[:, i] = low, high
        upwards = growth(upper) > growth(lower)
        upwards[3::4] = random.random(len(upwards[3::4])) < 0.5
        control[:, i] = np.where(upwards, high, low)
    return control


def _worst_errors(design: Design, bounds: ErrorBounds, runs: int, random: np.random.Generator) -> Errors:
    noise, disturbance = bounds.noise, bounds.disturbance
    fixed = random.choice([-1.0, 1.0], (2, runs, len(noise)))
    adaptive = (np.arange(runs) % 4 != 3)[:, None]

    def errors(loop: Loop) -> tuple[Array, Array]:
        sensed, pushed = fixed
        forces = np.zeros(1)
        if noise.any() or bounds.disturbed:
            states = np.where(loop.running[:, None], loop.state, design.model.state_equilibrium)
            gradient, growth = _growth(design, states)
            harm = np.zeros_like(states)
            if noise.any():
                unharmed = growth(design.controller(states))
                for i in np.flatnonzero(noise):
                    harm[:, i] = growth(design.controller(states + np.diag(noise)[i])) - unharmed
            sensed = np.where(adaptive & (harm != 0), np.sign(harm), sensed)
            leverage = bounds.through_mass(states, gradient, transposed=True)
            forces = bounds.through_mass(
                states, np.where(adaptive, np.sign(leverage), pushed) * bounds.forces
            )
            pushed = np.where(adaptive & (gradient != 0), np.sign(gradient), pushed)
        return sensed * noise, pushed * disturbance + forces

    return errors
