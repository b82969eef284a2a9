"""A result's controller beside LQR: the same plant, limits, starts and errors."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ddneural.algebra import Array
from ddneural.errors import InputError
from ddneural.result import Result, controller_label
from ddneural.sims.closed_loop.laws import Control
from ddneural.sims.closed_loop.loop import Loop, no_errors
from ddneural.sims.closed_loop.loop_settings import as_typed, model_plant
from ddneural.sims.excitation import uniform
from ddneural.sims.initial_states import (
    certified_design,
    hand_overs,
    inside_states,
    may_take_over,
    safety_filter,
)
from ddneural.sims.integrate import Integrator, Mask, within
from ddneural.sims.performance import notes
from ddneural.sims.performance.filtering import try_filter
from ddneural.sims.performance.guarantee import Guarantee, axis_reach
from ddneural.sims.performance.near_rest import NearRest, UsualErrors, near_rest
from ddneural.sims.performance.race import BESIDE, TOLERANCE, Race, Starts
from ddneural.sims.performance.recorder import WIDE_BAND
from ddneural.sims.performance.rivals import KalmanFilter, Rival, tuned_rivals
from ddneural.sims.performance.scores import Comparison, Performance
from ddneural.sims.performance.tracking import track
from ddneural.system.estimator import estimator_of

_STARTS = 40


def compare(
    result: Result,
    directory: str | Path | None = None,
    plant: Any = None,
    *,
    starts: ArrayLike | None = None,
    seed: int = 0,
) -> Comparison:
    """Close the loop with the result's controller and with the best of a few LQRs within the same limits.

    Where the result has an observer, LQR gets a Kalman filter, and the plant reaches each start in a warm-up.
    With set points, both are given steps of those and of the load, and the rival is an LQG with a bias state.
    A safety filter is given random commands, beside a loop that gets them as they are.

    Args:
        result: A `Result`, as `synthesize` or `load` returns it.
        directory: A result's folder, whose ONNX files then run in place of the stored weights.
        plant: Replaces the identified model: any plant that `ddneural.simulate` takes.
        starts: Of shape (starts, states), in the problem's order and units. By default half are drawn from
            the certified set and half from all over the ranges.
        seed: Of the random numbers; the same seed gives the same answer.
    """
    if result.design is None:
        raise InputError(f"there is no controller to simulate: {result.certificate.reason}")
    tracks = result.design.law is not None and result.problem.tracked
    if (own_runs := try_filter if safety_filter(result) else track if tracks else None) is None:
        return _regulate(result, directory, plant, starts, seed)
    if starts is not None:
        raise InputError("a loop with set points or a filter is given runs of its own; leave out starts")
    return own_runs(result, directory, plant, seed)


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
    integrator = Integrator(len(state), ranges, rest, width, TOLERANCE, bool(model.frictions))
    control = np.tile(model.input_equilibrium, (len(state), 1))
    steps = max(1, round(duration / system.period)) if system.period else 200
    time = np.unique(np.linspace(0, steps, 2001).round()) * (system.period or duration / steps)
    states = np.full((len(state), len(time), len(ranges)), np.nan)
    states[:, 0] = state
    loop = Loop(system, lambda x, rows: control[rows], no_errors, integrator, ranges, state, control)
    for k, interval in enumerate(np.diff(time), start=1):
        going = loop.running.copy()
        if going.any():
            loop.hold(interval)
        states[going, k] = loop.state[going]
    return time, states


def _regulate(
    result: Result, directory: str | Path | None, plant: Any, given: ArrayLike | None, seed: int
) -> Comparison:
    model, random, rivals = result.model, np.random.default_rng(seed), tuned_rivals(result)
    starts, estimator = _starts(result, given, random), estimator_of(model)
    if estimator.warm_up:
        rivals += [
            Rival(rivals[0].gain, f"{rivals[0].tuning} and a slower filter", doubt) for doubt in (0.1, 0.01)
        ]
    race = Race(result, directory if plant is None else None, None, starts, rivals, random)
    certified = starts.certified & ~race.held
    race.run(certified)
    lane = race.best_lane(certified)
    rival, passed_over = rivals[lane - 1], race.trade_off(lane)
    if plant is not None:  # there, a warm-up may fail just because the model is wrong
        race, lane, certified = Race(result, directory, plant, starts, [rival], random), 1, starts.certified
        race.run(certified)

    recorder, rest, count = race.recorder, model.state_equilibrium, len(certified)
    (time, states, inputs), settled = recorder.traces(race.loop), recorder.settled(race.loop)
    compared = certified if given is None and certified.any() else np.ones_like(certified)
    common = compared & settled[race.rows(0)] & settled[race.rows(lane)]

    moved = int(np.abs((starts.displaced - rest) / starts.scale).argmax())

    def performance(lane: int, proved: Result | None, linear: NearRest) -> Performance:
        rows, step = race.rows(lane), race.step_row(lane)
        left = (states[step, :, moved] - rest[moved]) / (starts.displaced - rest)[moved]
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
            step=np.hstack([states[step], inputs[step]]),
            overshoot=float(max(0.0, -left.min())) if settled[step] and np.isfinite(left).all() else None,
            near_rest=linear,
        )

    assert result.design is not None
    shares = recorder.band / starts.scale
    offset = states[count, -1] - rest if race.is_calm and settled[count] else 0 * rest
    said = [
        notes.loop_note(directory, race.timing, race.loop),
        *notes.observer_notes(result, directory, int(race.held.sum())),
        *notes.error_notes(race.bounds, race.system),
        *notes.rest_notes(result, np.where(np.abs(offset) > BESIDE * starts.scale, offset, 0.0)),
        f"Of {len(rivals)} tunings on the model, LQR did best with {rival.tuning}.",
        *passed_over,
        "A run settles if it stays in range and ends within "
        f"{notes.band_text(shares, bool((result.design.centre != rest).any()))} "
        f"of the starts' reach from the equilibrium; {race.loop.time:.3g} s were simulated.",
        f"Time, cost and effort are means over the {common.sum()} of {compared.sum()} "
        f"{'' if compared.all() else 'certified '}starts from which both settle, with the problem's weights.",
        f"The overshoot is that of a release from {model.states[moved]} = {starts.displaced[moved]:.4g}.",
        *notes.closing_notes(result),
    ]
    return Comparison(
        performance(0, result, near_rest(result)),
        replace(performance(lane, result.baseline, _rival_near_rest(result, rival)), gain=rival.gain),
        time,
        certified,
        race.system.name,
        tuple(said),
        controller_label(result),
        Guarantee.of(result),
        (model.states[moved],),
        bool(shares.max() > WIDE_BAND),
    )


def _rival_near_rest(result: Result, rival: Rival) -> NearRest:
    """A sampled LQR that lacks a state or meets noise gets the Kalman filter for the errors at hand."""
    model, errors, period = result.model, UsualErrors.of(result), result.problem.period
    control = Control.static(lambda x: model.input_equilibrium - (x - model.state_equilibrium) @ rival.gain.T)
    if period and (errors.noise.any() or estimator_of(model).warm_up):
        return near_rest(
            result, control, KalmanFilter(result, errors.noise, 1, errors.covariance(period)).settled()
        )
    return near_rest(result, control)


def _starts(result: Result, given: ArrayLike | None, random: np.random.Generator) -> Starts:
    """The band of settling comes from the certified set, even if the starts are given."""
    proved, ranges, rest = result.certificate.certified, result.problem.ranges, result.model.state_equilibrium
    anywhere, resting = uniform(ranges, _STARTS, random), result.model.input_equilibrium
    inside, last = _certified_starts(result, random) if proved else (anywhere[:0], resting)
    scale = np.abs((inside if len(inside) else anywhere) - rest).max(axis=0)
    farthest = axis_reach(result)[0, 1] if proved else 0.6 * rest[0] + 0.4 * ranges[0, 1]
    displaced = np.append((rest[0] + max(farthest, rest[0] + 0.01 * scale[0])) / 2, rest[1:])
    if result.certificate.manoeuvre_seconds is not None and result.problem.start is not None:
        displaced = result.problem.start.mean(axis=1)
    points = np.vstack([inside, anywhere]) if given is None else _checked(result, given)
    certified, lasts = np.arange(len(points)) < len(inside), np.tile(resting, (len(points), 1))
    if given is None:
        lasts[: len(inside)] = last
    else:
        certified = may_take_over(result, points, lasts) if proved else np.zeros(len(points), dtype=bool)
    return Starts(points, lasts, certified, scale, displaced)


def _certified_starts(result: Result, random: np.random.Generator) -> Sequence[Array]:
    """The states, and the last actions before them."""
    if certified_design(result).law is None:
        return inside_states(result, _STARTS, random), result.model.input_equilibrium
    return hand_overs(result, partial(may_take_over, result), _STARTS, random, edge_share=0.0)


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


def _mean(values: Array | Mask) -> float | None:
    return float(values.mean()) if values.size else None
