"""Test the automatic dimension and the pooling of weights on skies with a known CMB.

    python scripts/validate_dimension.py [--skies 4] [--data FOLDER] [--drift 0.15 0.5 1.5]

Each sky has its own Galaxy, CMB and noise. Three instruments observe it at nside 128; for every
second sky their gains and beams are slightly wrong. Every allowed dimension is fitted with free
noise, and the unbiased CMB map is compared with the truth at 60', on the kept sky. With `--data`,
the Galaxy is built on the real 408 MHz and 545 GHz maps, with made-up spectral indices, and the
Planck common mask is used.
"""

import argparse
import warnings
from dataclasses import dataclass
from pathlib import Path

import healpy as hp
import numpy as np

from mdmc_sphere.errors import InputError
from mdmc_sphere.geometry.base import Map
from mdmc_sphere.geometry.fill import prepare_fill
from mdmc_sphere.geometry.harmonics import analyse, synthesise
from mdmc_sphere.geometry.healpix.sphere import Sphere
from mdmc_sphere.geometry.masks import taper
from mdmc_sphere.geometry.weighting import Weighting
from mdmc_sphere.inference.dimension import choose_dimension
from mdmc_sphere.inference.estimate import fit_quietly
from mdmc_sphere.instrument.beam import Beam
from mdmc_sphere.instrument.channel import Channel
from mdmc_sphere.instrument.laws import emission_law
from mdmc_sphere.model.spec import Component, Model
from mdmc_sphere.separation import pooling
from mdmc_sphere.separation.apply import apply_filter
from mdmc_sphere.separation.design import make_filter
from mdmc_sphere.simulation.simulate import simulate
from mdmc_sphere.simulation.sky.templates import Template
from mdmc_sphere.spectra.defaults import analysis_lmax, default_bands
from mdmc_sphere.spectra.matrices import SpectralMatrices
from mdmc_sphere.spectra.measure import measure_spectra

SPHERE, LMAX, BEAM = Sphere(128, "G"), 256, Beam.gaussian(60)
# Frequency in GHz, unit, beam in arcminutes, and noise in unit x arcminutes.
WMAP = [
    (22.8, "mK_CMB", 53, 0.36),
    (33.0, "mK_CMB", 40, 0.37),
    (40.7, "mK_CMB", 31, 0.29),
    (60.8, "mK_CMB", 21, 0.35),
    (93.5, "mK_CMB", 13, 0.41),
]
TRACERS = [(545.0, "MJy/sr", 5, 0.05), (857.0, "MJy/sr", 5, 0.05), (0.408, "K_RJ", 56, 20.0)]
INSTRUMENTS = {"WMAP-like": WMAP, "WMAP-like + 3 tracers": WMAP + TRACERS, "Planck-like": None}


@dataclass
class Observation:
    """Spectra to fit, modes to filter, and what the result should be on the kept pixels."""

    channels: tuple
    spectra: SpectralMatrices
    modes: list
    kept: np.ndarray
    truth: np.ndarray

    def model(self, dim):
        cmb = Component("cmb", law=emission_law("cmb", self.channels))
        return Model([cmb, Component("foregrounds", dim=dim)])

    def error(self, fit, **options):
        """The rms error of the CMB map in uK, less a monopole and dipole."""
        options = {"kind": "unbiased", "components": ["cmb"], "channels": self.channels} | options
        made = make_filter(fit, **options)
        cmb = apply_filter(made, self.modes, self.channels, beam=BEAM, geometry=SPHERE)["cmb"]
        error = (synthesise({"T": cmb}).values - self.truth)[self.kept]
        offsets = np.vstack([np.ones(len(error)), SPHERE.directions()[:, self.kept]]).T
        return float(np.std(error - offsets @ np.linalg.lstsq(offsets, error)[0]))


def measure(maps, channels, mask, *, bands=None):
    """Spectral matrices of the tapered maps, and the modes of the filled ones."""
    weights, fill = taper(mask), prepare_fill(mask)
    bands = bands or default_bands(SPHERE, channels, weights=weights, lmax=LMAX)
    reach = analysis_lmax(bands, SPHERE, weights)
    weighting, tapered, filled = Weighting(weights), [], []
    for sky in maps:
        tapered.append(analyse(weighting.apply(sky), lmax=reach)["T"])
        filled.append(analyse(fill.apply(weighting.remove_offsets(sky)), lmax=bands.lmax)["T"])
    return measure_spectra({"T": tapered}, channels, bands, weights=weights)["T"], filled


