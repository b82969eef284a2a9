"""Work on a Dask cluster. A task counts only when its own result has come back."""

import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from ddneural.budget import Budget
from ddneural.errors import InputError

Job = TypeVar("Job")
Outcome = TypeVar("Outcome")
_POLL = 0.2
_PATIENCE = 30.0
"""Seconds to wait for a cluster that has no workers, or for workers to wind down after a stop."""
_TIME_LIMIT = Budget(0).cause


class LostWork(Exception):
    """A task gave no outcome, so nothing that depended on it is proved."""


class Cluster:
    def __init__(self, client: Any) -> None:
        self._client = client

    @property
    def workers(self) -> int:
        return max(1, len(self._client.nthreads()))

    def map(self, function: Callable[[Job], Outcome], jobs: Sequence[Job], budget: Budget) -> list[Outcome]:
        """Every outcome, in order. Dask reruns the tasks of a worker that dies; if it gives up, so do we."""
        with _losses():
            futures = [self._client.submit(_call, function, _Opaque(job), pure=False) for job in jobs]
            for _ in self._waiting(futures):
                if budget.spent:
                    raise LostWork(budget.cause)
            return list(self._client.gather(futures, errors="raise"))

    def map_with_budget(
        self, function: Callable[[Job, Budget], Outcome], jobs: Sequence[Job], budget: Budget
    ) -> list[Outcome]:
        """For long, rival jobs, which hand in what they have when the budget is spent.

        A job that is lost is left out, so that the others' work stands. Losing all is `LostWork`.
        """
        name = f"ddneural-{uuid.uuid4()}"
        stop, timed_out = _events(name, self._client)
        with _losses():
            futures = [
                self._client.submit(_call_until, function, _Opaque(job), name, budget.remaining, pure=False)
                for job in jobs
            ]
            outcomes: dict[int, Outcome] = {}
            loss, overdue = LostWork("the cluster gave no result"), 0.0

            def fetch() -> None:
                """At once, since a result that stays on its worker dies with it."""
                for k, future in enumerate(futures):
                    if k not in outcomes and future.status == "finished":
                        with suppress(TimeoutError):
                            outcomes[k] = future.result(timeout=_PATIENCE)

            try:
                for _ in self._waiting(futures):
                    fetch()
                    if budget.spent:
                        if budget.cause == _TIME_LIMIT:
                            timed_out.set()
                        stop.set()
                        overdue += _POLL
                        if overdue > _PATIENCE or not self._client.nthreads():
                            raise LostWork(budget.cause)
                fetch()
                with _losses():
                    self._client.gather(
                        [f for k, f in enumerate(futures) if k not in outcomes], errors="raise"
                    )
            except LostWork as error:
                loss = error
            finally:
                with suppress(
                    Exception
                ):  # the scheduler may be gone, and then the workers stop by themselves
                    stop.set()
        if not outcomes:
            raise loss
        return [outcomes[k] for k in sorted(outcomes)]

    def _waiting(self, futures: list[Any]) -> Iterator[None]:
        """Yields at least once a `_POLL`, until every task has ended, well or badly."""
        idle = 0.0
        while waiting := [future for future in futures if not future.done()]:
            yield
            try:
                waiting[-1].exception(timeout=_POLL)  # `distributed.wait` would need a default client
            except TimeoutError:
                idle = 0.0 if self._client.nthreads() else idle + _POLL
            if idle > _PATIENCE:
                raise LostWork("the cluster has no workers left")


@contextmanager
def _losses() -> Iterator[None]:
    try:
        yield
    except LostWork:
        raise
    except Exception as error:
        raise LostWork(f"the cluster lost a task ({type(error).__name__}: {error})") from error


def _events(name: str, client: Any) -> tuple[Any, Any]:
    """The request to stop, and whether the time limit is its cause."""
    from distributed import Event

    return Event(f"{name}-stop", client), Event(f"{name}-timed-out", client)


class _WorkerBudget(Budget):
    """A job that started late is stopped before its own time is up, and must still name the true cause."""

    timed_out = False

    @property
    def cause(self) -> str:
        return _TIME_LIMIT if self.timed_out else super().cause


class _Opaque:
    """Keeps Dask from taking a job's tuples for task graphs of its own."""

    def __init__(self, job: Any) -> None:
        self.job = job


def _call(function: Callable[[Any], Outcome], wrapped: _Opaque) -> Outcome:
    return function(wrapped.job)


def _call_until(
    function: Callable[[Any, Budget], Outcome], wrapped: _Opaque, name: str, seconds: float
) -> Outcome:
    """The job has the time limit too, so that it ends even if whoever sent it is gone."""
    from distributed import get_client

    # Only the task's own thread can find its worker's client.
    stop, timed_out = _events(name, get_client())
    budget, finished = _WorkerBudget(seconds), threading.Event()

    def watch() -> None:
        try:
            while not stop.is_set():
                if finished.wait(_POLL):
                    return
            budget.timed_out = timed_out.is_set()
        except Exception:  # without a scheduler nobody can take the result
            pass
        budget.stop()

    threading.Thread(target=watch, daemon=True).start()
    try:
        return function(wrapped.job, budget)
    finally:
        finished.set()


@contextmanager
def connect(address: str) -> Iterator[Cluster]:
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("a cluster needs Dask: pip install '.[dask]' in ddneural's folder") from error
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cluster {address!r}: no Dask scheduler answers there ({error})") from error
    with client:
        yield Cluster(client)
