"""Local weights, on a small sky whose Galaxy has an index that varies and whose truth is known."""

from dataclasses import dataclass, replace

import healpy as hp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mdmc_sphere as mdmc
from mdmc_sphere.errors import InputError
from mdmc_sphere.geometry.harmonics import draw_modes, synthesise
from mdmc_sphere.geometry.pixels import pixels_of
from mdmc_sphere.separation.local.cells import Cells
from mdmc_sphere.separation.local.pyramid import fit_field, gain_of_mean

pytestmark = pytest.mark.filterwarnings("ignore::mdmc_sphere.errors.DataWarning")

GHZ = np.array([40.0, 90, 150, 220, 350])
CHANNELS = [mdmc.Channel(f"{ghz:g}", frequency_ghz=ghz, unit="uK_CMB") for ghz in GHZ]
SPHERE, PATCH = mdmc.Sphere(32), mdmc.Patch((96, 128), (0.03, 0.03), periodic=True)
LMAX, EDGES = 63, [2, 12, 20, 28, 36, 45, 54, 64]


@dataclass
class Sky:
    cmb: np.ndarray
    galaxy: np.ndarray
    noise: np.ndarray
    height: np.ndarray

    @property
    def maps(self):
        return self.cmb + self.galaxy + self.noise


def draw(geometry, slope, rng, lmax=LMAX):
    modes = draw_modes(geometry, lambda ell: (ell >= 2) * (ell + 1.0) ** slope, lmax=lmax, rng=rng)
    values = synthesise({"T": modes}).values
    return values / values.std()


def observe(geometry, seed, rms=1.0):
    rng = np.random.default_rng(seed)
    if geometry == PATCH:
        height = np.linspace(-1, 1, 96)[:, None] * np.ones(128)
    else:
        height = geometry.directions()[2]
    dust = (10 + 3000 * np.exp(-((height / 0.2) ** 2))) * draw(geometry, -2, rng, 40)
    beta = 3 + 0.3 * draw(geometry, -3, rng, 6)
    galaxy = np.array([dust * (ghz / 220) ** beta for ghz in GHZ])
    noise = rms * rng.normal(size=galaxy.shape) * 3
    return Sky(10 * draw(geometry, -1, rng), galaxy, noise, height)


def filters(sky, geometry, *, kind="unbiased", hits=None, parts=(), **options):
    maps = [mdmc.Map(each, geometry) for each in sky.maps]
    spectra = mdmc.spectral_matrices(maps, CHANNELS, EDGES, hits=hits, pixel_window=False)
    cmb = mdmc.Component("cmb", mixing=np.ones(5))
    fit = mdmc.fit(
        spectra, mdmc.Model([cmb, *parts, mdmc.Component("galaxy", dim=3 - len(parts))], "white")
    )
    made = mdmc.make_filter(fit, kind=kind, channels=CHANNELS, **{"components": ["cmb"]} | options)
    return made, mdmc.localise(made, fit, maps, CHANNELS, hits=hits, pixel_window=False)


def separated(made, values, geometry, output="cmb"):
    maps = [mdmc.Map(each, geometry) for each in values]
    return mdmc.separate(made, maps, CHANNELS, pixel_window=False).maps[output].values


@pytest.fixture(scope="module", params=[SPHERE, PATCH], ids=["sphere", "patch"])
def case(request):
    sky = observe(request.param, 0)
    return request.param, sky, *filters(sky, request.param)


@pytest.mark.parametrize("geometry", [SPHERE, mdmc.Patch((9, 12), (0.2, 0.1), periodic=True)])
def test_a_canvas_holds_the_modes_exactly(geometry):
    canvas, lmax = pixels_of(geometry).canvas(), 14
    modes = draw_modes(geometry, lambda ell: 1.0, lmax=lmax, rng=0)
    shape = tuple(8 * size for size in canvas.least_shape(lmax))
    values = canvas.to_map(modes.values, lmax, shape, 1)
    assert_allclose(canvas.to_modes(values, lmax, 1), modes.values, atol=1e-12)
    mean_square = np.average(values.ravel() ** 2, weights=canvas.areas(shape))
    assert mean_square == pytest.approx(np.mean(synthesise({"T": modes}).values ** 2), rel=0.01)


def test_the_map_is_better_in_the_faint_sky_and_no_worse_in_the_bright(case):
    geometry, sky, *both = case
    plain, local = (separated(made, sky.maps, geometry) - sky.cmb for made in both)
    faint = np.abs(sky.height) > 0.6
    assert local[faint].std() < 0.8 * plain[faint].std()
    assert local[~faint].std() < plain[~faint].std()
    assert not [note for note in both[1].warnings if note.severity == "wrong"]


