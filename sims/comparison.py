"""A result's controller beside LQR: the same plant, limits, starts and errors."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ddneural.algebra import Array
from ddneural.errors import InputError
from ddneural.result import Result, controller_label
from ddneural.sims.closed_loop.estimators import KalmanFilter, RunningObserver
from ddneural.sims.closed_loop.loop import Errors, Estimator, Loop, Push, UpdateTimes, update_times
from ddneural.sims.closed_loop.loop_settings import ErrorBounds, as_typed, controller_of, model_plant, poles
from ddneural.sims.closed_loop.recorder import BAND, Recorder
from ddneural.sims.closed_loop.scores import Comparison, Performance
from ddneural.sims.closed_loop.warm_up import plan_warm_up, random_inputs
from ddneural.sims.excitation import uniform
from ddneural.sims.initial_states import contains, inside_states
from ddneural.sims.integrate import Integrator, Mask, Rows, within
from ddneural.sims.plants.simulators import Simulator
from ddneural.sims.plants.true_plant import Equations, has_jumps, true_plant

_STARTS = 40
_RESTING = 4
_TOLERANCE = 1e-3
_BESIDE = 1e-5  # of the starts' reach: a loop that rests further from the equilibrium is followed to its rest
_QUICK_UPDATES, _FULL_UPDATES = 1_000, 50_000


def compare(
    result: Result,
    directory: str | Path | None = None,
    plant: Any = None,
    *,
    starts: ArrayLike | None = None,
    seed: int = 0,
) -> Comparison:
    """Close the loop with the result's controller and with LQR clipped to the same limits.

    Where the result has an observer, LQR gets a Kalman filter, and the plant reaches each start in a warm-up.

    Args:
        result: A `Result`, as `synthesize` or `load` returns it.
        directory: A result's folder, whose ONNX files then run in place of the stored weights.
        plant: Replaces the identified model: any plant that `ddneural.simulate` takes.
        starts: Of shape (starts, states), in the problem's order and units. By default half are drawn from
            the certified set and half from all over the ranges.
        seed: Of the random numbers; the same seed gives the same answer.
    """
    from ddneural.synthesis.lqr import cost_weights  # loads the prover, which listing the plants should not

    problem, model, design = result.problem, result.model, result.design
    if design is None:
        raise InputError(f"there is no controller to simulate: {result.certificate.reason}")
    system = model_plant(as_typed(result)) if plant is None else true_plant(plant, problem)
    timing, random = update_times(problem, system, model.input_lag), np.random.default_rng(seed)
    points, certified = _starts(result, starts, random)
    compared = certified if starts is None and certified.any() else np.ones_like(certified)
    rest, width = model.state_equilibrium, np.ptp(problem.ranges, axis=1)
    scale = np.abs(points[compared] - rest).max(axis=0) if starts is None else _reach(result, random)
    neural, linear = controller_of(design, directory), _clipped_lqr(result)
    slowest, fastest = _rates(poles(model, design.controller, width), poles(model, linear, width))

    # Each controller also starts at rest a few times, which shows how far the errors alone move it.
    lane = np.vstack([points, np.tile(rest, (_RESTING, 1))])
    bounds = ErrorBounds.of(result, own_plant=plant is not None)
    jumps = bool(model.frictions) or has_jumps(system, problem)
    errors = _random_errors(bounds, len(lane), 1 / slowest, random)

    def new_loop(first: Array, ranges: Array, estimator: Estimator | None = None) -> Loop:
        return Loop(
            system,
            lambda states, rows: _split(neural, linear, states, rows, len(lane)),
            errors,
            Integrator(len(first), ranges, rest, scale, _TOLERANCE, jumps),
            ranges,
            first,
            np.tile(model.input_equilibrium, (len(first), 1)),
            estimator,
        )

    if model.observer is None or timing is None:
        loop, held = new_loop(np.vstack([lane, lane]), problem.ranges), 0
    else:
        wanted = random_inputs(result, len(lane), random)
        wanted[len(points) :] = model.input_equilibrium
        push = bounds.push(*_uniform_shares((2, len(lane), len(rest)), random))
        plan = plan_warm_up(result, new_loop, timing, push, lane, wanted, may_move=False)
        # A start that no warm-up reaches must not be traded for an easier one.
        origins = np.where(plan.moved[:, None], lane, plan.origins)
        actions = np.where(plan.moved[:, None, None], model.input_equilibrium, plan.inputs)
        estimators = _estimators(result, directory, bounds, len(lane))
        loop = new_loop(np.tile(origins, (2, 1)), problem.ranges, estimators)
        for _ in loop.warm_up(timing, np.tile(actions, (2, 1, 1)), push, np.tile(plan.moved, 2)):
            pass
        held = int(plan.moved[: len(points)].sum())
        if plant is None:  # on another plant, a warm-up may fail just because the model is wrong
            certified = certified & ~plan.moved[: len(points)]
            compared = certified if starts is None and certified.any() else compared
    recorder = Recorder(
        result, cost_weights(problem, model), scale, np.tile(np.arange(len(lane)) >= len(points), 2)
    )
    promised = np.flatnonzero(certified)
    calm = not (bounds.disturbed or bounds.noise.any())
    updates = _QUICK_UPDATES if directory is None and plant is None else _FULL_UPDATES
    for _ in loop.run(timing, max(0.1 / fastest, 1e-4 / slowest), updates):
        recorder.observe(loop)
        waiting = loop.running & ~recorder.settled(loop)
        horizon = (300 if waiting[promised].any() else 30) / slowest
        beside = calm and (np.abs(loop.state[len(points)] - rest) > _BESIDE * scale).any()
        if loop.time > (horizon if waiting.any() else (15 if beside else 3) / slowest):
            break
    else:
        recorder.observe(loop)

    recorder.widen_for(loop, promised)
    time, states, inputs = recorder.traces(loop)
    settled = recorder.settled(loop)
    sides = np.arange(len(points)), len(lane) + np.arange(len(points))
    common = compared & settled[sides[0]] & settled[sides[1]]

    def performance(rows: Rows, proved: Result | None) -> Performance:
        return Performance(
            states[rows],
            inputs[rows],
            settled[rows],
            settling_time=_mean(recorder.settling_time[rows][common]),
            cost=_mean(recorder.cost[rows][common]),
            effort=_mean(recorder.effort[rows][common]),
            converged=_mean(settled[rows][certified]),
            converged_in_ranges=_mean(settled[rows][~certified]),
            volume=None if proved is None else proved.certificate.volume,
        )

    band = _band_text(recorder.band / scale, bool((design.centre != rest).any()))
    offset = states[len(points), -1] - rest if calm and settled[len(points)] else 0 * rest
    notes = [
        _loop_note(directory, timing, loop),
        *_observer_notes(result, directory, held),
        *_delay_notes(system),
        *_error_notes(bounds),
        *_rest_notes(result, np.where(np.abs(offset) > _BESIDE * scale, offset, 0.0)),
        f"A run settles if it stays in range and ends within {band} "
        f"of the starts' reach from the equilibrium; {loop.time:.3g} s were simulated.",
        f"Time, cost and effort are means over the {common.sum()} of {compared.sum()} "
        f"{'' if compared.all() else 'certified '}starts from which both settle, with LQR's own weights.",
    ]
    if not result.certificate.certified:
        notes.append("The controller has no proof.")
    ours, theirs = performance(sides[0], result), performance(sides[1], result.baseline)
    return Comparison(ours, theirs, time, certified, system.name, tuple(notes), controller_label(result))


def open_loop(result: Result, starts: ArrayLike, duration: float) -> tuple[Array, Array]:
    """The identified model with the input at its equilibrium: the time, and [start, time, state].

    A trajectory is NaN from its second point outside the ranges on.

    Args:
        result: A `Result`, as `synthesize` or `load` returns it.
        starts: Of shape (starts, states), in the problem's order and units.
        duration: Seconds to simulate.
    """
    ranges, model = result.problem.ranges, result.model
    system, state = model_plant(as_typed(result)), _checked(result, starts)
    rest, width = model.state_equilibrium, np.ptp(ranges, axis=1)
    integrator = Integrator(len(state), ranges, rest, width, _TOLERANCE, bool(model.frictions))
    control = np.tile(model.input_equilibrium, (len(state), 1))
    if model.step is None:
        time = np.linspace(0, duration, 201)
    else:
        steps = max(1, round(duration / model.step))
        time = np.unique(np.linspace(0, steps, 2001).round()) * model.step
    states = np.full((len(state), len(time), len(ranges)), np.nan)
    states[:, 0] = state
    for k, interval in enumerate(np.diff(time), start=1):
        going = within(ranges, state)
        for _ in range(1 if model.step is None else round(interval / model.step)):
            rows = np.flatnonzero(within(ranges, state))
            if rows.size and model.step is not None:
                state[rows] = system(state[rows], control[rows], rows)
            elif rows.size:
                state[rows] = integrator.flow(
                    lambda x, r: system(x, control[r], r), state[rows], rows, interval
                )
        states[going, k] = state[going]
    return time, states


def _clipped_lqr(result: Result) -> Callable[[Array], Array]:
    from ddneural.synthesis.lqr import lqr

    model, (low, high) = result.model, result.problem.limits.T
    try:
        gain, _ = lqr(result.problem, model)
    except np.linalg.LinAlgError as error:
        raise InputError(f"there is no LQR to compare with: {error}") from error
    return lambda x: np.clip(model.input_equilibrium - (x - model.state_equilibrium) @ gain.T, low, high)


def _split(
    first: Callable[[Array], Array], second: Callable[[Array], Array], states: Array, rows: Rows, border: int
) -> Array:
    """`first` on the rows below `border` and `second` on the rest. Rows come in order."""
    cut = np.searchsorted(rows, border)
    return np.vstack([law(x) for law, x in ((first, states[:cut]), (second, states[cut:])) if len(x)])


def _estimators(result: Result, directory: str | Path | None, bounds: ErrorBounds, count: int) -> Estimator:
    """The observer for the first `count` loops, and a Kalman filter for as many more."""
    observer, kalman = RunningObserver(result, directory, count), KalmanFilter(result, bounds.noise, count)
    return lambda seen, last: np.vstack(
        [observer(seen[:count], last[:count]), kalman(seen[count:], last[count:])]
    )


def _starts(result: Result, given: ArrayLike | None, random: np.random.Generator) -> tuple[Array, Mask]:
    proved, ranges = result.certificate.certified, result.problem.ranges
    if given is not None:
        points = _checked(result, given)
        return points, contains(result, points) if proved else np.zeros(len(points), dtype=bool)
    anywhere = uniform(ranges, _STARTS, random)
    points = np.vstack([inside_states(result, _STARTS, random), anywhere]) if proved else anywhere
    return points, np.arange(len(points)) < len(points) - _STARTS


def _checked(result: Result, starts: ArrayLike) -> Array:
    names = list(result.problem.states)
    try:
        points = np.atleast_2d(np.array(starts, dtype=float))
    except (TypeError, ValueError) as error:
        raise InputError(f"starts must be numbers, one state a row: {error}") from error
    if points.ndim != 2 or points.shape[1] != len(names) or not len(points):
        raise InputError(f"starts has the shape {points.shape}; each row must hold {', '.join(names)}")
    if (outside := ~within(result.problem.ranges, points)).any():
        raise InputError(f"the start {points[outside][0]} is outside the ranges of {', '.join(names)}")
    return points


def _reach(result: Result, random: np.random.Generator) -> Array:
    points, certified = _starts(result, None, random)
    return np.asarray(
        np.abs((points[certified] if certified.any() else points) - result.model.state_equilibrium).max(
            axis=0
        )
    )


def _rates(neural: Array, linear: Array) -> tuple[float, float]:
    """The slowest decay and the fastest motion of the two loops, in 1/s. LQR's poles are stable."""
    slowest = float(np.abs(linear.real).min())
    if (neural.real < 0).all():
        slowest = float(np.clip(-neural.real.max(), slowest / 100, slowest))
    return slowest, float(np.abs(np.concatenate([neural, linear])).max())


