"""Tasks on any Executor, with threads budgeted and each failure kept to its own task."""

from __future__ import annotations

import threading
import traceback
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError, Executor, Future
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from queue import SimpleQueue
from typing import Any, TypeVar

from mdmc_sphere.errors import InputError
from mdmc_sphere.machine import count_cores, shared_memory_bytes
from mdmc_sphere.survey.executors import InlineExecutor, LocalProcesses, WorkerDied
from mdmc_sphere.threads import thread_budget

K = TypeVar("K")
_IDLE_WORKER_BYTES = 3e8
_MOST_PENDING = 1024
# Warnings and thread limits belong to a whole process, so its tasks take turns.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Failure:
    """Why a task gave no result. `details` is its traceback."""

    message: str
    is_bad_input: bool = False
    details: str = ""

    @classmethod
    def of(cls, error: BaseException) -> Failure:
        """Put an exception in words."""
        if isinstance(error, CancelledError):
            return cls("The executor dropped the job. Check that it is still running.")
        if isinstance(error, InputError | OSError | WorkerDied):
            message = str(error)
        elif isinstance(error, MemoryError):
            message = "Out of memory. Use fewer workers."
        else:
            message = f"{type(error).__name__}: {error}"
        details = "".join(traceback.format_exception(error))
        return cls(message, isinstance(error, InputError), details)


@dataclass(frozen=True)
class Pool:
    """An executor, the number of its workers as far as that is known, and the threads of each."""

    executor: Executor
    workers: int
    nthreads: int

    def run(
        self, tasks: Iterable[tuple[K, Callable[[], Any]]], *, most_pending: float = _MOST_PENDING
    ) -> Generator[tuple[K, Any], None, None]:
        """Yield each task's label with its result, or a `Failure`, in the order that they end.

        Closing the generator cancels the tasks that have not begun. An executor that drops one
        is lost, and is given no more.
        """
        room = max(2 * self.workers, int(min(most_pending, _MOST_PENDING)))
        room = 1 if isinstance(self.executor, InlineExecutor) else room
        waiting, ended = iter(tasks), SimpleQueue[Future]()
        pending: dict[Future, K] = {}
        try:
            while True:
                for label, task in islice(waiting, room - len(pending)):
                    future = self._submit(task)
                    pending[future] = label
                    future.add_done_callback(ended.put)
                if not pending:
                    return
                future = ended.get()
                error = CancelledError() if future.cancelled() else future.exception()
                yield pending.pop(future), Failure.of(error) if error else future.result()
                if error and future.cancelled():
                    yield from ((label, Failure.of(error)) for label, _ in waiting)
        finally:
            for future in pending:
                future.cancel()

    def _submit(self, task: Callable[[], Any]) -> Future:
        try:
            return self.executor.submit(_execute, task, self.nthreads)
        except Exception as error:  # a broken executor, which each library reports in its own way
            refused: Future = Future()
            refused.set_exception(error)
            return refused


@dataclass(frozen=True)
class Resources:
    """The caller's `executor`, `workers` and `nthreads`. What is None is chosen by `pool`."""

    executor: Executor | None = None
    workers: int | None = None
    nthreads: int | None = None

    def __post_init__(self) -> None:
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise InputError(
                f"`executor` is {self.executor!r}. Give a concurrent.futures.Executor."
            )
        if hasattr(self.executor, "get_executor"):
            raise InputError("`executor` is a Dask client. Give `client.get_executor()`.")
        if (self.workers or 0) < 0 or (self.nthreads is not None and self.nthreads < 1):
            raise InputError(
                f"`workers` is {self.workers} and `nthreads` is {self.nthreads}. "
                "Give 0 or more workers, and 1 or more threads."
            )

    @contextmanager
    def pool(self, n_tasks: int, *, task_bytes: float = 0) -> Iterator[Pool]:
        """The caller's executor, or local processes that share out the cores and the memory."""
        if self.executor is not None:
            yield Pool(self.executor, self.workers or 1, self.nthreads or 1)
            return
        # OMP_NUM_THREADS speaks of one process's threads, so it has no say in this.
        cores, workers = count_cores(), self.workers
        if workers is None:
            affordable = shared_memory_bytes() / (task_bytes + _IDLE_WORKER_BYTES)
            workers = max(1, int(min(cores // (self.nthreads or 1), affordable)))
        workers = min(workers, n_tasks)
        nthreads = self.nthreads or max(1, cores // max(workers, 1))
        with LocalProcesses(workers, nthreads) if workers else InlineExecutor() as executor:
            yield Pool(executor, max(workers, 1), nthreads)


def _execute(task: Callable[[], Any], nthreads: int) -> Any:
    with _ONE_AT_A_TIME, thread_budget(nthreads, blas=None):
        try:
            return task()
        except Exception as error:
            return Failure.of(error)
