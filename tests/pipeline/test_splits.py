import tomllib

import healpy as hp
import numpy as np
import pytest

import mdmc_sphere as mdmc
from mdmc_sphere.config.drafting import write_draft

CORRELATION = 0.6 ** np.abs(np.subtract.outer(*2 * [np.arange(4)]))

pytestmark = pytest.mark.usefixtures("threaded")


def toy_splits(toy, counts=(4, 4, 4, 4), seed=0):
    """Intensity maps by channel, whose means hold more noise of this `CORRELATION`."""
    rng = np.random.default_rng(seed)
    noise = rng.multivariate_normal(np.zeros(4), CORRELATION, (max(counts), 12 * toy.nside**2))
    skies = [toy.smoothed(toy.cmb_alm, fwhm)[0] for fwhm in toy.fwhm_arcmin]
    return [
        sky + 40 * np.sqrt(n) * noise[:n, :, d]
        for d, (sky, n) in enumerate(zip(skies, counts, strict=True))
    ]


def config_of(toy, folder, splits, **changes):
    config = toy.config(component=[{"name": "cmb", "sed": "cmb"}], fit={}) | changes
    for table, maps in zip(config["channel"], splits, strict=True):
        del table["map"]
        table["splits"] = [
            toy.write(folder / f"{table['name']}{k}.fits", each) for k, each in enumerate(maps)
        ]
    return config


def test_correlated_noise_is_measured_fitted_and_stored(toy, tmp_path):
    splits = toy_splits(toy)
    mdmc.run(config_of(toy, tmp_path, splits), tmp_path / "out", report=False)
    result = mdmc.load_result(tmp_path / "out")
    fit = result.fits["T"]
    assert fit.noise_model == "splits"
    assert 1e-3 < fit.p_value < 0.999
    rms = np.sqrt(fit.noise[-1])
    np.testing.assert_allclose(fit.noise_matrices[-1] / np.outer(rms, rms), CORRELATION, atol=0.05)
    white = 40**2 * hp.nside2pixarea(toy.nside) * fit.spectra.white
    assert np.abs((fit.noise - white) / fit.noise_error).max() < 3.5
    np.testing.assert_allclose(fit.spectra.differences[0].n_modes, 3 * fit.spectra.n_modes)

    means = [each.mean(axis=0) for each in splits]
    again = mdmc.apply(result, [mdmc.Map(each, result.geometry, "uK_CMB") for each in means])
    np.testing.assert_allclose(again.maps["cmb"].values, result.maps["cmb"].values, atol=1e-6)
    files = mdmc.apply(result, tmp_path / "{channel}{split}.fits")
    given = mdmc.separate(
        result.filters, [mdmc.Splits(e) for e in splits], result.channels, pixel_window=False
    )
    for each in (files, given):
        np.testing.assert_allclose(each.maps["cmb"].values, result.maps["cmb"].values, atol=1e-6)
    in_memory = mdmc.spectral_matrices(
        [mdmc.Splits(each) for each in splits], result.channels, toy.edges, pixel_window=False
    )
    np.testing.assert_allclose(
        in_memory.differences[0].matrices, fit.spectra.differences[0].matrices
    )
    assert mdmc.fit(in_memory, result.models["T"]).mismatch == pytest.approx(fit.mismatch)


