"""Puts a new model, or a stored one, through the check against logs."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.errors import InputError
from ddneural.identification import Identification
from ddneural.identification.estimate.paths import closest_path
from ddneural.identification.estimate.trace import Trace
from ddneural.identification.kinematics import check_rates
from ddneural.identification.samples import gather
from ddneural.problem import Problem
from ddneural.problem.validation import SettingError
from ddneural.proof.log_check import LogCheck, check_logs
from ddneural.proof.log_check.misfit import Misfit
from ddneural.proof.log_check.paths import PathCheck
from ddneural.proof.log_check.timeline import SetAside, Timeline
from ddneural.result import LogVerdict, Result
from ddneural.runs import LogFile, Recording, Run
from ddneural.system.model import Model


def require_agreement(
    problem: Problem,
    identification: Identification,
    recordings: Sequence[Recording],
    budget: Budget | None = None,
) -> None:
    """No certificate stands against its own logs. Raises `Spent`."""
    fit = identification.to_json()
    found = _check(problem, identification.model, recordings, fit, _set_aside(fit), budget or Budget())
    if found.faults:
        model = "the fitted model" if problem.needs_logs else "the model"
        cause = f"{model}, within its bounds, cannot have produced the logs: {found.faults[0]}"
        raise SettingError(("data", "logs"), cause)


def compare_with_logs(
    result: Result,
    runs: Sequence[Run],
    recordings: Sequence[Recording],
    files: Sequence[LogFile],
    warnings: tuple[str, ...],
    budget: Budget | None = None,
) -> LogVerdict:
    """Spikes that the certificate lists are left out of the logs that it was made from, and of no others."""
    own = {file.sha256: file.name for file in result.logs}
    renamed = {file.name: own.get(file.sha256) if own else file.name for file in files}
    set_aside = [
        (name + run.removeprefix(stored), start, end)
        for name, stored in renamed.items()
        for run, start, end in _set_aside(result.fit)
        if stored and (run == stored or run.startswith(f"{stored}, "))
    ]
    own_logs = [file.name for file in files if file.sha256 in own]
    found = _check(
        result.problem, result.model, recordings, result.fit, set_aside, budget or Budget(), own_logs
    )
    faults = list(found.faults)
    try:
        with np.errstate(all="ignore"):
            check_rates(result.problem, gather(result.problem, runs))
    except InputError as error:
        faults.append(str(error))
    known = {file.name: file.sha256 in own if own else None for file in files}
    return LogVerdict(tuple(faults), known, found.mismatch, warnings)


def _check(
    problem: Problem,
    model: Model,
    recordings: Sequence[Recording],
    fit: Mapping[str, Any],
    set_aside: SetAside,
    budget: Budget,
    own_logs: Sequence[str] | None = None,
) -> LogCheck:
    paths = None
    if "estimate" in fit and model.uncertainty and problem.model.uncertainty:
        errors, logged = model.uncertainty.noise.copy(), fit["estimate"]["sensor_errors"]
        for i, (name, state) in enumerate(problem.states.items()):
            if state.lag:  # the loop's noise covers the lag, which is taken out of the logs
                errors[i] = min(errors[i], max(logged[name], state.noise or 0.0))
            if problem.deployment is None:  # the loop has no sensors, but the logs had
                errors[i] = max(errors[i], logged.get(name, 0.0))
        paths = PathCheck(errors, partial(_search, budget))
    windows, misfits = _windows(fit), _misfits(fit)
    return check_logs(problem, model, recordings, windows, set_aside, misfits, paths, own_logs, budget)


def _search(
    budget: Budget, problem: Problem, model: Model, line: Timeline, noise: Array, share: float
) -> tuple[Array, Array]:
    budget.require()
    trace = Trace(
        line.time, line.recording, line.linked, line.readings, line.states, line.inputs, line.ending
    )
    path = closest_path(problem, model, trace, noise, share)
    return path.states, path.misses


def _windows(fit: Mapping[str, Any]) -> dict[str, float | None]:
    return {name: entry["window"] for name, entry in fit.get("fit", {}).items()}


def _misfits(fit: Mapping[str, Any]) -> dict[str, Misfit]:
    """The share comes from the held-out logs, or else from the rows that the report draws."""
    misfits = {}
    for name, entry in fit.get("fit", {}).items():
        drawn = fit.get("plots", {}).get("series", {}).get(name, {}).get("logged", [])
        size = math.sqrt(np.mean(np.square(drawn))) if drawn else 0.0
        share = entry["held_out_relative"] or (entry["residual_rms"] / size if size else 0.0)
        misfits[name] = Misfit(entry["residual_rms"], share)
    return misfits


def _set_aside(fit: Mapping[str, Any]) -> list[tuple[str, float, float]]:
    return [
        (spike["run"], spike["start"], spike["end"]) for spike in fit.get("glitches", ()) if spike["left_out"]
    ]
