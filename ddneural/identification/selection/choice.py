"""A problem with no terms, turned into problems that state them."""

import json
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ddneural.budget import Budget
from ddneural.errors import InputError
from ddneural.identification import regression
from ddneural.identification.equations.velocities import with_velocities
from ddneural.identification.lags import delayed, require_usable_lags, stated_lags
from ddneural.identification.library import open_states, spelled
from ddneural.identification.parameters import spikes
from ddneural.identification.regression import Rows, rms
from ddneural.identification.samples import Samples
from ddneural.identification.selection.couplings import with_couplings
from ddneural.identification.selection.late_inputs import Lateness, find_lateness
from ddneural.identification.selection.terms import Chosen, choose_terms
from ddneural.problem import Problem, parse_problem
from ddneural.problem.validation import SettingError
from ddneural.system.expressions import Expression, substituted

_MOST_SAMPLES, _PIECE = 60_000, 3000
_FEWEST_ROWS = 40
_OWN_PART = 0.02  # of an input's motion: the least that the states must leave unexplained
_UNEXPLAINED = 0.9  # of a derivative
_FOUND = (
    "The form of the model was found from the logs, by how it predicts parts that it was not fitted to. "
    "That it has every term which matters over the ranges is no guarantee."
)

Tables = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Choice:
    """`tables` are what `problem` adds to the one that was given. `rivals` are by state and by term."""

    problem: Problem
    tables: Tables
    rivals: dict[str, dict[str, str]]
    assumption: str = _FOUND

    @property
    def facts(self) -> dict[str, Any]:
        return {"found": "\n".join(_lines(self.tables)).strip() + "\n", "runners_up": self.rivals}


def choices(problem: Problem, samples: Samples, may_add: bool, budget: Budget) -> list[Choice]:
    """The best first. Unless it `may_add` lags and equations, a choice only gives states their terms."""
    budget.begin("identifying: choosing the terms")
    require_usable_lags(problem, samples)
    samples = _usable(problem, samples)
    _require_excitation(problem, samples)
    states = [samples.names.index(name) for name in open_states(problem)]
    found = [(Lateness(), choose_terms(problem, samples, states))]
    lags, deployment = [entry.lag for entry in problem.inputs.values()], problem.deployment
    # Only the proof of a sampled loop covers a lag, and a fitted one is no guarantee.
    free = may_add and not (any(lags) or problem.has_stated_bounds or samples.derivatives)
    all_open = len(states) == sum(not state.rate for state in problem.states.values())
    if "fit" in lags or (free and deployment):
        hidden = free and all_open and problem.has_observer
        if (lateness := find_lateness(problem, samples, found[0][1], hidden)) != Lateness():
            found.insert(0, (lateness, choose_terms(problem, lateness.felt(samples), states)))
    _require_effect(problem, found[0][1])
    if may_add and all_open and not problem.has_stated_bounds:
        lateness, terms = found[0]
        if coupled := with_couplings(problem, lateness.felt(samples), terms):
            found.insert(0, (lateness, coupled))
    return [_choice(problem, lateness, terms) for lateness, terms in found]


