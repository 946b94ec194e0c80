"""Threads: how many to use, and work shared out among them."""

import functools
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any, ParamSpec, Self, TypeVar

from threadpoolctl import ThreadpoolController

from mdmc_sphere.machine import count_cores

CHUNK = 1 << 17  # entries of an array that stay in the cache
_BUDGET = "OMP_NUM_THREADS"
_BUDGET_HOLDER = threading.RLock()

Item = TypeVar("Item")
Result = TypeVar("Result")
Arguments = ParamSpec("Arguments")


def count_threads(nthreads: int | None) -> int:
    """Return `nthreads`; if None or 0, this job's cores, up to OMP_NUM_THREADS if it is set."""
    if nthreads:
        return nthreads
    cores = count_cores()
    budget = os.environ.get(_BUDGET, "").split(",")[0].strip()
    return min(cores, int(budget) or cores) if budget.isdecimal() else cores


# ducc0 does not load if that variable is empty or a list, as OpenMP allows, unless it has its own.
if not os.environ.get(_BUDGET, "1").isdecimal():
    os.environ.setdefault("DUCC0_NUM_THREADS", str(count_threads(None)))


@contextmanager
def thread_budget(nthreads: int | None, *, blas: int | None = 1) -> Iterator[None]:
    """Hold ducc0, OpenMP and every step that takes `nthreads=None` to `count_threads(nthreads)`.

    BLAS gets one thread, or with `blas=None` as many as the rest: its matrices are small, and its
    idle threads spin on busy cores. Budgets belong to the process, so while one thread has set
    one, another's is not applied.
    """
    if not _BUDGET_HOLDER.acquire(blocking=False):
        yield
        return
    with ExitStack() as undo:
        undo.callback(_BUDGET_HOLDER.release)
        import ducc0
        import scipy.linalg  # noqa: F401  (it loads a BLAS of its own)

        usual, nthreads = count_threads(None), count_threads(nthreads)
        if ducc0.misc.thread_pool_size() < nthreads:  # the pool caps what each call asks for
            ducc0.misc.resize_thread_pool(nthreads)
        libraries = _libraries(len(sys.modules))
        undo.callback(_release_later_libraries, libraries, usual)
        undo.enter_context(libraries.limit(limits={"blas": blas or nthreads, "openmp": nthreads}))
        # Libraries that load later, as healpy and CAMB do, can be reached only through this.
        undo.callback(_set_variable, os.environ.get(_BUDGET))
        _set_variable(str(nthreads))
        yield


def budgeted(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run a function within the `thread_budget` of its keyword `nthreads` or `transform`."""

    @functools.wraps(function)
    def within(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        nthreads: Any = kwargs.get("nthreads") or getattr(kwargs.get("transform"), "nthreads", None)
        with thread_budget(nthreads):
            return function(*args, **kwargs)

    return within


@functools.lru_cache(maxsize=1)
def _libraries(n_modules: int) -> ThreadpoolController:
    """The loaded libraries that have threads. The search is slow, and only an import adds any."""
    return ThreadpoolController()


def _set_variable(value: str | None) -> None:
    os.environ.pop(_BUDGET, None)
    os.environ.update({} if value is None else {_BUDGET: value})


def _release_later_libraries(earlier: ThreadpoolController, nthreads: int) -> None:
    known = {library.filepath for library in earlier.lib_controllers}
    for library in _libraries(len(sys.modules)).lib_controllers:
        if library.filepath not in known:
            library.set_num_threads(nthreads)


def in_threads(
    work: Callable[[Item], Result], items: Sequence[Item], nthreads: int | None
) -> list[Result]:
    """Return ``[work(item) for item in items]``, computed on several threads."""
    nthreads = min(count_threads(nthreads), len(items))
    if nthreads <= 1:
        return [work(item) for item in items]
    with ThreadPoolExecutor(nthreads) as pool:
        return list(pool.map(work, items))


def slices(stop: int, step: int, start: int = 0) -> list[slice]:
    """Cut ``range(start, stop)`` into slices of at most `step`."""
    return [slice(first, min(first + step, stop)) for first in range(start, stop, step)]


def for_chunks(work: Callable[[slice], Result], size: int, nthreads: int | None) -> list[Result]:
    """Call `work` on consecutive slices of ``range(size)``."""
    return in_threads(work, slices(size, CHUNK), nthreads)


def overlapped(
    step: Callable[[Item], Result], items: Iterable[Item], nthreads: int | None
) -> Iterator[Result]:
    """Yield `step` of each item in turn, with two under way: one reads while one transforms."""
    if (nthreads := count_threads(nthreads)) == 1:
        yield from map(step, items)
        return
    with _pool(2, nthreads) as pool:
        started: deque[Future[Result]] = deque()
        for item in items:
            started.append(pool.submit(step, item))
            if len(started) == 3:  # the third is queued, so that a free thread never waits
                yield started.popleft().result()
        while started:
            yield started.popleft().result()


class Backlog:
    """Transforms that are put off, so as to use the cores that a fit or a drawing leaves idle.

    From `start` on, the jobs run in turn on a thread of their own, and each is called with the
    threads that it may use: all but one, or all if it is the last. Whoever waits for a result
    takes up the next job meanwhile. Jobs should spend their time in long calls that release
    Python's lock, and must not warn. Leaving the `with` block drops those that have not begun.

    Attributes
    ----------
    room
        The bytes that waiting jobs may hold.
    """

    def __init__(self, room: float, nthreads: int | None) -> None:
        self._nthreads = count_threads(nthreads)
        self.room = room
        self._pool = _pool(1, self._nthreads)
        self._waiting: deque[tuple[Callable[[int], Any], Future[Any]]] = deque()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._waiting.clear()
        self._pool.shutdown()

    def add(self, job: Callable[[int], Result]) -> Callable[[], Result]:
        """Queue a job, and return a function that waits for its result."""
        future: Future[Result] = Future()
        self._waiting.append((job, future))

        def result() -> Result:
            while not future.done() and self._do_next():
                pass
            return future.result()

        return result

    def start(self) -> None:
        """Let the jobs that are queued begin."""

        def work() -> None:
            while self._do_next():
                pass

        if self._nthreads > 1:
            self._pool.submit(work)

    def _do_next(self) -> bool:
        try:
            job, future = self._waiting.popleft()
        except IndexError:
            return False
        try:
            future.set_result(job(max(self._nthreads - bool(self._waiting), 1)))
        except Exception as error:
            future.set_exception(error)
        return True


def _pool(workers: int, nthreads: int) -> ThreadPoolExecutor:
    # OpenMP keeps a limit for each thread that calls it.
    limit = _libraries(len(sys.modules)).limit
    return ThreadPoolExecutor(workers, initializer=lambda: limit(limits={"openmp": nthreads}))
