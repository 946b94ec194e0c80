import healpy as hp
import numpy as np
import pytest
from pixell import curvedsky, enmap
from scipy.spatial import KDTree

from mdmc_sphere.errors import InputError
from mdmc_sphere.geometry.base import Map, Modes
from mdmc_sphere.geometry.car.car import Car, car_from_wcs, car_wcs
from mdmc_sphere.geometry.fill import prepare_fill
from mdmc_sphere.geometry.harmonics import analyse, combine, cross_power, draw_modes, synthesise
from mdmc_sphere.geometry.healpix.sphere import Sphere
from mdmc_sphere.geometry.masks import kept_on, make_weights, taper
from mdmc_sphere.geometry.pixels import pixels_of
from mdmc_sphere.geometry.preview import preview
from mdmc_sphere.geometry.weighting import Weighting

LMAX = 50
CUTS = {
    "sky": np.s_[:, :],
    "strip": np.s_[15:55, :],
    "across 0": np.s_[20:50, 60:130],
    "turned over": np.s_[49:19:-1, 129:59:-1],
    "cap": np.s_[:30, :],
}


def sky_modes(geometry, lmax=LMAX, seed=0):
    rng = np.random.default_rng(seed)
    return {f: draw_modes(geometry, lambda ell: 1, lmax=lmax, rng=rng, field=f) for f in "TEB"}


def stacked(modes):
    return np.array([each.values for each in modes.values()])


def on_pixell(variant, cut):
    shape, wcs = enmap.fullsky_geometry(res=np.radians(2), variant=variant)
    if cut != "across 180":
        return enmap.zeros((3, *shape), wcs)[:, *CUTS[cut]].copy()
    wcs.wcs.crpix[0] += 30
    wcs.wcs.crpix[1] -= 20
    return enmap.zeros((3, 30, 70), wcs)


@pytest.mark.parametrize("variant", ["fejer1", "CC"])
@pytest.mark.parametrize("cut", [*CUTS, "across 180"])
def test_transforms_agree_with_pixell(variant, cut):
    theirs = on_pixell(variant, cut)
    car = car_from_wcs(theirs.wcs, theirs.shape[1:])
    modes = sky_modes(car)
    curvedsky.alm2map(stacked(modes), theirs)
    np.testing.assert_allclose(synthesise(modes).values, theirs, atol=1e-9 * theirs.std())

    if cut == "cap":  # where pixell's weighted sum is inexact; the whole sky's transform is not
        whole = on_pixell(variant, "sky")
        whole[:, *CUTS[cut]] = theirs
        expected = curvedsky.map2alm(whole, lmax=LMAX)
    else:
        expected = curvedsky.map2alm(theirs, lmax=LMAX)
    found = analyse(Map(np.array(theirs), car), lmax=LMAX, pixel_window=False)
    np.testing.assert_allclose(stacked(found), expected, atol=1e-9)


@pytest.mark.parametrize("first", [-90, -88.5])
def test_the_whole_sky_is_exact_up_to_its_last_multipole(first):
    car = Car((60 + (first == -90), 120), (3, -3), (first, 180))
    modes = sky_modes(car, car.lmax)
    found = analyse(synthesise(modes), lmax=car.lmax, pixel_window=False)
    np.testing.assert_allclose(stacked(found), stacked(modes), atol=1e-10)


def test_rings_that_follow_no_rule_still_sum_a_tapered_map():
    odd, whole = Car((30, 180), (1.9, -2), (-31.3, 7.3)), Car.covering(120)
    found = []
    for car in (odd, whole):
        weight = np.exp(-(((car.directions()[2] + 0.06) / 0.11) ** 2))
        sky = Map(weight * synthesise(sky_modes(car)).values, car)
        found.append(stacked(analyse(sky, lmax=LMAX, pixel_window=False)))
    np.testing.assert_allclose(*found, atol=1e-5)


def averaged(modes, car, n=7):
    """The sky's mean over each pixel, by Gauss's rule on shifted grids."""
    nodes, weights = np.polynomial.legendre.leggauss(n)
    total = 0
    for i, j in np.ndindex(n, n):
        first = np.add(car.first_deg, np.multiply(car.step_deg, [nodes[i] / 2, nodes[j] / 2]))
        moved = Car(car.shape, car.step_deg, tuple(first))
        at = {f: Modes(each.values, moved, each.lmax, False, f) for f, each in modes.items()}
        total += weights[i] * weights[j] / 4 * synthesise(at).values
    return total


