"""Whole runs on skies that healpy and NumPy made, against what was put in."""

import json

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

import mdmc_sphere as mdmc

pytestmark = pytest.mark.filterwarnings("ignore::mdmc_sphere.DataWarning")


def pulls(fit, cl, name="cmb"):
    return (fit.spectrum[name] - fit.spectra.average(cl)) / fit.spectrum_error[name]


def test_the_spectrum_law_noise_and_map_come_back(toy, tmp_path):
    mdmc.run(toy.config(), tmp_path, report=False)
    summary = json.loads((tmp_path / "summary.json").read_text(), parse_constant=pytest.fail)
    fit = summary["fits"]["T"]
    cmb, dust = fit["components"]["cmb"], fit["components"]["dust"]
    ell = np.arange(toy.lmax + 1)
    weight, realised = (2 * ell + 1) * ell * (ell + 1), hp.alm2cl(toy.cmb_alm[0])
    expected = np.add.reduceat(weight * realised, toy.edges[:-1])
    expected /= np.add.reduceat(weight, toy.edges[:-1])

    assert (summary["format_version"], fit["converged"], fit["gains"]) == (1, True, [1] * 4)
    assert fit["bands"]["edges"] == list(toy.edges)
    assert fit["p_value"] > 1e-3
    assert (cmb["unit"], dust["unit"], dust["reference"]) == ("uK_CMB", "uK_CMB", "d")
    np.testing.assert_allclose(cmb["spectrum"], expected, rtol=0.1)
    assert np.all(
        np.abs(np.subtract(dust["mixing"], toy.dust)) <= 4 * np.array(dust["mixing_error"])
    )
    level = toy.noise_rms**2 * hp.nside2pixarea(toy.nside)
    found, error = np.array([fit["noise"][key] for key in ("white_level", "white_level_error")])
    assert np.all(np.abs(found - level) < 3.5 * error)
    assert error[0] < 0.1 * level

    truth = toy.smoothed(toy.cmb_alm[0], 100)
    sky, header = hp.read_map(tmp_path / "maps" / "cmb.fits", h=True)
    assert np.std(sky - truth) < 0.07 * np.std(truth)
    cards = [dict(header)[key] for key in ("TUNIT1", "COORDSYS", "ORDERING", "FWHMAMIN", "FILTER")]
    assert cards == ["uK_CMB", "G", "RING", 100, "unbiased"]
    for name in ("maps", "alms"):  # HEALPix reads FWHM as degrees
        assert fits.getval(tmp_path / name / "cmb.fits", "FWHM", 1) == 100 / 60
    alm = hp.read_alm(tmp_path / "alms" / "cmb.fits")
    np.testing.assert_allclose(hp.alm2map(alm, toy.nside), sky, atol=1e-8)


def test_polarisation_with_a_channel_and_a_component_that_have_none(toy):
    config = toy.config(fields="TEB", mask={"map": str(toy.folder / "mask.fits")})
    config["channel"][0]["fields"] = "T"
    config["component"] = [{"name": "cmb", "sed": "cmb"}, {"name": "dust"}]
    config["component"].append({"name": "sz", "sed": "tsz"})
    config["maps"] = {"filter": "wiener"}
    result = mdmc.run(config)

    assert [len(fit.spectra.channels) for fit in result.fits.values()] == [4, 3, 3]
    assert len({fit.spectra.channels[fit.reference["dust"]] for fit in result.fits.values()}) == 1
    assert (result.maps["cmb"].fields, result.maps["sz"].fields) == ("IQU", "T")
    assert result.maps["sz"].unit == "y"
    for field, share in zip("TEB", (1, 0.3, 0.1), strict=True):
        assert np.abs(pulls(result.fits[field], share * toy.cl)).max() < 3.5
    truth, kept = toy.smoothed(toy.cmb_alm, 100), result.trusted.values > 0
    error = (result.maps["cmb"].values - truth)[1:, kept]
    assert error.std() < 0.2 * truth[1:].std()


