import numpy as np
import pytest

import mdmc_sphere as mdmc
from mdmc_sphere import Channel, InputError, Map, Patch, Transfer
from mdmc_sphere.geometry.harmonics import draw_modes, synthesise
from mdmc_sphere.pipeline.footprint import Coverage
from mdmc_sphere.pipeline.inputs.sources import memory_source
from mdmc_sphere.pipeline.spectra import measure
from mdmc_sphere.pipeline.transforms import Harmonics, transform_sources

pytestmark = pytest.mark.filterwarnings("ignore::mdmc_sphere.DataWarning")
PATCH = Patch((48, 48), (2e-3, 2e-3))
EDGES = [200, 400, 600, 800, 1000, 1200]


@pytest.fixture(scope="module")
def uneven():
    """200 skies of bright E and of B, seen by three channels whose depth falls to the edges."""
    rng, y = np.random.default_rng(0), np.linspace(-1, 1, 48)
    hits = Map(np.exp(-3 * (y[:, None] ** 2 + y**2)), PATCH)
    channels = [Channel(name) for name in "abc"]
    coverage = Coverage([PATCH], depths=dict.fromkeys("abc", lambda: hits), nthreads=1)
    bands, larger = mdmc.Bands(EDGES, "flat"), Patch((96, 96), PATCH.pixel_rad, periodic=True)
    harmonics, found = Harmonics(False, mdmc.Transform(nthreads=1)), []
    for _ in range(200):
        modes = {
            field: draw_modes(
                larger,
                lambda ell, c=c: c * np.exp(-((ell / 1400) ** 12)),
                lmax=1560,
                rng=rng,
                field=field,
            )
            for field, c in (("E", 1e-2), ("B", 1e-4))
        }
        sky = synthesise(modes, transform=harmonics.transform).values[:, :48, :48]
        noise = 0.1 * rng.standard_normal((3, 2, 48, 48)) / np.sqrt(hits.values)
        sources = [
            memory_source(Map(law * sky + own, PATCH), channel, fields="EB")
            for law, own, channel in zip((1, 0, 0), noise, channels, strict=True)
        ]
        transformed = list(transform_sources(sources, coverage, bands, harmonics, for_maps=False))
        found.append(measure(transformed, coverage, bands, harmonics)["B"])
    assert len(coverage.spectrometers) == 1
    return found


def test_pure_b_is_unbiased_beside_e_a_hundred_times_brighter(uneven):
    sky = np.array([each.matrices[:, 0, 0] - each.matrices[:, 1, 1] for each in uneven])
    truth = uneven[0].average(lambda ell: 1e-4 * np.exp(-((ell / 1400) ** 12)))
    assert np.all(abs(sky.mean(axis=0) - truth) < 0.25 * sky.std(axis=0))
    assert np.mean(sky.var(axis=0) / truth**2 * uneven[0].n_modes / 2) == pytest.approx(1, abs=0.12)


def test_noise_has_modes_of_its_own_and_the_shape_that_white_says(uneven):
    first = uneven[0]
    levels = np.array([np.einsum("qii->qi", each.matrices)[:, 1:] for each in uneven])
    levels = levels / first.white[:, 1:]
    np.testing.assert_allclose(levels.mean(axis=(0, 2)), levels.mean(), rtol=0.03)
    modes = 2 / np.var(levels / levels.mean(), axis=0)
    assert np.mean(modes / first.noise_modes[:, 1:]) == pytest.approx(1, abs=0.12)
    assert np.all(first.noise_modes > 1.2 * first.n_modes[:, None])


def test_a_fit_under_uneven_depth_expects_the_mismatch_that_it_finds(uneven):
    model = mdmc.Model([mdmc.Component("sky", mixing=[1, 0, 0])], noise="white")
    fits = [mdmc.fit(each, model) for each in uneven[:30]]
    for expected in ("expected_mismatch", "dof"):
        ratios = [each.mismatch / getattr(each, expected) for each in fits]
        assert np.mean(ratios) == pytest.approx(1, abs=0.13)


def test_hits_in_a_run_weight_the_pixels_and_mask_those_never_seen(toy, tmp_path):
    z = mdmc.Sphere(32).directions()[2]
    config = toy.config()
    for table, (key, scale) in zip(
        config["channel"], [("hits", 1), ("ivar", 1e-7)] * 2, strict=True
    ):
        values = scale * np.maximum(z + 0.5, 0)
        table[key] = toy.write(tmp_path / f"{key}.fits", values, column_units=None)
    weights = mdmc.run(config).weights.values
    assert not weights[z <= -0.5].any()
    assert weights[z > 0.9].mean() > 1.5 * weights[abs(z) < 0.05].mean() > 0


