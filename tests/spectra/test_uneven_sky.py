"""The variance of cross-spectra, where one channel's power lies mostly under the taper."""

import numpy as np
import pytest

import mdmc_sphere as mdmc

pytestmark = pytest.mark.filterwarnings("ignore::mdmc_sphere.errors.DataWarning")

SPHERE, EDGES = mdmc.Sphere(64), list(range(20, 129, 12))
CHANNELS = [mdmc.Channel(name, beam=mdmc.Beam.gaussian(0)) for name in "ab"]
HEIGHT = np.abs(SPHERE.directions()[2])


def cross_pulls(rms, count, **options):
    """The cross-spectrum of two independent white maps, over its predicted error."""
    rng, pulls = np.random.default_rng(3), []
    for _ in range(count):
        maps = [mdmc.Map(each * rng.normal(size=SPHERE.shape), SPHERE) for each in rms]
        spectra = mdmc.spectral_matrices(maps, CHANNELS, EDGES, pixel_window=False, **options)
        terms = spectra.variance_terms(spectra.observed)
        variance = np.sum(terms[..., 0, 0] * terms[..., 1, 1] + terms[..., 0, 1] ** 2, axis=1)
        pulls.append(spectra.matrices[:, 0, 1] / np.sqrt(variance / spectra.n_modes))
    return np.array(pulls)


def test_a_galaxy_under_the_taper_correlates_less_by_chance():
    galaxy = 1 + 300 * np.exp(-((HEIGHT / 0.35) ** 2))
    pulls = cross_pulls([galaxy, 1.0], 16, mask=1.0 * (HEIGHT > 0.2), apodize_deg=35)
    assert pulls.std() == pytest.approx(1, abs=0.15)


def test_noise_with_hits_is_left_to_its_own_mode_counts():
    hits, rng = np.exp(4 * HEIGHT), np.random.default_rng(4)
    maps = [mdmc.Map(rng.normal(size=SPHERE.shape) / np.sqrt(hits), SPHERE) for _ in CHANNELS]
    spectra = mdmc.spectral_matrices(maps, CHANNELS, EDGES, hits=hits, pixel_window=False)
    assert spectra.noise_pattern[:, 0].max() < 0.7
    mean, observed = (np.einsum("qii->i", each) for each in (spectra.shift, spectra.observed))
    assert np.abs(mean / observed).max() < 0.1
