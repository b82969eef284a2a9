"""Collect logs from a simulator, knowing nothing of it but the ranges and the limits."""

import warnings
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from ddneural.algebra import Array
from ddneural.errors import InputError
from ddneural.problem import Problem
from ddneural.runs import Run
from ddneural.sims.excitation import Experiment, numbered_runs, uniform
from ddneural.sims.integrate import Dynamics, Integrator, RowDynamics, Rows
from ddneural.sims.plants.simulators import Simulator
from ddneural.sims.plants.true_plant import Equations, has_jumps, true_plant

Sampler: TypeAlias = tuple[Callable[[int], RowDynamics], Dynamics, float]
"""What starts runs, what moves unrelated states one sample on under held inputs, and the sample time."""

_MEAN_HOLD = 12
_SHORTEST_RUN = 12
_RUNS_AT_ONCE = 16
_PATIENCE = 10  # rounds of runs, before giving up on a plant that will not stay in range


def collect(
    plant: Any, problem: Problem, *, samples: int = 8000, period: float | None = None, seed: int = 0
) -> tuple[Run, ...]:
    """About so many samples, all within the problem's ranges and limits, as `logs` for a synthesis.

    Short runs from all over the ranges get random steps of the input. Longer runs start near the
    equilibrium, where feedback from a linear fit to a few probing steps keeps an unstable plant in
    range under such steps. An input with a known delay is logged as it acts.

    Args:
        plant: What to excite: any plant that `ddneural.simulate` takes.
        problem: Gives the signals, the ranges and the limits.
        samples: The number of samples to aim for, over all runs.
        period: Seconds between samples: by default the simulator's step, or for equations a fiftieth of
            their fastest time scale.
        seed: Of the random numbers; the same seed gives the same answer.
    """
    if unbounded := [name for name, entry in problem.inputs.items() if entry.limits is None]:
        raise InputError(f"inputs.{unbounded[0]}.limits is needed, to know how hard to excite the plant")
    if period is not None and not 0 < period < np.inf:
        raise InputError(f"period must be a positive number of seconds, not {period}")
    random = np.random.default_rng(seed)
    system = true_plant(plant, problem)
    if isinstance(system, Equations) and system.period:
        update = system.derivative
        system = Simulator(
            system.name, lambda x, u: update(x[None], u[None])[0], system.period, system.states, system.inputs
        )
    if isinstance(system, Simulator):
        _warn_of_clipping(system, problem)
        _warn_of_delay(system, problem)
        launch, probe, period = _simulated(system, period)
    else:
        launch, probe, period = _integrated(system, problem, period, random)
    feedback = _pilot_feedback(probe, problem, random)
    experiment = Experiment(launch, problem.ranges, problem.limits, _MEAN_HOLD, random)
    rest = problem.equilibrium
    lead = int(system.longest_delay / period) if isinstance(system, Simulator) else 0
    records: list[tuple[Array, Array]] = []
    for _ in range(max(_PATIENCE, samples // 100)):
        starts = uniform(problem.ranges, _RUNS_AT_ONCE, random)
        found = experiment.record(starts, lead + 150) + experiment.record(
            rest + 0.1 * (starts[:2] - rest), lead + 400, feedback
        )
        if isinstance(system, Simulator) and system.delays is not None and system.longest_delay:
            found = [_as_they_act(*record, system.delays / period) for record in found]
        records += [record for record in found if len(record[0]) >= _SHORTEST_RUN]
        if sum(len(states) for states, _ in records) >= samples:
            break
    if not records:
        raise InputError(
            f"the plant leaves the ranges within {_SHORTEST_RUN} samples of {period:g} s from every start; "
            "shorten the period, widen the ranges or narrow the limits"
        )
    return numbered_runs(records, period)


def _warn_of_clipping(system: Simulator, problem: Problem) -> None:
    if system.limits is None:
        return
    for name, (low, high), (least, most) in zip(problem.inputs, problem.limits, system.limits, strict=True):
        if max(least - low, high - most) > 1e-6 * (high - low):
            warnings.warn(
                f"inputs.{name}.limits go beyond the [{least:g}, {most:g}] that {system.name} takes; "
                "the logs will hold inputs that may not have acted in full. Narrow the limits",
                stacklevel=3,
            )


def _warn_of_delay(system: Simulator, problem: Problem) -> None:
    if system.longest_delay > problem.delay * (1 + 1e-6):
        warnings.warn(
            f"{system.name} delays an input by {system.longest_delay:g} s, which is no part of the model; "
            "for a proof that covers it, deployment.delay must be at least that",
            stacklevel=3,
        )


def _as_they_act(states: Array, commands: Array, delays: Array) -> tuple[Array, Array]:
    """The record from when every command has arrived, with the mean input that acts in each sample.

    `delays` are in samples. A fit to the commands themselves would find too small a gain.
    """
    delays = delays.round(9)
    samples = np.arange(len(commands))
    kept = samples[int(np.ceil(delays.max())) :]
    if not kept.size:
        return states[:0], commands[:0]
    acting = [
        np.interp(kept - delay, samples, column) for delay, column in zip(delays, commands.T, strict=True)
    ]
    return states[kept], np.column_stack(acting)


def _simulated(system: Simulator, period: float | None) -> Sampler:
    repeats = round((period or system.period) / system.period)
    if period is not None and not np.isclose(period, repeats * system.period, rtol=1e-6, atol=0):
        raise InputError(f"period must be a whole number of {system.name}'s steps of {system.period:g} s")

    def launch(count: int) -> RowDynamics:
        step = system.launch(count)

        def repeat(states: Array, controls: Array, rows: Rows) -> Array:
            for _ in range(repeats):
                states = step(states, controls, rows)
            return states

        return repeat

    def probe(states: Array, controls: Array) -> Array:
        for _ in range(repeats):
            states = system.step_rows(states, controls)
        return states

    return launch, probe, repeats * system.period


def _integrated(
    system: Equations, problem: Problem, period: float | None, random: np.random.Generator
) -> Sampler:
    ranges, width = problem.ranges, np.ptp(problem.ranges, axis=1)
    if period is None:
        points = (uniform(box, 200, random) for box in (ranges, problem.limits))
        speed = np.nanmedian(np.abs(system.derivative(*points)) / (width / 2), axis=0).max()
        if not 0 < speed < np.inf:
            raise InputError(f"{system.name} shows no time scale; give a period")
        period = float(f"{0.02 / speed:.1g}")
    duration, jumps = period, has_jumps(system, problem)

    def integrate(states: Array, controls: Array) -> Array:
        integrator = Integrator(len(states), ranges, problem.equilibrium, width, 1e-6, jumps)
        rows = np.arange(len(states))
        return integrator.flow(lambda x, r: system.derivative(x, controls[r]), states, rows, duration)

    return lambda count: lambda x, u, rows: integrate(x, u), integrate, duration


def _pilot_feedback(step: Dynamics, problem: Problem, random: np.random.Generator) -> Dynamics:
    """(states, random steps) to inputs: LQR on a local fit, plus the steps, faded towards the edge."""
    from scipy.linalg import solve_discrete_are

    rest, (low, high) = problem.equilibrium, problem.limits.T
    reach = np.abs(problem.ranges - rest[:, None]).min(axis=1)
    middle, half = (low + high) / 2, (high - low) / 2
    n, m = len(rest), len(middle)
    z, v = random.uniform(-0.05, 0.05, (20 * (n + m), n)), random.uniform(-1, 1, (20 * (n + m), m))
    after = (step(rest + reach * z, middle + half * v) - rest) / reach
    usable = np.isfinite(after).all(axis=1)
    fit = np.linalg.lstsq(np.column_stack([z, v, np.ones(len(z))])[usable], after[usable])[0].T
    a, b, drift = fit[:, :n], fit[:, n:-1], fit[:, -1]
    trim = np.linalg.lstsq(b, -drift)[0]
    try:
        cost = solve_discrete_are(a, b, np.eye(n), np.eye(m))
        gain = np.linalg.solve(np.eye(m) + b.T @ cost @ b, b.T @ cost @ a)
    except (np.linalg.LinAlgError, ValueError):  # not stabilisable: runs end at the edge of the ranges
        gain = np.zeros((m, n))

    def feedback(states: Array, steps: Array) -> Array:
        z = (states - rest) / reach
        fade = np.clip(0.5 - np.abs(z).max(axis=1, keepdims=True), 0, None)
        return np.asarray(np.clip(middle + half * (trim - z @ gain.T) + fade * (steps - middle), low, high))

    return feedback
