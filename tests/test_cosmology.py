import numpy as np
import pytest

from mdmc_sphere.cosmology import PLANCK_2018, Cosmology, camb_scalars, camb_tensors, cmb_spectra
from mdmc_sphere.errors import InputError
from mdmc_sphere.geometry.harmonics import cross_power
from mdmc_sphere.geometry.healpix.sphere import Sphere
from mdmc_sphere.simulation.sky.fields import Canvas, draw_cmb


def test_spectra_match_plancks_best_fit(data):
    (path,) = (data / "theory").glob("COM_PowerSpect*.txt")
    ell, tt, te, ee, bb, _ = np.loadtxt(path, skiprows=1)[28:2000].T
    ours = {key: cl[30:] * ell * (ell + 1) / (2 * np.pi) for key, cl in cmb_spectra(2001).items()}
    np.testing.assert_allclose(ours["T"], tt, rtol=0.005)
    np.testing.assert_allclose(ours["E"], ee, rtol=0.015)
    # That table's BB falls more than 3% below a converged calculation past l = 1500.
    np.testing.assert_allclose(ours["B"][:1470], bb[:1470], rtol=0.03)
    assert np.max(np.abs(ours["TE"] - te) / np.sqrt(tt * ee)) < 0.005


def test_the_stored_spectra_are_what_camb_gives():
    fresh = sum(camb_scalars(PLANCK_2018, 1500))[:1501] + 0.1 * camb_tensors(PLANCK_2018)[:1501]
    for lmax, tolerance in ((1500, 1e-3), (5000, 5e-3)):
        stored = cmb_spectra(lmax, Cosmology(tensor_ratio=0.1))
        tt, ee, bb, te = (stored[key][2:1501] for key in ("T", "E", "B", "TE"))
        np.testing.assert_allclose(np.transpose([tt, ee, bb]), fresh[2:, :3], rtol=tolerance)
        assert np.max(np.abs(te - fresh[2:, 3]) / np.sqrt(tt * ee)) < tolerance


def test_a_caller_cannot_spoil_the_cache():
    cmb_spectra(100)["T"][:] = 0
    assert cmb_spectra(50)["T"][2] > 1000


def test_a_negative_lmax_is_refused():
    with pytest.raises(InputError, match="lmax"):
        cmb_spectra(-1)


def test_draws_have_the_spectra_and_the_te_correlation():
    spectra = cmb_spectra(380)
    modes = draw_cmb(Canvas(Sphere(128), 380, "TEB"), spectra, seed=4)
    measured = cross_power(list(modes.values()))[2:]
    expected = np.zeros_like(measured)
    for k, field in enumerate("TEB"):
        expected[:, k, k] = spectra[field][2:]
    expected[:, 0, 1] = expected[:, 1, 0] = spectra["TE"][2:]
    auto = np.einsum("lii->li", expected)
    variance = (auto[:, :, None] * auto[:, None] + expected**2).T / (2 * np.arange(2, 381) + 1)
    chi_squared = np.mean((measured - expected).T ** 2 / variance, axis=-1)
    np.testing.assert_allclose(chi_squared, 1, atol=0.25)


def test_the_tensors_are_those_of_a_flat_spectrum(data):
    expected = np.loadtxt(data / "pysm" / "tensor_bb_r1.txt")[10:250]
    tensors = cmb_spectra(249, Cosmology(tensor_ratio=0.5))["B"] - cmb_spectra(249)["B"]
    np.testing.assert_allclose(tensors[10:], 0.5 * expected, rtol=0.01)


def test_lensing_is_as_accurate_as_a_longer_and_finer_calculation():
    """The values are CAMB's with lmax = 4000 and lens_potential_accuracy = 5."""
    assert cmb_spectra(100)["B"][80] == pytest.approx(1.99381e-6, rel=1e-3)
    np.testing.assert_allclose(
        cmb_spectra(2001)["B"][[1000, 2000]], [6.1243e-7, 8.4825e-8], rtol=5e-3
    )