def _uniform_shares(shape: tuple[int, ...], random: np.random.Generator) -> Array:
    """Within ±1, with every row a second time for the other controller."""
    return np.concatenate([random.uniform(-1, 1, shape)] * 2, axis=-2)


def _random_errors(bounds: ErrorBounds, count: int, interval: float, random: np.random.Generator) -> Errors:
    """Uniform errors, the same for both controllers. They change every `interval`; sampled noise, always.

    An observer's sensors count in steps of twice their noise bound instead, from a random zero.
    """
    shape = (count, len(bounds.noise))
    due, sensed, push = -np.inf, np.zeros(shape), bounds.push(*np.zeros((2, *shape)))
    zeros = None if bounds.model.observer is None else _uniform_shares(shape, random)
    steps = np.where(bounds.noise > 0, 2 * bounds.noise, 1.0)

    def errors(loop: Loop) -> tuple[Array, Push]:
        nonlocal due, sensed, push
        if loop.time >= due or (loop.held and bounds.noise.any()):
            sensed = _uniform_shares(shape, random)
        if loop.time >= due:
            due, push = loop.time + interval, bounds.push(*_uniform_shares((2, *shape), random))
        if zeros is not None:
            counts = loop.state / steps + zeros
            sensed = 2 * (np.round(counts) - counts)
        return sensed * bounds.noise, push

    return errors


