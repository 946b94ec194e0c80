import healpy as hp
import numpy as np
import pytest

from mdmc_sphere.errors import DataWarning, InputError
from mdmc_sphere.geometry.base import Map
from mdmc_sphere.geometry.depth import Depths
from mdmc_sphere.geometry.healpix.sphere import Sphere
from mdmc_sphere.geometry.masks import kept_on, make_weights, observed, taper, trusted_region
from mdmc_sphere.geometry.patch.patch import Patch
from mdmc_sphere.geometry.weighting import Weighting


def half_cosine(fraction):
    return np.sin(np.pi / 2 * np.clip(fraction, 0, 1)) ** 2


def cut_sky(nside):
    """A mask of a belt and two discs, one on a pole, and the degrees from each pixel to it."""
    sphere = Sphere(nside)
    x, _, z = sphere.directions()
    belt = np.degrees(np.arcsin(abs(z))) - 15
    disc = np.degrees(np.arccos(0.6 * x + 0.8 * z)) - 5
    distance = np.minimum.reduce([belt, disc, np.degrees(np.arccos(-z)) - 3])
    return Map(distance > 0, sphere), distance


def test_taper_follows_the_distance_to_the_nearest_masked_pixel():
    sphere = Sphere(16)
    kept = np.random.default_rng(0).random(sphere.shape) > 0.01
    points = sphere.directions()
    distance = np.arccos(np.clip((points.T @ points[:, ~kept]).max(axis=1), -1, 1))
    weights = taper(Map(kept, sphere), 12).values
    np.testing.assert_allclose(weights, half_cosine(np.degrees(distance) / 12), atol=1e-6)


def test_a_wide_taper_found_on_a_coarser_grid_is_as_good():
    mask, distance = cut_sky(512)
    weights = taper(mask, 3).values
    np.testing.assert_array_equal(weights > 0, mask.values > 0)
    # Masked centres lie up to a pixel, 0.11 degrees, inside the true outline.
    assert np.abs(weights - half_cosine((distance + 0.05) / 3)).max() < 0.04


@pytest.mark.parametrize("width_deg", [0, 0.3])
def test_a_width_under_a_pixel_leaves_the_mask_binary(width_deg):
    mask, _ = cut_sky(32)
    np.testing.assert_array_equal(taper(mask, width_deg).values, mask.values)


def test_a_taper_that_eats_the_sky_is_warned_of():
    with pytest.warns(DataWarning, match="apodize_deg"):
        taper(cut_sky(16)[0], 90)


def test_any_two_valued_mask_is_binary():
    mask, _ = cut_sky(16)
    np.testing.assert_array_equal(
        taper(Map(255 * mask.values, mask.geometry)).values, taper(mask).values
    )


@pytest.mark.parametrize("scale", [1e-20, 1, 500])
def test_a_weighted_mask_is_kept_but_missing_pixels_are_tapered(scale):
    sphere = Sphere(16)
    z = sphere.directions()[2]
    mask = Map(scale * (2 + z), sphere)
    relative = mask.values / mask.values.max()
    np.testing.assert_allclose(taper(mask).values, relative, rtol=1e-6)

    seen = observed(Map(np.where(z < -0.9, np.nan, 1.0), sphere))
    weights = make_weights([sphere], mask=mask, observed=[seen, None])[sphere].values
    np.testing.assert_allclose(weights, relative * taper(seen).values, rtol=1e-5)


def test_ripples_of_a_smoothed_mask_do_not_count_as_kept():
    mask, distance = cut_sky(32)
    smooth = hp.smoothing(mask.values, fwhm=np.radians(5))
    assert smooth[distance < -10].max() > 0
    assert not taper(Map(smooth, mask.geometry)).values[distance < -10].any()


def test_every_nside_gets_one_taper_over_one_region():
    coarse, fine = Sphere(16), Sphere(64)
    mask, _ = cut_sky(128)
    weights = make_weights([coarse, fine, fine], mask=mask)
    np.testing.assert_allclose(
        weights[coarse].values, hp.ud_grade(weights[fine].values, 16), rtol=1e-5
    )
    whole = hp.ud_grade(mask.values, 16) == 1
    np.testing.assert_array_equal(weights[fine].values > 0, hp.ud_grade(whole * 1.0, 64))


@pytest.mark.parametrize("nside", [8, 12, 48, 64])
def test_a_resampled_mask_keeps_nothing_that_was_masked(nside):
    kept = kept_on(cut_sky(32)[0], Sphere(nside))
    distance, pixel_deg = cut_sky(nside)[1], 58.6 / min(nside, 32)
    assert not kept[distance < -1.9].any()
    assert kept[distance > 1.2 * pixel_deg].all()


def test_nothing_to_mask_gives_no_weights():
    sphere, patch = Sphere(4), Patch((8, 8), (0.01, 0.01), periodic=True)
    assert make_weights([patch]) is None
    assert make_weights([sphere], mask=Map(np.ones(192), sphere)) is None
    assert observed(Map(np.ones(192), sphere)) is None


