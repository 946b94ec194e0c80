"""Fit Planck-like skies, then find their LCDM parameters through Cobaya and CAMB.

The derivatives of the spectra are taken once, away from the truth, and each Gauss-Newton step
costs one more call of CAMB. The CMB's bandpowers are also sent round through SACC.
"""

import argparse
import tempfile
import tomllib
import warnings
from pathlib import Path

import healpy as hp
import numpy as np
from cobaya.model import get_model
from scipy.optimize import minimize

import mdmc_sphere as mdmc
from mdmc_sphere.cobaya_likelihood import CmbLikelihood

NAMES = ["ombh2", "omch2", "H0", "tau", "As", "ns"]
TRUTH = np.array([0.02237, 0.1200, 67.36, 0.0544, 2.1e-9, 0.9649])
STEPS = np.array([3e-4, 2e-3, 0.7, 4e-3, 2e-11, 8e-3])
START = TRUTH + STEPS * [1, -1, 1, 1, 1, -1]


def fitted_sky(folder: Path, nside: int, seed: int) -> mdmc.Result:
    """TT, TE, EE and BB outside 15 degrees of the plane, with blind foregrounds and free noise."""
    simulation = mdmc.simulate("planck", nside=nside, fields="TEB", rng=seed)
    config = tomllib.loads(mdmc.write_simulation(simulation, folder, overwrite=True).read_text())
    latitude = hp.pix2ang(nside, np.arange(12 * nside**2), lonlat=True)[1]
    hp.write_map(folder / "cut.fits", 1.0 * (np.abs(latitude) > 15), coord="G", overwrite=True)
    for table in config["channel"]:
        table["map"] = folder / table["map"]
    config |= {"mask": {"map": folder / "cut.fits"}, "maps": {"components": []}, "truth": None}
    config["fit"] = {"noise": "free", "joint": True}
    return mdmc.run(config | {"run": {"cache": False}})


def round_trip(result: mdmc.Result, file: Path) -> float:
    """The largest change of a CMB bandpower, in its error, when the export is fitted again."""
    mdmc.export(result, file, overwrite=True)
    config = {key: tomllib.loads(result.config)[key] for key in ("fields", "component", "fit")}
    again = mdmc.run(config | {"spectra": {"file": file}})
    pairs = [(result.joint, again.joint), *((result.fits[f], again.fits[f]) for f in result.fits)]
    return max(
        np.abs((one.spectrum["cmb"] - other.spectrum["cmb"]) / one.spectrum_error["cmb"]).max()
        for one, other in pairs
    )


def spectra_at(model, values):
    """Cobaya's chi-squared, and the spectra that CAMB gave it."""
    chi_squared = -2 * model.loglike(dict(zip(NAMES, values, strict=True)), return_derived=False)
    cl = model.provider.get_Cl(units="muK2")
    return chi_squared, {key: cl[key] for key in ("tt", "te", "ee", "bb")}


def newton_step(likelihood, cl, slopes):
    """The best move in units of `STEPS` if the spectra were linear, and its covariance."""

    def linear(move):
        return likelihood.chi_squared({key: cl[key] + move @ slopes[key] for key in cl})

    move, h = minimize(linear, np.zeros(6), options={"eps": 1e-5, "gtol": 1e-2}).x, np.eye(6) / 20
    hessian = [
        [sum(s * t * linear(move + s * a + t * b) for s in (1, -1) for t in (1, -1)) for a in h]
        for b in h
    ]
    return move, 2 * np.linalg.inv(100 * np.array(hessian))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nside", type=int, default=256)
    parser.add_argument("--skies", type=int, default=3)
    arguments, slopes = parser.parse_args(), None
    warnings.simplefilter("ignore", mdmc.DataWarning)
    for seed in range(arguments.skies):
        with tempfile.TemporaryDirectory() as folder:
            result = fitted_sky(Path(folder), arguments.nside, seed)
            change = round_trip(result, Path(folder) / "spectra.fits")
        print(f"sky {seed}: l <= {result.bands.lmax}; through SACC, {change:.3f} sigma", flush=True)
        camb = {"extra_args": {"lens_potential_accuracy": 1, "num_massive_neutrinos": 1}}
        model = get_model(
            {
                "likelihood": {"sky": {"external": CmbLikelihood, "result": result}},
                "theory": {"camb": camb},
                "params": {name: {"prior": {"min": 0, "max": 100}} for name in NAMES}
                | {"mnu": 0.06},
                "debug": 30,
            }
        )
        values, (chi_squared, cl) = START, spectra_at(model, START)
        if slopes is None:
            moved = [spectra_at(model, START + step)[1] for step in np.diag(STEPS)]
            slopes = {key: np.array([each[key] - cl[key] for each in moved]) for key in cl}
        for _ in range(3):
            move, covariance = newton_step(model.likelihood["sky"], cl, slopes)
            if move @ np.linalg.solve(covariance, move) < 0.05:
                break
            values = values + move * STEPS
            chi_squared, cl = spectra_at(model, values)
        offset, error = (values - TRUTH) / STEPS, np.sqrt(np.diag(covariance))
        for row in zip(NAMES, values, error * STEPS, offset / error, strict=True):
            print("  {:6} {:10.5g} +/- {:8.2g} {:+5.1f} sigma".format(*row))
        print(
            f"  chi-squared {chi_squared:.0f} for {4 * result.bands.n_bands} bandpowers; of the "
            f"truth, {offset @ np.linalg.solve(covariance, offset):.1f} for 6 parameters",
            flush=True,
        )


if __name__ == "__main__":
    main()
