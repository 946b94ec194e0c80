import ducc0
import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

from mdmc_sphere.errors import InputError
from mdmc_sphere.geometry.base import Map, Transform
from mdmc_sphere.geometry.harmonics import analyse, draw_modes, pixel_window, synthesise
from mdmc_sphere.geometry.healpix import edges, rings
from mdmc_sphere.geometry.healpix.sphere import Sphere, nested_to_ring
from mdmc_sphere.geometry.preview import preview
from mdmc_sphere.geometry.spherical import ring_sums
from mdmc_sphere.geometry.weighting import Weighting


def red_sky(sphere, lmax, fields="TEB"):
    return {
        field: draw_modes(sphere, lambda ell: (ell + 1) ** -2.0, lmax=lmax, rng=seed, field=field)
        for seed, field in enumerate(fields)
    }


def error_by_multipole(found, true):
    """The rms error at each l >= 2, as a fraction of the rms amplitude there."""
    error = hp.alm2cl(found.values.astype(complex) - true.values)
    return np.sqrt(error[2:] / hp.alm2cl(true.values)[2:])


@pytest.mark.parametrize("nside", [16, 32, 128, 512, 2048])
@pytest.mark.parametrize(("column", "field"), [(0, "T"), (1, "E")])
def test_pixel_windows_match_the_healpix_tables(data, nside, column, field):
    table = fits.getdata(data / "pixel_windows" / f"pixel_window_n{nside:04d}.fits")
    window = pixel_window(Sphere(nside), 4 * nside, field)
    assert np.abs(window - table.field(column).ravel())[2:].max() < 2.5e-4


def test_pixel_window_of_huge_pixels_is_the_mean_over_their_points():
    points = np.array(hp.pix2vec(64, np.arange(12 * 64**2), nest=True)).T.reshape(48, 16, 64, 3)
    points = points.reshape(48, 256, 4, 3).mean(axis=2)
    points /= np.linalg.norm(points, axis=-1, keepdims=True)
    cosines = points[:24:3] @ points[:24:3].transpose(0, 2, 1)
    direct = np.polynomial.legendre.legval(cosines, [0, 0, 0, 0, 1]).mean() ** 0.5
    assert pixel_window(Sphere(2), 4)[4] == pytest.approx(direct, abs=3e-3)


@pytest.mark.parametrize("backend", ["ducc", "healpy"])
def test_maps_follow_healpys_conventions(backend):
    modes = red_sky(Sphere(16), 40)
    expected = hp.alm2map([each.values for each in modes.values()], 16)
    sky = synthesise(modes, transform=Transform(backend))
    np.testing.assert_allclose(sky.values, expected, atol=1e-10)


@pytest.mark.parametrize(("nside", "lmax"), [(8, 16), (32, 80), (64, 128), (64, 144), (64, 160)])
@pytest.mark.parametrize("backend", ["ducc", "healpy"])
def test_analysis_recovers_the_modes(nside, lmax, backend):
    modes = red_sky(Sphere(nside), lmax)
    found = analyse(synthesise(modes), lmax=lmax, transform=Transform(backend))
    for field, true in modes.items():
        assert error_by_multipole(found[field], true).max() < 1e-3


@pytest.mark.parametrize("backend", ["ducc", "healpy"])
def test_asking_for_more_multipoles_takes_no_power_from_the_reliable_ones(backend):
    sphere = Sphere(32)
    modes = red_sky(sphere, sphere.safe_lmax)
    found = analyse(synthesise(modes), lmax=sphere.lmax, transform=Transform(backend))
    for field, true in modes.items():
        expected = hp.resize_alm(true.values, true.lmax, true.lmax, sphere.lmax, sphere.lmax)
        np.testing.assert_allclose(found[field].values, expected, atol=1e-6)


def test_precise_setting_reaches_far_below_the_default():
    modes = red_sky(Sphere(64), 128, "T")
    found = analyse(synthesise(modes), lmax=128, transform=Transform(precise=True))
    assert error_by_multipole(found["T"], modes["T"]).max() < 1e-10


