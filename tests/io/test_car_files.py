import numpy as np
import pytest
from astropy.io import fits
from pixell import enmap

import mdmc_sphere as mdmc
from mdmc_sphere.geometry.car.car import Car
from mdmc_sphere.io.maps.arrays import as_map


def pixell_map(box_deg, res_deg=1.0, **options):
    shape, wcs = enmap.fullsky_geometry(res=np.radians(res_deg), **options)
    whole = enmap.enmap(np.random.default_rng(0).normal(size=(3, *shape)), wcs)
    return whole if box_deg is None else whole.submap(np.radians(box_deg))


@pytest.mark.parametrize("variant", ["fejer1", "CC"])
@pytest.mark.parametrize("box", [None, [[-60, 30], [20, -40]], [[-9, 220], [9, 150]]])
def test_maps_go_from_pixell_and_back_with_their_coordinates(tmp_path, box, variant):
    theirs = pixell_map(box, variant=variant)
    enmap.write_map(str(tmp_path / "in.fits"), theirs)
    sky = mdmc.read_map(tmp_path / "in.fits", fields="IQU", polcconv="COSMO")
    dec, ra = theirs.posmap()
    np.testing.assert_allclose(sky.geometry.directions()[1], np.cos(dec) * np.sin(ra), atol=1e-9)
    np.testing.assert_allclose(sky.geometry.directions()[2], np.sin(dec), atol=1e-9)
    assert as_map(theirs, "the map").geometry == sky.geometry

    mdmc.write_map(tmp_path / "out.fits", sky)
    again = enmap.read_map(str(tmp_path / "out.fits"))
    np.testing.assert_array_equal(again, theirs)
    for key in ("crpix", "crval", "cdelt"):
        np.testing.assert_allclose(getattr(again.wcs.wcs, key), getattr(theirs.wcs.wcs, key))


def test_u_has_the_sign_that_pixell_reads(tmp_path):
    theirs = pixell_map([[-60, 30], [20, -40]])
    header = theirs.wcs.to_header()
    header.update(WCSAXES=3, CTYPE3="STOKES", CRPIX3=1, CRVAL3=1, CDELT3=1, POLCCONV="IAU")
    fits.writeto(path := tmp_path / "act.fits", np.array(theirs), header)
    found = mdmc.read_map(path, fields="IQU").values
    np.testing.assert_array_equal(found, enmap.read_map(str(path)))
    np.testing.assert_array_equal(found[2], -theirs[2])


@pytest.mark.parametrize(
    ("half_deg", "options", "kind"),
    [
        (5, {}, mdmc.Patch),
        (5, {"flat": False}, Car),
        (12, {}, Car),
        (12, {"flat": True}, mdmc.Patch),
        (12, {"periodic": True}, mdmc.Patch),
    ],
)
def test_a_small_image_is_flat_and_a_written_one_keeps_its_kind(tmp_path, half_deg, options, kind):
    box = half_deg * np.array([[-1, 1], [1, -1]])
    enmap.write_map(str(tmp_path / "in.fits"), pixell_map(box)[0])
    sky = mdmc.read_map(tmp_path / "in.fits", **options)
    mdmc.write_map(tmp_path / "out.fits", sky)
    assert type(sky.geometry) is type(mdmc.read_map(tmp_path / "out.fits").geometry) is kind


@pytest.mark.parametrize(
    ("cards", "options", "cause"),
    [
        ({"CRVAL2": 30.0}, {}, "rows are not parallels"),
        ({"CDELT1": -0.97}, {}, "whole number of times"),
        ({"RADESYS": "FK4", "EQUINOX": 1950.0}, {}, "J2000"),
        ({}, {"flat": True}, "too wide for a flat patch"),
        ({}, {"frame": "G"}, "frame C by its CTYPE"),
    ],
)
def test_a_wide_image_that_is_no_grid_on_the_sphere_is_refused(tmp_path, cards, options, cause):
    theirs = pixell_map([[-40, 50], [40, -50]])[0]
    header = theirs.wcs.to_header()
    header.update(cards)
    fits.writeto(tmp_path / "odd.fits", np.array(theirs), header)
    with pytest.raises(mdmc.InputError, match=cause):
        mdmc.read_map(tmp_path / "odd.fits", **options)


@pytest.mark.parametrize(
    ("cards", "options", "north"),
    [
        ({}, {}, None),
        ({"FLATPOL": False}, {}, "local"),
        ({"FLATPOL": False}, {"north": "centre"}, "centre"),
    ],
)
def test_a_patch_hears_what_its_q_and_u_refer_to(tmp_path, cards, options, north):
    header = {"CTYPE1": "RA---ZEA", "CTYPE2": "DEC--ZEA", "CDELT1": -0.1, "CDELT2": 0.1}
    header |= {"CRVAL2": -57.5, "POLCCONV": "IAU", **cards}
    fits.writeto(
        tmp_path / "spt.fits", np.random.default_rng(0).random((3, 9, 9)), fits.Header(header)
    )
    sky = mdmc.read_map(tmp_path / "spt.fits", fields="QU", **options)
    mdmc.write_map(tmp_path / "out.fits", sky)
    assert (
        sky.geometry.north
        == mdmc.read_map(tmp_path / "out.fits", fields="QU").geometry.north
        == north
    )
