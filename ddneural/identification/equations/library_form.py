"""A library as equations x' = Σ θ φ, with a parameter for each coefficient, and its way back."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ddneural.algebra import NUMPY, Array
from ddneural.identification.equations.form import Form, ModelSet, stated
from ddneural.identification.equations.lumps import Lump
from ddneural.identification.equations.motion import Box, Values
from ddneural.identification.library import expand_library, library_place
from ddneural.problem import Problem
from ddneural.problem.validation import SettingError
from ddneural.system.model import Model, Spread, Uncertainty


class LibraryForm(Form):
    """The parameters that are `absent` are taken as zero, and their terms do not burden the proof.

    `places` has each other one's row and column in the model's coefficients.
    """

    def __init__(self, problem: Problem, absent: Collection[str] = ()) -> None:
        library, states = expand_library(problem), list(problem.states)
        self._spellings = {
            state: {f"{row}: {j}": text for text, j in library.equations[state].items()}
            for row, state in enumerate(states)
        }
        present = {
            name: (row, library.equations[state][text], text)
            for row, state in enumerate(states)
            for name, text in self._spellings[state].items()
            if name not in absent
        }
        used = sorted({j for _, j, _ in present.values()})
        self._terms = tuple(library.terms[j] for j in used)
        self.places = {name: (row, used.index(j)) for name, (row, j, _) in present.items()}
        terms = {
            name: replace(library.terms[j], text=text)
            for name, (row, j, text) in present.items()
            if not problem.states[states[row]].rate
        }
        sums = {
            state: [f"`{name}`*({terms[name].expression})" for name in own if name in terms]
            for state, own in self._spellings.items()
        }
        equations = [f"der(`{state}`) = {' + '.join(parts)}" for state, parts in sums.items() if parts]
        # Equations must use every input, while a library that lacks one only earns a warning.
        idle = set(problem.inputs).difference(*(term.names for term in terms.values()))
        equations[0] += "".join(f" + 0*`{name}`" for name in sorted(idle))
        model = problem.model.model_copy(update={"equations": tuple(equations)})
        tables = {"model": model, "parameters": dict.fromkeys(terms, "fit")}
        super().__init__(problem.model_copy(update=tables))
        self.terms = terms

    @property
    def most_generators(self) -> None:
        return None

    def model(self, values: Values, errors: Array, states: Array, inputs: Array) -> Model:
        return Model(
            states=tuple(self.problem.states),
            inputs=tuple(self.problem.inputs),
            terms=self._terms,
            coefficients=self._table(dict.fromkeys(self.places, 1.0) | values),
            state_equilibrium=states,
            input_equilibrium=inputs,
            input_span=np.ones(len(inputs)),
            coefficient_error=self._table(dict(zip(self.names, errors, strict=True))),
            # Only a nominal fit with one rest may be moved to suit it.
            drift="lasting" if self.problem.has_error_bounds or self.problem.tracked else "removed",
        )

    def uncertainty(self, model: Model, models: ModelSet) -> Uncertainty:
        return Uncertainty(models.spreads, stated(self.problem, "disturbance"), stated(self.problem, "noise"))

    def widened(self, bounds: Uncertainty, generators: Array) -> Uncertainty:
        """Each generator must lie within one equation."""
        names = np.array(self.names)
        more = [self.spread(names[g != 0].tolist(), g[None, g != 0]) for g in generators.T if g.any()]
        return replace(bounds, spreads=(*bounds.spreads, *more))

    def spread(self, names: Sequence[str], weights: Array) -> Spread:
        """These parameters of one equation may be off by e @ `weights`, for any ‖e‖ ≤ 1."""
        rows, columns = zip(*(self.places[name] for name in names), strict=True)
        (row,), placed = set(rows), np.zeros((len(weights), len(self._terms)))
        placed[:, columns] = weights
        return Spread(np.eye(len(self.problem.states))[:, [row]], placed)

    def scalings(self, model: Model, values: Values) -> Array:
        """An equation's constant moves along, so that each leaves the rest alone, whatever the origin."""
        scalings, resting = super().scalings(model, values), model.resting_terms(NUMPY)[:, 0]
        rows, columns = np.transpose([self.places[name] for name in self.names])
        constants = {rows[k]: k for k, name in enumerate(self.names) if not self.terms[name].names}
        for row, k in constants.items():
            scalings[k] -= (rows == row) * np.diag(scalings) * resting[columns] / resting[columns[k]]
        return scalings

    def premises(self, box: Box) -> list[str]:
        notes = ["The fitted equations are taken as exact, after a shift that makes the equilibrium exact."]
        if self.problem.tracked or self.problem.has_error_bounds:
            notes = ["The fitted equations are taken as exact: nothing bounds the errors of the logs."]
        if self.problem.bounds_the_logs:
            notes = [
                "Over the whole of the ranges, the true plant is a fixed combination of the library's terms, "
                "apart from the disturbance; the logged inputs and time stamps are exact."
            ]
        for state, own in self._spellings.items():
            if removed := [text for name, text in own.items() if name not in self.places]:
                notes.append(f"Sparse selection removed from {state}', as absent: {', '.join(removed)}.")
        return notes

    def part(self, equation: int, lump: Lump) -> str:
        if not lump.product:
            return f"the derivative of {self.state_of(self.lumps.own[equation][0])}"
        return f"the term {self.terms[lump.product[0][0]].text!r}"

    def state_of(self, name: str) -> str:
        return list(self.problem.states)[self.places[name][0]]

    def inseparable(self, tied: Sequence[str]) -> SettingError:
        state = self.state_of(tied[0])
        texts = [repr(self.terms[name].text) for name in tied if self.state_of(name) == state]
        cause = f"the terms {', '.join(texts)} cannot be told apart: they are linearly dependent in the logs"
        if len(texts) == 1:
            cause = f"the term {texts[0]} is zero throughout the logs"
        remedy = (
            "remove a term that is not needed, or log an experiment in which these signals move "
            "independently (under feedback, add random steps to the input)"
        )
        return SettingError(library_place(self.problem, state), f"for {state!r}, {cause}; {remedy}")

    def facts(self, model: Model, models: ModelSet) -> dict[str, Any]:
        assert model.coefficient_error is not None
        tables = {"value": model.coefficients, "error": model.coefficient_error}
        if bounds := model.uncertainty:
            radius = np.zeros(model.coefficients.shape)
            for one in bounds.spreads:
                radius += np.outer(
                    np.linalg.norm(one.directions, axis=1), np.linalg.norm(one.weights, axis=0)
                )
            tables |= {"low": model.coefficients - radius, "high": model.coefficients + radius}
            for name, ends in models.box.items():
                tables["low"][self.places[name]], tables["high"][self.places[name]] = ends

        def entry(name: str) -> dict[str, float]:
            place = self.places.get(name)
            return {key: 0.0 if place is None else float(table[place]) for key, table in tables.items()}

        shift = np.zeros(len(model.states))
        if model.drift == "removed" and not bounds:
            shift = -model.coefficients @ model.resting_terms(NUMPY)
        return {
            "equations": {
                state: {text: entry(name) for name, text in own.items()}
                for state, own in self._spellings.items()
            },
            "shift": dict(zip(model.states, (shift.ravel() + 0.0).tolist(), strict=True)),
        }

    def _table(self, values: Values) -> Array:
        table = np.zeros((len(self.problem.states), len(self._terms)))
        for name, value in values.items():
            table[self.places[name]] = value
        return table
