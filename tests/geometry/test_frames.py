from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from ducc0.sht import synthesis_general

from mdmc_sphere.errors import InputError
from mdmc_sphere.geometry.base import Map
from mdmc_sphere.geometry.car.car import Car
from mdmc_sphere.geometry.frames import rotate_modes
from mdmc_sphere.geometry.harmonics import (
    analyse,
    common_geometry,
    cross_power,
    draw_modes,
    synthesise,
)
from mdmc_sphere.geometry.healpix.sphere import Sphere
from mdmc_sphere.geometry.masks import kept_on, taper
from mdmc_sphere.geometry.patch.patch import patch_from_wcs, same_grid, wcs_of
from mdmc_sphere.geometry.patch.regrid import flatten, regrid
from mdmc_sphere.geometry.weighting import Weighting


def image(size, step, centre, *, axes=("RA--", "DEC-"), projection="TAN", **cards):
    header = {
        **{f"CTYPE{n}": f"{axis}-{projection}" for n, axis in enumerate(axes, 1)},
        **{"CRVAL1": centre[0], "CRVAL2": centre[1], "CDELT1": -step, "CDELT2": step},
        **{"CRPIX1": (size + 1) / 2, "CRPIX2": (size + 1) / 2},
    }
    wcs = WCS(fits.Header(header | cards))
    return patch_from_wcs(wcs, (size, size), frame={"R": "C"}.get(axes[0][0], axes[0][0]))


def polarisation_on(patch, e_modes):
    """Q and U of a sky with no B, on the meridians of the patch's own frame."""
    alm = rotate_modes(e_modes, patch.frame).values[None]
    places = np.transpose(hp.vec2ang(patch.directions().reshape(3, -1).T))
    stokes = synthesis_general(
        alm=alm, spin=2, lmax=e_modes.lmax, loc=places, epsilon=1e-7, mode="GRAD_ONLY"
    )
    return stokes.reshape(2, *patch.shape)


@pytest.mark.parametrize("frames", ["GC", "CG", "EG"])
def test_rotated_polarisation_is_what_healpy_finds_pixel_by_pixel(frames):
    rng, sphere = np.random.default_rng(0), Sphere(64, frames[0])
    modes = {f: draw_modes(sphere, lambda ell: 1, lmax=8, rng=rng, field=f) for f in "TEB"}
    found = synthesise({f: rotate_modes(each, frames[1]) for f, each in modes.items()})
    expected = hp.Rotator(coord=list(frames)).rotate_map_pixel(synthesise(modes).values)
    assert found.geometry.frame == frames[1]
    assert np.median(np.abs(found.values - expected)) < 1e-3 * np.std(expected)


def test_modes_in_two_frames_are_one_sky():
    galactic = draw_modes(Sphere(16, "G"), lambda ell: 1, lmax=30, rng=0)
    equatorial = replace(rotate_modes(galactic, "C"), geometry=Car.covering(120))
    power = cross_power([galactic, equatorial])
    np.testing.assert_allclose(power[:, 0, 1], power[:, 0, 0])


@pytest.mark.parametrize("others", [[Car.covering(120)], [Sphere(8, "G"), Sphere(8, "C")]])
def test_a_frame_that_cannot_be_guessed_is_asked_for(others):
    with pytest.raises(InputError, match="map 1 does not state its frame"):
        common_geometry([Sphere(8), *others])


@pytest.mark.parametrize("frame", ["C", "G"])
@pytest.mark.parametrize(
    "cards", [{}, {"RADESYS": "FK4"}, {"EQUINOX": 1950.0}, {"RADESYS": "FK5", "EQUINOX": 1975.0}]
)
def test_a_healpix_mask_lands_on_its_source_in_any_equinox(cards, frame):
    patch = image(100, 0.04, (10, 0), **cards)
    system = cards.get("RADESYS", "FK4" if cards else "ICRS").lower()
    year = {"equinox": "J1975"} if system == "fk5" else {}
    source = SkyCoord(10, 0, unit="deg", frame=system, **year)
    place = (source.icrs if frame == "C" else source.galactic).cartesian.xyz.value
    mask = np.ones(12 * 512**2, np.float32)
    mask[hp.query_disc(512, place, np.radians(0.5))] = 0
    y, x = np.nonzero(~kept_on(Map(mask, Sphere(512, frame)), patch))
    assert np.hypot(x.mean() - 49.5, y.mean() - 49.5) < 1


