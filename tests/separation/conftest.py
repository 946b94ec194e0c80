"""Fits that hold a known truth, so that the filters are tested apart from the solvers."""

from dataclasses import fields

import numpy as np
import pytest
from scipy.stats import chi2

from mdmc_sphere.fitting.fit import Fit
from mdmc_sphere.instrument.beam import Beam
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.spectra.matrices import SpectralMatrices


def _exact_fit(mixing, spectrum, noise, *, edges, gains=None, noise_model="known", **options):
    noise = np.asarray(noise, float)
    bands, size = noise.shape
    gains = np.ones(size) if gains is None else np.asarray(gains)
    mixing = {name: np.asarray(law, float) for name, law in mixing.items()}
    spectrum = {name: np.asarray(power, float) for name, power in spectrum.items()}
    matrices = noise[:, :, None] * np.eye(size)
    for name, law in mixing.items():
        law = gains[:, None] * law.reshape(size, -1)
        matrices = matrices + law @ spectrum[name].reshape(bands, *2 * law.shape[1:]) @ law.T
    n_modes = options.pop("n_modes", np.diff(np.square(edges)))
    spectra = SpectralMatrices(options.pop("measured", matrices), n_modes, edges=edges, **options)
    both = spectra.active[:, :, None] & spectra.active[:, None, :]
    rms = np.sqrt(np.abs(np.diagonal(matrices, axis1=1, axis2=2)))[:, :, None]
    model, data = (np.where(both, each / rms / rms.mT, 0) for each in (matrices, spectra.matrices))
    ratios = np.linalg.eigvals(np.linalg.pinv(model) @ (data - model)).real.clip(-0.999)
    band_mismatch = spectra.n_modes * np.sum(ratios - np.log1p(ratios), axis=1)
    stated = {
        "band_mismatch": band_mismatch,
        "p_value": chi2.sf(band_mismatch.sum(), bands * size * (size + 1) / 2),
        "band_dof": np.zeros(bands),
        "spectra": spectra,
        "matrices": matrices,
        "mixing": mixing,
        "mixing_error": {name: 0 * law for name, law in mixing.items()},
        "spectrum": spectrum,
        "spectrum_error": {name: np.ones_like(power) for name, power in spectrum.items()},
        "amplitude": {},
        "unit": dict.fromkeys(mixing),
        "noise_model": noise_model,
        "noise": noise,
        "gains": gains,
    }
    return Fit(**(dict.fromkeys(field.name for field in fields(Fit)) | stated))


class Experiment:
    """Six channels with beams and gains that see the CMB, SZ and a two-dimensional Galaxy."""

    edges = np.array([2, 10, 20, 35, 50, 75, 100, 130, 160, 190, 220, 256])
    gains = np.array([1.0, 1.03, 0.98, 1.0, 1.05, 0.96])
    white_level = np.array([4.0, 2.0, 1.0, 0.5, 1.0, 6.0]) * 1e-4
    channels = tuple(
        Channel(name, beam=Beam.gaussian(fwhm))
        for name, fwhm in zip("abcdef", [150, 100, 60, 40, 30, 30], strict=True)
    )

    def __init__(self):
        self.mixing = {
            "cmb": np.ones(6),
            "tsz": np.array([-2.0, -1.8, -1.5, -1.0, 0.0, 2.2]),
            "galaxy": np.array([[1, 0], [0.3, 0.01], [0.1, 0.02], [0.03, 0.06], [0, 0.2], [0, 1]]),
        }

    def spectra(self, ell):
        ell = ell + 0.5
        galaxy = np.multiply.outer(300 * ell**-2.7, [[1.0, 0.8], [0.8, 2.0]])
        return {"cmb": 30 * ell**-2 * (1 + ell / 100), "tsz": 0.01 / ell, "galaxy": galaxy}

    def white(self, ell):
        return np.stack([channel.beam.transfer(ell) ** -2 for channel in self.channels], -1)

    def average(self, values):
        ell = np.arange(len(values))
        inside = (self.edges[:-1, None] <= ell) & (ell < self.edges[1:, None])
        return np.tensordot(inside * (2 * ell + 1) / np.diff(self.edges**2)[:, None], values, 1)

    def fit(self, *, ends=(), scale=1.0, **options):
        """The truth in bands. `ends` holds (channel, first band, band past the last)."""
        ell = np.arange(self.edges[-1], dtype=float)
        scale, white = scale * np.ones(6), self.average(self.white(ell))
        active = np.ones(white.shape, bool)
        for channel, begin, stop in ends:
            active[:begin, channel] = active[stop:, channel] = False
        return _exact_fit(
            {name: (law.T * scale).T for name, law in self.mixing.items()},
            {name: self.average(power) for name, power in self.spectra(ell).items()},
            white * self.white_level * scale**2,
            edges=self.edges,
            gains=self.gains,
            white=white,
            active=active,
            ell=self.average(ell),
            channels=tuple("abcdef"),
            **options,
        )


@pytest.fixture(scope="session")
def exact_fit():
    """Makes a Fit from mixing, band powers and noise."""
    return _exact_fit


@pytest.fixture(scope="session")
def experiment():
    return Experiment()
