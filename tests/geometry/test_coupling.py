import ducc0
import healpy as hp
import numpy as np
import pytest

from mdmc_sphere.geometry.base import Map
from mdmc_sphere.geometry.harmonics import analyse, cross_power, shells
from mdmc_sphere.geometry.healpix.sphere import Sphere
from mdmc_sphere.geometry.masks import taper
from mdmc_sphere.geometry.patch.large_scale_coupling import shrink
from mdmc_sphere.geometry.patch.patch import Patch
from mdmc_sphere.geometry.weighting import Weighting, mask_coupling


def test_sphere_coupling_is_the_matrix_of_3j_symbols():
    sphere = Sphere(16)
    x, _, z = sphere.directions()
    weights = taper(Map(abs(z + 0.2 * x) > 0.3, sphere), 15)
    coupling = mask_coupling(weights, 40)
    spectrum = hp.anafast(weights.values.astype(float), iter=0)
    spectrum = np.append(spectrum, np.full(289, spectrum[-4:].mean()))  # white past the pixels
    size = len(coupling.ell)
    scalar, cross, plus, minus = ducc0.misc.experimental.coupling_matrix_rect(
        np.array([spectrum] * 3), [0, 1, 4], np.empty((4, size, size))
    ) * ((2 * coupling.ell + 1) / np.mean(weights.values.astype(float) ** 2))
    matrices = {"T": scalar, "TE": cross, "E+B": plus + minus, "E-B": plus - minus}
    for combination, matrix in matrices.items():
        np.testing.assert_allclose(coupling.spread(np.eye(size), combination), matrix, atol=1e-6)
        np.testing.assert_allclose(coupling.gather(np.eye(size), combination), matrix.T, atol=1e-6)


def test_resolution_follows_the_size_of_the_footprint():
    sphere = Sphere(32)
    z = sphere.directions()[2]
    caps = [Map(z > np.cos(radius), sphere) for radius in (0.2, 0.4, 3.0)]
    small, large, whole = (mask_coupling(cap, 60).resolution for cap in caps)
    assert small / large == pytest.approx(2, rel=0.05)
    assert whole == 1


@pytest.mark.parametrize("waves", [0.3, 1.0, 2.5, 6.0])
def test_patch_coupling_matches_plane_waves_that_do_not_fit_the_patch(waves):
    """Pure E waves of one |l|, from every direction and with both phases, make one ring."""
    patch = Patch((36, 44), (3e-3, 2.5e-3))
    kept = np.ones(patch.shape)
    kept[8:14, 25:33] = 0
    weights = taper(Map(kept, patch))
    coupling = mask_coupling(weights, patch.lmax)
    ell, every = coupling.ell, shells(patch, patch.lmax)
    node = int(np.searchsorted(ell, waves * 2 * np.pi / 0.11))
    y, x = np.indices(patch.shape) * np.reshape(patch.pixel_rad, (2, 1, 1))
    variance = ell[node] * (ell[node + 1] - ell[node - 1]) / (4 * np.pi)

    power = dict.fromkeys(["T", "E", "B", "TE"], 0)
    angles = (np.arange(40) + 0.5) * np.pi / 40
    for angle in angles:
        turn = 2 * (np.pi - np.arctan2(-np.cos(angle), np.sin(angle)))
        for wave in (np.cos, np.sin):
            sky = wave(ell[node] * (x * np.cos(angle) + y * np.sin(angle)))
            sky = Map(np.multiply.outer([1, np.cos(turn), np.sin(turn)], sky), patch)
            modes = analyse(Weighting(weights).apply(sky), lmax=patch.lmax, pixel_window=False)
            for field, each in modes.items():
                power[field] += cross_power([each])[:, 0, 0] * variance / len(angles)
            power["TE"] += cross_power([modes["T"], modes["E"]])[:, 0, 1] * variance / len(angles)

    ring = np.eye(len(ell))[:, [node]] * coupling.mean_square
    scalar, cross, plus, minus = (
        np.interp(every.ell, ell, coupling.spread(ring, each)[:, 0])
        for each in ("T", "TE", "E+B", "E-B")
    )
    band = np.searchsorted(np.array([0.5, 3.3, 8.5, 13.5]) * 2 * np.pi / 0.11, every.ell)
    for field, predicted in (("T", scalar), ("E", (plus + minus) / 2), ("B", (plus - minus) / 2)):
        found, expected = (
            np.bincount(band, every.count * p)[1:4] for p in (power[field], predicted)
        )
        np.testing.assert_allclose(
            found, expected, rtol=0.1 if waves < 4 else 0.15
        )  # then ring averages
    found, expected, scale = (
        np.bincount(band, every.count * p)[1:4] for p in (power["TE"], cross, scalar)
    )
    assert np.all(abs(found - expected) < (0.1 if waves < 4 else 0.15) * scale)


def test_a_large_patch_is_followed_on_coarser_pixels():
    """The variance that a wave keeps once its weighted mean is gone has a closed form."""
    patch = Patch((40, 400), (1e-3, 1e-4))
    y, x = (np.arange(n) + 0.5 - n / 2 for n in patch.shape)
    sigma = 5e-3
    weights = np.exp(-((y[:, None] * 1e-3) ** 2 + (x * 1e-4) ** 2) / (2 * sigma**2))
    coupling = mask_coupling(Map(weights, patch), patch.lmax)
    ell, every = coupling.ell, shells(patch, patch.lmax)
    node = 8
    column = coupling.spread(np.eye(len(ell))[:, [node]], "T")[:, 0]
    kept = np.interp(every.ell, ell, column) @ every.count / 0.04**2
    variance = ell[node] * (ell[node + 1] - ell[node - 1]) / (4 * np.pi)
    u = (ell[node] * sigma) ** 2
    assert kept / variance == pytest.approx(1 - 2 * np.exp(-0.75 * u) + np.exp(-u), rel=0.05)


def test_shrinking_keeps_the_mean_whatever_the_ratio():
    image = np.random.default_rng(0).random((50, 9))
    assert shrink(image, 12).shape == (12, 9)
    assert shrink(image, 12).mean() == pytest.approx(image.mean())
    np.testing.assert_allclose(shrink(image, 10), image.reshape(10, 5, 9).mean(axis=1))


def test_the_longest_waves_leak_no_more_than_they_should_far_out():
    """A red sky under a wide beam needs this leak right at a billionth of the wave's power."""
    patch = Patch((96, 96), (4e-3, 4e-3))
    weights = taper(Map(np.ones(patch.shape), patch))
    coupling = mask_coupling(weights, patch.lmax)
    ell, every, node = coupling.ell, shells(patch, patch.lmax), 2
    y, x = np.indices(patch.shape) * 4e-3
    variance = ell[node] * (ell[node + 1] - ell[node - 1]) / (4 * np.pi)
    power, angles = 0, (np.arange(8) + 0.5) * np.pi / 8
    for angle in angles:
        for wave in (np.cos, np.sin):
            sky = Map(wave(ell[node] * (x * np.cos(angle) + y * np.sin(angle))), patch)
            modes = analyse(Weighting(weights).apply(sky), lmax=patch.lmax, pixel_window=False)
            power += cross_power([modes["T"]])[:, 0, 0] * variance / len(angles)
    column = coupling.spread(np.eye(len(ell))[:, [node]], "T")[:, 0] * coupling.mean_square
    band = np.searchsorted([200, 320, 450, 580, 710], every.ell)
    found, expected = (
        np.bincount(band, every.count * each)[1:5]
        for each in (power, np.interp(every.ell, ell, column))
    )
    np.testing.assert_allclose(found, expected, rtol=0.15)
