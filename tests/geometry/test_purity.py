import healpy as hp
import numpy as np
import pytest

from mdmc_sphere import Car, Map, Patch, Sphere, Transform
from mdmc_sphere.geometry.fill import prepare_fill
from mdmc_sphere.geometry.harmonics import analyse, combine, cross_power, draw_modes, synthesise
from mdmc_sphere.geometry.masks import trusted_region
from mdmc_sphere.geometry.purity import Purifier, pure_taper
from mdmc_sphere.geometry.spherical import coupling as spherical

SPHERE = Sphere(32)
PIXEL = {"pixel_rad": (2e-3, 2.4e-3), "rotation_rad": 0.4, "mirrored": True}


def cut_sky(kind, field):
    """A white sky of one field, the kept pixels, and the last multipole to look at."""

    def draw(geometry, lmax):
        modes = draw_modes(
            geometry, lambda ell: np.exp(-((2 * ell / lmax) ** 4)), lmax=lmax, rng=0, field=field
        )
        return synthesise({field: modes})

    if kind == "sphere":
        x, y, _ = SPHERE.directions()
        return draw(SPHERE, 80), Map((x > -0.3) & (y < 0.99), SPHERE), 64
    if kind == "car":
        car = Car((50, 90), (1.5, -1.5), (-44.25, 60))
        return draw(car, 100), Map(np.ones(car.shape), car), 80
    patch, kept = Patch((60, 51), **PIXEL), np.ones((60, 51))
    kept[12:14, 30:33] = 0
    sky = draw(Patch((128, 128), periodic=True, **PIXEL), 1200).values[:, :60, :51]
    return Map(sky, patch), Map(kept, patch), 1000


@pytest.mark.parametrize("kind", ["sphere", "patch", "car"])
def test_no_e_reaches_pure_b(kind):
    power = {}
    for field in "EB":
        sky, kept, lmax = cut_sky(kind, field)
        sky.values[:, kept.values == 0] = np.nan
        purifier = Purifier(*pure_taper(kept), kept=kept)
        modes = purifier.apply(sky, lmax=lmax, pixel_window=False)
        ell = sky.geometry.layout(lmax).shells.ell
        power[field] = cross_power([modes]).ravel()[(ell > lmax / 4) & (ell < 0.7 * lmax)].mean()
    assert power["E"] < 1e-5 * power["B"]


def test_pure_b_is_the_weighted_scalar_that_healpy_makes_of_b():
    sky, kept, lmax = cut_sky("sphere", "B")
    purifier = Purifier(*pure_taper(kept), kept=kept)
    ell = np.arange(81.0)
    factor = np.sqrt(np.maximum((ell - 1) * ell * (ell + 1) * (ell + 2), 1))
    b = hp.map2alm([0 * kept.values, *sky.values], lmax=80, iter=6)[2]
    scalar = hp.alm2map(hp.almxfl(b, factor), 32) * purifier.weights.values
    expected = hp.almxfl(hp.map2alm(scalar, lmax=lmax, iter=0), 1 / factor)
    high = hp.Alm.getlm(lmax)[0] > 15
    found = purifier.apply(sky, lmax=lmax).values
    assert np.std((found - expected)[high]) < 0.01 * np.std(expected[high])


def test_the_coupling_keeps_the_closed_form_of_white_noise_at_low_l_however_far_it_reaches():
    kept = cut_sky("sphere", "B")[1]
    purifier = Purifier(*pure_taper(kept), kept=kept)
    coupling = purifier.coupling(1500)
    white = (coupling.ell[:, None] >= 2) * 1.0
    found = coupling.spread(white, "pure B")[2:1500, 0]
    expected = purifier.white_noise(coupling.ell, [np.ones(1)])[2:1500, 0]
    np.testing.assert_allclose(found, expected, rtol=0.01)
    weights = np.random.default_rng(0).random(white.shape) * (
        coupling.ell[:, None] < 2 * spherical._LOW_MULTIPOLES
    )
    assert np.sum(coupling.gather(weights, "pure B") * white) == pytest.approx(
        np.sum(weights * coupling.spread(white, "pure B")), rel=1e-4
    )


def test_a_sky_too_narrow_for_the_taper_gets_none():
    assert pure_taper(Map(abs(SPHERE.directions()[2]) < 0.05, SPHERE)) is None


@pytest.mark.parametrize("kind", ["sphere", "patch", "car"])
def test_the_fill_keeps_e_out_of_the_b_map_and_leaves_q_and_u(kind):
    sky, kept, lmax = cut_sky(kind, "E")
    fill = prepare_fill(kept)
    trusted = trusted_region(kept, np.degrees(2 * np.sqrt(kept.geometry.pixel_area))).values > 0
    plain = analyse(fill.apply(sky), lmax=lmax, pixel_window=False)
    pure = fill.purified(plain, Transform())

    def leak(modes):
        term = modes["B"], lambda ell: ell > lmax / 8
        high = combine([term], geometry=fill.geometry, lmax=lmax, pixel_window=False)
        return np.mean(fill.crop(synthesise({"T": high})).values[trusted] ** 2)

    assert leak(pure) < 0.1 * leak(plain)
    change = fill.crop(synthesise(pure)).values - fill.crop(synthesise(plain)).values
    assert change[:, trusted].std() < 0.03 * sky.values.std()
