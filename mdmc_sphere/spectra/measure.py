"""From the modes of several channels to their spectral matrices."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from mdmc_sphere.arrays import Floats
from mdmc_sphere.errors import InputError, warn
from mdmc_sphere.geometry.base import FIELDS, Map, Modes
from mdmc_sphere.geometry.coupling import Coupling
from mdmc_sphere.geometry.depth import variance_on
from mdmc_sphere.geometry.harmonics import common_geometry, cross_power
from mdmc_sphere.geometry.pixels import pixels_of
from mdmc_sphere.geometry.purity import PURE_B, Purifier
from mdmc_sphere.geometry.weighting import mask_coupling
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.spectra.averaging import Averaging, make_averaging
from mdmc_sphere.spectra.bands import Bands
from mdmc_sphere.spectra.masking import (
    Correction,
    check_means,
    check_reach,
    has_offsets,
    make_correction,
    warn_of_doubt,
    warn_of_leakage,
)
from mdmc_sphere.spectra.matrices import SpectralMatrices
from mdmc_sphere.spectra.uneven_sky import with_uneven_sky
from mdmc_sphere.spectra.variance import (
    TILT_ORDERS,
    NoiseCounts,
    band_moments,
    leak_variance,
    noise_counts,
)
from mdmc_sphere.spectra.windows import plain_windows

FieldModes = Mapping[str, Sequence[Modes]]
Variance = Callable[[], Map]

_LEAST_WHITE = 0.01  # of what white noise gives before the mask is corrected for


def measure_spectra(
    modes: FieldModes,
    channels: Sequence[Channel],
    bands: Bands,
    *,
    weights: Map | None = None,
    nthreads: int | None = None,
) -> dict[str, SpectralMatrices]:
    """Average the channels' auto- and cross-spectra in bands, free of beams and of the mask.

    Parameters
    ----------
    modes
        For each of the fields "T", "E" and "B" that is wanted, the modes of every channel. With
        `weights`, E and B go together, and all should reach `analysis_lmax`.
    channels
        Their names, beams and ranges of multipoles.
    bands
    weights
        Those that `Weighting.apply` put on the maps, on the finest pixels.
    nthreads
        Every core by default.

    Examples
    --------
    >>> from mdmc_sphere.geometry.harmonics import modes_from_alm
    >>> modes = modes_from_alm(np.full(66, 2 + 0j))
    >>> spectra = measure_spectra({"T": [modes]}, [Channel("a")], Bands([2, 6, 11], "flat"))["T"]
    >>> spectra.matrices.ravel().round(6), spectra.n_modes.round(6)
    (array([4., 4.]), array([32., 85.]))
    """
    kept = weights is not None and "T" in modes and any(map(has_offsets, modes["T"]))
    return Spectrometer(
        modes, channels, bands, weights=weights, offsets_removed=not kept, nthreads=nthreads
    ).measure(modes)


class Spectrometer:
    """`measure_spectra`, prepared once for many skies that are observed alike.

    It takes the same arguments, but reads only the pixels and lengths of `modes`. And these:

    Parameters
    ----------
    purifier
        What made the modes "pure B", on the finest pixels. The matrices of B then come from those.
    variances
        For each channel, None for even depth, or a function that returns the noise's variance in
        each pixel, up to a factor. Channels with the same function share the work.
    offsets_removed
        Whether the maps of T lost their monopole and dipole, as they do to `Weighting.apply`.

    Attributes
    ----------
    averagings, corrections, noise_counts
        By key of `modes`. The last two are there only with weights, and with `variances`.
    """

    def __init__(
        self,
        modes: FieldModes,
        channels: Sequence[Channel],
        bands: Bands,
        *,
        weights: Map | None = None,
        purifier: Purifier | None = None,
        variances: Sequence[Variance | None] = (),
        offsets_removed: bool = True,
        nthreads: int | None = None,
    ) -> None:
        _check(modes, channels, bands, weights, purifier)
        self._names = tuple(channel.name for channel in channels)
        self._bands, self._nthreads, self._form = bands, nthreads, _form(modes)
        self._offsets_removed = offsets_removed
        self._keys = {key[-1]: key for key in (*FIELDS, PURE_B) if key in modes}
        self.averagings = {
            key: make_averaging(each, channels, bands, key[-1], masked=weights is not None)
            for key, each in modes.items()
        }
        self.corrections: dict[str, Correction] = {}
        self.noise_counts: dict[str, NoiseCounts] = {}
        self._weights = {
            key: purifier.weights if purifier and key == PURE_B else weights for key in modes
        }
        self._white = {
            key: np.array([each.share[p] @ each.gain(q) ** 2 for q, p in enumerate(each.parts)])
            for key, each in self.averagings.items()
        }
        if weights is None:
            return
        for key, averaging in self.averagings.items():
            check_reach(modes[key], averaging, self._names, bands)
        lmax = max(each.lmax for group in modes.values() for each in group)
        if groups := [tuple(group) for group in ("T", "EB") if group[0] in modes]:
            self._prepare(
                groups, mask_coupling(weights, lmax, nthreads=nthreads), weights, variances
            )
        if purifier is not None and PURE_B in modes:
            self._prepare([(PURE_B,)], purifier.coupling(lmax), purifier.weights, variances)
            if any(variances):
                self._white[PURE_B] = self._pure_white(purifier, variances)

    def _prepare(
        self,
        groups: Sequence[tuple[str, ...]],
        coupling: Coupling,
        weights: Map,
        variances: Sequence[Variance | None],
    ) -> None:
        """Make the corrections, and the noise's mode counts, of fields that share their weights."""
        for group in groups:
            together = {key: self.averagings[key] for key in group}
            is_bare = group == ("T",) and self._offsets_removed
            own = coupling.without_offsets() if is_bare else coupling
            self.corrections |= dict.fromkeys(group, make_correction(own, together, self._bands))
        if not any(variances):
            return
        distinct, square = list(dict.fromkeys([None, *variances])), weights.values**2
        patterns = (
            square if each is None else square * variance_on(each(), weights.geometry)
            for each in distinct
        )
        footprint = pixels_of(weights.geometry).footprint(patterns, self._nthreads)
        rows = [distinct.index(each) for each in variances]
        for group in groups:
            sums, shells = self.corrections[group[0]].sums, self.averagings[group[0]].shells
            self.noise_counts |= dict.fromkeys(group, noise_counts(sums, shells, footprint, rows))

    def _pure_white(self, purifier: Purifier, variances: Sequence[Variance | None]) -> Floats:
        """What white noise gives in pure B: more at low l if it is strongest under the taper."""
        averaging, correction = self.averagings[PURE_B], self.corrections[PURE_B]
        distinct = list(dict.fromkeys(variances))
        geometry = purifier.weights.geometry
        maps = [np.ones(1) if each is None else variance_on(each(), geometry) for each in distinct]
        levels = purifier.white_noise(averaging.shells.ell, maps)
        levels = levels[:, [distinct.index(each) for each in variances]]
        power = correction.mean_square * levels[:, :, None] * np.eye(len(variances))
        leaked = correction.leaks({PURE_B: power}, self.averagings)[PURE_B][:, 0]
        observed = _band_sums(averaging, power, correction.counts.n_modes, correction.mean_square)[
            0
        ]
        return np.einsum("qii->qi", np.maximum(observed - leaked, _LEAST_WHITE * observed))

    def measure(self, *draws: FieldModes, of_noise: bool = False) -> dict[str, SpectralMatrices]:
        """Return the spectral matrices of each field. With `of_noise`, the maps hold no sky.

        Several sets of modes are averaged, and `n_modes` stays that of one.
        """
        if any(_form(modes) != self._form for modes in draws):
            raise InputError(
                "These modes differ in fields, pixels or lmax from those prepared for."
            )
        powers = {key: self._mean_power([modes[key] for modes in draws]) for key in self._form}
        found = self.from_powers(powers, of_noise=of_noise)
        for field, key in self._keys.items():
            if (weights := self._weights[key]) and len(draws) == 1 and not of_noise:
                found[field] = with_uneven_sky(
                    found[field],
                    draws[0][key],
                    self.averagings[key],
                    self.corrections[key],
                    weights,
                    self._nthreads,
                )
        return found

    def from_powers(
        self, powers: Mapping[str, Floats], *, of_noise: bool = False
    ) -> dict[str, SpectralMatrices]:
        """Do as `measure`, from the `cross_power`, (S, D, D), of each key of its modes."""
        leaks: dict[str, Floats] = {}
        doubts: dict[str, Floats] = {}
        for correction in dict.fromkeys(self.corrections.values()):
            own = {key: powers[key] for key in correction.windows}
            if not correction.discrete and PURE_B not in own:
                check_means(np.sum([power[:5] for power in own.values()], axis=0), self._names)
            leaks |= correction.leaks(own, self.averagings)
            doubts |= {} if of_noise else correction.doubts(own)
        found = {}
        for field, key in self._keys.items():
            found[field] = self._average(key, powers[key], leaks.get(key), of_noise)
            if key in doubts:
                warn_of_doubt(doubts[key], found[field], field, self._bands)
        return found

    def _mean_power(self, draws: Sequence[Sequence[Modes]]) -> Floats:
        power = cross_power(draws[0], nthreads=self._nthreads)
        for modes in draws[1:]:
            power += cross_power(modes, nthreads=self._nthreads)
        power /= len(draws)
        finite = np.isfinite(np.einsum("sii->i", power))
        if not finite.all():
            name = self._names[int(np.argmin(finite))]
            raise InputError(f"The modes of {name} hold NaN or infinities. Mask its bad pixels.")
        return power

    def _average(
        self, key: str, power: Floats, leaked: Floats | None, of_noise: bool
    ) -> SpectralMatrices:
        averaging, noise_pattern = self.averagings[key], None
        shells, share, parts = averaging.shells, averaging.share, averaging.parts
        if leaked is None:
            n_modes = np.array([1 / np.sum(share[p] ** 2 / shells.count[p]) for p in parts])
            windows, window_ell = plain_windows(averaging)
            matrices, mean, tilt = _band_sums(averaging, power, n_modes, 1)
            leakage, correlation = None, None
        else:
            correction = self.corrections[key]
            counts = correction.counts
            if noise := self.noise_counts.get(key):
                noise_pattern = noise.pattern_alone if of_noise else noise.pattern
                counts = replace(noise.alone, overlap=counts.overlap) if of_noise else counts
            n_modes, (windows, window_ell) = counts.n_modes, correction.windows[key]
            observed, mean, tilt = _band_sums(averaging, power, n_modes, correction.mean_square)
            matrices, correlation = observed - leaked[:, 0], counts.correlation
            leakage, mean, edge_tilt = leak_variance(
                observed, mean, leaked, counts, correction.source_modes
            )
            tilt = np.concatenate([tilt, edge_tilt], axis=1)
            warn_of_leakage(leaked[:, 0], observed, n_modes, key[-1], self._names, self._bands)
        return SpectralMatrices(
            matrices,
            n_modes,
            channels=self._names,
            edges=self._bands.edges,
            ell=[share[part] @ shells.ell[part] for part in parts],
            active=averaging.active,
            white=self._white[key],
            leakage=leakage,
            shift=mean - (matrices if leakage is None else matrices + leakage),
            tilt=tilt,
            noise_pattern=noise_pattern,
            correlation=correlation,
            windows=windows,
            window_ell=window_ell,
            weighting=self._bands.weighting,
        )


