"""Threads: how many to use, and work shared out among them."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

CHUNK = 1 << 17  # entries of an array that stay in the cache

Item = TypeVar("Item")
Result = TypeVar("Result")


def count_cores() -> int:
    """Return the number of cores that this process may run on."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def count_threads(nthreads: int | None) -> int:
    """Return `nthreads`; if None or 0, this process's cores, up to OMP_NUM_THREADS if it is set."""
    if nthreads:
        return nthreads
    cores = count_cores()
    budget = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return min(cores, int(budget) or cores) if budget.isdecimal() else cores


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
    if count_threads(nthreads) == 1:
        yield from map(step, items)
        return
    with ThreadPoolExecutor(2) as pool:
        started: deque[Future[Result]] = deque()
        for item in items:
            started.append(pool.submit(step, item))
            if len(started) == 3:  # the third is queued, so that a free thread never waits
                yield started.popleft().result()
        while started:
            yield started.popleft().result()
