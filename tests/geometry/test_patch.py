from dataclasses import replace

import ducc0
import healpy as hp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mdmc_sphere.errors import DataWarning, InputError
from mdmc_sphere.geometry.base import Map
from mdmc_sphere.geometry.harmonics import (
    analyse,
    cross_power,
    draw_modes,
    pixel_window,
    shells,
    synthesise,
)
from mdmc_sphere.geometry.patch.patch import Patch, patch_from_wcs, same_grid, wcs_of
from mdmc_sphere.geometry.preview import preview

sides = st.integers(2, 24)
pixels = st.floats(1e-4, 1e-2)


@given(sides, sides, pixels, pixels, st.floats(-3, 3), st.booleans())
def test_any_image_survives_a_round_trip_and_keeps_its_power(ny, nx, dy, dx, rotation, mirrored):
    patch = Patch((ny, nx), (dy, dx), rotation_rad=rotation, mirrored=mirrored)
    sky = Map(np.random.default_rng(0).standard_normal((3, ny, nx)), patch)
    modes = analyse(sky, lmax=patch.lmax, pixel_window=False)
    np.testing.assert_allclose(synthesise(modes).values, sky.values, atol=1e-10)

    count = shells(patch, patch.lmax).count
    power = np.einsum("s,sii->", count, cross_power(list(modes.values())))
    assert count.sum() == ny * nx
    assert power == pytest.approx(np.sum(sky.values**2) * dy * dx)


def test_e_alone_is_a_real_field_even_at_the_nyquist_frequency():
    patch = Patch((8, 10), (1e-3, 2e-3), rotation_rad=0.4)
    e = draw_modes(patch, np.ones_like, lmax=patch.lmax, rng=0, field="E")
    found = analyse(synthesise({"E": e}), lmax=patch.lmax)
    np.testing.assert_allclose(found["E"].values, e.values, atol=1e-12)
    np.testing.assert_allclose(found["B"].values, 0, atol=1e-12)


@pytest.mark.parametrize(
    ("steps", "turn_deg"),
    [((-0.2, 0.2), 0), ((0.2, 0.2), 0), ((-0.2, -0.25), 25), ((0.25, 0.2), -110)],
)
def test_e_and_b_are_the_spheres_however_the_image_lies(sky_patch, steps, turn_deg):
    # Blobs of E and B, too compact to reach the edges, give Q and U by a spherical transform.
    lmax, patch = 300, sky_patch((65, 64), steps, turn_deg=turn_deg, centre=(30, 0))
    ell, _ = hp.Alm.getlm(lmax)
    profile = (ell / 80) ** 4 * np.exp(-((ell / 80) ** 2))
    where = np.stack(hp.vec2ang(patch.directions().reshape(3, -1).T), axis=-1)
    options = {"lmax": lmax, "spin": 0, "epsilon": 1e-8}
    blobs = []
    for lon, lat in ((30.5, 0.3), (29.2, -0.6)):
        place = np.radians([[90 - lat, lon]])
        point = ducc0.sht.adjoint_synthesis_general(map=np.ones((1, 1)), loc=place, **options)
        blobs.append(point[0] * profile)
    qu = ducc0.sht.synthesis_general(alm=np.array(blobs), loc=where, **options | {"spin": 2})

    modes = analyse(Map(qu.reshape(2, *patch.shape), patch), lmax=patch.lmax)
    for field, blob in zip("EB", blobs, strict=True):
        expected = ducc0.sht.synthesis_general(alm=blob[None], loc=where, **options)
        found = synthesise({"T": modes[field]}).values.ravel()
        assert np.abs(found - expected).max() < 0.01 * expected.max()


def test_averaging_over_oblong_pixels_gives_the_stated_window():
    fine, coarse = Patch((30 * 15, 20 * 15), (1e-4, 2e-4)), Patch((30, 20), (15e-4, 30e-4))
    lmax = coarse.safe_lmax - 10
    modes = draw_modes(fine, np.ones_like, lmax=lmax, rng=0)
    averaged = synthesise({"T": modes}).values.reshape(30, 15, 20, 15).mean(axis=(1, 3))
    power = cross_power([analyse(Map(averaged, coarse), lmax=lmax)["T"]])[:, 0, 0]
    expected = cross_power([modes])[:, 0, 0] * pixel_window(coarse, lmax) ** 2
    np.testing.assert_allclose(power, expected, rtol=5e-3)


def test_white_noise_comes_out_flat_under_the_window():
    patch = Patch((32, 24), (1e-3, 2e-3))
    spike = np.zeros(patch.shape)
    spike[3, 5] = np.sqrt(spike.size)  # every mode has the power of noise of unit variance
    power = cross_power([analyse(Map(spike, patch), lmax=patch.lmax)["T"]])
    np.testing.assert_allclose(power, patch.pixel_area)


def test_a_pixel_size_rounded_differently_does_not_scramble_the_modes():
    patch = Patch((60, 50), (1e-3, 1.3e-3))
    other = replace(patch, pixel_rad=(1.0001e-3, 1.3e-3))
    values = np.random.default_rng(0).standard_normal(patch.shape)
    modes = [analyse(Map(values, each), lmax=3000)["T"] for each in (patch, other)]
    power = cross_power(modes)[:-2]
    np.testing.assert_allclose(power[:, 0, 1], power[:, 0, 0], rtol=1e-3)


@given(st.floats(-3, 3), st.booleans())
def test_orientation_survives_the_header(rotation, mirrored):
    patch = Patch((20, 31), (1e-3, 2e-3), rotation_rad=rotation, mirrored=mirrored, frame="G")
    read = patch_from_wcs(wcs_of(patch), patch.shape)
    assert read.pixel_rad == pytest.approx(patch.pixel_rad, rel=1e-5)
    assert (read.rotation_rad, read.mirrored) == (pytest.approx(rotation, abs=1e-6), mirrored)
    np.testing.assert_allclose(read.directions(), patch.directions(), atol=1e-10)


def test_grids_half_a_pixel_apart_are_not_the_same(sky_patch):
    patch = sky_patch((20, 20), (-0.1, 0.1))
    assert same_grid(patch, sky_patch((20, 20), (-0.1, 0.1), centre=(30.00001, 10)))
    assert not same_grid(patch, sky_patch((20, 20), (-0.1, 0.1), centre=(30.05, 10)))


def test_skewed_axes_are_refused():
    wcs = wcs_of(Patch((20, 20), (1e-3, 1e-3)))
    wcs.wcs.pc = [[1, 0.2], [0, 1]]
    with pytest.raises(InputError, match="right angle"):
        patch_from_wcs(wcs, (20, 20))


def test_polarisation_near_a_pole_is_warned_of(sky_patch):
    patch = sky_patch((20, 20), (-0.2, 0.2), centre=(0, 80))
    with pytest.warns(DataWarning, match="north turns"):
        analyse(Map(np.ones((2, 20, 20)), patch), lmax=500)


def test_preview_averages_the_finite_pixels_of_blocks():
    values = np.array([[1, 3, 5, np.nan, np.nan], [1, 3, 7, np.nan, np.nan]])
    image = preview(Map(values, Patch((2, 5), (1e-3, 1e-3))), width=3)
    np.testing.assert_array_equal(image, [[2, 6, np.nan]])