def test_the_pixel_window_is_that_of_averaging_over_each_pixel():
    car = Car.covering(180)
    modes = sky_modes(car, 45)
    means, options = averaged(modes, car, n=4), {"geometry": car, "lmax": 45}
    made = {f: combine([(m, np.ones_like)], pixel_window=True, **options) for f, m in modes.items()}
    np.testing.assert_allclose(synthesise(made).values, means, atol=2e-3 * means.std())
    for field, each in analyse(Map(means, car), lmax=45).items():
        bare = combine([(each, np.ones_like)], pixel_window=False, **options)
        assert np.std(bare.values - modes[field].values) < 1e-3


def test_white_noise_stays_white_under_the_window():
    car, rng = Car.covering(60, lat_deg=(-60, 20)), np.random.default_rng(1)
    pixels, power = pixels_of(car), 0
    for _ in range(8):
        noise = Map(rng.standard_normal(car.shape) / np.sqrt(pixels.areas), car)
        power += cross_power([analyse(noise, lmax=149)["T"]])[:, 0, 0] / 8
    bands = power[30:].reshape(4, 30).mean(axis=1) / pixels.mean(np.ones(car.shape))
    np.testing.assert_allclose(bands, 1, atol=0.03)


@pytest.mark.parametrize("lon", [(-180, 180), (150, -120), (-170, 170)])
@pytest.mark.parametrize("reach", [8, 40])
def test_distances_are_along_great_circles(lon, reach):
    car = Car.covering(90, lat_deg=(-90, 30), lon_deg=lon)
    kept = np.random.default_rng(2).random(car.shape) > 0.004
    points = np.moveaxis(car.directions(), 0, -1)
    expected = np.degrees(2 * np.arcsin(KDTree(points[~kept]).query(points)[0] / 2))
    found = np.degrees(pixels_of(car).distance(kept, np.radians(reach), 1))
    error = np.minimum(found, reach) - np.minimum(expected, reach)
    assert np.abs(error).max() < (1e-3 if reach == 8 else reach / 8)


def test_a_dipole_is_removed_with_the_pixels_areas():
    car = Car.covering(120, lat_deg=(-80, 20), lon_deg=(100, -60))
    weights, (x, y, z) = taper(Map(np.ones(car.shape), car)), car.directions()
    left = Weighting(weights).apply(Map(5 + 3 * x - y + z**2, car))
    alm = analyse(left, lmax=2, pixel_window=False)["T"].values
    assert np.abs(alm[[0, 1, 3]]).max() < 1e-8 < 1e-3 < abs(alm[2])


@pytest.mark.parametrize("lon", [(-180, 180), (170, -100), (-176, 176)])
def test_a_fill_keeps_the_image_and_fades_in_its_border(lon):
    car = Car.covering(120, lat_deg=(-50, 20), lon_deg=lon)
    kept = np.ones(car.shape, bool)
    kept[10:15, :7] = False
    fill = prepare_fill(Map(kept, car))
    filled = fill.apply(Map(np.where(kept, 7.0, np.nan), car))
    np.testing.assert_allclose(fill.crop(filled).values, 7, rtol=1e-6)
    assert filled.values[[0, -1]].max() < 1
    places = Map(fill.geometry.directions(), fill.geometry)
    np.testing.assert_allclose(fill.crop(places).values, car.directions(), atol=1e-12)


def test_one_taper_lies_on_a_strip_and_on_galactic_healpix():
    strip, sphere = Car.covering(30, lat_deg=(-60, 20)), Sphere(64, "G")
    mask = Map(np.abs(sphere.directions()[2]) > 0.3, sphere)
    weights = make_weights([strip, sphere], mask=mask, width_deg=8)
    on_strip = hp.get_interp_val(
        weights[sphere].values,
        *hp.Rotator(coord="CG")(hp.vec2ang(strip.directions().reshape(3, -1).T)),
    )
    assert np.std(on_strip - weights[strip].values.ravel()) < 0.005
    first, second = (pixels_of(g).mean(w.values**2) for g, w in weights.items())
    assert first == pytest.approx(second, rel=2e-3)
    assert not weights[sphere].values[mask.values == 0].any()


