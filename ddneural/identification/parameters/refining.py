"""Hands the equations to the prediction-error fit, with a start for the states that nothing measures."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ddneural.algebra import Algebra, Array, Value
from ddneural.budget import Budget
from ddneural.identification.equations.lumps import Lumps
from ddneural.identification.equations.motion import Motion, Values, model_at
from ddneural.identification.equations.velocities import mean_around
from ddneural.identification.parameters.identifiability import indistinct
from ddneural.identification.prediction import Dynamics, Prediction, Refinement, refine, score
from ddneural.identification.samples import Samples
from ddneural.problem import Problem
from ddneural.problem.validation import SettingError

_LEADS = (0.03, 0.15)  # of the time in which a signal typically moves by its standard deviation
_TRAIL = 0.3  # the same


def best_refinement(
    problem: Problem, samples: Samples, starts: Sequence[Values], budget: Budget
) -> Refinement | None:
    dynamics, found = dynamics_of(problem, starts[0]), None
    for start in dict.fromkeys(tuple(start[name] for name in problem.fitted_parameters) for start in starts):
        rival = refine(problem, samples, dynamics, start, budget)
        if rival is not None and (found is None or rival.prediction.is_surer_than(found.prediction)):
            found = rival
    return found


def scored(problem: Problem, samples: Samples, values: Values, budget: Budget) -> Prediction | None:
    held = [values[name] for name in problem.fitted_parameters]
    found = score(problem, samples, dynamics_of(problem, values), held, budget)
    return None if found is None else found.prediction


def require_shown(problem: Problem, samples: Samples, found: Refinement | None) -> Refinement:
    """Lags and hidden states are fitted by prediction alone, so it must have fixed them."""
    if found is None:
        lags = [("inputs", name, "lag") for name, u in problem.inputs.items() if u.lag == "fit"]
        place = next(iter(lags)) if lags else ("states", problem.hidden_states[0], "measured")
        cause = (
            "cannot be fitted, since predicting the logs failed; that needs a clock, runs of some hundred "
            "rows, and a start at which the equations stay defined, so log longer runs or give guesses"
        )
        raise SettingError(place, cause + ", or give the lag in seconds" * bool(lags))
    for name, error in zip(problem.inputs, found.lag_error, strict=True):
        if not error <= max(found.prediction.horizon, 2 * samples.usual_step):
            cause = f"the logs do not show it; log steps of {name}, or give the lag in seconds"
            raise SettingError(("inputs", name, "lag"), cause)
    if problem.hidden_states:
        _require_distinct(problem, found)
    return found


def stand_ins(problem: Problem, lumps: Lumps, samples: Samples) -> Iterator[Array]:
    """States in which each hidden one runs a little ahead of a known one that shares an equation with it.

    In the last, a hidden state that an input drives trails that input instead, as an actuator's does.
    """
    from scipy.signal import lfilter

    names, ranges = list(problem.states), problem.ranges
    groups = [
        ({lump.state for lump in own}, frozenset().union(*(lump.factor.names for lump in own)))
        for own in lumps.equations
    ]
    reach = max(2, min(len(samples) // 100, 10))
    rates = {names.index(s.rate): i for i, s in enumerate(problem.states.values()) if s.rate}
    measured = [i for i, state in enumerate(problem.states.values()) if state.measured]

    def closeness(i: int, j: int) -> int:
        moves = {j} | {rate for rate, position in rates.items() if position == j}
        return sum(
            (names[i] in used) * (2 * bool(moves & moved) + (names[j] in used)) for moved, used in groups
        )

    hidden = [i for i in range(len(names)) if i not in measured and i not in rates]
    drives = {
        i: k
        for i in hidden
        for k, u in enumerate(problem.inputs)
        for moved, used in groups
        if i in moved and u in used
    }
    for lead, trailing in [*((lead, {}) for lead in _LEADS), *[(_TRAIL, drives)] * bool(drives)]:
        states = samples.states.copy()
        for i in hidden:
            j = max(measured, key=lambda j: closeness(i, j))
            slope = mean_around(samples, np.diff(states[j]), reach)
            seconds = lead * states[j].std() / (slope.std() or 1.0)
            if i in trailing:
                kept, control = math.exp(-samples.usual_step / seconds), samples.inputs[trailing[i]]
                signal = control[0] + lfilter([1 - kept], [1, -kept], control - control[0])
                states[i] = _within(ranges[i], signal, problem.limits[trailing[i]])
            else:
                states[i] = _within(ranges[i], states[j] + seconds * slope, ranges[j])
        for _ in rates:
            for i in (i for i in rates if i not in measured):
                states[i] = mean_around(samples, np.diff(states[rates[i]]), reach)
        yield states


def _within(wanted: Array, signal: Array, own: Array) -> Array:
    """Ranges that overlap are taken to be in the same units."""
    if (wanted[0] < own[1] and own[0] < wanted[1]) or not np.isfinite(own).all():
        return signal
    return np.asarray(wanted[0] + (signal - own[0]) * np.ptp(wanted) / np.ptp(own))


def ranked(problem: Problem, samples: Samples, starts: Sequence[Values], budget: Budget) -> list[Values]:
    """The distinct starts; first those that predict best."""

    def surprise(values: Values) -> float:
        try:
            found = scored(problem, samples, values, budget)
        except SettingError:  # a start may well make the mass matrix singular
            return math.inf
        return math.inf if found is None else float(found.surprise.mean())

    distinct = list({tuple(start.values()): start for start in starts}.values())
    return distinct if len(distinct) == 1 else sorted(distinct, key=surprise)


def with_hidden_states(problem: Problem, samples: Samples, found: Refinement) -> Array:
    """Where the predictor skipped samples, a straight line fills in; beyond its pieces they stay NaN."""
    states, known = samples.states.copy(), np.flatnonzero(np.isfinite(found.states).all(axis=0))
    index = np.arange(len(samples))
    before = known[(np.searchsorted(known, index, side="right") - 1).clip(min=0)]
    after = known[np.searchsorted(known, index).clip(max=len(known) - 1)]
    near = (before <= index) & (index <= after) & (after - before <= np.median(np.diff(known)))
    near &= samples.run[before] == samples.run[after]
    for i, name in enumerate(problem.states):
        if name in problem.hidden_states:
            states[i] = np.where(near, np.interp(index, known, found.states[i, known]), np.nan)
    return states


def dynamics_of(problem: Problem, values: Values) -> Dynamics:
    motion = Motion(model_at(problem, values))
    groups = (list(problem.states), list(problem.inputs), problem.fitted_parameters)

    def dynamics(algebra: Algebra, state: Value, control: Value, parameters: Value) -> Value:
        vectors = zip(groups, (state, control, parameters), strict=True)
        return motion.rate(algebra, {name: v[i] for names, v in vectors for i, name in enumerate(names)})

    return dynamics


def _require_distinct(problem: Problem, found: Refinement) -> None:
    """A hidden state's scale or offset may be free, which no table of the equations' terms shows."""
    errors = np.sqrt(np.diag(found.covariance))
    lost = ~(errors <= 30 * np.abs(found.parameters))
    if lost.sum() > 1:
        tied = [name for name, vague in zip(problem.fitted_parameters, lost, strict=True) if vague]
        raise indistinct(tied, [], 1)