def test_units_orderings_and_backends_change_nothing(toy, tmp_path):
    plain, config = mdmc.run(toy.config()), toy.config(run={"transform": "healpy"})
    nested = hp.reorder(toy.maps[0][0], r2n=True) * 1e-6
    config["channel"][0]["map"] = toy.write(
        tmp_path / "a.fits.gz", nested, nest=True, column_units="Kcmb"
    )
    np.save(tmp_path / "b.npy", toy.maps[1][0] * 1e-3)
    config["channel"][1] |= {"map": tmp_path / "b.npy", "unit": "mK_CMB", "ordering": "RING"}
    other = mdmc.run(config)
    difference = other.fits["T"].spectrum["cmb"] - plain.fits["T"].spectrum["cmb"]
    assert np.abs(difference / plain.fits["T"].spectrum_error["cmb"]).max() < 0.02
    assert np.std(other.maps["cmb"].values - plain.maps["cmb"].values) < 0.1


def test_missing_pixels_join_the_mask(toy, tmp_path):
    holes = [5, 3000, 3001]
    values, mask = toy.maps[2][0].copy(), np.ones_like(toy.mask)
    values[holes], mask[holes] = [np.nan, hp.UNSEEN, np.inf], 0
    config = toy.config()
    config["channel"][2]["map"] = toy.write(tmp_path / "c.fits", values, dtype=np.float32)
    found = mdmc.run(config)
    masked = mdmc.run(toy.config(mask={"map": toy.write(tmp_path / "mask.fits", mask)}))
    assert np.flatnonzero(found.weights.values == 0).tolist() == holes
    np.testing.assert_allclose(found.maps["cmb"].values, masked.maps["cmb"].values, atol=0.01)


def test_a_bright_plane_under_the_mask_leaves_no_trace(toy, tmp_path):
    config = toy.config(mask={"map": str(toy.folder / "mask.fits")})
    clean = mdmc.run(config)
    config["channel"][3]["map"] = toy.write(
        tmp_path / "d.fits", toy.maps[3][0] + 1e6 * (1 - toy.mask)
    )
    np.testing.assert_allclose(
        mdmc.run(config).maps["cmb"].values, clean.maps["cmb"].values, atol=1e-4
    )


def test_channels_keep_their_own_nside(toy, tmp_path):
    alm = hp.map2alm(toy.maps[3][0], lmax=toy.lmax)
    config = toy.config()
    config["channel"][3]["map"] = toy.write(tmp_path / "d.fits", hp.alm2map(alm, 64))
    result = mdmc.run(config)
    assert result.geometry.nside == 64
    expected = mdmc.run(toy.config()).fits["T"].spectrum["cmb"]
    np.testing.assert_allclose(result.fits["T"].spectrum["cmb"], expected, rtol=2e-3)


def test_gains_relative_and_absolute(toy, tmp_path):
    config = toy.config(fit={"noise": "white", "calibrate": "c"})
    config["component"][1] = {"name": "dust", "mixing": list(toy.dust), "unit": "uK_CMB"}
    config["channel"][1]["map"] = toy.write(tmp_path / "b.fits", 1.04 * toy.maps[1][0])
    fit = mdmc.run(config).fits["T"]
    assert np.all(np.abs(fit.gains - [1, 1.04, 1, 1]) <= 4 * fit.gain_error)
    assert 0 < fit.gain_error[1] < 0.005

    np.savetxt(tmp_path / "cl.txt", np.c_[np.arange(toy.lmax + 1), toy.cl / 1.21])
    config["component"][0] |= {"spectrum": str(tmp_path / "cl.txt"), "spectrum_kind": "cl"}
    config["fit"]["calibrate"] = "absolute"
    fit = mdmc.run(config).fits["T"]
    assert fit.gains[2] == pytest.approx(1.1, abs=3 * fit.gain_error[2])
    assert fit.gain_error[2] < 0.02