def test_the_sky_less_the_noise_is_the_mean_cross_spectrum_of_the_splits(toy):
    splits = toy_splits(toy, [3] * 4)[0] * np.array([[1.0], [1.3], [0.8]])
    bands = mdmc.Bands([10, 40], "flat")
    found = mdmc.spectral_matrices([mdmc.Splits(splits)], bands=bands, pixel_window=False)
    crosses = [
        hp.anafast(splits[i], splits[j], lmax=64)[10:40] for i, j in [(0, 1), (0, 2), (1, 2)]
    ]
    expected = np.average(np.mean(crosses, axis=0), weights=2 * np.arange(10, 40) + 1)
    assert (found.matrices - found.differences[0].matrices).item() == pytest.approx(
        expected, rel=1e-3
    )


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda a, b: [a, a], "hold the same map"),
        (lambda a, b: [a, b, (1e-3 * a + 0.01).astype(np.float32)], "hold the same map"),
        (lambda a, b: [a, hp.ud_grade(b, 16)], "pixels"),
        (lambda a, b: [a], "at least 2|two or more"),
    ],
)
def test_bad_splits_are_refused(toy, tmp_path, spoil, words):
    splits = toy_splits(toy, [2] * 4)
    splits[1] = spoil(*splits[1])
    with pytest.raises(mdmc.InputError, match=words):
        mdmc.run(config_of(toy, tmp_path, splits))
    with pytest.raises(mdmc.InputError, match=words):
        mdmc.spectral_matrices([mdmc.Splits(each) for each in splits])


def test_splits_that_share_only_the_filling_of_their_holes_are_no_copies(toy):
    splits = toy_splits(toy, [2] * 4)[0]
    splits[1, :9000] = splits[0, :9000]
    with pytest.warns(mdmc.DataWarning, match="splits 1-2 of '0': 73% of the pixels"):
        mdmc.spectral_matrices([mdmc.Splits(splits)], bands=[10, 40])


def test_keys_that_do_not_go_with_splits_are_refused(toy, tmp_path):
    config = config_of(toy, tmp_path, toy_splits(toy, [2] * 4))
    first, second = config["channel"][:2]
    second["splits"][0] = first["splits"][0]
    with pytest.raises(mdmc.InputError, match="of both 'a' and 'b'"):
        mdmc.run(config)
    first["map"] = first["splits"][0]
    with pytest.raises(mdmc.InputError, match="both `map` and `splits`"):
        mdmc.run(config)
    with pytest.raises(mdmc.InputError, match="needs `splits`"):
        mdmc.run(toy.config(fit={"noise": "splits"}))


@pytest.mark.parametrize("solver", ["auto", "em+bfgs"])
def test_channels_may_have_other_numbers_of_splits_or_none(toy, solver):
    """The mismatch is the sum over the sky and over each set of differences, and is least."""
    splits = toy_splits(toy, [4, 4, 2, 1])
    splits[2:] = [toy_splits(toy, [4, 4, 2, 1], seed=d)[d] for d in (2, 3)]
    channels = [
        mdmc.Channel(n, beam=mdmc.Beam.gaussian(w))
        for n, w in zip(toy.names, toy.fwhm_arcmin, strict=True)
    ]
    data = [*map(mdmc.Splits, splits[:3]), splits[3][0]]
    spectra = mdmc.spectral_matrices(data, channels, toy.edges, pixel_window=False)
    model = mdmc.Model([mdmc.Component("cmb", mixing=np.ones(4))], "splits")
    fit = mdmc.fit(spectra, model, solver=solver)

    def mismatch(noise):
        pairs = [(spectra, fit.matrices - fit.noise_matrices + noise)]
        pairs += zip(spectra.differences, [noise[:, :2, :2], noise[:, 2:3, 2:3]], strict=True)
        ratios = [(each.effective_modes, each.matrices @ np.linalg.inv(R)) for each, R in pairs]
        return sum(
            n @ (np.einsum("qii->q", x) - np.log(np.linalg.det(x)) - x.shape[1]) for n, x in ratios
        )

    assert fit.mismatch == pytest.approx(mismatch(fit.noise_matrices))
    for gains in 1 + 0.01 * np.vstack([np.eye(4), -np.eye(4)]):
        assert mismatch(fit.noise_matrices * np.outer(gains, gains)) > fit.mismatch
    assert fit.dof == 6 * (10 + 4 - 1 - 5)
    assert fit.p_value > 1e-3


