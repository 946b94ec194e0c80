"""One writer to a folder, also where a cluster's file system has no locks.

A writer holds `flock` where there is one, which ends with its process. Since that may be absent,
or seen on one node only, it also keeps touching a file with its name: a lease, which lapses.
"""

from __future__ import annotations

import errno
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from mdmc_sphere.errors import InputError, warn

LOCK = ".lock"
LEASE = ".mdmc-lease"
_RENEWAL_SECONDS = 1.0
_LEASE_SECONDS = 5.0
_POLL_SECONDS = 0.1


@contextmanager
def locked(folder: Path, *, wait: bool = False) -> Iterator[Callable[[], None]]:
    """Create `folder` and keep other writers out; or with `wait`, say so and take a turn.

    Gives a function to call before each change, which raises if another writer has taken over
    from this one, as it may while this process is suspended.
    """
    lease = folder / LEASE
    name = f"process {os.getpid()} on {socket.gethostname()}\n{uuid.uuid4().hex}"
    with ExitStack() as held:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(folder / LOCK, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise
            raise InputError(
                f"Cannot write to the folder {folder}: {error.strerror}. Choose another --out."
            ) from error
        held.callback(os.close, descriptor)
        if not _acquire(folder, descriptor, name):
            if not wait:
                raise InputError(
                    f"Another run ({holder(folder) or 'unnamed'}) is writing to {folder}. "
                    "Wait for it, or choose another --out."
                )
            warn_of_waiting(folder)
            while not _acquire(folder, descriptor, name):
                time.sleep(_POLL_SECONDS)
        held.enter_context(_renewed(lease, name))

        def confirm() -> None:
            if _read(lease)[0] != name:
                raise InputError(
                    f"Another run took over {folder} while this one was stalled. Let it finish."
                )

        yield confirm


def holder(folder: Path) -> str:
    """The process that is writing to `folder`, or was when it was killed; else empty."""
    return _read(folder / LEASE)[0].partition("\n")[0]


def warn_of_waiting(folder: Path) -> None:
    """Say that work is held up by the writer of `folder`."""
    warn(
        "waiting_for_lock",
        f"Waiting for another run ({holder(folder) or 'unnamed'}) that holds {folder / LOCK}. "
        "End that process to go on at once.",
    )


def _acquire(folder: Path, descriptor: int, name: str) -> bool:
    """Take the lock and the lease, unless their holder shows a sign of life."""
    if (has_flock := _flock(descriptor)) is False:
        return False
    lease = folder / LEASE
    first: tuple[str, float] | None = None
    while True:
        with suppress(FileExistsError), lease.open("x", encoding="utf-8") as file:
            file.write(name)
            return True
        text, renewed = state = _read(lease)
        if not os.path.lexists(lease):  # it has just been given up
            continue
        if state != (first := first or state):
            return False
        os.utime(folder)  # the file system's clock, since those of two nodes may differ
        has_lapsed = abs(folder.stat().st_mtime - renewed) > _LEASE_SECONDS
        if has_lapsed or (has_flock and f" on {socket.gethostname()}\n" in text):
            lease.unlink(missing_ok=True)
        else:
            time.sleep(_POLL_SECONDS)


def _flock(descriptor: int) -> bool | None:
    """Whether the lock was free; None where there are no locks, which has many error numbers."""
    try:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    except (OSError, ImportError):
        return None
    return True


@contextmanager
def _renewed(lease: Path, name: str) -> Iterator[None]:
    ended = threading.Event()

    def renew() -> None:
        while not ended.wait(_RENEWAL_SECONDS):
            with suppress(OSError):
                os.utime(lease)

    renewing = threading.Thread(target=renew, daemon=True)
    renewing.start()
    try:
        yield
    finally:
        ended.set()
        renewing.join()
        if _read(lease)[0] == name:
            lease.unlink()


def _read(lease: Path) -> tuple[str, float]:
    """Its text and time. Opening the file gets past the times that an NFS client remembers."""
    try:
        with lease.open(encoding="utf-8", errors="replace") as file:
            return file.read(1000), os.fstat(file.fileno()).st_mtime
    except FileNotFoundError:
        return "", 0.0