def test_the_filter_is_linear_and_keeps_the_cmb_whole(case):
    geometry, sky, plain, local = case
    cmb = np.array([sky.cmb] * 5)
    parts = [separated(local, each, geometry) for each in (cmb, sky.galaxy, sky.noise)]
    assert_allclose(parts[0], separated(plain, cmb, geometry), atol=1e-4)
    assert_allclose(sum(parts), separated(local, sky.maps, geometry), atol=2e-2)
    weights = mdmc.weight_maps(local, "cmb", 30)
    assert_allclose(sum(each.values for each in weights.values()), 1, atol=1e-5)


def test_little_of_the_cmb_is_cancelled_by_chance(case):
    """With the CMB reversed, all else in the error stays as it was."""
    geometry, sky, _, local = case
    mirror = Sky(-sky.cmb, sky.galaxy, sky.noise, sky.height)
    odd = separated(local, sky.maps, geometry)
    odd = (odd - separated(filters(mirror, geometry)[1], mirror.maps, geometry)) / 2
    assert np.sum(odd * sky.cmb) / np.sum(sky.cmb**2) > 0.99


def test_the_predicted_noise_is_that_of_other_noise(case):
    geometry, sky, _, local = case
    predicted = mdmc.noise_map(local, "cmb").values
    noises = [separated(local, observe(geometry, seed).noise, geometry) for seed in (1, 2)]
    for region in (np.abs(sky.height) > 0.6, np.abs(sky.height) < 0.2):
        found = np.std([each[region] for each in noises])
        assert found == pytest.approx(np.sqrt(np.mean(predicted[region] ** 2)), rel=0.15)


def test_the_weights_follow_the_depth():
    east = SPHERE.directions()[0]
    hits = [np.exp(3 * sign * east) for sign in (1, -1, 1, -1, 0)]
    sky = observe(SPHERE, 3, rms=np.array(hits) ** -0.5)
    plain, local = filters(sky, SPHERE, hits=hits)
    weights = mdmc.weight_maps(local, "cmb", 40)["90"].values
    assert weights[east < -0.7].mean() > 0.7 > 0.15 > weights[east > 0.7].mean()
    noise, before = (separated(made, sky.noise, SPHERE) for made in (local, plain))
    assert noise.std() < 0.7 * before.std()
    predicted = mdmc.noise_map(local, "cmb").values
    assert np.std(noise / predicted) == pytest.approx(1, abs=0.2)


def test_a_deprojected_law_and_its_slope_are_absent_everywhere():
    law = mdmc.emission_law("dust", CHANNELS, reference=3)
    sky = observe(SPHERE, 4)
    parts = [mdmc.Component("dust", law=law)]
    _, local = filters(sky, SPHERE, parts=parts, deproject={"cmb": ["dust", "dust.beta"]})
    shifted = mdmc.emission_law("dust", CHANNELS, reference=3, beta=law.indices["beta"] + 0.01)
    left = separated(local, np.outer(shifted.mixing(), sky.cmb), SPHERE)
    assert left.std() < 2e-4 * sky.cmb.std()


def test_a_subspace_is_mapped_at_any_channel():
    sky = observe(SPHERE, 5)
    for made in filters(sky, SPHERE, kind="wiener", emission={"galaxy": ["150"]}):
        found = separated(made, sky.maps, SPHERE, "galaxy_at_150")
        truth = hp.alm2map(hp.almxfl(hp.map2alm(sky.galaxy[2], LMAX), np.arange(64) > 1), 32)
        assert np.std(found - truth) < 0.3 * sky.cmb.std()
        assert made.units["galaxy_at_150"] == "uK_CMB"


def test_what_a_local_filter_refuses(case):
    geometry, sky, plain, local = case
    with pytest.raises(InputError, match="the same all over the sky"):
        mdmc.noise_map(plain, "cmb")
    with pytest.raises(InputError, match="rules out"):
        filters(sky, geometry, kind="pinv")
    other = PATCH if geometry == SPHERE else mdmc.Patch((96, 96), (0.03, 0.03), periodic=True)
    with pytest.raises(InputError, match="cannot be applied"):
        separated(local, observe(PATCH, 0).maps[..., : other.shape[1]], other)


