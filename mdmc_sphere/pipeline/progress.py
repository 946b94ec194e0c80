"""Telling a caller how far a run has come, timing its stages, and noting how it was made."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import version
from platform import python_version
from typing import Any, TypeAlias, TypeVar

from mdmc_sphere._version import __version__

_LIBRARIES = ("numpy", "scipy", "ducc0", "healpy", "astropy", "camb")
_version = cache(version)
T = TypeVar("T")
Progress: TypeAlias = Callable[[str, int, int], object]
"""Called with a stage's name, the steps done and the steps in all."""


class Stages:
    """The stages of one run. `seconds` holds the time that each has taken."""

    def __init__(self, progress: Progress | None) -> None:
        self._progress = progress or (lambda stage, done, total: None)
        self.seconds: dict[str, float] = {}

    @contextmanager
    def step(self, stage: str) -> Iterator[None]:
        """A stage of one step."""
        for _ in self.each(stage, [None], 1):
            yield

    def each(self, stage: str, items: Iterable[T], total: int) -> Iterator[T]:
        """A stage with a step for each item."""
        start = time.perf_counter()
        self._progress(stage, 0, total)
        for done, item in enumerate(items, 1):
            yield item
            self._progress(stage, done, total)
        self.seconds[stage] = self.seconds.get(stage, 0.0) + time.perf_counter() - start


def provenance(inputs: dict[str, dict[str, str]], stages: Stages) -> dict[str, Any]:
    """`Result.provenance`, for a run that ends now. `inputs` are by channel."""
    return {
        "created": datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S"),
        "versions": {"mdmc_sphere": __version__, "python": python_version()}
        | {name: _version(name) for name in _LIBRARIES},
        "inputs": inputs,
        "seconds": dict(stages.seconds),
    }
