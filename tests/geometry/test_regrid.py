import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS

from mdmc_sphere.errors import InputError
from mdmc_sphere.geometry.base import Map
from mdmc_sphere.geometry.fill import prepare_fill
from mdmc_sphere.geometry.masks import kept_on
from mdmc_sphere.geometry.patch.patch import patch_from_wcs, turn_of_north
from mdmc_sphere.geometry.patch.regrid import common_grid, regrid


def observe(patch, *, average):
    """A fixed pattern of waves on the sky, at the pixels' centres or averaged over them."""
    waves = np.random.default_rng(0).uniform(-1, 1, (12, 3)) * 4000
    directions = patch.directions()
    along_y, along_x = np.gradient(directions, axis=(1, 2))
    phase, per_row, per_column = (np.tensordot(waves, v, 1) for v in (directions, along_y, along_x))
    window = np.sinc(per_row / (2 * np.pi)) * np.sinc(per_column / (2 * np.pi)) if average else 1
    return Map((np.cos(phase) * window).sum(axis=0), patch)


@pytest.mark.parametrize("average", [True, False])
@pytest.mark.parametrize("steps", [(-0.008, 0.008), (0.02, 0.012)])
def test_a_regridded_image_is_what_the_new_pixels_would_have_seen(sky_patch, steps, average):
    source = sky_patch((120, 131), (-0.016, 0.016))
    target = sky_patch((40, 41), steps, turn_deg=35, centre=(30.013, 10.02))
    found = regrid(observe(source, average=average), target, pixel_window=average).values
    expected = observe(target, average=average).values
    assert np.std(found - expected) < 2e-3 * np.std(expected)


def test_missing_pixels_and_the_outside_stay_missing(sky_patch):
    source, target = sky_patch((20, 20), (-0.02, 0.02)), sky_patch((60, 60), (-0.01, 0.01))
    values = np.full(source.shape, 3.0)
    values[10, 10] = np.nan
    found = regrid(Map(values, source), target).values
    expected = np.full(target.shape, np.nan)
    expected[10:50, 10:50] = 3
    expected[29:33, 29:33] = np.nan
    np.testing.assert_allclose(found, expected)
    assert common_grid([source, target]) is target


def test_of_equally_fine_grids_the_commonest_is_kept(sky_patch):
    usual, odd = sky_patch((60, 60), (-0.01, 0.01)), sky_patch((50, 60), (-0.009999, 0.01))
    assert common_grid([odd, usual, usual]) is usual


def test_a_border_does_not_add_to_the_turn_of_north(sky_patch):
    patch = sky_patch((60, 60), (-0.01, 0.01))
    padded = prepare_fill(Map(np.ones(patch.shape), patch)).geometry
    assert turn_of_north(padded) <= turn_of_north(patch)


def test_a_small_hole_survives_on_a_coarser_grid(sky_patch):
    fine, coarse = sky_patch((60, 60), (-0.01, 0.01)), sky_patch((10, 10), (-0.05, 0.05))
    kept = np.ones(fine.shape)
    kept[30, 34] = 0
    assert not kept_on(Map(kept, fine), coarse)[5, 5]


@pytest.mark.parametrize("centre", [(35, 10), (210, -10)])
def test_images_of_different_places_are_refused(sky_patch, centre):
    source, target = (sky_patch((9, 9), (-0.02, 0.02), centre=c) for c in ((30, 10), centre))
    with pytest.raises(InputError, match="do not overlap"):
        regrid(Map(np.ones((9, 9)), source), target)


def square(axis, size, step_deg, centre=(0.0, 0.0)):
    wcs = WCS(naxis=2)
    other = "DEC-" if axis == "RA--" else f"{axis[0]}LAT"
    wcs.wcs.ctype, wcs.wcs.crval = [f"{axis}-TAN", f"{other}-TAN"], centre
    wcs.wcs.crpix, wcs.wcs.cdelt = [(size + 1) / 2] * 2, [-step_deg, step_deg]
    return patch_from_wcs(wcs, (size, size))


def test_a_galactic_image_lands_where_it_lies_on_an_equatorial_grid():
    centre = SkyCoord(30, 10, unit="deg").galactic
    source = square("GLON", 60, 0.02, (centre.l.deg, centre.b.deg))
    target = square("RA--", 20, 0.015, (30, 10))
    x, y, z = source.directions()
    declination = SkyCoord(np.arctan2(y, x), np.arcsin(z), unit="rad", frame="galactic").icrs.dec
    found = regrid(Map(declination.deg, source), target).values
    np.testing.assert_allclose(found, np.degrees(np.arcsin(target.directions()[2])), atol=2e-3)


def test_an_ecliptic_image_lands_where_it_lies_on_an_equatorial_grid():
    # The two share their origin, but are 23 degrees askew.
    source, target = square("ELON", 60, 0.02), square("RA--", 20, 0.015)
    _, y, z = source.directions()
    tilt = np.radians(23.4393)
    found = regrid(Map(y * np.sin(tilt) + z * np.cos(tilt), source), target).values
    np.testing.assert_allclose(found, target.directions()[2], atol=4e-5)


def test_other_coordinates_are_regridded_only_among_themselves():
    axis = "SLON"
    source, target = square(axis, 60, 0.02), square(axis, 20, 0.015)
    sky = Map(np.degrees(np.arcsin(source.directions()[2])), source)
    expected = np.degrees(np.arcsin(target.directions()[2]))
    np.testing.assert_allclose(regrid(sky, target).values, expected, atol=2e-3)
    for convert in (regrid, kept_on):
        with pytest.raises(InputError, match=f"{axis} and RA"):
            convert(sky, square("RA--", 20, 0.015))


def test_terrestrial_coordinates_are_not_regridded():
    with pytest.raises(InputError, match="TLON and TLON"):
        regrid(Map(np.ones((9, 9)), square("TLON", 9, 0.02)), square("TLON", 9, 0.01))
