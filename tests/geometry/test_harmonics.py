import healpy as hp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mdmc_sphere.errors import InputError
from mdmc_sphere.geometry.harmonics import (
    combine,
    combine_many,
    common_geometry,
    cross_power,
    draw_modes,
    modes_from_alm,
    pixel_window,
    shells,
    synthesise,
)
from mdmc_sphere.geometry.healpix.sphere import Sphere
from mdmc_sphere.geometry.patch.patch import Patch
from mdmc_sphere.threads import count_threads


def white(lmax, seed, nside=128):
    return draw_modes(Sphere(nside), np.ones_like, lmax=lmax, rng=seed)


def resized(modes, lmax):
    return hp.resize_alm(modes.values.astype(complex), modes.lmax, modes.lmax, lmax, lmax)


@given(st.lists(st.sampled_from([0, 1, 31, 32, 70, 256, 290]), min_size=1, max_size=3))
def test_cross_power_matches_healpy_for_channels_of_any_length(lengths):
    modes = [white(lmax, seed) for seed, lmax in enumerate(lengths)]
    alms = [resized(each, max(lengths)) for each in modes]
    expected = np.array([[hp.alm2cl(a, b) for a in alms] for b in alms]).T
    np.testing.assert_allclose(cross_power(modes, nthreads=2), expected, atol=1e-12)


def test_single_precision_modes_on_disk_are_summed_in_double(tmp_path):
    np.save(tmp_path / "alm.npy", white(300, 0).values.astype(np.complex64))
    modes = modes_from_alm(np.load(tmp_path / "alm.npy", mmap_mode="r"))
    expected = hp.alm2cl(modes.values.astype(complex))
    np.testing.assert_allclose(cross_power([modes])[:, 0, 0], expected, rtol=1e-13)


def test_combine_exchanges_pixel_windows_between_resolutions():
    coarse = modes_from_alm(white(30, 0).values, nside=16, pixel_window=True)
    fine = white(90, 1)
    terms = [(coarse, lambda ell: ell), (fine, lambda ell: 2)]
    total = combine(terms, geometry=Sphere(32), lmax=60, pixel_window=True)

    first = hp.almxfl(resized(coarse, 60), np.arange(31) / pixel_window(Sphere(16), 30))
    expected = hp.almxfl(first + 2 * resized(fine, 60), pixel_window(Sphere(32), 60))
    np.testing.assert_allclose(total.values, expected, atol=1e-12)


def test_combine_on_a_patch_is_a_filter_in_the_fourier_plane():
    patch = Patch((16, 21), (1e-3, 2e-3))
    modes = draw_modes(patch, np.ones_like, lmax=patch.lmax, rng=0)
    terms = [(modes, lambda ell: [ell < 1000, ell >= 1000])]
    low, high = combine_many(terms, geometry=patch, lmax=patch.lmax, pixel_window=True)

    window = np.outer(np.sinc(np.fft.fftfreq(16)), np.sinc(np.fft.rfftfreq(21)))
    plane = np.fft.rfft2(synthesise({"T": modes}).values) * window
    for total, passed in ((low, patch.multipoles() < 1000), (high, patch.multipoles() >= 1000)):
        expected = np.fft.irfft2(plane * passed, patch.shape)
        np.testing.assert_allclose(synthesise({"T": total}).values, expected, atol=1e-9)


def test_a_double_precision_term_is_not_rounded_by_an_earlier_single_one():
    single = modes_from_alm(np.zeros(6, np.complex64))
    double = modes_from_alm(np.full(6, 1 + 1e-12, complex))
    terms = [(single, np.ones_like), (double, np.ones_like)]
    total = combine(terms, geometry=single.geometry, lmax=2, pixel_window=False)
    np.testing.assert_array_equal(total.values, double.values)


@pytest.mark.parametrize("geometry", [Sphere(64), Patch((200, 150), (8e-3, 1e-2))])
def test_both_geometries_give_a_spectrum_its_physical_variance(geometry):
    lmax = 150
    modes = draw_modes(geometry, lambda ell: 3.0, lmax=lmax, rng=0)
    tolerance = 4 * np.sqrt(2 / shells(geometry, lmax).count.sum())
    expected = 3.0 * (lmax + 1) ** 2 / (4 * np.pi)
    assert synthesise({"T": modes}).values.var() == pytest.approx(expected, rel=tolerance)


def test_e_and_b_of_different_lengths_make_one_map():
    e, b = white(20, 0, 16), white(30, 1, 16)
    expected = hp.alm2map_spin([resized(e, 30), b.values], 16, 2, 30)
    np.testing.assert_allclose(synthesise({"E": e, "B": b}).values, expected, atol=1e-9)


def test_the_finest_geometry_inherits_the_known_frame():
    assert common_geometry([Sphere(8, "G"), Sphere(32), Sphere(16)]) == Sphere(32, "G")


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        (*(Patch((4, 4), (0.01, 0.01), frame=f) for f in "GC"), "V is in C.*K is in G"),
        (Sphere(8), Patch((4, 4), (0.01, 0.01)), "K and V are a HEALPix map and a flat image"),
        (Patch((4, 4), (0.01, 0.01)), Patch((4, 4), (0.01, 0.02)), "different grids"),
    ],
)
def test_maps_that_cannot_go_together_are_named(first, second, cause):
    with pytest.raises(InputError, match=cause):
        common_geometry([first, second], ["K", "V"])


@pytest.mark.parametrize(
    ("alm", "options", "cause"),
    [
        (np.zeros(7, complex), {}, "layout"),
        (np.zeros((3, 1), complex), {}, "one field at a time"),
        (np.zeros(6), {}, "complex"),
        (np.zeros(6, complex), {"pixel_window": True}, "give nside"),
    ],
)
def test_unusable_alm_are_refused(alm, options, cause):
    with pytest.raises(InputError, match=cause):
        modes_from_alm(alm, **options)


@pytest.mark.parametrize(
    ("budget", "expected"), [("3", 3), ("2,1", 2), ("64", 8), ("0", 8), ("x", 8)]
)
def test_default_threads_stay_within_the_budget(monkeypatch, budget, expected):
    monkeypatch.setattr("os.sched_getaffinity", lambda pid: set(range(8)), raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", budget)
    assert (count_threads(None), count_threads(5)) == (expected, 5)
