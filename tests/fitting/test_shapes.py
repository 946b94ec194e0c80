"""Shapes, correlations and priors, against a likelihood that is written out by hand."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy.stats import wishart

from mdmc_sphere import Channel, Component, InputError, Model, SpectralMatrices, emission_law
from mdmc_sphere.fitting.derivatives import band_traces, frame_at, information
from mdmc_sphere.fitting.mismatch import evaluate, pose
from mdmc_sphere.fitting.solvers.warm_start import resume
from mdmc_sphere.inference.estimate import fit_quietly as fit
from mdmc_sphere.model.priors import Prior
from mdmc_sphere.model.shapes.base import Parameter
from mdmc_sphere.model.shapes.power_law import PowerLaw

GHZ = np.array([27.0, 39, 93, 145, 225, 280])
CHANNELS = [Channel(f"{ghz:g}", frequency_ghz=ghz, unit="uK_CMB") for ghz in GHZ]
ELL, EDGES = np.arange(30.0, 180), np.arange(30, 181, 30)
MODES = 6.0 * EDGES[1:]
NOISE = np.tile([2e-4, 1e-4, 1e-6, 2e-6, 7e-6, 4e-5], (5, 1))
INSIDE = (EDGES[:-1, None] <= ELL) & (EDGES[1:, None] > ELL)
TRUTH = {
    "dust.beta": 1.6,
    "sync.beta": -3.0,
    "cmb.height": 0.5,
    "dust.amplitude": 30.0,
    "dust.slope": -0.3,
    "sync.amplitude": 10.0,
    "sync.slope": -0.8,
    "sync.dust.correlation": 0.3,
}


@dataclass(frozen=True)
class Bump:
    @property
    def parameters(self):
        return {"height": Parameter(0.0)}

    def cl(self, ell, height):
        return 2e-6 * (1 + height * np.exp(-(((ell - 80) / 40) ** 2)))


def windows(tilt=0.0):
    """(Q, D, D, S): with a tilt, the higher a pair's channels the more it weighs high l."""
    weights = INSIDE[:, None, None] * ELL ** (tilt * np.add.outer(*[np.arange(6.0)] * 2))[..., None]
    return weights / weights.sum(axis=3, keepdims=True)


def by_hand(values, tilt=0.0):
    def in_cmb_units(intensity, ghz):
        x = 0.04799243 * ghz / 2.7255
        return intensity(ghz) * np.expm1(x) ** 2 / (x**4 * np.exp(x))

    def law(intensity, reference):
        return in_cmb_units(intensity, GHZ) / in_cmb_units(intensity, reference)

    def cl(name):
        dl = values[f"{name}.amplitude"] * (ELL / 80) ** values[f"{name}.slope"]
        return 2 * np.pi * dl / (ELL * (ELL + 1))

    dust = law(lambda f: f ** (values["dust.beta"] + 3) / np.expm1(0.04799243 * f / 19.6), 353.0)
    sync = law(lambda f: f ** (values["sync.beta"] + 2), 23.0)
    cross = values["sync.dust.correlation"] * np.sqrt(cl("dust") * cl("sync"))
    total = np.outer(dust, dust)[..., None] * cl("dust") + np.outer(sync, sync)[..., None] * cl(
        "sync"
    )
    total += (np.outer(dust, sync) + np.outer(sync, dust))[..., None] * cross
    total += Bump().cl(ELL, values["cmb.height"])
    return (windows(tilt) * total).sum(axis=3) + NOISE[:, None] * np.eye(6)


def data(seed=None, tilt=0.0):
    matrices = by_hand(TRUTH, tilt)
    if seed is not None:
        rng = np.random.default_rng(seed)
        matrices = [
            wishart.rvs(n, r / n, random_state=rng) for n, r in zip(MODES, matrices, strict=True)
        ]
    own = {"pair_windows": windows(tilt)} if tilt else {"windows": windows()[:, 0, 0]}
    names = [channel.name for channel in CHANNELS]
    return SpectralMatrices(matrices, MODES, channels=names, edges=EDGES, window_ell=ELL, **own)


def model(spectrum=PowerLaw(), noise=NOISE, **options):  # noqa: B008
    dust = emission_law("dust", CHANNELS, reference_ghz=353, fit=["beta"])
    sync = emission_law("synchrotron", CHANNELS, reference_ghz=23, fit=["beta"])
    components = [
        Component("dust", law=dust, spectrum=spectrum),
        Component("cmb", mixing=np.ones(6), spectrum=Bump()),
        Component("sync", law=sync, spectrum=spectrum, correlated_with=["dust"]),
    ]
    return Model(components, noise, **options)


def mismatch(spectra, values, tilt=0.0):
    ratio = spectra.matrices @ np.linalg.inv(by_hand(values, tilt))
    return MODES @ (np.trace(ratio, axis1=1, axis2=2) - np.linalg.slogdet(ratio)[1] - 6)


@pytest.mark.parametrize("solver", ["auto", "em+bfgs"])
def test_exact_data_give_the_truth_and_the_fisher_errors(solver):
    result = fit(data(), model(), solver=solver)
    inverse, slopes = np.linalg.inv(by_hand(TRUTH)), []
    for name, value in TRUTH.items():
        up, down = (by_hand(TRUTH | {name: value + h}) for h in (1e-5, -1e-5))
        slopes.append(inverse @ (up - down) / 2e-5)
    fisher = np.einsum("q,aqij,bqji->ab", MODES / 2, slopes, slopes)
    errors = np.sqrt(np.diagonal(np.linalg.inv(fisher)))
    assert result.converged
    for (name, value), error in zip(TRUTH.items(), errors, strict=True):
        assert result.parameter_value[name] == pytest.approx(value, abs=0.02 * error)
        assert result.parameter_error[name] == pytest.approx(error, rel=0.005)
    assert result.dof == 5 * 21 - 8
    assert result.band_dof.sum() == pytest.approx(result.dof)


