"""Checks of the data that no single file can show."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mdmc_sphere.errors import InputError, warn
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.instrument.laws import emission_law
from mdmc_sphere.pipeline.sources import Source
from mdmc_sphere.pipeline.transforms import Transformed
from mdmc_sphere.spectra.matrices import SpectralMatrices

# A wrong prefix changes power by 1e6. These ratios to the CMB's power lie between that and what
# foregrounds and noise do where the CMB matters; elsewhere only too little power is a sign.
_TOO_FAINT, _TOO_BRIGHT = 2e-2, 3e4
_CMB_WINDOW_GHZ = (20, 300)
_LAST_PRIMARY_MULTIPOLE = 2500


def check_distinct(latest: Transformed, earlier: Sequence[Transformed]) -> None:
    """Refuse a map that an earlier channel holds too."""
    for other in earlier:
        if other.content == latest.content:
            first, second = other.source, latest.source
            files = " and ".join(dict.fromkeys([first.label, second.label]))
            raise InputError(
                f"The same map is given twice, for the channels {first.channel.name!r} and "
                f"{second.channel.name!r} ({files}). Correct `map` or `column`, or remove one."
            )


def warn_of_wrong_units(spectra: SpectralMatrices, channels: Sequence[Channel]) -> None:
    """Warn of each channel whose temperature power is a factor 1e6 or more off the CMB's."""
    ell = np.asarray(spectra.ell, dtype=float)
    # The CMB's D_l, to a factor of four: all that a test for factors of a million needs.
    rough_cl = 2 * np.pi * 2500 * np.exp(-((ell / 1350) ** 2)) / (ell * (ell + 1))
    for index, channel in enumerate(channels):
        used = spectra.active[:, index] & (ell <= _LAST_PRIMARY_MULTIPOLE)
        if not used.any():
            continue
        reading = emission_law("cmb", [channel]).mixing()[0]
        ratio = spectra.matrices[used, index, index] / (reading**2 * rough_cl[used])
        frequency = channel.nominal_ghz or _CMB_WINDOW_GHZ[0]
        cmb_matters = _CMB_WINDOW_GHZ[0] <= frequency <= _CMB_WINDOW_GHZ[1]
        if np.median(ratio) < _TOO_FAINT:
            factor, sense = 1 / np.sqrt(np.median(np.abs(ratio))), "fainter"
        elif cmb_matters and ratio.min() > _TOO_BRIGHT:
            factor, sense = np.sqrt(ratio.min()), "brighter"
        else:
            continue
        warn(
            "suspect_unit",
            f"Channel {channel.name!r}, read in {channel.unit}, is about "
            f"1e{max(3, 3 * round(np.log10(factor) / 3))} times {sense} than the CMB should be. "
            "Check its `unit` (K, mK or uK).",
            severity="wrong",
        )


def warn_of_coloured_noise(sources: Sequence[Source]) -> None:
    """Warn that white noise is no model for an image that was resampled."""
    if names := [source.channel.name for source in sources if source.resampled_from]:
        warn(
            "coloured_noise",
            f"The images of {', '.join(names)} were resampled, so their noise is no longer white. "
            'Set `noise = "free"`.',
            severity="wrong",
        )