@pytest.fixture(scope="module")
def configuration(tmp_path_factory):
    folder, sky = tmp_path_factory.mktemp("local"), observe(SPHERE, 6)
    for name, values in zip(GHZ, sky.maps, strict=True):
        mdmc.write_map(folder / f"{name:g}.fits", mdmc.Map(values, SPHERE, "uK_CMB"))
    for name, height in (("fit", 0.5), ("fill", 0.1)):
        mask = mdmc.Map(1.0 * (np.abs(sky.height) > height), SPHERE)
        mdmc.write_map(folder / f"{name}.fits", mask)
    config = {
        "pixel_window": False,
        "bands": {"edges": EDGES},
        "mask": {"map": str(folder / "fit.fits")},
        "channel": [
            {
                "name": f"{ghz:g}",
                "map": str(folder / f"{ghz:g}.fits"),
                "frequency_ghz": ghz,
                "fwhm_arcmin": 0,
            }
            for ghz in GHZ.tolist()
        ],
        "component": [{"name": "cmb", "sed": "cmb"}, {"name": "galaxy", "dim": 2}],
        "fit": {"noise": "white"},
    }
    return folder, sky, config


@pytest.mark.parametrize("mask", [None, "fill.fits"])
def test_a_stored_local_filter_gives_the_maps_of_its_run(configuration, tmp_path, mask):
    folder, sky, config = configuration
    maps = {"local": True, "emission": {"galaxy": ["90"]}}
    maps |= {"mask": str(folder / mask)} if mask else {}
    result = mdmc.run(config | {"maps": maps}, out=tmp_path / "run", report=False)
    assert (result.trusted is None) == (mask is None)
    between = (np.abs(sky.height) > 0.2) & (np.abs(sky.height) < 0.5)
    assert np.std((result.maps["cmb"].values - sky.cmb)[between]) < 0.5 * sky.cmb.std()
    files = [each["map"] for each in config["channel"]]
    applied = mdmc.apply(tmp_path / "run", files, components=["galaxy_at_90", "cmb"])
    for name, sky in applied.maps.items():
        assert_allclose(sky.values, result.maps[name].values, atol=1e-4 * sky.values.std())


def test_global_weights_that_spoil_the_unfitted_sky_are_called_wrong(configuration):
    maps = {"mask": False, "components": ["cmb"]}
    result = mdmc.run(configuration[2] | {"maps": maps})
    assert result.kept is None
    (note,) = (note for note in result.warnings if note.code == "bad_map")
    assert note.severity == "wrong"
    assert "local = true" in note


@pytest.mark.parametrize(
    "geometry",
    [mdmc.Patch((96, 128), (0.004, 0.004)), mdmc.Car.covering(120, lat_deg=(-60, 30))],
    ids=["patch", "car"],
)
def test_pixels_with_open_edges(geometry):
    rng, is_flat = np.random.default_rng(7), isinstance(geometry, mdmc.Patch)
    edges = np.array([12, 24, 36, 50, 64]) * (7 if is_flat else 1)
    cmb, dust = (draw(geometry, -1, rng, edges[-1] - 1) for _ in range(2))
    dust *= 3 + 1000 * np.exp(-((np.linspace(-1, 1, geometry.shape[0])[:, None] / 0.2) ** 2))
    values = [10 * cmb + dust * (ghz / 220) ** 3 + rng.normal(size=cmb.shape) for ghz in GHZ]
    maps = [mdmc.Map(each, geometry) for each in values]
    spectra = mdmc.spectral_matrices(maps, CHANNELS, edges, pixel_window=False)
    parts = [mdmc.Component("cmb", mixing=np.ones(5)), mdmc.Component("galaxy")]
    fit = mdmc.fit(spectra, mdmc.Model(parts, "white"))
    plain = mdmc.make_filter(fit, kind="unbiased", components=["cmb"], channels=CHANNELS)
    local = mdmc.localise(plain, fit, maps, CHANNELS, pixel_window=False)
    ideal = separated(plain, [10 * cmb] * 5, geometry)
    before, after = (np.std(separated(each, values, geometry) - ideal) for each in (plain, local))
    assert after < 1.05 * before
    noise = mdmc.noise_map(local, "cmb", geometry=geometry)
    assert noise.geometry == geometry
    assert np.median(noise.values) == pytest.approx(after, rel=0.3)


def test_the_fill_around_a_shallow_rim_hides_no_emission():
    """A faint emission was taken for noise when the rim's noise was counted all over the fill."""
    east, rng = SPHERE.directions()[0], np.random.default_rng(8)
    kept, hits = east > 0.6, np.where(east > 0.66, 1, 0.05) * (east > 0.6)
    laws = np.transpose([30 * (GHZ / 220) ** 3, 12 * (GHZ / 40) ** -1])
    galaxy = laws @ [draw(SPHERE, -0.5, rng) for _ in range(2)]
    noise = 3 * rng.normal(size=galaxy.shape) / np.sqrt(np.where(kept, hits, 1))
    maps, options = draw(SPHERE, -1, rng) + galaxy + noise, {"pixel_window": False}
    spectra = mdmc.spectral_matrices(maps, CHANNELS, [10, 28, 45, 64], hits=hits, **options)
    parts = [mdmc.Component(f"law{k}", mixing=law) for k, law in enumerate([np.ones(5), *laws.T])]
    fit = mdmc.fit(spectra, mdmc.Model(parts, "white"))
    plain = mdmc.make_filter(fit, kind="unbiased", components=["law0"], channels=CHANNELS)
    local = mdmc.localise(plain, fit, maps, CHANNELS, hits=hits, **options)
    before, after = (
        mdmc.separate(each, galaxy + noise, CHANNELS, mask=kept, **options).maps["law0"].values
        for each in (plain, local)
    )
    assert after[east > 0.75].std() < 1.1 * before[east > 0.75].std()