def test_edges_of_a_patch_are_tapered_by_angle_not_by_pixel():
    patch = Patch((41, 81), tuple(np.radians([0.2, 0.1])))
    weights = make_weights([patch], width_deg=1)[patch].values
    np.testing.assert_allclose(weights[:9, 40], half_cosine(np.arange(1, 10) / 5), atol=1e-6)
    np.testing.assert_allclose(weights[20, :-13:-1], half_cosine(np.arange(1, 13) / 10), atol=1e-6)


def test_by_default_each_edge_takes_an_eighth_of_its_axis():
    patch = Patch((40, 80), (1e-3, 2e-3))
    weights = make_weights([patch])[patch].values
    np.testing.assert_allclose(weights[:9, 40], half_cosine(np.arange(1, 10) / 5), atol=1e-6)
    np.testing.assert_allclose(weights[20, :12], half_cosine(np.arange(1, 13) / 10), atol=1e-6)


def test_a_taper_crosses_the_edges_of_a_periodic_patch():
    patch = Patch((20, 30), (1e-3, 1e-3), periodic=True)
    kept = np.ones(patch.shape)
    kept[10, 15] = 0
    centred = taper(Map(kept, patch), 0.3).values
    cornered = taper(Map(np.roll(kept, (10, 15), (0, 1)), patch), 0.3).values
    np.testing.assert_array_equal(cornered, np.roll(centred, (10, 15), (0, 1)))


def test_a_healpix_mask_cuts_a_flat_image(sky_patch):
    patch = sky_patch((40, 40), (-0.5, 0.5), centre=(30, 15))
    mask = Map(cut_sky(128)[0].values, Sphere(128, "G"))
    kept = kept_on(mask, patch)
    latitude = np.degrees(np.arcsin(patch.directions()[2]))
    assert kept[latitude > 15.5].all()
    assert not kept[latitude < 14.5].any()


def test_the_trusted_region_keeps_its_distance():
    mask, distance = cut_sky(64)
    trusted = trusted_region(taper(mask), 4).values > 0
    assert trusted[distance > 4].all()
    assert not trusted[distance < 3].any()
    patch = Patch((10, 10), tuple(np.radians([1, 1])))
    assert trusted_region(Map(np.ones((10, 10)), patch), 2.5).values.sum() == 36


@pytest.mark.parametrize(
    ("values", "frame", "cause"),
    [
        (np.zeros(48), None, "keeps no pixel"),
        (np.linspace(-1, 1, 48), None, "is it a sky map"),
        (np.ones((3, 48)), None, "one map"),
        (np.arange(48) > 5, "supergalactic", "cannot be rotated"),
    ],
)
def test_unusable_masks_are_refused(values, frame, cause):
    with pytest.raises(InputError, match=cause):
        make_weights([Sphere(2, "G")], mask=Map(values, Sphere(2, frame)))


@pytest.mark.parametrize("nside", [2, 12, 128])
def test_offsets_are_those_that_healpy_fits(nside):
    sphere, rng = Sphere(nside), np.random.default_rng(0)
    kept = np.dot([1, 2, 0.5], sphere.directions()) > -0.5
    values = 7 + np.dot([3, -2, 5], sphere.directions()) + rng.standard_normal((3, *sphere.shape))
    expected = [hp.remove_dipole(np.where(kept, values[0], hp.UNSEEN)), *values[1:]]
    sky = Map(np.where(kept, values, np.nan), sphere)
    found = Weighting(Map(kept, sphere)).remove_offsets(sky).values
    np.testing.assert_allclose(found, np.where(kept, expected, 0), atol=1e-9)
    assert np.isnan(sky.values).any()


def test_float32_keeps_microkelvin_under_a_large_monopole():
    weights = taper(cut_sky(32)[0])
    sphere, noise = weights.geometry, np.random.default_rng(0).standard_normal(12288)
    values = (2.7e6 + 3e3 * sphere.directions()[0] + noise).astype(np.float32)
    single = Weighting(weights).apply(Map(values, sphere)).values
    double = Weighting(weights).apply(Map(values.astype(float), sphere)).values
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, double, atol=1e-3)
    np.testing.assert_allclose(sphere.directions() @ double, 0, atol=1e-4)


def test_a_patch_loses_its_weighted_mean():
    patch = Patch((2, 2), (0.01, 0.01))
    weighting = Weighting(Map(np.array([[1, 0.5], [0, 0.5]]), patch))
    weighted = weighting.apply(Map(np.array([[1, 2], [np.nan, 4]]), patch))
    np.testing.assert_allclose(weighted.values, [[-1, 0], [0, 1]])
    with pytest.raises(InputError, match="missing pixels"):
        weighting.apply(Map(np.array([[np.nan, 2], [3, 4]]), patch))


@pytest.mark.parametrize("geometry", [Sphere(16, "G"), Sphere(16, "C")])
def test_even_depth_stays_even_at_the_rim_of_coarser_hits(geometry):
    coarse = Sphere(8, "G")
    hits = Map(coarse.directions()[0] > 0, coarse)
    assert Depths({"a": lambda: hits}, geometry).weights(1) is None
