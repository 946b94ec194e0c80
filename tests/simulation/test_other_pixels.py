import healpy as hp
import numpy as np
import pytest

import mdmc_sphere as mdmc
from mdmc_sphere.geometry.car.car import Car
from mdmc_sphere.geometry.pixels import pixels_of

STRIP = Car.covering(90, lat_deg=(-60, 21))


def test_a_seed_gives_one_sky_on_any_pixels_and_in_any_frame():
    galactic, strip = (
        mdmc.simulate("planck", nside=16, geometry=each, channels=["143"], rng=1)
        for each in (mdmc.Sphere(128, "G"), STRIP)
    )
    places = hp.Rotator(coord="CG")(hp.vec2ang(STRIP.directions().reshape(3, -1).T))
    for view in (lambda each: each.maps["143"], lambda each: each.truth.map("cmb")):
        expected = hp.get_interp_val(view(galactic).values, *places)
        assert view(strip).geometry == STRIP
        assert np.std(view(strip).values.ravel() - expected) < 0.05 * expected.std()
    assert (
        hp.get_interp_val(galactic.mask.values, *places)[strip.mask.values.ravel() > 0].mean()
        > 0.99
    )


def test_the_noise_of_a_pixel_follows_its_area():
    observed = mdmc.simulate("planck", nside=8, geometry=STRIP, channels=["143"], splits=2, rng=2)
    first, second = observed.splits("143")
    power = np.square((first.values - second.values) / 2, dtype=float) * pixels_of(STRIP).areas
    by_latitude = power.reshape(3, -1).mean(axis=1)
    np.testing.assert_allclose(by_latitude, observed.truth.noise["T"][0, 2], rtol=0.07)


@pytest.mark.parametrize(
    ("preset", "options", "cause"),
    [
        ("planck", {"geometry": STRIP, "nside": 64}, "lower `nside`"),
        ("planck", {"geometry": mdmc.Patch((8, 8), (0.01, 0.01))}, "a Car or a Sphere"),
        ("ground", {"geometry": Car.covering(60, lat_deg=(60, 90)), "nside": 32}, "observes no"),
    ],
)
def test_pixels_that_cannot_see_the_sky_are_refused(preset, options, cause):
    with pytest.raises(mdmc.InputError, match=cause):
        mdmc.simulate(preset, **options)