@pytest.fixture(scope="module")
def fitted():
    sky = observe(SPHERE, 9)
    spectra = mdmc.spectral_matrices(sky.maps, CHANNELS, EDGES[1:], pixel_window=False)
    parts = [mdmc.Component("cmb", mixing=np.ones(5)), mdmc.Component("galaxy", dim=3)]
    fit = mdmc.fit(spectra, mdmc.Model(parts, "white"))
    return sky, fit, mdmc.make_filter(fit, kind="unbiased", components=["cmb"], channels=CHANNELS)


def test_splits_and_maps_with_their_mask_in_are_read_as_separate_reads_them(fitted):
    sky, fit, plain = fitted
    taper = np.clip(2 - np.abs(np.arctan2(*SPHERE.directions()[:2])) / 1.3, 0, 1)
    noise = observe(SPHERE, 10).noise
    splits = [mdmc.Splits(pair) for pair in zip(sky.maps + noise, sky.maps - noise, strict=True)]
    options = {"mask": taper, "pixel_window": False}
    wanted, *found = (
        mdmc.localise(plain, fit, data, CHANNELS, **options)
        for data in (sky.maps, splits, sky.maps * taper)
    )
    for each in found:
        assert_allclose(*(separated(f, noise, SPHERE) for f in (each, wanted)), atol=0.01)


def test_a_filter_that_was_made_without_its_channels_is_refused(fitted):
    sky, fit, plain = fitted
    channels = [replace(CHANNELS[0], lmin=8), *CHANNELS[1:]]
    with pytest.raises(InputError, match="the same `channels`"):
        mdmc.localise(plain, fit, sky.maps, channels, pixel_window=False)


def test_a_gap_in_the_filter_stays_empty():
    sky = observe(SPHERE, 0)
    channels = [CHANNELS[0], *(replace(each, lmax=44) for each in CHANNELS[1:])]
    spectra = mdmc.spectral_matrices(sky.maps, channels, EDGES, pixel_window=False)
    dust = mdmc.Component("dust", law=mdmc.emission_law("dust", channels, reference=3))
    fit = mdmc.fit(spectra, mdmc.Model([mdmc.Component("cmb", mixing=np.ones(5)), dust], "white"))
    plain = mdmc.make_filter(fit, kind="unbiased", channels=channels, deproject={"cmb": ["dust"]})
    local = mdmc.localise(plain, fit, sky.maps, channels, pixel_window=False)
    alm = mdmc.separate(local, sky.maps, channels, pixel_window=False).alms["cmb"]["T"]
    assert np.flatnonzero(hp.alm2cl(alm))[-1] == 44


def test_the_unit_of_the_maps_does_not_matter():
    sky = observe(SPHERE, 0)
    large = Sky(1e9 * sky.cmb, 1e9 * sky.galaxy, 1e9 * sky.noise, sky.height)
    wanted, found = (separated(filters(each, SPHERE)[1], sky.maps, SPHERE) for each in (sky, large))
    assert np.std(found - wanted) < 0.05 * np.std(wanted - sky.cmb)


def test_a_pull_that_is_the_same_everywhere_does_not_show_the_weights_to_vary():
    cells = Cells(pixels_of(SPHERE).canvas(), 2)
    information = np.array([[4e12, 1e6], [1e6, 1.0]]) / cells.areas.sum()
    best = np.array([3e-6, -8.0])  # a chi-squared of 36 - 48 + 64
    height = cells.canvas.centres(cells.shape)[:, 2]
    for shape, expected in ((np.ones_like(height), 52), (2 * height, 0)):
        pull = np.outer(shape, information @ best)[..., None]
        evidence = np.concatenate([np.broadcast_to(information, (len(pull), 2, 2)), pull], -1)
        assert gain_of_mean(cells, evidence, np.outer(shape, best)) == pytest.approx(expected)
        field, _, gain = fit_field(cells, evidence, best**2, 100.0, 1.0)
        assert gain > 20
        assert (gain > gain_of_mean(cells, evidence, field)) == (expected == 0)
