"""The fit of any equations: a search for the parameters, over one window for all of them."""

import math
from collections.abc import Iterator

import numpy as np

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.identification.equations.form import Form
from ddneural.identification.equations.motion import Values, fit_limits
from ddneural.identification.parameters import refining
from ddneural.identification.parameters.equation_error import Search
from ddneural.identification.parameters.fitter import Fitter
from ddneural.identification.parameters.identifiability import require_distinct
from ddneural.identification.parameters.lump_tables import misfit
from ddneural.identification.parameters.weak_form import stated_duration, usual_stretch
from ddneural.identification.samples import Samples, derived_velocities

_WINDOWS_PER_PARAMETER = 4
POOR_FIT = 0.3  # of an equation's size
_MOST_STARTS = 3
_LONGEST = 4096  # steps
_CLEAR = 0.05  # errors this far below an effect hardly bias it, and a longer window would only hide them
_NEGLIGIBLE = 1e-4  # an error that leaves a predictor nothing to gain, as a share of its equation


class NonlinearFitter(Fitter):
    def __init__(self, form: Form, samples: Samples, budget: Budget) -> None:
        super().__init__(form, samples, budget)
        self.by_window: list[Values] = []
        self.rivals: list[Values] = []

    def search(self, window: float | None = None, trial: bool = False) -> Search:
        tables, windows = self.tables, [window] * len(self.windows) if window else self.windows
        return Search(self.problem, self.lumps, lambda values: tables.rows(values, windows, trial))

    def start(self) -> None:
        if self.problem.hidden_states:
            self.start_hidden()
            return
        self.tabulate(modelled=not self.problem.fitted_parameters and not derived_velocities(self.problem))
        durations = list(self.durations())
        if self.problem.fitted_parameters:
            middle = durations[min(2 * len(durations) // 3, 8)]
            self.values = self.search(middle, trial=True).from_scratch(self.values)
        self.choose_window(durations)
        if self.problem.fitted_parameters:
            self.values = self.search().from_scratch(self.values) if not self.lumps.inner else self.values
            require_distinct(self.search(), self.values)
            if self.by_window and self.logged.follows_motion and self.worst_misfit() > POOR_FIT:
                self.try_quietest_window(durations)
        self.settle()

    def try_quietest_window(self, durations: list[float]) -> None:
        """In a poor fit a bias can pass for an effect, so prediction decides between the two windows."""
        pairs = list(zip(durations, self.by_window, strict=True))
        levels = [np.mean(np.log(self.levels(duration, values))) for duration, values in pairs]
        window, values = pairs[int(np.argmax(levels <= np.min(levels) + math.log(1.2)))]
        if window > self.windows[0]:
            own, other = (
                refining.scored(self.problem, self.logged, v, self.budget) for v in (self.values, values)
            )
            if other is not None and (own is None or other.share < own.share):
                self.windows, self.values = [window] * len(self.windows), values

    def levels(self, window: float, values: Values) -> Array:
        """Each equation's error over its size."""
        search = self.search(window, trial=True)
        return search.errors(values, [rows.terms * rows.weight for rows in search.rows(values)], []).levels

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
        limited = fit_limits(self.problem)
        return values | {name: abs(values[name]) for name in self.form.names if name not in limited}

    def solve(self) -> None:
        self.values = self.search().polish(self.values)

    def covariance(self) -> Array:
        return self.search().covariance(self.values)

    def choose_windows(self) -> None:
        self.choose_window(list(self.durations()), refit=False)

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

    def choose_window(self, durations: list[float], refit: bool = True) -> None:
        """The shortest window in which each parameter's own effect stands out from the errors nearly best.

        Noise in a term biases its parameter by about the square of that ratio, however long the logs are.
        """
        if len(durations) == 1:
            self.windows = durations * len(self.windows)
            return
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
                shares = self.levels(duration, values) ** 2
            found.append(
                (float(np.mean(np.log(np.nan_to_num(shares, nan=1.0) + _CLEAR**2))) / 2, duration, values)
            )
        self.by_window = [values for _, _, values in found] if names and refit else []
        least = min(blur for blur, _, _ in found)
        window, self.values = next(
            (d, values) for blur, d, values in found if blur <= least + math.log(1.2 if refit else 1.5)
        )
        self.windows = [window] * len(self.windows)

    def worst_misfit(self) -> float:
        return max(map(misfit, self.explained()))

    def may_gain(self) -> bool:
        return bool(self.form.names) and self.worst_misfit() > _NEGLIGIBLE

    def starts(self) -> list[Values]:
        starts, self.rivals = [self.values, *self.rivals], []
        if self.by_window and self.refined is None and self.worst_misfit() > POOR_FIT:
            # Feedback can give a mass the wrong sign, and no descent leads from there to the right one.
            signs = {tuple(v > 0 for v in values.values()): values for values in self.by_window[::-1]}
            starts += [*list(signs.values())[:_MOST_STARTS], self.positive(self.by_window[0])]
        return starts