def test_images_of_two_equinoxes_are_on_different_grids():
    old, new = image(60, 0.05, (10, 0), RADESYS="FK4"), image(60, 0.05, (10, 0))
    assert not same_grid(old, new)
    found = regrid(Map(old.directions()[2], old), new).values
    np.testing.assert_allclose(found[20:-20, :20], new.directions()[2, 20:-20, :20], atol=2e-5)


@pytest.mark.parametrize("projection", ["CAR", "CEA", "MER"])
@pytest.mark.parametrize("left", [104, 184, 186, -174])
def test_cylindrical_cut_outs_cross_the_seam(projection, left):
    sky = image(40, 0.2, (0, 0), projection=projection, CRPIX1=left / 0.2 + 0.5)
    mask = image(100, 0.1, (0, 0), projection=projection, CRPIX1=(left % 360 + 1) / 0.1 + 0.5)
    assert kept_on(Map(np.ones(mask.shape), mask), sky).all()
    x, y, _ = sky.directions()[:, 20]
    expected = np.radians(left - 0.1 - 0.2 * np.arange(40))
    np.testing.assert_allclose(np.angle((x + 1j * y) * np.exp(-1j * expected)), 0, atol=1e-9)


@pytest.fixture(scope="module")
def e_modes():
    return draw_modes(Sphere(128, "C"), lambda ell: ell > 100, lmax=200, rng=0, field="E")


@pytest.mark.parametrize("cards", [{}, {"CDELT1": 0.3}, {"CROTA2": 50.0}, {"CRVAL2": -85.0}])
def test_q_and_u_on_local_meridians_are_turned_onto_the_grid(e_modes, cards):
    patch = image(100, 0.3, (0, -57.5), projection="ZEA", **cards)
    stokes, ratios = polarisation_on(patch, e_modes), {}
    for north in ("local", "centre"):
        stated = replace(patch, north=north)
        weights = taper(Map(np.ones(patch.shape), stated), 11)
        modes = analyse(Weighting(weights).apply(Map(stokes, stated)), lmax=250)
        ratios[north] = np.sum(abs(modes["B"].values) ** 2) / np.sum(abs(modes["E"].values) ** 2)
    assert ratios["local"] < 0.015 < 0.07 < ratios["centre"]


def test_regridding_turns_q_and_u_to_the_new_frame(e_modes):
    centre = SkyCoord(30, 10, unit="deg").galactic
    source = image(60, 0.05, (centre.l.deg, centre.b.deg), axes=("GLON", "GLAT"), CROTA2=20.0)
    target = image(9, 0.04, (30, 10), CDELT1=0.04)
    found = regrid(Map(polarisation_on(source, e_modes), source), target, pixel_window=False)
    expected = polarisation_on(target, e_modes)
    assert np.std(found.values - expected) < 0.03 * np.sqrt(np.mean(expected**2))


@pytest.mark.parametrize("step", [-0.2, 0.2])
def test_regridding_turns_q_and_u_pixel_by_pixel_between_projections(e_modes, step):
    source = image(100, 0.2, (0, 0), projection="CAR", CRPIX2=275.5, CDELT2=0.14, CDELT1=step)
    target = image(30, 0.25, (0, -31.5), projection="ZEA", CROTA2=20.0)
    expected = flatten(Map(polarisation_on(target, e_modes), replace(target, north="local")))
    sky = Map(polarisation_on(source, e_modes), source)
    found = regrid(sky, expected.geometry, pixel_window=False)
    assert np.std(found.values - expected.values) < 0.003 * np.std(expected.values)


def test_a_cylinder_that_is_turned_over_keeps_its_longitudes():
    patch = image(10, 0.2, (0, 0), projection="CAR", CRPIX1=600, LATPOLE=-90.0)
    expected = wcs_of(patch).pixel_to_world(0, 0).cartesian.xyz.value
    np.testing.assert_allclose(patch.directions()[:, 0, 0], expected)
