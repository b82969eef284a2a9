"""What the logs can and cannot show: excitation, spikes and the quality of the fit."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ddneural.identification.least_squares.fitting import Equation, Fit
from ddneural.identification.least_squares.missing_terms import MissingTerm
from ddneural.identification.least_squares.regression import dependent_terms, rms
from ddneural.identification.least_squares.spikes import Glitch
from ddneural.identification.library import library_place, spelled
from ddneural.problem import Problem

_POOR_FIT = 0.3  # shares of the derivative's rms
_VAGUE = 0.1
_STEADY_INPUT = 0.05
_ECHO = 0.05  # of an input's term: the part that the other terms do not explain
_PLACES_SHOWN = 12


def listed(places: Sequence[str], most: int = _PLACES_SHOWN) -> str:
    return "; ".join(places[:most]) + (f"; and {len(places) - most} more" if len(places) > most else "")


def warnings(problem: Problem, fit: Fit) -> Iterator[str]:
    if "pi" in fit.samples.names:
        kind = "state" if "pi" in problem.states else "input"
        yield f"In the terms, pi is the {kind} of that name; rename it if you meant the constant 3.14159."
    for equation in fit.equations:
        yield from _steady_inputs(problem, fit, equation)
    lacking = {equation.name: equation.missing for equation in fit.equations if equation.missing}
    yield from (_missing_term(problem, name, missing) for name, missing in lacking.items())
    used = {name for term in fit.library.terms for name in term.names}
    named = {missing.text.strip("`") for missing in lacking.values() if missing.kind == "term"}
    for name in (name for name in problem.inputs if name not in used | named):
        yield f'No term has the input {name}, so it moves nothing. Add "{spelled(name)}" to the library.'
    for equation in fit.equations:
        if not equation.missing:  # its large residual would pass for poor excitation
            yield from _quality(equation)
            yield from _excitation(problem, fit, equation)
    if fit.glitches:
        yield spike_note(fit.glitches)
    if problem.model.window and fit.equations and not any(e.rows.window for e in fit.equations):
        yield "model.window has no effect, since every fitted state has a logged derivative."
    if problem.model.model_set == "energy" and not problem.has_error_bounds:
        yield 'model.model_set = "energy" has no effect, since no error bounds are given.'
    if problem.model.sparse and problem.has_stated_bounds:
        yield (
            "model.sparse is not applied: stated bounds guarantee every model that agrees, with all "
            "its terms."
        )
    if problem.model.library and all(s.rate or s.library for s in problem.states.values()):
        yield "model.library is not used: every state has a rate or a library of its own."


def _missing_term(problem: Problem, name: str, missing: MissingTerm) -> str:
    gain = f"the residual would fall from {missing.before:.0%} to {missing.after:.0%} of the derivative"
    if missing.kind == "term":
        library = ".".join(map(str, library_place(problem, name)))
        remedy = f'Add "{missing.text}" to {library}'
        return f"The fit of {name}' is poor, and a term is likely missing. {remedy}: {gain}."
    state = problem.states[missing.text]
    signals = [missing.text, *([state.rate] if state.rate and problem.states[state.rate].measured else [])]
    scales = " and ".join(f"{s} scale = {problem.states[s].scale * math.pi / 180!r}" for s in signals)
    return (
        f"The fit of {name}' is poor, and {missing.text} is likely in degrees, while sin and cos take "
        f"radians. Give {scales}, with ranges in radians: {gain}."
    )


def _quality(equation: Equation) -> Iterator[str]:
    rows, name = equation.rows, equation.name
    size, misfit = rms(rows.target * rows.weight), rms(rows.residual(equation.coefficients))
    if equation.force is None and misfit > _POOR_FIT * size:
        yield (
            f"The fit of {name}' is poor: the residual is {misfit / size:.0%} of the derivative. "
            "The library may lack a term, or the logs hold unrecorded forces or mostly noise."
        )
    elif equation.force is not None and (force := min(equation.force, misfit)) > _POOR_FIT * size:
        yield (
            f"Beside the library's terms, a force of about {force:.2g} rms acts on {name}' in the logs "
            f"({force / size:.0%} of it), unless a term is missing. The fit allows for that force; a "
            "certificate does so only with error bounds."
        )


def spike_note(glitches: Sequence[Glitch]) -> str:
    if glitches[0].left_out:
        fate = 'left out of the fit (model.glitches = "keep" keeps them)'
    else:
        fate = 'kept in the fit (model.glitches = "drop" leaves them out)'
    places = listed([glitch.place for glitch in glitches])
    return f"Spikes that the model cannot explain, such as pushes or sensor glitches, were {fate}: {places}."


def _steady_inputs(problem: Problem, fit: Fit, equation: Equation) -> Iterator[str]:
    rows, name = equation.rows, equation.name
    size, misfit = rms(rows.target * rows.weight), rms(rows.residual(equation.coefficients))
    involved = {signal for j in equation.columns for signal in fit.library.terms[j].names}
    for signal, logged in zip(problem.inputs, fit.samples.inputs, strict=True):
        low, high = np.quantile(logged[fit.samples.kept], [0.05, 0.95])
        level = abs(low + high) / 2
        if signal in involved and (high - low) / 2 * size < _STEADY_INPUT * level * min(size, 10 * misfit):
            yield (
                f"Poor excitation: the input {signal} is nearly constant (mostly {low:.4g} to {high:.4g}), "
                f"so its effect on {name}' cannot be told apart from an offset or from the other terms "
                f"({', '.join(equation.labels)}). Log a run with steps of {signal} across its limits."
            )


def _excitation(problem: Problem, fit: Fit, equation: Equation) -> Iterator[str]:
    rows, name = equation.rows, equation.name
    size = rms(rows.target * rows.weight)
    misfit = rms(rows.residual(equation.coefficients))
    if len(rows) < 2 * len(equation.columns):
        yield f"Only {len(rows)} rows fix the {len(equation.columns)} terms of {name}'; log more."
    for k, j in enumerate(equation.columns):
        driven = sorted(fit.library.terms[j].names & set(problem.inputs))
        own_part = 1 / np.linalg.norm(equation.solution.frame[k]) / math.sqrt(len(rows))
        if (
            driven
            and not equation.solution.predicted
            and own_part * size < np.std(rows.terms[k] * rows.weight) * min(_ECHO * size, 10 * misfit)
        ):
            tied_to = [equation.labels[other] for other in dependent_terms(rows, _ECHO) if other != k]
            others = ", ".join(tied_to) or "the other terms"
            yield (
                f"Poor excitation: in {name}', {equation.labels[k]} follows {others} "
                "almost exactly, as under feedback, so they cannot be told apart. Log a run with random "
                f"steps added to {', '.join(driven)}."
            )
            break
    vague = equation.errors * np.array([rms(term) for term in rows.terms]) > _VAGUE * size
    if vague.any():
        tied = set(dependent_terms(rows, 0.2).tolist())
        culprits = sorted(tied | set(np.flatnonzero(vague).tolist()))
        signals = sorted(
            {signal for j in culprits for signal in fit.library.terms[equation.columns[j]].names}
        )
        trouble = "cannot be told apart" if tied else "are lost in the noise"
        yield (
            f"Poor excitation: in {name}', the terms {', '.join(equation.labels[j] for j in culprits)} "
            f"{trouble}. Log a longer run in which {', '.join(signals) or 'the states'} move further and "
            "independently: add random steps or a chirp to the input, and start from other states."
        )
