"""A run's null tests: each channel's splits against one another, and the CMB's TB and EB."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.config.schema import Config
from mdmc_sphere.errors import warn
from mdmc_sphere.fitting.fit import Fit
from mdmc_sphere.geometry.base import Modes
from mdmc_sphere.geometry.harmonics import combine, cross_power
from mdmc_sphere.geometry.pixels import pixels_of
from mdmc_sphere.geometry.purity import PURE_B
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.model.noise.base import as_matrices
from mdmc_sphere.pipeline.footprint import Coverage
from mdmc_sphere.pipeline.splits import by_channel
from mdmc_sphere.pipeline.transforms import Transformed
from mdmc_sphere.spectra.averaging import Averaging, make_averaging
from mdmc_sphere.spectra.bands import Bands
from mdmc_sphere.spectra.matrices import SpectralMatrices
from mdmc_sphere.spectra.nulls import BandSums, NullTest, parity_test, split_test

_FALSE_ALARM = 1e-3  # the chance that a sound run is warned of any test of one kind
_EVEN, _NOISELESS = 2.0, 0.2  # a ratio of two splits' noise, and one's over their mean


@dataclass(frozen=True, eq=False)
class Measured:
    """The modes and the spectra of a run's channels, and how they were weighted."""

    transformed: Sequence[Transformed]
    spectra: Mapping[str, SpectralMatrices]
    coverage: Coverage
    bands: Bands
    nthreads: int | None = None

    def holding(self, field: str) -> list[Transformed]:
        """The channels that have a field."""
        return [each for each in self.transformed if field in each.source.fields]

    def overlap(self, fields: str) -> float:
        """The mean over the sky of the product of these fields' weights."""
        weights = [each for each in map(self.coverage.weights_of, fields) if each is not None]
        if not weights:
            return 1.0
        return float(
            pixels_of(weights[0].geometry).mean(reduce(np.multiply, [w.values for w in weights]))
        )

    def averaging(
        self, modes: Sequence[Modes], channels: Sequence[Channel], field: str
    ) -> Averaging:
        return make_averaging(
            modes, channels, self.bands, field, masked=bool(self.coverage.weights)
        )


def null_tests(
    run: Measured, differences: Sequence[Transformed], fits: Mapping[str, Fit], config: Config
) -> tuple[NullTest, ...]:
    """Make every test that the run allows, and warn of those that fail.

    The Galaxy has TB of its own, so only the CMB's is a null test.
    """
    has_splits = any(table.splits for table in config.channel)
    cmb = [
        table.name
        for table in config.component
        if "cmb" in (table.sed, table.name.lower()) and table.dim == 1
    ]
    tests = (*(split_tests(run, differences) if has_splits else ()), *parity_tests(run, fits, cmb))
    _warn_of_failures(tests)
    return tests


def split_tests(run: Measured, differences: Sequence[Transformed]) -> Iterator[NullTest]:
    """A test for each field of each channel that has splits."""
    noise_maps = by_channel(differences)
    for field in "TEB":
        if not (means := run.holding(field)) or not run.spectra[field].differences:
            continue
        spectra, scale = run.spectra[field], run.overlap(2 * field)
        modes, channels = [_modes(e, field) for e in means], [e.source.channel for e in means]
        averaging = run.averaging(modes, channels, field)
        for noise in spectra.differences:
            for own_row, name in enumerate(noise.channels):
                row, own = spectra.channels.index(name), noise_maps[name]
                power = cross_power(
                    [modes[row], *(_modes(e, field) for e in own)], nthreads=run.nthreads
                )
                sums = partial(_band_sums, averaging, row, len(power))
                with_sky = sums(spectra.n_modes / _pattern(spectra, row)[:, 0], spectra.correlation)
                alone = noise.n_modes / len(own) / np.sum(_pattern(noise, own_row) ** 2, axis=1)
                yield split_test(
                    name, field, power / scale, with_sky, sums(alone, noise.correlation)
                )


def parity_tests(
    run: Measured, fits: Mapping[str, Fit], names: Sequence[str]
) -> Iterator[NullTest]:
    """TB and EB of these components, each cleaned of the others band by band."""
    for name in names:
        fields = [field for field, fit in fits.items() if name in fit.mixing]
        if "B" not in fields:
            continue
        cleaned = {field: _cleaned(run, fits[field], name, field) for field in fields}
        b_modes, b_pattern = cleaned.pop("B")
        averaging = run.averaging([b_modes], [Channel(name)], "B")
        for field, (modes, pattern) in cleaned.items():
            pair, own, b = field + "B", run.spectra[field], run.spectra["B"]
            # Unlike weights share fewer modes than either has.
            shared = math.sqrt(run.overlap(4 * field) * run.overlap("BBBB")) / run.overlap(2 * pair)
            size = min(pattern.shape[1], b_pattern.shape[1])
            n_modes = np.sqrt(own.n_modes * b.n_modes) * shared
            n_modes /= np.sum(pattern[:, :size] * b_pattern[:, :size], axis=1)
            power = cross_power([modes, b_modes], nthreads=run.nthreads) / run.overlap(pair)
            sums = _band_sums(averaging, 0, len(power), n_modes, b.correlation)
            variance = sums.variance(power[:, 0, 0] * power[:, 1, 1])
            yield parity_test(name, pair, sums.weights @ power[:, 0, 1], variance, sums)


