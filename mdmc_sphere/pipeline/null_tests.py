"""A run's null tests: each channel's splits against one another, and the CMB's TB and EB."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from dataclasses import field as dataclass_field
from functools import partial

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.config.schema import Config
from mdmc_sphere.errors import warn
from mdmc_sphere.fitting.fit import Fit
from mdmc_sphere.geometry.base import Modes
from mdmc_sphere.geometry.coupling import Footprint
from mdmc_sphere.geometry.depth import variance_on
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
from mdmc_sphere.spectra.variance import masked_counts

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
    footprints: dict[tuple, Footprint] = dataclass_field(default_factory=dict)

    def holding(self, field: str) -> list[Transformed]:
        """The channels that have a field."""
        return [each for each in self.transformed if field in each.source.fields]

    def averaging(
        self, modes: Sequence[Modes], channels: Sequence[Channel], field: str
    ) -> Averaging:
        """The bands, laid over these modes."""
        masked = self.coverage.weights is not None
        return make_averaging(modes, channels, self.bands, field, masked=masked)

    def overlap(self, pair: str) -> float:
        """The mean over the sky of the product of two fields' weights."""
        product = self._product(pair)
        return 1.0 if product is None else float(pixels_of(self.coverage.geometry).mean(product))

    def band_sums(self, averaging: Averaging, row: int, pair: str, channel: str) -> BandSums:
        """For a row of `averaging`, with two fields' weights and the depth of a channel.

        What is zero stays zero under a mask, so no coupling is undone.
        """
        shares, count = averaging.sums(), averaging.shells.count
        weights, end = shares.copy(), averaging.ends[row]
        for band, part in enumerate(averaging.parts):
            weights[band, part] *= averaging.gain(band)[:, row] ** 2
        if self.coverage.weights is None:
            return BandSums(weights[:, :end], count[:end])
        counts = masked_counts(shares, averaging.shells, self._footprint(pair, channel))
        inflation = counts.overlap / (counts.n_modes * (shares**2 @ (1 / count)))[:, None, None]
        return BandSums(
            weights[:, :end], count[:end], inflation[:, [0, -1]][..., [0, -1]], counts.correlation
        )

    def _product(self, pair: str) -> Floats | None:
        first, second = map(self.coverage.weights_of, pair)
        return None if first is None or second is None else first.values * second.values

    def _footprint(self, pair: str, channel: str) -> Footprint:
        """Where a channel's noise lies, and then the sky, if that is elsewhere."""
        geometry, variance = self.coverage.geometry, self.coverage.depths.variances.get(channel)
        if (key := (pair.count("B"), variance)) not in self.footprints:
            sky = np.asarray(self._product(pair))
            patterns = [sky] if variance is None else [sky * variance_on(variance(), geometry), sky]
            self.footprints[key] = pixels_of(geometry).footprint(patterns, self.nthreads)
        return self.footprints[key]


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
        channels = [each.source.channel for each in run.holding(field)]
        if not any(channel.name in noise_maps for channel in channels):
            continue
        means, scale = [_modes(each, field) for each in run.holding(field)], run.overlap(2 * field)
        averaging = run.averaging(means, channels, field)
        for row, name in enumerate(channel.name for channel in channels):
            if name in noise_maps:
                modes = [means[row], *(_modes(each, field) for each in noise_maps[name])]
                power = cross_power(modes, nthreads=run.nthreads) / scale
                yield split_test(name, field, power, run.band_sums(averaging, row, 2 * field, name))


def parity_tests(
    run: Measured, fits: Mapping[str, Fit], names: Sequence[str]
) -> Iterator[NullTest]:
    """TB and EB of these components, each cleaned of the others band by band."""
    for name in names:
        fields = [field for field, fit in fits.items() if name in fit.mixing]
        if "B" not in fields:
            continue
        cleaned = {field: _cleaned(run, fits[field], name, field) for field in fields}
        b_modes, b_noise = cleaned.pop("B")
        averaging = run.averaging([b_modes], [Channel(name)], "B")
        noisiest = run.spectra["B"].channels[int(np.argmax(b_noise.sum(axis=0)))]
        for field, (modes, noise) in cleaned.items():
            scale = np.array([[run.overlap(a + b) for b in field + "B"] for a in field + "B"])
            power = cross_power([modes, b_modes], nthreads=run.nthreads) / scale
            sums = run.band_sums(averaging, 0, field + "B", noisiest)
            yield parity_test(name, field + "B", power, sums, [noise.sum(1), b_noise.sum(1)])


def _modes(transformed: Transformed, field: str) -> Modes:
    found = transformed.for_spectra
    return found[PURE_B] if field == "B" and PURE_B in found else found[field]


def _cleaned(run: Measured, fit: Fit, name: str, field: str) -> tuple[Modes, Floats]:
    """A component's modes by the model's weights of least variance.

    Also returns the share of their power that is each channel's noise, (Q, D).
    """
    spectra, channels = run.spectra[field], run.holding(field)
    law = fit.mixing[name] * fit.gains * spectra.active
    model = fit.matrices + spectra.observed - spectra.matrices + as_matrices(1.0 * ~spectra.active)
    weights = np.linalg.solve(model, law[:, :, None])[:, :, 0]
    precision = np.sum(weights * law, axis=1, keepdims=True)
    weights = weights / np.where(precision > 0, precision, np.inf)
    noise = weights * (fit.noise_matrices @ weights[:, :, None])[:, :, 0] * precision

    def factor(row: int, ell: Floats) -> Floats:
        by_band = np.append(weights[:, row], 0.0)[run.bands.index(ell).clip(-1, spectra.n_bands)]
        response = channels[row].source.channel.response(ell, field)
        return np.divide(
            by_band, response, out=np.zeros_like(ell), where=(by_band != 0) & (response != 0)
        )

    terms = ((_modes(each, field), partial(factor, row)) for row, each in enumerate(channels))
    geometry = run.coverage.geometry
    lmax = min(run.bands.lmax, geometry.lmax)
    return combine(terms, geometry=geometry, lmax=lmax, pixel_window=False), noise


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
