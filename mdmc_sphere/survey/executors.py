"""Where jobs run: local processes, a Dask cluster or MPI ranks, each as an Executor."""

# Workers import this module first. It must not load NumPy, whose threads are yet to be limited.

from __future__ import annotations

import importlib
import logging
import multiprocessing
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from typing import Any, TypeVar

from mdmc_sphere.errors import InputError, warn
from mdmc_sphere.extras import import_extra

T = TypeVar("T")
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "DUCC0_NUM_THREADS",
)
_CONNECT_SECONDS = 30


class WorkerDied(RuntimeError):
    """A worker process ended in the middle of a job."""


class InlineExecutor(Executor):
    """Runs each job in the calling process, as it is submitted."""

    def submit(self, fn: Callable[..., T], /, *args: Any, **kwargs: Any) -> Future[T]:
        future: Future[T] = Future()
        future.set_result(fn(*args, **kwargs))
        return future


class LocalProcesses(Executor):
    """Worker processes, of which one that dies takes only its own job with it.

    One death breaks a whole `ProcessPoolExecutor`, and hides which job caused it. So each worker
    has a pool to itself, tended by a thread. Shutting down ends the workers at once.
    """

    def __init__(self, workers: int, nthreads: int) -> None:
        self._nthreads = nthreads
        self._context = multiprocessing.get_context("spawn")
        # Workers leave when this pipe closes, which it also does if this process is killed.
        self._lifeline, self._held = self._context.Pipe(duplex=False)
        self._threads = ThreadPoolExecutor(workers)
        self._pools: dict[int, ProcessPoolExecutor] = {}
        self._starts: set[bool] = set()

    def submit(self, fn: Callable[..., T], /, *args: Any, **kwargs: Any) -> Future[T]:
        return self._threads.submit(self._delegate, fn, args, kwargs)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
        self._held.close()
        self._threads.shutdown()
        for pool in self._pools.values():
            pool.shutdown()
        self._lifeline.close()

    def _delegate(self, fn: Callable[..., T], args: tuple, kwargs: dict[str, Any]) -> T:
        pool = self._live_pool()
        try:
            return pool.submit(fn, *args, **kwargs).result()
        except BrokenProcessPool:
            raise WorkerDied(
                "The worker was killed. If it ran out of memory, use fewer workers."
            ) from None

    def _live_pool(self) -> ProcessPoolExecutor:
        thread = threading.get_ident()
        if thread in self._pools:
            if _answers(self._pools[thread]):
                return self._pools[thread]
            self._pools[thread].shutdown()
            del self._pools[thread]
        if self._starts != {False}:  # if none has ever started, the next will not either
            setup = self._lifeline, self._nthreads
            pool = self._pools[thread] = ProcessPoolExecutor(1, self._context, _start_worker, setup)
            self._starts.add(has_started := _answers(pool))
            if has_started:
                return pool
        raise WorkerDied(
            "A worker could not start. In a script, put the call under "
            '`if __name__ == "__main__":`, or pass workers=0.'
        )


@contextmanager
def dask_executor(address: str) -> Iterator[tuple[Executor, int]]:
    """The workers of a running Dask scheduler, and how many there are now.

    `address` may also be the file that `dask scheduler --scheduler-file` is about to write.
    """
    distributed = import_extra("distributed", extra="dask", purpose="This")
    is_file = ":" not in address or os.path.isfile(address)
    with _without_dask_logs(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        try:
            if is_file:
                _await_file(address)
            else:  # a client given an unknown protocol hangs as it closes
                distributed.comm.get_address_host_port(address)
            place = {"scheduler_file" if is_file else "address": address}
            client = distributed.Client(**place, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, KeyError) as error:
            raise InputError(
                f"No Dask scheduler answers at {address} ({error}). Give the address that "
                "`dask scheduler` printed, such as tcp://HOST:8786, or its scheduler file."
            ) from error
        with client:
            workers = len(client.nthreads())
            if not workers:
                warn("no_workers", f"{address} has no workers yet. The jobs wait for some.")
            try:
                yield client.get_executor(pure=False), max(workers, 1)
            finally:
                if client.status != "running":
                    warn(
                        "scheduler_lost",
                        f"The Dask scheduler at {address} was lost. Finished work is kept; "
                        "start it again, and repeat the command to go on.",
                    )


@contextmanager
def _without_dask_logs() -> Iterator[None]:
    """Dask logs a traceback for what it also raises, or reports through a job."""
    handlers = {handler: handler.level for handler in logging.getLogger("distributed").handlers}
    for handler in handlers:
        handler.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        for handler, level in handlers.items():
            handler.setLevel(level)


def _await_file(path: str) -> None:
    deadline = time.monotonic() + _CONNECT_SECONDS
    if not os.path.isfile(path):
        warn("no_scheduler_file", f"Waiting up to {_CONNECT_SECONDS} s for the file {path}.")
    while not os.path.isfile(path):
        if time.monotonic() > deadline:
            raise FileNotFoundError("there is no such file")
        time.sleep(0.1)


@contextmanager
def mpi_executor() -> Iterator[tuple[Executor, int] | None]:
    """On rank 0, the other ranks and their number. Those serve until it is done, and get None."""
    futures = import_extra("mpi4py.futures", extra="mpi", purpose="This")
    try:
        importlib.import_module("mpi4py.MPI")
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"mpi4py finds no MPI library ({str(error).splitlines()[0]}). Load your cluster's "
            "MPI module, or install one: pip install mpich"
        ) from error
    with futures.MPICommExecutor() as executor:
        yield executor and (executor, executor.num_workers)


def _answers(pool: ProcessPoolExecutor) -> bool:
    try:
        return bool(pool.submit(os.getpid).result())
    except BrokenProcessPool:
        return False


def _start_worker(lifeline: Connection, nthreads: int) -> None:
    def leave_with_parent() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv_bytes()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, str(nthreads)))
    threading.Thread(target=leave_with_parent, daemon=True).start()
