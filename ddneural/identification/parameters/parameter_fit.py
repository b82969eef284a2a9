"""The best single set of parameters: by equation errors first, then by how they predict the logs."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.errors import InputError
from ddneural.identification.least_squares import spikes
from ddneural.identification.least_squares.regression import Rows, rms
from ddneural.identification.least_squares.weak_form import stated_duration, usual_stretch
from ddneural.identification.parameters import refining
from ddneural.identification.parameters.at_parameters import Motion, given_values, model_at
from ddneural.identification.parameters.equation_error import Search, Values
from ddneural.identification.parameters.identifiability import require_distinct
from ddneural.identification.parameters.lump_tables import Tables
from ddneural.identification.parameters.lumps import Lumps
from ddneural.identification.prediction import Prediction, delayed, stated_lags
from ddneural.identification.samples import Mask, Samples, derived_velocities
from ddneural.problem import Problem

_WINDOWS_PER_PARAMETER = 4
POOR_FIT = 0.3  # of an equation's size
_MOST_STARTS = 3
_LONGEST = 4096  # steps
_CLEAR = 0.05  # errors this far below an effect hardly bias it, and a longer window would only hide them
_NEGLIGIBLE = 1e-4  # an error that leaves a predictor nothing to gain, as a share of its equation


@dataclass(frozen=True, eq=False)
class ParameterFit:
    """`logged` has the samples as they were logged, and `tables` has them as the plant felt them."""

    values: Values
    covariance: Array
    lag: Array
    logged: Samples
    tables: Tables
    window: float
    glitches: tuple[spikes.Glitch, ...]
    prediction: Prediction | None

    @property
    def names(self) -> list[str]:
        """Of the parameters that were fitted, in the order of the covariance."""
        return self.tables.problem.fitted_parameters

    @cached_property
    def sides(self) -> list[Rows]:
        return _sides(self.tables, self.values, self.window)

    def linearised(self) -> list[Rows]:
        """For each equation, its residual as the target, and what each fitted parameter takes from that."""
        tables, values = self.tables, self.values
        rows = tables.rows(values, self.window, trial=True)
        search = Search(tables.problem, tables.lumps, lambda _: rows)
        errors = search.errors(values, [own.terms * own.weight for own in rows], search.names)
        found, coefficients = [], np.split(tables.lumps.coefficients(values), tables.lumps.edges)
        for own, c, share, slopes in zip(rows, coefficients, errors.shares, errors.slopes, strict=True):
            size = rms(c @ own.terms * own.weight) / (rms(share) or 1.0)
            found.append(replace(own, terms=-size * slopes / own.weight, target=c @ own.terms))
        return found


def fit_parameters(problem: Problem, lumps: Lumps, samples: Samples, budget: Budget) -> ParameterFit:
    drop = problem.model.glitches == "drop" or not (problem.model.glitches or problem.has_stated_bounds)
    fitter = _Fitter(problem, lumps, samples, budget)
    suspect = fitter.wild_samples()
    fitter.leave_out(suspect)
    if problem.hidden_states:
        fitter.start_hidden()
    else:
        fitter.start()
    if fitter.must_predict:  # before that, what the model fails to explain is no spike
        fitter.refine()
    wild = suspect
    for _ in range(2):
        unexplained = fitter.unexplained_samples()
        if not unexplained.any():
            break
        suspect = suspect | unexplained
        fitter.leave_out(suspect)
        fitter.settle()
    if not drop and suspect.any():
        fitter.leave_out(np.zeros_like(wild))
        fitter.settle()
    if (drop and (suspect != wild).any()) if fitter.must_predict else fitter.may_gain():
        fitter.refine()
    covariance = fitter.search().covariance(fitter.values) if fitter.covariance is None else fitter.covariance
    found = spikes.describe(samples, suspect, drop)
    return ParameterFit(
        fitter.values,
        covariance,
        fitter.lag,
        fitter.logged,
        fitter.tables,
        fitter.window,
        found,
        fitter.prediction,
    )


class _Fitter:
    """The model improves the integrals and the velocities, which improve the model, a few times over."""

    tables: Tables

    def __init__(self, problem: Problem, lumps: Lumps, samples: Samples, budget: Budget) -> None:
        self.problem, self.logged, self.budget = problem, samples, budget
        self.lumps, self.values, self.lag = lumps, given_values(problem), stated_lags(problem)
        self.must_predict = bool(problem.hidden_states) or any(
            u.lag == "fit" for u in problem.inputs.values()
        )
        self.states, self.window = samples.states, problem.model.window or 0.0
        self.covariance: Array | None = None
        self.prediction: Prediction | None = None
        self.by_window: list[Values] = []
        self.rivals: list[Values] = []

    def wild_samples(self) -> Mask:
        samples, wild = self.logged, np.zeros(len(self.logged), dtype=bool)
        free = [i for i, state in enumerate(self.problem.states.values()) if not state.rate]
        if self.problem.step is None and not set(free) <= set(samples.derivatives):
            for signal, state in zip(samples.states, self.problem.states.values(), strict=True):
                if state.measured:
                    wild |= spikes.wild_samples(samples, signal)
        return wild

    def unexplained_samples(self) -> Mask:
        self.budget.report("identifying: looking for spikes")
        sides = _sides(self.tables, self.values, self.window)
        return np.asarray(
            np.any([spikes.unexplained_samples(self.tables.samples, rows) for rows in sides], 0)
        )

    def leave_out(self, suspect: Mask) -> None:
        self.logged = replace(self.logged, kept=~suspect)

    def search(self, window: float | None = None, trial: bool = False) -> Search:
        tables, duration = self.tables, window or self.window
        return Search(self.problem, self.lumps, lambda values: tables.rows(values, duration, trial))

    def tabulate(self, modelled: bool = True) -> None:
        problem = self.problem
        hidden = self.states[[name in problem.hidden_states for name in problem.states]]
        samples = replace(
            self.logged, states=self.states, kept=self.logged.kept & np.isfinite(hidden).all(axis=0)
        )
        if samples.time is not None:
            self.require_rows(np.count_nonzero(samples.steps) if self.lag.any() else len(samples))
            samples = delayed(samples, self.lag)
        if derived_velocities(problem):
            self.require_rows(np.count_nonzero(samples.steps))
        motion = Motion(model_at(problem, self.values)) if modelled else None
        self.tables = Tables(problem, self.lumps, samples, motion)
        for index in self.tables.at_samples:
            self.require_rows(np.count_nonzero(samples.steps) if index is None else len(index))
        if modelled or not self.lumps.inner:
            for e, sample in self.tables.undefined(self.values):
                raise InputError(
                    f"{samples.place(sample, sample)}: equation {e + 1} is undefined or overflows there"
                )
        if derived_velocities(problem):
            self.states = np.where(samples.kept, self.tables.samples.states, self.states)

    def require_rows(self, count: int | np.intp) -> None:
        unknown = len(self.problem.fitted_parameters)
        if count < (needed := 3 * unknown + 2):
            logs = ", ".join(dict.fromkeys(self.logged.run_names[:3]))
            raise InputError(
                f"{logs}: too few rows: equations with {unknown} parameters to fit need at least {needed} "
                f"usable ones, and there are {count}"
            )

    def start(self) -> None:
        self.budget.report("identifying: fitting the parameters")
        self.tabulate(modelled=not self.problem.fitted_parameters and not derived_velocities(self.problem))
        durations = list(self.durations())
        if self.problem.fitted_parameters:
            middle = durations[min(2 * len(durations) // 3, 8)]
            self.values = self.search(middle, trial=True).from_scratch(self.values)
        self.window, self.values = self.choose_window(durations)
        if self.problem.fitted_parameters:
            self.values = self.search().from_scratch(self.values) if not self.lumps.inner else self.values
            require_distinct(self.search(), self.values)
        self.settle()

    def start_hidden(self) -> None:
        """Fit to stand-ins for the hidden states, and go on from the fit that predicts best."""
        problem, starts = self.problem, [self.values]
        if "fit" in problem.parameters.values():
            for states in refining.stand_ins(problem, self.lumps, self.logged):
                self.states = states
                self.tabulate(modelled=False)
                durations = list(self.durations())
                found = self.search(durations[3 * len(durations) // 4]).from_scratch(starts[0])
                starts.append(starts[0] | {n: found[n] for n, v in problem.parameters.items() if v == "fit"})
        self.states = self.logged.states
        starts += [self.positive(start) for start in starts[1:]]
        self.values, *self.rivals = refining.ranked(problem, self.logged, starts, self.budget)[:_MOST_STARTS]

    def positive(self, values: Values) -> Values:
        return values | {name: abs(values[name]) for name in self.problem.fitted_parameters}

    def settle(self) -> None:
        for _ in range(3 if derived_velocities(self.problem) else 2):
            self.tabulate()
            if self.covariance is None:
                self.values = self.search().polish(self.values)

    def durations(self) -> Iterator[float]:
        samples = self.tables.samples
        unknown = math.ceil(len(self.problem.fitted_parameters) / len(self.lumps.equations))
        if not self.tables.weak:
            yield 0.0
            return
        if window := self.problem.model.window:
            yield stated_duration(samples, samples.clock, unknown, window)
            return
        usual = usual_stretch(samples, samples.clock)
        duration = samples.usual_step
        longest = min(
            usual, samples.clock[-1] / (_WINDOWS_PER_PARAMETER * (unknown + 2)), _LONGEST * duration
        )
        yield duration
        while (duration := duration * (2 if duration < 4 * samples.usual_step else math.sqrt(2))) <= longest:
            yield duration

    def choose_window(self, durations: list[float], refit: bool = True) -> tuple[float, Values]:
        """The shortest window in which each parameter's own effect stands out from the errors nearly best.

        Noise in a term biases its parameter by about the square of that ratio, however long the logs are.
        """
        if len(durations) == 1:
            return durations[0], self.values
        found, names = [], self.problem.fitted_parameters
        if not (names and refit):  # a window of a few steps would take every jolt for a spike
            durations = [d for d in durations if d >= min(8 * durations[0], durations[-1])]
        for duration in durations:
            search = self.search(duration, trial=True)
            values = search.polish(self.values, inner=False) if refit else self.values
            if names and refit:
                rows = search.linearised(values)[0]
                doubts = np.diag(search.covariance(values, rows)) * len(rows) / rows.overlap
                shares = 1 / (1 + np.array([values[name] for name in names]) ** 2 / doubts)
            else:
                shares = (
                    search.errors(values, [r.terms * r.weight for r in search.rows(values)], []).levels ** 2
                )
            found.append(
                (float(np.mean(np.log(np.nan_to_num(shares, nan=1.0) + _CLEAR**2))) / 2, duration, values)
            )
        self.by_window = [values for _, _, values in found] if names and refit else []
        least = min(blur for blur, _, _ in found)
        return next(
            (d, values) for blur, d, values in found if blur <= least + math.log(1.2 if refit else 1.5)
        )

    def worst_misfit(self) -> float:
        return max(map(misfit, _sides(self.tables, self.values, self.window)))

    def may_gain(self) -> bool:
        """Stated bounds decide the parameters themselves."""
        if not self.problem.fitted_parameters or self.problem.has_stated_bounds:
            return False
        return self.worst_misfit() > _NEGLIGIBLE and self.logged.follows_motion

    def refine(self) -> None:
        problem, starts, self.rivals = self.problem, [self.values, *self.rivals], []
        if self.by_window and self.covariance is None and self.worst_misfit() > POOR_FIT:
            # Feedback can give a mass the wrong sign, and no descent leads from there to the right one.
            signs = {tuple(v > 0 for v in values.values()): values for values in self.by_window[::-1]}
            starts += [*list(signs.values())[:_MOST_STARTS], self.positive(self.by_window[0])]
        found, better = refining.refined(problem, self.logged, starts, self.must_predict, self.budget)
        if found is None:
            return
        self.prediction = found.prediction
        if not better:
            return
        self.values = self.values | dict(
            zip(problem.fitted_parameters, found.parameters.tolist(), strict=True)
        )
        self.covariance, self.lag = found.covariance, self.lag if found.lag is None else found.lag
        if problem.step and any(entry.lag == "fit" for entry in problem.inputs.values()):
            self.lag = np.round(self.lag / problem.step) * problem.step
        if problem.hidden_states:
            self.states = refining.with_hidden_states(problem, self.logged, found)
            self.tabulate(modelled=False)
        self.settle()
        self.window = self.choose_window(list(self.durations()), refit=False)[0]


def misfit(sides: Rows) -> float:
    """An equation's error, as a share of its larger side."""
    return rms(sides.residual(np.ones(1))) / (max(rms(sides.target), rms(sides.terms)) or 1.0)


def _sides(tables: Tables, values: Values, window: float) -> list[Rows]:
    """For each equation, its terms in der() or next() as the target, and all the others as one term."""
    lumps, sides = tables.lumps, []
    coefficients = np.split(lumps.coefficients(values), lumps.edges)
    for own, c, rows in zip(lumps.equations, coefficients, tables.rows(values, window), strict=True):
        inertial = np.array([lump.state is not None for lump in own])
        sides.append(
            replace(rows, terms=-((c * ~inertial) @ rows.terms)[None], target=(c * inertial) @ rows.terms)
        )
    return sides
