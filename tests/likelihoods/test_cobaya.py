import healpy as hp
import numpy as np
import pytest
from cobaya.model import get_model

import mdmc_sphere as mdmc
from mdmc_sphere.cobaya_likelihood import CmbLikelihood
from mdmc_sphere.cosmology import cmb_spectra
from mdmc_sphere.inference.likelihoods.bandpowers import BandpowerLikelihood, ComponentSpectra

pytestmark = pytest.mark.filterwarnings("ignore::mdmc_sphere.DataWarning")
CLASS = "mdmc_sphere.cobaya_likelihood.CmbLikelihood"
PLANCK = {"H0": 67.36, "ombh2": 0.02237, "omch2": 0.12, "tau": 0.0544, "ns": 0.9649, "mnu": 0.06}


@pytest.fixture(scope="module")
def folder(toy, tmp_path_factory):
    """A run on Planck's CMB, under a dust and a noise that is faint enough to show E."""
    folder, cl = tmp_path_factory.mktemp("sky"), cmb_spectra(toy.lmax)
    rng, config = np.random.default_rng(4), toy.config(fields="TEB", maps={"components": []})
    ell, m = hp.Alm.getlm(toy.lmax)
    real, imaginary = rng.normal(size=(2, 6, len(ell)))
    unit = np.where(m == 0, real, (real + 1j * imaginary) / np.sqrt(2)) * (ell > 1)
    t, e, b, te = (np.where(ell > 1, cl[key][ell], 1e-9 + (key != "TE")) for key in cl)
    cmb = np.array(
        [
            t**0.5 * unit[0],
            te / t**0.5 * unit[0] + (e - te**2 / t) ** 0.5 * unit[1],
            b**0.5 * unit[2],
        ]
    )
    dust = unit[3:] * np.array([[90], [3], [2]]) * (ell + 1.0) ** -1.3
    for table, fwhm, law in zip(config["channel"], toy.fwhm_arcmin, toy.dust, strict=True):
        values = toy.smoothed(cmb + law * dust, fwhm)
        values += rng.normal(0, [[1], [0.05], [0.05]], values.shape)
        table["map"] = toy.write(folder / f"{table['name']}.fits", values)
    mdmc.run(config | {"fit": {"noise": "white", "joint": True}}, folder / "run", report=False)
    return folder / "run"


def test_cobaya_and_camb_find_the_amplitude(folder):
    params = PLANCK | {"As": {"prior": {"min": 1e-9, "max": 4e-9}}}
    camb = {"extra_args": {"lens_potential_accuracy": 0}}  # linear lensing, enough at l < 65
    info = {"likelihood": {CLASS: {"result": str(folder)}}, "theory": {"camb": camb}}
    model, grid = get_model(info | {"params": params}), np.array([0.95, 1.0, 1.05])
    chi_squared = [-2 * model.loglike({"As": 2.1e-9 * x}, return_derived=False) for x in grid]
    curvature, slope, _ = np.polyfit(np.log(grid), chi_squared, 2)
    # T and E each have 65^2 - 4 modes. The noise takes a little from E, and lensed B adds some.
    assert curvature == pytest.approx(4221, rel=0.2)
    assert abs(slope / 2) / np.sqrt(curvature) < 3
    assert 10 < chi_squared[1] < 45  # for 24 bandpowers
    assert set(model.likelihood[CLASS].get_requirements()["Cl"]) == {"tt", "te", "ee", "bb"}
    cl = dict(model.provider.get_Cl(units="muK2"))
    assert model.likelihood[CLASS].chi_squared(cl | {"te": -cl["te"]}) > chi_squared[2] + 100


def test_fields_and_multipoles_are_chosen(folder):
    chosen = CmbLikelihood({"result": folder, "fields": "E", "lmax": 30})
    assert chosen.get_requirements() == {"Cl": {"ee": 31}}
    cl = {"ee": cmb_spectra(31)["E"]}
    assert chosen.chi_squared(cl) < 12 < chosen.chi_squared({"ee": 2 * cl["ee"]})
    with pytest.raises(mdmc.InputError, match="no CMB bandpower"):
        CmbLikelihood({"result": folder, "lmin": 100})
    with pytest.raises(mdmc.InputError, match="one with the CMB's law: cmb"):
        CmbLikelihood({"result": folder, "component": "dust"})


def test_bandpowers_in_known_noise_have_their_exact_likelihood():
    found, noise, n_modes = np.array([2.0, -0.3]), np.array([0.5, 1.0]), np.array([7.0, 20.0])
    covariance, ell = np.diag(2 * (found + noise) ** 2 / n_modes), np.array([2.0, 3.0])
    active = np.ones((2, 1), dtype=bool)
    spectra = ComponentSpectra(
        "B", found[:, None], covariance, np.eye(2)[None], ell, ell, n_modes, active
    )
    ratio = (found + noise) / (np.array([1.0, 0.1]) + noise)
    chi_squared = BandpowerLikelihood(spectra).chi_squared({"BB": np.array([0, 0, 1.0, 0.1])})
    assert chi_squared == pytest.approx(n_modes @ (ratio - 1 - np.log(ratio)))