@pytest.mark.parametrize("first_has", ["T", "TEB"])
def test_polarisation_takes_the_gains_of_temperature(toy, tmp_path, first_has):
    config = toy.config(fields="TEB", fit={"noise": "white", "calibrate": "c"})
    config["channel"][0]["fields"] = first_has
    config["channel"][1]["map"] = toy.write(tmp_path / "b.fits", 1.3 * toy.maps[1])
    config["component"][1] = {"name": "dust", "mixing": list(toy.dust)}
    result = mdmc.run(config)
    assert result.fits["T"].gains[1] == pytest.approx(1.3, abs=0.01)
    for field, share in zip("EB", (0.3, 0.1), strict=True):
        fit = result.fits[field]
        np.testing.assert_allclose(fit.gains, result.fits["T"].gains[-len(fit.gains) :])
        assert np.abs(pulls(fit, share * toy.cl)).max() < 3.5
        assert fit.p_value > 1e-4
    error = result.maps["cmb"].values - toy.smoothed(toy.cmb_alm, 100)
    assert error[1:].std() < 0.15 * result.maps["cmb"].values[1:].std()


@pytest.mark.parametrize("kind", ["noise", "half_difference"])
def test_known_noise_is_freed_of_the_beam(toy, tmp_path, kind):
    level = toy.noise_rms**2 * hp.nside2pixarea(toy.nside)
    np.savetxt(tmp_path / "nl.txt", np.c_[np.arange(100), np.full(100, level)])
    config = toy.config(fit={"noise": "known"})
    for channel, noise in zip(config["channel"], toy.noise, strict=True):
        half = toy.write(tmp_path / f"{channel['name']}.fits", noise[0])
        table = {"noise": str(tmp_path / "nl.txt"), "noise_kind": "cl"}
        channel |= table if kind == "noise" else {"half_difference": half}
    fit = mdmc.run(config).fits["T"]
    ell = np.arange(52, 65)
    beam = hp.gauss_beam(np.radians(200 / 60), 64)[ell]
    expected = np.average(level / beam**2, weights=(2 * ell + 1) * ell * (ell + 1))
    assert fit.noise[-1, 0] == pytest.approx(expected, rel=1e-6 if kind == "noise" else 0.1)
    assert fit.p_value > 1e-3
    assert (fit.noise_error > 0).all() == (kind == "half_difference")


@pytest.mark.parametrize("periodic", [True, False])
def test_a_flat_patch_in_physical_units_keeps_its_wcs(tmp_path, periodic):
    rng, shape, pixel = np.random.default_rng(3), (90, 120), np.radians(4 / 60)
    ell = 2 * np.pi * np.hypot(np.fft.fftfreq(90, pixel)[:, None], np.fft.fftfreq(120, pixel))

    def cl(ell):
        return 1e4 / (ell + 100.0) ** 2

    def observe(modes, fwhm):
        sigma = np.radians(fwhm / 60) / np.sqrt(8 * np.log(2))
        return np.fft.ifft2(modes * np.exp(-0.5 * ell * (ell + 1) * sigma**2)).real

    cmb = np.fft.fft2(rng.normal(size=shape)) * np.sqrt(cl(ell)) / pixel
    cmb[0, 0] = 0
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], [204, 11]
    wcs.wcs.cdelt, wcs.wcs.crpix = [-4 / 60, 4 / 60], [60, 45]
    channels = []
    for fwhm in (10, 13, 16):
        image = observe(cmb, fwhm) + rng.normal(0, 2, shape)
        fits.writeto(tmp_path / f"{fwhm}.fits", image, wcs.to_header())
        channels.append(
            {
                "name": str(fwhm),
                "map": tmp_path / f"{fwhm}.fits",
                "unit": "uK_CMB",
                "fwhm_arcmin": fwhm,
            }
        )
    config = {"periodic": periodic, "pixel_window": False, "channel": channels}
    config["component"] = [{"name": "cmb", "sed": "cmb"}]
    result = mdmc.run(config, tmp_path / "out", report=False)

    assert np.abs(pulls(result.fits["T"], cl)).max() < 3.5
    image, header = fits.getdata(tmp_path / "out" / "maps" / "cmb.fits", header=True)
    assert WCS(header).pixel_to_world(7, 9).separation(wcs.pixel_to_world(7, 9)).arcsec < 1e-3
    assert np.std((image - observe(cmb, 10))[10:-10, 10:-10]) < 0.06 * image.std()
    assert not (tmp_path / "out" / "alms").exists()


