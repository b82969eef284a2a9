"""A saved result, proved again."""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from ddneural.api.arguments import FilePath, Progress, stoppable
from ddneural.api.folders import load
from ddneural.budget import Spent
from ddneural.errors import InputError, suggest
from ddneural.proof.certificate import Certificate
from ddneural.result import Verification

if TYPE_CHECKING:
    from ddneural.proof.inequalities.claim import Backend


def verify(
    directory: FilePath,
    *,
    backend: Literal["native", "dreal"] = "native",
    time_limit: float | None = None,
    cluster: str | None = None,
    smtlib: FilePath | None = None,
    slowest_rate: bool = False,
    logs: Any = None,
    progress: Progress | None = None,
) -> Verification:
    """Prove a saved result again, trusting no stored verdict, and check its exports.

    Args:
        directory: A folder that `synthesize` or `save` wrote.
        backend: The prover, "native" or "dreal".
        time_limit: Seconds, after which the answer is "not verified".
        cluster: The address of a Dask scheduler, for the native prover.
        smtlib: A folder to write the conditions to, as SMT-LIB.
        slowest_rate: Also seek the longest control period that can be proved.
        logs: As for `identify`. The stored model, within its bounds, must be able to have produced them.
        progress: Is called with a line of text about what is going on.
    """
    if time_limit is not None and not 0 < time_limit < math.inf:
        raise InputError(f"the time limit must be a positive number of seconds, not {time_limit}")
    with stoppable(time_limit, progress) as budget:
        from ddneural.export.folder.result_folder import check_folder
        from ddneural.proof.methods import method_of, methods_of
        from ddneural.proof.recheck import recheck

        result, prover = load(directory), _backend(backend, cluster)
        design, witness = result.design, result.certificate.witness
        if design is None or witness is None:
            reason = f"{directory} holds no proof: {result.certificate.reason}"
            return Verification(Certificate(result.problem.scope, reason=reason))
        if not all(method.by_boxes for method in methods_of(design, witness)) and (
            backend != "native" or smtlib is not None or slowest_rate
        ):
            raise InputError(
                f"{directory} is proved by matrix inequalities or a like method, for which there is no dReal "
                "back end, no SMT-LIB and no search for the slowest rate; verify it without those options"
            )
        if smtlib is not None:
            from ddneural.export.smtlib import write_smtlib

            write_smtlib(result, smtlib)
        checked = None
        if logs is not None:
            budget.report("checking the model against the logs")
            from ddneural.adapters.reading import read_logs
            from ddneural.agreement import compare_with_logs

            found = read_logs(result.problem, logs)
            try:
                checked = compare_with_logs(
                    result, found.runs, found.recordings, found.files, found.warnings, budget
                )
            except Spent as stop:
                return Verification(Certificate(result.problem.scope, reason=str(stop)))
        fresh = recheck(design, witness, budget, prover)
        if not fresh.certified:
            return Verification(fresh, logs=checked)
        budget.report("checking the exports")
        mismatches = tuple(check_folder(Path(directory), result, fresh))
        if not mismatches:
            budget.report("attacking the result")
            from ddneural.sims.attack.refutation import refutation

            mismatches = tuple(filter(None, [refutation(result, Path(directory))]))
        if not slowest_rate or mismatches:
            return Verification(fresh, mismatches, logs=checked)
        from ddneural.identification.model_set.builder import with_differencing_noise
        from ddneural.synthesis.slowest_rate import slowest_period

        period = slowest_period(
            method_of(design, witness).design, budget, retime=with_differencing_noise, level=fresh.level
        )
        cut_short = [f"The search for the slowest rate ended early: {budget.cause}."] if budget.spent else []
        none_found = [] if period else ["No control period could be proved."]
        notes = (*none_found, *cut_short)
        if period and design.loop.estimator.local and period != design.loop.timing.period:
            notes = ("That period is for an observer that is designed for it; the folder's is not.", *notes)
        return Verification(fresh, slowest_period=period, notes=notes, logs=checked)


def _backend(name: str, cluster: str | None) -> Backend:
    if name == "native":
        from ddneural.proof.native.branch_and_bound import NativeBackend

        return NativeBackend(cluster=cluster)
    if name != "dreal":
        raise InputError(f"unknown back end {name!r}; {suggest(name, ['native', 'dreal'])}")
    if cluster is not None:
        raise InputError("only the native back end runs on a cluster; leave out one of the two")
    from ddneural.proof.dreal.backend import DrealBackend

    return DrealBackend()
