import numpy as np
import pytest

from mdmc_sphere import InputError, fit, rebin
from mdmc_sphere.inference.estimate import fit_quietly


def test_bins_match_a_fit_to_merged_bands_of_a_flat_sky(toy):
    flat = toy.but(powers=toy.powers[[3] * 8], noise=toy.noise[[3] * 8], white=toy.white[[3] * 8])
    binned = rebin(fit_quietly(flat.spectra(), flat.known("free")), 4)
    merged = flat.but(n_modes=flat.n_modes.reshape(2, 4).sum(axis=1), white=None, active=None)
    expected = fit(merged.spectra(flat.matrices[:2]), flat.known("free"))
    assert binned.edges.tolist() == [2, 42, 82]
    for name in expected.spectrum:
        np.testing.assert_allclose(binned.spectrum[name], expected.spectrum[name], rtol=1e-5)
        np.testing.assert_allclose(
            binned.spectrum_error[name], expected.spectrum_error[name], rtol=1e-5
        )


def test_weightings_and_subspaces(toy):
    result = fit(toy.spectra(), toy.subspace())
    by_variance = rebin(result, [12, 82], weighting="variance")
    by_modes, by_ell = (rebin(result, [12, 82], weighting=w) for w in ("flat", "l(l+1)"))
    assert by_variance.spectrum_error["cmb"] < by_modes.spectrum_error["cmb"]
    assert by_ell.spectrum["cmb"] < by_modes.spectrum["cmb"]
    assert by_modes.weights["cmb"][0, 0] == 0
    assert by_modes.spectrum_covariance["fg"].shape == (1, 1, 2, 2)


def test_an_undetermined_band_spoils_its_own_bin_only(toy):
    active = toy.active.copy()
    active[7, :6] = False
    result = fit_quietly(toy.but(active=active).spectra(), toy.known("free"))
    assert np.isinf(rebin(result, 4).spectrum_error["cmb"]).tolist() == [False, True]
    assert np.isfinite(rebin(result, 4, weighting="variance").spectrum_error["cmb"]).all()


@pytest.mark.parametrize(
    ("edges", "words"), [([2, 40], "nearest is 42"), ([42, 2], "rising"), (0, "from 1")]
)
def test_bad_edges(toy, edges, words):
    with pytest.raises(InputError, match=words):
        rebin(fit(toy.spectra(), toy.known()), edges)
