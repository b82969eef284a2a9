"""Sensors that report late: the seconds, where they are to be fitted, and how the proof covers them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ddneural.budget import Budget
from ddneural.identification.late_readings import fitted_lag
from ddneural.identification.library import open_states
from ddneural.identification.model_set.rate_errors import added
from ddneural.identification.samples import gather
from ddneural.identification.selection.choice import choices
from ddneural.identification.steps import find_model
from ddneural.problem import Problem
from ddneural.problem.validation import SettingError
from ddneural.runs import Run
from ddneural.system.model import Model

_MARGIN = 1.02  # the proof encloses the speeds again, over ranges that may have been narrowed
_NO_BOUNDS = dict.fromkeys(("noise", "derivative_noise", "disturbance"))

Reader = Callable[[Problem], Sequence[Run]]


def with_lags_settled(problem: Problem, read: Reader, budget: Budget) -> tuple[Problem, list[str]]:
    """The same loop, with each sensor's lag in seconds; and what the certificate must say of that.

    A plant whose sensors are all L late is, L earlier, one that feels its inputs L later. So in a sampled
    loop the lag that they share moves to the inputs, where the proof covers it exactly.
    """
    sensors = {name: state.lag for name, state in problem.states.items() if state.measured}
    unknown, notes = [name for name, lag in sensors.items() if lag == "fit"], []
    if unknown and problem.has_stated_bounds:
        cause = "the stated bounds cannot be made a guarantee, since the lag is fitted"
        remedy = 'give it in seconds, or set model.uncertainty = "estimate"'
        raise SettingError(("states", unknown[0], "lag"), f"{cause}; {remedy}")
    if problem.deployment and unknown == list(sensors) and (len(unknown) == 1 or problem.hidden_states):
        inputs = {name: entry.model_copy(update={"lag": "fit"}) for name, entry in problem.inputs.items()}
        moved = _with_lags(problem, dict.fromkeys(sensors, 0.0)).model_copy(update={"inputs": inputs})
        return moved, [_shared_note("by one fitted time")]
    if unknown:
        found = _fitted_lags(problem, unknown, read, budget)
        amounts = ", ".join(f"{name} {seconds:.4g} s" for name, seconds in found.items())
        problem = _with_lags(problem, found)
        notes.append(f"These sensors are taken to report late: {amounts}. That is fitted, and no guarantee.")
    lags = {name: float(problem.states[name].lag or 0.0) for name in sensors}
    if not (problem.deployment and (shared := min(lags.values()))):
        return problem, notes
    inputs = {
        name: entry if entry.lag == "fit" else entry.model_copy(update={"lag": (entry.lag or 0.0) + shared})
        for name, entry in problem.inputs.items()
    }
    problem = _with_lags(problem, {name: lag - shared for name, lag in lags.items()})
    return problem.model_copy(update={"inputs": inputs}), [*notes, _shared_note(f"by {shared:.4g} s or more")]


def with_lag_noise(problem: Problem, model: Model) -> Model:
    """Any lag that is left counts as an error of the reading in the running loop."""
    if not any(state.lag for state in problem.states.values()):
        return model
    from ddneural.proof.sensor_lag import lag_errors, reading_lags

    errors, lags = _MARGIN * lag_errors(problem, model), reading_lags(problem)
    for i in np.flatnonzero(~np.isfinite(errors)):
        cause = (
            f"nothing bounds how fast {model.states[i]} moves, and so what a late reading misses; give "
            "every input limits, and keep the ranges clear of any pole of the equations"
        )
        raise SettingError(("states", model.states[i], "lag"), cause)
    amounts = ", ".join(f"{errors[i]:.3g} on {model.states[i]}" for i in np.flatnonzero(errors))
    note = (
        f"Late readings count as more noise in the running loop: {amounts}. For {lags.max():.4g} s before "
        "the first reading, the state was within the ranges and the inputs were within the limits."
    )
    bounds = replace(model.bounds, noise=added(model.bounds.noise, errors))
    return replace(model, uncertainty=bounds, assumptions=(*model.assumptions, note))


def _shared_note(amount: str) -> str:
    return (
        f"All sensors report late, {amount}, and that time counts as a lag of the inputs. So the certified "
        "set and the start are about the state as it was that long before the first reading arrives."
    )


def _with_lags(problem: Problem, lags: Mapping[str, float]) -> Problem:
    changed = {
        name: problem.states[name].model_copy(update={"lag": lag or None}) for name, lag in lags.items()
    }
    return problem.model_copy(update={"states": problem.states | changed})


def _fitted_lags(problem: Problem, names: list[str], read: Reader, budget: Budget) -> dict[str, float]:
    """Each round fits the model to the logs as they now read, and delays the sensors that explain most."""
    place = ("states", names[0], "lag")
    if problem.hidden_states:
        cause = "hidden states take up a lag, so only one that all sensors of a sampled loop share is fitted"
        raise SettingError(place, f"{cause}; give it in seconds")
    budget.begin("identifying: fitting the sensors' lags")
    lags = dict.fromkeys(names, 0.0)
    for _ in range(len(names) + 1):
        trial = _without_bounds(_with_lags(problem, lags))
        runs = read(trial)
        with np.errstate(all="ignore"):
            samples = gather(trial, runs)
            trial = choices(trial, samples, False, budget)[-1].problem if open_states(trial) else trial
            found = find_model(trial, runs, samples, {}, budget)
            assert found.fit is not None
            lag = fitted_lag(trial, found.model, found.fit.samples, found.fit.windows, names)
        if lag is None:
            break
        seconds = problem.time_base.rounded(lag.seconds)
        lags |= {name: float(f"{lags[name] + seconds:.4g}") for name in names if name in lag.states}
    if not any(lags.values()):
        remedy = "remove the key, give the seconds, or log a run in which the inputs change quickly"
        raise SettingError(place, f"the logs show no lag of {', '.join(names)}; {remedy}")
    return lags


def _without_bounds(problem: Problem) -> Problem:
    tables: dict[str, Any] = {
        "states": {name: state.model_copy(update=_NO_BOUNDS) for name, state in problem.states.items()},
        "model": problem.model.model_copy(update={"uncertainty": None, "disturbances": None}),
    }
    return problem.model_copy(update=tables)
