"""The errors and warnings that the package raises."""

import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Literal, Self, TypeAlias

Severity: TypeAlias = Literal["advice", "wrong"]

_FILTERS = threading.RLock()


class InputError(ValueError):
    """Input that cannot be used. The message names the file or key, the cause and the mend."""


class Notice(str):
    """The text of a warning, with a `code` that never changes and a `severity`.

    The severity is "wrong" if a number in the result cannot be trusted, and otherwise "advice".

    Examples
    --------
    >>> notice = Notice("The fit did not converge.", "not_converged", "wrong")
    >>> notice.code, notice.startswith("The fit")
    ('not_converged', True)
    """

    code: str
    severity: Severity

    def __new__(cls, text: str, code: str = "uncoded", severity: Severity = "advice") -> Self:
        notice = super().__new__(cls, text)
        notice.code, notice.severity = code, severity
        return notice

    def prefixed(self, prefix: str) -> "Notice":
        """The same warning, with words in front that say where it arose."""
        return Notice(prefix + self, self.code, self.severity)


class _CodedWarning(UserWarning):
    def __init__(self, text: str = "") -> None:
        super().__init__(text)
        self.notice = text if isinstance(text, Notice) else Notice(text)
        self.code, self.severity = self.notice.code, self.notice.severity


class DataWarning(_CodedWarning):
    """Input that was used, but looks wrong or limits the result. See `Notice` for its `code`."""


class ConvergenceWarning(_CodedWarning):
    """A fit stopped before it reached an optimum."""


def raise_together(problems: list[str], *, source: object) -> None:
    """Raise one InputError that lists every problem found in `source`, if there are any."""
    problems = list(dict.fromkeys(problems))
    if len(problems) == 1:
        raise InputError(f"{source}: {problems[0]}")
    if problems:
        listing = "".join(f"\n  - {problem}" for problem in problems)
        raise InputError(f"{source} has {len(problems)} problems:{listing}")


@contextmanager
def collected(problems: list[str], place: str = "") -> Iterator[None]:
    """Add an InputError to `problems` instead of raising it, so that checking can go on."""
    try:
        yield
    except InputError as error:
        problems.append(f"{place}: {error}" if place else str(error))


def warn(code: str, text: str, *, severity: Severity = "advice") -> None:
    """Issue a warning."""
    issue_warnings([Notice(text, code, severity)])


def issue_warnings(notices: Iterable[Notice]) -> None:
    """Issue warnings that were held back, in the name of the caller's caller."""
    for notice in notices:
        category = ConvergenceWarning if notice.code == "not_converged" else DataWarning
        warnings.warn(category(notice), stacklevel=3)


@contextmanager
def ignoring(category: type[Warning]) -> Iterator[None]:
    """Silence a kind of warning. Threads share the filters, so they take turns."""
    with _FILTERS, warnings.catch_warnings(action="ignore", category=category):
        yield


@contextmanager
def recorded_warnings() -> Iterator[list[Notice]]:
    """Hold back this package's warnings. They are in the list once the block ends."""
    notices: list[Notice] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", _CodedWarning)
        yield notices
    for each in caught:
        if not isinstance(each.message, _CodedWarning):
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
        elif each.message.notice not in notices:
            notices.append(each.message.notice)