def test_one_float32_pass_is_not_upset_by_a_monopole_and_dipole():
    sphere = Sphere(512)
    modes = red_sky(sphere, 200, "T")
    z = sphere.directions()[2]
    sky = Map((100 * synthesise(modes).values + 2.7e6 + 3e3 * z).astype(np.float32), sphere)
    found = analyse(sky, lmax=200)["T"]
    assert found.values.dtype == np.complex64
    assert found.values[0].real == pytest.approx(2.7e6 * np.sqrt(4 * np.pi), rel=1e-3)
    found.values[:] /= 100
    assert error_by_multipole(found, modes["T"]).max() < 1e-3


@pytest.mark.parametrize("brightness", [1e4, 1e6])
def test_rounding_does_not_carry_a_bright_region_into_the_faint_modes(brightness):
    sphere = Sphere(512)
    z = sphere.directions()[2]
    noise = np.random.default_rng(0).standard_normal(sphere.shape)
    values = (brightness * np.exp(-((z / 0.1) ** 2)) + noise).astype(np.float32)
    single, double = (
        analyse(Map(v, sphere), lmax=300)["T"] for v in (values, values.astype(float))
    )
    assert error_by_multipole(single, double).max() < 2e-3


@pytest.mark.parametrize("bad", [np.nan, np.inf, hp.UNSEEN])
def test_a_missing_pixel_is_refused_before_it_spoils_the_modes(bad):
    values = np.ones(48, np.float32)
    values[7] = bad
    with pytest.raises(InputError, match="missing pixels"):
        analyse(Map(values, Sphere(2)), lmax=4)


def test_maps_take_native_floats_and_mark_masked_entries():
    assert Map(np.ones(12, ">f4"), Sphere(1)).values.dtype == np.float32
    assert Map(np.ones(12, int), Sphere(1)).values.dtype == np.float64
    assert np.isnan(Map(np.ma.masked_equal(np.arange(12), 3), Sphere(1)).values[3])
    with pytest.raises(InputError, match="do not fit"):
        Map(np.ones(13), Sphere(1))


@pytest.mark.parametrize(("spin", "interpolate"), [(0, True), (1, False), (2, True)])
def test_sums_in_halves_are_those_of_a_single_call(spin, interpolate, monkeypatch):
    monkeypatch.setattr(ring_sums, "CHEAP_PIXELS", 0)
    rng, grid = np.random.default_rng(spin), rings.rings(128)
    maps, weights = rng.normal(size=(1 + bool(spin), 12 * 128**2)), rng.random(511)
    maps[:, : 20_000 * spin] = maps[0, -50_000:] = 0
    options, own = (
        {"lmax": 290, "spin": spin, "nthreads": 1},
        grid | {"theta_interpol": interpolate},
    )
    alm = ducc0.sht.adjoint_synthesis(map=maps, ringfactor=weights, **options, **grid)
    np.testing.assert_allclose(ring_sums.sum_to_alm(maps, own, weights, **options), alm, atol=1e-8)
    back = ducc0.sht.synthesis(alm=alm, **options, **grid)
    np.testing.assert_allclose(ring_sums.sum_to_maps(alm, own, **options), back, atol=1e-6)


@pytest.mark.parametrize("nside", [1, 2, 8, 256])
def test_reordering_matches_healpy(nside):
    nested = np.arange(24.0 * nside**2).reshape(2, -1)
    np.testing.assert_array_equal(nested_to_ring(nested), hp.reorder(nested, n2r=True))


@pytest.mark.parametrize(("nside", "coarse"), [(4, 4), (8, 4), (12, 3), (16, 2)])
def test_samples_are_taken_at_the_centres_of_coarser_pixels(nside, coarse):
    taken = rings.sample(np.arange(12 * nside**2), nside, coarse)
    cosines = (Sphere(nside).directions()[:, taken] * Sphere(coarse).directions()).sum(axis=0)
    assert np.arccos(cosines.clip(max=1)).max() <= 1.001 * hp.max_pixrad(nside)


