"""Messages, progress and exit statuses. Results go to stdout, all else to stderr."""

from __future__ import annotations

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import typer

from mdmc_sphere.errors import InputError, Notice

FAILED, BAD_INPUT, NOT_CONVERGED = 1, 2, 3
_SECONDS_BETWEEN_LOG_LINES = 10


def warn(text: str) -> None:
    """Print a warning, with its code. One that says a number is wrong stands out."""
    is_wrong = isinstance(text, Notice) and text.severity == "wrong"
    if isinstance(text, Notice):
        text = f"{text} [{text.code}{': do not trust this number' * is_wrong}]"
    label = typer.style("warning: ", fg="red" if is_wrong else "yellow", bold=True)
    typer.echo(label + text, file=sys.stderr)


def fail(text: str, status: int) -> NoReturn:
    """Print an error and end the command."""
    typer.echo(typer.style("error: ", fg="red", bold=True) + text, file=sys.stderr)
    raise typer.Exit(status)


@contextmanager
def plain_errors(traceback: bool) -> Iterator[None]:
    """Turn exceptions into one message and an exit status, and warnings into one line each."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            yield
    except typer.Exit:
        raise
    except (Exception, KeyboardInterrupt) as error:
        if traceback:
            sys.excepthook(type(error), error, error.__traceback__)
        if isinstance(error, InputError):
            fail(str(error), BAD_INPUT)
        fail(_explain(error), FAILED)


@contextmanager
def progress() -> Iterator[Callable[[str, int, int], None]]:
    """Give a function of (stage, done, total): bars on a terminal, and log lines elsewhere."""
    if not sys.stderr.isatty():
        yield _log_lines()
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

    label = TextColumn("{task.description:<11}", markup=False)
    columns = label, BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bars:
        tasks = {}

        def update(stage: str, done: int, total: int) -> None:
            if stage not in tasks:
                tasks[stage] = bars.add_task(stage)
            bars.update(tasks[stage], completed=done, total=total)

        yield update


def _log_lines() -> Callable[[str, int, int], None]:
    start = last = time.monotonic()

    def log(stage: str, done: int, total: int) -> None:
        nonlocal last
        now = time.monotonic()
        if done == total or now - last > _SECONDS_BETWEEN_LOG_LINES:
            typer.echo(f"[{now - start:6.1f} s] {stage} {done}/{total}", err=True)
            last = now

    return log


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    warn(getattr(message, "notice", str(message)))


def _explain(error: BaseException) -> str:
    if isinstance(error, KeyboardInterrupt):
        return "Interrupted. Finished outputs are intact; run the command again to go on."
    if isinstance(error, MemoryError):
        return "Out of memory. Ask for fewer components, fields or workers, or use coarser maps."
    if isinstance(error, OSError):
        return f"{error}. Finished outputs are intact; mend that and run the command again."
    return (
        f"{type(error).__name__}: {error}. This is a fault in mdmc_sphere; "
        "--traceback shows where it arose."
    )