def real_galaxy(folder, channels, rng):
    """Synchrotron, dust and spinning dust in their real places, and radio sources."""

    def read(name):
        return hp.read_map(folder / "sky" / f"{name}_dgsm_128_1deg.fits")

    def wander(rms):
        ell = np.arange(LMAX + 1.0)
        noise = hp.smoothing(rng.normal(size=SPHERE.shape), beam_window=(ell + 4) ** -1.3, iter=0)
        return rms * noise / noise.std()

    dust, radio = read("p545"), read("h408")
    ghz = np.array([channel.frequency_ghz for channel in channels])
    flat = emission_law("freefree", channels, reference=0).mixing() * (ghz / ghz[0]) ** 0.14
    to_first = 1e-6 if channels[0].unit == "K_CMB" else 1e-3
    spinning = np.exp(-0.5 * (np.log(ghz / 22) / 0.45) ** 2) * flat * (22 / ghz[0]) ** 2 * to_first
    sources = np.zeros(SPHERE.shape, np.float32)
    sources[rng.integers(sources.size, size=5000)] = np.minimum(
        40 * (1 + rng.pareto(1.2, 5000)), 700
    )
    return {
        "dust": Template(
            Map(dust, SPHERE, "MJy/sr"),
            frequency_ghz=545,
            indices={"beta": 1.55 + wander(0.07), "temperature_k": 19.6 + wander(1.2)},
        ),
        "synchrotron": Template(
            Map(np.maximum(radio - 8, 0), SPHERE, "K_RJ"),
            frequency_ghz=0.408,
            indices={"beta": -3.05 + wander(0.08)},
        ),
        "spinning": Template(Map(80 * dust * np.exp(wander(0.3)), SPHERE), mixing=spinning),
        "sources": Template(
            Map(sources, SPHERE, "uK_RJ"),
            sed="synchrotron",
            frequency_ghz=22.8,
            indices={"beta": rng.normal(-2.2, 0.25, sources.size).clip(-3, -1.5)},
        ),
    }


def miscalibrate(sky, channel, rng):
    """Errors of gain and of beam: 0.2% where the CMB calibrates a channel, and else 7%."""
    gain, beam = rng.normal(size=2) * (0.002 if 20 < channel.frequency_ghz < 400 else 0.07)
    ell = np.arange(SPHERE.safe_lmax + 1.0)
    error = hp.smoothing(sky.values, beam_window=beam * (ell / LMAX) ** 2, iter=0)
    return Map((1 + gain) * sky.values + error, SPHERE)


def observe(instrument, seed, data=None, *, miscalibrated=False):
    rows, options = INSTRUMENTS[instrument], {}
    if rows:
        options["channels"] = [
            Channel(f"{ghz:g}", frequency_ghz=ghz, unit=unit, beam=Beam.gaussian(fwhm))
            for ghz, unit, fwhm, _ in rows
        ]
        options["depth"] = [row[3] for row in rows]
    if data:
        channels = options.get("channels") or simulate(nside=8, rng=0).channels
        options["templates"] = real_galaxy(data, channels, np.random.default_rng(seed))
    sky = simulate(nside=128, knee=20, galaxy_seed=seed, rng=seed, **options)
    mask = sky.mask
    if data:
        mask = Map(hp.read_map(data / "sky" / "com_mask_cutoff_0.9_nside_128.fits"), SPHERE)
    maps = sky.maps.values()
    if miscalibrated:
        rng = np.random.default_rng([seed, 1])
        maps = [miscalibrate(each, c, rng) for each, c in zip(maps, sky.channels, strict=True)]
    spectra, modes = measure(maps, sky.channels, mask)
    truth = sky.truth.map("cmb", beam=BEAM, lmax=LMAX).values
    return Observation(sky.channels, spectra, modes, mask.values > 0, truth)


def fit_every_dimension(observation):
    fits = {}
    for dim in range(1, len(observation.channels)):
        try:
            fits[dim] = fit_quietly(observation.spectra, observation.model(dim))
        except InputError:
            break
    return fits


def chosen_dimension(observation, fits):
    def solve(model):
        if model.components[1].dim not in fits:
            raise InputError("too many dimensions")
        return fits[model.components[1].dim]

    fit = choose_dimension(observation.spectra, observation.model("auto"), solve)
    return fit.dimension_choice.dim


def summarise(cases):
    """Print the errors, as the rms over skies, of the ways to choose a dimension."""
    rows = []
    for observation, fits in cases:
        errors = {dim: observation.error(fit) for dim, fit in fits.items()}
        chosen = chosen_dimension(observation, fits)
        passing = [dim for dim, fit in fits.items() if fit.p_value > 0.01]
        rows.append(
            {
                "auto": errors[chosen],
                "best dim": min(errors.values()),
                "worst dim": max(errors.values()),
                "first good fit": errors[min(passing, default=max(fits))],
                "auto, not pooled": observation.error(fits[chosen], pool=False),
                "ILC": observation.error(fits[chosen], kind="ilc"),
                "ILC, not pooled": observation.error(fits[chosen], kind="ilc", pool=False),
            }
        )
        print(f"    chose {chosen} of", " ".join(f"{error:.2f}" for error in errors.values()))
    means = {key: np.sqrt(np.mean([row[key] ** 2 for row in rows])) for key in rows[0]}
    print("  " + "; ".join(f"{key} {mean:.2f}" for key, mean in means.items()))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--skies", type=int, default=4)
    parser.add_argument("--instruments", nargs="+", choices=INSTRUMENTS, default=list(INSTRUMENTS))
    parser.add_argument("--first-seed", type=int, default=200)
    parser.add_argument("--data", type=Path, help="the folder of public data")
    parser.add_argument("--drift", type=float, nargs="+", default=[pooling.DRIFT])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.skies)
    for instrument in arguments.instruments:
        observations = [observe(instrument, k, arguments.data, miscalibrated=k % 2) for k in seeds]
        cases = [(each, fit_every_dimension(each)) for each in observations]
        for pooling.DRIFT in arguments.drift:
            print(f"{instrument}, drift {pooling.DRIFT:g}: rms error in uK")
            summarise(cases)


if __name__ == "__main__":
    main()