def test_a_wrong_unit_prefix_is_pointed_out(toy):
    assert not [text for text in mdmc.run(toy.config()).warnings if "`unit`" in text]
    config = toy.config()
    config["channel"][1]["unit"] = "mK_CMB"
    with pytest.warns(mdmc.DataWarning, match="'b', read in mK_CMB, is about 1e3 times brighter"):
        mdmc.run(config)
    config["channel"][1]["unit"] = "nK_CMB"
    with pytest.warns(mdmc.DataWarning, match="'b', read in nK_CMB, is about 1e3 times fainter"):
        mdmc.run(config)


def test_zeros_that_stand_for_unobserved_sky_are_pointed_out(toy, tmp_path):
    config = toy.config()
    config["channel"][0]["map"] = toy.write(tmp_path / "a.fits", toy.maps[0] * toy.mask)
    with pytest.warns(mdmc.DataWarning, match=f"a.fits: {1 - toy.mask.mean():.0%} of the pixels"):
        mdmc.run(config)
    config["mask"] = {"map": toy.folder / "mask.fits"}
    assert not [text for text in mdmc.run(config).warnings if "exactly 0" in text]


def test_a_beam_table_that_ends_early_does_not_cut_the_maps(toy, tmp_path):
    np.savetxt(tmp_path / "bl.txt", np.c_[np.arange(45), hp.gauss_beam(np.radians(100 / 60), 44)])
    config = toy.config()
    del config["channel"][3]["fwhm_arcmin"]
    config["channel"][3]["beam"] = tmp_path / "bl.txt"
    found, truth = mdmc.run(config).maps["cmb"].values, toy.smoothed(toy.cmb_alm[0], 100)
    assert np.std(found - truth) < 0.1 * truth.std()


def test_a_masks_leakage_does_not_turn_a_true_model_towards_an_ilc(toy, tmp_path):
    config = toy.config(mask={"map": toy.folder / "mask.fits"})
    config["component"][1] = {"name": "dust", "mixing": list(toy.dust)}
    for channel, sky, fwhm in zip(config["channel"], toy.maps, (400, 300, 240, 120), strict=True):
        extra = np.sqrt(fwhm**2 - channel["fwhm_arcmin"] ** 2)
        smoother = hp.smoothing(sky[0], np.radians(extra / 60), lmax=toy.lmax)
        channel |= {"map": toy.write(tmp_path / f"{fwhm}.fits", smoother), "fwhm_arcmin": fwhm}
    config["fit"] = {"noise": "free"}
    errors = []
    for pool in (True, False):
        result = mdmc.run(config | {"maps": {"filter": "unbiased", "pool": pool}})
        difference = result.maps["cmb"].values - toy.smoothed(toy.cmb_alm[0], 120)
        errors.append(
            hp.remove_dipole(np.where(toy.mask, difference, hp.UNSEEN))[
                result.trusted.values > 0
            ].std()
        )
        assert not [text for text in result.warnings if "ILC" in text]
    assert errors[0] < 1.05 * errors[1]


@pytest.mark.parametrize("weighting", ["l(l+1)", "flat"])
def test_rebinning_gives_what_wider_bands_would(toy, weighting):
    narrow, wide = (
        mdmc.run(toy.config(bands={"edges": edges, "weighting": weighting})).fits["T"]
        for edges in (toy.edges, [2, 32, 65])
    )
    found = mdmc.rebin(narrow, [2, 32, 65]).spectrum["cmb"]
    np.testing.assert_allclose(found, wide.spectrum["cmb"], rtol=0.03)


def test_spectra_alone(toy, tmp_path):
    mdmc.run(toy.config(maps={"components": []}), tmp_path, report=False)
    result = mdmc.load_result(tmp_path)
    assert result.maps == {}
    assert np.abs(pulls(result.fits["T"], toy.cl)).max() < 3.5