def _modes(transformed: Transformed, field: str) -> Modes:
    found = transformed.for_spectra
    return found[PURE_B] if field == "B" and PURE_B in found else found[field]


def _band_sums(
    averaging: Averaging, row: int, n_shells: int, n_modes: Floats, correlation: Floats | None
) -> BandSums:
    """For one channel, whose bands have `n_modes` under the mask."""
    weights, count = averaging.sums(), averaging.shells.count
    inflation = 1 / (weights**2 @ (1 / count)) / n_modes
    for band, part in enumerate(averaging.parts):
        weights[band, part] *= averaging.gain(band)[:, row] ** 2
    return BandSums(weights[:, :n_shells], count[:n_shells], inflation, correlation)


def _pattern(spectra: SpectralMatrices, row: int) -> Floats:
    """(Q, K): how a channel's noise lies on the sky; its first entry alone is 1 if it is even."""
    pattern = spectra.noise_pattern
    return np.ones((spectra.n_bands, 1)) if pattern is None else np.abs(pattern[:, :, row])


def _cleaned(run: Measured, fit: Fit, name: str, field: str) -> tuple[Modes, Floats]:
    """A component's modes by the model's weights of least variance, and their `_pattern`."""
    spectra, channels = run.spectra[field], run.holding(field)
    law = fit.mixing[name] * fit.gains * spectra.active
    model = (
        fit.matrices + (spectra.observed - spectra.matrices) + as_matrices(1.0 * ~spectra.active)
    )
    weights = np.linalg.solve(model, law[:, :, None])[:, :, 0]
    precision = np.sum(weights * law, axis=1, keepdims=True)
    weights = weights / np.where(precision > 0, precision, np.inf)
    noise = weights * (fit.noise_matrices @ weights[:, :, None])[:, :, 0] * precision
    pattern = np.sum([noise[:, d, None] * _pattern(spectra, d) for d in range(len(channels))], 0)
    pattern[:, 0] += 1 - noise.sum(axis=1)

    def factor(row: int, ell: Floats) -> Floats:
        by_band = np.append(weights[:, row], 0.0)[run.bands.index(ell).clip(-1, spectra.n_bands)]
        response = channels[row].source.channel.response(ell, field)
        return np.divide(
            by_band, response, out=np.zeros_like(ell), where=(by_band != 0) & (response != 0)
        )

    terms = ((_modes(each, field), partial(factor, row)) for row, each in enumerate(channels))
    geometry = run.coverage.geometry
    lmax = min(run.bands.lmax, geometry.lmax)
    return combine(terms, geometry=geometry, lmax=lmax, pixel_window=False), pattern


def _warn_of_failures(tests: Sequence[NullTest]) -> None:
    """Warn of the tests that chance cannot explain, and of splits that are far from even."""
    for kind in ("splits", "parity"):
        own = [each for each in tests if each.kind == kind]
        failed = [each for each in own if each.p_value * len(own) < _FALSE_ALARM]
        listing = ", ".join(f"{t.field} of {t.name!r} (p = {t.p_value:.1g})" for t in failed[:6])
        if failed and kind == "splits":
            warn(
                "splits_disagree",
                f"The splits fail {len(failed)} of {len(own)} null tests: {listing}. Their "
                "differences hold more than independent noise, so the noise is mismeasured. Check "
                "that the splits have one calibration and beam, and share no data.",
                severity="wrong",
            )
        elif failed:
            warn(
                "parity_violated",
                f"These spectra should be zero, and are not: {listing}. Check the polarisation "
                "angles and `polcconv`, and for leakage of I into Q and U.",
            )
    for test in tests:
        if (
            test.split_variance is None
            or test.split_variance_error is None
            or not test.p_value > _FALSE_ALARM
        ):
            continue
        margin = 3 * test.split_variance_error
        least, most = np.min(test.split_variance + margin), np.max(test.split_variance - margin)
        if least < _NOISELESS or most > _EVEN * least:
            shares = ", ".join(f"{each:.2f}" for each in test.split_variance)
            is_nested = least < _NOISELESS
            warn(
                "splits_uneven",
                f"In {test.field}, the splits of {test.name!r} have {shares} times their mean "
                "noise power. "
                + (
                    "One seems to be made from the others, as a full map is from its halves, and "
                    "the noise is then underestimated. Leave it out."
                    if is_nested
                    else "They are averaged alike, so even splits would give smaller errors."
                ),
                severity="wrong" if is_nested else "advice",
            )
