"""Differences between splits: maps of one sky with independent noise."""

from __future__ import annotations

import math
from collections.abc import Container
from dataclasses import replace
from typing import Any

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.spectra.matrices import SpectralMatrices

_BY_PAIR = ("matrices", "leakage", "shift", "tilt")


def contrasts(count: int) -> dict[str, Floats]:
    """The count - 1 orthogonal differences of splits, as weights (count,) by label.

    Each is as noisy as the splits' mean, and independent of it and of the others. If the splits
    differ in depth, that still holds of the differences' average power.

    Examples
    --------
    >>> {label: weights.tolist() for label, weights in contrasts(2).items()}
    {'1-2': [0.5, -0.5]}
    >>> list(contrasts(4))
    ['1-2', '3-4', '1+2-3-4']
    """

    def within(members: range) -> dict[str, Floats]:
        if len(members) == 1:
            return {}
        middle = (len(members) + 1) // 2
        first, second = members[:middle], members[middle:]
        weights = np.zeros(count)
        weights[first], weights[second] = 1 / len(first), -1 / len(second)
        label = "-".join(["+".join(str(k + 1) for k in first), *(str(k + 1) for k in second)])
        own = {label: weights / math.sqrt(count * weights @ weights)}
        return within(first) | within(second) | own

    return within(range(count))


def of_channels(spectra: SpectralMatrices, names: Container[str]) -> SpectralMatrices:
    """The part of measured matrices that concerns these channels, which may leave gaps."""
    rows = [row for row, name in enumerate(spectra.channels) if name in names]
    parts: dict[str, Any] = {"channels": [spectra.channels[row] for row in rows]}
    for name in ("active", "white", "noise_pattern", *_BY_PAIR):
        if (values := getattr(spectra, name)) is not None:
            parts[name] = values[..., rows, :][..., rows] if name in _BY_PAIR else values[..., rows]
    return replace(spectra, has_gaps=True, **parts)
