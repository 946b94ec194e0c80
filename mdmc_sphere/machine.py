"""What the operating system, a batch system or a container allows this job."""

from __future__ import annotations

import functools
import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_CGROUP_ROOT = Path("/sys/fs/cgroup")
_OWN_GROUPS = Path("/proc/self/cgroup")


def count_cores() -> int:
    """The cores that this process may run on, as far as its quota of CPU time can use them."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    return math.ceil(min(cores, _cpu_quota(_CGROUP_ROOT, _OWN_GROUPS)))


def shared_memory_bytes() -> float:
    """The memory that all the processes of this job may take together."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for group in _groups("memory", _CGROUP_ROOT, _OWN_GROUPS):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):  # "max" where there is no limit
                limits.append(int((group / name).read_text()))
    return min(limits)


def memory_bytes() -> float:
    """The memory that this process may take, which `ulimit` can make less than the job's."""
    limits = [shared_memory_bytes()]
    with suppress(ImportError):
        import resource

        limits += [resource.getrlimit(k)[0] for k in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min(limit for limit in limits if limit >= 0)


@functools.cache  # every threaded step asks
def _cpu_quota(root: Path, own: Path) -> float:
    quotas = [math.inf]
    for group in _groups("cpu", root, own):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):  # "max" or -1 where there is none
                words = " ".join((group / name).read_text() for name in names).split()
                allowed, period = map(int, words)
                quotas += [allowed / period] if allowed > 0 else []
    return min(quotas)


def _groups(controller: str, root: Path, own: Path) -> Iterator[Path]:
    """This process's control group and the groups above it, in either version."""
    with suppress(OSError, ValueError):
        for line in own.read_text().splitlines():
            _, controllers, place = line.split(":", 2)
            group = Path(place.lstrip("/"))
            if not controllers or controller in controllers.split(","):
                yield from (root / controllers / level for level in (group, *group.parents))