def _mean(values: Array | Mask) -> float | None:
    return float(values.mean()) if values.size else None


def _loop_note(directory: str | Path | None, timing: UpdateTimes | None, loop: Loop) -> str:
    source = "The stored weights run" if directory is None else "controller.onnx runs under onnxruntime"
    if timing is None:
        return f"{source} in continuous time."
    jitter = f" ± {timing.jitter:g}" if timing.jitter else ""
    note = f"{source} every {timing.period:g}{jitter} s with a delay of {timing.delay:g}{jitter} s"
    if any(timing.lags):
        note += f" and input lags of {', '.join(f'{lag:g}' for lag in timing.lags)} s"
    if loop.held:
        return f"{note}."
    seconds = loop.updates * timing.period
    return f"{note} for the first {seconds:.3g} s, and then, to save time, continuously on the whole state."


def _observer_notes(result: Result, directory: str | Path | None, held: int) -> list[str]:
    if (observer := result.model.observer) is None:
        return []
    sensors = ", ".join(result.model.states[i] for i in observer.measured)
    notes = [
        f"The loops read only {sensors}, in steps of twice the noise bound: the controller through "
        f"{'the stored observer' if directory is None else 'observer.onnx'}, and LQR through a Kalman "
        f"filter. The plant reaches each start in a warm-up of {observer.warm_up} updates."
    ]
    if held:
        notes.append(
            f"For {held} of the starts no warm-up within the ranges and limits was found. There the plant "
            "was held still and then let go, which no certificate covers."
        )
    return notes


def _delay_notes(system: Equations | Simulator) -> list[str]:
    own = system.longest_delay if isinstance(system, Simulator) else 0.0
    return [f"The plant adds a delay of its own, of up to {own:g} s."] if own else []


def _error_notes(bounds: ErrorBounds) -> list[str]:
    kinds = ["sensor noise"] * bool(bounds.noise.any() and bounds.model.observer is None) + [
        "disturbance"
    ] * bounds.disturbed
    return (
        [f"Both controllers meet the same random {' and '.join(kinds)}, within the bounds."] if kinds else []
    )


def _rest_notes(result: Result, offset: Array) -> list[str]:
    names = result.model.states
    offsets = [f"{name} by {value:.2g}" for name, value in zip(names, offset, strict=True) if value]
    return [f"Started at the equilibrium, the loop ends beside it: {', '.join(offsets)}."] if offsets else []


def _band_text(shares: Array, offset: bool) -> str:
    if np.allclose(shares, BAND):
        return f"{BAND:.0%}"
    cause = "the controller's offset and any errors" if offset else "the errors"
    return f"up to {shares.max():.1%} (widened for {cause})"
