"""The rounds of a fit, whichever way each round's equations are solved."""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.errors import InputError
from ddneural.identification.equations.form import Form
from ddneural.identification.equations.motion import Values, given_values
from ddneural.identification.lags import delayed, stated_lags
from ddneural.identification.parameters import refining, spikes
from ddneural.identification.parameters.lump_tables import Tables
from ddneural.identification.prediction import Prediction, Refinement
from ddneural.identification.regression import Rows
from ddneural.identification.samples import Mask, Samples, derived_velocities


class Fitter(ABC):
    """The model improves the integrals and the velocities, which improve the model, a few times over.

    `refined` is the fit by prediction, once that has won.
    """

    tables: Tables

    def __init__(self, form: Form, samples: Samples, budget: Budget) -> None:
        self.form, self.problem, self.lumps = form, form.problem, form.lumps
        self.logged, self.states, self.budget = samples, samples.states, budget
        self.values, self.lag = given_values(form.problem), stated_lags(form.problem)
        self.fits_lags = any(entry.lag == "fit" for entry in form.problem.inputs.values())
        self.must_predict = self.fits_lags or bool(form.problem.hidden_states)
        self.windows = [0.0] * len(self.lumps.equations)
        self.least_rows = 3 * len(form.names) + 2
        self.refined: Refinement | None = None
        self.prediction: Prediction | None = None

    @abstractmethod
    def start(self) -> None:
        """First values and windows, from the kept samples."""

    @abstractmethod
    def solve(self) -> None:
        """The values that suit the present tables best."""

    @abstractmethod
    def choose_windows(self) -> None:
        """Those that show best what the present values leave."""

    @abstractmethod
    def covariance(self) -> Array:
        """That of the values which `solve` gives."""

    @abstractmethod
    def may_gain(self) -> bool:
        """Whether a fit by prediction is worth its time."""

    def resume(self) -> None:
        """Go on after the kept samples have changed."""
        self.settle()

    def explained(self) -> list[Rows]:
        """For each equation, the rows in whose residual spikes are sought."""
        return self.tables.sides(self.values, self.windows)

    def starts(self) -> list[Values]:
        return [self.values]

    def unaware(self) -> Values:
        """The values that a fit by prediction is judged against."""
        return self.values

    def is_better(self, found: Refinement, rival: Prediction) -> bool:
        return found.prediction.beats(rival)

    def wild_samples(self) -> Mask:
        samples, wild = self.logged, np.zeros(len(self.logged), dtype=bool)
        free = [i for i, state in enumerate(self.problem.states.values()) if not state.rate]
        if self.problem.step is None and not set(free) <= set(samples.derivatives):
            for signal, state in zip(samples.states, self.problem.states.values(), strict=True):
                if state.measured:
                    wild |= spikes.wild_samples(samples, signal)
        return wild

    def unexplained_samples(self) -> Mask:
        self.budget.begin("identifying: looking for spikes")
        found = [spikes.unexplained_samples(self.tables.samples, rows) for rows in self.explained()]
        return np.asarray(np.any(found, axis=0))

    def leave_out(self, suspect: Mask) -> None:
        self.logged = replace(self.logged, kept=~suspect)

    def tabulate(self, modelled: bool = True) -> None:
        self.budget.require()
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
        motion = self.form.motion(self.values) if modelled else None
        self.tables = Tables(problem, self.lumps, samples, motion)
        for index in self.tables.at_samples:
            self.require_rows(np.count_nonzero(samples.steps) if index is None else len(index))
        if modelled or not self.lumps.inner:
            for e, lump, sample in self.tables.undefined(self.values):
                place = samples.place(sample, sample)
                raise InputError(f"{place}: {self.form.part(e, lump)} is undefined or overflows there")
        if derived_velocities(problem):
            self.states = np.where(samples.kept, self.tables.samples.states, self.states)

    def require_rows(self, count: int | np.intp) -> None:
        if count < self.least_rows:
            logs = ", ".join(dict.fromkeys(self.logged.run_names[:3]))
            raise InputError(
                f"{logs}: too few rows: a fit of {len(self.form.names)} unknowns needs at least "
                f"{self.least_rows} usable ones, and there are {count}"
            )

    def settle(self) -> None:
        for _ in range(3 if derived_velocities(self.problem) else 2):
            self.tabulate()
            if self.refined is None:
                self.solve()

    def refine(self) -> None:
        """Go over to the fit by prediction, where that is needed or predicts unseen samples better."""
        problem = self.problem
        found = refining.best_refinement(problem, self.logged, self.starts(), self.budget)
        if self.must_predict:
            found = refining.require_shown(problem, self.logged, found)
        else:
            rival = self.prediction = refining.scored(problem, self.logged, self.unaware(), self.budget)
            if found is None or rival is None or not self.is_better(found, rival):
                return
        self.refined, self.prediction = found, found.prediction
        self.values = self.values | dict(zip(self.form.names, found.parameters.tolist(), strict=True))
        if self.fits_lags:
            self.lag = problem.time_base.rounded(found.lag)
        if problem.hidden_states:
            self.states = refining.with_hidden_states(problem, self.logged, found)
            self.tabulate(modelled=False)
        self.settle()
        self.choose_windows()