@given(st.sampled_from([1, 2, 3, 8]), st.floats(0.5, 1), st.integers(0, 99))
def test_pixels_beyond_a_margin_are_those_that_every_pair_shows(nside, share, seed):
    rng, centres = np.random.default_rng(seed), Sphere(nside).directions()
    kept, margin = rng.random(12 * nside**2) < share**0.1, 3.5 * rng.random() ** 3
    apart = np.arccos((centres.T @ centres[:, ~kept]).clip(-1, 1)).min(axis=1, initial=np.inf)
    found, exact = edges.beyond(kept, nside, margin), kept & (apart > margin)
    assert not (found & ~exact).any()
    # A masked run counts as a line, also between the centres of its pixels.
    assert found[apart > np.hypot(margin, np.pi / (3 * nside))].all()
    alone = np.arange(len(kept)) != rng.integers(len(kept))
    exact = alone & (centres[:, ~alone][:, 0] @ centres < np.cos(min(margin, np.pi)))
    if margin < 3:
        np.testing.assert_array_equal(edges.beyond(alone, nside, margin), exact)


@pytest.mark.parametrize("nside", [1, 2, 16, 256])
def test_halving_and_doubling_match_healpy(nside):
    values = np.random.default_rng(0).random(48 * nside**2)
    coarse = rings.halve(values, 2 * nside, np.add) / 4
    np.testing.assert_allclose(coarse, hp.ud_grade(values, nside))
    np.testing.assert_array_equal(rings.double(coarse, nside), hp.ud_grade(coarse, 2 * nside))


@given(st.sampled_from([1, 2, 3, 8, 12]), st.floats(0, 1), st.integers(0, 99), st.booleans())
def test_edge_pixels_are_the_masked_ones_with_a_kept_neighbour(nside, share, seed, cap):
    rng, pixels = np.random.default_rng(seed), np.arange(12 * nside**2)
    score = (
        np.dot(rng.standard_normal(3), hp.pix2vec(nside, pixels))
        if cap
        else rng.random(len(pixels))
    )
    kept = score > share
    expected = ~kept & kept[hp.get_all_neighbours(nside, pixels)[::2]].any(axis=0)
    np.testing.assert_array_equal(edges.edge_pixels(kept, nside), pixels[expected])


def test_preview_is_the_mollweide_image_that_healpy_draws():
    sphere = Sphere(64)
    sky = Map(np.dot([1, 2, 3], sphere.directions()), sphere)
    projector = hp.projector.MollweideProj(xsize=200)
    expected = projector.projmap(sky.values, lambda x, y, z: hp.vec2pix(64, x, y, z))
    image = preview(sky, width=200)
    assert np.isnan(image[0, 0])
    assert np.median(np.abs(image - expected)[np.isfinite(image + expected)]) < 0.03


@pytest.mark.parametrize("of_weights", ["f4", "f8"])
@pytest.mark.parametrize("of_map", ["f4", "f8"])
def test_offsets_are_the_least_squares_ones_in_any_pair_of_precisions(of_map, of_weights):
    sphere = Sphere(5)
    x, _, z = directions = sphere.directions()
    basis, root = np.vstack([np.ones_like(x), directions]).T, (z < 0.7) * (2 + x)
    values = np.random.default_rng(0).normal(size=len(x)) + basis @ [50, 3, -7, 9]
    expected = values - basis @ np.linalg.lstsq(basis * root[:, None], values * root)[0]
    weighting = Weighting(Map((root**2).astype(of_weights), sphere))
    found = weighting.remove_offsets(Map(values.astype(of_map), sphere)).values
    assert found.dtype == of_map
    np.testing.assert_allclose(found, expected * (root > 0), atol=2e-5)
