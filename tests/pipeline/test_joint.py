import json

import healpy as hp
import numpy as np
import pytest

import mdmc_sphere as mdmc

SLOPE = 0.4  # of the CMB's E on its T


@pytest.fixture(scope="module")
def maps(toy):
    """The toy sky, with part of the CMB's T in its E."""
    extra = np.array([0, SLOPE, 0])[:, None] * toy.cmb_alm[0]
    return [sky + toy.smoothed(extra, w) for sky, w in zip(toy.maps, toy.fwhm_arcmin, strict=True)]


def config_of(toy, folder, maps, **changes):
    config = toy.config(fields="TEB", fit={"noise": "white", "joint": True}) | changes
    for table, sky in zip(config["channel"], maps, strict=True):
        table["map"] = toy.write(folder / f"{table['name']}.fits", sky)
    return config


def test_te_and_its_covariance_are_those_of_the_skys_own_modes(toy, maps, tmp_path):
    mdmc.run(config_of(toy, tmp_path, maps), tmp_path / "out", report=False)
    result = mdmc.load_result(tmp_path / "out")
    joint, (t, e, _) = result.joint, toy.cmb_alm
    tt, te, ee = (
        joint.spectra.average(hp.alm2cl(*pair))
        for pair in [(t, t), (t, e + SLOPE * t), 2 * [e + SLOPE * t]]
    )
    errors = np.sqrt(np.diag(joint.covariance("cmb"))).reshape(3, -1)
    assert np.abs((joint.bandpowers("cmb") - [tt, te, ee]) / errors).max() < 1
    wishart = [
        [2 * tt**2, 2 * tt * te, 2 * te**2],
        [2 * tt * te, tt * ee + te**2, 2 * te * ee],
        [2 * te**2, 2 * te * ee, 2 * ee**2],
    ]
    expected = np.moveaxis(wishart / joint.spectra.effective_modes, 2, 0)
    np.testing.assert_allclose(joint.band_covariance["cmb"][1:], expected[1:], rtol=0.2)
    stored = json.loads((tmp_path / "out" / "summary.json").read_text())["fits"]["TE"]["components"]
    np.testing.assert_allclose(stored["cmb"]["spectrum"], joint.spectrum["cmb"])
    np.testing.assert_allclose(stored["cmb"]["spectrum_error"], errors[1])
    table = mdmc.to_tables(result)["bandpowers"]
    rows = table[(table["field"] == "TE") & (table["component"] == "cmb")]
    np.testing.assert_allclose(rows["spectrum"], joint.spectrum["cmb"])
    assert list(stored) == ["cmb", "dust"]
    assert joint.fit.p_value > 1e-3
    assert [(each.field, each.p_value > 1e-3) for each in result.null_tests] == [
        ("TB", True),
        ("EB", True),
    ]

    stacked = mdmc.spectral_matrices(
        maps, result.channels, toy.edges, field="TE", pixel_window=False
    )
    again = mdmc.fit_joint(stacked, result.fits, result.models)
    np.testing.assert_allclose(again.spectrum["cmb"], joint.spectrum["cmb"], rtol=1e-6)


def test_under_a_mask_the_stack_holds_tt_and_ee_as_they_are_alone(toy, maps, tmp_path):
    config = config_of(toy, tmp_path, maps, mask={"map": str(toy.folder / "mask.fits")})
    config["channel"][0]["fields"] = "T"
    result = mdmc.run(config)
    stacked = result.joint.spectra
    assert stacked.channels == ("T:a", "T:b", "T:c", "T:d", "E:b", "E:c", "E:d")
    np.testing.assert_allclose(stacked.matrices[:, :4, :4], result.fits["T"].spectra.matrices)
    np.testing.assert_allclose(stacked.matrices[:, 4:, 4:], result.fits["E"].spectra.matrices)
    expected = stacked.average(lambda ell: SLOPE * np.interp(ell, np.arange(65), toy.cl))
    pulls = (result.joint.spectrum["cmb"] - expected) / result.joint.spectrum_error["cmb"]
    assert np.abs(pulls).max() < 3
    assert np.linalg.eigvalsh(result.joint.covariance("cmb")).min() > 0
    assert len(mdmc.plot.spectra(result, field="TE").axes) == 3
    assert len(mdmc.plot.nulls(result).axes) == 2


def test_a_wrong_polarisation_angle_fails_the_null_tests(toy, maps, tmp_path):
    turn = np.exp(2j * np.radians(10))
    turned = [[i, (turn * (q + 1j * u)).real, (turn * (q + 1j * u)).imag] for i, q, u in maps]
    with pytest.warns(mdmc.DataWarning, match="should be zero.*TB of 'cmb'.*EB of 'cmb'"):
        mdmc.run(config_of(toy, tmp_path, turned, fit={"noise": "white"}))


def test_a_joint_fit_needs_t_and_e(toy):
    with pytest.raises(mdmc.InputError, match="`joint` fits T and E together"):
        mdmc.run(toy.config(fit={"joint": True}))


def test_a_joint_fit_takes_its_laws_from_the_mixing_range(toy, maps, tmp_path):
    fit = {"noise": "white", "joint": True, "mixing_range": [30, 64]}
    result = mdmc.run(config_of(toy, tmp_path, maps, fit=fit))
    joint = result.joint
    edges = [edge for edge in toy.edges if edge >= toy.edges[np.argmax(joint.spectra.ell >= 30)]]
    alone = mdmc.run(config_of(toy, tmp_path, maps, bands={"edges": edges})).joint.fit
    for name in ("T:dust", "E:dust"):
        np.testing.assert_allclose(joint.fit.mixing[name], alone.mixing[name], atol=2e-4)
    variance = joint.band_covariance["dust"][:, 0, 0]
    np.testing.assert_allclose(variance, joint.fit.spectrum_error["T:dust"] ** 2, rtol=1e-3)
