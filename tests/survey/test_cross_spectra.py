import warnings

import healpy as hp
import numpy as np
import pytest

import mdmc_sphere as mdmc

DRAWS = 30


def fitted(toy, **changes):
    with warnings.catch_warnings(action="ignore"):
        return mdmc.run(toy.config(**changes))


def applied(toy, result, skies, out=None):
    return mdmc.apply(result, [mdmc.Map(sky, result.geometry, "uK_CMB") for sky in skies], out)


def band_average(toy, cl):
    ell = np.arange(toy.lmax + 1.0)
    weight = (2 * ell + 1) * ell * (ell + 1)
    starts = toy.edges[:-1]
    return np.add.reduceat(weight * cl, starts) / np.add.reduceat(weight, starts)


def test_the_whole_sky_agrees_with_healpy_in_every_field(toy, tmp_path):
    result = fitted(toy, fields="TEB")
    first = applied(toy, result, toy.maps, tmp_path / "first")
    second = applied(toy, result, np.add(toy.maps, toy.noise), tmp_path / "second")
    table = mdmc.cross_spectra(tmp_path / "first", tmp_path / "second")
    beams = hp.gauss_beam(np.radians(toy.fwhm_arcmin[-1] / 60), toy.lmax, pol=True).T
    for field, beam in zip("TEB", beams, strict=False):
        rows = table[(table["component"] == "cmb") & (table["field"] == field)]
        cl = hp.alm2cl(first.alms["cmb"][field], second.alms["cmb"][field]) / beam**2
        np.testing.assert_allclose(rows["spectrum"], band_average(toy, cl), rtol=2e-3)
        np.testing.assert_allclose(rows["transfer"], 1, rtol=1e-9)


def test_masked_noisy_splits_give_the_filtered_spectrum_within_the_errors(toy, tmp_path):
    rng = np.random.default_rng(3)
    every = np.arange(81.0)  # a sky goes on past the last band
    ell, m = hp.Alm.getlm(len(every) - 1)
    cl = np.where(every > 1, 2 * np.pi * 1000 / np.maximum(every * (every + 1), 1), 0)
    dust_cl = 8 * cl / np.sqrt(np.maximum(every, 1))
    np.savetxt(tmp_path / "dust.txt", np.column_stack([every, dust_cl]))
    beams = [hp.gauss_beam(np.radians(fwhm / 60), ell.max())[ell] for fwhm in toy.fwhm_arcmin]

    def splits():
        real, imaginary = rng.normal(size=(2, 2, len(ell)))
        unit = np.where(m == 0, real, (real + 1j * imaginary) / np.sqrt(2))
        cmb, dust = unit * np.sqrt([cl[ell], dust_cl[ell]])
        pairs = zip(toy.dust, beams, strict=True)
        skies = np.array([hp.alm2map((cmb + a * dust) * b, toy.nside) for a, b in pairs])
        return skies + rng.normal(0, 40, (2, *skies.shape))

    config = toy.config(mask={"map": toy.folder / "mask.fits"}, maps={"filter": "wiener"})
    for table, sky in zip(config["channel"], splits()[0], strict=True):
        table["map"] = toy.write(tmp_path / f"{table['name']}.fits", sky)
    known = {"spectrum": tmp_path / "dust.txt", "spectrum_kind": "cl"}
    config["component"][1] = {"name": "dust", "mixing": list(toy.dust), **known}
    config["maps"]["components"] = ["cmb"]
    result = fitted(toy, **config)
    tables = [
        mdmc.cross_spectra(*(applied(toy, result, each) for each in splits())) for _ in range(DRAWS)
    ]
    spectrum, error, auto = (
        np.array([table[name] for table in tables]) for name in ("spectrum", "error", "auto_first")
    )
    expected = tables[0]["transfer"] * band_average(toy, toy.cl)[:-1] + tables[0]["leakage"]
    bias = (spectrum.mean(axis=0) - expected) / spectrum.std(axis=0)
    assert np.abs(bias).max() < 3.5 / np.sqrt(DRAWS)
    assert np.mean(spectrum.std(axis=0, ddof=1) / error.mean(axis=0)) == pytest.approx(1, abs=0.15)
    assert auto.mean(axis=0)[-1] > expected[-1] + 3 * error.mean(axis=0)[-1]
    assert tables[0]["transfer"][-1] < 0.7
    with pytest.warns(mdmc.DataWarning, match="ends with the filter"):
        assert len(mdmc.cross_spectra(result, result, edges=toy.edges)) == len(toy.edges) - 1


@pytest.mark.parametrize("n_shared", [1, 4])
def test_splits_that_share_a_map_are_flagged(toy, tmp_path, n_shared):
    result, other = fitted(toy), np.add(toy.maps, toy.noise)
    other[:n_shared] = toy.maps[:n_shared]
    applied(toy, result, other, tmp_path)
    with pytest.warns(mdmc.DataWarning, match="same maps? of a") as caught:
        mdmc.cross_spectra(result, tmp_path)
    assert caught[0].message.severity == "wrong"


@pytest.mark.filterwarnings("ignore:The two were made from")
def test_two_runs_are_crossed_with_both_transfer_functions(toy):
    unbiased, wiener = fitted(toy), fitted(toy, maps={"filter": "wiener", "fwhm_arcmin": 150})
    table = mdmc.cross_spectra(unbiased, wiener, edges=[10, 30, 60])
    alone = mdmc.cross_spectra(unbiased, unbiased, edges=[10, 30, 60])
    np.testing.assert_allclose(table["spectrum"], table["transfer"] * alone["spectrum"], rtol=0.02)
    assert np.isnan(table["leakage"]).all()
    with pytest.raises(mdmc.InputError, match="the maps hold l = 2 to 64"):
        mdmc.cross_spectra(unbiased, wiener, edges=[10, 80])


def test_a_zero_split_has_no_power(toy):
    result = fitted(toy, mask={"map": toy.folder / "mask.fits"})
    table = mdmc.cross_spectra(result, applied(toy, result, np.zeros_like(toy.maps)))
    np.testing.assert_allclose([table["spectrum"], table["error"]], 0, atol=1e-12)


def test_a_full_map_is_flagged_with_its_own_split_but_not_with_other_noise(toy, tmp_path):
    noise = np.random.default_rng(0).normal(0, 40, (3, 4, 12 * toy.nside**2))
    own, twin, other = np.array(toy.maps)[:, 0] + noise
    config = toy.config()
    for table, sky in zip(config["channel"], (own + twin) / 2, strict=True):
        table["map"] = toy.write(tmp_path / f"{table['name']}.fits", sky)
    result = fitted(toy, **config)
    with pytest.warns(mdmc.DataWarning, match="The second has no noise that the other lacks"):
        mdmc.cross_spectra(applied(toy, result, own), result)
    with warnings.catch_warnings(action="error", category=mdmc.DataWarning):
        mdmc.cross_spectra(applied(toy, result, other), result)