def _usable(problem: Problem, samples: Samples) -> Samples:
    """Without wild samples, with the stated lags, and of long logs some pieces from all over."""
    rows = (
        len(samples) if problem.rows_stand_alone or samples.derivatives else np.count_nonzero(samples.steps)
    )
    if rows < _FEWEST_ROWS:
        cause = f"choosing terms takes at least {_FEWEST_ROWS}, and there are {rows}"
        raise InputError(f"{samples.run_names[0]}: too few rows: {cause}; log more, or list model.library")
    wild = np.any([spikes.wild_samples(samples, signal) for signal in np.nan_to_num(samples.states)], axis=0)
    samples = delayed(replace(samples, kept=~wild), stated_lags(problem))
    piece = np.arange(len(samples)) // _PIECE
    chosen = np.linspace(0, piece[-1], _MOST_SAMPLES // _PIECE).round()
    return samples.part(np.flatnonzero(np.isin(piece, chosen)))


def _require_excitation(problem: Problem, samples: Samples) -> None:
    at = np.flatnonzero(samples.kept)
    states = with_velocities(problem, samples, None)[1]
    # A loop acts on a sample that is a little old, and differences it for a speed.
    past = np.vstack([np.ones(len(samples)), states, *(states[:, samples.neighbours(k)[0]] for k in (1, 2))])
    for name, values in zip(problem.inputs, samples.inputs[:, at], strict=True):
        remedy = f"log a run with random steps added to {name}, as `ddneural experiment` writes them"
        if not np.ptp(values):
            cause = f"it is {values[0]:g} throughout the logs, so they cannot show what it does"
            raise SettingError(("inputs", name), f"{cause}; {remedy}")
        rows = Rows(past[:, at], values, at, at, np.ones(len(at)))
        left = rms(rows.residual(regression.solve(rows).coefficients))
        if left < _OWN_PART * values.std():
            cause = (
                "in the logs it follows the states, as in a loop with no excitation of its own, so they "
                "cannot tell the plant from that controller"
            )
            raise SettingError(("inputs", name), f"{cause}; {remedy}")


def _require_effect(problem: Problem, found: Mapping[int, Chosen]) -> None:
    names, remedy = list(problem.states), "check the columns, or log larger and slower steps of the inputs"
    for i in (i for i, chosen in found.items() if chosen.error > _UNEXPLAINED):
        cause = (
            f"no terms predict {names[i]}': on parts of the logs that they were not fitted to, the best "
            f"leave {found[i].error:.0%} of it, as with pure noise"
        )
        raise SettingError(("states", names[i]), f"{cause}; {remedy}")
    used = {name for chosen in found.values() for term in chosen.terms for name in term.names}
    if used.isdisjoint(problem.inputs) and len(found) == sum(not s.rate for s in problem.states.values()):
        cause = "the logs show no effect of any input on the states"
        raise SettingError(("inputs", next(iter(problem.inputs))), f"{cause}; {remedy}")


def _choice(problem: Problem, lateness: Lateness, found: Mapping[int, Chosen]) -> Choice:
    by_name = {list(problem.states)[i]: chosen for i, chosen in found.items()}
    tables: Tables = {"states": {k: {"library": [t.text for t in own.terms]} for k, own in by_name.items()}}
    if lateness.time_constant or any(own.couplings for own in by_name.values()):
        tables = _as_equations(problem, lateness.time_constant, by_name)
    if lateness.delay and not any(entry.lag for entry in problem.inputs.values()):
        tables["inputs"] = {name: {"lag": "fit"} for name in problem.inputs}
    stated = parse_problem(_merged(problem.model_dump(exclude_defaults=True), tables), problem.source)
    return Choice(stated, tables, {name: own.rivals for name, own in by_name.items() if own.rivals})


def _as_equations(problem: Problem, time_constant: float, found: Mapping[str, Chosen]) -> Tables:
    """With a `time_constant`, a hidden state follows each input, and stands in its place."""
    taken = {*problem.states, *problem.inputs, *problem.definitions}

    def fresh(name: str) -> str:
        while name in taken:
            name += "_"
        taken.add(name)
        return name

    felt = {name: Expression("name", name=fresh(f"{name}_felt")) for name in problem.inputs if time_constant}
    equations, guesses = [], dict[str, float]()
    for state, chosen in found.items():
        parts = []
        for term, value in zip(chosen.terms, chosen.coefficients, strict=True):
            guesses[name := fresh(f"a{len(guesses) + 1}")] = value
            factor = substituted(term.expression, lambda node: felt.get(node.name))
            parts.append(
                f"{name}*({factor})" if factor.kind in "+-" else f"{name}*{factor}".removesuffix("*1")
            )
        for text, value in chosen.couplings.items():
            guesses[name := fresh(f"a{len(guesses) + 1}")] = value
            parts.append(f"{name}*{text}")
        equations.append(f"der({spelled(state)}) = {' + '.join(parts)}")
    for k, (name, node) in enumerate(felt.items(), start=1):
        guesses[tau := fresh(f"tau{k}")] = time_constant
        equations.append(f"{tau}*der({node}) = {spelled(name)} - {node}")
    hidden = {"measured": False, "equilibrium": "solve"}
    limits = zip(felt.values(), problem.limits.tolist(), strict=False)
    return {
        "states": {node.name: {"range": ends, **hidden} for node, ends in limits},
        "model": {"equations": equations},
        "parameters": {name: {"guess": float(f"{value:.4g}")} for name, value in guesses.items()},
    }


def _merged(tables: Tables, more: Tables) -> Tables:
    both = {key: _merged(tables[key], more[key]) for key in more if isinstance(tables.get(key), dict)}
    return tables | more | both


def _lines(tables: Tables) -> Iterator[str]:
    """As TOML, whose strings, numbers and arrays are written as JSON's are."""

    def text(value: Any) -> str:
        if isinstance(value, dict):
            return f"{{ {', '.join(f'{key} = {text(entry)}' for key, entry in value.items())} }}"
        return json.dumps(value, ensure_ascii=False)

    for kind, table in tables.items():
        parts = {kind: table}
        if kind in ("states", "inputs"):
            parts = {f"{kind}.{k if re.fullmatch(r'[A-Za-z0-9_]+', k) else text(k)}": table[k] for k in table}
        for header, keys in parts.items():
            yield f"\n[{header}]"
            yield from (f"{key} = {text(value)}" for key, value in keys.items())