def test_a_small_hole_survives_on_coarser_unrelated_pixels():
    sphere, car = Sphere(128, "G"), Car.covering(240)
    kept = np.ones(sphere.shape)
    kept[holes := np.random.default_rng(3).integers(len(kept), size=20)] = 0
    under = pixels_of(car).locate(np.array(hp.Rotator(coord="GC")(hp.pix2vec(128, holes))))
    found = kept_on(Map(kept, sphere), car)
    assert not found.ravel()[under].any()
    assert (~found).sum() <= 25


@pytest.mark.parametrize("car", [Car.covering(240), Car((20, 240), (9, -1.5), (-85.5, 0))])
def test_missing_healpix_pixels_stay_out_beside_car_pixels_of_less_mean_area(car):
    sphere = Sphere(16, "G")
    seen = np.random.default_rng(0).random(sphere.shape) > 0.02
    weights = make_weights([sphere, car], observed=[Map(seen, sphere)], width_deg=0)
    assert not weights[sphere].values[~seen].any()


@pytest.mark.parametrize("other", [Car.covering(240), Sphere(16, "C")])
def test_a_mask_gives_no_weight_to_its_own_masked_pixels_beside_other_pixels(other):
    geometries, rng = [Sphere(16, "G"), other], np.random.default_rng(0)
    for own in geometries:
        kept = rng.random(own.shape) > 0.02
        weights = make_weights(geometries, mask=Map(kept, own), width_deg=0)
        assert not weights[own].values[~kept].any()


def test_a_ring_on_a_pole_has_an_area_under_no_rule():
    car = Car((23, 45), (-8, -8), (90, 0))  # McEwen and Wiaux's rings
    areas = pixels_of(car).areas
    assert areas[0] == pytest.approx(areas[1] / 12, rel=0.01)
    assert pixels_of(car).mean(np.ones(car.shape)) == pytest.approx(1, abs=1e-3)


def test_a_header_that_turns_the_sky_over_is_not_read_as_upright():
    wcs = car_wcs(Car.covering(60, lat_deg=(10, 30), lon_deg=(0, 40)))
    wcs.wcs.latpole = -90
    with pytest.raises(InputError, match="LATPOLE"):
        car_from_wcs(wcs, (20, 40))


@pytest.mark.parametrize("arcmin", [100, 150, 180, 270])
def test_weights_given_back_as_the_mask_keep_the_same_pixels(arcmin):
    strip, sphere = Car.covering(arcmin, lat_deg=(-54, 18)), Sphere(16, "G")
    mask = Map(np.abs(sphere.directions()[2]) > 0.3, sphere)
    first = make_weights([strip, sphere], mask=mask, width_deg=1)
    for stored in first.values():
        again = make_weights([strip, sphere], mask=stored)
        for geometry, weights in first.items():
            np.testing.assert_array_equal(again[geometry].values > 0, weights.values > 0)


@pytest.mark.parametrize("step", [(2, -2), (-2, 2)])
def test_a_picture_has_north_up_and_east_to_the_left(step):
    car = Car((20, 30), step, (-9.5 * step[0], -14.5 * step[1]))
    _, y, z = preview(Map(car.directions(), car))
    assert (np.diff(z, axis=0) > 0).all()
    assert (np.diff(y, axis=1) < 0).all()


def test_world_coordinates_are_those_of_the_pixels():
    car = Car.covering(30, lat_deg=(-40, 10), lon_deg=(160, -150), frame="G")
    assert car_from_wcs(car_wcs(car), car.shape) == car
    place = car_wcs(car).pixel_to_world(99, 0)
    np.testing.assert_allclose(place.cartesian.xyz.value, car.directions()[:, 0, 99])
    assert place.frame.name == "galactic"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (((10, 99), (1, 0.7), (0, 0)), "whole number of times"),
        (((10, 361), (1, 1), (0, 0)), "keep the first 360"),
        (((100, 10), (1, 1), (0, 0)), "past a pole"),
        (((10, 10), (1, 0), (0, 0)), "step_deg"),
    ],
)
def test_impossible_grids_are_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        Car(*arguments)
