"""What the logs can and cannot show: excitation, spikes and the quality of the fit."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ddneural.identification.equations.motion import fit_limits
from ddneural.identification.glitches import spike_note
from ddneural.identification.library import library_place, spelled
from ddneural.identification.parameters.fit import Fit
from ddneural.identification.parameters.linear import Regression
from ddneural.identification.parameters.lump_tables import misfit
from ddneural.identification.parameters.missing_terms import MissingTerm
from ddneural.identification.parameters.nonlinear import POOR_FIT
from ddneural.identification.regression import dependent_terms, rms, solve
from ddneural.problem import Problem
from ddneural.system.expressions import LIMITERS, bottom_up

_VAGUE = 0.1  # of the derivative's rms
_VAGUE_PARAMETER = 0.2  # of its value
_BEYOND = 0.01  # of the width of the limits
_NOTICEABLE = 0.1  # of a signal's standard deviation
_STEADY_INPUT = 0.05
_ECHO = 0.05  # of an input's term: the part that the other terms do not explain


def warnings(problem: Problem, fit: Fit) -> Iterator[str]:
    if "pi" in fit.samples.names:
        kind = "state" if "pi" in problem.states else "input"
        yield f"In the terms, pi is the {kind} of that name; rename it if you meant the constant 3.14159."
    yield from _inputs_beyond_limits(problem, fit)
    yield from _of_a_library(problem, fit) if fit.form.terms else _of_parameters(fit)
    if fit.prediction and (finding := fit.prediction.worse_than_none(fit.samples, _NOTICEABLE)):
        yield f"The fit {finding}. It may be wrong, or the logged loop cancelled forces that the logs lack."
    if fit.glitches:
        yield spike_note(fit.glitches)
    if problem.model.window and not fit.tables.weak:
        yield "model.window has no effect, since every equation holds at single samples of the logs."
    if problem.model.model_set == "energy" and problem.model.uncertainty:
        yield 'model.model_set = "energy" shapes stated bounds, and not estimated ones.'
    if problem.model.model_set == "energy" and not problem.has_error_bounds:
        yield 'model.model_set = "energy" has no effect, since no error bounds are given.'
    if problem.model.sparse and problem.has_stated_bounds:
        yield (
            "model.sparse is not applied: stated bounds guarantee every model that agrees, with all "
            "its terms."
        )
    if problem.model.library and all(s.rate or s.library for s in problem.states.values()):
        yield "model.library is not used: every state has a rate or a library of its own."


def _inputs_beyond_limits(problem: Problem, fit: Fit) -> Iterator[str]:
    """A log often has the command, of which the driver passed on only what lay within the limits."""
    terms = [term.expression for term in fit.form.motion(fit.values).model.terms]
    limiters = [node for node in bottom_up(terms) if node.kind in LIMITERS]
    for name, logged, (low, high) in zip(problem.inputs, fit.samples.inputs, problem.limits, strict=True):
        beyond = np.abs(logged - np.clip(logged, low, high)) > _BEYOND * (high - low)
        if beyond.any() and not any(name in node.names for node in limiters):
            yield (
                f"The logs have {name} from {logged.min():.4g} to {logged.max():.4g}, beyond its limits "
                f"[{low:g}, {high:g}] in {beyond.sum()} samples, and the fit takes those values to have "
                f"acted. If the driver cut them off, write clip({spelled(name)}, {low:g}, {high:g}) "
                f"for {name} in the model."
            )


def _of_parameters(fit: Fit) -> Iterator[str]:
    for k in (k for k, rows in enumerate(fit.sides) if misfit(rows) > POOR_FIT):
        yield (
            f"The fit of equation {k + 1} is poor: the residual is {misfit(fit.sides[k]):.0%} of its size. "
            "It may lack a term or have a wrong value, or the logs hold unrecorded forces or mostly noise."
        )
    for name, ends in fit_limits(fit.form.problem).items():
        error = fit.errors[fit.names.index(name)]
        for end in (end for end in ends if abs(fit.values[name] - end) <= 0.1 * error < math.inf):
            yield f"The fit of {name} stops at its limit of {end:g}; the logs would take it further."
    errors = zip(fit.names, fit.errors, strict=True)
    if vague := [name for name, error in errors if error > _VAGUE_PARAMETER * abs(fit.values[name])]:
        yield (
            f"The logs fix {', '.join(vague)} poorly: each has a standard error above {_VAGUE_PARAMETER:.0%} "
            "of its value. That is harmless for a term that is nearly absent; otherwise give it a value, or "
            "log larger motions."
        )


def _of_a_library(problem: Problem, fit: Fit) -> Iterator[str]:
    for equation in fit.regressions:
        yield from _steady_inputs(problem, fit, equation)
    yield from (_missing_term(problem, fit.samples.names[i], missing) for i, missing in fit.missing.items())
    used = {name for term in fit.form.terms.values() for name in term.names}
    named = {missing.text.strip("`") for missing in fit.missing.values() if missing.kind == "term"}
    for name in (name for name in problem.inputs if name not in used | named):
        yield f'No term has the input {name}, so it moves nothing. Add "{spelled(name)}" to the library.'
    for equation in fit.regressions:
        if equation.state not in fit.missing:  # its large residual would pass for poor excitation
            yield from _quality(fit, equation)
            yield from _excitation(problem, fit, equation)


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


def _quality(fit: Fit, equation: Regression) -> Iterator[str]:
    name, size, residual = fit.samples.names[equation.state], equation.size, equation.residual
    force = residual
    if fit.refined is not None:  # only a predictor tells forces from the sensors' noise
        force = min(
            force, fit.refined.forces.rms(equation.rows.window or fit.samples.usual_step)[equation.state]
        )
    if fit.refined is None and residual > POOR_FIT * size:
        yield (
            f"The fit of {name}' is poor: the residual is {residual / size:.0%} of the derivative. "
            "The library may lack a term, or the logs hold unrecorded forces or mostly noise."
        )
    elif force > POOR_FIT * size:
        yield (
            f"Beside the library's terms, a force of about {force:.2g} rms acts on {name}' in the logs "
            f"({force / size:.0%} of it), unless a term is missing. The fit allows for that force; a "
            "certificate does so only with error bounds."
        )


def _steady_inputs(problem: Problem, fit: Fit, equation: Regression) -> Iterator[str]:
    name, size, residual = fit.samples.names[equation.state], equation.size, equation.residual
    terms = [fit.form.terms[parameter] for parameter in equation.names]
    involved = {signal for term in terms for signal in term.names}
    for signal, logged in zip(problem.inputs, fit.samples.inputs, strict=True):
        low, high = np.quantile(logged[fit.samples.kept], [0.05, 0.95])
        level = abs(low + high) / 2
        if signal in involved and (high - low) / 2 * size < _STEADY_INPUT * level * min(size, 10 * residual):
            yield (
                f"Poor excitation: the input {signal} is nearly constant (mostly {low:.4g} to {high:.4g}), "
                f"so its effect on {name}' cannot be told apart from an offset or from the other terms "
                f"({', '.join(term.text for term in terms)}). Log a run with steps of {signal} across "
                "its limits."
            )


def _excitation(problem: Problem, fit: Fit, equation: Regression) -> Iterator[str]:
    rows, name, size = equation.rows, fit.samples.names[equation.state], equation.size
    terms = [fit.form.terms[parameter] for parameter in equation.names]
    errors = fit.errors[[fit.names.index(parameter) for parameter in equation.names]]
    if len(rows) < 2 * len(terms):
        yield f"Only {len(rows)} rows fix the {len(terms)} terms of {name}'; log more."
    if not all(moves := np.array([bool(term.names) for term in terms])) and moves.any():
        # Beside a constant, only a term's changes count, so that the origin of a signal does not matter.
        rows = replace(rows, terms=rows.terms[moves] - rows.terms[moves].mean(axis=1, keepdims=True))
        terms, errors = [term for term in terms if term.names], errors[moves]
    own_parts = 1 / np.linalg.norm(solve(rows).frame, axis=1) / math.sqrt(len(rows))
    least = np.std(rows.terms * rows.weight, axis=1) * min(_ECHO * size, 10 * equation.residual)
    for k, term in enumerate(terms if fit.refined is None else ()):
        if (driven := sorted(term.names & set(problem.inputs))) and own_parts[k] * size < least[k]:
            others = ", ".join(terms[j].text for j in dependent_terms(rows, _ECHO) if j != k)
            yield (
                f"Poor excitation: in {name}', {term.text} follows {others or 'the other terms'} "
                "almost exactly, as under feedback, so they cannot be told apart. Log a run with random "
                f"steps added to {', '.join(driven)}."
            )
            break
    if (vague := errors * np.array([rms(term) for term in rows.terms]) > _VAGUE * size).any():
        tied = set(dependent_terms(rows, 0.2).tolist())
        culprits = [terms[j] for j in sorted(tied | set(np.flatnonzero(vague).tolist()))]
        signals = sorted({signal for term in culprits for signal in term.names})
        trouble = "cannot be told apart" if tied else "are lost in the noise"
        yield (
            f"Poor excitation: in {name}', the terms {', '.join(term.text for term in culprits)} "
            f"{trouble}. Log a longer run in which {', '.join(signals) or 'the states'} move further and "
            "independently: add random steps or a chirp to the input, and start from other states."
        )
