"""Puts a new model, or a stored one, through the check against logs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ddneural.errors import InputError
from ddneural.identification import Identification
from ddneural.identification.kinematics import check_rates
from ddneural.identification.samples import gather
from ddneural.problem import Problem
from ddneural.problem.validation import SettingError
from ddneural.proof.log_check import check_logs
from ddneural.result import LogVerdict, Result
from ddneural.runs import LogFile, Recording, Run


def require_agreement(
    problem: Problem, identification: Identification, recordings: Sequence[Recording]
) -> None:
    """No certificate stands against its own logs."""
    fit = identification.to_json()
    found = check_logs(
        problem, identification.model, recordings, _windows(fit), _set_aside(fit), _residuals(problem, fit)
    )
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
    residuals = _residuals(result.problem, result.fit)
    found = check_logs(result.problem, result.model, recordings, _windows(result.fit), set_aside, residuals)
    faults = list(found.faults)
    try:
        with np.errstate(all="ignore"):
            check_rates(result.problem, gather(result.problem, runs))
    except InputError as error:
        faults.append(str(error))
    known = {file.name: file.sha256 in own if own else None for file in files}
    return LogVerdict(tuple(faults), known, found.mismatch, warnings)


def _windows(fit: Mapping[str, Any]) -> dict[str, float | None]:
    return {name: entry["window"] for name, entry in fit.get("fit", {}).items()}


def _residuals(problem: Problem, fit: Mapping[str, Any]) -> dict[str, float]:
    """What fitting could not remove is no sign of a wrong parameter."""
    entries = fit.get("fit", {}) if problem.fitted_parameters else {}
    return {name: entry["residual_rms"] for name, entry in entries.items()}


def _set_aside(fit: Mapping[str, Any]) -> list[tuple[str, float, float]]:
    return [
        (spike["run"], spike["start"], spike["end"]) for spike in fit.get("glitches", ()) if spike["left_out"]
    ]
