import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mdmc_sphere.errors import InputError
from mdmc_sphere.geometry.base import Map
from mdmc_sphere.geometry.harmonics import common_geometry, draw_modes
from mdmc_sphere.geometry.healpix.sphere import Sphere
from mdmc_sphere.geometry.masks import taper
from mdmc_sphere.geometry.patch.patch import Patch
from mdmc_sphere.instrument.beam import Beam
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.spectra.averaging import make_averaging
from mdmc_sphere.spectra.bands import Bands
from mdmc_sphere.spectra.defaults import analysis_lmax, channel_lmax, default_bands
from mdmc_sphere.spectra.measure import measure_spectra


def with_beams(*widths):
    return [Channel(f"c{i}", beam=Beam.gaussian(width)) for i, width in enumerate(widths)]


def falls_to(level, fwhm_arcmin):
    sigma = np.radians(fwhm_arcmin / 60) / np.sqrt(8 * np.log(2))
    return np.sqrt(-2 * np.log(level)) / sigma


@given(st.integers(0, 50), st.integers(0, 500), st.integers(1, 80))
def test_regular_bands_cover_the_range(lmin, span, width):
    bands = Bands.regular(lmin=lmin, lmax=lmin + span, width=width)
    assert (bands.lmin, bands.lmax) == (lmin, lmin + span)
    assert set(np.diff(bands.edges)[:-1]) <= {width}
    assert np.diff(bands.edges)[-1] < 1.5 * width + 1


@pytest.mark.parametrize("arguments", [([5],), ([2, 1.5],), ([-1, 4],), ([9, 3],), ([2, 9], "l")])
def test_bad_bands_are_refused(arguments):
    with pytest.raises(InputError):
        Bands(*arguments)


@pytest.mark.parametrize("geometry", [Sphere(32), Patch((50, 70), (1e-3, 2e-3), periodic=True)])
@pytest.mark.parametrize("n_channels", [2, 20])
def test_default_bands_hold_enough_modes(geometry, n_channels):
    channels = with_beams(*[0] * n_channels)
    bands = default_bands(geometry, channels, weighting="flat")
    modes = draw_modes(geometry, lambda ell: 1, lmax=bands.lmax, rng=0)
    spectra = measure_spectra({"T": [modes]}, channels[:1], bands)["T"]
    assert spectra.n_modes.min() > max(100, 20 * n_channels) - 1e-6
    assert bands.n_bands >= 3
    assert bands.lmax <= geometry.safe_lmax


def test_default_bands_end_with_the_channels():
    sphere, channels = Sphere(512), with_beams(120, 60, 40, 15)
    assert default_bands(sphere, channels).lmax == pytest.approx(falls_to(1e-3, 60), abs=2)
    every = default_bands(sphere, channels, min_channels=4)
    assert every.lmax == pytest.approx(falls_to(1e-3, 120), abs=2)
    assert default_bands([Sphere(512), Sphere(16)], with_beams(0, 0)).lmax == Sphere(16).safe_lmax
    assert default_bands(sphere, with_beams(0), fields="EB").lmax == 768
    with pytest.raises(InputError, match="holds multipoles up to 1535"):
        default_bands(sphere, channels, lmax=2000)


def test_a_small_footprint_gets_wide_bands_that_skip_the_largest_scales():
    sphere = Sphere(64)
    cap = taper(Map(sphere.directions()[2] > 0.95, sphere))
    bands = default_bands(sphere, with_beams(0), weights=cap)
    diameter = 2 * np.arccos(0.95)
    assert bands.lmin > 2 * np.pi / diameter
    assert np.diff(bands.edges)[:-1].min() > 3 * 2 * np.pi / diameter
    assert analysis_lmax(bands, sphere) == bands.lmax < analysis_lmax(bands, sphere, cap)


def test_cutting_each_channel_at_its_own_lmax_loses_no_band():
    sphere, channels, bands = Sphere(64), with_beams(900, 300, 0), Bands(np.arange(2, 130, 9))
    ends = [channel_lmax(channel, sphere, bands) for channel in channels]
    assert ends[0] < ends[1] < ends[2] == bands.lmax
    cut, whole = (
        measure_spectra(
            {"T": [draw_modes(sphere, lambda ell: 1, lmax=end, rng=0) for end in each]},
            channels,
            bands,
        )["T"]
        for each in (ends, [bands.lmax] * 3)
    )
    np.testing.assert_array_equal(cut.active, whole.active)


def random_survey(rng):
    """Geometries and channels, with beams that die and ranges that end anywhere."""
    count = int(rng.integers(1, 6))
    if rng.random() < 0.6:
        shape, pixel = rng.integers(24, 90, 2).tolist(), rng.uniform(5e-4, 3e-3)
        geometries = [Patch(tuple(shape), (pixel, pixel), periodic=rng.random() < 0.4)] * count
    else:
        geometries = [Sphere(nside) for nside in rng.choice([16, 32], count)]
    channels = []
    for number, geometry in enumerate(geometries):
        beam = Beam.gaussian(rng.uniform(0, 6) * np.degrees(np.sqrt(geometry.pixel_area)) * 60)
        lmin, lmax = (int(geometry.lmax * share) for share in rng.uniform([0, 0.2], [0.2, 0.8]))
        if rng.random() < 0.3:
            beam = Beam(beam.transfer(np.arange(lmax + 1.0)))
        limits = {"lmin": lmin, "lmax": lmax} if rng.random() < 0.3 else {}
        channels.append(Channel(str(number), beam=beam, **limits))
    return geometries, channels


@pytest.mark.filterwarnings("ignore:.*covers no band")
def test_default_bands_are_never_refused():
    for seed in range(150):
        rng = np.random.default_rng(seed)
        geometries, channels = random_survey(rng)
        finest, fields = common_geometry(geometries), rng.choice(["T", "EB"])
        weights = None
        if rng.random() < 0.5:
            weights = Map(rng.random(finest.shape) ** 0.2, finest)
        bands = default_bands(geometries, channels, weights=weights, fields=fields, min_channels=2)
        modes = [
            draw_modes(each, lambda ell: 1, lmax=channel_lmax(channel, each, bands, weights), rng=0)
            for each, channel in zip(geometries, channels, strict=True)
        ]
        averaging = make_averaging(modes, channels, bands, fields[-1], masked=weights is not None)
        assert averaging.active.any(axis=1).all()


def test_default_bands_part_where_one_channel_takes_over_from_another():
    sphere, channels = Sphere(32), [Channel("low", lmax=33), Channel("high", lmin=34)]
    bands = default_bands(sphere, channels)
    assert 34 in bands.edges
    assert bands.lmax == 64


def test_a_dead_beam_is_not_taken_for_the_end_of_the_pixels():
    sphere, channels, bands = Sphere(64), with_beams(300), Bands([2, 60, 90, 129])
    modes = draw_modes(sphere, lambda ell: 1, lmax=channel_lmax(channels[0], sphere, bands), rng=0)
    with pytest.raises(InputError, match="l = 90 to 128: the 300' beam of c0 has died"):
        measure_spectra({"T": [modes]}, channels, bands)