@pytest.mark.parametrize(
    ("hits", "message"),
    [
        (np.cos(np.arange(768)), "channel '0' is negative"),
        (np.zeros(768), "0 everywhere"),
        ([np.ones(768)] * 3, "3 maps for 2"),
    ],
)
def test_bad_hits_are_refused(hits, message):
    with pytest.raises(InputError, match=message):
        mdmc.spectral_matrices(np.random.default_rng(0).normal(size=(2, 768)), hits=hits)


def test_a_transfer_is_undone_in_spectra_maps_and_applied_filters(toy, tmp_path):
    import healpy as hp

    ell = np.arange(96)
    kept = np.array([ell / (ell + scale) for scale in (5, 10, 20)])
    np.savetxt(tmp_path / "kept.txt", np.c_[ell, kept[::-1].T], header="l BB EE TT")
    plain, filtered = (toy.config(fields="TEB", fit={"noise": "free"}) for _ in range(2))
    for own, table, sky in zip(plain["channel"], filtered["channel"], toy.maps, strict=True):
        alm = hp.map2alm(sky, lmax=toy.lmax)
        own["map"] = toy.write(tmp_path / f"plain_{own['name']}.fits", hp.alm2map(alm, 32))
        alm = [hp.almxfl(each, np.sqrt(power)) for each, power in zip(alm, kept, strict=True)]
        table["map"] = toy.write(tmp_path / f"{own['name']}.fits", hp.alm2map(alm, 32))
        table["transfer"] = str(tmp_path / "kept.txt")
    expected, found = mdmc.run(plain), mdmc.run(filtered, tmp_path / "out", report=False)
    for field, fit in found.fits.items():
        np.testing.assert_allclose(
            fit.spectrum["cmb"], expected.fits[field].spectrum["cmb"], rtol=1e-3
        )
    truth = expected.maps["cmb"].values
    assert np.all((found.maps["cmb"].values - truth).std(axis=1) < 0.03 * truth.std(axis=1))
    applied = mdmc.apply(tmp_path / "out", [table["map"] for table in filtered["channel"]])
    np.testing.assert_allclose(applied.maps["cmb"].values, found.maps["cmb"].values, atol=1e-3)


def test_a_transfer_of_zero_is_refused_where_it_is_needed():
    maps = np.random.default_rng(0).normal(size=(2, 12 * 16**2))
    channels = [Channel(name, transfer=Transfer(np.arange(40) >= 10)) for name in "ab"]
    assert mdmc.spectral_matrices(maps, channels).edges[0] == 10
    with pytest.raises(InputError, match=r"`transfer` of channel 'a' is zero.*l = 2 to 9"):
        mdmc.spectral_matrices(maps, channels, [2, 20, 30])
    with pytest.raises(InputError, match="ends at l = 39"):
        mdmc.spectral_matrices(maps, channels, [10, 20, 41])
    for table in (np.zeros(40), np.full(40, 100)):
        with pytest.raises(InputError, match="`transfer` peaks at"):
            Transfer(table)


@pytest.mark.parametrize(
    ("text", "fields", "expected"),
    [
        ("10 0.25\n20 0.25", "TEB", (0.5, 0.5, 0.5)),
        ("10 1 0.25 0.04\n20 1 0.25 0.04", "TEB", (1, 0.5, 0.2)),
        ("10 0.25 0.04\n20 0.25 0.04", "EB", (0.5, 0.2)),
        ("# l f_BB f_EE f_EB\n10 0.04 0.25 0\n20 0.04 0.25 0", "EB", (0.5, 0.2)),
        ("10 0.25 0.04\n20 0.25 0.04", "TEB", None),
        ("# l TT\n10 0.25\n20 0.25", "EB", None),
    ],
)
def test_the_columns_of_a_transfer_table(tmp_path, text, fields, expected):
    (tmp_path / "kept.txt").write_text(text)
    if expected is None:
        with pytest.raises(InputError, match="transfer_column"):
            mdmc.read_transfer(tmp_path / "kept.txt", fields=fields)
        return
    transfer = mdmc.read_transfer(tmp_path / "kept.txt", fields=fields)
    np.testing.assert_allclose([transfer.amplitude(15, field) for field in fields], expected)
    assert transfer.amplitude(9, fields[0]) == 0
