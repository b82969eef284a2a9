"""The whole job, from a problem to a result."""

from __future__ import annotations

import time
from dataclasses import replace
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from ddneural.api.arguments import FilePath, ProblemLike, Progress, load_problem, stoppable, with_settings
from ddneural.api.folders import load_the_report, write_folder
from ddneural.api.identifying import identified
from ddneural.budget import Budget, Spent
from ddneural.errors import InputError
from ddneural.problem import Problem, file, size
from ddneural.proof.certificate import Certificate
from ddneural.result import Result

# The report and the exports get this much of a time limit, but never more than a quarter of it.
_SECONDS_TO_FINISH = 5.0


def synthesize(
    problem: ProblemLike,
    logs: Any = None,
    *,
    out: FilePath | None = None,
    seed: int | None = None,
    time_limit: float | None = None,
    cluster: str | None = None,
    uncertified: bool = False,
    progress: Progress | None = None,
) -> Result:
    """Identify, train and prove. With no proof the result says why; nothing is raised.

    The time limit and Ctrl-C keep the best result proved so far.

    Args:
        problem: The path of a problem file, a dictionary of the same shape, or a `Problem`.
        logs: Replaces the problem's own, as for `identify`.
        out: A folder in which the result is also saved.
        seed: Replaces the problem's seed; a whole number from 0 up.
        time_limit: Seconds for the whole call. Replaces the problem's.
        cluster: The address of a Dask scheduler. Replaces the problem's.
        uncertified: Export the controller to `out` even without a proof.
        progress: Is called with a line of text about what is going on.
    """
    started = time.monotonic()
    given = {"seed": seed, "time_limit": time_limit, "cluster": cluster}
    problem = with_settings(load_problem(problem), {k: v for k, v in given.items() if v is not None})
    size.check_size(problem)  # before anything heavy is imported
    if out is not None:
        from ddneural.export.folder.result_folder import ensure_writable

        ensure_writable(Path(out))
    elif uncertified:
        raise InputError("uncertified=True is about what is exported, so it needs out=")
    if (seconds := problem.synthesis.time_limit) is not None:
        seconds -= min(_SECONDS_TO_FINISH, seconds / 4) + time.monotonic() - started
    with stoppable(seconds, progress) as budget:
        result = _result(problem, logs, budget, reported=out is not None)
        if out is not None:
            budget.report("writing the report and the exports")
            result = write_folder(result, Path(out), uncertified, budget)
    return result


def _result(problem: Problem, logs: Any, budget: Budget, reported: bool) -> Result:
    policy, law, choices = None, None, list[str]()
    if problem.controller is not None:
        budget.report("reading the controller")
        from ddneural.adapters.policies import read_law, read_policy
        from ddneural.system.memory import remembers

        with file.naming_lines(problem):
            if remembers(problem):
                law = read_law(problem)
            else:
                policy = read_policy(problem, choices.append)
    try:
        problem, identification, found = identified(problem, logs, budget)
    except Spent as stop:
        from ddneural.system.model import Model

        reason = f"{stop} before a model was fitted and checked against the logs"
        return Result(problem, Model.blank(problem), None, Certificate(problem.scope, reason=reason))
    budget.report("loading the learner and the prover")
    from ddneural.cautions import with_cautions
    from ddneural.confirmation import with_confirmed_proofs
    from ddneural.identification.model_set.builder import with_differencing_noise
    from ddneural.synthesis.synthesize import synthesize_model

    if reported:
        load_the_report()
    model = identification.model
    # The matrices are small from here on, so further threads of BLAS would only spin and slow the prover's.
    with threadpool_limits(1, "blas"):
        with file.naming_lines(problem):
            result = synthesize_model(problem, model, budget, with_differencing_noise, policy, law)
        result = with_confirmed_proofs(result, problem, model, policy or law, budget)
        warnings = (*choices, *identification.warnings, *result.warnings)
        result = replace(result, fit=identification.to_json(plots=True), warnings=warnings, logs=found.files)
        result = with_cautions(_attacked(result, budget), found.runs)
        return replace(result, warnings=(*result.warnings, *_slow_settling(result, budget)))


def _attacked(result: Result, budget: Budget) -> Result:
    """The last word is a simulation's. It runs even after a stop, since no certificate may go without it."""
    if not result.certificate.certified:
        return result
    budget.report("attacking the result")
    from ddneural.sims.attack.refutation import refutation

    if (breach := refutation(result)) is None:
        return result
    reason = f"the prover accepted a claim that is false, so ddneural is at fault; please report it: {breach}"
    return replace(result, certificate=Certificate(result.problem.scope, reason=reason), slowest_period=None)


def _slow_settling(result: Result, budget: Budget) -> list[str]:
    asked = result.problem.synthesis.settling_time
    if asked is None or not result.certificate.certified or budget.spent:
        return []
    budget.report("simulating how soon it settles")
    from ddneural.report.simulated import comparison_of

    comparison = comparison_of(result)
    seconds = comparison.neural.settling_time if comparison else None
    if seconds is None:
        return [f"synthesis.settling_time asks for {asked:g} s, but no simulated run was timed as settled."]
    slow = f"synthesis.settling_time asks for {asked:g} s, but in simulation the loop takes {seconds:.3g} s."
    return [slow] * (seconds > asked)
