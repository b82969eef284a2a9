"""Readings that trail the plant, as behind a sensor's filter. In a fit's residual they pass for noise."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ddneural.algebra import NUMPY, Array
from ddneural.identification import regression
from ddneural.identification.parameters.weak_form import weak_rows
from ddneural.identification.regression import Rows, rms
from ddneural.identification.samples import Mask, Samples, derived_velocities
from ddneural.problem import Problem
from ddneural.system.model import Model

_MOST_SAMPLES, _PIECE = 20_000, 2000
_LEAST_WINDOW = 8  # steps
_WORTH_A_LOOK = 0.005  # of the derivative
_CLEARLY_LESS = 0.75  # of the residual
_EVIDENCE = 25.0  # twice the log of the ratio of likelihoods
_DIFFERENCING = 0.15  # the most of x' that a fit may make from the state's change during the lag
_MOST_REFITTED = 24  # parameters; each is one more pass over the equations, in every trial
_FILTERED_SHARES = (0.0, 0.5, 1.0)


@dataclass(frozen=True)
class Lag:
    """The `states` trail the other signals by about `seconds`. With that, `left` of a residual remains."""

    states: tuple[str, ...]
    seconds: float
    left: float


def find_lag(problem: Problem, model: Model, samples: Samples, windows: Iterable[float | None]) -> Lag | None:
    """The lag of one sensor, or of all, that explains most of what the fit leaves. None unless it is clear.

    A model fitted to late readings has taken up a part of the lag, so each trial fits its terms again.
    """
    if problem.hidden_states or not samples.follows_motion:  # hidden states take up any lag
        return None
    trials, sensors = _Trials(problem, model, samples, windows), list(_sensors(problem).values())
    groups = [tuple(range(len(model.states))), *(sensors if len(sensors) > 1 else ())]
    return _likeliest(trials.best_lag(group) for group in groups if trials.as_logged)


def fitted_lag(
    problem: Problem, model: Model, samples: Samples, windows: Iterable[float | None], names: list[str]
) -> Lag | None:
    """The pure delay of one of these sensors, or of them all, that explains most. None if none shows."""
    if not samples.follows_motion:
        return None
    trials, sensors = _Trials(problem, model, samples, windows), [_sensors(problem)[name] for name in names]
    groups = dict.fromkeys([*sensors, sum(sensors, ())])
    return _likeliest(trials.best_delay(group) for group in groups if trials.as_logged)


def _sensors(problem: Problem) -> dict[str, tuple[int, ...]]:
    """For each measured state: itself, and any speed that is derived from it."""
    derived = derived_velocities(problem)
    return {
        name: (i, *(speed for speed, position in derived.items() if position == i))
        for i, (name, state) in enumerate(problem.states.items())
        if state.measured
    }


def _likeliest(found: Iterable[tuple[float, Lag] | None]) -> Lag | None:
    return max(filter(None, found), key=lambda pair: pair[0], default=(0.0, None))[1]


@dataclass(frozen=True, eq=False)
class _Equation:
    """One state's x' beside the parts of its equation, and beside the plain `signals`, over windows."""

    state: int
    rows: Rows
    signals: Array

    def fit(self, usable: Mask) -> tuple[float, float]:
        """The residual, and by how much the fitted x' grows with the state itself."""
        rows = self.rows.select(usable)
        coefficients = regression.solve(rows).coefficients
        plain = replace(rows, terms=self.signals[:, usable], target=coefficients @ rows.terms)
        return rms(rows.residual(coefficients)), float(regression.solve(plain).coefficients[self.state])


