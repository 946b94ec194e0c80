"""An emission law that the package does not know, written as docs/contributing.md shows."""

import numpy as np

import mdmc_sphere as mdmc
from mdmc_sphere.instrument.seds import SEDS, Sed


def bump(frequency_ghz, peak_ghz):
    return np.exp(-(np.log(frequency_ghz / peak_ghz) ** 2))


def test_a_registered_law_is_fitted_from_a_configuration_and_stored(toy, tmp_path, monkeypatch):
    monkeypatch.setitem(SEDS, "bump", Sed(bump, {"peak_ghz": (400.0, 10.0, 3000.0)}, rises=True))
    frequency = np.array(toy.frequency_ghz)
    x = 0.0479924 * frequency / 2.7255
    law = bump(frequency, 450.0) / (x**4 * np.exp(x) / np.expm1(x) ** 2)
    config = toy.config()
    emission = toy.alm(30 * toy.cl)
    for table, factor, noise in zip(config["channel"], law / law[-1], toy.noise, strict=True):
        sky = toy.smoothed(toy.cmb_alm[0] + factor * emission, table["fwhm_arcmin"]) + noise[0]
        table["map"] = toy.write(tmp_path / f"{table['name']}.fits", sky)
    config["component"][1] = {
        "name": "bump",
        "sed": "bump",
        "indices": {"peak_ghz": 300.0},
        "fit": ["peak_ghz"],
    }
    mdmc.run(config, out=tmp_path / "out", report=False)
    result = mdmc.load_result(tmp_path / "out")
    fit = result.fits["T"]
    error = fit.index_error["bump"]["peak_ghz"]
    assert abs(fit.indices["bump"]["peak_ghz"] - 450) < 3 * error < 15
    assert "bump" in result.maps
