"""Applied to simulated modes, a filter does what it predicts."""

import weakref
from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mdmc_sphere.errors import InputError
from mdmc_sphere.geometry.harmonics import combine, cross_power, draw_modes, shells
from mdmc_sphere.geometry.healpix.sphere import Sphere
from mdmc_sphere.geometry.patch.patch import Patch
from mdmc_sphere.instrument.beam import Beam
from mdmc_sphere.separation.apply import apply_filter
from mdmc_sphere.separation.design import make_filter

LMAX = 255
SPHERE = Sphere(128)
PATCH = Patch((256, 256), (0.01, 0.01), periodic=True)
BEAM = Beam.gaussian(45)


def observe(experiment, geometry, sources):
    """Each channel's modes of `sources`, which are pairs of modes and a (D,) law."""
    for d, channel in enumerate(experiment.channels):
        terms = [
            (modes, lambda ell, a=law[d] * experiment.gains[d], b=channel.beam: a * b.transfer(ell))
            for modes, law in sources
        ]
        yield combine(terms, geometry=geometry, lmax=LMAX, pixel_window=False)


def separate(made, modes, channels, geometry=SPHERE):
    return apply_filter(made, modes, channels, beam=BEAM, geometry=geometry, pixel_window=False)


def assert_power(first, second, predicted, tolerance):
    """Compare a cross-spectrum with its prediction, in two ranges of l."""
    groups = shells(first.geometry, LMAX)
    measured = cross_power([first, second])[:, 0, 1]
    for low, high in (20, 150), (150, 256):
        inside = (low <= groups.ell) & (groups.ell < high)
        ratio = measured[inside] / predicted(groups.ell[inside])
        assert np.average(ratio, weights=groups.count[inside]) == pytest.approx(1, abs=tolerance)


@pytest.mark.parametrize("geometry", [SPHERE, PATCH], ids=["sphere", "patch"])
@pytest.mark.parametrize("kind", ["wiener", "unbiased"])
def test_predictions_match_simulations(experiment, geometry, kind):
    rng, channels = np.random.default_rng(5), experiment.channels
    made = make_filter(experiment.fit(ends=[(0, 0, 7)]), kind=kind, channels=channels)
    tolerance = 0.04 if geometry is SPHERE else 0.08

    def draw(cl):
        return draw_modes(geometry, cl, lmax=LMAX, rng=rng)

    def output(modes):
        return separate(made, modes, channels, geometry)["cmb"]

    cmb = draw(lambda ell: experiment.spectra(ell)["cmb"])
    kept = output(observe(experiment, geometry, [(cmb, experiment.mixing["cmb"])]))
    ell = shells(geometry, LMAX).ell
    power = cross_power([kept, cmb])
    transfer = made.transfer("cmb", ell) * BEAM.transfer(ell)
    assert_allclose(power[:, 0, 1], transfer * power[:, 1, 1], rtol=1e-9, atol=1e-20)

    noise = output(draw(lambda ell, level=level: level) for level in experiment.white_level)
    assert_power(
        noise,
        noise,
        lambda ell: made.noise_spectrum("cmb", ell) * BEAM.transfer(ell) ** 2,
        tolerance,
    )

    shape = experiment.spectra(0.5)["galaxy"]
    laws = experiment.mixing["galaxy"] @ np.linalg.cholesky(shape / shape[0, 0])
    sources = {
        "tsz": [(draw(lambda ell: experiment.spectra(ell)["tsz"]), experiment.mixing["tsz"])],
        "galaxy": [
            (draw(lambda ell: experiment.spectra(ell)["galaxy"][:, 0, 0]), a) for a in laws.T
        ],
    }
    for name, parts in sources.items():
        leak = output(observe(experiment, geometry, parts))

        def predicted(ell, name=name):
            return made.leakage("cmb", ell)[name] * BEAM.transfer(ell) ** 2

        assert_power(leak, leak, predicted, tolerance)


@pytest.fixture(scope="module")
def tsz_alone(experiment):
    tsz = draw_modes(SPHERE, lambda ell: 1 / (ell + 1), lmax=LMAX, rng=1)
    return tsz, list(observe(experiment, SPHERE, [(tsz, experiment.mixing["tsz"])]))


def test_a_deprojected_component_is_absent_from_the_modes(experiment, tsz_alone):
    tsz, modes = tsz_alone
    fit, channels = experiment.fit(ends=[(0, 0, 7)]), experiment.channels
    made = make_filter(fit, kind="ilc", deproject={"cmb": ["tsz"]}, channels=channels)
    outputs = separate(made, modes, channels)
    expected = hp.almxfl(tsz.values, hp.gauss_beam(np.radians(0.75), LMAX) * (np.arange(256) > 1))
    assert_allclose(outputs["tsz"].values, expected, atol=1e-10)
    assert np.abs(outputs["cmb"].values).max() < 1e-10 * np.abs(expected).max()


def test_one_channel_is_held_at_a_time(experiment):
    alive = []

    def stream():
        for seed in range(6):
            assert not any(reference() is not None for reference in alive)
            modes = [draw_modes(SPHERE, np.ones_like, lmax=LMAX, rng=seed)]
            alive.append(weakref.ref(modes[0].values))
            yield modes.pop()

    made = make_filter(experiment.fit(ends=[(0, 0, 7)]))
    assert list(separate(made, stream(), experiment.channels)) == ["cmb", "tsz", "galaxy"]


def test_inputs_that_do_not_suit_the_filter(experiment, tsz_alone):
    modes, channels = tsz_alone[1], list(experiment.channels)
    made = make_filter(experiment.fit(ends=[(0, 0, 7)]))
    short = draw_modes(SPHERE, np.ones_like, lmax=130, rng=0)
    separate(made, [short, *modes[1:]], channels)
    cases = {
        "`modes` holds only 5": (modes[:5], channels),
        "`modes` holds more": (modes + modes, channels),
        "`channels` holds 5": (modes, channels[:5]),
        "in the order f, e": (modes, channels[::-1]),
        "'f': the filter uses it up to l = 255": ([*modes[:5], short], channels),
        "'f': the filter uses it at l = 2,": (modes, [*channels[:5], replace(channels[5], lmin=9)]),
        "'f': the filter uses it at l = 200": (
            modes,
            [*channels[:5], replace(channels[5], beam=Beam(np.ones(200)))],
        ),
    }
    for message, arguments in cases.items():
        with pytest.raises(InputError, match=message):
            separate(made, *arguments)