class _Trials:
    """Weak-form fits in which all signals but those of a group are made late, to keep step with it."""

    def __init__(
        self, problem: Problem, model: Model, samples: Samples, windows: Iterable[float | None]
    ) -> None:
        self.window = max(min(filter(None, windows), default=0.0), _LEAST_WINDOW * samples.usual_step)
        samples = _liveliest(samples)
        self.model, self.fitted, self.samples = model, problem.fitted_parameters, samples
        if len(self.fitted) > _MOST_REFITTED:
            self.fitted = []
        self.signals, self.start = np.nan_to_num(samples.signals()), samples.neighbours(len(samples))[0]
        self.age = samples.clock - samples.clock[self.start]
        states = [i for i in range(len(model.states)) if i not in derived_velocities(problem).values()]
        self.as_logged = [
            equation
            for equation in self._equations(self.signals, states)
            if equation.fit(equation.rows.weight > 0)[0] > _WORTH_A_LOOK * rms(equation.rows.target)
        ]

    def best_delay(self, group: tuple[int, ...]) -> tuple[float, Lag] | None:
        from scipy.optimize import minimize_scalar

        if not (rough := self._rough_delay(group, self.samples.usual_step / 4)):
            return None
        # A trial that is ruled out has no evidence at all, which the search could not compare.
        best = minimize_scalar(
            lambda seconds: -max(self._gain(group, seconds, 0.0)[0], 0.0),
            bounds=(rough / 2, 2 * rough),
            options={"xatol": 0.003 * rough},
        ).x
        evidence, left = self._gain(group, best, 0.0)
        lag = Lag(tuple(self.model.states[i] for i in group), float(best), left)
        return (evidence, lag) if evidence >= _EVIDENCE else None

    def _rough_delay(self, group: tuple[int, ...], seconds: float) -> float:
        """Double a pure delay while that does no harm. Zero if none helps."""
        tried = {}
        while seconds < self.age.max() / 6:
            tried[seconds] = self._gain(group, seconds, 0.0)[0]
            if tried[seconds] < 0.8 * max(tried.values()) - _EVIDENCE:
                break
            seconds *= 2
        rough = max(tried, key=tried.__getitem__, default=0.0)
        return rough if tried and tried[rough] >= _EVIDENCE / 2 else 0.0

    def best_lag(self, group: tuple[int, ...]) -> tuple[float, Lag] | None:
        """Near the best pure delay, other lags are tried, and filters."""
        if not (rough := self._rough_delay(group, self.samples.usual_step)):
            return None
        tried: dict[tuple[float, float], tuple[float, float]] = {}
        for factor in (0.7, 0.85, 1.0, 1.2, 1.4, 2.0):
            tried |= {(factor * rough, s): self._gain(group, factor * rough, s) for s in _FILTERED_SHARES}
        best = max(tried, key=tried.__getitem__)
        if tried[best][0] < _EVIDENCE or tried[best][1] > _CLEARLY_LESS:
            return None
        return tried[best][0], Lag(tuple(self.model.states[i] for i in group), best[0], tried[best][1])

    def _gain(self, group: tuple[int, ...], seconds: float, filtered: float) -> tuple[float, float]:
        """The evidence for a lag, of which a share is a first-order filter; and the least share it leaves."""
        signals = self.signals.copy()
        for k in set(range(len(signals))) - set(group):
            signals[k] = self._late(signals[k], seconds * (1 - filtered), seconds * filtered)
        evidence, left = 0.0, 1.0
        retimed = self._equations(signals, [equation.state for equation in self.as_logged])
        for logged, trial in zip(self.as_logged, retimed, strict=True):
            rows = trial.rows
            usable = self.age[rows.first] >= seconds * (1 + filtered)  # what came before a run is not known
            count = np.count_nonzero(usable) / rows.overlap - len(rows.terms)
            if count < len(rows.terms):
                return -math.inf, 1.0
            (before, _), (after, growth) = logged.fit(usable), trial.fit(usable)
            # Under feedback a late input holds an earlier state, from which a fit could make x' itself.
            if not before or growth * seconds > _DIFFERENCING:
                return -math.inf, 1.0
            share = max(after / before, 1e-9)
            evidence, left = evidence - 2 * count * math.log(share), min(left, share)
        return evidence, left

    def _late(self, signal: Array, delay: float, time_constant: float) -> Array:
        from scipy.signal import lfilter

        index, step = np.arange(len(signal)), self.samples.usual_step
        signal = np.interp(np.maximum(index - delay / step, self.start), index, signal)
        fading = time_constant / (time_constant + step)  # so that the mean delay is the time constant
        smooth = lfilter([1 - fading], [1, -fading], signal)
        return np.asarray(smooth - (smooth - signal)[self.start] * fading ** (index - self.start))

    def _equations(self, signals: Array, states: list[int]) -> Iterator[_Equation]:
        late = replace(
            self.samples, states=signals[: len(self.model.states)], inputs=signals[len(self.model.states) :]
        )
        start, end = late.step_ends(slice(0, len(late) - 1))
        middle = self.model.time_base.over_step(start, end)
        for i, parts in zip(states, self._parts(middle, states), strict=True):
            means = np.vstack([middle, np.ones(len(late) - 1), np.where(np.isfinite(parts), parts, 0.0)])
            rows = weak_rows(self.samples, signals[i], means, self.window)
            yield _Equation(i, replace(rows, terms=rows.terms[len(middle) :]), rows.terms[: len(middle) + 1])

    def _parts(self, points: Array, states: list[int]) -> Iterator[Array]:
        """A library's terms. For equations: x', and how each fitted parameter changes it."""
        model, point = self.model, np.split(points, [len(self.model.states)])
        if not model.equation_rows:
            terms = model.term_values(NUMPY, *point)
            yield from (terms[model.coefficients[i] != 0] for i in states)
            return
        slope, values = model.derivative(NUMPY, *point), model.parameters
        others = (replace(model, parameters=values | {name: 1.01 * values[name]}) for name in self.fitted)
        parts = np.array([slope, *(other.derivative(NUMPY, *point) - slope for other in others)])
        yield from (parts[:, i] for i in states)


def _liveliest(samples: Samples) -> Samples:
    """Of long logs, the pieces in which the inputs change most."""
    if len(samples) <= _MOST_SAMPLES:
        return samples
    changes = (
        np.diff(samples.inputs) * (samples.steps > 0) / (np.ptp(samples.inputs, axis=1) + 1e-300)[:, None]
    )
    liveliness = np.add.reduceat((changes**2).sum(axis=0), np.arange(0, len(samples) - 1, _PIECE))
    chosen = np.argsort(-liveliness)[: _MOST_SAMPLES // _PIECE]
    return samples.part(np.flatnonzero(np.isin(np.arange(len(samples)) // _PIECE, chosen)))
