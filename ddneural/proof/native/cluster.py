"""Work on a Dask cluster. A task counts only when its own result has come back."""

import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

from ddneural.budget import Budget
from ddneural.errors import InputError

Job = TypeVar("Job")
Outcome = TypeVar("Outcome")
_POLL = 0.5
_PATIENCE = 30.0
"""Seconds to wait for a cluster that has no workers, or for workers to wind down after a stop."""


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
        futures = [self._client.submit(_call, function, _Opaque(job), pure=False) for job in jobs]
        return self._gather(futures, budget, None)

    def map_with_budget(
        self, function: Callable[[Job, Budget], Outcome], jobs: Sequence[Job], budget: Budget
    ) -> list[Outcome]:
        """The same for long jobs, which hand in what they have when the budget is spent."""
        from distributed import Event

        stop = Event(f"ddneural-stop-{uuid.uuid4()}", self._client)
        futures = [self._client.submit(_call_until, function, _Opaque(job), stop, pure=False) for job in jobs]
        return self._gather(futures, budget, stop)

    def _gather(self, futures: list[Any], budget: Budget, stop: Any) -> list[Any]:
        idle = 0.0
        try:
            while waiting := [future for future in futures if not future.done()]:
                if budget.spent and stop is None:
                    raise LostWork(budget.cause)
                if budget.spent:
                    stop.set()
                try:
                    waiting[-1].result(timeout=_POLL)  # `distributed.wait` would need a default client
                except TimeoutError:
                    idle = idle + _POLL if budget.spent or not self._client.nthreads() else 0.0
                if idle > _PATIENCE:
                    raise LostWork(budget.cause if budget.spent else "the cluster has no workers left")
            return list(self._client.gather(futures, errors="raise"))
        except LostWork:
            raise
        except Exception as error:
            raise LostWork(f"the cluster lost a task ({type(error).__name__}: {error})") from error


class _Opaque:
    """Keeps Dask from taking a job's tuples for task graphs of its own."""

    def __init__(self, job: Any) -> None:
        self.job = job


def _call(function: Callable[[Any], Outcome], wrapped: _Opaque) -> Outcome:
    return function(wrapped.job)


def _call_until(function: Callable[[Any, Budget], Outcome], wrapped: _Opaque, stop: Any) -> Outcome:
    budget, finished = Budget(), threading.Event()

    def watch() -> None:
        while not finished.wait(_POLL):
            if stop.is_set():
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
