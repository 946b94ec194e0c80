import astropy.units as u
import numpy as np
import pytest
from astropy.modeling.physical_models import BlackBody
from scipy.integrate import trapezoid

from mdmc_sphere.errors import InputError
from mdmc_sphere.instrument.bandpass import Bandpass
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.instrument.laws import emission_law
from mdmc_sphere.instrument.response import conversion_factor

GHZ = np.array([0.408, 30, 100, 217, 353, 857])


def monochromatic(unit):
    return [Channel(f"{f:g}", frequency_ghz=f, unit=unit) for f in GHZ]


def planck_function(ghz, kelvin):
    return BlackBody(kelvin * u.K)(ghz * u.GHz).to_value(u.MJy / u.sr)


def jagged(centre, seed):
    ghz = np.linspace(0.7 * centre, 1.4 * centre, 5000)
    return Bandpass(ghz, np.random.default_rng(seed).uniform(-0.1, 1, ghz.size))


def test_conversions_are_astropys():
    for channel in monochromatic("K"):
        ghz = channel.frequency_ghz * u.GHz
        for unit, equivalence in (
            ("K_CMB", u.thermodynamic_temperature(ghz, 2.7255 * u.K)),
            ("K_RJ", u.brightness_temperature(ghz)),
        ):
            expected = u.K.to(u.MJy / u.sr, equivalencies=equivalence)
            assert conversion_factor(channel, unit, "MJy/sr") == pytest.approx(expected, rel=1e-8)


def test_the_cmb_needs_no_frequency_in_its_own_units():
    law = emission_law("cmb", [Channel(unit, unit=unit) for unit in ("K", "mK_CMB", "uK")])
    np.testing.assert_allclose(law.mixing(), [1e-6, 1e-3, 1])
    assert (law.unit, law.reference, law.jacobian([]).shape) == ("uK_CMB", None, (3, 0))


def test_thermal_sz_has_its_known_limit_and_null():
    channels = [Channel(str(f), frequency_ghz=f, unit="K_CMB") for f in (0.1, 217.4, 217.6)]
    low, below, above = emission_law("tsz", channels).mixing()
    assert low == pytest.approx(-2 * 2.7255, rel=1e-5)
    assert below < 0 < above


def test_dust_is_a_modified_black_body():
    law = emission_law("dust", monochromatic("MJy/sr"), reference="353", beta=1.7, temperature_k=18)
    expected = GHZ**1.7 * planck_function(GHZ, 18)
    np.testing.assert_allclose(law.mixing(), expected / expected[4], rtol=1e-8)
    assert (law.unit, law.reference) == ("MJy/sr", 4)


@pytest.mark.parametrize(("sed", "beta"), [("synchrotron", -3.1), ("freefree", -2.13)])
def test_power_laws_are_in_brightness_temperature(sed, beta):
    mixing = emission_law(sed, monochromatic("mK_RJ")).mixing()
    np.testing.assert_allclose(mixing, (GHZ / GHZ[0]) ** beta)


@pytest.mark.parametrize("kelvin", [5, 20])
def test_thinned_bandpasses_integrate_as_the_whole_ones(kelvin):
    centres = (100, 353, 857)
    bands = [jagged(centre, centre) for centre in centres]
    channels = [
        Channel(str(centre), frequency_ghz=centre, bandpass=band, unit="MJy/sr")
        for centre, band in zip(centres, bands, strict=True)
    ]
    expected = []
    for centre, band in zip(centres, bands, strict=True):
        ghz, tau = band.frequency_ghz, band.transmission
        power = trapezoid(tau * ghz**1.55 * planck_function(ghz, kelvin), ghz)
        expected.append(power / trapezoid(tau * centre / ghz, ghz))
    mixing = emission_law("dust", channels, temperature_k=kelvin).mixing()
    np.testing.assert_allclose(mixing, np.array(expected) / expected[-1], rtol=1e-6)


