"""r under foregrounds that the model misses: moments, spare dimensions and the ladder."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import wishart

import mdmc_sphere as mdmc
from mdmc_sphere.cosmology import cmb_spectra
from mdmc_sphere.fitting.fit import Rung, component_listing
from mdmc_sphere.inference.estimate import fit_quietly as fit
from mdmc_sphere.inference.ladder import _moves

GHZ = (27, 39, 93, 145, 225, 280)
CHANNELS = [mdmc.Channel(str(ghz), frequency_ghz=ghz, unit="uK_CMB") for ghz in GHZ]
EDGES = np.arange(30, 251, 44)
BLANK = mdmc.SpectralMatrices(np.tile(np.eye(6), (5, 1, 1)), 0.1 * np.diff(EDGES**2), edges=EDGES)
NOISE = np.tile(np.radians(np.array([50, 30, 3.7, 4.7, 9, 23]) / 60) ** 2, (5, 1))
CMB = mdmc.Component("cmb", mixing=np.ones(6), spectrum=mdmc.CmbSpectrum("B", fit=["r"]))


def sky(spread=0.0, seed=None, foregrounds=1.0):
    """r = 0. The dust is two independent halves, whose indices are `spread` from 1.55."""
    ell = BLANK.ell[:, None, None]
    galactic = foregrounds * 2 * np.pi * (ell / 80) ** -0.6 / ell**2
    matrices = BLANK.average(cmb_spectra(250)["B"])[:, None, None] + NOISE[:, None] * np.eye(6)
    for sed, beta, power in [("dust", 1.55 + s, 2) for s in (spread, -spread)] + [
        ("synchrotron", -3, 1)
    ]:
        law = mdmc.emission_law(sed, CHANNELS, beta=beta).mixing()
        matrices = matrices + power * galactic * np.outer(law, law)
    if seed is not None:
        rng, pairs = np.random.default_rng(seed), zip(BLANK.n_modes, matrices, strict=True)
        matrices = [wishart.rvs(n, each / n, random_state=rng) for n, each in pairs]
    return mdmc.SpectralMatrices(matrices, BLANK.n_modes, edges=EDGES)


def blind(dim, **options):
    return mdmc.Model([CMB, mdmc.Component("galaxy", dim=dim, **options)], NOISE)


def laws(moments=False):
    dust, sync = (mdmc.emission_law(sed, CHANNELS, fit=["beta"]) for sed in ("dust", "synchrotron"))
    parts = [mdmc.Component("dust", law=dust, moments=moments), mdmc.Component("sync", law=sync)]
    return mdmc.Model([CMB, *parts], NOISE)


def pull(result):
    return result.parameter_value["cmb.r"] / result.parameter_error["cmb.r"]


def codes(result):
    return [notice.code for notice in result.warnings]


def test_moments_remove_the_bias_of_a_varying_index():
    plain, varied = fit(sky(0.2), laws()), fit(sky(0.2), laws(moments=True))
    assert pull(plain) > 3
    assert plain.p_value > 0.5
    assert abs(pull(varied)) < 0.3
    assert varied.amplitude["dust_moment"] == pytest.approx(4 * 0.2**2, rel=0.25)


@pytest.mark.parametrize("seed", range(4))
def test_a_spare_dimension_does_not_take_the_cmbs_law(seed):
    result = fit(sky(seed=seed), blind(3, reference=5))
    assert codes(result) == ["spare_dimension"]
    assert abs(pull(result)) < 3
    assert result.parameter_error["cmb.r"] < 0.01
    assert result.reference["galaxy"] == 5


def test_a_spare_dimension_still_guards_against_emission_too_faint_to_show():
    assert pull(fit(sky(0.15), blind(2))) > 4
    result = fit(sky(0.15), blind(3))
    assert result.held_mixing
    assert abs(pull(result)) < 1


def test_dimensions_that_the_data_show_are_not_held():
    assert not fit(sky(seed=0), blind(2)).held_mixing


@pytest.mark.parametrize("seed", range(8))
def test_a_subspace_with_no_power_converges(seed):
    assert fit(sky(seed=seed, foregrounds=0), blind(2)).converged


@pytest.mark.parametrize(("r", "severity"), [(-0.024, "advice"), (0.033, "wrong")])
def test_a_rung_far_below_zero_does_not_condemn_the_configured_model(r, severity):
    configured = Rung("as configured", 0.0045, 0.004, 0.47, 0.0)
    freer = Rung("3 blind dimensions", r, 0.0096, 0.46, (r - configured.r) / 0.009)
    assert [notice.severity for notice in _moves([configured, freer])] == [severity]


def test_the_ladder_warns_only_where_r_moves():
    steady, moving = (
        mdmc.with_ladder(fit(sky(spread), laws()), laws(), CHANNELS) for spread in (0.0, 0.2)
    )
    assert codes(steady) == []
    assert len(steady.ladder) == 6
    assert moving.p_value > 0.05
    assert [notice.code for notice in moving.warnings if notice.severity == "wrong"] == ["r_moves"]


def test_the_ladder_keeps_the_mixing_range():
    spectra, span = sky(0.2, seed=0), (30, 120)
    staged, whole = fit(spectra, laws(), mixing_range=span), fit(spectra, laws())
    first = mdmc.with_ladder(staged, laws(), CHANNELS, mixing_range=span).ladder[0]
    own, other = (abs(each.parameter_value["cmb.r"] - first.r) for each in (staged, whole))
    assert own < 0.01 * first.error < other


def test_a_free_law_that_settles_on_the_cmbs_is_warned_of():
    def with_twin(cmb):
        twin = mdmc.Component("twin", mixing=[1, 1, 1, 1, 1, np.nan])
        return fit(spectra, mdmc.Model([cmb, twin, *laws().components[1:]], NOISE))

    spectra = mdmc.SpectralMatrices(sky().matrices + 1e-5, BLANK.n_modes, edges=EDGES)
    assert "aligned_laws" in codes(with_twin(CMB))
    # A spectrum with nothing to fit cannot give way.
    assert "aligned_laws" not in codes(with_twin(replace(CMB, spectrum=mdmc.CmbSpectrum("B"))))


def test_a_residual_may_not_rise_with_the_multipole():
    rising = 1e-2 * BLANK.average(lambda ell: mdmc.PowerLaw().cl(ell, 1.0, 3.0))[:, None, None]
    spectra = mdmc.SpectralMatrices(sky().matrices + rising, BLANK.n_modes, edges=EDGES)
    cmb = replace(CMB, spectrum=mdmc.CmbSpectrum("B", fit=["r", "residual"]))
    model = mdmc.Model([cmb, *laws().components[1:]], NOISE, priors={"cmb.r": {"value": 0}})
    result = fit(spectra, model)
    assert result.parameter_value["cmb.residual_slope"] == 0


def test_r_is_printed_for_b_alone_where_b_fits_it():
    def shown(**fits):
        return [row[-1] for row in component_listing(fits).rows if row[1] == "cmb"]

    fitted = fit(sky(), laws())
    (own,) = shown(E=fitted)
    assert own.startswith("r ")
    assert shown(E=fitted, B=fitted) == ["see B for r", own]
    assert shown(E=fitted, B=replace(fitted, parameter_value={}))[0] == own