def _band_sums(
    averaging: Averaging, power: Floats, n_modes: Floats, scale: float
) -> tuple[Floats, Floats, Floats]:
    """Each band's average of `power` / `scale`, and its moments: the mean and the tilts."""
    shells, n_channels = averaging.shells, power.shape[1]
    sums = np.zeros((len(n_modes), 2 + TILT_ORDERS, n_channels, n_channels))
    for band, part in enumerate(averaging.parts):
        share, gain = averaging.share[part], averaging.gain(band)
        gains = gain[:, :, None] * gain[:, None, :]
        moments = band_moments(shells.ell[part], share, shells.count[part], n_modes[band])
        sums[band] = np.tensordot(np.vstack([share, moments]), power[part] * gains, 1)
    sums /= scale
    return sums[:, 0], sums[:, 1], sums[:, 2:]


def _form(modes: FieldModes) -> dict[str, list[tuple[object, ...]]]:
    return {
        field: [(each.geometry.shape, each.lmax, each.pixel_window) for each in group]
        for field, group in modes.items()
    }


def _check(
    modes: FieldModes,
    channels: Sequence[Channel],
    bands: Bands,
    weights: Map | None,
    purifier: Purifier | None,
) -> None:
    known = FIELDS if purifier is None or weights is None else (*FIELDS, PURE_B)
    if not isinstance(modes, Mapping) or not modes or not set(modes) <= set(known):
        raise InputError('`modes` must map "T", "E" or "B" to a list with each channel\'s modes.')
    for field, group in modes.items():
        if len(group) != len(channels):
            raise InputError(
                f"{field} has {len(group)} sets of modes for {len(channels)} channels."
            )
    every = [each for group in modes.values() for each in group]
    geometry = common_geometry([each.geometry for each in every])
    if pixels_of(geometry).is_aliased(bands.lmax) and bands.lmax <= geometry.lmax:
        warn(
            "beyond_pixels",
            f"The bands go to l = {bands.lmax}, but the pixels distort spectra above "
            f"l = {geometry.safe_lmax}. End the bands there, or distrust the last ones.",
            severity="wrong",
        )
    if weights is None:
        return
    common_geometry([geometry, weights.geometry], ["the maps", "the weights"])
    if weights.fields != "T" or not 0 <= weights.values.min() <= weights.values.max() > 0:
        raise InputError("`weights` must be one map, not negative or NaN, that keeps some pixels.")
    if weights.geometry.lmax < min(bands.lmax, geometry.lmax):
        raise InputError("`weights` are too coarse for the bands. Give those of the finest map.")
    form = _form(modes)
    if form.get("E") != form.get("B"):
        raise InputError("A mask mixes E and B. Give the modes of both, up to the same lmax.")