@pytest.mark.parametrize("tilt", [0.0, 0.002])
def test_the_optimum_is_that_of_the_posterior(tilt):
    priors = {
        "dust.beta": Prior(mean=1.5, sigma=0.02),
        "dust.slope": {"value": -0.42},
        "sync.dust.correlation": Prior(min=-1, max=0.2),
    }
    spectra = data(1, tilt)
    result = fit(spectra, model(priors=priors))
    best = result.parameter_value

    def objective(values):
        return mismatch(spectra, values, tilt) + ((values["dust.beta"] - 1.5) / 0.02) ** 2

    assert result.mismatch == pytest.approx(mismatch(spectra, best, tilt), abs=1e-3)
    assert (best["dust.slope"], result.parameter_error["dust.slope"]) == (-0.42, 0)
    assert best["sync.dust.correlation"] == 0.2
    assert "parameter_at_limit" in [notice.code for notice in result.warnings]
    for name in TRUTH.keys() - {"dust.slope", "sync.dust.correlation"}:
        step = 0.01 * result.parameter_error[name]
        up, down = (objective(best | {name: best[name] + h}) for h in (step, -step))
        assert abs(up - down) / 0.02 < 0.03


def test_a_gaussian_prior_adds_its_information():
    plain = fit(data(), model()).parameter_error["sync.beta"]
    prior = Prior(mean=TRUTH["sync.beta"], sigma=plain)
    error = fit(data(), model(priors={"sync.beta": prior})).parameter_error["sync.beta"]
    assert error == pytest.approx(plain / np.sqrt(2), rel=1e-3)


def test_a_prior_far_from_the_data_is_reported():
    result = fit(data(), model(priors={"dust.beta": Prior(mean=1.0, sigma=0.05)}))
    assert "prior_in_tension" in [notice.code for notice in result.warnings]


def test_a_noise_level_is_fixed_in_its_own_unit():
    result = fit(data(), model(noise="white", priors={"93.white_level": Prior(value=1.1e-6)}))
    assert result.white_level[2] == pytest.approx(1.1e-6)
    assert result.white_level_error[2] == 0


@pytest.mark.parametrize("solver", ["auto", "em+bfgs"])
def test_free_spectra_get_a_free_cross_spectrum(solver):
    shaped, free = fit(data(), model()), fit(data(), model(spectrum=None), solver=solver)
    expected = shaped.cross_spectrum["sync", "dust"]
    np.testing.assert_allclose(free.cross_spectrum["dust", "sync"], expected, rtol=0.005)
    np.testing.assert_allclose(free.spectrum["sync"], shaped.spectrum["sync"], rtol=0.005)
    # At high signal to noise, these are the errors of a Wishart matrix.
    variance = (free.spectrum["dust"] * free.spectrum["sync"] + expected**2) / MODES
    error = free.cross_spectrum_error["dust", "sync"]
    np.testing.assert_allclose(error[:2], variance[:2] ** 0.5, rtol=0.03)
    assert fit(data(), model(spectrum=None), start=free).history[0] < 0.01


def test_a_shape_goes_with_a_free_law():
    dust, *others = model().components
    free = replace(dust, law=None, reference="280")
    result, known = fit(data(), Model([free, *others], NOISE)), fit(data(), model())
    at_280 = known.mixing["dust"][-1]
    assert result.amplitude["dust"] == pytest.approx(30 * at_280**2, rel=0.005)
    assert result.parameter_value["sync.dust.correlation"] == pytest.approx(0.3, abs=0.005)


def test_band_traces_allow_for_cross_spectra():
    problem = pose(data(0), model(noise="white"))
    frame = frame_at(problem, evaluate(problem, resume(problem, fit(data(), model()))))
    matrix = np.random.default_rng(0).normal(size=(problem.layout.n_shared,) * 2)
    matrix += matrix.T
    alone = [information(frame, weights).shared for weights in np.diag(problem.weights)]
    np.testing.assert_allclose(band_traces(frame, matrix), np.tensordot(alone, matrix), rtol=1e-7)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"dust.bta": {"min": 1}}, "Did you mean 'dust.beta'"),
        ({"dust.beta": {"min": 2, "max": 3}}, "excludes its start at 1.55"),
        ({"dust.beta": {"value": 9}}, "outside its range"),
        ({"dust.beta": {"mean": 1.5}}, "both `mean` and a `sigma`"),
        ({"dust.beta": {"mean": 1.5, "sigma": 0}}, "above 0"),
        ({"dust.beta": {"value": 1.5, "min": 1}}, "`value` alone"),
        ({"dust.beta": {"min": 2, "max": 1}}, "below its `max`"),
        ({"dust.beta": {"value": float("nan")}}, "finite number"),
        ({"dust.beta": 1.5}, "Its keys are"),
    ],
)
def test_bad_priors_are_refused(priors, message):
    with pytest.raises(InputError, match=message):
        fit(data(), model(priors=priors))


@pytest.mark.parametrize(
    ("other", "priors", "message"),
    [
        (Component("x", correlated_with="dsut"), None, "no other component"),
        (Component("x", mixing=GHZ, spectrum=PowerLaw(), correlated_with="a"), None, "only one"),
        (Component("x", correlated_with="a"), None, "nothing tells them apart"),
        (Component("x", spectrum=PowerLaw()), {"x.amplitude": {"max": 1}}, "has no meaning"),
    ],
)
def test_models_without_a_meaning_are_refused(other, priors, message):
    with pytest.raises(InputError, match=message):
        fit(data(), Model([Component("a", mixing=np.ones(6)), other], NOISE, priors=priors))
