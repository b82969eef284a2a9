"""The native back end: branch and bound, shared out in waves between threads or a cluster's workers."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ddneural.algebra import Array
from ddneural.budget import Budget
from ddneural.proof.inequalities.claim import Answer, Claim
from ddneural.proof.native import kernels
from ddneural.proof.native.cluster import LostWork, connect
from ddneural.proof.native.program import compile_program
from ddneural.proof.native.simd import LANES
from ddneural.proof.native.taylor import Program

# The waves depend on neither the clock nor the number of workers, so every run takes the same path.
_TASKS_A_WAVE = 64
_STEPS_A_TASK = 8_000_000
_FIRST_BOXES = 512  # a shorter task is not worth handing to a thread
_STACK_RESERVE = 8192
_REASONS = {
    kernels.TOO_FINE: "the inequality is too close to an equality to decide",
    kernels.UNDEFINED: "a term has a pole, is undefined or overflows",
}


class Task(NamedTuple):
    """`spares` holds the scratch memory of the program's finished tasks, which is slow to get anew."""

    program: Program
    boxes: Array
    spans: Array
    limit: int
    spares: list[kernels.Scratch]


class Outcome(NamedTuple):
    """`boxes` is what is still open or, on a failure, ends with the box at fault."""

    status: int
    boxes: Array
    count: int  # type: ignore[assignment]


Runner = Callable[[Sequence[Task]], list[Outcome]]


def run_task(task: Task) -> Outcome:
    stack = np.empty((len(task.boxes) + _STACK_RESERVE, *task.boxes.shape[1:]))
    stack[: len(task.boxes)] = task.boxes
    try:
        scratch = task.spares.pop()
    except IndexError:
        scratch = kernels.Scratch.for_program(task.program)
    status, top, count = kernels.explore(
        task.program, scratch, stack, len(task.boxes), task.spans, task.limit
    )
    task.spares.append(scratch)
    return Outcome(status, stack[:top].copy(), count)


@dataclass(frozen=True)
class NativeBackend:
    """`cluster` is a Dask scheduler's address. After `max_boxes` a claim is left undecided."""

    threads: int | None = None
    cluster: str | None = None
    max_boxes: int | None = None

    def __call__(self, claim: Claim, budget: Budget) -> Answer:
        box, slight = np.split(np.array(claim.box, dtype=float), [len(claim.box) - claim.slight])
        if not (np.abs(box) < 1e300).all() or (box[:, 0] > box[:, 1]).any() or (slight != (-1, 1)).any():
            return Answer("undecided", reason="the box is malformed")
        program = compile_program([*claim.given, claim.goal], len(box))
        spans = yardsticks(claim)
        most = max(4 * LANES, _STEPS_A_TASK // (len(program.steps) * program.width) * 8)
        pending, count, spares = box[None], 0, list[kernels.Scratch]()
        with self._runner(budget) as run:
            while len(pending):
                if budget.spent:
                    return Answer("undecided", reason=budget.cause, boxes=count)
                if self.max_boxes is not None and count >= self.max_boxes:
                    return Answer("undecided", reason=f"{count:,} boxes did not settle it", boxes=count)
                budget.report(f"proving {claim.name}: {count:,} boxes")
                # Taking the newest boxes first keeps the number that wait bounded.
                pending, taken = pending[: -64 * _TASKS_A_WAVE], pending[-64 * _TASKS_A_WAVE :]
                shares = min(_TASKS_A_WAVE, max(1, len(taken) // LANES))
                limit = min(most, max(_FIRST_BOXES, count // shares))
                tasks = [Task(program, taken[k::shares], spans, limit, spares) for k in range(shares)]
                try:
                    outcomes = run(tasks) if shares > 1 else [run_task(tasks[0])]
                except LostWork as loss:
                    return Answer("undecided", reason=str(loss), boxes=count)
                for _, outcome in zip(tasks, outcomes, strict=True):
                    count += outcome.count
                    if outcome.status != kernels.RUNNING:
                        return _failure(outcome, count, claim.slight)
                pending = np.concatenate([pending, *(outcome.boxes for outcome in outcomes)])
        return Answer("proved", boxes=count)

    @contextmanager
    def _runner(self, budget: Budget) -> Iterator[Runner]:
        if self.cluster is not None:
            with connect(self.cluster) as cluster:
                yield lambda tasks: cluster.map(
                    run_task, [task._replace(spares=[]) for task in tasks], budget
                )
        elif (threads := self.threads or _usable_cores()) == 1:
            yield lambda tasks: list(map(run_task, tasks))
        else:
            with ThreadPoolExecutor(threads) as pool:
                yield lambda tasks: list(pool.map(run_task, tasks))


def yardsticks(claim: Claim) -> Array:
    """The lengths against which sides count as wide, when a box has no finite bound to guide its cut.

    The cause is nearly always the state, and each needless cut of a further variable doubles all later work.
    """
    spans = np.diff(np.array(claim.box, dtype=float))[: len(claim.box) - claim.slight, 0]
    spans[len(claim.state) :] *= 64
    return spans


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _failure(outcome: Outcome, count: int, slight: int) -> Answer:
    point = np.append(outcome.boxes[-1].mean(axis=1), np.zeros(slight))
    if outcome.status == kernels.COUNTEREXAMPLE:
        return Answer("counterexample", point, "it is false", count)
    return Answer("undecided", point, _REASONS[outcome.status], count)