@pytest.mark.parametrize(
    ("sed", "fit"), [("dust", ["temperature_k", "beta"]), ("synchrotron", ["beta"])]
)
def test_jacobian_matches_finite_differences(sed, fit):
    channels = [*monochromatic("uK_CMB"), Channel("wide", bandpass=jagged(150, 0), unit="K_RJ")]
    law = emission_law(sed, channels, fit=fit, reference=2)
    values = law.start * 1.1
    steps = 1e-5 * np.eye(len(fit))
    expected = [(law.mixing(values + step) - law.mixing(values - step)) / 2e-5 for step in steps]
    np.testing.assert_allclose(law.jacobian(values), np.transpose(expected), rtol=1e-6)
    assert (law.bounds[:, 0] < law.start).all()
    assert (law.start < law.bounds[:, 1]).all()


def test_a_top_hat_in_either_order_and_convention():
    ghz, tau = np.array([80, 80, 100, 120, 120.0]), np.array([0, 1, 1, 1, 0.0])
    band = Bandpass(ghz, tau)
    assert band == Bandpass(ghz[::-1], tau[::-1])
    np.testing.assert_allclose(band.weights, [0, 0.25, 0.5, 0.25, 0])
    radiometer = Bandpass(ghz, tau * ghz**2, convention="rayleigh_jeans")
    np.testing.assert_allclose(radiometer.weights, band.weights)


@pytest.mark.parametrize(
    ("sed", "options", "channel", "message"),
    [
        ("cmb", {}, {}, "no unit.*`unit`"),
        ("cmb", {}, {"unit": "counts"}, "'a'.*'counts'"),
        ("cmb", {}, {"unit": "K_RJ"}, "`frequency_ghz`"),
        ("tsz", {}, {"unit": "K", "frequency_ghz": 1e5}, "no meaning"),
        ("dust", {}, {"unit": "MJy/sr", "bandpass": jagged(545, 0)}, "nominal frequency"),
        ("dust", {"reference": "b"}, {"unit": "K", "frequency_ghz": 1}, "`reference`"),
        ("synchrotron", {"beta": -1}, {}, "brightness temperature"),
        ("synchrotron", {"fit": ["temperature_k"]}, {}, "no index"),
        ("ame", {}, {}, "`sed`"),
    ],
)
def test_what_a_law_lacks_is_named(sed, options, channel, message):
    with pytest.raises(InputError, match=message):
        emission_law(sed, [Channel("a", **channel)], **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"frequency_ghz": 143e9}, "in GHz"),
        ({"frequency_ghz": 143, "bandpass": jagged(4.77, 0)}, "`bandpass_unit`"),
        ({"lmin": 30, "lmax": 20}, "`lmax`"),
        ({"beam": 30.0}, "Beam.gaussian"),
    ],
)
def test_bad_channels(options, message):
    with pytest.raises(InputError, match=message):
        Channel("a", **options)


@pytest.mark.parametrize("convention", ["intensity", "rayleigh_jeans"])
@pytest.mark.parametrize(
    ("ghz", "transmission"),
    [([75, 125], [1, 1]), ([75, 80, 125], [0, 1, 0]), ([60, 75, 75, 125, 125], [0, 0, 1, 1, 0])],
)
def test_a_coarse_bandpass_is_integrated_between_its_samples(ghz, transmission, convention):
    fine = np.linspace(75, 125, 20001)[1:-1]
    tau = np.interp(fine, ghz, transmission)
    weights = tau / fine**2 if convention == "rayleigh_jeans" else tau
    bandpass = Bandpass(ghz, transmission, convention=convention)
    channels = [
        Channel("a", bandpass=bandpass, unit="K_RJ"),
        Channel("b", frequency_ghz=1, unit="K_RJ"),
    ]
    found = emission_law("synchrotron", channels, beta=-4, reference="b").mixing()[0]
    assert found == pytest.approx(weights @ fine**-2 / (weights @ fine**2), rel=1e-4)
    assert bandpass.centre_ghz == pytest.approx(tau @ fine / tau.sum(), rel=1e-5)