@pytest.mark.parametrize(
    "pattern", ["act_f{}_4way_set{}_map.fits", "HFI_{}_R3_halfmission-{}.fits", "split{1}/{0}.fits"]
)
def test_a_draft_gathers_splits_by_their_names(toy, tmp_path, pattern):
    (tmp_path / "split1").mkdir(), (tmp_path / "split2").mkdir()
    paths = [tmp_path / pattern.format(ghz, k) for k in (2, 1) for ghz in (100, 143)]
    for path, sky in zip(paths, toy.maps, strict=True):
        toy.write(path, sky[0])
    write_draft(paths, tmp_path / "draft.toml", overwrite=False)
    draft = tomllib.loads((tmp_path / "draft.toml").read_text())
    assert [table["name"][-3:] for table in draft["channel"]] == ["100", "143"]
    assert draft["channel"][1]["splits"] == [pattern.format(143, k) for k in (1, 2)]
    assert draft["fit"] == {"noise": "splits"}


def test_splits_hits_and_te_on_a_patch_in_a_batch_and_drawn_again(tmp_path):
    """Two channels see one white sky, whose C_l is the area of a pixel."""
    rng, patch = np.random.default_rng(0), mdmc.Patch((48, 48), (1e-3, 1e-3))
    hits = np.linspace(0.3, 1, 48) * np.ones((48, 1))
    mdmc.write_map(tmp_path / "hits.fits", mdmc.Map(hits, patch))
    sky = rng.normal(size=(3, 48, 48))
    for name, split in np.ndindex(2, 3):
        values = sky + rng.normal(size=sky.shape) / np.sqrt(hits)
        mdmc.write_map(tmp_path / f"7_{name}{split}.fits", mdmc.Map(values, patch))
    files = [[str(tmp_path / f"{{seed}}_{name}{k}.fits") for k in range(3)] for name in range(2)]
    table = {"fwhm_arcmin": 0, "hits": str(tmp_path / "hits.fits")}
    config = {
        "fields": "TEB",
        "pixel_window": False,
        "bands": {"edges": [600, 1300, 1900, 2400]},
        "channel": [table | {"name": n, "splits": own} for n, own in zip("ab", files, strict=True)],
        "component": [{"name": "cmb", "mixing": [1, 1]}],
        "fit": {"joint": True},
    }
    [job] = mdmc.batch([config], tmp_path / "out", values={"seed": [7]}, workers=0)
    assert job["TE_p_value"] > 1e-3
    assert job["least_null_p_value"] > 1e-3
    [folder] = (tmp_path / "out" / "jobs").iterdir()
    joint = mdmc.load_result(folder).joint
    errors = np.sqrt(np.diag(joint.covariance("cmb"))).reshape(3, -1)
    assert np.abs((joint.bandpowers("cmb") - [[1e-6], [0], [1e-6]]) / errors).max() < 3.5
    study = mdmc.montecarlo(folder, draws=3, maps=True, workers=0)
    assert study.meta["used"] == 3
    drawn = study[(study["field"] == "TE")]
    np.testing.assert_allclose(drawn["truth"], joint.spectrum["cmb"], atol=0.1 * errors[1].min())
    np.testing.assert_allclose(drawn["predicted"], errors[1], rtol=0.25)


def test_a_true_model_under_a_mask_expects_its_degrees_of_freedom(toy):
    """A bright sky's leakage widens its own variance, and not that of the differences."""
    rng, hits = np.random.default_rng(3), np.linspace(0.2, 1, len(toy.mask))
    sky = 30 * toy.smoothed(toy.cmb_alm, 0)[0]
    data = [mdmc.Splits(sky + rng.normal(size=(4, len(sky))) / hits**0.5) for _ in range(5)]
    spectra = mdmc.spectral_matrices(data, bands=[12, 32, 52], mask=toy.mask, hits=hits)
    fit = mdmc.fit(spectra, mdmc.Model([mdmc.Component("cmb", mixing=np.ones(5))], "splits"))
    assert fit.expected_mismatch == pytest.approx(fit.dof, rel=0.03)
